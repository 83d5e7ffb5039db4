"""The hyperparameters of the integrand's root, by a GPflow regression's marginal likelihood."""

import functools
import threading
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Parameter, set_trainable
from gpflow.kernels import Kernel
from gpflow.optimizers import Scipy
from gpflow.utilities import positive

from ._kernel import Covariance

LEAST_NOISE = 1e-9  # A variance, where the root's peak is 1.
_ITERATIONS = 15
_REACH = 2.5  # Of a logarithm in one learning. It keeps each trial near a start that factorises.


def _positive(value: Any, median: float, deviation: float) -> Parameter:
    prior = tfp.distributions.LogNormal(np.log(median), np.float64(deviation))
    return Parameter(value, transform=positive(base="exp"), prior=prior)


class Enveloped(Kernel):
    """
    `Covariance` as a GPflow kernel, with priors for coordinates in which the integrand has about
    a standard normal's mean and variance, and a peak near 1.
    """

    def __init__(self, dim: int) -> None:
        super().__init__()
        ones = np.ones(dim)
        self.variance, self.lengthscales = _positive(1.0, 2.0, 1.0), _positive(ones, 4.0, 1.0)
        self.centre = Parameter(0 * ones, prior=tfp.distributions.Normal(0 * ones, 0.5 * ones))
        # Of the widths over 1. An envelope narrower than the integrand would deny its tails unseen.
        self.excess = _positive(ones, 0.6, 0.8)

    def values(self) -> Covariance:
        parts = self.variance, self.lengthscales, self.centre, 1 + self.excess
        return Covariance(*map(tf.convert_to_tensor, parts))

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        return self.values().matrix(X, X if X2 is None else X2)

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        return self.values().diagonal(X)


class _Learner:
    """It remembers nothing between calls but its trace, so all runs of a dimension share one."""

    def __init__(self, dim: int, adapts: bool) -> None:
        self._data = tuple(
            tf.Variable(np.zeros((0, width)), trainable=False, shape=[None, width])
            for width in (dim, 1)
        )
        self._model = model = gpflow.models.GPR(self._data, Enveloped(dim))
        noise = _positive(1.0, 1e-2, 3.0)
        floored = tfp.bijectors.Shift(np.float64(LEAST_NOISE))(noise.transform)
        model.likelihood.variance = Parameter(1.0, transform=floored, prior=noise.prior)
        set_trainable([model.kernel.excess, model.kernel.centre], adapts)
        self._optimiser, self._lock = Scipy(), threading.Lock()

    def __call__(
        self, start: Covariance, noise: tf.Tensor, X: tf.Tensor, values: tf.Tensor
    ) -> tuple[Covariance, tf.Tensor]:
        model, kernel, variables = self._model, self._model.kernel, self._model.trainable_variables
        parameters = kernel.variance, kernel.lengthscales, kernel.excess, model.likelihood.variance
        positives = start.variance, start.lengthscales, start.widths - 1, noise - LEAST_NOISE
        with self._lock:
            Scipy.assign_tensors(self._data, [X, values[:, None]])
            kernel.centre.unconstrained_variable.assign(start.centre)
            for parameter, value in zip(parameters, positives, strict=True):
                parameter.unconstrained_variable.assign(np.log(np.maximum(value, 1e-30)))
            first = Scipy.pack_tensors(variables).numpy()
            result = self._optimiser.minimize(
                model.training_loss,
                variables,
                bounds=list(zip(first - _REACH, first + _REACH, strict=True)),
                tf_fun_args={"autograph": False},
                options={"maxiter": _ITERATIONS, "ftol": 0.0, "gtol": 0.3},
            )
            if not np.isfinite(result.fun):
                return start, noise
            learned = Covariance(*map(tf.identity, kernel.values()))
            return learned, tf.convert_to_tensor(model.likelihood.variance)


learner = functools.cache(_Learner)
