"""The inverse of a large positive definite matrix, with a quick gradient."""

from collections.abc import Callable

import tensorflow as tf

from .._core.graphs import custom_gradient
from .orthonormal import inverse_cholesky

# Up to this many rows the plain way is as quick.
_MAX_PLAIN_SIZE = 200


def _gram_of_triangle(lower: tf.Tensor) -> tf.Tensor:
    """Return lowerᵀ lower, in about a third of the work of a general product."""
    if lower.shape[0] <= _MAX_PLAIN_SIZE:
        return tf.matmul(lower, lower, transpose_a=True)
    half = lower.shape[0] // 2
    first = lower[:half, :half]
    below = lower[half:, :half]
    last = lower[half:, half:]
    corner = _gram_of_triangle(first) + tf.matmul(below, below, transpose_a=True)
    side = tf.matmul(last, below, transpose_a=True)
    rows = [corner, tf.transpose(side)], [side, _gram_of_triangle(last)]
    return tf.concat([tf.concat(row, 1) for row in rows], 0)


def invert(matrix: tf.Tensor, row: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """
    Return the inverse S of a matrix P [M, M], row · S [1, M], and log |P|.

    The gradient of the first and the last is S (c·P − G) S, for upstream gradients G and c. In a
    variational bound the bracket vanishes at the optimum, so for a large matrix its two products
    are taken in single precision, which is several times quicker and does not move that optimum.
    """

    @custom_gradient
    def result(matrix: tf.Tensor, row: tf.Tensor) -> tuple[tuple, Callable]:
        root = inverse_cholesky(matrix)
        inverse = _gram_of_triangle(root)
        solved = tf.matmul(tf.matmul(row, root, transpose_b=True), root)
        log_det = -2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(root)))

        def gradient(by_inverse: tf.Tensor, by_solved: tf.Tensor, by_log_det: tf.Tensor) -> tuple:
            dtype = tf.float32 if matrix.shape[0] > _MAX_PLAIN_SIZE else matrix.dtype
            bracket = tf.cast(by_log_det * matrix - by_inverse, dtype)
            rounded = tf.cast(inverse, dtype)
            by_row = by_solved @ inverse
            by_matrix = tf.cast(rounded @ bracket @ rounded, matrix.dtype)
            return by_matrix - tf.matmul(solved, by_row, transpose_a=True), by_row

        return (inverse, solved, log_det), gradient

    return result(matrix, row)
