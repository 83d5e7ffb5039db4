"""Dates and times as people write them."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...domains.axes import localised

_CLOCK = r"(?P<h>\d{1,2}):(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?\s*(?:(?P<half>[AP])\.?M\.?)?"
_OFFSET = r"(?P<zone>Z|(?:UTC|GMT)?\s*[-+]\d\d(?::?\d\d)?|UTC|GMT)"
_PARTS = rf"^(?P<date>.*?)(?:(?:^|[T\s,_]+){_CLOCK}\s*{_OFFSET}?)?$"
_WEEKDAY = r"^(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*\.?,?\s+"
_PLAIN = ["%Y-%m-%d", "%Y%m%d", "%Y-%m", "%Y-%b-%d", "%m-%Y", "%b-%Y", "%B-%Y"]
_PLAIN += [f"{order}-%{y}" for order in ("%d-%b", "%b-%d", "%d-%B", "%B-%d") for y in "Yy"]
_ORDERS = ["%d-%m-%Y", "%m-%d-%Y"], ["%d-%m-%y", "%m-%d-%y", "%y-%m-%d"]
_EPOCHS = {"unix": ("1970-01-01", 1), "excel": ("1899-12-30", 86_400)}
_YEARS = 1678, 2261  # As far as every release of pandas reaches.
_EXAMPLE = '`date_format="%d/%m/%Y %H:%M"`'


class Times(NamedTuple):
    """
    Each is a series, with NaT for what is missing.

    :ivar clock: the date and time as written. A time without a date is on 1970-01-01.
    :ivar offset: from UTC, where it is written.
    :ivar untimed: which are a date alone.
    """

    clock: pd.Series
    offset: pd.Series
    untimed: pd.Series
    has_dates: bool = True

    def in_zone(self, zone: Any) -> pd.DatetimeIndex:
        """Those without an offset are already in it."""
        local = pd.Series(localised(pd.DatetimeIndex(self.clock), zone), self.clock.index)
        exact = (self.clock - self.offset).dt.tz_localize("UTC").dt.tz_convert(zone)
        return pd.DatetimeIndex(local.where(self.offset.isna(), exact))


def looks_like_times(cells: pd.Series) -> bool:
    """Whether most of a column is written as dates or times are, rather than as numbers."""
    sample = cells[cells != ""].iloc[:200]
    dated = r"\d:\d\d|\d[-/](?:\d{1,2}|\d{4})\b|\d\.\s?\d{1,2}\.\s?\d{2}|\d.*[a-z]{3}|[a-z]{3}.*\d"
    return bool(len(sample)) and sample.str.contains(dated, case=False).mean() > 0.5


def _parsed(texts: pd.Series, form: str, **options: Any) -> pd.Series:
    times = pd.to_datetime(texts, format=form, errors="coerce", **options)
    times = times.dt.tz_localize(None)
    return times.where(times.dt.year.between(*_YEARS)).astype("datetime64[ns]")


def _by_order(texts: pd.Series, forms: list[str], written: pd.Series, name: str) -> pd.Series:
    """The one order of day, month and year under which all of these dates exist."""
    readings = [_parsed(texts, form) for form in forms]
    possible = pd.concat(readings, axis=1).notna().any(axis=1)
    complete = [own for own in readings if own[possible].notna().all()]
    if not complete:
        first, second = (written[possible & own.isna()].iloc[0] for own in readings[:2])
        raise ValueError(
            f"The column {name!r} has the day first in some dates and the month in others, as in "
            f"{second!r} and {first!r}. Write them all one way."
        )
    for other in complete[1:]:
        if (differ := possible & (other != complete[0])).any():
            first, second = (f"{own[differ].iloc[0]:%d %B %Y}" for own in (complete[0], other))
            text = written[differ].iloc[0]
            mark, year = re.findall(r"[-/. ]", text)[0], forms[0][-2:]
            raise ValueError(
                f"In the column {name!r}, {text!r} may be {first} or {second}, and no date there "
                f'settles it. Give the format: `date_format="%d{mark}%m{mark}{year}"` for the day '
                f'first, or `date_format="%m{mark}%d{mark}{year}"` for the month first.'
            )
    return complete[0]


def _dates(written: pd.Series, name: str, form: str | None) -> pd.Series:
    if form is not None:
        return _parsed(written, form)
    texts = written.str.replace(_WEEKDAY, "", regex=True).str.replace("SEPT\\b", "SEP", regex=True)
    texts = texts.str.replace(r"(?<=\d)(ST|ND|RD|TH)\b", "", regex=True).str.strip(" .,'")
    texts = texts.str.replace(r"[-/.,\s]+", "-", regex=True)
    dates = pd.Series(pd.NaT, texts.index, "datetime64[ns]")
    for forms, digits in zip(_ORDERS, (4, 2), strict=True):
        if (own := texts.str.fullmatch(rf"\d\d?-\d\d?-\d{{{digits}}}")).any():
            dates[own] = _by_order(texts[own], forms, written[own], name)
    for plain in _PLAIN:
        if (own := dates.isna() & (texts.str.len() >= 6 + 2 * (plain == "%Y%m%d"))).any():
            dates[own] = _parsed(texts[own], plain)
    return dates


def _seconds(values: Any) -> pd.Series:
    return pd.to_timedelta(np.round(values * 1e6), unit="us").astype("timedelta64[ns]")


def _split(texts: pd.Series, name: str, form: str | None) -> Times:
    parts = texts.str.upper().str.extract(_PARTS).astype(object)
    hours, minutes = (parts[key].astype(float) for key in "hm")
    seconds = parts["s"].fillna("0").str.replace(",", ".").astype(float)
    is_valid = hours.isna() | (minutes < 60) & (seconds < 61) & (hours + minutes / 60 <= 24)
    hours = hours.where(parts["half"].isna(), hours % 12 + 12 * (parts["half"] == "P"))
    clock = _seconds((3600 * hours + 60 * minutes + seconds).fillna(0).where(is_valid))

    zone = parts["zone"].fillna("").str.extract(r"([-+])(\d\d):?(\d\d)?").fillna("0")
    offset = (3600 * zone[1].astype(float) + 60 * zone[2].astype(float)).where(
        parts["zone"].notna()
    )
    offset = _seconds(offset * np.where(zone[0] == "-", -1, 1))

    which, written = pd.factorize(parts["date"].fillna(""))
    if (parts["date"][hours.notna()] != "").any() or hours.isna().all():
        dates = _dates(pd.Series(written, dtype=object), name, form).to_numpy()[which]
        return Times(dates + clock, offset, hours.isna())
    return Times(
        pd.Timestamp(0) + clock.where(hours.notna()), offset, hours.isna(), has_dates=False
    )


def _formatted(texts: pd.Series, name: str, form: str) -> Times:
    """A format of the date alone leaves the time to be read as usual."""
    if ("%p" in form and "%H" in form) or ("%M" in form and not re.search("%[HI]", form)):
        raise ValueError(
            f"`date_format` is {form!r}, but %m is the month and %M the minute, and %p needs its "
            f"hour as %I. Write it as {_EXAMPLE}."
        )
    if packed := re.search("%H%M(%S)?$", form):
        # Spreadsheets drop the zeros of 0045.
        texts = texts.str.replace(r"\d+$", lambda own: own[0].zfill(len(packed[0])), regex=True)
    try:
        if not re.search("%[HIXTc]", form):
            return _split(texts, name, form)
        clock = _parsed(texts, form, utc=True)
    except ValueError as error:
        raise ValueError(f"`date_format` is no format ({error}). Write it as {_EXAMPLE}.") from None
    offset = _seconds(pd.Series(np.nan, texts.index))
    if re.search("%[zZ]", form):
        offset = _split(texts, name, "%Y").offset.fillna(pd.Timedelta(0))
        clock += offset
    return Times(clock, offset, clock.isna(), has_dates=bool(re.search("%[Yycx]", form)))


def _counted(texts: pd.Series, form: str) -> Times:
    start, unit = _EPOCHS[form]
    values = pd.to_numeric(texts.str.replace(",", "."), errors="coerce") * unit
    if form == "unix" and values.abs().median() > 1e11:
        values /= 1e3  # As seconds they would be thousands of years.
    # A spreadsheet's fraction of a day is good to a few microseconds.
    values = values.where(values.abs() < 9e9).round(3 if unit > 1 else 6)
    offset = _seconds(values * (0 if form == "unix" else np.nan))
    return Times(pd.Timestamp(start) + _seconds(values), offset, values.isna())


def _written(texts: pd.Series, name: str, form: str | None) -> Times:
    times = _split(texts, name, None) if form is None else _formatted(texts, name, form)
    # A year of two digits is read as one from 1969 to 2068.
    if (late := (times.clock.dt.year > 2050) & ~texts.str.contains(r"20[56]\d|2[12]\d\d")).any():
        raise ValueError(
            f"In the column {name!r}, the century of {texts[late].iloc[0]!r} is in doubt. Write "
            "the years with four digits."
        )
    return times


def as_times(cells: pd.Series, name: str, form: str | None) -> Times:
    """
    :param name: the column's.
    :param form: a user's `date_format`.
    """
    which, distinct = pd.factorize(cells)
    texts = pd.Series(distinct, dtype=object).str.replace(r"^'|\s+", " ", regex=True).str.strip()
    times = _counted(texts, form) if form in _EPOCHS else _written(texts, name, form)
    if times.clock.isna().all():
        example = next((text for text in texts if text), "")
        raise ValueError(
            f"Nothing in the column {name!r} could be read as a date or a time, such as "
            f"{example!r}. Give its format, as in {_EXAMPLE}."
        )
    clock, offset, untimed = (own.iloc[which].set_axis(cells.index) for own in times[:3])
    return Times(clock, offset, untimed, times.has_dates)
