"""What `LGCP` and `KroneckerLaplace` share: a Gaussian process on a grid, by Laplace's method."""

import abc
import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance, RegressionData
from gpflow.utilities import assert_params_false, deepcopy

from .._core.checks import Array, ArrayLike, as_floats, as_points, require_memory
from .._core.graphs import (
    Cache,
    as_locations,
    is_traced_for_xla,
    no_autograph,
    outside_trace,
    require_unchanged,
)
from ..defaults.grid_start import GridComponents
from ..defaults.kernels import assign_pilot_values
from ..domains import Domain
from ..kernels.checks import check_grid_kernel
from ..likelihoods.counts import CellLikelihood, check_counts, is_for_counts
from ..likelihoods.negative_binomial import count_moments
from ..patterns.counts import Counts, Edges
from ..patterns.pattern import PointPattern
from ..posteriors.laplace import fisher
from ..posteriors.laplace.approximation import LaplaceApproximation, LastMode
from ..posteriors.laplace.circulant import Directions, choose_directions, realign_directions
from ..posteriors.laplace.factors import GridFactor
from ..posteriors.laplace.fisher import Curvature, InformationSource
from ..posteriors.laplace.mode import UNSOLVED, warn_unless_converged
from ..posteriors.laplace.prior import Spectrum, spectra
from ..posteriors.laplace.rates import CellRates, GridRates
from ..posteriors.linear import Coefficients, PixelTerms
from ..posteriors.locations import in_counted_cells
from ..posteriors.log_gaussian import LogGaussianRates
from ..posteriors.sparse.prior_mean import is_constant
from . import diagnostics
from .settings import CheckedProcess, as_mean_function

# How far a mean function may start from the logarithm of the mean rate.
_MAX_MEAN_ERROR = 100

_Model = TypeVar("_Model", bound="GridProcess")
_State = TypeVar("_State", bound="GridState")


@dataclass(frozen=True, eq=False)
class GridState:
    """
    All that a model on a grid holds.

    :ivar options: the constructor's other arguments, which `refine` passes on.
    :ivar directions: for each Kronecker factor, the functions that span the prior's low-rank part.
    :ivar notes: what the model made of its data.
    """

    pattern: PointPattern
    components: GridComponents
    options: dict[str, Any]
    directions: list[Directions]
    last_mode: LastMode
    notes: tuple[str, ...] = ()

    @classmethod
    def before_start(
        cls: type[_State],
        pattern: PointPattern,
        components: GridComponents,
        options: dict[str, Any],
    ) -> _State:
        """Return the state of a new model, whose directions and mode `_start` then chooses."""
        zeros = tf.zeros([components.grid.size], tf.float64)
        return cls(pattern, components, options, [], LastMode(zeros, zeros))


class GridProcess(CheckedProcess):
    """
    A Gaussian process f on the cells of a grid, integrated out by Laplace's approximation.

    A subclass chooses the grid and the components, and then calls `_assemble` and `_start`.
    `GridComponents` and `GridState` say what the attributes are.

    The solves are iterative. They are preconditioned by a low-rank part of the prior, which lies
    along fixed "directions" on each axis. Its `rank` trades the cost of an iteration against their
    number, and steadies the stochastic estimates.
    """

    # Whether a traced `predict_y` calls Python for points beyond the grid.
    _may_call_python = True

    objective_name = "log_marginal_likelihood"

    def _assemble(self, state: GridState) -> None:
        parts = state.components
        super().__init__(state.pattern, parts.kernel, parts.data.likelihood, parts.mean_function)
        self.num_data = parts.data.total
        self.notes = state.notes
        self._grid = parts.grid
        self._terms = parts.terms
        self._data = parts.data
        self._restart_scales = parts.restart_scales
        self._options = state.options
        self._directions = state.directions
        self._last_mode = state.last_mode
        self._follow_component("mean_function")

    def _check_component(self, name: str, value: Any) -> Any:
        box = self.pattern.measure.bounds
        if name == "mean_function":
            function = as_mean_function(value, box)
            if self._terms.has_intercept and not is_constant(function):
                raise self._needs_new_model(name, "with the default intercept has to stay Constant")
            return function
        if name != "kernel":
            return super()._check_component(name, value)
        check_grid_kernel(value, box)
        trial = copy.copy(self)
        object.__setattr__(trial, "kernel", value)
        new = type(self)._factors(trial)
        if [factor.axes for factor in new] != [factor.axes for factor in self._factors()]:
            raise self._needs_new_model(name, "can only change to one with the same factors")
        return value

    def _follow_component(self, name: str) -> None:
        self._solved_rates = Cache[CellRates]()
        is_level = is_constant(self.mean_function)
        self._mean_points = tf.constant(
            self.domain.bounds.lower[None] if is_level else self._grid.centres()
        )

    def get_state(self) -> GridState:
        components = GridComponents(
            self._grid,
            self.kernel,
            self.mean_function,
            self._terms,
            self._data,
            self._restart_scales,
        )
        return GridState(
            self.pattern,
            components,
            dict(self._options),
            list(self._directions),
            self._last_mode.thaw(),
            self.notes,
        )

    def _start(self, level: float, rank: int) -> list[Spectrum]:
        """
        Start the mode, and choose the directions. Return the spectra of the dense factors.

        :param level: about the mean of f.
        :param rank: the most functions in the prior's low-rank part.
        """
        self._check_mean(level)
        # Vanishing Gaussian noise makes a fit crawl. Beside a user's kernel, the user's stays.
        noise = diagnostics.noise_to_restart_from(self._data)
        if noise and self._restart_scales is None:
            self.likelihood.variance.assign(noise)
        self._last_mode.f.assign(tf.broadcast_to(self._prior_mean(), [self._grid.size]))

        require_memory(12.0 * min(rank, self._grid.size) ** 2, f"A `rank` of {rank:,}", "Lower it.")
        laplace = self._laplace()
        matrices = laplace.finite_matrices()
        self._directions, dense_spectra = choose_directions(matrices, laplace.guess_weights(), rank)
        if self.likelihood.trainable_parameters:
            # The information about those parameters, which scales them, is taken at the mode.
            self._laplace().find_mode()
        return dense_spectra

    def _check_mean(self, level: float) -> None:
        """Refuse a mean function that fails on the grid, or is absurdly far from this level."""
        dim = self.pattern.dim
        cure = f"Start a linear one at Linear(A=np.zeros(({dim}, 1)), b={level:.3g})."
        try:
            mean = self._mean_at(self._mean_points).numpy()
        except tf.errors.InvalidArgumentError as error:
            raise ValueError(f"`mean_function` fails on points with {dim} axes. {cure}") from error
        max_error = _MAX_MEAN_ERROR if self.has_rate else math.inf
        if not np.all(np.abs(mean - level) < max_error):
            raise ValueError(
                f"`mean_function` runs from {mean.min():.3g} to {mean.max():.3g} over the domain, "
                f"where f is about {level:.3g}. {cure}"
            )

    @classmethod
    def from_counts(cls: type[_Model], counts: ArrayLike, domain: Domain, **options: Any) -> _Model:
        """
        Return the model of counts on a grid, or of other observations that suit the `likelihood`.

        :param counts: with an array axis for each axis of the domain, as `np.histogramdd` gives
            them, but one for all those of sites. The cells divide the domain's bounding box
            equally, unless there are `edges`. NaN, or a NumPy mask, marks a missing count.
        :param options: the arguments of the constructor, apart from `grid_shape`.
        """
        build: Callable[..., _Model] = cls
        return build(Counts.of(counts, options), domain, **options)

    def refine(
        self: _Model, grid_shape: int | Sequence[int] | None = None, *, edges: Edges = None
    ) -> _Model:
        """
        Return a model of the same events on another grid, with a copy of these hyperparameters.

        By default each cell is halved along every axis. The arguments are the constructor's.
        """
        if not self.pattern.has_events:
            raise ValueError(
                "`refine` bins the events again, and this model has only counts. Pass finer counts "
                "to `from_counts`, with kernel=gpflow.utilities.deepcopy(model.kernel)."
            )
        if grid_shape is None and edges is None:
            edges = self._finer_edges()
        has_default_mean = self._terms.has_intercept and self.has_rate
        build: Callable[..., _Model] = type(self)
        return build(
            self.events,
            self.domain,
            kernel=deepcopy(self.kernel),
            grid_shape=grid_shape,
            edges=edges,
            likelihood=deepcopy(self.likelihood),
            mean_function=None if has_default_mean else deepcopy(self.mean_function),
            num_observations=self.num_observations,
            exposure=self.exposure,
            **self._options,
        )

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """The number of cells on each axis. All sites are counted on the first of their axes."""
        return self._grid.shape

    @property
    def edges(self) -> tuple[Array | None, ...]:
        """The edges of the cells on each axis, and None on the axes of sites."""
        return self._grid.axis_edges()

    # What a subclass decides.

    @abc.abstractmethod
    def log_marginal_likelihood(self) -> tf.Tensor:
        """Return Laplace's approximation to the log marginal likelihood of the counts."""

    @abc.abstractmethod
    def _num_probes(self) -> int | None:
        """Return how many probes estimate the objective's determinant, or None for a bound."""

    @abc.abstractmethod
    def _factors(self) -> list[GridFactor]:
        """Return the kernel's Kronecker factors on the grid."""

    @abc.abstractmethod
    def _solve_rates(self) -> CellRates:
        """Return the posterior for the current parameters."""

    @abc.abstractmethod
    def _traced_rates(self, rates: Any) -> CellRates:
        """Return the posterior within a trace, by `held_or_solved` from that of `_solve_rates`."""

    @abc.abstractmethod
    def _log_rate(self, X: ArrayLike) -> MeanAndVariance:
        """Return the mean and variance [N, 1] of the log rate at points, which it checks."""

    @abc.abstractmethod
    def _finer_edges(self) -> list[Array | None]:
        """Return the edges that `refine` takes by default."""

    def _allowed_error(self) -> float:
        """Return how far from the mode a solve may stop, in posterior deviations, or 0."""
        return 0.0

    # The objective, and what fitting uses.

    def _mean_at(self, X: Array | tf.Tensor) -> tf.Tensor:
        """Return the mean function at points [N, D], as [N]."""
        values = self.mean_function(tf.convert_to_tensor(X))
        if values.shape[-1] not in (1, None):
            raise ValueError(
                f"`mean_function` must give one column, not {values.shape[-1]}. For a linear one "
                f"use Linear(A=np.zeros(({self.pattern.dim}, 1)))."
            )
        return values[:, 0]

    def _prior_mean(self) -> tf.Tensor:
        """Return the prior mean of f on the grid, [n], or [1] if it is constant."""
        return self._mean_at(self._mean_points) + self._terms.known_on_grid

    def _laplace(self) -> LaplaceApproximation:
        """Return the approximation, as a view that reads the current parameters."""
        return LaplaceApproximation(
            grid=self._grid,
            factors=self._factors(),
            prior_mean=self._prior_mean,
            features=self._terms.on_grid,
            data=self._data,
            directions=self._directions,
            last=self._last_mode.thaw(),
            allowed_error=self._allowed_error(),
        )

    @no_autograph
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Return `log_marginal_likelihood`."""
        return self.log_marginal_likelihood()

    def log_marginal_likelihood_error(self) -> float:
        """
        Return the standard error of `log_marginal_likelihood()`, whose determinant is estimated.

        It is 0 where nothing is estimated: on a small grid, and with Fiedler's bound.
        """
        num_probes = self._num_probes()
        return self._laplace().log_marginal_likelihood_error(num_probes) if num_probes else 0.0

    def _record_solve(self, converged: tf.Tensor) -> None:
        """Note a solve that did not converge. Outside a compiled function, also warn of it."""
        is_solved = self._last_mode.is_solved
        is_solved.assign(is_solved * tf.cast(converged, is_solved.dtype))
        warn_unless_converged(converged)

    def loss_error(self) -> float:
        return self.log_marginal_likelihood_error()

    @property
    def has_rate(self) -> bool:
        return is_for_counts(self.likelihood)

    def curvature(self) -> Curvature:
        return fisher.curvature(self._information_sources(), self.trainable_parameters)

    def _information_sources(self) -> list[InformationSource]:
        """Return the ways in which the parameters enter the objective."""
        laplace = self._laplace()
        dense_spectra = []
        if not laplace.has_circulant:
            dense_spectra = spectra(laplace.finite_matrices(), laplace.guess_weights())
        return laplace.information_sources(self.kernel, self.mean_function, dense_spectra)

    def restart(self) -> bool:
        # A user's lengthscale or noise that is left at 1 in large units has no gradient.
        scales = self._restart_scales
        is_white = scales is not None and diagnostics.is_white(self._factors(), self._grid)
        noise = diagnostics.noise_to_restart_from(self._data)
        if noise is None and not is_white:
            return False
        if noise is not None:
            self.likelihood.variance.assign(noise)
        if scales is not None:
            assign_pilot_values(self.kernel, self.domain.bounds, scales)
        laplace = self._laplace()
        realign_directions(self._directions, laplace.finite_matrices(), laplace.guess_weights())
        return True

    def solver_failure(self) -> str:
        return "" if self._last_mode.is_solved else UNSOLVED

    def diagnose(self) -> list[str]:
        if not self.has_rate:
            _, _, mode = self._laplace().find_mode()
            return diagnostics.likelihood_warnings(self._data, mode.f)
        return []

    # The predictions.

    def _parameter_holders(self) -> list[tf.Module]:
        """Return the modules on whose parameters the posterior depends."""
        return [self.kernel, self.likelihood, self.mean_function]

    def _rates(self) -> CellRates:
        """Return the posterior for the current parameters, computed once, even within a trace."""
        modules = self._parameter_holders()
        rates = outside_trace(lambda: self._solved_rates.get(modules, self._solve_rates))
        if tf.executing_eagerly():
            return rates
        if not is_traced_for_xla():
            return self._traced_rates(rates)
        # XLA would compile the solver again for each number of rows, and only to leave it unused.
        require_unchanged(modules)
        outside_trace(rates.posterior.settle)
        return rates

    def rate_posterior(self) -> LogGaussianRates:
        if not self.has_rate:
            raise TypeError(
                f"With the `likelihood` {type(self.likelihood).__name__} the model has no rate of "
                "events. Use predict_f, predict_y or predict_log_density."
            )
        pixels = self._terms.in_pixels.grid if isinstance(self._terms, PixelTerms) else None
        rates = GridRates(
            self.pattern, self._log_rate, self._grid, self._rates, self.likelihood, pixels
        )
        rates.has_cheap_quantiles = self.has_cheap_quantiles
        return rates

    def coefficients(self) -> Coefficients:
        """Return the posterior of the coefficients of the `covariates` in f."""
        if not self._terms.covariates.names:
            raise ValueError("The model has no coefficients. Build it with `covariates`.")
        mean, covariance = self._rates().posterior.coefficients()
        return self._terms.coefficients(mean, covariance)

    @no_autograph
    def predict_y(
        self, Xnew: ArrayLike, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """
        Return the mean and variance [N, 1] of a new observation at each point.

        Under a likelihood of counts, that is the count in the point's cell.
        """
        points = as_locations(Xnew, self.pattern.dim)
        if not self.has_rate:
            return super().predict_y(points, full_cov, full_output_cov)
        assert_params_false(self.predict_y, full_cov=full_cov, full_output_cov=full_output_cov)

        def on_grid(flat: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
            _, masses = self._grid.histogram([])
            return *self._on_grid(flat), self.num_observations * tf.gather(masses.ravel(), flat)

        mean, variance, volumes = in_counted_cells(
            self._grid, points, self._in_cells, on_grid, may_call_python=self._may_call_python
        )
        log_mean = mean + tf.math.log(volumes)
        dispersion = tf.cast(getattr(self.likelihood, "dispersion", 0.0), tf.float64)
        return count_moments(log_mean[:, None], variance[:, None], dispersion)

    def predict_log_density(
        self, data: RegressionData, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        """
        Score new observations, as `predict_y` describes them.

        :param data: points X [N, D], and the observations Y [N] or [N, 1] in their cells.
        :returns: the log density of each, [N].
        """
        assert_params_false(
            self.predict_log_density, full_cov=full_cov, full_output_cov=full_output_cov
        )
        X = as_points(data[0], self.pattern.dim, "X")
        Y = as_floats(data[1], "Y", booleans=True)
        if Y.shape not in [(len(X),), (len(X), 1)]:
            raise ValueError(f"`Y` must have one value for each row of `X`, not {Y.shape}.")
        values = Y.ravel()
        check_counts(values, self.likelihood, "Y")
        if not self.has_rate:
            return super().predict_log_density((X, values[:, None]))

        mean, variance, volumes = self._in_cells(X)
        is_observed = volumes > 0
        impossible = np.flatnonzero(~is_observed & (values > 0))
        if impossible.size:
            raise ValueError(
                f"`Y` has a count at {X[impossible[0]].tolist()}, in a cell outside the domain or "
                "without exposure. Check the order of `X` and `Y`."
            )
        offset = np.log(np.where(is_observed, volumes, 1.0))
        new = CellLikelihood(self.likelihood, tf.constant(values), offset, None, tf.constant(X))
        return new.log_predictive_density(mean, variance) * is_observed

    def _on_grid(self, flat: tf.Tensor) -> MeanAndVariance:
        """Return the mean and variance [N] of f in the grid's cells [N], within a trace."""
        return self._rates().on_grid(flat)

    def _in_cells(self, X: Array) -> tuple[tf.Tensor, tf.Tensor, Array]:
        """Return the mean and variance [N] of f in the points' cells, and those cells' volumes."""
        cells, (mean, variance) = self._rates().in_cells(as_points(X, self.pattern.dim, "X"))
        volumes = self.num_observations * self._grid.masses(cells)
        return tf.constant(mean), tf.constant(variance), volumes
