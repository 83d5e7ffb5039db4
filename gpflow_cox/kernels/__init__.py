"""Kernels that GPflow lacks. They work in any GPflow model."""

from .convolution import GaussianConvolution
from .matern import AnisotropicMatern, Matern
from .matern_mixture import MaternMixture
from .periodic import PeriodicMatern, PeriodicMatern12, PeriodicMatern32, PeriodicMatern52
from .spectral_mixture import SpectralMixture

__all__ = [
    "AnisotropicMatern",
    "GaussianConvolution",
    "Matern",
    "MaternMixture",
    "PeriodicMatern",
    "PeriodicMatern12",
    "PeriodicMatern32",
    "PeriodicMatern52",
    "SpectralMixture",
]
