"""
Gaussian priors updated by a pseudo-observation of each value.

An observation y with precision λ is given as λ and the product λ·y, so that λ may be 0. If a
likelihood reads only the values' own means and variances, the best Gaussian posterior has this
form (Opper and Archambeau).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.optimizers import Scipy

from ...linalg.inverse import invert
from ...linalg.kronecker import kron_diagonal, kron_matvec
from ...linalg.orthonormal import inverse_cholesky
from ..laplace.factors import GridFactor
from ..laplace.prior import KroneckerPrior, LowRankBasis, nystrom, spectra
from ..sparse.covariance import Blocks, Covariance, DenseBlock
from ..sparse.gaussian import GaussianExpansion

# What new inducing variables must gain, as a share of what the residual costs the bound.
_MIN_GAIN = 0.02


class PosteriorMoments(NamedTuple):
    """
    The posterior of n values.

    :ivar stiffness: takes directions [K, n] to the curvature [K] of minus the log marginal
        likelihood, as the observations move along each.
    """

    mean: tf.Tensor
    variance: tf.Tensor
    kl: tf.Tensor
    stiffness: Callable[[tf.Tensor], tf.Tensor]


def update_independent(
    prior: tf.Tensor, precisions: tf.Tensor, products: tf.Tensor
) -> PosteriorMoments:
    """That of independent values with this `prior` variance."""
    gain = 1 + prior * precisions
    mean = prior * products / gain
    kl = tf.reduce_sum(1 / gain - 1 + tf.math.log(gain) + tf.square(mean) / prior) / 2
    return PosteriorMoments(
        mean, prior / gain, kl, lambda x: tf.linalg.matvec(x * x, precisions / gain)
    )


def point_estimate(mean: tf.Tensor) -> PosteriorMoments:
    """Values without prior or uncertainty."""
    return PosteriorMoments(mean, 0 * mean, tf.zeros([], mean.dtype), lambda x: 0 * x[:, 0])


class Regression:
    """
    That of Φv plus a residual, where v is standard normal and Φ = ⊗ columns.

    :param residual: its variance [n], which the observations leave as it is.
    :ivar mean: of v, [M].
    :ivar covariance: of v, [M, M].
    """

    def __init__(
        self,
        columns: Sequence[tf.Tensor],
        residual: tf.Tensor,
        precisions: tf.Tensor,
        products: tf.Tensor,
    ) -> None:
        self._basis = basis = LowRankBasis(
            tuple(columns), tf.zeros([0, precisions.shape[0]], tf.float64)
        )
        self._precisions, self._precision = precisions, basis.precision(precisions)
        self.covariance, mean, log_det = invert(self._precision, basis.project(products[None]))
        kl = tf.linalg.trace(self.covariance) + tf.reduce_sum(mean * mean) - basis.size + log_det
        variance = tf.nn.relu(kron_diagonal(columns, self.covariance)) + residual
        self.mean, self.residual, self._products = mean[0], residual, products
        self.moments = PosteriorMoments(basis.expand(mean)[0], variance, kl / 2, self._stiffness)

    def _stiffness(self, directions: tf.Tensor) -> tf.Tensor:
        absorbed = self._basis.project(weighted := directions * self._precisions)
        whole = tf.reduce_sum(directions * weighted, axis=1)
        return tf.nn.relu(whole - tf.reduce_sum(absorbed * (absorbed @ self.covariance), axis=1))

    def bound(self) -> float:
        """That on the observations' log marginal likelihood, up to a term in them alone."""
        mean, variance, kl, _ = self.moments
        fit = self._products * mean - self._precisions * (mean * mean + variance) / 2
        return float(tf.reduce_sum(fit) - kl)

    def root(self) -> tf.Tensor:
        """R, with Rᵀ R = `covariance`."""
        return inverse_cholesky(self._precision)


class GridRegression(GaussianExpansion):
    """
    That of a Gaussian process on a grid, anywhere. The inducing variables are its products with
    some `directions` [n_d, M_d] of each factor, so with all directions they are its values.

    :param matrices: those of the factors, if they are at hand.
    """

    def __init__(
        self,
        factors: Sequence[GridFactor],
        directions: Sequence[tf.Tensor],
        precisions: tf.Tensor,
        products: tf.Tensor,
        matrices: Sequence[tf.Tensor] = (),
    ) -> None:
        self.factors = factors
        self.matrices = matrices = matrices or [factor.matrix() for factor in factors]
        self.transforms, columns = zip(*map(nystrom, matrices, directions), strict=True)
        residual = KroneckerPrior(matrices, LowRankBasis(columns, tf.zeros([0, 0]))).tail_variance()
        self.on_grid = Regression(columns, residual, precisions, products)
        self.mean = tf.reshape(self.on_grid.mean, [own.shape[1] for own in directions])

    def representer_weights(self) -> tf.Tensor:
        """K⁻¹ times the mean on the grid, [n]. It lies within the span of the directions."""
        return tf.reshape(kron_matvec(self.transforms, self.mean), [-1])

    @functools.cached_property
    def covariance(self) -> Covariance:  # type: ignore[override]
        shape, root = tuple(self.mean.shape), self.on_grid.root()
        log_det = 2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(root)))
        if len(shape) == 1:
            return Covariance([tf.transpose(root)], tf.constant(np.ones(shape)), log_det)
        dense_block = DenseBlock(shape, shape, tuple(range(len(shape))))
        blocks = Blocks(dense_block, root[None], self.on_grid.covariance[None])
        return Covariance((), tf.constant(np.zeros(shape)), log_det, blocks)


def renew_directions(
    directions: Sequence[tf.Variable],
    posterior: GridRegression,
    precisions: tf.Tensor,
    products: tf.Tensor,
) -> None:
    """
    Move a latent function's inducing variables in place, if the bound gains enough by that.

    :param precisions: with `products`, the likelihood expanded to second order in each cell.
    """
    pairs = zip(spectra(posterior.matrices, precisions), directions, strict=True)
    proposed = [spectrum.directions(held.shape[1]) for spectrum, held in pairs]

    def regression(along: Sequence[tf.Tensor]) -> Regression:
        factors = posterior.factors
        return GridRegression(factors, along, precisions, products, posterior.matrices).on_grid

    before = regression(directions)
    after = regression(proposed)
    # Each change jolts the bound a little, which would keep a fit from ever settling.
    cost_of_residual = float(tf.tensordot(precisions, after.residual, 1)) / 2
    if after.bound() - before.bound() > _MIN_GAIN * max(cost_of_residual, 1):
        Scipy.assign_tensors(directions, proposed)
