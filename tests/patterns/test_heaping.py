"""Coordinates that were rounded twice."""

import numpy as np

import gpflow_cox as gc
from gpflow_cox.domains.measure import Measure
from gpflow_cox.patterns.heaping import heaped_intervals
from gpflow_cox.patterns.ties import find_ties

RNG = np.random.default_rng(0)


def test_pixels_rounded_again_leave_no_stripes_and_events_stay_near():
    exact = RNG.uniform(0.5, 19.5, (60_000, 2))
    pixels = np.array([0.16, 0.13])
    events = np.round(np.round(exact / pixels) * pixels, 1)
    ties = find_ties(events, Measure(gc.Box([0, 0], [20, 20])), "auto", None)
    assert "widened" in ties.notes[0]
    spread = np.concatenate(list(ties.spread()))
    assert np.abs(spread - exact).max() < 0.3
    for x in spread.T:
        counts, _ = np.histogram(x, np.arange(1.05, 19, 0.1))
        assert counts.var() < 1.3 * counts.mean()


def test_real_streets_and_clusters_are_not_evened_out():
    streets = np.r_[RNG.integers(0, 50, 20_000) * 4, RNG.integers(0, 200, 20_000)]
    assert heaped_intervals(1.0 * streets, 1.0) is None
    clusters = np.round(np.arange(20)[:, None] * 30 + RNG.normal(0, 0.7, (20, 3000)))
    assert heaped_intervals(clusters.ravel(), 1.0) is None
