"""Likelihoods to integrate against a standard normal prior. It needs NumPy and SciPy alone."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.special
import scipy.stats

_QUAKES = Path(__file__).parents[1] / "gpflow_cox/datasets/data/fiji_earthquakes.csv"


class Integrand(NamedTuple):
    """:ivar exact: the log evidence, if that has a closed form."""

    log_likelihood: Callable[[Any], float]
    dim: int
    exact: float | None = None


def mixture(seed: int, width: float) -> Integrand:
    """That of Gunter's section 5.5.1, on a domain `width` wide, which is 4 of the prior's sd."""
    rng = np.random.default_rng(seed)
    count = rng.integers(5, 15)
    means, scales = rng.uniform(-1, 1, (count, 4)), rng.integers(21, 30, (count, 4)) * 4 / width
    weights = np.diff(np.r_[0, np.sort(rng.random(count - 1)), 1])

    def log_density(x: Any, blur: float = 0.0) -> float:
        variances = scales**2 + blur
        logs = -np.sum((x - means) ** 2 / variances + np.log(2 * np.pi * variances), axis=1) / 2
        return logs.max() + np.log(weights @ np.exp(logs - logs.max()))

    return Integrand(log_density, 4, log_density(np.zeros(4), 1.0))


def regression(X: Any, y: Any) -> Integrand:
    """The marginal likelihood of a squared exponential, whose log parameters have variance 4."""
    X, y = (scipy.stats.zscore(values) for values in (X, y))
    squares = (X[:, None] - X) ** 2

    def log_likelihood(z: Any) -> float:
        variance, noise, *lengthscales = np.exp(2 * np.clip(z, -100, 100))
        matrix = variance * np.exp(squares @ (-0.5 / np.square(lengthscales)))
        try:
            root = np.linalg.cholesky(matrix + noise * np.eye(len(y)))
        except np.linalg.LinAlgError:
            return -np.inf
        whitened = scipy.linalg.solve_triangular(root, y, lower=True, check_finite=False)
        return (
            -(whitened @ whitened + len(y) * np.log(2 * np.pi)) / 2 - np.log(root.diagonal()).sum()
        )

    return Integrand(log_likelihood, X.shape[1] + 2)


def _quakes() -> Integrand:
    rows = np.loadtxt(_QUAKES, delimiter=",", skiprows=1)[:100]
    return regression(rows[:, :2], rows[:, 2])


def _six_inputs() -> Integrand:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 6))
    y = np.sin(X @ np.geomspace(1.5, 0.1, 6)) + 0.3 * X[:, -1] ** 2 + 0.1 * rng.normal(size=100)
    return regression(X, y)


PROBLEMS: dict[str, Callable[[int], Integrand]] = {
    "lumpy": lambda seed: mixture(seed, 200),
    "smooth": lambda seed: mixture(seed, 100),
    "earthquakes": lambda _: _quakes(),
    "six inputs": lambda _: _six_inputs(),
}


def importance_sampled(integrand: Integrand, count: int = 100_000) -> tuple[float, float]:
    """The log evidence and its standard error, from a Student t fitted to the posterior."""
    rng, prior = np.random.default_rng(0), scipy.stats.multivariate_normal(np.zeros(integrand.dim))

    def density(z: Any) -> float:
        return integrand.log_likelihood(z) - z @ z / 2

    starts = 0.3 * rng.normal(size=(5, integrand.dim))
    fits = [scipy.optimize.minimize(lambda z: -density(z), start) for start in starts]
    best = min(fits, key=lambda fit: fit.fun)
    # BFGS's own estimate of the curvature can be far off.
    slope = functools.partial(scipy.optimize.approx_fprime, f=density, epsilon=1e-3)
    hessian = scipy.optimize.approx_fprime(best.x, slope, 1e-3)
    mean, covariance = best.x, -4 * np.linalg.inv(hessian + hessian.T)
    for size in (count // 10, count // 10, count):
        proposal = scipy.stats.multivariate_t(mean, covariance, df=4, seed=rng)
        Z = proposal.rvs(size)
        logs = list(map(integrand.log_likelihood, Z)) + prior.logpdf(Z) - proposal.logpdf(Z)
        shares = scipy.special.softmax(logs)
        mean, covariance = shares @ Z, np.cov(Z.T, aweights=shares)
    return scipy.special.logsumexp(logs) - np.log(count), np.std(shares) * count**0.5
