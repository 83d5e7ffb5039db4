"""
Quadratic B-splines with one at the centre of each cell of a grid.

They are positive, add up to 1, and have their knots on the cells' edges. So a mixture of them has a
continuous slope, stays positive, and is a quadratic along each axis within a cell.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
import tensorflow as tf

from ..._core.checks import Array
from ...domains import Sites
from ...domains.grid import CellLocations, Grid
from ...domains.measure import Measure
from ...domains.moments import PiecewiseLagrangeBasis
from ...linalg.filters import blend_neighbours

_NEIGHBOUR_SHARE = 1 / 6  # Of a spline's integral, in each of the cells beside its own.
_SHARPENINGS = 6
_FURTHEST_CELL = 2.0**40
_SITE_TOLERANCE = 1e-9  # Of the sites' extent.


def sharpen(rates: tf.Tensor, grid: Grid) -> tf.Tensor:
    """
    Return positive coefficients [n] of splines whose mean in each cell is about its rate [n].

    These are Richardson and Lucy's iterations, each of which keeps the total.
    """

    def cell_means(values: tf.Tensor) -> tf.Tensor:
        periodic = grid.measure.bounds.periodic
        return blend_neighbours(values, _NEIGHBOUR_SHARE, list(grid.edges), periodic)

    target = tf.reshape(rates, grid.shape)
    coefficients = target
    for _ in range(_SHARPENINGS):
        coefficients *= cell_means(target / cell_means(coefficients))
    return tf.reshape(coefficients, [-1])


class _Reach(NamedTuple):
    """
    The K splines along one axis that reach each of N points. On sites K is 1.

    :ivar cells: their cells, [N, K]. Those off the grid are outside 0 to its size.
    :ivar weights: their values, [N, K].
    """

    cells: tf.Tensor
    weights: tf.Tensor


def _position(grid: Grid, axis: int, x: tf.Tensor) -> tf.Tensor:
    """Return coordinates [N] in cells from the start of an axis, as `Grid` continues them."""
    edges, size = grid.edges[axis], grid.shape[axis]
    length = edges[-1] - edges[0]
    x = x - edges[0]
    if axis in grid.measure.bounds.periodic:
        x = tf.math.floormod(x, length)
    if grid.has_equal_cells(axis):
        return x / length * size
    within = tf.clip_by_value(x, 0.0, length)
    cell = tf.searchsorted(edges[1:-1] - edges[0], within, side="right")
    share = (within - tf.gather(edges - edges[0], cell)) / tf.gather(np.diff(edges), cell)
    return tf.cast(cell, x.dtype) + share + (x - within) / np.median(np.diff(edges))


def _along_axis(grid: Grid, axis: int, x: tf.Tensor) -> _Reach:
    """Within the grid its ends reflect, so that the rate there rests on the grid alone."""
    size = grid.shape[axis]
    position = tf.clip_by_value(_position(grid, axis, x), -_FURTHEST_CELL, _FURTHEST_CELL)
    cell = tf.floor(position)
    share = position - cell
    first, last = tf.square(1 - share) / 2, tf.square(share) / 2
    weights = tf.stack([first, 1 - first - last, last], axis=1)
    cells = tf.expand_dims(tf.cast(cell, tf.int64), 1) + np.arange(-1, 2)
    if axis in grid.measure.bounds.periodic:
        return _Reach(cells % size, weights)
    is_within = tf.expand_dims(tf.abs(position - size / 2) <= size / 2 + 1e-6, 1)
    return _Reach(tf.where(is_within, tf.clip_by_value(cells, 0, size - 1), cells), weights)


def _at_sites(sites: Sites, X: tf.Tensor) -> _Reach:
    """Each point takes its own site, or −1 if it is at none."""
    box = sites.bounds
    locations = (sites.locations - box.lower) / box.extent
    points = (X - box.lower) / box.extent
    # Along a direction in no simple ratio to the axes the sites differ, and can be sorted.
    direction = np.pi ** np.arange(sites.dim)
    order = np.argsort(locations @ direction)
    keys = locations[order] @ direction
    nearest = tf.searchsorted((keys[1:] + keys[:-1]) / 2, tf.linalg.matvec(points, direction))
    site = tf.gather(order, nearest)
    distance = tf.reduce_max(tf.abs(points - tf.gather(locations, site)), axis=1)
    cells = tf.where(distance <= _SITE_TOLERANCE, site, -1)[:, None]
    return _Reach(cells, tf.ones_like(cells, tf.float64))


def _combine(
    operation: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], columns: list[tf.Tensor]
) -> tf.Tensor:
    """Return an operation on each choice of one column from every matrix [N, K_d], [N, ∏ K_d]."""
    result, *rest = columns
    for matrix in rest:
        pairs = operation(tf.expand_dims(result, 2), tf.expand_dims(matrix, 1))
        result = tf.reshape(pairs, [-1, result.shape[1] * matrix.shape[1]])
    return result


class Splines:
    """
    The B splines that reach each of some points [N, D]. This is plain TensorFlow.

    :ivar weights: their values at the points, [N, B].
    :ivar is_on_grid: whether each belongs to a cell of the grid, [N, B].
    :ivar flat: that cell's number, or else the number of the nearest on the grid, [N, B].
    """

    def __init__(self, grid: Grid, X: tf.Tensor) -> None:
        self._grid = grid
        self._X = X
        columns = tf.unstack(X, grid.dim, axis=1)
        self._reaches = {axis: _along_axis(grid, axis, columns[axis]) for axis in grid.edges}
        for axes, sites in grid.sites:
            self._reaches[axes.start] = _at_sites(sites, X[:, axes])

        nearest = []
        is_within = []
        for axis, (cells, _) in self._reaches.items():
            clipped = tf.clip_by_value(cells, 0, grid.shape[axis] - 1)
            nearest.append(clipped * math.prod(grid.shape[axis + 1 :]))
            is_within.append(tf.equal(cells, clipped))
        self.weights = _combine(tf.multiply, [reach.weights for reach in self._reaches.values()])
        self.is_on_grid = _combine(tf.logical_and, is_within)
        self.flat = _combine(tf.add, nearest)

    @property
    def own_cell(self) -> tf.Tensor:
        """The entry [N] of `flat` for the cell in which each point lies."""
        return self.flat[:, self.flat.shape[1] // 2]

    def own_nodes(self) -> CellLocations:
        """Return the cells in which the points lie."""
        width = self.weights.shape[1]
        return self.nodes(tf.range(tf.shape(self._X, tf.int64)[0]) * width + width // 2)

    def nodes(self, entries: tf.Tensor) -> CellLocations:
        """Return the cells of some splines, given their numbers [R] among the flattened N · B."""
        grid = self._grid
        width = self.weights.shape[1]
        rows, choice = entries // width, entries % width
        points = tf.unstack(tf.gather(self._X, rows), grid.dim, axis=1)
        cells = [tf.zeros_like(rows)] * grid.dim
        for axis, reach in self._reaches.items():
            count = reach.cells.shape[1]
            width //= count
            cells[axis] = tf.gather(tf.reshape(reach.cells, [-1]), rows * count + choice // width)
            choice %= width
            if axis in grid.edges:
                edges = grid.edges[axis]
                nearest = tf.clip_by_value(cells[axis], 0, grid.shape[axis] - 1)
                beyond = tf.cast(cells[axis] - nearest, tf.float64)
                points[axis] = tf.gather((edges[1:] + edges[:-1]) / 2, nearest)
                half_widths = (tf.gather(np.diff(edges), nearest) - np.median(np.diff(edges))) / 2
                points[axis] += beyond * np.median(np.diff(edges)) + tf.sign(beyond) * half_widths
        return CellLocations(tf.stack(points, axis=1), tf.stack(cells, axis=1))


def spline_masses(grid: Grid) -> Array:
    """Return the integrals [n] of the grid's splines over its own measure."""
    nodes, integrals = spline_integrals(grid, grid.measure)
    return np.bincount(grid.flat(nodes.cell), integrals, grid.size)


def spline_integrals(grid: Grid, measure: Measure) -> tuple[CellLocations, Array]:
    """Return the cells whose splines reach into a measure, and the splines' integrals over it."""
    edges, uneven = grid.edges_over(measure.bounds), measure.uneven_axes()
    bases = [
        None if x is None else PiecewiseLagrangeBasis(x, 2 + (a in uneven))
        for a, x in enumerate(edges)
    ]
    integrals = measure.weights(bases)
    cells = [np.arange(size) for size in integrals.shape]
    for axis, basis in enumerate(bases):
        if basis is None:
            continue
        reach = _along_axis(grid, axis, tf.constant(basis.nodes))
        cells[axis], rows = np.unique(reach.cells, return_inverse=True)
        columns = np.arange(len(reach.cells)).repeat(3)
        matrix = scipy.sparse.csr_array((np.ravel(reach.weights), (rows.ravel(), columns)))
        layers = np.moveaxis(integrals, axis, 0)
        gathered = matrix @ layers.reshape(len(layers), -1)
        integrals = np.moveaxis(gathered.reshape(-1, *layers.shape[1:]), 0, axis)
    kept = integrals > 1e-12 * integrals.max()
    along = [grid.centre(a, cells[a]) if a in grid.edges else None for a in range(grid.dim)]
    points = [np.broadcast_to(x, kept.shape)[kept] for x in measure.coordinates(along)]
    return grid.locate(np.stack(points, axis=1))[0], integrals[kept]
