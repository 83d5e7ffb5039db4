"""
The first latent functions and weights of `MCPM`.

They are weighted principal components of the smoothed log rates of P types in N cells.
"""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from .._core.checks import Array
from ..linalg.kronecker import kron_rows
from ..posteriors.mixing.weights import MixingStart

# The count at which a cell outweighs its neighbours: of all types together, and of one type.
_POOLED_PSEUDO_COUNT = 2.0
_TYPE_PSEUDO_COUNT = 10.0
_NUM_SWEEPS = 4
_NUM_ALTERNATIONS = 30
# The log rates are smooth already, and must not shrink twice.
_RIDGE = 0.01
# The weights are jittered, since at exactly 0 a latent function would get no gradient.
_JITTER = 0.05


def smoothed_log_rates(counts: Array, volumes: Array, smoothers: Sequence[tf.Tensor]) -> Array:
    """
    Return rough log rates [N, P] in all cells. Where a type is missing it follows the others.

    :param volumes: [N, P], the count that a rate of 1 would give. It is 0 where a type is missing.
    :param smoothers: correlation matrices, whose Kronecker product is over the cells.
    """

    def nearby(values: Array) -> Array:
        return kron_rows(smoothers, tf.constant(values.T)).numpy().T + 1

    def shrunk_ratio(observed: Array, expected: Array, pseudo_count: float) -> Array:
        pseudo_expected = pseudo_count * nearby(expected) / nearby(observed)
        return (observed + pseudo_count) / (expected + pseudo_expected)

    # First fit one map that is common to all types, and a level for each type.
    is_observed = volumes.any(axis=0)
    pooled = counts.sum(axis=1)[:, None]
    common = np.ones((len(counts), 1))
    for _ in range(_NUM_SWEEPS):
        levels = (counts.sum(axis=0) + 0.5) / np.sum(volumes * common, axis=0).clip(1e-300)
        levels = np.where(is_observed, levels, np.median(levels[is_observed]))
        common = shrunk_ratio(pooled, (volumes @ levels)[:, None], _POOLED_PSEUDO_COUNT)
    rates = common * levels
    return np.log(rates * shrunk_ratio(counts, volumes * rates, _TYPE_PSEUDO_COUNT))


def factorise_log_rates(
    log_rates: Array,
    volumes: Array,
    variances: Array,
    weights: Array | None,
    offsets: Array | None,
    rng: np.random.Generator,
) -> MixingStart:
    """
    Return latent functions and weights that give about these log rates [N, P].

    :param variances: the prior variance of each latent function, [Q].
    :param weights: fixed weights [P, Q], or None to have them fitted. Likewise `offsets` [P].
    """
    is_seen = volumes.any(axis=1)
    counts = volumes * np.exp(log_rates)
    precisions = counts + 1
    if weights is None:
        weights, levels = _components(log_rates[is_seen], precisions[is_seen], len(variances))
        weights += rng.normal(0, _JITTER, weights.shape) / np.sqrt(precisions.mean(axis=0))[:, None]
        weights /= np.sqrt(variances)
    else:
        levels = log_rates[is_seen].mean(axis=0)
    if offsets is None:
        offsets = levels
    latents = _regress(log_rates - offsets, precisions, weights, _RIDGE / variances)
    return MixingStart(latents.T, np.vstack([weights.T, offsets]), counts)


def _components(log_rates: Array, precisions: Array, num_latent: int) -> tuple[Array, Array]:
    """
    Return the weights [P, Q] and offsets [P] of a fit of low rank, by alternating least squares.

    Its functions have unit variance, and are uncorrelated both over the cells and in what the
    counts say of them.
    """
    offsets = log_rates.mean(axis=0)
    weights = _covariance_root(log_rates)[:, ::-1][:, :num_latent]
    rank = weights.shape[1]
    ridge = np.full(rank, _RIDGE)
    for _ in range(_NUM_ALTERNATIONS):
        latents = _regress(log_rates - offsets, precisions, weights, ridge)
        design = np.c_[latents - latents.mean(axis=0), np.ones(len(latents))]
        coefficients = _regress(log_rates.T, precisions.T, design, np.r_[ridge, 0])
        weights = coefficients[:, :-1] @ _covariance_root(latents)
        offsets = coefficients[:, -1]
    _, rotation = np.linalg.eigh(weights.T * precisions.sum(axis=0) @ weights)
    weights = weights @ rotation[:, ::-1]
    weights *= np.where(weights.sum(axis=0) < 0, -1, 1)
    return np.pad(weights, [(0, 0), (0, num_latent - rank)]), offsets


def _covariance_root(rows: Array) -> Array:
    """Return the principal axes of some rows as columns, each times its deviation, least first."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(rows.T, bias=True)))
    return axes * np.sqrt(variances.clip(0))


def _regress(targets: Array, precisions: Array, design: Array, ridge: Array) -> Array:
    """Return the ridge coefficients [n, k] of each row of `targets` [n, m] on `design` [m, k]."""
    size = design.shape[1]
    grams = precisions @ (design[:, :, None] * design[:, None]).reshape(-1, size * size)
    grams = grams.reshape(-1, size, size) + np.diag(ridge)
    products = (precisions * targets) @ design
    return np.linalg.solve(grams, products[..., None])[..., 0]
