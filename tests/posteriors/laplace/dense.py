"""Laplace's approximation by dense algebra in NumPy, with the likelihoods written out."""

import numpy as np
import scipy.special
import scipy.stats


def poisson(y, f):
    """Each likelihood gives its log density, the slope of that, and minus its curvature."""
    return scipy.stats.poisson.logpmf(y, np.exp(f)), y - np.exp(f), np.exp(f)


def negative_binomial(dispersion):
    def terms(y, f):
        r, m = 1 / dispersion, np.exp(f)
        logs = scipy.stats.nbinom.logpmf(y, r, r / (r + m))
        return logs, r * (y - m) / (r + m), r * m * (r + y) / (r + m) ** 2

    return terms


def logistic(y, f):
    p = scipy.special.expit(f)
    return scipy.stats.bernoulli.logpmf(y, p), y - p, p * (1 - p)


class DenseLaplace:
    """For observations y of f + offset, where f ~ N(mean, K)."""

    def __init__(self, K, mean, y, offset, likelihood):
        self.K, alpha = K, np.zeros(len(y))

        def objective(alpha):
            return likelihood(y, mean + K @ alpha + offset)[0].sum() - alpha @ K @ alpha / 2

        for _ in range(60):
            _, slope, self.w = likelihood(y, mean + K @ alpha + offset)
            step = np.linalg.solve(np.eye(len(y)) + self.w[:, None] * K, slope - alpha)
            while not objective(alpha + step) > objective(alpha) - 1e-9:
                step /= 2
            alpha = alpha + step
            if np.abs(K @ step).max() < 1e-11:
                break
        self.alpha, self.fit = alpha, objective(alpha)
        self.log_det = np.linalg.slogdet(np.eye(len(y)) + self.w[:, None] * K)[1]
        self.log_marginal_likelihood = self.fit - self.log_det / 2

    def predict(self, between, prior):
        """From the prior covariance [N, n] with the observed cells, and that [N, N] within."""
        reduction = between @ np.linalg.solve(self.K + np.diag(1 / self.w), between.T)
        return between @ self.alpha, prior - reduction


def finite_differences(function, variables, step=1e-4):
    """The gradient of a function of no arguments in the variables' entries, flat."""
    slopes = []
    for variable in variables:
        start = variable.numpy()
        for index in np.ndindex(*variable.shape):
            values = []
            for sign in (1, -1):
                moved = np.array(start)
                moved[index] += sign * step
                variable.assign(moved)
                values.append(np.array(function()))
            slopes.append((values[0] - values[1]) / (2 * step))
        variable.assign(start)
    return np.array(slopes)
