import gpflow
import numpy as np
import pytest
import scipy.stats

from gpflow_cox.kernels import MaternMixture, SpectralMixture
from tests.reference import assert_close

X = np.random.default_rng(0).uniform(0, 10, (7, 2))


def test_the_matern_mixture_is_a_sum_of_gpflows():
    parts = gpflow.kernels.Matern52(1.4, [3, 6]) + gpflow.kernels.Matern12(0.6, [1, 2])
    assert_close(MaternMixture(2.0, [3, 6], 0.3)(X, X + 0.1), parts(X, X + 0.1), 1e-12)
    with pytest.raises(ValueError, match="`roughness`"):
        MaternMixture(roughness=1)


def test_the_spectral_mixture_is_the_transform_of_its_spectrum():
    values = {"variances": [0.5, 2.0], "frequencies": [0.1, 0.7], "lengthscales": [4.0, 1.0]}
    kernel, s = SpectralMixture(**values, active_dims=[1]), np.linspace(-3, 3, 6001)
    spectrum = sum(
        variance * scipy.stats.norm.pdf(s, frequency, 1 / (2 * np.pi * scale))
        for variance, frequency, scale in zip(*values.values(), strict=True)
    )
    expected = (
        np.cos(2 * np.pi * np.subtract.outer(X[:, 1], X[:, 1])[..., None] * s) @ spectrum / 1e3
    )
    assert_close(kernel(X), expected, 1e-10)
    assert_close(kernel(X[:3], X), expected[:3], 1e-10)
    assert_close(kernel(X, full_cov=False), np.diag(expected), 1e-10)
    assert kernel(np.stack([X, X]), np.stack([X[:3]] * 4)).shape == (2, 7, 4, 3)


def test_it_starts_from_the_waves_of_an_uneven_series_and_extrapolates_in_gpr():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 100, 150))

    def truth(x):
        return 3 + 2 * np.sin(2 * np.pi * x / 13) + np.cos(2 * np.pi * x / 4.1)

    y, kernel = truth(x) + 0.2 * rng.normal(size=150), SpectralMixture(3)
    kernel.initialise(x, y)
    assert_close(1 / kernel.frequencies[1:], [13, 4.1], 0.01)
    assert_close(kernel.variances[1:], [2, 0.5], 0.15)
    model = gpflow.models.GPR((x[:, None], y[:, None]), kernel, noise_variance=0.04)
    future = np.linspace(100, 115, 30)[:, None]
    assert np.abs(model.predict_f(future)[0] - truth(future)).max() < 0.4


def test_given_values_stay():
    x, kernel = np.arange(100.0), SpectralMixture(frequencies=[1e-4, 1 / 7], lengthscales=30)
    kernel.initialise(x, np.sin(2 * np.pi * x / 7))
    assert_close(kernel.frequencies, [1e-4, 1 / 7], 1e-9)
    assert_close(kernel.lengthscales, [30, 30], 1e-9)
    assert kernel.variances.numpy()[1] == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: SpectralMixture(0), "`num_components`"),
        (lambda: SpectralMixture(3, variances=[1, 2]), "`variances`"),
        (lambda: SpectralMixture(frequencies=[0, 1]), "`frequencies`"),
        (lambda: SpectralMixture(2)(X), "`active_dims`"),
        (lambda: SpectralMixture(2).initialise([1, 2], [1, 2]), "at least 4"),
    ],
)
def test_bad_input_is_refused_by_name(ask, message):
    with pytest.raises(ValueError, match=message):
        ask()
