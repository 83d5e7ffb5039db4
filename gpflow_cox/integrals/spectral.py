"""
Ψ and Φ of inducing points under a spectral kernel on one axis.

That is a sum of terms a · exp(−b r²) · cos(ω r): a `SpectralMixture`, or sums and products of it,
the squared exponential and GPflow's `Cosine`. The product of two terms is two more, and the
integral of each is an error function of a complex argument.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.inducing_variables import InducingPoints
from gpflow.kernels import Cosine, Kernel, Product, SquaredExponential, Sum

from .._core.checks import Array
from ..domains import Box
from ..kernels import SpectralMixture
from ..kernels.structure import active_axes, leaves, lengthscale
from ..kernels.subclasses import is_stock

# With so many terms Weideman's series for the Faddeeva function is accurate to 1e-14.
_NUM_TERMS = 36


class _Terms(NamedTuple):
    """The amplitudes a, precisions b and angular frequencies ω of a kernel's terms, each [Q]."""

    amplitudes: tf.Tensor
    precisions: tf.Tensor
    frequencies: tf.Tensor


def applies(kernel: Kernel, dim: int) -> bool:
    """Return whether the kernel has these closed forms."""
    parts = leaves(kernel)
    is_known = all(is_stock(part, SpectralMixture | SquaredExponential | Cosine) for part in parts)
    return is_known and len(active_axes(kernel, dim)) == 1 and _decays(kernel)


def psi(points: InducingPoints, kernel: Kernel, domain: Box) -> tf.Tensor:
    """Return Ψ [M, M]."""
    z, length, volume = _along_axis(points, kernel, domain)
    terms = _terms(kernel)
    # The axes are the sign of the second wave, the two terms, and the two points.
    a, b, omega = (values[:, None, None, None] for values in terms)
    a2, b2, omega2 = (values[:, None, None] for values in terms)
    omega2 = tf.stack([omega2, -omega2])[:, None]
    gaps = z[:, None] - z
    precision = b + b2
    # The two Gaussians make one, whose centre lies so far from the first point and the second.
    offset = -gaps * b2 / precision
    offset2 = gaps * b / precision
    height = a * a2 / 2 * tf.exp(b * gaps * offset)
    phase = omega * offset + omega2 * offset2
    integrals = _integral(z[:, None] + offset, length, precision, omega + omega2, phase)
    return volume * tf.reduce_sum(height * integrals, axis=[0, 1, 2])


def phi(points: InducingPoints, kernel: Kernel, domain: Box) -> tf.Tensor:
    """Return Φ [M]."""
    z, length, volume = _along_axis(points, kernel, domain)
    a, b, omega = (values[:, None] for values in _terms(kernel))
    return volume * tf.reduce_sum(a * _integral(z, length, b, omega, tf.zeros_like(a)), axis=0)


def _along_axis(
    points: InducingPoints, kernel: Kernel, domain: Box
) -> tuple[tf.Tensor, float, float]:
    """Return the points [M] from the start of the axis, its length, and the other axes' volume."""
    (axis,) = active_axes(kernel, domain.dim)
    length = float(domain.extent[axis])
    return points.Z[:, axis] - domain.lower[axis], length, domain.volume / length


def _decays(kernel: Kernel) -> bool:
    """Return whether every term has a Gaussian in it."""
    if isinstance(kernel, Sum):
        return all(map(_decays, kernel.kernels))
    if isinstance(kernel, Product):
        return any(map(_decays, kernel.kernels))
    return not isinstance(kernel, Cosine)


def _terms(kernel: Kernel) -> _Terms:
    if isinstance(kernel, Sum):
        columns = zip(*map(_terms, kernel.kernels), strict=True)
        return _Terms(*(tf.concat(values, axis=0) for values in columns))
    if isinstance(kernel, Product):
        return functools.reduce(_multiply, map(_terms, kernel.kernels))
    if isinstance(kernel, SpectralMixture):
        precisions = 0.5 / tf.square(kernel.lengthscales)
        variances = tf.convert_to_tensor(kernel.variances)
        return _Terms(variances, precisions, 2 * math.pi * kernel.frequencies)
    variance = tf.reshape(kernel.variance, [1])
    scale = lengthscale(kernel)[None]
    if isinstance(kernel, Cosine):
        return _Terms(variance, tf.zeros_like(scale), 2 * math.pi / scale)
    return _Terms(variance, 0.5 / tf.square(scale), tf.zeros_like(scale))


def _multiply(left: _Terms, right: _Terms) -> _Terms:
    """Return the terms of a product, with waves at the sum and the difference of each two."""
    frequencies = left.frequencies[:, None] + tf.concat([right.frequencies, -right.frequencies], 0)
    amplitudes = left.amplitudes[:, None] * tf.tile(right.amplitudes, [2]) / 2
    precisions = left.precisions[:, None] + tf.tile(right.precisions, [2])
    return _Terms(*(tf.reshape(values, [-1]) for values in (amplitudes, precisions, frequencies)))


def _integral(
    centre: tf.Tensor, length: float, precision: tf.Tensor, frequency: tf.Tensor, phase: tf.Tensor
) -> tf.Tensor:
    """Return ∫ exp(−precision · r²) cos(frequency · r + phase) dx, r = x − centre, 0 to length."""
    root = tf.sqrt(precision)
    k = frequency / (2 * root)
    from_start = _tail(-centre * root, k, phase)
    from_end = _tail((length - centre) * root, k, phase)
    return (from_start - from_end) / root


def _tail(t: tf.Tensor, k: tf.Tensor, phase: tf.Tensor) -> tf.Tensor:
    """Return ∫ exp(−u²) cos(2ku + phase) du from t to ∞. The arguments broadcast."""
    # Below 0 it is the whole integral less the opposite tail, which keeps w in its stable half.
    is_negative = tf.cast(t < 0, t.dtype)
    sign = 1 - 2 * is_negative
    real, imaginary = _faddeeva(sign * k, sign * t + tf.zeros_like(k))
    angle = 2 * k * t + phase
    tail = tf.exp(-tf.square(t)) * (real * tf.cos(angle) - imaginary * tf.sin(angle)) / 2
    whole = tf.exp(-tf.square(k)) * tf.cos(phase)
    return math.sqrt(math.pi) * (is_negative * whole + sign * tail)


def _faddeeva(x: tf.Tensor, y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the real and imaginary parts of w(z) = exp(−z²) erfc(−iz) at z = x + iy, for y ≥ 0."""
    z = tf.complex(tf.cast(x, tf.float64), tf.cast(y, tf.float64))
    held = tf.stop_gradient(z)
    scale, coefficients = _weideman_series()
    inverse = 1 / (scale - 1j * held)
    series = tf.math.polyval(list(coefficients.astype(complex)), (scale + 1j * held) * inverse)
    w = (2 * series * inverse + 1 / math.sqrt(math.pi)) * inverse
    # Its differential equation gives two derivatives, so that a gradient need not hold the series.
    slope = 2j / math.sqrt(math.pi) - 2 * held * w
    step = z - held
    w += step * (slope - step * (w + held * slope))
    return tf.cast(tf.math.real(w), x.dtype), tf.cast(tf.math.imag(w), x.dtype)


@functools.cache
def _weideman_series() -> tuple[float, Array]:
    """Return the scale L and the coefficients, highest first, of Weideman (1994)."""
    scale = math.sqrt(_NUM_TERMS / math.sqrt(2))
    count = 2 * _NUM_TERMS
    angles = np.pi * np.arange(1 - count, count) / count
    t = scale * np.tan(angles / 2)
    samples = np.exp(-(t**2)) * (scale**2 + t**2)
    return scale, np.cos(np.outer(np.arange(_NUM_TERMS, 0, -1), angles)) @ samples / (2 * count)
