"""Likelihoods of point patterns and of counts. They work in any GPflow model."""

from .mixed_poisson import MixedPoisson
from .negative_binomial import NegativeBinomial
from .poisson_process import SquareLinkPoissonProcess
from .sigmoid import SigmoidPoissonProcess

__all__ = ["MixedPoisson", "NegativeBinomial", "SigmoidPoissonProcess", "SquareLinkPoissonProcess"]
