"""
The variational posterior of log rates Σ_q w_pq f_q + φ_p.

The offsets φ are the weights of a constant function. Each latent function and each column of
weights is its prior updated by pseudo-observations, whose values and precisions are the free
parameters. So the posterior follows a change of the prior without being trained again.

The data fix the products w·f far more tightly than either factor. A further free matrix therefore
remixes the weights and undoes that in the functions, which lets an optimiser walk along the valley.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Module, Parameter

from ..._core.checks import Array
from ...likelihoods.topics import DirichletWeights, KnownWeights, WeightDistribution
from .regression import PosteriorMoments

_LEAST_PRECISION = 1e-12


def _held(value: Any) -> tf.Variable:
    return tf.Variable(value, trainable=False, dtype=tf.float64)


class PseudoObservations(Module):
    """
    Those of L rows of n values, with free parameters in which the curvature is about 1.

    The products are precision · centre + pull. At the optimum the centre is the posterior mean and
    the pull is the gradient of the expected log-likelihood.
    """

    def __init__(self, centre: Array, precisions: Array) -> None:
        super().__init__()
        self.shifts, self.log_ratios = (Parameter(np.zeros(centre.shape)) for _ in range(2))
        self.centre, self.precisions = _held(centre), _held(precisions)
        self.pull, self.ratio_steps = _held(0 * centre), _held(np.ones(centre.shape))

    def __call__(self, centre: tf.Tensor, shifts: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The precisions and the products, each [L, n]."""
        # It is exp for a short step, and cannot overflow in a long one.
        precisions = self.precisions * tf.exp(tf.asinh(self.ratio_steps * self.log_ratios))
        values = centre + shifts * tf.math.rsqrt(self.precisions)
        return precisions, precisions * values + self.pull

    def hold(
        self,
        given: tuple[tf.Tensor, tf.Tensor],
        updates: Sequence[PosteriorMoments],
        wanted: tf.Tensor,
    ) -> None:
        """Centre on the posterior's mean, and move half way to the `wanted` precisions."""
        mean, variance = stack_moments(updates)
        self.centre.assign(mean)
        self.pull.assign(given[1] - given[0] * mean)
        precisions = tf.sqrt(given[0] * tf.maximum(wanted, _LEAST_PRECISION))
        self.precisions.assign(precisions)
        self.ratio_steps.assign(tf.math.rsqrt(tf.minimum(precisions * variance, 1) / 2 + 1e-4))
        for parameter in (self.shifts, self.log_ratios):
            parameter.assign(tf.zeros_like(parameter))


def stack_moments(updates: Sequence[PosteriorMoments]) -> tuple[tf.Tensor, tf.Tensor]:
    """The means and variances, each [L, n]."""
    return tf.stack([own.mean for own in updates]), tf.stack([own.variance for own in updates])


def _with_constant(rows: tf.Tensor, value: float = 1.0) -> tf.Tensor:
    return tf.pad(rows, [[0, 1], [0, 0]], constant_values=value)


class MixingStart(NamedTuple):
    """
    :ivar latents: [Q, N].
    :ivar weights: [Q + 1, P], with the offsets last.
    :ivar counts: those that they lead one to expect, [N, P].
    """

    latents: Array
    weights: Array
    counts: Array


class MixingParameters(Module):
    """
    The free parameters.

    :param free: which of the Q + 1 columns of weights are not fixed.
    :param largest: the prior variance of each latent function, [Q].
    """

    def __init__(self, start: MixingStart, free: Array, largest: Array) -> None:
        super().__init__()
        latents, weights, counts = start
        squares = np.vstack([latents**2 + largest[:, None] / 10, np.ones(len(counts))])
        self.latents = PseudoObservations(latents, weights[:-1] ** 2 @ counts.T + _LEAST_PRECISION)
        # The floor keeps Ω·Σ under a half.
        self.weights = PseudoObservations(
            weights, squares @ counts + np.r_[2 * largest, 1][:, None]
        )
        self._free = np.array(free, float)
        self.remix = Parameter(np.zeros((len(latents), len(weights))))
        self.remix_steps = _held(np.zeros(self.remix.shape))
        self.whiteners = _held(np.tile(np.eye(len(weights)), (counts.shape[1], 1, 1)))

    def _remixing(self) -> tf.Tensor:
        """G, where the weights [P, Q + 1] become weights · G. It keeps the constant function."""
        return np.eye(len(self._free)) + _with_constant(self.remix_steps * self.remix, 0.0)

    def latent_observations(self) -> tuple[tf.Tensor, tf.Tensor]:
        """The precisions and products [Q, N] of the latent functions' pseudo-observations."""
        centre = tf.linalg.solve(self._remixing(), _with_constant(self.latents.centre))[:-1]
        return self.latents(centre, self.latents.shifts)

    def weight_observations(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Those [Q + 1, P] of the weights'."""
        centre = tf.matmul(self._remixing(), self.weights.centre, transpose_a=True)
        return self.weights(centre, tf.einsum("plk,kp->lp", self.whiteners, self.weights.shifts))

    def renew(
        self,
        latents: Sequence[PosteriorMoments],
        weights: Sequence[PosteriorMoments],
        expected_counts: Callable[..., tf.Tensor],
    ) -> None:
        """
        Centre and scale the free parameters afresh.

        :param expected_counts: takes the means and variances of the latent functions and of the
            weights, as `stack_moments` gives them, to counts [N, P].
        """
        (f, f_variance), (w, w_variance) = stack_moments(latents), stack_moments(weights)
        with tf.GradientTape() as tape:
            tape.watch([f_variance, w_variance])
            counts = expected_counts(f, f_variance, w, w_variance)
        wanted = [2 * slope for slope in tape.gradient(counts, [f_variance, w_variance])]
        given = self.latent_observations(), self.weight_observations()
        self.latents.hold(given[0], latents, wanted[0])
        self.weights.hold(given[1], weights, wanted[1])
        self.remix.assign(tf.zeros_like(self.remix))

        # Entry (i, j) adds the weights i to the weights j, and takes function j from function i.
        functions, spreads = _with_constant(f), _with_constant(f_variance, 0.0)
        curvature = tf.stack([own.stiffness(functions) for own in latents])
        curvature += tf.stack([own.stiffness(w[:-1]) for own in weights], axis=1)
        curvature += tf.matmul(given[0][0], spreads, transpose_b=True)
        curvature += tf.matmul(w_variance[:-1], given[1][0], transpose_b=True)
        self.remix_steps.assign(self._free * tf.math.rsqrt(curvature + 10))

        # Where a type's events lie the functions are correlated, which ties its weights together.
        scales = tf.transpose(self._free[:, None] * tf.math.rsqrt(self.weights.precisions))
        information = tf.einsum("np,ln,kn->plk", counts, functions, functions)
        damping = tf.transpose(tf.where(w_variance > 0, w_variance * self.weights.precisions, 1))
        scales *= tf.sqrt(tf.minimum(damping, 1))
        correlations = scales[:, :, None] * information * scales[:, None]
        values, vectors = tf.linalg.eigh(tf.linalg.set_diag(correlations, tf.ones_like(scales)))
        roots = vectors * tf.maximum(values[:, None], 1e-3) ** -0.25
        self.whiteners.assign(tf.matmul(roots, roots, transpose_b=True))


class Shares(Module):
    """
    In each topic the shares of the P types add up to 1, and have a symmetric Dirichlet prior.

    The posterior is the prior updated by some counts. Twice their square roots are the free
    parameters, in which the curvature is about 1 and a count can reach 0.

    :param counts: to start from, [P, T].
    :param concentration: of the prior, or None for shares without prior or uncertainty.
    """

    def __init__(self, counts: Array, concentration: Parameter | None) -> None:
        super().__init__()
        self.roots = Parameter(2 * np.sqrt(counts), trainable=len(counts) > 1)
        self.concentration = concentration

    def distribution(self) -> WeightDistribution:
        counts = tf.square(self.roots / 2) + 1e-100
        if self.concentration is None:
            return KnownWeights(counts / tf.reduce_sum(counts, axis=0))
        counts += self.concentration
        return DirichletWeights(counts, tf.reduce_sum(counts, axis=0))

    def prior_kl(self, distribution: WeightDistribution) -> tf.Tensor:
        """The KL divergence of `law` from the prior."""
        if not isinstance(distribution, DirichletWeights):
            return tf.constant(0.0, tf.float64)
        counts = tf.transpose(distribution.counts)
        prior = tfp.distributions.Dirichlet(tf.ones_like(counts) * self.concentration)
        return tf.reduce_sum(tfp.distributions.Dirichlet(counts).kl_divergence(prior))
