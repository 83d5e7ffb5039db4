"""The counts to which `LGCP` is fitted: events spread over their ties, in cells chosen for them."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gpflow.kernels import Kernel
from gpflow.likelihoods import Poisson

from .._core.checks import Array
from ..domains import Domain
from ..domains.grid import Grid, as_edges
from ..domains.measure import Measure, intersection
from ..kernels.structure import is_stationary
from ..likelihoods.counts import check_counts, is_for_counts
from ..patterns.counts import (
    LOWER_GRID_SHAPE,
    Counts,
    Edges,
    GridCounts,
    bin_events,
    checked_grid,
    max_cells_in_memory,
    read_counts,
    shared_counts,
)
from ..patterns.heaps import HeapCounts, count_heaps, place_axes
from ..patterns.pattern import PointPattern
from ..patterns.ties import Ties
from ..posteriors.laplace.factors import coupled_axes
from .gaps import find_gaps
from .grid import free_axes, given_shape
from .grid_start import GridOptions
from .map_grid import CELL_LIMIT, Pilot, cell_budget, choose_cells
from .peaks import find_patches
from .units import maps_of, units_from_cells, units_from_events

_MAX_PILOT_EVENTS = 2**20
# The most cells under a kernel on several axes that cannot be applied by FFT.
_MAX_DENSE_CELLS = 1024
# An event is shared among cells through so many copies, within a limit on all of them together.
_MAX_COPIES = 128
_MAX_COPIED_EVENTS = 2**18
# Events that are spread over more than this share of a cell hold no cluster for a patch.
_MAX_SPREAD_FOR_PATCHES = 0.5
# The share of its mass that a cell under a patch keeps if an event is spread into it.
_MIN_MASS_LEFT = 0.1
# A cell that is left with a smaller share lies wholly under a patch.
_ROUNDING_OF_MASS = 1e-9


class GivenCells(NamedTuple):
    """
    What is known of the cells before the events are looked at.

    :ivar is_closed_up: whether the wide ones among the `edges` span gaps.
    :ivar patches: the windows of the patches, or None to have them found.
    """

    grid_shape: int | Sequence[int] | None
    edges: Edges
    is_closed_up: bool = False
    patches: Sequence[Domain] | None = None


class MapCounts(NamedTuple):
    """
    The counts on a grid, in one form for the hyperparameters and in another for the mean.

    :ivar whole: whole counts, with each tied event at one random point of its area.
    :ivar shared: the counts [n] with each event shared among the cells of its area, and on a plain
        map among the nearest cells. None if no event is shared.
    :ivar units: the length [D] of a unit of each axis, which says what is square on a map.
    :ivar ties: the events that were counted, or None if there were only counts.
    :ivar heaps: the events that were set apart as heaps, if the rate is to include any.
    :ivar patches: the windows that were left out, each for a grid of its own.
    """

    whole: GridCounts
    shared: Array | None
    units: Array
    ties: Ties | None = None
    heaps: HeapCounts | None = None
    patches: Sequence[Domain] = ()

    def resolution(self) -> Array:
        """Return the widths [D] of a usual cell, or of what a usual event stands for if wider."""
        grid = self.whole.grid
        widths = np.zeros(grid.dim) if self.ties is None else self.ties.widths.copy()
        for axis, edges in grid.edges.items():
            widths[axis] = max(widths[axis], np.median(np.diff(edges)))
        return widths


def read_map_counts(
    counts: Counts, measure: Measure, edges: Edges, options: GridOptions
) -> MapCounts:
    """Return a user's counts, checked."""
    check = functools.partial(check_counts, likelihood=options.likelihood)
    whole = read_counts(counts.values, measure, edges, check, _uses_fft)
    return MapCounts(whole, None, units_from_cells(whole.grid))


def bin_map_counts(
    pattern: PointPattern, ties: Ties, given: GivenCells, options: GridOptions
) -> MapCounts:
    """Return the counts of a pattern, on a user's grid or the default one."""
    measure = pattern.measure
    edges = as_edges(given.edges, measure)
    is_excess = np.zeros(len(pattern.events), bool)
    if ties.heaps is not None and is_for_counts(options.likelihood):
        is_excess = ties.heaps.is_excess
    pilot = _pilot(ties.without(is_excess), measure, given, options)
    patches = given.patches
    if patches is None:
        patches = _choose_patches(pilot, given, options)
    is_in_patch = in_any(patches, pattern.events)
    counted = ties.without(is_excess | is_in_patch)
    if patches:
        pilot = dataclasses.replace(pilot, events=_thinned(counted))

    if given.grid_shape is None:
        budget, limit = _max_cells(pattern, options.kernel)
        is_finest = options.covariates is not None
        shape = choose_cells(pilot, edges, budget=budget, limit=limit, is_finest=is_finest)
    else:
        shape = given_shape(given.grid_shape, edges)
    checked_grid(measure, shape, _uses_fft, LOWER_GRID_SHAPE)
    grid = Grid(measure, shape, is_closed_up=given.is_closed_up or bool(pilot.gaps.axes))
    whole = _without_patches(bin_events(counted.spread(), grid), patches)
    check_counts(whole.values, options.likelihood)

    # Cells that were asked for or that fit the rounding, and sharp rasters, keep their events.
    has_rasters = options.covariates is not None or measure.exposure is not None
    has_free_cells = given.grid_shape is None and not any(map(np.ndim, shape))
    is_one_map = maps_of(measure) == [list(range(grid.dim))]
    blend = has_free_cells and is_one_map and not has_rasters
    num_copies = min(_MAX_COPIED_EVENTS // max(counted.num_events, 1), _MAX_COPIES)
    shared = None
    # An event that was shared into a patch would be lost.
    is_shared = (ties.moves_events or blend) and not patches
    if is_shared and num_copies > 1 and is_for_counts(options.likelihood):
        shared = shared_counts(counted, grid, num_copies, blend=blend)

    heaps = None
    is_in_heap = is_excess & ~is_in_patch
    if is_in_heap.any() and isinstance(options.likelihood, Poisson):
        heaps = count_heaps(ties.without(~is_in_heap).spread(), grid, whole.values)
    return MapCounts(whole, shared, pilot.units, counted, heaps, patches)


def in_any(windows: Sequence[Domain], events: Array) -> Array:
    """Return whether each of the events [N, D] lies in one of the windows, [N]."""
    is_inside = np.zeros(len(events), bool)
    for window in windows:
        is_inside |= window.contains(events)
    return is_inside


def _thinned(ties: Ties) -> Array:
    """Return as many of the spread events [N, D] as the choice of the cells needs."""
    stride = max(math.ceil(ties.num_events / _MAX_PILOT_EVENTS), 1)
    chunks = [chunk[::stride].copy() for chunk in ties.spread()]
    return np.concatenate([np.zeros((0, len(ties.steps))), *chunks])


def _pilot(ties: Ties, measure: Measure, given: GivenCells, options: GridOptions) -> Pilot:
    """Return what the cells are chosen from. A user's kernel has to see the true distances."""
    may_close_up = given.grid_shape is None and given.edges is None and options.kernel is None
    axes = free_axes(measure, [None] * measure.domain.dim) if may_close_up else []
    gaps = find_gaps(measure, axes)
    events = _thinned(ties)
    return Pilot(events, measure, ties, gaps, units_from_events(events, measure, gaps.axes))


def _choose_patches(pilot: Pilot, given: GivenCells, options: GridOptions) -> list[Domain]:
    """Return the windows of the patches. Only a plain rate on a line or a map has any."""
    measure = pilot.measure
    settings = given.grid_shape, given.edges, options.kernel, options.mean_function
    is_plain = all(setting is None for setting in (*settings, options.covariates))
    is_plain = is_plain and isinstance(options.likelihood, Poisson)
    axes = place_axes(measure)
    if not is_plain or len(axes) != measure.domain.dim or measure.bounds.periodic:
        return []
    grid = pilot.square_grid(cell_budget(pilot.ties.num_events, len(axes)))
    if np.any(pilot.ties.widths > _MAX_SPREAD_FOR_PATCHES * grid.narrowest_widths()):
        return []
    windows = (intersection(measure.domain, patch) for patch in find_patches(pilot.events, grid))
    return [window for window in windows if window is not None]


def _without_patches(counts: GridCounts, patches: Sequence[Domain]) -> GridCounts:
    """Return the counts with the masses of the patches taken out of their cells."""
    if not patches:
        return counts
    cells = counts.grid.cells()
    in_patches = np.sum([cells.masses_within(window) for window in patches], axis=0)
    left = counts.masses - cells.spread(in_patches)
    left = np.where(left > _ROUNDING_OF_MASS * counts.masses, left, 0.0)
    least = np.where(counts.values > 0, _MIN_MASS_LEFT * counts.masses, 0.0)
    return counts._replace(masses=np.maximum(left, least))


def _max_cells(pattern: PointPattern, kernel: Kernel | None) -> tuple[float, float]:
    """Return the budget and the limit of the cells of a default grid under this kernel."""
    budget = cell_budget(len(pattern.events), pattern.dim)
    if kernel is None or is_stationary(kernel):
        return budget, min(CELL_LIMIT, max_cells_in_memory(is_circulant=True) / 2)
    most_coupled = max(map(len, coupled_axes(kernel, pattern.measure)))
    budget = min(budget, _MAX_DENSE_CELLS * 4 ** (pattern.dim - most_coupled))
    return budget, budget


def _uses_fft(shape: Sequence[int]) -> bool:
    """Return True for any shape: a grid that is large enough to strain the memory uses the FFT."""
    return True
