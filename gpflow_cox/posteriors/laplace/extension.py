"""Continuing draws of a function with a Kronecker prior from its grid to points off it."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.spatial
import tensorflow as tf

from ..._core.arrays import distinct_rows
from ..._core.checks import Array, require_memory
from ...linalg.kronecker import kron_apply
from .kriging import Kriging, at_own_cells, residual_covariance
from .roots import DenseRoot, Root

_MOST_ANCHORS = 512  # The points of one factor whose residuals are factorised.


class _Section:
    """
    The U distinct places of some points along one factor.

    :param own_cells: the cell of the factor whose centre each point is, or −1.
    :ivar index: which of the places each point has, [N].
    :ivar residual: draws the departures from the predictions. None if all places are centres.
    """

    def __init__(self, kriging: Kriging, grid_root: Root, X: Array, own_cells: Array) -> None:
        places, self.index = distinct_rows(X, kriging.factor.axes)
        self.size = len(places)
        self.noise_size = grid_root.noise_size
        self._grid_root = grid_root
        cells = np.zeros(self.size, int)
        cells[self.index] = own_cells
        self.residual = None
        if np.all(cells >= 0):
            self._predictors = at_own_cells(tf.constant(cells), tf.ones(self.size, tf.float64))
        else:
            self._predictors = kriging(tf.constant(places))
            self.residual = self._residual_root(kriging, places, cells < 0)

    def _residual_root(self, kriging: Kriging, places: Array, is_off: Array) -> DenseRoot:
        """Among very many places, each takes the nearest anchor's residual at its own variance."""
        chosen = np.linspace(0, is_off.sum() - 1, min(is_off.sum(), _MOST_ANCHORS))
        anchors = np.flatnonzero(is_off)[chosen.round().astype(int)]
        covariance = residual_covariance([kriging], tf.constant(places[anchors]))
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
    Along each factor, a value is a prediction from the grid plus an independent residual. So the
    function is a sum with a term for each choice of the two on every factor. The term that is all
    predictions depends on the data, and the others keep their priors.

    :param X: the points, [N, D].
    :param own_cells: for each factor, the cell [N] whose centre each point is, or −1.
    :ivar size: about how many numbers a draw holds on the way.
    """

    def __init__(
        self,
        krigings: Sequence[Kriging],
        roots: Sequence[Root],
        X: Array,
        own_cells: Sequence[Array],
    ) -> None:
        self._grid_sizes = [kriging.factor.size for kriging in krigings]
        self._sections = [
            _Section(kriging, root, X, cells)
            for kriging, root, cells in zip(krigings, roots, own_cells, strict=True)
        ]
        shape = [section.size for section in self._sections]
        self._index = np.ravel_multi_index([section.index for section in self._sections], shape)
        self.size = math.prod(map(max, shape, self._grid_sizes))
        require_memory(
            12.0 * self.size,
            f"A joint draw at {len(X):,} points off the model's grid",
            "Draw at fewer points, or at points that share their times.",
        )

    def __call__(self, field: tf.Tensor, normal: Callable[[Sequence[int]], tf.Tensor]) -> tf.Tensor:
        """
        Return the values [S, N] at the points of draws that have the values [S, n] on the grid.

        :param normal: returns new standard normal numbers of a shape.
        """
        values = kron_apply([part.predict for part in self._sections], self._grid_sizes, field)
        choices: list[list[Root]] = [
            [part, part.residual] if part.residual else [part] for part in self._sections
        ]
        for roots in itertools.islice(itertools.product(*choices), 1, None):
            sizes = [root.noise_size for root in roots]
            values += kron_apply(roots, sizes, normal([len(field), math.prod(sizes)]))
        return tf.gather(values, self._index, axis=1)
