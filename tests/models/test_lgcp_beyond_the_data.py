"""`LGCP` where a smooth rate is hard to keep plausible: forecasts, gaps and heaps of events."""

import numpy as np
import pytest
import scipy.spatial

import gpflow_cox as gc
from gpflow_cox.models import LGCP
from tests.models.default_fits import count, fitted, rate

SQUARE = gc.Box([0, 0], [10, 10])
ADDRESS = np.array([3.37, 6.52])
RING = ADDRESS + 0.3 * np.c_[np.cos(np.arange(12)), np.sin(np.arange(12))]


def nights(X):
    """A rate that all but stops once a day, and adds up to 300 a day."""
    return 300 / np.i0(3.0) * np.exp(3 * np.sin(2 * np.pi * X[:, 0]))


DAYS = gc.evaluation.simulate(nights, gc.Box(0, 10), seed=0)


def test_a_forecast_returns_to_the_observed_mean_and_its_interval_covers():
    model = fitted(DAYS, gc.Box(0, 10))
    assert 300 / 1.5 < count(model, gc.Box(10, 11)) < 300 * 1.5
    assert count(model, gc.Box(15, 16)) == pytest.approx(len(DAYS) / 10, rel=0.02)
    low, high = np.quantile(model.sample_counts(gc.Box(10, 11), 200, seed=0), [0.05, 0.95])
    assert low < 300 < high
    assert rate(model, [9.999]) == pytest.approx(rate(model, [10.001]), rel=0.1)


def test_a_forecast_from_a_steep_rise_is_held_back():
    model = fitted(DAYS[DAYS < 9.03], gc.Box(0, 9.03))
    plain = LGCP(model.events, model.domain, kernel=model.kernel, edges=model.edges)
    ahead = np.linspace(9.03, 10, 50)
    assert rate(model, ahead).max() < rate(plain, ahead).max() / 2
    assert count(model, gc.Box(9.03, 10.03)) < 3 * 300


def test_a_trend_goes_on_past_the_rates_that_were_seen():
    def growth(X):
        return 20 * np.exp(X[:, 0] / 10)

    model = fitted(gc.evaluation.simulate(growth, gc.Box(0, 40), seed=0), gc.Box(0, 40))
    later = np.array([[42.0]])
    low, high = model.predict_intensity_quantiles(later, [0.05, 0.95]).numpy().ravel()
    assert low < growth(later)[0] < high
    assert rate(model, later) > rate(model, [40.0])


def test_a_gap_is_filled_with_the_observed_mean():
    counts, _ = np.histogram(DAYS, 200, (0, 10))
    counts = np.where(np.abs(np.arange(200) - 99.5) < 40, np.nan, counts)
    model = LGCP.from_counts(counts, gc.Box(0, 10))
    assert gc.fit(model).converged
    assert count(model, gc.Box(4.5, 5.5)) == pytest.approx(300, rel=0.15)
    seen = count(model, gc.Box(0, 3)) + count(model, gc.Box(7, 10))
    assert seen == pytest.approx(np.nansum(counts), rel=0.01)


def slope(X):
    return 2 + 0.4 * X[:, 1]


SMOOTH = gc.evaluation.simulate(slope, SQUARE, seed=0)
WITH_HEAP = np.r_[SMOOTH, np.tile(ADDRESS, (500, 1))]


def test_a_heavy_address_keeps_its_events_and_leaves_its_neighbourhood_alone(tmp_path):
    model = fitted(WITH_HEAP, SQUARE)
    np.testing.assert_allclose(rate(model, RING), slope(RING), rtol=0.25)
    assert count(model) == pytest.approx(len(WITH_HEAP), abs=0.5)
    spot = gc.Box(ADDRESS - 0.2, ADDRESS + 0.2)
    assert count(model, spot) == pytest.approx(500, abs=2)
    assert model.sample_counts(spot, 100, seed=0).numpy().std() == pytest.approx(1000**0.5, 0.3)
    assert float(model.predict_y([ADDRESS])[0][0, 0]) == pytest.approx(500, abs=2)
    assert model.notes[0].startswith("499 events at (3.37, 6.52)")
    gc.save(model, tmp_path / "model")
    assert count(gc.load(tmp_path / "model"), spot) == pytest.approx(count(model, spot))


def test_the_negative_binomial_gives_the_rate_beneath_and_says_so():
    model = fitted(WITH_HEAP, SQUARE, likelihood=gc.likelihoods.NegativeBinomial(), grid_shape=20)
    assert count(model, gc.Box(ADDRESS - 0.5, ADDRESS + 0.5)) == pytest.approx(4.6, rel=0.25)
    assert "leaves them out" in model.notes[0]


def test_heaps_are_told_from_addresses_and_from_rounding():
    rng = np.random.default_rng(0)
    homes = rng.uniform(0, 10, (150, 2))
    at_homes = homes[scipy.spatial.KDTree(homes).query(SMOOTH)[1]]
    assert len(LGCP(at_homes, SQUARE, grid_shape=4).notes) == 1
    spread, heap = LGCP(np.r_[at_homes, np.tile(ADDRESS, (300, 1))], SQUARE, grid_shape=4).notes
    assert "addresses" in spread and "(3.37, 6.52)" in heap

    (note,) = LGCP(np.r_[SMOOTH, homes[:8].repeat(100, axis=0)], SQUARE, grid_shape=4).notes
    assert "792 events at 8 single places" in note
    assert LGCP(WITH_HEAP, SQUARE, ties="keep", grid_shape=4).notes == ()


def test_the_count_of_a_spike_in_one_cell_is_drawn_with_its_own_certainty():
    counts = np.zeros((12, 12))
    counts[4, 7] = 400
    model = LGCP.from_counts(counts, SQUARE)
    gc.fit(model)
    draws = model.sample_counts(num_samples=200, seed=0).numpy()
    assert np.median(draws) == pytest.approx(400, rel=0.03)
    assert draws.std() < 2 * 800**0.5


def test_a_default_date_is_a_heap_on_a_line():
    days = np.floor(np.random.default_rng(0).uniform(0, 200, 2000))
    model = fitted(np.r_[days, np.full(600, 100.0)], gc.Box(0, 200))
    np.testing.assert_allclose(rate(model, [97, 104, 150]), 10, rtol=0.2)
    assert count(model, gc.Box(98, 103)) == pytest.approx(650, rel=0.03)


@pytest.mark.slow
def test_a_heavy_address_goes_on_into_the_future():
    times = np.random.default_rng(0).uniform(0, 20, len(WITH_HEAP))
    model = fitted(np.c_[WITH_HEAP, times], SQUARE * gc.Box(0, 20))
    later = gc.Box(200, 210)
    assert count(model, SQUARE * later) == pytest.approx(len(WITH_HEAP) / 2, rel=0.02)
    assert count(model, gc.Box(ADDRESS - 0.5, ADDRESS + 0.5) * later) == pytest.approx(252, 0.05)
    X = np.c_[ADDRESS + 2 * (RING - ADDRESS), np.full(len(RING), 10)]
    np.testing.assert_allclose(20 * rate(model, X), slope(X), rtol=0.3)
