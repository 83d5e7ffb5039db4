"""
The start of `LPPA`: how many topics a pattern shows, and a first allocation of its events to them.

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
from .inducing import SparseLimits, SparseOptions
from .pilot import Pilot
from .sparse_start import SparseState, square_link_start

_TOPIC_LIMITS = SparseLimits(splits_grids=True)
_MAX_DEFAULT_TOPICS = 8
_MIN_EVENTS_PER_CELL = 10
_MAX_CELLS = 256
# The permutation test is made at two depths, so 1 pattern in 20 gets a topic too many.
_NUM_SHUFFLES = 100
_TEST_QUANTILE = 0.975
# These are for the non-negative factorisation of the table.
_NUM_STARTS = 12
_NUM_SWEEPS = 150
_PSEUDO_COUNT = 0.25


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

    probabilities = _allocate(events, types, extent, num_topics, rng)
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


def default_num_topics(events: Array, types: Array, extent: Array) -> int:
    """
    Return one more than the directions in which the types differ more than shuffled labels do.

    :param types: each event's type, [N].
    :param extent: the length of each axis, [D].
    """
    types = _renumbered(types)
    if not types.any():
        return 1
    rng = np.random.default_rng(0)
    num_directions = 0
    finest = _depth(events)
    # The set's own order decides which depth gets which random numbers.
    for depth in {max(finest - 2, 1), finest}:
        table = _table(types, _cells(events, extent, depth))
        if table.shape[1] == 1:
            continue
        shuffled = scipy.stats.random_table(table.sum(axis=1), table.sum(axis=0), seed=rng)
        by_chance = [_inertias(shuffled.rvs())[:1].sum() for _ in range(_NUM_SHUFFLES)]
        threshold = np.quantile(by_chance, _TEST_QUANTILE) + 1e-9
        num_directions = max(num_directions, int(np.sum(_inertias(table) > threshold)))
    return 1 + num_directions


def _inertias(table: Array) -> Array:
    """Return the leading eigenvalues of a table's correspondence analysis, bar the trivial one."""
    scaled = table / np.sqrt(np.outer(table.sum(axis=1), table.sum(axis=0)))
    gram = scaled @ scaled.T if len(table) < len(table.T) else scaled.T @ scaled
    return np.linalg.eigvalsh(gram)[::-1][1:_MAX_DEFAULT_TOPICS]


def _allocate(
    events: Array, types: Array, extent: Array, num_topics: int, rng: np.random.Generator
) -> Array:
    """
    Return each event's probabilities [N, T] of the topics, with the largest topic first.

    They are those of the best of several non-negative factorisations of the table.
    """
    if num_topics == 1 or not len(events):
        return np.full((len(events), num_topics), 1 / num_topics)
    types = _renumbered(types)
    cells = _cells(events, extent, _depth(events))
    table = _table(types, cells).astype(float)
    fits = (_factorise(table, _first_topics(table, num_topics, rng)) for _ in range(_NUM_STARTS))
    shares, topics = max(fits, key=lambda factors: np.sum(table * np.log(np.matmul(*factors))))
    probabilities = _normalised(shares[types] * topics.T[cells])
    return probabilities[:, np.argsort(-probabilities.sum(axis=0), kind="stable")]


def _first_topics(table: Array, num_topics: int, rng: np.random.Generator) -> Array:
    """Return noisy profiles [T, C] over the cells, of types that are far apart, as in k-means++."""
    num_types, num_cells = table.shape
    sizes = table.sum(axis=1)
    pooled = table.sum(axis=0) / table.sum()
    profiles = (table + pooled * num_cells / 4) / (sizes[:, None] + num_cells / 4)
    chosen = []
    distances = np.ones(num_types)
    for _ in range(num_topics):
        weights = sizes * distances + 1e-12
        profile = profiles[rng.choice(num_types, p=weights / weights.sum())]
        chosen.append(profile)
        distances = np.minimum(distances, np.sum((profiles**0.5 - profile**0.5) ** 2, axis=1))
    return np.array(chosen) * rng.gamma(10, 0.1, (num_topics, num_cells))


def _factorise(table: Array, topics: Array) -> tuple[Array, Array]:
    """Return the types' shares [P, T] and the topics [T, C], by EM from some first topics."""
    shares = np.ones((len(table), len(topics)))
    for _ in range(_NUM_SWEEPS):
        ratio = table / (shares @ topics)
        counts_by_type = shares * (ratio @ topics.T)
        topics = _normalised(topics * (shares.T @ ratio) + _PSEUDO_COUNT)
        shares = _normalised(counts_by_type + _PSEUDO_COUNT)
    return shares, topics


def _depth(events: Array) -> int:
    """Return how many times the events are halved to make the table's cells."""
    num_cells = min(2 * math.sqrt(len(events)), len(events) / _MIN_EVENTS_PER_CELL, _MAX_CELLS)
    return round(math.log2(max(num_cells, 2)))


def _cells(events: Array, extent: Array, depth: int) -> Array:
    """Return each event's cell [N], after halving each cell `depth` times along its widest axis."""
    points = (events - events[:1]) / extent
    # Rounding must not decide between axes that tie, as on a lattice.
    tie_breakers = 1 + 1e-6 * np.arange(len(extent))
    cells = np.zeros(len(events), int)
    for _ in range(depth):
        for rows in [np.flatnonzero(cells == cell) for cell in np.unique(cells)]:
            coordinates = points[rows, np.argmax(points[rows].std(axis=0) * tie_breakers)]
            is_upper = coordinates > np.median(coordinates)
            if not is_upper.any():
                is_upper = coordinates == coordinates.max()
            cells[rows] = 2 * cells[rows] + is_upper
    return _renumbered(cells)


def _table(types: Array, cells: Array) -> Array:
    """Return the counts [P, C] of the events by type and by cell."""
    shape = types.max() + 1, cells.max() + 1
    return np.bincount(types * shape[1] + cells, minlength=math.prod(shape)).reshape(shape)


def _renumbered(labels: Array) -> Array:
    """Return labels in the same order that run from 0 without gaps."""
    return np.unique(labels, return_inverse=True)[1]


def _normalised(rows: Array) -> Array:
    return rows / rows.sum(axis=1, keepdims=True)
