"""The grid and the starting values that a log-Gaussian model takes from its counts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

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

_BUDGETS = (2**9, 2**14, 2**16)  # Cells in all, for one, two and more axes.
_CELLS_PER_EVENT, _FEWEST_CELLS = 128, 2**10
_LONGEST_AXIS, _SHORTEST_AXIS = 2**11, 16
_IMBALANCE = 6  # How many times more the cells may blur the rate along one axis than another.
_CELLS_PER_LENGTHSCALE = 8  # The least on a lone axis.
_MOST_MOVES = 8
_PAIRS, _MOST_CELLS_FOR_PAIRS = 2000, 2**18
_LEAST_VARIANCE = 0.05


@dataclass(frozen=True, eq=False)
class Scales:
    """The variance of the log rate, and its lengthscale on each axis [D]."""

    variance: float
    lengthscales: Array


class _Pairs:
    """
    Pairs of events, in cells merged until there are enough. Under a log-Gaussian rate, the
    logarithm of the excess of pairs at a distance is the kernel there.
    """

    def __init__(self, grid: Grid, counts: Array, masses: Array) -> None:
        total = counts.sum()
        while total**2 < _PAIRS * np.count_nonzero(masses) or counts.size > _MOST_CELLS_FOR_PAIRS:
            axis = max(grid.edges, key=counts.shape.__getitem__, default=None)
            if axis is None or counts.shape[axis] < 8:
                break
            starts = np.arange(0, counts.shape[axis], 2)
            counts, masses = (np.add.reduceat(x, starts, axis) for x in (counts, masses))
        self._counts, self._expected = counts, masses * (total / masses.sum())
        self.shape, self.variance = counts.shape, self.covariance(0, 0)

    def covariance(self, axis: int, lag: int) -> float:
        pairs, by_chance = (
            np.sum(x[lag:] * x[: len(x) - lag])
            for x in (np.moveaxis(self._counts, axis, 0), np.moveaxis(self._expected, axis, 0))
        )
        return math.log((pairs - (lag == 0) * self._counts.sum() + 1) / (by_chance + 1))

    def half_distance(self, axis: int) -> float:
        """The share of an axis over which the kernel halves: about a Matérn's lengthscale."""
        if self.variance < _LEAST_VARIANCE:
            return LENGTHSCALE_MODE
        lag = 1
        while lag < self.shape[axis] and self.covariance(axis, lag) > self.variance / 2:
            lag = math.ceil(1.3 * lag)
        return min(lag / self.shape[axis], 1)

    def blur(self, axis: int, size: int) -> float:
        """About how much of the variance is lost within each of `size` cells along an axis."""
        drop = max(self.variance - self.covariance(axis, 1), 0) + _LEAST_VARIANCE
        return drop * (self.shape[axis] / size) ** 1.5


def pair_scales(grid: Grid, counts: Array, masses: Array) -> Scales:
    """Rough scales, from the pairs of events."""
    pairs = _Pairs(grid, counts, masses)
    shares = np.array([pairs.half_distance(a) if a in grid.edges else 1.0 for a in range(grid.dim)])
    for axes, part in grid.sites:
        shares[axes] = min(2 * part.volume ** (-1 / part.dim), LENGTHSCALE_MODE)
    return Scales(max(pairs.variance, _LEAST_VARIANCE), shares * grid.measure.bounds.extent)


def rounding_steps(events: Array) -> list[float]:
    """On each axis, the step to which nearly all the coordinates are rounded, or 0."""
    return [rounding_step(x, least_share=0.95) for x in events.T]


def _shared_equally(budget: float, num_axes: int) -> Array:
    """Powers of two that multiply to at most the budget."""
    doublings = max(math.floor(math.log2(budget)), 2 * min(num_axes, 4))
    return 2 ** ((doublings + np.arange(num_axes)[::-1]) // num_axes)


def default_shape(
    events: Array, measure: Measure, given: list[Array | None], most: float = math.inf
) -> list[Any]:
    """
    For each axis, its `given` edges or cells chosen from the events. They are shared equally among
    the axes, unless the rate varies far more quickly along some than along others.
    """
    box, sites = measure.bounds, measure.site_axes()
    free = [axis for axis in range(box.dim) if given[axis] is None and axis not in sites]
    shape: list[Any] = [1 if x is None else x for x in given]
    if not free:
        return shape
    budget: float = _BUDGETS[min(box.dim, len(_BUDGETS)) - 1]
    budget = min(budget, most, max(_CELLS_PER_EVENT * len(events), _FEWEST_CELLS))
    sizes = np.minimum(_shared_equally(budget / Grid(measure, shape).size, len(free)), _BUDGETS[0])

    for move in range(_MOST_MOVES + 1):
        for axis, size in zip(free, sizes.tolist(), strict=True):
            shape[axis] = size
        cells = (grid := Grid(measure, shape)).cells()
        pairs = _Pairs(grid, cells.spread(cells.count(events)), cells.spread(cells.masses))
        blurs = np.array([pairs.blur(axis, shape[axis]) for axis in free])
        needy = np.where(sizes < min(_LONGEST_AXIS, most), blurs, 0)
        ample = np.where(sizes > _SHORTEST_AXIS, blurs, np.inf)
        alone = box.dim == 1 and sizes[0] * pairs.half_distance(0) < _CELLS_PER_LENGTHSCALE
        if move == _MOST_MOVES or not needy.max() > (0 if alone else _IMBALANCE * ample.min()):
            break
        sizes[np.argmin(ample)] //= 1 if alone else 2
        sizes[np.argmax(needy)] *= 2

    # Cells of a whole number of rounding steps show no stripes. Tied places on a map are another
    # matter: new events will be recorded at them too, so there the cells stay small.
    steps = rounding_steps(events)
    coarse = [axis for axis in free if steps[axis] * shape[axis] > box.extent[axis]]
    tied_map = {0, 1} <= set(coarse) - set(box.periodic)
    for axis in free[2 * tied_map :]:
        if steps[axis]:
            edges = np.linspace(box.lower[axis], box.upper[axis], shape[axis] + 1)
            shape[axis] = snapped_edges(edges, events[:, axis], steps[axis])
    return shape


def halved_cells(events: Array, grid: Grid) -> list[Array | None]:
    """The edges of cells half as wide. Those of whole rounding steps stay so."""
    edges = grid.halved_edges()
    for axis, (step, own) in enumerate(zip(rounding_steps(events), edges, strict=True)):
        if own is not None and 0 < step < 2.1 * np.median(np.diff(own)):
            edges[axis] = snapped_edges(own, events[:, axis], step)
    return edges


def start_spectra(
    kernel: Kernel, grid: Grid, values: Array, masses: Array, level: float, *, counts: bool
) -> None:
    """
    Initialise the spectral mixtures that lack values, each from the series along its axis.

    :param level: the variance of the log rate.
    :param counts: whether the `values` are counts, whose logarithms make the series.
    """
    for leaf in leaves(kernel):
        if not (isinstance(leaf, SpectralMixture) and leaf.needs_initialising):
            continue
        axis = single_axis(leaf, grid.dim)
        y, e = (np.moveaxis(x, axis, 0).reshape(x.shape[axis], -1) for x in (values, masses))
        seen = e.any(axis=1)
        y, e = y[seen], e[seen]
        # Each place's own mean is taken out, so that a place that is missing at times is no signal.
        means = y.sum(axis=0) / np.maximum(e.sum(axis=0), np.finfo(float).tiny)
        if counts:
            series = np.log((y.sum(axis=1) + 0.5) / (e @ means + 0.5))
        else:
            series = (y.sum(axis=1) - e @ means) / e.sum(axis=1)
        if (axis not in grid.edges and grid.shape[axis] == 1) or len(series) < 4:
            raise ValueError(
                f"The SpectralMixture in `kernel` cannot be started from {len(series)} cells on "
                f"axis {axis}. Give it `variances`, `frequencies` and `lengthscales`."
            )
        rest = max(level - float(np.var(series)), 0.0)
        leaf.initialise(grid.centres([axis])[seen, axis], series, level_variance=rest)


def given_shape(
    grid_shape: int | Sequence[int], edges: Sequence[Array | None]
) -> list[int | Array]:
    """Return for each axis the edges that are given, or else a user's `grid_shape`, checked."""
    sizes = counts_per_axis(grid_shape, len(edges), "grid_shape")
    return [size if given is None else given for size, given in zip(sizes, edges, strict=True)]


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
        shape = default_shape(events, measure, given, max_cells)
    else:
        shape = given_shape(grid_shape, given)
    return checked_grid(measure, shape, uses_fft, LOWER_GRID_SHAPE)
