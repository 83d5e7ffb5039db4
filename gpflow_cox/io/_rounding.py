"""The steps to which events are rounded, and spreading them over those."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import Array
from ..domains import Axis, Box
from ..domains.axes import CYCLES, DAY
from ..patterns.lattices import exact_step, is_rounded_down, jittered_lattice
from ._rows import Rows

_TIES_SEEN, _FEW_STEPS = 0.1, (512, 256, 64)  # The second by dimension: about the default cells.
_MOST_REDRAWS = 20
_PERIODS = {"years": "Y", "months": "M"}
_SECONDS = {"hours": 3600, "half hours": 1800, "quarter hours": 900, "minutes": 60, "seconds": 1}


class Step(NamedTuple):
    """
    :ivar widths: on its axis, for all events or for each. They are 0 if there is no rounding.
    :ivar length: for whole days or more, what takes a date to the end of its step.
    :ivar is_partial: whether only some events are on the lattice, perhaps with a small jitter.
    """

    widths: Any
    words: str = ""
    length: Any = None
    is_partial: bool = False


def _of_numbers(x: Array) -> Step:
    step = exact_step(x)
    return Step(step, f"steps of {step:g}") if step else Step(0.0)


def _snapped(places: Array) -> list[Step]:
    """Return the steps of the lattice near which many of some places [N, 2] lie, if any."""
    lattice = jittered_lattice(places)
    if lattice is None:
        return []
    members = lattice.holds(places)
    share = f"for {members.mean():.0%} of the events"
    return [
        Step(step * members, f"steps of {step:.3g} {share}", is_partial=True)
        for step in lattice.steps
    ]


def _places(rows: Rows) -> list[int]:
    return [index for index, axis in enumerate(rows.axes) if not axis.is_time][:2]


def _of_dates(dates: pd.DatetimeIndex, axis: Axis) -> Step:
    distinct = dates.unique()
    if np.any(seconds := np.array((distinct - distinct.normalize()).total_seconds())):
        for words, size in _SECONDS.items():
            if len(dates) >= 5 and not np.any(seconds % size):
                return Step(size / (3600 if axis.cycle == "day" else 86_400), words)
        return Step(0.0)
    words, length = "days", DAY
    if len(distinct) >= 4 and distinct.dayofweek.nunique() == 1:
        words, length = "weeks", 7 * DAY
    for name, period in reversed(_PERIODS.items()):
        if len(distinct) >= 3 and (distinct.to_period(period).start_time == distinct).all():
            words, length = name, pd.DateOffset(**{name: 1})
    widths = axis.from_dates(dates + length) - axis.from_dates(dates)
    if axis.cycle:
        whole = axis.cycle == "week" and words != "days"
        widths = np.where(whole | (widths == 0), CYCLES[axis.cycle], widths % CYCLES[axis.cycle])
    return Step(widths, words, length)


def steps_of(rows: Rows) -> list[Step]:
    """That of each axis."""
    last = max((index for index, axis in enumerate(rows.axes) if axis.is_time), default=None)
    steps = [
        _of_dates(rows.dates, axis) if index == last and rows.dates is not None else _of_numbers(x)
        for index, (axis, x) in enumerate(zip(rows.axes, rows.points.T, strict=True))
    ]
    if len(places := _places(rows)) == 2 and not all(steps[index].words for index in places):
        for index, step in zip(places, _snapped(rows.points[:, places]), strict=False):
            steps[index] = step
    return steps


def in_words(rows: Rows, steps: list[Step], chosen: Any) -> str:
    """The steps of these axes."""
    return ", ".join(f"{rows.axes[i].name} in {steps[i].words}" for i in chosen if steps[i].words)


def coarse_axes(rows: Rows, steps: list[Step]) -> list[int]:
    """Those whose rounding leaves many ties, and so few values that a default fit can see it."""
    points, most = rows.points, _FEW_STEPS[min(len(steps), len(_FEW_STEPS)) - 1]
    widths = np.array([np.max(step.widths) for step in steps])
    few = np.ptp(points, axis=0) < most * widths
    places, coarse = _places(rows), []
    for group in [places, *([index] for index in range(len(steps)) if index not in places)]:
        if group and widths[group].all() and few[group].any():
            ties = len(points) - len(np.unique(points[:, group], axis=0))
            coarse += group * (steps[group[0]].is_partial or ties > 10 + _TIES_SEEN * len(points))
    return sorted(coarse)


def spread_out(
    rows: Rows,
    steps: list[Step],
    box: Box,
    inside: Callable[[Array], Array],
    rng: np.random.Generator,
) -> Array:
    """
    Each event at random in its step. Times were rounded down, and so were numbers that reach the
    start of their axis but stop a step short of its end. Others were rounded to the nearest.
    """
    points, left = rows.points.copy(), np.arange(len(rows.points))
    widths = np.column_stack([np.broadcast_to(step.widths, len(points)) for step in steps])
    is_down = np.array(list(map(is_rounded_down, points.T, widths[0], box.lower, box.upper)))
    below = np.where(is_down | [axis.is_time for axis in rows.axes], 0, 0.5)
    cyclic = [index for index, axis in enumerate(rows.axes) if axis.cycle]
    for _ in range(_MOST_REDRAWS):
        tried = rows.points[left] + widths[left] * (rng.random((len(left), len(steps))) - below)
        tried[:, cyclic] %= box.upper[cyclic]
        fits = inside(tried)
        points[left[fits]], left = tried[fits], left[~fits]
    return points
