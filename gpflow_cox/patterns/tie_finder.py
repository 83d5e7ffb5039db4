"""Finding out whether tied events were rounded, share addresses, or form real clusters."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._core.checks import Array
from ..domains.measure import Measure
from .addresses import Addresses, distinct_places, tied_share, usual_spacing
from .areas import SEED, Boxes, HeapedBoxes, Spread
from .heaping import heaped_intervals
from .lattices import exact_step, find_lattice, is_rounded_down, is_whole
from .layout import likely_aspects

# How many events are searched for ties.
_MAX_EXAMINED = 200_000
# Ties are taken for real clusters if they hold a smaller share of the events than this.
_MIN_TIED_SHARE = 1 / 3
# They are also if the events lie at fewer places than this.
_MIN_ADDRESSES = 5
# The share of tied events from which a note says that they were kept.
_MIN_NOTED_SHARE = 0.05
# Tied places that lie more steps apart than this are not explained by a lattice.
_MAX_STEPS_BETWEEN_ADDRESSES = 3.0
# The finest step that a grid can see, as a share of its axis, in one dimension and in more.
_MIN_STEP_ON_ONE_AXIS = 2.0**-17
_MIN_STEP_ON_MORE_AXES = 2.0**-12
_NEARLY_ALL = 0.9


def subsample(events: Array) -> Array:
    """Return as many of the events [N, D] as are examined, in a random order."""
    # At even strides through a sorted table, no two events would share an address.
    rng = np.random.default_rng(SEED)
    return events[rng.choice(len(events), min(len(events), _MAX_EXAMINED), replace=False)]


class TieFinder:
    """
    A search for the ties of events [N, D], on one axis or map at a time.

    :param sample: those of the events on which to decide.
    :param always_spread: whether to take all ties for addresses, and none for real clusters.
    """

    def __init__(
        self, events: Array, sample: Array, measure: Measure, *, always_spread: bool
    ) -> None:
        self._events = events
        self._sample = sample
        self._domain = measure.domain
        self._box = measure.bounds
        self._always_spread = always_spread
        share = _MIN_STEP_ON_ONE_AXIS if events.shape[1] == 1 else _MIN_STEP_ON_MORE_AXES
        self._min_steps = share * self._box.extent

    def on_axis(self, axis: int, given: float | None) -> Spread | None:
        """
        Return how to spread the events along an axis that belongs to no map, if at all.

        :param given: the user's step, 0 for an exact axis, or None to have it found.
        """
        if given is not None:
            return self._on_steps([axis], [given]) if given else None
        x = self._sample[:, axis]
        step = exact_step(x)
        if step > self._min_steps[axis] and is_whole((x - x[0]) / step).all():
            return self._on_steps([axis], [step])
        _, index, counts = np.unique(x, return_inverse=True, return_counts=True)
        if not self._are_addresses(index):
            return None
        tied = x[counts[index] > 1]
        site = x[counts[index].argmax()]
        step = exact_step(tied)
        if step > self._min_steps[axis] and is_whole((tied - site) / step).mean() > _NEARLY_ALL:
            return self._on_some_steps(axis, step, site)
        return self._on_uneven_steps(axis)

    def on_map(self, axes: list[int], given: Sequence[float | None]) -> Spread | str | None:
        """
        Return how to spread the events on a map, or else a note on any ties that are kept.

        :param given: for each of the two axes, the user's step as in `on_axis`.
        """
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
            if not self._always_spread:
                return None

        places, index = distinct_places(self._sample[:, axes])
        if not self._are_addresses(index):
            return on_lattice or self._note_on_kept_ties(index)
        units = np.array([1, likely_aspects(self._domain, axes)[0]])
        if on_lattice:
            boxes = on_lattice.areas
            widths = boxes.widths if isinstance(boxes, Boxes) else np.array(on_lattice.steps)
            spacing = usual_spacing(places * units, np.bincount(index))
            if spacing < _MAX_STEPS_BETWEEN_ADDRESSES * np.max(widths * units):
                return on_lattice
        return self._on_addresses(axes, units)

    def is_rounded(self, axes: list[int]) -> bool:
        """Return whether some or all of the events lie on steps, along one axis or on a map."""
        found = self.on_axis(axes[0], None) if len(axes) == 1 else self._on_lattice(axes)
        return found is not None

    def _names_of(self, axes: Sequence[int]) -> str:
        return " and ".join(self._domain.axes[axis].name for axis in axes)

    def _events_on(self, axes: Sequence[int]) -> Array:
        """Return the events on some neighbouring axes, without copying them."""
        return self._events[:, axes[0] : axes[-1] + 1]

    def _are_addresses(self, index: Array) -> bool:
        """Return whether the sample's ties are to be spread, from each event's place [N]."""
        num_places = index.max() + 1
        if self._always_spread:
            return num_places > 1 and tied_share(index) > 0
        return num_places >= _MIN_ADDRESSES and tied_share(index) > _MIN_TIED_SHARE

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
        stops_short = upper - ends[1] > 0.99 * step
        return 0.0 if is_time and starts_a_step and stops_short else 0.5

    def _on_steps(self, axes: list[int], steps: Sequence[float]) -> Spread:
        """Return how to spread all the events over steps along the axes, of which some may be 0."""
        is_time = len(axes) == 1
        below = [
            self._share_below(axis, self._events[:, axis], step, is_time=is_time) if step else 0.0
            for axis, step in zip(axes, steps, strict=True)
        ]
        areas = Boxes(-np.multiply(below, steps)[None], np.array(steps)[None])
        sizes = " by ".join(f"{step:.6g}" for step in steps if step)
        names = self._names_of([axis for axis, step in zip(axes, steps, strict=True) if step])
        note = f"The events are rounded to steps of {sizes} in {names}."
        middle = np.quantile(self._sample[:, axes], 0.5, axis=0, method="lower")
        origins = middle + areas.starts[0]
        return Spread(axes, areas, steps, f"{note} Each was spread over its step.", origins)

    def _on_upright_lattice(self, axes: list[int], steps: Sequence[float]) -> Spread:
        """Return how to spread the events on a map over its steps, which may be used unevenly."""
        spread = self._on_steps(axes, steps)
        places = self._events_on(axes)
        intervals = [heaped_intervals(x, step) for x, step in zip(places.T, steps, strict=True)]
        if not any(intervals):
            return spread
        note = f"{spread.note} Some values are hardly used, so the steps of others were widened."
        return Spread(axes, HeapedBoxes(places, spread.areas, intervals), steps, note)

    def _on_some_steps(self, axis: int, step: float, site: float) -> Spread:
        """Return how to spread those events that lie a whole number of steps from a site."""
        x = self._events[:, axis]
        members = is_whole((x - site) / step)
        # An exact value can lie near a step by chance, even beyond the last one that was used.
        values, counts = np.unique(subsample(x[members]), return_counts=True)
        repeated = values[counts >= min(counts.max(), 2)]
        below = self._share_below(axis, repeated, step, is_time=True)
        note = (
            f"{members.mean():.0%} of the events are rounded to steps of {step:.6g} in "
            f"{self._names_of([axis])}. Each of those was spread over its step."
        )
        areas = Boxes.around(members, np.array([step]), below)
        return Spread([axis], areas, [step if members.mean() > 0.5 else 0.0], note)

    def _on_uneven_steps(self, axis: int) -> Spread | None:
        """Return how to spread values such as months: each to the next, or halfway to both."""
        index, values = pd.factorize(self._events[:, axis], sort=True, size_hint=1024)
        is_step = np.bincount(index) > 1
        # Lone values are exact if they are many and yet hold few events. Otherwise they are steps.
        if not 2 <= is_step.sum() < len(values) / 2 or tied_share(index) < _NEARLY_ALL:
            is_step[:] = True
        values = values[is_step]
        # Each step is a kind of box. Exact events take one more kind, which has no width.
        kinds = np.where(is_step, np.cumsum(is_step) - 1, len(values))[index]
        gaps = np.diff(values)
        spacing = float(np.median(gaps[np.minimum(subsample(kinds), len(gaps) - 1)]))
        if spacing < self._min_steps[axis]:
            return None
        gaps = np.minimum(np.r_[spacing, gaps, spacing], 2 * spacing)
        at_start = values[0] - self._box.lower[axis] < 0.01 * spacing
        at_end = self._box.upper[axis] - values[-1] < 0.01 * spacing
        share_below = 0.5
        if at_start != at_end:
            share_below = 0.0 if at_start else 1.0
        before = gaps[:-1] * share_below
        after = gaps[1:] * (1 - share_below)
        note = (
            f"The events share {len(values):,} values of {self._names_of([axis])}. Each was spread "
            "over the interval that its value stands for."
        )
        starts = np.r_[-before, 0][:, None]
        widths = np.r_[before + after, 0][:, None]
        return Spread([axis], Boxes(starts, widths, kinds), [spacing], note)

    def _on_lattice(self, axes: list[int]) -> Spread | None:
        """Return how to spread the events on a map over the steps of a lattice, if there is one."""
        lattice = find_lattice(self._sample[:, axes])
        if lattice is None:
            steps = [exact_step(self._sample[:, axis]) for axis in axes]
            return self._on_steps(axes, steps) if np.any(steps > self._min_steps[axes]) else None
        if np.all(lattice.steps < self._min_steps[axes]):
            return None
        if lattice.jitter is None and not lattice.angle:
            return self._on_upright_lattice(axes, lattice.steps.tolist())
        members = lattice.holds(self._events_on(axes))
        degrees = round(np.degrees(lattice.angle))
        turned = f", turned by {degrees}°" if degrees else ""
        note = (
            f"{members.mean():.0%} of the events lie on a lattice with steps of "
            f"{lattice.steps[0]:.3g} by {lattice.steps[1]:.3g} in {self._names_of(axes)}{turned}. "
            "Each of those was spread over its step."
        )
        areas = Boxes.around(members, lattice.steps, 0.5, lattice.angle)
        steps = lattice.steps.tolist() if members.mean() > 0.5 else [0.0, 0.0]
        return Spread(axes, areas, steps, note)

    def _on_addresses(self, axes: list[int], units: Array) -> Spread:
        """Return how to spread each event on a map over the area nearest to its address."""
        places, index = distinct_places(self._events_on(axes))
        note = (
            f"{tied_share(index):.0%} of the events share their place with others, at "
            f"{len(places):,} addresses. Each was spread over the area nearest to its address."
        )
        return Spread(axes, Addresses(places, index, units), [0.0, 0.0], note)

    def _note_on_kept_ties(self, index: Array) -> str | None:
        """Return a note on the ties that are not spread, from each sampled event's place [N]."""
        share = tied_share(index)
        if share < _MIN_NOTED_SHARE:
            return None
        if not index.any():
            return (
                "The events are all at one place, and were kept there. If it stands for an area, "
                "give the area's width as `rounding`."
            )
        amount = f"{share:.0%}" if len(index) < _MAX_EXAMINED else f"At least {share:.0%}"
        return (
            f"{amount} of the events share their place with others. They were kept there, as "
            'real clusters. If those places are only addresses, pass `ties="spread"`.'
        )
