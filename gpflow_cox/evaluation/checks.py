"""
Checks of whether a fitted model could have produced a pattern.

A model of many types takes a dict or a list of `events`, and gets a result for each type.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.stats

from .._core.checks import Array, ArrayLike, Seed, as_count, as_floats, as_rng
from ..domains import Box, Domain
from ..domains.cells import Cells
from ..patterns.per_type import PerType
from ..posteriors.base import RateEstimate, RatePosterior
from . import _counts
from ._counts import GridShape
from .arguments import as_estimate, as_posterior, for_each_type, observed_events

_MAX_CELLS_FOR_RESCALING = 2**16


@dataclass(frozen=True, eq=False)
class Residuals:
    """
    Counts in the C cells of a grid in which events could be observed, as `residuals` returns them.

    :ivar centres: the centres of the cells, [C, D].
    :ivar observed: the number of events in each, [C].
    :ivar expected: the number that the model expects, [C].
    :ivar mask: which cells of the whole grid these are: `image[mask] = residuals.pearson`.
    """

    centres: Array
    observed: Array
    expected: Array
    mask: Array

    @property
    def pearson(self) -> Array:
        """(observed − expected) / √expected, [C]. Under a good model its variance is about 1."""
        scale = np.sqrt(np.maximum(self.expected, np.finfo(float).tiny))
        return (self.observed - self.expected) / scale


@for_each_type
def residuals(
    model: RateEstimate,
    events: ArrayLike | PerType | None = None,
    *,
    grid_shape: GridShape = None,
    ratio: float = 1.0,
    region: Domain | None = None,
) -> Residuals:
    """
    Return observed and expected counts on a grid over the bounding box of the domain or `region`.

    >>> smoother = gc.evaluation.KernelSmoother([1, 2, 3, 9], gc.Box(0, 10), bandwidth=1000)
    >>> gc.evaluation.residuals(smoother, grid_shape=2).pearson.round(2)
    array([ 0.71, -0.71])

    :param model: a fitted model, or a `KernelSmoother`.
    :param events: the events [N, D] to compare it with. By default its own.
    :param grid_shape: the number of cells, for all axes or for each. By default there is about one
        for ten events. Each site is a cell of its own.
    :param ratio: the rate of the events over that of one observation of the model's: 3 for three
        test patterns pooled, or 0.25 for the 20% that a thinning held out.
    :param region: where the events were looked for, if not in the domain, as in a forecast.
    """
    model = as_estimate(model)
    observed = observed_events(model, events, ratio, region)
    cells = _counts.count_grid(observed.measure, grid_shape, len(observed.events))
    expected = observed.scale * _counts.expected_counts(model, cells)
    return Residuals(cells.centres, cells.count(observed.events), expected, cells.kept)


@dataclass(frozen=True, eq=False)
class TimeRescaling:
    """
    Events on the clock of the expected count, where under a good model they have rate 1.

    :ivar times: the expected count up to each event, in order, [N].
    :ivar statistic: the Kolmogorov–Smirnov distance of the `gaps` from the unit exponential.
    :ivar p_value: the chance of at least that distance, if the model is right.
    """

    times: Array
    statistic: float
    p_value: float

    @property
    def gaps(self) -> Array:
        """The time [N] from the event before, or from the start, to each event."""
        return np.diff(self.times, prepend=0)


@for_each_type
def time_rescaling(
    model: RateEstimate, events: ArrayLike | PerType | None = None, *, ratio: float = 1.0
) -> TimeRescaling:
    """
    Return the time-rescaling test of the mean rate, on a domain that is an interval.

    The arguments are as in `residuals`. A small `p_value` speaks against the model.
    """
    model = as_estimate(model)
    if not isinstance(model.domain, Box) or model.domain.dim != 1:
        raise ValueError(
            f"Time-rescaling needs a `model` on an interval, not on {model.domain!r}. Use "
            "`residuals` or `posterior_predictive_check`."
        )
    observed = observed_events(model, events, ratio)
    if not len(observed.events):
        raise ValueError("There are no `events` to rescale. Give at least one.")
    cells = model.integration_cells(model.pattern.measure, _MAX_CELLS_FOR_RESCALING, fineness=64)
    counts = cells.spread(cells.masses * _counts.total_rate(model, cells.centres))
    cumulative = np.r_[0, np.cumsum(counts)]
    edges = np.asarray(cells.edges[0])
    times = observed.scale * np.interp(np.sort(observed.events[:, 0]), edges, cumulative)
    test = scipy.stats.kstest(np.diff(times, prepend=0), "expon")
    return TimeRescaling(times, float(test.statistic), float(test.pvalue))


@dataclass(frozen=True, eq=False)
class PredictiveCheck:
    """
    A statistic of a pattern, beside its values in patterns simulated from the posterior.

    :ivar observed: its value in the pattern, a number or an array.
    :ivar simulated: its value in each simulation, [S, ...].
    """

    observed: Array
    simulated: Array

    @property
    def p_value(self) -> float | Array:
        """The share of simulations above the observed value, ties counting half."""
        return np.mean(np.sign(self.simulated - self.observed) + 1, axis=0) / 2


@for_each_type
def posterior_predictive_check(
    model: RatePosterior,
    events: ArrayLike | PerType | None = None,
    *,
    statistic: Callable[[Array], ArrayLike] | None = None,
    ratio: float = 1.0,
    num_samples: int = 100,
    seed: Seed = None,
) -> PredictiveCheck:
    """
    Compare a pattern with simulated ones, each from its own draw of the rate.

    `events` and `ratio` are as in `residuals`.

    :param statistic: takes events [N, D] to a number or an array. By default the number of pairs
        that share a cell of a grid with one cell for each event. A `p_value` near 0 then means
        clustering that the rate does not explain, and one near 1 means that events keep apart.
    :param num_samples: how many patterns to simulate.
    :returns: the statistic of the pattern and of each simulation.
    """
    model = as_posterior(model)
    rng = as_rng(seed)
    observed = observed_events(model, events, ratio)
    if statistic is None:
        num_events = _counts.EVENTS_PER_CELL * len(observed.events)
        cell_per_event = _counts.count_grid(model.pattern.measure, None, num_events)
        statistic = functools.partial(_count_close_pairs, cell_per_event)
    observed_value = _evaluate_statistic(statistic, observed.events)

    cells = model.integration_cells(model.pattern.measure, _counts.MAX_CELLS_FOR_MEANS, fineness=2)
    num_samples = as_count(num_samples, "num_samples")
    simulated_values = []
    for (batch,) in model.predictive_draws([cells.centres], num_samples, rng):
        for rates in batch.numpy().sum(axis=2):
            simulated = cells.scatter(observed.scale * rates, rng)
            simulated_values.append(_evaluate_statistic(statistic, simulated))
    return PredictiveCheck(observed_value[()], np.array(simulated_values))


def _count_close_pairs(cells: Cells, events: Array) -> float:
    """Return the number of pairs of events that share a cell."""
    counts = cells.count(events)
    return counts @ (counts - 1) / 2


def _evaluate_statistic(statistic: Callable[[Array], ArrayLike], events: Array) -> Array:
    """Return a user's statistic of some events, checked."""
    value = as_floats(statistic(events), "statistic", booleans=True)
    if np.isnan(value).any():
        raise ValueError(
            f"`statistic` is NaN for a pattern of {len(events)} events. Give it a value for "
            "every pattern, an empty one too."
        )
    return value
