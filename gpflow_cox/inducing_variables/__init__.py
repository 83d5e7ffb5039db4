"""Inducing variables with support across the whole domain."""

from .combinations import ProductFeatures, SumFeatures
from .harmonics import FourierFeatures, PeriodicFeatures

__all__ = ["FourierFeatures", "PeriodicFeatures", "ProductFeatures", "SumFeatures"]
