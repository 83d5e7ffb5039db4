"""
The precision that the posterior of the weights is known to be near.

On a box it is diagonal. A polygon or an exposure couples the factors, and that matters only among
the weights that the data inform, which get dense blocks.
"""

import abc
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow import Module, Parameter
from gpflow.utilities import triangular

from ..._core.checks import Array
from ...linalg.kronecker import kron_matvec, outer, row_kron
from ...linalg.orthonormal import inverse_cholesky


@dataclass(frozen=True)
class DenseBlock:
    """
    The last and best informed `sizes` functions of each factor, out of `shape`.

    Their weights form B dense blocks of K: one for each combination from the factors that are not
    `coupled`, across all the combinations from those that are.
    """

    shape: tuple[int, ...]
    sizes: tuple[int, ...]
    coupled: tuple[int, ...]

    @classmethod
    def within(cls, shape: Sequence[int], coupled: Sequence[int], budget: float) -> "DenseBlock":
        """The largest, in the proportions of `shape`, that costs at most one block of `budget`."""
        share = 1.0
        while True:
            sizes = tuple(math.ceil(share * size) for size in shape)
            dense_block = cls(tuple(shape), sizes, tuple(coupled))
            if math.prod(sizes) * dense_block._width**2 <= budget**3:
                return dense_block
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
        """1 for the weights that are not in the dense_block, and 0 for those that are."""
        return np.pad(np.zeros(self.sizes), self._padding, constant_values=1)

    @property
    def _padding(self) -> list[tuple[int, int]]:
        return [(total - size, 0) for total, size in zip(self.shape, self.sizes, strict=True)]

    def take(self, weights: tf.Tensor) -> tf.Tensor:
        """From weights [..., M_1, ..., M_D], the block as [B, K, S], with S for all of `...`."""
        own = tf.reshape(weights, [-1, *self.shape])[(..., *(slice(-n, None) for n in self.sizes))]
        own = tf.transpose(own, [1 + i for i in (*self._free, *self.coupled)] + [0])
        return tf.reshape(own, [math.prod(self.sizes) // self._width, self._width, -1])

    def apply(
        self, function: Callable[[tf.Tensor], tf.Tensor], weights: tf.Tensor, rest: tf.Tensor
    ) -> tf.Tensor:
        """`rest`, with the dense_block's entries replaced by `function(take(weights))`."""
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
    :param blocks: of P within the `dense_block`, if there is one.
    :ivar inverse_root: L⁻¹ for those blocks.
    """

    def __init__(
        self,
        diagonal: tf.Tensor,
        dense_block: DenseBlock | None = None,
        blocks: tf.Tensor | None = None,
    ) -> None:
        self.diagonal, self.dense_block = diagonal, dense_block
        self.inverse_root: Any = None if dense_block is None else inverse_cholesky(blocks)

    def _with_head(
        self, function: Callable[[tf.Tensor], tf.Tensor], weights: tf.Tensor, rest: tf.Tensor
    ) -> tf.Tensor:
        return rest if self.dense_block is None else self.dense_block.apply(function, weights, rest)

    def log_det(self) -> tf.Tensor:
        """log |P|."""
        if self.dense_block is None:
            return tf.reduce_sum(tf.math.log(self.diagonal))
        own = -2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(self.inverse_root)))
        return own + tf.reduce_sum(tf.math.log(self.diagonal) * self.dense_block.outside)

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


class Blocks(NamedTuple):
    """The covariance within a dense_block, as `matrices` = rootsᵀ roots, both [B, K, K]."""

    dense_block: DenseBlock
    roots: tf.Tensor
    matrices: tf.Tensor


class Covariance(NamedTuple):
    """S = (⊗ roots) diag(scales) (⊗ roots)ᵀ + blocks, which is the form that every family takes."""

    roots: Sequence[tf.Tensor]  # each [M_d, M_d]; empty for identities
    scales: tf.Tensor  # [M_1, ..., M_D]
    log_det: tf.Tensor
    blocks: Blocks | None = None

    def trace(self) -> tf.Tensor:
        """tr(S)."""
        if self.roots:
            norms = [tf.reduce_sum(tf.square(root), 0) for root in self.roots]
            return tf.reduce_sum(self.scales * outer(norms))
        own = 0.0 if self.blocks is None else tf.reduce_sum(tf.square(self.blocks.roots))
        return tf.reduce_sum(self.scales) + own

    def scale(self, noise: tf.Tensor) -> tf.Tensor:
        """Draws with covariance S, from standard normal ones [count, M_1, ..., M_D]."""
        scaled = tf.sqrt(self.scales) * noise
        if self.roots:
            return kron_matvec(self.roots, tf.experimental.numpy.moveaxis(scaled, 0, -1))
        if self.blocks is None:
            return scaled
        dense_block, roots, _ = self.blocks
        return dense_block.apply(lambda own: tf.matmul(roots, own, transpose_a=True), noise, scaled)


class CovarianceFamily(Module, abc.ABC):
    """The free parameters of a covariance over weights of shape [M_1, ..., M_D]."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()

    @staticmethod
    @abc.abstractmethod
    def num_parameters(shape: Sequence[int]) -> int:
        """How many free parameters there would be."""

    @abc.abstractmethod
    def __call__(self, precision: Precision) -> Covariance:
        """The covariance that the parameters stand for."""

    @abc.abstractmethod
    def turn(self, turns: Sequence[tf.Tensor], old: Covariance, precision: Precision) -> None:
        """Come as close to `old` as the family can, after the weights are rotated by ⊗ turns."""

    @abc.abstractmethod
    def reset(self, precision: Precision) -> None:
        """Return to the starting covariance."""


class Diagonal(CovarianceFamily):
    """S = L⁻ᵀ diag(exp(r)) L⁻¹ for the precision L Lᵀ, which is diagonal but for its block."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape)
        self.log_ratio = Parameter(np.zeros(shape))

    @staticmethod
    def num_parameters(shape: Sequence[int]) -> int:
        return math.prod(shape)

    def __call__(self, precision: Precision) -> Covariance:
        log_ratio = tf.convert_to_tensor(self.log_ratio)
        log_det = tf.reduce_sum(log_ratio) - precision.log_det()
        scales, dense_block = tf.exp(log_ratio) / precision.diagonal, precision.dense_block
        if dense_block is None:
            return Covariance((), scales, log_det)
        roots = tf.exp(dense_block.take(log_ratio) / 2) * precision.inverse_root
        blocks = Blocks(dense_block, roots, tf.matmul(roots, roots, transpose_a=True))
        return Covariance((), scales * dense_block.outside, log_det, blocks)

    def turn(self, turns: Sequence[tf.Tensor], old: Covariance, precision: Precision) -> None:
        self.log_ratio.assign(kron_matvec([tf.square(turn) for turn in turns], self.log_ratio))

    def reset(self, precision: Precision) -> None:
        self.log_ratio.assign(tf.zeros_like(self.log_ratio))


class Full(CovarianceFamily):
    """S = precision^(−1/2) L Lᵀ precision^(−1/2), over one dense factor."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape)
        (size,) = shape
        self.root = Parameter(np.eye(size), transform=triangular())

    @staticmethod
    def num_parameters(shape: Sequence[int]) -> int:
        return math.prod(shape) * (math.prod(shape) + 1) // 2

    def __call__(self, precision: Precision) -> Covariance:
        root = tf.math.rsqrt(precision.diagonal)[:, None] * self.root
        log_det = tf.reduce_sum(tf.math.log(tf.square(tf.linalg.diag_part(root))))
        return Covariance([root], tf.ones_like(precision.diagonal), log_det)

    def turn(self, turns: Sequence[tf.Tensor], old: Covariance, precision: Precision) -> None:
        root = tf.sqrt(precision.diagonal)[:, None] * tf.matmul(turns[0], old.roots[0])
        self.root.assign(tf.transpose(tf.linalg.qr(tf.transpose(root)).r))

    def reset(self, precision: Precision) -> None:
        self.root.assign(np.eye(self.root.shape[0]))


def _held(value: Array) -> tf.Variable:
    return tf.Variable(value, trainable=False)


def _unfold(tensor: Array, axis: int) -> Array:
    """The matrix with a row for each index along `axis`."""
    return np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)


class KroneckerSum(CovarianceFamily):
    """
    S = ⊗ S_d + ⊗ S′_d, the family of John and Hensman.

    Any two positive definite matrices are A Aᵀ and A diag(e) Aᵀ for some A and e. With those as
    the parameters S = (⊗ A)(1 + ⊗ e)(⊗ A)ᵀ, whose determinant needs no eigendecomposition.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape)
        # A = held root · (I + steps ∘ root), and log e = held log ratio + steps ∘ log ratio.
        self.roots = [Parameter(np.zeros((size, size))) for size in shape]
        self.log_ratios = [Parameter(np.zeros(size)) for size in shape]
        self.held_roots = [_held(np.eye(size)) for size in shape]
        self.held_log_ratios = [_held(np.zeros(size)) for size in shape]
        self.root_steps = [_held(np.ones((size, size))) for size in shape]
        self.ratio_steps = [_held(np.ones(size)) for size in shape]

    @staticmethod
    def num_parameters(shape: Sequence[int]) -> int:
        return sum(size * (size + 1) for size in shape)

    def _log_ratios(self) -> list[tf.Tensor]:
        parts = zip(self.held_log_ratios, self.ratio_steps, self.log_ratios, strict=True)
        return [held + steps * free for held, steps, free in parts]

    def __call__(self, precision: Precision) -> Covariance:
        parts = zip(self.held_roots, self.root_steps, self.roots, strict=True)
        roots = [held + tf.matmul(held, steps * free) for held, steps, free in parts]
        second = outer([tf.exp(log_ratio) for log_ratio in self._log_ratios()])
        log_det = tf.reduce_sum(tf.math.log1p(second))
        for root in roots:
            log_det += 2 * second.shape.num_elements() / root.shape[0] * tf.linalg.slogdet(root)[1]
        return Covariance(roots, 1 + second, log_det)

    def _hold(self, roots: Sequence[Any], log_ratios: Sequence[Any], precision: Precision) -> None:
        """Centre the free parameters on these values, with steps from the ELBO's curvature."""
        second = outer([tf.exp(log_ratio) for log_ratio in log_ratios]).numpy()
        squares = [tf.square(tf.transpose(root)) for root in roots]
        weights = kron_matvec(squares, precision.diagonal).numpy()
        for axis, (root, log_ratio) in enumerate(zip(roots, log_ratios, strict=True)):
            ratio = _unfold(second, axis)
            self.held_roots[axis].assign(root)
            self.held_log_ratios[axis].assign(log_ratio)
            self.root_steps[axis].assign((2 * _unfold(weights, axis) @ (1 + ratio).T) ** -0.5)
            self.ratio_steps[axis].assign((1 + np.sum(ratio / (1 + ratio) ** 2, 1) / 2) ** -0.5)
        for parameter in self.parameters:
            parameter.assign(tf.zeros_like(parameter))

    def turn(self, turns: Sequence[tf.Tensor], old: Covariance, precision: Precision) -> None:
        self._hold(list(map(tf.matmul, turns, old.roots)), self._log_ratios(), precision)

    def reset(self, precision: Precision) -> None:
        """Start from the two diagonal terms whose sum is nearest in KL to what is expected."""
        expected = precision.diagonal.numpy()
        shape = expected.shape
        # A weight is uncertain if the data say little on any one axis. So the terms start by
        # covering alternate axes; with like slopes they settle in a far worse optimum.
        first = [np.ones(size) for size in shape]
        second = [np.exp((-1) ** i * np.linspace(-4, 4, size)) for i, size in enumerate(shape)]
        for _, axis in itertools.product(range(20), range(len(shape))):
            terms = [_unfold(outer(vectors).numpy(), axis) for vectors in (first, second)]
            for vectors, term in zip((first, second), terms, strict=True):
                shares = np.sum(term / sum(terms), axis=1)
                vectors[axis] *= shares / np.sum(term * _unfold(expected, axis), axis=1)
        log_ratios = [np.log(b / a) for a, b in zip(first, second, strict=True)]
        self._hold([np.diag(np.sqrt(a)) for a in first], log_ratios, precision)


FAMILIES: dict[str, type[CovarianceFamily]] = {
    "diagonal": Diagonal,
    "block": Diagonal,
    "kronecker": KroneckerSum,
    "full": Full,
}
