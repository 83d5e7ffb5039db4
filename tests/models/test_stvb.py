"""STVB against sampling from its posterior, quadrature and known rates."""

import gpflow
import numpy as np
import pytest
import scipy.special
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Matern52, RationalQuadratic, SquaredExponential
from gpflow.optimizers import Scipy

import gpflow_cox as gc
from gpflow_cox.models import STVB
from tests.reference import (
    HOLED,
    DenseVBPP,
    assert_close,
    assert_gradients_match_differences,
    perturb,
    trapezoid_rule,
    uniform,
)

LINE = gc.Box(0, 10)


def rate(X):
    return 3 * (1.3 + np.sin(0.7 * X[:, 0]))


EVENTS = gc.evaluation.simulate(rate, LINE, seed=0)


def small(bound):
    options = {"grid_shape": 12, "covariance": "full", "num_nodes": 200, "num_observations": 2}
    return STVB(EVENTS, LINE, kernel=SquaredExponential(1.0, 1.5), bound=bound, **options)


def test_the_bounds_match_sampling_from_the_posterior():
    mixture, collapsed, rng, count = (
        perturb(small("mixture"), 1.0),
        small("collapsed"),
        np.random.default_rng(0),
        20_000,
    )
    values = gpflow.utilities.read_values(mixture)
    gpflow.utilities.multiple_assign(
        collapsed, {k: values[k] for k in gpflow.utilities.read_values(collapsed)}
    )
    y, step = (np.arange(200) + 0.5) / 20, 0.05
    dense = DenseVBPP(mixture)
    mean, (covariance,) = (x.numpy() for x in dense.predict_f(np.r_[EVENTS, y[:, None]], True))
    f = rng.multivariate_normal(mean[:, 0], covariance, count) + mixture.offset.numpy()
    at_events = scipy.special.log_expit(f[:, : len(EVENTS)]).sum(axis=1)
    logs = scipy.special.log_expit(-f[:, len(EVENTS) :])
    mu = np.exp(logs).sum(axis=1) * step
    kl = float(gpflow.kullback_leiblers.gauss_kl(dense.m, dense.q_sqrt, dense.kuu))

    def by_sampling(model, densities):
        """The mean of log p − log Q, with its error. The prior of λ* is the paper's."""
        shape, scale = 4 + len(EVENTS), float(model.likelihood.max_rate) / (4 + len(EVENTS))
        posterior, prior = (
            scipy.stats.gamma(a, scale=b) for a, b in [(shape, scale), (4, len(EVENTS) / 40)]
        )
        bounds = posterior.rvs(count, rng)
        terms = at_events + len(EVENTS) * np.log(bounds) - 20 * bounds - kl
        terms += prior.logpdf(bounds) - posterior.logpdf(bounds)
        # The latent events in each cell, from two observations.
        counts = rng.poisson(2 * (bounds * mu)[:, None] * densities * step)
        terms += np.sum(counts * (logs - np.log(mu[:, None] * densities)), axis=1) + 2 * bounds * mu
        return terms.mean(), 4 * scipy.stats.sem(terms)

    expected, error = by_sampling(collapsed, np.exp(logs) / mu[:, None])
    assert float(collapsed.elbo()) == pytest.approx(expected, abs=error)

    events = mixture.latent_events
    centres, widths, shares = (x.numpy() for x in events.components())
    parts = scipy.stats.truncnorm.pdf(
        y / 10, -centres / widths, (1 - centres) / widths, centres, widths
    )
    density = shares @ parts / 10
    assert_close(np.exp(events.log_density(mixture._nodes)), density, 1e-3)
    expected, error = by_sampling(mixture, density)
    # The paper's T₃ takes μ(f) and f(y) as independent, which leaves out their covariance.
    left_out = 2 * float(mixture.likelihood.max_rate) * np.cov(mu, logs @ density * step)[0, 1]
    assert float(mixture.elbo()) + left_out == pytest.approx(expected, abs=error)
    assert error < left_out < 1
    assert collapsed.elbo() > mixture.elbo()
    assert_gradients_match_differences(
        tf.function(mixture.training_loss), mixture.trainable_variables
    )


@pytest.fixture(scope="module")
def model():
    effort = gc.Raster([1.0, 2.0], [0, 5, 10])
    events = gc.evaluation.simulate(rate, HOLED, exposure=effort, seed=0)
    model = STVB(events, HOLED, exposure=effort, num_frequencies=6)
    assert gc.fit(model).converged
    return model


def test_on_a_polygon_the_counts_match_quadrature_and_the_truth(model):
    nodes, weights = trapezoid_rule(
        HOLED.geometry & gc.Polygon([(0, 0), (5, 0), (5, 9), (0, 9)]).geometry
    )
    district = gc.Box([0, 0], [5, 9])
    assert_close(
        model.expected_count(district), weights @ model.predict_intensity(nodes).numpy(), 1e-3
    )
    assert float(model.expected_count()[0]) == pytest.approx(len(model.events), rel=0.01)
    low, high = model.predict_intensity_quantiles(nodes[::9], [0.025, 0.975]).numpy()[..., 0]
    assert np.mean((low < rate(nodes[::9])) & (rate(nodes[::9]) < high)) > 0.85
    counts = model.sample_counts(district, 500, seed=0).numpy()
    assert abs(counts.mean() - model.expected_count(district)) < 4 * scipy.stats.sem(counts)
    assert HOLED.contains(model.simulate(0)).all()


def test_draws_agree_with_the_moments_the_quantiles_and_the_bound(model):
    X = np.array([[0.5, 0.6], [3.3, 3.1], [8.2, 1.4], [30.0, 8.0]])
    draws = model.sample_intensity(X, 20_000, seed=0).numpy()
    mean, variance = model.predict_y(X)
    assert np.all(np.abs(draws.mean(0) - mean) < 4 * scipy.stats.sem(draws))
    np.testing.assert_allclose(draws.var(0), variance - mean, rtol=0.05)
    quantile = model.predict_intensity_quantiles(X, 0.8)[0]
    assert np.abs(np.mean(draws < quantile, axis=0) - 0.8).max() < 0.015
    np.testing.assert_allclose(model.predict_exceedance(X, quantile), 0.2, atol=1e-3)
    logs = np.log(draws[:, :3, 0]).sum(axis=1) + np.log(2)
    expected = logs.mean() - float(model.expected_count()[0])
    assert float(model.held_out_log_likelihood(X[:3], "Lp")) == pytest.approx(
        expected, abs=4 * scipy.stats.sem(logs)
    )
    assert_close(tf.function(model.predict_intensity)(tf.constant(X)), mean, 1e-10)
    assert_close(gpflow.utilities.deepcopy(model).elbo(), model.elbo(), 1e-12)


def test_plain_scipy_and_adam_on_batches_come_close_to_fit():
    best, model = gc.fit(small("collapsed")).loss, perturb(small("collapsed"), 3.0)
    start = [variable.numpy() for variable in model.trainable_variables]
    assert model.training_loss() > best + 5
    halves = [model.elbo(EVENTS[:1]), model.elbo(EVENTS[1:])]
    assert_close(np.average(halves, weights=[1, len(EVENTS) - 1]), model.elbo(), 1e-12)
    assert Scipy().minimize(model.training_loss, model.trainable_variables).fun < best + 0.05
    Scipy.assign_tensors(model.trainable_variables, start)
    adam, rng = gpflow.keras.tf_keras.optimizers.legacy.Adam(0.03), np.random.default_rng(0)

    @tf.function(autograph=False)
    def step(batch):
        adam.minimize(lambda: model.training_loss(batch), model.trainable_variables)

    for _ in range(300):
        step(tf.constant(rng.choice(EVENTS, 20, replace=False)))
    assert model.training_loss() < best + 1


def test_five_axes_take_scattered_points_and_find_the_one_that_matters():
    box = gc.Box([0] * 5, [10, 1, 1, 1, 1])
    model = STVB(gc.evaluation.simulate(lambda X: 8 * rate(X), box, seed=0), box)
    gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 25}
    )
    X = uniform(box, 200)
    assert np.std(model.predict_intensity(X)[:, 0] - 8 * rate(X)) < 0.4 * np.std(8 * rate(X))
    assert float(model.expected_count()[0]) == pytest.approx(len(model.events), rel=0.02)


@pytest.mark.parametrize("kernel", [None, RationalQuadratic(lengthscales=[2.0, 2.0, 5.0])])
def test_sites_through_time_are_summed_exactly(kernel):
    sites = gc.Sites(uniform(gc.Box([0, 0], [5, 5]), 4))
    domain, times = sites * LINE, (np.arange(400) + 0.5) / 40
    events = gc.evaluation.simulate(rate, domain, seed=0)
    model = perturb(STVB(events, domain, kernel=kernel, num_frequencies=None if kernel else 3))
    X = np.c_[sites.locations.repeat(400, axis=0), np.tile(times, 4)]
    assert float(model.expected_count()[0]) == pytest.approx(
        np.sum(model.predict_intensity(X)) / 40, rel=1e-3
    )


def test_the_start_is_free_of_units_and_no_events_is_a_pattern(tmp_path):
    plain, moved = STVB(EVENTS, LINE), STVB(1e9 + 1e4 * EVENTS, gc.Box(1e9, 1e9 + 1e5))
    assert_close(moved.elbo() + len(EVENTS) * np.log(1e4), plain.elbo(), 1e-6)
    assert gc.fit(empty := STVB([], LINE, offset=0), logdir=tmp_path).converged
    assert 0 < empty.expected_count() < 1 and empty.offset.numpy() == 0


def test_a_prior_that_holds_the_peaks_down_and_too_few_nodes_are_reported():
    prior = tfp.distributions.Gamma(4.0, 20.0)
    assert "wider `max_rate_prior`" in STVB(EVENTS, LINE, max_rate_prior=prior).diagnose()[0]
    peak = np.random.default_rng(0).normal(5, 0.3, 100)
    assert "Raise `num_nodes` from 2" in STVB(peak, LINE, num_nodes=2).diagnose()[0]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bound": "tight"}, ValueError, "`bound` must be one of"),
        ({"num_components": 3}, ValueError, 'belongs to bound="mixture"'),
        ({"max_rate_prior": (4, 2)}, TypeError, "`max_rate_prior` must be a tfp"),
        ({"max_rate_prior": tfp.distributions.Gamma([1.0, 2], 1)}, ValueError, "one distribution"),
        ({"offset": np.nan}, ValueError, "`offset` must be one finite"),
        ({"num_nodes": 10**13}, MemoryError, "Lower `num_nodes`"),
        ({"kernel": "matern"}, TypeError, "`kernel` must be a single-output"),
        (
            {"kernel": Matern52() + RationalQuadratic(), "num_frequencies": 5},
            TypeError,
            "no Fourier",
        ),
        ({"domain": gc.Box([0] * 11, [1] * 11)}, ValueError, "STVB takes at most 10"),
    ],
)
def test_bad_input_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        STVB(**{"events": EVENTS, "domain": LINE} | options)
