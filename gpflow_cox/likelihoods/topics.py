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
from .mixture import MultiTypePoisson

_TINY = np.finfo(float).tiny
_SCORES = np.linspace(-4.5, 4.5, 91)  # Of the quantiles between which the others are interpolated.


class WeightDistribution(abc.ABC):
    """A law of positive weights [P, T], independent across the topics."""

    @abc.abstractmethod
    def moments(self) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean and the variance."""

    @abc.abstractmethod
    def expected_log(self) -> tf.Tensor:
        """The mean of the logarithm."""

    @abc.abstractmethod
    def take(self, types: Sequence[int]) -> "WeightDistribution":
        """The law of some rows."""

    @abc.abstractmethod
    def quantiles(self, levels: Array) -> Array:
        """[P, T, K], or [P, T, 1] if they do not depend on the level."""

    @abc.abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """[S, P, T]."""


@dataclass(frozen=True)
class KnownWeights(WeightDistribution):
    """WeightDistribution without uncertainty."""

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
    """Some rows of a Dirichlet in each column, whose `counts` add up to `totals` [T] over all."""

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
        own, rest = self.counts.numpy()[..., None], (self.totals - self.counts).numpy()[..., None]
        return scipy.special.betaincinv(own, rest, levels)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        rest = np.maximum(self.totals - np.sum(self.counts, axis=0), 0)
        shapes = np.vstack([self.counts, rest])
        draws = rng.gamma(shapes, size=(count, *shapes.shape)) + _TINY
        return draws[:, :-1] / draws.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class GammaWeights(WeightDistribution):
    """Independent weights with these shapes, and `rates` [T]."""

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
    Counts of P types with rates λ_p = Σ_t γ_pt (f_t + β_t)².

    :param offsets: β, [T].
    """

    def __init__(self, weight_posterior: WeightDistribution, offsets: tf.Tensor) -> None:
        self._mean, self._variance = weight_posterior.moments()
        super().__init__(*self._mean.shape)
        self.weight_posterior, self.offsets = weight_posterior, offsets

    def of_types(self, types: Sequence[int]) -> "TopicPoisson":
        return TopicPoisson(self.weight_posterior.take(types), self.offsets)

    def mix(self, topics: TensorType) -> tf.Tensor:
        """Σ_t E[γ_pt] · topics[n, t], [N, P]."""
        return tf.matmul(topics, self._mean, transpose_b=True)

    def expected_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        return self.mix(tf.square(Fmu + self.offsets) + Fvar)

    def _rate_variance(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        squares = tf.square(Fmu + self.offsets)
        spread = 2 * Fvar * (2 * squares + Fvar)
        own = tf.matmul(spread, tf.square(self._mean) + self._variance, transpose_b=True)
        return own + tf.matmul(tf.square(squares + Fvar), self._variance, transpose_b=True)

    def expected_log_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """The collapsed lower bound, log Σ_t exp E[log γ_pt (f_t + β_t)²]."""
        topics = tf.exp(expected_log_square(Fmu + self.offsets, Fvar))
        weights = self.weight_posterior.expected_log()
        largest = tf.reduce_max(weights, axis=1, keepdims=True)
        mixed = tf.matmul(topics, tf.exp(weights - largest), transpose_b=True)
        return tf.math.log(mixed) + largest[:, 0]

    def _at_nodes(self, nodes: Array) -> Callable[[tf.Tensor, tf.Tensor], tf.Tensor]:
        count = self._shape[1]
        logs = np.log(self.weight_posterior.quantiles(scipy.special.ndtr(_SCORES)) + _TINY)
        logs = np.broadcast_to(logs, (*self._shape, len(_SCORES)))
        weights = [
            [np.interp(nodes[count + t], _SCORES, own[t]) for t in range(count)] for own in logs
        ]
        by_node = tf.constant(np.exp(weights).transpose(2, 1, 0))

        def rates(Fmu: tf.Tensor, Fvar: tf.Tensor) -> tf.Tensor:
            roots = Fmu + self.offsets + tf.sqrt(Fvar) * nodes[:count].T[:, None]
            return tf.transpose(tf.square(roots) @ by_node, [1, 2, 0])

        return rates

    def draw_weights(
        self, count: int, rng: np.random.Generator
    ) -> Callable[[tf.Tensor], tf.Tensor]:
        weights = tf.constant(self.weight_posterior.draw(count, rng))
        return lambda F: tf.matmul(tf.square(F + self.offsets), weights, transpose_b=True)
