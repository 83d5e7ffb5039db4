import numpy as np
import pytest
import tensorflow as tf

from gpflow_cox.linalg import cg, logdet
from gpflow_cox.linalg.kronecker import kron, kron_gram, kron_rows
from tests.reference import assert_close

RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(80, 80)) / np.arange(1, 81)
A, DIAGONAL = 300 * ROOT @ ROOT.T + np.eye(80), RNG.uniform(1, 9, 80)
RHS = tf.constant(RNG.normal(size=(3, 80)) * [[1], [0], [100]])
OPERATORS = (lambda x: x @ A), (lambda x: x / DIAGONAL)


@pytest.fixture(params=["eager", "compiled"])
def run(request):
    return lambda f: tf.function(f, autograph=False)() if request.param == "compiled" else f()


def test_plain_solves_with_a_row_of_zeros(run):
    x, converged = run(lambda: cg.conjugate_gradients(*OPERATORS, RHS, 1e-9))
    assert converged and np.linalg.norm(x @ A - RHS, axis=1).max() < 1e-8


def test_shifted_solves(run):
    shifts = np.array([1e-3, 1.0, 500.0])
    x, converged = run(lambda: cg.shifted_conjugate_gradients(*OPERATORS, RHS, 1e-9, shifts))
    assert converged
    for i, shift in enumerate(shifts):
        assert_close(x[:, i] @ (A + shift * np.diag(DIAGONAL)), RHS, 1e-9)


def test_solves_by_parts(run):
    inverse = np.linalg.inv(A + 4 * np.eye(80))
    arguments = DIAGONAL, (lambda x: 4 * x), (lambda x: x @ inverse), RHS, 1e-10
    image, converged = run(lambda: cg.conjugate_gradients_by_parts(*arguments))
    assert converged
    assert_close(image, RHS @ np.linalg.inv(A + np.diag(DIAGONAL)) @ A, 1e-9)


def test_failures_are_reported(monkeypatch):
    assert not cg.conjugate_gradients(*OPERATORS, RHS * [[1], [np.nan], [1]], 1e-9).converged
    monkeypatch.setattr(cg, "MAX_ITERATIONS", 3)
    assert not cg.conjugate_gradients(*OPERATORS, RHS, 1e-9).converged
    assert not cg.shifted_conjugate_gradients(*OPERATORS, RHS, 1e-9, np.ones(1)).converged


@pytest.mark.parametrize(("lowest", "highest", "error"), [(0.14, 7, 5e-4), (1e-4, 1e3, 0.015)])
def test_the_poles_give_the_logarithm(lowest, highest, error):
    shifts, weights = logdet.logarithm_poles()
    m = np.geomspace(lowest, highest, 999)
    values = (1 / (1 + shifts) - 1 / (m[:, None] + shifts)) @ weights
    assert np.abs(values - np.log(m)).max() < error


def test_the_bound_is_the_same_with_either_sort(monkeypatch):
    matrices, weights = [tf.constant(A[:8, :8]), tf.constant(A[:10, :10])], tf.constant(DIAGONAL)

    def bound():
        with tf.GradientTape() as tape:
            tape.watch([weights, *matrices])
            value = logdet.fiedler_bound(matrices, weights)
        return value, *map(tf.convert_to_tensor, tape.gradient(value, [weights, *matrices]))

    twin = bound()
    monkeypatch.setattr(logdet, "_MAX_TENSORFLOW_SORT", 0)
    for own, expected in zip(bound(), twin, strict=True):
        assert_close(own, expected, 1e-13)
    assert twin[0] > np.linalg.slogdet(np.eye(80) + kron(matrices) * DIAGONAL)[1]


@pytest.mark.parametrize(
    "shapes", [[(7, 5)], [(4, 1), (3, 1)], [(3, 3), (9, 2), (4, 1), (5, 4)], [(2, 2)] * 6], ids=str
)
def test_products_and_grams_of_flat_rows(shapes):
    matrices = [tf.constant(RNG.normal(size=shape)) for shape in shapes]
    dense = kron(matrices).numpy()
    rows, weights = RNG.normal(size=(2, dense.shape[1])), RNG.random(len(dense))
    assert_close(kron_rows(matrices, rows), rows @ dense.T, 1e-12)
    assert_close(kron_gram(matrices, weights), (dense.T * weights) @ dense, 1e-12)
