"""
Posterior draws on a grid by Matheron's rule, and the variance that they give.

This needs only products with the prior and draws from it, so it serves circulant factors, which
have no eigenfunctions to expand in. It is plain TensorFlow, and can be compiled.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from ...linalg.kronecker import kron_apply, kron_rows
from .circulant import Directions
from .cosines import Cosines
from .factors import GridFactor
from .prior import GridPrior, LowRankBasis, kronecker_variance, nystrom
from .roots import NormalSource, factor_root
from .system import System
from .variance import low_rank_covariance, low_rank_variance, pool, tail_variance

# The limits on a circulant factor's low-rank functions, which are held on all its cells.
_MAX_LOW_RANK_ENTRIES = 2**20
_MIN_FUNCTIONS = 16


class Draws(NamedTuple):
    """
    Centred posterior draws, each made from a prior draw and noise.

    :ivar field: the Kronecker part of f, [S, n].
    :ivar coefficients: the weights of the features, [S, C].
    :ivar prior_field: that part of the prior draws.
    :ivar prior_coefficients: their weights of the features.
    :ivar noise: W^½ times the standard normal noise, [S, n].
    """

    field: tf.Tensor
    coefficients: tf.Tensor
    prior_field: tf.Tensor
    prior_coefficients: tf.Tensor
    noise: tf.Tensor
    converged: tf.Tensor


class GridCovariance(NamedTuple):
    """
    The posterior covariance on a grid: the low-rank part's given the tail, plus the tail's.

    :ivar variance: its diagonal, [n].
    :ivar weights: the likelihood's W, [n].
    :ivar columns: the low-rank functions on each factor, [n_d, M_d].
    :ivar low_rank_root: L⁻¹, where L Lᵀ is the precision of their coefficients given the tail.
    :ivar tail_field: the Kronecker part of fixed draws of the tail, [n, S].
    :ivar tail_coefficients: their weights of the features, [C, S].
    :ivar tail_scale: what takes the mean square of those draws to the tail's variance, [n].
    """

    variance: tf.Tensor
    weights: tf.Tensor
    columns: Sequence[tf.Tensor]
    low_rank_root: tf.Tensor
    tail_field: tf.Tensor
    tail_coefficients: tf.Tensor
    tail_scale: tf.Tensor
    converged: tf.Tensor


class Pathwise:
    """
    Draws from the Gaussian with precision K⁻¹ + W.

    :param directions: those of the prior's low-rank part. Here they give Nyström's approximation of
        each factor, of which the rest of that factor is independent.
    :param weights: W, [n].
    :param tolerance: that of each draw's solve.
    :ivar roots: the root of each factor of the prior.
    """

    def __init__(
        self,
        factors: Sequence[GridFactor],
        prior: GridPrior,
        directions: Sequence[Directions],
        weights: tf.Tensor,
        tolerance: float,
    ) -> None:
        self.system = System(prior.constant(), tf.stop_gradient(weights))
        self._tolerance = tolerance
        self._transforms = []
        columns = []
        for matrix, along in zip(self.system.prior.matrices, directions, strict=True):
            if isinstance(along, Cosines):
                max_count = max(_MAX_LOW_RANK_ENTRIES // matrix.shape[0], _MIN_FUNCTIONS)
                along = along.directions(max_count)
            transform, functions = nystrom(matrix, along)
            self._transforms.append(transform)
            columns.append(functions)
        self._low_rank = LowRankBasis(tuple(columns), prior.low_rank.features)
        self.roots = list(map(factor_root, factors, self._transforms, columns))

    def draw(self, count: int, normal: NormalSource) -> Draws:
        """Return `count` draws."""
        root = self.system.root
        features = self._low_rank.features
        sizes = [part.noise_size for part in self.roots]
        prior_field = kron_apply(self.roots, sizes, normal([count, math.prod(sizes)]))
        prior_coefficients = normal([count, features.shape[0]])
        noise = normal(prior_field.shape)
        observed = root * (prior_field + prior_coefficients @ features) + noise
        solution, converged = self.system.solve(observed, self._tolerance)
        alpha = root * solution
        return Draws(
            prior_field - self.system.prior.without_features().multiply(alpha),
            prior_coefficients - tf.matmul(alpha, features, transpose_b=True),
            prior_field,
            prior_coefficients,
            root * noise,
            converged,
        )

    def covariance(self, num_samples: int) -> GridCovariance:
        """Return the covariance, whose tail is estimated from `num_samples` fixed draws."""
        basis = self._low_rank
        weights = self.system.weights
        root, covariance = low_rank_covariance(basis, weights)
        variance = low_rank_variance(basis, covariance, weights)
        if math.prod(basis.shape) == weights.shape[0]:
            return GridCovariance(
                variance,
                weights,
                basis.columns,
                root,
                tail_field=tf.zeros([weights.shape[0], 1], tf.float64),
                tail_coefficients=tf.zeros([basis.features.shape[0], 1], tf.float64),
                tail_scale=tf.zeros_like(variance),
                converged=tf.constant(True),
            )

        field, coefficients, prior_tails, converged = self._draw_tails(covariance, num_samples)
        tails = field + coefficients @ basis.features
        matrices = self.system.prior.matrices
        prior_variance = kronecker_variance(matrices)
        in_tail = tail_variance(tails, prior_tails, prior_variance - basis.prior_variance())
        error = math.sqrt(2 / num_samples) * tf.math.divide_no_nan(in_tail, variance + in_tail)
        pooled = pool(variance + in_tail, error, matrices, weights * prior_variance)
        in_tail = tf.nn.relu(pooled - variance)
        return GridCovariance(
            variance + in_tail,
            weights,
            basis.columns,
            root,
            tail_field=tf.transpose(field),
            tail_coefficients=tf.transpose(coefficients),
            tail_scale=tf.math.divide_no_nan(in_tail, tf.reduce_mean(tf.square(tails), axis=0)),
            converged=converged,
        )

    def _draw_tails(
        self, covariance: tf.Tensor, count: int
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor, tf.Tensor]:
        """
        Return fixed draws in which the low-rank part is at its mean given the tail.

        :param covariance: that of the low-rank part's coefficients, given the tail.
        :returns: their field [S, n] and coefficients [S, C], the tails [S, n] of their prior draws,
            and whether the solves converged.
        """
        seeds = iter(range(3))

        def normal(shape: Sequence[int]) -> tf.Tensor:
            return tf.random.stateless_normal(shape, [next(seeds), 3], dtype=tf.float64)

        basis = self._low_rank
        draws = self.draw(count, normal)
        prior_weights = kron_rows(self._transforms, draws.prior_field, transpose=True)
        # This is Φᵀ (K⁻¹ + W) times a draw, from which the low-rank part's own deviation follows.
        forcing = tf.concat([prior_weights, draws.prior_coefficients], 1)
        forcing -= basis.project(draws.noise)
        sizes = [math.prod(basis.shape), basis.features.shape[0]]
        of_field, of_coefficients = tf.split(forcing @ covariance, sizes, axis=1)
        return (
            draws.field - kron_rows(basis.columns, of_field),
            draws.coefficients - of_coefficients,
            draws.prior_field - kron_rows(basis.columns, prior_weights),
            draws.converged,
        )
