"""A function between and beyond the cells of a grid, given its values at their centres."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...domains.edges import cartesian
from ...linalg.kronecker import row_kron
from .factors import CirculantFactor, GridFactor
from .prior import with_jitter

_BLOCK_SIDES = (512, 6, 3, 2)  # By the number of the factor's axes. The last serves for any more.


class Predictors(NamedTuple):
    """
    For each of N points, the cells of one factor that predict it, and how.

    :ivar cells: their numbers, [N, B], or [1, B] if they are the same for all points.
    :ivar weights: [N, B].
    :ivar explained: the part of the factor's variance that they explain, [N].
    :ivar variance: all of it, [N].
    :ivar nearest: the cell that is most correlated with the point, [N].
    """

    cells: tf.Tensor
    weights: tf.Tensor
    explained: tf.Tensor
    variance: tf.Tensor
    nearest: tf.Tensor

    def apply(self, table: tf.Tensor) -> tf.Tensor:
        """Return the predictions [N, K] of functions with the values [n_d, K] on the grid."""
        if self.cells.shape[0] == 1:
            return self.weights @ tf.gather(table, self.cells[0])
        return tf.matmul(self.weights[:, None], tf.gather(table, self.cells))[:, 0]


class Kriging:
    """
    The best linear prediction along one factor.

    A dense factor predicts from all its cells, which is exact. A circulant one predicts from the
    block of cells nearest to each point, since those screen off the rest.

    :ivar block_size: the number of cells that predict a point.
    """

    def __init__(self, factor: GridFactor) -> None:
        self.factor = factor
        self._offsets = np.arange(factor.size)
        if isinstance(factor, CirculantFactor):
            side = _BLOCK_SIDES[min(len(factor.shape), len(_BLOCK_SIDES)) - 1]
            self._sides = np.minimum(side, factor.shape)
            block = cartesian([np.arange(side) for side in self._sides])
            self._offsets = np.ravel_multi_index(tuple(block.T), factor.shape)
        self.block_size = len(self._offsets)
        self._block = tf.constant(factor.points[self._offsets])
        self._cholesky = tf.linalg.cholesky(with_jitter(factor.prior(self._block, full_cov=True)))

    def _first_cells(self, X: tf.Tensor) -> tf.Tensor:
        """Return the first cell [N] of the block around each point, or [1] for a dense factor."""
        factor = self.factor
        if not isinstance(factor, CirculantFactor):
            return tf.zeros([1], tf.int64)
        position = tf.gather(X - factor.points[0], factor.axes, axis=1) / factor.widths
        corner = tf.floor(position + 1 - self._sides / 2)
        corner = tf.clip_by_value(corner, 0, np.subtract(factor.shape, self._sides) * 1.0)
        strides = np.cumprod([1, *factor.shape[:0:-1]])[::-1]
        return tf.reduce_sum(tf.cast(corner, tf.int64) * strides, axis=1)

    def __call__(self, X: tf.Tensor) -> Predictors:
        """Return the predictors of points [N, D]."""
        first = self._first_cells(X)
        # The factor is stationary, so each point can be moved along with its block to the first.
        moves = tf.gather(self.factor.points - self.factor.points[0], first)
        covariance = self.factor.between(self._block, X - moves)
        whitened = tf.linalg.triangular_solve(self._cholesky, covariance)
        weights = tf.linalg.triangular_solve(self._cholesky, whitened, adjoint=True)
        return Predictors(
            first[:, None] + self._offsets,
            tf.transpose(weights),
            tf.reduce_sum(tf.square(whitened), axis=0),
            self.factor.prior(X, full_cov=False),
            first + tf.gather(self._offsets, tf.argmax(covariance, axis=0)),
        )

    def matrix(self, X: tf.Tensor) -> tf.Tensor:
        """Return the weights [N, n_d] of all the factor's cells in the predictions of points."""
        cells, weights, *_ = self(X)
        if not isinstance(self.factor, CirculantFactor):
            return weights
        count = tf.shape(X, tf.int64)[0]
        rows = tf.broadcast_to(tf.range(count)[:, None], tf.shape(cells))
        return tf.scatter_nd(tf.stack([rows, cells], -1), weights, [count, self.factor.size])


def residual_covariance(krigings: Sequence[Kriging], X: tf.Tensor) -> tf.Tensor:
    """Return the prior covariance [N, N] of a function's departures from its predictions."""
    prior = cross = predicted = tf.ones([], tf.float64)
    for kriging in krigings:
        factor, weights = kriging.factor, kriging.matrix(X)
        prior *= factor.prior(X, full_cov=True)
        cross *= weights @ factor.kuf(X)
        predicted *= weights @ (factor.matrix() @ tf.transpose(weights))
    return prior - cross - tf.transpose(cross) + predicted


def at_own_cells(cells: tf.Tensor, variance: tf.Tensor) -> Predictors:
    """Return the predictors of points that are the centres of these cells [N] of a factor."""
    return Predictors(cells[:, None], tf.ones_like(variance)[:, None], variance, variance, cells)


def contract(table: tf.Tensor, predictors: Sequence[Predictors], sizes: Sequence[int]) -> tf.Tensor:
    """Return the predictions [N, K] of functions with the values [n, K] on the whole grid."""
    cells = predictors[0].cells
    for part, size in zip(predictors[1:], sizes[1:], strict=True):
        pairs = cells[:, :, None] * size + part.cells[:, None, :]
        cells = tf.reshape(pairs, [-1, cells.shape[1] * part.cells.shape[1]])
    weights = row_kron([part.weights for part in predictors])
    return predictors[0]._replace(cells=cells, weights=weights).apply(table)
