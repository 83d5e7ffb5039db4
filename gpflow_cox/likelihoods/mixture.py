"""Poisson counts of several types, whose rates mix the same latent functions."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow.base import MeanAndVariance, TensorType
from gpflow.likelihoods import Likelihood

from .base import NODES, ByNodes


class MultiTypePoisson(Likelihood, ByNodes):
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
    def of_types(self, types: Sequence[int]) -> "MultiTypePoisson":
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
