import numpy as np
import pytest
import tensorflow as tf

from gpflow_cox.linalg.chunks import map_rows
from tests.reference import value_and_gradients


@pytest.mark.parametrize("compiled", [False, True])
def test_chunks_change_neither_value_nor_gradient(compiled):
    rng = np.random.default_rng(0)
    X, matrix, captured = (tf.Variable(rng.normal(size=s)) for s in [(150, 2), (2, 3), ()])
    sizes = []

    def function(rows, arguments):
        sizes.append(rows.shape[0])
        return tf.sin(rows @ arguments[0]) * captured + rows @ arguments[1]

    def total(width):
        twice = 2 * matrix
        return tf.reduce_sum(map_rows(function, tf.identity(X), [twice, twice], width) ** 2)

    def both(width):
        return value_and_gradients(lambda: total(width), [X, matrix, captured])

    whole = both(1)
    sizes.clear()
    chunked = (tf.function(both) if compiled else both)(10**9)
    assert 150 not in sizes
    for actual, expected in zip(tf.nest.flatten(chunked), tf.nest.flatten(whole), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-10)
