"""Evaluating a function of many rows in bounded memory, gradient included."""

from collections.abc import Callable, Sequence
from typing import TypeAlias, TypeVar

import tensorflow as tf

from .._core.devices import device_capacity, working_device
from .._core.graphs import custom_gradient

# A CPU is quickest on chunks that stay in its cache, and other devices on the largest ones.
_FLOATS_PER_CHUNK = 2**21
# The share of a device's memory for one chunk. Its gradient holds some ten times as much.
_SHARE_OF_MEMORY = 1 / 64
# GPU kernels index an array with 32 bits.
_MAX_FLOATS_PER_CHUNK = 2**28
_MIN_ROWS_PER_CHUNK = 64

_Nest = TypeVar("_Nest")
# A value for each row, and some running sums over all rows so far.
_RowsAndSums: TypeAlias = tuple[tf.Tensor, list[tf.Tensor]]


def batch_sizes(count: int, max_size: int) -> list[int]:
    """Return the sizes of the fewest batches that hold `count` items. Each holds at least one."""
    size = max(max_size, 1)
    return [min(size, count - start) for start in range(0, count, size)]


def floats_per_chunk() -> int:
    """Return how many numbers a chunk of work should hold, on the device that does it."""
    device = working_device()
    most = _FLOATS_PER_CHUNK if device.startswith("CPU") else _MAX_FLOATS_PER_CHUNK
    return min(int(_SHARE_OF_MEMORY * device_capacity(device)), most)


def _split(rows: tf.Tensor, max_size: int, filler: tf.Tensor) -> tf.Tensor:
    """Return rows [N, K] in chunks [C, n, K] of one size, as XLA needs, padded by `filler`."""
    num_rows = rows.shape[0] or tf.shape(rows)[0]
    count = (num_rows + max_size - 1) // max_size
    if tf.is_tensor(count):
        count = tf.maximum(count, 1)
    size = (num_rows + count - 1) // count
    padded = tf.concat([rows, tf.tile(filler, [count * size - num_rows, 1])], axis=0)
    return tf.reshape(padded, [count, size, rows.shape[1] or tf.shape(rows)[1]])


def _loop_over_chunks(
    body: Callable[[tf.Tensor, list[tf.Tensor]], _RowsAndSums],
    chunks: tf.Tensor,
    sums: list[tf.Tensor],
) -> _RowsAndSums:
    """Run `body(index, sums)` for each chunk. Return its joined values and its last sums."""
    count = tf.shape(chunks)[0]

    def step(i: tf.Tensor, parts: tf.TensorArray, sums: list[tf.Tensor]) -> tuple:
        part, sums = body(i, sums)
        return i + 1, parts.write(i, part), sums

    start = (0, tf.TensorArray(chunks.dtype, count), sums)
    _, parts, sums = tf.while_loop(
        lambda i, *_: i < count, step, start, parallel_iterations=1, maximum_iterations=count
    )
    values = parts.stack()
    shape = tf.shape(values)
    return tf.reshape(values, [shape[0] * shape[1], shape[2]]), sums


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
    size = max(floats_per_chunk() // width, _MIN_ROWS_PER_CHUNK)
    if X.shape[0] is not None and X.shape[0] <= size:
        return function(X, arguments)

    def apply(rows: tf.Tensor, flat: Sequence[tf.Tensor]) -> tf.Tensor:
        return function(rows, tf.nest.pack_sequence_as(arguments, flat))

    @custom_gradient
    def chunked(points: tf.Tensor, *flat: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        num_rows = tf.shape(points)[0]
        chunks = _split(points, size, points[:1])

        def gradient(upstream: tf.Tensor, variables: Sequence[tf.Variable] | None = None) -> object:
            sources = [*flat, *(variables or ())]
            upstream = tf.convert_to_tensor(upstream)
            by_chunk = _split(upstream, size, tf.zeros_like(upstream[:1]))

            def accumulate(index: tf.Tensor, sums: list[tf.Tensor]) -> _RowsAndSums:
                chunk = chunks[index]
                with tf.GradientTape() as tape:
                    tape.watch([chunk, *sources])
                    values = apply(chunk, flat)
                gradients = tape.gradient(
                    values, [chunk, *sources], by_chunk[index], unconnected_gradients="zero"
                )
                by_row, *terms = map(tf.convert_to_tensor, gradients)
                return by_row, list(map(tf.add, sums, terms))

            zeros = [tf.zeros_like(source) for source in sources]
            by_row, sums = _loop_over_chunks(accumulate, chunks, zeros)
            by_input = [tf.reshape(by_row[:num_rows], tf.shape(points)), *sums[: len(flat)]]
            return (by_input, sums[len(flat) :]) if variables else by_input

        constants = [tf.stop_gradient(tensor) for tensor in flat]
        values, _ = _loop_over_chunks(
            lambda index, sums: (apply(chunks[index], constants), sums), chunks, []
        )
        return tf.ensure_shape(values[:num_rows], [points.shape[0], None]), gradient

    # The identities keep a tensor that is passed twice from having its gradient counted twice.
    return chunked(X, *map(tf.identity, tf.nest.flatten(arguments)))
