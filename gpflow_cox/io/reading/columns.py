"""Turning the columns of a table into coordinates, each with the `Axis` that describes it."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from ..._core.checks import Array
from ...domains import Axis
from ...domains.axes import EAST, NORTH, as_timezone
from .numbers import parse_numbers
from .table import LATITUDE_NAMES, LONGITUDE_NAMES, Table, name_key
from .times import Times, looks_like_times, parse_times

# The largest longitude and latitude, either way.
MAX_DEGREES = (360, 90)

_NAME_AND_UNIT = r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]"
_YYYYMMDD = r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"


class Formats(NamedTuple):
    """The arguments of `read_events` that say how the cells are to be read."""

    encoding: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    timezone: str | None = None
    cycle: Literal["day", "week", "year"] | None = None


class Coordinate(NamedTuple):
    """
    One coordinate of every row.

    :ivar values: [N], with NaN for what is missing.
    :ivar dates: the local date and time of each row, if the cells have dates.
    """

    axis: Axis
    values: Array
    dates: pd.DatetimeIndex | None = None


def read_coordinates(
    table: Table,
    sources: Sequence[Sequence[str]],
    formats: Formats,
    known_axes: Sequence[Axis] | None,
    *,
    last_is_time: bool,
) -> list[Coordinate]:
    """
    Return a coordinate for each axis.

    :param sources: for each axis the name of its column, or those of a date and a time.
    :param known_axes: the axes on which to place the values. By default they are chosen.
    :param last_is_time: whether the user gave the last source as `time`.
    """
    coordinates = {}
    numeric_columns = {}
    for index, names in enumerate(sources):
        is_last = index == len(sources) - 1
        axis = known_axes[index] if known_axes else None
        is_time = axis.is_time if axis else last_is_time and is_last
        axis_formats = formats
        if axis:
            timezone = formats.timezone or axis.timezone
            axis_formats = formats._replace(cycle=axis.cycle, timezone=timezone)
        elif last_is_time and not is_last:
            axis_formats = formats._replace(cycle=None)

        title = table.titles[names[0]]
        if len(names) > 1 or _holds_times(table.cells[names[0]], formats, is_time=is_time):
            coordinates[index] = _time_coordinate(table, names, axis_formats, axis)
        elif axis_formats.cycle == "day" and is_last:
            axis = axis or Axis(title, cycle="day", columns=tuple(names))
            coordinates[index] = Coordinate(axis, _parse_hours(table, names[0], formats) % 24)
        elif axis and is_time:
            raise ValueError(
                f"The column {title!r} holds numbers, where the events had dates. "
                'Give dates, or say what the numbers are, as in `date_format="excel"`.'
            )
        else:
            numeric_columns[index] = names[0]
    if numeric_columns:
        coordinates |= _numeric_coordinates(table, numeric_columns, formats, known_axes)

    in_order = [coordinates[index] for index in range(len(sources))]
    if formats.cycle and not any(coordinate.axis.cycle for coordinate in in_order):
        raise ValueError(
            f"`cycle` needs dates, and {in_order[-1].axis.name!r} holds plain numbers. Name a "
            'column of dates as `time`, or say what the numbers are, as in `date_format="unix"`.'
        )
    return in_order


# Plain numbers.


def may_be_degrees(unit: str) -> bool:
    """Return whether the unit in a header is empty, or is one of longitude and latitude."""
    return bool(re.fullmatch(r"|.*(°|deg|dd|wgs|decimal).*", unit.lower()))


def _numeric_coordinates(
    table: Table, names: dict[int, str], formats: Formats, known_axes: Sequence[Axis] | None
) -> dict[int, Coordinate]:
    """Return the coordinates in these columns, by axis. They share one decimal mark."""
    numbers = parse_numbers(table.cells[list(names.values())], table.delimiter, formats.decimal)
    coordinates = {}
    for (index, name), values in zip(names.items(), numbers.T, strict=True):
        if np.isnan(values).all():
            example = next(filter(None, table.cells[name]), "")
            raise ValueError(
                f"The column {table.titles[name]!r} holds no numbers or dates, but cells such as "
                f"{example!r}. Check `columns`; a column of kinds of event is the `type_column`."
            )
        axis = known_axes[index] if known_axes else _numeric_axis(table, name, values)
        coordinates[index] = Coordinate(axis, values)
    return coordinates


def _numeric_axis(table: Table, name: str, values: Array) -> Axis:
    """Return an axis with any unit in the title's brackets. Degrees are known by their names."""
    match = re.fullmatch(_NAME_AND_UNIT, table.titles[name])
    label, unit = match.groups() if match else (table.titles[name], "")
    typical = np.median(np.abs(values[np.isfinite(values)]))
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", label)}
    if may_be_degrees(unit) and words & LONGITUDE_NAMES and typical <= MAX_DEGREES[0]:
        unit = EAST
    elif may_be_degrees(unit) and words & LATITUDE_NAMES and typical <= MAX_DEGREES[1]:
        unit = NORTH
    elif table.delimiter is None and name_key(name) in ("x", "y"):
        # These points of GeoJSON are not in degrees, so they keep the user's name.
        label = name
    return Axis(label, unit, columns=(name,))


# Dates and times.


def _holds_times(cells: pd.Series, formats: Formats, *, is_time: bool) -> bool:
    """Return whether to parse a column as times. Plain digits are so only on an axis of time."""
    if looks_like_times(cells) or (is_time and formats.date_format):
        return True
    if not is_time:
        return False
    filled = cells[cells != ""]
    return not filled.empty and filled.str.fullmatch(_YYYYMMDD).all()


def _time_coordinate(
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
        time_of_day = pd.to_timedelta(_parse_hours(table, time_name, formats), unit="h").round("ms")
        # Hours have no offset, so this is NaT throughout.
        offset = dates.offset.mask(dates.offset.notna())
    return Times(dates.clock.dt.normalize() + time_of_day, offset, dates.clock.isna())


def _parse_hours(table: Table, name: str, formats: Formats) -> Array:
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
