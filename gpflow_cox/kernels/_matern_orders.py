"""The Matérn family by its order p = ν − 1/2, the number of derivatives that its samples have."""

import math
from typing import Any

from gpflow.kernels import Kernel, Matern12, Matern32, Matern52

MATERNS = (Matern12, Matern32, Matern52)


def matern_order(kernel: Kernel) -> int:
    """0, 1 or 2, for Matérn 1/2, 3/2 or 5/2."""
    return next(order for order, kind in enumerate(MATERNS) if isinstance(kernel, kind))


def decay_rate(order: int, lengthscale: Any) -> Any:
    """λ = √(2ν) / ℓ."""
    return math.sqrt(2 * order + 1) / lengthscale


def spectral_density(order: int, lengthscale: Any, omega: Any) -> Any:
    """s(ω) = ∫ k(r) exp(−iωr) dr at unit variance, for arrays or tensors."""
    rate = decay_rate(order, lengthscale)
    return (2.0, 4.0, 16.0 / 3.0)[order] / rate * (1.0 + (omega / rate) ** 2) ** -(order + 1.0)
