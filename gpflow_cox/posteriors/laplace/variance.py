"""
The posterior variance on a grid: exact in the prior's low-rank part, and estimated in its tail.

An estimate from a few draws is blotchy, and through exp(mean + variance / 2) so is the mean rate.
But a cell's variance is nearly a function of how much data lie within each distance of it. `pool`
fits that function over the whole grid, where the draws' errors average out.
"""

import itertools
from collections.abc import Sequence

import tensorflow as tf

from ...linalg.toeplitz import Toeplitz
from .circulant import kronecker_product
from .prior import LowRankBasis, Matrix, diagonal

# The tolerance of their solves, in posterior standard deviations.
TOLERANCE_OF_DRAWS = 0.5

# The powers of the correlation that measure nearness. Each reaches less far than the last.
_POWERS = (2, 8, 32, 128, 512, 4096)
# About how far the fitted function is from the truth, relatively.
_MISFIT = 0.05
_RIDGE = 1e-6


def low_rank_covariance(basis: LowRankBasis, weights: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """
    Return L⁻¹ and the covariance (L Lᵀ)⁻¹ of the low-rank part's coefficients, given the tail.

    :param weights: W, [n].
    """
    cholesky = tf.linalg.cholesky(basis.precision(weights))
    root = tf.linalg.triangular_solve(cholesky, tf.eye(basis.size, dtype=tf.float64))
    return root, tf.matmul(root, root, transpose_a=True)


def low_rank_variance(basis: LowRankBasis, covariance: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """
    Return the variance [n] of the low-rank part, when its coefficients have this covariance.

    :param weights: any W [n]. diag(Φ S Φᵀ) is the derivative of tr(S Φᵀ W Φ) in it.
    """
    with tf.GradientTape() as tape:
        tape.watch(weights)
        precision = basis.precision(weights)
    return tf.nn.relu(tape.gradient(precision, weights, covariance))


def tail_variance(posterior: tf.Tensor, prior: tf.Tensor, prior_variance: tf.Tensor) -> tf.Tensor:
    """
    Return the variance [N] of draws [S, N], steadied by the prior draws from which they were made.

    Where the data say little the two agree, and the prior's known variance is the answer.
    """
    tiny = tf.constant(1e-150, tf.float64)
    of_posterior = tf.reduce_mean(tf.square(posterior), axis=0)
    of_prior = tf.reduce_mean(tf.square(prior), axis=0) + tiny
    between = tf.reduce_mean(posterior * prior, axis=0)
    shared = tf.square(between) / (of_posterior * of_prior + tiny**2)
    return of_posterior * (tf.maximum(prior_variance, tiny) / of_prior) ** shared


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
    pairs = itertools.combinations_with_replacement(logs, 2)
    products = [first * second for first, second in pairs]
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
