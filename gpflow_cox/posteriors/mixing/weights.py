"""
The variational parameters of the models that mix latent functions.

`MixingParameters` are those of `MCPM`, whose log rates are Σ_q w_pq f_q + φ_p. `Shares` are those
of the weights of `LPPA`, which divide each topic among the types.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow import Module, Parameter

from ..._core.checks import Array
from ..._core.graphs import outside_trace, require_unchanged
from ...likelihoods.topics import DirichletWeights, KnownWeights, WeightDistribution
from ..sparse.covariance import untrained
from .regression import PosteriorMoments

_MIN_PRECISION = 1e-12


class NaturalParameters(NamedTuple):
    """Pseudo-observations of L rows of n values, as `regression` defines them. Both are [L, n]."""

    precisions: tf.Tensor
    products: tf.Tensor


class PseudoObservations(Module):
    """
    Trainable pseudo-observations, with free parameters in which the ELBO's curvature is about 1.

    The free parameters are steps from values that are held while an optimiser runs. Without a step
    the products are precisions · centre + pull.

    :ivar centre: the posterior mean at the last renewal, [L, n].
    :ivar precisions: the precisions that were chosen then.
    :ivar pull: the remainder of the products then. At the optimum it is the gradient of the
        expected log-likelihood in the mean.
    :ivar shifts: the free steps of the centre, in units of precisions^(−1/2).
    :ivar log_ratios: the free steps of the log precisions, in units of `ratio_steps`.
    """

    def __init__(self, centre: Array, precisions: Array) -> None:
        super().__init__()
        self.shifts = Parameter(np.zeros(centre.shape))
        self.log_ratios = Parameter(np.zeros(centre.shape))
        self.centre = untrained(centre)
        self.precisions = untrained(precisions)
        self.pull = untrained(0 * centre)
        self.ratio_steps = untrained(np.ones(centre.shape))

    def __call__(self, centre: tf.Tensor, shifts: tf.Tensor) -> NaturalParameters:
        """Return the observations, given the owner's linear maps of `centre` and `shifts`."""
        # This is exp for a short step, and cannot overflow in a long one.
        precisions = self.precisions * tf.exp(tf.asinh(self.ratio_steps * self.log_ratios))
        values = centre + shifts * tf.math.rsqrt(self.precisions)
        return NaturalParameters(precisions, precisions * values + self.pull)

    def renew(
        self, current: NaturalParameters, posteriors: Sequence[PosteriorMoments], wanted: tf.Tensor
    ) -> None:
        """Centre on the posteriors' means, and move half way to the `wanted` precisions."""
        mean, variance = stack_moments(posteriors)
        self.centre.assign(mean)
        self.pull.assign(current.products - current.precisions * mean)
        precisions = tf.sqrt(current.precisions * tf.maximum(wanted, _MIN_PRECISION))
        self.precisions.assign(precisions)
        self.ratio_steps.assign(tf.math.rsqrt(tf.minimum(precisions * variance, 1) / 2 + 1e-4))
        for parameter in self.parameters:
            parameter.assign(tf.zeros_like(parameter))


class MixingStart(NamedTuple):
    """
    First estimates for Q latent functions in N cells, and P types.

    :ivar latents: the functions' values, [Q, N].
    :ivar weights: the weights [Q + 1, P], with the offsets last.
    :ivar counts: the counts [N, P] that those lead one to expect.
    """

    latents: Array
    weights: Array
    counts: Array


class MixingParameters(Module):
    """
    The free parameters of the posterior of log rates Σ_q w_pq f_q + φ_p.

    The offsets φ are the weights of a constant function. Each latent function and each column of
    weights is its prior updated by pseudo-observations, whose values and precisions are the free
    parameters. So the posterior follows a change of the prior without being trained again.

    The data fix the products w·f far more tightly than either factor. A further free matrix
    therefore remixes the weights and undoes that in the functions, which lets an optimiser walk
    along the valley.

    :param free: whether each of the Q + 1 columns of weights is estimated.
    :param largest: the prior variance of each latent function, which bounds the posterior's, [Q].
    :ivar remix: that matrix less the identity, [Q, Q + 1], in units of `remix_steps`.
    :ivar whiteners: for each type, the matrix that decorrelates the steps of its Q + 1 weights.
    """

    def __init__(self, start: MixingStart, free: Array, largest: Array) -> None:
        super().__init__()
        latents, weights, counts = start
        self.latents = PseudoObservations(latents, weights[:-1] ** 2 @ counts.T + _MIN_PRECISION)
        squares = np.vstack([latents**2 + largest[:, None] / 10, np.ones(len(counts))])
        # The mean rate exists only while Var[w] · Var[f] < 1. This keeps that under a half.
        floor = np.r_[2 * largest, 1][:, None]
        self.weights = PseudoObservations(weights, squares @ counts + floor)
        self._free = np.array(free, float)
        self.remix = Parameter(np.zeros((len(latents), len(weights))))
        self.remix_steps = untrained(np.zeros(self.remix.shape))
        self.whiteners = untrained(np.tile(np.eye(len(weights)), (counts.shape[1], 1, 1)))

    def latent_observations(self) -> NaturalParameters:
        """Return the pseudo-observations [Q, N] of the latent functions."""
        centre = tf.linalg.solve(self._remixing(), _append_row(self.latents.centre, 1.0))[:-1]
        return self.latents(centre, self.latents.shifts)

    def weight_observations(self) -> NaturalParameters:
        """Return the pseudo-observations [Q + 1, P] of the weights and offsets."""
        centre = tf.matmul(self._remixing(), self.weights.centre, transpose_a=True)
        return self.weights(centre, tf.einsum("plk,kp->lp", self.whiteners, self.weights.shifts))

    def renew(
        self,
        latents: Sequence[PosteriorMoments],
        weights: Sequence[PosteriorMoments],
        expected_counts: Callable[..., tf.Tensor],
    ) -> None:
        """
        Centre and scale the free parameters afresh, at these current posteriors.

        :param expected_counts: takes the means and variances of the latent functions and of the
            weights, as `stack_moments` gives them, to counts [N, P].
        """
        f, f_variance = stack_moments(latents)
        w, w_variance = stack_moments(weights)
        with tf.GradientTape() as tape:
            tape.watch([f_variance, w_variance])
            counts = expected_counts(f, f_variance, w, w_variance)
        # At the optimum a precision is twice the slope of the expected count in that variance.
        f_slope, w_slope = tape.gradient(counts, [f_variance, w_variance])
        of_f = self.latent_observations()
        of_w = self.weight_observations()
        self.latents.renew(of_f, latents, 2 * f_slope)
        self.weights.renew(of_w, weights, 2 * w_slope)
        self.remix.assign(tf.zeros_like(self.remix))

        # Entry (i, j) adds the weights i to the weights j, and takes function j from function i.
        functions = _append_row(f, 1.0)
        curvature = tf.stack([posterior.curvature(functions) for posterior in latents])
        curvature += tf.stack([posterior.curvature(w[:-1]) for posterior in weights], axis=1)
        curvature += tf.matmul(of_f.precisions, _append_row(f_variance, 0.0), transpose_b=True)
        curvature += tf.matmul(w_variance[:-1], of_w.precisions, transpose_b=True)
        self.remix_steps.assign(self._free * tf.math.rsqrt(curvature + 10))
        self._renew_whiteners(counts, functions, w_variance)

    def _renew_whiteners(
        self, counts: tf.Tensor, functions: tf.Tensor, w_variance: tf.Tensor
    ) -> None:
        """Untie each type's weights, whose functions are correlated where its events lie."""
        precisions = self.weights.precisions
        information = tf.einsum("np,ln,kn->plk", counts, functions, functions)
        damping = tf.transpose(tf.where(w_variance > 0, w_variance * precisions, 1))
        scales = tf.transpose(self._free[:, None] * tf.math.rsqrt(precisions))
        scales *= tf.sqrt(tf.minimum(damping, 1))
        correlations = scales[:, :, None] * information * scales[:, None]
        values, vectors = tf.linalg.eigh(tf.linalg.set_diag(correlations, tf.ones_like(scales)))
        roots = vectors * tf.maximum(values[:, None], 1e-3) ** -0.25
        self.whiteners.assign(tf.matmul(roots, roots, transpose_b=True))

    def _remixing(self) -> tf.Tensor:
        """Return G, where the weights [P, Q + 1] become weights · G. The constant stays."""
        return np.eye(len(self._free)) + _append_row(self.remix_steps * self.remix, 0.0)


def stack_moments(posteriors: Sequence[PosteriorMoments]) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the means and the variances of L posteriors, each [L, n]."""
    means, variances, _, _ = zip(*posteriors, strict=True)
    return tf.stack(means), tf.stack(variances)


def _append_row(rows: tf.Tensor, value: float) -> tf.Tensor:
    """Return a matrix with one more row, which is constant."""
    return tf.pad(rows, [[0, 1], [0, 0]], constant_values=value)


@dataclass(frozen=True)
class _TracedWeights(WeightDistribution):
    """
    A distribution within a trace. Its quantiles are SciPy's, so the graph holds them as they are.

    :ivar eager: returns the same distribution outside the trace.
    :ivar source: the module whose parameters decide it.
    """

    symbolic: WeightDistribution
    eager: Callable[[], WeightDistribution]
    source: Module

    def moments(self) -> tuple[tf.Tensor, tf.Tensor]:
        return self.symbolic.moments()

    def expected_log(self) -> tf.Tensor:
        return self.symbolic.expected_log()

    def take(self, types: Sequence[int]) -> "_TracedWeights":
        symbolic = self.symbolic.take(types)
        return _TracedWeights(symbolic, lambda: self.eager().take(types), self.source)

    def quantiles(self, levels: Array) -> Array:
        require_unchanged([self.source])
        return outside_trace(lambda: self.eager().quantiles(levels))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.symbolic.draw(count, rng)


class Shares(Module):
    """
    The posterior of the shares of P types in each of T topics, under a symmetric Dirichlet prior.

    It is the prior updated by some counts. Twice their square roots are the free parameters, in
    which the curvature is about 1 and a count can reach 0.

    :param counts: the counts [P, T] to start from.
    :param concentration: the prior's, or None for shares without prior or uncertainty.
    """

    def __init__(self, counts: Array, concentration: Parameter | None) -> None:
        super().__init__()
        self.roots = Parameter(2 * np.sqrt(counts), trainable=len(counts) > 1)
        self.concentration = concentration

    def distribution(self) -> WeightDistribution:
        """Return the posterior of the shares [P, T], which add up to 1 in each topic."""
        weights = self._weights()
        return weights if tf.executing_eagerly() else _TracedWeights(weights, self._weights, self)

    def _weights(self) -> WeightDistribution:
        counts = tf.square(self.roots / 2) + 1e-100
        if self.concentration is None:
            return KnownWeights(counts / tf.reduce_sum(counts, axis=0))
        counts += self.concentration
        return DirichletWeights(counts, tf.reduce_sum(counts, axis=0))

    def prior_kl(self, distribution: WeightDistribution) -> tf.Tensor:
        """Return the KL divergence of `distribution` from the prior."""
        if isinstance(distribution, _TracedWeights):
            distribution = distribution.symbolic
        if not isinstance(distribution, DirichletWeights):
            return tf.constant(0.0, tf.float64)
        # TFP's Dirichlet would need the counts transposed, and XLA cannot compile that gradient.
        counts = distribution.counts
        prior = tf.convert_to_tensor(self.concentration)
        num_types = counts.shape[0]
        log_beta = tf.reduce_sum(tf.math.lgamma(counts), 0) - tf.math.lgamma(distribution.totals)
        prior_log_beta = num_types * tf.math.lgamma(prior) - tf.math.lgamma(num_types * prior)
        shift = tf.reduce_sum((counts - prior) * distribution.expected_log(), axis=0)
        return tf.reduce_sum(shift - log_beta + prior_log_beta)
