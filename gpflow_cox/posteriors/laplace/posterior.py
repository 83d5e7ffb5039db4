"""The Gaussian posterior around a mode: its interface, and its form when all factors are dense."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from ..._core.arrays import row_slices
from ..._core.checks import Array, require_memory
from ..._core.graphs import restoring
from ...likelihoods.counts import CellLikelihood
from ...linalg.chunks import batch_sizes, map_rows
from ...linalg.kronecker import Tucker, contract_rows, row_kron
from ...linalg.points import Contraction
from ..sparse.basis import Expansion
from ..sparse.draws import Residual, add_residual, standard_normal
from ..sparse.marginals import as_points_of, residual_covariance
from .factors import GridFactor
from .mode import Mode, tolerance_scale, variational_mean, warn_unless_converged
from .prior import KroneckerPrior, LowRankBasis, low_rank_shape, spectra
from .system import System, feature_covariances
from .variance import TOLERANCE_OF_DRAWS, low_rank_covariance, low_rank_variance, tail_variance

# As a share of a factor's largest.
_MIN_EIGENVALUE = 1e-14
# The eigenvalues are ratios of signal to noise, so to drop one costs about so many deviations.
_MAX_DROPPED_EIGENVALUE = 1e-4
_FLOATS_PER_SOLVE = 2**17
_FLOATS_PER_CHUNK = 2**23

_NEEDS_MORE_FUNCTIONS = (
    "The `kernel` has become much rougher since this function was traced. Make the tf.function "
    "again, after the fit."
)


class GridPosterior(Protocol):
    """
    The Gaussian posterior of f. `KroneckerPosterior` and `KrigedPosterior` implement it.

    :ivar mean: the mean of f on the grid, [n].
    :ivar variance: the variance of f on the grid, [n].
    """

    mean: tf.Tensor
    variance: tf.Tensor

    def settle(self) -> None:
        """Compute what predictions keep for later, so that a trace leaves no tensor behind."""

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


class _AtPoints(NamedTuple):
    """The mean [N], the variances [N] of the residual and the tail, and the tail's draws [S, N]."""

    mean: tf.Tensor
    residual_variance: tf.Tensor
    tail_variance: tf.Tensor
    tail_draws: tf.Tensor


class KroneckerTables(NamedTuple):
    """What the moments of a `KroneckerPosterior` depend on. See that for the fields."""

    mean: tf.Tensor
    variance: tf.Tensor
    transforms: Sequence[tf.Tensor]
    mean_weights: tf.Tensor
    low_rank_root: tf.Tensor
    tails: tuple[tf.Tensor, ...]


class KroneckerPosterior(Expansion):
    """
    The `GridPosterior` of a prior whose factors are all dense.

    f − its prior mean = Σ weight · function + a residual, which is 0 on the grid. The functions are
    the prior's eigenfunctions and its features, and their weights are standard normal a priori.

    The variance that remains in the leading `rank` weights, given the others, is computed exactly.
    The tail is estimated from `num_samples` fixed draws.

    :param mean: the prior mean, [n].
    :param features: their values on the grid, [C, n].
    :param like: a posterior whose numbers of functions to keep. A trace cannot choose them.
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
        like: "KroneckerPosterior | None" = None,
    ) -> None:
        self.factors = factors
        self._prior_mean = mean
        self._data = data
        matrices = [factor.matrix() for factor in factors]
        _, weights = data.derivatives(mode.f)

        self.transforms = []
        roots = []
        eigenvalues = []
        for d, (scale, values, vectors) in enumerate(spectra(matrices, tf.nn.relu(weights))):
            least = _MIN_EIGENVALUE * values[0]
            if like is None:
                count = max(int(np.sum(values > least)), 1)
            else:
                count = like._basis.shape[d]
                is_enough = tf.reduce_all(values[count:] < _MAX_DROPPED_EIGENVALUE)
                tf.debugging.Assert(is_enough, [_NEEDS_MORE_FUNCTIONS])
            values = tf.maximum(values[:count], least)
            eigenvalues.append(values)
            self.transforms.append(scale[:, None] * vectors[:, :count] / tf.sqrt(values))
            roots.append(vectors[:, :count] * tf.sqrt(values) / scale[:, None])
        self._basis: LowRankBasis = LowRankBasis(tuple(roots), features)

        shape = low_rank_shape(eigenvalues, rank) if like is None else like._low_rank.shape
        self._low_rank: LowRankBasis = LowRankBasis(_leading(roots, shape), features)
        indices = np.indices(shape).reshape(len(shape), -1)
        places = np.ravel_multi_index(list(indices), self._basis.shape)
        self._low_rank_places = np.r_[places, math.prod(self._basis.shape) : self._basis.size]
        self._system = System(KroneckerPrior(tuple(matrices), self._low_rank), weights)
        self._low_rank_root, self._low_rank_covariance = low_rank_covariance(
            self._low_rank, self._system.weights
        )

        has_tail = self._low_rank.size < self._basis.size
        self._tails = self._draw_tails(num_samples) if has_tail else ()
        self.variance = self._variance_on_grid()
        self._centre_on(mode)

    def _centre_on(self, mode: Mode) -> None:
        self._mode = mode
        self.mean = mode.f
        self._mean_weights = self._basis.project(mode.alpha[None])

    def tables(self) -> KroneckerTables:
        """Return the tensors from which the moments are predicted."""
        return KroneckerTables(
            self.mean,
            self.variance,
            tuple(self.transforms),
            self._mean_weights,
            self._low_rank_root,
            self._tails,
        )

    def with_tables(self, tables: KroneckerTables) -> "KroneckerPosterior":
        """Return a copy that predicts the moments from other tables. It serves for nothing else."""
        posterior = copy.copy(self)
        posterior.mean = tables.mean
        posterior.variance = tables.variance
        posterior.transforms = tables.transforms
        posterior._mean_weights = tables.mean_weights
        posterior._low_rank_root = tables.low_rank_root
        posterior._tails = tables.tails
        return posterior

    def settle(self) -> None:
        pass

    def correct_mean(self, alpha: tf.Variable, f: tf.Variable) -> None:
        """
        Move the mean to where it maximises the variational bound, for this covariance.

        :param alpha: with `f`, the variables that hold the mode. They get it back afterwards.
        """
        prior = self._system.prior
        with restoring([alpha, f]):
            mode = variational_mean(prior, self._prior_mean, self._data, self.variance, alpha, f)
        warn_unless_converged(mode.converged)
        self._centre_on(mode)

    def _draw_weights(self, count: int, rng: np.random.Generator) -> tuple[tf.Tensor, tf.Tensor]:
        """Return centred posterior weights [S, M + C], and the prior draws behind them."""
        root = self._system.root
        prior = standard_normal([count, self._basis.size], rng)
        noisy = root * self._basis.expand(prior) + standard_normal([count, root.shape[0]], rng)
        x, converged = self._system.solve(noisy, TOLERANCE_OF_DRAWS * tolerance_scale(self._data))
        warn_unless_converged(converged)
        return prior - self._basis.project(root * x), prior

    def _solve_sizes(self, count: int) -> list[int]:
        """Return how many of `count` draws each solve takes."""
        return batch_sizes(count, _FLOATS_PER_SOLVE // self._system.root.shape[0])

    def _with_low_rank(self, weights: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
        """Return weights [S, M + C] whose low-rank ones are replaced by the values [rank, S]."""
        places = self._low_rank_places[:, None]
        return tf.transpose(tf.tensor_scatter_nd_update(tf.transpose(weights), places, values))

    def _draw_tails(self, count: int) -> tuple[tf.Tensor, ...]:
        """
        Return the weights [S, M + C] of fixed posterior draws, and the tails of their prior draws.

        In the posterior draws, the low-rank part is at its mean given the tail.
        """
        require_memory(
            6.0 * count * self._system.root.shape[0],
            f"The posterior variance from {count} draws on {self._system.root.shape[0]:,} cells",
            "Lower `num_samples` or `grid_shape`.",
        )
        rng = np.random.default_rng(0)
        posteriors = []
        priors = []
        for size in self._solve_sizes(count):
            zeros = tf.zeros([self._low_rank.size, size], tf.float64)
            tail, prior = (
                self._with_low_rank(draws, zeros) for draws in self._draw_weights(size, rng)
            )
            coupling = self._low_rank.project(self._system.weights * self._basis.expand(tail))
            given_tail = -tf.matmul(self._low_rank_covariance, coupling, transpose_b=True)
            posteriors.append(self._with_low_rank(tail, given_tail))
            priors.append(prior)
        return tf.concat(posteriors, axis=0), tf.concat(priors, axis=0)

    def _variance_on_grid(self) -> tf.Tensor:
        weights = self._system.weights
        variance = low_rank_variance(self._low_rank, self._low_rank_covariance, weights)
        if not self._tails:
            return variance
        prior_variance = self._basis.prior_variance() - self._low_rank.prior_variance()
        posterior, prior = map(self._basis.expand, self._tails)
        return variance + tail_variance(posterior, prior, prior_variance)

    def coefficients(self) -> MeanAndVariance:
        covariance, _, converged = feature_covariances(self._system)
        warn_unless_converged(converged)
        return self._mean_weights[0, math.prod(self._basis.shape) :], covariance

    def _split(self, weights: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Split weights [S, M + C] into a core [M_1, ..., M_D, S] and the features' [S, C]."""
        count = math.prod(self._basis.shape)
        core = tf.reshape(tf.transpose(weights[:, :count]), [*self._basis.shape, -1])
        return core, weights[:, count:]

    def _low_rank_rows(self, X: Array | tf.Tensor, features: tf.Tensor) -> tf.Tensor:
        """Return a row for each point, whose inner products are the low-rank part's covariance."""
        transforms = _leading(self.transforms, self._low_rank.shape)
        columns = self.columns([tf.convert_to_tensor(X)] * len(self.factors), transforms)
        rows = tf.concat([row_kron(columns), tf.transpose(features)], axis=1)
        return tf.matmul(rows, self._low_rank_root, transpose_b=True)

    def _at_points(self, X: Array | tf.Tensor, features: tf.Tensor) -> _AtPoints:
        """Return all of the posterior at some points but the low-rank part's variance."""
        functions = [self._split(weights) for weights in (self._mean_weights, *self._tails)]
        one = tf.ones([1] * len(self.factors), tf.float64)

        def evaluate(rows: Sequence[tf.Tensor], contract: Contraction) -> tuple[list, list]:
            """Return the functions, and the prior variances of f, its basis and its low rank."""
            columns = self.columns(rows, self.transforms)
            squares = [tf.square(column) for column in columns]
            pairs = zip(self.factors, rows, strict=True)
            variances = [
                [factor.prior(points, full_cov=False)[:, None] for factor, points in pairs],
                _row_sums(squares),
                _row_sums(_leading(squares, self._low_rank.shape)),
            ]
            values = [contract(Tucker(core, columns)) for core, _ in functions]
            return values, [contract(Tucker(one, by_factor)) for by_factor in variances]

        if tf.is_tensor(X):
            values, variances = evaluate([X] * len(self.factors), contract_rows)
        else:
            widest_core, _ = functions[-1]
            width = math.prod(widest_core.shape[1:])
            values, variances = as_points_of(self.factors, X).map(evaluate, width)
        prior, in_basis, in_low_rank = variances
        pairs = zip(values, functions, strict=True)
        mean, *draws = (value + linear @ features for value, (_, linear) in pairs)
        if not draws:
            return _AtPoints(mean[0], tf.nn.relu(prior - in_basis), 0 * prior, 0 * mean)
        tail = tail_variance(draws[0], draws[1], in_basis - in_low_rank)
        return _AtPoints(mean[0], tf.nn.relu(prior - in_basis), tail, draws[0])

    def _low_rank_variance(self, X: Array | tf.Tensor, features: tf.Tensor) -> tf.Tensor:
        size = _FLOATS_PER_CHUNK // max(self._low_rank.size, *self._basis.shape) // 4
        chunks = [
            tf.reduce_sum(tf.square(self._low_rank_rows(X[rows], features[:, rows])), axis=1)
            for rows in (row_slices(len(X), size) if tf.executing_eagerly() else [slice(None)])
        ]
        return tf.concat(chunks, 0)

    def _marginals(self, X: Array | tf.Tensor, features: tf.Tensor) -> tf.Tensor:
        """Return the results of `marginals` as the columns of [N, 3], all at once."""
        mean, residual, tail, _ = self._at_points(X, features)
        variance = residual + tail + self._low_rank_variance(X, features)
        return tf.stack([mean, variance, residual], axis=1)

    def marginals(
        self, X: Array | tf.Tensor, features: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        width = self._tails[0].shape[0] if self._tails else 1
        if tf.is_tensor(X):
            width *= math.prod(self._basis.shape[1:])
        if tf.executing_eagerly():
            chunks = row_slices(len(X), _FLOATS_PER_CHUNK // max(width, 8))
            moments = tf.concat([self._marginals(X[r], features[:, r]) for r in chunks], axis=0)
        else:
            dim = X.shape[1]

            def of_rows(rows: tf.Tensor, tables: KroneckerTables) -> tf.Tensor:
                return self.with_tables(tables)._marginals(
                    rows[:, :dim], tf.transpose(rows[:, dim:])
                )

            rows = tf.concat([X, tf.transpose(features)], axis=1)
            moments = map_rows(of_rows, rows, self.tables(), width + self._low_rank.size)
        mean, variance, residual = tf.unstack(moments, 3, axis=1)
        return mean, variance, residual

    def joint(self, X: Array | tf.Tensor, features: tf.Tensor) -> MeanAndVariance:
        mean, _, tail, draws = self._at_points(X, features)
        X = tf.convert_to_tensor(X)
        rows = self._low_rank_rows(X, features)
        covariance = residual_covariance(self, X) + tf.matmul(rows, rows, transpose_b=True)
        if self._tails:
            draws *= tf.sqrt(tf.math.divide_no_nan(tail, tf.reduce_sum(tf.square(draws), axis=0)))
            covariance += tf.matmul(draws, draws, transpose_a=True)
        return mean, covariance

    def draw(
        self, cells: Array, X: Array, features: tf.Tensor, count: int, rng: np.random.Generator
    ) -> Iterator[tf.Tensor]:
        points = as_points_of(self.factors, X)
        residual = Residual(self, [points]) if len(X) else None
        max_size = _FLOATS_PER_CHUNK // max(len(self.mean), len(cells))
        for batch in residual.batches(count) if residual else [count]:
            for size in batch_sizes(batch, max_size):
                sizes = self._solve_sizes(size)
                weights = tf.concat([self._draw_weights(part, rng)[0] for part in sizes], 0)
                values = tf.gather(self._basis.expand(weights), cells, axis=1)
                if residual:
                    core, linear = self._split(weights)
                    others = add_residual(self, points, core, residual(size, rng)[0])
                    values = tf.concat([values, others + linear @ features], axis=1)
                yield values


def _leading(matrices: Sequence[tf.Tensor], counts: Sequence[int]) -> tuple[tf.Tensor, ...]:
    """Return the first so many columns of each matrix."""
    return tuple(matrix[:, :count] for matrix, count in zip(matrices, counts, strict=True))


def _row_sums(matrices: Sequence[tf.Tensor]) -> list[tf.Tensor]:
    return [tf.reduce_sum(matrix, 1, keepdims=True) for matrix in matrices]
