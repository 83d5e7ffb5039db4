"""Reading the structure of a kernel: its parts, and the axes on which they act."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.kernels import (
    Kernel,
    Matern12,
    Matern32,
    Matern52,
    Periodic,
    Product,
    Static,
    Stationary,
    Sum,
)

from .spectral_mixture import SpectralMixture


def leaves(kernel: Kernel) -> list[Kernel]:
    """The kernels that sums and products combine, in order."""
    if isinstance(kernel, Product | Sum):
        return [leaf for part in kernel.kernels for leaf in leaves(part)]
    return [kernel]


def active_axes(kernel: Kernel, dim: int) -> list[int]:
    """Those of `dim` axes that the kernel reads: a leaf's in its own order, otherwise sorted."""
    if isinstance(kernel, Product | Sum):
        return sorted({axis for part in kernel.kernels for axis in active_axes(part, dim)})
    axes = kernel.active_dims
    axes = np.arange(dim)[axes] if isinstance(axes, slice) else np.atleast_1d(axes)
    if not np.all((axes >= 0) & (axes < dim)):
        raise ValueError(
            f"The `kernel` {type(kernel).__name__} has active_dims={axes.tolist()}, but there are "
            f"only {dim} axes. Number them from 0 to {dim - 1}."
        )
    if isinstance(kernel, Stationary) and math.prod(kernel.lengthscales.shape) not in (
        1,
        len(axes),
    ):
        raise ValueError(
            f"The `kernel` {type(kernel).__name__} has {kernel.lengthscales.shape[0]} lengthscales "
            f"but acts on {len(axes)} axes. Give it one lengthscale, or one for each axis."
        )
    return axes.tolist()


def single_axis(kernel: Kernel, dim: int) -> int:
    """The one axis on which a kernel with Fourier or periodic features acts."""
    axes = active_axes(kernel, dim)
    if len(axes) != 1:
        raise ValueError(
            f"Fourier and periodic features need a `kernel` on one axis, but "
            f"{type(kernel).__name__} acts on {len(axes)}. Combine one kernel for each axis, as in "
            "Matern32(active_dims=[0]) * Matern32(active_dims=[1])."
        )
    return axes[0]


def on_separate_axes(kernels: list[Kernel], dim: int) -> bool:
    """Whether no two of the kernels read the same axis."""
    axes = [axis for kernel in kernels for axis in active_axes(kernel, dim)]
    return len(axes) == len(set(axes))


def is_stationary(kernel: Kernel) -> bool:
    """Whether the kernel is known not to depend on the origin."""
    kinds = Stationary, Static, Periodic, SpectralMixture
    return all(isinstance(leaf, kinds) for leaf in leaves(kernel))


def lengthscale(kernel: Stationary) -> tf.Tensor:
    """The lengthscale of a kernel on one axis, as a scalar."""
    return tf.reshape(kernel.lengthscales, [])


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
