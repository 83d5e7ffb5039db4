import copy
import gc

import numpy as np
import pytest
import tensorflow as tf

from gpflow_cox.linalg import chunks, nufft
from gpflow_cox.linalg.kronecker import Tucker, contract_rows
from gpflow_cox.linalg.nufft import NonUniformFFT
from gpflow_cox.linalg.tiled_nufft import TiledFFT
from tests.reference import assert_close, value_and_gradients


def waves(phase, degree):
    angles = 2 * np.pi * np.outer(phase, np.arange(degree + 1))
    return tf.constant(np.c_[np.cos(angles), np.sin(angles[:, 1:])])


def tiled(points, num_nodes, precise=False):
    return TiledFFT(points, 8, precise=precise)


# Random coefficients put full weight on the highest frequency, which is the worst case.
CASES = [
    ((40,), False, 1e-10),
    ((30, 2), False, 1e-7),
    ((25, 14, 3), False, 1e-6),
    ((25, 14, 3), True, 1e-9),
]


@pytest.mark.parametrize(
    ("kind", "degrees", "precise", "tolerance"),
    [(kind, *case) for kind in (NonUniformFFT, tiled) for case in CASES]
    + [(tiled, (4, 1, 2, 3), False, 1e-6), (tiled, (4, 1, 2, 3), True, 1e-9)],
)
def test_equals_the_dense_contraction(kind, degrees, precise, tolerance):
    rng, dim = np.random.default_rng(0), len(degrees)
    points = np.r_[rng.uniform(3, 5, (200, dim)), [[3] * dim, [5] * dim]]
    cores = [tf.Variable(rng.normal(size=[2 * d + 1 for d in degrees])) for _ in range(2)]
    nodes = [waves(np.arange(2 * d + 1) / (2 * d + 1), d) for d in degrees]
    transform = kind(points, [len(n) for n in nodes], precise=precise)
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


@pytest.mark.parametrize("jit_compile", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_traced_transform_follows_the_periods_in_chunks(jit_compile, monkeypatch):
    monkeypatch.setattr(chunks, "_FLOATS_PER_CHUNK", 2**13)
    rng = np.random.default_rng(0)
    # Points on the edges of the tiles, a heap, and scattered ones.
    edges = np.stack(np.meshgrid(np.arange(33) / 32, np.arange(21) / 20), -1).reshape(-1, 2)
    points = np.r_[edges, np.full((50, 2), 0.3), rng.random((100, 2))]
    nodes = [waves(np.arange(2 * d + 1) / (2 * d + 1), d) for d in (10, 6)]
    core = tf.Variable(rng.normal(size=(21, 13)))
    periods = tf.Variable(np.ones((2, 2)))

    def derivatives(transform):
        def loss():
            first, second = transform(periods, Tucker(core, nodes), [Tucker(core**2, nodes)])
            return tf.reduce_sum(first * second)

        return value_and_gradients(loss, [core])

    in_tensorflow = tiled(points, None)
    traced = tf.function(
        lambda: derivatives(in_tensorflow), autograph=False, jit_compile=jit_compile
    )
    for start, length in [(0.0, 1.0), (-4.0, 9.0), (1e3, 0.25)]:
        periods.assign([[start] * 2, [length] * 2])
        expected = derivatives(NonUniformFFT(points, [21, 13], precise=True))
        for actual, wanted in zip(*map(tf.nest.flatten, [traced(), expected]), strict=True):
            assert_close(actual, wanted, 1e-7)


@pytest.mark.parametrize("degrees", [(9,), (12, 10), (2, 1, 2), (8, 6, 5)], ids=str)
def test_many_points_keep_their_order_and_accuracy(degrees, monkeypatch):
    monkeypatch.setattr(nufft, "_MANY_POINTS", 1)
    test_equals_the_dense_contraction(NonUniformFFT, degrees, precise=False, tolerance=1e-6)


def test_a_trace_keeps_its_transform_alive():
    nodes = Tucker(tf.constant([2.0, 0, 0], tf.float64), [waves(np.arange(3) / 3, 1)])
    periods = tf.constant([[0.0], [1.0]], tf.float64)

    def evaluate():
        return NonUniformFFT(np.array([[0.3]]), [3])(periods, nodes, [nodes])[0]

    outer = tf.function(lambda: tf.function(evaluate, autograph=False)(), autograph=False)
    traced = outer.get_concrete_function()
    gc.collect()
    assert_close(traced(), [2.0], 1e-10)


def test_the_tiled_transform_has_second_derivatives():
    rng = np.random.default_rng(0)
    points = rng.random((30, 1))
    core = tf.Variable(rng.normal(size=9))
    periods = tf.constant([[0.0], [1.0]], tf.float64)
    at_nodes = Tucker(core, [waves(np.arange(9) / 9, 4)])

    def curvature(values):
        def slope():
            _, (gradient,) = value_and_gradients(lambda: tf.reduce_sum(values() ** 3), [core])
            return tf.reduce_sum(gradient**2)

        return value_and_gradients(slope, [core])[1]

    actual = curvature(lambda: tiled(points, None)(periods, at_nodes, [at_nodes])[0])
    expected = curvature(lambda: contract_rows(Tucker(core, [waves(points[:, 0], 4)])))
    assert_close(actual, expected, 1e-10)


@pytest.mark.parametrize(
    "num_nodes", [[2251], [6435], [22_517], [300_001], [400_001, 5], [5, 400_001]], ids=str
)
def test_finufft_interpolates_a_wave_on_a_very_long_axis(num_nodes):
    accuracy = nufft._accuracy(num_nodes, precise=True)
    shape = [nufft._cells_per_period(count, accuracy) for count in num_nodes]
    cells = np.random.default_rng(0).uniform(0, shape, (50, len(shape)))
    axis = np.argmax(shape)
    angle = 2 * np.pi * (max(num_nodes) // 2) / max(shape)
    offsets, weights = nufft._kernel_samples(len(shape), accuracy)
    spectrum = np.cos(angle * offsets) @ weights * weights.sum() ** (len(shape) - 1)
    wave = np.exp(1j * angle * np.indices(shape, sparse=True)[axis]) / spectrum
    values = nufft._interpolator(shape, cells, accuracy).execute(wave * np.ones(shape))
    assert_close(values, np.exp(1j * angle * cells[:, axis]), 10 * accuracy.tolerance)
