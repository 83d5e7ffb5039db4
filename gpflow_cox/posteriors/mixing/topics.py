"""The latent functions of `LPPA`, which are topics on inducing variables."""

from collections.abc import Iterator, Sequence

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from ..._core.checks import Array, ArrayLike
from ..._core.graphs import Cache
from ...domains.measure import Measure
from ...likelihoods.topics import TopicPoisson
from ..sparse import draws
from ..sparse.function import SparseFunction
from ..sparse.gaussian import Posterior
from ..sparse.rates import SparseModel
from .rates import LatentMoments, side_by_side


class TopicLatents:
    """
    The functions f_t of the topics (f_t + β_t)². See `LatentFunctions` for the methods.

    :param measure: the model's own.
    :param cache: where the model keeps their posteriors, since types are asked about one by one.
    """

    grid = None

    def __init__(
        self, topics: Sequence[SparseModel], measure: Measure, cache: Cache[list[Posterior]]
    ) -> None:
        self._topics = topics
        self._measure = measure
        self._cache = cache

    def predict(self, X: ArrayLike, full_cov: bool, *, collapsed: bool = False) -> MeanAndVariance:
        """Return the mean [N, T], and the variance [N, T] or covariance [T, N, N]."""
        pairs = self._with_posteriors(collapsed=collapsed)
        moments = [function.predict(posterior, X, full_cov) for function, posterior in pairs]
        means, variances = zip(*moments, strict=True)
        return tf.concat(means, axis=1), tf.concat(variances, axis=0 if full_cov else 1)

    def topic_counts(self, measure: Measure, *, collapsed: bool = False) -> tf.Tensor:
        """Return each topic's expected number of events [T] in one observation."""
        pairs = self._with_posteriors(collapsed=collapsed)
        return tf.stack([q.integrated_rate(function.rule_for(measure)) for function, q in pairs])

    def moments(
        self, X: Array | tf.Tensor, mixture: TopicPoisson, *, collapsed: bool
    ) -> LatentMoments:
        return LatentMoments(*self.predict(X, full_cov=False, collapsed=collapsed))

    def multiplier(self, X: Array, mixture: TopicPoisson) -> float:
        return 1.0

    def draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        posteriors = [topic.latent_function().posterior() for topic in self._topics]
        return side_by_side([draws.draw(q, point_sets, num_samples, rng) for q in posteriors])

    def integrate(self, measure: Measure, mixture: TopicPoisson, *, collapsed: bool) -> tf.Tensor:
        return mixture.mix(self.topic_counts(measure, collapsed=collapsed)[None])[0]

    def mean_weights(self, mixture: TopicPoisson) -> tf.Tensor:
        shares, _ = mixture.weight_posterior.moments()
        return shares * self.topic_counts(self._measure)

    def rate_resolution(self) -> Array:
        return np.max([topic.latent_function().resolution() for topic in self._topics], axis=0)

    def _with_posteriors(self, *, collapsed: bool) -> list[tuple[SparseFunction, Posterior]]:
        """Return each topic's function with its posterior at the current parameters."""
        functions = [topic.latent_function() for topic in self._topics]

        def compute() -> list[Posterior]:
            return [function.posterior(collapsed=collapsed) for function in functions]

        can_reuse = tf.executing_eagerly() and not collapsed
        posteriors = self._cache.get(self._topics, compute) if can_reuse else compute()
        return list(zip(functions, posteriors, strict=True))
