"""
Finding heaps: single places that hold far more events than any place near them.

A hospital, a police station or the middle of a postcode is one. No smooth rate explains a heap, and
one that tries is distorted all round it. So `LGCP` keeps a heap's excess apart from its smooth rate.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.spatial

from .._core.checks import Array
from ..domains.measure import Measure
from .areas import SEED
from .layout import axis_groups, likely_aspects

_MIN_EVENTS = 20
# A heap has so many times the events of the upper quartile of so many nearest places.
_MIN_RATIO = 8.0
_NUM_NEIGHBOURS = 12
_MIN_PLACES = 5


class Heaps(NamedTuple):
    """
    The heaps of N events.

    :ivar axes: those on which a heap is one place: the map's, or the domain's only axis.
    :ivar count: the number of heaps.
    :ivar is_excess: which events [N] are beyond what the places near their heap hold.
    """

    axes: list[int]
    count: int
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


def find_heaps(events: Array, sample: Array, measure: Measure) -> Heaps | None:
    """
    Return the heaps among events [N, D], or None if there is none.

    :param sample: as many of the events as can be searched, chosen at random.
    """
    axes = place_axes(measure)
    if not axes:
        return None
    index, keys = pd.factorize(as_keys(sample[:, axes]))
    counts = np.bincount(index)
    busy = np.flatnonzero(counts >= _MIN_EVENTS)
    if not len(busy) or len(keys) < _MIN_PLACES:
        return None

    aspect = likely_aspects(measure.domain, axes)[0] if len(axes) == 2 else 1.0
    places = np.c_[keys.real, aspect * keys.imag]
    tree = scipy.spatial.KDTree(places, balanced_tree=False, compact_nodes=False)
    _, nearest = tree.query(places[busy], min(1 + _NUM_NEIGHBOURS, len(keys)))
    nearby = counts[nearest[:, 1:]]
    is_heap = counts[busy] >= _MIN_RATIO * np.quantile(nearby, 0.75, axis=1)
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
