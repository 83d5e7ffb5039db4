import copy

import numpy as np
import pytest
import tensorflow as tf

from gpflow_cox.linalg.kronecker import Tucker, contract_rows
from gpflow_cox.linalg.nufft import NonUniformFFT
from tests.reference import assert_close, value_and_gradients


def waves(phase, degree):
    angles = 2 * np.pi * np.outer(phase, np.arange(degree + 1))
    return tf.constant(np.c_[np.cos(angles), np.sin(angles[:, 1:])])


# Random coefficients put full weight on the highest frequency, which is the worst case.
@pytest.mark.parametrize(
    ("degrees", "precise", "tolerance"),
    [
        ((40,), False, 1e-10),
        ((30, 2), False, 1e-7),
        ((25, 14, 3), False, 1e-6),
        ((25, 14, 3), True, 1e-9),
    ],
)
def test_equals_its_tensorflow_twin(degrees, precise, tolerance):
    rng, dim = np.random.default_rng(0), len(degrees)
    points = np.r_[rng.uniform(3, 5, (200, dim)), [[3] * dim, [5] * dim]]
    cores = [tf.Variable(rng.normal(size=[2 * d + 1 for d in degrees])) for _ in range(2)]
    nodes = [waves(np.arange(2 * d + 1) / (2 * d + 1), d) for d in degrees]
    transform = NonUniformFFT(points, [len(n) for n in nodes], precise=precise)
    weights = rng.normal(size=(2, len(points)))

    # The points fill the period, lie in a part of it, and wrap around it.
    for start, length in [(3.0, 2.0), (-1.0, 11.0), (0.0, 0.7)]:
        periods = tf.constant([[start] * dim, [length] * dim], tf.float64)
        columns = [waves((x - start) / length, d) for x, d in zip(points.T, degrees, strict=True)]

        def fast(transform=transform, periods=periods):
            first, second = (Tucker(core, nodes) for core in cores)
            return tf.stack(transform(periods, first, [second]))

        def plain(columns=columns):
            return tf.stack([contract_rows(Tucker(core, columns)) for core in cores])

        assert_close(fast(), plain(), tolerance)
        assert_close(fast(copy.deepcopy(transform)), plain(), tolerance)
        actual, expected = (
            value_and_gradients(lambda f=f: tf.reduce_sum(weights * f()), cores)[1]
            for f in (fast, plain)
        )
        assert_close(actual, expected, tolerance)
