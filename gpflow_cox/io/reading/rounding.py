"""Finding the steps to which coordinates were rounded, and spreading events within them."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.checks import Array
from ...domains import Axis, Box
from ...domains.axes import CYCLES, DAY
from ...patterns.lattices import exact_step, is_rounded_down, jittered_lattice
from .rows import Rows

# An axis of fewer steps is coarse. This is about a default grid's size, for 1, 2 and more axes.
_MAX_COARSE_STEPS = (512, 256, 64)
# So many rows of a large file show any step that is coarse enough to matter.
_SAMPLE_SIZE = 2**17
# The share of tied events above which a fit can see the rounding.
_MIN_SHARE_OF_TIES = 0.1
# How often an event is drawn afresh if it lands outside the domain. After that it stays put.
_MAX_REDRAWS = 20

_SECONDS = {"hours": 3600, "half hours": 1800, "quarter hours": 900, "minutes": 60, "seconds": 1}


class RoundingNote(str):
    """
    The message of the warning that events are coarsely rounded.

    Its class lets the command line hold it back, where the model sees to the rounding. The warning
    itself stays a plain `DataWarning`, which is the name that users see.
    """


class Step(NamedTuple):
    """
    The rounding of one axis. The default is none.

    :ivar widths: the step in the axis's units, for all events or for each. 0 means exact.
    :ivar name: the step in words, such as "weeks".
    :ivar duration: for whole days or more, what takes a date to the end of its step.
    :ivar is_partial: whether only some events are on the lattice, perhaps with a small jitter.
    """

    widths: float | Array = 0.0
    name: str = ""
    duration: pd.Timedelta | pd.DateOffset | None = None
    is_partial: bool = False


def find_steps(rows: Rows) -> list[Step]:
    """Return the rounding of each axis."""
    steps = []
    sample = rows.points
    if len(sample) > 2 * _SAMPLE_SIZE:
        sample = sample[np.random.default_rng(0).integers(len(sample), size=_SAMPLE_SIZE)]
    for index, axis in enumerate(rows.axes):
        if index == rows.last_time_axis and rows.dates is not None:
            steps.append(_step_of_dates(rows.dates, axis))
        else:
            width = exact_step(sample[:, index])
            steps.append(Step(width, f"steps of {width:g}") if width else Step())
    map_axes = _map_axes(rows)
    if len(map_axes) == 2 and not all(steps[index].name for index in map_axes):
        for index, step in zip(map_axes, _lattice_steps(rows.points[:, map_axes]), strict=False):
            steps[index] = step
    return steps


def _map_axes(rows: Rows) -> list[int]:
    """Return the first two axes that are not of time."""
    return [index for index, axis in enumerate(rows.axes) if not axis.is_time][:2]


def _lattice_steps(points: Array) -> list[Step]:
    """Return the two steps of the lattice near which many of some points [N, 2] lie, if any."""
    lattice = jittered_lattice(points)
    if lattice is None:
        return []
    is_snapped = lattice.holds(points)
    share = f"for {is_snapped.mean():.0%} of the events"
    return [
        Step(np.where(is_snapped, width, 0.0), f"steps of {width:.3g} {share}", is_partial=True)
        for width in lattice.steps
    ]


def _step_of_dates(dates: pd.DatetimeIndex, axis: Axis) -> Step:
    """Return the longest step of the clock or the calendar on which all the dates fall."""
    clock = dates.to_numpy()
    if not _are_multiples(clock, 86_400):
        seconds_per_unit = 3600 if axis.cycle == "day" else 86_400
        for name, size in _SECONDS.items():
            if len(dates) >= 5 and _are_multiples(clock, size):
                return Step(size / seconds_per_unit, name)
        return Step()

    codes, distinct = dates.factorize()
    step = Step(name="days", duration=DAY)
    if len(distinct) >= 4 and distinct.dayofweek.nunique() == 1:
        step = Step(name="weeks", duration=7 * DAY)
    for name, days in {"months": distinct.day, "years": distinct.dayofyear}.items():
        if len(distinct) >= 3 and (days == 1).all():
            step = Step(name=name, duration=pd.DateOffset(**{name: 1}))
    widths = axis.from_dates(distinct + step.duration) - axis.from_dates(distinct)
    if axis.cycle:
        length = CYCLES[axis.cycle]
        fills_week = axis.cycle == "week" and step.name != "days"
        widths = np.where(fills_week | (widths == 0), length, widths % length)
    return step._replace(widths=widths[codes])


def _are_multiples(clock: Array, seconds: int) -> bool:
    """Return whether some datetimes [N] all fall on steps of so many seconds from midnight."""
    unit, _ = np.datetime_data(clock.dtype)
    size = np.timedelta64(seconds, "s") // np.timedelta64(1, unit)
    ticks = clock.view(np.int64)
    # The first few usually settle it.
    return not (np.any(ticks[:100] % size) or np.any(ticks % size))


def describe_steps(rows: Rows, steps: list[Step], axes: Iterable[int]) -> str:
    """Return the rounding of these axes in words, which is empty if they have none."""
    return ", ".join(f"{rows.axes[i].name} in {steps[i].name}" for i in axes if steps[i].name)


def coarse_rounding_notes(rows: Rows, steps: list[Step]) -> list[str]:
    """Return a caution if rounding leaves many ties, and so few values that a fit can see it."""
    points = rows.points
    max_steps = _MAX_COARSE_STEPS[min(len(steps), len(_MAX_COARSE_STEPS)) - 1]
    widths = np.array([np.max(step.widths) for step in steps])
    has_few_steps = np.array([np.ptp(values) for values in points.T]) < max_steps * widths
    # The two axes of a map are judged together, and each of the others alone.
    map_axes = _map_axes(rows)
    groups = [map_axes] + [[index] for index in range(len(steps)) if index not in map_axes]
    coarse_axes = []
    for group in groups:
        if group and widths[group].all() and has_few_steps[group].any():
            num_ties = len(points) - _count_distinct(points[:, group])
            if steps[group[0]].is_partial or num_ties > 10 + _MIN_SHARE_OF_TIES * len(points):
                coarse_axes += group
    coarse = describe_steps(rows, steps, sorted(coarse_axes))
    if not coarse:
        return []
    note = RoundingNote(
        f"The events are rounded ({coarse}), so many are tied, and a model that takes them as "
        "exact may put peaks at the rounded values. `spread=True` moves each at random within its "
        "step."
    )
    return [note]


def _count_distinct(points: Array) -> int:
    """Return the number of different points [N, D], far sooner than `np.unique` does."""
    codes, distinct = pd.factorize(points[:, 0])
    for values in points.T[1:]:
        axis_codes, levels = pd.factorize(values)
        codes, distinct = pd.factorize(codes * len(levels) + axis_codes)
    return len(distinct)


def spread_events(
    rows: Rows,
    steps: list[Step],
    box: Box,
    is_inside: Callable[[Array], Array],
    rng: np.random.Generator,
) -> Array:
    """
    Return the points [N, D], each moved at random within its step.

    Times were rounded down, and so were numbers that reach the start of their axis but stop a step
    short of its end. Others were rounded to the nearest.

    :param box: the bounds of the domain.
    :param is_inside: says which of some points the domain contains.
    """
    points = rows.points.copy()
    widths = np.column_stack([np.broadcast_to(step.widths, len(points)) for step in steps])
    was_rounded_down = [
        axis.is_time or is_rounded_down(points[:, i], widths[0, i], box.lower[i], box.upper[i])
        for i, axis in enumerate(rows.axes)
    ]
    share_below = np.where(was_rounded_down, 0, 0.5)
    cyclic_axes = [index for index, axis in enumerate(rows.axes) if axis.cycle]
    pending = np.arange(len(points))
    for _ in range(_MAX_REDRAWS):
        shape = len(pending), len(steps)
        moved = rows.points[pending] + widths[pending] * (rng.random(shape) - share_below)
        moved[:, cyclic_axes] %= box.upper[cyclic_axes]
        is_accepted = is_inside(moved)
        points[pending[is_accepted]] = moved[is_accepted]
        pending = pending[~is_accepted]
    return points
