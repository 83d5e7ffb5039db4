"""
The default grid of `KroneckerLaplace` and `MCPM`, and the scales of the log rate that counts show.

Both come from the pair correlation: how many more pairs of events lie at a distance than chance
would put there.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from gpflow.kernels import Kernel

from .._core.checks import Array, counts_per_axis
from ..domains.grid import Grid, as_edges
from ..domains.measure import Measure
from ..kernels import SpectralMixture
from ..kernels.structure import leaves, single_axis
from ..patterns.counts import LOWER_GRID_SHAPE, Edges, UsesFFT, checked_grid
from ..patterns.rounding import rounding_step, snapped_edges
from .pilot import LENGTHSCALE_MODE

# The most cells in all, for one, two and more axes. Few events get fewer, down to a minimum.
_MAX_CELLS = (2**9, 2**14, 2**16)
_CELLS_PER_EVENT = 128
_MIN_CELLS = 2**10
# An axis's cells are doubled or halved within this range, a limited number of times.
_MIN_AXIS_CELLS = 16
_MAX_AXIS_CELLS = 2**11
_MAX_DOUBLINGS = 8
# How many times more variance the cells may lose along one axis than along another.
_MAX_IMBALANCE = 6
# This holds where the domain has one axis.
_MIN_CELLS_PER_LENGTHSCALE = 8

# The pair correlation is measured on cells that are merged until both of these hold.
_MIN_PAIRS = 2000
_MAX_CELLS_FOR_PAIRS = 2**18
_MIN_VARIANCE = 0.05


@dataclass(frozen=True, eq=False)
class Scales:
    """The variance of the log rate, and its lengthscale on each axis [D]."""

    variance: float
    lengthscales: Array


class _PairCorrelation:
    """
    The excess of pairs of events at each distance, in cells merged until there are enough pairs.

    Under a log-Gaussian rate, the logarithm of that excess is the kernel.
    """

    def __init__(self, grid: Grid, counts: Array, masses: Array) -> None:
        total = counts.sum()
        while (
            total**2 < _MIN_PAIRS * np.count_nonzero(masses) or counts.size > _MAX_CELLS_FOR_PAIRS
        ):
            longest = max(grid.edges, key=counts.shape.__getitem__, default=None)
            if longest is None or counts.shape[longest] < 8:
                break
            starts = np.arange(0, counts.shape[longest], 2)
            counts = np.add.reduceat(counts, starts, longest)
            masses = np.add.reduceat(masses, starts, longest)
        self._counts = counts
        self._expected = masses * (total / masses.sum())
        self.variance = self._covariance(0, 0)

    def _covariance(self, axis: int, lag: int) -> float:
        """Return the kernel between cells that are `lag` apart along an axis."""

        def num_pairs(counts: Array) -> float:
            counts = np.moveaxis(counts, axis, 0)
            return np.sum(counts[lag:] * counts[: len(counts) - lag])

        observed = num_pairs(self._counts)
        if lag == 0:
            # An event makes no pair with itself.
            observed -= self._counts.sum()
        return math.log((observed + 1) / (num_pairs(self._expected) + 1))

    def half_distance(self, axis: int) -> float:
        """Return the share of an axis over which the kernel halves: about a lengthscale."""
        if self.variance < _MIN_VARIANCE:
            return LENGTHSCALE_MODE
        size = self._counts.shape[axis]
        lag = 1
        while lag < size and self._covariance(axis, lag) > self.variance / 2:
            lag = math.ceil(1.3 * lag)
        return min(lag / size, 1)

    def lost_variance(self, axis: int, size: int) -> float:
        """Return about how much variance is lost within each of `size` cells along an axis."""
        drop = max(self.variance - self._covariance(axis, 1), 0) + _MIN_VARIANCE
        return drop * (self._counts.shape[axis] / size) ** 1.5


def pair_scales(grid: Grid, counts: Array, masses: Array) -> Scales:
    """Return rough scales of the log rate, from counts and masses in the grid's shape."""
    pairs = _PairCorrelation(grid, counts, masses)
    shares = np.ones(grid.dim)
    for axis in grid.edges:
        shares[axis] = pairs.half_distance(axis)
    for axes, sites in grid.sites:
        shares[axes] = min(2 * sites.volume ** (-1 / sites.dim), LENGTHSCALE_MODE)
    return Scales(max(pairs.variance, _MIN_VARIANCE), shares * grid.measure.bounds.extent)


def start_spectra(
    kernel: Kernel, grid: Grid, values: Array, masses: Array, variance: float, *, are_counts: bool
) -> None:
    """
    Initialise the spectral mixtures that lack values, each from the series along its axis.

    :param variance: the variance of f. What a series does not show of it is left to the level.
    :param are_counts: whether the `values` are counts, whose logarithms make the series.
    """
    for leaf in leaves(kernel):
        if not (isinstance(leaf, SpectralMixture) and leaf.needs_initialising):
            continue
        axis = single_axis(leaf, grid.dim)
        # These have a row for each cell of the axis, and a column for each place on the others.
        table = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
        weights = np.moveaxis(masses, axis, 0).reshape(table.shape)
        is_seen = weights.any(axis=1)
        table = table[is_seen]
        weights = weights[is_seen]
        # Each place's own mean is taken out, so that a place that is missing at times is no signal.
        means = table.sum(axis=0) / np.maximum(weights.sum(axis=0), np.finfo(float).tiny)
        if are_counts:
            series = np.log((table.sum(axis=1) + 0.5) / (weights @ means + 0.5))
        else:
            series = (table.sum(axis=1) - weights @ means) / weights.sum(axis=1)
        if len(series) < 4:
            raise ValueError(
                f"The SpectralMixture in `kernel` cannot be started from {len(series)} cells on "
                f"axis {axis}. Give it `variances`, `frequencies` and `lengthscales`."
            )
        level_variance = max(variance - float(np.var(series)), 0.0)
        leaf.initialise(grid.centres([axis])[is_seen, axis], series, level_variance=level_variance)


def choose_grid(
    events: Array,
    measure: Measure,
    grid_shape: int | Sequence[int] | None,
    edges: Edges,
    *,
    max_cells: float = math.inf,
    uses_fft: UsesFFT | None = None,
) -> Grid:
    """Return the grid that a user asks for, or else one of up to about `max_cells`."""
    given = as_edges(edges, measure)
    if grid_shape is None:
        shape = _default_shape(events, measure, given, max_cells)
    else:
        shape = given_shape(grid_shape, given)
    return checked_grid(measure, shape, uses_fft, LOWER_GRID_SHAPE)


def given_shape(
    grid_shape: int | Sequence[int], edges: Sequence[Array | None]
) -> list[int | Array]:
    """Return for each axis the edges that are given, or else a user's `grid_shape`, checked."""
    sizes = counts_per_axis(grid_shape, len(edges), "grid_shape")
    return [size if given is None else given for size, given in zip(sizes, edges, strict=True)]


def free_axes(measure: Measure, given: Sequence[Array | None]) -> list[int]:
    """Return the axes whose cells are to be chosen: those with neither `given` edges nor sites."""
    sites = measure.site_axes()
    return [axis for axis, edges in enumerate(given) if edges is None and axis not in sites]


def rounding_steps(events: Array) -> list[float]:
    """Return on each axis the step to which nearly all the coordinates are rounded, or 0."""
    return [rounding_step(column, least_share=0.95) for column in events.T]


def halved_cells(events: Array, grid: Grid) -> list[Array | None]:
    """Return the edges of cells half as wide. Cells of whole rounding steps stay so."""
    halved = grid.halved_edges()
    for axis, step in enumerate(rounding_steps(events)):
        edges = halved[axis]
        if edges is not None and 0 < step < 2.1 * np.median(np.diff(edges)):
            halved[axis] = snapped_edges(edges, events[:, axis], step)
    return halved


def _default_shape(
    events: Array, measure: Measure, given: list[Array | None], max_cells: float
) -> list[int | Array]:
    """Return for each axis its `given` edges, or else a number of cells or their edges."""
    box = measure.bounds
    shape = given_shape(1, given)
    free = free_axes(measure, given)
    if not free:
        return shape

    # The axes share the budget equally at first, in powers of two.
    for_events = max(_CELLS_PER_EVENT * len(events), _MIN_CELLS)
    budget = min(_MAX_CELLS[min(box.dim, len(_MAX_CELLS)) - 1], max_cells, for_events)
    doublings = math.floor(math.log2(budget / Grid(measure, shape).size))
    doublings = max(doublings, 2 * min(len(free), 4))
    sizes = np.minimum(2 ** ((doublings + np.arange(len(free))[::-1]) // len(free)), _MAX_CELLS[0])
    for _ in range(_MAX_DOUBLINGS + 1):
        for axis, size in zip(free, sizes.tolist(), strict=True):
            shape[axis] = size
        grid = Grid(measure, shape)
        if not _rebalance(sizes, free, events, grid, max_cells):
            break

    # Cells of a whole number of rounding steps show no stripes. Tied places on a map are another
    # matter: new events will be recorded at them too, so there the cells stay small.
    steps = rounding_steps(events)
    coarse = {axis for axis in free if steps[axis] * grid.shape[axis] > box.extent[axis]}
    is_tied_map = {0, 1} <= coarse - set(box.periodic)
    for axis in free[2:] if is_tied_map else free:
        if steps[axis]:
            edges = np.linspace(box.lower[axis], box.upper[axis], grid.shape[axis] + 1)
            shape[axis] = snapped_edges(edges, events[:, axis], steps[axis])
    return shape


def _rebalance(sizes: Array, free: list[int], events: Array, grid: Grid, max_cells: float) -> bool:
    """
    Double the cells of an axis along which the rate varies too quickly. Return whether one was.

    The axis that loses least has its cells halved in return, if the domain has several.

    :param sizes: the cells that `grid` has on each `free` axis. They are changed in place.
    """
    cells = grid.cells()
    pairs = _PairCorrelation(grid, cells.spread(cells.count(events)), cells.spread(cells.masses))
    losses = [pairs.lost_variance(axis, grid.shape[axis]) for axis in free]
    # An axis that may not be doubled, or halved, is ruled out by an extreme loss.
    to_refine = np.where(sizes < min(_MAX_AXIS_CELLS, max_cells), losses, 0)
    to_coarsen = np.where(sizes > _MIN_AXIS_CELLS, losses, np.inf)
    is_coarse_line = (
        grid.dim == 1 and sizes[0] * pairs.half_distance(0) < _MIN_CELLS_PER_LENGTHSCALE
    )
    tolerated = 0 if is_coarse_line else _MAX_IMBALANCE * to_coarsen.min()
    if not to_refine.max() > tolerated:
        return False
    if not is_coarse_line:
        sizes[np.argmin(to_coarsen)] //= 2
    sizes[np.argmax(to_refine)] *= 2
    return True
