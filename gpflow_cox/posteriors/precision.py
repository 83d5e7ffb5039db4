"""
The precision that the posterior of the weights is known to be near.

On a box it is diagonal. A polygon or an exposure couples the factors, and that matters only among
the weights that the data inform, which get dense blocks.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from .._checks import Array
from ..linalg.kronecker import row_kron
from ..linalg.orthonormal import inverse_cholesky


@dataclass(frozen=True)
class Head:
    """
    The last and best informed `sizes` functions of each factor, out of `shape`.

    Their weights form B dense blocks of K: one for each combination from the factors that are not
    `coupled`, across all the combinations from those that are.
    """

    shape: tuple[int, ...]
    sizes: tuple[int, ...]
    coupled: tuple[int, ...]

    @classmethod
    def within(cls, shape: Sequence[int], coupled: Sequence[int], budget: float) -> "Head":
        """The largest, in the proportions of `shape`, that costs at most one block of `budget`."""
        share = 1.0
        while True:
            sizes = tuple(math.ceil(share * size) for size in shape)
            head = cls(tuple(shape), sizes, tuple(coupled))
            if math.prod(sizes) * head._width**2 <= budget**3:
                return head
            share *= 0.99

    @property
    def _width(self) -> int:
        return math.prod(self.sizes[i] for i in self.coupled)

    @property
    def _free(self) -> list[int]:
        return [i for i in range(len(self.shape)) if i not in self.coupled]

    @property
    def core_shape(self) -> list[int]:
        """How many `pairs` each factor has."""
        return [size ** (2 if i in self.coupled else 1) for i, size in enumerate(self.sizes)]

    @property
    def outside(self) -> Array:
        """1 for the weights that are not in the head, and 0 for those that are."""
        return np.pad(np.zeros(self.sizes), self._padding, constant_values=1)

    @property
    def _padding(self) -> list[tuple[int, int]]:
        return [(total - size, 0) for total, size in zip(self.shape, self.sizes, strict=True)]

    def take(self, weights: tf.Tensor) -> tf.Tensor:
        """From weights [..., M_1, ..., M_D], the head's as [B, K, S], with S for all of `...`."""
        own = tf.reshape(weights, [-1, *self.shape])[(..., *(slice(-n, None) for n in self.sizes))]
        own = tf.transpose(own, [1 + i for i in (*self._free, *self.coupled)] + [0])
        return tf.reshape(own, [math.prod(self.sizes) // self._width, self._width, -1])

    def apply(
        self, function: Callable[[tf.Tensor], tf.Tensor], weights: tf.Tensor, rest: tf.Tensor
    ) -> tf.Tensor:
        """`rest`, with the head's entries replaced by `function(take(weights))`."""
        order = [*self._free, *self.coupled]
        own = tf.reshape(function(self.take(weights)), [*(self.sizes[i] for i in order), -1])
        own = tf.pad(tf.transpose(own, [len(order), *np.argsort(order)]), [(0, 0), *self._padding])
        return rest * self.outside + tf.reshape(own, tf.shape(rest))

    def pairs(self, index: int, column: tf.Tensor) -> tf.Tensor:
        """The products of two of a factor's functions [N, M] that can share a block."""
        own = column[:, -self.sizes[index] :]
        return row_kron([own, own]) if index in self.coupled else tf.square(own)

    def entries(self, index: int, matrix: tf.Tensor) -> tf.Tensor:
        """The entries of a factor's matrix [M, M] that belong to its `pairs`."""
        own = matrix[-self.sizes[index] :, -self.sizes[index] :]
        return tf.reshape(own, [-1]) if index in self.coupled else tf.linalg.diag_part(own)

    def _split(self) -> tuple[list[int], list[int]]:
        """The core's shape with each pair as two axes, and their order within the blocks."""
        owners = [i for i in range(len(self.shape)) for _ in range(1 + (i in self.coupled))]
        rows = [owners.index(i) for i in self.coupled]
        order = [owners.index(i) for i in self._free] + rows + [row + 1 for row in rows]
        return [self.sizes[i] for i in owners], order

    def to_blocks(self, core: tf.Tensor) -> tf.Tensor:
        """From an entry for each combination of the factors' `pairs` to blocks [B, K, K]."""
        shape, order = self._split()
        return tf.reshape(tf.transpose(tf.reshape(core, shape), order), [-1, *[self._width] * 2])

    def to_core(self, blocks: tf.Tensor) -> tf.Tensor:
        """The reverse of `to_blocks`."""
        shape, order = self._split()
        split = tf.reshape(blocks, [shape[i] for i in order])
        return tf.reshape(tf.transpose(split, np.argsort(order)), self.core_shape)


class Precision:
    """
    P = L Lᵀ. Its methods take weights [..., M_1, ..., M_D].

    :param diagonal: of P, [M_1, ..., M_D].
    :param blocks: of P within the `head`, if there is one.
    :ivar inverse_root: L⁻¹ for those blocks.
    """

    def __init__(
        self, diagonal: tf.Tensor, head: Head | None = None, blocks: tf.Tensor | None = None
    ) -> None:
        self.diagonal, self.head = diagonal, head
        self.inverse_root: Any = None if head is None else inverse_cholesky(blocks)

    def _with_head(
        self, function: Callable[[tf.Tensor], tf.Tensor], weights: tf.Tensor, rest: tf.Tensor
    ) -> tf.Tensor:
        return rest if self.head is None else self.head.apply(function, weights, rest)

    def log_det(self) -> tf.Tensor:
        """log |P|."""
        if self.head is None:
            return tf.reduce_sum(tf.math.log(self.diagonal))
        own = -2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(self.inverse_root)))
        return own + tf.reduce_sum(tf.math.log(self.diagonal) * self.head.outside)

    def solve(self, weights: tf.Tensor) -> tf.Tensor:
        """P⁻¹ weights."""
        root, rest = self.inverse_root, weights / self.diagonal
        return self._with_head(lambda x: tf.matmul(root, root @ x, transpose_a=True), weights, rest)

    def from_standard(self, values: tf.Tensor) -> tf.Tensor:
        """L⁻ᵀ values, which have covariance P⁻¹ if the values are standard normal."""
        root, rest = self.inverse_root, values * tf.math.rsqrt(self.diagonal)
        return self._with_head(lambda x: tf.matmul(root, x, transpose_a=True), values, rest)

    def to_standard(self, weights: tf.Tensor) -> tf.Tensor:
        """Lᵀ weights."""
        root, rest = self.inverse_root, weights * tf.sqrt(self.diagonal)
        solve = tf.linalg.triangular_solve
        return self._with_head(lambda x: solve(root, x, adjoint=True), weights, rest)
