"""Short filters along the axes of a grid."""

from collections.abc import Collection, Sequence

import tensorflow as tf


def blend_neighbours(
    values: tf.Tensor, share: float, axes: Sequence[int], periodic: Collection[int]
) -> tf.Tensor:
    """
    Return an array in which each entry has traded a `share` with each neighbour along some axes.

    The total is kept. The ends of an axis reflect, unless it is `periodic`.
    """
    for axis in axes:
        size = values.shape[axis]
        if size < 2:
            continue
        first, but_first = tf.split(values, [1, size - 1], axis)
        but_last, last = tf.split(values, [size - 1, 1], axis)
        before, after = (last, first) if axis in periodic else (first, last)
        neighbours = tf.concat([before, but_last], axis) + tf.concat([but_first, after], axis)
        values = (1 - 2 * share) * values + share * neighbours
    return values
