"""
Quadratic B-splines with one at the centre of each cell of a grid.

They are positive, add up to 1, and have their knots on the cells' edges. So a mixture of them has a
continuous slope, stays positive, and is a quadratic along each axis within a cell.
"""

import math
from collections.abc import Sequence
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
from ...linalg.kronecker import row_kron
from ..locations import MAX_POSITION, site_index

# The share of a spline's integral that lies in each of the cells beside its own.
_NEIGHBOUR_SHARE = 1 / 6
_NUM_SHARPENINGS = 6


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
    for _ in range(_NUM_SHARPENINGS):
        coefficients *= cell_means(target / cell_means(coefficients))
    return tf.reshape(coefficients, [-1])


class _AxisSplines(NamedTuple):
    """
    The K splines along one axis that reach each of N points. On sites K is 1.

    :ivar cells: their cells, [N, K]. Those off the grid are outside 0 to its size.
    :ivar weights: their values, [N, K].
    """

    cells: tf.Tensor
    weights: tf.Tensor


def _position(grid: Grid, axis: int, x: tf.Tensor) -> tf.Tensor:
    """Return coordinates [N] in cells from the start of an axis, as `Grid` continues them."""
    edges = grid.edges[axis]
    size = grid.shape[axis]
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


def on_lattice(grid: Grid, X: Array | tf.Tensor) -> Array | tf.Tensor:
    """Return the points [N, D] of a grid's `lattice` that stand for these points of the grid."""
    if not grid.is_closed_up:
        return X
    columns = tf.unstack(X, grid.dim, axis=1)
    widths = grid.narrowest_widths()
    for axis, edges in grid.edges.items():
        if not grid.has_equal_cells(axis):
            columns[axis] = edges[0] + widths[axis] * _position(grid, axis, columns[axis])
    points = tf.stack(columns, axis=1)
    return points if tf.is_tensor(X) else points.numpy()


def _along_axis(grid: Grid, axis: int, x: tf.Tensor) -> _AxisSplines:
    """
    Return the three splines that reach each coordinate [N] on an axis.

    Within the grid its ends reflect, so that the rate there rests on the grid alone.
    """
    size = grid.shape[axis]
    position = tf.clip_by_value(_position(grid, axis, x), -MAX_POSITION, MAX_POSITION)
    cell = tf.floor(position)
    share = position - cell
    first = tf.square(1 - share) / 2
    last = tf.square(share) / 2
    weights = tf.stack([first, 1 - first - last, last], axis=1)
    cells = tf.expand_dims(tf.cast(cell, tf.int64), 1) + np.arange(-1, 2)
    if axis in grid.measure.bounds.periodic:
        return _AxisSplines(cells % size, weights)
    is_within = tf.expand_dims(tf.abs(position - size / 2) <= size / 2 + 1e-6, 1)
    return _AxisSplines(tf.where(is_within, tf.clip_by_value(cells, 0, size - 1), cells), weights)


def _at_sites(sites: Sites, X: tf.Tensor) -> _AxisSplines:
    """Return the site of each point as its one spline, or −1 if it is at none."""
    cells = site_index(sites, X)[:, None]
    return _AxisSplines(cells, tf.ones_like(cells, tf.float64))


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
        self._by_axis = {axis: _along_axis(grid, axis, columns[axis]) for axis in grid.edges}
        for axes, sites in grid.sites:
            self._by_axis[axes.start] = _at_sites(sites, X[:, axes])

        nearest = []
        is_within = []
        for axis, (cells, _) in self._by_axis.items():
            clipped = tf.clip_by_value(cells, 0, grid.shape[axis] - 1)
            nearest.append(clipped * math.prod(grid.shape[axis + 1 :]))
            is_within.append(tf.equal(cells, clipped))
        self.weights = row_kron([along.weights for along in self._by_axis.values()])
        self.is_on_grid = row_kron(is_within, combine=tf.logical_and)
        self.flat = row_kron(nearest, combine=tf.add)

    @property
    def home_flat(self) -> tf.Tensor:
        """The entry [N] of `flat` for the cell in which each point lies."""
        return self.flat[:, self.flat.shape[1] // 2]

    def home_cells(self) -> CellLocations:
        """Return the cells in which the points lie."""
        width = self.weights.shape[1]
        return self.cells(tf.range(tf.shape(self._X, tf.int64)[0]) * width + width // 2)

    def cells(self, entries: tf.Tensor) -> CellLocations:
        """Return the cells of some splines, given their numbers [R] among the flattened N · B."""
        grid = self._grid
        width = self.weights.shape[1]
        rows = entries // width
        choice = entries % width
        points = tf.unstack(tf.gather(self._X, rows), grid.dim, axis=1)
        cells = [tf.zeros_like(rows)] * grid.dim
        for axis, along in self._by_axis.items():
            count = along.cells.shape[1]
            width //= count
            cells[axis] = tf.gather(tf.reshape(along.cells, [-1]), rows * count + choice // width)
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
    cells, integrals = spline_integrals(grid, grid.measure)
    return np.bincount(grid.flat(cells.cell), integrals, grid.size)


def at_centres_of(finer: Grid, grid: Grid, coefficients: tf.Tensor) -> tf.Tensor:
    """Return the sum of a grid's splines, with these coefficients [n], on a finer grid's cells."""
    values = tf.reshape(coefficients, grid.shape)
    for axis in grid.edges:
        centres = finer.centre(axis, np.arange(finer.shape[axis]))
        cells, weights = _along_axis(grid, axis, tf.constant(centres))
        weights = tf.reshape(weights, [-1, 3, *[1] * (grid.dim - axis - 1)])
        values = tf.reduce_sum(tf.gather(values, cells, axis=axis) * weights, axis + 1)
    return tf.reshape(values, [-1])


def spline_integrals(grid: Grid, measure: Measure) -> tuple[CellLocations, Array]:
    """Return the cells whose splines reach into a measure, and the splines' integrals over it."""
    uneven = measure.uneven_axes()
    bases = [
        None if edges is None else PiecewiseLagrangeBasis(edges, 3 if axis in uneven else 2)
        for axis, edges in enumerate(grid.edges_over(measure.bounds))
    ]
    nodes = [None if basis is None else basis.nodes for basis in bases]
    return spline_sums(grid, measure, nodes, measure.weights(bases))


def spline_sums(
    grid: Grid, measure: Measure, nodes: Sequence[Array | None], weights: Array
) -> tuple[CellLocations, Array]:
    """
    Return the cells whose splines reach a quadrature rule, and the splines' sums under it.

    :param nodes: the rule's nodes on each axis, or None for the measure's sites.
    :param weights: its weights on their lattice.
    """
    integrals = weights
    cells = [np.arange(size) for size in integrals.shape]
    for axis, places in enumerate(nodes):
        if places is None:
            continue
        along = _along_axis(grid, axis, tf.constant(places))
        cells[axis], rows = np.unique(along.cells, return_inverse=True)
        columns = np.arange(len(along.cells)).repeat(3)
        matrix = scipy.sparse.csr_array((np.ravel(along.weights), (rows.ravel(), columns)))
        layers = np.moveaxis(integrals, axis, 0)
        gathered = matrix @ layers.reshape(len(layers), -1)
        integrals = np.moveaxis(gathered.reshape(-1, *layers.shape[1:]), 0, axis)
    kept = integrals > 1e-12 * integrals.max()
    centres = [
        grid.centre(axis, cells[axis]) if axis in grid.edges else None for axis in range(grid.dim)
    ]
    points = [np.broadcast_to(x, kept.shape)[kept] for x in measure.coordinates(centres)]
    return grid.locate(np.stack(points, axis=1))[0], integrals[kept]
