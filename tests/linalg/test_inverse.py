import numpy as np
import pytest
import tensorflow as tf

from gpflow_cox.linalg.inverse import invert
from gpflow_cox.linalg.kronecker import kron, kron_diagonal
from tests.reference import assert_close, value_and_gradients


# A large one's gradient has the rounding of single precision, 6e-8, times a condition of 1,700.
@pytest.mark.parametrize(("size", "tolerance"), [(7, 1e-11), (431, 1e-4)])
def test_the_inverse_and_its_gradient_match_tensorflows(size, tolerance):
    rng = np.random.default_rng(0)
    root, row = (tf.constant(rng.normal(size=(rows, size))) for rows in (size, 1))
    weights = rng.normal(size=(size, size))

    def plain(matrix, row):
        return tf.linalg.inv(matrix), row @ tf.linalg.inv(matrix), tf.linalg.logdet(matrix)

    def total(way):
        inverse, solved, log_det = way(root @ tf.transpose(root) + np.eye(size), row)
        return tf.reduce_sum(inverse * weights) + tf.reduce_sum(tf.sin(solved)) + 0.3 * log_det

    value, gradients = value_and_gradients(lambda: total(invert), [root, row])
    expected, expected_gradients = value_and_gradients(lambda: total(plain), [root, row])
    assert_close(value, expected, 1e-11)
    for pair in zip(gradients, expected_gradients, strict=True):
        assert_close(*pair, tolerance)


@pytest.mark.parametrize("shapes", [[(5, 3)], [(4, 4), (6, 2)], [(3, 1), (2, 4), (5, 2)], [(2, 1)]])
def test_the_diagonal_of_a_kronecker_sandwich(shapes):
    rng = np.random.default_rng(0)
    matrices = [tf.constant(rng.normal(size=shape)) for shape in shapes]
    dense = kron(matrices).numpy()
    core = rng.normal(size=[dense.shape[1]] * 2)
    assert_close(kron_diagonal(matrices, tf.constant(core)), np.diag(dense @ core @ dense.T), 1e-13)
