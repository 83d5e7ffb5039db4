"""Special functions of a squared Gaussian: its expected logarithm, tail and quantiles."""

import functools
import math

import numpy as np
import scipy.special
import tensorflow as tf
from gpflow.base import TensorType

from ._core.checks import Array

__all__ = ["expected_log_square", "square_exceedance", "square_quantile"]

_PIECES = 512
_DEGREE = 5


@functools.cache
def _correction_pieces() -> Array:
    """
    Polynomial pieces [_PIECES, _DEGREE + 1] of h(u) = E[log f²] − log E[f²], u = σ²/(μ² + σ²).

    h is smooth on all of [0, 1], h(0) = 0, and h′(u) = 1/u − F(x)/(x u²), with F Dawson's
    integral and x = μ/(σ√2). Each piece interpolates h′ at Chebyshev nodes and integrates it, so
    the derivative is as accurate as the value.
    """
    nodes = (1 + np.polynomial.chebyshev.chebpts1(_DEGREE)) / 2
    u = (np.arange(_PIECES) + nodes[:, None]) / _PIECES
    x = np.sqrt((1 - u) / (2 * u))
    slope = 1 / u - scipy.special.dawsn(x) / (x * u**2)
    polynomial = np.polynomial.polynomial
    pieces = polynomial.polyint(polynomial.polyfit(nodes, slope / _PIECES, _DEGREE - 1))
    rise = pieces.sum(axis=0)
    pieces[0] = np.cumsum(rise) - rise
    return pieces.T


def expected_log_square(mean: TensorType, variance: TensorType) -> tf.Tensor:
    """
    E[log f²] for f ~ N(mean, variance), elementwise.

    In float64 the value and the gradient are good to 1e-9 for any ratio of mean to standard
    deviation, a variance of zero included.
    """
    second_moment = tf.square(mean) + variance
    position = _PIECES * (variance / second_moment)
    piece = tf.clip_by_value(tf.cast(position, tf.int32), 0, _PIECES - 1)
    offset = position - tf.cast(piece, position.dtype)
    table = tf.constant(_correction_pieces(), position.dtype)
    *lower, correction = tf.unstack(tf.gather(table, piece), _DEGREE + 1, axis=-1)
    for coefficient in reversed(lower):
        correction = correction * offset + coefficient
    return tf.math.log(second_moment) + correction


def square_exceedance(mean: TensorType, variance: TensorType, threshold: TensorType) -> tf.Tensor:
    """P(f² > threshold) for f ~ N(mean, variance) and a threshold of at least 0, elementwise."""
    mean = tf.convert_to_tensor(mean, dtype_hint=tf.float64)
    root = tf.sqrt(tf.convert_to_tensor(threshold, mean.dtype))
    scale = tf.sqrt(tf.maximum(2 * variance, np.finfo(mean.dtype.as_numpy_dtype).tiny))
    return (tf.math.erfc((root - mean) / scale) + tf.math.erfc((root + mean) / scale)) / 2


def _newton_step(r: tf.Tensor, t: tf.Tensor, q: tf.Tensor) -> tf.Tensor:
    """The step towards P(|t + Z| ≤ r) = q, taken on the logarithm of the smaller tail."""
    root2, root2pi = math.sqrt(2), math.sqrt(2 * math.pi)
    upper = q > 0.5
    sign = tf.where(upper, tf.ones_like(q), -tf.ones_like(q))
    tail = (tf.math.erfc(sign * (r - t) / root2) + sign * tf.math.erfc((r + t) / root2)) / 2
    # Over a short interval the two terms cancel, so the density is integrated by its series.
    t2, r2 = t * t, r * r
    series = 1 + (t2 - 1) * r2 / 6 + (t2 * t2 - 6 * t2 + 3) * r2 * r2 / 120
    short = ~upper & (r * (1 + t) < 1e-2)
    tail = tf.where(short, 2 * r * series * tf.exp(-t2 / 2) / root2pi, tail)
    density = (tf.exp(-tf.square(r - t) / 2) + tf.exp(-tf.square(r + t) / 2)) / root2pi
    return sign * tf.math.log(tail / tf.where(upper, 1 - q, q)) * tail / density


def square_quantile(mean: TensorType, variance: TensorType, q: TensorType) -> tf.Tensor:
    """
    The `q` quantile of f² for f ~ N(mean, variance). The three arguments broadcast.

    This is a scaled noncentral χ² quantile, found here as that of |f|, which stays accurate
    and quick however large the noncentrality is.
    """
    mean = tf.convert_to_tensor(mean, dtype_hint=tf.float64)
    dtype = mean.dtype
    mean, variance, q = (
        tf.cast(tf.convert_to_tensor(x, dtype_hint=tf.float64), tf.float64)
        for x in (mean, variance, q)
    )
    sd = tf.sqrt(variance)
    # Past 50 standard deviations no mass folds over zero, and |f| is Gaussian.
    folds = tf.abs(mean) < 50 * sd
    t = tf.where(folds, tf.abs(mean) / tf.where(folds, sd, tf.ones_like(sd)), 50 * tf.ones_like(sd))
    z = tf.math.ndtri(q)

    def improve(r: tf.Tensor, _: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        step = _newton_step(r, t, q)
        return r + step, tf.reduce_any(tf.abs(step) > 1e-8 * r)

    # Both candidates are lower bounds and both tails are log-concave, so Newton's method is safe.
    centred = tf.where(q < 1e-4, q * math.sqrt(math.pi / 2), -tf.math.ndtri((1 - q) / 2))
    start = (tf.maximum(t + z, centred), tf.constant(True))
    r, _ = tf.while_loop(lambda _, moving: moving, improve, start, maximum_iterations=200)
    return tf.cast(tf.square(tf.where(folds, r * sd, tf.abs(mean) + z * sd)), dtype)
