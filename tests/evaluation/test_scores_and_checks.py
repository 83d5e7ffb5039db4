import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import shapely

import gpflow_cox as gc
from gpflow_cox import evaluation as ev
from tests.reference import HOLED, assert_close

TRUTH = gc.datasets.adams(3)
TEST = TRUTH.simulate(3, seed=1)


@pytest.fixture(scope="module")
def model():
    model = gc.models.VBPP(TRUTH.simulate(10, seed=0), TRUTH.domain, num_observations=10)
    gc.fit(model)
    return model


def test_the_squared_error_against_simpson(model):
    x = np.linspace(0, 100, 4001)
    expected = scipy.integrate.simpson((model.predict_intensity(x) - TRUTH(x))[:, 0] ** 2, x=x)
    assert ev.squared_error(model, TRUTH) == pytest.approx(expected, rel=1e-4)


def test_residuals_on_a_polygon_are_the_closed_form_counts():
    exposure = np.array([[1.0, 2.0, 0.5]])
    events = ev.simulate(lambda X: 1 + X[:, 0], HOLED, exposure=exposure, seed=0)
    model = gc.models.VBPP(events, HOLED, exposure=exposure, num_frequencies=4)
    table = ev.residuals(model, grid_shape=[2, 2], ratio=2)
    assert table.mask.tolist() == [[True, True], [True, False]]
    boxes = [gc.Box(centre - 2.5, centre + 2.5) for centre in table.centres]
    assert table.observed.tolist() == [box.contains(events).sum() for box in boxes]
    assert_close(table.expected, [2 * float(model.expected_count(box)[0]) for box in boxes], 1e-3)
    errors = table.observed - table.expected
    assert_close(table.pearson, errors / np.sqrt(table.expected), 1e-12)
    assert ev.rmse(model, grid_shape=2, ratio=2) == pytest.approx(np.sqrt(np.mean(errors**2)))

    district = shapely.Polygon([(0, 0), (7, 1), (2, 12)])
    cells = model.integration_cells(model.pattern.measure, 1000)
    mass = model.pattern.measure.over(gc.Polygon(district)).mass
    assert cells.masses_within(gc.Polygon(district)).sum() == pytest.approx(mass)


def test_nlpl_of_counts_and_of_events(model):
    x = (np.arange(400) + 0.5) / 4
    means = 3 * model.sample_intensity(x, 4000, seed=1).numpy().reshape(-1, 10, 40).sum(axis=2) / 4
    counts = np.histogram(TEST, 10, (0, 100))[0]
    expected = -scipy.stats.poisson.logpmf(counts, means).mean()
    actual = ev.nlpl(model, TEST, grid_shape=10, ratio=3, num_samples=4000, seed=0)
    assert actual == pytest.approx(expected, abs=0.02)
    assert ev.nlpl(model) == pytest.approx(-float(model.elbo() + model.prior_kl()))


def test_count_coverage_is_nominal_for_a_good_model_and_low_for_a_wrong_ratio(model):
    regions = [gc.Box(x, x + 5) for x in range(0, 100, 5)]
    tests = [TRUTH.simulate(3, seed=seed) for seed in range(1, 16)]
    for level in (0.5, 0.9):
        shares = [
            ev.count_coverage(model, test, level=level, regions=regions, ratio=3, seed=0)
            for test in tests
        ]
        assert level - 0.04 < np.mean(shares) < level + 0.12
    assert ev.count_coverage(model, TEST, ratio=3, seed=0) > 0.75
    assert ev.count_coverage(model, TEST, seed=0) < 0.1


def test_time_rescaling_accepts_the_truth_and_rejects_bursts(model):
    check = ev.time_rescaling(model, TEST, ratio=3)
    middle = np.sort(TEST[:, 0])[100]
    expected = 3 * float(model.expected_count(gc.Box(0, middle))[0])
    assert check.times[100] == pytest.approx(expected, rel=1e-6)
    assert check.p_value > 0.01 and check.gaps.mean() == pytest.approx(1, abs=0.1)
    assert ev.time_rescaling(model, np.r_[TEST, 0.9999 * TEST], ratio=6).p_value < 1e-10


def test_the_predictive_check_finds_clustering_and_regularity(model):
    assert 0.02 < ev.posterior_predictive_check(model, seed=0).p_value < 0.98
    pairs = np.r_[TEST, 0.9999 * TEST]
    assert ev.posterior_predictive_check(model, pairs, ratio=6, seed=0).p_value == 0
    even = np.sort(TRUTH.simulate(30, seed=2), axis=0)[::10]
    assert ev.posterior_predictive_check(model, even, ratio=3, seed=0).p_value > 0.99

    check = ev.posterior_predictive_check(model, statistic=lambda X: [len(X), X.mean()], seed=0)
    assert check.simulated.shape == (100, 2) and np.all(np.abs(check.p_value - 0.5) < 0.2)


@pytest.mark.parametrize(
    ("ask", "error", "message"),
    [
        (lambda m: ev.residuals(m, [200.0]), ValueError, "`events` lie outside"),
        (lambda m: ev.residuals(m, grid_shape=[2, 2]), ValueError, "`grid_shape`"),
        (lambda m: ev.rmse("model"), TypeError, "`model`"),
        (lambda m: ev.count_coverage(m, level=90), ValueError, "`level`"),
        (lambda m: ev.count_coverage(m, size=5), ValueError, "`size`"),
        (lambda m: ev.count_coverage(m, regions=[gc.Box(200, 300)]), ValueError, "`regions`"),
        (lambda m: ev.time_rescaling(m, []), ValueError, "no `events`"),
        (lambda m: ev.posterior_predictive_check(m, statistic=lambda X: np.nan), ValueError, "NaN"),
        (lambda m: ev.nlpl(ev.KernelSmoother(TEST, m.domain, bandwidth=5)), TypeError, "posterior"),
        (
            lambda m: ev.time_rescaling(ev.KernelSmoother([], HOLED, bandwidth=1)),
            ValueError,
            "interval",
        ),
    ],
)
def test_bad_input_is_refused_by_name(model, ask, error, message):
    with pytest.raises(error, match=message):
        ask(model)


def test_a_rate_too_sharp_for_the_cells_is_reported():
    spikes = ev.KernelSmoother([[3, 3], [8, 1]], HOLED, bandwidth=1e-4)
    with pytest.warns(gc.ConvergenceWarning, match="too sharp"):
        ev.residuals(spikes)
