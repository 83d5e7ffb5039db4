"""First values for `MCPM`: the principal components of the types' smoothed log rates."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from .._core.checks import Array
from ..linalg.kronecker import kron_rows
from ..posteriors.mixing.weights import MixingStart

_TRUST_IN_ALL, _TRUST_IN_EACH = 2.0, 10.0  # The counts at which a cell outweighs its neighbours.
_SWEEPS, _ALTERNATIONS = 4, 30
_RIDGE = 0.01  # The log rates are smooth already, and must not shrink twice.
_JITTER = 0.05  # Of the weights. At exactly 0 a latent function would get no gradient.


def smoothed_log_rates(counts: Array, volumes: Array, smoothers: Sequence[tf.Tensor]) -> Array:
    """
    Rough log rates [N, P] in all cells. Where a type is missing it follows the others.

    :param smoothers: correlation matrices, whose Kronecker product is over the cells.
    """

    def ratio(observed: Array, expected: Array, trust: float) -> Array:
        near = [kron_rows(smoothers, tf.constant(x.T)).numpy().T + 1 for x in (observed, expected)]
        return (observed + trust) / (expected + trust * near[1] / near[0])

    common = np.ones((len(counts), 1))
    for _ in range(_SWEEPS):
        levels = (counts.sum(axis=0) + 0.5) / np.sum(volumes * common, axis=0).clip(1e-300)
        levels = np.where(volumes.any(axis=0), levels, np.median(levels[volumes.any(axis=0)]))
        common = ratio(counts.sum(axis=1)[:, None], (volumes @ levels)[:, None], _TRUST_IN_ALL)
    rates = common * levels
    return np.log(rates * ratio(counts, volumes * rates, _TRUST_IN_EACH))


def _regress(targets: Array, precisions: Array, design: Array, ridge: Array) -> Array:
    """For each row of the targets [n, m], its coefficients [n, k] on the `design` [m, k]."""
    size = design.shape[1]
    grams = precisions @ (design[:, :, None] * design[:, None]).reshape(-1, size * size)
    products = (precisions * targets) @ design
    return np.linalg.solve(grams.reshape(-1, size, size) + np.diag(ridge), products[..., None])[
        ..., 0
    ]


def _components(logs: Array, precisions: Array, count: int) -> tuple[Array, Array]:
    """
    The weights [P, count] and offsets [P] of a weighted fit of low rank. Its functions have unit
    variance, and are uncorrelated both over the cells and in what the counts say of them.
    """
    offsets = logs.mean(axis=0)
    values, vectors = np.linalg.eigh(np.cov(logs.T, bias=True).reshape(len(offsets), -1))
    weights = (vectors * np.sqrt(values.clip(0)))[:, ::-1][:, :count]
    rank, ridge = weights.shape[1], np.full(weights.shape[1], _RIDGE)
    for _ in range(_ALTERNATIONS):
        latents = _regress(logs - offsets, precisions, weights, ridge)
        design = np.c_[latents - latents.mean(axis=0), np.ones(len(latents))]
        fitted = _regress(logs.T, precisions.T, design, np.r_[ridge, 0])
        values, vectors = np.linalg.eigh(np.cov(latents.T, bias=True).reshape(rank, rank))
        weights, offsets = fitted[:, :-1] @ (vectors * np.sqrt(values.clip(0))), fitted[:, -1]
    weights = weights @ np.linalg.eigh(weights.T * precisions.sum(axis=0) @ weights)[1][:, ::-1]
    weights *= np.where(weights.sum(axis=0) < 0, -1, 1)
    return np.pad(weights, [(0, 0), (0, count - rank)]), offsets


def factorised(
    logs: Array,
    volumes: Array,
    variances: Array,
    weights: Array | None,
    offsets: Array | None,
    rng: np.random.Generator,
) -> MixingStart:
    """
    Latent functions and weights that give about these log rates [N, P].

    :param variances: the latent functions' prior ones, [Q].
    :param weights: those that are fixed [P, Q], if they are; likewise `offsets` [P].
    """
    seen, counts = volumes.any(axis=1), volumes * np.exp(logs)
    precisions, found = counts + 1, logs[seen].mean(axis=0)
    if weights is None:
        weights, found = _components(logs[seen], precisions[seen], len(variances))
        weights += rng.normal(0, _JITTER, weights.shape) / np.sqrt(precisions.mean(axis=0))[:, None]
        weights /= np.sqrt(variances)
    offsets = found if offsets is None else offsets
    latents = _regress(logs - offsets, precisions, weights, _RIDGE / variances)
    return MixingStart(latents.T, np.vstack([weights.T, offsets]), counts)
