"""Pieces of log-determinants of matrices that are never formed."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.optimize
import tensorflow as tf

from .._core.checks import Array
from .._core.graphs import custom_gradient
from .kronecker import outer
from .toeplitz import Toeplitz

_POLES, _LOWEST, _HIGHEST = 8, 1e-4, 1e3
_LONGEST_SORT = 2**18  # In TensorFlow, on a CPU.


@custom_gradient
def _sort_by_numpy(values: tf.Tensor) -> Any:
    """The twin of `tf.sort`, which on a CPU takes ten times as long."""

    def gradient(upstream: tf.Tensor) -> tf.Tensor:
        order = tf.numpy_function(np.argsort, [values], tf.int64, stateful=False)
        return tf.scatter_nd(order[:, None], upstream, tf.shape(values, tf.int64))

    result = tf.numpy_function(np.sort, [values], values.dtype, stateful=False)
    return tf.ensure_shape(result, values.shape), gradient


def _eigenvalues(matrix: tf.Tensor | Toeplitz) -> tf.Tensor:
    """Return those of a covariance matrix, or for a Toeplitz one upper bounds on them."""
    if isinstance(matrix, Toeplitz):
        return tf.nn.relu(matrix.eigenvalue_bounds())
    return tf.nn.relu(tf.linalg.eigvalsh(matrix))


def fiedler_bound(matrices: Sequence[tf.Tensor | Toeplitz], weights: tf.Tensor) -> tf.Tensor:
    """An upper bound on log |I + (⊗ matrices) diag(weights)|, tightest for equal weights."""
    by_numpy = weights.shape[0] > _LONGEST_SORT and not tf.config.get_visible_devices("GPU")
    sort = _sort_by_numpy if by_numpy else tf.sort
    values = sort(tf.reshape(outer(list(map(_eigenvalues, matrices))), [-1]))
    return tf.reduce_sum(tf.math.log1p(values * sort(weights)))


@functools.cache
def logarithm_poles() -> tuple[Array, Array]:
    """
    Shifts s and weights c with log m ≈ Σ c · (1 / (1 + s) − 1 / (m + s)).

    The error is below 5e-4 for m from 0.14 to 7, and below 0.015 from 1e-4 to 1e3.
    """
    m = np.geomspace(_LOWEST, _HIGHEST, 200)
    emphasis = 1 / (1 + np.log(m) ** 2 / 4)

    def fit(logs: Array) -> tuple[Array, Array]:
        shifts = np.exp(logs)
        terms = emphasis[:, None] * (shifts / (1 + shifts) - shifts / (m[:, None] + shifts))
        weights = np.linalg.lstsq(terms, emphasis * np.log(m), rcond=None)[0]
        return terms @ weights - emphasis * np.log(m), weights * shifts

    start = np.linspace(np.log(_LOWEST), np.log(_HIGHEST), _POLES)
    logs = scipy.optimize.least_squares(lambda logs: fit(logs)[0], start).x
    return np.exp(logs), fit(logs)[1]


def log_determinant(matrix: tf.Tensor, cholesky: tf.Tensor) -> tf.Tensor:
    """log |matrix| from its factor, with a gradient that does not pass through the factor."""

    @custom_gradient
    def result(matrix: tf.Tensor) -> Any:
        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            identity = tf.eye(matrix.shape[0], dtype=matrix.dtype)
            inverse = tf.linalg.triangular_solve(cholesky, identity)
            return upstream * tf.matmul(inverse, inverse, transpose_a=True)

        return 2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(cholesky))), gradient

    return result(matrix)
