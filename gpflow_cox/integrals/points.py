"""Ψ and Φ for inducing points: the squared exponential in closed form, and product kernels."""

import math
from collections.abc import Callable

import tensorflow as tf
from check_shapes import check_shapes
from gpflow.inducing_variables import InducingPoints
from gpflow.kernels import Product, SquaredExponential

from ..domains import Box
from ..kernels.structure import active_axes, on_separate_axes
from .dispatch import Phi, Psi
from .quadrature import phi_by_quadrature, psi_by_quadrature


def _scaled_axes(
    points: InducingPoints, kernel: SquaredExponential, domain: Box
) -> list[tuple[tf.Tensor, tf.Tensor]]:
    """Return, for each axis, the points [M] from its start and its length, in lengthscales."""
    axes = active_axes(kernel, domain.dim)
    lengthscales = tf.unstack(tf.broadcast_to(kernel.lengthscales, [len(axes)]))
    return [
        ((points.Z[:, axis] - domain.lower[axis]) / scale, domain.extent[axis] / scale)
        for axis, scale in zip(axes, lengthscales, strict=True)
    ]


def _mean_gaussian(centre: tf.Tensor, length: tf.Tensor) -> tf.Tensor:
    """Return the mean of exp(−(x − centre)²) over x in [0, length]."""
    return math.sqrt(math.pi) / 2 * (tf.math.erf(length - centre) + tf.math.erf(centre)) / length


@Psi.register(InducingPoints, SquaredExponential, Box)
@check_shapes("points: [M, D, 1]", "return: [M, M]")
def _psi_squared_exponential(
    points: InducingPoints, kernel: SquaredExponential, domain: Box
) -> tf.Tensor:
    psi = domain.volume * tf.square(kernel.variance)
    for z, length in _scaled_axes(points, kernel, domain):
        half_gap = (z[:, None] - z) / 2
        middle = (z[:, None] + z) / 2
        psi *= tf.exp(-tf.square(half_gap)) * _mean_gaussian(middle, length)
    return psi


@Phi.register(InducingPoints, SquaredExponential, Box)
@check_shapes("points: [M, D, 1]", "return: [M]")
def _phi_squared_exponential(
    points: InducingPoints, kernel: SquaredExponential, domain: Box
) -> tf.Tensor:
    phi = domain.volume * kernel.variance
    for z, length in _scaled_axes(points, kernel, domain):
        phi *= _mean_gaussian(z / math.sqrt(2), length / math.sqrt(2))
    return phi


def _over_factors(
    integral: Callable[..., tf.Tensor],
    by_quadrature: Callable[..., tf.Tensor],
    points: InducingPoints,
    kernel: Product,
    domain: Box,
) -> tf.Tensor:
    """Return Ψ or Φ of a product. On separate axes its mean is the product of the factors'."""
    if not on_separate_axes(kernel.kernels, domain.dim):
        return by_quadrature(points, kernel, domain)
    means = [integral(points, factor, domain) / domain.volume for factor in kernel.kernels]
    return domain.volume * math.prod(means)


@Psi.register(InducingPoints, Product, Box)
@check_shapes("points: [M, D, 1]", "return: [M, M]")
def _psi_product(points: InducingPoints, kernel: Product, domain: Box) -> tf.Tensor:
    return _over_factors(Psi, psi_by_quadrature, points, kernel, domain)


@Phi.register(InducingPoints, Product, Box)
@check_shapes("points: [M, D, 1]", "return: [M]")
def _phi_product(points: InducingPoints, kernel: Product, domain: Box) -> tf.Tensor:
    return _over_factors(Phi, phi_by_quadrature, points, kernel, domain)
