"""Inducing variables with support across the whole domain. They work in any GPflow model."""

import importlib

from .combinations import ProductFeatures, SumFeatures
from .harmonics import FourierFeatures, PeriodicFeatures

# GPflow's own models find Kuu and Kuf only once they are registered, which needs the names above.
importlib.import_module("..covariances", __name__)

__all__ = ["FourierFeatures", "PeriodicFeatures", "ProductFeatures", "SumFeatures"]
