"""Pieces of log-determinants of matrices that are never formed."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import scipy.optimize
import tensorflow as tf

from .._core.checks import Array
from .._core.graphs import custom_gradient, is_traced_for_xla
from .kronecker import flat_outer
from .toeplitz import Toeplitz

# The logarithm is fitted by so many poles, between these arguments.
_NUM_POLES = 8
_MIN_ARGUMENT = 1e-4
_MAX_ARGUMENT = 1e3
# On a CPU, NumPy sorts anything longer.
_MAX_TENSORFLOW_SORT = 2**18


@custom_gradient
def _sort_by_numpy(values: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    """Sort like `tf.sort`, which on a CPU takes ten times as long."""

    def gradient(upstream: tf.Tensor) -> tf.Tensor:
        order = tf.numpy_function(np.argsort, [values], tf.int64, stateful=False)
        return tf.scatter_nd(order[:, None], upstream, tf.shape(values, tf.int64))

    result = tf.numpy_function(np.sort, [values], values.dtype, stateful=False)
    return tf.ensure_shape(result, values.shape), gradient


def _eigenvalues(matrix: tf.Tensor | Toeplitz) -> tf.Tensor:
    """Return the eigenvalues of a covariance matrix, or for a Toeplitz one upper bounds on them."""
    if isinstance(matrix, Toeplitz):
        return tf.nn.relu(matrix.eigenvalue_bounds())
    return tf.nn.relu(tf.linalg.eigvalsh(matrix))


def fiedler_bound(matrices: Sequence[tf.Tensor | Toeplitz], weights: tf.Tensor) -> tf.Tensor:
    """
    Return Fiedler's upper bound on log |I + K W| (Flaxman et al. 2015, section 6.3, eq. 19).

    It is Σ log(1 + e_i w_i), with K's eigenvalues e and the weights w both sorted. It is tightest
    for equal weights.

    :param matrices: the Kronecker factors of K.
    :param weights: the diagonal of W, [n].
    """
    may_call_python = not (is_traced_for_xla() or tf.config.get_visible_devices("GPU"))
    by_numpy = weights.shape[0] > _MAX_TENSORFLOW_SORT and may_call_python
    sort = _sort_by_numpy if by_numpy else tf.sort
    values = sort(flat_outer([_eigenvalues(matrix) for matrix in matrices]))
    return tf.reduce_sum(tf.math.log1p(values * sort(weights)))


@functools.cache
def logarithm_poles() -> tuple[Array, Array]:
    """
    Return shifts s and weights c with log m ≈ Σ c · (1 / (1 + s) − 1 / (m + s)).

    The error is below 5e-4 for m from 0.14 to 7, and below 0.015 from 1e-4 to 1e3.
    """
    m = np.geomspace(_MIN_ARGUMENT, _MAX_ARGUMENT, 200)
    emphasis = 1 / (1 + np.log(m) ** 2 / 4)

    def fit(log_shifts: Array) -> tuple[Array, Array]:
        """Return the errors of the best weights for these shifts, and those weights."""
        shifts = np.exp(log_shifts)
        terms = emphasis[:, None] * (shifts / (1 + shifts) - shifts / (m[:, None] + shifts))
        target = emphasis * np.log(m)
        weights = np.linalg.lstsq(terms, target, rcond=None)[0]
        return terms @ weights - target, weights * shifts

    start = np.linspace(np.log(_MIN_ARGUMENT), np.log(_MAX_ARGUMENT), _NUM_POLES)
    log_shifts = scipy.optimize.least_squares(lambda logs: fit(logs)[0], start).x
    _, weights = fit(log_shifts)
    return np.exp(log_shifts), weights


def log_determinant(matrix: tf.Tensor, cholesky: tf.Tensor) -> tf.Tensor:
    """Return log |matrix| from its Cholesky factor, through which no gradient passes."""

    @custom_gradient
    def result(matrix: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            identity = tf.eye(matrix.shape[0], dtype=matrix.dtype)
            inverse = tf.linalg.triangular_solve(cholesky, identity)
            return upstream * tf.matmul(inverse, inverse, transpose_a=True)

        return 2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(cholesky))), gradient

    return result(matrix)
