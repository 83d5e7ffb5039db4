"""
How many topics a pattern shows, and a first allocation of its events to them.

Both come from the table of counts by type and by cell, with cells that hold equally many events.
So they are free of units, and the cells are small where the events are dense.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.stats
from gpflow import Parameter
from gpflow.kernels import Kernel
from gpflow.utilities import deepcopy

from .._core.checks import Array, as_number
from .._core.workers import Workers
from ..kernels.checks import count_latent, kernel_for_each
from ..likelihoods.poisson_process import SquareLinkPoissonProcess
from ..parameters import ScaleTransform, weak_prior
from ..patterns.pattern import PointPattern
from ..posteriors.mixing.weights import Shares
from .pilot import Pilot
from .sparse_start import SparseLimits, SparseOptions, SparseState, square_link_start

_MOST_TOPICS = 8  # By default.
_FEWEST_PER_CELL, _MOST_CELLS = 10, 256
_SHUFFLES, _LEVEL = 100, 0.975  # At each of two depths, so 1 pattern in 20 gets a topic too many.
_STARTS, _SWEEPS = 12, 150
_PSEUDO_COUNT = 0.25
_TOPIC_LIMITS = SparseLimits(splits_grids=True)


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
        for _ in range(_SWEEPS):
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


@dataclass(frozen=True, eq=False)
class TopicState:
    """All that one topic holds."""

    function: SparseState
    likelihood: SquareLinkPoissonProcess


def topic_start(
    pattern: PointPattern,
    options: SparseOptions,
    kernel: Kernel | Sequence[Kernel] | None,
    num_topics: int | None,
    concentration: float | str | None,
    rng: np.random.Generator,
    workers: Workers,
) -> tuple[list[TopicState], Shares]:
    """
    Return the topics of `LPPA` and the types' shares of them, from a first allocation of events.

    :param options: each topic's, apart from its kernel.
    :param kernel: a user's: one for each topic, one to be copied, or None.
    """
    # The start depends neither on the events' order nor on how the workers share them.
    rows = workers.sample(np.c_[pattern.event_types, pattern.events])
    rows = rows[np.lexsort(rows.T[::-1])]
    types = rows[:, 0].astype(int)
    events = rows[:, 1:]
    sampled_share = max(len(events), 1) / max(pattern.num_events, 1)

    extent = pattern.measure.bounds.extent
    num_topics = count_latent(num_topics, kernel, "num_topics")
    num_topics = num_topics or default_num_topics(events, types, extent)
    kernels = kernel_for_each(kernel, num_topics)
    prior = _as_concentration(concentration, pattern.num_types, num_topics)

    probabilities = allocate(events, types, extent, num_topics, rng)
    counts = np.zeros((pattern.num_types, num_topics))
    np.add.at(counts, types, probabilities)
    shares = Shares(counts / sampled_share + 0.01, prior)
    drawn_topics = np.argmax(probabilities / rng.exponential(size=probabilities.shape), axis=1)

    measure = pattern.measure
    whole = Pilot(pattern.events, measure, pattern.num_observations, workers=workers)
    given = options.inducing_variable
    inducing_variables = [given, *(deepcopy(given) for _ in kernels[1:])]
    topics = []
    for index, (kernel, inducing_variable) in enumerate(
        zip(kernels, inducing_variables, strict=True)
    ):
        pilot = whole
        if num_topics > 1:
            num_observations = pattern.num_observations * sampled_share
            pilot = Pilot(events, measure, num_observations, drawn_topics == index)
        chosen = options._replace(kernel=kernel, inducing_variable=inducing_variable)
        function, likelihood = square_link_start(pattern, chosen, _TOPIC_LIMITS, pilot, whole)
        topics.append(TopicState(function, likelihood))
    return topics, shares


def _as_concentration(
    value: float | str | None, num_types: int, num_topics: int
) -> Parameter | None:
    """Return the concentration of the prior on the shares, or None if they have no prior."""
    if value is None:
        return None
    is_learned = isinstance(value, str)
    if is_learned and value != "learned":
        raise ValueError(f'`concentration` must be "learned", a number or None; got {value!r}.')
    start = 1.0 if is_learned else as_number(value, "concentration", positive=True)
    if num_types == 1:
        # A lone type has all of every topic.
        return None
    transform = ScaleTransform((1 + num_types * num_topics) ** -0.5, log=True)
    prior = weak_prior(1.0) if is_learned else None
    return Parameter(start, transform=transform, prior=prior, trainable=is_learned)
