"""
Model evidence, and other integrals of a likelihood against a prior, by Bayesian quadrature.

The method is WSABI, from chapter 5 of Gunter (2017). Each module builds on those below it:

    _models           `evidence`: a GPflow model as a function of its hyperparameters
    _wsabi            `wsabi`, its result, and its warnings and errors
    _active_sampling  which point is evaluated next, and when to stop
    _peaks            the search for narrow peaks
    _surrogate        the model of the integrand, and the fit of its hyperparameters
    _posterior        that model's kernel and posterior, with their integrals in closed form
    _coordinates      the changes of variables that make a prior or a peak a standard normal
"""

from ._models import evidence
from ._wsabi import Evidence, IntegrandError, Trace, wsabi

__all__ = ["Evidence", "IntegrandError", "Trace", "evidence", "wsabi"]
