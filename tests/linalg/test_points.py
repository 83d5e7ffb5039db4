import numpy as np
import pytest
import tensorflow as tf

from gpflow_cox.domains.edges import cartesian
from gpflow_cox.linalg.kronecker import Tucker
from gpflow_cox.linalg.points import Points
from tests.reference import assert_close

RNG = np.random.default_rng(0)
SITES = RNG.random((40, 2))
SETS = {
    "lattice": (RNG.permutation(cartesian([RNG.random(n) for n in (4, 5, 6)]))[:70], True),
    "sites x time": (np.c_[np.repeat(SITES, 7, axis=0), np.tile(RNG.random(7), 40)], True),
    "scattered": (RNG.random((50, 3)), False),
    "none": (np.zeros((0, 3)), False),
}


@pytest.mark.parametrize("name", SETS)
@pytest.mark.parametrize("batch", [(), (3,)])
def test_every_route_gives_the_dense_sum(name, batch):
    (X, on_lattice), sizes = SETS[name], [2, 3, 4]
    core = np.random.default_rng(1).normal(size=[*sizes, *batch])

    def columns(rows):
        return [np.cos(np.outer(x[:, i], range(sizes[i]))) for i, x in enumerate(rows)]

    points = Points(X, [[0], [1], [2]], sizes)
    actual = points.map(
        lambda rows, contract: contract(
            Tucker(tf.constant(core), list(map(tf.constant, columns(rows))))
        )
    )
    assert points.on_lattice == on_lattice
    expected = np.einsum("ijk...,ni,nj,nk->...n", core, *columns([X] * 3))
    assert actual.shape == expected.shape
    if len(X):
        assert_close(actual, expected, 1e-13)
