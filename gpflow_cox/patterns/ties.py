"""
Events whose recorded coordinates stand for an area or an interval.

A model that took such coordinates as exact would fit a spike at each recorded value. So each event
is spread over what its record stands for.
"""

import numbers
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from .._core.checks import Array, as_choice, per_axis
from ..domains.measure import Measure
from .addresses import Addresses, distinct_places, tied_share, usual_spacing
from .heaping import Intervals, heaped_intervals
from .lattices import exact_step, find_lattice, is_rounded_down, is_whole, rotation
from .layout import axis_groups, likely_aspects

_MOST_EXAMINED = 200_000  # Events that are searched for ties.
_LEAST_TIED = 1 / 3  # Fewer tied events than this share are taken for real clusters.
_FEWEST_ADDRESSES = 5  # So are the events at fewer places than this.
_LEAST_NOTED = 0.05  # The share of tied events from which it is said that they were kept.
_STEPS_BETWEEN_ADDRESSES = 3.0  # Tied places that lie further apart are not explained by a lattice.
_FINEST_STEP = {1: 2.0**-17}  # As a share of its axis, by dimension. No grid can see a finer one.
_FINEST_STEP_ON_MORE_AXES = 2.0**-12
_NEARLY_ALL = 0.9
# The sizes of an event's area at each new try, after a move that left the window. At a corner or on
# a coast most of the area may lie outside, and events that stayed put would make a spike.
_REDRAWN_SIZES = np.r_[np.ones(15), 0.8 ** np.arange(1, 21)]
_EVENTS_PER_CHUNK = 2**19
# Events that were simulated from the same seed would be moved in step with their coordinates.
_SEED = 0x7E1A_55C3_9B04


class _Areas(Protocol):
    def offsets(self, rows: Array, uniform: Array) -> Array:
        """Return moves [R, d] of the events with these numbers, from uniform numbers [R, d]."""


class _Boxes(NamedTuple):
    """
    K kinds of interval or rectangle, one of which lies round each event.

    :ivar starts: of the boxes, from their events, [K, d].
    :ivar widths: likewise.
    :ivar kinds: that of each event, [N]. None if there is only one.
    :ivar angle: by which boxes on a map are turned.
    """

    starts: Array
    widths: Array
    kinds: Array | None = None
    angle: float = 0.0

    @classmethod
    def around(cls, members: Array, steps: Array, below: float, angle: float = 0.0) -> "_Boxes":
        """Return boxes for only some events [N], with a share of the steps [d] `below` each."""
        widths = np.outer([0, 1], steps)
        return cls(-below * widths, widths, members.astype(np.int8), angle)

    def offsets(self, rows: Array, uniform: Array) -> Array:
        """Return moves [R, d] of the events with these numbers, from uniform numbers [R, d]."""
        kinds = 0 if self.kinds is None else self.kinds[rows]
        moves = self.starts.take(kinds, axis=0) + self.widths.take(kinds, axis=0) * uniform
        return moves @ rotation(self.angle) if self.angle else moves


class _HeapedBoxes(NamedTuple):
    """Rectangles round events [N, 2], with intervals of their own on the axes that have some."""

    places: Array
    even: _Boxes
    intervals: Sequence[Intervals | None]

    def offsets(self, rows: Array, uniform: Array) -> Array:
        """Return moves [R, 2] of the events with these numbers, from uniform numbers [R, 2]."""
        moves = self.even.offsets(rows, uniform)
        for axis, intervals in enumerate(self.intervals):
            if intervals is not None:
                moves[:, axis] = intervals.offsets(self.places[rows, axis], uniform[:, axis])
        return moves


class Spread(NamedTuple):
    """
    How the events are spread on one axis or map.

    :ivar steps: on each of its axes, the width of the areas if most events share one, or 0.
    :ivar note: that, in words.
    :ivar origins: on each of its axes, where an area begins, if they all tile the axes evenly.
    """

    axes: list[int]
    areas: _Areas
    steps: Sequence[float]
    note: str
    origins: Array | float = np.nan


class Ties:
    """
    What the events' coordinates stand for.

    :ivar notes: a sentence for each axis or map on which the events are spread or tied.
    :ivar steps: on each axis, the width over which most events are spread, or 0. [D].
    :ivar origins: where one of those steps begins, if all lie evenly along the axis, or NaN. [D].
    """

    def __init__(self, events: Array, measure: Measure, findings: Sequence[Spread | str]) -> None:
        self._events = events
        self._measure = measure
        self._spreads = [finding for finding in findings if isinstance(finding, Spread)]
        self.notes = tuple(x.note if isinstance(x, Spread) else x for x in findings)
        self.steps = np.zeros(events.shape[1])
        self.origins = np.full(events.shape[1], np.nan)
        for spread in self._spreads:
            self.steps[spread.axes] = spread.steps
            self.origins[spread.axes] = spread.origins

    @property
    def moves_events(self) -> bool:
        """Whether any event is spread."""
        return bool(self._spreads)

    def _moved(self, rows: Array, uniform: Array, size: float = 1.0) -> tuple[Array, Array]:
        """Return some events moved within their areas, and whether they could be observed there."""
        measure = self._measure
        box = measure.bounds
        points = self._events.take(rows, axis=0)
        for spread in self._spreads:
            axes = slice(spread.axes[0], spread.axes[-1] + 1)
            points[:, axes] += size * spread.areas.offsets(rows, uniform[:, axes])
            for axis in set(spread.axes) & set(box.periodic):
                start = box.lower[axis]
                points[:, axis] = start + (points[:, axis] - start) % box.extent[axis]
        is_observable = measure.domain.contains(points)
        if measure.exposure is not None:
            is_observable &= measure.exposure_at(points) > 0
        return points, is_observable

    def _spread(self, rows: Array, uniform: Array, rng: np.random.Generator) -> Array:
        """Return some events moved. One that keeps leaving the window stays where it is."""
        result, is_observable = self._moved(rows, uniform)
        left = np.flatnonzero(~is_observable)
        for size in _REDRAWN_SIZES:
            if not len(left):
                break
            uniform = rng.random((len(left), result.shape[1]))
            result[left], is_observable = self._moved(rows[left], uniform, size)
            left = left[~is_observable]
        result[left] = self._events[rows[left]]
        return result

    def spread(self, copies: int = 1) -> Iterator[Array]:
        """
        Yield the events in chunks [n, D], each moved to a random point of its area.

        :param copies: how many times each event comes. Its copies cover its area evenly. They are
            the same at every call.
        """
        count, dim = self._events.shape
        rng = np.random.default_rng(_SEED)
        # Multiples of the roots of primes, less their whole parts, fill a cube evenly.
        strides = np.sqrt(np.resize([2, 3, 5, 7, 11, 13, 17, 19], dim))
        size = max(_EVENTS_PER_CHUNK // copies, 1)
        for start in range(0, count, size):
            if not self._spreads:
                yield self._events[start : start + size].repeat(copies, axis=0)
                continue
            rows = np.arange(start, min(start + size, count))
            uniform = rng.random((len(rows), 1, dim)) + np.arange(copies)[:, None] * strides
            uniform -= np.floor(uniform)
            yield self._spread(rows.repeat(copies), uniform.reshape(-1, dim), rng)


def _as_step(entry: Any, axis: int, length: float) -> float:
    """Return one entry of a user's `rounding`, for an axis of this length."""
    is_number = isinstance(entry, numbers.Real) and not isinstance(entry, bool)
    if not is_number or not 0 <= entry <= length:
        raise (ValueError if is_number else TypeError)(
            f"`rounding` on axis {axis} must be a step from 0 up to the axis's length of "
            f"{length:g}, in the axis's units, or None to have it found; got {entry!r}."
        )
    return float(entry)


def as_steps(rounding: Any, measure: Measure) -> list[float | None]:
    """Return a user's `rounding` as a step for each axis, with None where it is to be found."""
    dim = measure.domain.dim
    sites = measure.site_axes()
    entries = np.array(rounding, object)
    # One step for all axes is meant for those that can be rounded.
    skipped = sites if not entries.ndim and len(sites) < dim else []
    steps: list[float | None] = []
    for axis, entry in enumerate(per_axis(entries[()], dim, "rounding")):
        if entry is None or axis in skipped:
            steps.append(None)
            continue
        step = _as_step(entry, axis, measure.bounds.extent[axis])
        if step and axis in sites:
            raise ValueError(
                f"Axis {axis} belongs to Sites, whose places are exact. Give it None in `rounding`."
            )
        steps.append(step)
    return steps


def _sample(events: Array) -> Array:
    """Return as many of the events [N, D] as are examined, in a random order."""
    # At even strides through a sorted table, no two events would share an address.
    rng = np.random.default_rng(_SEED)
    return events[rng.choice(len(events), min(len(events), _MOST_EXAMINED), replace=False)]


class _Finder:
    """
    Looks for the ties of events [N, D], on one axis or map at a time.

    :param insists: take any ties for repeated addresses, and none for real clusters.
    """

    def __init__(self, events: Array, measure: Measure, *, insists: bool) -> None:
        self._events = events
        self._sample = _sample(events)
        self._domain = measure.domain
        self._box = measure.bounds
        self._insists = insists
        share = _FINEST_STEP.get(events.shape[1], _FINEST_STEP_ON_MORE_AXES)
        self._finest = share * self._box.extent

    def _name(self, axes: Sequence[int]) -> str:
        return " and ".join(self._domain.axes[axis].name for axis in axes)

    def _on(self, axes: Sequence[int]) -> Array:
        """Return the events on some neighbouring axes, without copying them."""
        return self._events[:, axes[0] : axes[-1] + 1]

    def _are_addresses(self, index: Array) -> bool:
        """Return whether the sample's ties are to be spread, from each event's place [N]."""
        count = index.max() + 1
        if self._insists:
            return count > 1 and tied_share(index) > 0
        return count >= _FEWEST_ADDRESSES and tied_share(index) > _LEAST_TIED

    def _share_below(self, axis: int, x: Array, step: float, *, is_time: bool) -> float:
        """Return how much of its step lies below a value: 0 if it was rounded down, and so on."""
        ends = np.array([x.min(), x.max()])
        lower = self._box.lower[axis]
        upper = self._box.upper[axis]
        if is_rounded_down(ends, step, lower, upper):
            return 0.0
        if is_rounded_down(-ends, step, -upper, -lower):
            return 1.0
        # Times are cut off and not rounded, even if the first or the last step has no event.
        starts_a_step = is_whole((ends[0] - lower) / step)
        return 0.0 if is_time and starts_a_step and upper - ends[1] > 0.99 * step else 0.5

    def _on_steps(self, axes: list[int], steps: Sequence[float]) -> Spread:
        """Return how to spread all the events over steps along the axes, of which some may be 0."""
        is_time = len(axes) == 1
        below = [
            self._share_below(axis, self._events[:, axis], step, is_time=is_time) if step else 0.0
            for axis, step in zip(axes, steps, strict=True)
        ]
        areas = _Boxes(-np.multiply(below, steps)[None], np.array(steps)[None])
        sizes = " by ".join(f"{step:.6g}" for step in steps if step)
        names = self._name([axis for axis, step in zip(axes, steps, strict=True) if step])
        note = f"The events are rounded to steps of {sizes} in {names}."
        middle = np.quantile(_sample(self._events)[:, axes], 0.5, axis=0, method="lower")
        origins = middle + areas.starts[0]
        return Spread(axes, areas, steps, f"{note} Each was spread over its step.", origins)

    def _on_upright_lattice(self, axes: list[int], steps: Sequence[float]) -> Spread:
        """Return how to spread the events on a map over its steps, which may be used unevenly."""
        spread = self._on_steps(axes, steps)
        places = self._on(axes)
        intervals = list(map(heaped_intervals, places.T, steps))
        if not any(intervals):
            return spread
        assert isinstance(spread.areas, _Boxes)
        note = f"{spread.note} Some values are hardly used, so the steps of others were widened."
        return Spread(axes, _HeapedBoxes(places, spread.areas, intervals), steps, note)

    def _on_some_steps(self, axis: int, step: float, site: float) -> Spread:
        """Return how to spread those events that lie a whole number of steps from a site."""
        x = self._events[:, axis]
        members = is_whole((x - site) / step)
        # An exact value can lie near a step by chance, even beyond the last one that was used.
        values, counts = np.unique(_sample(x[members]), return_counts=True)
        below = self._share_below(axis, values[counts >= min(counts.max(), 2)], step, is_time=True)
        note = (
            f"{members.mean():.0%} of the events are rounded to steps of {step:.6g} in "
            f"{self._name([axis])}. Each of those was spread over its step."
        )
        areas = _Boxes.around(members, np.array([step]), below)
        return Spread([axis], areas, [step if members.mean() > 0.5 else 0.0], note)

    def _on_uneven_steps(self, axis: int) -> Spread | None:
        """Return how to spread values such as months: each to the next, or halfway to both."""
        index, values = pd.factorize(self._events[:, axis], sort=True, size_hint=1024)
        is_step = np.bincount(index) > 1
        # Lone values are exact if they are many and yet hold few events. Otherwise they are steps.
        if not 2 <= is_step.sum() < len(values) / 2 or tied_share(index) < _NEARLY_ALL:
            is_step[:] = True
        values = values[is_step]
        kinds = np.where(is_step, np.cumsum(is_step) - 1, len(values))[index]
        gaps = np.diff(values)
        spacing = float(np.median(gaps[np.minimum(_sample(kinds), len(gaps) - 1)]))
        if spacing < self._finest[axis]:
            return None
        gaps = np.minimum(np.r_[spacing, gaps, spacing], 2 * spacing)
        at_start = values[0] - self._box.lower[axis] < 0.01 * spacing
        at_end = self._box.upper[axis] - values[-1] < 0.01 * spacing
        if at_start == at_end:
            before = gaps[:-1] / 2
            after = gaps[1:] / 2
        else:
            before = gaps[:-1] * at_end
            after = gaps[1:] * at_start
        note = (
            f"The events share {len(values):,} values of {self._name([axis])}. Each was spread "
            "over the interval that its value stands for."
        )
        areas = _Boxes(np.r_[-before, 0][:, None], np.r_[before + after, 0][:, None], kinds)
        return Spread([axis], areas, [spacing], note)

    def on_axis(self, axis: int, given: float | None) -> Spread | None:
        """Return how to spread the events along an axis that belongs to no map, if at all."""
        if given is not None:
            return self._on_steps([axis], [given]) if given else None
        x = self._sample[:, axis]
        step = exact_step(x)
        if step > self._finest[axis] and is_whole((x - x[0]) / step).all():
            return self._on_steps([axis], [step])
        _, index, counts = np.unique(x, return_inverse=True, return_counts=True)
        if not self._are_addresses(index):
            return None
        tied = x[counts[index] > 1]
        site = x[counts[index].argmax()]
        step = exact_step(tied)
        if step > self._finest[axis] and is_whole((tied - site) / step).mean() > _NEARLY_ALL:
            return self._on_some_steps(axis, step, site)
        return self._on_uneven_steps(axis)

    def _on_lattice(self, axes: list[int]) -> Spread | None:
        """Return how to spread the events on a map over the steps of a lattice, if there is one."""
        lattice = find_lattice(self._sample[:, axes])
        if lattice is None:
            steps = [exact_step(self._sample[:, axis]) for axis in axes]
            return self._on_steps(axes, steps) if np.any(steps > self._finest[axes]) else None
        if np.all(lattice.steps < self._finest[axes]):
            return None
        if lattice.jitter is None and not lattice.angle:
            return self._on_upright_lattice(axes, lattice.steps.tolist())
        members = lattice.holds(self._on(axes))
        degrees = round(np.degrees(lattice.angle))
        turned = f", turned by {degrees}°" if degrees else ""
        note = (
            f"{members.mean():.0%} of the events lie on a lattice with steps of "
            f"{lattice.steps[0]:.3g} by {lattice.steps[1]:.3g} in {self._name(axes)}{turned}. "
            "Each of those was spread over its step."
        )
        areas = _Boxes.around(members, lattice.steps, 0.5, lattice.angle)
        return Spread(axes, areas, (lattice.steps * (members.mean() > 0.5)).tolist(), note)

    def on_map(self, axes: list[int], given: Sequence[float | None]) -> Spread | str | None:
        """Return how to spread the events on a map, or else a note on any ties that are kept."""
        on_lattice = None
        if all(step is None for step in given):
            on_lattice = self._on_lattice(axes)
        else:
            steps = [
                exact_step(self._sample[:, axis]) if step is None else step
                for axis, step in zip(axes, given, strict=True)
            ]
            if any(steps):
                return self._on_steps(axes, steps)
            if not self._insists:
                return None

        places, index = distinct_places(self._sample[:, axes])
        if not self._are_addresses(index):
            return on_lattice or self._kept(index)
        units = np.array([1, likely_aspects(self._domain, axes)[0]])
        if on_lattice:
            boxes = on_lattice.areas
            widths = boxes.widths if isinstance(boxes, _Boxes) else np.array(on_lattice.steps)
            step = np.max(widths * units)
            if usual_spacing(places * units, np.bincount(index)) < _STEPS_BETWEEN_ADDRESSES * step:
                return on_lattice
        places, index = distinct_places(self._on(axes))
        note = (
            f"{tied_share(index):.0%} of the events share their place with others, at "
            f"{len(places):,} addresses. Each was spread over the area nearest to its address."
        )
        return Spread(axes, Addresses(places, index, units), [0.0, 0.0], note)

    def _kept(self, index: Array) -> str | None:
        """Return a note on the ties that are not spread, from each sampled event's place [N]."""
        share = tied_share(index)
        if share < _LEAST_NOTED:
            return None
        if not index.any():
            return (
                "The events are all at one place, and were kept there. If it stands for an area, "
                "give the area's width as `rounding`."
            )
        amount = f"{share:.0%}" if len(index) == len(self._events) else f"At least {share:.0%}"
        return (
            f"{amount} of the events share their place with others. They were kept there, as "
            'real clusters. If those places are only addresses, pass `ties="spread"`.'
        )


def find_ties(events: Array, measure: Measure, ties: Any, rounding: Any) -> Ties:
    """
    Return what the coordinates of events [N, D] stand for, given a user's `ties` and `rounding`.

    :param ties: "auto" spreads lattices, and other ties if they are common. "spread" spreads even
        a few ties, and "keep" moves no event.
    :param rounding: a step for all axes or for each. None has it found, and 0 says that the axis
        is exact, though `ties="spread"` still spreads a map's addresses.
    """
    as_choice(ties, ["auto", "keep", "spread"], "ties")
    steps = as_steps(rounding, measure)
    if ties == "keep" and any(steps):
        raise ValueError(
            '`ties="keep"` takes the coordinates as exact, and `rounding` says that they are not. '
            "Leave one of them out."
        )
    if ties == "keep" or not len(events):
        return Ties(events, measure, [])
    finder = _Finder(events, measure, insists=ties == "spread")
    findings = [
        finder.on_map(axes, [steps[axis] for axis in axes])
        if len(axes) == 2
        else finder.on_axis(axes[0], steps[axes[0]])
        for axes in axis_groups(measure.domain)
        if axes[0] not in measure.site_axes()
    ]
    return Ties(events, measure, [finding for finding in findings if finding])
