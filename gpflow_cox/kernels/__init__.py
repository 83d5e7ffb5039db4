"""Kernels that GPflow lacks."""

from .periodic import PeriodicMatern, PeriodicMatern12, PeriodicMatern32, PeriodicMatern52
from .spectral_mixture import SpectralMixture

__all__ = [
    "PeriodicMatern",
    "PeriodicMatern12",
    "PeriodicMatern32",
    "PeriodicMatern52",
    "SpectralMixture",
]
