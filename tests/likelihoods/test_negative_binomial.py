import gpflow
import numpy as np
import pytest
import scipy.stats

from gpflow_cox.likelihoods import NegativeBinomial
from tests.reference import assert_close

F, Y = np.array([[-30.0], [0.0], [2.0], [14.0]]), np.array([[0], [3], [0], [10**6]])


def test_it_is_scipys_and_tends_to_the_poisson():
    likelihood, truth = NegativeBinomial(0.25), scipy.stats.nbinom(4, 4 / (4 + np.exp(F)))
    assert_close(likelihood.log_prob(F, F, Y), truth.logpmf(Y)[:, 0], 1e-9)
    assert_close(likelihood.conditional_mean(F, F), truth.mean(), 1e-9)
    assert_close(likelihood.conditional_variance(F, F), truth.var(), 1e-9)
    poisson = scipy.stats.poisson.logpmf(Y, np.exp(F))[:3, 0]
    assert_close(NegativeBinomial(1e-30).log_prob(F, F, Y)[:3], poisson, 1e-6)
    with pytest.raises(ValueError, match="`dispersion`"):
        NegativeBinomial(0)


def test_the_predictive_moments_against_gpflows_quadrature():
    likelihood, arguments = NegativeBinomial(0.25), (F[1:3], F[1:3], np.array([[0.1], [0.5]]))
    numeric = gpflow.likelihoods.ScalarLikelihood._predict_mean_and_var(likelihood, *arguments)
    assert_close(likelihood.predict_mean_and_var(*arguments), np.array(numeric), 1e-9)


def test_gpflows_own_model_learns_the_dispersion():
    X = np.linspace(0, 1, 1500)[:, None]
    counts = np.random.default_rng(0).negative_binomial(2, 2 / (2 + np.exp(1 + 2 * X))) * 1.0
    model = gpflow.models.SVGP(gpflow.kernels.Matern52(), NegativeBinomial(), X[::400])
    gpflow.set_trainable(model.inducing_variable, False)
    gpflow.optimizers.Scipy().minimize(
        model.training_loss_closure((X, counts)), model.trainable_variables, options={"maxiter": 60}
    )
    assert model.likelihood.dispersion.numpy() == pytest.approx(0.5, rel=0.12)
