"""
Posterior draws on a grid by Matheron's rule, and the variance that they give.

This needs only products with the prior and draws from it, so it serves circulant factors, which
have no eigenfunctions to expand in. It is plain TensorFlow, and can be compiled.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import tensorflow as tf

from ...linalg.kronecker import kron_apply, kron_rows, outer
from .circulant import Directions, diagonal
from .cosines import Cosines
from .factors import GridFactor
from .pooling import pool
from .prior import GridPrior, LowRankBasis, nystrom
from .roots import factor_root
from .system import System
from .variance import head_variance, tail_variance

_MOST_HEAD_ENTRIES = 2**20  # Of a circulant factor's functions, which are held on all its cells.
_FEWEST_FUNCTIONS = 16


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


class Covariance(NamedTuple):
    """
    The posterior covariance on a grid: that of the head given the rest, plus that of the rest.

    :ivar variance: its diagonal, [n].
    :ivar weights: the likelihood's W, [n].
    :ivar columns: the head's functions on each factor, [n_d, M_d].
    :ivar head_root: L⁻¹, where L Lᵀ is the precision of the head's weights given the rest.
    :ivar tail_field: the Kronecker part of fixed draws of the rest, [n, S].
    :ivar tail_coefficients: their weights of the features, [C, S].
    :ivar tail_scale: what takes the mean square of those draws to the rest's variance, [n].
    """

    variance: tf.Tensor
    weights: tf.Tensor
    columns: Sequence[tf.Tensor]
    head_root: tf.Tensor
    tail_field: tf.Tensor
    tail_coefficients: tf.Tensor
    tail_scale: tf.Tensor
    converged: tf.Tensor


class Pathwise:
    """
    Draws from the Gaussian with precision K⁻¹ + W.

    :param directions: those of the prior's head. Here they give Nyström's approximation of each
        factor, of which the rest of that factor is independent.
    :param weights: W, [n].
    :param tolerance: of each draw's solve.
    :ivar roots: what draws from each factor of the prior.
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
        transforms = []
        columns = []
        for matrix, along in zip(self.system.prior.matrices, directions, strict=True):
            if isinstance(along, Cosines):
                most = max(_MOST_HEAD_ENTRIES // matrix.shape[0], _FEWEST_FUNCTIONS)
                along = along.directions(most)
            transform, functions = nystrom(matrix, along)
            transforms.append(transform)
            columns.append(functions)
        self._transforms = transforms
        self._head = LowRankBasis(tuple(columns), prior.head.features)
        self.roots = list(map(factor_root, factors, transforms, columns))

    def draw(self, count: int, normal: Callable[[Sequence[int]], tf.Tensor]) -> Draws:
        """
        Return `count` draws.

        :param normal: returns new standard normal numbers of a shape.
        """
        prior, root, features = self.system.prior, self.system.root, self._head.features
        sizes = [part.noise_size for part in self.roots]
        prior_field = kron_apply(self.roots, sizes, normal([count, math.prod(sizes)]))
        prior_coefficients = normal([count, features.shape[0]])
        noise = normal(prior_field.shape)
        observed = root * (prior_field + prior_coefficients @ features) + noise
        solution, converged = self.system.solve(observed, self._tolerance)
        pull = root * solution
        return Draws(
            prior_field - prior.without_features().multiply(pull),
            prior_coefficients - tf.matmul(pull, features, transpose_b=True),
            prior_field,
            prior_coefficients,
            root * noise,
            converged,
        )

    def covariance(self, num_samples: int) -> Covariance:
        """Return the covariance, with what the head leaves of it from `num_samples` fixed draws."""
        head, weights = self._head, self.system.weights
        identity = tf.eye(head.size, dtype=tf.float64)
        head_root = tf.linalg.triangular_solve(
            tf.linalg.cholesky(head.precision(weights)), identity
        )
        head_covariance = tf.matmul(head_root, head_root, transpose_a=True)
        variance = head_variance(head, head_covariance, weights)
        if math.prod(head.shape) == weights.shape[0]:
            no_field = tf.zeros([weights.shape[0], 1], tf.float64)
            no_weights = tf.zeros([head.features.shape[0], 1], tf.float64)
            no_scale = tf.zeros_like(variance)
            return Covariance(
                variance,
                weights,
                head.columns,
                head_root,
                no_field,
                no_weights,
                no_scale,
                tf.constant(True),
            )

        field, coefficients, prior_tails, converged = self._draw_tails(head_covariance, num_samples)
        tails = field + coefficients @ head.features
        diagonals = list(map(diagonal, self.system.prior.matrices))
        whole_prior = tf.reshape(outer(diagonals), [-1])
        prior_variance = whole_prior - head.captured()
        rest = tail_variance(tails, prior_tails, prior_variance)
        error = math.sqrt(2 / num_samples) * tf.math.divide_no_nan(rest, variance + rest)
        pooled = pool(variance + rest, error, self.system.prior.matrices, weights * whole_prior)
        rest = tf.nn.relu(pooled - variance)
        return Covariance(
            variance + rest,
            weights,
            head.columns,
            head_root,
            tf.transpose(field),
            tf.transpose(coefficients),
            tf.math.divide_no_nan(rest, tf.reduce_mean(tf.square(tails), axis=0)),
            converged,
        )

    def _draw_tails(
        self, head_covariance: tf.Tensor, count: int
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor, tf.Tensor]:
        """
        Return fixed draws with the head at its mean given the rest, as their field [S, n] and
        coefficients [S, C]. Also return what the head leaves of their prior draws, and whether the
        solves converged.
        """
        seeds = iter(range(3))

        def normal(shape: Sequence[int]) -> tf.Tensor:
            return tf.random.stateless_normal(shape, [next(seeds), 3], dtype=tf.float64)

        head, draws = self._head, self.draw(count, normal)
        prior_weights = kron_rows(self._transforms, draws.prior_field, transpose=True)
        # This is Φᵀ (K⁻¹ + W) times a draw, from which the head's own deviation follows.
        forcing = tf.concat([prior_weights, draws.prior_coefficients], 1) - head.project(
            draws.noise
        )
        sizes = [math.prod(head.shape), head.features.shape[0]]
        of_field, of_coefficients = tf.split(forcing @ head_covariance, sizes, axis=1)
        return (
            draws.field - kron_rows(head.columns, of_field),
            draws.coefficients - of_coefficients,
            draws.prior_field - kron_rows(head.columns, prior_weights),
            draws.converged,
        )
