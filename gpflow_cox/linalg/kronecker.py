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

_LARGEST_PAIR_TABLE = 2**23


class Tucker(NamedTuple):
    """The function Σ core[i, j, ...] a_i(x_1) b_j(x_2) ..., with a, b, ... given at some rows."""

    core: tf.Tensor  # [M_1, ..., M_D]
    columns: Sequence[tf.Tensor]  # each [N_d, M_d]


def outer(vectors: Sequence[TensorType]) -> tf.Tensor:
    """The outer product [M_1, ..., M_D] of D vectors."""
    first, *rest = map(tf.convert_to_tensor, vectors)
    return functools.reduce(lambda left, right: tf.expand_dims(left, -1) * right, rest, first)


def kron(matrices: Sequence[tf.Tensor]) -> tf.Tensor:
    """The dense Kronecker product, for the callers that must have one."""

    def pair(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
        product = left[:, None, :, None] * right[None, :, None, :]
        return tf.reshape(product, tf.shape(left) * tf.shape(right))

    return functools.reduce(pair, matrices)


def row_kron(matrices: Sequence[tf.Tensor]) -> tf.Tensor:
    """The Kronecker product taken row by row: matrices [N, M_d] give [N, ∏ M_d]."""

    def pair(left: tf.Tensor, right: tf.Tensor) -> tf.Tensor:
        product = tf.expand_dims(left, 2) * tf.expand_dims(right, 1)
        return tf.reshape(product, [-1, left.shape[1] * right.shape[1]])

    return functools.reduce(pair, matrices)


def kron_matvec(matrices: Sequence[TensorType | None], core: TensorType) -> tf.Tensor:
    """
    (⊗ matrices) core: matrices [N_d, M_d] take [M_1, ..., M_D] to [N_1, ..., N_D].

    None stands for an identity. Further axes of the core come out first.
    """
    if all(matrix is None for matrix in matrices) and len(core.shape) == len(matrices):
        return core
    shape, rows = core.shape, []
    for axis, matrix in enumerate(matrices):
        # Each product consumes the first axis and appends the new one, so nothing is transposed.
        if matrix is None:
            core = tf.transpose(tf.reshape(core, [shape[axis], -1]))
            rows.append(shape[axis])
        else:
            core = tf.reshape(core, [matrix.shape[1], -1])
            core = tf.matmul(core, matrix, transpose_a=True, transpose_b=True)
            rows.append(tf.shape(matrix)[0] if matrix.shape[0] is None else matrix.shape[0])
    return tf.reshape(core, [*shape[len(matrices) :], *rows])


def _width(shape: Sequence[int], cut: int) -> int:
    return math.prod(shape[:cut]) + math.prod(shape[cut:])


def _split(shape: Sequence[int]) -> int:
    """Where to cut the axes in two so that the two sides hold fewest numbers."""
    return min(range(1, len(shape)), key=lambda cut: _width(shape, cut))


def contract_rows(function: Tucker) -> tf.Tensor:
    """
    The function's values [N] at N points, where row n of every matrix belongs to point n.

    A core with a further axis of length S stands for S functions, and gives [S, N].
    """
    core, columns = function
    if len(core.shape) > len(columns):
        first, *rest = columns
        values = tf.matmul(first, tf.reshape(core, [first.shape[1], -1]))
        if rest:
            values = tf.reshape(values, [-1, math.prod(core.shape[1:-1]), core.shape[-1]])
            values = tf.matmul(row_kron(rest)[:, None], values)[:, 0]
        return tf.transpose(values)
    if len(columns) == 1:
        return tf.linalg.matvec(columns[0], core)
    cut = _split(core.shape)
    left, right = row_kron(columns[:cut]), row_kron(columns[cut:])
    core = tf.reshape(core, [left.shape[1], right.shape[1]])
    if left.shape[1] < right.shape[1]:
        return tf.reduce_sum(left * tf.matmul(right, core, transpose_b=True), axis=1)
    return tf.reduce_sum(tf.matmul(left, core) * right, axis=1)


def contraction_width(shape: Sequence[int]) -> int:
    """About how many numbers `contract_rows` holds for each point."""
    return sum(shape) + (_width(shape, _split(shape)) if len(shape) > 1 else 0)


def weighted_gram(function: Tucker) -> tf.Tensor:
    """B diag(core) Bᵀ [N, N], where B = row_kron(columns) is formed one slab at a time."""
    core, (first, *rest) = function
    if not rest:
        return tf.matmul(first * core, first, transpose_b=True)
    slab = row_kron(rest)

    def add(total: tf.Tensor, index: tuple[tf.Tensor, tf.Tensor]) -> tf.Tensor:
        column, weights = index
        rows = column[:, None] * slab
        return total + tf.matmul(rows * weights, rows, transpose_b=True)

    zero = tf.zeros([tf.shape(first)[0]] * 2, first.dtype)
    indices = (tf.transpose(first), tf.reshape(core, [first.shape[1], -1]))
    return tf.foldl(add, indices, zero, parallel_iterations=1)


def kron_rows(
    matrices: Sequence[TensorType], rows: tf.Tensor, *, transpose: bool = False
) -> tf.Tensor:
    """
    `kron_matvec` on flat rows: [S, ∏ M_d] gives [S, ∏ N_d]. It holds two arrays at a time.

    :param transpose: apply the transposes of the matrices.
    """
    summed, kept = (0, 1) if transpose else (1, 0)
    if len(matrices) == 1:
        return tf.matmul(rows, matrices[0], transpose_b=not transpose)
    rows = rows if rows.shape[0] == 1 else tf.transpose(rows)
    for matrix in matrices:
        rows = tf.matmul(tf.reshape(rows, [matrix.shape[summed], -1]), matrix, True, not transpose)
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
    """Bᵀ diag(weights) B [M, M], where B = ⊗ matrices has a row for each of the flat weights."""
    sizes = [matrix.shape[1] for matrix in matrices]

    # Summing over an axis leaves a pair of indices in its place, so those that shrink go first. But
    # only the last matrix is spared a table of its pairs of columns, which can be huge.
    def lateness(d: int) -> tuple[int, float]:
        rows = matrices[d].shape[0]
        return max(rows * sizes[d] ** 2, _LARGEST_PAIR_TABLE), sizes[d] ** 2 / rows

    order = sorted(range(len(sizes)), key=lateness)
    *others, last = (matrices[d] for d in order)
    core = tf.transpose(tf.reshape(weights, [matrix.shape[0] for matrix in matrices]), order)
    pairs = [tf.transpose(row_kron([matrix, matrix])) for matrix in others]
    core = tf.reshape(kron_matvec(pairs, core), [last.shape[0], -1])
    if last.shape[1] < core.shape[1]:
        gram = tf.matmul(row_kron([last, last]), core, transpose_a=True)
    else:
        gram = tf.matmul(last, row_kron([last, core]), transpose_a=True)

    # The pairs of indices become a row and a column. Axes of length 1 would only slow that.
    held = [d for d in (order[-1], *order[:-1]) if sizes[d] > 1]
    places = [2 * held.index(d) for d in sorted(held)]
    gram = tf.reshape(gram, [sizes[d] for d in held for _ in range(2)])
    gram = tf.transpose(gram, tf.constant([*places, *(place + 1 for place in places)], tf.int32))
    return tf.reshape(gram, [math.prod(sizes)] * 2)


def kron_diagonal(matrices: Sequence[tf.Tensor], core: tf.Tensor) -> tf.Tensor:
    """The flat diagonal of B core Bᵀ, where B = ⊗ matrices. It is the adjoint of `kron_gram`."""
    sizes = [matrix.shape[1] for matrix in matrices]
    # The pairs of the widest matrix's columns are never formed.
    *others, last = order = sorted(range(len(sizes)), key=sizes.__getitem__)
    held = [d for d in range(len(sizes)) if sizes[d] > 1]
    places = [held.index(d) + side * len(held) for d in order if d in held for side in range(2)]
    core = tf.transpose(
        tf.reshape(core, [sizes[d] for d in held] * 2), tf.constant(places, tf.int32)
    )
    pairs = [row_kron([matrices[d]] * 2) for d in others]
    core = kron_matvec(pairs, tf.reshape(core, [sizes[d] ** 2 for d in order]))
    core = tf.reshape(
        matrices[last] @ tf.reshape(core, [sizes[last], -1]), [*matrices[last].shape, -1]
    )
    values = tf.matmul(matrices[last][:, None], core)
    values = tf.reshape(values, [matrices[d].shape[0] for d in (last, *others)])
    return tf.reshape(tf.transpose(values, np.argsort([last, *others])), [-1])
