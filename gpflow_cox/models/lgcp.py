"""The default model: a log-Gaussian Cox process that chooses its own grid and kernel."""

import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Literal

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood
from gpflow.utilities import assert_params_false

from .._core.checks import Array, ArrayLike, require_covariance_memory
from .._core.graphs import as_locations, no_autograph, outside_trace
from ..defaults.grid import Scales
from ..defaults.grid_start import (
    GridComponents,
    GridOptions,
    RankRule,
    grid_start,
    smoothed_log_rate,
)
from ..defaults.map_counts import MapCounts, bin_map_counts, read_map_counts
from ..defaults.map_kernel import default_kernel
from ..domains import Domain
from ..domains.exposure import Exposure
from ..likelihoods.counts import is_for_counts
from ..likelihoods.negative_binomial import count_moments
from ..parameters import replace_softplus
from ..patterns.counts import Counts, Edges, pattern_to_count
from ..patterns.covariates import CovariateSources
from ..patterns.ties import Ties, find_ties
from ..posteriors.laplace import fisher
from ..posteriors.laplace.approximation import LaplaceApproximation
from ..posteriors.laplace.factors import GridFactor, factorise
from ..posteriors.laplace.fisher import Curvature
from ..posteriors.laplace.kriged import Moments
from ..posteriors.laplace.mode import warn_unless_converged
from ..posteriors.laplace.pathwise import Pathwise
from ..posteriors.laplace.spline_rates import SplineRates
from .base import require_float64
from .grid import GridProcess, GridState

# Larger factors are applied by FFT.
_MAX_DENSE_CELLS_ON_AXIS = 512
_MAX_DENSE_CELLS_ON_MAP = 256

# The effort that goes into the estimates: the rank of the prior's low-rank part, the random vectors
# that estimate the log-determinant, and the draws that estimate the posterior variance.
_RANK_RULE = RankRule(max_exact_cells=512, events_per_rank=200, lowest=256, highest=1024)
_NUM_PROBES = 1
_NUM_DRAWS_RANGE = (8, 128)
_CELLS_IN_DRAWS = 2**18

# How exact the fit is, in nats. Hyperparameters this near their best are within their own error.
_MIN_TOLERANCE = 0.5
_TOLERANCE_PER_EVENT = 5e-4
_MAX_EVENTS_PER_CELL = 2
# How exact its solves are. With so many events, the mode may be off by a posterior deviation.
_EVENTS_FOR_UNIT_ERROR = 250_000
_MAX_ERROR = 1.0


class LGCP(GridProcess):
    """
    A Cox process with rate exp(f), where f is a Gaussian process. It is the default model.

    Whatever is not given is chosen from the events: square cells as fine as their detail, a Matérn
    kernel that learns its smoothness, stretch and direction, and what tied coordinates stand for.
    The rate is smooth from cell to cell. The parameters of a given `kernel`, `likelihood` or
    `mean_function` get transforms that suit any units, in place.

    >>> coal = gc.datasets.coal_mining()
    >>> model = gc.models.LGCP(coal.events, coal.domain)
    >>> gc.fit(model).converged
    True
    >>> lower, upper = model.predict_intensity_quantiles([1860], [0.05, 0.95])
    >>> bool(lower < model.predict_intensity([1860]) < upper)
    True

    :param events: [N, D], pooled over the observations. For counts see `from_counts`.
    :param domain: the window in which they were observed, with any number of axes.
    :param kernel: the covariance of f. Any stationary GPflow kernel works on a grid of any size.
    :param covariates: a list or dict of `Raster`s and of functions from points [N, D] to [N].
    :param exposure: a known multiplier of the rate: a `Raster`, an array over the domain's bounding
        box, or a number. It is 0 where nothing could be observed.
    :param num_observations: how many times the window was observed.
    :param likelihood: that of a cell's count. By default the Poisson.
    :param mean_function: that of f. Without one, a rate has an intercept that is integrated out.
    :param ties: "auto" spreads events that are rounded, or mostly at repeated addresses, over the
        areas that their records stand for. "spread" does so however few are tied. "keep" takes all
        coordinates as exact.
    :param rounding: the step to which the coordinates are known to be rounded, for all axes or for
        each. None has it found, and 0 says that there is none.
    :param grid_shape: the number of equal cells, for all axes or for each.
    :param edges: for each axis, the edges of its cells, or None to leave it to `grid_shape`.
    :ivar notes: sentences that say how ties were treated.
    """

    has_cheap_quantiles = True
    uses_fisher_scoring = True

    def __init__(
        self,
        events: ArrayLike | Counts,
        domain: Domain,
        *,
        kernel: Kernel | None = None,
        covariates: CovariateSources = None,
        exposure: Exposure = None,
        num_observations: int = 1,
        likelihood: Likelihood | None = None,
        mean_function: MeanFunction | None = None,
        ties: Literal["auto", "keep", "spread"] = "auto",
        rounding: float | Sequence[float | None] | None = None,
        grid_shape: int | Sequence[int] | None = None,
        edges: Edges = None,
    ) -> None:
        require_float64()
        pattern = pattern_to_count(events, domain, exposure, num_observations)
        prior_options = GridOptions.check(
            domain.bounds, kernel, likelihood, mean_function, covariates
        )

        notes: tuple[str, ...] = ()
        if isinstance(events, Counts):
            _refuse_ties(ties, rounding)
            counts = read_map_counts(events, pattern.measure, edges, prior_options)
        else:
            found = find_ties(pattern.events, pattern.measure, ties, rounding)
            notes = found.notes
            counts = bin_map_counts(pattern, found, grid_shape, edges, prior_options)
        components, level = _choose_components(counts, pattern.num_observations, prior_options)

        options = {"covariates": covariates, "ties": ties, "rounding": rounding}
        state = GridState.before_start(pattern, components, options)
        self._assemble(dataclasses.replace(state, shared_counts=counts.shared, notes=notes))
        if pattern.has_events:
            self._ties = found
        dense_spectra = self._start(level, _RANK_RULE.choose(self._grid.size, self.num_data))
        if self.has_rate:
            self._last_mode.f.assign(smoothed_log_rate(counts.whole, self.num_observations))
        replace_softplus(self.kernel, include_bounded=True)
        replace_softplus(self.likelihood, include_bounded=True)
        if mean_function is not None:
            # Its parameters are in the user's units, so a unit step is made a standard error.
            laplace = self._laplace()
            _, of_mean, _ = laplace.information_sources(self.kernel, mean_function, dense_spectra)
            fisher.scale_parameters(of_mean)

    def _factors(self) -> list[GridFactor]:
        return factorise(self.kernel, self._grid, _uses_fft)

    def _finer_edges(self) -> list[Array | None]:
        return self._grid.halved_edges()

    @no_autograph
    def log_marginal_likelihood(self) -> tf.Tensor:
        """
        Return Laplace's approximation to the log marginal likelihood of the counts.

        With the mode f, the prior mean μ and α = K⁻¹ (f − μ), it is (Flaxman et al. 2015, eq. 13)

            log p(y | f) − ½ αᵀ (f − μ) − ½ log |I + K W|.
        """
        return self._laplace().log_marginal_likelihood(_NUM_PROBES, self._record_solve)

    def _record_solve(self, converged: tf.Tensor) -> None:
        """Note a solve that did not converge. Outside a compiled function, also warn of it."""
        is_solved = self._last_mode.is_solved
        is_solved.assign(is_solved * tf.cast(converged, is_solved.dtype))
        if tf.executing_eagerly():
            warn_unless_converged(converged)

    def _effective_size(self) -> float:
        """Return the number of events, but no more than the cells can make use of."""
        return min(self.num_data, _MAX_EVENTS_PER_CELL * self._grid.size)

    def default_tolerance(self) -> float:
        return max(_TOLERANCE_PER_EVENT * self._effective_size(), _MIN_TOLERANCE)

    def _allowed_error(self) -> float:
        # The power of 1.5 is empirical.
        # The loss errs by several times the result, which stays well below the default tolerance.
        return min((self._effective_size() / _EVENTS_FOR_UNIT_ERROR) ** 1.5, _MAX_ERROR)

    def curvature(self) -> Curvature:
        return fisher.with_priors(super().curvature(), self.trainable_parameters)

    @functools.cached_property
    def _ties(self) -> Ties:
        """What the events' coordinates stand for. It is not saved, since it can be found again."""
        options = self._options
        return find_ties(self.events, self.pattern.measure, options["ties"], options["rounding"])

    def located_events(self) -> Iterable[Array]:
        return self._ties.spread()

    def _solve_moments(self, laplace: LaplaceApproximation) -> tuple[Moments, Pathwise]:
        """Return the posterior's moments on the grid, and what draws from it."""
        counts = self._data if self.has_rate else None
        if self._shared_counts is not None:
            # The hyperparameters need whole counts, but the mean is smoother from shared ones.
            counts = dataclasses.replace(self._data, values=tf.constant(self._shared_counts))
        num_draws = int(np.clip(_CELLS_IN_DRAWS // self._grid.size, *_NUM_DRAWS_RANGE))
        return laplace.moments(num_draws, counts, (self.kernel, self.mean_function))

    def _solve_rates(self) -> SplineRates:
        laplace = self._laplace()
        moments, pathwise = self._solve_moments(laplace)
        warn_unless_converged(moments.covariance.converged)
        posterior = laplace.kriged(moments, pathwise)
        return SplineRates(
            posterior, self._grid, self._terms.covariates, self._mean_at, self._terms
        )

    def _rates(self) -> SplineRates:
        """
        Return the posterior for the current parameters.

        A compiled function holds the one for the parameters with which it was traced, and solves
        afresh whenever they differ from those.
        """
        rates = outside_trace(super()._rates)
        assert isinstance(rates, SplineRates)
        if tf.executing_eagerly():
            return rates
        laplace = self._laplace()
        modules = self.kernel, self.likelihood, self.mean_function
        variables = [variable for module in modules for variable in module.variables]
        moments = rates.posterior.moments
        if variables:
            traced_values = outside_trace(lambda: [tf.identity(v) for v in variables])
            matches = map(tf.equal, variables, traced_values)
            is_current = tf.reduce_all([tf.reduce_all(match) for match in matches])
            traced = moments
            moments = tf.cond(is_current, lambda: traced, lambda: self._solve_moments(laplace)[0])
        moments = tf.nest.map_structure(tf.stop_gradient, moments)
        return rates.with_posterior(laplace.kriged(moments, None))

    @no_autograph
    def _log_rate(self, X: ArrayLike) -> MeanAndVariance:
        # Here f itself is interpolated so that the counts are kept, and needs no further tilt.
        return self.predict_f(X)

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
        if full_cov:
            require_covariance_memory(X.shape[0] or 0)
        rates = self._rates()
        mean, variance = rates.moments(X) if self.has_rate else rates.kriged_moments(X)
        if full_cov:
            return mean[:, None], rates.covariance(X, variance)[None]
        return mean[:, None], variance[:, None]

    @no_autograph
    def predict_y(
        self, Xnew: ArrayLike, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """
        Return the mean and variance [N, 1] of a new observation at each point.

        Under a likelihood of counts, that is the count in the point's cell.
        """
        if tf.executing_eagerly() or not self.has_rate:
            return super().predict_y(Xnew, full_cov, full_output_cov)
        assert_params_false(self.predict_y, full_cov=full_cov, full_output_cov=full_output_cov)
        mean, variance = self._rates().log_counts(as_locations(Xnew, self.pattern.dim))
        mean += math.log(self.num_observations)
        dispersion = tf.cast(getattr(self.likelihood, "dispersion", 0.0), tf.float64)
        return count_moments(mean[:, None], variance[:, None], dispersion)


def _refuse_ties(ties: object, rounding: object) -> None:
    """Refuse settings for events' coordinates, which counts do not have."""
    if rounding is not None or not (isinstance(ties, str) and ties == "auto"):
        name = "ties" if rounding is None else "rounding"
        raise TypeError(f"`from_counts` takes no `{name}`: counts have no coordinates to spread.")


def _uses_fft(shape: Sequence[int]) -> bool:
    """Return whether a factor on this many cells is too large to be formed as a matrix."""
    max_cells = _MAX_DENSE_CELLS_ON_AXIS if len(shape) == 1 else _MAX_DENSE_CELLS_ON_MAP
    return math.prod(shape) > max_cells


def _choose_components(
    counts: MapCounts, num_observations: int, options: GridOptions
) -> tuple[GridComponents, float]:
    """Return what `grid_start` does, with the default map's kernel unless one is given."""
    grid = counts.whole.grid
    if options.kernel is not None:
        # This refuses a kernel that does not suit the grid, before anything is changed in it.
        factorise(options.kernel, grid, _uses_fft)

    def kernel_for_map(scales: Scales, typical_variance: float) -> Kernel:
        return default_kernel(
            grid,
            counts.units,
            variance=scales.variance,
            lengthscales=np.asarray(scales.lengthscales),
            unit=typical_variance,
            is_log_rate=is_for_counts(options.likelihood),
        )

    return grid_start(counts.whole, num_observations, options, kernel_for_map)
