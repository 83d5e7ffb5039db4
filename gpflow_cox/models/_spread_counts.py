"""The counts to which `LGCP` is fitted: events spread over their ties, in cells chosen for them."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.stats
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from .._core.checks import Array
from ..defaults.map_grid import cell_budget, choose_cells
from ..defaults.units import maps_of, units_from_cells, units_from_events
from ..domains.grid import Grid, as_edges
from ..domains.measure import Measure
from ..kernels.structure import is_stationary
from ..likelihoods.counts import is_for_counts
from ..patterns.ties import Ties
from ..posteriors.laplace.factors import coupled_axes
from ._gridded import (
    LOWER_GRID_SHAPE,
    Gridded,
    check_counts,
    checked_tiling,
    given_shape,
    read_counts,
)

_MOST_PILOT_EVENTS = 2**20
_MOST_DENSE_CELLS = 1024  # For a kernel on several axes that cannot be applied by FFT.
_SMOOTHING_CELLS = 1.5
# In events: how far a cell is drawn to its neighbours, and they to the mean rate.
_WEIGHT_OF_NEIGHBOURS = 20.0
_WEIGHT_OF_MEAN = 0.05
_MOST_COPIES = 128
_COPIED_EVENTS = 2**18


class SpreadCounts(NamedTuple):
    """
    The counts on a grid, in one form for the hyperparameters and in another for the mean.

    :ivar gridded: whole counts, with each tied event at one random point of its area.
    :ivar shares: the counts [n] with each event shared among the cells of its area, and on a plain
        map among the nearest cells. None if no event is shared.
    :ivar units: the length [D] of a unit of each axis, which says what is square on a map.
    """

    gridded: Gridded
    shares: Array | None
    units: Array

    @classmethod
    def from_counts(
        cls, counts: Any, measure: Measure, edges: Any, likelihood: Likelihood
    ) -> "SpreadCounts":
        """Return a user's counts, checked."""
        gridded = read_counts(counts, measure, edges, likelihood, _uses_fft)
        return cls(gridded, None, units_from_cells(gridded.grid))

    @classmethod
    def from_events(
        cls,
        events: Array,
        measure: Measure,
        ties: Ties,
        *,
        grid_shape: Any,
        edges: Any,
        kernel: Kernel | None,
        likelihood: Likelihood,
        has_covariates: bool,
    ) -> "SpreadCounts":
        """Return the counts of checked events [N, D], on a user's grid or the default one."""
        given = as_edges(edges, measure)
        stride = max(math.ceil(len(events) / _MOST_PILOT_EVENTS), 1)
        pilot = np.concatenate([events[:0], *(chunk[::stride].copy() for chunk in ties.spread())])
        units = units_from_events(pilot, measure)
        if grid_shape is None:
            shape = choose_cells(
                pilot,
                measure,
                given,
                units=units,
                steps=ties.steps,
                origins=ties.origins,
                budget=_budget(len(events), measure, kernel),
                is_finest=has_covariates,
            )
        else:
            shape = given_shape(grid_shape, given)
        grid = checked_tiling(measure, shape, _uses_fft, LOWER_GRID_SHAPE)
        gridded = Gridded(grid, events, *grid.histogram(ties.spread()))
        check_counts(gridded.values, likelihood)

        copies = min(_COPIED_EVENTS // max(len(events), 1), _MOST_COPIES)
        # Cells that were asked for or that fit the rounding, and sharp rasters, keep their events.
        is_plain = not has_covariates and measure.exposure is None
        is_free = grid_shape is None and not any(map(np.ndim, shape))
        blends = is_plain and is_free and maps_of(measure) == [list(range(grid.dim))]
        if not ((ties.moves_events or blends) and copies > 1 and is_for_counts(likelihood)):
            return cls(gridded, None, units)
        chunks = ties.spread(copies)
        counts, _ = grid.histogram(_blended(chunks, grid) if blends else chunks)
        return cls(gridded, counts.ravel() / copies, units)

    def smoothed_log_rate(self, num_observations: int) -> Array:
        """Return a rough log rate [n], from which Newton's method soon finds the mode."""
        grid, _, counts, masses = self.gridded
        mean_rate = max(counts.sum(), 1) / masses.sum()
        widths = [_SMOOTHING_CELLS * (axis in grid.edges) for axis in range(grid.dim)]
        near_counts = scipy.ndimage.gaussian_filter(counts, widths)
        near_masses = scipy.ndimage.gaussian_filter(masses, widths)
        near_rate = (near_counts + _WEIGHT_OF_MEAN) / (near_masses + _WEIGHT_OF_MEAN / mean_rate)
        rate = (counts + _WEIGHT_OF_NEIGHBOURS) / (masses + _WEIGHT_OF_NEIGHBOURS / near_rate)
        return np.log(rate / num_observations).ravel()


def _uses_fft(shape: Sequence[int]) -> bool:
    """Return True for any shape: a grid that is large enough to strain the memory uses the FFT."""
    return True


def _blended(chunks: Iterable[Array], grid: Grid) -> Iterator[Array]:
    """
    Yield the copies of events on a map, each moved by up to half a cell within the window.

    An event is then shared among the nearest cells, as in linear binning. Otherwise the map would
    depend on where the cells' edges fall, and change when the data are turned.
    """
    widths = grid.measure.bounds.extent / grid.shape
    sequence = scipy.stats.qmc.Halton(grid.dim, scramble=False)
    for points in chunks:
        moved = points + widths * (sequence.random(len(points)) - 0.5)
        yield np.where(grid.measure.domain.contains(moved)[:, None], moved, points)


def _budget(num_events: int, measure: Measure, kernel: Kernel | None) -> float:
    """Return the most cells for a default grid under this kernel."""
    budget = cell_budget(num_events, measure.domain.dim)
    if kernel is None or is_stationary(kernel):
        return budget
    widest = max(map(len, coupled_axes(kernel, measure)))
    return min(budget, _MOST_DENSE_CELLS * 4 ** (measure.domain.dim - widest))
