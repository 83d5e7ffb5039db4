"""
The papers' measures of a fit.

Where a function takes `events`, None stands for the model's own, and `ratio` is their rate over
that of one observation of the model's: 3 for three test patterns pooled, 0.25 for the 20% that a
thinning held out. `region` is where they were looked for, if not in the domain, as in a forecast.

A model of many types takes a dict or list of `events`, and gets a score for each type.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import scipy.stats

from .._core.checks import Array, as_count, as_number, as_probabilities, as_rng
from ..domains import Box, Domain
from ..domains.cells import Cells
from ..domains.measure import Measure, wrap_into
from ..posteriors.base import MAX_CELLS_FOR_DRAWS, RateEstimate, RatePosterior
from . import common
from .checks import residuals
from .common import for_each_type
from .simulation import evaluate_rate


@for_each_type
def squared_error(model: RateEstimate, truth: Callable[[Array], Any]) -> float:
    """
    ∫ (mean rate − truth)² dx over the domain. Divide by its volume for the mean squared error.

    :param truth: takes points [N, D] to rates [N] or [N, 1]. It is also asked just past a polygon's
        edge, at the centres of the cells that the edge cuts.
    """
    model = common.as_estimate(model)
    cells = model.integration_cells(Measure(model.domain), common.CELLS_FOR_MEANS, fineness=64)
    rates = model.predict_intensity(cells.centres).numpy().sum(axis=1)
    return float(cells.masses @ (rates - evaluate_rate(truth, cells.centres, "truth")) ** 2)


@for_each_type
def rmse(
    model: RateEstimate,
    events: Any = None,
    *,
    grid_shape: Any = None,
    ratio: float = 1.0,
    region: Domain | None = None,
) -> float:
    """The root mean square of observed less expected counts, over the cells of `residuals`."""
    table = residuals(model, events, grid_shape=grid_shape, ratio=ratio, region=region)
    return float(np.sqrt(np.mean((table.observed - table.expected) ** 2)))


@for_each_type
def nlpl(
    model: RatePosterior,
    events: Any = None,
    *,
    grid_shape: Any = None,
    ratio: float = 1.0,
    region: Domain | None = None,
    num_samples: int = 200,
    seed: Any = None,
) -> float:
    """
    The negative log predictive likelihood: minus the posterior mean of the log-likelihood.

    :param grid_shape: score the counts in these cells, and give the mean for a cell, from
        `num_samples` draws. Without it the events are scored as a point process, exactly.
    """
    model = common.as_model(model)
    points, scale, measure = common.events_to_judge(model, events, ratio, region)
    if grid_shape is None:
        repeats = model.num_observations if events is None else 1
        bound = model.held_out_log_likelihood(
            points, "Lp", ratio=ratio, num_observations=repeats, region=region
        )
        return -float(bound)
    cells = common.grid(measure, grid_shape, len(points))
    rule = common.subdivide(model, cells, MAX_CELLS_FOR_DRAWS)
    means = scale * common.sample_integrals(model, *rule, num_samples, as_rng(seed))
    return -float(np.mean(scipy.stats.poisson.logpmf(cells.count(points), means)))


def _random_boxes(cells: Cells, count: int, size: Any, rng: np.random.Generator) -> list[Domain]:
    if not 0 < as_number(size, "size") <= 1:
        raise ValueError(f"`size` must be a share of the domain, above 0 and up to 1; got {size}.")
    box = cells.measure.bounds
    sides = box.extent * size ** (1 / box.dim)
    centres = cells.choose(count, rng)
    lowers = np.clip(centres - sides / 2, box.lower, np.maximum(box.upper - sides, box.lower))
    return [Box(lower, np.minimum(lower + sides, box.upper)) for lower in lowers]


@for_each_type
def count_coverage(
    model: RatePosterior,
    events: Any = None,
    *,
    level: float = 0.9,
    regions: int | Sequence[Domain] = 100,
    size: float = 0.05,
    ratio: float = 1.0,
    region: Domain | None = None,
    num_samples: int = 500,
    seed: Any = None,
) -> float:
    """
    The share of regions whose count lies in its central predictive interval, ends included.

    Counts are whole, so even a perfect model covers more than `level` where they are small.

    :param regions: the regions, or how many boxes to place at random.
    :param size: each such box's share of the domain's bounding box.
    """
    model, rng = common.as_model(model), as_rng(seed)
    points, scale, measure = common.events_to_judge(model, events, ratio, region)
    (level,) = as_probabilities(as_number(level, "level"), "level")
    cells = model.integration_cells(measure, MAX_CELLS_FOR_DRAWS, fineness=2)
    if isinstance(regions, Domain):
        regions = [regions]
    elif not isinstance(regions, Iterable):
        regions = _random_boxes(cells, as_count(regions, "regions"), size, rng)
    if not (regions := list(regions)):
        raise ValueError("`regions` is empty. Give at least one, or a number to place at random.")
    matrix = np.array([cells.masses_within(region) for region in regions])
    if (empty := np.flatnonzero(~matrix.any(axis=1))).size:
        raise ValueError(
            f"No event can be observed in entry {empty[0]} of `regions`, {regions[empty[0]]!r}. "
            "Only its part within the domain, or within `region`, is scored. Leave it out, or "
            "check its units."
        )
    means = scale * common.sample_integrals(model, cells.centres, matrix, num_samples, rng)
    box = model.domain.bounds
    counts = np.array([np.sum(r.contains(wrap_into(points, r.bounds, box))) for r in regions])
    at_most = scipy.stats.poisson.cdf(counts, means).mean(axis=0)
    at_least = scipy.stats.poisson.sf(counts - 1, means).mean(axis=0)
    return float(np.mean(np.minimum(at_most, at_least) >= (1 - level) / 2))
