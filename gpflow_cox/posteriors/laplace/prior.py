"""The prior covariance on a grid, and its leading eigenfunctions. Vectors are flat rows [S, n]."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import tensorflow as tf

from ...linalg.kronecker import kron, kron_diagonal, kron_gram, kron_rows, outer
from ...linalg.orthonormal import inverse_cholesky
from ...linalg.toeplitz import Toeplitz

Matrix: TypeAlias = tf.Tensor | Toeplitz  # One Kronecker factor of a prior covariance.

_FLOOR = 0.1  # Of a marginal weight, relative to the mean.
_JITTER = 1e-11


class LowRankBasis(NamedTuple):
    """
    M = ∏ M_d products of one function from each factor, followed by C features.

    :ivar columns: each [n_d, M_d].
    :ivar features: [C, n].
    :ivar mixing: square matrices, whose Kronecker product [M, M] combines the products into the
        basis's functions. Without any, the functions are the products themselves.
    """

    columns: Sequence[tf.Tensor]
    features: tf.Tensor
    mixing: Sequence[tf.Tensor] = ()

    @property
    def shape(self) -> list[int]:
        return [column.shape[1] for column in self.columns]

    @property
    def size(self) -> int:
        return math.prod(self.shape) + self.features.shape[0]

    def expand(self, weights: tf.Tensor) -> tf.Tensor:
        """The functions [S, n] with these weights [S, M + C]."""
        count = math.prod(self.shape)
        values = weights[:, :count]
        if self.mixing:
            values = kron_rows(self.mixing, values)
        values = kron_rows(self.columns, values)
        return values + weights[:, count:] @ self.features if self.size > count else values

    def project(self, rows: tf.Tensor) -> tf.Tensor:
        """The inner products [S, M + C] of rows [S, n] with the functions."""
        products = self._unmix(kron_rows(self.columns, rows, transpose=True))
        return tf.concat([products, tf.matmul(rows, self.features, transpose_b=True)], axis=1)

    def _unmix(self, rows: tf.Tensor) -> tf.Tensor:
        """Turn inner products [S, M] with the products into those with the functions."""
        return kron_rows(self.mixing, rows, transpose=True) if self.mixing else rows

    def precision(self, weights: tf.Tensor) -> tf.Tensor:
        """I + Φᵀ diag(weights) Φ."""
        gram = kron_gram(self.columns, weights)
        if self.mixing:
            gram = self._unmix(tf.transpose(self._unmix(gram)))
        if count := self.features.shape[0]:
            border = self.project(self.features * weights)
            gram = tf.concat([tf.concat([gram, tf.transpose(border[:, :-count])], 1), border], 0)
        return tf.linalg.set_diag(gram, tf.linalg.diag_part(gram) + 1)

    def captured(self) -> tf.Tensor:
        """The sum [n] of the squares of the functions, without the features."""
        if self.mixing:
            squares = [tf.matmul(matrix, matrix, transpose_b=True) for matrix in self.mixing]
            return kron_diagonal(self.columns, kron(squares))
        return tf.reshape(outer([tf.reduce_sum(tf.square(c), axis=1) for c in self.columns]), [-1])


def with_jitter(gram: tf.Tensor) -> tf.Tensor:
    """Return a covariance matrix that may be singular, with just enough added to factorise it."""
    diagonal = tf.linalg.diag_part(gram)
    return tf.linalg.set_diag(gram, diagonal + _JITTER * tf.reduce_sum(diagonal))


def nystrom(matrix: Matrix, directions: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Combinations T [n, M] of the directions with Tᵀ matrix T = I but for jitter, and matrix T."""
    across = matrix @ directions
    root = inverse_cholesky(with_jitter(tf.matmul(directions, across, transpose_a=True)))
    return tf.matmul(directions, root, transpose_b=True), tf.matmul(across, root, transpose_b=True)


class GridPrior(Protocol):
    """
    K = ⊗ matrices + featuresᵀ features, with a `head` whose functions carry a part of it.

    The features belong to linear terms whose coefficients have standard normal priors. A prior is
    a nest of tensors, so that a compiled solver can take it as an argument.
    """

    @property
    def matrices(self) -> Sequence[Matrix]:
        """The Kronecker factors."""

    @property
    def head(self) -> LowRankBasis:
        """The functions that preconditioners treat exactly. They include the features."""

    @property
    def is_exact(self) -> bool:
        """Whether the head carries all of K."""

    def constant(self) -> "GridPrior":
        """Return the same prior without gradients."""

    def for_iterations(self, weights: tf.Tensor) -> "GridPrior":
        """Return the same prior without gradients, as precise as solves with these weights need."""

    def without_features(self) -> "GridPrior":
        """Return the Kronecker part alone."""

    def multiply(self, rows: tf.Tensor) -> tf.Tensor:
        """Return K times each of the rows [S, n]."""

    def tail_variance(self) -> tf.Tensor:
        """Return what the head leaves of the diagonal, [n]."""


def feature_product(features: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
    """Return featuresᵀ features times each of the rows [S, n]."""
    return tf.matmul(rows, features, transpose_b=True) @ features


class KroneckerPrior(NamedTuple):
    """The `GridPrior` whose factors are all dense matrices."""

    matrices: Sequence[tf.Tensor]
    head: LowRankBasis

    @classmethod
    def along(
        cls, matrices: Sequence[tf.Tensor], directions: Sequence[tf.Tensor], features: tf.Tensor
    ) -> "KroneckerPrior":
        """
        With Nyström's approximation from fixed directions [n_d, M_d] as the head. Unlike
        eigenvectors, that is smooth in the matrices.
        """
        columns = [
            nystrom(matrix, own)[1] for matrix, own in zip(matrices, directions, strict=True)
        ]
        return cls(tuple(matrices), LowRankBasis(tuple(columns), features))

    @property
    def is_exact(self) -> bool:
        """Whether the head carries all of it."""
        return self.head.shape == [matrix.shape[0] for matrix in self.matrices]

    def constant(self) -> "KroneckerPrior":
        """The same, without gradients."""
        return tf.nest.map_structure(tf.stop_gradient, self)

    def for_iterations(self, weights: tf.Tensor) -> "KroneckerPrior":
        return self.constant()

    def without_features(self) -> "KroneckerPrior":
        return KroneckerPrior(self.matrices, self.head._replace(features=self.head.features[:0]))

    def multiply(self, rows: tf.Tensor) -> tf.Tensor:
        values, features = kron_rows(self.matrices, rows), self.head.features
        if features.shape[0]:
            values += feature_product(features, rows)
        return values

    def tail_variance(self) -> tf.Tensor:
        """What the head leaves of the diagonal, [n]."""
        diagonal = outer([tf.linalg.diag_part(matrix) for matrix in self.matrices])
        return tf.nn.relu(tf.reshape(diagonal, [-1]) - self.head.captured())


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
        """The leading ones [n_d, count] for `KroneckerPrior.along`."""
        return self.scale[:, None] * self.vectors[:, :count]


def marginal_weights(weights: tf.Tensor, sizes: Sequence[int]) -> list[tf.Tensor]:
    """Return a positive vector of each size, whose outer product is near the weights [n]."""
    mean = tf.reduce_mean(weights) + 1 / (10 * math.prod(sizes))
    marginals = []
    for d, size in enumerate(sizes):
        layers = tf.reshape(weights, [math.prod(sizes[:d]), size, -1])
        share = (tf.reduce_mean(layers, axis=[0, 2]) / mean + _FLOOR) / (1 + _FLOOR)
        marginals.append(share * mean ** (1 / len(sizes)))
    return marginals


def weighted_spectrum(matrix: tf.Tensor, weights: tf.Tensor) -> Spectrum:
    """Return the spectrum of one factor, under its marginal weights [n_d]."""
    scale = tf.sqrt(weights)
    values, vectors = tf.linalg.eigh(scale[:, None] * matrix * scale)
    return Spectrum(scale, tf.nn.relu(values[::-1]), vectors[:, ::-1])


def spectra(matrices: Sequence[tf.Tensor], weights: tf.Tensor) -> list[Spectrum]:
    """One for each factor, from the marginals of the weights [n]."""
    marginals = marginal_weights(weights, [matrix.shape[0] for matrix in matrices])
    return list(map(weighted_spectrum, matrices, marginals))


def low_rank_shape(values: Sequence[tf.Tensor], rank: int) -> list[int]:
    """How many leading eigenfunctions each factor gets, for at most `rank` products."""
    shares = [np.asarray(own / own[0]) for own in values]
    shape = [1] * len(shares)
    while True:
        size = math.prod(shape)
        room = [d for d, m in enumerate(shape) if m < len(shares[d]) and size + size // m <= rank]
        if not room:
            return shape
        shape[max(room, key=lambda d: shares[d][shape[d]])] += 1
