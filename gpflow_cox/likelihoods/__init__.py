"""Likelihoods of point patterns."""

from .poisson_process import SquareLinkPoissonProcess

__all__ = ["SquareLinkPoissonProcess"]
