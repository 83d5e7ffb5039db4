"""The log-Gaussian Cox process on a grid, by Laplace's approximation."""

import functools
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import tensorflow as tf
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood

from .._core.checks import Array, as_choice, as_count
from .._core.graphs import no_autograph
from ..defaults.grid import Scales, halved_cells
from ..defaults.kernels import check_grid_kernel, kernel_for_grid
from ..domains import Domain
from ..domains.base import as_domain
from ..domains.measure import Measure, as_measure
from ..likelihoods.counts import is_for_counts
from ..posteriors.laplace import fisher
from ..posteriors.laplace import mode as laplace
from ..posteriors.laplace.cell_rates import CellRates
from ..posteriors.laplace.factors import GridFactor, coupled_axes, factorise, is_too_large_to_form
from ..posteriors.laplace.kriged import KrigedPosterior
from ..posteriors.laplace.posterior import GridPosterior
from . import diagnostics
from ._gridded import Counts, Gridded, as_likelihood, bin_events, check_counts, read_counts
from ._laplace_model import Components, LaplaceModel, as_mean_function
from .base import require_float64

_RANKS_FOR_LEARNING = 400, 700
_HIGH_RANK = 1024  # For the posterior, and for learning on a grid that it makes exact.
_EVENTS_PER_RANK, _MANY_EVENTS = 20, 20_000


class KroneckerLaplace(LaplaceModel):
    """
    A Cox process with rate exp(f), fitted to the counts in the cells of a grid.

    This is the method of Flaxman, Wilson, Neill, Nickisch and Smola (2015). Whatever is not given
    is chosen from the events. The transforms of the parameters of `kernel`, `likelihood` and
    `mean_function` are rescaled, in place.

    :param events: [N, D], pooled over the observations. For counts see `from_counts`.
    :param domain: the window in which they were observed, with any number of axes.
    :param kernel: of f: a product of GPflow kernels, each on its own axis.
    :param grid_shape: the number of equal cells, for all axes or for each.
    :param edges: for each axis, the edges of its cells, or None to leave it to `grid_shape`.
    :param likelihood: of a cell's count. By default Poisson.
    :param mean_function: of f. Without one, a rate has an intercept that is integrated out.
    :param covariates: a list or dict of `Raster`s and of functions from points [N, D] to [N].
    :param num_observations: how many times the window was observed.
    :param exposure: a known multiplier of the rate: a `Raster`, an array over the domain's bounding
        box, or a number. It is 0 where nothing could be observed.
    :param log_determinant: "stochastic" estimates that of the marginal likelihood from
        `num_probes` fixed probes. "fiedler" bounds it, which is quicker but smooths too much.
    :param rank: how many of the prior's eigenfunctions are treated exactly, which speeds the solves
        and steadies the estimates. With one for each cell nothing is estimated.
    :param num_samples: the draws from which the rest of the posterior variance is estimated.
    :param correct_mean: move the mean of a log rate from the mode to where the mean rate agrees
        with the counts. Without this it is too high wherever the variance is large.
    """

    def __init__(
        self,
        events: Any,
        domain: Domain,
        *,
        kernel: Kernel | None = None,
        grid_shape: int | Sequence[int] | None = None,
        edges: Any = None,
        likelihood: Likelihood | None = None,
        mean_function: MeanFunction | None = None,
        covariates: Any = None,
        num_observations: int = 1,
        exposure: Any = None,
        log_determinant: Literal["stochastic", "fiedler"] = "stochastic",
        num_probes: int | None = None,
        rank: int | None = None,
        num_samples: int | None = None,
        correct_mean: bool = True,
    ) -> None:
        require_float64()
        measure = as_measure(as_domain(domain, "domain"), exposure)
        likelihood = as_likelihood(likelihood)
        mean_function = as_mean_function(mean_function)
        num_observations = as_count(num_observations, "num_observations")
        options = {
            "log_determinant": as_choice(
                log_determinant, ["stochastic", "fiedler"], "log_determinant"
            ),
            "correct_mean": as_choice(correct_mean, [True, False], "correct_mean"),
        }
        for name, value in {
            "num_probes": num_probes,
            "rank": rank,
            "num_samples": num_samples,
        }.items():
            options[name] = value if value is None else as_count(value, name)
        if kernel is not None:
            check_grid_kernel(kernel, measure.bounds)
        uses_fft = functools.partial(_uses_fft, kernel, measure)
        if isinstance(events, Counts):
            gridded = read_counts(events.values, measure, edges, likelihood, uses_fft)
        else:
            gridded = bin_events(events, measure, grid_shape, edges, uses_fft=uses_fft)
            check_counts(gridded.values, likelihood)
        start_kernel = functools.partial(_started_kernel, kernel, gridded, likelihood)
        components = Components.choose(
            gridded, num_observations, kernel, likelihood, mean_function, covariates, start_kernel
        )
        super().__init__(gridded, num_observations, components)
        del gridded, start_kernel  # On the largest grids memory is short.
        self._options = options | {"covariates": covariates}
        dense_spectra = self._prepare(options["rank"] or self._default_rank())
        for source in self._sources(dense_spectra):
            fisher.scale_parameters(source)

    def _default_rank(self) -> int:
        """Return that of the head for learning."""
        if self._grid.size <= _HIGH_RANK:
            return self._grid.size
        return int(np.clip(self._data.total // _EVENTS_PER_RANK, *_RANKS_FOR_LEARNING))

    def _factors(self) -> list[GridFactor]:
        return factorise(self.kernel, self._grid, is_too_large_to_form)

    def _finer_edges(self) -> list[Array | None]:
        return halved_cells(self.events, self._grid)

    @no_autograph
    def log_marginal_likelihood(
        self, log_determinant: Literal["stochastic", "fiedler"] | None = None
    ) -> tf.Tensor:
        """
        Laplace's approximation to that of the counts. With "fiedler" it is a lower bound on that.

        :param log_determinant: by default as the model was built.
        """
        choice = as_choice(log_determinant, [None, "stochastic", "fiedler"], "log_determinant")
        is_bound = (choice or self._options["log_determinant"]) == "fiedler"
        probes = self._options["num_probes"] or (4 if self._data.total < _MANY_EVENTS else 2)
        return self._evaluate(None if is_bound else probes, laplace.report)

    def _new_rates(self) -> CellRates:
        options, terms = self._options, self._terms
        budget = 2**21 if self._data.total < _MANY_EVENTS else 2**20
        num_samples = options["num_samples"] or int(np.clip(budget // self._grid.size, 32, 256))
        corrects_mean = options["correct_mean"] and is_for_counts(self.likelihood)
        posterior: GridPosterior | KrigedPosterior
        if self._has_circulant():
            moments, pathwise = self._moments(num_samples, self._data if corrects_mean else None)
            laplace.report(moments.covariance.converged)
            posterior = self._kriged(moments, pathwise)
        else:
            posterior = self._eigen_posterior(num_samples, corrects_mean)
        return CellRates(posterior, self._grid, terms.covariates, self._mean_at, terms)

    def _eigen_posterior(self, num_samples: int, corrects_mean: bool) -> GridPosterior:
        """Return the posterior of a prior whose factors are all dense."""
        _, mean, mode = self._laplace()
        laplace.report(mode.converged)
        posterior = GridPosterior(
            self._factors(),
            tf.stop_gradient(mean),
            self._terms.on_grid,
            self._data,
            mode,
            self._options["rank"] or _HIGH_RANK,
            num_samples,
        )
        if corrects_mean:
            posterior.correct_mean()
        return posterior

    def diagnose(self) -> list[str]:
        if not self._has_rate():
            return super().diagnose()
        if not self._has_events:
            return []
        cure = (
            "Use `refine` or a higher `grid_shape`. If the peaks are only repeated coordinates, "
            "use likelihood=gpflow_cox.likelihoods.NegativeBinomial() for the smooth rate beneath."
        )
        return list(diagnostics.of_grid(self._factors(), self._grid, self.events, cure))


def _uses_fft(kernel: Kernel | None, measure: Measure, shape: Sequence[int]) -> bool:
    """Return whether a user's kernel couples so many cells that it cannot be formed."""
    groups = [] if kernel is None else coupled_axes(kernel, measure)
    return any(is_too_large_to_form([shape[axis] for axis in axes]) for axes in groups)


def _started_kernel(
    kernel: Any, gridded: Gridded, likelihood: Likelihood, variance: float
) -> tuple[Kernel, Scales]:
    """Return the user's kernel, started, or the default one, and the data's scales."""
    grid = gridded.grid
    if kernel is not None:
        factorise(kernel, grid, is_too_large_to_form)
    scales = gridded.scales(likelihood, variance)
    if kernel is None:
        return kernel_for_grid(grid.measure.bounds, grid.shape, scales, variance), scales
    gridded.start_spectra(kernel, likelihood, scales)
    return kernel, scales
