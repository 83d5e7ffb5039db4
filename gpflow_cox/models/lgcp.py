"""The default model: a log-Gaussian Cox process that chooses its own grid and kernel."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood
from gpflow.utilities import assert_params_false

from .._core.checks import Array, as_count, require_memory
from .._core.graphs import no_autograph, outside_trace
from ..defaults.grid import Scales
from ..defaults.kernels import check_grid_kernel
from ..defaults.map_kernel import default_kernel
from ..domains import Domain
from ..domains.base import as_domain
from ..domains.grid import Grid
from ..domains.measure import as_measure
from ..likelihoods.counts import is_for_counts
from ..likelihoods.negative_binomial import count_moments
from ..patterns.ties import find_ties
from ..posteriors.laplace import fisher
from ..posteriors.laplace import mode as laplace
from ..posteriors.laplace.factors import GridFactor, factorise
from ..posteriors.laplace.fisher import Curvature
from ..posteriors.laplace.kriged import Moments
from ..posteriors.laplace.pathwise import Pathwise
from ..posteriors.laplace.spline_rates import SplineRates
from . import diagnostics
from ._gridded import Counts, as_likelihood
from ._laplace_model import Components, LaplaceModel, as_mean_function
from ._spread_counts import SpreadCounts
from .base import require_float64

# Larger factors are applied by FFT.
_MOST_DENSE_CELLS_ON_AXIS = 512
_MOST_DENSE_CELLS_ON_MAP = 256

# The effort that goes into the estimates.
_RANKS = (256, 1024)  # Of the prior's head, for few events and for many.
_EVENTS_PER_RANK = 200
_NUM_PROBES = 1
_NUM_DRAWS = (8, 128)  # For the posterior variance, on large grids and on small ones.
_CELLS_IN_DRAWS = 2**18

# How exact the fit and its solves are.
_LEAST_TOLERANCE = 0.5  # In nats. Hyperparameters this near their best are within their own error.
_TOLERANCE_PER_EVENT = 5e-4
_MOST_EVENTS_PER_CELL = 2
_EVENTS_FOR_UNIT_ERROR = 250_000  # With so many, the mode may be off by a posterior deviation.
_MOST_ERROR = 1.0

_FLAT_VARIANCE = 0.2  # Of a log rate in which no finer grid would find much.


class LGCP(LaplaceModel):
    """
    A Cox process with rate exp(f), where f is a Gaussian process. It is the default model.

    Whatever is not given is chosen from the events: square cells as fine as their detail, a Matérn
    kernel that learns its smoothness, stretch and direction, and what tied coordinates stand for.
    The rate is smooth from cell to cell. For example::

        model = gpflow_cox.models.LGCP(events, domain)
        print(gpflow_cox.fit(model))
        rate = model.predict_intensity(X)

    The parameters of a given `kernel`, `likelihood` or `mean_function` get transforms that suit
    any units, in place.

    :param events: [N, D], pooled over the observations. For counts see `from_counts`.
    :param domain: the window in which they were observed, with any number of axes.
    :param kernel: of f. Any stationary GPflow kernel works on a grid of any size.
    :param covariates: a list or dict of `Raster`s and of functions from points [N, D] to [N].
    :param exposure: a known multiplier of the rate: a `Raster`, an array over the domain's bounding
        box, or a number. It is 0 where nothing could be observed.
    :param num_observations: how many times the window was observed.
    :param likelihood: of a cell's count. By default Poisson.
    :param mean_function: of f. Without one, a rate has an intercept that is integrated out.
    :param ties: "auto" spreads events that are rounded, or mostly at repeated addresses, over the
        areas that their records stand for. "spread" does so however few are tied. "keep" takes all
        coordinates as exact.
    :param rounding: the step to which the coordinates are known to be rounded, for all axes or for
        each. None has it found, and 0 says that there is none.
    :param grid_shape: the number of equal cells, for all axes or for each.
    :param edges: for each axis, the edges of its cells, or None to leave it to `grid_shape`.
    :ivar notes: sentences that say how ties were treated.
    """

    _HAS_CHEAP_QUANTILES = True
    _fits_by_scoring = True

    def __init__(
        self,
        events: Any,
        domain: Domain,
        *,
        kernel: Kernel | None = None,
        covariates: Any = None,
        exposure: Any = None,
        num_observations: int = 1,
        likelihood: Likelihood | None = None,
        mean_function: MeanFunction | None = None,
        ties: Literal["auto", "keep", "spread"] = "auto",
        rounding: float | Sequence[float | None] | None = None,
        grid_shape: int | Sequence[int] | None = None,
        edges: Any = None,
    ) -> None:
        require_float64()
        measure = as_measure(as_domain(domain, "domain"), exposure)
        likelihood = as_likelihood(likelihood)
        mean_function = as_mean_function(mean_function)
        num_observations = as_count(num_observations, "num_observations")
        if kernel is not None:
            check_grid_kernel(kernel, measure.bounds)

        if isinstance(events, Counts):
            _refuse_ties(ties, rounding)
            notes: tuple[str, ...] = ()
            counts = SpreadCounts.from_counts(events.values, measure, edges, likelihood)
        else:
            events = measure.as_events(events)
            found = find_ties(events, measure, ties, rounding)
            notes = found.notes
            counts = SpreadCounts.from_events(
                events,
                measure,
                found,
                grid_shape=grid_shape,
                edges=edges,
                kernel=kernel,
                likelihood=likelihood,
                has_covariates=covariates is not None,
            )

        gridded = counts.gridded
        start_kernel = functools.partial(_started_kernel, kernel, counts, likelihood)
        components = Components.choose(
            gridded, num_observations, kernel, likelihood, mean_function, covariates, start_kernel
        )
        super().__init__(gridded, num_observations, components)
        self.notes = notes
        self._shares = counts.shares
        self._options = {"covariates": covariates, "ties": ties, "rounding": rounding}
        dense_spectra = self._prepare(self._rank())
        if self._has_rate():
            self._f.assign(counts.smoothed_log_rate(num_observations))
        fisher.use_logarithms(self.kernel)
        fisher.use_logarithms(self.likelihood)
        if mean_function is not None:
            _, of_mean, _ = self._sources(dense_spectra)
            fisher.scale_parameters(of_mean)

    def _rank(self) -> int:
        """Return how many functions the head has. More events leave more of them to learn."""
        if self._grid.size <= _MOST_DENSE_CELLS_ON_AXIS:
            return self._grid.size
        return int(np.clip(self._data.total // _EVENTS_PER_RANK, *_RANKS))

    def _factors(self) -> list[GridFactor]:
        return _factorise(self.kernel, self._grid)

    def _effective_size(self) -> float:
        """Return the number of events, but no more than the cells can make use of."""
        return min(self._data.total, _MOST_EVENTS_PER_CELL * self._grid.size)

    def _default_tolerance(self) -> float:
        return max(_TOLERANCE_PER_EVENT * self._effective_size(), _LEAST_TOLERANCE)

    def _allowed_error(self) -> float:
        # The loss errs by several times this, which stays well below the default tolerance.
        return min((self._effective_size() / _EVENTS_FOR_UNIT_ERROR) ** 1.5, _MOST_ERROR)

    def _curvature(self) -> Curvature:
        return fisher.with_normal_priors(super()._curvature(), self.trainable_parameters)

    def _finer_edges(self) -> list[Array | None]:
        return self._grid.halved_edges()

    @no_autograph
    def log_marginal_likelihood(self) -> tf.Tensor:
        """Return Laplace's approximation to the log marginal likelihood of the counts."""
        return self._evaluate(_NUM_PROBES, self._record_solve)

    def _record_solve(self, converged: tf.Tensor) -> None:
        """Note a solve that did not converge. Outside a compiled function, also warn of it."""
        solved = self._state()[2]
        solved.assign(solved * tf.cast(converged, solved.dtype))
        if tf.executing_eagerly():
            laplace.report(converged)

    def _solve(self) -> tuple[Moments, Pathwise]:
        """Return the posterior's moments on the grid, and what draws from it."""
        counts = self._data if self._has_rate() else None
        if self._shares is not None:
            counts = dataclasses.replace(self._data, values=tf.constant(self._shares))
        num_draws = int(np.clip(_CELLS_IN_DRAWS // self._grid.size, *_NUM_DRAWS))
        return self._moments(num_draws, counts)

    def _new_rates(self) -> SplineRates:
        moments, pathwise = self._solve()
        laplace.report(moments.covariance.converged)
        posterior = self._kriged(moments, pathwise)
        terms = self._terms
        return SplineRates(posterior, self._grid, terms.covariates, self._mean_at, terms)

    def _rates(self) -> SplineRates:
        """
        Return the posterior for the current parameters. A compiled function holds the one for the
        parameters with which it was traced, and solves afresh whenever they differ from those.
        """
        rates = outside_trace(super()._rates)
        assert isinstance(rates, SplineRates)
        if tf.executing_eagerly():
            return rates
        modules = self.kernel, self.likelihood, self.mean_function
        variables = [variable for module in modules for variable in module.variables]
        traced = outside_trace(lambda: list(map(tf.identity, variables)))
        moments = rates.posterior.moments
        if variables:
            matches = map(tf.reduce_all, map(tf.equal, variables, traced))
            is_current = tf.reduce_all(list(matches))
            held = moments
            moments = tf.cond(is_current, lambda: held, lambda: self._solve()[0])
        moments = tf.nest.map_structure(tf.stop_gradient, moments)
        return rates.with_posterior(self._kriged(moments, None))

    @no_autograph
    def _log_rate(self, X: Any) -> MeanAndVariance:
        self._require_rate()
        return self.predict_f(X)

    @no_autograph
    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """
        Return the mean [N, 1] of f, and its variance [N, 1] or covariance [1, N, N], at any points.

        It includes the mean function and the covariates, so for counts it is the log rate.
        """
        assert_params_false(self.predict_f, full_output_cov=full_output_cov)
        X = self._as_locations(Xnew, "X")
        if full_cov and X.shape[0] is not None:
            cure = "Use full_cov=False, or fewer points in `X`."
            require_memory(6.0 * X.shape[0] ** 2, f"The covariance of {X.shape[0]} points", cure)
        rates = self._rates()
        mean, variance = rates.moments(X) if self._has_rate() else rates.kriged_moments(X)
        if full_cov:
            return mean[:, None], rates.covariance(X, variance)[None]
        return mean[:, None], variance[:, None]

    @no_autograph
    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """Return the mean and variance [N, 1] of the count in each point's cell, if seen anew."""
        if tf.executing_eagerly() or not self._has_rate():
            return super().predict_y(Xnew, full_cov, full_output_cov)
        assert_params_false(self.predict_y, full_cov=full_cov, full_output_cov=full_output_cov)
        mean, variance = self._rates().log_counts(self._as_locations(Xnew, "X"))
        mean += math.log(self.num_observations)
        dispersion = tf.cast(getattr(self.likelihood, "dispersion", 0.0), tf.float64)
        return count_moments(mean[:, None], variance[:, None], dispersion)

    def diagnose(self) -> list[str]:
        if not self._has_rate():
            return super().diagnose()
        if not self._has_events:
            return []
        variance = self.kernel(self._grid.centres([]), full_cov=False)
        if float(variance[0]) < _FLAT_VARIANCE:
            return []
        cure = "Use `refine` or a higher `grid_shape`."
        return list(diagnostics.of_coarse_grid(self._factors(), self._grid, cure))


def _refuse_ties(ties: Any, rounding: Any) -> None:
    """Refuse settings for events' coordinates, which counts do not have."""
    if rounding is not None or not (isinstance(ties, str) and ties == "auto"):
        name = "ties" if rounding is None else "rounding"
        raise TypeError(f"`from_counts` takes no `{name}`: counts have no coordinates to spread.")


def _factorise(kernel: Kernel, grid: Grid) -> list[GridFactor]:
    """Return the kernel's factors, of which only the small ones are formed as matrices."""

    def use_fft(shape: Sequence[int]) -> bool:
        most = _MOST_DENSE_CELLS_ON_AXIS if len(shape) == 1 else _MOST_DENSE_CELLS_ON_MAP
        return math.prod(shape) > most

    return factorise(kernel, grid, use_fft)


def _started_kernel(
    kernel: Kernel | None, counts: SpreadCounts, likelihood: Likelihood, variance: float
) -> tuple[Kernel, Scales]:
    """Return the user's kernel, started, or the default one, and the data's scales."""
    gridded = counts.gridded
    scales = gridded.scales(likelihood, variance)
    if kernel is not None:
        _factorise(kernel, gridded.grid)
        gridded.start_spectra(kernel, likelihood, scales)
        return kernel, scales
    kernel = default_kernel(
        gridded.grid,
        counts.units,
        variance=scales.variance,
        lengthscales=np.asarray(scales.lengthscales),
        unit=variance,
        is_log_rate=is_for_counts(likelihood),
    )
    return kernel, scales
