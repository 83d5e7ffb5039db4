"""Likelihoods of point patterns and of counts."""

from .negative_binomial import NegativeBinomial
from .poisson_process import SquareLinkPoissonProcess

__all__ = ["NegativeBinomial", "SquareLinkPoissonProcess"]
