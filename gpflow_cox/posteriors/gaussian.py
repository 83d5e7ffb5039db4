"""
The variational posterior of a square-link model.

Each factor's inducing variables are turned into weights, which writes the function as
f(x) = b(x)ᵀw + a residual, with w ~ N(0, I) under the prior and b a Kronecker product. Under the
square link the Fisher information of w is constant: 4 · observations · ∫ b bᵀ. The basis is chosen
to make that diagonal. The bound holds in any basis, so the eigenvectors are not differentiated.
They are held while an optimiser runs, and renewed between runs.

As the kernel changes, the held basis is kept orthonormal by Gram–Schmidt, from the least informed
function to the most. So functions that are small in the domain stay small, which is how the exact
eigenvectors move too. Holding a rotation of the whitened variables instead would mix large
functions into them, and that pulls the lengthscales back to where they were at the last renewal.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow import Module, Parameter

from ..domains import Box
from ..linalg.kronecker import kron_matvec, outer
from ..linalg.orthonormal import orthonormalise
from .factors import Factor
from .families import CovarianceFamily, Precision


class VariationalGaussian(Module):
    """
    The free parameters of q(w), and the coordinates in which they are held.
    """

    def __init__(self, factors: Sequence[Factor], family: type[CovarianceFamily]) -> None:
        super().__init__()
        shape = [factor.size for factor in factors]
        self.mean = Parameter(np.zeros(shape))
        self.covariance = family(shape)
        self.bases = [tf.Variable(np.eye(size), trainable=False) for size in shape]
        # Where the inducing points were when the basis was renewed, if there are any.
        points = factors[0].points
        self.reference_points = None if points is None else tf.Variable(points, trainable=False)
        self.reference_offset = tf.Variable(0.0, trainable=False, dtype=tf.float64)


class _Means(NamedTuple):
    """Means over a region, for each factor, of b bᵀ, b and k(x, x)."""

    psis: list[tf.Tensor]
    phis: list[tf.Tensor]
    variances: list[tf.Tensor]


class Posterior:
    """
    q(f) at the current values of all parameters. Make a new one when they change.

    :param offset: β, where the rate is (f + β)².
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        q: VariationalGaussian,
        offset: tf.Tensor,
        domain: Box,
        num_observations: int,
    ) -> None:
        self.factors, self.q, self.offset, self.domain = factors, q, offset, domain
        self.information = 4.0 * num_observations * domain.volume
        # b_d(x) = transform_dᵀ Kuf_d(x)
        self.transforms = list(map(self._transform, factors, q.bases))
        self._means = self._means_over(domain)
        self.precision = self._precision(self._means.psis)
        self.covariance = q.covariance(self.precision)
        self.mean = q.mean * tf.math.rsqrt(self.precision) - self._response_to_offset()

    def _transform(self, factor: Factor, basis: tf.Variable) -> tf.Tensor:
        kuu, held = factor.kuu(), tf.stop_gradient(basis)
        if factor.may_have_left(self.q.reference_points):
            # Project the held functions onto the span of the moved points. Holding their
            # coefficients instead would tie the points down as stiffly as the data tie f.
            shift = factor.kuf(tf.stop_gradient(self.q.reference_points)) - factor.kuf(
                factor.points
            )
            held += tf.linalg.cholesky_solve(tf.linalg.cholesky(kuu), shift @ held)
        return orthonormalise(held, kuu)

    def _means_over(self, region: Box) -> _Means:
        means = _Means([], [], [])
        for factor, transform in zip(self.factors, self.transforms, strict=True):
            psi, phi, variance = factor.means(region)
            means.psis.append(tf.matmul(transform, tf.matmul(psi, transform), transpose_a=True))
            means.phis.append(tf.reshape(tf.matmul(tf.expand_dims(phi, 0), transform), [-1]))
            means.variances.append(variance)
        return means

    def _precision(self, psis: Sequence[tf.Tensor]) -> Precision:
        eigenvalues = [tf.nn.relu(tf.linalg.diag_part(psi)) for psi in psis]
        return 1 + outer([self.information * eigenvalues[0], *eigenvalues[1:]])

    def _response_to_offset(self) -> tf.Tensor:
        """How far the best weights move when β does, so that β is not tied to the free mean."""
        first, *rest = self._means.phis
        change = self.information * (self.offset - self.q.reference_offset)
        return outer([change * first, *rest]) / self.precision

    def prior_kl(self) -> tf.Tensor:
        """KL[q(w) ‖ p(w)]."""
        size = math.prod(factor.size for factor in self.factors)
        spread = self.covariance.trace() - size - self.covariance.log_det
        return (tf.reduce_sum(tf.square(self.mean)) + spread) / 2

    def integrated_moments(self, region: Box | None = None) -> tuple[tf.Tensor, tf.Tensor]:
        """The integrals of (E[f] + β)² and of Var[f] over the region, by default the domain."""
        psis, phis, variances = self._means if region is None else self._means_over(region)
        linear = kron_matvec(psis, self.mean) + outer([2 * self.offset * phis[0], *phis[1:]])
        squared_mean = tf.reduce_sum(self.mean * linear) + tf.square(self.offset)
        prior = math.prod(variances)
        residual = prior - math.prod(tf.linalg.trace(psi) for psi in psis)
        # None of the terms can be negative. At an absurd variance rounding could make them so,
        # and an optimiser would take that for a gain.
        variance = tf.nn.relu(self.covariance.trace(psis)) + tf.maximum(residual, 1e-14 * prior)
        volume = (region or self.domain).volume
        return volume * tf.nn.relu(squared_mean), volume * variance

    def integrated_rate(self, region: Box | None = None) -> tf.Tensor:
        """E ∫ (f + β)² dx over the region, by default the domain."""
        return tf.add(*self.integrated_moments(region))

    def columns(self, X: tf.Tensor, transforms: Sequence[tf.Tensor]) -> list[tf.Tensor]:
        """b_d(X), each [N, M_d]."""
        return [
            tf.matmul(factor.kuf(X), transform, transpose_a=True)
            for factor, transform in zip(self.factors, transforms, strict=True)
        ]

    def assign_mean(self, weights: tf.Tensor) -> None:
        """Make `weights` the mean of w."""
        self.q.reference_offset.assign(self.offset)
        self.q.mean.assign(weights * tf.sqrt(self.precision))

    def renew_rotation(self) -> None:
        """Rotate to where the information is diagonal, keeping q(f) as far as the family can."""
        turns, psis = [], []
        for basis, transform, psi in zip(
            self.q.bases, self.transforms, self._means.psis, strict=True
        ):
            # On a periodic axis each sine ties with its cosine. Rounding must not decide that tie.
            nudge = np.linspace(0, 1e-7, psi.shape[0]) * tf.linalg.diag_part(psi)
            _, vectors = tf.linalg.eigh(psi + tf.linalg.diag(nudge))
            turns.append(tf.transpose(vectors))
            psis.append(turns[-1] @ psi @ vectors)
            basis.assign(transform @ vectors)
        if self.q.reference_points is not None:
            self.q.reference_points.assign(self.factors[0].points)
        self.precision = self._precision(psis)
        self.assign_mean(kron_matvec(turns, self.mean))
        self.q.covariance.turn(turns, self.covariance, self.precision)
