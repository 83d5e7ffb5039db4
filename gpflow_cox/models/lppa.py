"""Latent point process allocation: a topic model for point patterns."""

import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import tensorflow as tf
from gpflow import Parameter
from gpflow.base import MeanAndVariance
from gpflow.kernels import Kernel
from gpflow.utilities import deepcopy

from .._core.checks import Array, as_count, as_number, as_rng
from .._core.graphs import Cache, no_autograph
from .._core.warnings import ConvergenceWarning
from ..defaults.pilot import Pilot
from ..defaults.starts import allocate, default_num_topics
from ..domains import Domain
from ..domains.measure import Measure
from ..likelihoods.mixture import Gamma, Known, TopicPoisson, Weights
from ..parameters import ScaleTransform, weak_prior
from ..patterns.per_type import Types
from ..posteriors.mixing.weights import Shares
from ..posteriors.sparse import draws
from ..posteriors.sparse.gaussian import Posterior
from ..special import expected_log_square
from ._mixed_process import MixedProcess, count_latent, kernel_for_each
from ._mixed_rates import Latents, OneType, side_by_side
from ._sharded import Sharded, join_workers
from ._sparse_field import FieldOptions
from ._square_field import SquareField, square_link_measure
from .base import require_float64

_MOST_SWEEPS, _SETTLED = 10_000, 1e-7  # For a new type; the second in events.


class Topic(SquareField):
    """The rate of the events, of any type, that belong to one topic."""

    _SPLITS_GRIDS = True
    _has_events = False

    def __init__(self, owner: Sharded, *arguments: Any) -> None:
        super().__init__()
        self._workers, self._num_elsewhere = owner._workers, owner._num_elsewhere
        self._assemble(*arguments)
        self._cache = Cache[Posterior]()

    def _given(self, *, collapsed: bool) -> Posterior:
        # The types are often asked about one by one.
        if collapsed or not tf.executing_eagerly():
            return super()._given(collapsed=collapsed)
        return self._cache.get([self], self._posterior)


class LPPA(MixedProcess, Sharded):
    """
    Many types of event, whose rates are positive mixtures Σ_t γ_pt (f_t + β_t)² of shared topics.

    This is the model of Lloyd, Gunter, Nickson, Osborne and Roberts (2016). Each topic is built
    as a `VBPP` is, and the arguments not listed here are those of `VBPP`.

    :param events: a dict or a list with the events [N_p, D] of each type. A type may have none.
    :param num_topics: by default as many as the types can be seen to differ in, up to 8.
    :param kernel: one for each topic, or one that is copied for the topics after the first.
    :param grid_shape: use a grid of inducing points. It has Kronecker structure if the kernel is
        a squared exponential or a product over the axes, unless `covariance` is "full".
    :param concentration: of the Dirichlet prior on the types' shares γ of each topic: "learned",
        a fixed number, or None for the paper's point estimates.
    :param seed: of the first allocation of the events. Another seed may find another optimum.
    :ivar topics: for each topic, the posterior of its rate over all types, which answers the calls
        of a model of one type.
    """

    def __init__(
        self,
        events: Any,
        domain: Domain,
        *,
        num_topics: int | None = None,
        kernel: Kernel | Sequence[Kernel] | None = None,
        num_frequencies: int | Sequence[int] | None = None,
        padding: float | Sequence[float] | None = None,
        grid_shape: int | Sequence[int] | None = None,
        inducing_variable: Any = None,
        covariance: Literal["diagonal", "block", "kronecker", "full"] | None = None,
        concentration: float | Literal["learned"] | None = "learned",
        num_observations: int = 1,
        exposure: Any = None,
        avoid_nodal_lines: bool = True,
        backend: Literal["auto", "nufft", "tensorflow"] = "auto",
        seed: Any = 0,
        strategy: tf.distribute.Strategy | None = None,
    ) -> None:
        require_float64()
        measure, types = square_link_measure(domain, exposure, "LPPA"), Types.of(events, "events")
        patterns = [measure.as_events(own, name) for name, own in types.unpack(events, "events")]
        repeats, rng = as_count(num_observations, "num_observations"), as_rng(seed)
        self._hold(types, patterns, [measure] * len(patterns), repeats)
        self._workers = workers = join_workers(strategy, measure, repeats)
        workers.agree(types.names, "the types of `events`, or their order")
        workers.agree(rng.bit_generator.state, "`seed`, which has to be one number for all")
        events, extent = self.events, domain.bounds.extent
        self._num_elsewhere = workers.count_elsewhere(events)

        # The start depends neither on the events' order nor on how the workers share them.
        rows = workers.sample(np.c_[self.event_types, events])
        rows = rows[np.lexsort(rows.T[::-1])]
        labels, seen = rows[:, 0].astype(int), rows[:, 1:]
        share = max(len(seen), 1) / max(self._size_of_data(), 1)
        count = count_latent(num_topics, kernel, "num_topics")
        count = count or default_num_topics(seen, labels, extent)
        kernels = kernel_for_each(kernel, count)
        prior = _as_concentration(concentration, len(patterns), count)

        chances = allocate(seen, labels, extent, count, rng)
        counts = np.zeros((len(patterns), count))
        np.add.at(counts, labels, chances)
        self.q = Shares(counts / share + 0.01, prior)
        options = FieldOptions(
            num_frequencies, padding, grid_shape, inducing_variable, covariance, backend
        )
        drawn = np.argmax(chances / rng.exponential(size=chances.shape), axis=1)
        whole = Pilot(events, measure, repeats, workers=workers)
        places, self._place_of = np.unique(events, axis=0, return_inverse=True)
        self.topics = []
        variables = [inducing_variable, *(deepcopy(inducing_variable) for _ in kernels[1:])]
        for index, (own, variable) in enumerate(zip(kernels, variables, strict=True)):
            pilot = Pilot(seen, measure, repeats * share, drawn == index) if count > 1 else whole
            settings = options._replace(inducing_variable=variable)
            topic = Topic(self, events, measure, repeats, own, settings, pilot, whole, places)
            self.topics.append(topic)
        self._use_kernels([topic.kernel for topic in self.topics])
        self._finish_joining(avoid_nodal_lines)

    def _bound(self, *, penalise: bool) -> tf.Tensor:
        def on_device(part: int, weight: float) -> tf.Tensor:
            law, log_rates = self.q.law(), []
            rest = self._log_exposure - self.q.prior_kl(law)
            for topic in self.topics:
                posterior = topic._posterior()
                moments = topic._plans[part](posterior)
                log_rates.append(topic._log_rates(*moments, penalise=penalise))
                # The types' shares of a topic add up to 1, so they drop out of the integral.
                rest -= self.num_observations * posterior.integrated_rate() + posterior.prior_kl()
            places = self._workers.parts(len(self.topics[0]._places))[part]
            own = (self._place_of >= places.start) & (self._place_of < places.stop)
            logs = tf.gather(tf.stack(log_rates, axis=1), self._place_of[own] - places.start)
            logs += tf.gather(law.expected_log(), self.event_types[own])
            return tf.reduce_sum(tf.reduce_logsumexp(logs, axis=1)) + weight * rest

        return self._add_up(on_device)

    @no_autograph
    def elbo(self) -> tf.Tensor:
        """The lower bound on the log marginal likelihood, with the events' topics summed out."""
        return self._bound(penalise=False)

    @no_autograph
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """The ELBO, with a penalty on crediting an event to a topic whose f + β is negative."""
        return self._bound(penalise=self.avoid_nodal_lines)

    def renew(self) -> None:
        """Renew each topic's basis, and its default padding if that is worth the restart."""
        for topic in self.topics:
            topic.renew()
        self._workers.follow_chief(self)

    def _second_start(self) -> bool:
        moved = [topic._second_start() for topic in self.topics if topic._has_own_kernel]
        return any(moved)

    def _mixture(self, law: Weights) -> TopicPoisson:
        return TopicPoisson(law, tf.stack([topic.likelihood.offset for topic in self.topics]))

    @property
    def likelihood(self) -> TopicPoisson:  # type: ignore[override]
        return self._mixture(self.q.law())

    def _topic_counts(self, measure: Measure, *, collapsed: bool = False) -> tf.Tensor:
        """Those [T] expected in one observation."""
        return tf.stack(
            [t._given(collapsed=collapsed).integrated_rate(t._rule(measure)) for t in self.topics]
        )

    def _readable(self, mixture: TopicPoisson) -> tf.Tensor:
        return mixture.law.moments()[0] * self._topic_counts(self._measure)

    @property
    def weights(self) -> tf.Tensor:
        """The expected number of events [P, T] of each type from each topic, in one observation."""
        return self._readable(self.likelihood)

    def predict_topics(self, X: Any) -> tf.Tensor:
        """
        The topics at `X` [N, D] as densities [N, T], which integrate to 1 with the exposure.

        Their product with the transposed `weights` is `predict_intensity`.
        """
        rates = tf.concat([topic.predict_intensity(X) for topic in self.topics], axis=1)
        return rates / self._topic_counts(self._measure)

    def _expected_logs(self, events: Array) -> Array:
        """E log (f_t + β_t)², [N, T]."""
        mean, variance = self._latent_moments(events, False)
        return expected_log_square(mean + self.likelihood.offsets, variance).numpy()

    def topic_probabilities(self, events: Any = None) -> Any:
        """
        For each type, the probability [N_p, T] that each event belongs to each topic.

        :param events: a dict or a list with those of each type. By default the model's own.
        """
        points, labels = self.events, self.event_types
        if events is not None:
            points, labels, _ = self._labelled(events, self._measure)
        logs = self._expected_logs(points) + tf.gather(self.q.law().expected_log(), labels)
        ends = np.cumsum(np.bincount(labels, minlength=self._num_types))
        return self._types.pack(np.split(tf.nn.softmax(logs).numpy(), ends[:-1]))

    def fit_new_type(self, events: Any, *, num_observations: int = 1) -> OneType:
        """
        A type that the model has not seen, with its weights fitted and the topics held.

        :param events: its events [N, D] in the domain.
        :param num_observations: how many times the window was observed for it.
        """
        events = self._measure.as_events(events)
        repeats = as_count(num_observations, "num_observations")
        logs, totals = self._expected_logs(events), repeats * self._topic_counts(self._measure)

        def law(counts: tf.Tensor) -> Weights:
            if (prior := self.q.concentration) is None:
                return Known(counts[None] / totals)
            # The Gamma prior with the mean and shape of a known type's.
            return Gamma((counts + prior)[None], totals + self._num_types * prior)

        counts = tf.fill(totals.shape, np.float64(len(events) / len(totals)))
        for _ in range(_MOST_SWEEPS):
            chances = tf.nn.softmax(logs + law(counts).expected_log())
            counts, previous = tf.reduce_sum(chances, axis=0), counts
            if np.abs(counts - previous).max() <= _SETTLED * len(events):
                break
        else:
            message = "The new type's weights did not settle: some topics are nearly the same."
            warnings.warn(f"{message} Lower `num_topics`.", ConvergenceWarning, stacklevel=2)
        fitted = law(counts)
        return OneType(self, lambda: self._mixture(fitted), events, self._measure, repeats)

    def _latent_moments(
        self, X: Any, full_cov: bool, *, collapsed: bool = False
    ) -> MeanAndVariance:
        pairs = [t._predict_f(t._given(collapsed=collapsed), X, full_cov) for t in self.topics]
        means, variances = zip(*pairs, strict=True)
        return tf.concat(means, axis=1), tf.concat(variances, axis=0 if full_cov else 1)

    def _latents(self, X: Any, mixture: TopicPoisson, *, collapsed: bool = False) -> Latents:
        return Latents(*self._latent_moments(X, False, collapsed=collapsed))

    def _latent_draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        return side_by_side([draws.draw(t._posterior(), sets, count, rng) for t in self.topics])

    def _integrate(self, measure: Measure, mixture: TopicPoisson, *, collapsed: bool) -> tf.Tensor:
        return mixture._mix(self._topic_counts(measure, collapsed=collapsed)[None])[0]

    def _sample_integrals(self, measure: Measure, count: int, rng: np.random.Generator) -> Array:
        # Mixing the topics' integrals spares a rate for every type in every cell.
        totals = np.hstack([topic._sample_integrals(measure, count, rng) for topic in self.topics])
        return np.einsum("spt,st->sp", self.q.law().draw(count, rng), totals)

    def _resolution(self) -> Array:
        return np.max([topic._resolution() for topic in self.topics], axis=0)

    def diagnose(self) -> list[str]:
        spread = sum(topic._spread() for topic in self.topics)
        return list(self.topics[0]._clustering(spread, "MCPM"))


def _as_concentration(value: Any, num_types: int, num_topics: int) -> Parameter | None:
    """That of the prior on the shares. A lone type has all of every topic, so it needs none."""
    is_learned = isinstance(value, str) and value == "learned"
    if isinstance(value, str) and not is_learned:
        raise ValueError(f'`concentration` must be "learned", a number or None; got {value!r}.')
    if value is None:
        return None
    start = 1.0 if is_learned else as_number(value, "concentration", positive=True)
    step = ScaleTransform((1 + num_types * num_topics) ** -0.5, log=True)
    prior = weak_prior(1.0) if is_learned else None
    parameter = Parameter(start, transform=step, prior=prior, trainable=is_learned)
    return parameter if num_types > 1 else None
