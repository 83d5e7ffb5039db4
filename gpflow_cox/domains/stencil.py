"""
The rate within the cells of a grid.

A gridded model has one rate for each cell. To predict at a point, that rate is tilted by a slope
taken from the neighbouring cells, which leaves its mean over the cell as it is.
"""

import numpy as np

from .._core.checks import Array
from .cells import Cells
from .grid import CellLocations, Grid
from .measure import Measure
from .moments import PiecewiseLagrangeBasis

# The largest change of the rate across a cell, as a multiple of its mean.
_MAX_TILT = 1.6
# A point that is nearer to its cell's centre than this share of the width is not tilted.
_MIN_OFFSET = 1e-12


class Stencil:
    """
    The cells of points [N, D], with their neighbours along each axis on which any is off-centre.

    :ivar cells: the N cells that hold the points.
    :ivar with_neighbours: those cells, followed by N more for each side of each such axis.
    """

    def __init__(self, grid: Grid, X: Array) -> None:
        self._grid = grid
        self.cells, self._offsets = grid.locate(X)
        is_off_centre = np.abs(self._offsets).max(axis=0, initial=0) > _MIN_OFFSET
        self._axes = [axis for axis in grid.edges if is_off_centre[axis]]

        sides = [(axis, step) for axis in self._axes for step in (-1, 1)]
        is_within = grid.within(self.cells.cell)
        self._has_neighbour = np.ones((len(sides), len(X)), bool)
        points = [self.cells.points]
        indices = [self.cells.cell]
        for side, (axis, step) in enumerate(sides):
            neighbours = grid.neighbours(self.cells, axis, step)
            # The first and last cells take their slopes from within the grid.
            is_used = grid.within(neighbours.cell)[:, axis] | ~is_within[:, axis]
            self._has_neighbour[side] = is_used
            points.append(np.where(is_used[:, None], neighbours.points, self.cells.points))
            indices.append(np.where(is_used[:, None], neighbours.cell, self.cells.cell))
        self.with_neighbours = CellLocations(np.concatenate(points), np.concatenate(indices))

    def log_tilt(self, log_rates: Array) -> Array:
        """
        Return the log of the rate at each point over the rate of its cell, [S, N].

        :param log_rates: S log rates in each cell of `with_neighbours`, with NaN for unknown ones.
        """
        shape = (len(log_rates), 1 + len(self._has_neighbour), len(self._offsets))
        by_side = log_rates.reshape(shape).swapaxes(0, 1)
        rises = np.where(self._has_neighbour[:, None], by_side[1:] - by_side[0], np.nan)
        log_tilt = np.zeros(by_side[0].shape)
        for axis, to_previous, to_next in zip(self._axes, rises[::2], rises[1::2], strict=True):
            index = self.cells.cell[:, axis]
            width = self._grid.width(axis, index)
            left = -to_previous * 2 * width / (self._grid.width(axis, index - 1) + width)
            right = to_next * 2 * width / (width + self._grid.width(axis, index + 1))
            left = np.where(np.isnan(left), right, left)
            right = np.where(np.isnan(right), left, right)
            # The harmonic mean, which is 0 at a peak, keeps a spike from leaking (van Leer).
            agree = left * right > 0
            slope = np.where(agree, 2 * left * right / np.where(agree, left + right, 1), 0)
            log_tilt += np.log1p(_MAX_TILT * np.tanh(slope / _MAX_TILT) * self._offsets[:, axis])
        return log_tilt


def tilted_rule(grid: Grid, measure: Measure) -> tuple[Array, Array]:
    """Return points [Q, D] and weights [Q] that integrate a tilted rate exactly."""
    edges = grid.edges_over(measure.bounds)
    uneven_axes = measure.uneven_axes()
    kept = Cells(measure, edges).kept
    bases: list[PiecewiseLagrangeBasis | None] = [None] * grid.dim
    for axis, axis_edges in enumerate(edges):
        if axis_edges is not None:
            order = 2 if axis in uneven_axes else 1
            bases[axis] = PiecewiseLagrangeBasis(axis_edges, order)
            kept = kept.repeat(order, axis)
    nodes = [None if basis is None else basis.nodes for basis in bases]
    return measure.lattice_points(nodes, kept), measure.weights(bases)[kept]
