"""
What the rest of the package reads off a kernel: its parts, their axes, and a Matérn's spectrum.

A half-integer Matérn kernel is known by its order p = ν − 1/2, which is the number of derivatives
that its samples have.
"""

import math

import numpy as np
import tensorflow as tf
from gpflow.base import TensorType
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
from .subclasses import OF_AXES, OF_DIFFERENCES, changed_methods, is_stock, stock_class

# The half-integer Matérn kernels, by their order.
MATERNS = (Matern12, Matern32, Matern52)


def leaves(kernel: Kernel) -> list[Kernel]:
    """Return the kernels that nested sums and products combine, in order."""
    if is_stock(kernel, Product | Sum):
        return [leaf for part in kernel.kernels for leaf in leaves(part)]
    return [kernel]


def active_axes(kernel: Kernel, dim: int) -> list[int]:
    """
    Return which of `dim` axes the kernel reads, or raise an error if it does not suit so many.

    They are sorted for a sum or product, and otherwise in the order of `active_dims`.
    """
    if is_stock(kernel, Product | Sum):
        return sorted({axis for part in kernel.kernels for axis in active_axes(part, dim)})
    axes = kernel.active_dims
    axes = np.arange(dim)[axes] if isinstance(axes, slice) else np.atleast_1d(axes)
    if not np.all((axes >= 0) & (axes < dim)):
        raise ValueError(
            f"The `kernel` {type(kernel).__name__} has active_dims={axes.tolist()}, but there are "
            f"only {dim} axes. Number them from 0 to {dim - 1}."
        )
    num_lengthscales = math.prod(kernel.lengthscales.shape) if isinstance(kernel, Stationary) else 1
    if num_lengthscales not in (1, len(axes)):
        raise ValueError(
            f"The `kernel` {type(kernel).__name__} has {kernel.lengthscales.shape[0]} lengthscales "
            f"but acts on {len(axes)} axes. Give it one lengthscale, or one for each axis."
        )
    # A kernel that selects its axes in a way of its own may read any.
    return list(range(dim)) if changed_methods(kernel) & OF_AXES else axes.tolist()


def single_axis(kernel: Kernel, dim: int) -> int:
    """Return the one axis on which a kernel with Fourier or periodic features acts."""
    axes = active_axes(kernel, dim)
    if len(axes) != 1:
        raise ValueError(
            f"Fourier and periodic features need a `kernel` on one axis, but "
            f"{type(kernel).__name__} acts on {len(axes)}. Combine one kernel for each axis, as in "
            "Matern32(active_dims=[0]) * Matern32(active_dims=[1])."
        )
    return axes[0]


def on_separate_axes(kernels: list[Kernel], dim: int) -> bool:
    """Return whether no two of the kernels read the same axis."""
    axes = [axis for kernel in kernels for axis in active_axes(kernel, dim)]
    return len(axes) == len(set(axes))


def is_stationary(kernel: Kernel) -> bool:
    """Return whether the kernel is known not to depend on the origin."""
    return all(map(_is_stationary_leaf, leaves(kernel)))


def _is_stationary_leaf(kernel: Kernel) -> bool:
    changed = changed_methods(kernel)
    if stock_class(kernel) in (Stationary, Static):
        # These have no covariance to change, and to derive from them is to declare stationarity.
        return not changed & OF_AXES
    if changed & OF_DIFFERENCES:
        # A new function of the differences may bring a variance of its own.
        changed -= {*OF_DIFFERENCES, "K_diag"}
    return isinstance(kernel, Stationary | Static | Periodic | SpectralMixture) and not changed


def lengthscale(kernel: Stationary) -> tf.Tensor:
    """Return the lengthscale of a kernel on one axis, as a scalar."""
    return tf.reshape(kernel.lengthscales, [])


def matern_order(kernel: Kernel) -> int:
    """Return 0, 1 or 2, for Matérn 1/2, 3/2 or 5/2."""
    return MATERNS.index(stock_class(kernel))


def decay_rate(order: int, lengthscale: TensorType) -> TensorType:
    """Return λ = √(2ν) / ℓ, the rate at which a Matérn correlation decays."""
    return math.sqrt(2 * order + 1) / lengthscale


def spectral_density(order: int, lengthscale: TensorType, omega: TensorType) -> TensorType:
    """Return s(ω) = ∫ k(r) exp(−iωr) dr for a Matérn of unit variance, as an array or tensor."""
    rate = decay_rate(order, lengthscale)
    constant = (2.0, 4.0, 16.0 / 3.0)[order]
    return constant / rate * (1.0 + (omega / rate) ** 2) ** -(order + 1.0)
