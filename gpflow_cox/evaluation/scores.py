"""
Scores of a fit, as the papers report them.

`residuals`, in `checks`, documents the arguments that they share. A model of many types takes a
dict or a list of `events`, and gets a score for each type.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.stats

from .._core.checks import ArrayLike, Seed, as_count, as_number, as_rng
from ..domains import Box, Domain
from ..domains.cells import Cells
from ..domains.measure import Measure, wrap_into
from ..patterns.per_type import PerType
from ..posteriors.base import MAX_CELLS_FOR_DRAWS, RateEstimate, RatePosterior
from . import _counts
from ._counts import GridShape
from .arguments import as_estimate, as_level, as_posterior, for_each_type, observed_events
from .checks import residuals
from .simulation import RateFunction, evaluate_rate


@for_each_type
def squared_error(model: RateEstimate, truth: RateFunction | PerType) -> float:
    """
    Return ∫ (mean rate − truth)² dx over the domain.

    Divide it by the domain's volume for the mean squared error.

    >>> smoother = gc.evaluation.KernelSmoother([1, 2, 3], gc.Box(0, 4), bandwidth=100)
    >>> round(gc.evaluation.squared_error(smoother, lambda X: 1.0), 2)  # 4 × (0.75 − 1)²
    0.25

    :param truth: takes points [N, D] to rates [N] or [N, 1]. It is also asked just past a polygon's
        edge, at the centres of the cells that the edge cuts.
    """
    model = as_estimate(model)
    cells = model.integration_cells(Measure(model.domain), _counts.MAX_CELLS_FOR_MEANS, fineness=64)
    errors = _counts.total_rate(model, cells.centres) - evaluate_rate(truth, cells.centres, "truth")
    return float(cells.masses @ errors**2)


@for_each_type
def rmse(
    model: RateEstimate,
    events: ArrayLike | PerType | None = None,
    *,
    grid_shape: GridShape = None,
    ratio: float = 1.0,
    region: Domain | None = None,
) -> float:
    """
    Return the root mean square of observed less expected counts, over the cells of a grid.

    The arguments are those of `residuals`. Here each half expects 2 events, and they hold 3 and 1:

    >>> smoother = gc.evaluation.KernelSmoother([1, 2, 3, 9], gc.Box(0, 10), bandwidth=1000)
    >>> round(gc.evaluation.rmse(smoother, grid_shape=2), 2)
    1.0
    """
    counts = residuals(model, events, grid_shape=grid_shape, ratio=ratio, region=region)
    return float(np.sqrt(np.mean((counts.observed - counts.expected) ** 2)))


@for_each_type
def nlpl(
    model: RatePosterior,
    events: ArrayLike | PerType | None = None,
    *,
    grid_shape: GridShape = None,
    ratio: float = 1.0,
    region: Domain | None = None,
    num_samples: int = 200,
    seed: Seed = None,
) -> float:
    """
    Return the negative log predictive likelihood: minus the posterior mean of the log-likelihood.

    Lower is better. `events`, `ratio` and `region` are as in `residuals`.

    :param grid_shape: score the counts in these cells, and return the mean for a cell. Without it
        the events are scored as a point process, exactly.
    :param num_samples: how many draws of the rate to score the counts with.
    """
    model = as_posterior(model)
    observed = observed_events(model, events, ratio, region)
    if grid_shape is None:
        num_observations = model.num_observations if events is None else 1
        log_likelihood = model.held_out_log_likelihood(
            observed.events, "Lp", ratio=ratio, num_observations=num_observations, region=region
        )
        return -float(log_likelihood)
    cells = _counts.count_grid(observed.measure, grid_shape, len(observed.events))
    rule = _counts.rule_for_cells(model, cells, MAX_CELLS_FOR_DRAWS)
    means = observed.scale * _counts.sample_integrals(model, rule, num_samples, as_rng(seed))
    return -float(np.mean(scipy.stats.poisson.logpmf(cells.count(observed.events), means)))


@for_each_type
def count_coverage(
    model: RatePosterior,
    events: ArrayLike | PerType | None = None,
    *,
    level: float = 0.9,
    regions: int | Sequence[Domain] = 100,
    size: float = 0.05,
    ratio: float = 1.0,
    region: Domain | None = None,
    num_samples: int = 500,
    seed: Seed = None,
) -> float:
    """
    Return the share of regions whose count lies in its central predictive interval, ends included.

    Counts are whole, so even a perfect model covers more than `level` where they are small.
    `events`, `ratio` and `region` are as in `residuals`.

    :param level: the probability of the intervals.
    :param regions: the regions, or how many boxes to place at random.
    :param size: each such box's share of the domain's bounding box.
    :param num_samples: how many draws of the rate the intervals are found from.
    """
    model = as_posterior(model)
    rng = as_rng(seed)
    observed = observed_events(model, events, ratio, region)
    level = as_level(level)
    cells = model.integration_cells(observed.measure, MAX_CELLS_FOR_DRAWS, fineness=2)
    if isinstance(regions, Domain):
        regions = [regions]
    elif isinstance(regions, Iterable):
        regions = list(regions)
    else:
        regions = _random_boxes(cells, as_count(regions, "regions"), size, rng)
    rule = _rule_for_regions(cells, regions)
    means = observed.scale * _counts.sample_integrals(model, rule, num_samples, rng)

    counts = np.zeros(len(regions), int)
    for index, scored in enumerate(regions):
        wrapped = wrap_into(observed.events, scored.bounds, model.domain.bounds)
        counts[index] = np.sum(scored.contains(wrapped))
    lower_tails = scipy.stats.poisson.cdf(counts, means).mean(axis=0)
    upper_tails = scipy.stats.poisson.sf(counts - 1, means).mean(axis=0)
    return float(np.mean(np.minimum(lower_tails, upper_tails) >= (1 - level) / 2))


def _random_boxes(cells: Cells, count: int, size: float, rng: np.random.Generator) -> list[Domain]:
    """Return boxes around cells drawn by their masses, each moved into the bounding box."""
    if not 0 < as_number(size, "size") <= 1:
        raise ValueError(f"`size` must be a share of the domain, above 0 and up to 1; got {size}.")
    box = cells.measure.bounds
    sides = box.extent * size ** (1 / box.dim)
    centres = cells.choose(count, rng)
    lowers = np.clip(centres - sides / 2, box.lower, np.maximum(box.upper - sides, box.lower))
    return [Box(lower, np.minimum(lower + sides, box.upper)) for lower in lowers]


def _rule_for_regions(cells: Cells, regions: Sequence[Domain]) -> _counts.RegionRule:
    """Return the rule for a user's `regions`, or raise an error if one can hold no events."""
    if not regions:
        raise ValueError("`regions` is empty. Give at least one, or a number to place at random.")
    weights = np.array([cells.masses_within(region) for region in regions])
    empty = np.flatnonzero(~weights.any(axis=1))
    if empty.size:
        raise ValueError(
            f"No event can be observed in entry {empty[0]} of `regions`, {regions[empty[0]]!r}. "
            "Only its part within the domain, or within `region`, is scored. Leave it out, or "
            "check its units."
        )
    return _counts.RegionRule(cells.centres, weights)
