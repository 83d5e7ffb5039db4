"""The prior covariance on a grid, and its leading eigenfunctions. Vectors are flat rows [S, n]."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf

from ...linalg.kronecker import kron_gram, kron_rows, outer
from ...linalg.orthonormal import inverse_cholesky

_FLOOR = 0.1  # Of a marginal weight, relative to the mean.
_JITTER = 1e-11


class Basis(NamedTuple):
    """
    M = ∏ M_d products of one function from each factor, followed by C features.

    :ivar columns: each [n_d, M_d].
    :ivar features: [C, n].
    """

    columns: Sequence[tf.Tensor]
    features: tf.Tensor

    @property
    def shape(self) -> list[int]:
        return [column.shape[1] for column in self.columns]

    @property
    def size(self) -> int:
        return math.prod(self.shape) + self.features.shape[0]

    def expand(self, weights: tf.Tensor) -> tf.Tensor:
        """The functions [S, n] with these weights [S, M + C]."""
        count = math.prod(self.shape)
        values = kron_rows(self.columns, weights[:, :count])
        return values + weights[:, count:] @ self.features if self.size > count else values

    def project(self, rows: tf.Tensor) -> tf.Tensor:
        """The inner products [S, M + C] of rows [S, n] with the functions."""
        products = kron_rows([tf.transpose(column) for column in self.columns], rows)
        return tf.concat([products, tf.matmul(rows, self.features, transpose_b=True)], axis=1)

    def precision(self, weights: tf.Tensor) -> tf.Tensor:
        """I + Φᵀ diag(weights) Φ."""
        gram = kron_gram(self.columns, weights)
        if count := self.features.shape[0]:
            border = self.project(self.features * weights)
            gram = tf.concat([tf.concat([gram, tf.transpose(border[:, :-count])], 1), border], 0)
        return tf.linalg.set_diag(gram, tf.linalg.diag_part(gram) + 1)

    def captured(self) -> tf.Tensor:
        """The sum [n] of the squares of the products."""
        return tf.reshape(outer([tf.reduce_sum(tf.square(c), axis=1) for c in self.columns]), [-1])


def nystrom(matrix: tf.Tensor, directions: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Combinations T [n, M] of the directions with Tᵀ matrix T = I but for jitter, and matrix T."""
    across = matrix @ directions
    gram = tf.matmul(directions, across, transpose_a=True)
    diagonal = tf.linalg.diag_part(gram)
    root = inverse_cholesky(tf.linalg.set_diag(gram, diagonal + _JITTER * tf.reduce_sum(diagonal)))
    return tf.matmul(directions, root, transpose_b=True), tf.matmul(across, root, transpose_b=True)


class Prior(NamedTuple):
    """
    K = ⊗ matrices + featuresᵀ features, with a `head` whose functions carry a part of it.

    The features belong to linear terms whose coefficients have standard normal priors.
    """

    matrices: Sequence[tf.Tensor]
    head: Basis

    @classmethod
    def along(
        cls, matrices: Sequence[tf.Tensor], directions: Sequence[tf.Tensor], features: tf.Tensor
    ) -> "Prior":
        """
        With Nyström's approximation from fixed directions [n_d, M_d] as the head. Unlike
        eigenvectors, that is smooth in the matrices.
        """
        columns = [
            nystrom(matrix, own)[1] for matrix, own in zip(matrices, directions, strict=True)
        ]
        return cls(tuple(matrices), Basis(tuple(columns), features))

    @property
    def is_exact(self) -> bool:
        """Whether the head carries all of it."""
        return self.head.shape == [matrix.shape[0] for matrix in self.matrices]

    def constant(self) -> "Prior":
        """The same, without gradients."""
        return tf.nest.map_structure(tf.stop_gradient, self)

    def without_features(self) -> "Prior":
        return Prior(self.matrices, self.head._replace(features=self.head.features[:0]))

    def multiply(self, rows: tf.Tensor) -> tf.Tensor:
        values, features = kron_rows(self.matrices, rows), self.head.features
        if features.shape[0]:
            values += tf.matmul(rows, features, transpose_b=True) @ features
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
        """The leading ones [n_d, count] for `Prior.along`."""
        return self.scale[:, None] * self.vectors[:, :count]


def spectra(matrices: Sequence[tf.Tensor], weights: tf.Tensor) -> list[Spectrum]:
    """One for each factor, from the marginals of the weights [n]."""
    sizes, result = [matrix.shape[0] for matrix in matrices], []
    mean = tf.reduce_mean(weights) + 1 / (10 * math.prod(sizes))
    for d, matrix in enumerate(matrices):
        layers = tf.reshape(weights, [math.prod(sizes[:d]), sizes[d], -1])
        share = (tf.reduce_mean(layers, axis=[0, 2]) / mean + _FLOOR) / (1 + _FLOOR)
        scale = tf.sqrt(share * mean ** (1 / len(sizes)))
        values, vectors = tf.linalg.eigh(scale[:, None] * matrix * scale)
        result.append(Spectrum(scale, tf.nn.relu(values[::-1]), vectors[:, ::-1]))
    return result


def head_shape(values: Sequence[tf.Tensor], rank: int) -> list[int]:
    """How many leading eigenfunctions each factor gets, for at most `rank` products."""
    shares = [np.asarray(own / own[0]) for own in values]
    shape = [1] * len(shares)
    while True:
        size = math.prod(shape)
        room = [d for d, m in enumerate(shape) if m < len(shares[d]) and size + size // m <= rank]
        if not room:
            return shape
        shape[max(room, key=lambda d: shares[d][shape[d]])] += 1
