"""
Points on a grid, in plain TensorFlow: their cells, and the covariates there.

A compiled prediction needs these in the place of the methods of `Grid`, `Raster` and `Covariates`,
which are NumPy's because files are read before TensorFlow is loaded. Here `CellLocations` hold
tensors.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from .._core.checks import Array
from .._core.graphs import is_traced_for_xla, numpy_function, require_rows
from ..domains import Raster, Sites
from ..domains.grid import CellLocations, Grid
from ..patterns.covariates import Covariates

# Positions, in cells, are clipped to this so that they fit in an integer.
MAX_POSITION = 2.0**40
# How near a point must be to a site, as a share of the sites' extent.
_SITE_TOLERANCE = 1e-9
# Few of a prediction's cells are off the grid as a rule, and a chunk costs as much if it is empty.
_CELLS_PER_CHUNK = 128

_NEEDS_MASSES = (
    "A compiled `predict_y` knows only the cells of the model's grid, and `X` has a point beyond "
    "it. Predict there outside tf.function."
)


def site_index(sites: Sites, X: tf.Tensor) -> tf.Tensor:
    """Return the site [N] of each point [N, D], or −1 if it is at none."""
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
    return tf.where(distance <= _SITE_TOLERANCE, site, -1)


def _cell_index(edges: Array, x: tf.Tensor) -> tf.Tensor:
    """Return the cell [N] of each value [N] on one axis. One beyond the edges takes the nearest."""
    count = tf.cast(tf.searchsorted(edges, x, side="right"), tf.int64)
    return tf.clip_by_value(count - 1, 0, len(edges) - 2)


class GridAxis:
    """One axis of a grid, continued past its ends. The methods take indices or coordinates [N]."""

    def __init__(self, grid: Grid, axis: int) -> None:
        self._edges = grid.edges[axis]
        self._size = grid.shape[axis]
        self._is_periodic = axis in grid.measure.bounds.periodic
        self._length = self._edges[-1] - self._edges[0]
        self._step = np.median(np.diff(self._edges))

    def index(self, x: tf.Tensor) -> tf.Tensor:
        """Return the index of each coordinate's cell, which is not yet wrapped."""
        start, end = self._edges[[0, -1]]
        if self._is_periodic:
            phase = tf.math.floormod(x - start, self._length)
            turns = tf.cast(tf.round((x - start - phase) / self._length), tf.int64)
            return _cell_index(self._edges, start + phase) + self._size * turns
        below = tf.minimum(x - start, 0) / self._step
        above = tf.maximum(x - end, 0) / self._step
        beyond = tf.floor(below) + tf.where(above > 0, tf.floor(above) + 1, 0.0)
        beyond = tf.clip_by_value(beyond, -MAX_POSITION, MAX_POSITION)
        return _cell_index(self._edges, x) + tf.cast(beyond, tf.int64)

    def wrap(self, index: tf.Tensor) -> tf.Tensor:
        """Return the indices, brought onto the grid if the axis is periodic."""
        return index % self._size if self._is_periodic else index

    def is_within(self, index: tf.Tensor) -> tf.Tensor:
        """Return whether the cells lie between the grid's ends."""
        return (index >= 0) & (index < self._size)

    def centre_and_width(self, index: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the centres and the widths of the cells."""
        lower = self._lower_edge(index)
        width = self._lower_edge(index + 1) - lower
        return lower + width / 2, width

    def _lower_edge(self, index: tf.Tensor) -> tf.Tensor:
        if self._is_periodic:
            turns = tf.cast(index // self._size, tf.float64)
            return tf.gather(self._edges, index % self._size) + turns * self._length
        nearest = tf.clip_by_value(index, 0, self._size)
        return tf.gather(self._edges, nearest) + tf.cast(index - nearest, tf.float64) * self._step


def locate(grid: Grid, X: tf.Tensor) -> tuple[CellLocations, dict[int, tf.Tensor]]:
    """
    Return the cells of points [N, D], and their offsets in them, from −½ to ½.

    The offsets [N] come by axis, without those of sites. They alone have a gradient.
    """
    columns = tf.unstack(X, grid.dim, axis=1)
    points = [tf.stop_gradient(x) for x in columns]
    cells = [tf.zeros_like(columns[0], tf.int64)] * grid.dim
    offsets = {}
    for axis in grid.edges:
        along = GridAxis(grid, axis)
        unwrapped = along.index(points[axis])
        centre, width = along.centre_and_width(unwrapped)
        offsets[axis] = tf.clip_by_value((columns[axis] - centre) / width, -0.5, 0.5)
        cells[axis] = along.wrap(unwrapped)
        points[axis], _ = along.centre_and_width(cells[axis])
    for axes, sites in grid.sites:
        cells[axes.start] = site_index(sites, X[:, axes])
    return CellLocations(tf.stack(points, axis=1), tf.stack(cells, axis=1)), offsets


def as_arrays(cells: CellLocations) -> CellLocations:
    """Return eager cells in NumPy's arrays, as `Grid` takes them."""
    return CellLocations(*map(np.asarray, cells))


def is_within(grid: Grid, cells: CellLocations, axes: Sequence[int] | None = None) -> tf.Tensor:
    """Return whether each cell lies between the grid's ends [N], on some axes or on all."""
    is_free = np.zeros(grid.dim, bool) if axes is None else ~np.isin(range(grid.dim), axes)
    index = tf.convert_to_tensor(cells.cell)
    return tf.reduce_all(((index >= 0) & (index < np.array(grid.shape))) | is_free, axis=1)


def nearest_flat(grid: Grid, cells: CellLocations) -> tf.Tensor:
    """Return the positions [N] in the flattened grid that are nearest to some cells."""
    strides = np.array([math.prod(grid.shape[axis + 1 :]) for axis in range(grid.dim)])
    index = tf.minimum(tf.maximum(cells.cell, 0), np.subtract(grid.shape, 1))
    return tf.reduce_sum(index * strides, axis=1)


def in_counted_cells(
    grid: Grid,
    X: Array | tf.Tensor,
    anywhere: Callable[[Array], Sequence[Array | tf.Tensor]],
    on_grid: Callable[[tf.Tensor], Sequence[tf.Tensor]],
    *,
    may_call_python: bool = True,
) -> list[tf.Tensor]:
    """
    Return what `predict_y` needs in the cells of points [N, D]: f's mean, variance and the volumes.

    :param anywhere: works them out eagerly, from the points.
    :param on_grid: works them out within a trace, from the positions [N] in the flattened grid.
    :param may_call_python: whether a traced function calls `anywhere` when it meets a point beyond
        the grid. If not, and under XLA, such a point fails as in `require_rows`.
    """
    if tf.executing_eagerly():
        return list(anywhere(np.asarray(X)))
    points = tf.stop_gradient(X)
    cells, _ = locate(grid, points)
    is_on_grid = is_within(grid, cells)
    mean, variance, volumes = on_grid(nearest_flat(grid, cells))
    if is_traced_for_xla() or not may_call_python:
        unknown = require_rows(is_on_grid, _NEEDS_MASSES)
        return [mean, variance, tf.transpose(tf.transpose(volumes) + unknown)]

    def in_python() -> list[tf.Tensor]:
        results = tf.py_function(lambda x: list(anywhere(x.numpy())), [points], [tf.float64] * 3)
        return list(map(tf.ensure_shape, results, [mean.shape, variance.shape, volumes.shape]))

    return tf.cond(tf.reduce_all(is_on_grid), lambda: [mean, variance, volumes], in_python)


def replace_rows(
    rows: tf.Tensor,
    is_kept: tf.Tensor,
    compute: Callable[[tf.Tensor], tf.Tensor],
    chunk_size: int = _CELLS_PER_CHUNK,
) -> tf.Tensor:
    """
    Return rows [R, ...] with some replaced, without a gradient. All shapes are fixed, as XLA needs.

    :param is_kept: which rows stay, [R].
    :param compute: takes the numbers [chunk_size] of other rows, perhaps repeated, to new rows.
    """
    is_new = tf.cast(~is_kept, tf.int32)
    count = tf.reduce_sum(is_new)
    num_rows = tf.size(is_kept)
    # The others' numbers are listed first, and those of the kept rows are summed in a last place.
    places = tf.where(is_kept, num_rows, tf.cumsum(is_new) - 1)
    numbers = tf.range(tf.size(is_kept, tf.int64))
    listed = tf.math.unsorted_segment_sum(numbers, places, num_rows + 1)

    def replace_chunk(start: tf.Tensor, rows: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        entries = tf.gather(listed, tf.minimum(start + tf.range(chunk_size), count - 1))
        new = tf.stop_gradient(compute(entries))
        return start + chunk_size, tf.tensor_scatter_nd_update(rows, entries[:, None], new)

    _, rows = tf.while_loop(
        lambda start, _: start < count,
        replace_chunk,
        (0, tf.stop_gradient(rows)),
        parallel_iterations=1,
    )
    return tf.stop_gradient(rows)


def _raster_at(raster: Raster, X: tf.Tensor) -> tf.Tensor:
    """Return a raster's values [N] at points [N, D], with NaN for those beyond it."""
    indices = []
    is_covered = []
    for axis, edges in zip(raster.axes, raster.edges, strict=True):
        x = X[:, axis]
        indices.append(_cell_index(edges, x))
        is_covered.append((x >= edges[0]) & (x <= edges[-1]))
    values = tf.gather_nd(raster.values, tf.stack(indices, axis=1))
    return tf.where(tf.reduce_all(is_covered, axis=0), values, np.float64(np.nan))


def _stack(rows: Sequence[tf.Tensor], X: tf.Tensor) -> tf.Tensor:
    """Return values [N] at points [N, D] as [C, N], even if there are none."""
    return tf.stack(rows) if rows else tf.zeros([0, tf.shape(X)[0]], tf.float64)


def _function_at(covariates: Covariates, index: int, X: tf.Tensor) -> tf.Tensor:
    """Return the values [N] of a covariate that is a function, by calling Python."""
    values = numpy_function(lambda x: covariates.at(x)[index], [tf.stop_gradient(X)], tf.float64)
    return tf.ensure_shape(values, X.shape[:1])


def covariates_at(covariates: Covariates, X: tf.Tensor) -> tf.Tensor:
    """Return the values [C, N] at points [N, D], or NaN. XLA takes only rasters."""
    rows = []
    for index, source in enumerate(covariates.sources):
        if isinstance(source, Raster):
            rows.append(_raster_at(source, X))
        elif is_traced_for_xla():
            raise TypeError(
                f"{covariates.label(index)} is a Python function, so XLA cannot compile "
                "`predict_f`. Give it as a gpflow_cox.Raster, or leave out `jit_compile`."
            )
        else:
            rows.append(_function_at(covariates, index, X))
    return _stack(rows, X)


def covariates_in(covariates: Covariates, cells: CellLocations) -> tf.Tensor:
    """Return the values [C, N] in cells, or NaN. XLA knows a function only on the grid."""
    grid = covariates.grid
    nearest = nearest_flat(grid, cells)
    rows = []
    for index, source in enumerate(covariates.sources):
        axes = None
        beyond = np.float64(np.nan)
        if isinstance(source, Raster):
            axes = [a for a in range(grid.dim) if a in source.axes or a not in grid.edges]
            beyond = _raster_at(source, cells.points)
        elif not is_traced_for_xla():
            beyond = _function_at(covariates, index, cells.points)
        tabulated = tf.gather(covariates.table[index], nearest)
        rows.append(tf.where(is_within(grid, cells, axes), tabulated, beyond))
    return _stack(rows, cells.points)
