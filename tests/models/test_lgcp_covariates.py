"""Covariates that vary within the cells of `LGCP`, against Poisson regression on their pixels."""

import numpy as np
import pytest
import scipy.optimize
import shapely
import tensorflow as tf

import gpflow_cox as gc
from gpflow_cox.models import LGCP

SQUARE = gc.Box([0, 0], [1, 1])
SIDE = 96
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=(SIDE, SIDE))
# Tracks that are one pixel wide.
TRACKS = (np.add.outer(np.arange(SIDE), np.arange(SIDE)) % 23 == 0).astype(float)
EFFORT = np.where(NOISE > 0, 2.0, 0.5)
COUNTS = RNG.poisson(0.15 * EFFORT * np.exp(0.6 * NOISE + 1.8 * TRACKS))
PIXELS = np.repeat(np.argwhere(COUNTS), COUNTS[COUNTS > 0], axis=0)
EVENTS = (PIXELS + RNG.random(PIXELS.shape)) / SIDE
CENTRES = (np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5) / SIDE
OPTIONS = {
    "covariates": {"noise": gc.Raster(NOISE, SQUARE), "tracks": gc.Raster(TRACKS, SQUARE)},
    "exposure": EFFORT,
}


def poisson_regression():
    """Return the coefficients, their standard errors, and the rate in the pixels."""
    design = np.c_[NOISE.ravel(), TRACKS.ravel(), np.ones(SIDE**2)]

    def means(weights):
        return EFFORT.ravel() * np.exp(design @ weights)

    weights = scipy.optimize.fsolve(lambda w: (COUNTS.ravel() - means(w)) @ design, [0, 0, -1.0])
    covariance = np.linalg.inv(design.T * means(weights) @ design)
    return weights[:2], np.sqrt(np.diag(covariance))[:2], SIDE**2 * np.exp(design @ weights)


MEAN, ERROR, RATE = poisson_regression()


def fitted(model):
    assert gc.fit(model).converged
    return model


@pytest.fixture(scope="module")
def model():
    return fitted(LGCP(EVENTS, SQUARE, grid_shape=14, **OPTIONS))


@pytest.mark.parametrize("grid_shape", [3, 14, pytest.param(None, marks=pytest.mark.slow)])
def test_the_coefficients_do_not_depend_on_the_grid(grid_shape):
    found = fitted(LGCP(EVENTS, SQUARE, grid_shape=grid_shape, **OPTIONS)).coefficients()
    assert np.all(np.abs(found.mean - MEAN) < 0.5 * ERROR)
    np.testing.assert_allclose(found.std, ERROR, rtol=0.2)


def test_the_rate_follows_the_pixels_and_adds_up(model):
    rate = model.predict_intensity(CENTRES).numpy().ravel()
    # The covariates give the log rate a deviation of 0.7, and the field adds a little noise.
    assert np.std(np.log(rate / RATE)) < 0.07
    assert float(model.expected_count()[0]) == pytest.approx(len(EVENTS), abs=0.2)
    by_pixels = np.sum((rate * EFFORT.ravel())[CENTRES[:, 0] < 0.25]) / SIDE**2
    assert float(model.expected_count(gc.Box([0, 0], [0.25, 1]))[0]) == pytest.approx(
        by_pixels, 1e-3
    )
    counts = model.sample_counts(num_samples=200, seed=0).numpy()
    assert counts.std() == pytest.approx((2 * len(EVENTS)) ** 0.5, rel=0.2)


def test_it_is_saved_and_compiled_with_its_pixels(model, tmp_path):
    X = CENTRES[::501]
    gc.save(model, tmp_path / "model")
    again = gc.load(tmp_path / "model")
    np.testing.assert_allclose(again.predict_f(X), model.predict_f(X))
    np.testing.assert_allclose(again.coefficients().mean, model.coefficients().mean)


def test_a_function_is_integrated_over_the_cells_and_goes_on_into_the_future():
    def weekend(X):
        return X[:, 0] % 7 >= 5

    line = gc.Box(0, 140)
    events = gc.evaluation.simulate(lambda X: 10 * np.exp(weekend(X) * 1.2), line, seed=0)
    model = fitted(LGCP(events, line, covariates=[weekend], grid_shape=9))
    on_weekends = weekend(events).sum()
    expected = np.log(on_weekends / 2) - np.log((len(events) - on_weekends) / 5)
    assert model.coefficients().mean[0] == pytest.approx(expected, abs=0.02)
    weekday, saturday = model.predict_intensity([144.0, 145.5]).numpy().ravel()
    assert saturday / weekday == pytest.approx(np.exp(expected), rel=0.05)
    assert float(model.expected_count(gc.Box(140, 147))[0]) == pytest.approx(len(events) / 20, 0.1)


def test_counts_in_coarse_cells_find_the_effect_of_a_small_pixel():
    spots = np.zeros((64, 64))
    spots[5::16, 9::16] = 1
    counts = np.random.default_rng(0).poisson(2 * np.exp(3 * spots))
    coarse = counts.reshape(16, 4, 16, 4).sum(axis=(1, 3))
    found = fitted(LGCP.from_counts(coarse, SQUARE, covariates=[gc.Raster(spots, SQUARE)]))
    coefficients = found.coefficients()
    assert coefficients.mean[0] == pytest.approx(3, abs=2.5 * coefficients.std[0])
    assert coefficients.std[0] < 0.15


def test_a_covariate_that_rules_events_out_leaves_its_shores_alone():
    lake = np.hypot(*(CENTRES - 0.5).T).reshape(SIDE, SIDE) < 0.3
    water = gc.Raster(lake, SQUARE)
    events = np.random.default_rng(0).uniform(size=(1000, 2))
    events = events[water(events)[:, 0] == 0]
    model = fitted(LGCP(events, SQUARE, covariates=[water], grid_shape=14))
    rate = model.predict_intensity(tf.constant(CENTRES)).numpy().ravel()
    np.testing.assert_allclose(rate[~lake.ravel()], 1000, rtol=0.25)
    assert rate[lake.ravel()].max() < 50


def test_a_raster_that_is_masked_outside_the_window_serves_a_forecast():
    disc = gc.Polygon(shapely.Point(0.5, 0.5).buffer(0.4))
    is_inside = np.hypot(*(CENTRES - 0.5).T).reshape(SIDE, SIDE) < 0.42
    places = EVENTS[disc.contains(EVENTS)]
    events = np.c_[places, np.random.default_rng(0).random(len(places))]
    noise = gc.Raster(np.where(is_inside, NOISE, np.nan), SQUARE)
    model = LGCP(events, disc * gc.Box(0, 1), covariates=[noise], grid_shape=[8, 8, 3])
    later = model.expected_count(disc * gc.Box(50, 51))
    assert float(later[0]) == pytest.approx(len(events), rel=0.02)


def test_the_papers_model_says_that_it_averages_such_a_covariate():
    model = gc.models.KroneckerLaplace(EVENTS, SQUARE, grid_shape=8, **OPTIONS)
    assert "`covariates['noise']` varies within the cells" in model.diagnose()[0]
    aligned = gc.models.KroneckerLaplace(EVENTS, SQUARE, grid_shape=SIDE, **OPTIONS)
    assert aligned.diagnose() == []
