"""Cox processes for GPflow: the rate behind a pattern of events, with its uncertainty."""

from . import (
    covariances,
    datasets,
    domains,
    inducing_variables,
    integrals,
    kernels,
    likelihoods,
    models,
    plotting,
)
from .domains import Box
from .training import ConvergenceWarning, FitResult, ModelWarning, fit

__version__ = "0.1.0"

__all__ = [
    "Box",
    "ConvergenceWarning",
    "FitResult",
    "ModelWarning",
    "covariances",
    "datasets",
    "domains",
    "fit",
    "inducing_variables",
    "integrals",
    "kernels",
    "likelihoods",
    "models",
    "plotting",
]
