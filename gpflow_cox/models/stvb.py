"""The sigmoidal Cox process, by structured variational inference."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Parameter
from gpflow.functions import MeanFunction
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Kernel

from .._core.checks import Array, ArrayLike, as_choice, as_count, as_optional_count
from .._core.graphs import Cache, no_autograph
from ..defaults.inducing import CovarianceName, SparseOptions
from ..defaults.padding import Repadding
from ..defaults.pilot import MAX_DIM, SigmoidPilot
from ..defaults.sparse_start import SparseState, sigmoid_offset, sigmoid_start
from ..domains import Domain
from ..domains.exposure import Exposure
from ..kernels.structure import active_axes
from ..likelihoods.logistic import expected_log_sigmoid, expected_sigmoid, expected_slope
from ..likelihoods.sigmoid import SigmoidPoissonProcess
from ..patterns.pattern import PointPattern, check_window
from ..posteriors.sparse.covariance import Diagonal
from ..posteriors.sparse.function import Backend
from ..posteriors.sparse.gaussian import Posterior
from ..posteriors.sparse.integration import MidpointRule
from ..posteriors.sparse.latent_events import LatentEvents
from ..posteriors.sparse.lattice import node_shape
from ..posteriors.sparse.prior_mean import PriorMean, is_constant
from ..posteriors.sparse.rates import SigmoidRates, logits_at_nodes
from . import diagnostics
from .base import refuse_likelihood, require_float64
from .computed import ComputedSigmoid
from .settings import CheckedProcess, as_mean_function, mean_to_save, scale_mean_function
from .sparse import SparseGP

_DEFAULT_NUM_COMPONENTS = 5
# The share of the Fisher information that must move for it to be renewed.
_STALE_SHARE = 0.1
# The relative error of the integral on the nodes above which `diagnose` warns.
_MAX_INTEGRAL_ERROR = 0.02
_LIKELIHOOD_CURES = {
    "max_rate": "For its prior, build the model with `max_rate_prior`.",
    "concentration": "For the prior of λ*, build the model with `max_rate_prior`.",
    "offset": "Replace `model.offset` instead.",
}


@dataclass(frozen=True, eq=False)
class STVBState:
    """
    All that an `STVB` holds.

    :ivar max_rate_prior: the shape and the rate of the Gamma prior of λ*.
    :ivar latent_events: the density of the latent events, or None for the collapsed bound.
    """

    pattern: PointPattern
    function: SparseState
    offset: Parameter
    max_rate_prior: tuple[float, float]
    num_nodes: int | None
    latent_events: LatentEvents | None
    mean_function: MeanFunction | None = None


class STVB(SparseGP, CheckedProcess):
    """
    A Cox process with rate λ* σ(f + β), where σ is the logistic function.

    This is the method of Aglietti, Bonilla, Damoulas and Cripps (2019). The inducing variables have
    a Gaussian posterior, and λ* has the Gamma posterior that is best for it. The arguments not
    listed here are those of `VBPP`.

    >>> coal = gc.datasets.coal_mining()
    >>> model = gc.models.STVB(coal.events, coal.domain)
    >>> gc.fit(model).converged
    True
    >>> bool(model.predict_intensity([1860]) < model.likelihood.max_rate)
    True

    :param domain: the window, with 1 to 10 axes.
    :param kernel: the covariance of the logit f. One without Fourier features gets inducing points
        by default.
    :param mean_function: the prior mean of the logit f, to which β is added.
    :param bound: "collapsed" gives the latent events their best density. "mixture" is the paper's.
    :param num_components: the number of truncated Gaussians in that mixture. By default 5.
    :param max_rate_prior: a Gamma distribution for λ*. By default its mean is twice the mean rate,
        and its standard deviation half of that.
    :param offset: a fixed β. The paper's is 0. By default it is learned.
    :param num_nodes: about how many nodes integrate the rate over the domain's bounding box.
    """

    objective_name = "elbo"
    latent_events: LatentEvents | None

    def __init__(
        self,
        events: ArrayLike,
        domain: Domain,
        *,
        kernel: Kernel | None = None,
        mean_function: MeanFunction | None = None,
        num_frequencies: int | Sequence[int] | None = None,
        padding: float | Sequence[float] | None = None,
        grid_shape: int | Sequence[int] | None = None,
        inducing_variable: InducingVariables | ArrayLike | None = None,
        covariance: CovarianceName | None = None,
        bound: Literal["collapsed", "mixture"] = "collapsed",
        num_components: int | None = None,
        max_rate_prior: tfp.distributions.Gamma | None = None,
        offset: float | None = None,
        num_nodes: int | None = None,
        num_observations: int = 1,
        exposure: Exposure = None,
        backend: Backend = "auto",
    ) -> None:
        require_float64()
        check_window("STVB", domain, exposure, MAX_DIM)
        pattern = PointPattern.from_events(events, domain, exposure, num_observations)
        num_components = _as_num_components(num_components, bound)
        num_nodes = as_optional_count(num_nodes, "num_nodes")

        options = SparseOptions(
            kernel, num_frequencies, padding, grid_shape, inducing_variable, covariance, backend
        )
        pilot = SigmoidPilot(
            pattern.events, pattern.measure, pattern.num_observations, max_rate_prior
        )
        beta = sigmoid_offset(offset, pilot)
        function = sigmoid_start(pattern, options, pilot, num_nodes)

        state = STVBState(pattern, function, beta, pilot.prior, num_nodes, None, mean_function)
        self._assemble(state)
        scale_mean_function(self.mean_function, domain.bounds, function.whitening.information)
        self.initialise()
        if bound == "mixture":
            num_candidates = pattern.num_observations * pattern.measure.mass * pilot.max_rate
            factors = self.latent_function().factors()
            num_latent = num_candidates - len(pattern.events)
            self.latent_events = LatentEvents(num_components, factors, self._nodes, num_latent)

    def _assemble(self, state: STVBState) -> None:
        self.offset = state.offset
        kernel = state.function.kernel
        mean_function = _as_mean_on_nodes(state.mean_function, kernel, state.pattern)
        super().__init__(state.pattern, kernel, None, mean_function)
        self._hold(state.function, PriorMean(mean_function), state.pattern.events)
        self.latent_events = state.latent_events
        self._max_rate_prior = state.max_rate_prior
        self._num_nodes = state.num_nodes
        self._log_exposure = state.pattern.log_exposure()
        self._mean_max_rate = Cache[tf.Tensor]()

    def get_state(self) -> STVBState:
        return STVBState(
            self.pattern,
            self._sparse_state(),
            self.offset,
            self._max_rate_prior,
            self._num_nodes,
            self.latent_events,
            mean_to_save(self),
        )

    def _check_component(self, name: str, value: Any) -> Any:
        if name == "mean_function":
            return _as_mean_on_nodes(value, self.kernel, self.pattern)
        return super()._check_component(name, value)

    def _follow_component(self, name: str) -> None:
        super()._follow_component(name)
        self._mean_max_rate = Cache[tf.Tensor]()

    @property
    def _offset(self) -> Parameter:
        return self.offset

    @property
    def _nodes(self) -> MidpointRule:
        """The rule that integrates the rate in the bound."""
        assert isinstance(self._whitening.rule, MidpointRule)
        return self._whitening.rule

    def _current_likelihood(self) -> SigmoidPoissonProcess:
        """Return the likelihood, with the posterior of λ* as it is now."""

        def posterior_mean() -> tf.Tensor:
            shape, rate = self._max_rate_posterior(self.latent_function().posterior())
            return tf.divide(shape, rate)

        cache = self._mean_max_rate
        mean = cache.get([self], posterior_mean) if tf.executing_eagerly() else posterior_mean()
        shape = self._max_rate_prior[0] + len(self.events)
        likelihood = ComputedSigmoid.from_posterior(mean, shape, self.offset)
        assert isinstance(likelihood, ComputedSigmoid)
        likelihood.seal(_LIKELIHOOD_CURES)
        return likelihood

    likelihood = property(_current_likelihood, refuse_likelihood)

    @no_autograph
    def elbo(self, batch: ArrayLike | None = None) -> tf.Tensor:
        """
        Return the lower bound on the log marginal likelihood.

        It is that of Aglietti et al. (2019, eqs. 7 to 10) without the constant −log N!, and at the
        best q(λ*). For N events and the prior Gamma(a, b), that is the Gamma with shape A = a + N
        and rate B = b + N_obs E[∫ σ(f + β)], where N_obs is `num_observations`. This leaves

            Σ_n E[log σ(f(x_n) + β)] + log [bᵃ Γ(A) / (Γ(a) Bᴬ)] − KL[q(u) ‖ p(u)].

        With the paper's bound="mixture", `LatentEvents.shortfall` is added to that integral. An
        exposure multiplies σ in the integral and at the events.

        :param batch: a random subset [B, D] of the events, for an unbiased estimate from it alone.
        """
        posterior = self.latent_function().posterior()

        def log_sigmoid(mean: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
            return expected_log_sigmoid(mean + posterior.offset, variance)

        event_term = self._sum_at_events(log_sigmoid, posterior, batch)
        a, b = self._max_rate_prior
        A, B = self._max_rate_posterior(posterior)
        rate_term = a * math.log(b) - math.lgamma(a) + math.lgamma(A) - A * tf.math.log(B)
        return event_term + self._log_exposure + rate_term - posterior.prior_kl()

    @no_autograph
    def maximum_log_likelihood_objective(self, batch: ArrayLike | None = None) -> tf.Tensor:
        """Return the ELBO."""
        return self.elbo(batch)

    @no_autograph
    def training_loss(self, batch: ArrayLike | None = None) -> tf.Tensor:
        """Return minus the sum of the ELBO and the log priors, on all events or a `batch`."""
        return self._training_loss(batch)

    def _max_rate_posterior(self, posterior: Posterior) -> tuple[float, tf.Tensor]:
        """Return the shape and rate of the best q(λ*). The bound is linear in λ* and log λ*."""
        nodes = self._nodes
        mean, variance = logits_at_nodes(posterior, nodes)
        integral = nodes.integrate(expected_sigmoid(mean, variance))
        if self.latent_events is not None:
            thinned_volume = self.pattern.measure.mass - integral
            log_thinned = expected_log_sigmoid(-mean, variance)
            integral += self.latent_events.shortfall(posterior, nodes, thinned_volume, log_thinned)
        shape, rate = self._max_rate_prior
        return shape + len(self.events), rate + self.num_observations * integral

    def renew(self) -> None:
        """Renew the Fisher information that scales the posterior, its basis and the padding."""
        if self.q.trainable_parameters:
            self._renew_information()
        super().renew()

    def _start_near(self, latent: Array, repadding: Repadding | None = None) -> None:
        super()._start_near(latent, repadding)
        self._renew_information()
        self.q.covariance.reset(self.latent_function().expansion().precision)

    def _renew_information(self) -> None:
        """Hold the Fisher information of the current rate, if that has moved enough to matter."""
        function = self.latent_function()
        nodes = self._nodes
        old = function.posterior()
        mean, variance = logits_at_nodes(old, nodes)
        sigmoids = expected_sigmoid(mean, variance)
        weights = nodes.masses * expected_slope(mean, variance) * (1 - sigmoids)
        max_rate = max(len(self.events), 1) / nodes.integrate(sigmoids)
        weights *= max_rate / self._whitening.information
        change = tf.reduce_sum(tf.abs(weights - nodes.weights))
        if change < _STALE_SHARE * tf.reduce_sum(weights):
            return

        assert nodes.weights is not None
        nodes.weights.assign(weights)
        new = function.expansion()
        new.mean = old.mean
        new.covariance = old.covariance
        new.precision = old.precision
        new.renew_bases(self.q)
        if isinstance(self.q.covariance, Diagonal):
            # Its ratios made up for the stale information.
            self.q.covariance.reset(new.precision)

    def rate_posterior(self) -> SigmoidRates:
        return SigmoidRates(self, self._num_nodes)

    def diagnose(self) -> list[str]:
        messages = []
        num_events = len(self.events)
        measure = self.pattern.measure
        posterior = self.latent_function().posterior()
        coarse = self._nodes.integrate(expected_sigmoid(*logits_at_nodes(posterior, self._nodes)))
        fine = self.rate_posterior().sigmoid_integral(posterior, measure)
        error = float(fine / coarse - 1)
        if abs(error) > max(_MAX_INTEGRAL_ERROR, max(num_events, 1) ** -0.5):
            num_nodes = node_shape(posterior.factors, measure.bounds, self._num_nodes).prod()
            messages.append(
                f"The rate is too sharp for the nodes that integrate it: finer ones change the "
                f"expected count by {error:+.0%}. Raise `num_nodes` from {num_nodes:,.0f}."
            )

        max_rate = float(self.likelihood.max_rate)
        cure = diagnostics.wider_prior_cure(max_rate)
        if self.latent_events is not None:
            cure += ' Or use bound="collapsed".'
        expected = self.num_observations * max_rate * float(coarse)
        return messages + diagnostics.low_max_rate_warnings(expected, num_events, cure)


def _as_mean_on_nodes(value: object, kernel: Kernel, pattern: PointPattern) -> MeanFunction:
    """Return a user's `mean_function`, if the nodes follow every axis along which it may vary."""
    function = as_mean_function(value, pattern.measure.bounds)
    unread = sorted(set(range(pattern.dim)) - set(active_axes(kernel, pattern.dim)))
    if unread and not is_constant(function):
        raise ValueError(
            f"STVB integrates only along the axes that its `kernel` reads, so its `mean_function` "
            f"cannot vary. Multiply the kernel by one with active_dims={unread}, or use VBPP."
        )
    return function


def _as_num_components(num_components: int | None, bound: str) -> int:
    """Return a user's `num_components`, checked together with the `bound` that it belongs to."""
    if as_choice(bound, ["collapsed", "mixture"], "bound") != "mixture" and num_components:
        raise ValueError('`num_components` belongs to bound="mixture". Pass that too.')
    if num_components is None:
        return _DEFAULT_NUM_COMPONENTS
    return as_count(num_components, "num_components")
