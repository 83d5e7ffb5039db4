import functools

import numpy as np
import pytest
import tensorflow as tf

from gpflow_cox.linalg import toeplitz
from gpflow_cox.linalg.logdet import fiedler_bound
from gpflow_cox.linalg.toeplitz import Toeplitz, lagged_products

SHAPES = [(1,), (7,), (4, 6), (1, 5), (5, 1), (3, 2, 4), (2, 3, 2, 3)]


def oblique_lags(shape, lengthscale=2.0):
    """An exponential kernel that mirroring one axis changes, and that reaches across the grid."""
    lags = np.stack(np.meshgrid(*(np.arange(1 - n, n) for n in shape), indexing="ij"), axis=-1)
    distances = np.sqrt(np.sum(lags**2, axis=-1) + np.sum(lags, axis=-1) ** 2)
    return tf.exp(-tf.constant(distances) / lengthscale)


def dense(lags):
    shape = (np.array(lags.shape) + 1) // 2
    cells = np.array(list(np.ndindex(*shape)))
    return tf.gather_nd(lags, cells[:, None] - cells + shape - 1)


@pytest.mark.parametrize("shape", SHAPES)
def test_products_against_dense_algebra(shape):
    matrix = Toeplitz.from_lags(oblique_lags(shape))
    expected = dense(matrix.lags).numpy()
    rows = tf.constant(np.random.default_rng(0).normal(size=(3, len(expected))))
    assert matrix.grid_shape == list(shape)
    assert matrix.shape == list(expected.shape)
    np.testing.assert_allclose(matrix.diagonal(), np.diag(expected))
    np.testing.assert_allclose(matrix.multiply(rows), rows @ expected, atol=1e-12)
    np.testing.assert_allclose(matrix @ tf.transpose(rows), expected @ rows.numpy().T, atol=1e-12)
    rough = matrix.in_single_precision().multiply(rows)
    assert rough.dtype == tf.float64
    np.testing.assert_allclose(rough, rows @ expected, atol=1e-5)


@pytest.mark.parametrize("floats_per_batch", [2**21, 1])
@pytest.mark.parametrize("shape", SHAPES)
def test_gradients_against_dense_algebra(shape, floats_per_batch, monkeypatch):
    monkeypatch.setattr(toeplitz, "_FLOATS_PER_BATCH", floats_per_batch)
    lags = oblique_lags(shape)
    rows, weights = tf.constant(np.random.default_rng(1).normal(size=(2, 3, np.prod(shape))))
    with tf.GradientTape(persistent=True) as tape:
        tape.watch([lags, rows])
        found = tf.reduce_sum(weights * Toeplitz.from_lags(lags).multiply(rows))
        expected = tf.reduce_sum(weights * tf.matmul(rows, dense(lags), transpose_b=True))
    np.testing.assert_allclose(found, expected)
    for source in lags, rows:
        slopes = tf.convert_to_tensor(tape.gradient(expected, source))
        np.testing.assert_allclose(tape.gradient(found, source), slopes, atol=1e-12)


def test_compiles_for_any_number_of_rows():
    lags = oblique_lags((4, 3))
    rows = np.random.default_rng(2).normal(size=(5, 12))

    @tf.function(input_signature=[tf.TensorSpec([None, 12], tf.float64)], autograph=False)
    def product(rows):
        return Toeplitz.from_lags(lags).multiply(rows)

    np.testing.assert_allclose(product(rows), rows @ dense(lags).numpy(), atol=1e-12)


@pytest.mark.parametrize("shape", SHAPES)
def test_projection_against_dense_algebra(shape):
    rng = np.random.default_rng(3)
    bases = [rng.normal(size=(size, 2 + axis % 2)) for axis, size in enumerate(shape)]
    lags = oblique_lags(shape)
    found = Toeplitz.from_lags(lags).project([tf.constant(lagged_products(x)) for x in bases])
    basis = functools.reduce(np.kron, bases)
    np.testing.assert_allclose(found, basis.T @ dense(lags).numpy() @ basis, atol=1e-10)


@pytest.mark.parametrize("lengthscale", [0.3, 2.0, 50.0])
@pytest.mark.parametrize("shape", SHAPES)
def test_eigenvalues_lie_below_their_bounds(shape, lengthscale):
    lags = oblique_lags(shape, lengthscale)
    exact = np.linalg.eigvalsh(dense(lags))[::-1]
    assert np.all(Toeplitz.from_lags(lags).eigenvalue_bounds() >= exact - 1e-10)


def test_fiedler_bound_lies_above_the_log_determinant():
    lags = oblique_lags((4, 5))
    other = dense(oblique_lags((3,)))
    weights = np.random.default_rng(4).exponential(size=60)
    exact = np.linalg.slogdet(np.eye(60) + np.kron(dense(lags), other) * weights)[1]
    of_dense = fiedler_bound([dense(lags), other], tf.constant(weights))
    assert exact < of_dense < fiedler_bound([Toeplitz.from_lags(lags), other], tf.constant(weights))


def test_fiedler_bound_is_exact_for_independent_cells():
    matrix = Toeplitz.from_lags(2 * oblique_lags((4, 5), 1e-3))
    weights = np.random.default_rng(5).exponential(size=20)
    bound = fiedler_bound([matrix], tf.constant(weights))
    np.testing.assert_allclose(bound, np.log1p(2 * weights).sum())


def test_fiedler_bound_has_the_gradient_of_finite_differences():
    weights = tf.constant(np.random.default_rng(6).exponential(size=20))

    def bound(lengthscale):
        return fiedler_bound([Toeplitz.from_lags(oblique_lags((4, 5), lengthscale))], weights)

    lengthscale = tf.Variable(1.5, dtype=tf.float64)
    with tf.GradientTape() as tape:
        value = bound(lengthscale)
    slope = (bound(1.5 + 1e-6) - bound(1.5 - 1e-6)) / 2e-6
    np.testing.assert_allclose(tape.gradient(value, lengthscale), slope, rtol=1e-6)
