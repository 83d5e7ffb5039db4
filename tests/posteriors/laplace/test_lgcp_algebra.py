"""Priors that are applied by FFT, against dense algebra, in `LGCP` and `KroneckerLaplace`."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern32, Periodic, RationalQuadratic, White

import gpflow_cox as gc
from gpflow_cox.domains.grid import Grid
from gpflow_cox.domains.measure import Measure
from gpflow_cox.kernels import AnisotropicMatern, Matern
from gpflow_cox.models import LGCP
from gpflow_cox.posteriors.laplace import system
from gpflow_cox.posteriors.laplace.circulant import kronecker_product
from gpflow_cox.posteriors.laplace.factors import CirculantFactor, factorise
from tests.marks import slow
from tests.posteriors.laplace.dense import (
    DenseLaplace,
    finite_differences,
    negative_binomial,
    poisson,
)

BOX = gc.Box([0, 0], [12, 10])
SHAPE = (24, 20)
CENTRES = Grid(Measure(BOX), SHAPE).centres()
LOG_RATE = 1.5 + np.sin(CENTRES @ [0.6, 0.3]) + 0.5 * np.cos(CENTRES @ [-0.5, 1.1])
AREA = 0.25
COUNTS = np.random.default_rng(0).poisson(AREA * np.exp(LOG_RATE)).astype(float)
COUNTS[np.hypot(*(CENTRES - [9, 7]).T) < 2] = np.nan
SEEN = ~np.isnan(COUNTS)
LEVEL = 1.6


def oblique(**options):
    return AnisotropicMatern(0.8, 2.0, 1.1, stretch=2.5, angle=0.6, **options)


@pytest.mark.parametrize(
    ("kernel", "shape"),
    [
        (oblique(), [7, 6]),
        (Matern32(lengthscales=1e3) + White(0.1), [5, 8]),
        (oblique(active_dims=[0, 1]) * Periodic(Matern(active_dims=[2]), 10.0), [4, 5, 6]),
        (RationalQuadratic(lengthscales=[1.0, 2, 3, 4]), [3, 4, 2, 5]),
    ],
    ids=["oblique", "far-reaching", "by a periodic axis", "four coupled axes"],
)
def test_the_circulant_prior_is_the_dense_kernel(kernel, shape):
    grid = Grid(Measure(gc.Box([0] * len(shape), [10] * len(shape))), shape)
    factors = factorise(kernel, grid, lambda _: True)
    assert all(isinstance(factor, CirculantFactor) for factor in factors)
    identity = tf.eye(grid.size, dtype=tf.float64)
    matrix = kronecker_product([factor.matrix() for factor in factors], identity)
    np.testing.assert_allclose(matrix, kernel(grid.centres()), atol=1e-9)


def build(kind=gc.models.LGCP, **options):
    mean = gpflow.functions.Constant(LEVEL)
    counts = COUNTS.reshape(SHAPE)
    model = kind.from_counts(counts, BOX, kernel=oblique(), mean_function=mean, **options)
    assert all(isinstance(factor, CirculantFactor) for factor in model._factors())
    return model


def dense(model):
    terms = poisson
    if isinstance(model.likelihood, gc.likelihoods.NegativeBinomial):
        terms = negative_binomial(model.likelihood.dispersion.numpy())
    K = model.kernel(CENTRES[SEEN]).numpy()
    return DenseLaplace(K, model.mean_function.c.numpy(), COUNTS[SEEN], np.log(AREA), terms)


def dense_moments(model, X):
    between = model.kernel(X, CENTRES[SEEN]).numpy()
    mean, covariance = dense(model).predict(between, model.kernel(X).numpy())
    return LEVEL + mean, covariance


@pytest.fixture(scope="module")
def model():
    return build(integrate_hyperparameters=False)


@pytest.fixture
def paper_model(monkeypatch):
    monkeypatch.setattr("gpflow_cox.posteriors.laplace.factors._MAX_COUPLED_CELLS", 100)
    return build(gc.models.KroneckerLaplace, rank=200, correct_mean=False)


@pytest.mark.parametrize("dispersion", [None, slow(0.3)])
def test_the_objective_and_its_gradient(dispersion):
    model = build(likelihood=dispersion and gc.likelihoods.NegativeBinomial(dispersion))
    variables = model.trainable_variables
    with tf.GradientTape() as tape:
        value = model.log_marginal_likelihood()
    gradient = np.concatenate([np.ravel(part) for part in tape.gradient(value, variables)])
    # One probe estimates what the head leaves. A unit step is about one standard error.
    assert float(value) == pytest.approx(dense(model).log_marginal_likelihood, abs=1.0)
    exact = finite_differences(lambda: dense(model).log_marginal_likelihood, variables)
    np.testing.assert_allclose(gradient, exact, atol=0.25)
    of_estimate = finite_differences(model.log_marginal_likelihood, variables[:1], 1e-2)
    np.testing.assert_allclose(gradient[: len(of_estimate)], of_estimate, atol=0.02)


def test_with_a_full_head_they_are_exact(monkeypatch):
    monkeypatch.setattr("gpflow_cox.posteriors.laplace.factors._MAX_COUPLED_CELLS", 100)
    model = build(gc.models.KroneckerLaplace, rank=len(CENTRES))
    with tf.GradientTape() as tape:
        value = model.log_marginal_likelihood()
    gradient = tape.gradient(value, model.trainable_variables)
    assert float(value) == pytest.approx(dense(model).log_marginal_likelihood, abs=1e-4)
    exact = finite_differences(
        lambda: dense(model).log_marginal_likelihood, model.trainable_variables
    )
    np.testing.assert_allclose(np.concatenate(list(map(np.ravel, gradient))), exact, atol=1e-4)


def test_the_variance_is_laplaces_and_the_mean_maximises_the_variational_bound(model):
    posterior = model._rates().posterior
    variance = np.diag(dense_moments(model, CENTRES)[1])
    np.testing.assert_allclose(posterior.variance, variance, rtol=0.2)
    assert np.mean(posterior.variance / variance) == pytest.approx(1, abs=0.02)

    K = model.kernel(CENTRES).numpy()
    offset = np.log(AREA) + posterior.variance.numpy()[SEEN] / 2
    best = DenseLaplace(K[SEEN][:, SEEN], LEVEL, COUNTS[SEEN], offset, poisson)
    np.testing.assert_allclose(posterior.mean, LEVEL + K[:, SEEN] @ best.alpha, atol=1e-4)


def test_the_rate_is_smooth_and_keeps_the_cells_means(model):
    posterior = model._rates().posterior
    of_cells = np.exp(posterior.mean + posterior.variance / 2)
    fine = Grid(Measure(BOX), np.multiply(SHAPE, 6)).centres()
    rate = model.predict_intensity(fine).numpy().reshape(SHAPE[0], 6, SHAPE[1], 6)
    errors = np.log(rate.mean(axis=(1, 3)).ravel() / of_cells)
    assert np.all(np.abs(errors) < 0.25 * np.sqrt(posterior.variance))
    assert rate.mean() == pytest.approx(of_cells.mean(), rel=1e-3)

    across_an_edge = np.c_[3 + np.array([-2e-5, -1e-5, 1e-5, 2e-5]), np.full(4, 4.1)]
    a, b, c, d = np.ravel(model.predict_intensity(across_an_edge))
    assert c - b == pytest.approx(2 * (b - a), rel=0.01)
    assert d - c == pytest.approx(b - a, rel=0.01)


def test_the_covariance_has_the_marginal_variances_and_exact_correlations(model):
    X = np.array([[1.2, 3.3], [1.6, 3.4], [9, 7], [13, 4], [13.5, 4]])
    _, variance = model.predict_f(X)
    (covariance,) = model.predict_f(X, full_cov=True)[1].numpy()
    np.testing.assert_allclose(np.diag(covariance), variance[:, 0])
    exact = dense_moments(model, X)[1]
    # The band also holds three quarters of the prior's variance within a cell.
    within = model.kernel(np.random.default_rng(0).uniform(0, AREA**0.5, (300, 2))).numpy()
    unresolved = 0.75 * (within[0, 0] - within.mean())
    np.testing.assert_allclose(variance[:, 0], np.diag(exact) + unresolved, rtol=0.2)
    scale = np.sqrt(variance[:, 0] / np.diag(exact))
    np.testing.assert_allclose(covariance, exact * np.outer(scale, scale), atol=1e-4)


def test_draws_on_the_grid_and_beyond_it_have_the_posteriors_moments(model):
    X = np.array([[1.25, 3.25], [1.75, 3.25], [9.25, 7.25], [13.25, 4.25], [13.75, 4.25]])
    logs = np.log(model.sample_intensity(X, 1500, seed=0)[..., 0])
    mean, (covariance,) = model.predict_f(X, full_cov=True)
    np.testing.assert_allclose(logs.mean(axis=0), mean[:, 0], atol=0.08)
    np.testing.assert_allclose(np.cov(logs.T), covariance, atol=0.08)


def test_the_hyperparameters_add_the_variance_of_the_mode_under_their_posterior(model):
    integrated = build()
    variables = integrated.trainable_variables

    def mode():
        return LEVEL + integrated.kernel(CENTRES, CENTRES[SEEN]).numpy() @ dense(integrated).alpha

    fit = dense(integrated)
    slopes = finite_differences(mode, variables)
    at_fixed_alpha = finite_differences(
        lambda: integrated.kernel(CENTRES[SEEN]).numpy() @ fit.alpha, variables
    )
    marginal = np.linalg.solve(fit.K + np.diag(1 / fit.w), at_fixed_alpha.T)
    # The kernel's three positive parameters have the weak prior, and the others a flat one.
    parameters = integrated.trainable_parameters
    is_of_mean = np.concatenate(
        [np.full(np.size(p), p is integrated.mean_function.c) for p in parameters]
    )
    weak = np.concatenate(
        [np.full(np.size(p), getattr(p.transform, "log", False)) for p in parameters]
    )
    precision = (at_fixed_alpha @ marginal / 2 + np.diag(weak))[~is_of_mean][:, ~is_of_mean]
    expected = np.sum(slopes[~is_of_mean] * np.linalg.solve(precision, slopes[~is_of_mean]), axis=0)

    gpflow.set_trainable(integrated.mean_function, False)
    added = integrated._rates().posterior.variance - model._rates().posterior.variance
    np.testing.assert_allclose(added, expected, atol=0.05 * expected.max())
    gpflow.set_trainable(integrated.kernel, False)
    np.testing.assert_allclose(integrated.predict_f(CENTRES[:5]), model.predict_f(CENTRES[:5]))


def test_the_standard_error_is_the_spread_of_the_estimate_over_its_probes(monkeypatch):
    model = LGCP.from_counts(20 * COUNTS.reshape(SHAPE).repeat(2, 0).repeat(2, 1), BOX)
    error = model.log_marginal_likelihood_error()
    signs = system._random_signs
    estimates = []
    for shift in range(10, 310, 10):
        monkeypatch.setattr(
            system,
            "_random_signs",
            lambda shape, seed, shift=shift: signs(shape, seed=seed + shift),
        )
        estimates.append(float(model.log_marginal_likelihood()))
    assert error > 1
    assert error == pytest.approx(np.std(estimates, ddof=1), rel=0.35)
    assert LGCP.from_counts(COUNTS[:30], gc.Box(0, 1)).log_marginal_likelihood_error() == 0


def test_kronecker_laplace_takes_a_kernel_that_couples_its_axes(paper_model):
    X = np.r_[CENTRES[::37], [[3.1, 4.9], [-1, 5], [14, 12]]]
    mean, covariance = dense_moments(paper_model, X)
    ours = paper_model.predict_f(X)
    np.testing.assert_allclose(ours[0][:, 0], mean, atol=0.02)
    np.testing.assert_allclose(ours[1][:, 0], np.diag(covariance), rtol=0.2)
    exact = dense(paper_model).log_marginal_likelihood
    assert float(paper_model.log_marginal_likelihood()) == pytest.approx(exact, abs=1.0)
    assert float(paper_model.log_marginal_likelihood("fiedler")) < exact
