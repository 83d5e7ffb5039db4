"""Draws, counts, simulation and held-out likelihoods, through VBPP."""

import gpflow
import numpy as np
import pytest
import scipy.special
import scipy.stats
import shapely

import gpflow_cox as gc
from gpflow_cox.domains.edges import cartesian
from gpflow_cox.evaluation import simulate
from gpflow_cox.models import VBPP
from tests.reference import HOLED, assert_close, gauss_legendre, perturb, trapezoid_rule, uniform

ISLANDS = gc.Polygon([HOLED.geometry, shapely.box(7, 7, 9, 10)])
LINE = gc.Box(0, 10)


def rate(X):
    return 3 * (1.5 + np.sin(0.7 * X[:, 0]) * np.cos(0.5 * X[:, -1]))


@pytest.fixture(scope="module")
def model():
    effort = gc.Raster([1.0, 2.0], [-10, 5, 20])
    events = simulate(rate, ISLANDS, exposure=effort, seed=0)
    model = VBPP(events, ISLANDS, exposure=effort, num_frequencies=8)
    gc.fit(model)
    return model


@pytest.fixture(scope="module")
def curve():
    """So few frequencies that the residual, which they miss, is a large part of the variance."""
    kernel = gpflow.kernels.Matern32(0.3, 0.7)
    return VBPP(simulate(rate, LINE, seed=0), LINE, kernel=kernel, num_frequencies=4, padding=1)


def rough(**options):
    parts = [gpflow.kernels.Matern32(0.6, 1.5, active_dims=[axis]) for axis in (0, 1)]
    options = options or {"num_frequencies": 3, "padding": 2}
    return perturb(
        VBPP(simulate(rate, HOLED, seed=0), HOLED, kernel=parts[0] * parts[1], **options)
    )


def rate_covariance(model, X):
    """That of squares of Gaussians."""
    mean, (covariance,) = (x.numpy() for x in model.predict_f(X, full_cov=True))
    mean = mean + model.likelihood.offset.numpy()
    return 2 * covariance**2 + 4 * mean * mean.T * covariance


NEAR = np.array([[3.0, 3.0], [3.5, 3.0], [3.5, 4.0], [5.0, 1.0], [13.0, 3.0], [13.5, 4.0]])
GRID = cartesian([np.arange(0, 14, 0.5), np.arange(0, 10, 0.5)])


@pytest.mark.parametrize(
    ("options", "others"),
    [
        ({}, NEAR[:1]),
        ({}, GRID),
        ({}, uniform(gc.Box([0, 0], [14, 10]), 3000)),
        ({"num_frequencies": 3, "covariance": "kronecker"}, NEAR[:0]),
        ({"grid_shape": 4}, NEAR[:0]),
    ],
    ids=["few", "lattice", "scattered", "kronecker", "inducing points"],
)
def test_sample_moments_match_the_closed_forms(options, others):
    model, count = rough(**options), 600 if len(others) > 1000 else 20_000
    draws = model.sample_intensity(np.r_[NEAR, others], count, seed=0).numpy()[:, :6, 0]
    covariance, errors = (
        rate_covariance(model, NEAR),
        draws - model.predict_intensity(NEAR)[:, 0].numpy(),
    )
    assert np.all(np.abs(errors.mean(axis=0)) < 4 * np.sqrt(np.diag(covariance) / count))
    products = errors[:, None] * errors[..., None]
    assert np.all(np.abs(products.mean(axis=0) - covariance) < 4 * scipy.stats.sem(products))


def test_draws_on_a_256_by_256_grid(model):
    X = cartesian([np.linspace(0, 10, 256)] * 2)
    draws = model.sample_intensity(X, 40, seed=0).numpy()
    assert draws.shape == (40, 256**2, 1)
    low, high = model.predict_intensity_quantiles(X, [0.05, 0.95]).numpy()
    assert np.mean((low < draws) & (draws < high)) == pytest.approx(0.9, abs=0.02)
    steps = np.diff(draws.reshape(40, 256, 256), axis=2)
    assert steps.std() < 0.1 * draws.std(axis=0).mean()


def test_exceedance_inverts_the_quantiles(model):
    quantile = model.predict_intensity_quantiles(NEAR, 0.8)[0]
    assert_close(model.predict_exceedance(NEAR, quantile), np.full((6, 1), 0.2), 1e-8)
    assert_close(model.predict_exceedance(NEAR, 0), np.ones((6, 1)), 1e-12)
    assert not np.any(model.predict_exceedance(NEAR, np.inf))


def test_counts_add_up_over_a_partition(model):
    total = float(model.expected_count()[0])
    boxes = [gc.Box([x, y], [x + 6, y + 6]) for x in (-1, 5) for y in (-1, 5)]
    corners = [(0, 0), (10, 0), (10, 10), (0, 10), (0, 0)]
    wedges = [gc.Polygon([(2.5, 6), *corners[i : i + 2]]) for i in range(4)]
    for partition in (boxes, wedges):
        counts = [float(model.expected_count(region)[0]) for region in partition]
        assert min(counts) > 0 and sum(counts) == pytest.approx(total, rel=1e-10)


def test_a_district_count_against_quadrature(model):
    district = shapely.Polygon([(0.5, 0.5), (5, 0.5), (5, 8), (2, 6)])
    X, weights = trapezoid_rule(district.intersection(ISLANDS.geometry))
    expected = weights @ model.predict_intensity(X)[:, 0].numpy()
    assert float(model.expected_count(gc.Polygon(district))[0]) == pytest.approx(expected, rel=1e-9)


def test_nothing_happens_at_sea(model):
    sea = gc.Box([5, 5], [6, 9])
    assert model.expected_count(sea).numpy().tolist() == [0]
    assert model.sample_counts(sea, 3).numpy().tolist() == [[0]] * 3
    assert model.simulate(region=sea).shape == (0, 2)


def test_regions_of_a_product_select_sites_and_reach_into_the_future():
    sites = gc.Sites([[0, 0], [1, 2], [3, 1]])
    domain = sites * LINE
    model = perturb(VBPP(simulate(rate, domain, seed=0), domain, num_frequencies=3))
    times, weights = gauss_legendre(gc.Box(8, 30), 200)
    expected = sum(
        weights
        @ model.predict_intensity(np.c_[np.tile(site, (len(times), 1)), times])[:, 0].numpy()
        for site in sites.locations[1:]
    )
    for region in (gc.Box([0.5, 0, 8], [5, 5, 30]), gc.Sites(sites.locations[1:]) * gc.Box(8, 30)):
        assert float(model.expected_count(region)[0]) == pytest.approx(expected, rel=1e-7)
        assert region.contains(new := model.simulate(0, region=region)).all()
        assert sites.contains(new[:, :2]).all() and len(np.unique(new[:, 0])) == 2


@pytest.mark.parametrize("region", [gc.Box(2, 4), gc.Box(9, 16)], ids=["inside", "future"])
def test_sampled_counts_vary_with_the_rate_and_as_poisson_counts(curve, region):
    X, weights = gauss_legendre(region, 20)
    mean, spread = (
        float(curve.expected_count(region)[0]),
        weights @ rate_covariance(curve, X) @ weights,
    )
    counts = curve.sample_counts(region, 20_000, seed=0, ratio=3).numpy()
    assert counts.shape == (20_000, 1) and counts.dtype == np.int64
    assert abs(counts.mean() - 3 * mean) < 4 * scipy.stats.sem(counts[:, 0])
    assert counts.var() == pytest.approx(3 * mean + 9 * spread, rel=0.05)


def test_simulated_events_fill_all_parts_of_the_window_and_no_more(model):
    patterns = [model.simulate(seed) for seed in range(40)]
    assert all(ISLANDS.contains(pattern).all() for pattern in patterns)
    parts = [[7, 7, 9, 10], [0, 0, 5, 4], [0, 4, 5, 10], [5, 0, 10, 4], [9.7, 0, 10, 3]]
    for part in (gc.Box(corners[:2], corners[2:]) for corners in parts):
        counts = [part.contains(pattern).sum() for pattern in patterns]
        assert abs(np.mean(counts) - model.expected_count(part)[0]) < 4 * scipy.stats.sem(counts)


def test_seeds_reproduce(curve):
    test = [1.0, 5.0]
    for ask in (
        lambda seed: curve.sample_intensity(test, 3, seed=seed),
        lambda seed: curve.sample_counts(None, 20, seed=seed),
        lambda seed: curve.simulate(seed=seed),
        lambda seed: curve.held_out_log_likelihood(test, "sampled", ratio=0.05, seed=seed),
    ):
        assert np.array_equal(ask(1), ask(1)) and not np.array_equal(ask(1), ask(2))


def test_held_out_likelihoods_against_dense_monte_carlo(curve):
    test, ratio, repeats = simulate(rate, LINE, seed=1)[:9], 0.1, 2
    nodes, weights = gauss_legendre(LINE, 10)
    X, offset = np.r_[test, nodes], curve.likelihood.offset.numpy()
    mean, (covariance,) = (x.numpy() for x in curve.predict_f(X, full_cov=True))
    pair = curve.inducing_variable, curve.kernel
    kuf = gpflow.covariances.Kuf(*pair, X).numpy()
    residual = curve.kernel(X).numpy() - kuf.T @ np.linalg.solve(gpflow.covariances.Kuu(*pair), kuf)

    def likelihood(rates):
        return np.log(ratio * rates[..., :9]).sum(-1) - ratio * repeats * rates[..., 9:] @ weights

    def sampled(covariance):
        rng = np.random.default_rng(0)
        return likelihood(rng.multivariate_normal(mean[:, 0] + offset, covariance, 50_000) ** 2)

    def ask(method):
        options = {"ratio": ratio, "num_observations": repeats, "num_samples": 20_000, "seed": 0}
        return float(curve.held_out_log_likelihood(test, method, **options))

    logs = sampled(covariance)
    assert ask("mean") == pytest.approx(likelihood(curve.predict_intensity(X).numpy()[:, 0]))
    assert ask("sampled") == pytest.approx(scipy.special.logsumexp(logs, b=1 / len(logs)), abs=0.04)
    assert ask("Lp") == pytest.approx(logs.mean(), abs=0.03)
    assert ask("L0") == pytest.approx(sampled(residual).mean(), abs=0.03)
    assert ask("Lp") + 0.1 < min(ask("L0"), ask("sampled"))


def test_the_held_out_bound_on_the_training_events_is_the_elbo_without_its_kl(model):
    expected = float(model.elbo() + model.prior_kl())
    assert float(model.held_out_log_likelihood(model.events, "Lp")) == pytest.approx(expected)
    assert float(model.held_out_log_likelihood([])) == pytest.approx(-model.expected_count()[0])


def test_a_sampled_likelihood_that_rests_on_one_draw_says_so(curve):
    test = simulate(rate, LINE, num_observations=50, seed=1)
    with pytest.warns(gc.ConvergenceWarning, match="`num_samples`"):
        curve.held_out_log_likelihood(test, "sampled", num_observations=50, num_samples=50, seed=0)


@pytest.mark.parametrize(
    ("ask", "error", "message"),
    [
        (lambda m: m.predict_exceedance(NEAR, -1), ValueError, "`threshold`"),
        (lambda m: m.predict_exceedance(NEAR, [1, 2]), ValueError, "`threshold`"),
        (lambda m: m.sample_intensity(NEAR, 0), ValueError, "`num_samples`"),
        (lambda m: m.sample_intensity(GRID, 10**10), MemoryError, "`num_samples`"),
        (lambda m: m.simulate(seed=-1), ValueError, "`seed`"),
        (lambda m: m.sample_counts(LINE), ValueError, "`region` has 1 axes"),
        (lambda m: m.expected_count(HOLED.geometry), TypeError, r"`region`.*Polygon\(geometry\)"),
        (lambda m: m.expected_count(gc.Sites(NEAR)), ValueError, "`region` has Sites"),
        (lambda m: m.held_out_log_likelihood([[6, 6]]), ValueError, "`events` lie outside"),
        (lambda m: m.held_out_log_likelihood([], "exact"), ValueError, "`method`"),
        (lambda m: m.held_out_log_likelihood([], ratio=0), ValueError, "`ratio`"),
    ],
)
def test_bad_questions_are_refused_by_name(model, ask, error, message):
    with pytest.raises(error, match=message):
        ask(model)


def test_a_region_may_cross_midnight():
    day, staff = gc.Box(0, 24, periodic=[0]), gc.Raster([3, 1, 2], [-5, 1, 23, 24])
    events = simulate(lambda X: 20, day, exposure=staff, seed=0)
    model = perturb(VBPP(events, day, exposure=staff, num_frequencies=3))
    night, halves = gc.Box(22, 26), [gc.Box(22, 24), gc.Box(0, 2)]
    assert_close(model.expected_count(night), sum(map(model.expected_count, halves)), 1e-12)
    seen = [events[half.contains(events)] for half in halves]
    expected = sum(
        model.held_out_log_likelihood(x, region=h) for x, h in zip(seen, halves, strict=True)
    )
    assert_close(model.held_out_log_likelihood(np.concatenate(seen), region=night), expected, 1e-12)
    for pattern, covered in [(events, 1), (events[events > 2], 0)]:
        assert gc.evaluation.count_coverage(model, pattern, regions=[night], seed=0) == covered
