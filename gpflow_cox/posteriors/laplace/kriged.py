"""The Gaussian posterior on a grid, extended between and beyond its cells by kriging."""

import copy
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from ..._core.arrays import row_slices
from ..._core.checks import Array, require_memory
from ...domains.grid import Grid
from ...linalg.chunks import batch_sizes
from ...linalg.kronecker import row_kron
from ..sparse.draws import standard_normal
from .factors import GridFactor
from .hyperparameters import Shifts
from .kriging import Extension, Kriging, Predictors, at_centres, nearest_cells, predict_from_grid
from .mode import Mode, warn_unless_converged
from .pathwise import GridCovariance, Pathwise
from .prior import GridPrior
from .splines import on_lattice
from .system import System, feature_covariances

_FLOATS_PER_CHUNK = 2**22
_FLOATS_PER_SOLVE = 2**18
_FLOATS_PER_SOLVED_CELL = 30.0
_TOLERANCE_OF_COVARIANCE = 1e-3

# It takes N points' predictors, their features [C, N] and their log mean rate less the prior mean
# [N] to what is added to the mean of f there, [N].
Move: TypeAlias = Callable[[Sequence[Predictors], tf.Tensor, tf.Tensor], tf.Tensor]


def with_variances(covariance: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
    """Return the covariance [N, N] that has the same correlations and these variances [N]."""
    scale = tf.sqrt(tf.math.divide_no_nan(variance, tf.nn.relu(tf.linalg.diag_part(covariance))))
    return scale[:, None] * covariance * scale


class Moments(NamedTuple):
    """
    The posterior on the grid, as a nest of tensors.

    :ivar mean: the mean of f, [n].
    :ivar field: the mean of its Kronecker part alone, [n].
    :ivar coefficients: the mean of the features' weights, [C].
    :ivar covariance: that of f given the hyperparameters.
    :ivar shifts: what their uncertainty adds to it.
    """

    mean: tf.Tensor
    field: tf.Tensor
    coefficients: tf.Tensor
    covariance: GridCovariance
    shifts: Shifts

    @classmethod
    def around(
        cls,
        centre: Mode,
        prior_mean: tf.Tensor,
        features: tf.Tensor,
        covariance: GridCovariance,
        shifts: Shifts,
    ) -> "Moments":
        """Return the moments of the Gaussian with this centre and covariance."""
        coefficients = tf.linalg.matvec(features, centre.alpha)
        linear = tf.linalg.matvec(features, coefficients, transpose_a=True)
        converged = covariance.converged & centre.converged & shifts.converged
        covariance = covariance._replace(converged=converged)
        return cls(centre.f, centre.f - prior_mean - linear, coefficients, covariance, shifts)


class KrigedPosterior:
    """
    The `GridPosterior` of a prior that may have circulant factors.

    The moments are plain TensorFlow, and can be compiled. Draws and coefficients run eagerly.

    :param features: their values on the grid, [C, n].
    :param prior: returns the prior on the grid.
    :param pathwise: draws from this posterior. A compiled one has none.
    """

    def __init__(
        self,
        factors: Sequence[GridFactor],
        grid: Grid,
        features: tf.Tensor,
        prior: Callable[[], GridPrior],
        moments: Moments,
        pathwise: Pathwise | None,
    ) -> None:
        self.moments = moments
        self.mean = moments.mean
        self.variance = moments.covariance.variance + moments.shifts.variance(features)
        self._factors = factors
        self._grid = grid
        self._features = features
        self._prior = prior
        self._pathwise = pathwise
        self._sizes = [factor.size for factor in factors]
        self._moves: Sequence[Move] = ()

    @functools.cached_property
    def krigings(self) -> list[Kriging]:
        """The predictor along each factor."""
        return list(map(Kriging, self._factors))

    def settle(self) -> None:
        # One prediction computes all that this and its moves keep.
        self.marginals(tf.constant(self._grid.centres([])), self._features[:, :1])

    def coefficients(self) -> MeanAndVariance:
        return self.moments.coefficients, self.feature_covariances()[0]

    def feature_covariances(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the covariances of the features' weights among them [C, C], and with f [C, n]."""
        among, with_f, converged = feature_covariances(self._system())
        warn_unless_converged(converged)
        field, weights, _ = self.moments.shifts
        among += tf.matmul(weights, weights, transpose_a=True)
        return among, with_f + tf.matmul(
            weights, field + weights @ self._features, transpose_a=True
        )

    def _system(self) -> System:
        if self._pathwise is not None:
            return self._pathwise.system
        return System(self._prior().constant(), self.moments.covariance.weights)

    def moved(self, on_grid: tf.Tensor | float, off_grid: Sequence[Move]) -> "KrigedPosterior":
        """
        Return the posterior with something added to its mean.

        :param on_grid: what is added in the cells, [n].
        :param off_grid: what is added elsewhere.
        """
        posterior = copy.copy(self)
        posterior.mean = self.mean + on_grid
        posterior._moves = off_grid
        return posterior

    def _centre_cells(self, X: Array) -> list[Array]:
        """For each factor, return the cell [N] whose centre each point is, or else −1."""
        nodes, places = self._grid.locate(X)
        is_centre = self._grid.within(nodes.cell) & (np.abs(places) < 1e-6)
        cells = []
        for factor in self._factors:
            shape = [self._grid.shape[axis] for axis in factor.axes]
            numbers = np.ravel_multi_index(tuple(nodes.cell.T[factor.axes]), shape, mode="clip")
            cells.append(np.where(is_centre[:, factor.axes].all(axis=1), numbers, -1))
        return cells

    def _predictors(self, X: tf.Tensor, centre_cells: Sequence[Array | None]) -> list[Predictors]:
        """
        Return the predictors along each factor.

        :param centre_cells: for each factor, the points' cells if all are centres, or else None.
        """
        return [
            kriging(X)
            if cells is None
            else at_centres(tf.constant(cells), kriging.factor.prior(X, full_cov=False))
            for kriging, cells in zip(self.krigings, centre_cells, strict=True)
        ]

    def _mean_and_root(
        self, predictors: Sequence[Predictors], features: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the mean [N] of the predictions, and rows whose products are their covariance."""
        moments = self.moments
        covariance = self.moments.covariance
        features = tf.transpose(features)
        mean = predict_from_grid(moments.field[:, None], predictors, self._sizes)[:, 0]
        mean += tf.linalg.matvec(features, moments.coefficients)

        columns = map(Predictors.apply, predictors, covariance.columns)
        functions = tf.concat([row_kron(list(columns)), features], axis=1)
        low_rank = tf.matmul(functions, covariance.low_rank_root, transpose_b=True)

        tails = predict_from_grid(covariance.tail_field, predictors, self._sizes)
        tails += features @ covariance.tail_coefficients
        nearest = nearest_cells(predictors, self._sizes)
        scale = tf.gather(covariance.tail_scale, nearest) / covariance.tail_field.shape[1]
        roots = [low_rank, tails * tf.sqrt(scale)[:, None], self._shifts_at(predictors, features)]
        return mean, tf.concat(roots, axis=1)

    def _shifts_at(self, predictors: Sequence[Predictors], features: tf.Tensor) -> tf.Tensor:
        """Return the hyperparameters' shifts [N, P] of the predictions, from features [N, C]."""
        field, coefficients, _ = self.moments.shifts
        shifts = tf.matmul(features, coefficients, transpose_b=True)
        if not field.shape[0]:
            return shifts
        return shifts + predict_from_grid(tf.transpose(field), predictors, self._sizes)

    def chunk_size(self, centre_cells: Sequence[Array | None] | None = None) -> int:
        """Return how many points `marginals` can take at once in bounded memory."""
        centre_cells = centre_cells or [None] * len(self._sizes)
        pairs = zip(self.krigings, centre_cells, strict=True)
        blocks = [kriging.block_size if cells is None else 1 for kriging, cells in pairs]
        covariance = self.moments.covariance
        floats = (
            math.prod(blocks) * covariance.tail_field.shape[1] + covariance.low_rank_root.shape[0]
        )
        for block, columns in zip(blocks, covariance.columns, strict=True):
            floats += min(block, 64) * columns.shape[1]
        return max(_FLOATS_PER_CHUNK // floats, 16)

    def _marginals(
        self, X: tf.Tensor, features: tf.Tensor, centre_cells: Sequence[Array | None]
    ) -> tf.Tensor:
        predictors = self._predictors(X, centre_cells)
        mean, root = self._mean_and_root(predictors, features)
        prior = math.prod(part.variance for part in predictors)
        residual = tf.nn.relu(prior - math.prod(part.explained for part in predictors))
        variance = tf.reduce_sum(tf.square(root), axis=1) + residual
        mean += sum(move(predictors, features, mean + variance / 2) for move in self._moves)
        return tf.stack([mean, variance, residual])

    def marginals(
        self, X: Array | tf.Tensor, features: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        centre_cells: list[Array | None] = [None] * len(self._sizes)
        if not tf.is_tensor(X):
            centre_cells = [
                cells if np.all(cells >= 0) else None for cells in self._centre_cells(X)
            ]
        X = on_lattice(self._grid, tf.convert_to_tensor(X))
        if tf.executing_eagerly():
            chunks = []
            for rows in row_slices(len(X), self.chunk_size(centre_cells)):
                in_chunk = [None if cells is None else cells[rows] for cells in centre_cells]
                chunks.append(self._marginals(X[rows], features[:, rows], in_chunk))
            moments = tf.concat(chunks, axis=1)
        else:
            moments = self._marginals(X, features, centre_cells)
        mean, variance, residual = tf.unstack(moments)
        return mean, variance, residual

    def joint(self, X: Array | tf.Tensor, features: tf.Tensor) -> MeanAndVariance:
        if X.shape[0] is not None:
            require_memory(
                _FLOATS_PER_SOLVED_CELL * X.shape[0] * self._grid.size,
                f"The covariance of {X.shape[0]} points",
                "Use full_cov=False, or fewer points in `X`, or draw with sample_intensity.",
            )
        mean, variance, _ = self.marginals(X, features)
        X = on_lattice(self._grid, tf.convert_to_tensor(X))
        prior = tf.matmul(features, features, transpose_a=True)
        prior += math.prod(factor.prior(X, full_cov=True) for factor in self._factors)
        with_grid = row_kron([tf.transpose(factor.kuf(X)) for factor in self._factors])
        with_grid += tf.matmul(features, self._features, transpose_a=True)

        # This form of the reduction bᵀ B⁻¹ b errs by only the square of the solver's tolerance.
        system = self._system()
        rows = system.root * with_grid
        solution, converged = system.solve(rows, _TOLERANCE_OF_COVARIANCE)
        warn_unless_converged(converged)
        product = solution + system.root * system.prior.multiply(system.root * solution)
        half = tf.matmul(rows - product / 2, solution, transpose_b=True)
        predictors = self._predictors(X, [None] * len(self._sizes))
        shifts = self._shifts_at(predictors, tf.transpose(features))
        covariance = prior - half - tf.transpose(half) + tf.matmul(shifts, shifts, transpose_b=True)
        return mean, with_variances(covariance, variance)

    def draw(
        self, cells: Array, X: Array, features: tf.Tensor, count: int, rng: np.random.Generator
    ) -> Iterator[tf.Tensor]:
        pathwise = self._pathwise
        assert pathwise is not None
        shifts = self.moments.shifts
        normal = functools.partial(standard_normal, rng=rng)
        extension = None
        if len(X):
            points = np.asarray(on_lattice(self._grid, X))
            extension = Extension(self.krigings, pathwise.roots, points, self._centre_cells(X))
        width = extension.size if extension else self._grid.size
        for size in batch_sizes(count, _FLOATS_PER_SOLVE // width):
            draws = pathwise.draw(size, normal)
            warn_unless_converged(draws.converged)
            hyperparameters = normal([size, len(shifts.field)])
            field = draws.field + hyperparameters @ shifts.field
            coefficients = draws.coefficients + hyperparameters @ shifts.coefficients
            values = tf.gather(field + coefficients @ self._features, cells, axis=1)
            if extension:
                others = extension(field, normal) + coefficients @ features
                values = tf.concat([values, others], axis=1)
            yield values
