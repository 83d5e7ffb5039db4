import functools

import numpy as np
import pytest
import tensorflow as tf

from gpflow_cox.linalg import kronecker


@pytest.mark.parametrize("shape", [(4,), (3, 5), (5, 2, 3), (2, 3, 4, 2)])
def test_against_dense_algebra(shape):
    rng = np.random.default_rng(0)
    core, columns = rng.normal(size=shape), [rng.normal(size=(6, size)) for size in shape]
    function = kronecker.Tucker(tf.constant(core), [tf.constant(column) for column in columns])
    dense = functools.reduce(np.kron, columns)
    rows = np.array([functools.reduce(np.kron, row) for row in zip(*columns, strict=True)])

    np.testing.assert_allclose(kronecker.kron(function.columns), dense)
    on_grid = kronecker.kron_matvec(function.columns, core)
    np.testing.assert_allclose(on_grid, (dense @ core.ravel()).reshape([6] * len(shape)))
    np.testing.assert_allclose(kronecker.contract_rows(function), rows @ core.ravel())
    np.testing.assert_allclose(kronecker.weighted_gram(function), rows * core.ravel() @ rows.T)
