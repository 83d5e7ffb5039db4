"""Turning one column of dates or times, or two, into a coordinate."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._core.checks import Array
from ...domains import Axis
from ...domains.axes import as_timezone
from .coordinate import Coordinate, Formats
from .numbers import parse_numbers
from .table import Table
from .times import Times, looks_like_times, parse_times

_YYYYMMDD = r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"


def holds_times(cells: pd.Series, formats: Formats, *, is_time: bool) -> bool:
    """Return whether to parse a column as times. Plain digits are so only on an axis of time."""
    if looks_like_times(cells) or (is_time and formats.date_format):
        return True
    if not is_time:
        return False
    filled = cells[cells != ""]
    return not filled.empty and filled.str.fullmatch(_YYYYMMDD).all()


def time_coordinate(
    table: Table, names: Sequence[str], formats: Formats, known_axis: Axis | None
) -> Coordinate:
    """Return days since the first midnight, or the place in a cycle, from one column or two."""
    title = " and ".join(table.titles[name] for name in names)
    if len(names) == 1:
        times = parse_times(table.cells[names[0]], title, formats.date_format)
    else:
        times = _join_date_and_time(table, names[0], names[1], formats)
    cycle = formats.cycle
    if not times.has_dates:
        if cycle not in (None, "day") or (known_axis and known_axis.origin):
            raise ValueError(
                f"The column {title!r} has no dates. Name those too: `time=[date, time]`."
            )
        cycle = "day"
    zone = formats.timezone or _zone_in_file(times, title, is_cyclic=cycle is not None)
    if not times.has_dates and zone and times.offset.notna().any():
        raise ValueError(
            f"The times in {title!r} cannot be moved to a `timezone` without their dates. Name "
            "those too: `time=[date, time]`."
        )

    dates = times.in_zone(as_timezone(zone)) if zone else pd.DatetimeIndex(times.clock)
    local = dates.tz_localize(None)
    if cycle == "day":
        if known_axis is None and (local == local.normalize())[local.notna()].all():
            raise ValueError(
                f"The column {title!r} has dates without a time of day. Name that too: "
                "`time=[date, time]`."
            )
        dates = dates.where(~times.is_date_only)
    origin = None if cycle else local.min().normalize().isoformat()
    axis = known_axis or Axis(
        title, origin=origin, cycle=cycle, timezone=zone, columns=tuple(names)
    )
    return Coordinate(axis, axis.from_dates(dates), local if times.has_dates else None)


def _join_date_and_time(table: Table, date_name: str, time_name: str, formats: Formats) -> Times:
    """Return the times of a column of dates, and one of either clock times or numbers of hours."""
    match = re.fullmatch(r"(.*?)[T\s,]*(%[HI].*)?", formats.date_format or "")
    date_format, time_format = match.groups() if match else (None, None)
    dates = parse_times(table.cells[date_name], table.titles[date_name], date_format or None)
    cells = table.cells[time_name]
    if time_format or looks_like_times(cells):
        times = parse_times(cells, table.titles[time_name], time_format)
        time_of_day = (times.clock - times.clock.dt.normalize()).mask(times.is_date_only)
        # 24:00 is the end of its day.
        time_of_day += pd.to_timedelta(cells.str.startswith("24:").astype(int), unit="D")
        offset = times.offset
    else:
        time_of_day = pd.to_timedelta(parse_hours(table, time_name, formats), unit="h").round("ms")
        # Hours have no offset, so this is NaT throughout.
        offset = dates.offset.mask(dates.offset.notna())
    return Times(dates.clock.dt.normalize() + time_of_day, offset, dates.clock.isna())


def parse_hours(table: Table, name: str, formats: Formats) -> Array:
    """Return the hours [N] of the day in a column of plain numbers."""
    hours = parse_numbers(table.cells[[name]], table.delimiter, formats.decimal)[:, 0]
    bad = np.flatnonzero((hours < 0) | (hours > 24))
    if bad.size:
        raise ValueError(
            f"The column {table.titles[name]!r} has {hours[bad[0]]:g} in row "
            f"{table.cells.index[bad[0]]}, which is no hour from 0 to 24. For seconds since 1970 "
            'pass `date_format="unix"`, and for 1830 as a time `date_format="%H%M"`.'
        )
    # A spreadsheet keeps a time as a fraction of the day.
    return hours if np.any(hours >= 1) else 24 * hours


def _zone_in_file(times: Times, title: str, *, is_cyclic: bool) -> str | None:
    """Return the first offset in the file as a zone. A cycle goes by the clock as written."""
    offsets = times.offset[times.clock.notna()]
    if offsets.isna().all():
        return None
    if offsets.isna().any():
        raise ValueError(
            f"In the column {title!r}, row {offsets.dropna().index[0]} has a time zone and row "
            f"{offsets.index[offsets.isna()][0]} has none. Give the zone of those without, as in "
            '`timezone="Europe/Lisbon"`.'
        )
    if is_cyclic:
        return None
    offset = round(offsets.iloc[0].total_seconds() / 60)
    if offset == 0:
        return "UTC"
    hours, minutes = divmod(abs(offset), 60)
    return f"UTC{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"
