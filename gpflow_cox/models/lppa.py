"""Latent point process allocation: a topic model for point patterns."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import tensorflow as tf
from gpflow import Module, Parameter
from gpflow.base import MeanAndVariance
from gpflow.functions import MeanFunction
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Kernel, SeparateIndependent

from .._core.arrays import distinct_rows
from .._core.checks import Array, ArrayLike, Seed, as_count, as_rng
from .._core.graphs import Cache, no_autograph
from .._core.warnings import ConvergenceWarning, warn_caller
from .._core.workers import ALONE, Workers
from ..defaults.inducing import CovarianceName, SparseOptions
from ..defaults.topic_start import TopicState, topic_start
from ..domains import Domain
from ..domains.exposure import Exposure
from ..domains.measure import Measure
from ..likelihoods.topics import GammaWeights, KnownWeights, TopicPoisson, WeightDistribution
from ..patterns.pattern import PointPattern, check_window
from ..patterns.per_type import PerType
from ..posteriors.mixing.rates import MixtureRates
from ..posteriors.mixing.topics import TopicLatents
from ..posteriors.mixing.weights import Shares
from ..posteriors.sparse.function import Backend
from ..posteriors.sparse.gaussian import Posterior
from ..posteriors.sparse.prior_mean import PriorMean
from ..posteriors.sparse.rates import SparseRates
from ..special import expected_log_square
from .base import refuse_likelihood, require_float64
from .computed import ComputedTopics
from .multitype import MultiTypeProcess
from .settings import as_mean_function, mean_to_save, scale_mean_function
from .sparse import (
    MAX_SQUARE_LINK_DIM,
    SparseGP,
    align_workers,
    as_share,
    join_workers,
    mean_integral_warnings,
    square_link_log_rates,
    sum_over_devices,
)

# For a new type: the most updates of its weights, and the change for each event that ends them.
_MAX_UPDATES = 10_000
_SETTLED_CHANGE = 1e-7
_LIKELIHOOD_CURES = {
    "offsets": "Each topic's is the parameter `model.topics[t].likelihood.offset`.",
    "weight_posterior": "Its parameters are `model.q.roots` and `model.q.concentration`.",
}
_KERNELS_STAY = (
    "The `kernel` of a topic cannot be replaced, since LPPA lists it too. Assign to the parameters "
    "of `model.topics[t].kernel`, or build a new model with kernel=..."
)


class Topic(SparseGP, SparseRates):
    """
    The rate (f + β)² of the events, of any type, that belong to one topic.

    It answers the calls of a model of one type. Its objective is part of that of `LPPA`.

    :param places: the distinct places of the events, [U, D].
    """

    _components = SparseGP._components - {"mean_function"}

    def __init__(
        self,
        state: TopicState,
        pattern: PointPattern,
        prior_mean: PriorMean,
        places: Array,
        workers: Workers,
    ) -> None:
        Module.__init__(self)
        # Which of the events belong to the topic is not known.
        self.pattern = dataclasses.replace(pattern.without_types(), has_events=False)
        self.workers = workers
        self._list_first(state.function)
        self.likelihood = state.likelihood
        self._hold(state.function, prior_mean, places)

    def hold_prior_mean(self, prior_mean: PriorMean) -> None:
        """Take on this topic's column of the model's new mean function. It is internal."""
        self._prior_mean = prior_mean

    def _check_component(self, name: str, value: Any) -> Any:
        if name == "mean_function":
            raise AttributeError(
                "A topic has no `mean_function` of its own. Set that of the LPPA, with a column "
                "for each topic."
            )
        if name == "kernel":
            raise AttributeError(_KERNELS_STAY)
        return super()._check_component(name, value)

    @property
    def _model(self) -> "Topic":
        """The topic itself. As an attribute, this would send GPflow's listings in a circle."""
        return self

    @property
    def _offset(self) -> Parameter:
        return self.likelihood.offset

    def get_state(self) -> TopicState:
        """Return all that the topic holds."""
        return TopicState(self._sparse_state(), self.likelihood)

    def log_rates(self, posterior: Posterior, part: int, *, penalise: bool) -> tf.Tensor:
        """Return E[log (f + β)²] at one device's share of the places."""
        mean, variance = self._plans[part](posterior)
        return square_link_log_rates(self.likelihood, mean, variance, penalise=penalise)

    def _has_given_up(self) -> bool:
        # Only a user's kernel can have started far off. The default one came from the pilot.
        return self._settings.has_user_kernel and super()._has_given_up()


@dataclass(frozen=True, eq=False)
class LPPAState:
    """All that an `LPPA` holds."""

    pattern: PointPattern
    topics: list[TopicState]
    shares: Shares
    avoid_nodal_lines: bool
    mean_function: MeanFunction | None = None


class LPPA(MultiTypeProcess):
    """
    Many types of event, whose rates are positive mixtures Σ_t γ_pt (f_t + β_t)² of shared topics.

    This is the model of Lloyd, Gunter, Nickson, Osborne and Roberts (2016). Each topic is built
    as a `VBPP` is, and the arguments not listed here are those of `VBPP`.

    >>> rng = np.random.default_rng(0)
    >>> events = {"early": rng.uniform(0, 4, 90), "late": rng.uniform(6, 10, 60)}
    >>> model = gc.models.LPPA(events, gc.Box(0, 10), num_topics=2)
    >>> gc.fit(model).converged
    True
    >>> model.weights.numpy().round(-1)
    array([[90.,  0.],
           [ 0., 60.]])

    :param events: a dict or a list with the events [N_p, D] of each type. A type may have none.
    :param num_topics: by default as many as the types can be seen to differ in, up to 8.
    :param kernel: one for each topic, or one that is copied for the topics after the first.
    :param mean_function: the prior mean of the f_t, with a column for each topic or one for all.
    :param grid_shape: use a grid of inducing points. It has Kronecker structure if the kernel is
        a squared exponential or a product over the axes, unless `covariance` is "full".
    :param concentration: that of the Dirichlet prior on the types' shares γ of each topic:
        "learned", a fixed number, or None for the paper's point estimates.
    :param seed: that of the first allocation of the events. Another may find another optimum.
    :ivar topics: for each topic, the posterior of its rate over all types, which answers the calls
        of a model of one type.
    """

    objective_name = "elbo"
    has_topics = True

    def __init__(
        self,
        events: PerType,
        domain: Domain,
        *,
        num_topics: int | None = None,
        kernel: Kernel | Sequence[Kernel] | None = None,
        mean_function: MeanFunction | None = None,
        num_frequencies: int | Sequence[int] | None = None,
        padding: float | Sequence[float] | None = None,
        grid_shape: int | Sequence[int] | None = None,
        inducing_variable: InducingVariables | ArrayLike | None = None,
        covariance: CovarianceName | None = None,
        concentration: float | Literal["learned"] | None = "learned",
        num_observations: int = 1,
        exposure: Exposure = None,
        avoid_nodal_lines: bool = True,
        backend: Backend = "auto",
        seed: Seed = 0,
        strategy: tf.distribute.Strategy | None = None,
    ) -> None:
        require_float64()
        check_window("LPPA", domain, exposure, MAX_SQUARE_LINK_DIM)
        pattern = PointPattern.from_typed_events(events, domain, exposure, num_observations)
        rng = as_rng(seed)
        workers = join_workers(strategy, pattern)
        workers.agree(pattern.type_names, "the types of `events`, or their order")
        workers.agree(rng.bit_generator.state, "`seed`, which has to be one number for all")
        pattern = as_share(pattern, workers)

        options = SparseOptions(
            None, num_frequencies, padding, grid_shape, inducing_variable, covariance, backend
        )
        topics, shares = topic_start(
            pattern, options, kernel, num_topics, concentration, rng, workers
        )

        self._assemble(
            LPPAState(pattern, topics, shares, avoid_nodal_lines, mean_function), workers
        )
        information = topics[0].function.whitening.information
        scale_mean_function(self.mean_function, domain.bounds, information)
        for topic in self.topics:
            topic.initialise()
        align_workers(self, avoid_nodal_lines)

    def _assemble(self, state: LPPAState, workers: Workers = ALONE) -> None:
        pattern = state.pattern
        # Each topic is evaluated once at each place, however many events are there.
        places, self._place_of_event = distinct_rows(pattern.events, range(pattern.dim))
        self._places_of_devices = workers.parts(len(places))
        self.q = state.shares
        num_topics = len(state.topics)
        mean_function = as_mean_function(state.mean_function, pattern.measure.bounds, num_topics)
        self.topics = [
            Topic(topic, pattern, PriorMean(mean_function, index), places, workers)
            for index, topic in enumerate(state.topics)
        ]
        kernel = SeparateIndependent([topic.kernel for topic in self.topics])
        super().__init__(pattern, kernel, None, mean_function, num_topics)
        self.workers = workers
        self.avoid_nodal_lines = state.avoid_nodal_lines
        self._log_exposure = float(workers.total(pattern.log_exposure()))
        self._topic_posteriors = Cache[list[Posterior]]()

    def get_state(self) -> LPPAState:
        topics = [topic.get_state() for topic in self.topics]
        return LPPAState(self.pattern, topics, self.q, self.avoid_nodal_lines, mean_to_save(self))

    def _check_component(self, name: str, value: Any) -> Any:
        if name == "mean_function":
            return as_mean_function(value, self.pattern.measure.bounds, len(self.topics))
        if name == "inducing_variable":
            raise AttributeError(
                "LPPA has no `inducing_variable` of its own. Set that of `model.topics[t]`."
            )
        return super()._check_component(name, value)

    def _follow_component(self, name: str) -> None:
        for index, topic in enumerate(self.topics):
            topic.hold_prior_mean(PriorMean(self.mean_function, index))
        self._topic_posteriors = Cache[list[Posterior]]()

    def _mixture(self, weights: WeightDistribution) -> TopicPoisson:
        """Return the likelihood that mixes the topics with these weights."""
        return TopicPoisson(weights, tf.stack([topic.likelihood.offset for topic in self.topics]))

    def _current_likelihood(self) -> TopicPoisson:
        """Return the mixture of the topics, with the shares' posterior as it is now."""
        return self._mixture(self.q.distribution())

    def _sealed_likelihood(self) -> TopicPoisson:
        """Return the same, in the form that refuses settings that would be lost."""
        mixture = self._current_likelihood()
        likelihood = ComputedTopics(mixture.weight_posterior, mixture.offsets)
        likelihood.sources = [*(topic.likelihood for topic in self.topics), self.q]
        likelihood.seal(_LIKELIHOOD_CURES)
        return likelihood

    likelihood = property(_sealed_likelihood, refuse_likelihood)

    @no_autograph
    def elbo(self) -> tf.Tensor:
        """
        Return the lower bound on the log marginal likelihood, with the events' topics summed out.

        This is the collapsed bound of Gunter (2017, section 4.3.3, after eq. 4.14), with the
        offsets β added and a posterior for γ in place of point estimates. With p(n) the type of
        event n and N_obs = `num_observations`, it is

            Σ_n log Σ_t exp(E[log γ_p(n)t] + E[log (f_t(x_n) + β_t)²])
            − Σ_t (N_obs E[∫ (f_t + β_t)²] + KL[q(u_t) ‖ p(u_t)]) − KL[q(γ) ‖ p(γ)].

        The types' shares of a topic add up to 1, so they drop out of the integral.
        """
        return self._bound(penalise=False)

    @no_autograph
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """Return the ELBO, with a penalty on crediting an event to a topic whose f + β < 0."""
        return self._bound(penalise=self.avoid_nodal_lines)

    def _bound(self, *, penalise: bool) -> tf.Tensor:
        if list(map(id, self.kernel.kernels)) != [id(topic.kernel) for topic in self.topics]:
            raise ValueError(_KERNELS_STAY)

        def on_device(part: int, weight: float) -> tf.Tensor:
            shares = self.q.distribution()
            other_terms = self._log_exposure - self.q.prior_kl(shares)
            at_places = []
            for topic in self.topics:
                posterior = topic.latent_function().posterior()
                at_places.append(topic.log_rates(posterior, part, penalise=penalise))
                area_term = self.num_observations * posterior.integrated_rate()
                other_terms -= area_term + posterior.prior_kl()

            places = self._places_of_devices[part]
            place = self._place_of_event
            is_here = (place >= places.start) & (place < places.stop)
            log_rates = tf.gather(tf.stack(at_places, axis=1), place[is_here] - places.start)
            log_rates += tf.gather(shares.expected_log(), self.event_types[is_here])
            event_term = tf.reduce_sum(tf.reduce_logsumexp(log_rates, axis=1))
            return event_term + weight * other_terms

        return sum_over_devices(self, on_device)

    def renew(self) -> None:
        """Renew each topic's basis, and its default padding if the ELBO gains enough by it."""
        for topic in self.topics:
            topic.renew()
        self.workers.follow_chief(self)

    def restart(self) -> bool:
        restarted = [topic.restart() for topic in self.topics]
        return any(restarted)

    def diagnose(self) -> list[str]:
        return [text for topic in self.topics for text in mean_integral_warnings(topic)][:1]

    def _latents(self) -> TopicLatents:
        return TopicLatents(self.topics, self.pattern.measure, self._topic_posteriors)

    def _latent_moments(self, X: Array | tf.Tensor, full_cov: bool) -> MeanAndVariance:
        return self._latents().predict(X, full_cov)

    def rate_posterior(self) -> MixtureRates:
        return MixtureRates(self.pattern, self._latents(), self._current_likelihood)

    def _type_posterior(self, index: int) -> MixtureRates:
        pattern = self.pattern.of_type(index)
        return MixtureRates(
            pattern, self._latents(), lambda: self._current_likelihood().of_types([index])
        )

    def integral_draws(self, measure: Measure, num_samples: int, rng: np.random.Generator) -> Array:
        # Mixing the topics' integrals spares a rate for every type in every cell.
        totals = [topic.integral_draws(measure, num_samples, rng) for topic in self.topics]
        shares = self.q.distribution().draw(num_samples, rng)
        return np.einsum("spt,st->sp", shares, np.hstack(totals))

    @property
    def weights(self) -> tf.Tensor:
        """The expected number of events [P, T] of each type from each topic, in one observation."""
        return self.rate_posterior().weights

    def predict_topics(self, X: ArrayLike) -> tf.Tensor:
        """
        Predict the topics as densities, which integrate to 1 with the exposure.

        Their product with the transposed `weights` is `predict_intensity`.

        :param X: points [N, D].
        :returns: the densities [N, T].
        """
        rates = tf.concat([topic.predict_intensity(X) for topic in self.topics], axis=1)
        return rates / self._latents().topic_counts(self.pattern.measure)

    def topic_probabilities(self, events: PerType | None = None) -> Any:
        """
        Find the probability that each event belongs to each topic.

        :param events: a dict or a list with the events of each type. By default the model's own.
        :returns: a dict or a list with the probabilities [N_p, T] of each type.
        """
        pattern = self.pattern if events is None else self.pattern.held_out(events)
        log_shares = tf.gather(self.q.distribution().expected_log(), pattern.event_types)
        probabilities = tf.nn.softmax(self._expected_log_topics(pattern.events) + log_shares)
        ends = np.cumsum(np.bincount(pattern.event_types, minlength=pattern.num_types))
        return pattern.pack(np.split(probabilities.numpy(), ends[:-1]))

    def fit_new_type(self, events: ArrayLike, *, num_observations: int = 1) -> MixtureRates:
        """
        Fit the weights of a type that the model has not seen, with the topics held.

        :param events: its events [N, D] in the domain.
        :param num_observations: how many times the window was observed for it.
        :returns: its posterior, which answers the calls of a model of one type.
        """
        measure = self.pattern.measure
        events = measure.as_events(events)
        pattern = PointPattern(events, measure, as_count(num_observations, "num_observations"))
        log_topics = self._expected_log_topics(events)
        totals = pattern.num_observations * self._latents().topic_counts(measure)
        concentration = self.q.concentration

        def weights_given(counts: tf.Tensor) -> WeightDistribution:
            if concentration is None:
                return KnownWeights(counts[None] / totals)
            # The Gamma prior has the mean and shape of a known type's.
            prior_rate = self.pattern.num_types * concentration
            return GammaWeights((counts + concentration)[None], totals + prior_rate)

        counts = tf.fill(totals.shape, np.float64(len(events) / len(totals)))
        for _ in range(_MAX_UPDATES):
            previous = counts
            probabilities = tf.nn.softmax(log_topics + weights_given(counts).expected_log())
            counts = tf.reduce_sum(probabilities, axis=0)
            if np.abs(counts - previous).max() <= _SETTLED_CHANGE * len(events):
                break
        else:
            warn_caller(
                "The new type's weights did not settle: some topics are nearly the same. Lower "
                "`num_topics`.",
                ConvergenceWarning,
            )
        weights = weights_given(counts)
        return MixtureRates(pattern, self._latents(), lambda: self._mixture(weights))

    def _expected_log_topics(self, events: Array) -> Array:
        """Return E[log (f_t + β_t)²] at some events, [N, T]."""
        mean, variance = self._latent_moments(events, full_cov=False)
        return expected_log_square(mean + self._current_likelihood().offsets, variance).numpy()
