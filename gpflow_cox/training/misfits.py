"""
The search for what a fitted rate has missed: a box with too many or too few events, or clustering.

A misfit has to be both significant and large enough to matter. docs/fit-check.md has the rules.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.special

from .._core.arrays import distinct_rows
from .._core.checks import Array
from ..domains.base import Domain
from .residuals import Residuals, Scale

# A box is significant if its log likelihood ratio exceeds by so many nats the logarithm of the
# number of such boxes that the events could fill. The margin pays for the many scales.
_BOX_MARGIN = 8.0
# It matters if its count is off by this many events or more, and also either by the first ratio and
# a multiple of the root of all events, or by the second ratio and `_MIN_GAIN`.
_MIN_DIFFERENCE = 8
_HIGH_RATIO = 3.0
_DIFFERENCE_PER_ROOT = 0.2
_LOW_RATIO = 1.5
# A gap with a smaller share of all events than this leaves the rate around it as it is.
_MIN_SHARE_OF_GAP = 0.005
# Overdispersion allows for clumps, so with it a box has to be off by this share of all events.
_MIN_SHARE_IF_DISPERSED = 0.05
# The nats an event that a better rate must be able to gain. An error of 14% everywhere costs that.
_MIN_GAIN = 0.01
# Clustering is significant if it gains so many nats. By chance the gain is about a squared z-score.
_CLUSTERING_NATS = 20.0
# It matters only if an event has so many more neighbours than it should. The variance of counts is
# then higher by this share. Most real records have some doubles, so ties are allowed more.
_MIN_EXTRA_NEIGHBOURS = 0.15
_MIN_EXTRA_IF_TIED = 1 / 3
# How many events of evidence the fitted rate counts as, against an event's neighbours in its box.
_PRIOR_COUNTS = (1.0, 4.0, 16.0, 64.0)
# The most boxes over which the rate is integrated in earnest.
_MAX_INTEGRALS = 3


class Clustering(NamedTuple):
    """
    An excess of near neighbours, which shows in many boxes together.

    :ivar observed: how many others an event has in its box, on average.
    :ivar expected: how many it should have.
    :ivar ends: the lowest and highest coordinates [2, D] between which most of the excess lies.
    """

    observed: float
    expected: float
    ends: Array


@dataclass(frozen=True, eq=False)
class Misfit:
    """
    Something that the rate has missed. Its counts are those of all events, not of a sample.

    :ivar region: the box whose count is furthest off.
    :ivar axes: the axes along which `region` is only a part of the window.
    :ivar level: the box is 2 ** level times as wide as the cells that resolve the rate.
    :ivar observed: the events in `region`.
    :ivar expected: how many the rate expects there.
    :ivar nats: about how much of the sample's log likelihood a better rate would gain.
    :ivar is_tied: whether repeated coordinates account for most of the excess.
    :ivar steps: on each axis, the step to which the events are rounded if that matters, or 0.
    :ivar clustering: None if the misfit is one of `region` alone.
    """

    region: Domain
    axes: tuple[int, ...]
    level: int
    observed: float
    expected: float
    nats: float
    is_tied: bool
    steps: Array
    clustering: Clustering | None = None

    @property
    def is_gap(self) -> bool:
        """Whether the misfit is one box with too few events."""
        return self.clustering is None and self.observed < self.expected


@dataclass(frozen=True, eq=False)
class _Candidate:
    """The worst box of a scale, with the nats that it or the whole scale could gain."""

    nats: float
    scale: Scale
    place: Array
    count: float
    expected: float


def _log_ratio(counts: Array | float, expected: Array | float) -> Array:
    """Return the log likelihood ratio of Poisson counts as their own means, against these means."""
    return scipy.special.kl_div(counts, expected)


def _middle_range(x: Array, weights: Array) -> Array:
    """Return the two of the values [N] that cut off a twentieth of the weights [N] at each end."""
    order = np.argsort(x)
    sums = np.cumsum(weights[order])
    # Weights that cancel in the end would seem to lie wherever their sum first happened to rise.
    if sums[-1] < sums.max() / 2:
        sums = np.cumsum(np.maximum(weights[order], 0))
    passed = np.maximum.accumulate(sums)
    return x[order[np.searchsorted(passed[:-1], passed[-1] * np.array([0.05, 0.95]))]]


@dataclass(frozen=True, eq=False)
class MisfitSearch:
    """
    The search in one pattern.

    :ivar integrate: returns how many of the sample's events the rate expects in a region.
    :ivar share: the share of all events that `residuals` holds, as a random sample.
    :ivar num_patterns: how many patterns are searched, which share the chance of a false alarm.
    """

    residuals: Residuals
    integrate: Callable[[Domain], float]
    share: float
    num_patterns: int

    def worst(self) -> Misfit | None:
        """Return the misfit that matters most, or None if there is none."""
        boxes: list[_Candidate | None] = []
        clusterings = []
        for scale in self.residuals.scales():
            boxes += [self._fullest_box(scale), self._emptiest_box(scale)]
            clusterings.append(self._clustering(scale))
        # A box on more axes says better where the misfit is, so it may gain less.
        ranked = sorted(filter(None, boxes), key=lambda found: -found.nats * len(found.scale.axes))
        box = next(filter(None, map(self._confirmed, ranked[:_MAX_INTEGRALS])), None)
        clustering = max(filter(None, clusterings), key=lambda found: found.nats, default=None)
        # A lone box shows as clustering too, with up to twice its nats.
        if clustering is None or (box is not None and clustering.nats < 3 * box.nats):
            return box
        return self._as_clustering(clustering)

    def _box_nats(self, counts: Array, expected: Array) -> Array:
        """Return the nats [B] that boxes could gain, with 0 for those that are no misfit."""
        num_events = len(self.residuals.events)
        larger = np.maximum(counts, expected)
        smaller = np.minimum(counts, expected)
        # An event makes its own box worth a look, so only the others are evidence of an excess.
        others = np.where(counts > expected, np.maximum(counts - 1, expected), counts)
        num_tests = self.num_patterns * num_events / larger
        is_significant = _log_ratio(others, expected) > np.log(num_tests) + _BOX_MARGIN
        # Without the added event, the gain at a repeated place would grow without end.
        nats = _log_ratio(counts + 1, expected + 1)

        difference = larger - smaller
        many = _DIFFERENCE_PER_ROOT * math.sqrt(num_events * self.share)
        matters = (larger > _HIGH_RATIO * smaller) & (difference > many)
        matters |= (larger > _LOW_RATIO * smaller) & (nats > _MIN_GAIN * num_events)
        matters &= difference > _MIN_DIFFERENCE
        matters &= (counts > expected) | (difference > _MIN_SHARE_OF_GAP * num_events)
        if self.residuals.companions.any():
            matters &= difference > _MIN_SHARE_IF_DISPERSED * num_events
        return np.where(is_significant & matters, nats, 0.0)

    def _worst_box(
        self, scale: Scale, places: Array, counts: Array, expected: Array
    ) -> _Candidate | None:
        """Return the worst of some boxes, if it is a misfit."""
        nats = self._box_nats(counts, expected)
        if not nats.any():
            return None
        worst = np.argmax(nats)
        return _Candidate(nats[worst], scale, places[worst], counts[worst], expected[worst])

    def _fullest_box(self, scale: Scale) -> _Candidate | None:
        is_full = scale.counts > _LOW_RATIO * scale.expected
        is_full &= scale.counts > _MIN_DIFFERENCE
        if not is_full.any():
            return None
        places = scale.places[is_full]
        return self._worst_box(scale, places, scale.counts[is_full], scale.expected[is_full])

    def _emptiest_box(self, scale: Scale) -> _Candidate | None:
        all_boxes = self.residuals.all_boxes(scale, _MIN_DIFFERENCE / 2)
        if all_boxes is None:
            return None
        counts, expected = all_boxes
        is_empty = (expected > _LOW_RATIO * counts) & (expected > _MIN_DIFFERENCE)
        if not is_empty.any():
            return None
        return self._worst_box(scale, np.argwhere(is_empty), counts[is_empty], expected[is_empty])

    def _clustering(self, scale: Scale) -> _Candidate | None:
        """
        Return the scale's fullest box if the events' neighbours predict them better than the rate.

        With a Gamma prior of a events, the n − 1 others in an event's box, where e are expected,
        multiply the rate by (a + n − 1) / (a + e). The gain is the sum of its logarithm.
        """
        counts = scale.counts
        expected = scale.expected
        if self.residuals.companions.any():
            expected = expected + np.bincount(scale.boxes, self.residuals.companions) / counts
        sizes = np.arange(counts.max())
        events_by_size = np.bincount(counts - 1, counts)
        gains = [
            events_by_size @ np.log(prior + sizes) - counts @ np.log(prior + expected)
            for prior in _PRIOR_COUNTS
        ]
        nats = max(gains)
        if nats < _CLUSTERING_NATS + 2 * math.log(self.num_patterns):
            return None
        # With all the events, each has more neighbours to learn from than it has in a sample.
        prior = _PRIOR_COUNTS[np.argmax(gains)]
        typical = np.median(expected[scale.boxes])
        growth = (prior + typical) / (self.share * prior + typical)
        extra = np.average(counts - 1 - expected, weights=counts) / self.share
        if nats * growth < _MIN_GAIN * len(scale.boxes) or extra < _MIN_EXTRA_NEIGHBOURS:
            return None
        events = self.residuals.events
        if extra < _MIN_EXTRA_IF_TIED and self._are_tied(events, scale, extra * self.share):
            return None
        worst = np.argmax(np.sign(counts - expected) * _log_ratio(counts + 1, expected + 1))
        return _Candidate(nats, scale, scale.places[worst], counts[worst], expected[worst])

    def _confirmed(self, candidate: _Candidate) -> Misfit | None:
        """Return the misfit of a box, if the rate's true integral there bears it out."""
        misfit = self._as_box(candidate)
        both = [candidate.expected, misfit.expected * self.share]
        is_excess = candidate.count > candidate.expected
        milder = max(both) if is_excess else min(both)
        if is_excess != (candidate.count > milder):
            return None
        return misfit if self._box_nats(np.array([candidate.count]), np.array([milder])) else None

    def _as_box(self, candidate: _Candidate) -> Misfit:
        scale = candidate.scale
        region = self.residuals.region(scale, candidate.place)
        is_inside = np.all(scale.places == candidate.place, axis=1)[scale.boxes]
        excess = candidate.count - 1 - candidate.expected
        return Misfit(
            region=region,
            axes=scale.axes,
            level=scale.level,
            observed=candidate.count / self.share,
            expected=self.integrate(region) / self.share,
            nats=candidate.nats,
            is_tied=excess > 0 and self._are_tied(self.residuals.events[is_inside], scale, excess),
            steps=self.residuals.steps,
        )

    def _as_clustering(self, candidate: _Candidate) -> Misfit:
        scale = candidate.scale
        observed = float(np.average(scale.counts - 1, weights=scale.counts))
        expected = float(np.average(scale.expected, weights=scale.counts))
        excesses = ((scale.counts - 1 - scale.expected) / (1 + scale.expected))[scale.boxes]
        ends = np.transpose([_middle_range(x, excesses) for x in self.residuals.events.T])
        return dataclasses.replace(
            self._as_box(candidate),
            clustering=Clustering(observed / self.share, expected / self.share, ends),
            is_tied=self._are_tied(self.residuals.events, scale, observed - expected),
        )

    def _are_tied(self, events: Array, scale: Scale, excess: float) -> bool:
        """Return whether ties give the events [n, D] half of this excess of neighbours each."""
        site_axes = self.residuals.cells.measure.site_axes()
        if set(scale.axes) <= set(site_axes):
            return False
        _, places = distinct_rows(events, scale.axes)
        return bool(np.mean(np.bincount(places)[places] - 1) > max(excess, 0) / 2)
