"""Special functions of a squared Gaussian: its expected logarithm, tail and quantiles."""

import functools
import math

import numpy as np
import scipy.special
import tensorflow as tf
from gpflow.base import TensorType

from ._core.checks import Array

__all__ = ["expected_log_square", "square_exceedance", "square_quantile"]

# The table behind `expected_log_square` has this many polynomial pieces, of this degree.
_NUM_PIECES = 512
_DEGREE = 5
# After a relative step this short a quantile errs by its square, and so does the next step's slope.
_LAST_STEP = 1e-5


def piecewise_polynomial(coefficients: tf.Tensor, position: tf.Tensor) -> tf.Tensor:
    """
    Evaluate a table of polynomials, of which number i applies from i to i + 1. It is internal.

    :param coefficients: [pieces, degree + 1], of the rising powers of `position` − i.
    :param position: where to evaluate it, of any shape.
    """
    # A line search may try a NaN, which must come back as NaN and not as a bad index.
    piece = tf.clip_by_value(tf.cast(position, tf.int32), 0, coefficients.shape[0] - 1)
    offset = position - tf.cast(piece, position.dtype)
    *lower, value = tf.unstack(tf.gather(coefficients, piece), coefficients.shape[1], axis=-1)
    for coefficient in reversed(lower):
        value = value * offset + coefficient
    return value


@functools.cache
def _correction_pieces() -> Array:
    """
    Return the table of polynomials for h(u) = E[log f²] − log E[f²], where u = σ²/(μ² + σ²).

    h is smooth on all of [0, 1], h(0) = 0, and h′(u) = 1/u − F(x)/(x u²), with F Dawson's
    integral and x = μ/(σ√2). Each piece interpolates h′ at Chebyshev nodes and integrates it, so
    the derivative is as accurate as the value.
    """
    nodes = (1 + np.polynomial.chebyshev.chebpts1(_DEGREE)) / 2
    u = (np.arange(_NUM_PIECES) + nodes[:, None]) / _NUM_PIECES
    x = np.sqrt((1 - u) / (2 * u))
    slope = 1 / u - scipy.special.dawsn(x) / (x * u**2)
    polynomial = np.polynomial.polynomial
    pieces = polynomial.polyint(polynomial.polyfit(nodes, slope / _NUM_PIECES, _DEGREE - 1))
    # Each piece starts where the one before it ends.
    rise = pieces.sum(axis=0)
    pieces[0] = np.cumsum(rise) - rise
    return pieces.T


def expected_log_square(mean: TensorType, variance: TensorType) -> tf.Tensor:
    """
    Return E[log f²] for f ~ N(mean, variance), elementwise.

    In float64 the value and the gradient are good to 1e-9 for any ratio of mean to standard
    deviation, a variance of zero included.

    >>> from gpflow_cox.special import expected_log_square
    >>> expected_log_square(np.array([0.0, 3.0]), np.array([1.0, 0.0])).numpy().round(4)
    array([-1.2704,  2.1972])
    """
    second_moment = tf.square(mean) + variance
    position = _NUM_PIECES * (variance / second_moment)
    correction = piecewise_polynomial(tf.constant(_correction_pieces(), position.dtype), position)
    return tf.math.log(second_moment) + correction


def square_exceedance(mean: TensorType, variance: TensorType, threshold: TensorType) -> tf.Tensor:
    """Return P(f² > threshold) for f ~ N(mean, variance) and a threshold ≥ 0, elementwise."""
    mean = tf.convert_to_tensor(mean, dtype_hint=tf.float64)
    root = tf.sqrt(tf.convert_to_tensor(threshold, mean.dtype))
    scale = tf.sqrt(tf.maximum(2 * variance, np.finfo(mean.dtype.as_numpy_dtype).tiny))
    return (tf.math.erfc((root - mean) / scale) + tf.math.erfc((root + mean) / scale)) / 2


def _newton_step(radius: tf.Tensor, centre: tf.Tensor, q: tf.Tensor) -> tf.Tensor:
    """
    Return the step in the radius towards P(|centre + Z| ≤ radius) = q, for a standard normal Z.

    It is taken on the logarithm of the smaller tail.
    """
    is_upper = q > 0.5
    sign = tf.where(is_upper, tf.ones_like(q), -tf.ones_like(q))
    near_end = tf.math.erfc(sign * (radius - centre) / math.sqrt(2))
    tail = (near_end + sign * tf.math.erfc((radius + centre) / math.sqrt(2))) / 2

    # Over a short interval the two terms cancel, so the density is integrated by its series.
    c2 = centre * centre
    r2 = radius * radius
    series = 1 + (c2 - 1) * r2 / 6 + (c2 * c2 - 6 * c2 + 3) * r2 * r2 / 120
    is_short = ~is_upper & (radius * (1 + centre) < 1e-2)
    normaliser = math.sqrt(2 * math.pi)
    tail = tf.where(is_short, 2 * radius * series * tf.exp(-c2 / 2) / normaliser, tail)

    heights = tf.exp(-tf.square(radius - centre) / 2) + tf.exp(-tf.square(radius + centre) / 2)
    density = heights / normaliser
    return sign * tf.math.log(tail / tf.where(is_upper, 1 - q, q)) * tail / density


def square_quantile(mean: TensorType, variance: TensorType, q: TensorType) -> tf.Tensor:
    """
    Return the `q` quantile of f² for f ~ N(mean, variance). The three arguments broadcast.

    This is a scaled noncentral χ² quantile, found here as that of |f|, which stays accurate
    and quick however large the noncentrality is.
    """
    dtype = tf.convert_to_tensor(mean, dtype_hint=tf.float64).dtype
    mean, variance, q = (
        tf.cast(tf.convert_to_tensor(argument, dtype_hint=tf.float64), tf.float64)
        for argument in (mean, variance, q)
    )
    sd = tf.sqrt(variance)
    # Past 50 standard deviations no mass folds over zero, and |f| is Gaussian.
    folds = tf.abs(mean) < 50 * sd
    ones = tf.ones_like(sd)
    centre = tf.where(folds, tf.abs(mean) / tf.where(folds, sd, ones), 50 * ones)
    z = tf.math.ndtri(q)

    # The search has no gradient. One more step from its result has the root's, which is implicit.
    held_centre, held_q, held_z = map(tf.stop_gradient, (centre, q, z))

    def improve(radius: tf.Tensor, _: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        step = _newton_step(radius, held_centre, held_q)
        return radius + step, tf.reduce_any(tf.abs(step) > _LAST_STEP * radius)

    # Both candidates are lower bounds and both tails are log-concave, so Newton's method is safe.
    at_zero_mean = tf.where(q < 1e-4, q * math.sqrt(math.pi / 2), -tf.math.ndtri((1 - q) / 2))
    start = (tf.maximum(held_centre + held_z, tf.stop_gradient(at_zero_mean)), tf.constant(True))
    radius, _ = tf.while_loop(lambda _, moving: moving, improve, start, maximum_iterations=200)
    radius = tf.stop_gradient(radius)
    radius += _newton_step(radius, centre, q)
    return tf.cast(tf.square(tf.where(folds, radius * sd, tf.abs(mean) + z * sd)), dtype)
