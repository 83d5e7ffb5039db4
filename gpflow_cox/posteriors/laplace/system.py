"""B = I + W^½ K W^½: solves with it, and its log-determinant."""

import functools
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from ...linalg.cg import Solution, conjugate_gradients, shifted_conjugate_gradients
from ...linalg.logdet import fiedler_bound, log_determinant, logarithm_poles
from .prior import GridPrior, KroneckerPrior
from .separable import SeparableSystem

_MOST_FACTORS = 3  # For which a head is the better preconditioner.
_SMALLEST_WEIGHT = 1e-100  # The root of 0 has no derivative.
_LEAST_DIVISOR = 1e-6  # Of the mean weight.
# The tail is correlated, so its variance given the neighbouring cells is what the solves meet.
_TAIL_SHARE = 0.1


def _signs(shape: list[int], seed: int) -> tf.Tensor:
    bits = tf.random.stateless_uniform(shape, [seed, 0], 0, 2, tf.int32)
    return tf.cast(2 * bits - 1, tf.float64)


class _Operators(NamedTuple):
    """B and P⁻¹, from constants."""

    prior: GridPrior
    root: tf.Tensor
    reciprocal: tf.Tensor
    cholesky: tf.Tensor

    def multiply(self, rows: tf.Tensor) -> tf.Tensor:
        return rows + self.root * self.prior.multiply(self.root * rows)

    def precondition(self, rows: tf.Tensor) -> tf.Tensor:
        inner = self.prior.head.project(rows * self.reciprocal * self.root)
        inner = tf.transpose(tf.linalg.cholesky_solve(self.cholesky, tf.transpose(inner)))
        return (rows - self.root * self.prior.head.expand(inner)) * self.reciprocal

    def solve(self, rows: tf.Tensor, tolerance: Any, *, shifted: bool = False) -> Solution:
        arguments = self, tf.stop_gradient(rows), tf.convert_to_tensor(tolerance, tf.float64)
        if self.prior.is_exact and tf.executing_eagerly():
            return _solve(*arguments, shifted=shifted)
        specs = tf.nest.map_structure(lambda x: tf.TensorSpec(x.shape, x.dtype), arguments)
        if not shifted:  # One trace then serves any number of rows.
            specs = specs[0], tf.TensorSpec([None, rows.shape[1]], rows.dtype), specs[2]
        x, converged = _compiled(specs, shifted)(*arguments)
        return Solution(x if shifted else tf.ensure_shape(x, rows.shape), converged)


def _solve(own: _Operators, rows: tf.Tensor, tolerance: tf.Tensor, *, shifted: bool) -> Solution:
    arguments = own.multiply, own.precondition, rows, tolerance
    if shifted:
        return shifted_conjugate_gradients(*arguments, logarithm_poles()[0])
    return conjugate_gradients(*arguments)


@functools.lru_cache(maxsize=32)
def _compiled(specs: Any, shifted: bool) -> Any:
    """One trace serves every solve of a shape. Run eagerly, they would be three times slower."""
    function = tf.function(lambda *arguments: _solve(*arguments, shifted=shifted), autograph=False)
    with tf.init_scope():  # Or it would keep the graph in which it was first needed.
        return function.get_concrete_function(*specs)


class System:
    """
    Its preconditioner P is B with K replaced by the prior's head plus a diagonal for the tail.

    As B ≥ I, a solve whose residual has length ε moves no linear function of f by more than ε of
    its posterior standard deviation. That is what the solves' tolerances bound.

    :param weights: W [n]. One that is not positive counts as no observation.
    """

    def __init__(self, prior: GridPrior, weights: tf.Tensor) -> None:
        self.prior, self.weights = prior, tf.maximum(weights, _SMALLEST_WEIGHT)
        self.root = tf.sqrt(self.weights)
        self._diagonal = 1 + self.weights * (_TAIL_SHARE * prior.tail_variance())
        self._inner = prior.head.precision(self.weights / self._diagonal)
        diagonal, inner, root = map(tf.stop_gradient, (self._diagonal, self._inner, self.root))
        cholesky = tf.linalg.cholesky(inner)
        held = prior.for_iterations(tf.stop_gradient(self.weights))
        self._held = _Operators(held, root, 1 / diagonal, cholesky)

    def solve(self, rows: tf.Tensor, tolerance: Any) -> Solution:
        """B⁻¹ on rows [S, n], without a gradient."""
        return self._held.solve(rows, tolerance)

    def damp(self, rows: tf.Tensor, tolerance: Any) -> Solution:
        """(I + WK)⁻¹ on rows [S, n], without a gradient. K times it is the posterior covariance."""
        root = self._held.root
        if isinstance(self.prior, KroneckerPrior):
            x, converged = self.solve(root * self._held.prior.multiply(rows), tolerance)
            return Solution(rows - root * x, converged)
        # As (I + WK)⁻¹ W^½ = W^½ B⁻¹, what can be divided by W^½ need not be multiplied by K. That
        # product is so large that single precision would lose the answer, and takes long to reduce.
        weights = tf.square(root)
        scaled = rows * root / (weights + _LEAST_DIVISOR * tf.reduce_mean(weights))
        rest = rows - root * scaled
        x, converged = self.solve(scaled - root * self._held.prior.multiply(rest), tolerance)
        return Solution(rest + root * x, converged)

    def log_determinant(self, num_probes: int, tolerance: Any) -> Solution:
        """
        log |B| = log |P| + E zᵀ P^-½ log(P^-½ B P^-½) P^-½ z, over fixed probes z of covariance P.

        The logarithm is a sum of poles, so this takes zᵀ (B + sP)⁻¹ z at a few shifts s. Each is
        the maximum over x of 2 zᵀx − xᵀ (B + sP) x. So the gradient of that expression, at fixed x,
        is the gradient of the very number that is returned, as a line search needs.
        """
        value = tf.reduce_sum(tf.math.log(self._diagonal))
        value += log_determinant(self._inner, self._held.cholesky)
        if self.prior.is_exact:
            return Solution(value, tf.constant(True))

        head, size = self.prior.head, self.root.shape[0]
        probes = tf.sqrt(self._diagonal) * _signs([num_probes, size], 1)
        probes += self.root * head.expand(_signs([num_probes, head.size], 2))
        shifts, weights = logarithm_poles()
        xs, converged = self._held.solve(probes, tolerance, shifted=True)

        # With B + sP and the first term, P alone, as one batch of quadratic forms.
        first = self._held.precondition(tf.stop_gradient(probes))
        x = tf.reshape(tf.concat([first[:, None], xs], axis=1), [-1, size])
        of_z, of_b, of_p = tf.unstack(
            np.tile(
                [
                    np.r_[sum(weights / (1 + shifts)), -weights],
                    np.r_[0, -weights],
                    np.r_[sum(weights / (1 + shifts)), -weights * shifts],
                ],
                num_probes,
            )[:, None]
        )
        rooted, squares = self.root * x, tf.square(x)
        by_probe = of_z * np.repeat(np.eye(num_probes), 1 + len(shifts), axis=1)
        terms = [
            2 * probes * (by_probe @ x),
            -(of_b @ squares) - (of_p @ squares) * self._diagonal,
            -(of_p @ tf.square(head.project(rooted))),
            -(of_b @ (rooted * self.prior.multiply(rooted))),
        ]
        return Solution(value + sum(map(tf.reduce_sum, terms)) / num_probes, converged)


def solver(prior: GridPrior, weights: tf.Tensor) -> System | SeparableSystem:
    """The one that should `damp` soonest."""
    many_axes = sum(matrix.shape[0] > 1 for matrix in prior.matrices) > _MOST_FACTORS
    if isinstance(prior, KroneckerPrior) and many_axes and not prior.is_exact:
        return SeparableSystem(prior, weights)
    return System(prior, weights)


def feature_information(
    prior: GridPrior, weights: tf.Tensor, features: tf.Tensor, tolerance: Any
) -> Solution:
    """H (K + W⁻¹)⁻¹ Hᵀ [C, C], with its gradient and an error of the tolerance squared."""
    # For one feature h it is the minimum over x of (h − Kx)ᵀ W (h − Kx) + xᵀ K x.
    held = tf.stop_gradient(weights)
    x, converged = solver(prior.constant(), held).damp(features * held, tolerance)
    fitted = prior.multiply(x)
    misfit = tf.matmul((features - fitted) * weights, features - fitted, transpose_b=True)
    return Solution(misfit + tf.matmul(x, fitted, transpose_b=True), converged)


def feature_covariance(system: System) -> Solution:
    """Return the posterior covariance [C, C] of the weights of the prior's features."""
    features = system.prior.head.features
    information, converged = feature_information(system.prior, system.weights, features, 1e-5)
    return Solution(tf.eye(len(features), dtype=tf.float64) - information, converged)


def log_determinant_bound(prior: GridPrior, weights: tf.Tensor, tolerance: Any) -> Solution:
    """Fiedler's bound on log |B| for the Kronecker part of K, and the features' share exactly."""
    features = prior.head.features
    value = fiedler_bound(prior.matrices, weights)
    if not features.shape[0]:
        return Solution(value, tf.constant(True))
    information, converged = feature_information(
        prior.without_features(), weights, features, tolerance
    )
    identity = tf.eye(features.shape[0], dtype=tf.float64)
    return Solution(value + tf.linalg.logdet(identity + information), converged)
