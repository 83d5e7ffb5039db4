"""The columns of a file as coordinates, each with its axis."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.checks import Array
from ..._core.warnings import DataWarning
from ...domains import Axis, LocalProjection
from ...domains.axes import EAST, NORTH, as_timezone
from .table import LATITUDES, LONGITUDES, Table, plain
from .times import Times, as_times, looks_like_times

_UNIT = re.compile(r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]")
_MOST_DEGREES = {EAST: 360, NORTH: 90}


class Formats(NamedTuple):
    """The arguments of `read_events` of these names."""

    decimal: str | None = None
    date_format: str | None = None
    timezone: str | None = None
    cycle: Any = None


class Column(NamedTuple):
    """
    :ivar values: [N], with NaN for what is missing.
    :ivar dates: the local date and time of each row, if it has them.
    """

    axis: Axis
    values: Array
    dates: pd.DatetimeIndex | None = None


def is_degrees(unit: str) -> bool:
    """Whether a unit from a header allows that."""
    return bool(re.fullmatch(r"|.*(°|deg|dd|wgs|decimal).*", unit.lower()))


def _numeric_axis(name: str, title: str, values: Array, is_geojson: bool) -> Axis:
    """A unit in brackets is taken from the title. Degrees are known by their names."""
    label, unit = found.groups() if (found := _UNIT.fullmatch(title)) else (title, "")
    typical = np.median(np.abs(values[np.isfinite(values)]))
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", label)}
    for names, degrees in [(LONGITUDES, EAST), (LATITUDES, NORTH)]:
        if words & names and is_degrees(unit) and typical <= _MOST_DEGREES[degrees]:
            return Axis(label, degrees, columns=(name,))
    return Axis(name if is_geojson and plain(name) in "xy" else label, unit, columns=(name,))


def _joined(table: Table, names: Sequence[str], formats: Formats) -> Times:
    """From one column, or from a date and either a time or a number of hours."""
    form, title = formats.date_format, table.titles[names[0]]
    if len(names) == 1:
        return as_times(table.cells[names[0]], title, form)
    found = re.fullmatch(r"(.*?)[T\s,]*(%[HI].*)?", form or "")
    of_date, of_time = found.groups() if found else (None, None)
    dates, second = as_times(table.cells[names[0]], title, of_date or None), table.cells[names[1]]
    if of_time or looks_like_times(second):
        times = as_times(second, table.titles[names[1]], of_time)
        hours = (times.clock - times.clock.dt.normalize()).mask(times.untimed)
        hours += pd.to_timedelta(second.str.startswith("24:").astype(int), unit="D")
        offset = times.offset
    else:
        hours = pd.to_timedelta(_hours(table, names[1], formats), unit="h").round("ms")
        offset = dates.offset.mask(dates.offset.notna())
    return Times(dates.clock.dt.normalize() + hours, offset, dates.clock.isna())


def _hours(table: Table, name: str, formats: Formats) -> Array:
    hours = as_numbers(table.cells[[name]], table.delimiter, formats.decimal)[:, 0]
    if (bad := np.flatnonzero((hours < 0) | (hours > 24))).size:
        raise ValueError(
            f"The column {table.titles[name]!r} has {hours[bad[0]]:g} in row "
            f"{table.cells.index[bad[0]]}, which is no hour from 0 to 24. For seconds since 1970 "
            'pass `date_format="unix"`, and for 1830 as a time `date_format="%H%M"`.'
        )
    # A spreadsheet keeps a time as a fraction of the day.
    return hours if np.any(hours >= 1) else 24 * hours


def _zone(times: Times, title: str, formats: Formats) -> str | None:
    """The user's, or else for a line of dates the first offset in the file."""
    offsets = times.offset[times.clock.notna()]
    if formats.timezone or offsets.isna().all():
        return formats.timezone
    if offsets.isna().any():
        raise ValueError(
            f"In the column {title!r}, row {offsets.dropna().index[0]} has a time zone and row "
            f"{offsets.index[offsets.isna()][0]} has none. Give the zone of those without, as in "
            '`timezone="Europe/Lisbon"`.'
        )
    minutes = round(offsets.iloc[0].total_seconds() / 60)
    fixed = "UTC{}{:02}:{:02}".format("-" if minutes < 0 else "+", *divmod(abs(minutes), 60))
    return None if formats.cycle else fixed if minutes else "UTC"


def _time_column(
    table: Table, names: Sequence[str], formats: Formats, known: Axis | None
) -> Column:
    times, title = _joined(table, names, formats), " and ".join(table.titles[x] for x in names)
    cycle: Any = formats.cycle or (None if times.has_dates else "day")
    if not times.has_dates and (cycle != "day" or (known and known.origin)):
        raise ValueError(f"The column {title!r} has no dates. Name those too: `time=[date, time]`.")
    zone = _zone(times, title, formats._replace(cycle=cycle))
    if not times.has_dates and zone and times.offset.notna().any():
        raise ValueError(
            f"The times in {title!r} cannot be moved to a `timezone` without their dates. Name "
            "those too: `time=[date, time]`."
        )
    dates = times.in_zone(as_timezone(zone)) if zone else pd.DatetimeIndex(times.clock)
    local = dates.tz_localize(None)
    if cycle == "day" and known is None and (local == local.normalize())[local.notna()].all():
        raise ValueError(
            f"The column {title!r} has dates without a time of day. Name that too: "
            "`time=[date, time]`."
        )
    if cycle == "day":
        dates = dates.where(~times.untimed)
    origin = None if cycle else local.min().normalize().isoformat()
    axis = known or Axis(title, origin=origin, cycle=cycle, timezone=zone, columns=tuple(names))
    return Column(axis, axis.from_dates(dates), local if times.has_dates else None)


def _holds_times(cells: pd.Series, formats: Formats, *, is_time: bool) -> bool:
    if looks_like_times(cells) or (is_time and formats.date_format):
        return True
    compact = cells[cells != ""].str.fullmatch(
        r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
    )
    return is_time and bool(len(compact)) and bool(compact.all())


def _numeric_columns(table: Table, names: Sequence[str], formats: Formats) -> dict[str, Column]:
    values, columns = as_numbers(table.cells[list(names)], table.delimiter, formats.decimal), {}
    for name, own in zip(names, values.T, strict=True):
        if np.isnan(own).all():
            example = next((text for text in table.cells[name] if text), "")
            raise ValueError(
                f"The column {table.titles[name]!r} holds no numbers or dates, but cells such as "
                f"{example!r}. Check `columns`; a column of kinds of event is the `type_column`."
            )
        axis = _numeric_axis(name, table.titles[name], own, table.delimiter is None)
        columns[name] = Column(axis, own)
    return columns


def read_columns(
    table: Table,
    sources: Sequence[Sequence[str]],
    has_time: bool,
    formats: Formats,
    known: Sequence[Axis] | None = None,
) -> list[Column]:
    """
    :param sources: the names of each axis's columns.
    :param has_time: whether the last is a user's `time`.
    :param known: axes on which to place the values, if they are not to be chosen.
    """
    columns: dict[int, Column] = {}
    for index, names in enumerate(sources):
        axis, own = known[index] if known else None, formats
        is_time = axis.is_time if axis else has_time and index == len(sources) - 1
        if axis:
            own = own._replace(cycle=axis.cycle, timezone=own.timezone or axis.timezone)
        elif has_time and not is_time:
            own = own._replace(cycle=None)
        if len(names) > 1 or _holds_times(table.cells[names[0]], own, is_time=is_time):
            columns[index] = _time_column(table, names, own, axis)
        elif own.cycle == "day" and index == len(sources) - 1:
            hours = Axis(table.titles[names[0]], cycle="day", columns=tuple(names))
            columns[index] = Column(axis or hours, _hours(table, names[0], own) % 24)
        elif axis and is_time:
            raise ValueError(
                f"The column {table.titles[names[0]]!r} holds numbers, where the events had dates. "
                'Give dates, or say what the numbers are, as in `date_format="excel"`.'
            )
    rest = {index: names[0] for index, names in enumerate(sources) if index not in columns}
    numeric = _numeric_columns(table, list(rest.values()), formats) if rest else {}
    for index, name in rest.items():
        columns[index] = numeric[name]._replace(axis=known[index]) if known else numeric[name]
    ordered = [columns[index] for index in range(len(sources))]
    if formats.cycle and not any(own.axis.cycle for own in ordered):
        raise ValueError(
            f"`cycle` needs dates, and {ordered[-1].axis.name!r} holds plain numbers. Name a "
            'column of dates as `time`, or say what the numbers are, as in `date_format="unix"`.'
        )
    return ordered


def centre_of(degrees: Array) -> LocalProjection:
    """The median of places [N, 2], which may lie on both sides of the 180th meridian."""
    longitudes, latitudes = degrees.T
    mean = np.angle(np.exp(1j * np.radians(longitudes)).sum(), deg=True)
    longitude = mean + np.median((longitudes - mean + 180) % 360 - 180)
    return LocalProjection(round(longitude, 2), round(float(np.median(latitudes)), 2))


def projected_axes(axes: Sequence[Axis], projection: LocalProjection) -> list[Axis]:
    """With the first two in km."""
    pairs = zip(axes, ("east", "north"), strict=False)
    changes: Any = {"unit": "km", "projection": projection}
    return [*(dataclasses.replace(own, name=name, **changes) for own, name in pairs), *axes[2:]]


_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_OTHER = {".": ",", ",": "."}
_DASHES = str.maketrans("\u2212\u2013", "--")


def _tidied(cells: pd.Series) -> pd.Series:
    """Without a spreadsheet's marks for text, and the spaces or apostrophes between thousands."""
    cells = cells.str.normalize("NFKC").str.translate(_DASHES)
    cells = cells.str.replace(r"^(?:'|=)|[\"°]", "", regex=True)
    return cells.str.replace(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", regex=True).str.strip()


def _grouped(mark: str) -> str:
    """The pattern of a number with this mark between its thousands."""
    return rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[{_OTHER[mark]}]\d*)?"


def _with_mark(cells: pd.Series, mark: str) -> Array:
    """With NaN for those that are no number under this decimal mark."""
    grouped = cells.str.fullmatch(_grouped(_OTHER[mark]))
    cells = cells.where(~grouped, cells[grouped].str.replace(_OTHER[mark], "", regex=False))
    if mark == ",":
        cells = cells.str.translate(str.maketrans(",.", ".,"))
    return cells.where(cells.str.fullmatch(_NUMBER), "nan").to_numpy(float)


def _decimal_mark(cells: pd.Series, readings: dict[str, Array], delimiter: Any) -> str:
    """:param cells: different ones, indexed by where each first is."""

    def example(chosen: Array) -> str:
        return f"{cells[chosen].iloc[0]!r} in row {cells.index[chosen][0]}"

    points, commas = (np.isfinite(readings[mark]) for mark in ".,")
    by_point, by_comma = points & ~commas, commas & ~points
    cure = 'Say which is the decimal mark: `decimal=","` or `decimal="."`.'
    differ = points & commas & (readings["."] != readings[","])
    if by_point.any() and by_comma.any():
        raise ValueError(
            f"The numbers mix decimal points, as {example(by_point)}, and commas, as "
            f"{example(by_comma)}. Use one mark throughout."
        )
    if by_point.any() or by_comma.any() or not differ.any():
        return "," if by_comma.any() else "."
    has_comma = cells[differ].str.contains(",")
    if has_comma.all() and delimiter == ";":
        return ","
    if has_comma.any():
        raise ValueError(f"The comma of {example(differ)} may also part thousands. {cure}")
    if delimiter == ";":
        message = f"The point of {example(differ)} was read as decimal, but may part thousands."
        warnings.warn(f"{message} {cure}", DataWarning, stacklevel=5)
    return "."


def as_numbers(cells: pd.DataFrame, delimiter: str | None, decimal: str | None) -> Array:
    """
    Columns [N, C] that share a decimal mark, with NaN for what is no finite number.

    :param decimal: a user's, if it is not to be found from the cells.
    """
    if decimal != "," and delimiter != ";":
        try:
            values = cells.mask(cells == "", "nan").to_numpy(float)
            return np.where(np.isfinite(values), values, np.nan)
        except ValueError:
            pass
    which, distinct = pd.factorize(cells.to_numpy().ravel())
    rows = cells.index[np.unique(which, return_index=True)[1] // cells.shape[1]]
    texts = _tidied(pd.Series(distinct, rows, object))
    readings = {mark: _with_mark(texts.reset_index(drop=True), mark) for mark in ".,"}
    values = readings[decimal or _decimal_mark(texts, readings, delimiter)][which]
    return np.where(np.isfinite(values), values, np.nan).reshape(cells.shape)
