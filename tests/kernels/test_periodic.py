import numpy as np
import pytest

from gpflow_cox import kernels

KINDS = [
    (kernels.PeriodicMatern12, 0.5),
    (kernels.PeriodicMatern32, 1.5),
    (kernels.PeriodicMatern52, 2.5),
]


@pytest.mark.parametrize(("kind", "nu"), KINDS)
@pytest.mark.parametrize("lengthscale", [0.5, 40.0])
def test_is_the_normalised_sum_of_cosines(kind, nu, lengthscale):
    kernel = kind(24, 7, variance=3.0, lengthscales=lengthscale, active_dims=[1])
    X = np.random.default_rng(0).uniform(-30, 60, (8, 2))
    omega = 2 * np.pi * np.arange(8) / 24
    density = (2 * nu / lengthscale**2 + omega**2) ** -(nu + 0.5)
    expected = 3 * np.cos((X[:, None, 1] - X[:, 1])[..., None] * omega) @ density / density.sum()

    np.testing.assert_allclose(kernel(X), expected, atol=1e-12)
    np.testing.assert_allclose(kernel(X, X[:3] + 48), expected[:, :3], atol=1e-12)
    np.testing.assert_allclose(kernel(X, full_cov=False), 3)


def test_bad_arguments():
    with pytest.raises(ValueError, match="`period`"):
        kernels.PeriodicMatern32(0)
    with pytest.raises(ValueError, match="`num_frequencies`"):
        kernels.PeriodicMatern32(24, 2.5)
    with pytest.raises(ValueError, match="`active_dims`"):
        kernels.PeriodicMatern32(24)(np.zeros((3, 2)))
    with pytest.raises(TypeError, match="smoothness"):
        kernels.PeriodicMatern(24)
