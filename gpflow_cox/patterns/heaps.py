"""
Finding heaps: single places that hold far more events than any place near them.

A hospital, a police station or the middle of a postcode is one. No smooth rate explains a heap, and
one that tries is distorted all round it. So `LGCP` keeps a heap apart from its smooth rate.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.spatial

from .._core.checks import Array
from ..domains.grid import Grid
from ..domains.measure import Measure, wrap_into
from .areas import SEED
from .layout import axis_groups, likely_aspects

# A heap has the first number of times the events of the upper quartile of the nearest places. If it
# has very many events, the second number is enough.
_MIN_RATIOS = (20, 8)
_VERY_MANY_EVENTS = 100
_NUM_NEIGHBOURS = 12
_MIN_PLACES = 5
_MAX_BLUR_ATTEMPTS = 20


class Heaps(NamedTuple):
    """
    The heaps of N events.

    :ivar axes: those on which a heap is one place: the map's, or the domain's only axis.
    :ivar num_places: the number of heaps.
    :ivar is_excess: which events [N] are beyond what the places near their heap hold.
    """

    axes: list[int]
    num_places: int
    is_excess: Array


def place_axes(measure: Measure) -> list[int]:
    """Return the axes that say where an event is: a map's, a line's one, or else none."""
    if measure.site_axes():
        return []
    maps = [axes for axes in axis_groups(measure.domain) if len(axes) == 2]
    if maps:
        return maps[0]
    return [0] if measure.domain.dim == 1 else []


def as_keys(places: Array) -> Array:
    """Return one complex number for each place [N, 1] or [N, 2], which can be hashed."""
    return places @ np.array([1, 1j])[: places.shape[1]]


def find_heaps(events: Array, sample: Array, measure: Measure, *, among_ties: bool) -> Heaps | None:
    """
    Return the heaps among events [N, D], or None if there is none.

    :param sample: as many of the events as can be searched, chosen at random.
    :param among_ties: compare a place only with others that have more than one event.
    """
    axes = place_axes(measure)
    if not axes:
        return None
    index, keys = pd.factorize(as_keys(sample[:, axes]))
    counts = np.bincount(index)
    if among_ties:
        keys = keys[counts > 1]
        counts = counts[counts > 1]
    busy = np.flatnonzero(counts >= max(_MIN_RATIOS))
    if not len(busy) or len(keys) < _MIN_PLACES:
        return None

    aspect = likely_aspects(measure.domain, axes)[0] if len(axes) == 2 else 1.0
    places = np.c_[keys.real, aspect * keys.imag]
    tree = scipy.spatial.KDTree(places, balanced_tree=False, compact_nodes=False)
    _, nearest = tree.query(places[busy], min(1 + _NUM_NEIGHBOURS, len(keys)))
    nearby = counts[nearest[:, 1:]]
    min_ratios = np.where(counts[busy] < _VERY_MANY_EVENTS, *_MIN_RATIOS)
    is_heap = counts[busy] >= min_ratios * np.quantile(nearby, 0.75, axis=1)
    if not is_heap.any():
        return None

    # Each heap leaves as many events to the smooth rate as a place near it usually has.
    heap = pd.Index(keys[busy[is_heap]]).get_indexer(as_keys(events[:, axes]))
    rows = np.random.default_rng(SEED).permutation(np.flatnonzero(heap >= 0))
    ranks = pd.Series(heap[rows]).groupby(heap[rows]).cumcount().to_numpy()
    usual = np.median(nearby[is_heap], axis=1)
    usual = np.where(usual > 1, usual * len(events) / len(sample), 1)
    is_excess = np.zeros(len(events), bool)
    is_excess[rows] = ranks >= usual[heap[rows]]
    return Heaps(axes, int(is_heap.sum()), is_excess)


@dataclass(frozen=True, eq=False)
class HeapCounts:
    """
    The excess of the heaps on a grid of n cells.

    :ivar counts: how many events each cell is expected to have had, [n].
    :ivar usual: the same at its place's mean rate over all times, [n]. It is 0 on a line.
    """

    counts: Array
    usual: Array


def count_heaps(chunks: Iterable[Array], grid: Grid, other_counts: Array) -> HeapCounts:
    """
    Return the counts of the heaps' events, which come in chunks [n, D].

    Along the other axes, such as time, a heap follows the course of all the events. It departs from
    that only as far as its own counts do by more than chance.

    :param other_counts: the counts of the rest of the events, in the grid's shape.
    """
    counts, masses = grid.histogram(chunks)
    in_place = tuple(place_axes(grid.measure))
    others = tuple(axis for axis in range(grid.dim) if axis not in in_place)
    if not others:
        return HeapCounts(counts.ravel(), np.zeros(grid.size))

    def total(values: Array, axes: tuple[int, ...]) -> Array:
        return values.sum(axes, keepdims=True)

    def ratio(numerator: Array, denominator: Array) -> Array:
        return numerator / np.where(denominator > 0, denominator, np.inf)

    course = masses * ratio(total(counts + other_counts, in_place), total(masses, in_place))
    expected = total(counts, others) * ratio(course, total(course, others))
    chi_squared = total(ratio((counts - expected) ** 2, expected), others)
    degrees_of_freedom = total(expected > 0, others) - 1
    trust = ratio(np.maximum(chi_squared - degrees_of_freedom, 0), chi_squared)
    shrunk = expected + trust * (counts - expected)
    open_axes = tuple(set(others) - set(grid.measure.bounds.periodic))
    usual = masses * ratio(total(shrunk, open_axes), total(masses, open_axes))
    return HeapCounts(shrunk.ravel(), usual.ravel())


def blur_heaps(events: Array, grid: Grid) -> Array:
    """Return the heaps' events [N, D] scattered as the peaks in the rate are, within the window."""
    measure = grid.measure
    axes = place_axes(measure)
    rng = np.random.default_rng(SEED)
    centres = np.where(np.isin(range(grid.dim), axes), grid.locate(events)[0].points, events)
    blurred = events.copy()
    pending = np.arange(len(events))
    for _ in range(_MAX_BLUR_ATTEMPTS):
        # A quadratic B-spline is the density of the sum of three uniform numbers.
        offsets = rng.uniform(-0.5, 0.5, (3, len(pending), len(axes))).sum(axis=0)
        moved = centres[pending]
        moved[:, axes] += offsets * grid.narrowest_widths()[axes]
        moved = wrap_into(moved, measure.bounds, measure.bounds)
        is_inside = measure.domain.contains(moved) & (measure.exposure_at(moved) > 0)
        blurred[pending[is_inside]] = moved[is_inside]
        pending = pending[~is_inside]
    return blurred
