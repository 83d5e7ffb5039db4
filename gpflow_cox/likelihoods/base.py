"""A Poisson process as a GPflow likelihood, under any link."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import scipy.stats
import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow.base import MeanAndVariance, TensorType
from gpflow.likelihoods import QuadratureLikelihood

from .._core.checks import Array, as_probabilities


class EventRows(QuadratureLikelihood):
    """Each row of Y is (events, volume), and adds events · log λ − volume · λ."""

    def __init__(self) -> None:
        super().__init__(input_dim=None, latent_dim=1, observation_dim=2)

    @abc.abstractmethod
    def rate(self, F: TensorType) -> tf.Tensor:
        """λ given f."""

    @abc.abstractmethod
    def expected_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """E[λ] for f ~ N(Fmu, Fvar)."""

    @abc.abstractmethod
    def expected_log_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """E[log λ]."""

    @abc.abstractmethod
    def _rate_variance(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """Var[λ]."""

    @staticmethod
    def _events_and_volume(Y: TensorType) -> tuple[tf.Tensor, tf.Tensor]:
        if Y.shape[-1] != 2:
            raise ValueError(
                f"`Y` must have the two columns (events, volume), not {Y.shape[-1]}. Give an event "
                "the row (1, 0), a quadrature node (0, weight), and a bin (count, size)."
            )
        return Y[..., 0], Y[..., 1]

    @inherit_check_shapes
    def _log_prob(self, X: TensorType, F: TensorType, Y: TensorType) -> tf.Tensor:
        events, volume = self._events_and_volume(Y)
        rate = self.rate(F)[..., 0]
        return tf.math.xlogy(events, rate) - volume * rate

    @inherit_check_shapes
    def _variational_expectations(
        self, X: TensorType, Fmu: TensorType, Fvar: TensorType, Y: TensorType
    ) -> tf.Tensor:
        events, volume = self._events_and_volume(Y)
        log_rate, rate = self.expected_log_rate(Fmu, Fvar), self.expected_rate(Fmu, Fvar)
        return events * log_rate[..., 0] - volume * rate[..., 0]

    @inherit_check_shapes
    def _conditional_mean(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return self.rate(F)

    @inherit_check_shapes
    def _conditional_variance(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return self.rate(F)

    @inherit_check_shapes
    def _predict_mean_and_var(
        self, X: TensorType, Fmu: TensorType, Fvar: TensorType
    ) -> MeanAndVariance:
        mean = self.expected_rate(Fmu, Fvar)
        return mean, mean + self._rate_variance(Fmu, Fvar)


NODES, _MOST_NODES, _NODES_IN_A_TAIL = 2**11, 2**17, 20
_FLOATS_PER_CHUNK = 2**22


@functools.cache
def _normal_nodes(count: int, dim: int) -> Array:
    """Sobol's points [dim, count]. Along each axis they are the middles of equal probabilities."""
    order = np.argsort(scipy.stats.qmc.Sobol(dim, seed=0).random(count).T, axis=1)
    return scipy.special.ndtri((np.argsort(order, axis=1) + 0.5) / count)


def _order_statistics(values: tf.Tensor, level: float) -> tf.Tensor:
    """The quantile along the last axis, between the two values nearest to it."""
    count, sign = values.shape[-1], 1 if level > 0.5 else -1
    rank = max(min(level, 1 - level) * count - 0.5, 0.0)
    tail = sign * tf.math.top_k(sign * values, math.floor(rank) + 2).values
    return tail[..., -2] * (1 - rank % 1) + tail[..., -1] * (rank % 1)


class ByNodes(abc.ABC):
    """For P rates that depend on L latent values, whose means and variances are each [N, L]."""

    _shape: tuple[int, int]  # P and L

    @abc.abstractmethod
    def _at_nodes(self, nodes: Array) -> Callable[[tf.Tensor, tf.Tensor], tf.Tensor]:
        """From standard normal nodes [2L + 1, K], a function for the rates [N, P, K] there."""

    def _over_nodes(
        self, summary: Callable[..., tf.Tensor], count: int, Fmu: Any, Fvar: Any, *others: Any
    ) -> tf.Tensor:
        """`summary` of rates [n, P, count] and of those rows of `others`, a chunk at a time."""
        types, latent = self._shape
        rates = self._at_nodes(_normal_nodes(count, 2 * latent + 1))
        size = max(_FLOATS_PER_CHUNK // (count * (types + latent)), 1)
        Fmu, Fvar = (tf.convert_to_tensor(x, tf.float64) for x in (Fmu, Fvar))
        total = Fmu.shape[0]
        chunks = [slice(None)]
        if total:
            chunks = [slice(start, start + size) for start in range(0, total, size)]
        others = tuple(tf.cast(x, tf.float64) + tf.zeros_like(Fmu[:, :1]) for x in others)
        parts = [summary(rates(Fmu[r], Fvar[r]), *(x[r, :, None] for x in others)) for r in chunks]
        return tf.concat(parts, axis=-2)

    def rate_quantiles(self, Fmu: TensorType, Fvar: TensorType, q: Any) -> tf.Tensor:
        """The quantiles [Q, N, P] of λ at the probabilities `q`."""
        levels = as_probabilities(q, "q")
        wanted = _NODES_IN_A_TAIL / np.minimum(levels, 1 - levels).min()
        count = int(np.clip(2 ** np.ceil(np.log2(wanted)), NODES, _MOST_NODES))
        return self._over_nodes(
            lambda rates: tf.stack([_order_statistics(rates, level) for level in levels]),
            count,
            Fmu,
            Fvar,
        )

    def rate_exceedance(self, Fmu: TensorType, Fvar: TensorType, threshold: Any) -> tf.Tensor:
        """P(λ > threshold) [N, P], for a threshold that broadcasts to that shape."""

        def share(rates: tf.Tensor, level: tf.Tensor) -> tf.Tensor:
            return tf.reduce_mean(tf.cast(rates > level, tf.float64), axis=-1)

        levels = tf.convert_to_tensor(threshold, dtype_hint=tf.float64)
        return self._over_nodes(share, NODES, Fmu, Fvar, levels)
