"""What the models on inducing variables share: the latent function, and sums over the events."""

import abc
import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import Parameter
from gpflow.base import MeanAndVariance
from gpflow.inducing_variables import InducingPoints
from gpflow.kernels import Kernel
from gpflow.utilities import assert_params_false

from .._core.checks import Array, ArrayLike
from .._core.graphs import as_locations, no_autograph, restoring
from .._core.workers import ALONE, Workers
from ..defaults.kernels import assign_pilot_values
from ..defaults.padding import Repadding
from ..defaults.sparse_start import SparseState
from ..domains.edges import cartesian
from ..integrals.quadrature import mean_prior_variance
from ..kernels.checks import check_kernel
from ..kernels.structure import is_stationary
from ..likelihoods.poisson_process import SquareLinkPoissonProcess
from ..patterns.pattern import PointPattern
from ..posteriors.sparse import marginals
from ..posteriors.sparse.function import SparseFunction
from ..posteriors.sparse.gaussian import Posterior
from ..posteriors.sparse.prior_mean import MeanRule, PriorMean
from ._old_names import KnowsOldNames
from .base import CoxProcess
from .settings import Replaceable, absorb_trend, as_mean_function

# The most axes of a model with the square link.
MAX_SQUARE_LINK_DIM = 4
# The relative error of the count, from integrating a mean function, above which `diagnose` warns.
_MAX_MEAN_ERROR = 0.005


class SparseGP(Replaceable, KnowsOldNames):
    """
    A mixin for one latent function f + β, with a variational posterior on inducing variables.

    It holds `kernel`, `inducing_variable` and `q`, and renews the basis in which `q` is written.
    The link and the objective belong to the class that mixes it in.
    """

    pattern: PointPattern
    kernel: Kernel
    workers = ALONE
    _components = Replaceable._components | {"inducing_variable"}

    @property
    @abc.abstractmethod
    def _offset(self) -> Parameter:
        """The parameter β."""

    def _list_first(self, state: SparseState) -> None:
        """Set these ahead of `likelihood`. GPflow and `evidence` list parameters in that order."""
        self.kernel = state.kernel
        self.inducing_variable = state.inducing_variable

    def _hold(self, state: SparseState, prior_mean: PriorMean, places: Array) -> None:
        """Take on a latent function, and plan how its moments are found at points [N, D]."""
        self.kernel = state.kernel
        self.inducing_variable = state.inducing_variable
        self._whitening = state.whitening
        self.q = state.q
        self._settings = state.settings
        self._prior_mean = prior_mean
        # The plans are not part of the state, since the fast path depends on the machine.
        function = self.latent_function()
        shares = zip(self.workers.devices, self.workers.parts(len(places)), strict=True)
        self._plans = [function.plan_for_training(places[rows], device) for device, rows in shares]

    def _sparse_state(self) -> SparseState:
        """Return what `_hold` took on."""
        return SparseState(
            self.kernel, self.inducing_variable, self._whitening, self.q, self._settings
        )

    def _check_component(self, name: str, value: Any) -> Any:
        box = self.pattern.measure.bounds
        if name == "mean_function":
            return as_mean_function(value, box)
        if name == "likelihood":
            return _as_square_link(value)
        if name == "kernel":
            check_kernel(value, box)
            self._check_layout(value)
            return value
        old = self.inducing_variable
        are_points = type(value) is type(old) is InducingPoints
        if not are_points or value.Z.shape != old.Z.shape:
            raise self._needs_new_model(name, "can only change from InducingPoints to as many")
        return value

    def _check_layout(self, kernel: Kernel) -> None:
        """Refuse a kernel for which the inducing variables and the rule would have been others."""
        function = self.latent_function()
        error = self._needs_new_model(
            "kernel", "can only change to one that suits its inducing variables, on the same axes"
        )
        try:
            factors = dataclasses.replace(function, kernel=kernel).factors()
            for factor in factors:
                factor.kuu()
        except (NotImplementedError, TypeError, ValueError) as cause:
            raise error from cause
        if [factor.axes for factor in factors] != [factor.axes for factor in function.factors()]:
            raise error
        if len(self._whitening.rule.members) > 1 and not is_stationary(kernel):
            raise error

    def _follow_component(self, name: str) -> None:
        # The rule that integrates the mean function depends on the kernel too.
        if name in ("mean_function", "kernel"):
            self._prior_mean = PriorMean(self.mean_function)

    def latent_function(self) -> SparseFunction:
        """Return f + β, as a view that reads the current parameters."""
        return SparseFunction(
            self.kernel,
            self.inducing_variable,
            self._whitening,
            self.q,
            self._offset,
            self._prior_mean,
            self._settings.is_dense,
            self._settings.backend,
        )

    def prior_kl(self) -> tf.Tensor:
        """Return the KL divergence of the posterior from the prior."""
        return self.latent_function().posterior().prior_kl()

    @no_autograph
    def predict_f(
        self, Xnew: ArrayLike, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """
        Return the mean [N, 1] of f, and its variance [N, 1] or covariance [1, N, N].

        The `mean_function` is included, and the offset, `model.likelihood.offset`, is not.
        """
        assert_params_false(self.predict_f, full_output_cov=full_output_cov)
        function = self.latent_function()
        return function.predict(function.posterior(), Xnew, full_cov)

    def renew(self) -> None:
        """Renew the posterior's basis, and the default padding if the ELBO gains enough by it."""
        if not self.q.trainable_parameters:
            return
        function = self.latent_function()
        self._whitening.rule.refine(function.factors())
        posterior = function.posterior()
        if self._settings.adapts_padding:
            repadding = self._repadding()
            # Variance that the features miss costs the ELBO once in the integral, once at events.
            gain = repadding.recovered * self._prior_variance() * self._whitening.information / 2
            if gain > max(0.2, 1e-4 * self.pattern.num_events):
                self._start_near(function.lattice().latent(posterior), repadding)
                return
        posterior.renew_bases(self.q)

    def restart(self) -> bool:
        """Start again from the pilot if the fit looks stuck. Return whether it did."""
        if not (self.q.mean.trainable and (self._absorb_trend() or self._has_given_up())):
            return False
        self._start_from_pilot()
        return True

    def _has_given_up(self) -> bool:
        """Return whether the fit has given up on f."""
        # From a far-off lengthscale the ELBO is raised soonest by letting the variance collapse.
        return self._prior_variance() < 0.01 * self._settings.pilot.variance

    def _absorb_trend(self) -> bool:
        """Give the mean function any trend of f that it can take. Return whether there was one."""
        if not self._prior_mean:
            return False
        function = self.latent_function()
        lattice = function.lattice()
        latent = lattice.latent(function.posterior()).ravel()
        return absorb_trend(self._prior_mean, cartesian(lattice.axes), latent)

    def initialise(self) -> None:
        """Start the posterior near the pilot's estimate, and leave the kernel's values alone."""
        # The basis comes from the pilot's kernel, so that a poor start cannot spoil it.
        with restoring(self.kernel.trainable_variables):
            self._start_from_pilot()

    def _start_from_pilot(self) -> None:
        """Give the kernel, β and the posterior the pilot's values."""
        pilot = self._settings.pilot
        assign_pilot_values(self.kernel, self.pattern.measure.bounds, pilot)
        if self._offset.trainable:
            level = 0.0
            if self._prior_mean:
                level = np.mean(self._prior_mean(cartesian(self.latent_function().lattice().axes)))
            # A transform may keep β from going so low.
            with contextlib.suppress(tf.errors.InvalidArgumentError):
                self._offset.assign(pilot.offset - level)
        repadding = self._repadding() if self._settings.adapts_padding else None
        self._start_near(pilot.latent(self.latent_function().lattice().axes), repadding)

    def _start_near(self, latent: Array, repadding: Repadding | None = None) -> None:
        """Start the posterior afresh, near these values of f + β on the lattice."""
        function = self.latent_function()
        if repadding is not None:
            repadding.apply()
            self._whitening.rule.refresh(function.factors())
        function.posterior().renew_bases(self.q)
        expansion = function.expansion()
        self.q.covariance.reset(expansion.precision)
        expansion.centre(self.q, function.lattice().project(expansion, latent))

    def _prior_variance(self) -> float:
        """Return the kernel's mean variance over the domain's bounding box."""
        return float(mean_prior_variance(self.kernel, self.pattern.measure.bounds))

    def _repadding(self) -> Repadding:
        """Return the move of the features' intervals that suits the current lengthscales."""
        box = self.pattern.measure.bounds
        return Repadding(self.inducing_variable, self.kernel, box, self._settings.max_frequencies)

    def _sum_at_events(
        self,
        function: Callable[[tf.Tensor, tf.Tensor], tf.Tensor],
        posterior: Posterior,
        batch: ArrayLike | None,
        part: int = 0,
    ) -> tf.Tensor:
        """
        Return the sum over the events of a function of the mean and variance of f.

        :param batch: some random events, from which to estimate that sum.
        :param part: the position of the device whose share of the sum is wanted.
        """
        if batch is None:
            return tf.reduce_sum(function(*self._plans[part](posterior)))
        points = self._as_batch(batch)
        num_parts = len(self._plans)
        share = points[part::num_parts] if num_parts > 1 else points
        values = function(*marginals.by_contraction(posterior, share))
        batch_size = tf.maximum(tf.cast(tf.shape(points)[0], tf.float64), 1.0)
        return tf.reduce_sum(values) * len(self.pattern.events) / batch_size

    def _as_batch(self, batch: ArrayLike) -> tf.Tensor:
        """Return a user's `batch` of events [B, D], checked as far as tracing allows."""
        points = as_locations(batch, self.pattern.dim, "batch")
        if tf.executing_eagerly() or not tf.is_tensor(points):
            self.pattern.measure.as_events(points, "batch")
        if points.shape[0] == 0 and len(self.pattern.events):
            raise ValueError("`batch` is empty. Give at least one event, or leave it out for all.")
        return tf.convert_to_tensor(points)


def _as_square_link(likelihood: object) -> SquareLinkPoissonProcess:
    """Return a user's `likelihood`, checked to have the rate whose integral the bound takes."""
    link = SquareLinkPoissonProcess
    if not isinstance(likelihood, link) or type(likelihood).expected_rate is not link.expected_rate:
        raise TypeError(
            f"`likelihood` must be a SquareLinkPoissonProcess with the rate (f + β)², not "
            f"{type(likelihood).__name__}. For other links use STVB or LGCP."
        )
    return likelihood


def mean_integral_warnings(model: SparseGP) -> list[str]:
    """Return a warning if a square-link model's mean function is too sharp for its quadrature."""
    function = model.latent_function()
    if not function.prior_mean:
        return []
    posterior = function.posterior()
    measure = model.pattern.measure
    own = posterior.prior_mean_terms(function.prior_mean.own_rule(posterior.factors, measure))
    other = posterior.prior_mean_terms(MeanRule(posterior.factors, measure, extra_panels=1))
    error = float(measure.mass * (other - own) / posterior.integrated_rate())
    if abs(error) <= _MAX_MEAN_ERROR:
        return []
    return [
        f"The `mean_function` is too sharp for the nodes that integrate it: other ones change the "
        f"expected count by {error:+.1%}. Raise `num_frequencies`, or use an `exposure` instead."
    ]


def square_link_log_rates(
    likelihood: SquareLinkPoissonProcess, mean: tf.Tensor, variance: tf.Tensor, *, penalise: bool
) -> tf.Tensor:
    """
    Return E[log (f + β)²] from the moments of f.

    :param penalise: subtract 2 (mean + β)² / variance wherever mean + β is negative. The
        expectation is even in mean + β, and grows from zero as (mean + β)² / variance. Less this
        penalty it rises all the way, so an event that a step carries across zero is pulled back.
    """
    log_rates = likelihood.expected_log_rate(mean, variance)
    if not penalise:
        return log_rates
    depth = tf.nn.relu(-(mean + likelihood.offset))
    return log_rates - 2 * tf.math.divide_no_nan(tf.square(depth), variance)


def join_workers(strategy: tf.distribute.Strategy | None, pattern: PointPattern) -> Workers:
    """Return the workers of a user's `strategy`, once they are known to share one window."""
    if tf.distribute.has_strategy():
        raise ValueError(
            "Build the model outside strategy.scope(), and pass the strategy as `strategy`."
        )
    workers = Workers(strategy)
    box = pattern.measure.bounds
    window = box.lower.tolist(), box.upper.tolist(), box.periodic, f"{pattern.measure.mass:.9g}"
    workers.agree(window, "the bounds, periodic axes or size of `domain` with its `exposure`")
    workers.agree(pattern.num_observations, "`num_observations`")
    return workers


def as_share(pattern: PointPattern, workers: Workers) -> PointPattern:
    """Return this worker's pattern, with the number of events that the others hold."""
    return dataclasses.replace(pattern, num_remote_events=workers.count_elsewhere(pattern.events))


def align_workers(model: CoxProcess, avoid_nodal_lines: bool) -> None:
    """Check that all workers have built the same model, and give it the chief's values."""
    if model.workers.count > 1:
        shapes = [tuple(variable.shape) for variable in model.variables]
        model.workers.agree((avoid_nodal_lines, shapes), "the model's options or variables")
        model.workers.follow_chief(model)


def sum_over_devices(model: CoxProcess, term: Callable[[int, float], tf.Tensor]) -> tf.Tensor:
    """
    Return an objective that is the sum of a term for each device of each worker.

    :param term: takes a device's position, and its weight for whatever all devices compute alike.
    """
    pattern = model.pattern
    if pattern.num_remote_events and model.workers.count == 1:
        raise ValueError(
            f"This model holds one worker's share of the events, {len(pattern.events):,} of "
            f"{pattern.num_events:,}, so it can predict but has no ELBO. To train on, build "
            "the model again from all of them, and pass this one's file to `fit` as its "
            "`checkpoint`."
        )
    return model.workers.add_up(term, model)
