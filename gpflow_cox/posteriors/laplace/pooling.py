"""
Steadying a posterior variance that was estimated from a few draws.

Such an estimate is blotchy, and through exp(mean + variance / 2) so is the mean rate. But a cell's
variance is nearly a function of how much data lie within each distance of it. That function is
fitted over the whole grid, where the draws' errors average out.
"""

import itertools
from collections.abc import Sequence

import tensorflow as tf

from ...linalg.toeplitz import Toeplitz
from .circulant import diagonal, kronecker_product
from .prior import Matrix

_POWERS = (2, 8, 32, 128, 512, 4096)  # Of the correlation. Each reaches less far than the last.
_MISFIT = 0.05  # About how far the fitted function is from the truth, relatively.
_RIDGE = 1e-6


def _correlation_power(matrix: Matrix, power: int) -> Matrix:
    """Return a factor's correlations, each raised to an even power."""
    if isinstance(matrix, Toeplitz):
        return Toeplitz.from_lags(_power(matrix.lags / tf.reduce_max(matrix.lags), power))
    scale = tf.math.rsqrt(tf.maximum(diagonal(matrix), 1e-300))
    return _power(scale[:, None] * matrix * scale, power)


def _power(correlations: tf.Tensor, power: int) -> tf.Tensor:
    """Return the powers, but none so small that it would be a slow, denormal number."""
    logs = tf.math.log(tf.maximum(tf.abs(correlations), 1e-30))
    return tf.exp(tf.maximum(power * logs, -60.0))


def _design(matrices: Sequence[Matrix], information: tf.Tensor) -> tf.Tensor:
    """Return the terms [T, n] of a quadratic in the log information near each cell."""
    nearby = [information]
    for power in _POWERS:
        powers = [_correlation_power(matrix, power) for matrix in matrices]
        nearby.append(kronecker_product(powers, information[None])[0])
    logs = [tf.math.log1p(tf.nn.relu(values)) for values in nearby]
    products = itertools.starmap(tf.multiply, itertools.combinations_with_replacement(logs, 2))
    return tf.stack([tf.ones_like(information), *logs, *products])


def pool(
    variance: tf.Tensor,
    relative_error: tf.Tensor,
    matrices: Sequence[Matrix],
    information: tf.Tensor,
) -> tf.Tensor:
    """
    Return the variance [n], moved towards the fitted function as far as its errors warrant.

    :param relative_error: the standard error of each estimate, over the estimate, [n].
    :param matrices: the prior's Kronecker factors.
    :param information: the likelihood's weights times the prior variance, [n].
    """
    design = _design(matrices, information)
    noise = tf.square(relative_error)
    # Cells with many events are few, and matter most.
    emphasis = (1 + information / (tf.reduce_mean(information) + 1e-300)) ** 0.5
    weighted = design * emphasis
    gram = tf.matmul(weighted, design, transpose_b=True)
    gram += tf.linalg.diag(_RIDGE * tf.linalg.diag_part(gram) + 1e-12)
    logs = tf.math.log(tf.maximum(variance, 1e-300))
    coefficients = tf.linalg.solve(gram, weighted @ logs[:, None])
    fitted = tf.matmul(coefficients, design, transpose_a=True)[0]

    trust = _MISFIT**2 / (_MISFIT**2 + noise)
    pooled = tf.exp(fitted + trust * (logs - fitted))
    # The mean of logarithms lies below the logarithm of the mean.
    return pooled * tf.reduce_sum(emphasis * variance / pooled) / tf.reduce_sum(emphasis)
