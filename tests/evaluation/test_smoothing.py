import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import gpflow_cox as gc
from gpflow_cox.domains.edges import cartesian
from gpflow_cox.evaluation import KernelSmoother, simulate
from tests.reference import HOLED, assert_close, gauss_legendre, trapezoid_rule

TRUTH = gc.datasets.adams(2)
EVENTS = TRUTH.simulate(8, seed=0)


def truncated(x, width):
    """Eq. 3.32 of Gunter's thesis, as a row for each x and a column for each event."""
    centres = EVENTS[:, 0]
    return scipy.stats.truncnorm.pdf(x, -centres / width, (5 - centres) / width, centres, width)


def test_it_is_a_sum_of_truncated_normals_with_the_best_leave_one_out_bandwidth():
    smoother = KernelSmoother(EVENTS, TRUTH.domain, num_observations=8)

    def loss(width):
        return -np.log((truncated(EVENTS, width) * (1 - np.eye(len(EVENTS)))).sum(axis=1)).sum()

    best = scipy.optimize.minimize_scalar(loss, bounds=(0.05, 1)).x
    assert smoother.bandwidth == pytest.approx(best, rel=0.03)
    x = np.linspace(0, 5, 7)[:, None]
    rates = truncated(x, smoother.bandwidth[0]).sum(axis=1) / 8
    assert_close(smoother.predict_intensity(x)[:, 0], rates, 1e-10)
    expected = np.log(0.5 * rates).sum() - 0.5 * len(EVENTS) / 8
    assert float(smoother.held_out_log_likelihood(x, ratio=0.5)) == pytest.approx(expected)


def test_on_a_polygon_each_event_counts_once():
    events = simulate(lambda X: 2.0, HOLED, seed=0)
    smoother = KernelSmoother(events, HOLED, bandwidth=[0.8, 1.2], exposure=2)
    X, weights = trapezoid_rule(HOLED.geometry)
    integral = 2 * weights @ smoother.predict_intensity(X)[:, 0].numpy()
    assert integral == pytest.approx(len(events), rel=1e-3)
    halves = [smoother.expected_count(gc.Box([x, 0], [x + 5, 10])) for x in (0, 5)]
    assert float(sum(halves)[0]) == pytest.approx(len(events), rel=1e-3)

    grid = cartesian([np.linspace(0, 10, 6), np.linspace(0, 10, 5)])
    one_by_one = [smoother.predict_intensity([point])[0] for point in grid]
    assert_close(smoother.predict_intensity(grid), np.array(one_by_one), 1e-12)


@pytest.mark.parametrize("width", [0.5, 9.0])
def test_a_periodic_axis_wraps_and_sites_are_summed(width):
    day = gc.Box(0, 24, periodic=[0])
    smoother = KernelSmoother([[1, 23.9], [3, 2]], gc.Sites([1, 3, 4]) * day, bandwidth=[1, width])
    start, end = smoother.predict_intensity([[1, 0], [1, 24]])[:, 0]
    assert float(start) == pytest.approx(float(end))
    hours, weights = gauss_legendre(day, 24)
    rates = smoother.predict_intensity(cartesian([np.array([1.0, 3, 4]), hours[:, 0]]))
    assert np.sum(rates.numpy().reshape(3, -1) @ weights) == pytest.approx(2, rel=1e-7)


def test_ties_do_not_collapse_the_bandwidth():
    (exact,) = KernelSmoother(EVENTS, TRUTH.domain).bandwidth
    doubled, rounded = np.repeat(EVENTS, 2, axis=0), EVENTS.round(1)
    assert KernelSmoother(doubled, TRUTH.domain).bandwidth == pytest.approx(exact, rel=0.03)
    assert exact / 2 < KernelSmoother(rounded, TRUTH.domain).bandwidth < 2 * exact

    box = gc.Box([0, 0], [10, 10])
    events = simulate(lambda X: 0.5 + X[:, 0] / 2, box, seed=0)
    events[:, 0] = events[:, 0].round()
    assert KernelSmoother(events, box).bandwidth[0] > 0.66


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="Pass a `bandwidth`"):
        KernelSmoother([1.0, 1.0], TRUTH.domain)
    with pytest.raises(ValueError, match="`bandwidth` must be a positive"):
        KernelSmoother(EVENTS, TRUTH.domain, bandwidth=0)
