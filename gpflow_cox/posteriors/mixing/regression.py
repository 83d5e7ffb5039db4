"""
Gaussian priors updated by a pseudo-observation of each value.

If a likelihood reads only the values' own means and variances, the best Gaussian posterior has this
form (Opper and Archambeau). An observation y with precision λ is given by `precisions` λ and
`products` λ·y, so that λ may be 0.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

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
    The posterior of n values: their means and variances [n], and its KL divergence from the prior.

    :ivar curvature: takes directions [K, n] to the curvature [K] of minus the log marginal
        likelihood, as the observations move along each.
    """

    mean: tf.Tensor
    variance: tf.Tensor
    kl: tf.Tensor
    curvature: Callable[[tf.Tensor], tf.Tensor]


class Regression:
    """
    The posterior of n values Φv plus a residual, where v is standard normal a priori.

    :param columns: the Kronecker factors [n_d, M_d] of Φ.
    :param residual: the residual's variance [n], which the observations leave as it is.
    :ivar mean: the posterior mean of v, [M].
    :ivar covariance: the posterior covariance of v, [M, M].
    :ivar moments: the posterior of the values themselves.
    """

    def __init__(
        self,
        columns: Sequence[tf.Tensor],
        residual: tf.Tensor,
        precisions: tf.Tensor,
        products: tf.Tensor,
    ) -> None:
        basis = LowRankBasis(tuple(columns), tf.zeros([0, precisions.shape[0]], tf.float64))
        self.residual = residual
        self._basis = basis
        self._precisions = precisions
        self._products = products
        self._precision = basis.precision(precisions)
        self.covariance, mean, log_det = invert(self._precision, basis.project(products[None]))
        kl = tf.linalg.trace(self.covariance) + tf.reduce_sum(mean * mean) - basis.size + log_det
        variance = tf.nn.relu(kron_diagonal(columns, self.covariance)) + residual
        self.mean = mean[0]
        self.moments = PosteriorMoments(basis.expand(mean)[0], variance, kl / 2, self._curvature)

    def bound(self) -> float:
        """Return the ELBO of the pseudo-observations, up to a term in them alone."""
        mean, variance, kl, _ = self.moments
        fit = self._products * mean - self._precisions * (mean * mean + variance) / 2
        return float(tf.reduce_sum(fit) - kl)

    def root(self) -> tf.Tensor:
        """Return R [M, M], where Rᵀ R is `covariance`."""
        return inverse_cholesky(self._precision)

    def _curvature(self, directions: tf.Tensor) -> tf.Tensor:
        weighted = directions * self._precisions
        projected = self._basis.project(weighted)
        whole = tf.reduce_sum(directions * weighted, axis=1)
        return tf.nn.relu(whole - tf.reduce_sum(projected * (projected @ self.covariance), axis=1))


class GridRegression(GaussianExpansion):
    """
    The posterior of a Gaussian process anywhere, given a pseudo-observation in each cell of a grid.

    :param directions: for each factor, vectors [n_d, M_d]. The inducing variables are the products
        of the process's values with these, so with all directions they are those values.
    :param matrices: the factors' covariance matrices, if they are at hand.
    :ivar on_grid: the posterior in the cells.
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
        self.matrices = matrices or [factor.matrix() for factor in factors]
        self.transforms, columns = zip(*map(nystrom, self.matrices, directions), strict=True)
        prior = KroneckerPrior(self.matrices, LowRankBasis(columns, tf.zeros([0, 0])))
        self.on_grid = Regression(columns, prior.tail_variance(), precisions, products)
        self.mean = tf.reshape(self.on_grid.mean, [vectors.shape[1] for vectors in directions])

    def representer_weights(self) -> tf.Tensor:
        """Return K⁻¹ times the mean on the grid, [n]. It lies within the span of the directions."""
        return tf.reshape(kron_matvec(self.transforms, self.mean), [-1])

    @functools.cached_property
    def covariance(self) -> Covariance:  # type: ignore[override]
        """The covariance of the weights, which only predictions need."""
        shape = tuple(self.mean.shape)
        root = self.on_grid.root()
        log_det = 2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(root)))
        if len(shape) == 1:
            return Covariance([tf.transpose(root)], tf.ones_like(self.mean), log_det)
        everything = DenseBlock(shape, shape, tuple(range(len(shape))))
        blocks = Blocks(everything, root[None], self.on_grid.covariance[None])
        return Covariance((), tf.zeros_like(self.mean), log_det, blocks)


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
    proposed = [spectrum.directions(vectors.shape[1]) for spectrum, vectors in pairs]
    before, after = (
        GridRegression(posterior.factors, vectors, precisions, products, posterior.matrices).on_grid
        for vectors in (directions, proposed)
    )
    # Each change jolts the bound a little, which would keep a fit from ever settling.
    cost_of_residual = float(tf.tensordot(precisions, after.residual, 1)) / 2
    if after.bound() - before.bound() > _MIN_GAIN * max(cost_of_residual, 1):
        Scipy.assign_tensors(directions, proposed)
