"""
The Gaussian posterior of the weights w, and the basis in which it is written.

Under the square link the Fisher information of w is constant: 4 · observations · ∫ b bᵀ. Under the
sigmoid it is a weighted integral, whose weights are held too. The basis is chosen to make that
diagonal on a box, and on each factor alone otherwise. The bound holds in any basis, so the
eigenvectors are not differentiated. They are held while an optimiser runs, and renewed between
runs.

As the kernel changes, the held basis is kept orthonormal by Gram–Schmidt, from the least informed
function to the most. So functions that are small in the domain stay small, which is how the exact
eigenvectors move too. Holding a rotation of the whitened variables instead would mix large
functions into them, and that pulls the lengthscales back to where they were at the last renewal.
"""

import functools
import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import tensorflow as tf
from gpflow import Module, Parameter

from ...linalg.kronecker import kron_matvec
from ...linalg.orthonormal import orthonormalise
from .basis import Expansion, Factor
from .covariance import Covariance, CovarianceFamily, DenseBlock, Precision, untrained
from .integration import PsiStatistics, QuadratureRule
from .prior_mean import MeanRule, PriorMean

_Self = TypeVar("_Self", bound="GaussianExpansion")


class Whitening(Module):
    """
    What gives the weights their meaning. It is held while an optimiser or a sampler runs.

    :param rule: the rule for integrals against the model's measure.
    :param information: times the rule's mean of b bᵀ, it is the Fisher information of w.
    :param dense_block: the weights among which that information is not taken as diagonal.
    :ivar bases: each factor's transform [M_d, M_d] at the last renewal.
    :ivar reference_points: where the inducing points were then, if any could move.
    :ivar reference_offset: what β was then.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        rule: QuadratureRule,
        information: float,
        dense_block: DenseBlock | None,
    ) -> None:
        super().__init__()
        self.rule = rule
        self.information = information
        self.dense_block = dense_block
        self.bases = [untrained(np.eye(factor.size)) for factor in factors]
        points = factors[0].points if len(factors) == 1 else None
        self.reference_points = None if points is None else untrained(points)
        self.reference_offset = untrained(0.0)


class VariationalGaussian(Module):
    """
    The free parameters of q(w), for weights of shape [M_1, ..., M_D].

    :ivar mean: the mean of w, in the coordinates that `Posterior.from_standard` takes.
    :ivar covariance: the parameters of the covariance of w.
    """

    def __init__(self, shape: Sequence[int], family: type[CovarianceFamily]) -> None:
        super().__init__()
        self.mean = Parameter(np.zeros(shape))
        self.covariance = family(shape)


class GaussianExpansion(Expansion):
    """
    Basis functions whose weights [M_1, ..., M_D] are Gaussian, with this mean and covariance.

    :ivar prior_mean: what is added to their sum.
    """

    prior_mean = PriorMean()
    mean: tf.Tensor
    covariance: Covariance

    def given(self: _Self, weights: tf.Tensor) -> _Self:
        """Become p(f | w) at these weights, in place, and return self."""
        self.mean = tf.convert_to_tensor(weights)
        self.covariance = Covariance((), tf.zeros_like(self.mean), -np.inf)
        return self

    def weight_draws(self, noise: tf.Tensor) -> tf.Tensor:
        """Return draws [M_1, ..., M_D, S] of w, from standard normal noise [S, M_1, ..., M_D]."""
        deviations = self.covariance.scale(noise)
        return tf.experimental.numpy.moveaxis(self.mean + deviations, 0, -1)


class Posterior(GaussianExpansion):
    """
    q(f) at the current values of all parameters. Make a new one when they change.

    :param offset: β, where the rate is a function of f + β.
    :param q: the parameters of q(w). Without them, choose the weights with `given`.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        whitening: Whitening,
        offset: tf.Tensor,
        prior_mean: PriorMean,
        q: VariationalGaussian | None = None,
    ) -> None:
        self.factors = factors
        self.whitening = whitening
        self.offset = offset
        self.prior_mean = prior_mean
        self.transforms = list(map(self._transform, factors, whitening.bases))
        if q is not None:
            self.covariance = q.covariance(self.precision)
            self.mean = self.from_standard(tf.convert_to_tensor(q.mean))

    def _transform(self, factor: Factor, basis: tf.Variable) -> tf.Tensor:
        """Return a factor's held basis, made orthonormal under the current kernel."""
        kuu = factor.kuu()
        held = tf.stop_gradient(basis)
        reference = self.whitening.reference_points
        if factor.may_have_left(reference):
            # Project the held functions onto the span of the moved points. Holding their
            # coefficients instead would tie the points down as stiffly as the data tie f.
            shift = factor.kuf(tf.stop_gradient(reference)) - factor.kuf(factor.points)
            held += tf.linalg.cholesky_solve(tf.linalg.cholesky(kuu), shift @ held)
        return orthonormalise(held, kuu)

    @functools.cached_property
    def _means(self) -> PsiStatistics:
        """The means of the basis functions and their products, over the model's measure."""
        return PsiStatistics(self.factors, self.transforms, self.whitening.rule)

    @functools.cached_property
    def precision(self) -> Precision:
        """The prior's precision of w plus its Fisher information."""
        information = self.whitening.information
        block = self.whitening.dense_block
        diagonal = 1 + information * tf.nn.relu(self._means.squares())
        if block is None:
            return Precision(diagonal)
        blocks = information * self._means.blocks(block)
        return Precision(diagonal, block, blocks + np.eye(block.width))

    def from_standard(self, values: tf.Tensor) -> tf.Tensor:
        """Return weights, from coordinates in which their posterior has about unit variance."""
        weights = self.precision.from_standard(values)
        # The best weights move against β. Building that in unties β from the free mean.
        change = self.whitening.information * (self.offset - self.whitening.reference_offset)
        return weights - self.precision.solve(change * self._means.functions())

    def centre(self, q: VariationalGaussian, weights: tf.Tensor) -> None:
        """Assign the parameters of `q` so that `weights` is the mean of w."""
        self.whitening.reference_offset.assign(self.offset)
        q.mean.assign(self.precision.to_standard(weights))

    def prior_kl(self) -> tf.Tensor:
        """Return KL[q(w) ‖ p(w)], which is also that of the inducing variables."""
        size = math.prod(factor.size for factor in self.factors)
        of_covariance = self.covariance.trace() - size - self.covariance.log_det
        return (tf.reduce_sum(tf.square(self.mean)) + of_covariance) / 2

    def integrated_moments(self, rule: QuadratureRule | None = None) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the integrals of (E[f] + β)² and of Var[f], by default over the model's window."""
        means = self._means if rule is None else PsiStatistics(self.factors, self.transforms, rule)
        linear = 2 * tf.reduce_sum(self.mean * means.functions())
        squared_mean = means.square(self.mean) + self.offset * (linear + self.offset)
        if self.prior_mean and rule is None:
            own = self.prior_mean.own_rule(self.factors, self.whitening.rule.measure)
            squared_mean += self.prior_mean_terms(own)
        elif self.prior_mean and rule is not None:
            squared_mean += self.prior_mean_terms(MeanRule(self.factors, rule.measure))
        roots, scales, _, blocks = self.covariance
        of_weights = tf.reduce_sum(scales * means.squares(roots))
        if blocks is not None:
            of_weights += tf.reduce_sum(blocks.matrices * means.blocks(blocks.dense_block))
        # None of the terms can be negative. At an absurd variance rounding could make them so,
        # and an optimiser would take that for a gain.
        prior = means.prior()
        variance = tf.nn.relu(of_weights) + tf.maximum(prior - means.captured(), 1e-14 * prior)
        mass = (rule or self.whitening.rule).measure.mass
        return mass * tf.nn.relu(squared_mean), mass * variance

    def prior_mean_terms(self, rule: MeanRule) -> tf.Tensor:
        """Return the mean under a rule of m (m + 2 bᵀw + 2β), which m adds to (E[f] + β)²."""
        added = self.prior_mean(rule.points)
        rest = kron_matvec(self.columns(rule.nodes), self.mean) + self.offset
        return tf.reduce_sum(rule.weights * added * (added + 2 * rest[..., None]))

    def integrated_rate(self, rule: QuadratureRule | None = None) -> tf.Tensor:
        """Return E ∫ (f + β)² · exposure dx (John and Hensman 2018, eq. 9)."""
        return tf.add(*self.integrated_moments(rule))

    def renew_bases(self, q: VariationalGaussian) -> None:
        """
        Rotate each factor's basis to where its information is diagonal.

        This assigns to the whitening and to `q`, and keeps q(f) as far as the covariance's family
        can. The posterior must not be used afterwards.
        """
        whitening = self.whitening
        eigenvectors = []
        parts = zip(whitening.bases, self.transforms, self._means.psis, strict=True)
        for basis, transform, psi in parts:
            # On a periodic axis each sine ties with its cosine. Rounding must not decide that tie.
            nudge = np.linspace(0, 1e-7, psi.shape[0]) * tf.linalg.diag_part(psi)
            _, vectors = tf.linalg.eigh(psi + tf.linalg.diag(nudge))
            basis.assign(transform @ vectors)
            eigenvectors.append(vectors)
        if whitening.reference_points is not None:
            whitening.reference_points.assign(self.factors[0].points)

        self._means.rotate(eigenvectors)
        del self.precision
        rotations = list(map(tf.transpose, eigenvectors))
        self.centre(q, kron_matvec(rotations, self.mean))
        q.covariance.rotate(rotations, self.covariance, self.precision)
