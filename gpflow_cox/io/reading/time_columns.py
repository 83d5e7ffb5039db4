"""Turning one column of dates or times, or two, into a coordinate."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..._core.checks import Array
from ...domains import Axis
from ...domains.axes import as_timezone
from .cell_texts import distinct_texts, sample_texts
from .coordinate import Coordinate, Formats
from .numbers import parse_numbers
from .table import Table
from .time_cells import parse_times
from .time_numbers import Guess, guess_clock, guess_dates
from .times import NO_DATE, NO_TIME, Times, looks_like_times, midnight, to_duration

_YYYYMMDD = r"(1[89]|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])"
_YEAR_AND_MONTH = r"\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|[A-Za-z]{3,9}[- ]\d{4}"
# From so many distinct months, `find_steps` knows that the events are rounded to months.
_MIN_MONTHS_FOR_STEP = 3


def holds_times(cells: pd.Series, formats: Formats, *, is_time: bool) -> bool:
    """Return whether to parse a column as times. Plain digits are so only on an axis of time."""
    if not is_time:
        return looks_like_times(cells)
    return bool(formats.date_format or _shows_times(cells) or _guess_for_cycle(cells, formats))


def time_coordinate(
    table: Table, names: Sequence[str], formats: Formats, known_axis: Axis | None
) -> Coordinate:
    """Return days since the first midnight, or the place in a cycle, from one column or two."""
    title = " and ".join(table.titles[name] for name in names)
    if len(names) == 1:
        times = _read_one_column(table.cells[names[0]], title, formats)
    else:
        times = _join_date_and_time(table, names[0], names[1], formats)
    cycle = formats.cycle
    if not times.has_dates:
        if cycle not in (None, "day") or (known_axis and known_axis.origin):
            raise ValueError(
                f"The column {title!r} has no dates. Name those too: `time=[date, time]`."
            )
        cycle = "day"
    zone = formats.timezone or _zone_in_file(
        times, table.cells.index, title, is_cyclic=cycle is not None
    )
    if not times.has_dates and zone and not np.isnat(times.offset).all():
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
    return Coordinate(
        axis, axis.from_dates(dates), local if times.has_dates else None, times.cautions
    )


def _shows_times(cells: pd.Series) -> bool:
    """Return whether a column is written as times, or all as 20240131, so that none is guessed."""
    if looks_like_times(cells):
        return True
    sample = sample_texts(cells)
    if sample.empty or not sample.str.fullmatch(_YYYYMMDD).all():
        return False
    _, texts = distinct_texts(cells)
    return bool(texts[texts != ""].str.fullmatch(_YYYYMMDD).all())


def _guess_for_cycle(cells: pd.Series, formats: Formats) -> Guess | None:
    """Return what plain numbers stand for, if a `cycle` says that they are times."""
    if formats.cycle is None:
        return None
    return guess_dates(cells) or (guess_clock(cells) if formats.cycle == "day" else None)


def _read_one_column(cells: pd.Series, title: str, formats: Formats) -> Times:
    """Return the times in a column, with a caution if they were plain numbers or mere months."""
    is_known = formats.date_format or _shows_times(cells)
    guess = None if is_known else _guess_for_cycle(cells, formats)
    date_format = _only_format(guess, title) if guess else formats.date_format
    times = parse_times(cells, title, date_format, formats.timezone)
    cautions = _guess_cautions({title: guess}, date_format) + _month_cautions(cells, title)
    return times._replace(cautions=times.cautions + cautions)


def _join_date_and_time(table: Table, date_name: str, time_name: str, formats: Formats) -> Times:
    """Return the times of a column of dates, and one of either clock times or numbers of hours."""
    match = re.fullmatch(r"(.*?)[T\s,]*(%[HI].*)?", formats.date_format or "")
    date_format, time_format = match.groups() if match else (None, None)
    date_cells = table.cells[date_name]
    date_title = table.titles[date_name]
    date_guess = None if date_format or _shows_times(date_cells) else guess_dates(date_cells)
    date_format = _only_format(date_guess, date_title) if date_guess else date_format or None
    dates = parse_times(date_cells, date_title, date_format, formats.timezone)

    time_cells = table.cells[time_name]
    time_title = table.titles[time_name]
    time_guess = None if time_format or looks_like_times(time_cells) else guess_clock(time_cells)
    time_format = _only_format(time_guess, time_title) if time_guess else time_format
    if time_format or looks_like_times(time_cells):
        times = parse_times(time_cells, time_title, time_format, formats.timezone)
    else:
        milliseconds = np.round(3.6e6 * parse_hours(table, time_name, formats))
        times = Times.from_clock(NO_DATE + to_duration(milliseconds / 1e3))
        times = times._replace(has_dates=False)

    # Counted from `NO_DATE`, 24:00 is the end of its day.
    time_of_day = times.clock - (midnight(times.clock) if times.has_dates else NO_DATE)
    clock = np.where(times.is_date_only, NO_TIME, midnight(dates.clock) + time_of_day)
    guesses = {date_title: date_guess, time_title: time_guess}
    cautions = _guess_cautions(guesses, " ".join(filter(None, [date_format, time_format])))
    return Times(clock, times.offset, np.isnat(dates.clock), cautions=times.cautions + cautions)


def _only_format(guess: Guess, title: str) -> str:
    """Return the format of a guess, or raise an error if several fit."""
    if len(guess.date_formats) > 1:
        raise ValueError(
            f"The column {title!r} looks like {guess.meaning}, and none settles the order of the "
            f"parts. Pass {guess.arguments}."
        )
    return guess.date_formats[0]


def _guess_cautions(guesses: dict[str, Guess | None], date_format: str | None) -> tuple[str, ...]:
    """Return a caution that says what was guessed about any of some columns, by their titles."""
    taken = [
        f"{title!r} were taken as {guess.meaning}" for title, guess in guesses.items() if guess
    ]
    if not taken:
        return ()
    return (
        f"The numbers in {', and those in '.join(taken)}. To confirm that, pass "
        f'`date_format="{date_format}"`.',
    )


def _month_cautions(cells: pd.Series, title: str) -> tuple[str, ...]:
    """Return a caution if a column names so few months that they would pass for single days."""
    sample = sample_texts(cells)
    if sample.nunique() >= _MIN_MONTHS_FOR_STEP or not sample.str.fullmatch(_YEAR_AND_MONTH).all():
        return ()
    return (
        f"The column {title!r} gives only the month, such as {sample.iloc[0]!r}, so each event is "
        "placed on its first day. Leave it out, or give the whole months as the `span`.",
    )


def parse_hours(table: Table, name: str, formats: Formats) -> Array:
    """Return the hours [N] of the day in a column of plain numbers."""
    hours = parse_numbers(table.cells[[name]], table.delimiter, formats.decimal)[:, 0]
    bad = np.flatnonzero((hours < 0) | (hours > 24))
    if bad.size:
        raise ValueError(
            f"The column {table.titles[name]!r} has {hours[bad[0]]:g} in row "
            f"{table.cells.index[bad[0]]}, which is no hour from 0 to 24. Name it as `time`, and "
            'for seconds since 1970 pass `date_format="unix"`, or for 1830 as a time '
            '`date_format="%H%M"`.'
        )
    # A spreadsheet keeps a time as a fraction of the day.
    return hours if np.any(hours >= 1) else 24 * hours


def _zone_in_file(times: Times, rows: pd.Index, title: str, *, is_cyclic: bool) -> str | None:
    """Return the file's zone, or else its first offset. A cycle goes by the clock as written."""
    is_read = ~np.isnat(times.clock)
    has_offset = is_read & ~np.isnat(times.offset)
    if not has_offset.any():
        return None
    lacks_offset = is_read & ~has_offset
    if lacks_offset.any():
        raise ValueError(
            f"In the column {title!r}, row {rows[has_offset.argmax()]} has a time zone and row "
            f"{rows[lacks_offset.argmax()]} has none. Give the zone of those without, as in "
            '`timezone="Europe/Lisbon"`.'
        )
    if is_cyclic:
        return None
    if times.zone:
        return times.zone
    offset = round(times.offset[has_offset.argmax()] / np.timedelta64(1, "m"))
    if offset == 0:
        return "UTC"
    hours, minutes = divmod(abs(offset), 60)
    return f"UTC{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"
