"""The components and first values of a log-Gaussian model on a grid."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from gpflow import set_trainable
from gpflow.functions import Constant, MeanFunction
from gpflow.kernels import Kernel
from gpflow.likelihoods import Gaussian, Likelihood

from .._core.checks import Array
from ..domains import Box
from ..domains.grid import Grid
from ..kernels.checks import check_grid_kernel
from ..likelihoods.counts import CellLikelihood, as_likelihood, cell_likelihood, is_for_counts
from ..patterns.counts import GridCounts
from ..patterns.covariates import Covariates, CovariateSources
from ..posteriors.linear import LinearTerms, Terms
from .grid import Scales, pair_scales, start_spectra

# For the first log rate: the width of the smoothing in cells, and in events how far a cell is drawn
# to its neighbours, and they to the mean rate.
_SMOOTHING_CELLS = 1.5
_WEIGHT_OF_NEIGHBOURS = 20.0
_WEIGHT_OF_MEAN = 0.05


class RankRule(NamedTuple):
    """How many of the prior's functions the solves treat exactly, by default."""

    max_exact_cells: int
    events_per_rank: int
    lowest: int
    highest: int

    def choose(self, num_cells: int, num_events: float) -> int:
        """Return the rank. A small grid is exact, and more events leave more functions to learn."""
        if num_cells <= self.max_exact_cells:
            return num_cells
        return int(np.clip(num_events // self.events_per_rank, self.lowest, self.highest))


class GridOptions(NamedTuple):
    """The arguments of `LGCP` and `KroneckerLaplace` that have these names."""

    kernel: Kernel | None
    likelihood: Likelihood
    mean_function: MeanFunction | None
    covariates: CovariateSources

    @classmethod
    def check(
        cls,
        box: Box,
        kernel: Kernel | None,
        likelihood: Likelihood | None,
        mean_function: MeanFunction | None,
        covariates: CovariateSources,
    ) -> "GridOptions":
        """Return a user's arguments, checked. The default likelihood is the Poisson."""
        likelihood = as_likelihood(likelihood)
        if not isinstance(mean_function, MeanFunction | None):
            raise TypeError(
                "`mean_function` must be one of gpflow.functions, not "
                f"{type(mean_function).__name__}. Pass a plain function in `covariates`."
            )
        if kernel is not None:
            check_grid_kernel(kernel, box)
        return cls(kernel, likelihood, mean_function, covariates)


@dataclass(frozen=True, eq=False)
class GridComponents:
    """
    The prior and the likelihood of a model on a grid, with every default filled in.

    :ivar terms: the intercept and the covariates.
    :ivar data: the likelihood, with the observations in the cells.
    :ivar restart_scales: for a user's kernel, the data's scales, from which it can start again.
    """

    grid: Grid
    kernel: Kernel
    mean_function: MeanFunction | None
    terms: Terms
    data: CellLikelihood
    restart_scales: Scales | None


def grid_start(
    counts: GridCounts,
    num_observations: int,
    options: GridOptions,
    default_kernel: Callable[[Scales, float], Kernel],
) -> tuple[GridComponents, float]:
    """
    Return the components of a model of these counts, and about the mean of f.

    :param default_kernel: takes the data's scales and a typical variance of f.
    """
    kernel, likelihood, mean_function, covariates = options
    has_user_kernel = kernel is not None
    has_intercept = mean_function is None and (is_for_counts(likelihood) or not has_user_kernel)
    level, variance = _typical_moments(counts, likelihood, num_observations)
    if isinstance(likelihood, Gaussian) and mean_function is None and has_user_kernel:
        # With no intercept, the kernel has to account for the level too.
        variance += level**2
    terms = LinearTerms(Covariates(covariates, counts.grid), variance**0.5, intercept=has_intercept)

    scales = _scales(counts, likelihood, variance)
    if kernel is None:
        kernel = default_kernel(scales, variance)
    else:
        are_counts = is_for_counts(likelihood)
        masses = counts.masses if are_counts else (counts.masses > 0).astype(float)
        start_spectra(
            kernel, counts.grid, counts.values, masses, scales.variance, are_counts=are_counts
        )
    if has_intercept:
        mean_function = Constant(level)
        set_trainable(mean_function, False)

    data = cell_likelihood(likelihood, counts, num_observations)
    restart_scales = scales if has_user_kernel else None
    return GridComponents(counts.grid, kernel, mean_function, terms, data, restart_scales), level


def smoothed_log_rate(counts: GridCounts, num_observations: int) -> Array:
    """Return a rough log rate [n], from which Newton's method soon finds the mode."""
    grid, values, masses = counts
    mean_rate = max(values.sum(), 1) / masses.sum()
    widths = [_SMOOTHING_CELLS if axis in grid.edges else 0.0 for axis in range(grid.dim)]
    near_counts = scipy.ndimage.gaussian_filter(values, widths)
    near_masses = scipy.ndimage.gaussian_filter(masses, widths)
    near_rate = (near_counts + _WEIGHT_OF_MEAN) / (near_masses + _WEIGHT_OF_MEAN / mean_rate)
    rate = (values + _WEIGHT_OF_NEIGHBOURS) / (masses + _WEIGHT_OF_NEIGHBOURS / near_rate)
    return np.log(rate / num_observations).ravel()


def _typical_moments(
    counts: GridCounts, likelihood: Likelihood, num_observations: int
) -> tuple[float, float]:
    """Return about the mean and the variance of f."""
    if is_for_counts(likelihood):
        mean_rate = max(counts.values.sum(), 1) / (num_observations * counts.masses.sum())
        return math.log(mean_rate), 1.0
    if isinstance(likelihood, Gaussian):
        observed = counts.values[counts.masses > 0]
        return float(observed.mean()), float(observed.var()) or 1.0
    return 0.0, 1.0


def _scales(counts: GridCounts, likelihood: Likelihood, variance: float) -> Scales:
    """Return rough scales of f. Only counts show them, so other data keep a typical `variance`."""
    if is_for_counts(likelihood):
        return pair_scales(counts.grid, counts.values, counts.masses)
    return Scales(variance, 0.2 * counts.grid.measure.bounds.extent)
