"""The narrow peaks that heaps of events add to the smooth rate of `LGCP`."""

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from ..._core.checks import Array
from ...domains.grid import CellLocations, Grid
from ...patterns.heaps import HeapCounts
from .splines import Splines


class HeapRates:
    """
    One spline for each cell with a heap, whose integral is the heap's count.

    Past the ends of the other axes, such as in the future, each heap goes on at its mean rate.

    :param masses: the masses [n] of the grid's cells, over all observations.
    :param spline_masses: those of its splines, [n].
    """

    def __init__(self, heaps: HeapCounts, grid: Grid, masses: Array, spline_masses: Array) -> None:
        self._grid = grid
        # The rows for the cells of the grid are followed by those for the cells beyond them.
        counts = np.r_[heaps.counts, heaps.usual]
        self._coefficients = counts / np.tile(np.where(masses > 0, spline_masses, np.inf), 2)
        self._cell_rates = counts / np.tile(np.where(masses > 0, masses, np.inf), 2)
        self._variances = 1 / (1 + counts)

    def _rows(self, cells: CellLocations) -> Array:
        """Return the tables' rows [N] for some cells, on the grid or off it."""
        nearest = self._grid.nearest(cells.cell)
        return nearest + self._grid.size * (self._grid.flat(cells.cell) < 0)

    def at(self, splines: Splines) -> MeanAndVariance:
        """Return the peaks' rate at the splines' points, as `add_rates` takes it."""
        rows = splines.flat + self._grid.size * tf.cast(~splines.is_on_grid, tf.int64)
        terms = splines.weights * tf.gather(self._coefficients, rows)
        rate = tf.maximum(tf.reduce_sum(terms, axis=1), 1e-300)
        variance = tf.reduce_sum(terms * tf.gather(self._variances, rows), axis=1) / rate
        return tf.math.log(rate), variance

    def in_cells(self, cells: CellLocations | tf.Tensor) -> MeanAndVariance:
        """Return the heaps' mean rate in some cells, or in those of the grid with these numbers."""
        rows = self._rows(cells) if isinstance(cells, CellLocations) else cells
        return tf.math.log(tf.gather(self._cell_rates, rows)), tf.gather(self._variances, rows)

    def integral(self, cells: CellLocations, integrals: Array) -> float:
        """Return the peaks' integral, from those of the splines of some cells."""
        return integrals @ self._coefficients[self._rows(cells)]
