import numpy as np
import pytest
import tensorflow as tf

from gpflow_cox._core import devices
from gpflow_cox.linalg.chunks import map_rows
from tests.reference import value_and_gradients


@pytest.mark.parametrize("compiled", [None, False, pytest.param(True, marks=pytest.mark.slow)])
def test_chunks_change_neither_value_nor_gradient(compiled):
    rng = np.random.default_rng(0)
    X, matrix, captured = (tf.Variable(rng.normal(size=s)) for s in [(151, 2), (2, 3), ()])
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
    traced = tf.function(both, autograph=False, jit_compile=compiled)
    chunked = (both if compiled is None else traced)(10**9)
    assert 151 not in sizes
    for actual, expected in zip(tf.nest.flatten(chunked), tf.nest.flatten(whole), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-10)


def test_chunks_follow_the_memory_of_the_device_that_does_the_work(monkeypatch):
    assert set(devices._memory_limits()) >= {"CPU:0"}
    monkeypatch.setattr(devices, "_memory_limits", lambda: {"GPU:0": 2**28, "GPU:1": 2**34})

    def rows_in_a_chunk(device):
        sizes = []

        def function(rows, _):
            sizes.append(rows.shape[0])
            return rows

        with tf.Graph().as_default(), tf.device(device):
            map_rows(function, tf.zeros([2**20, 1], tf.float64), [], width=2**10)
        return sizes[0]

    assert [rows_in_a_chunk(own) for own in ("GPU:0", "GPU:1", "CPU:0")] == [2**9, 2**15, 2**11]
    monkeypatch.setattr(devices, "capacity_in_floats", lambda: 2**24)
    assert rows_in_a_chunk("CPU:0") == 2**8
