"""The counts that a model predicts in the cells of a grid, or in other regions."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from .._core.checks import Array, as_count, counts_per_axis, require_memory
from .._core.warnings import ConvergenceWarning, warn_caller
from ..domains.cells import Cells
from ..domains.measure import Measure
from ..posteriors.base import RateEstimate, RatePosterior

# About the most cells on which the mean rate is integrated.
MAX_CELLS_FOR_MEANS = 2**18
EVENTS_PER_CELL = 10

# A number of cells for all axes or for each. None stands for the default.
GridShape: TypeAlias = int | Sequence[int] | None


class RegionRule(NamedTuple):
    """
    A quadrature rule for each of R regions, on points that they share.

    :ivar points: [C, D].
    :ivar weights: [R, C]. Its product with the rate at the points is the count in each region.
    """

    points: Array
    weights: Array | scipy.sparse.csr_array


def count_grid(measure: Measure, grid_shape: GridShape, num_events: int) -> Cells:
    """Return equal cells of a user's `grid_shape`, or by default with about ten events in each."""
    dim = measure.domain.dim
    if grid_shape is None:
        grid_shape = max(round((num_events / EVENTS_PER_CELL) ** (1 / dim)), 2)
    shape = counts_per_axis(grid_shape, dim, "grid_shape")
    require_memory(40.0 * np.prod(shape, dtype=float), f"A `grid_shape` of {shape}", "Lower it.")
    return Cells(measure, shape)


def rule_for_cells(model: RateEstimate, cells: Cells, max_points: int) -> RegionRule:
    """Return the rule for each of the cells, on points that resolve the model's rate."""
    fine = model.subdivide(cells, max_points)
    positions = cells.index(fine.centres), np.arange(len(fine.masses))
    shape = len(cells.masses), len(fine.masses)
    return RegionRule(fine.centres, scipy.sparse.csr_array((fine.masses, positions), shape))


def expected_counts(model: RateEstimate, cells: Cells) -> Array:
    """Return the expected count [C] in one observation of each cell."""
    rule = rule_for_cells(model, cells, MAX_CELLS_FOR_MEANS)
    counts = rule.weights @ total_rate(model, rule.points)
    total = np.sum(model.integrate(cells.measure))
    if not np.isclose(counts.sum(), total, rtol=0.01, atol=0):
        warn_caller(
            f"The rate of `model` is too sharp to be summed over cells: they hold "
            f"{counts.sum():.4g} events of {total:.4g}. Check the units of its lengthscale or "
            "bandwidth, or raise `grid_shape`.",
            ConvergenceWarning,
        )
    return counts


def total_rate(model: RateEstimate, points: Array) -> Array:
    """Return the mean rate [N] at points [N, D], summed over any types."""
    return model.predict_intensity(points).numpy().sum(axis=1)


def sample_integrals(
    model: RatePosterior, rule: RegionRule, num_samples: int, rng: np.random.Generator
) -> Array:
    """Return joint draws [S, R] of the integral of the rate over each of the rule's regions."""
    batches = model.predictive_draws([rule.points], as_count(num_samples, "num_samples"), rng)
    return np.concatenate([(rule.weights @ rates.numpy().sum(axis=2).T).T for (rates,) in batches])
