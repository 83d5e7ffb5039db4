import gpflow
import numpy as np
import pytest
import scipy.stats
import tensorflow as tf

import gpflow_cox as gc
from gpflow_cox.likelihoods import MixedPoisson

WEIGHTS, OMEGA = np.array([[0.6, -0.3], [0.1, 0.5], [-0.4, 0.0]]), np.array([[0.1, 0.2]] * 3)
OFFSETS, SPREAD = np.array([0.5, -1.0, 1.0]), np.array([0.0, 0.1, 0.05])
MEAN, VARIANCE = np.array([[0.3, -0.8], [1.0, 0.2]]), np.array([[0.2, 0.1], [0.05, 0.25]])
LIKELIHOOD, X = MixedPoisson(WEIGHTS, OMEGA, OFFSETS, SPREAD), np.zeros((2, 1))


@pytest.fixture(scope="module")
def rates():
    rng, count = np.random.default_rng(0), 400_000
    f = rng.normal(MEAN, np.sqrt(VARIANCE), (count, 2, 2))
    w = rng.normal(WEIGHTS, np.sqrt(OMEGA), (count, 3, 2))
    return np.exp(f @ w.transpose(0, 2, 1) + rng.normal(OFFSETS, np.sqrt(SPREAD), (count, 1, 3)))


def assert_is_mean(value, draws):
    assert np.all(np.abs(value - draws.mean(axis=0)) < 4 * scipy.stats.sem(draws))


@pytest.mark.parametrize("order", [1, 2, 0.5, -1])
def test_moments_match_monte_carlo(rates, order):
    assert_is_mean(LIKELIHOOD.rate_moment(MEAN, VARIANCE, order), rates**order)


def test_the_expected_log_likelihood_and_predictions_match_monte_carlo(rates):
    Y = np.array([[2, 0, np.nan], [7, 1, 3.0]])
    logs = np.nan_to_num(scipy.stats.poisson.logpmf(Y, rates))
    assert_is_mean(LIKELIHOOD.variational_expectations(X, MEAN, VARIANCE, Y), logs.sum(axis=2))
    np.testing.assert_allclose(
        LIKELIHOOD.predict_log_density(X, MEAN, VARIANCE, Y),
        np.log(np.exp(logs).mean(axis=0)).sum(axis=1),
        atol=0.01,
    )
    mean, variance = LIKELIHOOD.predict_mean_and_var(X, MEAN, VARIANCE)
    counts = np.random.default_rng(1).poisson(rates)
    assert_is_mean(variance, (counts - mean.numpy()) ** 2)


def test_quantiles_and_exceedance_match_monte_carlo(rates):
    levels = np.array([0.001, 0.05, 0.5, 0.95])
    quantiles = LIKELIHOOD.rate_quantiles(MEAN, VARIANCE, levels).numpy()
    below = np.mean(rates[:, None] < quantiles, axis=0).T
    assert np.all(np.abs(below - levels) < [0.0003, 0.005, 0.01, 0.005])
    above = LIKELIHOOD.rate_exceedance(MEAN, VARIANCE, [[1.5, 0.3, 2.0]])
    np.testing.assert_allclose(above, np.mean(rates > [1.5, 0.3, 2.0], axis=0), atol=0.01)


def test_a_moment_that_does_not_exist_is_reported():
    # 36 · 0.2 · 0.25 passes 1 at the second point; at the first the largest is 36 · 0.02.
    with pytest.warns(gc.ModelWarning, match="order 6 .* does not exist at 1 of 2 points"):
        moments = LIKELIHOOD.rate_moment(MEAN, VARIANCE, 6).numpy()
    assert np.isfinite(moments[0]).all() and np.isposinf(moments[1]).all()
    with pytest.warns(gc.ModelWarning, match="order 2"):
        mean, variance = LIKELIHOOD.predict_mean_and_var(X, MEAN, 10 * VARIANCE)
    assert np.isfinite(mean).all() and np.isposinf(variance[1]).all()


def test_it_trains_in_gpflows_svgp_and_identity_weights_are_its_poisson():
    x = np.linspace(0, 5, 30)[:, None]
    Y = np.random.default_rng(0).poisson(np.exp(2 + np.sin(x) * [1, -1])).astype(float)
    ours, theirs = (
        gpflow.models.SVGP(gpflow.kernels.Matern52(), likelihood, x[::5], num_latent_gps=2)
        for likelihood in (MixedPoisson(np.eye(2)), gpflow.likelihoods.Poisson())
    )
    np.testing.assert_allclose(ours.elbo((x, Y)), theirs.elbo((x, Y)))
    gpflow.optimizers.Scipy().minimize(
        ours.training_loss_closure((x, Y)), ours.trainable_variables, options={"maxiter": 60}
    )
    fitted = tf.math.log(ours.predict_y(x)[0]).numpy()
    assert np.mean(np.abs(fitted - 2 - np.sin(x) * [1, -1])) < 0.2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MixedPoisson([1, 2]), "`weights` must be a finite matrix"),
        (lambda: MixedPoisson(WEIGHTS, -1), "`weight_variances` .* at least 0"),
        (lambda: MixedPoisson(WEIGHTS, offsets=[0, 0]), r"`offsets` .* shape \[3\]"),
        (lambda: LIKELIHOOD.variational_expectations(X, MEAN, VARIANCE, MEAN), "each of the 3"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()
