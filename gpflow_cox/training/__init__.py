"""Fitting a model."""

from .fitting import FitResult, fit

__all__ = ["FitResult", "fit"]
