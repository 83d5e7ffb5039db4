"""Cox processes for GPflow: the rate behind a pattern of events, with its uncertainty."""

from . import (
    covariances,
    datasets,
    domains,
    evaluation,
    inducing_variables,
    integrals,
    kernels,
    likelihoods,
    models,
    plotting,
    quadrature,
)
from ._warnings import ConvergenceWarning, ModelWarning
from .domains import Box, Polygon, Raster, Sites
from .training import FitResult, fit

__version__ = "0.1.0"

__all__ = [
    "Box",
    "ConvergenceWarning",
    "FitResult",
    "ModelWarning",
    "Polygon",
    "Raster",
    "Sites",
    "covariances",
    "datasets",
    "domains",
    "evaluation",
    "fit",
    "inducing_variables",
    "integrals",
    "kernels",
    "likelihoods",
    "models",
    "plotting",
    "quadrature",
]
