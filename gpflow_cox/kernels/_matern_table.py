"""
The Matérn correlation of any smoothness, with derivatives in the distance and in the smoothness.

TensorFlow has no Bessel function with a derivative in its order. But the correlation is a mixture
of squared exponentials: k(r) = E exp(−ν r² / 2t), where t has the Gamma distribution of shape ν.
The trapezoidal rule in log t gives that mean very accurately. It is taken on a table of
distances, and interpolated from there by quintics. A coarser interpolation would leave the
matrices of smooth kernels indefinite.
"""

import functools

import numpy as np
import tensorflow as tf

from .._core.checks import Array
from ..special import piecewise_polynomial

MAX_SMOOTHNESS = 30.0

# The rule's nodes are values of log t, and the table's rows are values of log(ν r² / 2).
_NODE_STEP = 0.2
_LOG_NODES = np.arange(-54.0, 5.0, _NODE_STEP)
_FIRST_ROW = -48.0
_ROW_STEP = 0.05
_NUM_PIECES = 1110
_NUM_POWERS = 6


@functools.cache
def _quintic_pieces() -> Array:
    """Return the coefficients [pieces · 6, nodes] of Hermite's quintics, for each node alone."""
    rows = _FIRST_ROW + _ROW_STEP * np.arange(_NUM_PIECES + 1)
    # Numbers so small that they are denormal would slow every product with the table.
    exponents = np.minimum(np.exp(rows[:, None] - _LOG_NODES), 200)
    values = np.exp(-exponents)
    slopes = -exponents * values * _ROW_STEP
    curvatures = slopes * (1 - exponents) * _ROW_STEP
    # A quintic is fixed by its value and first two derivatives at both ends of its piece.
    at_starts = [values[:-1], slopes[:-1], curvatures[:-1]]
    at_ends = [values[1:], slopes[1:], curvatures[1:]]
    powers = [np.polynomial.Polynomial.basis(power) for power in range(_NUM_POWERS)]
    conditions = [
        [power.deriv(order)(end) for power in powers] for end in (0, 1) for order in range(3)
    ]
    pieces = np.linalg.inv(conditions) @ np.stack(at_starts + at_ends, axis=1)
    return pieces.reshape(-1, len(_LOG_NODES))


@functools.cache
def _table(dtype: tf.DType) -> tf.Tensor:
    """Return `_quintic_pieces` as a tensor that outlives any graph."""
    with tf.init_scope():
        return tf.constant(_quintic_pieces(), dtype)


def matern_correlation(squared_distance: tf.Tensor, smoothness: tf.Tensor) -> tf.Tensor:
    """
    Return the Matérn correlation, to within about 1e-8, or 1e-6 at the greatest smoothness.

    :param squared_distance: in lengthscales, of any shape.
    :param smoothness: ν, a scalar. One above `MAX_SMOOTHNESS` counts as that.
    """
    dtype = squared_distance.dtype
    smoothness = tf.minimum(smoothness, MAX_SMOOTHNESS)
    log_nodes = tf.constant(_LOG_NODES, dtype)
    log_density = smoothness * log_nodes - tf.exp(log_nodes) - tf.math.lgamma(smoothness)
    weights = _NODE_STEP * tf.exp(tf.maximum(log_density, -200.0))
    weights /= tf.maximum(tf.reduce_sum(weights), 1.0)
    pieces = tf.reshape(tf.linalg.matvec(_table(dtype), weights), [-1, _NUM_POWERS])

    argument = squared_distance * (smoothness / 2)
    smallest = tf.constant(np.exp(_FIRST_ROW), dtype)
    position = (tf.math.log(tf.maximum(argument, smallest)) - _FIRST_ROW) / _ROW_STEP
    position = tf.minimum(position, _NUM_PIECES - 0.5)
    correlation = piecewise_polynomial(pieces, position)
    return tf.where(argument <= smallest, tf.ones([], dtype), correlation)
