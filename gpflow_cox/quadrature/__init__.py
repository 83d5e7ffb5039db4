"""Model evidence, and other integrals of a likelihood against a prior, by Bayesian quadrature."""

from ._models import evidence
from ._wsabi import Evidence, IntegrandError, Trace, wsabi

__all__ = ["Evidence", "IntegrandError", "Trace", "evidence", "wsabi"]
