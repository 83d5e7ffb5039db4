"""Reading a file of events."""

import math
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._core.checks import Array, as_choice, as_rng
from .._core.warnings import DataWarning
from ..domains import Axis, Box, Domain, LocalProjection, Raster
from ..domains.axes import CYCLES, DAY, EAST, NORTH
from ..domains.wording import place
from .reading import rows as _rounding
from .reading import windows as _windows
from .reading.columns import Formats, centre_of, is_degrees, projected_axes
from .reading.rows import Rows, Step, counted, placed, read_rows

ROUNDED = "The events are rounded"  # How the caution about that begins.
_KM_PER_DEGREE = 111.2
_UNLIKELY = 10  # Events that other days have at times when the first or the last has none.
_UNEVEN = 1.1  # The ratio of the areas of a square degree within a window.


@dataclass(frozen=True, eq=False)
class EventTable:
    """
    The events of a file. NumPy, and so every model, reads it as `events`.

    :ivar events: [N, D].
    :ivar domain: their window, with the names, units and dates of its `axes`.
    :ivar types: each event's, as text [N], or None.
    :ivar rows: each event's row in a spreadsheet, or the number of its feature, [N].
    :ivar missing_rows: those that were left out for lack of coordinates.
    :ivar outside_rows: those that were left out because they lie outside the window.
    :ivar num_observations: how many days, weeks or years a `cycle` pools, and otherwise 1.
    :ivar exposure: if the last of those is incomplete, the share of them that saw each time.
    :ivar notes: what a reader of the results should know.
    """

    events: Array
    domain: Domain
    types: Array | None
    rows: Array
    missing_rows: Array
    outside_rows: Array
    num_observations: int
    exposure: Raster | None
    notes: tuple[str, ...]

    def by_type(self) -> dict[str, Array]:
        """The events of each type, in the order of the names, for a model of many types."""
        if self.types is None:
            raise ValueError("The events have no types. Read them with a `type_column`.")
        groups = pd.Series(self.types).groupby(self.types).indices
        return {str(name): self.events[groups[name]] for name in sorted(groups)}

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.events, dtype)

    def __len__(self) -> int:
        return len(self.events)

    def __repr__(self) -> str:
        kinds = "" if self.types is None else f" of {len(set(self.types)):,} types"
        box = self.domain.bounds
        ranges = map(_range, self.domain.axes, box.lower, box.upper)
        return "\n".join(
            [f"{len(self):,} event{'s' * (len(self) > 1)}{kinds}.", *ranges, *self.notes]
        )


def _range(axis: Axis, low: float, high: float) -> str:
    if axis.cycle:
        return f"{axis.name}: the {axis.unit} of the {axis.cycle}"
    return f"{axis.name}: {place(axis, low)} to {place(axis, high)} {axis.timezone or ''}".rstrip()


def _projection(rows: Rows, project: Any) -> LocalProjection | None:
    if isinstance(project, LocalProjection) or not as_choice(project, [True, False], "project"):
        return project or None
    units, degrees = [axis.unit for axis in rows.axes[:2]], rows.points[:, :2]
    is_plain = len(units) == 2 and all(map(is_degrees, units))
    is_plain = is_plain and units[0] != NORTH and units[1] != EAST
    if not is_plain or np.any(np.median(np.abs(degrees), axis=0) > [360, 90]):
        raise ValueError(
            "`project` needs longitude and then latitude, in degrees, as the first two `columns`."
        )
    return centre_of(degrees)


def _as_span(span: Any, rows: Rows) -> list[pd.Timestamp]:
    if rows.dates is None:
        raise ValueError("`span` needs a column of dates. Name it as `time`.")
    try:
        start, end = pd.to_datetime(list(span), format="ISO8601").tz_localize(None)
        if not start < end:
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            '`span` must be the local start and end, as in ["2024-01-01", "2025-01-01"] for all of '
            f"2024; got {span!r}."
        ) from None
    return [start, end]


def _outside(rows: Rows, window: Domain | None, span: Any, keep_all: bool) -> tuple[Array, str]:
    """Which rows are, and the words for that."""
    given, outside = window.dim if window else 0, np.zeros(len(rows.points), bool)
    if window is not None:
        if given > len(rows.axes) or any(axis.is_time for axis in rows.axes[:given]):
            raise ValueError(
                f"`window` has {given} axes, and needs as many `columns` of plain numbers first. "
                "The window in time is the `span`."
            )
        outside = ~window.contains(rows.points[:, :given])
    if span is not None and rows.dates is not None:
        outside |= (rows.dates < span[0]) | (rows.dates >= span[1])
    if outside.all():
        raise ValueError(
            f"None of the events lies in the `window` or the `span`. The first is at "
            f"{rows.points[0].tolist()}. Check the order of the `columns`, and the units."
        )
    free = [i for i, axis in enumerate(rows.axes) if i >= given and not axis.is_time]
    loose = rows.points[:, free]
    if span is None and rows.dates is not None:
        loose = np.c_[loose, rows.dates.asi8]
    far = np.zeros_like(outside)
    far[~outside] = not keep_all and _windows.strays(loose[~outside])
    words = ["outside the window"] * bool(outside.any()) + ["far from all the rest"] * bool(
        far.any()
    )
    return outside | far, " or ".join(words)


def _on_degrees(domain: Domain) -> str:
    """What longitude and latitude do to areas, if the domain has them."""
    units, box = [axis.unit for axis in domain.axes], domain.bounds
    if EAST not in units or NORTH not in units:
        return ""
    ends = box.lower[units.index(NORTH)], box.upper[units.index(NORTH)]
    areas = _KM_PER_DEGREE**2 * np.cos(np.radians(np.clip([*ends, np.clip(0, *ends)], -90, 90)))
    note = (
        f"Rates are per square degree, which here is {areas.min():,.0f} to {areas.max():,.0f} km², "
        "and a degree east is shorter than a degree north. `project=True` gives rates per km²."
    )
    if areas.max() > _UNEVEN * areas.min():
        warnings.warn(note, DataWarning, stacklevel=3)
    return note


def _observed(rows: Rows, steps: list[Step]) -> list[pd.Timestamp] | None:
    """The span of the events' whole days, weeks or months, unless the records stop part way."""
    if (dates := rows.dates) is None:
        return None
    days, length = dates.floor("D"), next((step.length for step in steps if step.length), DAY)
    start, end, clock = days.min(), days.max() + length, dates - days
    earlier, later = clock < dates.min() - start, clock > dates.max() - days.max()
    usual = _UNLIKELY * max((days.max() - start) / DAY, 1)
    start = dates.min() if earlier.sum() > usual else start
    return [start, days.max() + clock[later].min() if later.sum() > usual else end]


def _domain(
    rows: Rows, steps: list[Step], window: Any, span: Any, projection: LocalProjection | None
) -> Domain:
    axes = rows.axes if projection is None else projected_axes(rows.axes, projection)
    parts, points = [window] if window else [], placed(rows.points, projection)
    dated = max((index for index, axis in enumerate(axes) if axis.is_time), default=None)
    for index in range(window.dim if window else 0, len(axes)):
        axis, x, step = axes[index], points[:, index], steps[index]
        if axis.origin and index == dated and (span or step.length or np.ptp(x) >= 2):
            start, end = axis.from_dates(span or _observed(rows, steps))
            # Events under several offsets from UTC may reach a little past their local days.
            parts.append(Box(min(start, x.min()), max(end, x.max())))
        else:
            parts.append(_windows.around(x, axis, 0 if axis.projection else np.max(step.widths)))
    return math.prod(parts[1:], start=parts[0]).with_axes(axes)


def _pooling(axes: Sequence[Axis], span: Any) -> tuple[int, Raster | None, str]:
    """The observations that a cycle pools, their exposure, and the words for both."""
    cyclic = [index for index, axis in enumerate(axes) if axis.cycle]
    if not cyclic or span is None:
        return 1, None, ""
    count, exposure = _windows.coverage(axis := axes[cyclic[-1]], cyclic[-1], *span)
    if exposure is not None and exposure.values.min() == 0:
        return count, exposure, f"Only part of the {axis.cycle} was observed. The rest is a guess."
    return count, exposure, f"The events of {count:,} {axis.cycle}s are pooled." * (count > 1)


def read_events(
    path: str | os.PathLike[str],
    columns: Sequence[str] | str | None = None,
    *,
    time: Sequence[str] | str | None = None,
    cycle: Literal["day", "week", "year"] | None = None,
    type_column: str | None = None,
    window: Any = None,
    span: Any = None,
    drop: bool = False,
    spread: bool = False,
    project: bool | LocalProjection = False,
    axes: Sequence[Axis] | None = None,
    timezone: str | None = None,
    date_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    seed: Any = 0,
) -> EventTable:
    """
    Read a CSV, TSV or GeoJSON file, gzipped or not, with a row or a point for each event.

    :param columns: the names of the coordinates. One that holds dates becomes an axis of days.
    :param time: a further column for the last axis, or the two of the date and the time or hour.
    :param cycle: fold the dates into the time of "day", "week" or "year", on a periodic axis.
    :param type_column: that of the events' types.
    :param window: of the first columns: a domain, a polygon or a file of one, or the least
        coordinates followed by the greatest. By default a box around the events, apart from far
        strays; "all" takes those in too.
    :param span: the start and the end of the time observed. By default the events' whole days.
    :param drop: leave out rows that lack coordinates or lie outside, which are otherwise an error.
    :param spread: move each event at random, by `seed`, within the step to which it is rounded.
    :param project: turn longitude and latitude, and the `window`, into km.
    :param axes: those of a model's domain, to read further events just as its own were.
    :param timezone: that of the local clock. Times with an offset are moved to it.
    :param date_format: as for `strftime`, or "unix" for seconds since 1970, or "excel".
    :param decimal: the decimal mark, if the numbers leave it in doubt.
    :param encoding: the code page, if the file is neither Unicode nor Western European.
    """
    for name, flag in {"drop": drop, "spread": spread}.items():
        as_choice(flag, [True, False], name)
    as_choice(cycle, [None, *CYCLES], "cycle")
    formats = Formats(as_choice(decimal, [None, ".", ","], "decimal"), date_format, timezone, cycle)
    keep_all, rng = isinstance(window, str) and window == "all", as_rng(seed)
    window = None if window is None or keep_all else _windows.as_window(window)
    rows = read_rows(path, columns, time, type_column, formats, encoding, axes)
    projection = _projection(rows, project) if axes is None else rows.axes[0].projection
    span = None if span is None else _as_span(span, rows)

    if projection is not None:
        rows, window = rows.on_earth(), window and _windows.projected(window, projection)
    on_map = rows._replace(points=placed(rows.points, projection))
    outside, words = _outside(on_map, window, span, keep_all)
    left_out = rows.faults() + counted(rows.numbers[outside], f"lie {words}", rows.points[outside])
    if left_out and not drop:
        cure = ' For a window that holds the far ones, pass `window="all"`.' * ("far" in words)
        raise ValueError(
            f"Of the {rows.total:,} rows of {path}, {', and '.join(left_out)}. Correct them, or "
            f"leave them out with `drop=True`.{cure}"
        )
    outside_rows, rows = rows.numbers[outside], rows.take(~outside)
    cautions = [f"Left out: {', and '.join(left_out)}."] * bool(left_out) + rows.cautions

    steps = _rounding.steps_of(rows)
    domain = _domain(rows, steps, window, span, projection)
    repeats, exposure, pooled = _pooling(domain.axes, span or _observed(rows, steps))
    points, notes = rows.points, [_on_degrees(domain), pooled]
    if spread:
        points = _rounding.spread_out(
            rows, steps, domain.bounds, lambda X: domain.contains(placed(X, projection)), rng
        )
        moved = _rounding.in_words(rows, steps, range(domain.dim))
        notes.append(f"Spread over their rounding: {moved or 'none, as no axis has a step'}.")
    elif coarse := _rounding.in_words(rows, steps, _rounding.coarse_axes(rows, steps)):
        cautions.append(
            f"{ROUNDED} ({coarse}), so many are tied, and a model that takes them as exact may put "
            "peaks at the rounded values. `spread=True` moves each at random within its step."
        )
    for caution in cautions:
        warnings.warn(caution, DataWarning, stacklevel=2)
    return EventTable(
        placed(points, projection),
        domain,
        rows.types,
        rows.numbers,
        rows.missing.index.to_numpy(),
        outside_rows,
        repeats,
        exposure,
        tuple(filter(None, [*cautions, *notes])),
    )
