"""The common calls on KroneckerLaplace, its defaults, and its errors."""

import gpflow
import numpy as np
import pytest
import scipy.stats
import shapely
from gpflow.kernels import Linear, Matern32

import gpflow_cox as gc
from gpflow_cox import evaluation
from gpflow_cox.domains.edges import cartesian
from gpflow_cox.likelihoods import NegativeBinomial
from gpflow_cox.models import KroneckerLaplace
from tests.marks import slow
from tests.reference import HOLED, assert_close, trapezoid_rule, uniform

SQUARE, LINE = gc.Box([0, 0], [10, 10]), gc.Box(0, 10)
COUNTS = np.random.default_rng(0).poisson(3.0, (5, 4))


def rate(X):
    return 4 * np.exp(np.sin(0.7 * X[:, 0]) * np.cos(0.5 * X[:, -1]))


def kernel(dim=2):
    return gpflow.kernels.Product([Matern32(0.7, 3.0, active_dims=[a]) for a in range(dim)])


@pytest.fixture(scope="module")
def model():
    """A polygon through time, with exposure and a covariate."""
    domain, effort = HOLED * LINE, gc.Raster([0.2, 0.5], [-1, 4.3, 11])
    events = evaluation.simulate(rate, domain, exposure=effort, seed=0)
    options = {"grid_shape": [8, 7, 6], "covariates": gc.Raster(COUNTS, SQUARE)}
    return KroneckerLaplace(events, domain, kernel=kernel(3), exposure=effort, **options)


NEAR = np.array([[1, 1, 1], [1.1, 1, 1], [2, 1, 3], [1, 1, 10.5], [1, 1, 13], [2, 3, 13.0]])


def test_draws_agree_with_the_mean_the_quantiles_and_the_covariance(model):
    draws = model.sample_intensity(NEAR, 20_000, seed=0).numpy()
    assert np.all(
        np.abs(draws.mean(0) - model.predict_intensity(NEAR)) < 4 * scipy.stats.sem(draws)
    )
    quantile = model.predict_intensity_quantiles(NEAR, 0.8)[0]
    assert np.abs(np.mean(draws < quantile, axis=0) - 0.8).max() < 0.012
    assert_close(model.predict_exceedance(NEAR, quantile), np.full((6, 1), 0.2), 1e-9)
    assert np.all(model.predict_exceedance(NEAR, 0) == 1)

    plain = KroneckerLaplace.from_counts(COUNTS, SQUARE, kernel=kernel(), rank=4, num_samples=50)
    exact = KroneckerLaplace.from_counts(COUNTS, SQUARE, kernel=kernel())
    X = np.array([[1, 1.25], [3, 1.25], [9, 8.75], [11, 8.75], [13, 8.75], [13, 11.25]])
    logs = np.log(plain.sample_intensity(X, 40_000, seed=0)[..., 0])
    covariance = exact.predict_f(X, full_cov=True)[1][0].numpy()
    scales = np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))
    assert np.max(np.abs(np.cov(logs.T) - covariance) / scales) < 0.03


def test_counts_add_up_over_a_partition_that_reaches_into_the_future(model):
    corners, span = [(0, 0), (10, 0), (10, 10), (0, 10), (0, 0)], gc.Box(7.3, 14.1)
    wedges = [gc.Polygon([(2.5, 6), *corners[i : i + 2]]) * span for i in range(4)]
    halves = [SQUARE * gc.Box(7.3, 11.1), SQUARE * gc.Box(11.1, 14.1)]
    for partition in (wedges, halves):
        total = sum(map(model.expected_count, partition))
        assert_close(total, model.expected_count(HOLED * span), 1e-10)


def test_the_count_in_a_district_against_quadrature():
    model = KroneckerLaplace.from_counts(COUNTS**2, SQUARE, kernel=kernel())
    district, expected = shapely.Polygon([(0.5, 0.5), (7, 1), (13, 8), (2, 6)]), 0
    for x, y in cartesian([np.arange(0, 14, 2), np.arange(0, 10, 2.5)]):
        if (piece := district.intersection(shapely.box(x, y, x + 2, y + 2.5))).area:
            X, weights = trapezoid_rule(piece)
            expected += weights @ model.predict_intensity(X)[:, 0].numpy()
    assert float(model.expected_count(gc.Polygon(district))[0]) == pytest.approx(expected, rel=1e-9)
    cell = gc.Box([2, 5], [4, 7.5])
    assert_close(model.expected_count(cell), model.predict_y([[3.9, 5.1]])[0][0], 1e-12)
    assert_close(model.expected_count(cell), 5 * model.predict_intensity([[3, 6.25]])[0], 1e-12)


def test_the_rate_is_nearly_continuous_where_the_grid_resolves_it():
    events = evaluation.simulate(lambda X: 100 * rate(X), LINE, seed=0)
    model = KroneckerLaplace(events, LINE, kernel=Matern32(1.0, 6.0), grid_shape=40)
    X = np.linspace(0, 10, 4001)[:, None]
    mean, variance = model.predict_f(X)
    errors = np.log(model.predict_intensity(X)) - (mean + variance / 2)
    assert np.abs(errors).max() < 0.25 * np.abs(np.diff(mean[::100, 0])).max()
    assert np.std(errors) < 0.004


@pytest.mark.parametrize(
    "likelihood", [slow(None), NegativeBinomial(0.5)], ids=["poisson", "dispersed"]
)
def test_sampled_and_simulated_counts_have_the_predictive_moments(likelihood):
    model = KroneckerLaplace.from_counts(COUNTS[:, 0] * 4, LINE, likelihood=likelihood)
    for cell, x in [(gc.Box(2, 4), 3.0), (gc.Box(10, 12), 11.0)]:
        mean, variance = (float(value[0, 0]) for value in model.predict_y([x]))
        counts = model.sample_counts(cell, 40_000, seed=0).numpy()[:, 0]
        assert abs(counts.mean() - mean) < 4 * scipy.stats.sem(counts)
        assert counts.var() == pytest.approx(variance, rel=0.06)
    sizes = [len(model.simulate(seed, region=cell)) for seed in range(100)]
    assert scipy.stats.ks_2samp(sizes, counts).pvalue > 0.01


def test_held_out_likelihoods_are_ordered_and_the_mean_is_by_hand(model):
    future = HOLED * gc.Box(10, 11)
    events, options = model.simulate(0, region=future)[:3], {"region": future, "ratio": 0.03}
    assert future.contains(events).all()
    by_hand = np.log(0.03 * model.exposure(events) * model.predict_intensity(events)).sum()
    mean, sampled, bound = (
        float(model.held_out_log_likelihood(events, method, seed=0, **options))
        for method in ("mean", "sampled", "Lp")
    )
    assert mean == pytest.approx(by_hand - 0.03 * float(model.expected_count(future)[0]))
    assert bound < min(sampled, mean)
    assert bound < model.held_out_log_likelihood(events, "L0", **options)


def test_the_evaluation_tools_take_it_and_score_a_forecast(model):
    table = evaluation.residuals(model, grid_shape=3)
    assert table.expected.sum() == pytest.approx(len(model.events), rel=0.01)
    assert (
        0.01 < evaluation.posterior_predictive_check(model, num_samples=40, seed=0).p_value < 0.99
    )
    future = HOLED * gc.Box(10, 13)
    events, options = model.simulate(0, region=future), {"region": future}
    table = evaluation.residuals(model, events, grid_shape=2, **options)
    assert table.observed.sum() == len(events)
    assert table.expected.sum() == pytest.approx(float(model.expected_count(future)[0]), rel=0.01)
    assert evaluation.count_coverage(model, events, regions=20, seed=0, **options) >= 0.8
    assert evaluation.count_coverage(model, events, regions=20, ratio=0.05, seed=0, **options) < 0.4
    bound = model.held_out_log_likelihood(events, "Lp", **options)
    assert evaluation.nlpl(model, events, **options) == pytest.approx(-float(bound))


def test_no_points_and_seeds(model):
    assert model.predict_intensity([]).shape == model.predict_f([])[1].shape == (0, 1)
    assert model.predict_y([])[0].shape == (0, 1)
    assert model.sample_intensity([], 2).shape == (2, 0, 1)
    first, same, other = (model.sample_intensity(NEAR, 2, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first, same) and not np.array_equal(first, other)


def test_the_default_grid_follows_the_events():
    rng = np.random.default_rng(0)
    bursts = np.repeat(rng.uniform(1, 9, 20), 200) + 0.003 * rng.normal(size=4000)
    assert KroneckerLaplace([], SQUARE).grid_shape == (32, 32)
    assert KroneckerLaplace(uniform(LINE, 300), LINE).grid_shape == (512,)
    across, along = KroneckerLaplace(np.c_[rng.uniform(0, 10, 4000), bursts], SQUARE).grid_shape
    assert across * along == 128**2 and along > across
    days = KroneckerLaplace(np.c_[uniform(LINE, 3000), rng.integers(0, 300, 3000) / 30], SQUARE)
    assert_close(np.round(30 * days.edges[1]), 30 * days.edges[1], 1e-5)


def test_a_raster_counts_by_its_mean_over_the_covered_part_of_a_cell():
    values = np.random.default_rng(0).normal(size=(20, 20))
    pixels = shapely.box(*(corners := cartesian([np.arange(20) / 2] * 2)).T, *(corners + 0.5).T)
    areas = shapely.area(shapely.intersection(pixels, HOLED.geometry)).reshape(20, 20)
    sums = [x.reshape(5, 4, 5, 4).sum(axis=(1, 3)) for x in (values * areas, areas)]
    values[areas == 0], events = np.nan, evaluation.simulate(rate, HOLED, seed=0)
    means = np.where(sums[1] > 0, sums[0] / np.maximum(sums[1], 1e-99), 7.0)
    fine, coarse = (
        KroneckerLaplace(events, HOLED, grid_shape=5, covariates=gc.Raster(x, SQUARE))
        for x in (values, means)
    )
    assert_close(fine.coefficients().mean, coarse.coefficients().mean, 1e-7)
    assert np.isfinite(fine.predict_intensity(events)).all()
    with pytest.raises(ValueError, match=r"`covariates\[0\]` is missing at \[9.9, 9.9\]"):
        fine.predict_intensity([[9.9, 9.9]])


def test_a_function_need_not_be_defined_outside_the_window():
    events = evaluation.simulate(rate, HOLED, seed=0)
    covariates = [lambda X: np.where(HOLED.contains(X), X[:, 0], np.nan)]
    model = KroneckerLaplace(events, HOLED, grid_shape=7, covariates=covariates)
    assert float(model.expected_count()[0]) == pytest.approx(len(events), rel=0.03)


def counts_with(value):
    counts = COUNTS.astype(float)
    counts[2, 1] = value
    return counts


@pytest.mark.parametrize(
    ("counts", "options", "error", "message"),
    [
        (counts_with(-1), {}, ValueError, r"`counts`.*negative.*counts\[2, 1\] = -1"),
        (counts_with(0.5), {}, ValueError, r"`counts`.*fractional.*counts\[2, 1\] = 0.5"),
        (counts_with(np.inf), {}, ValueError, "`counts` must be finite"),
        (COUNTS * np.nan, {}, ValueError, "All the `counts`"),
        (COUNTS[0], {}, ValueError, r"`counts` has shape \[4\]"),
        (COUNTS, {"exposure": [[1], [0]]}, ValueError, "`counts` must be 0 or NaN"),
        (COUNTS, {"grid_shape": 4}, TypeError, "`grid_shape`"),
        (COUNTS, {"edges": [[0, 5, 10], None]}, ValueError, r"needs \[2, any\]"),
        (COUNTS, {"edges": [np.arange(1, 7), None]}, ValueError, "`edges` run from 1"),
        (COUNTS, {"edges": [[0, 6, 5, 10], None]}, ValueError, "`edges` on axis 0"),
        (COUNTS, {"edges": [[0, 10]]}, ValueError, "`edges` must have an entry"),
        (COUNTS, {"likelihood": "poisson"}, TypeError, "`likelihood`"),
        (COUNTS, {"likelihood": gpflow.likelihoods.Poisson(binsize=2)}, ValueError, "`exposure`"),
        (COUNTS, {"likelihood": gpflow.likelihoods.Bernoulli()}, ValueError, "0 or 1"),
        (COUNTS, {"kernel": [Matern32(), Matern32()]}, TypeError, "`kernel`.*active_dims"),
        (np.ones((80, 80)), {"kernel": Linear()}, ValueError, r"`kernel` couples axes \[0, 1\]"),
        (COUNTS, {"mean_function": lambda X: X}, TypeError, "`mean_function`"),
        (COUNTS, {"mean_function": gpflow.functions.Identity()}, ValueError, "`mean_function`"),
        (COUNTS, {"mean_function": gpflow.functions.Linear()}, ValueError, "`mean_function` fails"),
        (COUNTS, {"mean_function": gpflow.functions.Constant(1e3)}, ValueError, "runs from 1e"),
        (COUNTS, {"covariates": COUNTS}, TypeError, r"`covariates\[0\]`.*Raster"),
        (COUNTS, {"covariates": [lambda X: X]}, ValueError, "one value for each point"),
        (COUNTS, {"covariates": [lambda X: 0 * X[:, 0] + 3]}, ValueError, "is 3 in every cell"),
        (
            COUNTS,
            {"covariates": {"soil": gc.Raster(counts_with(np.nan), SQUARE)}},
            ValueError,
            r"`covariates\['soil'\]`.*\[\[4.0, 6.0\], \[2.5, 5.0\]\]",
        ),
        (
            COUNTS,
            {"covariates": [lambda X: np.where(X[:, 0] > 8, np.nan, X[:, 1])]},
            ValueError,
            r"`covariates\[0\]`.*\[9.0, 1.25\]",
        ),
        (COUNTS, {"covariates": gc.Raster([1, 2], [0, 3, 6])}, ValueError, "does not cover"),
        (COUNTS, {"log_determinant": "exact"}, ValueError, "`log_determinant`"),
        (COUNTS, {"rank": 0}, ValueError, "`rank`"),
    ],
)
def test_bad_input_is_refused_by_name(counts, options, error, message):
    with pytest.raises(error, match=message):
        KroneckerLaplace.from_counts(counts, SQUARE, **options)


@pytest.mark.parametrize(
    ("ask", "error", "message"),
    [
        (lambda m: m.refine(), ValueError, "only counts"),
        (lambda m: m.coefficients(), ValueError, "`covariates`"),
        (lambda m: evaluation.residuals(m), ValueError, "Pass `events`"),
        (lambda m: m.predict_log_density(([[1, 1]], [-1])), ValueError, "`Y`"),
        (lambda m: m.predict_log_density(([[1, 1]], [1, 2])), ValueError, "`Y`"),
        (lambda m: m.expected_count(gc.Box([0, 0], [1e9, 1e9])), MemoryError, "`region`"),
        (lambda m: KroneckerLaplace([], SQUARE, grid_shape=10**6), MemoryError, "`grid_shape`"),
        (lambda m: KroneckerLaplace([[11, 1]], SQUARE), ValueError, "`events` lie outside"),
    ],
)
def test_bad_questions_are_refused_by_name(ask, error, message):
    with pytest.raises(error, match=message):
        ask(KroneckerLaplace.from_counts(COUNTS, SQUARE))


def test_a_masked_array_marks_missing_counts():
    masked = np.ma.masked_less(counts_with(-1), 0)
    models = [KroneckerLaplace.from_counts(x, SQUARE) for x in (masked, counts_with(np.nan))]
    assert models[0].log_marginal_likelihood() == models[1].log_marginal_likelihood()
    assert masked.data[2, 1] == -1
