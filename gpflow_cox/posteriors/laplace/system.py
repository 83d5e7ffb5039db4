"""Solves with B = I + W^½ K W^½ (Flaxman et al. 2015, section 6.1), and its log-determinant."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ..._core.graphs import is_traced_for_xla
from ...linalg.cg import (
    Solution,
    Tolerance,
    conjugate_gradients,
    conjugate_gradients_by_parts,
    shifted_conjugate_gradients,
)
from ...linalg.kronecker import flat_outer, kron_rows, outer
from ...linalg.logdet import fiedler_bound, log_determinant, logarithm_poles
from .prior import GridPrior, KroneckerPrior, feature_product, spectra

# Up to so many factors, the low-rank part is the better preconditioner.
_MAX_FACTORS = 3
# The root of 0 has no derivative.
_MIN_WEIGHT = 1e-100
# The smallest weight by which anything is divided, as a share of the mean weight.
_MIN_DIVISOR = 1e-6
# The tail is correlated, so its variance given the neighbouring cells is what the solves meet.
_TAIL_SHARE = 0.1
_FEATURE_TOLERANCE = 1e-5


class _Operators(NamedTuple):
    """
    B and its preconditioner P = D + W^½ Φ Φᵀ W^½, as a nest of constant tensors.

    :ivar root: W^½, [n].
    :ivar reciprocal: D⁻¹, [n].
    :ivar whitening: L⁻¹ for the Cholesky factor L of I + Φᵀ W D⁻¹ Φ, where Φ is the prior's
        low-rank basis. The basis's mixing is folded in, which halves the cost of an iteration.
    """

    prior: GridPrior
    root: tf.Tensor
    reciprocal: tf.Tensor
    whitening: tf.Tensor

    def multiply(self, rows: tf.Tensor) -> tf.Tensor:
        """Return B times each of the rows [S, n]."""
        return rows + self.root * self.prior.multiply(self.root * rows)

    def precondition(self, rows: tf.Tensor) -> tf.Tensor:
        """Return P⁻¹ times each of the rows [S, n], by Woodbury's identity."""
        products = self.prior.low_rank.unmixed()
        inner = products.project(rows * self.reciprocal * self.root)
        inner = tf.matmul(inner, self.whitening, transpose_b=True) @ self.whitening
        return (rows - self.root * products.expand(inner)) * self.reciprocal

    def solve(self, rows: tf.Tensor, tolerance: Tolerance, *, shifted: bool = False) -> Solution:
        """
        Return B⁻¹ times each of the rows [S, n].

        :param shifted: solve with B + sP instead, at the logarithm's J shifts s, as [S, J, n].
        """
        arguments = self, tf.stop_gradient(rows), tf.convert_to_tensor(tolerance, tf.float64)
        if is_traced_for_xla() or (self.prior.is_exact and tf.executing_eagerly()):
            return _without_gradient(_solve(*arguments, shifted=shifted))
        specs = tf.nest.map_structure(lambda x: tf.TensorSpec(x.shape, x.dtype), arguments)
        if not shifted:
            # One trace then serves any number of rows.
            specs = specs[0], tf.TensorSpec([None, rows.shape[1]], rows.dtype), specs[2]
        x, converged = _compiled_solve(specs, shifted=shifted)(*arguments)
        return Solution(x if shifted else tf.ensure_shape(x, rows.shape), converged)


def _without_gradient(solution: Solution) -> Solution:
    """Return the solution, and keep a tape outside XLA from tracing its loop backwards."""
    return solution._replace(x=tf.stop_gradient(solution.x))


def _solve(
    operators: _Operators, rows: tf.Tensor, tolerance: tf.Tensor, *, shifted: bool
) -> Solution:
    arguments = operators.multiply, operators.precondition, rows, tolerance
    if shifted:
        shifts, _ = logarithm_poles()
        return shifted_conjugate_gradients(*arguments, shifts)
    return conjugate_gradients(*arguments)


@functools.lru_cache(maxsize=32)
def _compiled_solve(specs: tuple, *, shifted: bool) -> Callable[..., Solution]:
    """Return one trace for all solves of a shape. Run eagerly, they would be three times slower."""
    function = tf.function(lambda *arguments: _solve(*arguments, shifted=shifted), autograph=False)
    # Without this scope it would keep the graph in which it was first needed.
    with tf.init_scope():
        return function.get_concrete_function(*specs)


def _random_signs(shape: list[int], *, seed: int) -> tf.Tensor:
    bits = tf.random.stateless_uniform(shape, [seed, 0], 0, 2, tf.int32)
    return tf.cast(2 * bits - 1, tf.float64)


def _pole_coefficients(num_probes: int) -> list[tf.Tensor]:
    """
    Return the coefficients of 2 zᵀx, of −xᵀ B x and of −xᵀ P x in the estimate of log |P⁻¹ B|.

    Each is [1, num_probes · (1 + J)]. For each probe z, x is P⁻¹ z and then each (B + sP)⁻¹ z.
    """
    shifts, weights = logarithm_poles()
    constant = sum(weights / (1 + shifts))
    table = [np.r_[constant, -weights], np.r_[0, -weights], np.r_[constant, -weights * shifts]]
    return tf.unstack(np.tile(table, num_probes)[:, None])


class System:
    """
    The matrix B, whose solves are by conjugate gradients.

    Its preconditioner P is B with K replaced by its low-rank part plus a diagonal for the tail.

    As B ≥ I, a solve whose residual has length ε moves no linear function of f by more than ε of
    its posterior standard deviation. That is what the solves' tolerances bound.

    :param weights: W [n]. One that is not positive counts as no observation.
    :ivar root: W^½, [n].
    """

    def __init__(self, prior: GridPrior, weights: tf.Tensor) -> None:
        self.prior = prior
        self.weights = tf.maximum(weights, _MIN_WEIGHT)
        self.root = tf.sqrt(self.weights)
        self._diagonal = 1 + self.weights * (_TAIL_SHARE * prior.tail_variance())
        self._inner = prior.low_rank.precision(self.weights / self._diagonal)
        self._cholesky = tf.linalg.cholesky(tf.stop_gradient(self._inner))
        mixing = tf.stop_gradient(prior.low_rank.mixing_matrix())
        self._operators = _Operators(
            whitening=tf.linalg.triangular_solve(self._cholesky, tf.transpose(mixing)),
            prior=prior.for_iterations(tf.stop_gradient(self.weights)),
            root=tf.stop_gradient(self.root),
            reciprocal=1 / tf.stop_gradient(self._diagonal),
        )

    def solve(self, rows: tf.Tensor, tolerance: Tolerance) -> Solution:
        """Return B⁻¹ times each of the rows [S, n], without a gradient."""
        return self._operators.solve(rows, tolerance)

    def solve_for_alpha(self, rows: tf.Tensor, tolerance: Tolerance) -> Solution:
        """
        Return α = (I + WK)⁻¹ b for each of the rows b [S, n], without a gradient.

        K α is then the posterior covariance times b.
        """
        prior, root, *_ = self._operators
        if isinstance(prior, KroneckerPrior):
            x, converged = self.solve(root * prior.multiply(rows), tolerance)
            return Solution(rows - root * x, converged)
        # As (I + WK)⁻¹ W^½ = W^½ B⁻¹, what can be divided by W^½ need not be multiplied by K. That
        # product is so large that single precision would lose the answer, and takes long to reduce.
        weights = tf.square(root)
        divided = rows * root / (weights + _MIN_DIVISOR * tf.reduce_mean(weights))
        remainder = rows - root * divided
        x, converged = self.solve(divided - root * prior.multiply(remainder), tolerance)
        return Solution(remainder + root * x, converged)

    def log_determinant(self, num_probes: int, tolerance: Tolerance) -> Solution:
        """
        Return an estimate of log |B|, which is the log |I + KW| of Flaxman et al. (2015), eq. 13.

        It is log |P| + E zᵀ P^-½ log(P^-½ B P^-½) P^-½ z, over fixed probes z of covariance P.

        The logarithm is a sum of poles, so this takes zᵀ (B + sP)⁻¹ z at a few shifts s. Each is
        the maximum over x of 2 zᵀx − xᵀ (B + sP) x. So the gradient of that expression, at fixed x,
        is the gradient of the very number that is returned, as a line search needs.
        """
        log_det_p = tf.reduce_sum(tf.math.log(self._diagonal))
        log_det_p += log_determinant(self._inner, self._cholesky)
        if self.prior.is_exact:
            return Solution(log_det_p, tf.constant(True))

        low_rank = self.prior.low_rank
        probes = self._probes(*self._signs(num_probes))
        solutions, converged = self._solve_poles(probes, tolerance)

        # The forms in B + sP and the first term's, in P alone, are taken as one batch.
        x = tf.reshape(solutions, [-1, self.root.shape[0]])
        of_z, of_b, of_p = _pole_coefficients(num_probes)
        weighted = self.root * x
        squares = tf.square(x)
        by_probe = of_z * np.repeat(np.eye(num_probes), solutions.shape[1], axis=1)
        terms = [
            2 * probes * (by_probe @ x),
            -(of_b @ squares) - (of_p @ squares) * self._diagonal,
            -(of_p @ tf.square(low_rank.project(weighted))),
            -(of_b @ (weighted * self.prior.multiply(weighted))),
        ]
        return Solution(log_det_p + sum(map(tf.reduce_sum, terms)) / num_probes, converged)

    def log_determinant_error(self, num_probes: int, tolerance: Tolerance) -> float:
        """
        Return the standard error of `log_determinant` with so many probes.

        One probe gives sᵀ Q s for random signs s, whose variance is twice the sum of the squares
        off Q's diagonal. That is also the expected sum of the squared differences between the terms
        s_i (Q s)_i of two probes. As those terms are many, two probes find it accurately.
        """
        if self.prior.is_exact:
            return 0.0
        terms = []
        # One at a time, they take no more memory than the estimate itself and share its trace.
        for index in range(2):
            of_cells, of_functions = self._signs(num_probes, first_seed=3 + 2 * index)
            solutions, _ = self._solve_poles(self._probes(of_cells, of_functions), tolerance)
            of_z, _, _ = _pole_coefficients(1)
            logarithm = tf.einsum("j,sjn->sn", of_z[0], solutions)
            by_cell = of_cells * tf.sqrt(self._diagonal) * logarithm
            by_function = of_functions * self.prior.low_rank.project(self.root * logarithm)
            terms.append(tf.concat([by_cell, by_function], axis=1))
        return float(tf.norm(terms[0] - terms[1])) / num_probes

    def _signs(self, count: int, first_seed: int = 1) -> tuple[tf.Tensor, tf.Tensor]:
        """Return fixed random signs for the cells [S, n] and the low-rank functions [S, M]."""
        of_cells = _random_signs([count, self.root.shape[0]], seed=first_seed)
        return of_cells, _random_signs([count, self.prior.low_rank.size], seed=first_seed + 1)

    def _probes(self, of_cells: tf.Tensor, of_functions: tf.Tensor) -> tf.Tensor:
        """Return the probes [S, n] of covariance P that are made from some `_signs`."""
        probes = tf.sqrt(self._diagonal) * of_cells
        return probes + self.root * self.prior.low_rank.expand(of_functions)

    def _solve_poles(self, probes: tf.Tensor, tolerance: Tolerance) -> Solution:
        """Return P⁻¹ z and then each (B + sP)⁻¹ z for the probes z, as [S, 1 + J, n]."""
        shifted, converged = self._operators.solve(probes, tolerance, shifted=True)
        first = self._operators.precondition(tf.stop_gradient(probes))
        return Solution(tf.concat([first[:, None], shifted], axis=1), converged)


class SeparableSystem:
    """
    The solver for many axes, where a low rank holds few of the eigenfunctions that the data inform.

    It runs conjugate gradients on K⁻¹ + W. The preconditioner is K⁻¹ + V, where V is the product of
    the marginals of W, which the factors' eigenvectors invert exactly.

    :param weights: W [n], at least 0.
    """

    def __init__(self, prior: KroneckerPrior, weights: tf.Tensor) -> None:
        prior = prior.constant()
        self.weights = weights
        parts = spectra(prior.matrices, tf.stop_gradient(weights))
        self._marginals = [tf.square(part.scale) for part in parts]
        self._roots = [part.root() for part in parts]
        self._shrinkage = tf.reshape(1 / (1 + outer([part.values for part in parts])), [-1])

        # Each feature adds what the rest of the prior cannot mimic of it.
        features = prior.low_rank.features
        self._feature_root = features
        if features.shape[0]:
            unexplained = features - self._kronecker_covariance(self._weigh(features))
            information = tf.matmul(self._weigh(features), unexplained, transpose_b=True)
            identity = tf.eye(features.shape[0], dtype=features.dtype)
            cholesky = tf.linalg.cholesky(identity + information)
            self._feature_root = tf.linalg.triangular_solve(cholesky, identity) @ unexplained

    def _weigh(self, rows: tf.Tensor) -> tf.Tensor:
        """Return V times each of the rows. V is formed each time, to save the memory."""
        return rows * flat_outer(self._marginals)

    def _kronecker_covariance(self, rows: tf.Tensor) -> tf.Tensor:
        """Return what `_covariance` would if the prior had no features."""
        transposes = [tf.transpose(root) for root in self._roots]
        return kron_rows(self._roots, kron_rows(transposes, rows) * self._shrinkage)

    def _covariance(self, rows: tf.Tensor) -> tf.Tensor:
        """Return (K⁻¹ + V)⁻¹ times each of the rows."""
        values = self._kronecker_covariance(rows)
        if self._feature_root.shape[0]:
            values += feature_product(self._feature_root, rows)
        return values

    def solve_for_alpha(self, rows: tf.Tensor, tolerance: Tolerance) -> Solution:
        """Return (I + WK)⁻¹ times each of the rows [S, n], without a gradient."""
        weights = tf.stop_gradient(self.weights)
        solution = conjugate_gradients_by_parts(
            weights, self._weigh, self._covariance, tf.stop_gradient(rows), tolerance
        )
        return _without_gradient(solution)


def choose_solver(prior: GridPrior, weights: tf.Tensor) -> System | SeparableSystem:
    """Return the solver whose `solve_for_alpha` should be the quicker."""
    has_many_axes = sum(matrix.shape[0] > 1 for matrix in prior.matrices) > _MAX_FACTORS
    if isinstance(prior, KroneckerPrior) and has_many_axes and not prior.is_exact:
        return SeparableSystem(prior, weights)
    return System(prior, weights)


def _feature_information(
    prior: GridPrior, weights: tf.Tensor, features: tf.Tensor, tolerance: Tolerance
) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """
    Return H (K + W⁻¹)⁻¹ Hᵀ [C, C], with its gradient and an error of the tolerance squared.

    :returns: that, H (I + WK)⁻¹ [C, n], and whether the solve converged.
    """
    # For one feature h it is the minimum over x of (h − Kx)ᵀ W (h − Kx) + xᵀ K x.
    held = tf.stop_gradient(weights)
    x, converged = choose_solver(prior.constant(), held).solve_for_alpha(features * held, tolerance)
    fitted = prior.multiply(x)
    unexplained = features - fitted
    misfit = tf.matmul(unexplained * weights, unexplained, transpose_b=True)
    return misfit + tf.matmul(x, fitted, transpose_b=True), unexplained, converged


def feature_covariances(system: System) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """
    Return the posterior covariances of the weights of the prior's features.

    :returns: those among them [C, C], those with f [C, n], and whether the solve converged.
    """
    prior = system.prior
    features = prior.low_rank.features
    # With the features in the prior, a small variance would be a difference of numbers near 1.
    information, unexplained, converged = _feature_information(
        prior.without_features(), system.weights, features, _FEATURE_TOLERANCE
    )
    covariance = tf.linalg.inv(tf.eye(features.shape[0], dtype=tf.float64) + information)
    return covariance, covariance @ unexplained, converged


def log_determinant_bound(prior: GridPrior, weights: tf.Tensor, tolerance: Tolerance) -> Solution:
    """
    Return an upper bound on log |B|.

    The Kronecker part of K has Fiedler's bound (Flaxman et al. 2015, eq. 19). The features' share
    is exact.
    """
    features = prior.low_rank.features
    bound = fiedler_bound(prior.matrices, weights)
    if not features.shape[0]:
        return Solution(bound, tf.constant(True))
    information, _, converged = _feature_information(
        prior.without_features(), weights, features, tolerance
    )
    identity = tf.eye(features.shape[0], dtype=tf.float64)
    return Solution(bound + tf.linalg.logdet(identity + information), converged)
