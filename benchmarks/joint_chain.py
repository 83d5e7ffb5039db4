"""
A long Markov chain over the rate and the kernel of a small `LGCP`, which shares none of its code.

The chain has the model's cells, and the priors that docs/default-map.md gives for its kernel.
"""

import numpy as np
import scipy.linalg
import scipy.special

import gpflow_cox as gc
from gpflow_cox._core.checks import Array

_MAX_VARIANCE = 9.0
_MAX_SMOOTHNESS = 30.0
_SLICES_PER_SWEEP = 10
_STEP = 0.35


def _prior_moments(model: gc.models.LGCP) -> tuple[Array, Array]:
    """Return the means and deviations of the log variance, lengthscale, smoothness and stretch."""
    kernel = model.kernel
    priors = [kernel.variance.prior, kernel.lengthscales.prior, kernel.smoothness.prior]
    means = [float(np.log(prior.mode())) for prior in priors]
    deviations = [float(prior.scale) for prior in priors]
    if model.domain.dim == 2:
        means += [0.0, 0.0]
        deviations += [float(kernel.anisotropy.prior.scale)] * 2
    return np.array(means), np.array(deviations)


def _correlations(lags: Array, logs: Array) -> Array:
    """Return the Matérn correlation at some lags [L, D], for the parameters of `_prior_moments`."""
    if len(logs) > 3:
        a, b = logs[3:] / 2
        lags = lags @ scipy.linalg.expm(-np.array([[a, b], [b, -a]]))
    smoothness = min(np.exp(logs[2]), _MAX_SMOOTHNESS)
    x = np.sqrt(2 * smoothness) * np.linalg.norm(lags, axis=1) / np.exp(logs[1])
    apart = np.maximum(x, 1e-6)
    values = apart**smoothness * scipy.special.kv(smoothness, apart)
    return np.where(x > 0, values * 2 ** (1 - smoothness) / scipy.special.gamma(smoothness), 1)


def sample_log_rates(model: gc.models.LGCP, num_sweeps: int, seed: int) -> tuple[Array, Array]:
    """
    Return the centres [n, D] of the cells of a model on a box, and draws [S, n] of the log rate.

    A sweep has elliptical slice steps for the whitened field, and a Metropolis step for the kernel.
    The intercept's prior is all but flat, so the total is drawn from its Gamma posterior.
    """
    rng = np.random.default_rng(seed)
    counts = np.histogramdd(model.events, model.edges)[0].ravel()
    total = counts.sum()
    shape = np.array(model.grid_shape)
    widths = model.domain.extent / shape
    indices = np.indices(shape).reshape(len(shape), -1).T
    lags = (np.indices(2 * shape - 1).reshape(len(shape), -1).T - shape + 1) * widths
    pairs = np.moveaxis(indices[:, None] - indices + shape - 1, -1, 0)
    table = np.ravel_multi_index(tuple(pairs), 2 * shape - 1)
    means, deviations = _prior_moments(model)

    def root_at(logs: Array) -> Array:
        matrix = _correlations(lags, logs)[table] + 1e-7 * np.eye(len(counts))
        return np.exp(logs[0] / 2) * np.linalg.cholesky(matrix)

    def log_likelihood(field: Array) -> float:
        top = field.max()
        return counts @ field - total * (top + np.log(np.exp(field - top).sum()))

    def log_posterior(logs: Array, field: Array) -> float:
        return log_likelihood(field) - np.sum(((logs - means) / deviations) ** 2) / 2

    logs = means
    root = root_at(logs)
    white = np.zeros(len(counts))
    draws = []
    for _ in range(num_sweeps):
        field = root @ white
        for _ in range(_SLICES_PER_SWEEP):
            noise = rng.normal(size=len(white))
            other = root @ noise
            level = log_likelihood(field) - rng.exponential()
            angle = rng.uniform(0, 2 * np.pi)
            ends = [angle - 2 * np.pi, angle]
            while log_likelihood(field * np.cos(angle) + other * np.sin(angle)) < level:
                ends[int(angle > 0)] = angle
                angle = rng.uniform(*ends)
            field = field * np.cos(angle) + other * np.sin(angle)
            white = white * np.cos(angle) + noise * np.sin(angle)
        proposal = logs + _STEP * deviations * rng.normal(size=len(logs))
        if proposal[0] < np.log(_MAX_VARIANCE):
            new_root = root_at(proposal)
            gain = log_posterior(proposal, new_root @ white) - log_posterior(logs, field)
            if gain > -rng.exponential():
                logs = proposal
                root = new_root
        field = root @ white
        volume = model.num_observations * widths.prod()
        draws.append(field - scipy.special.logsumexp(field) + np.log(rng.gamma(total) / volume))
    centres = model.domain.lower + (indices + 0.5) * widths
    return centres, np.array(draws[num_sweeps // 10 :])
