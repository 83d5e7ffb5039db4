import gpflow
import numpy as np
import pytest

import gpflow_cox as gc
from gpflow_cox.likelihoods import SquareLinkPoissonProcess
from tests.reference import gauss_legendre

MEAN, VARIANCE = np.array([[-0.6], [0.4], [3.0]]), np.array([[0.5], [1.0], [0.2]])
X, Y = np.zeros((3, 1)), np.array([[1, 0], [0, 0.3], [4, 0.5]])


def test_against_monte_carlo():
    likelihood, rng = SquareLinkPoissonProcess(0.8), np.random.default_rng(0)
    F = MEAN + np.sqrt(VARIANCE) * rng.normal(size=(10**6, 3, 1))
    rates = (F + 0.8) ** 2
    log_probs = Y[:, 0] * np.log(rates[..., 0]) - Y[:, 1] * rates[..., 0]
    counts = rng.poisson(rates)

    np.testing.assert_allclose(likelihood.log_prob(X, F[0], Y), log_probs[0])
    expectations = likelihood.variational_expectations(X, MEAN, VARIANCE, Y)
    np.testing.assert_allclose(expectations, log_probs.mean(axis=0), atol=1e-2)
    moments = likelihood.predict_mean_and_var(X, MEAN, VARIANCE)
    np.testing.assert_allclose(moments, [counts.mean(axis=0), counts.var(axis=0)], rtol=1e-2)
    quantiles = likelihood.rate_quantiles(MEAN, VARIANCE, [0.2, 0.9])
    np.testing.assert_allclose(quantiles, np.quantile(rates, [0.2, 0.9], axis=0), rtol=2e-2)


def test_in_a_stock_svgp_it_finds_the_fit_of_vbpp():
    truth = gc.datasets.adams(1)
    events = truth.simulate(5, seed=0)

    def parts():
        return gpflow.kernels.Matern32(0.3, 20.0), gc.inducing_variables.FourierFeatures(
            -40, 90, 10
        )

    kernel, features = parts()
    ours = gc.models.VBPP(
        events,
        truth.domain,
        kernel=kernel,
        inducing_variable=features,
        covariance="full",
        num_observations=5,
    )
    gc.fit(ours, tolerance=1e-5)

    nodes, weights = gauss_legendre(truth.domain, 10)
    rows = np.r_[np.tile([1.0, 0.0], (len(events), 1)), np.c_[0 * weights, 5 * weights]]
    data = np.r_[events, nodes], rows
    kernel, features = parts()
    stock = gpflow.models.SVGP(
        kernel, SquareLinkPoissonProcess(1.0), features, q_sqrt=0.1 * np.eye(21)[None]
    )
    gpflow.optimizers.Scipy().minimize(stock.training_loss_closure(data), stock.trainable_variables)

    assert float(stock.elbo(data)) == pytest.approx(float(ours.elbo()), abs=1e-2)
    np.testing.assert_allclose(stock.predict_y(nodes)[0], ours.predict_intensity(nodes), rtol=1e-2)


def test_bad_input():
    likelihood = SquareLinkPoissonProcess()
    with pytest.raises(ValueError, match="`Y` must have the two columns"):
        likelihood.variational_expectations(X, MEAN, VARIANCE, Y[:, :1])
    with pytest.raises(ValueError, match="`q`"):
        likelihood.rate_quantiles(MEAN, VARIANCE, [5, 95])
