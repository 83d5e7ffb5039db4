"""The bases of the likelihoods in which latent functions set the rate of Poisson events."""

import abc

import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow.base import MeanAndVariance, TensorType
from gpflow.likelihoods import Likelihood, QuadratureLikelihood, SwitchedLikelihood


class RateLikelihood(Likelihood):
    """A likelihood that knows the moments of its rate λ, for latent values f ~ N(Fmu, Fvar)."""

    @abc.abstractmethod
    def expected_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """Return E[λ]."""

    @abc.abstractmethod
    def expected_log_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """Return E[log λ], or a lower bound on it."""

    @abc.abstractmethod
    def _rate_variance(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """Return Var[λ]."""

    def _check_latent_dim(self, F: TensorType) -> None:
        """Refuse the values of another number of latent functions than the likelihood reads."""
        if F.shape[-1] not in (None, self.latent_dim):
            raise ValueError(
                f"The model has {F.shape[-1]} latent functions, but its `likelihood` "
                f"{type(self).__name__} takes {self.latent_dim}. Give the model "
                f"num_latent_gps={self.latent_dim}."
            )


class PoissonProcessLikelihood(RateLikelihood, QuadratureLikelihood):
    """
    A Poisson process as a GPflow likelihood, under any link from one latent function to the rate.

    Each row of Y is (events, volume), and adds events · log λ − volume · λ. The predictions of Y
    are those of the count in a unit volume.
    """

    def __init__(self) -> None:
        super().__init__(input_dim=None, latent_dim=1, observation_dim=2)

    @abc.abstractmethod
    def rate(self, F: TensorType) -> tf.Tensor:
        """Return λ given f."""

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
        self._check_latent_dim(F)
        rate = self.rate(F)[..., 0]
        return tf.math.xlogy(events, rate) - volume * rate

    @inherit_check_shapes
    def _variational_expectations(
        self, X: TensorType, Fmu: TensorType, Fvar: TensorType, Y: TensorType
    ) -> tf.Tensor:
        events, volume = self._events_and_volume(Y)
        self._check_latent_dim(Fmu)
        log_rate = self.expected_log_rate(Fmu, Fvar)
        rate = self.expected_rate(Fmu, Fvar)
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


# GPflow's `VGP`, `GPMC` and `SGPMC` make a latent function for each column of Y, unless the
# likelihood counts as a `SwitchedLikelihood`, whose last column is no output. Nor is our volume.
# GPflow asks about that class nowhere else, and registering inherits nothing from it.
SwitchedLikelihood.register(PoissonProcessLikelihood)
