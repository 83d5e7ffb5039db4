"""Joint draws of f = b(x)ᵀw + a residual, at few points or at very many."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import tensorflow as tf

from ..._core.arrays import distinct_rows
from ..._core.checks import Array
from ...linalg.kronecker import Tucker, outer
from ...linalg.points import Points
from .basis import Expansion
from .gaussian import GaussianExpansion
from .marginals import Contraction, as_points_of, residual_covariance

# The most points whose covariance is factorised as a whole.
_MAX_DENSE_POINTS = 3000
# The most knots of one factor, between which the residual is interpolated.
_MAX_KNOTS = 1024
_FLOATS_PER_BATCH = 2**23


def draw(
    posterior: GaussianExpansion, sets: Sequence[Array], count: int, rng: np.random.Generator
) -> Iterator[list[tf.Tensor]]:
    """Yield `count` joint draws of f, in batches with values [S, N] for each set of points."""
    point_sets = [as_points_of(posterior.factors, X) for X in sets]
    residual = Residual(posterior, point_sets)
    for size in residual.batches(count):
        weights = posterior.weight_draws(standard_normal([size, *posterior.mean.shape], rng))
        pairs = zip(point_sets, residual(size, rng), strict=True)
        centred = [add_residual(posterior, points, weights, noise) for points, noise in pairs]
        yield list(map(posterior.prior_mean.add, centred, sets))


def add_residual(
    posterior: Expansion, points: Points, weights: tf.Tensor, residual: tf.Tensor
) -> tf.Tensor:
    """Return f [S, N], from weights [M_1, ..., M_D, S] and the standardised residual [S, N]."""
    one = tf.ones([1] * len(posterior.factors), tf.float64)

    def moments(rows: Sequence[tf.Tensor], contract: Contraction) -> tuple[tf.Tensor, tf.Tensor]:
        columns = posterior.columns(rows)
        pairs = zip(posterior.factors, rows, strict=True)
        priors = [factor.prior(X, full_cov=False)[:, None] for factor, X in pairs]
        captured = [tf.reduce_sum(tf.square(column), 1, keepdims=True) for column in columns]
        variance = contract(Tucker(one, priors)) - contract(Tucker(one, captured))
        return contract(Tucker(weights, columns)), tf.sqrt(tf.nn.relu(variance))

    mean, deviation = points.map(moments, math.prod(weights.shape[1:]))
    return mean + deviation * residual


class Residual:
    """
    Draws of the residual over its standard deviation, at several sets of points at once.

    They are exact at few points and on a lattice. At other points they are interpolated from a
    lattice of knots, which keeps the variance exact and the correlations nearly so.

    :ivar cost: how many numbers a draw holds on the way.
    """

    def __init__(self, posterior: Expansion, sets: Sequence[Points]) -> None:
        self._factors = posterior.factors
        self._sets = sets
        self._root = None
        X = np.concatenate([points.X for points in sets])
        on_lattice = len(sets) == 1 and sets[0].on_lattice
        if len(X) <= (_MAX_DENSE_POINTS // 6 if on_lattice else _MAX_DENSE_POINTS):
            self._factorise_densely(posterior, X)
        else:
            self._factorise_on_knots(posterior, X, on_lattice)

    def __call__(self, count: int, rng: np.random.Generator) -> list[tf.Tensor]:
        """Return draws [count, N] for each set of points."""
        if self._root is not None:
            noise = standard_normal([count, self._root.shape[1]], rng)
            values = tf.matmul(noise, self._root, transpose_b=True)
            return tf.split(values, [len(points.X) for points in self._sets], axis=1)
        variances = self._variances
        core = tf.sqrt(variances)[..., None] * standard_normal([*variances.shape, count], rng)

        def interpolate(rows: Sequence[tf.Tensor], contract: Contraction) -> tf.Tensor:
            parts = zip(self._factors, rows, self._knots, self._transforms, strict=True)
            columns = [factor.between(X, knots) @ matrix for factor, X, knots, matrix in parts]
            variance = contract(Tucker(variances, list(map(tf.square, columns))))
            return tf.math.divide_no_nan(contract(Tucker(core, columns)), tf.sqrt(variance))

        return [points.map(interpolate, math.prod(core.shape[1:])) for points in self._sets]

    def batches(self, count: int) -> list[int]:
        """Return the sizes of batches that add up to `count` draws, and each fit in memory."""
        num_weights = math.prod(factor.size for factor in self._factors)
        cost = max(self.cost, num_weights, sum(points.cost for points in self._sets), 1)
        size = max(_FLOATS_PER_BATCH // cost, 1)
        return [min(size, count - start) for start in range(0, count, size)]

    def _factorise_densely(self, posterior: Expansion, X: Array) -> None:
        """Keep a root of the residual's correlation matrix at the points."""
        rows, index = distinct_rows(X, [axis for factor in self._factors for axis in factor.axes])
        rows = tf.constant(rows)
        prior = math.prod(factor.prior(rows, full_cov=False) for factor in self._factors)
        root = _cholesky(residual_covariance(posterior, rows), tf.reduce_mean(prior))
        self._root = tf.gather(tf.math.divide_no_nan(root, tf.norm(root, axis=1)[:, None]), index)
        self.cost = len(X)

    def _factorise_on_knots(self, posterior: Expansion, X: Array, on_lattice: bool) -> None:
        """
        Keep the residual's covariance on a lattice of knots, in Kronecker form.

        With K_d = A Aᵀ and b_d b_dᵀ = A diag(e) Aᵀ at a factor's knots, that covariance is
        (⊗A)(1 − ⊗e)(⊗A)ᵀ.
        """
        sizes = [factor.size for factor in self._factors]
        knots_per_function = max(4.0, 2**16 / math.prod(sizes)) ** (1 / len(sizes))
        distinct = [distinct_rows(X, factor.axes)[0] for factor in self._factors]
        is_exact = on_lattice and math.prod(map(len, distinct)) <= self._sets[0].cost
        self._knots = []
        self._transforms = []
        eigenvalues = []
        parts = zip(self._factors, posterior.transforms, distinct, strict=True)
        for factor, transform, rows in parts:
            limit = _MAX_KNOTS if is_exact else min(knots_per_function * factor.size, _MAX_KNOTS)
            knots = _choose_knots(rows, int(limit), len(factor.axes))
            prior = factor.prior(knots, full_cov=True)
            root = _cholesky(prior, tf.reduce_mean(tf.linalg.diag_part(prior)))
            basis = tf.linalg.triangular_solve(root, tf.transpose(factor.kuf(knots)) @ transform)
            values, vectors = tf.linalg.eigh(tf.matmul(basis, basis, transpose_b=True))
            self._knots.append(knots)
            self._transforms.append(tf.linalg.triangular_solve(root, vectors, adjoint=True))
            eigenvalues.append(values)
        self._variances = tf.maximum(1 - outer(eigenvalues), 1e-12)
        self.cost = math.prod(self._variances.shape)


def standard_normal(shape: Sequence[int], rng: np.random.Generator) -> tf.Tensor:
    """Return independent standard normal numbers, drawn by TensorFlow with a seed from `rng`."""
    return tf.random.stateless_normal(shape, rng.integers(2**31, size=2), dtype=tf.float64)


def _choose_knots(rows: Array, limit: int, num_axes: int) -> tf.Tensor:
    """Return at most `limit` of some sorted rows: evenly spaced on one axis, or else at random."""
    if len(rows) <= limit:
        return tf.constant(rows)
    if num_axes == 1:
        return tf.constant(rows[np.linspace(0, len(rows) - 1, limit).round().astype(int)])
    return tf.constant(np.random.default_rng(0).choice(rows, limit, replace=False))


def _cholesky(matrix: tf.Tensor, scale: tf.Tensor) -> tf.Tensor:
    """Return the root of a covariance that may be singular, with the least jitter that works."""
    for jitter in (1e-10, 1e-8, 1e-6, 1e-4):
        diagonal = tf.linalg.diag_part(matrix) + jitter * scale
        root = tf.linalg.cholesky(tf.linalg.set_diag(matrix, diagonal))
        if tf.reduce_all(tf.math.is_finite(root)):
            return root
    raise FloatingPointError("The `kernel` is not positive definite at `X`. Check its parameters.")
