"""Kernels that have no Fourier features, in the sparse models at their default resolution."""

import numpy as np
import pytest
from gpflow.kernels import Matern12, Matern32, Periodic, SquaredExponential

import gpflow_cox as gc

SQUARE = gc.Box([0, 0], [10, 10])


def bump(X):
    return 1 + 9 * np.exp(-np.sum((X - [3, 6]) ** 2, axis=1) / 8)


def events():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (1000, 2))
    return X[rng.uniform(0, 10, 1000) < bump(X)]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["VBPP", "VBPPMC", "STVB", "LPPA"])
def test_an_isotropic_matern_is_taken(name):
    data = [events()] if name == "LPPA" else events()
    model = getattr(gc.models, name)(data, SQUARE, kernel=Matern12())
    assert np.isfinite(model.training_loss())


@pytest.mark.slow
def test_an_isotropic_matern_finds_the_rate():
    model = gc.models.VBPP(events(), SQUARE, kernel=Matern32())
    assert gc.fit(model).converged
    X = np.random.default_rng(1).uniform(0, 10, (2000, 2))
    errors = model.predict_intensity(X).numpy()[:, 0] - bump(X)
    assert np.std(errors) < 0.35 * np.std(bump(X))
    assert float(model.expected_count()[0]) == pytest.approx(len(events()), rel=0.02)


def test_a_kernel_with_cycles_gets_no_default_grid():
    with pytest.raises(TypeError, match=r"`kernel` Periodic .* `grid_shape`"):
        gc.models.VBPP(events(), SQUARE, kernel=Periodic(SquaredExponential()))


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"grid_shape": 6}], ids=str)
def test_a_lengthscale_of_1_on_a_map_in_metres(options):
    window = (
        gc.Polygon([(0, 0), (1e4, 0), (1e4, 9e3), (0, 1e4)])
        if options
        else gc.Box([0, 0], [1e4, 1e4])
    )
    points = 1000 * events()
    points = points[window.contains(points)]
    model = gc.models.VBPP(points, window, kernel=Matern32(), **options)
    assert gc.fit(model).converged
    assert float(model.predict_intensity([[3000, 6000]])[0, 0]) == pytest.approx(1e-5, rel=0.3)
