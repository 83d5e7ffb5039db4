"""`LGCP` with its defaults, on rates that are known."""

import numpy as np
import pytest
import scipy.spatial
import shapely

import gpflow_cox as gc
from tests.marks import slow

SQUARE = gc.Box([0, 0], [1, 1])
POINTS = np.random.default_rng(0).uniform(size=(4000, 2))


def ridges(X):
    across = X[:, 0] * np.cos(0.7) - X[:, 1] * np.sin(0.7)
    return 900 * np.exp(1.2 * np.sin(16 * across) + np.cos(3 * X[:, 1]) - 0.3)


EVENTS = gc.evaluation.simulate(ridges, SQUARE, seed=0)


def fitted(events, domain, **options):
    model = gc.models.LGCP(events, domain, **options)
    result = gc.fit(model)
    assert result.converged and not result.warnings
    return model


def rate(model, X=POINTS):
    return model.predict_intensity(X).numpy().ravel()


def divergence(truth, estimate):
    """In nats an event."""
    return np.sum(truth * np.log(truth / estimate) - truth + estimate) / truth.sum()


@pytest.fixture(scope="module")
def model():
    return fitted(EVENTS, SQUARE)


def test_it_finds_the_rate_its_direction_and_an_honest_band(model):
    assert divergence(ridges(POINTS), rate(model)) < 0.04
    assert float(model.kernel.stretch) > 2
    assert float(model.kernel.angle) == pytest.approx(np.pi / 2 - 0.7, abs=0.15)
    low, high = model.predict_intensity_quantiles(POINTS, [0.05, 0.95]).numpy()[..., 0]
    assert np.mean((low < ridges(POINTS)) & (ridges(POINTS) < high)) > 0.85
    assert model.notes == ()


def test_the_expected_count_is_the_observed_one(model):
    assert float(model.expected_count()[0]) == pytest.approx(len(EVENTS), abs=0.2)
    left = gc.Box([0, 0], [0.37, 1])
    by_quadrature = gc.Box([0, 0], [0.37, 1]).volume * rate(model, POINTS * [0.37, 1]).mean()
    assert float(model.expected_count(left)[0]) == pytest.approx(by_quadrature, rel=0.04)


TURN = np.array([[np.cos(0.646), np.sin(0.646)], [-np.sin(0.646), np.cos(0.646)]])


@pytest.mark.parametrize(
    ("matrix", "shift", "most"),
    [
        (TURN, [0, 0], 0.002),
        slow(np.diag([-1.0, 1]), [0, 0], 0.001),
        slow(np.eye(2) * 3e4, [5e5, 6e6], 1e-6),
        (np.diag([1e-3, 1e4]), [-8, 1.7e9], 1e-6),
        slow(np.diag([1.5, 1]), [-8, 48], 0.002),
    ],
    ids=["turned", "mirrored", "UTM", "unlike units", "degrees"],
)
def test_moving_the_data_only_moves_the_map(model, matrix, shift, most):
    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]) @ matrix + shift
    domain = gc.Polygon(corners) if matrix[0, 1] else gc.Box(corners.min(0), corners.max(0))
    moved = fitted(EVENTS @ matrix + shift, domain)
    other = rate(moved, POINTS @ matrix + shift) * abs(np.linalg.det(matrix))
    assert divergence(rate(model), other) < most


def at_addresses(events):
    addresses = np.random.default_rng(1).uniform(size=(900, 2))
    return addresses[scipy.spatial.KDTree(addresses).query(events)[1]]


@pytest.mark.parametrize(
    ("record", "words"),
    [(lambda X: (np.floor(X * 20) + 0.5) / 20, "steps of 0.05"), (at_addresses, "addresses")],
    ids=["rounded", "addresses"],
)
def test_ties_change_the_map_little_and_the_result_says_what_was_done(model, record, words):
    tied = gc.models.LGCP(record(EVENTS), SQUARE)
    result = gc.fit(tied)
    assert words in result.notes[0] and result.notes[0] in repr(result)
    assert divergence(rate(model), rate(tied)) < 0.01
    assert float(tied.expected_count()[0]) == pytest.approx(len(EVENTS), abs=0.2)
    np.testing.assert_array_equal(tied.events, record(EVENTS))
    assert gc.models.LGCP(record(EVENTS), SQUARE, ties="keep").notes == ()


def test_tight_real_clusters_survive_and_empty_regions_stay_sane():
    rng = np.random.default_rng(0)
    centres = rng.uniform(0.1, 0.5, (6, 2))
    events = (centres[:, None] + 0.006 * rng.normal(size=(6, 150, 2))).reshape(-1, 2)
    model = fitted(events, SQUARE)
    peak = 150 / (2 * np.pi * 0.006**2)
    np.testing.assert_allclose(rate(model, centres), peak, rtol=0.35)
    assert float(model.expected_count(gc.Box([0.6, 0], [1, 1]))[0]) < 0.01 * len(events)
    mean = rate(model)
    assert np.all(mean < model.predict_intensity_quantiles(POINTS, 0.95)[0, :, 0])
    assert mean.min() > 0


@pytest.mark.parametrize("count", [0, slow(1), slow(2)])
def test_hardly_any_events(count):
    model = fitted(EVENTS[:count], SQUARE)
    assert float(model.expected_count()[0]) == pytest.approx(count, abs=0.3)
    assert np.isfinite(model.predict_intensity_quantiles(POINTS, [0.05, 0.95])).all()


@pytest.mark.slow
def test_a_lone_event_leaves_no_cross():
    events = np.r_[np.random.default_rng(0).normal([0.2, 0.2], 0.02, (300, 2)), [[0.7, 0.7]]]
    model = fitted(events, SQUARE)
    angles = np.arange(8) * np.pi / 4
    ring = rate(model, 0.7 + 0.06 * np.c_[np.cos(angles), np.sin(angles)])
    assert ring[::2].mean() == pytest.approx(ring[1::2].mean(), rel=0.1)


def test_whole_days_and_a_forecast():
    def truth(X):
        return 8 * np.exp(np.sin(X[:, 0] / 15))

    line = gc.Box(0, 200)
    model = fitted(np.floor(gc.evaluation.simulate(truth, line, seed=0)), line)
    assert "steps of 1 " in model.notes[0]
    assert not np.any(model.edges[0] % 1)
    days = np.linspace(0, 200, 999)[:, None]
    assert divergence(truth(days), rate(model, days)) < 0.01
    mean, variance = model.predict_f([199.9, 200.1, 220, 2000])
    assert float(mean[0, 0]) == pytest.approx(float(mean[1, 0]), abs=0.03)
    assert np.all(np.diff(variance[:, 0]) > 0)
    assert 0 < float(model.expected_count(gc.Box(200, 210))[0]) < 10 * 8 * np.e


def wandering(X):
    """A peak that goes round the square once a day, while the total rises and falls."""
    phase = X[:, 2] * np.pi / 12
    centre = 0.5 + 0.25 * np.c_[np.cos(phase), np.sin(phase)]
    peak = np.exp(-np.sum((X[:, :2] - centre) ** 2, axis=1) / 0.05)
    return (15 + 400 * peak) * np.exp(0.5 * np.sin(phase))


@pytest.mark.slow
def test_space_by_whole_hours_of_the_day():
    domain = SQUARE * gc.Box(0, 24, periodic=[0])
    events = gc.evaluation.simulate(wandering, domain, seed=0)
    events[:, 2] = np.floor(events[:, 2])
    model = fitted(events, domain)
    X = np.c_[POINTS, np.linspace(0, 24, len(POINTS))]
    assert divergence(wandering(X), rate(model, X)) < 0.06
    assert float(model.expected_count()[0]) == pytest.approx(len(events), abs=0.5)


@pytest.mark.slow
def test_a_map_by_a_trend_by_the_hour_and_its_forecast():
    def truth(X):
        return 4 * np.exp(2 * X[:, 0] + 0.05 * X[:, 2] + np.sin(X[:, 3] * np.pi / 12) - 1.5)

    triangle = gc.Polygon([(0, 0), (1, 0), (1, 1)])
    domain = triangle * gc.Box([0, 0], [20, 24], periodic=[1])
    model = fitted(gc.evaluation.simulate(truth, domain, seed=0), domain)
    X = gc.evaluation.simulate(lambda _: 5, domain, seed=1)
    assert divergence(truth(X), rate(model, X)) < 0.02
    later = X * [1, 1, 0.1, 1] + [0, 0, 20, 0]
    assert divergence(truth(later), rate(model, later)) < 0.08
    future = triangle * gc.Box([20, 0], [22, 24])
    counts = model.sample_counts(future, 50, seed=0).numpy()
    assert counts.mean() == pytest.approx(float(model.expected_count(future)[0]), rel=0.1)


@pytest.mark.slow
def test_sites_by_time():
    places = np.random.default_rng(0).uniform(size=(30, 2))
    domain = gc.Sites(places) * gc.Box(0, 50)

    def truth(X):
        return np.exp(1.5 * X[:, 0] - X[:, 1] + np.sin(X[:, 2] / 5))

    model = fitted(gc.evaluation.simulate(truth, domain, seed=0), domain)
    X = np.c_[np.repeat(places, 20, axis=0), np.tile(np.linspace(1, 49, 20), 30)]
    assert divergence(truth(X), rate(model, X)) < 0.02
    between = np.array([[0.5, 0.5, 25]])
    assert rate(model, between) == pytest.approx(truth(between), rel=0.3)


def test_covariates_exposure_and_several_observations_in_a_window_with_a_hole():
    window = gc.Polygon(shapely.box(0, 0, 1, 1) - shapely.Point(0.5, 0.5).buffer(0.2))
    soil = gc.Raster(np.random.default_rng(0).normal(size=(10, 10)), SQUARE)
    exposure = gc.Raster([[1.0, 0.0], [2.0, 1.0]], SQUARE)

    def seen(X):
        return 3 * 500 * np.exp(0.7 * soil(X).ravel()) * exposure(X).ravel()

    events = gc.evaluation.simulate(seen, window, seed=0)
    options = {"covariates": {"soil": soil}, "exposure": exposure, "num_observations": 3}
    model = fitted(events, window, grid_shape=40, **options)
    coefficients = model.coefficients()
    assert abs(coefficients.mean[0] - 0.7) < 3 * coefficients.std[0] < 0.15
    assert 3 * float(model.expected_count()[0]) == pytest.approx(len(events), abs=0.2)
    unseen = np.array([[0.05, 0.95]])
    assert rate(model, unseen) == pytest.approx(500 * np.exp(0.7 * soil(unseen).ravel()), rel=0.3)


@pytest.mark.slow
def test_overdispersed_counts():
    rng = np.random.default_rng(0)
    x = (np.arange(30) + 0.5) / 30
    means = 12 * np.exp(np.sin(5 * x)[:, None] + x)
    counts = rng.poisson(means * rng.gamma(1 / 0.4, 0.4, means.shape))
    likelihood = gc.likelihoods.NegativeBinomial()
    model = gc.models.LGCP.from_counts(counts, SQUARE, likelihood=likelihood)
    assert gc.fit(model).converged
    assert float(likelihood.dispersion.numpy()) == pytest.approx(0.4, abs=0.07)
    mean, variance = model.predict_y([[x[4], x[9]]])
    assert float(mean[0, 0]) == pytest.approx(means[4, 9], rel=0.25)
    assert float(variance[0, 0]) > 0.3 * float(mean[0, 0]) ** 2
