"""Parsing dates and times as people write them."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...domains.axes import localised

_CLOCK = r"(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?\s*(?:(?P<half>[AP])\.?M\.?)?"
_OFFSET = r"(?P<zone>Z|(?:UTC|GMT)?\s*[-+]\d\d(?::?\d\d)?|UTC|GMT)"
_DATE_AND_CLOCK = rf"^(?P<date>.*?)(?:(?:^|[T\s,_]+){_CLOCK}\s*{_OFFSET}?)?$"
_WEEKDAY = r"^(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*\.?,?\s+"

# The formats of dates that can be read only one way, once hyphens join their parts.
_CLEAR_FORMATS = ["%Y-%m-%d", "%Y%m%d", "%Y-%m", "%Y-%b-%d", "%m-%Y", "%b-%Y", "%B-%Y"]
_CLEAR_FORMATS += [
    f"{start}-{year}" for start in ("%d-%b", "%b-%d", "%d-%B", "%B-%d") for year in ("%Y", "%y")
]
# The formats that three numbers may be in, by the number of digits of the last.
_RIVAL_FORMATS = {4: ["%d-%m-%Y", "%m-%d-%Y"], 2: ["%d-%m-%y", "%m-%d-%y", "%y-%m-%d"]}
# For times that are plain numbers: the date from which they count, and their unit in seconds.
_EPOCHS = {"unix": ("1970-01-01", 1), "excel": ("1899-12-30", 86_400)}
# As far as every release of pandas reaches.
_MIN_YEAR = 1678
_MAX_YEAR = 2261
_EXAMPLE = '`date_format="%d/%m/%Y %H:%M"`'


class Times(NamedTuple):
    """
    The times in a column, with NaT for what is missing.

    :ivar clock: the date and time as written. A time without a date is on 1970-01-01.
    :ivar offset: the offset from UTC, where one is written.
    :ivar is_date_only: which cells have no time of day.
    :ivar has_dates: False if the column holds only times of day.
    """

    clock: pd.Series
    offset: pd.Series
    is_date_only: pd.Series
    has_dates: bool = True

    def in_zone(self, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
        """Return the times in a zone. Those without an offset are taken to be in it already."""
        local = pd.Series(localised(pd.DatetimeIndex(self.clock), zone), self.clock.index)
        converted = (self.clock - self.offset).dt.tz_localize("UTC").dt.tz_convert(zone)
        return pd.DatetimeIndex(local.where(self.offset.isna(), converted))


def looks_like_times(cells: pd.Series) -> bool:
    """Return whether most of a column is written as dates or times are, rather than as numbers."""
    sample = cells[cells != ""].iloc[:200]
    signs = r"\d:\d\d|\d[-/](?:\d{1,2}|\d{4})\b|\d\.\s?\d{1,2}\.\s?\d{2}|\d.*[a-z]{3}|[a-z]{3}.*\d"
    return not sample.empty and sample.str.contains(signs, case=False).mean() > 0.5


def parse_times(cells: pd.Series, title: str, date_format: str | None) -> Times:
    """
    Return the times in a column, or raise an error if it has none or they are in doubt.

    :param title: the column's name, for errors.
    :param date_format: the user's. By default the format is found from the cells.
    """
    codes, distinct = pd.factorize(cells)
    texts = pd.Series(distinct, dtype=object).str.replace(r"^'|\s+", " ", regex=True).str.strip()
    if date_format is None:
        times = _parse_date_and_clock(texts, title, None)
    elif date_format in _EPOCHS:
        times = _parse_since_epoch(texts, date_format)
    else:
        times = _parse_in_format(texts, title, date_format)
    if date_format not in _EPOCHS:
        _refuse_doubtful_century(times, texts, title)
    if times.clock.isna().all():
        example = next(filter(None, texts), "")
        raise ValueError(
            f"Nothing in the column {title!r} could be read as a date or a time, such as "
            f"{example!r}. Give its format, as in {_EXAMPLE}."
        )

    def by_row(values: pd.Series) -> pd.Series:
        return values.iloc[codes].set_axis(cells.index)

    return Times(
        by_row(times.clock), by_row(times.offset), by_row(times.is_date_only), times.has_dates
    )


def _refuse_doubtful_century(times: Times, texts: pd.Series, title: str) -> None:
    """Refuse late years that were not written in full: two digits are read as 1969 to 2068."""
    is_doubtful = (times.clock.dt.year > 2050) & ~texts.str.contains(r"20[56]\d|2[12]\d\d")
    if is_doubtful.any():
        raise ValueError(
            f"In the column {title!r}, the century of {texts[is_doubtful].iloc[0]!r} is in doubt. "
            "Write the years with four digits."
        )


def _parse_since_epoch(texts: pd.Series, epoch: str) -> Times:
    """Return the times that "unix" or "excel" numbers stand for. The first are in UTC."""
    start, seconds_per_unit = _EPOCHS[epoch]
    is_unix = epoch == "unix"
    seconds = pd.to_numeric(texts.str.replace(",", "."), errors="coerce") * seconds_per_unit
    if is_unix and seconds.abs().median() > 1e11:
        # These are milliseconds. As seconds they would be thousands of years.
        seconds /= 1e3
    # A spreadsheet's fraction of a day is good to a few microseconds.
    seconds = seconds.where(seconds.abs() < 9e9).round(6 if is_unix else 3)
    offset = _to_duration(seconds * (0 if is_unix else np.nan))
    return Times(pd.Timestamp(start) + _to_duration(seconds), offset, seconds.isna())


def _parse_in_format(texts: pd.Series, title: str, date_format: str) -> Times:
    """Return the times in a user's format. One of the date alone leaves the clock to be found."""
    mixes_clocks = "%p" in date_format and "%H" in date_format
    has_lone_minute = "%M" in date_format and not re.search("%[HI]", date_format)
    if mixes_clocks or has_lone_minute:
        raise ValueError(
            f"`date_format` is {date_format!r}, but %m is the month and %M the minute, and %p "
            f"needs its hour as %I. Write it as {_EXAMPLE}."
        )
    packed_clock = re.search("%H%M(%S)?$", date_format)
    if packed_clock:
        # Spreadsheets drop the zeros of 0045.
        num_digits = len(packed_clock[0])
        texts = texts.str.replace(r"\d+$", lambda match: match[0].zfill(num_digits), regex=True)
    try:
        if not re.search("%[HIXTc]", date_format):
            return _parse_date_and_clock(texts, title, date_format)
        clock = _to_datetimes(texts, date_format, utc=True)
    except ValueError as error:
        raise ValueError(f"`date_format` is no format ({error}). Write it as {_EXAMPLE}.") from None
    offset = _to_duration(pd.Series(np.nan, texts.index))
    if re.search("%[zZ]", date_format):
        # pandas has moved the clock to UTC. Only the offsets of this second reading are used.
        offset = _parse_date_and_clock(texts, title, "%Y").offset.fillna(pd.Timedelta(0))
        clock += offset
    return Times(clock, offset, clock.isna(), has_dates=bool(re.search("%[Yycx]", date_format)))


def _parse_date_and_clock(texts: pd.Series, title: str, date_format: str | None) -> Times:
    """Return the times in texts that hold a date, a clock's time with any offset, or both."""
    parts = texts.str.upper().str.extract(_DATE_AND_CLOCK).astype(object)
    is_date_only = parts["h"].isna()
    time_of_day = _time_of_day(parts)
    offset = _utc_offset(parts["zone"])
    if is_date_only.all() or (parts["date"][~is_date_only] != "").any():
        codes, distinct = pd.factorize(parts["date"].fillna(""))
        dates = _parse_dates(pd.Series(distinct, dtype=object), title, date_format)
        return Times(dates.to_numpy()[codes] + time_of_day, offset, is_date_only)
    clock = pd.Timestamp(0) + time_of_day.mask(is_date_only)
    return Times(clock, offset, is_date_only, has_dates=False)


def _time_of_day(parts: pd.DataFrame) -> pd.Series:
    """Return the time since midnight from the groups of `_CLOCK`: 0 if absent, NaT if invalid."""
    hours = parts["h"].astype(float)
    minutes = parts["m"].astype(float)
    seconds = parts["s"].fillna("0").str.replace(",", ".").astype(float)
    is_valid = hours.isna() | ((minutes < 60) & (seconds < 61) & (hours + minutes / 60 <= 24))
    hours = hours.where(parts["half"].isna(), hours % 12 + np.where(parts["half"] == "P", 12, 0))
    return _to_duration((3600 * hours + 60 * minutes + seconds).fillna(0).where(is_valid))


def _utc_offset(zones: pd.Series) -> pd.Series:
    """Return the offsets that texts such as "Z" and "+01:00" stand for, or NaT without one."""
    parts = zones.fillna("").str.extract(r"(?P<sign>[-+])(?P<h>\d\d):?(?P<m>\d\d)?").fillna("0")
    seconds = 3600 * parts["h"].astype(float) + 60 * parts["m"].astype(float)
    return _to_duration(seconds.where(zones.notna()) * np.where(parts["sign"] == "-", -1, 1))


def _parse_dates(written: pd.Series, title: str, date_format: str | None) -> pd.Series:
    """Return dates in the user's format, or else each in whichever usual format fits it."""
    if date_format is not None:
        return _to_datetimes(written, date_format)
    texts = written.str.replace(_WEEKDAY, "", regex=True).str.replace(r"SEPT\b", "SEP", regex=True)
    texts = texts.str.replace(r"(?<=\d)(ST|ND|RD|TH)\b", "", regex=True).str.strip(" .,'")
    texts = texts.str.replace(r"[-/.,\s]+", "-", regex=True)
    dates = pd.Series(pd.NaT, texts.index, "datetime64[ns]")
    for num_digits, formats in _RIVAL_FORMATS.items():
        chosen = texts.str.fullmatch(rf"\d\d?-\d\d?-\d{{{num_digits}}}")
        if chosen.any():
            dates[chosen] = _parse_in_one_order(texts[chosen], formats, written[chosen], title)
    for clear_format in _CLEAR_FORMATS:
        min_length = 8 if clear_format == "%Y%m%d" else 6
        chosen = dates.isna() & (texts.str.len() >= min_length)
        if chosen.any():
            dates[chosen] = _to_datetimes(texts[chosen], clear_format)
    return dates


def _parse_in_one_order(
    texts: pd.Series, formats: list[str], written: pd.Series, title: str
) -> pd.Series:
    """
    Return dates in the one order of day, month and year under which all of them exist.

    :param written: the texts before they were tidied, for errors.
    """
    readings = [_to_datetimes(texts, date_format) for date_format in formats]
    is_date = pd.concat(readings, axis=1).notna().any(axis=1)
    complete = [dates for dates in readings if dates[is_date].notna().all()]
    if not complete:
        month_first, day_first = (written[is_date & dates.isna()].iloc[0] for dates in readings[:2])
        raise ValueError(
            f"The column {title!r} has the day first in some dates and the month in others, as in "
            f"{day_first!r} and {month_first!r}. Write them all one way."
        )
    dates, *rivals = complete
    for rival in rivals:
        differs = is_date & (rival != dates)
        if differs.any():
            text = written[differs].iloc[0]
            mark = re.findall(r"[-/. ]", text)[0]
            year = formats[0][-2:]
            raise ValueError(
                f"In the column {title!r}, {text!r} may be {dates[differs].iloc[0]:%d %B %Y} or "
                f"{rival[differs].iloc[0]:%d %B %Y}, and no date there settles it. Give the "
                f'format: `date_format="%d{mark}%m{mark}{year}"` for the day first, or '
                f'`date_format="%m{mark}%d{mark}{year}"` for the month first.'
            )
    return dates


def _to_datetimes(texts: pd.Series, date_format: str, *, utc: bool = False) -> pd.Series:
    """Return times without a zone, and NaT for texts that the format does not fit."""
    times = pd.to_datetime(texts, format=date_format, errors="coerce", utc=utc).dt.tz_localize(None)
    return times.where(times.dt.year.between(_MIN_YEAR, _MAX_YEAR)).astype("datetime64[ns]")


def _to_duration(seconds: pd.Series) -> pd.Series:
    """Return numbers of seconds as durations, to the microsecond."""
    return pd.to_timedelta(np.round(seconds * 1e6), unit="us").astype("timedelta64[ns]")
