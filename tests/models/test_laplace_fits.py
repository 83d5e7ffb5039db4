"""KroneckerLaplace recovers known truths, with any optimiser and in any units."""

import gpflow
import numpy as np
import pytest
from gpflow.kernels import Matern32, Matern52

import gpflow_cox as gc
from gpflow_cox.domains.edges import cartesian
from gpflow_cox.evaluation import simulate
from gpflow_cox.kernels import SpectralMixture
from gpflow_cox.likelihoods import NegativeBinomial
from gpflow_cox.linalg import cg
from gpflow_cox.models import KroneckerLaplace
from tests.marks import slow
from tests.reference import HOLED, assert_close, uniform

SQUARE = gc.Box([0, 0], [10, 10])


def rate(X):
    return 12 * np.exp(np.sin(0.7 * X[:, 0]) * np.cos(0.5 * X[:, -1]))


EVENTS = simulate(rate, SQUARE, seed=0)


@pytest.fixture(scope="module")
def fitted():
    model = KroneckerLaplace(EVENTS, SQUARE, grid_shape=40, rank=100)
    assert gc.fit(model).converged
    return model


def test_the_defaults_recover_a_rate_in_a_polygon():
    events = simulate(rate, HOLED, seed=0)
    model, X = KroneckerLaplace(events, HOLED), simulate(lambda X: 20, HOLED, seed=1)
    assert gc.fit(model).converged and model.grid_shape == (128, 128)
    assert np.std(np.log(model.predict_intensity(X)[:, 0] / rate(X))) < 0.2
    low, high = model.predict_intensity_quantiles(X, [0.05, 0.95]).numpy()[..., 0]
    assert np.mean((low < rate(X)) & (rate(X) < high)) > 0.8
    assert float(model.expected_count()[0]) == pytest.approx(len(events), rel=1e-3)


def test_plain_scipy_reaches_the_same_fit(fitted):
    model = KroneckerLaplace(EVENTS, SQUARE, grid_shape=40, rank=100)
    result = gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables)
    assert result.success and result.fun == pytest.approx(float(fitted.training_loss()), abs=0.02)


def test_the_scale_of_the_rate_does_not_depend_on_the_grid(fitted):
    X, uneven = uniform(SQUARE, 500), [10 * np.linspace(0, 1, 31) ** 1.5, None]
    for other in (fitted.refine(16), fitted.refine(), fitted.refine(24, edges=uneven)):
        ratios = np.log(other.predict_intensity(X) / fitted.predict_intensity(X))
        assert abs(ratios.mean()) < 0.01 and ratios.std() < 0.2 * np.log(rate(X)).std()
        assert float(other.expected_count()[0]) == pytest.approx(len(EVENTS), abs=0.1)
        assert other.kernel is not fitted.kernel
    assert other.grid_shape == (30, 24) and fitted.refine().grid_shape == (80, 80)


def test_the_fit_does_not_depend_on_units_or_origin(fitted):
    scale, origin = np.array([500.0, 3600.0]), np.array([6e5, 1.7e9])
    box = gc.Box(origin, origin + 10 * scale)
    model = KroneckerLaplace(origin + scale * EVENTS, box, grid_shape=40, rank=100)
    gc.fit(model)
    X = np.r_[uniform(SQUARE, 50), [[5, 12.1]]]
    rates = model.predict_intensity(origin + scale * X) * scale.prod()
    assert_close(rates, fitted.predict_intensity(X), 0.02)


def test_lengthscales_in_the_wrong_units_get_a_second_start():
    kernel, box = Matern32(active_dims=[0]) * Matern32(active_dims=[1]), gc.Box([0, 0], [1e4, 1e4])
    assert gc.fit(KroneckerLaplace(1e3 * EVENTS, box, kernel=kernel, grid_shape=16)).converged
    assert all(2e3 < part.lengthscales.numpy() < 2e4 for part in kernel.kernels)


def test_a_planted_coefficient_is_recovered():
    soil = gc.Raster(100 + 20 * np.random.default_rng(1).normal(size=(15, 15)), SQUARE)
    covariates = {"soil": soil, "stripes": lambda X: np.sin(2 * X[:, 0] + 3 * X[:, 1])}
    events = simulate(lambda X: rate(X) * np.exp(0.02 * (soil(X)[:, 0] - 100)), HOLED, seed=0)
    model = KroneckerLaplace(events, HOLED, covariates=covariates, grid_shape=30, rank=100)
    gc.fit(model)
    posterior = model.coefficients()
    assert np.all(np.abs(posterior.mean - [0.02, 0]) < 3 * posterior.std)
    assert posterior.std[0] < 0.003 and posterior.std[1] < 0.08


def test_a_planted_yearly_period_and_dispersion_are_recovered_and_forecast():
    rng, weeks = np.random.default_rng(0), np.arange(312) + 0.5
    means = np.outer([2, 3, 6, 9, 5, 3], 2 * np.exp(0.5 * np.sin(2 * np.pi * weeks / 52.18)))
    counts = rng.poisson(means * rng.gamma(5, 0.2, means.shape)).astype(float)
    counts[:, 100:120] = counts[2, :60] = np.nan
    kernel = Matern52(lengthscales=2.0, active_dims=[0]) * SpectralMixture(3, active_dims=[1])
    model = KroneckerLaplace.from_counts(
        counts[:, :208], gc.Box([0, 0], [6, 208]), kernel=kernel, likelihood=NegativeBinomial(0.02)
    )
    assert gc.fit(model).converged
    mixture = model.kernel.kernels[1]
    strongest = 1 + np.argmax(mixture.variances.numpy()[1:])
    assert 1 / mixture.frequencies.numpy()[strongest] == pytest.approx(52.18, abs=1)
    assert model.likelihood.dispersion.numpy() == pytest.approx(0.2, rel=0.2)
    forecast = model.predict_y(cartesian([np.arange(6) + 0.5, weeks]))[0].numpy().reshape(6, -1)
    for hidden in (np.s_[:, 208:], np.s_[:, 100:120], np.s_[2, :60]):
        assert np.sqrt(np.mean(np.log(forecast / means)[hidden] ** 2)) < 0.12


@pytest.mark.parametrize(
    ("count", "shape"),
    [(0, (12, 12)), (10**9, (40, 40)), slow(0, (40, 40)), slow(10**9, (12, 12))],
    ids=["all zero-exact", "one huge-iterative", "all zero-iterative", "one huge-exact"],
)
def test_extreme_counts_converge(count, shape):
    counts = np.zeros(shape, int)
    counts[3, 5] = count
    model = KroneckerLaplace.from_counts(counts, SQUARE)
    assert gc.fit(model).converged
    assert float(model.expected_count()[0]) == pytest.approx(count, rel=1e-6, abs=1)
    assert np.isfinite(model.predict_intensity_quantiles(uniform(SQUARE, 50), [0.05, 0.95])).all()


def test_the_mean_rate_keeps_the_count_where_the_variance_is_large():
    rng = np.random.default_rng(0)
    events = np.repeat(rng.uniform(1, 9, (8, 2)), 30, axis=0) + 0.03 * rng.normal(size=(240, 2))
    X = cartesian([(np.arange(192) + 0.5) / 19.2] * 2)

    def total(**options):
        kernel = Matern32(10.0, 0.3, active_dims=[0]) * Matern32(1.0, 0.3, active_dims=[1])
        model = KroneckerLaplace(events, SQUARE, kernel=kernel, grid_shape=48, **options)
        return 100 * np.mean(model.predict_intensity(X))

    assert total() == pytest.approx(240, abs=1) and total(correct_mean=False) > 500


def test_a_periodic_axis_wraps_and_whole_hours_leave_no_comb():
    day = gc.Box(0, 24, periodic=[0])

    def by_hour(X):
        return 150 * np.exp(np.cos(2 * np.pi * (X[:, 0] - 23) / 24))

    model = KroneckerLaplace(np.floor(simulate(by_hour, day, seed=0)), day)
    gc.fit(model)
    X = np.linspace(0, 24, 97)[:, None]
    assert model.grid_shape == model.refine().grid_shape == (24,)
    assert np.std(np.log(model.predict_intensity(X)[:, 0] / by_hour(X))) < 0.06
    assert_close(model.predict_intensity(X + 24), model.predict_intensity(X), 1e-9)


def test_sites_through_time_with_exposure():
    sites = gc.Sites(uniform(SQUARE, 12))
    domain, effort = sites * gc.Box(0, 10), np.linspace(0.5, 3, 12)[:, None]
    events = simulate(rate, domain, exposure=effort, seed=0)
    model = KroneckerLaplace(events, domain, exposure=effort, grid_shape=20)
    gc.fit(model)
    X = np.c_[np.repeat(sites.locations, 5, axis=0), np.tile([1, 3, 5, 7, 9], 12)]
    assert model.grid_shape == (12, 1, 20) and model.edges[0] is None
    assert np.std(np.log(model.predict_intensity(X)[:, 0] / rate(X))) < 0.2
    assert float(model.expected_count()[0]) == pytest.approx(len(events), abs=0.1)
    assert np.isfinite(model.sample_intensity([[5, 5, 5], X[0], [5, 5, 12]], 3, seed=0)).all()
    counts = [np.histogram(events[events[:, 0] == x, 2], model.edges[2])[0] for x in X[::5, 0]]
    same = KroneckerLaplace.from_counts(counts, domain, exposure=effort, kernel=model.kernel)
    assert_close(same.predict_y(X)[0], model.predict_y(X)[0], 1e-6)


def test_presence_and_absence_with_gpflows_bernoulli():
    X = cartesian([np.arange(20) / 2 + 0.25] * 2)
    chance = 1 - np.exp(-(rate(X) ** 3) / 2000)
    present = np.random.default_rng(0).random(400) < chance
    likelihood = gpflow.likelihoods.Bernoulli()
    model = KroneckerLaplace.from_counts(present.reshape(20, 20), SQUARE, likelihood=likelihood)
    assert gc.fit(model).converged
    assert np.mean(np.abs(model.predict_y(X)[0][:, 0] - chance)) < 0.5 * chance.std()


@pytest.mark.parametrize(("offset", "unit"), [(1000, 1), slow(0, 1e5), (0, 1e-4)])
def test_gaussian_noise_is_learned_in_any_units_or_its_bound_is_reported(offset, unit):
    values = np.sin(np.arange(200) / 15) + 0.1 * np.random.default_rng(0).normal(size=200)
    likelihood = gpflow.likelihoods.Gaussian()
    model = KroneckerLaplace.from_counts(
        offset + unit * values, gc.Box(0, 1), likelihood=likelihood
    )
    if unit < 1:
        with pytest.warns(gc.ModelWarning, match="`variance_lower_bound`"):
            gc.fit(model, max_iterations=200)
        return
    assert gc.fit(model, max_iterations=200).converged
    assert np.sqrt(likelihood.variance.numpy()) / unit == pytest.approx(0.1, rel=0.15)


def test_a_solve_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr(cg, "MAX_ITERATIONS", 1)
    model = KroneckerLaplace(EVENTS, SQUARE, grid_shape=[19, 17], rank=2)
    for ask in (model.log_marginal_likelihood, lambda: model.predict_intensity([[1, 1]])):
        with pytest.warns(gc.ConvergenceWarning, match="conjugate gradients did not converge"):
            assert np.isfinite(ask())
    with pytest.warns(gc.ConvergenceWarning, match="conjugate gradients"):
        gpflow.optimizers.Scipy().minimize(
            model.training_loss, model.trainable_variables, options={"maxiter": 1}
        )
    with pytest.warns(gc.ConvergenceWarning, match="conjugate gradients"):
        assert not gc.fit(model, max_iterations=5).converged


def test_flaws_of_the_grid_are_reported():
    rounded = np.round(EVENTS)
    with pytest.warns(gc.ModelWarning, match="rounded to 1 in x0 and 1 in x1"):
        gc.fit(KroneckerLaplace(rounded, SQUARE, grid_shape=30, rank=100))
    ties = np.repeat(EVENTS[:40], 20, axis=0)
    with pytest.warns(gc.ModelWarning, match="the very same coordinates"):
        gc.fit(KroneckerLaplace(ties, SQUARE, grid_shape=12))


def test_it_copies_and_logs_as_a_gpflow_model(fitted, tmp_path):
    X = uniform(SQUARE, 5)
    expected, copy = fitted.predict_intensity(X), gpflow.utilities.deepcopy(fitted)
    assert_close(copy.predict_intensity(X), expected, 1e-4)
    assert_close(gpflow.utilities.freeze(fitted).predict_intensity(X), expected, 1e-4)
    copy.kernel.kernels[0].variance.assign(1.0)
    assert gc.fit(copy, logdir=tmp_path).converged
    (log,) = tmp_path.iterdir()
    assert b"log_marginal_likelihood" in log.read_bytes() and b"roughness" in log.read_bytes()
    assert "roughness" in gpflow.utilities.tabulate_module_summary(copy)
