"""VBPP on polygons, sites and products, and with exposure."""

import gpflow
import numpy as np
import pytest
import shapely
import tensorflow as tf

import gpflow_cox as gc
from gpflow_cox.evaluation import simulate, squared_error
from gpflow_cox.models import VBPP
from tests.reference import (
    HOLED,
    DenseVBPP,
    assert_close,
    assert_gradients_match_differences,
    gauss_legendre,
    perturb,
    product_rule,
    trapezoid_rule,
    uniform,
)

SITES = gc.Sites(np.random.default_rng(0).uniform(0, 10, (15, 2)))
DAY = gc.Box(0, 4 * np.pi, periodic=[0])


def rate(X):
    return 10 * (1.2 + np.sin(0.7 * X[:, 0]) * np.cos(0.5 * X[:, -1]))


def small(domain, **options):
    events = simulate(
        lambda X: 60 / domain.volume, domain, exposure=options.get("exposure"), seed=0
    )
    return perturb(VBPP(events, domain, **options))


CASES = {
    "block": (HOLED, {"num_frequencies": [7, 5], "backend": "nufft"}),
    "diagonal": (HOLED, {"num_frequencies": 3, "covariance": "diagonal"}),
    "kronecker": (HOLED, {"num_frequencies": 3, "covariance": "kronecker"}),
    "full": (HOLED, {"num_frequencies": 3, "covariance": "full"}),
    "points": (HOLED, {"grid_shape": 4}),
    "time x polygon": (DAY * HOLED, {"num_frequencies": [2, 4, 3], "backend": "tensorflow"}),
    "sites x time": (SITES * DAY, {"num_frequencies": [3, 4, 2]}),
    "sites on a line": (gc.Sites([0, 1, 4, 5, 9]) * DAY, {"num_frequencies": 3}),
}


@pytest.mark.parametrize("name", CASES)
def test_the_elbo_and_predictions_against_dense_algebra(name):
    domain, options = CASES[name]
    model = small(domain, **options)
    dense, X = DenseVBPP(model), uniform(domain.bounds, 9)
    assert float(model.elbo()) == pytest.approx(float(dense.elbo()), abs=1e-5)
    for full_cov in (False, True):
        for actual, expected in zip(
            model.predict_f(X, full_cov), dense.predict_f(X, full_cov), strict=True
        ):
            assert_close(actual, expected, 1e-7)


def test_the_block_family_has_a_head_and_a_tail_and_the_right_gradient():
    model = small(HOLED, num_frequencies=[7, 5], backend="tensorflow")
    assert 1 < np.prod(model.latent_function().whitening.dense_block.sizes) < 15 * 11
    assert_gradients_match_differences(tf.function(model.elbo), model.trainable_variables)


def test_exposure_weights_the_integral_and_the_events():
    values = np.array([[1.0, 0.0], [3.0, 0.5]])  # x by time
    exposure = gc.Raster(values, [[0, 3, 10], [0, 5, 4 * np.pi]], axes=[0, 2])
    model = small(HOLED * DAY, num_frequencies=2, exposure=exposure)
    integral = 0
    for (i, j), value in np.ndenumerate(values):
        left, right = exposure.edges[0][i : i + 2]
        piece = trapezoid_rule(HOLED.geometry.intersection(shapely.box(left, 0, right, 10)), 14)
        X, weights = product_rule(piece, gauss_legendre(gc.Box(*exposure.edges[1][j : j + 2]), 2))
        integral += value * weights @ model.predict_intensity(X)[:, 0].numpy()
    assert float(model.expected_count()[0]) == pytest.approx(integral, rel=1e-8)

    log_rates = model.likelihood.expected_log_rate(*model.predict_f(model.events))
    events = np.sum(log_rates + np.log(exposure(model.events)))
    assert float(model.elbo() + model.prior_kl()) == pytest.approx(events - integral, rel=1e-7)


def test_a_traced_bound_follows_a_new_padding():
    model = small(HOLED, num_frequencies=4)
    traced = tf.function(model.elbo)
    traced()
    before = model.inducing_variable.features[0].lower
    part = model.kernel.kernels[0]
    part.lengthscales.assign(part.lengthscales / 10)
    model.renew()
    assert model.inducing_variable.features[0].lower > before
    assert float(traced()) == pytest.approx(float(DenseVBPP(model).elbo()), abs=1e-5)


def fitted(events, domain, **options):
    model = VBPP(events, domain, **options)
    gc.fit(model)
    return model


def test_a_rectangle_as_a_polygon_fits_as_the_box():
    box = gc.Box([0, 0], [10, 4])
    events = simulate(rate, box, seed=0)
    first, second = (fitted(events, d) for d in (box, gc.Polygon(shapely.box(0, 0, 10, 4))))
    assert float(second.elbo()) == pytest.approx(float(first.elbo()), abs=1e-6)
    assert_close(second.predict_intensity(events), first.predict_intensity(events), 1e-6)


def test_exposure_is_divided_out_and_doubling_it_halves_the_rate():
    people = np.exp(np.add.outer(np.linspace(-1.5, 1.5, 20), np.linspace(1, -1, 16)))
    events = simulate(rate, HOLED, exposure=people, seed=0)
    once, twice = (fitted(events, HOLED, exposure=k * people) for k in (1, 2))
    assert_close(2 * twice.predict_intensity(events), once.predict_intensity(events), 1e-5)
    for model in (once, twice):
        assert float(model.expected_count()[0]) == pytest.approx(len(events), abs=1)
    # The truth has a variance of 25 about its mean.
    assert squared_error(once, rate) / HOLED.volume < 6


def test_the_band_is_wide_during_downtime():
    domain, uptime = gc.Box(0, 30), gc.Raster([1, 0, 1], [0, 10, 15, 30])
    model = fitted(simulate(rate, domain, exposure=uptime, seed=0), domain, exposure=uptime)
    up, down = model.predict_f([5.0, 12.5])[1][:, 0]
    assert down > 2 * up
    assert model.expected_count(gc.Box(11, 14)) == 0


def test_rates_at_sites_through_time_are_recovered():
    domain = gc.Sites([0, 1, 2, 4, 5, 7]) * gc.Box(0, 20)
    model = fitted(simulate(rate, domain, seed=0), domain)
    assert squared_error(model, rate) / domain.volume < 4


def test_the_block_family_recovers_most_of_what_the_diagonal_loses_on_a_thin_window():
    band = gc.Polygon([(0, 0), (2, 0), (10, 8), (10, 10), (8, 10), (0, 2)])
    events, elbos = simulate(rate, band, num_observations=3, seed=0), {}
    for family in ("diagonal", "block", "full"):
        parts = [gpflow.kernels.Matern32(1.5, 2.0, active_dims=[axis]) for axis in (0, 1)]
        kernel = parts[0] * parts[1]
        gpflow.set_trainable(kernel, False)
        options = {"kernel": kernel, "num_frequencies": 6, "padding": 3, "covariance": family}
        elbos[family] = float(fitted(events, band, num_observations=3, **options).elbo())
    assert elbos["full"] - elbos["diagonal"] > 5
    assert 0 < elbos["full"] - elbos["block"] < 0.25 * (elbos["full"] - elbos["diagonal"])


def test_rounding_found_on_one_axis_of_a_map_limits_neither():
    events = simulate(rate, HOLED, seed=0)
    events[:, 1] = np.floor(events[:, 1])
    events = events[HOLED.contains(events)]

    def max_frequencies(domain):
        return VBPP(events, domain).get_state().function.settings.max_frequencies

    assert max_frequencies(HOLED.bounds)[1] == pytest.approx(5)
    assert max_frequencies(HOLED).min() > 1e6


def test_an_event_in_a_hole_is_refused():
    with pytest.raises(ValueError, match=r"`events` lie outside the domain Polygon.*row 1"):
        VBPP([[3, 3], [1.8, 1.5]], HOLED)


def test_the_tensorflow_path_compiles_under_xla():
    model = small(HOLED, num_frequencies=[7, 5], backend="tensorflow")
    assert float(tf.function(model.elbo, jit_compile=True)()) == pytest.approx(float(model.elbo()))
