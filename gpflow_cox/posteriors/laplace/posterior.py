"""The Gaussian posterior around a mode: moments and draws, on the grid and off it."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from ..._core.checks import Array, require_memory
from ...likelihoods.counts import CellLikelihood
from ...linalg.kronecker import Tucker, contract_rows, row_kron
from ..sparse.basis import Expansion
from ..sparse.draws import Residual, add_residual, standard_normal
from ..sparse.marginals import as_points_of, residual_covariance
from .factors import GridFactor
from .mode import Mode, looseness, variational_mean, warn_unless_converged
from .prior import KroneckerPrior, LowRankBasis, low_rank_shape, spectra
from .system import System, feature_covariance
from .variance import TOLERANCE_OF_DRAWS, head_variance, tail_variance

_SMALLEST_EIGENVALUE = 1e-14  # Of a factor's largest.
_FLOATS_PER_SOLVE, _FLOATS_PER_CHUNK = 2**17, 2**23


class GridPosterior(Protocol):
    """
    The Gaussian posterior of f. `KroneckerPosterior` and `KrigedPosterior` implement it.

    :ivar mean: the mean of f on the grid, [n].
    :ivar variance: the variance of f on the grid, [n].
    """

    mean: tf.Tensor
    variance: tf.Tensor

    def coefficients(self) -> MeanAndVariance:
        """Return the mean [C] and covariance [C, C] of the features' weights."""

    def marginals(
        self, X: Array | tf.Tensor, features: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """
        Return the mean [N] of f less its prior mean, its variance, and the residual's part of that.

        The residual is what the values on the grid leave undetermined.

        :param X: the points, [N, D]. A tensor keeps its gradient. An array may be quicker, if it is
            found to be a lattice or to lie on the cells' centres.
        :param features: their values at those points, [C, N].
        """

    def joint(self, X: Array | tf.Tensor, features: tf.Tensor) -> MeanAndVariance:
        """Return the mean [N] of f less its prior mean, and its covariance [N, N]."""

    def draw(
        self, cells: Array, X: Array, features: tf.Tensor, count: int, rng: np.random.Generator
    ) -> Iterator[tf.Tensor]:
        """
        Yield `count` joint draws of f less its posterior mean, in batches [S, G + N].

        :param cells: the numbers of G cells of the grid.
        :param X: N other points, with their `features` [C, N].
        """


class KroneckerPosterior(Expansion):
    """
    f − its prior mean = Σ weight · function + a residual, which is 0 on the grid. The functions are
    the prior's eigenfunctions and its features, and their weights are standard normal a priori.

    The variance that remains in the leading `rank` weights, given the others, is computed exactly.
    The rest is estimated from `num_samples` fixed draws. All this runs eagerly.

    :param mean: the prior's, [n].
    :param features: [C, n].
    :ivar variance: of f on the grid, [n].
    :ivar mean: of f on the grid, [n].
    """

    def __init__(
        self,
        factors: Sequence[GridFactor],
        mean: tf.Tensor,
        features: tf.Tensor,
        data: CellLikelihood,
        mode: Mode,
        rank: int,
        num_samples: int,
    ) -> None:
        self.factors, self._prior_mean, self._data = factors, mean, data
        matrices, weights = [factor.matrix() for factor in factors], data.derivatives(mode.f)[1]
        transforms, roots, values = [], [], []
        for scale, own, vectors in spectra(matrices, tf.nn.relu(weights)):
            count = max(int(np.sum(own > _SMALLEST_EIGENVALUE * own[0])), 1)
            values.append(own := own[:count])
            transforms.append(scale[:, None] * vectors[:, :count] / tf.sqrt(own))
            roots.append(vectors[:, :count] * tf.sqrt(own) / scale[:, None])
        self.transforms = transforms
        self._basis, shape = LowRankBasis(tuple(roots), features), low_rank_shape(values, rank)
        self._head = LowRankBasis(
            tuple(root[:, :m] for root, m in zip(roots, shape, strict=True)), features
        )
        self._system = System(KroneckerPrior(tuple(matrices), self._head), weights)

        index: Any = tuple(np.indices(shape).reshape(len(shape), -1))
        places = np.ravel_multi_index(index, self._basis.shape)
        self._in_head = np.r_[places, math.prod(self._basis.shape) : self._basis.size]
        cholesky = tf.linalg.cholesky(self._head.precision(self._system.weights))
        identity = tf.eye(self._head.size, dtype=tf.float64)
        self._head_root = tf.linalg.triangular_solve(cholesky, identity)
        self._head_covariance = tf.matmul(self._head_root, self._head_root, transpose_a=True)
        self._tails = self._draw_tails(num_samples) if self._head.size < self._basis.size else None
        self.variance = self._variance_on_grid()
        self._centre(mode)

    def _centre(self, mode: Mode) -> None:
        self._mode, self.mean = mode, mode.f
        self._weights = self._basis.project(mode.alpha[None])

    def correct_mean(self) -> None:
        """Move the mean to where it maximises the variational bound, for this covariance."""
        scratch = [tf.Variable(x, False) for x in (self._mode.alpha, self._mode.f)]
        prior = self._system.prior
        mode = variational_mean(prior, self._prior_mean, self._data, self.variance, *scratch)
        warn_unless_converged(mode.converged)
        self._centre(mode)

    def _draw(self, count: int, rng: np.random.Generator) -> tuple[tf.Tensor, tf.Tensor]:
        """Centred posterior weights [S, M + C], and the prior draws that were conditioned."""
        root = self._system.root
        prior = standard_normal([count, self._basis.size], rng)
        noisy = root * self._basis.expand(prior) + standard_normal([count, len(root)], rng)
        x, converged = self._system.solve(noisy, TOLERANCE_OF_DRAWS * looseness(self._data))
        warn_unless_converged(converged)
        return prior - self._basis.project(root * x), prior

    def _batches(self, count: int) -> list[int]:
        size = max(_FLOATS_PER_SOLVE // len(self._system.root), 1)
        return [min(size, count - start) for start in range(0, count, size)]

    def _with_head(self, weights: tf.Tensor, head: Any) -> tf.Tensor:
        rows = self._in_head[:, None]
        return tf.transpose(tf.tensor_scatter_nd_update(tf.transpose(weights), rows, head))

    def _draw_tails(self, count: int) -> tuple[tf.Tensor, tf.Tensor]:
        """Posterior draws with the head at its mean given the tail, and their priors' tails."""
        require_memory(
            6.0 * count * len(self._system.root),
            f"The posterior variance from {count} draws on {len(self._system.root):,} cells",
            "Lower `num_samples` or `grid_shape`.",
        )
        rng, parts = np.random.default_rng(0), []
        for size in self._batches(count):
            zeros = tf.zeros([self._head.size, size], tf.float64)
            tail, prior = (self._with_head(draws, zeros) for draws in self._draw(size, rng))
            pull = self._head.project(self._system.weights * self._basis.expand(tail))
            head = -tf.matmul(self._head_covariance, pull, transpose_b=True)
            parts.append((self._with_head(tail, head), prior))
        posterior, prior = (tf.concat(part, axis=0) for part in zip(*parts, strict=True))
        return posterior, prior

    def _variance_on_grid(self) -> tf.Tensor:
        variance = head_variance(self._head, self._head_covariance, self._system.weights)
        if self._tails is None:
            return variance
        left = self._basis.captured() - self._head.captured()
        posterior, prior = map(self._basis.expand, self._tails)
        return variance + tail_variance(posterior, prior, left)

    def coefficients(self) -> MeanAndVariance:
        """The mean [C] and covariance [C, C] of the features' weights."""
        covariance, converged = feature_covariance(self._system)
        warn_unless_converged(converged)
        return self._weights[0, math.prod(self._basis.shape) :], covariance

    def _split(self, weights: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Weights [S, M + C] as a core [M_1, ..., M_D, S] and those of the features [S, C]."""
        count = math.prod(self._basis.shape)
        core = tf.reshape(tf.transpose(weights[:, :count]), [*self._basis.shape, -1])
        return core, weights[:, count:]

    def _head_columns(self, X: tf.Tensor) -> list[tf.Tensor]:
        pairs = zip(self.transforms, self._head.shape, strict=True)
        return self.columns([X] * len(self.factors), [t[:, :m] for t, m in pairs])

    def _head_rows(self, X: tf.Tensor, features: tf.Tensor) -> tf.Tensor:
        """[N, M + C], whose products are the head's covariance."""
        rows = tf.concat([row_kron(self._head_columns(X)), tf.transpose(features)], axis=1)
        return tf.matmul(rows, self._head_root, transpose_b=True)

    def _parts(self, X: Any, features: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """The mean and the residual's variance [N], and the tail's variance [N] and draws."""
        split = [self._split(w) for w in (self._weights, *(self._tails or ()))]
        one = tf.ones([1] * len(self.factors), tf.float64)

        def evaluate(rows: Sequence[tf.Tensor], contract: Callable[[Tucker], tf.Tensor]) -> Any:
            columns = self.columns(rows, self.transforms)
            squares = list(zip(map(tf.square, columns), self._head.shape, strict=True))
            pairs = zip(self.factors, rows, strict=True)
            sums = [
                [factor.prior(x, full_cov=False)[:, None] for factor, x in pairs],
                [tf.reduce_sum(square, 1, keepdims=True) for square, _ in squares],
                [tf.reduce_sum(square[:, :m], 1, keepdims=True) for square, m in squares],
            ]
            values = [contract(Tucker(core, columns)) for core, _ in split]
            return values, [contract(Tucker(one, own)) for own in sums]

        if tf.is_tensor(X):
            values, (prior, captured, head) = evaluate([X] * len(self.factors), contract_rows)
        else:
            width = math.prod(split[-1][0].shape[1:])
            values, (prior, captured, head) = as_points_of(self.factors, X).map(evaluate, width)
        mean, *draws = (v + w @ features for v, (_, w) in zip(values, split, strict=True))
        tail = tail_variance(draws[0], draws[1], captured - head) if draws else 0 * prior
        return mean[0], tf.nn.relu(prior - captured), tail, draws[0] if draws else 0 * mean

    def marginals(self, X: Any, features: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """
        The mean [N] of f less its prior mean, its variance, and the residual's part of that.

        :param X: [N, D]. A tensor keeps its gradient, but an array may be found to be a lattice.
        :param features: at those points, [C, N].
        """
        count = len(self._tails[0]) if self._tails else 1
        width = count * (math.prod(self._basis.shape[1:]) if tf.is_tensor(X) else 1)
        size, parts = max(_FLOATS_PER_CHUNK // max(width, 8), 1), []
        for start in range(0, max(len(X), 1), size):
            points, own = X[start : start + size], features[:, start : start + size]
            mean, residual, tail, _ = self._parts(points, own)
            step = max(_FLOATS_PER_CHUNK // max(self._head.size, *self._basis.shape) // 4, 1)
            head = [
                tf.reduce_sum(tf.square(self._head_rows(x, own[:, i : i + step])), axis=1)
                for i in range(0, max(len(points), 1), step)
                for x in [tf.convert_to_tensor(points[i : i + step])]
            ]
            parts.append((mean, residual + tail + tf.concat(head, 0), residual))
        mean, variance, residual = (tf.concat(part, 0) for part in zip(*parts, strict=True))
        return mean, variance, residual

    def joint(self, X: Any, features: tf.Tensor) -> MeanAndVariance:
        """The mean [N] of f less its prior mean, and its covariance [N, N]."""
        mean, _, tail, draws = self._parts(X, features)
        X = tf.convert_to_tensor(X)
        rows = self._head_rows(X, features)
        covariance = residual_covariance(self, X) + tf.matmul(rows, rows, transpose_b=True)
        if self._tails:
            draws *= tf.sqrt(tf.math.divide_no_nan(tail, tf.reduce_sum(tf.square(draws), axis=0)))
            covariance += tf.matmul(draws, draws, transpose_a=True)
        return mean, covariance

    def draw(
        self, cells: Array, X: Array, features: tf.Tensor, count: int, rng: np.random.Generator
    ) -> Iterator[tf.Tensor]:
        """
        Batches [S, G + N] of joint draws of f less its posterior mean.

        :param cells: the numbers of G cells of the grid.
        :param X: N other points, with their `features` [C, N].
        """
        points = as_points_of(self.factors, X)
        residual = Residual(self, [points]) if len(X) else None
        for large in residual.batches(count) if residual else [count]:
            most = max(_FLOATS_PER_CHUNK // max(len(self.mean), len(cells)), 1)
            for size in (min(most, large - start) for start in range(0, large, most)):
                weights = tf.concat([self._draw(n, rng)[0] for n in self._batches(size)], 0)
                values = tf.gather(self._basis.expand(weights), cells, axis=1)
                if residual:
                    core, linear = self._split(weights)
                    others = add_residual(self, points, core, residual(size, rng)[0])
                    values = tf.concat([values, others + linear @ features], axis=1)
                yield values
