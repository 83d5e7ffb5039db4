"""Likelihoods of point patterns and of counts."""

from .mixed_poisson import MixedPoisson
from .negative_binomial import NegativeBinomial
from .poisson_process import SquareLinkPoissonProcess

__all__ = ["MixedPoisson", "NegativeBinomial", "SquareLinkPoissonProcess"]
