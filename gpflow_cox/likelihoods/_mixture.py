"""Poisson counts of several types, whose rates mix the same latent functions."""

import abc
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special
import scipy.stats
import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow.base import MeanAndVariance, TensorType
from gpflow.likelihoods import Likelihood

from .._checks import Array, as_probabilities

_NODES, _MOST_NODES, _NODES_IN_A_TAIL = 2**11, 2**17, 20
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


class Mixture(Likelihood):
    """
    The rates [N, P] depend on L independent latent values and on weights that may be uncertain.

    Y [N, P] holds counts in a unit volume, with NaN for a missing one. The methods take the latent
    means and variances, each [N, L]. What has no closed form comes from fixed quasi-random nodes.
    """

    def __init__(self, num_types: int, num_latent: int) -> None:
        super().__init__(input_dim=None, latent_dim=num_latent, observation_dim=num_types)
        self._shape = num_types, num_latent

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
    def _take(self, types: Sequence[int]) -> "Mixture":
        """That of some of the types."""

    @abc.abstractmethod
    def _at_nodes(self, nodes: Array) -> Callable[[tf.Tensor, tf.Tensor], tf.Tensor]:
        """From standard normal nodes [2L + 1, K], a function for the rates [N, P, K] there."""

    @abc.abstractmethod
    def _drawn(self, count: int, rng: np.random.Generator) -> Callable[[tf.Tensor], tf.Tensor]:
        """Draws of the weights, as a function from latent values [S, N, L] to rates [S, N, P]."""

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
        count = int(np.clip(2 ** np.ceil(np.log2(wanted)), _NODES, _MOST_NODES))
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
        return self._over_nodes(share, _NODES, Fmu, Fvar, levels)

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

    def _log_densities(self, Fmu: Any, Fvar: Any, counts: Any, volumes: Any) -> tf.Tensor:
        """The predictive log probability [N, P] of each count, in a cell of this volume."""

        def log_mean(rates: tf.Tensor, y: tf.Tensor, volume: tf.Tensor) -> tf.Tensor:
            means = tf.minimum(tf.math.multiply_no_nan(rates, volume), 1e300)
            logs = tf.reduce_logsumexp(tf.math.xlogy(y, means) - means, axis=-1)
            return logs - tf.math.lgamma(y[..., 0] + 1) - math.log(_NODES)

        return self._over_nodes(log_mean, _NODES, Fmu, Fvar, counts, volumes)

    def _count_moments(self, Fmu: Any, Fvar: Any, volumes: Any) -> MeanAndVariance:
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
        return tf.reduce_sum(self._log_densities(Fmu, Fvar, *self._counts(Y)), axis=-1)

    @inherit_check_shapes
    def _predict_mean_and_var(
        self, X: TensorType, Fmu: TensorType, Fvar: TensorType
    ) -> MeanAndVariance:
        return self._count_moments(Fmu, Fvar, np.float64(1))

    @inherit_check_shapes
    def _log_prob(self, X: TensorType, F: TensorType, Y: TensorType) -> tf.Tensor:
        return self._predict_log_density(X, F, tf.zeros_like(F), Y)

    @inherit_check_shapes
    def _conditional_mean(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return self.expected_rate(F, tf.zeros_like(F))

    @inherit_check_shapes
    def _conditional_variance(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return self._predict_mean_and_var(X, F, tf.zeros_like(F))[1]
