"""Poisson counts of several types, whose rates mix the same latent functions."""

import abc
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.special
import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow.base import MeanAndVariance, TensorType
from gpflow.likelihoods import Likelihood

from .._core.checks import Array
from ..special import expected_log_square
from .base import NODES, ByNodes


class Mixture(Likelihood, ByNodes):
    """
    The rates [N, P] depend on L independent latent values and on weights that may be uncertain.

    Y [N, P] holds counts in a unit volume, with NaN for a missing one. The methods take the latent
    means and variances, each [N, L]. What has no closed form comes from fixed quasi-random nodes.
    """

    def __init__(self, num_types: int, num_latent: int) -> None:
        super().__init__(input_dim=None, latent_dim=num_latent, observation_dim=num_types)
        self._shape = num_types, num_latent

    @property
    def num_types(self) -> int:
        """The number of types, P."""
        return self._shape[0]

    @abc.abstractmethod
    def expected_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """E[λ], [N, P]."""

    @abc.abstractmethod
    def expected_log_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """E[log λ] or a lower bound on it, [N, P]."""

    @abc.abstractmethod
    def _rate_variance(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """Var[λ], [N, P]."""

    @abc.abstractmethod
    def of_types(self, types: Sequence[int]) -> "Mixture":
        """That of some of the types."""

    @abc.abstractmethod
    def draw_weights(
        self, count: int, rng: np.random.Generator
    ) -> Callable[[tf.Tensor], tf.Tensor]:
        """Draws of the weights, as a function from latent values [S, N, L] to rates [S, N, P]."""

    def _counts(self, Y: TensorType) -> tuple[tf.Tensor, tf.Tensor]:
        """The counts with 0 for the missing, and the volumes: 0 for those and 1 otherwise."""
        if Y.shape[-1] != self._shape[0]:
            raise ValueError(
                f"`Y` must have a column for each of the {self._shape[0]} types, not "
                f"{Y.shape[-1]}. Mark a missing count with NaN."
            )
        Y = tf.cast(Y, tf.float64)
        missing = tf.math.is_nan(Y)
        return tf.where(missing, tf.zeros_like(Y), Y), tf.cast(~missing, tf.float64)

    def log_densities(self, Fmu: Any, Fvar: Any, counts: Any, volumes: Any) -> tf.Tensor:
        """The predictive log probability [N, P] of each count, in a cell of this volume."""

        def log_mean(rates: tf.Tensor, y: tf.Tensor, volume: tf.Tensor) -> tf.Tensor:
            means = tf.minimum(tf.math.multiply_no_nan(rates, volume), 1e300)
            logs = tf.reduce_logsumexp(tf.math.xlogy(y, means) - means, axis=-1)
            return logs - tf.math.lgamma(y[..., 0] + 1) - math.log(NODES)

        return self._over_nodes(log_mean, NODES, Fmu, Fvar, counts, volumes)

    def count_moments(self, Fmu: Any, Fvar: Any, volumes: Any) -> MeanAndVariance:
        mean = tf.math.multiply_no_nan(self.expected_rate(Fmu, Fvar), volumes)
        return mean, mean + tf.math.multiply_no_nan(self._rate_variance(Fmu, Fvar), volumes**2)

    @inherit_check_shapes
    def _variational_expectations(
        self, X: TensorType, Fmu: TensorType, Fvar: TensorType, Y: TensorType
    ) -> tf.Tensor:
        counts, volumes = self._counts(Y)
        events = tf.math.multiply_no_nan(self.expected_log_rate(Fmu, Fvar), counts)
        expected = tf.math.multiply_no_nan(self.expected_rate(Fmu, Fvar), volumes)
        return tf.reduce_sum(events - expected - tf.math.lgamma(counts + 1), axis=-1)

    @inherit_check_shapes
    def _predict_log_density(
        self, X: TensorType, Fmu: TensorType, Fvar: TensorType, Y: TensorType
    ) -> tf.Tensor:
        return tf.reduce_sum(self.log_densities(Fmu, Fvar, *self._counts(Y)), axis=-1)

    @inherit_check_shapes
    def _predict_mean_and_var(
        self, X: TensorType, Fmu: TensorType, Fvar: TensorType
    ) -> MeanAndVariance:
        return self.count_moments(Fmu, Fvar, np.float64(1))

    @inherit_check_shapes
    def _log_prob(self, X: TensorType, F: TensorType, Y: TensorType) -> tf.Tensor:
        return self._predict_log_density(X, F, tf.zeros_like(F), Y)

    @inherit_check_shapes
    def _conditional_mean(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return self.expected_rate(F, tf.zeros_like(F))

    @inherit_check_shapes
    def _conditional_variance(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return self._predict_mean_and_var(X, F, tf.zeros_like(F))[1]


_TINY = np.finfo(float).tiny
_SCORES = np.linspace(-4.5, 4.5, 91)  # Of the quantiles between which the others are interpolated.


class Weights(abc.ABC):
    """A law of positive weights [P, T], independent across the topics."""

    @abc.abstractmethod
    def moments(self) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean and the variance."""

    @abc.abstractmethod
    def expected_log(self) -> tf.Tensor:
        """The mean of the logarithm."""

    @abc.abstractmethod
    def take(self, types: Sequence[int]) -> "Weights":
        """The law of some rows."""

    @abc.abstractmethod
    def quantiles(self, levels: Array) -> Array:
        """[P, T, K], or [P, T, 1] if they do not depend on the level."""

    @abc.abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """[S, P, T]."""


@dataclass(frozen=True)
class Known(Weights):
    """Weights without uncertainty."""

    values: tf.Tensor

    def moments(self) -> tuple[tf.Tensor, tf.Tensor]:
        return self.values, tf.zeros_like(self.values)

    def expected_log(self) -> tf.Tensor:
        return tf.math.log(self.values + _TINY)

    def take(self, types: Sequence[int]) -> "Known":
        return Known(tf.gather(self.values, types))

    def quantiles(self, levels: Array) -> Array:
        return self.values.numpy()[..., None]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return np.broadcast_to(self.values, (count, *self.values.shape))


@dataclass(frozen=True)
class Dirichlet(Weights):
    """Some rows of a Dirichlet in each column, whose `counts` add up to `totals` [T] over all."""

    counts: tf.Tensor
    totals: tf.Tensor

    def moments(self) -> tuple[tf.Tensor, tf.Tensor]:
        mean = self.counts / self.totals
        return mean, mean * (1 - mean) / (self.totals + 1)

    def expected_log(self) -> tf.Tensor:
        return tf.math.digamma(self.counts) - tf.math.digamma(self.totals)

    def take(self, types: Sequence[int]) -> "Dirichlet":
        return Dirichlet(tf.gather(self.counts, types), self.totals)

    def quantiles(self, levels: Array) -> Array:
        own, rest = self.counts.numpy()[..., None], (self.totals - self.counts).numpy()[..., None]
        return scipy.special.betaincinv(own, rest, levels)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        rest = np.maximum(self.totals - np.sum(self.counts, axis=0), 0)
        shapes = np.vstack([self.counts, rest])
        draws = rng.gamma(shapes, size=(count, *shapes.shape)) + _TINY
        return draws[:, :-1] / draws.sum(axis=1, keepdims=True)


@dataclass(frozen=True)
class Gamma(Weights):
    """Independent weights with these shapes, and `rates` [T]."""

    counts: tf.Tensor
    rates: tf.Tensor

    def moments(self) -> tuple[tf.Tensor, tf.Tensor]:
        return self.counts / self.rates, self.counts / tf.square(self.rates)

    def expected_log(self) -> tf.Tensor:
        return tf.math.digamma(self.counts) - tf.math.log(self.rates)

    def take(self, types: Sequence[int]) -> "Gamma":
        return Gamma(tf.gather(self.counts, types), self.rates)

    def quantiles(self, levels: Array) -> Array:
        standard = scipy.special.gammaincinv(self.counts.numpy()[..., None], levels)
        return standard / self.rates.numpy()[:, None]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return rng.gamma(self.counts, 1 / self.rates, (count, *self.counts.shape))


class TopicPoisson(Mixture):
    """
    Counts of P types with rates λ_p = Σ_t γ_pt (f_t + β_t)².

    :param offsets: β, [T].
    """

    def __init__(self, weight_posterior: Weights, offsets: tf.Tensor) -> None:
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
