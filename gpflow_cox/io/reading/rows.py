"""The rows of a file as points, before any window."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.checks import Array
from ...domains import Axis, Box, LocalProjection
from ...domains.axes import CYCLES, DAY, as_timezone
from ...patterns.lattices import exact_step, is_rounded_down, jittered_lattice
from ..files import as_existing
from .columns import Formats, read_columns
from .table import plain, read_table

BLANK = "(blank)"  # The type of an event that has none.


def counted(numbers: Any, words: str, values: Any) -> list[str]:
    """The words about some rows, if there are any, with the first as an example."""
    if not len(numbers):
        return []
    verb, rest = words.split(" ", 1)
    example = f"row {numbers[0]}: {np.asarray(values)[0].tolist()}"
    if len(numbers) == 1:
        return [f"1 {verb}s {rest} ({example})"]
    return [f"{len(numbers):,} {words} (such as {example})"]


def placed(points: Array, projection: LocalProjection | None) -> Array:
    """With the first two coordinates in km, if there is a projection."""
    if projection is None:
        return points
    return np.c_[projection.to_kilometres(points[:, :2]), points[:, 2:]]


class Rows(NamedTuple):
    """
    Those that have all their coordinates.

    :ivar points: [N, D], with any longitude and latitude still in degrees.
    :ivar cells: their texts, indexed by row.
    :ivar missing: the texts of the other rows.
    """

    axes: list[Axis]
    points: Array
    dates: pd.DatetimeIndex | None
    types: Array | None
    cells: pd.DataFrame
    missing: pd.DataFrame
    cautions: list[str]

    @property
    def numbers(self) -> Array:
        return self.cells.index.to_numpy()

    @property
    def total(self) -> int:
        return len(self.cells) + len(self.missing)

    def take(self, chosen: Array) -> "Rows":
        own = {key: getattr(self, key) for key in ("points", "dates", "types", "cells")}
        taken: Any = {key: x if x is None else x[chosen] for key, x in own.items()}
        return self._replace(**taken)

    def lacking(self, chosen: Array) -> "Rows":
        """With these moved to the missing ones."""
        if chosen.all():
            raise ValueError(
                f"No row has all of {', '.join(map(repr, self.cells.columns))}. Check `columns`."
            )
        missing = pd.concat([self.missing, self.cells[chosen]]).sort_index()
        return self.take(~chosen)._replace(missing=missing)

    def on_earth(self) -> "Rows":
        """With those moved whose first two coordinates are no longitude and latitude."""
        return self.lacking(np.any(np.abs(self.points[:, :2]) > [360, 90], axis=1))

    def faults(self) -> list[str]:
        """The words about the missing ones."""
        return counted(self.missing.index, "lack a readable coordinate", self.missing.iloc[:1])


def _names(value: Any, name: str) -> list[str]:
    names = [] if value is None else [value] if isinstance(value, str) else value
    if not hasattr(names, "__len__") or not all(isinstance(own, str) for own in names):
        raise TypeError(f'`{name}` must name columns, as in ["x", "y"]; got {value!r}.')
    return [str(own) for own in names]


def _sources(columns: Any, time: Any, axes: Any) -> tuple[list[str] | None, list[list[str]]]:
    """The columns of the places, or None if they are left to the file, and those of other axes."""
    places, times = _names(columns, "columns"), _names(time, "time")
    if len(times) > 2:
        raise ValueError(f"`time` names one column, or a date and a time; got {times}.")
    if axes is None:
        return places if columns is not None and (places or times) else None, [times] * bool(times)
    if not isinstance(axes, Sequence) or not all(isinstance(own, Axis) for own in axes):
        raise TypeError(f"`axes` must be those of a domain, as model.domain.axes; got {axes!r}.")
    own = [list(axis.columns or [axis.name]) for axis in axes]
    if len(places) + bool(times) > len(axes):
        raise ValueError(f"`columns` and `time` name more than the {len(axes)} `axes`.")
    own[: len(places)] = [[name] for name in places]
    return [], [*own[:-1], times or own[-1]]


def read_rows(
    path: Any,
    columns: Any,
    time: Any,
    type_column: Any,
    formats: Formats,
    encoding: Any,
    axes: Sequence[Axis] | None,
) -> Rows:
    """From a user's arguments of `read_events`."""
    as_timezone(formats.timezone)
    if not isinstance(formats.date_format, str | None):
        raise TypeError(
            f'`date_format` must be a text such as "%d/%m/%Y"; got {formats.date_format!r}.'
        )
    if not isinstance(type_column, str | None):
        raise TypeError(f"`type_column` must be the name of one column; got {type_column!r}.")
    (places, later), kinds = _sources(columns, time, axes), _names(type_column, "type_column")
    others = [*(name for names in later for name in names), *kinds]
    if len(set(map(plain, named := [*(places or ()), *others]))) < len(named):
        raise ValueError(f"A column is named twice in {named}. Name each once.")
    table = read_table(as_existing(path, "path"), places, others, encoding)
    sources = [[name] for name in table.cells.columns if name not in others] + later
    if not sources:
        raise ValueError(f"Say which `columns` of {path} hold the coordinates.")
    read = read_columns(table, sources, time is not None, formats, axes)

    types, cautions = None, []
    if kinds:
        cells = table.cells[type_column]
        types = cells.mask(cells == "", BLANK).str.normalize("NFC").to_numpy(object)
        odd = next((name for name in pd.unique(types) if not name.isascii()), None)
        if table.guess and odd:
            cautions.append(
                f"{path} does not say its encoding, and was read as {table.guess}. If the type "
                f'{odd!r} looks wrong, name the right one, as in `encoding="cp1250"`.'
            )
    dates = next((own.dates for own in reversed(read) if own.dates is not None), None)
    points, cells = np.column_stack([own.values for own in read]), table.cells.drop(columns=kinds)
    rows = Rows([own.axis for own in read], points, dates, types, cells, cells.iloc[:0], cautions)
    return rows.lacking(np.isnan(points).any(axis=1))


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
