"""The benchmarks' score must be one that no grid and no spike can game."""

import numpy as np
import pytest
import shapely

from benchmarks.known_rates import DESIGNS, KnownRate
from benchmarks.score import Blocks, Duration, divergence, spread

SQUARE = shapely.box(0, 0, 1, 1)
TRIANGLE = shapely.Polygon([(0, 0), (1, 0), (0, 1)])


def test_a_flat_rate_scores_nothing_even_on_the_boundary():
    blocks = Blocks(TRIANGLE)
    events = np.array([[0, 0], [1, 0], [0.5, 0.5], [0.2, 0.3]])
    assert blocks.score(np.full(len(blocks.points), 7.0), events) == pytest.approx(0, abs=1e-12)


def test_a_smooth_rate_scores_its_log_density():
    blocks = Blocks(SQUARE)
    events = np.random.default_rng(0).uniform(0.1, 0.9, (500, 2))
    expected = np.log(0.5 + events[:, 0]).mean()
    assert blocks.score(0.5 + blocks.points[:, 0], events) == pytest.approx(expected, abs=1e-3)


def test_spikes_gain_no_more_than_the_blocks_that_hold_them():
    blocks = Blocks(SQUARE)
    places = 0.05 + 0.1 * np.indices((10, 10)).reshape(2, -1).T
    distances = np.abs(blocks.points % 0.1 - 0.05).max(axis=1)
    for width in (0.004, 0.002):
        assert blocks.score(1e-4 + (distances < width / 2), places) < np.log(10_000 / len(places))


def test_a_grid_gains_nothing_by_its_alignment():
    blocks = Blocks(SQUARE)
    rng = np.random.default_rng(0)
    stripes = 0.02 * rng.integers(1, 49, 20_000) + rng.uniform(0, 0.01, 20_000)
    events = np.c_[stripes, rng.random(20_000)]
    scores = []
    for shift in (0, 0.0007, 0.0031, 0.005):
        rate = 0.1 + ((blocks.points[:, 0] - shift) % 0.02 < 0.01)
        scores.append(blocks.score(rate, events + np.array([shift, 0])))
    assert np.ptp(scores) < 0.03


@pytest.mark.parametrize("periodic", [False, True])
def test_time_adds_its_log_density(periodic):
    blocks = Blocks(TRIANGLE, Duration(24, periodic))
    hours = np.linspace(0, 24, 500)
    events = np.c_[np.full((500, 2), 0.3), hours]

    def daily(hour):
        return 1 + 0.5 * np.cos(2 * np.pi * hour / 24)

    score = blocks.score(blocks.read(lambda X: daily(X[:, 2])), events)
    assert score == pytest.approx(np.log(daily(hours)).mean(), abs=3e-3)


def test_spread_events_stay_within_their_step_and_the_window():
    events = np.full((200, 2), 0.49)
    moved = spread(events, 0.2, TRIANGLE, seed=0)
    assert 0.09 < np.abs(moved - events).max() <= 0.1
    assert shapely.contains_xy(TRIANGLE, moved).all()


def test_divergence_counts_a_wrong_total():
    rate = np.array([1.0, 3.0])
    assert divergence(rate, rate) == 0
    assert divergence(rate, 2 * rate) == pytest.approx(1 - np.log(2))


@pytest.mark.parametrize("name", ["clusters", "river", "rounded"])
def test_a_known_rate_has_its_expected_count(name):
    truth = KnownRate(name, seed=0)
    count = DESIGNS[name].count
    assert truth.rate.mean() * truth.window.area == pytest.approx(count)
    assert abs(len(truth.events) - count) < 5 * count**0.5
    assert shapely.contains_xy(truth.window, truth.events).all()
