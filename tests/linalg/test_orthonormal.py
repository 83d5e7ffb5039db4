import numpy as np
import tensorflow as tf

from gpflow_cox.linalg.orthonormal import inverse_cholesky, orthonormalise
from tests.reference import assert_close, assert_gradients_match_differences


def test_is_gram_schmidt_with_the_right_gradient():
    rng = np.random.default_rng(0)
    basis, root = tf.Variable(rng.normal(size=(5, 5))), tf.Variable(rng.normal(size=(5, 9)))

    def columns():
        return orthonormalise(tf.identity(basis), root @ tf.transpose(root))

    gram, start = root.numpy() @ root.numpy().T, basis.numpy()
    expected = start @ np.linalg.inv(np.linalg.cholesky(start.T @ gram @ start)).T
    np.testing.assert_allclose(columns(), expected, rtol=1e-8)
    weights = rng.normal(size=(5, 5))
    assert_gradients_match_differences(lambda: tf.reduce_sum(weights * columns()), [basis, root])


def test_the_inverse_cholesky_factor_and_its_gradient():
    rng = np.random.default_rng(0)
    root, weights = tf.Variable(rng.normal(size=(2, 5, 8))), rng.normal(size=(2, 5, 5))

    def matrices():
        return tf.matmul(root, root, transpose_b=True)

    expected = np.linalg.inv(np.linalg.cholesky(matrices()))
    assert_close(inverse_cholesky(matrices()), expected, 1e-12)
    assert_gradients_match_differences(
        lambda: tf.reduce_sum(weights * inverse_cholesky(matrices())), [root]
    )
