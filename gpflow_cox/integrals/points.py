"""
Ψ and Φ for inducing points: which kernels have closed forms, and products over the axes.

Gunter's thesis (section 3.4.2) derives the squared exponential's, and notes that periodic and
spectral kernels have them too. Those are in `periodic.py` and `spectral.py`.
"""

import math
from collections.abc import Callable

import tensorflow as tf
from check_shapes import check_shapes
from gpflow.covariances import Kuf
from gpflow.inducing_variables import InducingPoints
from gpflow.kernels import Kernel, Periodic, Product, SquaredExponential, Sum

from ..domains import Box
from ..kernels import SpectralMixture
from ..kernels.structure import active_axes, on_separate_axes
from ..kernels.subclasses import is_stock
from . import periodic, spectral
from .dispatch import Phi, Psi
from .quadrature import phi_by_quadrature, psi_by_quadrature

_MAY_HAVE_CLOSED_FORMS = (SquaredExponential, Periodic, SpectralMixture, Sum, Product)


@Psi.register(InducingPoints, _MAY_HAVE_CLOSED_FORMS, Box)
@check_shapes("points: [M, D, 1]", "return: [M, M]")
def _psi_points(points: InducingPoints, kernel: Kernel, domain: Box) -> tf.Tensor:
    if _splits(kernel, domain):
        return _over_factors(Psi, points, kernel, domain)
    if _has_plain_kuf(points, kernel):
        if is_stock(kernel, SquaredExponential):
            return _psi_squared_exponential(points, kernel, domain)
        if periodic.applies(kernel):
            return periodic.psi(points, kernel, domain)
        if spectral.applies(kernel, domain.dim):
            return spectral.psi(points, kernel, domain)
    return psi_by_quadrature(points, kernel, domain)


@Phi.register(InducingPoints, _MAY_HAVE_CLOSED_FORMS, Box)
@check_shapes("points: [M, D, 1]", "return: [M]")
def _phi_points(points: InducingPoints, kernel: Kernel, domain: Box) -> tf.Tensor:
    if _splits(kernel, domain):
        return _over_factors(Phi, points, kernel, domain)
    if _has_plain_kuf(points, kernel):
        if is_stock(kernel, SquaredExponential):
            return _phi_squared_exponential(points, kernel, domain)
        if periodic.applies(kernel):
            return periodic.phi(points, kernel, domain)
        if spectral.applies(kernel, domain.dim):
            return spectral.phi(points, kernel, domain)
    return phi_by_quadrature(points, kernel, domain)


def _has_plain_kuf(points: InducingPoints, kernel: Kernel) -> bool:
    """Return whether Kuf is the kernel at the points, and not a case that a user registered."""
    plain = Kuf.dispatch(InducingPoints, Kernel, tf.Tensor)
    return Kuf.dispatch(type(points), type(kernel), tf.Tensor) is plain


def _splits(kernel: Kernel, domain: Box) -> bool:
    """Return whether the kernel is a product of kernels on separate axes."""
    return is_stock(kernel, Product) and on_separate_axes(kernel.kernels, domain.dim)


def _over_factors(
    integral: Callable[..., tf.Tensor], points: InducingPoints, kernel: Product, domain: Box
) -> tf.Tensor:
    """Return Ψ or Φ of a product on separate axes, whose mean is the product of the factors'."""
    means = [integral(points, factor, domain) / domain.volume for factor in kernel.kernels]
    return domain.volume * math.prod(means)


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


def _psi_squared_exponential(
    points: InducingPoints, kernel: SquaredExponential, domain: Box
) -> tf.Tensor:
    psi = domain.volume * tf.square(kernel.variance)
    for z, length in _scaled_axes(points, kernel, domain):
        half_gap = (z[:, None] - z) / 2
        middle = (z[:, None] + z) / 2
        psi *= tf.exp(-tf.square(half_gap)) * _mean_gaussian(middle, length)
    return psi


def _phi_squared_exponential(
    points: InducingPoints, kernel: SquaredExponential, domain: Box
) -> tf.Tensor:
    phi = domain.volume * kernel.variance
    for z, length in _scaled_axes(points, kernel, domain):
        phi *= _mean_gaussian(z / math.sqrt(2), length / math.sqrt(2))
    return phi
