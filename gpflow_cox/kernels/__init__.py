"""Kernels that GPflow lacks."""

from .matern_mixture import MaternMixture
from .periodic import PeriodicMatern, PeriodicMatern12, PeriodicMatern32, PeriodicMatern52
from .spectral_mixture import SpectralMixture

__all__ = [
    "MaternMixture",
    "PeriodicMatern",
    "PeriodicMatern12",
    "PeriodicMatern32",
    "PeriodicMatern52",
    "SpectralMixture",
]
