"""
The rate within the cells of a grid.

A gridded model has one rate for each cell. To predict at a point, that rate is tilted by a slope
taken from the neighbouring cells, which leaves its mean over the cell as it is.
"""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from .._core.checks import Array
from ..domains.grid import CellLocations, Grid
from .locations import GridAxis, locate

# The largest change of the rate across a cell, as a multiple of its mean.
_MAX_TILT = 1.6
# A point that is nearer to its cell's centre than this share of the width is not tilted.
_MIN_OFFSET = 1e-12


class _Side(NamedTuple):
    """
    The neighbours of N cells on one side along one axis.

    :ivar cells: the neighbours, or the cells themselves where they have none.
    :ivar distance: from each cell's centre to its neighbour's [N], in widths of the cell. It is
        negative towards the axis's start, and NaN where there is no neighbour.
    """

    cells: CellLocations
    distance: tf.Tensor


def _side(grid: Grid, cells: CellLocations, axis: int, step: int) -> _Side:
    """Return the neighbours that lie one step, which is 1 or −1, along an axis."""
    along = GridAxis(grid, axis)
    index = cells.cell[:, axis]
    following = along.wrap(index + step)
    # The first and last cells take their slopes from within the grid.
    is_used = along.is_within(following) | ~along.is_within(index)
    _, width = along.centre_and_width(index)
    centre, other_width = along.centre_and_width(following)
    distance = tf.where(is_used, step * (width + other_width) / (2 * width), np.float64(np.nan))
    moves = is_used[:, None] & (np.arange(grid.dim) == axis)
    points = tf.where(moves, centre[:, None], cells.points)
    return _Side(CellLocations(points, tf.where(moves, following[:, None], cells.cell)), distance)


class Stencil:
    """
    The cells of points [N, D], with their neighbours along each axis. This is plain TensorFlow.

    :param X: a tensor keeps its gradient. An array is spared the axes on which it is all centres.
    :ivar cells: the N cells that hold the points.
    :ivar with_neighbours: those cells, followed by N more for each side of each axis.
    """

    def __init__(self, grid: Grid, X: Array | tf.Tensor) -> None:
        self.cells, self._offsets = locate(grid, tf.convert_to_tensor(X))
        if tf.executing_eagerly() and not tf.is_tensor(X):
            pairs = self._offsets.items()
            self._offsets = {axis: x for axis, x in pairs if np.any(np.abs(x) > _MIN_OFFSET)}
        sides = [_side(grid, self.cells, axis, step) for axis in self._offsets for step in (-1, 1)]
        self._distances = [side.distance for side in sides]
        parts = zip(self.cells, *(side.cells for side in sides), strict=True)
        self.with_neighbours = CellLocations(*(tf.concat(part, axis=0) for part in parts))

    def _split(self, rows: tf.Tensor) -> list[tf.Tensor]:
        return tf.split(rows, 1 + len(self._distances))

    def own(self, rows: tf.Tensor) -> tf.Tensor:
        """Return those of some rows for `with_neighbours` that belong to `cells`, [N, ...]."""
        return self._split(rows)[0]

    def log_tilt(self, log_rates: tf.Tensor) -> tf.Tensor:
        """
        Return the log of the rate at each point over the rate of its cell, [N, S].

        :param log_rates: a row of S log rates for each of `with_neighbours`, with NaN for unknown
            ones. No gradient passes to them.
        """
        own, *others = self._split(tf.stop_gradient(log_rates))
        pairs = zip(others, self._distances, strict=True)
        slopes = [(other - own) / distance[:, None] for other, distance in pairs]
        log_tilt = tf.zeros_like(own)
        sides = zip(self._offsets.values(), slopes[::2], slopes[1::2], strict=True)
        for offset, left, right in sides:
            left = tf.where(tf.math.is_nan(left), right, left)
            right = tf.where(tf.math.is_nan(right), left, right)
            # The harmonic mean, which is 0 at a peak, keeps a spike from leaking (van Leer).
            slope = tf.where(left * right > 0, 2 * left * right / (left + right), 0.0)
            log_tilt += tf.math.log1p(_MAX_TILT * tf.tanh(slope / _MAX_TILT) * offset[:, None])
        return log_tilt
