import functools

import numpy as np
import pytest
import tensorflow as tf

from gpflow_cox.linalg.kronecker import kron_apply, kron_rows

SHAPES = [[(4, 3)], [(2, 5), (4, 3)], [(3, 2), (1, 4), (5, 1)], [(2, 3), (3, 2), (2, 2), (4, 3)]]


def factors_and_rows(shapes, count):
    rng = np.random.default_rng(0)
    matrices = [tf.constant(rng.normal(size=shape)) for shape in shapes]
    dense = functools.reduce(np.kron, [matrix.numpy() for matrix in matrices])
    return matrices, dense, tf.constant(rng.normal(size=(count, dense.shape[1])))


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("shapes", SHAPES)
def test_matrices_and_their_transposes_against_dense_algebra(shapes, count):
    matrices, dense, rows = factors_and_rows(shapes, count)
    products = kron_rows(matrices, rows)
    np.testing.assert_allclose(products, rows @ dense.T)
    np.testing.assert_allclose(kron_rows(matrices, products, transpose=True), products @ dense)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("shapes", SHAPES)
def test_linear_functions_against_dense_algebra(shapes, count):
    matrices, dense, rows = factors_and_rows(shapes, count)
    operators = [functools.partial(tf.matmul, b=matrix, transpose_b=True) for matrix in matrices]
    found = kron_apply(operators, [size for _, size in shapes], rows)
    np.testing.assert_allclose(found, rows @ dense.T)


def test_both_compile_for_any_number_of_rows():
    matrices, dense, rows = factors_and_rows(SHAPES[1], 3)
    operators = [functools.partial(tf.matmul, b=matrix, transpose_b=True) for matrix in matrices]

    @tf.function(input_signature=[tf.TensorSpec([None, 15], tf.float64)], autograph=False)
    def there_and_back(rows):
        return kron_rows(matrices, kron_apply(operators, [5, 3], rows), transpose=True)

    np.testing.assert_allclose(there_and_back(rows), rows @ dense.T @ dense)
