"""The cells of a gridded model, continued past the ends of its domain."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import distinct_rows
from .._core.checks import Array, as_floats, require_memory
from .base import Box, multiply
from .cells import Cells, edges_of
from .edges import cartesian, cell_index, split_cells
from .measure import Measure
from .sites import Sites

_ROUNDING = 1e-9  # Of a cell.


class CellLocations(NamedTuple):
    """
    Some cells, on the grid or past its ends.

    :ivar points: their centres [N, D]. On the axes of sites, any place.
    :ivar cell: their number along each axis, [N, D]. That of a place which is no site is -1.
    """

    points: Array
    cell: Array

    def take(self, rows: Any) -> "CellLocations":
        return CellLocations(self.points[rows], self.cell[rows])


class Grid:
    """
    A grid over a measure. Past the ends of an axis it repeats if that is periodic, and otherwise
    goes on in cells of the median width.

    :param shape: for each axis, the number of equal cells, or their edges.
    :ivar edges: for each axis that does not belong to sites.
    :ivar shape: with all sites along the first of their axes.
    """

    def __init__(self, measure: Measure, shape: Sequence[Any]) -> None:
        self.measure, self.dim = measure, measure.domain.dim
        self.edges = {a: x for a, x in enumerate(edges_of(measure, shape)) if x is not None}
        self.sites = [(s, part) for s, part in measure.domain.parts() if isinstance(part, Sites)]
        sizes = {axis: len(x) - 1 for axis, x in self.edges.items()}
        sizes |= {axes.start: len(part.locations) for axes, part in self.sites}
        self.shape = tuple(sizes.get(axis, 1) for axis in range(self.dim))
        self.size = math.prod(self.shape)

    def cells(self, measure: Measure | None = None) -> Cells:
        """The grid's own cells, weighted by its measure or by another on the same domain."""
        return Cells(measure or self.measure, [self.edges.get(axis) for axis in range(self.dim)])

    def histogram(self, chunks: Iterable[Array]) -> tuple[Array, Array]:
        """Return the counts of chunks of events [n, D], and the masses, in the grid's shape."""
        cells = self.cells()
        counts = sum(map(cells.count, chunks), np.zeros(len(cells.masses)))
        return cells.spread(counts), cells.spread(cells.masses)

    def halved_edges(self) -> list[Array | None]:
        """Return for each axis the edges of cells half as wide, or None for one of sites."""
        return split_cells([self.edges.get(axis) for axis in range(self.dim)], 2)

    def has_equal_cells(self, axis: int) -> bool:
        """Return whether the cells along an axis are equally wide, but for rounding."""
        edges = self.edges[axis]
        widths = np.diff(edges)
        rounding = 4 * np.spacing(np.abs(edges).max())
        return bool(np.ptp(widths) <= 1e-6 * widths.mean() + rounding)

    def _edge(self, axis: int, index: Array) -> Array:
        """The lower edges of cells."""
        edges, size = self.edges[axis], self.shape[axis]
        if axis in self.measure.bounds.periodic:
            return edges[index % size] + index // size * (edges[-1] - edges[0])
        within = np.clip(index, 0, size)
        return edges[within] + (index - within) * np.median(np.diff(edges))

    def width(self, axis: int, index: Array) -> Array:
        """That of cells along an axis."""
        return self._edge(axis, index + 1) - self._edge(axis, index)

    def centre(self, axis: int, index: Array) -> Array:
        """Return the centres of cells along an axis."""
        return self._edge(axis, index) + self.width(axis, index) / 2

    def _index(self, axis: int, x: Array) -> Array:
        edges, size = self.edges[axis], self.shape[axis]
        if axis in self.measure.bounds.periodic:
            turns, rest = np.divmod(x - edges[0], edges[-1] - edges[0])
            return cell_index(edges, edges[0] + rest) + size * turns.astype(int)
        step = np.median(np.diff(edges))
        below, above = np.minimum(x - edges[0], 0) / step, np.maximum(x - edges[-1], 0) / step
        beyond = np.floor(below) + np.where(above > 0, np.floor(above) + 1, 0)
        return cell_index(edges, x) + np.clip(beyond, -(2**40), 2**40).astype(int)

    def _wrap(self, axis: int, index: Array) -> Array:
        return index % self.shape[axis] if axis in self.measure.bounds.periodic else index

    def locate(self, X: Array) -> tuple[CellLocations, Array]:
        """The cells of points [N, D], and where in them the points lie, from -½ to ½, [N, D]."""
        points, index, places = X.copy(), np.zeros(X.shape, int), np.zeros(X.shape)
        for axis in self.edges:
            own = self._index(axis, X[:, axis])
            offset = (X[:, axis] - self.centre(axis, own)) / self.width(axis, own)
            places[:, axis], index[:, axis] = np.clip(offset, -0.5, 0.5), self._wrap(axis, own)
            points[:, axis] = self.centre(axis, index[:, axis])
        for axes, part in self.sites:
            site = part._index(X[:, axes])
            index[:, axes.start] = np.where(site < len(part.locations), site, -1)
        return CellLocations(points, index), places

    def neighbours(self, nodes: CellLocations, axis: int, step: int | Array) -> CellLocations:
        """The cells so many steps further along an axis."""
        points, index = nodes.points.copy(), nodes.cell.copy()
        index[:, axis] = self._wrap(axis, index[:, axis] + step)
        points[:, axis] = self.centre(axis, index[:, axis])
        return CellLocations(points, index)

    def distinct(self, nodes: CellLocations) -> tuple[CellLocations, Array]:
        """The different ones among some cells, and which of those each is."""
        if not len(nodes.points):
            return nodes, np.zeros(0, int)
        rows, inverse = distinct_rows(np.c_[nodes.points, nodes.cell], range(self.dim))
        return CellLocations(rows[:, : self.dim], rows[:, self.dim :].astype(int)), inverse

    def within(self, index: Array) -> Array:
        """On which axes cells [N, D] are within the grid's ends."""
        return (index >= 0) & (index < self.shape)

    def flat(self, index: Array) -> Array:
        """The numbers [N] of cells [N, D] in the whole grid, and -1 for those off it."""
        numbers = np.ravel_multi_index(tuple(index.T), self.shape, mode="clip")
        return np.where(self.within(index).all(axis=1), numbers, -1)

    def centres(self, axes: Sequence[int] | None = None) -> Array:
        """Those of the whole grid, or of its section along some axes, as [n, D]."""
        sizes = [n if axes is None or axis in axes else 1 for axis, n in enumerate(self.shape)]
        index = cartesian([np.arange(size) for size in sizes])
        points = np.zeros(index.shape)
        for axis in self.edges:
            points[:, axis] = self.centre(axis, index[:, axis])
        for own, part in self.sites:
            points[:, own] = part.locations[index[:, own.start]]
        return points

    def edges_over(self, box: Box, others: Sequence[Any] = ()) -> list[Array | None]:
        """For each axis, the edges that cut up a box, joined with any `others`."""
        spans = {a: self._index(a, np.array([box.lower[a], box.upper[a]])) for a in self.edges}
        size = math.prod(
            float(np.diff(spans[a])[0] + 1) if a in spans else n for a, n in enumerate(self.shape)
        )
        require_memory(
            12.0 * self.dim * size,
            f"A region of {size:.3g} of the model's cells",
            "Check the units of `region`, or ask for a part of it at a time.",
        )
        result: list[Array | None] = [None] * self.dim
        for axis, (first, last) in spans.items():
            edges = self._edge(axis, np.arange(first, last + 2))
            low, high = box.lower[axis], box.upper[axis]
            slack = _ROUNDING * min(np.diff(edges).min(), high - low)
            edges = np.union1d(edges, others[axis]) if others else edges
            inner = edges[1:][np.diff(edges) > slack]
            result[axis] = np.r_[low, inner[(inner > low + slack) & (inner < high - slack)], high]
        return result

    def axis_edges(self) -> tuple[Array | None, ...]:
        """Return a copy of the edges on each axis, with None on the axes of sites."""
        return tuple(copy.copy(self.edges.get(axis)) for axis in range(self.dim))

    def integration_cells(self, measure: Measure, max_cells: int, fineness: float) -> Cells:
        """Return this grid's cells over a measure, cut up to `fineness` times on each axis."""
        edges = self.edges_over(measure.bounds)
        room = (max_cells / Grid(measure, edges).size) ** (1 / max(len(self.edges), 1))
        num_parts = int(np.clip(room, 1, fineness))
        return Cells(measure, split_cells(edges, num_parts))

    def subdivide(self, cells: Cells) -> Cells:
        """Return the pieces into which this grid's edges cut some other cells."""
        return Cells(cells.measure, self.edges_over(cells.measure.bounds, cells.edges))

    def masses(self, nodes: CellLocations) -> Array:
        """Those of whole cells, [N]. Past the ends of a box they are taken to be observed too."""
        if not len(nodes.cell):
            return np.zeros(0)
        edges: list[Any] = [self.edges.get(axis) for axis in range(self.dim)]
        index, parts, sizes = nodes.cell.copy(), [], list(self.shape)
        for axes, part in self.measure.domain.parts():
            if isinstance(part, Box):
                lower, upper = part.lower, part.upper
                for i, axis in enumerate(range(axes.start, axes.stop)):
                    first, last = index[:, axis].min(), index[:, axis].max()
                    sizes[axis] = int(last - first + 1)
                    require_memory(
                        4.0 * math.prod(sizes), "The cells between the rows of `X`", "Split `X`."
                    )
                    edges[axis] = self._edge(axis, np.arange(first, last + 2))
                    index[:, axis] -= first
                    lower[i] = edges[axis][0] if first else lower[i]
                    upper[i] = edges[axis][-1] if last != self.shape[axis] - 1 else upper[i]
                part = Box(lower, upper)
            parts.append(part)
        cells = Cells(self.measure.on(multiply(parts), "X"), edges)
        masses = cells.spread(cells.masses)
        seen = np.all((index >= 0) & (index < masses.shape), axis=1)
        return seen * masses[tuple((index * seen[:, None]).T)]


def as_edges(value: Any, measure: Measure) -> list[Array | None]:
    """A user's `edges`: for each axis, those of cells that cover it, or None."""
    box, sites = measure.bounds, measure.site_axes()
    if value is None:
        return [None] * box.dim
    entries = list(value) if np.iterable(value) else []
    if box.dim == 1 and entries and entries[0] is not None and np.ndim(entries[0]) == 0:
        entries = [entries]
    if len(entries) != box.dim:
        raise ValueError(
            f"`edges` must have an entry for each of the domain's {box.dim} axes: the increasing "
            "edges of the cells, or None for equal ones."
        )
    result: list[Array | None] = []
    for axis, entry in enumerate(entries):
        result.append(None if entry is None else (edges := as_floats(entry, "edges")))
        if entry is None:
            continue
        if axis in sites:
            raise ValueError(f"Axis {axis} belongs to Sites, so its entry in `edges` must be None.")
        rising = edges.ndim == 1 and len(edges) > 1 and np.all(np.diff(edges) > 0)
        if not (rising and np.isfinite(edges).all()):
            raise ValueError(
                f"`edges` on axis {axis} must be two or more finite, increasing numbers. For a "
                "number of equal cells use `grid_shape`."
            )
        low, high, slack = box.lower[axis], box.upper[axis], _ROUNDING * box.extent[axis]
        excess = np.array([low - edges[0], edges[-1] - high])
        if excess.min() < -slack or (axis in box.periodic and excess.max() > slack):
            verb = "match" if axis in box.periodic else "cover"
            raise ValueError(
                f"`edges` run from {edges[0]} to {edges[-1]} on axis {axis}, but must {verb} the "
                f"domain, from {low} to {high}. Give the cells' edges, not their centres."
            )
        edges[[0, -1]] = np.where(excess > slack, edges[[0, -1]], [low, high])
    return result
