"""The log-Gaussian Cox process on a grid, by Laplace's approximation."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Literal

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood
from gpflow.utilities import assert_params_false

from .._core.checks import Array, ArrayLike, as_choice, as_optional_count, require_covariance_memory
from .._core.graphs import as_locations, held_or_solved, is_traced_for_xla, no_autograph, restoring
from ..defaults.grid import choose_grid, halved_cells
from ..defaults.grid_start import GridOptions, RankRule, grid_start
from ..defaults.kernels import kernel_for_grid
from ..domains import Domain
from ..domains.exposure import Exposure
from ..likelihoods.counts import check_counts
from ..patterns.counts import Counts, Edges, GridCounts, bin_events, pattern_to_count, read_counts
from ..patterns.covariates import CovariateSources
from ..patterns.pattern import PointPattern
from ..posteriors.laplace import fisher
from ..posteriors.laplace.factors import GridFactor, coupled_axes, factorise, is_too_large_to_form
from ..posteriors.laplace.kriged import KrigedPosterior, Moments
from ..posteriors.laplace.mode import warn_even_if_compiled, warn_unless_converged
from ..posteriors.laplace.pathwise import Pathwise
from ..posteriors.laplace.posterior import GridPosterior, KroneckerPosterior, KroneckerTables
from ..posteriors.laplace.rates import CellRates
from . import diagnostics
from .base import require_float64
from .grid import GridProcess, GridState

_LOG_DETERMINANTS = ["stochastic", "fiedler"]

# The default rank for learning, and that for the posterior, which is also exact on a small grid.
_RANK_RULE = RankRule(max_exact_cells=1024, events_per_rank=20, lowest=400, highest=700)
_RANK_FOR_POSTERIOR = 1024
# With so many events the estimates are steady, so they get half the probes and draws.
_MANY_EVENTS = 20_000


class KroneckerLaplace(GridProcess):
    """
    A Cox process with rate exp(f), fitted to the counts in the cells of a grid.

    This is the method of Flaxman, Wilson, Neill, Nickisch and Smola (2015). Whatever is not given
    is chosen from the events. The transforms of the parameters of `kernel`, `likelihood` and
    `mean_function` are rescaled, in place.

    >>> counts = [9, 12, 7, np.nan, 3, 1, 2, 0]
    >>> model = gc.models.KroneckerLaplace.from_counts(counts, gc.Box(0, 8))
    >>> gc.fit(model).converged
    True
    >>> mean, variance = model.predict_y([3.5])
    >>> bool(3 < mean < 7)
    True

    :param events: [N, D], pooled over the observations. For counts see `from_counts`.
    :param domain: the window in which they were observed, with any number of axes.
    :param kernel: the covariance of f: a product of GPflow kernels, each on its own axis.
    :param grid_shape: the number of equal cells, for all axes or for each.
    :param edges: for each axis, the edges of its cells, or None to leave it to `grid_shape`.
    :param likelihood: that of a cell's count. By default the Poisson.
    :param mean_function: that of f. Without one, a rate has an intercept that is integrated out.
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
        events: ArrayLike | Counts,
        domain: Domain,
        *,
        kernel: Kernel | None = None,
        grid_shape: int | Sequence[int] | None = None,
        edges: Edges = None,
        likelihood: Likelihood | None = None,
        mean_function: MeanFunction | None = None,
        covariates: CovariateSources = None,
        num_observations: int = 1,
        exposure: Exposure = None,
        log_determinant: Literal["stochastic", "fiedler"] = "stochastic",
        num_probes: int | None = None,
        rank: int | None = None,
        num_samples: int | None = None,
        correct_mean: bool = True,
    ) -> None:
        require_float64()
        pattern = pattern_to_count(events, domain, exposure, num_observations)
        prior_options = GridOptions.check(
            domain.bounds, kernel, likelihood, mean_function, covariates
        )
        options = {
            "log_determinant": as_choice(log_determinant, _LOG_DETERMINANTS, "log_determinant"),
            "correct_mean": as_choice(correct_mean, [True, False], "correct_mean"),
            "num_probes": as_optional_count(num_probes, "num_probes"),
            "rank": as_optional_count(rank, "rank"),
            "num_samples": as_optional_count(num_samples, "num_samples"),
            "covariates": covariates,
        }

        counts = _counts_on_grid(events, pattern, grid_shape, edges, prior_options)
        default_kernel = functools.partial(kernel_for_grid, domain.bounds, counts.grid.shape)
        components, level = grid_start(
            counts, pattern.num_observations, prior_options, default_kernel
        )
        del counts  # On the largest grids memory is short.

        self._assemble(GridState.before_start(pattern, components, options))
        rank = options["rank"] or _RANK_RULE.choose(self._grid.size, self.num_data)
        dense_spectra = self._start(level, rank)
        laplace = self._laplace()
        for source in laplace.information_sources(self.kernel, self.mean_function, dense_spectra):
            fisher.scale_parameters(source)

    def _factors(self) -> list[GridFactor]:
        return factorise(self.kernel, self._grid, is_too_large_to_form)

    def _finer_edges(self) -> list[Array | None]:
        return halved_cells(self.events, self._grid)

    @no_autograph
    def log_marginal_likelihood(
        self, log_determinant: Literal["stochastic", "fiedler"] | None = None
    ) -> tf.Tensor:
        """
        Return Laplace's approximation to the log marginal likelihood of the counts.

        With the mode f, the prior mean μ and α = K⁻¹ (f − μ), it is (Flaxman et al. 2015, eq. 13)

            log p(y | f) − ½ αᵀ (f − μ) − ½ log |I + K W|.

        :param log_determinant: by default as the model was built. With "fiedler" the result is a
            lower bound on that approximation.
        """
        choice = as_choice(log_determinant, [None, *_LOG_DETERMINANTS], "log_determinant")
        on_solve = self._record_solve if is_traced_for_xla() else warn_even_if_compiled
        return self._laplace().log_marginal_likelihood(self._num_probes(choice), on_solve)

    def _num_probes(self, log_determinant: str | None = None) -> int | None:
        if (log_determinant or self._options["log_determinant"]) != "stochastic":
            return None
        return self._options["num_probes"] or (4 if self.num_data < _MANY_EVENTS else 2)

    def diagnose(self) -> list[str]:
        if not self.has_rate:
            return super().diagnose()
        return diagnostics.averaged_covariate_warnings(self._terms.covariates)

    def _num_samples(self) -> int:
        """Return the number of draws from which the posterior variance is estimated."""
        cells_in_draws = 2**21 if self.num_data < _MANY_EVENTS else 2**20
        default = int(np.clip(cells_in_draws // self._grid.size, 32, 256))
        return self._options["num_samples"] or default

    def _corrects_mean(self) -> bool:
        return self._options["correct_mean"] and self.has_rate

    def _circulant_moments(self) -> tuple[Moments, Pathwise]:
        """Return the posterior's moments and the source of its draws, if a factor is circulant."""
        counts = self._data if self._corrects_mean() else None
        moments, pathwise = self._laplace().moments(self._num_samples(), counts)
        warn_unless_converged(moments.covariance.converged)
        return moments, pathwise

    def _dense_posterior(self, like: KroneckerPosterior | None = None) -> KroneckerPosterior:
        """Return the posterior if all factors are dense. See `KroneckerPosterior` for `like`."""
        laplace = self._laplace()
        _, mean, mode = laplace.find_mode()
        warn_unless_converged(mode.converged)
        posterior = KroneckerPosterior(
            laplace.factors,
            tf.stop_gradient(mean),
            laplace.features,
            self._data,
            mode,
            self._options["rank"] or _RANK_FOR_POSTERIOR,
            self._num_samples(),
            like,
        )
        if self._corrects_mean():
            posterior.correct_mean(laplace.last.alpha, laplace.last.f)
        return posterior

    def _solve_rates(self) -> CellRates:
        laplace = self._laplace()
        posterior: GridPosterior
        if laplace.has_circulant:
            posterior = laplace.kriged(*self._circulant_moments())
        else:
            posterior = self._dense_posterior()
        return CellRates(posterior, self._grid, self._mean_at, self._terms)

    def _traced_rates(self, rates: CellRates) -> CellRates:
        modules = self._parameter_holders()
        held = rates.posterior
        if isinstance(held, KrigedPosterior):
            moments = held_or_solved(modules, held.moments, lambda: self._circulant_moments()[0])
            return dataclasses.replace(rates, posterior=self._laplace().kriged(moments, None))
        assert isinstance(held, KroneckerPosterior)

        def solve() -> KroneckerTables:
            # The next start is put back, so that every call gives the very same answer.
            with restoring([self._last_mode.alpha, self._last_mode.f]):
                return self._dense_posterior(held).tables()

        tables = held_or_solved(modules, held.tables(), solve)
        return dataclasses.replace(rates, posterior=held.with_tables(tables))

    @no_autograph
    def _log_rate(self, X: ArrayLike) -> MeanAndVariance:
        points = as_locations(X, self.pattern.dim)
        mean, variance, _ = tf.unstack(self._rates().log_rate(points)[..., None], 3)
        return mean, variance

    @no_autograph
    def predict_f(
        self, Xnew: ArrayLike, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """
        Return the mean [N, 1] of f, and its variance [N, 1] or covariance [1, N, N], at any points.

        It includes the mean function and the covariates, so for counts it is the log rate.
        """
        assert_params_false(self.predict_f, full_output_cov=full_output_cov)
        X = as_locations(Xnew, self.pattern.dim)
        rates = self._rates()
        features = rates.features_at(X)
        if full_cov:
            require_covariance_memory(X.shape[0] or 0)
            mean, covariance = rates.posterior.joint(X, features)
            return (mean + self._mean_at(X))[:, None], covariance[None]
        mean, variance, _ = rates.posterior.marginals(X, features)
        return (mean + self._mean_at(X))[:, None], variance[:, None]


def _counts_on_grid(
    events: ArrayLike | Counts,
    pattern: PointPattern,
    grid_shape: int | Sequence[int] | None,
    edges: Edges,
    options: GridOptions,
) -> GridCounts:
    """Return a user's counts, or those of the events on a user's grid or the default one."""
    measure = pattern.measure
    check = functools.partial(check_counts, likelihood=options.likelihood)

    def uses_fft(shape: Sequence[int]) -> bool:
        groups = [] if options.kernel is None else coupled_axes(options.kernel, measure)
        return any(is_too_large_to_form([shape[axis] for axis in axes]) for axes in groups)

    if isinstance(events, Counts):
        counts = read_counts(events.values, measure, edges, check, uses_fft)
    else:
        grid = choose_grid(pattern.events, measure, grid_shape, edges, uses_fft=uses_fft)
        counts = bin_events([pattern.events], grid)
        check(counts.values)
    if options.kernel is not None:
        # This refuses a kernel that does not suit the grid, before anything is changed in it.
        factorise(options.kernel, counts.grid, is_too_large_to_form)
    return counts
