"""Counts in the cells of a grid, binned from events or read from a user's arrays."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.stats

from .._core.checks import (
    Array,
    ArrayLike,
    as_floats,
    capacity_in_floats,
    refuse_entries,
    require_memory,
)
from ..domains.base import Domain, as_domain
from ..domains.exposure import Exposure
from ..domains.grid import Grid, as_edges
from ..domains.measure import Measure, as_measure
from .pattern import PointPattern, measures_of_types
from .per_type import PerType, Types, is_per_type, naming
from .ties import Ties

# How many numbers a model holds for each cell, by how its prior is applied.
_FLOATS_PER_DENSE_CELL = 19
_FLOATS_PER_FFT_CELL = 550

LOWER_GRID_SHAPE = "Lower `grid_shape`, or give fewer `edges`: {} cells would fit."
_MERGE_COUNTS = "Add up neighbouring `counts`: {} cells would fit."
_ALL_MISSING = "All the `counts` within the domain are missing. Give at least one."

# For each axis, the edges of its cells, or None for equal ones.
Edges: TypeAlias = Sequence[ArrayLike | None] | Array | None
# Says from a grid's shape whether the prior on it is applied by FFT, which takes more memory.
UsesFFT: TypeAlias = Callable[[Sequence[int]], bool]


class Counts(NamedTuple):
    """What a model's `from_counts` passes to its constructor in the place of events."""

    values: ArrayLike | PerType

    @classmethod
    def of(cls, values: ArrayLike | PerType, options: Mapping[str, object]) -> "Counts":
        """Return the marker, once the other arguments of `from_counts` are known to suit it."""
        if "grid_shape" in options:
            raise TypeError("`from_counts` takes no `grid_shape`: it is the shape of `counts`.")
        return cls(values)


class GridCounts(NamedTuple):
    """
    The observations in the cells of a grid, as arrays in the grid's shape.

    :ivar values: the observations, with 0 where there is none.
    :ivar masses: the cells' volumes times their exposure, with 0 where nothing was observed.
    """

    grid: Grid
    values: Array
    masses: Array


class TypedCounts(NamedTuple):
    """
    The counts of P types in the n cells of one grid.

    :ivar values: the counts [n, P], with 0 where there is none.
    :ivar masses: the volumes times each type's exposure [n, P], with 0 where it was not observed.
    """

    grid: Grid
    values: Array
    masses: Array


def pattern_to_count(
    events: ArrayLike | Counts, domain: Domain, exposure: Exposure, num_observations: int
) -> PointPattern:
    """Return the pattern of a model on a grid, which has no events if it is given counts."""
    if isinstance(events, Counts):
        measure = as_measure(as_domain(domain, "domain"), exposure)
        return PointPattern.without_events(measure, num_observations)
    return PointPattern.from_events(events, domain, exposure, num_observations)


def _floats_per_cell(*, is_circulant: bool) -> int:
    return _FLOATS_PER_FFT_CELL if is_circulant else _FLOATS_PER_DENSE_CELL


def max_cells_in_memory(*, is_circulant: bool) -> float:
    """Return how many cells a model can have on this machine, with a little room to spare."""
    return 0.8 * capacity_in_floats() / _floats_per_cell(is_circulant=is_circulant)


def checked_grid(
    measure: Measure, shape: Sequence[int | Array], uses_fft: UsesFFT | None, cure: str
) -> Grid:
    """
    Return a grid, or raise MemoryError if a model on it would not fit.

    :param shape: for each axis, the number of equal cells, or their edges.
    :param cure: a sentence with "{}" in the place of a shape that would fit.
    """
    coarsest = Grid(measure, [1] * len(shape))
    free_axes = list(coarsest.edges)
    sizes = list(coarsest.shape)
    for axis in free_axes:
        cells = shape[axis]
        sizes[axis] = np.size(cells) - 1 if np.ndim(cells) else int(cells)

    is_circulant = uses_fft is not None and uses_fft(sizes)
    max_cells = max_cells_in_memory(is_circulant=is_circulant)
    fitting = list(sizes)
    while math.prod(fitting) > max_cells and any(fitting[axis] > 1 for axis in free_axes):
        for axis in free_axes:
            fitting[axis] = max(fitting[axis] * 19 // 20, 1)
    needed = _floats_per_cell(is_circulant=is_circulant) * math.prod(map(float, sizes))
    require_memory(needed, f"A grid of {sizes} cells", cure.format(fitting))
    return Grid(measure, shape)


def bin_events(chunks: Iterable[Array], grid: Grid) -> GridCounts:
    """Return the counts of checked events, which come in chunks [n, D]."""
    values, masses = grid.histogram(chunks)
    return GridCounts(grid, values, masses)


def bin_types(pattern: PointPattern, grid: Grid) -> TypedCounts:
    """Return the counts of each type of a pattern."""
    shared_cells = None if pattern.type_measures else grid.cells(pattern.measure)
    counts = []
    masses = []
    for index in range(pattern.num_types):
        one_type = pattern.of_type(index)
        cells = shared_cells or grid.cells(one_type.measure)
        counts.append(cells.spread(cells.count(one_type.events)).ravel())
        masses.append(cells.spread(cells.masses).ravel())
    return TypedCounts(grid, np.transpose(counts), np.transpose(masses))


def shared_counts(ties: Ties, grid: Grid, num_copies: int, *, blend: bool) -> Array:
    """
    Return fractional counts [n], with each event shared among the cells of the area it stands for.

    :param num_copies: how many points of its area stand for each event.
    :param blend: also share each event among the nearest cells, as linear binning does. Otherwise
        a map depends on where the cells' edges fall, and changes when the data are turned.
    """
    chunks = ties.spread(num_copies)
    counts, _ = grid.histogram(_jittered(chunks, grid) if blend else chunks)
    return counts.ravel() / num_copies


def _jittered(chunks: Iterable[Array], grid: Grid) -> Iterator[Array]:
    """Yield the points of each chunk, each moved by up to half a cell within the window."""
    widths = grid.measure.bounds.extent / grid.shape
    sequence = scipy.stats.qmc.Halton(grid.dim, scramble=False)
    for points in chunks:
        moved = points + widths * (sequence.random(len(points)) - 0.5)
        is_inside = grid.measure.domain.contains(moved)
        yield np.where(is_inside[:, None], moved, points)


def read_counts(
    counts: ArrayLike | PerType,
    measure: Measure,
    edges: Edges,
    check: Callable[[Array], None],
    uses_fft: UsesFFT | None = None,
) -> GridCounts:
    """
    Return a user's `counts` on the grid that their shape and `edges` describe.

    :param check: raises an error for values that the likelihood cannot have produced.
    """
    result = _read_array(counts, measure, edges, check, uses_fft)
    if not result.masses.any():
        raise ValueError(_ALL_MISSING)
    return result


def read_typed_counts(
    counts: ArrayLike | PerType,
    domain: Domain,
    exposure: Exposure | PerType,
    edges: Edges,
    num_observations: int,
    check: Callable[[Array], None],
) -> tuple[PointPattern, TypedCounts]:
    """Return the pattern, which has no events, and the counts of a user's `counts` of each type."""
    by_type = _split_by_type(counts)
    types = Types.of(by_type, "counts")
    measures = measures_of_types(domain, exposure, types)
    entries = [
        (name, as_floats(entry, name, booleans=True))
        for name, entry in types.unpack(by_type, "counts")
    ]
    first_name, first_values = entries[0]
    columns = []
    for (name, values), measure in zip(entries, measures, strict=True):
        if values.shape != first_values.shape:
            raise ValueError(
                f"`{name}` has shape {list(values.shape)}, but `{first_name}` has "
                f"{list(first_values.shape)}. Give all types the same cells, with NaN where a "
                "count is missing."
            )
        with naming("counts", name):
            columns.append(_read_array(values, measure, edges, check, None))

    values = np.stack([column.values.ravel() for column in columns], axis=1)
    masses = np.stack([column.masses.ravel() for column in columns], axis=1)
    if not masses.any():
        raise ValueError(_ALL_MISSING)
    pattern = PointPattern.of_types(types, None, measures, num_observations)
    return pattern, TypedCounts(columns[0].grid, values, masses)


def _split_by_type(counts: Any) -> PerType:
    """Return the counts of each type, from a dict, a list, a table or an array's last axis."""
    if hasattr(counts, "columns"):
        return {name: counts[name] for name in counts.columns}
    if is_per_type(counts):
        return counts
    array = np.atleast_1d(as_floats(counts, "counts", booleans=True))
    return list(np.moveaxis(array, -1, 0))


def _read_array(
    counts: ArrayLike | PerType,
    measure: Measure,
    edges: Edges,
    check: Callable[[Array], None],
    uses_fft: UsesFFT | None,
) -> GridCounts:
    """Return one array of counts, which may all be missing."""
    values = as_floats(counts, "counts", booleans=True)
    shape = _grid_shape_of(values, measure, as_edges(edges, measure))
    grid = checked_grid(measure, shape, uses_fft, _MERGE_COUNTS)
    cells = grid.cells()
    masses = cells.spread(cells.masses).reshape(values.shape)
    is_missing = np.isnan(values)
    values[is_missing] = 0
    masses[is_missing] = 0
    check(values)
    refuse_entries(
        "counts",
        values,
        (values != 0) & (masses == 0),
        "be 0 or NaN in the cells outside the `domain` and where `exposure` is 0",
        "Check the order of the axes, or set those to NaN.",
    )
    return GridCounts(grid, values.reshape(grid.shape), masses.reshape(grid.shape))


def _grid_shape_of(
    values: Array, measure: Measure, edges: Sequence[Array | None]
) -> list[int | Array]:
    """Return for each axis the given edges, or the number of cells that the counts have on it."""
    coarsest = Grid(measure, [1 if given is None else given for given in edges])
    # All the sites of one set lie along the first of their axes.
    site_axes = [axes.start for axes, _ in coarsest.sites]
    array_axes = sorted([*coarsest.edges, *site_axes])
    needed = [
        coarsest.shape[axis] if edges[axis] is not None or axis in site_axes else "any"
        for axis in array_axes
    ]
    fits = values.size > 0 and values.ndim == len(needed)
    fits = fits and all(
        want in ("any", got) for got, want in zip(values.shape, needed, strict=True)
    )
    if not fits:
        raise ValueError(
            f"`counts` has shape {list(values.shape)}, but needs [{', '.join(map(str, needed))}]: "
            "an axis for each of the domain's, with one cell fewer than any `edges`, and for sites "
            "one axis with a count for each. The first index runs along the first axis, so an "
            "image needs transposing."
        )
    sizes = dict(zip(array_axes, values.shape, strict=True))
    return [sizes.get(axis, 1) if given is None else given for axis, given in enumerate(edges)]
