"""First values for `MCPM`: the principal components of the types' smoothed log rates."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.stats
import tensorflow as tf

from .._core.checks import Array
from ..linalg.kronecker import kron_rows
from ..posteriors.mixing.weights import Start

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
) -> Start:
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
    return Start(latents.T, np.vstack([weights.T, offsets]), counts)


_MOST_TOPICS = 8  # By default.
_FEWEST_PER_CELL, _MOST_CELLS = 10, 256
_SHUFFLES, _LEVEL = 100, 0.975  # At each of two depths, so 1 pattern in 20 gets a topic too many.
_STARTS, _NMF_SWEEPS = 12, 150
_PSEUDO_COUNT = 0.25


def _cells(events: Array, extent: Array, depth: int) -> Array:
    """Each event's cell [N], after halving every cell `depth` times along its widest spread."""
    cells, points = np.zeros(len(events), int), (events - events[:1]) / extent
    for _ in range(depth):
        for rows in [np.flatnonzero(cells == cell) for cell in np.unique(cells)]:
            # Rounding must not decide between axes that tie, as on a lattice.
            spreads = points[rows].std(axis=0) * (1 + 1e-6 * np.arange(len(extent)))
            x = points[rows, np.argmax(spreads)]
            upper = x > np.median(x)
            cells[rows] = 2 * cells[rows] + (upper if upper.any() else x == x.max())
    return np.unique(cells, return_inverse=True)[1]


def _table(types: Array, cells: Array) -> Array:
    shape = types.max() + 1, cells.max() + 1
    return np.bincount(types * shape[1] + cells, minlength=math.prod(shape)).reshape(shape)


def _depth(events: Array) -> int:
    wanted = min(2 * math.sqrt(len(events)), len(events) / _FEWEST_PER_CELL, _MOST_CELLS)
    return max(round(math.log2(max(wanted, 1))), 1)


def default_num_topics(events: Array, types: Array, extent: Array) -> int:
    """One more than the directions in which the types differ more than shuffled labels do."""
    types = np.unique(types, return_inverse=True)[1]
    if not types.any():
        return 1
    rng, found = np.random.default_rng(0), 0

    def contrasts(table: Array) -> Array:
        scaled = table / np.sqrt(np.outer(table.sum(axis=1), table.sum(axis=0)))
        gram = scaled @ scaled.T if len(table) < len(table.T) else scaled.T @ scaled
        return np.linalg.eigvalsh(gram)[::-1][1:_MOST_TOPICS]

    for depth in {max(_depth(events) - 2, 1), _depth(events)}:
        table = _table(types, _cells(events, extent, depth))
        if table.shape[1] == 1:
            continue
        shuffled = scipy.stats.random_table(table.sum(axis=1), table.sum(axis=0), seed=rng)
        largest = [contrasts(shuffled.rvs())[:1].sum() for _ in range(_SHUFFLES)]
        found = max(found, int(np.sum(contrasts(table) > np.quantile(largest, _LEVEL) + 1e-9)))
    return 1 + found


def allocate(
    events: Array, types: Array, extent: Array, count: int, rng: np.random.Generator
) -> Array:
    """
    Each event's probabilities [N, count] of the topics, with the largest topic first.

    They are those of the best of several non-negative factorisations of the table, each started
    from types that are far apart.
    """
    if count == 1 or not len(events):
        return np.full((len(events), count), 1 / count)
    types, cells = np.unique(types, return_inverse=True)[1], _cells(events, extent, _depth(events))
    table = _table(types, cells).astype(float)
    sizes, overall = table.sum(axis=1), table.sum(axis=0) / len(events)
    profiles = (table + overall * len(overall) / 4) / (sizes[:, None] + len(overall) / 4)

    best: tuple[float, Array, Array] | None = None
    for _ in range(_STARTS):
        chosen, distances = [], np.ones(len(table))
        for _ in range(count):
            chances = sizes * distances + 1e-12
            chosen.append(own := profiles[rng.choice(len(table), p=chances / chances.sum())])
            distances = np.minimum(distances, np.sum((profiles**0.5 - own**0.5) ** 2, axis=1))
        topics = np.array(chosen) * rng.gamma(10, 0.1, (count, len(overall)))
        shares = np.ones((len(table), count))
        for _ in range(_NMF_SWEEPS):
            ratio = table / (shares @ topics)
            shares, topics = shares * (ratio @ topics.T), topics * (shares.T @ ratio)
            shares, topics = (x + _PSEUDO_COUNT for x in (shares, topics))
            shares, topics = (x / x.sum(axis=1, keepdims=True) for x in (shares, topics))
        fit = np.sum(table * np.log(shares @ topics))
        if best is None or fit > best[0]:
            best = fit, shares, topics

    assert best is not None
    chances = best[1][types] * best[2].T[cells]
    chances /= chances.sum(axis=1, keepdims=True)
    return chances[:, np.argsort(-chances.sum(axis=0), kind="stable")]
