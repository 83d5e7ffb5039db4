"""B = I + W^½ K W^½: solves with it, and its log-determinant."""

from typing import Any

import tensorflow as tf

from ...linalg.cg import Solution, conjugate_gradients, dot
from ...linalg.logdet import fiedler_bound, log_determinant, logarithm_poles
from .prior import Prior

_SMALLEST_WEIGHT = 1e-100  # The root of 0 has no derivative.


def _signs(shape: list[int], seed: int) -> tf.Tensor:
    bits = tf.random.stateless_uniform(shape, [seed, 0], 0, 2, tf.int32)
    return tf.cast(2 * bits - 1, tf.float64)


class System:
    """
    Its preconditioner P is B with K replaced by the prior's head plus the diagonal of the rest.

    As B ≥ I, a solve whose residual has length ε moves no linear function of f by more than ε of
    its posterior standard deviation. That is the meaning of every tolerance here.

    :param weights: W [n]. One that is not positive counts as no observation.
    """

    def __init__(self, prior: Prior, weights: tf.Tensor) -> None:
        self.prior, self.weights = prior, tf.maximum(weights, _SMALLEST_WEIGHT)
        self.root = tf.sqrt(self.weights)
        self._diagonal = 1 + self.weights * prior.tail_variance()
        self._inner = prior.head.precision(self.weights / self._diagonal)
        # The solves run on constants, so that no tape records their iterations.
        self._held = prior.constant()
        self._root = tf.stop_gradient(self.root)
        self._reciprocal = 1 / tf.stop_gradient(self._diagonal)
        self._cholesky = tf.linalg.cholesky(tf.stop_gradient(self._inner))

    def _multiply(self, rows: tf.Tensor) -> tf.Tensor:
        return rows + self._root * self._held.multiply(self._root * rows)

    def _precondition(self, rows: tf.Tensor) -> tf.Tensor:
        inner = self._held.head.project(rows * self._reciprocal * self._root)
        inner = tf.transpose(tf.linalg.cholesky_solve(self._cholesky, tf.transpose(inner)))
        return (rows - self._root * self._held.head.expand(inner)) * self._reciprocal

    def solve(self, rows: tf.Tensor, tolerance: Any) -> Solution:
        """B⁻¹ on rows [S, n], without a gradient."""
        return conjugate_gradients(self._multiply, self._precondition, rows, tolerance)

    def damp(self, rows: tf.Tensor, tolerance: Any) -> Solution:
        """(I + WK)⁻¹ on rows [S, n], without a gradient. K times it is the posterior covariance."""
        x, converged = self.solve(self._root * self._held.multiply(rows), tolerance)
        return Solution(rows - self._root * x, converged)

    def feature_information(self, features: tf.Tensor, tolerance: Any) -> Solution:
        """H (K + W⁻¹)⁻¹ Hᵀ [C, C], with its gradient and an error of the tolerance squared."""
        rows = features * self.root
        x, converged = self.solve(rows, tolerance)
        product = x + self.root * self.prior.multiply(self.root * x)
        half = tf.matmul(rows - product / 2, x, transpose_b=True)
        return Solution(half + tf.transpose(half), converged)

    def log_determinant(self, num_probes: int, tolerance: Any) -> Solution:
        """
        log |B| = log |P| + E zᵀ P^-½ log(P^-½ B P^-½) P^-½ z, over fixed probes z of covariance P.

        The logarithm is a sum of poles, so this takes zᵀ (B + sP)⁻¹ z at a few shifts s. Each is
        the maximum over x of 2 zᵀx − xᵀ (B + sP) x. So the gradient of that expression, at fixed x,
        is the gradient of the very number that is returned, as a line search needs.
        """
        value = tf.reduce_sum(tf.math.log(self._diagonal))
        value += log_determinant(self._inner, self._cholesky)
        if self.prior.is_exact:
            return Solution(value, tf.constant(True))

        head, size = self.prior.head, self.root.shape[0]
        probes = tf.sqrt(self._diagonal) * _signs([num_probes, size], 1)
        probes += self.root * head.expand(_signs([num_probes, head.size], 2))
        shifts, weights = logarithm_poles()
        xs, converged = conjugate_gradients(
            self._multiply, self._precondition, probes, tolerance, shifts
        )

        def term(x: tf.Tensor, of_b: float, of_p: float) -> tf.Tensor:
            rooted = self.root * x
            form = of_p * tf.reduce_sum(tf.square(head.project(rooted)))
            form += tf.reduce_sum(tf.square(x) * (of_b + of_p * self._diagonal))
            if of_b:
                form += tf.reduce_sum(dot(rooted, self.prior.multiply(rooted)))
            return (2 * tf.reduce_sum(probes * x) - form) / num_probes

        value += sum(weights / (1 + shifts)) * term(self._precondition(tf.stop_gradient(probes)), 0, 1)
        for x, shift, weight in zip(tf.unstack(xs), shifts, weights, strict=True):
            value -= weight * term(x, 1, shift)
        return Solution(value, converged)


def log_determinant_bound(prior: Prior, weights: tf.Tensor, tolerance: Any) -> Solution:
    """Fiedler's bound on log |B| for the Kronecker part of K, and the features' share exactly."""
    value, features = fiedler_bound(prior.matrices, tf.nn.relu(weights)), prior.head.features
    if not features.shape[0]:
        return Solution(value, tf.constant(True))
    system = System(prior.without_features(), weights)
    information, converged = system.feature_information(features, tolerance)
    identity = tf.eye(features.shape[0], dtype=tf.float64)
    return Solution(value + tf.linalg.logdet(identity + information), converged)
