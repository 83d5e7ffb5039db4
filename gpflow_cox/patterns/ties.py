"""
Events whose recorded coordinates stand for an area or an interval.

A model that took such coordinates as exact would fit a spike at each recorded value. So each event
is spread over what its record stands for. `tie_finder` finds that out, and `areas` describes it.
"""

import copy
import numbers
from collections.abc import Iterator, Sequence

import numpy as np

from .._core.checks import Array, as_choice, per_axis
from ..domains.measure import Measure
from .areas import SEED, Spread
from .heaps import Heaps, find_heaps
from .layout import axis_groups
from .tie_finder import TieFinder, subsample

# The sizes of an event's area at each new try, after a move that left the window. At a corner or on
# a coast most of the area may lie outside, and events that stayed put would make a spike.
_REDRAWN_SIZES = np.r_[np.ones(15), 0.8 ** np.arange(1, 21)]
_EVENTS_PER_CHUNK = 2**19
# How many moves measure the usual width of the areas.
_NUM_MEASURED = 4096
# Fewer heaps than this are not the steps of a rounding.
_MIN_STEPS = 5


class Ties:
    """
    What the events' coordinates stand for. `find_ties` makes one.

    :param findings: for each axis or map, how its events are spread, or a note on why they are not.
    :ivar notes: a sentence for each axis or map on which the events are spread or tied.
    :ivar steps: on each axis, the width over which most events are spread, or 0. [D].
    :ivar origins: where one of those steps begins, if all lie evenly along the axis, or NaN. [D].
    :ivar widths: on each axis, the width of a step that would move the events as far, or 0. [D].
    :ivar heaps: the places with far more events than their neighbours, if there are any.
    """

    def __init__(
        self,
        events: Array,
        measure: Measure,
        findings: Sequence[Spread | str],
        heaps: Heaps | None = None,
    ) -> None:
        self._events = events
        self._rows: Array | None = None
        self.heaps = heaps
        self._measure = measure
        self._spreads = [finding for finding in findings if isinstance(finding, Spread)]
        self.notes = tuple(
            finding.note if isinstance(finding, Spread) else finding for finding in findings
        )
        self.steps = np.zeros(events.shape[1])
        self.origins = np.full(events.shape[1], np.nan)
        self.widths = np.zeros(events.shape[1])
        rng = np.random.default_rng(SEED)
        for spread in self._spreads:
            self.steps[spread.axes] = spread.steps
            self.origins[spread.axes] = spread.origins
            rows = rng.integers(len(events), size=_NUM_MEASURED)
            moves = spread.areas.offsets(rows, rng.random((len(rows), len(spread.axes))))
            self.widths[spread.axes] = np.sqrt(12 * moves.var(axis=0))

    @property
    def num_events(self) -> int:
        """The number of events that `spread` yields, in each copy."""
        return len(self._events if self._rows is None else self._rows)

    def without(self, is_left_out: Array) -> "Ties":
        """Return the ties of all the events but those that a mask [N] leaves out."""
        others = copy.copy(self)
        others._rows = np.flatnonzero(~is_left_out) if is_left_out.any() else None
        return others

    @property
    def moves_events(self) -> bool:
        """Whether any event is spread."""
        return bool(self._spreads)

    def spread(self, copies: int = 1) -> Iterator[Array]:
        """
        Yield the events in chunks [n, D], each moved to a random point of its area.

        :param copies: how many times each event comes. Its copies cover its area evenly. They are
            the same at every call.
        """
        num_events = self.num_events
        dim = self._events.shape[1]
        rng = np.random.default_rng(SEED)
        # Multiples of the roots of primes, less their whole parts, fill a cube evenly.
        strides = np.sqrt(np.resize([2, 3, 5, 7, 11, 13, 17, 19], dim))
        chunk_size = max(_EVENTS_PER_CHUNK // copies, 1)
        for start in range(0, num_events, chunk_size):
            stop = min(start + chunk_size, num_events)
            rows = np.arange(start, stop) if self._rows is None else self._rows[start:stop]
            if not self._spreads:
                yield self._events.take(rows.repeat(copies), axis=0)
                continue
            uniform = rng.random((len(rows), 1, dim)) + np.arange(copies)[:, None] * strides
            uniform -= np.floor(uniform)
            yield self._spread(rows.repeat(copies), uniform.reshape(-1, dim), rng)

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
        pending = np.flatnonzero(~is_observable)
        for size in _REDRAWN_SIZES:
            if not len(pending):
                break
            uniform = rng.random((len(pending), result.shape[1]))
            result[pending], is_observable = self._moved(rows[pending], uniform, size)
            pending = pending[~is_observable]
        result[pending] = self._events[rows[pending]]
        return result


def find_ties(events: Array, measure: Measure, ties: object, rounding: object) -> Ties:
    """
    Return what the coordinates of events [N, D] stand for, given a user's `ties` and `rounding`.

    :param ties: "auto" spreads lattices, and other ties if they are common. "spread" spreads even
        a few ties, and "keep" moves no event and finds no heap.
    :param rounding: a step for all axes or for each. None has it found, and 0 says that the axis
        is exact, though `ties="spread"` still spreads a map's addresses.
    """
    as_choice(ties, ["auto", "keep", "spread"], "ties")
    steps = _as_steps(rounding, measure)
    if ties == "keep" and any(steps):
        raise ValueError(
            '`ties="keep"` takes the coordinates as exact, and `rounding` says that they are not. '
            "Leave one of them out."
        )
    if ties == "keep" or not len(events):
        return Ties(events, measure, [])
    sample = subsample(events)
    heaps = _find_heaps_beside_rounding(events, sample, measure)
    if heaps is not None:
        # A heap would make the others look tied too.
        sample = subsample(events[~heaps.is_excess])
    finder = TieFinder(events, sample, measure, always_spread=ties == "spread")
    findings: list[Spread | str | None] = []
    for axes in axis_groups(measure.domain):
        if axes[0] in measure.site_axes():
            continue
        if len(axes) == 2:
            findings.append(finder.on_map(axes, [steps[axis] for axis in axes]))
        else:
            findings.append(finder.on_axis(axes[0], steps[axes[0]]))
    return Ties(events, measure, [finding for finding in findings if finding], heaps)


def _find_heaps_beside_rounding(events: Array, sample: Array, measure: Measure) -> Heaps | None:
    """Return the heaps. Where only some events are rounded, the steps must not pass for those."""
    heaps = find_heaps(events, sample, measure, among_ties=False)
    if heaps is None or heaps.num_places < _MIN_STEPS:
        return heaps
    if not TieFinder(events, sample, measure, always_spread=False).is_rounded(heaps.axes):
        return heaps
    return find_heaps(events, sample, measure, among_ties=True)


def _as_step(entry: object, axis: int, length: float) -> float:
    """Return one entry of a user's `rounding`, for an axis of this length."""
    message = (
        f"`rounding` on axis {axis} must be a step from 0 up to the axis's length of "
        f"{length:g}, in the axis's units, or None to have it found; got {entry!r}."
    )
    if not isinstance(entry, numbers.Real) or isinstance(entry, bool):
        raise TypeError(message)
    if entry < 0 or not entry <= length:
        raise ValueError(message)
    return float(entry)


def _as_steps(rounding: object, measure: Measure) -> list[float | None]:
    """Return a user's `rounding` as a step for each axis, with None where it is to be found."""
    dim = measure.domain.dim
    sites = measure.site_axes()
    entries = np.array(rounding, object)
    # One step for all axes is meant for those that can be rounded.
    skipped = sites if entries.ndim == 0 and len(sites) < dim else []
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
