"""
Kronecker products that are never formed.

A vector of length ∏ M_d is held as a tensor [M_1, ..., M_D], so the last factor varies fastest.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.base import TensorType

# A table of a matrix's pairs of columns is no burden up to this many entries.
_MAX_PAIR_TABLE = 2**23


class Tucker(NamedTuple):
    """
    The function Σ core[i, j, ...] a_i(x_1) b_j(x_2) ..., with a, b, ... given at some rows.

    :ivar core: [M_1, ..., M_D].
    :ivar columns: the values of a, b, ..., each [N_d, M_d].
    """

    core: tf.Tensor
    columns: Sequence[tf.Tensor]


def outer(vectors: Sequence[TensorType]) -> tf.Tensor:
    """Return the outer product [M_1, ..., M_D] of D vectors."""
    tensors = [tf.convert_to_tensor(vector) for vector in vectors]
    return functools.reduce(lambda left, right: tf.expand_dims(left, -1) * right, tensors)


def flat_outer(vectors: Sequence[TensorType]) -> tf.Tensor:
    """Return the Kronecker product [∏ M_d] of D vectors."""
    return tf.reshape(outer(vectors), [-1])


def kron(matrices: Sequence[tf.Tensor]) -> tf.Tensor:
    """Return the dense Kronecker product, for the callers that must have one."""

    def pair(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
        product = left[:, None, :, None] * right[None, :, None, :]
        return tf.reshape(product, tf.shape(left) * tf.shape(right))

    return functools.reduce(pair, matrices)


def row_kron(
    matrices: Sequence[tf.Tensor],
    combine: Callable[[tf.Tensor, tf.Tensor], tf.Tensor] = tf.multiply,
) -> tf.Tensor:
    """
    Return the Kronecker product taken row by row: matrices [N, M_d] give [N, ∏ M_d].

    :param combine: what takes the place of multiplication.
    """

    def pair(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
        product = combine(tf.expand_dims(left, 2), tf.expand_dims(right, 1))
        return tf.reshape(product, [-1, left.shape[1] * right.shape[1]])

    return functools.reduce(pair, matrices)


def kron_matvec(matrices: Sequence[TensorType | None], core: TensorType) -> tf.Tensor:
    """
    Return (⊗ matrices) core: matrices [N_d, M_d] take [M_1, ..., M_D] to [N_1, ..., N_D].

    None stands for an identity. Further axes of the core come out first.
    """
    if all(matrix is None for matrix in matrices) and len(core.shape) == len(matrices):
        return core
    shape = core.shape
    new_shape = []
    for axis, matrix in enumerate(matrices):
        # Each product consumes the first axis and appends the new one, so nothing is transposed.
        if matrix is None:
            core = tf.transpose(tf.reshape(core, [shape[axis], -1]))
            new_shape.append(shape[axis])
        else:
            core = tf.reshape(core, [matrix.shape[1], -1])
            core = tf.matmul(core, matrix, transpose_a=True, transpose_b=True)
            new_shape.append(tf.shape(matrix)[0] if matrix.shape[0] is None else matrix.shape[0])
    return tf.reshape(core, [*shape[len(matrices) :], *new_shape])


def _width(shape: Sequence[int], cut: int) -> int:
    """Return how many numbers the two sides of a cut through the axes hold."""
    return math.prod(shape[:cut]) + math.prod(shape[cut:])


def _best_cut(shape: Sequence[int]) -> int:
    """Return where to cut the axes in two so that the two sides hold fewest numbers."""
    return min(range(1, len(shape)), key=lambda cut: _width(shape, cut))


def contract_rows(function: Tucker) -> tf.Tensor:
    """
    Return the function's values [N] at N points, where row n of every matrix belongs to point n.

    A core with a further axis of length S stands for S functions, and gives [S, N].
    """
    core, columns = function
    if len(core.shape) > len(columns):
        first, *others = columns
        values = tf.matmul(first, tf.reshape(core, [first.shape[1], -1]))
        if others:
            values = tf.reshape(values, [-1, math.prod(core.shape[1:-1]), core.shape[-1]])
            values = tf.matmul(row_kron(others)[:, None], values)[:, 0]
        return tf.transpose(values)
    if len(columns) == 1:
        return tf.linalg.matvec(columns[0], core)
    cut = _best_cut(core.shape)
    left = row_kron(columns[:cut])
    right = row_kron(columns[cut:])
    core = tf.reshape(core, [left.shape[1], right.shape[1]])
    if left.shape[1] < right.shape[1]:
        return tf.reduce_sum(left * tf.matmul(right, core, transpose_b=True), axis=1)
    return tf.reduce_sum(tf.matmul(left, core) * right, axis=1)


def contraction_width(shape: Sequence[int]) -> int:
    """Return about how many numbers `contract_rows` holds for each point."""
    return sum(shape) + (_width(shape, _best_cut(shape)) if len(shape) > 1 else 0)


def weighted_gram(function: Tucker) -> tf.Tensor:
    """Return B diag(core) Bᵀ [N, N], where B = row_kron(columns) is formed one slab at a time."""
    core, (first, *others) = function
    if not others:
        return tf.matmul(first * core, first, transpose_b=True)
    slab = row_kron(others)

    def add(total: tf.Tensor, layer: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        column, weights = layer
        rows = column[:, None] * slab
        return total + tf.matmul(rows * weights, rows, transpose_b=True)

    zero = tf.zeros([tf.shape(first)[0]] * 2, first.dtype)
    layers = (tf.transpose(first), tf.reshape(core, [first.shape[1], -1]))
    return tf.foldl(add, layers, zero, parallel_iterations=1)


def kron_rows(
    matrices: Sequence[TensorType], rows: tf.Tensor, *, transpose: bool = False
) -> tf.Tensor:
    """
    Return (⊗ matrices) times each of some flat rows: [S, ∏ M_d] gives [S, ∏ N_d].

    Unlike `kron_matvec` on the reshaped rows, this holds only two arrays at a time.

    :param transpose: apply the transposes of the matrices.
    """
    summed, kept = (0, 1) if transpose else (1, 0)
    if len(matrices) == 1:
        return tf.matmul(rows, matrices[0], transpose_b=not transpose)
    if rows.shape[0] != 1:
        rows = tf.transpose(rows)
    for matrix in matrices:
        rows = tf.reshape(rows, [matrix.shape[summed], -1])
        rows = tf.matmul(rows, matrix, transpose_a=True, transpose_b=not transpose)
    return tf.reshape(rows, [-1, math.prod(matrix.shape[kept] for matrix in matrices)])


def kron_apply(
    operators: Sequence[Callable[[tf.Tensor], tf.Tensor]], sizes: Sequence[int], rows: tf.Tensor
) -> tf.Tensor:
    """
    Return `kron_rows` for factors that are known only as linear functions.

    :param operators: each takes rows [R, M_d] to rows [R, N_d].
    :param sizes: the M_d.
    """
    if len(operators) == 1:
        return operators[0](rows)
    shape = list(sizes)
    for operator in reversed(operators):
        # The last axis is transformed and then moved to the front, which brings up the next.
        values = operator(tf.reshape(rows, [-1, shape.pop()]))
        rows = tf.transpose(tf.reshape(values, [-1, math.prod(shape), values.shape[1]]), [0, 2, 1])
        shape.insert(0, values.shape[1])
    return tf.reshape(rows, [-1, math.prod(shape)])


def kron_gram(matrices: Sequence[tf.Tensor], weights: tf.Tensor) -> tf.Tensor:
    """Return Bᵀ diag(weights) B [M, M], where B = ⊗ matrices has a row for each weight."""
    sizes = [matrix.shape[1] for matrix in matrices]

    # Summing over an axis leaves a pair of indices in its place, so those that shrink go first. But
    # only the last matrix is spared a table of its pairs of columns, which can be huge.
    def cost(d: int) -> tuple[int, float]:
        rows = matrices[d].shape[0]
        return max(rows * sizes[d] ** 2, _MAX_PAIR_TABLE), sizes[d] ** 2 / rows

    order = sorted(range(len(sizes)), key=cost)
    *others, last = (matrices[d] for d in order)
    core = tf.transpose(tf.reshape(weights, [matrix.shape[0] for matrix in matrices]), order)
    pairs = [tf.transpose(row_kron([matrix, matrix])) for matrix in others]
    core = tf.reshape(kron_matvec(pairs, core), [last.shape[0], -1])
    if last.shape[1] < core.shape[1]:
        gram = tf.matmul(row_kron([last, last]), core, transpose_a=True)
    else:
        gram = tf.matmul(last, row_kron([last, core]), transpose_a=True)

    # The pairs of indices become a row and a column. Axes of length 1 would only slow that.
    long_axes = [d for d in (order[-1], *order[:-1]) if sizes[d] > 1]
    places = [2 * long_axes.index(d) for d in sorted(long_axes)]
    gram = tf.reshape(gram, [sizes[d] for d in long_axes for _ in range(2)])
    gram = tf.transpose(gram, tf.constant([*places, *(place + 1 for place in places)], tf.int32))
    return tf.reshape(gram, [math.prod(sizes)] * 2)


def kron_diagonal(matrices: Sequence[tf.Tensor], core: tf.Tensor) -> tf.Tensor:
    """Return the flat diagonal of B core Bᵀ, where B = ⊗ matrices: the adjoint of `kron_gram`."""
    sizes = [matrix.shape[1] for matrix in matrices]
    order = sorted(range(len(sizes)), key=lambda d: sizes[d])
    *others, last = order

    # The row and the column become a pair of indices for each axis.
    long_axes = [d for d in range(len(sizes)) if sizes[d] > 1]
    places = [long_axes.index(d) for d in order if d in long_axes]
    permutation = [index for place in places for index in (place, place + len(long_axes))]
    core = tf.reshape(core, [sizes[d] for d in long_axes] * 2)
    core = tf.transpose(core, tf.constant(permutation, tf.int32))

    # The pairs of the widest matrix's columns are never formed.
    pairs = [row_kron([matrices[d]] * 2) for d in others]
    core = kron_matvec(pairs, tf.reshape(core, [sizes[d] ** 2 for d in order]))
    widest = matrices[last]
    core = tf.reshape(widest @ tf.reshape(core, [sizes[last], -1]), [*widest.shape, -1])
    values = tf.matmul(widest[:, None], core)
    values = tf.reshape(values, [matrices[d].shape[0] for d in (last, *others)])
    return tf.reshape(tf.transpose(values, np.argsort([last, *others])), [-1])
