import numpy as np
import pytest
import scipy.ndimage
import tensorflow as tf

from gpflow_cox.linalg.filters import blend_neighbours


@pytest.mark.parametrize("shape", [(5, 4, 3), (2, 1, 2)])
@pytest.mark.parametrize(
    "axes, periodic", [([], []), ([0], []), ([1, 2], [2]), ([0, 1, 2], [0, 1]), ([1], [0])]
)
def test_against_scipy(shape, axes, periodic):
    values = np.random.default_rng(0).normal(size=shape)
    expected = values
    for axis in axes:
        mode = "wrap" if axis in periodic else "reflect"
        expected = scipy.ndimage.convolve1d(expected, [0.2, 0.6, 0.2], axis, mode=mode)
    found = blend_neighbours(tf.constant(values), 0.2, axes, periodic)
    np.testing.assert_allclose(found, expected)
    np.testing.assert_allclose(np.sum(found), values.sum())
