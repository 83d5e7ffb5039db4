"""Rates that mix squared latent functions, and the distributions of their weights."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.special
import tensorflow as tf
from gpflow.base import TensorType

from .._core.checks import Array
from ..special import expected_log_square
from ._quasi_monte_carlo import RatesAtNodes
from .mixture import MultiTypePoisson

_TINY = np.finfo(float).tiny
# The weights' quantiles are computed at these normal scores, and interpolated between them.
_NORMAL_SCORES = np.linspace(-4.5, 4.5, 91)


class WeightDistribution(abc.ABC):
    """A distribution of the positive weights [P, T] of P types, independent across T topics."""

    @abc.abstractmethod
    def moments(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the mean and the variance, each [P, T]."""

    @abc.abstractmethod
    def expected_log(self) -> tf.Tensor:
        """Return the mean of the logarithm, [P, T]."""

    @abc.abstractmethod
    def take(self, types: Sequence[int]) -> "WeightDistribution":
        """Return the distribution of the weights of the types at these positions."""

    @abc.abstractmethod
    def quantiles(self, levels: Array) -> Array:
        """Return the quantiles [P, T, K] at K levels, or [P, T, 1] if they are all the same."""

    @abc.abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` random draws, [count, P, T]."""


@dataclass(frozen=True)
class KnownWeights(WeightDistribution):
    """Weights [P, T] without uncertainty."""

    values: tf.Tensor

    def moments(self) -> tuple[tf.Tensor, tf.Tensor]:
        return self.values, tf.zeros_like(self.values)

    def expected_log(self) -> tf.Tensor:
        return tf.math.log(self.values + _TINY)

    def take(self, types: Sequence[int]) -> "KnownWeights":
        return KnownWeights(tf.gather(self.values, types))

    def quantiles(self, levels: Array) -> Array:
        return self.values.numpy()[..., None]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.broadcast_to(self.values, (count, *self.values.shape))


@dataclass(frozen=True)
class DirichletWeights(WeightDistribution):
    """
    Weights with a Dirichlet distribution in each topic, of which these may be only some types.

    :ivar counts: the concentrations [P, T] of these types.
    :ivar totals: the sum [T] of the concentrations of all types.
    """

    counts: tf.Tensor
    totals: tf.Tensor

    def moments(self) -> tuple[tf.Tensor, tf.Tensor]:
        mean = self.counts / self.totals
        return mean, mean * (1 - mean) / (self.totals + 1)

    def expected_log(self) -> tf.Tensor:
        return tf.math.digamma(self.counts) - tf.math.digamma(self.totals)

    def take(self, types: Sequence[int]) -> "DirichletWeights":
        return DirichletWeights(tf.gather(self.counts, types), self.totals)

    def quantiles(self, levels: Array) -> Array:
        others = (self.totals - self.counts).numpy()
        return scipy.special.betaincinv(self.counts.numpy()[..., None], others[..., None], levels)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        # The types that were left out are drawn as one.
        others = np.maximum(self.totals - np.sum(self.counts, axis=0), 0)
        shapes = np.vstack([self.counts, others])
        draws = rng.gamma(shapes, size=(count, *shapes.shape)) + _TINY
        return draws[:, :-1] / draws.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class GammaWeights(WeightDistribution):
    """Independent Gamma weights, with the shapes `counts` [P, T] and the `rates` [T]."""

    counts: tf.Tensor
    rates: tf.Tensor

    def moments(self) -> tuple[tf.Tensor, tf.Tensor]:
        return self.counts / self.rates, self.counts / tf.square(self.rates)

    def expected_log(self) -> tf.Tensor:
        return tf.math.digamma(self.counts) - tf.math.log(self.rates)

    def take(self, types: Sequence[int]) -> "GammaWeights":
        return GammaWeights(tf.gather(self.counts, types), self.rates)

    def quantiles(self, levels: Array) -> Array:
        standard = scipy.special.gammaincinv(self.counts.numpy()[..., None], levels)
        return standard / self.rates.numpy()[:, None]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return rng.gamma(self.counts, 1 / self.rates, (count, *self.counts.shape))


class TopicPoisson(MultiTypePoisson):
    """
    Counts of P types with rates λ_p = Σ_t γ_pt (f_t + β_t)², as in `LPPA`.

    :param weight_posterior: the distribution of γ.
    :param offsets: β, [T].
    """

    def __init__(self, weight_posterior: WeightDistribution, offsets: tf.Tensor) -> None:
        self._weight_means, self._weight_variances = weight_posterior.moments()
        super().__init__(*self._weight_means.shape)
        self.weight_posterior = weight_posterior
        self.offsets = offsets

    def of_types(self, types: Sequence[int]) -> "TopicPoisson":
        return TopicPoisson(self.weight_posterior.take(types), self.offsets)

    def mix(self, topics: TensorType) -> tf.Tensor:
        """Return Σ_t E[γ_pt] · topics[n, t], [N, P], for any values [N, T] of the topics."""
        return tf.matmul(topics, self._weight_means, transpose_b=True)

    def expected_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        return self.mix(tf.square(Fmu + self.offsets) + Fvar)

    def _rate_variance(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        squares = tf.square(Fmu + self.offsets)
        topic_variances = 2 * Fvar * (2 * squares + Fvar)
        weight_squares = tf.square(self._weight_means) + self._weight_variances
        from_topics = tf.matmul(topic_variances, weight_squares, transpose_b=True)
        topic_means = squares + Fvar
        from_weights = tf.matmul(tf.square(topic_means), self._weight_variances, transpose_b=True)
        return from_topics + from_weights

    def expected_log_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """Return the collapsed lower bound, log Σ_t exp E[log γ_pt (f_t + β_t)²]."""
        topics = tf.exp(expected_log_square(Fmu + self.offsets, Fvar))
        log_weights = self.weight_posterior.expected_log()
        largest = tf.reduce_max(log_weights, axis=1, keepdims=True)
        mixed = tf.matmul(topics, tf.exp(log_weights - largest), transpose_b=True)
        return tf.math.log(mixed) + largest[:, 0]

    def _rates_at(self, nodes: Array) -> RatesAtNodes:
        # The first T axes of the nodes stand for the latent values, and the next T for the weights.
        num_topics = self.latent_dim
        shape = (self.num_types, num_topics)
        quantiles = self.weight_posterior.quantiles(scipy.special.ndtr(_NORMAL_SCORES))
        log_quantiles = np.broadcast_to(np.log(quantiles + _TINY), (*shape, len(_NORMAL_SCORES)))
        log_weights = np.empty((*shape, nodes.shape[1]))
        for p, t in np.ndindex(shape):
            scores = nodes[num_topics + t]
            log_weights[p, t] = np.interp(scores, _NORMAL_SCORES, log_quantiles[p, t])
        weights = tf.constant(np.exp(log_weights).transpose(2, 1, 0))

        def rates(Fmu: tf.Tensor, Fvar: tf.Tensor) -> tf.Tensor:
            roots = Fmu + self.offsets + tf.sqrt(Fvar) * nodes[:num_topics].T[:, None]
            return tf.transpose(tf.square(roots) @ weights, [1, 2, 0])

        return rates

    def draw_weights(
        self, count: int, rng: np.random.Generator
    ) -> Callable[[tf.Tensor], tf.Tensor]:
        weights = tf.constant(self.weight_posterior.draw(count, rng))
        return lambda F: tf.matmul(tf.square(F + self.offsets), weights, transpose_b=True)
