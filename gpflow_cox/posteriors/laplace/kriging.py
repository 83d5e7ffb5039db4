"""Predictions and draws of a function off its grid, given its values at the cells' centres."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.spatial
import tensorflow as tf

from ..._core.arrays import distinct_rows
from ..._core.checks import Array, require_memory
from ...domains.edges import cartesian
from ...linalg.kronecker import kron_apply, row_kron
from .factors import CirculantFactor, GridFactor
from .prior import with_jitter
from .roots import DenseRoot, NormalSource, Root

# The side of a block of predicting cells, by the number of axes. The last serves for any more.
_BLOCK_SIDES = (512, 6, 3, 2)
# The most points of one factor whose residuals are factorised.
_MAX_ANCHORS = 512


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

    def _weight_matrix(self, X: tf.Tensor) -> tf.Tensor:
        """Return the weights [N, n_d] of all the factor's cells in the predictions of points."""
        cells, weights, *_ = self(X)
        if not isinstance(self.factor, CirculantFactor):
            return weights
        count = tf.shape(X, tf.int64)[0]
        rows = tf.broadcast_to(tf.range(count)[:, None], tf.shape(cells))
        return tf.scatter_nd(tf.stack([rows, cells], -1), weights, [count, self.factor.size])

    def residual_covariance(self, X: tf.Tensor) -> tf.Tensor:
        """Return the prior covariance [N, N] of a function's departures from its predictions."""
        weights = self._weight_matrix(X)
        cross = weights @ self.factor.kuf(X)
        predicted = weights @ (self.factor.matrix() @ tf.transpose(weights))
        return self.factor.prior(X, full_cov=True) - cross - tf.transpose(cross) + predicted


def at_centres(cells: tf.Tensor, variance: tf.Tensor) -> Predictors:
    """Return the predictors of points that are the centres of these cells [N] of a factor."""
    return Predictors(cells[:, None], tf.ones_like(variance)[:, None], variance, variance, cells)


def nearest_cells(predictors: Sequence[Predictors], sizes: Sequence[int]) -> tf.Tensor:
    """Return the cell [N] of the whole grid that is most correlated with each point."""
    nearest = tf.zeros([], tf.int64)
    for part, size in zip(predictors, sizes, strict=True):
        nearest = nearest * size + part.nearest
    return nearest


def predict_from_grid(
    table: tf.Tensor, predictors: Sequence[Predictors], sizes: Sequence[int]
) -> tf.Tensor:
    """Return the predictions [N, K] of functions with the values [n, K] on the whole grid."""
    cells = predictors[0].cells
    for part, size in zip(predictors[1:], sizes[1:], strict=True):
        pairs = cells[:, :, None] * size + part.cells[:, None, :]
        cells = tf.reshape(pairs, [-1, cells.shape[1] * part.cells.shape[1]])
    weights = row_kron([part.weights for part in predictors])
    return predictors[0]._replace(cells=cells, weights=weights).apply(table)


class _Section:
    """
    The U distinct places of some points along one factor.

    :param centre_cells: the cell of the factor whose centre each point is, or −1.
    :ivar index: which of the places each point has, [N].
    :ivar residual: draws the departures from the predictions. None if all places are centres.
    """

    def __init__(self, kriging: Kriging, grid_root: Root, X: Array, centre_cells: Array) -> None:
        places, self.index = distinct_rows(X, kriging.factor.axes)
        self.size = len(places)
        self.noise_size = grid_root.noise_size
        self._grid_root = grid_root
        cells = np.zeros(self.size, int)
        cells[self.index] = centre_cells
        self.residual = None
        if np.all(cells >= 0):
            self._predictors = at_centres(tf.constant(cells), tf.ones(self.size, tf.float64))
        else:
            self._predictors = kriging(tf.constant(places))
            self.residual = self._residual_root(kriging, places, cells < 0)

    def _residual_root(self, kriging: Kriging, places: Array, is_off: Array) -> DenseRoot:
        """
        Return the root of the residuals' covariance at the places, which is 0 unless `is_off`.

        Among very many places only some, the anchors, are factorised. Each place takes the nearest
        anchor's residual, at its own variance.
        """
        chosen = np.linspace(0, is_off.sum() - 1, min(is_off.sum(), _MAX_ANCHORS))
        anchors = np.flatnonzero(is_off)[chosen.round().astype(int)]
        covariance = kriging.residual_covariance(tf.constant(places[anchors]))
        values, vectors = tf.linalg.eigh(covariance)
        coordinates = (places - places[0])[:, kriging.factor.axes]
        coordinates /= np.ptp(coordinates, axis=0) + np.finfo(float).tiny
        _, nearest = scipy.spatial.KDTree(coordinates[anchors]).query(coordinates)
        rows = tf.gather(vectors * tf.sqrt(tf.nn.relu(values)), nearest)
        variance = tf.nn.relu(self._predictors.variance - self._predictors.explained) * is_off
        ratio = tf.math.divide_no_nan(variance, tf.reduce_sum(tf.square(rows), axis=1))
        return DenseRoot(rows * tf.sqrt(ratio)[:, None])

    def predict(self, rows: tf.Tensor) -> tf.Tensor:
        """Return the predictions [S, U] of functions with the values [S, n_d] on the grid."""
        return tf.transpose(self._predictors.apply(tf.transpose(rows)))

    def __call__(self, noise: tf.Tensor) -> tf.Tensor:
        """Return the predictions [S, U] of prior draws, from standard normal noise."""
        return self.predict(self._grid_root(noise))


class Extension:
    """
    The continuation of draws from their grid to some points off it.

    Along each factor, a value is a prediction from the grid plus an independent residual. So the
    function is a sum with a term for each choice of the two on every factor. The term that is all
    predictions depends on the data, and the others keep their priors.

    :param X: the points, [N, D].
    :param centre_cells: for each factor, the cell [N] whose centre each point is, or −1.
    :ivar size: about how many numbers a draw holds on the way.
    """

    def __init__(
        self,
        krigings: Sequence[Kriging],
        roots: Sequence[Root],
        X: Array,
        centre_cells: Sequence[Array],
    ) -> None:
        self._grid_sizes = [kriging.factor.size for kriging in krigings]
        self._sections = [
            _Section(kriging, root, X, cells)
            for kriging, root, cells in zip(krigings, roots, centre_cells, strict=True)
        ]
        shape = [section.size for section in self._sections]
        self._index = np.ravel_multi_index([section.index for section in self._sections], shape)
        self.size = math.prod(map(max, shape, self._grid_sizes))
        require_memory(
            12.0 * self.size,
            f"A joint draw at {len(X):,} points off the model's grid",
            "Draw at fewer points, or at points that share their times.",
        )

    def __call__(self, field: tf.Tensor, normal: NormalSource) -> tf.Tensor:
        """Return the values [S, N] at the points of draws that are `field` [S, n] on the grid."""
        values = kron_apply([part.predict for part in self._sections], self._grid_sizes, field)
        choices: list[list[Root]] = [
            [part, part.residual] if part.residual else [part] for part in self._sections
        ]
        # The first choice is all predictions, which is the term above.
        for roots in itertools.islice(itertools.product(*choices), 1, None):
            sizes = [root.noise_size for root in roots]
            values += kron_apply(roots, sizes, normal([len(field), math.prod(sizes)]))
        return tf.gather(values, self._index, axis=1)
