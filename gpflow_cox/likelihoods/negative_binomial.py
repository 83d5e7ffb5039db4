"""Counts that vary more than Poisson counts do."""

from typing import Any

import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow import Parameter
from gpflow.base import MeanAndVariance, TensorType
from gpflow.likelihoods import ScalarLikelihood
from gpflow.utilities import positive

from .._core.checks import as_number

# Below this the difference of log-gamma functions is mostly rounding.
_MIN_DISPERSION = 1e-8


class NegativeBinomial(ScalarLikelihood):
    """
    Counts with mean m = exp(f) and variance m + dispersion · m².

    They are Poisson counts whose mean is multiplied by an independent Gamma variable with mean 1
    and variance `dispersion`.

    >>> likelihood = gc.likelihoods.NegativeBinomial(dispersion=0.5)
    >>> X, F = np.zeros((1, 1)), np.log([[4.0]])
    >>> likelihood.conditional_variance(X, F).numpy().round(6)
    array([[12.]])

    Further keywords go to GPflow's `ScalarLikelihood`.

    :param dispersion: 1 / r in Flaxman et al. (2015, section 7). Near 0 the counts are Poisson. A
        `Parameter` keeps its transform and prior.
    """

    def __init__(self, dispersion: TensorType = 0.1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        value = as_number(dispersion, "dispersion", positive=True)
        if isinstance(dispersion, Parameter):
            self.dispersion = dispersion
        else:
            self.dispersion = Parameter(value, transform=positive())

    def _size(self) -> tf.Tensor:
        """Return r, the shape of the Gamma variable."""
        return 1 / tf.maximum(self.dispersion, _MIN_DISPERSION)

    def varying_part(self, F: TensorType, Y: TensorType) -> tf.Tensor:
        """Return the terms of the log density that depend on f. It is internal."""
        size = self._size()
        log_odds = F - tf.math.log(size)
        return -Y * tf.math.softplus(-log_odds) - size * tf.math.softplus(log_odds)

    def constant_part(self, Y: TensorType) -> tf.Tensor:
        """Return the terms of the log density that do not depend on f. It is internal."""
        # Near the Poisson the first two terms cancel to more digits than float32 has.
        size = tf.cast(self._size(), tf.float64)
        Y = tf.cast(Y, tf.float64)
        terms = tf.math.lgamma(Y + size) - tf.math.lgamma(size) - tf.math.lgamma(Y + 1)
        return tf.cast(terms, self.dispersion.dtype)

    @inherit_check_shapes
    def _scalar_log_prob(self, X: TensorType, F: TensorType, Y: TensorType) -> tf.Tensor:
        Y = tf.cast(Y, self.dispersion.dtype)
        return self.varying_part(F, Y) + self.constant_part(Y)

    @inherit_check_shapes
    def _conditional_mean(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return tf.exp(F)

    @inherit_check_shapes
    def _conditional_variance(self, X: TensorType, F: TensorType) -> tf.Tensor:
        return tf.exp(F) + self.dispersion * tf.exp(2 * F)

    @inherit_check_shapes
    def _predict_mean_and_var(
        self, X: TensorType, Fmu: TensorType, Fvar: TensorType
    ) -> MeanAndVariance:
        return count_moments(Fmu, Fvar, self.dispersion)


def count_moments(
    mean: TensorType, variance: TensorType, dispersion: TensorType
) -> MeanAndVariance:
    """Return the mean and variance of a count whose own mean is exp(f), f ~ N(mean, variance)."""
    count = tf.exp(mean + variance / 2)
    return count, count + count**2 * (tf.math.expm1(variance) + dispersion * tf.exp(variance))
