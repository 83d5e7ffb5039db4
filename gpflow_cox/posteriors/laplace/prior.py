"""The prior covariance on a grid, and its leading eigenfunctions."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import tensorflow as tf

from ...linalg.kronecker import flat_outer, kron, kron_diagonal, kron_gram, kron_rows
from ...linalg.orthonormal import inverse_cholesky
from ...linalg.toeplitz import Toeplitz

# One Kronecker factor of a prior covariance.
Matrix: TypeAlias = tf.Tensor | Toeplitz

# What is added to each marginal weight, as a share of the mean.
_WEIGHT_FLOOR = 0.1
# As a share of the trace.
_JITTER = 1e-11


class LowRankBasis(NamedTuple):
    """
    The functions Φ on a grid: M = ∏ M_d products of one from each factor, and then C features.

    :ivar columns: each factor's functions, [n_d, M_d].
    :ivar features: their values, [C, n].
    :ivar mixing: square matrices, whose Kronecker product [M, M] combines the products into the
        basis's functions. Without any, the functions are the products themselves.
    """

    columns: Sequence[tf.Tensor]
    features: tf.Tensor
    mixing: Sequence[tf.Tensor] = ()

    @property
    def shape(self) -> list[int]:
        """The M_d."""
        return [column.shape[1] for column in self.columns]

    @property
    def size(self) -> int:
        """The number of functions, M + C."""
        return math.prod(self.shape) + self.features.shape[0]

    def expand(self, weights: tf.Tensor) -> tf.Tensor:
        """Return the sums [S, n] of the functions with these weights [S, M + C]."""
        count = math.prod(self.shape)
        values = weights[:, :count]
        if self.mixing:
            values = kron_rows(self.mixing, values)
        values = kron_rows(self.columns, values)
        return values + weights[:, count:] @ self.features if self.size > count else values

    def project(self, rows: tf.Tensor) -> tf.Tensor:
        """Return the inner products [S, M + C] of rows [S, n] with the functions."""
        products = self._unmix(kron_rows(self.columns, rows, transpose=True))
        return tf.concat([products, tf.matmul(rows, self.features, transpose_b=True)], axis=1)

    def _unmix(self, rows: tf.Tensor) -> tf.Tensor:
        """Turn inner products [S, M] with the products into those with the functions."""
        return kron_rows(self.mixing, rows, transpose=True) if self.mixing else rows

    def precision(self, weights: tf.Tensor) -> tf.Tensor:
        """Return I + Φᵀ diag(weights) Φ, [M + C, M + C]."""
        gram = kron_gram(self.columns, weights)
        if self.mixing:
            gram = self._unmix(tf.transpose(self._unmix(gram)))
        num_features = self.features.shape[0]
        if num_features:
            border = self.project(self.features * weights)
            gram = tf.concat([gram, tf.transpose(border[:, :-num_features])], 1)
            gram = tf.concat([gram, border], 0)
        return tf.linalg.set_diag(gram, tf.linalg.diag_part(gram) + 1)

    def unmixed(self) -> "LowRankBasis":
        """Return the basis of the products themselves and the features."""
        return self._replace(mixing=())

    def mixing_matrix(self) -> tf.Tensor:
        """Return the square matrix that takes weights of this basis to those of `unmixed`."""
        if not self.mixing:
            return tf.eye(self.size, dtype=tf.float64)
        num_features = self.features.shape[0]
        matrix = tf.pad(kron(self.mixing), [[0, num_features]] * 2)
        of_features = np.arange(self.size) >= math.prod(self.shape)
        return tf.linalg.set_diag(matrix, tf.linalg.diag_part(matrix) + of_features)

    def without_features(self) -> "LowRankBasis":
        """Return the basis of the products alone."""
        return self._replace(features=self.features[:0])

    def prior_variance(self) -> tf.Tensor:
        """Return the sum [n] of the squares of the functions, without the features."""
        if self.mixing:
            squares = [tf.matmul(matrix, matrix, transpose_b=True) for matrix in self.mixing]
            return kron_diagonal(self.columns, kron(squares))
        return flat_outer([tf.reduce_sum(tf.square(column), axis=1) for column in self.columns])


def diagonal(matrix: Matrix) -> tf.Tensor:
    """Return the diagonal [n_d] of either kind of factor."""
    return matrix.diagonal() if isinstance(matrix, Toeplitz) else tf.linalg.diag_part(matrix)


def kronecker_variance(matrices: Sequence[Matrix]) -> tf.Tensor:
    """Return the diagonal [n] of the Kronecker product of the factors."""
    return flat_outer([diagonal(matrix) for matrix in matrices])


def with_jitter(gram: tf.Tensor) -> tf.Tensor:
    """Return a covariance matrix that may be singular, with just enough added to factorise it."""
    variances = tf.linalg.diag_part(gram)
    return tf.linalg.set_diag(gram, variances + _JITTER * tf.reduce_sum(variances))


def nystrom(matrix: Matrix, directions: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """
    Return the functions of Nyström's approximation to a factor K along some directions [n_d, M_d].

    :returns: combinations T of the directions, with Tᵀ K T = I but for jitter, and K T.
    """
    product = matrix @ directions
    root = inverse_cholesky(with_jitter(tf.matmul(directions, product, transpose_a=True)))
    return tf.matmul(directions, root, transpose_b=True), tf.matmul(product, root, transpose_b=True)


class GridPrior(Protocol):
    """
    The prior covariance K = ⊗ matrices + featuresᵀ features, with a low-rank part of it.

    The features belong to linear terms whose coefficients have standard normal priors. A prior is
    a nest of tensors, so that a compiled solver can take it as an argument.
    """

    @property
    def matrices(self) -> Sequence[Matrix]:
        """The Kronecker factors."""

    @property
    def low_rank(self) -> LowRankBasis:
        """The functions that preconditioners treat exactly. They include the features."""

    @property
    def is_exact(self) -> bool:
        """Whether the low-rank part carries all of K."""

    def constant(self) -> "GridPrior":
        """Return the same prior without gradients."""

    def for_iterations(self, weights: tf.Tensor) -> "GridPrior":
        """Return the same prior without gradients, as precise as solves with these weights need."""

    def without_features(self) -> "GridPrior":
        """Return the Kronecker part alone."""

    def multiply(self, rows: tf.Tensor) -> tf.Tensor:
        """Return K times each of the rows [S, n]."""

    def tail_variance(self) -> tf.Tensor:
        """Return what the low-rank part leaves of the diagonal, [n]."""


def feature_product(features: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
    """Return featuresᵀ features times each of the rows [S, n]."""
    return tf.matmul(rows, features, transpose_b=True) @ features


class KroneckerPrior(NamedTuple):
    """The `GridPrior` whose factors are all dense matrices."""

    matrices: Sequence[tf.Tensor]
    low_rank: LowRankBasis

    @classmethod
    def along(
        cls, matrices: Sequence[tf.Tensor], directions: Sequence[tf.Tensor], features: tf.Tensor
    ) -> "KroneckerPrior":
        """
        Return the prior whose low-rank part is Nyström's approximation along fixed directions.

        Unlike eigenvectors, that is smooth in the matrices.

        :param directions: those of each factor, [n_d, M_d].
        """
        columns = [nystrom(*pair)[1] for pair in zip(matrices, directions, strict=True)]
        return cls(tuple(matrices), LowRankBasis(tuple(columns), features))

    @property
    def is_exact(self) -> bool:
        return self.low_rank.shape == [matrix.shape[0] for matrix in self.matrices]

    def constant(self) -> "KroneckerPrior":
        return tf.nest.map_structure(tf.stop_gradient, self)

    def for_iterations(self, weights: tf.Tensor) -> "KroneckerPrior":
        return self.constant()

    def without_features(self) -> "KroneckerPrior":
        return self._replace(low_rank=self.low_rank.without_features())

    def multiply(self, rows: tf.Tensor) -> tf.Tensor:
        values = kron_rows(self.matrices, rows)
        if self.low_rank.features.shape[0]:
            values += feature_product(self.low_rank.features, rows)
        return values

    def tail_variance(self) -> tf.Tensor:
        return tf.nn.relu(kronecker_variance(self.matrices) - self.low_rank.prior_variance())


class Spectrum(NamedTuple):
    """
    The eigenvalues, largest first, and eigenvectors of diag(scale) K_d diag(scale).

    The scales' squares multiply to about the likelihood's weights, so the leading eigenfunctions
    are finest where the data are most informative.
    """

    scale: tf.Tensor
    values: tf.Tensor
    vectors: tf.Tensor

    def directions(self, count: int) -> tf.Tensor:
        """Return the leading directions [n_d, count], for `KroneckerPrior.along`."""
        return self.scale[:, None] * self.vectors[:, :count]

    def root(self) -> tf.Tensor:
        """Return the eigenfunctions R, scaled so that R Rᵀ = K_d."""
        return self.vectors * tf.sqrt(self.values) / self.scale[:, None]


def marginal_weights(weights: tf.Tensor, sizes: Sequence[int]) -> list[tf.Tensor]:
    """Return a positive vector of each size, whose outer product is near the weights [n]."""
    mean = tf.reduce_mean(weights) + 1 / (10 * math.prod(sizes))
    marginals = []
    for d, size in enumerate(sizes):
        layers = tf.reshape(weights, [math.prod(sizes[:d]), size, -1])
        share = (tf.reduce_mean(layers, axis=[0, 2]) / mean + _WEIGHT_FLOOR) / (1 + _WEIGHT_FLOOR)
        marginals.append(share * mean ** (1 / len(sizes)))
    return marginals


def weighted_spectrum(matrix: tf.Tensor, weights: tf.Tensor) -> Spectrum:
    """Return the spectrum of one factor, under its marginal weights [n_d]."""
    scale = tf.sqrt(weights)
    values, vectors = tf.linalg.eigh(scale[:, None] * matrix * scale)
    return Spectrum(scale, tf.nn.relu(values[::-1]), vectors[:, ::-1])


def spectra(matrices: Sequence[tf.Tensor], weights: tf.Tensor) -> list[Spectrum]:
    """Return the spectrum of each factor, under the marginals of the weights [n]."""
    marginals = marginal_weights(weights, [matrix.shape[0] for matrix in matrices])
    return list(map(weighted_spectrum, matrices, marginals))


def low_rank_shape(values: Sequence[tf.Tensor], rank: int) -> list[int]:
    """
    Return how many leading eigenfunctions each factor gets, for at most `rank` products.

    :param values: the eigenvalues of each factor, largest first.
    """
    shares = [np.asarray(eigenvalues / eigenvalues[0]) for eigenvalues in values]
    shape = [1] * len(shares)
    while True:
        size = math.prod(shape)
        can_grow = [
            d
            for d, count in enumerate(shape)
            if count < len(shares[d]) and size + size // count <= rank
        ]
        if not can_grow:
            return shape
        # The factor whose next eigenvalue is the largest gets one more.
        shape[max(can_grow, key=lambda d: shares[d][shape[d]])] += 1
