"""The prior on a grid where some Kronecker factors are applied by FFT, and never formed."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import tensorflow as tf

from ..._core.checks import Array
from ...linalg.kronecker import kron_apply
from ...linalg.toeplitz import Toeplitz
from .cosines import Cosines, cosine_variances
from .prior import (
    GridPrior,
    KroneckerPrior,
    LowRankBasis,
    Matrix,
    Spectrum,
    feature_product,
    kronecker_variance,
    low_rank_shape,
    marginal_weights,
    nystrom,
    weighted_spectrum,
    with_jitter,
)

# Rounding errors in K grow by about this factor in I + W^½ K W^½, and must stay well below I.
_MAX_GAIN_IN_SINGLE_PRECISION = 2e6

# What spans one factor's low-rank part. For a dense factor it is a matrix [n_d, M_d].
Directions: TypeAlias = tf.Variable | Cosines


def _row_length(matrix: Matrix) -> tf.Tensor:
    """Return about the length of a row of either kind of factor."""
    return tf.norm(matrix.lags if isinstance(matrix, Toeplitz) else matrix[0])


def kronecker_product(matrices: Sequence[Matrix], rows: tf.Tensor) -> tf.Tensor:
    """Return the Kronecker product of factors of either kind, times each of the rows [S, n]."""
    operators = [
        matrix.multiply if isinstance(matrix, Toeplitz) else functools.partial(tf.matmul, b=matrix)
        for matrix in matrices
    ]
    return kron_apply(operators, [matrix.shape[0] for matrix in matrices], rows)


class CirculantPrior(NamedTuple):
    """
    The `GridPrior` with at least one Toeplitz factor.

    The low-rank part of such a factor is its projection on products of cosines. That keeps one
    small matrix for each axis, though the kernel itself is no product over the axes.

    :ivar tail: what the low-rank part leaves of the diagonal, [n].
    """

    matrices: Sequence[Matrix]
    low_rank: LowRankBasis
    tail: tf.Tensor

    @classmethod
    def along(
        cls, matrices: Sequence[Matrix], directions: Sequence[Directions], features: tf.Tensor
    ) -> "CirculantPrior":
        """Return the prior with a low-rank part along fixed directions, smooth in the kernel."""
        columns: list[tf.Tensor] = []
        mixing = []
        for matrix, along in zip(matrices, directions, strict=True):
            if isinstance(along, Cosines):
                columns += along.columns
                mixing.append(tf.linalg.cholesky(with_jitter(along.covariance(matrix))))
            else:
                columns.append(nystrom(matrix, along)[1])
                mixing.append(tf.eye(along.shape[1], dtype=tf.float64))
        low_rank = LowRankBasis(tuple(columns), features, tuple(mixing))
        tail = tf.nn.relu(kronecker_variance(matrices) - low_rank.prior_variance())
        return cls(tuple(matrices), low_rank, tail)

    @property
    def is_exact(self) -> bool:
        return all(column.shape[0] == column.shape[1] for column in self.low_rank.columns)

    def constant(self) -> "CirculantPrior":
        return tf.nest.map_structure(tf.stop_gradient, self)

    def for_iterations(self, weights: tf.Tensor) -> "CirculantPrior":
        prior = self.constant()
        # A trace cannot see the weights, so it keeps to double precision.
        if not tf.executing_eagerly():
            return prior
        gain = tf.reduce_max(weights) * math.prod(map(_row_length, prior.matrices))
        if not gain < _MAX_GAIN_IN_SINGLE_PRECISION:
            return prior
        matrices = [
            matrix.in_single_precision() if isinstance(matrix, Toeplitz) else matrix
            for matrix in prior.matrices
        ]
        return prior._replace(matrices=tuple(matrices))

    def without_features(self) -> "CirculantPrior":
        return self._replace(low_rank=self.low_rank.without_features())

    def multiply(self, rows: tf.Tensor) -> tf.Tensor:
        values = kronecker_product(self.matrices, rows)
        if self.low_rank.features.shape[0]:
            values += feature_product(self.low_rank.features, rows)
        return values

    def tail_variance(self) -> tf.Tensor:
        return self.tail


def grid_prior(
    matrices: Sequence[Matrix], directions: Sequence[Directions], features: tf.Tensor
) -> GridPrior:
    """Return the prior of the kind that suits these factors."""
    has_circulant = any(isinstance(matrix, Toeplitz) for matrix in matrices)
    kind = CirculantPrior if has_circulant else KroneckerPrior
    return kind.along(matrices, directions, features)


def choose_directions(
    matrices: Sequence[Matrix], weights: tf.Tensor, rank: int
) -> tuple[list[Directions], list[Spectrum]]:
    """
    Return the directions for up to `rank` low-rank functions, and the dense factors' spectra.

    :param weights: a guess at W, [n].
    """
    shapes = [m.grid_shape if isinstance(m, Toeplitz) else [m.shape[0]] for m in matrices]
    marginals = iter(marginal_weights(weights, [size for shape in shapes for size in shape]))
    # For each factor, its spectrum if it is dense, and else the weights along its axes.
    sources: list[Spectrum | list[Array]] = []
    variances = []
    for matrix, shape in zip(matrices, shapes, strict=True):
        if isinstance(matrix, Toeplitz):
            along_axes = [next(marginals).numpy() for _ in shape]
            sources.append(along_axes)
            variances += cosine_variances(matrix, along_axes, rank)
        else:
            spectrum = weighted_spectrum(matrix, next(marginals))
            sources.append(spectrum)
            variances.append(spectrum.values)
    counts = iter(low_rank_shape(variances, rank))
    directions: list[Directions] = []
    for source in sources:
        if isinstance(source, list):
            directions.append(Cosines(source, [next(counts) for _ in source]))
        else:
            directions.append(tf.Variable(source.directions(next(counts)), trainable=False))
    return directions, [source for source in sources if isinstance(source, Spectrum)]


def realign_directions(
    directions: Sequence[Directions], matrices: Sequence[Matrix], weights: tf.Tensor
) -> None:
    """Turn the dense factors' directions to suit another kernel, in place. Cosines suit any."""
    marginals = marginal_weights(weights, [matrix.shape[0] for matrix in matrices])
    for along, matrix, marginal in zip(directions, matrices, marginals, strict=True):
        if not isinstance(along, Cosines):
            along.assign(weighted_spectrum(matrix, marginal).directions(along.shape[1]))
