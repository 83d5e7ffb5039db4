"""Evaluating a function of many rows in bounded memory, gradient included."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import tensorflow as tf

from .._core.graphs import custom_gradient, is_traced_for_xla

_FLOATS_PER_CHUNK = 2**21
_MIN_ROWS_PER_CHUNK = 64

_Nest = TypeVar("_Nest")
# A value for each row, and some running sums over all rows so far.
_RowsAndSums: TypeAlias = tuple[tf.Tensor, list[tf.Tensor]]


def batch_sizes(count: int, max_size: int) -> list[int]:
    """Return the sizes of the fewest batches that hold `count` items. Each holds at least one."""
    size = max(max_size, 1)
    return [min(size, count - start) for start in range(0, count, size)]


def _loop_over_chunks(
    body: Callable[[slice, list[tf.Tensor]], _RowsAndSums],
    X: tf.Tensor,
    size: int,
    sums: list[tf.Tensor],
) -> _RowsAndSums:
    """Run `body(rows, sums)` on each chunk of `X`. Return its joined values and its last sums."""
    count = tf.maximum((tf.shape(X)[0] + size - 1) // size, 1)

    def step(i: tf.Tensor, parts: tf.TensorArray, sums: list[tf.Tensor]) -> tuple:
        part, sums = body(slice(i * size, (i + 1) * size), sums)
        return i + 1, parts.write(i, part), sums

    start = (0, tf.TensorArray(X.dtype, count, infer_shape=False), sums)
    _, parts, sums = tf.while_loop(lambda i, *_: i < count, step, start, parallel_iterations=1)
    return parts.concat(), sums


def map_rows(
    function: Callable[[tf.Tensor, _Nest], tf.Tensor], X: tf.Tensor, arguments: _Nest, width: int
) -> tf.Tensor:
    """
    Return `function(X, arguments)`, computed a chunk of rows at a time.

    The backward pass computes each chunk again instead of keeping its intermediate results.

    :param function: takes rows [n, D] and `arguments` to [n, K]. It may read variables, but any
        other tensor that needs a gradient must come through `arguments`.
    :param arguments: a nest of tensors.
    :param width: about how many numbers `function` holds for each row.
    """
    size = max(_FLOATS_PER_CHUNK // width, _MIN_ROWS_PER_CHUNK)
    # XLA cannot compile a loop whose last chunk is shorter than the others.
    if is_traced_for_xla() or (X.shape[0] is not None and X.shape[0] <= size):
        return function(X, arguments)

    def apply(rows: tf.Tensor, flat: Sequence[tf.Tensor]) -> tf.Tensor:
        return function(rows, tf.nest.pack_sequence_as(arguments, flat))

    @custom_gradient
    def chunked(points: tf.Tensor, *flat: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        def gradient(upstream: tf.Tensor, variables: Sequence[tf.Variable] | None = None) -> object:
            sources = [*flat, *(variables or ())]

            def accumulate(rows: slice, sums: list[tf.Tensor]) -> _RowsAndSums:
                chunk = points[rows]
                with tf.GradientTape() as tape:
                    tape.watch([chunk, *sources])
                    values = apply(chunk, flat)
                gradients = tape.gradient(
                    values, [chunk, *sources], upstream[rows], unconnected_gradients="zero"
                )
                by_row, *terms = map(tf.convert_to_tensor, gradients)
                return by_row, list(map(tf.add, sums, terms))

            zeros = [tf.zeros_like(source) for source in sources]
            by_row, sums = _loop_over_chunks(accumulate, X, size, zeros)
            by_input = [tf.reshape(by_row, tf.shape(points)), *sums[: len(flat)]]
            return (by_input, sums[len(flat) :]) if variables else by_input

        constants = [tf.stop_gradient(tensor) for tensor in flat]
        values, _ = _loop_over_chunks(
            lambda rows, sums: (apply(points[rows], constants), sums), X, size, []
        )
        return tf.ensure_shape(values, [points.shape[0], None]), gradient

    # The identities keep a tensor that is passed twice from having its gradient counted twice.
    return chunked(X, *map(tf.identity, tf.nest.flatten(arguments)))
