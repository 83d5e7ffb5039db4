"""Joint draws of f = b(x)ᵀw + a residual, at few points or at very many."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from ..._core.arrays import distinct_rows
from ..._core.checks import Array
from ...linalg.kronecker import Tucker, outer
from ...linalg.points import Points
from .basis import Expansion
from .gaussian import GaussianExpansion
from .marginals import as_points_of, residual_covariance

_MOST_DENSE = 3000  # Points whose covariance is factorised as a whole.
_MOST_ANCHORS = 1024  # Of one factor.
_FLOATS_PER_BATCH = 2**23


def standard_normal(shape: Sequence[int], rng: np.random.Generator) -> tf.Tensor:
    """Independent standard normal numbers."""
    return tf.random.stateless_normal(shape, rng.integers(2**31, size=2), dtype=tf.float64)


def _cholesky(matrix: tf.Tensor, scale: tf.Tensor) -> tf.Tensor:
    """The factor of a covariance that may be singular, with the least jitter that allows one."""
    for jitter in (1e-10, 1e-8, 1e-6, 1e-4):
        diagonal = tf.linalg.diag_part(matrix) + jitter * scale
        root = tf.linalg.cholesky(tf.linalg.set_diag(matrix, diagonal))
        if tf.reduce_all(tf.math.is_finite(root)):
            return root
    raise FloatingPointError("The `kernel` is not positive definite at `X`. Check its parameters.")


def _width(core: tf.Tensor) -> int:
    return math.prod(core.shape[1:])


class Residual:
    """
    Draws of the residual over its standard deviation, at several sets of points at once.

    They are exact at few points and on a lattice. At other points they are interpolated from a
    lattice of anchors, which keeps the variance exact and the correlations nearly so.

    :ivar cost: how many numbers a draw holds on the way.
    """

    def __init__(self, posterior: Expansion, sets: Sequence[Points]) -> None:
        self._factors, self._sets = posterior.factors, sets
        X = np.concatenate([points.X for points in sets])
        on_lattice = len(sets) == 1 and sets[0].on_lattice
        self._root = None
        if len(X) <= (_MOST_DENSE // 6 if on_lattice else _MOST_DENSE):
            self._factorise(posterior, X)
        else:
            self._anchor(posterior, X, on_lattice)

    def _factorise(self, posterior: Expansion, X: Array) -> None:
        rows, index = distinct_rows(X, [axis for f in self._factors for axis in f.axes])
        rows = tf.constant(rows)
        prior = math.prod(factor.prior(rows, full_cov=False) for factor in self._factors)
        root = _cholesky(residual_covariance(posterior, rows), tf.reduce_mean(prior))
        self._root = tf.gather(tf.math.divide_no_nan(root, tf.norm(root, axis=1)[:, None]), index)
        self.cost = len(X)

    def _anchor(self, posterior: Expansion, X: Array, on_lattice: bool) -> None:
        """
        With K_d = A Aᵀ and b_d b_dᵀ = A diag(e) Aᵀ at a factor's anchors, the residual's covariance
        on their lattice is (⊗A)(1 − ⊗e)(⊗A)ᵀ.
        """
        sizes = [factor.size for factor in self._factors]
        growth = max(4.0, 2**16 / math.prod(sizes)) ** (1 / len(sizes))
        self._anchors, self._maps, shares = [], [], []
        distinct = [distinct_rows(X, factor.axes)[0] for factor in self._factors]
        exact = on_lattice and math.prod(map(len, distinct)) <= self._sets[0].cost
        for factor, transform, rows in zip(
            self._factors, posterior.transforms, distinct, strict=True
        ):
            most = _MOST_ANCHORS if exact else min(growth * factor.size, _MOST_ANCHORS)
            if len(rows) > most and len(factor.axes) == 1:
                rows = rows[np.linspace(0, len(rows) - 1, int(most)).round().astype(int)]
            elif len(rows) > most:
                rows = np.random.default_rng(0).choice(rows, int(most), replace=False)
            anchors = tf.constant(rows)
            prior = factor.prior(anchors, full_cov=True)
            root = _cholesky(prior, tf.reduce_mean(tf.linalg.diag_part(prior)))
            captured = tf.linalg.triangular_solve(
                root, tf.transpose(factor.kuf(anchors)) @ transform
            )
            values, vectors = tf.linalg.eigh(tf.matmul(captured, captured, transpose_b=True))
            self._anchors.append(anchors)
            self._maps.append(tf.linalg.triangular_solve(root, vectors, adjoint=True))
            shares.append(values)
        self._gaps = tf.maximum(1 - outer(shares), 1e-12)
        self.cost = math.prod(self._gaps.shape)

    def __call__(self, count: int, rng: np.random.Generator) -> list[tf.Tensor]:
        """For each set, [count, N]."""
        if self._root is not None:
            noise = standard_normal([count, self._root.shape[1]], rng)
            values = tf.matmul(noise, self._root, transpose_b=True)
            return tf.split(values, [len(points.X) for points in self._sets], axis=1)
        core = tf.sqrt(self._gaps)[..., None] * standard_normal([*self._gaps.shape, count], rng)

        def interpolate(rows: Sequence[tf.Tensor], contract: Any) -> tf.Tensor:
            parts = zip(self._factors, rows, self._anchors, self._maps, strict=True)
            columns = [factor.between(x, anchors) @ map_ for factor, x, anchors, map_ in parts]
            variance = contract(Tucker(self._gaps, list(map(tf.square, columns))))
            return tf.math.divide_no_nan(contract(Tucker(core, columns)), tf.sqrt(variance))

        return [points.map(interpolate, _width(core)) for points in self._sets]

    def batches(self, count: int) -> list[int]:
        """`count` draws, split so that each part fits in memory."""
        features = math.prod(factor.size for factor in self._factors)
        cost = max(self.cost, features, sum(points.cost for points in self._sets), 1)
        size = max(_FLOATS_PER_BATCH // cost, 1)
        return [min(size, count - start) for start in range(0, count, size)]


def add_residual(
    posterior: Expansion, points: Points, weights: tf.Tensor, residual: tf.Tensor
) -> tf.Tensor:
    """f [S, N], from weights [M_1, ..., M_D, S] and the standardised residual [S, N]."""
    one = tf.ones([1] * len(posterior.factors), tf.float64)

    def parts(rows: Sequence[tf.Tensor], contract: Any) -> Any:
        columns = posterior.columns(rows, posterior.transforms)
        pairs = zip(posterior.factors, rows, strict=True)
        priors = [factor.prior(x, full_cov=False)[:, None] for factor, x in pairs]
        captured = [tf.reduce_sum(tf.square(column), 1, keepdims=True) for column in columns]
        variance = contract(Tucker(one, priors)) - contract(Tucker(one, captured))
        return contract(Tucker(weights, columns)), tf.sqrt(tf.nn.relu(variance))

    mean, deviation = points.map(parts, _width(weights))
    return mean + deviation * residual


def draw(
    posterior: GaussianExpansion, sets: Sequence[Array], count: int, rng: np.random.Generator
) -> Iterator[list[tf.Tensor]]:
    """Batches of joint draws of f from q, each with [S, N] for every set of points."""
    points = [as_points_of(posterior.factors, X) for X in sets]
    residual = Residual(posterior, points)
    for size in residual.batches(count):
        deviations = posterior.covariance.scale(standard_normal([size, *posterior.mean.shape], rng))
        weights = tf.experimental.numpy.moveaxis(posterior.mean + deviations, 0, -1)
        pairs = zip(points, residual(size, rng), strict=True)
        yield [add_residual(posterior, own, weights, noise) for own, noise in pairs]
