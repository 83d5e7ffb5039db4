"""
The posterior covariance S of the weights, and the families in which it is optimised.

S is known to be near the inverse of a `Precision`, the prior's plus the Fisher information. On a
box that is diagonal. A polygon or an exposure couples the factors, but this matters only among the
weights that the data inform, which form a `DenseBlock`. Each `CovarianceFamily` measures its free
parameters against the precision, and gives a `Covariance`.
"""

import abc
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow import Module, Parameter
from gpflow.base import TensorType
from gpflow.utilities import triangular

from ..._core.checks import Array
from ...linalg.kronecker import kron_matvec, outer, row_kron
from ...linalg.orthonormal import inverse_cholesky


@dataclass(frozen=True)
class DenseBlock:
    """
    The best informed weights, among which the covariance is dense.

    They fall into B blocks of K weights. There is a block for each combination of functions from
    the factors that are not coupled, and it spans all combinations from those that are.

    :ivar shape: the number of functions of each factor.
    :ivar sizes: how many of them take part. They are the last ones, which are the best informed.
    :ivar coupled: the indices of the coupled factors.
    """

    shape: tuple[int, ...]
    sizes: tuple[int, ...]
    coupled: tuple[int, ...]

    @classmethod
    def within(cls, shape: Sequence[int], coupled: Sequence[int], budget: float) -> "DenseBlock":
        """Return the largest, in the proportions of `shape`, with B K³ at most `budget`³."""
        share = 1.0
        while True:
            sizes = tuple(math.ceil(share * size) for size in shape)
            block = cls(tuple(shape), sizes, tuple(coupled))
            if math.prod(sizes) * block.width**2 <= budget**3:
                return block
            share *= 0.99

    @property
    def width(self) -> int:
        """The number of weights in one block, K."""
        return math.prod(self.sizes[i] for i in self.coupled)

    @property
    def core_shape(self) -> list[int]:
        """How many `pairs` each factor has."""
        return [size**2 if i in self.coupled else size for i, size in enumerate(self.sizes)]

    @property
    def outside(self) -> Array:
        """A mask [M_1, ..., M_D], with 0 for the weights in the blocks and 1 for the others."""
        return np.pad(np.zeros(self.sizes), self._padding, constant_values=1)

    @property
    def _uncoupled(self) -> list[int]:
        return [i for i in range(len(self.shape)) if i not in self.coupled]

    @property
    def _padding(self) -> list[tuple[int, int]]:
        return [(total - size, 0) for total, size in zip(self.shape, self.sizes, strict=True)]

    def take(self, weights: tf.Tensor) -> tf.Tensor:
        """Return the blocks' entries [B, K, S] of S sets of weights [..., M_1, ..., M_D]."""
        last = [slice(-size, None) for size in self.sizes]
        inside = tf.reshape(weights, [-1, *self.shape])[(..., *last)]
        inside = tf.transpose(inside, [1 + i for i in (*self._uncoupled, *self.coupled)] + [0])
        return tf.reshape(inside, [math.prod(self.sizes) // self.width, self.width, -1])

    def put(self, values: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        """Return the weights, with the entries that `take` reads replaced by these values."""
        order = [*self._uncoupled, *self.coupled]
        inside = tf.reshape(values, [*(self.sizes[i] for i in order), -1])
        inside = tf.transpose(inside, [len(order), *np.argsort(order)])
        padded = tf.pad(inside, [(0, 0), *self._padding])
        return weights * self.outside + tf.reshape(padded, tf.shape(weights))

    def pairs(self, index: int, columns: tf.Tensor) -> tf.Tensor:
        """Return the products of any two of a factor's functions [N, M] that can share a block."""
        inside = columns[:, -self.sizes[index] :]
        return row_kron([inside, inside]) if index in self.coupled else tf.square(inside)

    def entries(self, index: int, matrix: tf.Tensor) -> tf.Tensor:
        """Return the entries of a factor's matrix [M, M] that belong to its `pairs`."""
        size = self.sizes[index]
        inside = matrix[-size:, -size:]
        return tf.reshape(inside, [-1]) if index in self.coupled else tf.linalg.diag_part(inside)

    def to_blocks(self, core: tf.Tensor) -> tf.Tensor:
        """Return matrices [B, K, K], from an entry for each combination of the factors' `pairs`."""
        shape, order = self._core_axes()
        split = tf.transpose(tf.reshape(core, shape), order)
        return tf.reshape(split, [-1, self.width, self.width])

    def to_core(self, blocks: tf.Tensor) -> tf.Tensor:
        """Undo `to_blocks`."""
        shape, order = self._core_axes()
        split = tf.reshape(blocks, [shape[i] for i in order])
        return tf.reshape(tf.transpose(split, np.argsort(order)), self.core_shape)

    def _core_axes(self) -> tuple[list[int], list[int]]:
        """Return the core's shape with two axes for a coupled factor, and their order in blocks."""
        factor_of_axis = sorted([*range(len(self.shape)), *self.coupled])
        blocks = [factor_of_axis.index(i) for i in self._uncoupled]
        rows = [factor_of_axis.index(i) for i in self.coupled]
        columns = [row + 1 for row in rows]
        return [self.sizes[i] for i in factor_of_axis], blocks + rows + columns


class Precision:
    """
    A matrix P = L Lᵀ that is diagonal but for a dense block. It acts on [..., M_1, ..., M_D].

    :param diagonal: the diagonal of P, [M_1, ..., M_D].
    :param blocks: the entries [B, K, K] of P within the `dense_block`, if there is one.
    :ivar inverse_root: L⁻¹ for those blocks.
    """

    def __init__(
        self,
        diagonal: tf.Tensor,
        dense_block: DenseBlock | None = None,
        blocks: tf.Tensor | None = None,
    ) -> None:
        self.diagonal = diagonal
        self.dense_block = dense_block
        self.inverse_root: tf.Tensor = None if dense_block is None else inverse_cholesky(blocks)

    def log_det(self) -> tf.Tensor:
        """Return log |P|."""
        if self.dense_block is None:
            return tf.reduce_sum(tf.math.log(self.diagonal))
        inside = -2 * tf.reduce_sum(tf.math.log(tf.linalg.diag_part(self.inverse_root)))
        return inside + tf.reduce_sum(tf.math.log(self.diagonal) * self.dense_block.outside)

    def solve(self, weights: tf.Tensor) -> tf.Tensor:
        """Return P⁻¹ weights."""
        return self._apply(
            weights,
            weights / self.diagonal,
            lambda root, inside: tf.matmul(root, root @ inside, transpose_a=True),
        )

    def from_standard(self, values: tf.Tensor) -> tf.Tensor:
        """Return L⁻ᵀ values, which has covariance P⁻¹ if the values are standard normal."""
        return self._apply(
            values,
            values * tf.math.rsqrt(self.diagonal),
            lambda root, inside: tf.matmul(root, inside, transpose_a=True),
        )

    def to_standard(self, weights: tf.Tensor) -> tf.Tensor:
        """Return Lᵀ weights, which undoes `from_standard`."""
        return self._apply(
            weights,
            weights * tf.sqrt(self.diagonal),
            lambda root, inside: tf.linalg.triangular_solve(root, inside, adjoint=True),
        )

    def _apply(
        self, values: tf.Tensor, by_diagonal: tf.Tensor, by_blocks: Callable[..., tf.Tensor]
    ) -> tf.Tensor:
        """Return `by_diagonal`, but in the dense block `by_blocks` of L⁻¹ and the values there."""
        block = self.dense_block
        if block is None:
            return by_diagonal
        return block.put(by_blocks(self.inverse_root, block.take(values)), by_diagonal)


class Blocks(NamedTuple):
    """The covariance within a dense block, as `matrices` = rootsᵀ roots, both [B, K, K]."""

    dense_block: DenseBlock
    roots: tf.Tensor
    matrices: tf.Tensor


class Covariance(NamedTuple):
    """
    S = (⊗ roots) diag(scales) (⊗ roots)ᵀ + blocks, which is the form that every family takes.

    :ivar roots: a matrix [M_d, M_d] for each factor, or none for identities, as with `blocks`.
    :ivar scales: the variances along the roots, [M_1, ..., M_D].
    :ivar log_det: log |S|.
    """

    roots: Sequence[tf.Tensor]
    scales: tf.Tensor
    log_det: tf.Tensor
    blocks: Blocks | None = None

    def trace(self) -> tf.Tensor:
        """Return tr(S)."""
        if self.roots:
            norms = [tf.reduce_sum(tf.square(root), 0) for root in self.roots]
            return tf.reduce_sum(self.scales * outer(norms))
        inside = 0.0 if self.blocks is None else tf.reduce_sum(tf.square(self.blocks.roots))
        return tf.reduce_sum(self.scales) + inside

    def scale(self, noise: tf.Tensor) -> tf.Tensor:
        """Return draws with covariance S, from standard normal ones [count, M_1, ..., M_D]."""
        scaled = tf.sqrt(self.scales) * noise
        if self.roots:
            return kron_matvec(self.roots, tf.experimental.numpy.moveaxis(scaled, 0, -1))
        if self.blocks is None:
            return scaled
        block, roots, _ = self.blocks
        return block.put(tf.matmul(roots, block.take(noise), transpose_a=True), scaled)


class CovarianceFamily(Module, abc.ABC):
    """The free parameters of a covariance over weights of shape [M_1, ..., M_D]."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()

    @staticmethod
    @abc.abstractmethod
    def num_parameters(shape: Sequence[int]) -> int:
        """Return how many free parameters there would be."""

    @abc.abstractmethod
    def __call__(self, precision: Precision) -> Covariance:
        """Return the covariance that the parameters stand for."""

    @abc.abstractmethod
    def rotate(self, rotations: Sequence[tf.Tensor], old: Covariance, precision: Precision) -> None:
        """Come as close to `old` as the family can, after the weights become (⊗ rotations) w."""

    @abc.abstractmethod
    def reset(self, precision: Precision) -> None:
        """Go back to the starting covariance, which is near the inverse of the precision."""


class Diagonal(CovarianceFamily):
    """S = L⁻ᵀ diag(exp(log_ratio)) L⁻¹, where L Lᵀ is the precision."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape)
        self.log_ratio = Parameter(np.zeros(shape))

    @staticmethod
    def num_parameters(shape: Sequence[int]) -> int:
        return math.prod(shape)

    def __call__(self, precision: Precision) -> Covariance:
        log_ratio = tf.convert_to_tensor(self.log_ratio)
        log_det = tf.reduce_sum(log_ratio) - precision.log_det()
        scales = tf.exp(log_ratio) / precision.diagonal
        block = precision.dense_block
        if block is None:
            return Covariance((), scales, log_det)
        roots = tf.exp(block.take(log_ratio) / 2) * precision.inverse_root
        blocks = Blocks(block, roots, tf.matmul(roots, roots, transpose_a=True))
        return Covariance((), scales * block.outside, log_det, blocks)

    def rotate(self, rotations: Sequence[tf.Tensor], old: Covariance, precision: Precision) -> None:
        self.log_ratio.assign(kron_matvec(list(map(tf.square, rotations)), self.log_ratio))

    def reset(self, precision: Precision) -> None:
        self.log_ratio.assign(tf.zeros_like(self.log_ratio))


class Full(CovarianceFamily):
    """S = P^(−1/2) root rootᵀ P^(−1/2) over a single factor, whose precision P is diagonal."""

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape)
        (size,) = shape
        self.root = Parameter(np.eye(size), transform=triangular())

    @staticmethod
    def num_parameters(shape: Sequence[int]) -> int:
        return math.comb(math.prod(shape) + 1, 2)

    def __call__(self, precision: Precision) -> Covariance:
        root = tf.math.rsqrt(precision.diagonal)[:, None] * self.root
        log_det = tf.reduce_sum(tf.math.log(tf.square(tf.linalg.diag_part(root))))
        return Covariance([root], tf.ones_like(precision.diagonal), log_det)

    def rotate(self, rotations: Sequence[tf.Tensor], old: Covariance, precision: Precision) -> None:
        root = tf.sqrt(precision.diagonal)[:, None] * tf.matmul(rotations[0], old.roots[0])
        self.root.assign(tf.transpose(tf.linalg.qr(tf.transpose(root)).r))

    def reset(self, precision: Precision) -> None:
        self.root.assign(np.eye(self.root.shape[0]))


class KroneckerSum(CovarianceFamily):
    """
    S = ⊗ S_d + ⊗ S′_d, the family of John and Hensman (2018, section 4.4).

    Any two positive definite matrices are A Aᵀ and A diag(e) Aᵀ for some A and e. With those as
    the parameters S = (⊗ A)(1 + ⊗ e)(⊗ A)ᵀ, whose determinant needs no eigendecomposition.

    The free parameters are scaled steps from values that are held while an optimiser runs:

        A = held root · (I + root steps ∘ root),  log e = held log ratio + ratio steps ∘ log ratio.
    """

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__(shape)
        self.roots = [Parameter(np.zeros((size, size))) for size in shape]
        self.log_ratios = [Parameter(np.zeros(size)) for size in shape]
        self.held_roots = [untrained(np.eye(size)) for size in shape]
        self.held_log_ratios = [untrained(np.zeros(size)) for size in shape]
        self.root_steps = [untrained(np.ones((size, size))) for size in shape]
        self.ratio_steps = [untrained(np.ones(size)) for size in shape]

    @staticmethod
    def num_parameters(shape: Sequence[int]) -> int:
        return sum(size * (size + 1) for size in shape)

    def __call__(self, precision: Precision) -> Covariance:
        parts = zip(self.held_roots, self.root_steps, self.roots, strict=True)
        roots = [held + tf.matmul(held, steps * free) for held, steps, free in parts]
        ratios = outer(list(map(tf.exp, self._log_ratios())))
        log_det = tf.reduce_sum(tf.math.log1p(ratios))
        for root in roots:
            log_det += 2 * ratios.shape.num_elements() / root.shape[0] * tf.linalg.slogdet(root)[1]
        return Covariance(roots, 1 + ratios, log_det)

    def rotate(self, rotations: Sequence[tf.Tensor], old: Covariance, precision: Precision) -> None:
        self._centre(list(map(tf.matmul, rotations, old.roots)), self._log_ratios(), precision)

    def reset(self, precision: Precision) -> None:
        """Start from the two diagonal terms whose sum is nearest in KL to the inverse precision."""
        diagonal = precision.diagonal.numpy()
        shape = diagonal.shape
        # A weight is uncertain if the data say little on any one axis. So the terms start by
        # covering alternate axes; with like slopes they settle in a far worse optimum.
        first = [np.ones(size) for size in shape]
        second = [np.exp((-1) ** i * np.linspace(-4, 4, size)) for i, size in enumerate(shape)]
        for _, axis in itertools.product(range(20), range(len(shape))):
            terms = [_unfold(outer(vectors).numpy(), axis) for vectors in (first, second)]
            for vectors, term in zip((first, second), terms, strict=True):
                shares = np.sum(term / sum(terms), axis=1)
                vectors[axis] *= shares / np.sum(term * _unfold(diagonal, axis), axis=1)
        log_ratios = [np.log(b / a) for a, b in zip(first, second, strict=True)]
        self._centre([np.diag(np.sqrt(variances)) for variances in first], log_ratios, precision)

    def _log_ratios(self) -> list[tf.Tensor]:
        """Return log e for each factor."""
        parts = zip(self.held_log_ratios, self.ratio_steps, self.log_ratios, strict=True)
        return [held + steps * free for held, steps, free in parts]

    def _centre(
        self, roots: Sequence[TensorType], log_ratios: Sequence[TensorType], precision: Precision
    ) -> None:
        """Centre the free parameters on these A and log e, with steps from the ELBO's curvature."""
        ratios = outer(list(map(tf.exp, log_ratios))).numpy()
        squares = [tf.square(tf.transpose(root)) for root in roots]
        along_roots = kron_matvec(squares, precision.diagonal).numpy()
        for axis, root in enumerate(roots):
            ratio = _unfold(ratios, axis)
            self.held_roots[axis].assign(root)
            self.held_log_ratios[axis].assign(log_ratios[axis])
            self.root_steps[axis].assign((2 * _unfold(along_roots, axis) @ (1 + ratio).T) ** -0.5)
            self.ratio_steps[axis].assign((1 + np.sum(ratio / (1 + ratio) ** 2, 1) / 2) ** -0.5)
        for parameter in self.parameters:
            parameter.assign(tf.zeros_like(parameter))


# By the models' argument `covariance`. With "block" the precision also has a dense block.
FAMILIES: dict[str, type[CovarianceFamily]] = {
    "diagonal": Diagonal,
    "block": Diagonal,
    "kronecker": KroneckerSum,
    "full": Full,
}


def untrained(value: TensorType | float) -> tf.Variable:
    """Return a variable that no optimiser moves, but that `renew` can change under a trace."""
    return tf.Variable(value, trainable=False, dtype=tf.float64)


def _unfold(tensor: Array, axis: int) -> Array:
    """Return a tensor as a matrix, with a row for each index along `axis`."""
    return np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1)
