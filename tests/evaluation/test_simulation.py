import numpy as np
import pandas as pd
import pytest
import scipy.stats
import shapely

import gpflow_cox as gc
from gpflow_cox.evaluation import simulate, train_test_split
from tests.reference import HOLED, trapezoid_rule


def rate(X):
    return 50 + 10 * X[:, 0] * X[:, 1]


def test_counts_follow_the_rate_times_the_exposure():
    exposure = gc.Raster([0.5, 0.0, 2.0], [0, 2.1, 3.3, 10])
    events = simulate(rate, HOLED, exposure=exposure, num_observations=3, seed=0)
    assert HOLED.contains(events).all()
    for left, right, value in [
        (0, 2, 0.5),
        (2, 2.1, 0.5),
        (2.1, 3.3, 0),
        (3.3, 3.4, 2),
        (3.4, 10, 2),
    ]:
        X, weights = trapezoid_rule(HOLED.geometry.intersection(shapely.box(left, 0, right, 10)), 4)
        mean = 3 * value * weights @ rate(X)
        assert abs(np.sum((left < events[:, 0]) & (events[:, 0] < right)) - mean) <= 4 * mean**0.5


def test_a_narrow_peak_is_not_cut_off():
    peak = scipy.stats.norm(0.3, 2e-3)
    events = simulate(lambda X: 2000 * peak.pdf(X), gc.Box(0, 1), seed=0)
    assert abs(len(events) - 2000) < 180
    assert scipy.stats.kstest(events[:, 0], peak.cdf).pvalue > 0.01


def test_sites_get_their_own_counts():
    events = simulate(lambda X: 100 * X[:, 0], gc.Sites([1, 4, 9]) * gc.Box(0, 2), seed=0)
    places, counts = np.unique(events[:, 0], return_counts=True)
    assert places.tolist() == [1, 4, 9]
    assert np.all(np.abs(counts - 200 * places) < 4 * np.sqrt(200 * places))


def test_a_rate_of_zero_gives_no_events():
    assert simulate(lambda X: 0.0, HOLED, seed=0).shape == (0, 2)


@pytest.mark.parametrize(
    ("function", "options", "error", "message"),
    [
        (rate, {"max_rate": 60}, ValueError, "reaches.*`max_rate`"),
        (lambda X: X[:, 0] - 5, {}, ValueError, r"`intensity` is -.* at \["),
        (lambda X: X, {}, ValueError, "one rate for each row"),
        (3.0, {}, TypeError, "`intensity` must be a function"),
        (lambda X: 1e15, {}, MemoryError, "units"),
    ],
)
def test_a_bad_rate_is_refused(function, options, error, message):
    with pytest.raises(error, match=message):
        simulate(function, HOLED, seed=0, **options)


def test_a_split_keeps_every_event_once():
    events = np.arange(10_000.0)
    train, test = train_test_split(events, 0.2, seed=0)
    assert np.array_equal(np.sort(np.r_[train, test]), events)
    assert abs(len(test) - 2000) < 160 and abs(test.mean() - 5000) < 260
    _, table = train_test_split(pd.DataFrame({"t": events, "kind": "fire"}), 0.2, seed=0)
    assert np.array_equal(table["t"], test)
    with pytest.raises(ValueError, match="`test_fraction`"):
        train_test_split(events, 20)
