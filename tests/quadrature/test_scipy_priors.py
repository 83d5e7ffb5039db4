"""SciPy's distributions as the priors of `wsabi`, against integrals in closed form."""

import numpy as np
import pytest
import scipy.stats
import tensorflow_probability as tfp

import gpflow_cox as gc
from gpflow_cox.quadrature._coordinates import as_prior, log_standard_normal

COVARIANCE = np.array([[2.0, 0.6], [0.6, 1.0]])


def test_the_evidence_of_counts_under_independent_priors_of_both_libraries():
    def log_likelihood(x):
        return scipy.stats.poisson.logpmf(7, x[0]) + scipy.stats.binom.logpmf(3, 10, x[1])

    prior = [scipy.stats.gamma(2, scale=3), tfp.distributions.Beta(np.float64(2), np.float64(5))]
    exact = scipy.stats.nbinom.logpmf(7, 2, 1 / 4) + scipy.stats.betabinom.logpmf(3, 10, 2, 5)
    result = gc.quadrature.wsabi(log_likelihood, prior, progress=False)
    assert result.log_evidence == pytest.approx(exact, abs=0.03)


@pytest.mark.parametrize(
    "prior",
    [
        scipy.stats.norm([1, 2], 3),
        scipy.stats.multivariate_normal([1, 2], COVARIANCE),
        scipy.stats.multivariate_t([1, 2], COVARIANCE, df=4),
        scipy.stats.uniform([0, -1], [1, 5]),
        scipy.stats.lognorm(0.5, loc=[-3, 3]),
        scipy.stats.weibull_max([2, 3]),
    ],
)
def test_whitening_keeps_the_density(prior):
    checked = as_prior(prior)
    z = np.array([0.3, -0.8])
    steps = 1e-6 * np.eye(2)
    jacobian = (checked.unwhiten(z + steps) - checked.unwhiten(z - steps)) / 2e-6
    log_density = log_standard_normal(z) + checked.log_weight(z) - np.linalg.slogdet(jacobian)[1]
    assert log_density == pytest.approx(np.sum(prior.logpdf(checked.unwhiten(z))), abs=1e-6)


@pytest.mark.skipif(not hasattr(scipy.stats, "Uniform"), reason="new in SciPy 1.15")
def test_a_distribution_of_the_newer_kind():
    checked = as_prior(scipy.stats.Uniform(a=2.0, b=6.0))
    np.testing.assert_allclose(checked.unwhiten(np.array([[-40.0], [40.0]]))[:, 0], [2, 6])
    assert checked.log_weight(np.zeros(1)) == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (scipy.stats.poisson(3), "must be continuous"),
        (scipy.stats.dirichlet([1, 2]), "bounds on each entry"),
        (scipy.stats.gamma, "frozen"),
        (scipy.stats.gamma(-1), "does not allow"),
        ([scipy.stats.norm(), 1.0], "must be a distribution"),
    ],
)
def test_a_distribution_that_cannot_serve_is_refused(prior, message):
    with pytest.raises((TypeError, ValueError), match=f"`prior`.*{message}"):
        as_prior(prior)
