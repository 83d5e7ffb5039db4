"""The density that `VBPPMC` samples, in coordinates where it is near a standard normal."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import Parameter
from gpflow.optimizers import Scipy

from .._core.checks import Array
from ..posteriors.sparse.gaussian import Posterior
from .vbpp import VBPP

_STEP = 1e-3
_WIDEST = 10.0  # A hyperparameter's standard deviation, in its rough standard errors.


class Preconditioner:
    """
    An affine map from a state y to the free hyperparameters θ and the standardised weights z.

    The weights' precision is divided out at each θ already, so what remains is that their mean
    moves with θ. The map shears that away, and scales θ by the ELBO's curvature along the shear.

    :param model: a fitted one.
    :param arrays: those of an earlier map, to be used again.
    """

    def __init__(
        self, model: VBPP, hyperparameters: Sequence[Parameter], arrays: Any = None
    ) -> None:
        self._variables = [parameter.unconstrained_variable for parameter in hyperparameters]
        variables = [*self._variables, model.q.mean.unconstrained_variable]
        self._shape, self.size = model.q.mean.shape, len(Scipy.pack_tensors(variables))
        self._count = self.size - self._shape.num_elements()
        self.arrays: Sequence[Array] = arrays or self._fitted(model, variables)
        self._centre: Array = self.arrays[0]
        self._scales: Array = self.arrays[1]
        self._directions: Array = self.arrays[2]

    def _fitted(self, model: VBPP, variables: Sequence[tf.Variable]) -> tuple[Array, Array, Array]:
        centre, count = Scipy.pack_tensors(variables).numpy(), self._count
        scales = np.exp(np.ravel(model.q.covariance.log_ratio) / 2)

        @tf.function(autograph=False)
        def gradient(x: tf.Tensor) -> tf.Tensor:
            Scipy.assign_tensors(variables, Scipy.unpack_tensors(variables, x))
            with tf.GradientTape() as tape:
                loss = model.training_loss()
            return Scipy.pack_tensors(tape.gradient(loss, variables, unconnected_gradients="zero"))

        def hessian_times(directions: Array) -> Array:
            moved = [gradient(centre + _STEP * direction) for direction in directions]
            return (np.reshape(moved, directions.shape) - gradient(centre).numpy()) / _STEP

        directions = np.eye(count, self.size)
        directions[:, count:] = -hessian_times(directions)[:, count:] * scales**2
        curvature = hessian_times(directions) @ directions.T
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        return centre, scales, (vectors / np.sqrt(np.maximum(values, _WIDEST**-2))).T @ directions

    def assign(self, x: tf.Tensor) -> tf.Tensor:
        """Give the hyperparameters their values in x = (θ, z), and return z."""
        Scipy.assign_tensors(self._variables, Scipy.unpack_tensors(self._variables, x))
        return tf.reshape(x[self._count :], self._shape)

    def __call__(self, y: tf.Tensor) -> tf.Tensor:
        """x = (θ, z)."""
        own = tf.pad(self._scales * y[self._count :], [[self._count, 0]])
        return self._centre + own + tf.linalg.matvec(self._directions.T, y[: self._count])

    def pull_back(self, gradient: tf.Tensor) -> tf.Tensor:
        """The gradient in y, from that in x."""
        along = tf.linalg.matvec(self._directions, gradient)
        return tf.concat([along, self._scales * gradient[self._count :]], 0)


def standardised_density(
    model: VBPP,
    hyperparameters: Sequence[Parameter],
    preconditioner: Preconditioner,
    log_likelihood: Callable[[Posterior], tf.Tensor],
) -> Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor]]:
    """The function from a state to its log density and gradient. It assigns the hyperparameters."""
    variables = [parameter.unconstrained_variable for parameter in hyperparameters]

    @tf.function(autograph=False)
    def density(y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        z = preconditioner.assign(preconditioner(y))
        with tf.GradientTape() as tape:
            tape.watch(z)
            posterior = model._posterior(with_q=False)
            weights = posterior.from_standard(z)
            value = log_likelihood(posterior.given(weights))
            value -= (tf.reduce_sum(tf.square(weights)) + posterior.precision.log_det()) / 2
            for parameter, free in zip(hyperparameters, variables, strict=True):
                value += parameter.log_prior_density()
                value += parameter.bijector.forward_log_det_jacobian(free, free.shape.rank)
        gradients = tape.gradient(value, [*variables, z], unconnected_gradients="zero")
        return value, preconditioner.pull_back(Scipy.pack_tensors(gradients))

    return density


def scattered_start(
    density: Callable[[tf.Tensor], Any], size: int, rng: np.random.Generator
) -> Array:
    """A standard normal start, drawn in towards the centre until it is clear of nodal lines."""
    start, least = rng.normal(size=size), density(tf.zeros(size, tf.float64))[0] - size - 10
    for _ in range(20):
        value, gradient = density(tf.constant(start))
        if value > least and np.abs(gradient).max() < 20:
            break
        start *= 0.7
    return start
