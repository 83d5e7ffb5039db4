"""The surrogate's algebra against quadrature, dense algebra and draws."""

import numpy as np
import pytest
import tensorflow as tf

from gpflow_cox.domains.edges import cartesian
from gpflow_cox.quadrature import _posterior
from gpflow_cox.quadrature._posterior import SurrogateKernel

NOISE = tf.constant(1e-3, tf.float64)


def problem(dim, count=7):
    rng = np.random.default_rng(dim)
    values = 1.7, rng.uniform(0.8, 1.5, dim), rng.normal(0, 0.3, dim), rng.uniform(0.8, 1.2, dim)
    kernel = SurrogateKernel(*(tf.constant(x, tf.float64) for x in values))
    X, y = tf.constant(rng.normal(size=(count, dim))), tf.constant(rng.uniform(0.2, 1, count))
    line = np.linspace(-8, 8, 41)
    return kernel, X, y, cartesian([line] * dim), (line[1] - line[0]) ** dim


def dense(kernel, A, B):
    variance, lengthscales, centre, widths = (x.numpy() for x in kernel)
    a, b = (
        np.exp(-np.sum(((x - centre) / widths) ** 2, axis=1) / 4) for x in map(np.array, (A, B))
    )
    gaps = (np.array(A)[:, None] - np.array(B)) / lengthscales
    return variance * np.outer(a, b) * np.exp(-np.sum(gaps**2, axis=2) / 2)


def on_grid(kernel, X, y, grid):
    cross, noisy = dense(kernel, grid, X), dense(kernel, X, X) + 1e-3 * np.eye(len(X))
    covariance = dense(kernel, grid, grid) - cross @ np.linalg.solve(noisy, cross.T)
    return cross @ np.linalg.solve(noisy, y), covariance


@pytest.mark.parametrize("dim", [1, 2])
def test_the_kernels_integrals(dim):
    kernel, X, _, grid, cell = problem(dim)
    cross, whole = dense(kernel, grid, X), dense(kernel, grid, grid)
    np.testing.assert_allclose(kernel.K(tf.constant(grid), X), cross, atol=1e-13)
    np.testing.assert_allclose(kernel.trace(), cell * np.trace(whole), rtol=1e-8)
    np.testing.assert_allclose(kernel.squared_norm(), cell**2 * np.sum(whole**2), rtol=1e-8)
    np.testing.assert_allclose(kernel.single_integral(X), cell * cross.T @ cross, rtol=1e-8)
    np.testing.assert_allclose(
        kernel.double_integral(X), cell**2 * cross.T @ whole @ cross, rtol=1e-8
    )


@pytest.mark.parametrize("dim", [1, 2])
@pytest.mark.parametrize("matches_moments", [False, True])
def test_the_mean_and_variance_of_the_integral(dim, matches_moments):
    kernel, X, y, grid, cell = problem(dim)
    mean, covariance = on_grid(kernel, X, y, grid)
    expected = (
        cell * (mean @ mean + matches_moments * np.trace(covariance)) / 2,
        cell**2 * (mean @ covariance @ mean + matches_moments * np.sum(covariance**2) / 2),
    )
    posterior = _posterior.condition(kernel, NOISE, X, y)
    np.testing.assert_allclose(
        _posterior.integrate(posterior, matches_moments), expected, rtol=1e-5
    )


def test_matched_moments_are_those_of_squared_draws():
    kernel, X, y, grid, cell = problem(1, count=2)
    draws = np.random.default_rng(0).multivariate_normal(*on_grid(kernel, X, y, grid), 200_000)
    integrals, posterior = (
        cell * np.sum(draws**2, axis=1) / 2,
        _posterior.condition(kernel, NOISE, X, y),
    )
    expected = integrals.mean(), integrals.var()
    np.testing.assert_allclose(_posterior.integrate(posterior, True), expected, rtol=0.03)
    variances = np.exp(_posterior.uncertainty(posterior, tf.constant(grid), True))
    np.testing.assert_allclose(variances, np.var(draws**2 / 2, axis=0), rtol=0.05, atol=1e-12)


def test_the_moments_of_the_integrand():
    kernel, X, y, grid, _ = problem(2)
    weights = on_grid(kernel, X, y, grid)[0] ** 2
    mean, covariance = kernel.moments(X, _posterior.condition(kernel, NOISE, X, y).weights)
    np.testing.assert_allclose(mean, np.average(grid, 0, weights), atol=1e-8)
    np.testing.assert_allclose(covariance, np.cov(grid.T, aweights=weights, ddof=0), atol=1e-8)


def test_updating_the_factor_equals_a_refit():
    kernel, X, y, *_ = problem(2)
    posterior = _posterior.condition(kernel, NOISE, X[:3], 2 * y[:3])
    for count in range(4, 8):
        posterior = _posterior.extend(posterior, X[count - 1 : count], y[:count])
    refit = _posterior.condition(kernel, NOISE, X, y)
    np.testing.assert_allclose(posterior.cholesky, refit.cholesky, atol=1e-10)
    np.testing.assert_allclose(posterior.weights, refit.weights, rtol=1e-8)


def test_the_search_finds_the_most_uncertain_point():
    kernel, X, y, *_ = problem(2)
    posterior, line = _posterior.condition(kernel, NOISE, X, y), np.linspace(-4, 4, 161)
    best = np.max(_posterior.uncertainty(posterior, tf.constant(cartesian([line, line])), False))
    candidates = tf.constant(np.random.default_rng(0).normal(0, 1.5, (30, 2)))
    found = _posterior.most_uncertain(posterior, candidates, False)
    assert np.max(_posterior.uncertainty(posterior, candidates, False)) < best - 0.03
    assert _posterior.uncertainty(posterior, found[None], False)[0] > best - 0.01
