"""Whether a fitted model could have produced a pattern. The shared arguments are as in `scores`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.stats

from .._core.checks import Array, as_count, as_floats, as_rng
from ..domains import Box, Domain
from ..posteriors.base import RateEstimate, RatePosterior
from . import common
from .common import for_each_type


@dataclass(frozen=True, eq=False)
class Residuals:
    """
    Counts in the C cells of a grid in which events could be observed.

    :ivar centres: [C, D].
    :ivar observed: [C].
    :ivar expected: [C].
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
    events: Any = None,
    *,
    grid_shape: Any = None,
    ratio: float = 1.0,
    region: Domain | None = None,
) -> Residuals:
    """
    Observed and expected counts on a grid over the bounding box of the domain or the `region`.

    :param grid_shape: cells for all axes or for each; by default about one for ten events. Each
        site is a cell of its own.
    """
    model = common.as_estimate(model)
    points, scale, measure = common.events_to_judge(model, events, ratio, region)
    cells = common.grid(measure, grid_shape, len(points))
    expected = scale * common.expected_counts(model, cells)
    return Residuals(cells.centres, cells.count(points), expected, cells.kept)


@dataclass(frozen=True, eq=False)
class TimeRescaling:
    """
    Events on the clock of the expected count, where under a good model they have rate 1.

    :ivar times: the expected count up to each event, in order, [N].
    :ivar statistic: the Kolmogorov–Smirnov distance of the `gaps` from the unit exponential.
    :ivar p_value: of that distance.
    """

    times: Array
    statistic: float
    p_value: float

    @property
    def gaps(self) -> Array:
        """Between each event and the one before, or the start, [N]."""
        return np.diff(self.times, prepend=0)


@for_each_type
def time_rescaling(model: RateEstimate, events: Any = None, *, ratio: float = 1.0) -> TimeRescaling:
    """The time-rescaling test of the mean rate, on a domain that is an interval."""
    model = common.as_estimate(model)
    if not isinstance(model.domain, Box) or model.domain.dim != 1:
        raise ValueError(
            f"Time-rescaling needs a `model` on an interval, not on {model.domain!r}. Use "
            "`residuals` or `posterior_predictive_check`."
        )
    points, scale, _ = common.events_to_judge(model, events, ratio)
    if not len(points):
        raise ValueError("There are no `events` to rescale. Give at least one.")
    cells = model.integration_cells(model.pattern.measure, 2**16, fineness=64)
    counts = cells.spread(cells.masses * model.predict_intensity(cells.centres).numpy().sum(axis=1))
    edges: Any = cells.edges[0]
    times = scale * np.interp(np.sort(points[:, 0]), edges, np.r_[0, np.cumsum(counts)])
    test = scipy.stats.kstest(np.diff(times, prepend=0), "expon")
    return TimeRescaling(times, float(test.statistic), float(test.pvalue))


@dataclass(frozen=True, eq=False)
class PredictiveCheck:
    """
    A statistic of a pattern, beside its values in patterns simulated from the posterior.

    :ivar observed: a number, or an array.
    :ivar simulated: [S, ...].
    """

    observed: Array
    simulated: Array

    @property
    def p_value(self) -> Any:
        """The share of simulations above the observed value, ties counting half."""
        return np.mean(np.sign(self.simulated - self.observed) + 1, axis=0) / 2


@for_each_type
def posterior_predictive_check(
    model: RatePosterior,
    events: Any = None,
    *,
    statistic: Callable[[Array], Any] | None = None,
    ratio: float = 1.0,
    num_samples: int = 100,
    seed: Any = None,
) -> PredictiveCheck:
    """
    Compare a pattern with `num_samples` simulated ones, each from its own draw of the rate.

    :param statistic: takes events [N, D] to a number or an array. By default the number of pairs
        that share a cell of a grid with one cell for each event. A `p_value` near 0 then means
        clustering that the rate does not explain, and one near 1 means that events keep apart.
    """
    model, rng = common.as_model(model), as_rng(seed)
    points, scale, _ = common.events_to_judge(model, events, ratio)
    if statistic is None:
        small = common.grid(model.pattern.measure, None, 10 * len(points))

        def statistic(pattern: Array) -> float:
            counts = small.count(pattern)
            return counts @ (counts - 1) / 2

    def measure(pattern: Array) -> Array:
        value = as_floats(statistic(pattern), "statistic", booleans=True)
        if np.isnan(value).any():
            raise ValueError(
                f"`statistic` is NaN for a pattern of {len(pattern)} events. Give it a value for "
                "every pattern, an empty one too."
            )
        return value

    observed = measure(points)
    cells = model.integration_cells(model.pattern.measure, common.CELLS_FOR_MEANS, fineness=2)
    count = as_count(num_samples, "num_samples")
    simulated = [
        measure(cells.scatter(scale * rates, rng))
        for (batch,) in model.predictive_draws([cells.centres], count, rng)
        for rates in batch.numpy().sum(axis=2)
    ]
    return PredictiveCheck(observed[()], np.array(simulated))
