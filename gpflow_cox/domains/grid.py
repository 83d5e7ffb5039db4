"""The cells of a gridded model, continued past the ends of its domain."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .._core.arrays import distinct_rows
from .._core.checks import Array, as_floats, require_memory
from .base import Box, multiply
from .cells import Cells, GridShape, edges_of
from .edges import are_edges, cartesian, cell_index, split_cells
from .measure import Measure
from .sites import site_parts

# Edges that differ by less than this share of a cell, or of an axis, are the same.
_TOLERANCE = 1e-9
# How many cells past the ends of an axis are told apart. It keeps the indices from overflowing.
_MAX_CELLS_BEYOND = 2**40


class CellLocations(NamedTuple):
    """
    Some cells, on the grid or past its ends.

    :ivar points: their centres [N, D]. On the axes of sites these may be any place.
    :ivar cell: their index along each axis, [N, D]. A place that is no site has the index -1.
    """

    points: Array
    cell: Array

    def take(self, rows: Array | slice) -> "CellLocations":
        """Return the cells that some indices, a mask or a slice select."""
        return CellLocations(self.points[rows], self.cell[rows])


class Grid:
    """
    A grid over a measure.

    Past the ends of an axis it repeats if that is periodic, and otherwise goes on in cells of the
    median width. So the index of a cell along an axis may be any whole number.

    :param shape: for each axis, the number of equal cells, or their edges.
    :param is_closed_up: whether the wider cells span gaps, in which nothing was observed. A kernel
        then sees the `lattice` in place of the grid.
    :ivar edges: the edges by axis, for the axes that do not belong to sites.
    :ivar sites: each set of sites, after the slice of its axes.
    :ivar shape: the number of cells on each axis. Sites all lie along the first of their axes.
    :ivar size: the number of cells in the whole grid, n.
    """

    def __init__(self, measure: Measure, shape: GridShape, is_closed_up: bool = False) -> None:
        self.measure = measure
        self.is_closed_up = is_closed_up
        self.dim = measure.domain.dim
        self._axis_edges = edges_of(measure, shape)
        self.edges = {
            axis: edges for axis, edges in enumerate(self._axis_edges) if edges is not None
        }
        self.sites = site_parts(measure.domain)
        sizes = [1 if edges is None else len(edges) - 1 for edges in self._axis_edges]
        for axes, sites in self.sites:
            sizes[axes.start] = len(sites.locations)
        self.shape = tuple(sizes)
        self.size = math.prod(sizes)

    # The whole grid.

    def cells(self, measure: Measure | None = None) -> Cells:
        """Return the grid's cells, weighted by its measure or by another on the same domain."""
        return Cells(measure or self.measure, self._axis_edges)

    def histogram(self, chunks: Iterable[Array]) -> tuple[Array, Array]:
        """Return the counts of chunks of events [N, D], and the masses, in the grid's shape."""
        cells = self.cells()
        counts = sum(map(cells.count, chunks), np.zeros(len(cells.masses)))
        return cells.spread(counts), cells.spread(cells.masses)

    def centres(self, axes: Sequence[int] | None = None) -> Array:
        """Return the centres [n, D] of all cells, or of the first section along some axes."""
        sizes = [n if axes is None or axis in axes else 1 for axis, n in enumerate(self.shape)]
        index = cartesian([np.arange(size) for size in sizes])
        points = np.zeros(index.shape)
        for axis in self.edges:
            points[:, axis] = self.centre(axis, index[:, axis])
        for site_axes, sites in self.sites:
            points[:, site_axes] = sites.locations[index[:, site_axes.start]]
        return points

    def axis_edges(self) -> tuple[Array | None, ...]:
        """Return a copy of the edges on each axis, with None on the axes of sites."""
        return tuple(map(copy.copy, self._axis_edges))

    def halved_edges(self) -> list[Array | None]:
        """Return for each axis the edges of cells half as wide, or None for one of sites."""
        return split_cells(self._axis_edges, 2)

    def narrowest_widths(self) -> Array:
        """Return the width [D] of the narrowest cell on each axis, with 0 on those of sites."""
        widths = [0.0 if edges is None else np.diff(edges).min() for edges in self._axis_edges]
        return np.array(widths)

    def lattice(self) -> "Grid":
        """Return the grid, but if it is closed up with each cell as narrow as the narrowest."""
        if not self.is_closed_up:
            return self
        edges = list(self._axis_edges)
        widths = self.narrowest_widths()
        for axis, uneven in self.edges.items():
            if not self.has_equal_cells(axis):
                edges[axis] = uneven[0] + widths[axis] * np.arange(len(uneven))
        return Grid(self.measure, edges)

    # One axis.

    def has_equal_cells(self, axis: int) -> bool:
        """Return whether the cells along an axis are equally wide, but for rounding."""
        edges = self.edges[axis]
        widths = np.diff(edges)
        rounding = 4 * np.spacing(np.abs(edges).max())
        return bool(np.ptp(widths) <= 1e-6 * widths.mean() + rounding)

    def width(self, axis: int, index: Array) -> Array:
        """Return the widths of the cells with these indices along an axis."""
        return self._lower_edge(axis, index + 1) - self._lower_edge(axis, index)

    def centre(self, axis: int, index: Array) -> Array:
        """Return the centres of the cells with these indices along an axis."""
        return self._lower_edge(axis, index) + self.width(axis, index) / 2

    def _lower_edge(self, axis: int, index: Array) -> Array:
        edges = self.edges[axis]
        size = self.shape[axis]
        if axis in self.measure.bounds.periodic:
            return edges[index % size] + index // size * (edges[-1] - edges[0])
        nearest = np.clip(index, 0, size)
        return edges[nearest] + (index - nearest) * np.median(np.diff(edges))

    def _index(self, axis: int, x: Array) -> Array:
        """Return the index of the cell of each value on an axis, which is not yet wrapped."""
        edges = self.edges[axis]
        if axis in self.measure.bounds.periodic:
            turns, phase = np.divmod(x - edges[0], edges[-1] - edges[0])
            return cell_index(edges, edges[0] + phase) + self.shape[axis] * turns.astype(int)
        step = np.median(np.diff(edges))
        below = np.minimum(x - edges[0], 0) / step
        above = np.maximum(x - edges[-1], 0) / step
        beyond = np.floor(below) + np.where(above > 0, np.floor(above) + 1, 0)
        beyond = np.clip(beyond, -_MAX_CELLS_BEYOND, _MAX_CELLS_BEYOND)
        return cell_index(edges, x) + beyond.astype(int)

    def _wrap(self, axis: int, index: Array) -> Array:
        return index % self.shape[axis] if axis in self.measure.bounds.periodic else index

    # Some cells, anywhere.

    def locate(self, X: Array) -> tuple[CellLocations, Array]:
        """Return the cells of points [N, D], and their offsets [N, D] in them, from -½ to ½."""
        points = X.copy()
        index = np.zeros(X.shape, int)
        offsets = np.zeros(X.shape)
        for axis in self.edges:
            unwrapped = self._index(axis, X[:, axis])
            offset = (X[:, axis] - self.centre(axis, unwrapped)) / self.width(axis, unwrapped)
            offsets[:, axis] = np.clip(offset, -0.5, 0.5)
            index[:, axis] = self._wrap(axis, unwrapped)
            points[:, axis] = self.centre(axis, index[:, axis])
        for axes, sites in self.sites:
            site = sites.index_of(X[:, axes])
            index[:, axes.start] = np.where(site < len(sites.locations), site, -1)
        return CellLocations(points, index), offsets

    def neighbours(self, locations: CellLocations, axis: int, step: int | Array) -> CellLocations:
        """Return the cells that lie so many steps further along an axis."""
        points = locations.points.copy()
        index = locations.cell.copy()
        index[:, axis] = self._wrap(axis, index[:, axis] + step)
        points[:, axis] = self.centre(axis, index[:, axis])
        return CellLocations(points, index)

    def distinct(self, locations: CellLocations) -> tuple[CellLocations, Array]:
        """Return the different ones among N cells, and which of those each is, [N]."""
        if not len(locations.points):
            return locations, np.zeros(0, int)
        rows, inverse = distinct_rows(np.c_[locations.points, locations.cell], range(self.dim))
        return CellLocations(rows[:, : self.dim], rows[:, self.dim :].astype(int)), inverse

    def within(self, index: Array) -> Array:
        """Return on which axes the cells with these indices [N, D] are within the ends, [N, D]."""
        return (index >= 0) & (index < self.shape)

    def nearest(self, index: Array) -> Array:
        """Return the positions [N] in the flattened grid that are nearest to cells [N, D]."""
        return np.ravel_multi_index(tuple(index.T), self.shape, mode="clip")

    def flat(self, index: Array) -> Array:
        """Return the positions [N] of cells [N, D] in the flattened grid, or -1 if off it."""
        return np.where(self.within(index).all(axis=1), self.nearest(index), -1)

    def masses(self, locations: CellLocations) -> Array:
        """Return the masses [N] of whole cells. Past the ends of a box they count as observed."""
        masses = np.zeros(len(locations.cell))
        if not len(masses):
            return masses
        cells, first_index = self._cells_spanning(locations.cell)
        index = locations.cell - first_index
        is_spanned = np.all((index >= 0) & (index < cells.kept.shape), axis=1)
        masses[is_spanned] = cells.spread(cells.masses)[tuple(index[is_spanned].T)]
        return masses

    def _cells_spanning(self, index: Array) -> tuple[Cells, Array]:
        """
        Return a block of cells, and the index [D] of its first cell.

        On the axes of the domain's boxes it spans the cells [N, D]. On the others it is the grid.
        """
        edges = list(self._axis_edges)
        sizes = list(self.shape)
        first_index = np.zeros(self.dim, int)
        factors = []
        for axes, part in self.measure.domain.parts():
            if not isinstance(part, Box):
                factors.append(part)
                continue
            lower = part.lower
            upper = part.upper
            for position, axis in enumerate(range(axes.start, axes.stop)):
                first = index[:, axis].min()
                last = index[:, axis].max()
                sizes[axis] = int(last - first + 1)
                require_memory(
                    4.0 * math.prod(sizes), "The cells between the rows of `X`", "Split `X`."
                )
                spanned = self._lower_edge(axis, np.arange(first, last + 2))
                edges[axis] = spanned
                first_index[axis] = first
                if first != 0:
                    lower[position] = spanned[0]
                if last != self.shape[axis] - 1:
                    upper[position] = spanned[-1]
            factors.append(Box(lower, upper))
        return Cells(self.measure.on(multiply(factors), "X"), edges), first_index

    # The grid over another region.

    def edges_over(self, box: Box, others: Sequence[Array | None] = ()) -> list[Array | None]:
        """
        Return for each axis the edges with which this grid cuts up a box, or None for sites.

        :param others: more edges for each axis, which are joined with these.
        """
        spans = {}
        sizes: list[float] = list(self.shape)
        for axis in self.edges:
            first, last = self._index(axis, np.array([box.lower[axis], box.upper[axis]]))
            spans[axis] = (first, last)
            sizes[axis] = float(last - first + 1)
        num_cells = math.prod(sizes)
        require_memory(
            12.0 * self.dim * num_cells,
            f"A region of {num_cells:.3g} of the model's cells",
            "Check the units of `region`, or ask for a part of it at a time.",
        )
        result: list[Array | None] = [None] * self.dim
        for axis, (first, last) in spans.items():
            edges = self._lower_edge(axis, np.arange(first, last + 2))
            low = box.lower[axis]
            high = box.upper[axis]
            slack = _TOLERANCE * min(np.diff(edges).min(), high - low)
            more_edges = others[axis] if others else None
            if more_edges is not None:
                edges = np.union1d(edges, more_edges)
            inner = edges[1:][np.diff(edges) > slack]
            result[axis] = np.r_[low, inner[(inner > low + slack) & (inner < high - slack)], high]
        return result

    def integration_cells(self, measure: Measure, max_cells: int, fineness: float) -> Cells:
        """Return this grid's cells over a measure, cut up to `fineness` times on each axis."""
        edges = self.edges_over(measure.bounds)
        max_parts = (max_cells / Grid(measure, edges).size) ** (1 / max(len(self.edges), 1))
        num_parts = int(np.clip(max_parts, 1, fineness))
        return Cells(measure, split_cells(edges, num_parts))

    def subdivide(self, cells: Cells) -> Cells:
        """Return the pieces into which this grid's edges cut some other cells."""
        return Cells(cells.measure, self.edges_over(cells.measure.bounds, cells.edges))


def as_edges(value: object, measure: Measure) -> list[Array | None]:
    """Return a user's `edges`: for each axis, those of cells that cover it, or None."""
    dim = measure.bounds.dim
    if value is None:
        return [None] * dim
    entries = list(value) if np.iterable(value) else []
    if dim == 1 and entries and entries[0] is not None and np.ndim(entries[0]) == 0:
        entries = [entries]
    if len(entries) != dim:
        raise ValueError(
            f"`edges` must have an entry for each of the domain's {dim} axes: the increasing "
            "edges of the cells, or None for equal ones."
        )
    return [
        None if entry is None else _as_axis_edges(entry, axis, measure)
        for axis, entry in enumerate(entries)
    ]


def _as_axis_edges(entry: object, axis: int, measure: Measure) -> Array:
    """Return one entry of a user's `edges`. Ends that nearly match the domain's are made to."""
    edges = as_floats(entry, "edges")
    if axis in measure.site_axes():
        raise ValueError(f"Axis {axis} belongs to Sites, so its entry in `edges` must be None.")
    if not are_edges(edges):
        raise ValueError(
            f"`edges` on axis {axis} must be two or more finite, increasing numbers. For a "
            "number of equal cells use `grid_shape`."
        )
    box = measure.bounds
    low = box.lower[axis]
    high = box.upper[axis]
    slack = _TOLERANCE * box.extent[axis]
    overhang = np.array([low - edges[0], edges[-1] - high])
    if overhang.min() < -slack or (axis in box.periodic and overhang.max() > slack):
        verb = "match" if axis in box.periodic else "cover"
        raise ValueError(
            f"`edges` run from {edges[0]} to {edges[-1]} on axis {axis}, but must {verb} the "
            f"domain, from {low} to {high}. Give the cells' edges, not their centres."
        )
    edges[[0, -1]] = np.where(overhang > slack, edges[[0, -1]], [low, high])
    return edges
