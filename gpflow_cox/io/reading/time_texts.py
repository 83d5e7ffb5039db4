"""Parsing dates and times as people write them, without a format."""

import re

import numpy as np
import pandas as pd

from ..._core.checks import Array
from .cell_texts import sample_texts, tidy
from .time_zones import OFFSET, ZONE_NAME, with_zones
from .times import NO_DATE, NO_TIME, Times, to_datetimes, to_duration

_ISO_TIME = (
    r"\d{4}-\d\d-\d\d(?P<mark>[T ])\d\d:\d\d(?P<seconds>:\d\d(?P<fraction>\.\d+)?)?"
    r"(?P<zone>Z|[-+]\d\d(?::?\d\d)?)?"
)
# What stands up to a text's first colon, and after it.
_DATE_AND_HOUR = r"^(?P<date>.*?)(?:(?:^|[T\s,_]+)(?P<hour>\d{1,2}):)?$"
_REST_OF_CLOCK = (
    r"^(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?\s*(?:(?P<half>[AP])\.?M\.?(?![A-Z]+/))?"
    rf"\s*(?P<zone>{OFFSET}|{ZONE_NAME})?$"
)
_WEEKDAY = r"^(?:MON|TUE|WED|THU|FRI|SAT|SUN)[A-Z]*\.?,?\s+"

# The formats of dates that can be read only one way, once hyphens join their parts.
_CLEAR_FORMATS = ["%Y-%m-%d", "%Y%m%d", "%Y-%m", "%Y-%b-%d", "%m-%Y", "%b-%Y", "%B-%Y"]
_CLEAR_FORMATS += [
    f"{start}-{year}" for start in ("%d-%b", "%b-%d", "%d-%B", "%B-%d") for year in ("%Y", "%y")
]
# The formats that three numbers may be in, by the number of digits of the last.
_RIVAL_FORMATS = {4: ["%d-%m-%Y", "%m-%d-%Y"], 2: ["%d-%m-%y", "%m-%d-%y", "%y-%m-%d"]}


def parse_texts(texts: pd.Series, title: str, timezone: str | None) -> Times:
    """Return the times in any texts. Those in the usual layout of ISO 8601 take a quick way."""
    layouts = sample_texts(texts).str.extract(f"^{_ISO_TIME}$").dropna(subset="mark").fillna("")
    if layouts.empty:
        return parse_date_and_clock(texts, title, None, timezone)
    times = _parse_iso(texts, layouts.iloc[len(layouts) // 2], title)
    failed = np.flatnonzero(np.isnat(times.clock))
    if failed.size == 0:
        return times
    # With one of the others among them, the failures are judged as a part of the whole column.
    retried = np.union1d(failed, np.argmin(np.isnat(times.clock)))
    others = parse_date_and_clock(texts.iloc[retried], title, None, timezone)
    times.clock[retried] = others.clock
    times.offset[retried] = others.offset
    times.is_date_only[retried] = others.is_date_only
    return times._replace(cautions=others.cautions)


def _parse_iso(texts: pd.Series, layout: pd.Series, title: str) -> Times:
    """Return the times that are laid out as some groups of `_ISO_TIME` are, and NaT for others."""
    date_format = f"%Y-%m-%d{layout['mark']}%H:%M"
    date_format += ":%S" if layout["seconds"] else ""
    date_format += ".%f" if layout["fraction"] else ""
    if not layout["zone"]:
        return Times.from_clock(to_datetimes(texts, date_format))
    zone_start = -len(layout["zone"])
    clock = to_datetimes(texts.str[:zone_start], date_format)
    zones = pd.Categorical(texts.str[zone_start:])
    offsets = [name for name in zones.categories if re.fullmatch(OFFSET, name)]
    times = with_zones(Times.from_clock(clock), zones.set_categories(offsets), title, None)
    return times._replace(clock=np.where(np.isnat(times.offset), NO_TIME, clock), cautions=())


def parse_date_and_clock(
    texts: pd.Series, title: str, date_format: str | None, timezone: str | None
) -> Times:
    """
    Return the times in texts that hold a date, a clock's time with any zone, or both.

    Each is cut after its first colon. However many the times, the parts then have few distinct
    values, which are parsed once.

    :param date_format: the user's format of the date alone.
    """
    if date_format and ":" in date_format:
        texts = texts.str.replace(":", "-", n=date_format.count(":"))
        date_format = date_format.replace(":", "-")
    whole = texts.fillna("").tolist()
    heads = [text[: text.find(":") + 1] or text for text in whole]
    tails = [text[len(head) :] for text, head in zip(whole, heads, strict=True)]
    head_codes, head = _extract(heads, _DATE_AND_HOUR)
    tail_codes, tail = _extract(tails, _REST_OF_CLOCK)

    hours = head["hour"].to_numpy(float)[head_codes]
    is_date_only = np.isnan(hours)
    time_of_day = to_duration(np.where(is_date_only, 0, _seconds_of_day(hours, tail, tail_codes)))
    has_dates = bool(is_date_only.all() or head["date"][head["hour"].notna()].ne("").any())
    if has_dates:
        date_codes, written = pd.factorize(head["date"].str.upper())
        dates = _parse_dates(pd.Series(written, dtype=object), title, date_format)
        clock = dates[date_codes][head_codes] + time_of_day
    else:
        clock = np.where(is_date_only, NO_TIME, NO_DATE + time_of_day)
    times = Times.from_clock(clock)._replace(is_date_only=is_date_only, has_dates=has_dates)
    return with_zones(times, pd.Categorical(tail["zone"])[tail_codes], title, timezone)


def _extract(texts: list[str], pattern: str) -> tuple[Array, pd.DataFrame]:
    """Return a code [N] for each text, and for each code the groups of a pattern."""
    codes, distinct = pd.factorize(np.array(texts, object))
    groups = tidy(pd.Series(distinct, dtype=object)).str.extract(pattern, re.IGNORECASE)
    return codes, groups.astype(object)


def _seconds_of_day(hours: Array, rest: pd.DataFrame, codes: Array) -> Array:
    """
    Return the seconds [N] since midnight, or NaN for what is no time of day.

    :param rest: the groups of `_REST_OF_CLOCK`, whose rows the `codes` [N] choose.
    """
    minutes = rest["minute"].to_numpy(float)[codes]
    seconds = np.array([float(str(text).replace(",", ".")) for text in rest["second"]])
    seconds = np.nan_to_num(seconds)[codes]
    is_valid = (minutes < 60) & (seconds < 61) & (hours + minutes / 60 <= 24)
    start_of_half = rest["half"].map({"A": 0, "a": 0, "P": 12, "p": 12}).to_numpy(float)[codes]
    hours = np.where(np.isnan(start_of_half), hours, hours % 12 + start_of_half)
    return np.where(is_valid, 3600 * hours + 60 * minutes + seconds, np.nan)


def _parse_dates(written: pd.Series, title: str, date_format: str | None) -> Array:
    """Return dates in the user's format, or else each in whichever usual format fits it."""
    if date_format is not None:
        return to_datetimes(written, date_format)
    texts = written.str.replace(_WEEKDAY, "", regex=True).str.replace(r"SEPT\b", "SEP", regex=True)
    texts = texts.str.replace(r"(?<=\d)(ST|ND|RD|TH)\b", "", regex=True).str.strip(" .,'")
    texts = texts.str.replace(r"[-/.,\s]+", "-", regex=True)
    dates = np.full(len(texts), NO_TIME)
    for num_digits, formats in _RIVAL_FORMATS.items():
        chosen = texts.str.fullmatch(rf"\d\d?-\d\d?-\d{{{num_digits}}}")
        if chosen.any():
            dates[chosen] = _parse_in_one_order(texts[chosen], formats, written[chosen], title)
    for clear_format in _CLEAR_FORMATS:
        min_length = 8 if clear_format == "%Y%m%d" else 6
        chosen = np.isnat(dates) & (texts.str.len() >= min_length)
        if chosen.any():
            dates[chosen] = to_datetimes(texts[chosen], clear_format)
    return dates


def _parse_in_one_order(
    texts: pd.Series, formats: list[str], written: pd.Series, title: str
) -> Array:
    """
    Return dates in the one order of day, month and year under which all of them exist.

    :param written: the texts before they were tidied, for errors.
    """
    readings = [to_datetimes(texts, date_format) for date_format in formats]
    is_date = ~np.isnat(readings).all(axis=0)
    complete = [dates for dates in readings if not np.isnat(dates[is_date]).any()]
    if not complete:
        month_first, day_first = (
            written[is_date & np.isnat(dates)].iloc[0] for dates in readings[:2]
        )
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
                f"In the column {title!r}, {text!r} may be {dates[differs][0].item():%d %B %Y} or "
                f"{rival[differs][0].item():%d %B %Y}, and no date there settles it. Give the "
                f'format: `date_format="%d{mark}%m{mark}{year}"` for the day first, or '
                f'`date_format="%m{mark}%d{mark}{year}"` for the month first.'
            )
    return dates
