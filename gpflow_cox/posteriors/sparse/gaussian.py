"""
The variational posterior of a model on inducing variables.

Each factor's inducing variables are turned into weights, which writes the function as f(x) = b(x)ᵀw
+ a residual, with w ~ N(0, I) under the prior and b a Kronecker product. Under the square link the
Fisher information of w is constant: 4 · observations · ∫ b bᵀ. Under the sigmoid it is a weighted
integral, whose weights are held too. The basis is chosen to make that diagonal on a box, and on
each factor alone otherwise. The bound holds in any basis, so the eigenvectors are not
differentiated. They are held while an optimiser runs, and renewed between runs.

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
from .covariance import Covariance, CovarianceFamily, DenseBlock, Precision
from .integration import PsiStatistics, QuadratureRule

_Self = TypeVar("_Self", bound="GaussianExpansion")


class Whitening(Module):
    """
    What gives the weights their meaning. It is held while an optimiser or a sampler runs.

    :param information: times the `rule`'s mean of b bᵀ, it is the Fisher information of w.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        rule: QuadratureRule,
        information: float,
        dense_block: DenseBlock | None,
    ) -> None:
        super().__init__()
        self.rule, self.information, self.dense_block = rule, information, dense_block
        self.bases = [tf.Variable(np.eye(factor.size), trainable=False) for factor in factors]
        # Where the inducing points were when the basis was renewed, if any could move.
        points = factors[0].points if len(factors) == 1 else None
        self.reference_points = None if points is None else tf.Variable(points, trainable=False)
        self.reference_offset = tf.Variable(0.0, trainable=False, dtype=tf.float64)


class VariationalGaussian(Module):
    """The free parameters of q(w)."""

    def __init__(self, shape: Sequence[int], family: type[CovarianceFamily]) -> None:
        super().__init__()
        self.mean = Parameter(np.zeros(shape))
        self.covariance = family(shape)


class GaussianExpansion(Expansion):
    """An expansion whose weights [M_1, ..., M_D] have this mean and covariance."""

    mean: tf.Tensor
    covariance: Covariance

    def given(self: _Self, weights: tf.Tensor) -> _Self:
        """Become p(f | w) at these weights."""
        self.mean = tf.convert_to_tensor(weights)
        self.covariance = Covariance((), tf.zeros_like(self.mean), -np.inf)
        return self


class Posterior(GaussianExpansion):
    """
    q(f) at the current values of all parameters. Make a new one when they change.

    :param offset: β, where the rate is a function of f + β.
    :param q: without it, choose the weights with `given`.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        whitening: Whitening,
        offset: tf.Tensor,
        q: VariationalGaussian | None = None,
    ) -> None:
        self.factors, self.whitening, self.offset = factors, whitening, offset
        # b_d(x) = transform_dᵀ Kuf_d(x)
        self.transforms = list(map(self._transform, factors, whitening.bases))
        if q is not None:
            self.covariance = q.covariance(self.precision)
            self.mean = self.from_standard(tf.convert_to_tensor(q.mean))

    def _transform(self, factor: Factor, basis: tf.Variable) -> tf.Tensor:
        kuu, held = factor.kuu(), tf.stop_gradient(basis)
        reference = self.whitening.reference_points
        if factor.may_have_left(reference):
            # Project the held functions onto the span of the moved points. Holding their
            # coefficients instead would tie the points down as stiffly as the data tie f.
            shift = factor.kuf(tf.stop_gradient(reference)) - factor.kuf(factor.points)
            held += tf.linalg.cholesky_solve(tf.linalg.cholesky(kuu), shift @ held)
        return orthonormalise(held, kuu)

    @functools.cached_property
    def _means(self) -> PsiStatistics:
        return PsiStatistics(self.factors, self.transforms, self.whitening.rule)

    @functools.cached_property
    def precision(self) -> Precision:
        """The prior's precision plus the Fisher information."""
        information, dense_block = self.whitening.information, self.whitening.dense_block
        diagonal = 1 + information * tf.nn.relu(self._means.squares())
        if dense_block is None:
            return Precision(diagonal)
        blocks = information * self._means.blocks(dense_block)
        return Precision(diagonal, dense_block, blocks + np.eye(blocks.shape[-1]))

    def _response_to_offset(self) -> tf.Tensor:
        """How far the best weights move when β does, so that β is not tied to the free mean."""
        change = self.whitening.information * (self.offset - self.whitening.reference_offset)
        return self.precision.solve(change * self._means.functions())

    def from_standard(self, values: tf.Tensor) -> tf.Tensor:
        """Weights, from coordinates in which their posterior has about unit variance."""
        return self.precision.from_standard(values) - self._response_to_offset()

    def centre(self, q: VariationalGaussian, weights: tf.Tensor) -> None:
        """Make `weights` the mean of w."""
        self.whitening.reference_offset.assign(self.offset)
        q.mean.assign(self.precision.to_standard(weights))

    def prior_kl(self) -> tf.Tensor:
        """KL[q(w) ‖ p(w)]."""
        size = math.prod(factor.size for factor in self.factors)
        spread = self.covariance.trace() - size - self.covariance.log_det
        return (tf.reduce_sum(tf.square(self.mean)) + spread) / 2

    def integrated_moments(self, rule: QuadratureRule | None = None) -> tuple[tf.Tensor, tf.Tensor]:
        """The integrals of (E[f] + β)² and of Var[f], by default over the model's own measure."""
        means = self._means if rule is None else PsiStatistics(self.factors, self.transforms, rule)
        linear = 2 * tf.reduce_sum(self.mean * means.functions())
        squared_mean = means.square(self.mean) + self.offset * (linear + self.offset)
        roots, scales, _, blocks = self.covariance
        spread = tf.reduce_sum(scales * means.squares(roots))
        if blocks is not None:
            spread += tf.reduce_sum(blocks.matrices * means.blocks(blocks.dense_block))
        # None of the terms can be negative. At an absurd variance rounding could make them so,
        # and an optimiser would take that for a gain.
        prior = means.prior()
        variance = tf.nn.relu(spread) + tf.maximum(prior - means.captured(), 1e-14 * prior)
        mass = (rule or self.whitening.rule).measure.mass
        return mass * tf.nn.relu(squared_mean), mass * variance

    def integrated_rate(self, rule: QuadratureRule | None = None) -> tf.Tensor:
        """E ∫ (f + β)² · exposure dx, by default over the domain."""
        return tf.add(*self.integrated_moments(rule))

    def renew_bases(self, q: VariationalGaussian) -> None:
        """
        Rotate each factor to where its information is diagonal, keeping q(f) as far as the family
        can. This posterior is then spent.
        """
        vectors, held = [], self.whitening
        for basis, transform, psi in zip(
            held.bases, self.transforms, self._means.psis, strict=True
        ):
            # On a periodic axis each sine ties with its cosine. Rounding must not decide that tie.
            nudge = np.linspace(0, 1e-7, psi.shape[0]) * tf.linalg.diag_part(psi)
            vectors.append(tf.linalg.eigh(psi + tf.linalg.diag(nudge))[1])
            basis.assign(transform @ vectors[-1])
        if held.reference_points is not None:
            held.reference_points.assign(self.factors[0].points)
        self._means = self._means.turned(vectors)
        del self.precision
        turns = list(map(tf.transpose, vectors))
        self.centre(q, kron_matvec(turns, self.mean))
        q.covariance.turn(turns, self.covariance, self.precision)
