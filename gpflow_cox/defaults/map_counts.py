"""The counts to which `LGCP` is fitted: events spread over their ties, in cells chosen for them."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from gpflow.kernels import Kernel

from .._core.checks import Array
from ..domains.grid import as_edges
from ..domains.measure import Measure
from ..kernels.structure import is_stationary
from ..likelihoods.counts import check_counts, is_for_counts
from ..patterns.counts import (
    LOWER_GRID_SHAPE,
    Counts,
    Edges,
    GridCounts,
    bin_events,
    checked_grid,
    read_counts,
    shared_counts,
)
from ..patterns.pattern import PointPattern
from ..patterns.ties import Ties
from ..posteriors.laplace.factors import coupled_axes
from .grid import given_shape
from .grid_start import GridOptions
from .map_grid import cell_budget, choose_cells
from .units import maps_of, units_from_cells, units_from_events

_MAX_PILOT_EVENTS = 2**20
# The most cells under a kernel on several axes that cannot be applied by FFT.
_MAX_DENSE_CELLS = 1024
# An event is shared among cells through so many copies, within a limit on all of them together.
_MAX_COPIES = 128
_MAX_COPIED_EVENTS = 2**18


class MapCounts(NamedTuple):
    """
    The counts on a grid, in one form for the hyperparameters and in another for the mean.

    :ivar whole: whole counts, with each tied event at one random point of its area.
    :ivar shared: the counts [n] with each event shared among the cells of its area, and on a plain
        map among the nearest cells. None if no event is shared.
    :ivar units: the length [D] of a unit of each axis, which says what is square on a map.
    """

    whole: GridCounts
    shared: Array | None
    units: Array


def read_map_counts(
    counts: Counts, measure: Measure, edges: Edges, options: GridOptions
) -> MapCounts:
    """Return a user's counts, checked."""
    check = functools.partial(check_counts, likelihood=options.likelihood)
    whole = read_counts(counts.values, measure, edges, check, _uses_fft)
    return MapCounts(whole, None, units_from_cells(whole.grid))


def bin_map_counts(
    pattern: PointPattern,
    ties: Ties,
    grid_shape: int | Sequence[int] | None,
    edges: Edges,
    options: GridOptions,
) -> MapCounts:
    """Return the counts of a pattern, on a user's grid or the default one."""
    measure = pattern.measure
    shape, units = _choose_shape(pattern, ties, grid_shape, edges, options)
    grid = checked_grid(measure, shape, _uses_fft, LOWER_GRID_SHAPE)
    whole = bin_events(ties.spread(), grid)
    check_counts(whole.values, options.likelihood)

    # Cells that were asked for or that fit the rounding, and sharp rasters, keep their events.
    has_rasters = options.covariates is not None or measure.exposure is not None
    has_free_cells = grid_shape is None and not any(map(np.ndim, shape))
    is_one_map = maps_of(measure) == [list(range(grid.dim))]
    blend = has_free_cells and is_one_map and not has_rasters
    num_copies = min(_MAX_COPIED_EVENTS // max(len(pattern.events), 1), _MAX_COPIES)
    if (ties.moves_events or blend) and num_copies > 1 and is_for_counts(options.likelihood):
        return MapCounts(whole, shared_counts(ties, grid, num_copies, blend=blend), units)
    return MapCounts(whole, None, units)


def _choose_shape(
    pattern: PointPattern,
    ties: Ties,
    grid_shape: int | Sequence[int] | None,
    edges: Edges,
    options: GridOptions,
) -> tuple[list[int | Array], Array]:
    """Return for each axis the number of cells or their edges, and the axes' units."""
    measure = pattern.measure
    given = as_edges(edges, measure)
    stride = max(math.ceil(len(pattern.events) / _MAX_PILOT_EVENTS), 1)
    thinned = [chunk[::stride].copy() for chunk in ties.spread()]
    pilot = np.concatenate([pattern.events[:0], *thinned])
    units = units_from_events(pilot, measure)
    if grid_shape is not None:
        return given_shape(grid_shape, given), units
    shape = choose_cells(
        pilot,
        measure,
        given,
        units=units,
        steps=ties.steps,
        origins=ties.origins,
        budget=_max_cells(pattern, options.kernel),
        is_finest=options.covariates is not None,
    )
    return shape, units


def _max_cells(pattern: PointPattern, kernel: Kernel | None) -> float:
    """Return the most cells for a default grid under this kernel."""
    budget = cell_budget(len(pattern.events), pattern.dim)
    if kernel is None or is_stationary(kernel):
        return budget
    most_coupled = max(map(len, coupled_axes(kernel, pattern.measure)))
    return min(budget, _MAX_DENSE_CELLS * 4 ** (pattern.dim - most_coupled))


def _uses_fft(shape: Sequence[int]) -> bool:
    """Return True for any shape: a grid that is large enough to strain the memory uses the FFT."""
    return True
