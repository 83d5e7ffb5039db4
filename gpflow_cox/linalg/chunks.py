"""Evaluating a function of many rows in bounded memory, gradient included."""

from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf

from .._core.graphs import custom_gradient

_FLOATS_PER_CHUNK = 2**21


def map_rows(
    function: Callable[[tf.Tensor, Any], tf.Tensor], X: tf.Tensor, arguments: Any, width: int
) -> tf.Tensor:
    """
    `function(X, arguments)`, computed a chunk of rows at a time.

    The backward pass computes each chunk again instead of keeping its intermediate results.

    :param function: takes rows [n, D] and `arguments` to [n, K]. It may read variables, but any
        other tensor that needs a gradient must come through `arguments`.
    :param arguments: a nest of tensors.
    :param width: about how many numbers `function` holds for each row.
    """
    size = max(_FLOATS_PER_CHUNK // width, 64)
    if X.shape[0] is not None and X.shape[0] <= size:
        return function(X, arguments)

    def apply(rows: tf.Tensor, flat: Sequence[tf.Tensor]) -> tf.Tensor:
        return function(rows, tf.nest.pack_sequence_as(arguments, flat))

    def loop(body: Callable[..., tuple[tf.Tensor, list[tf.Tensor]]], sums: list[tf.Tensor]) -> Any:
        """Run `body(rows, sums)` over the chunks, joining the first of its two results."""
        count = tf.maximum((tf.shape(X)[0] + size - 1) // size, 1)

        def step(i: tf.Tensor, parts: tf.TensorArray, sums: list[tf.Tensor]) -> Any:
            part, sums = body(slice(i * size, (i + 1) * size), sums)
            return i + 1, parts.write(i, part), sums

        start = (0, tf.TensorArray(X.dtype, count, infer_shape=False), sums)
        _, parts, sums = tf.while_loop(lambda i, *_: i < count, step, start, parallel_iterations=1)
        return parts.concat(), sums

    @custom_gradient
    def chunked(points: tf.Tensor, *flat: tf.Tensor) -> Any:
        def gradient(upstream: tf.Tensor, variables: Sequence[tf.Variable] | None = None) -> Any:
            sources = [*flat, *(variables or ())]

            def accumulate(rows: slice, sums: list[tf.Tensor]) -> Any:
                chunk = points[rows]
                with tf.GradientTape() as tape:
                    tape.watch([chunk, *sources])
                    values = apply(chunk, flat)
                by_row, *terms = tape.gradient(
                    values, [chunk, *sources], upstream[rows], unconnected_gradients="zero"
                )
                terms = map(tf.convert_to_tensor, terms)
                return tf.convert_to_tensor(by_row), list(map(tf.add, sums, terms))

            by_row, sums = loop(accumulate, [tf.zeros_like(source) for source in sources])
            inputs = [tf.reshape(by_row, tf.shape(points)), *sums[: len(flat)]]
            return (inputs, sums[len(flat) :]) if variables else inputs

        constants = [tf.stop_gradient(tensor) for tensor in flat]
        values, _ = loop(lambda rows, sums: (apply(points[rows], constants), sums), [])
        return tf.ensure_shape(values, [points.shape[0], None]), gradient

    # The identities keep a tensor that is passed twice from having its gradient counted twice.
    return chunked(X, *map(tf.identity, tf.nest.flatten(arguments)))
