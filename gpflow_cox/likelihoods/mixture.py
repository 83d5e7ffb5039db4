"""The base of the likelihoods of several types, whose rates mix the same latent functions."""

import abc
import math
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow.base import MeanAndVariance, TensorType

from ._quasi_monte_carlo import NUM_NODES, QuasiMonteCarloLikelihood


class MultiTypePoisson(QuasiMonteCarloLikelihood):
    """
    Poisson counts whose P rates mix L independent latent values, by weights that may be uncertain.

    Y [N, P] holds counts in a unit volume, with NaN for a missing one. The methods take the latent
    means and variances, each [N, L], and return a value [N, P] for each type. What has no closed
    form comes from fixed quasi-random nodes.
    """

    def __init__(self, num_types: int, num_latent: int) -> None:
        super().__init__(input_dim=None, latent_dim=num_latent, observation_dim=num_types)
        self.num_types = num_types

    @abc.abstractmethod
    def of_types(self, types: Sequence[int]) -> "MultiTypePoisson":
        """Return the likelihood of the types at these positions. It is internal."""

    @abc.abstractmethod
    def draw_weights(
        self, count: int, rng: np.random.Generator
    ) -> Callable[[tf.Tensor], tf.Tensor]:
        """
        Draw the weights `count` times. It is internal.

        :returns: the function from latent values [S, N, L] to rates [S, N, P] under these S draws.
        """

    def _counts_and_volumes(self, Y: TensorType) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the counts and their unit volumes, both with 0 where a count is missing."""
        if Y.shape[-1] != self.num_types:
            raise ValueError(
                f"`Y` must have a column for each of the {self.num_types} types, not "
                f"{Y.shape[-1]}. Mark a missing count with NaN."
            )
        Y = tf.cast(Y, self._dtype)
        missing = tf.math.is_nan(Y)
        return tf.where(missing, tf.zeros_like(Y), Y), tf.cast(~missing, self._dtype)

    def log_densities(
        self, Fmu: TensorType, Fvar: TensorType, counts: TensorType, volumes: TensorType
    ) -> tf.Tensor:
        """Return the predictive log probability of counts in these volumes. It is internal."""

        def log_mean(rates: tf.Tensor, y: tf.Tensor, volume: tf.Tensor) -> tf.Tensor:
            means = tf.minimum(tf.math.multiply_no_nan(rates, volume), min(1e300, rates.dtype.max))
            logs = tf.reduce_logsumexp(tf.math.xlogy(y, means) - means, axis=-1)
            return logs - tf.math.lgamma(y[..., 0] + 1) - math.log(NUM_NODES)

        return self._summarise(log_mean, NUM_NODES, Fmu, Fvar, counts, volumes)

    def count_moments(
        self, Fmu: TensorType, Fvar: TensorType, volumes: TensorType
    ) -> MeanAndVariance:
        """Return the predictive mean and variance of counts in these volumes. It is internal."""
        mean = tf.math.multiply_no_nan(self.expected_rate(Fmu, Fvar), volumes)
        return mean, mean + tf.math.multiply_no_nan(self._rate_variance(Fmu, Fvar), volumes**2)

    @inherit_check_shapes
    def _variational_expectations(
        self, X: TensorType, Fmu: TensorType, Fvar: TensorType, Y: TensorType
    ) -> tf.Tensor:
        self._check_latent_dim(Fmu)
        counts, volumes = self._counts_and_volumes(Y)
        events = tf.math.multiply_no_nan(self.expected_log_rate(Fmu, Fvar), counts)
        expected = tf.math.multiply_no_nan(self.expected_rate(Fmu, Fvar), volumes)
        return tf.reduce_sum(events - expected - tf.math.lgamma(counts + 1), axis=-1)

    @inherit_check_shapes
    def _predict_log_density(
        self, X: TensorType, Fmu: TensorType, Fvar: TensorType, Y: TensorType
    ) -> tf.Tensor:
        self._check_latent_dim(Fmu)
        return tf.reduce_sum(self.log_densities(Fmu, Fvar, *self._counts_and_volumes(Y)), axis=-1)

    @inherit_check_shapes
    def _predict_mean_and_var(
        self, X: TensorType, Fmu: TensorType, Fvar: TensorType
    ) -> MeanAndVariance:
        return self.count_moments(Fmu, Fvar, tf.ones([], self._dtype))

    @inherit_check_shapes
    def _log_prob(self, X: TensorType, F: TensorType, Y: TensorType) -> tf.Tensor:
        return self._predict_log_density(X, F, tf.zeros_like(F), Y)

    @inherit_check_shapes
    def _conditional_mean(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return self.expected_rate(F, tf.zeros_like(F))

    @inherit_check_shapes
    def _conditional_variance(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return self._predict_mean_and_var(X, F, tf.zeros_like(F))[1]
