import numpy as np
import pytest
import scipy.special
import scipy.stats
import tensorflow_probability as tfp

import gpflow_cox as gc
from gpflow_cox.quadrature import IntegrandError, wsabi

tfd = tfp.distributions
STANDARD = np.zeros(2), np.eye(2)


def mixture(dim, width):
    """A log-likelihood of two bumps, and its log evidence under a standard normal."""
    centres = np.random.default_rng(dim).uniform(-0.7, 0.7, (2, dim))

    def log_density(x, variance=width**2):
        logs = -np.sum((x - centres) ** 2 / variance + np.log(2 * np.pi * variance), axis=1) / 2
        return scipy.special.logsumexp(logs, b=[0.3, 0.7])

    return log_density, log_density(np.zeros(dim), 1 + width**2)


@pytest.mark.parametrize(("dim", "method"), [(1, "L"), (2, "M"), (3, "L"), (4, "M")])
def test_known_integrals(dim, method):
    function, truth = mixture(dim, 0.6)
    result = wsabi(function, (np.zeros(dim), 1), method=method)
    assert result.converged and result.standard_deviation <= 0.01
    assert result.log_evidence == pytest.approx(truth, abs=0.01)
    assert result.points.shape == (result.num_evaluations, dim)
    np.testing.assert_allclose(result.log_likelihoods, list(map(function, result.points)))
    assert result.trace.log_evidence[-1] == result.log_evidence
    assert np.all(np.diff(result.trace.num_evaluations) > 0)


def test_the_papers_form_integrates_against_the_prior_itself():
    function, truth = mixture(2, 0.6)
    assert wsabi(function, STANDARD, adapt=False).log_evidence == pytest.approx(truth, abs=0.01)


def test_a_narrow_correlated_peak_far_down():
    covariance, centre = 1e-4 * np.array([[1, 0.95], [0.95, 1]]), np.array([25.0, -3.0])
    prior = np.array([10.0, 0.0]), np.array([[100.0, 5.0], [5.0, 9.0]])
    peak = scipy.stats.multivariate_normal(centre, covariance)
    result = wsabi(lambda x: peak.logpdf(x) - 1e5, prior)
    truth = scipy.stats.multivariate_normal(prior[0], prior[1] + covariance).logpdf(centre)
    assert result.log_evidence + 1e5 == pytest.approx(truth, abs=0.01)
    draws = result.sample(4000, seed=0)
    np.testing.assert_allclose(draws.mean(axis=0), centre, atol=1e-3)
    np.testing.assert_allclose(np.cov(draws.T), covariance, rtol=0.1)


def test_starts_reveal_separate_peaks():
    def two(x):
        return np.logaddexp(*scipy.stats.norm([-1, 1.5], 0.15).logpdf(x[0]))

    truth = np.logaddexp(*scipy.stats.norm(0, np.hypot(1, 0.15)).logpdf([-1, 1.5]))
    result = wsabi(two, (0, 1), start=[-1.1, 1.4])
    assert result.log_evidence == pytest.approx(truth, abs=0.01)


def test_other_priors_are_reweighted():
    def function(x):
        return scipy.stats.poisson.logpmf(7, x[0]) + scipy.stats.binom.logpmf(3, 10, x[1])

    prior = [tfd.Gamma(np.float64(2), 0.5), tfd.Beta(np.float64(2), 3)]
    truth = scipy.stats.nbinom.logpmf(7, 2, 1 / 3) + scipy.stats.betabinom.logpmf(3, 10, 2, 3)
    assert wsabi(function, prior).log_evidence == pytest.approx(truth, abs=0.01)


def test_zeros_are_ordinary_values():
    def function(x):
        return 4 * np.log(x[0]) if x[0] > 0 else -np.inf

    result = wsabi(function, (0, 1))
    assert np.isinf(result.log_likelihoods).any()
    assert result.log_evidence == pytest.approx(np.log(1.5), abs=0.01)


def test_a_run_is_seeded_and_resumes_as_if_it_had_not_stopped():
    function = mixture(2, 0.4)[0]
    whole = wsabi(function, STANDARD, max_evaluations=60, tolerance=None, seed=3)
    half = wsabi(function, STANDARD, max_evaluations=47, tolerance=None, seed=3)
    assert not whole.converged and half.num_evaluations == 47
    rest = half.resume(max_evaluations=13)
    np.testing.assert_allclose(rest.points, whole.points, atol=1e-9)
    assert rest.log_evidence == pytest.approx(whole.log_evidence, abs=1e-9)
    other = wsabi(function, STANDARD, max_evaluations=47, tolerance=None, seed=4)
    assert not np.allclose(other.points, half.points)


def fails():
    raise KeyError("lost")


@pytest.mark.parametrize(("fault", "words"), [(lambda: np.nan, "nan"), (fails, "KeyError")])
def test_a_failure_names_the_point_and_keeps_the_evaluations(fault, words):
    (function, truth), seen = mixture(2, 0.6), []

    def faulty(x):
        seen.append(x)
        return fault() if len(seen) == 15 else function(x)

    with pytest.raises(IntegrandError, match=words) as caught:
        wsabi(faulty, STANDARD)
    error = caught.value
    assert f"x[1] = {float(seen[-1][1])!r}" in str(error)
    np.testing.assert_array_equal(error.point, seen[-1])
    np.testing.assert_array_equal(error.result.points, seen[:-1])
    mended = error.result.resume(log_likelihood=function)
    assert mended.log_evidence == pytest.approx(truth, abs=0.01)


@pytest.mark.parametrize(
    ("function", "count", "words"),
    [
        (mixture(2, 0.4)[0], 33, "Did not reach the `tolerance`"),
        (lambda x: -1e6 * x @ x + x[0] ** 3, 14, "search for the integrand's peak"),
        (lambda x: -np.inf, 14, "0 at every point"),
    ],
)
def test_a_short_run_says_so(function, count, words):
    with pytest.warns(gc.ConvergenceWarning, match=words):
        assert not wsabi(function, STANDARD, max_evaluations=count).converged


def test_progress_is_shown(capsys):
    wsabi(lambda x: -(x[0] ** 2), (0, 1), max_evaluations=20, tolerance=None, progress=True)
    assert "20/20" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"log_likelihood": 3.0}, "`log_likelihood`"),
        ({"prior": "normal"}, "`prior`"),
        ({"prior": ([0, 0], [[1, 2], [2, 1]])}, "positive definite"),
        ({"prior": tfd.Poisson(3.0)}, "continuous"),
        ({"prior": (np.zeros(21), 1)}, "at most 20"),
        ({"prior": tfd.Gamma(2.0, 1.0), "start": -1}, "`start`"),
        ({"method": "X"}, "`method`"),
        ({"max_evaluations": 0}, "`max_evaluations`"),
        ({"tolerance": -1}, "`tolerance`"),
    ],
)
def test_bad_arguments(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        wsabi(**{"log_likelihood": lambda x: 0.0, "prior": STANDARD} | arguments)
