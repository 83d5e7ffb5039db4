"""Parsing times in a `date_format`: one as for `strftime`, or the name of a count from an epoch."""

import re

import numpy as np
import pandas as pd

from ..._core.checks import Array
from .cell_texts import tidy
from .time_texts import parse_date_and_clock
from .time_zones import OFFSET, with_zones
from .times import EXAMPLE_FORMAT, NO_DATE, NO_TIME, Times, midnight, to_datetimes, to_duration

# For times that are plain numbers: the date from which they count, and their unit in seconds.
EPOCHS = {"unix": ("1970-01-01", 1), "excel": ("1899-12-30", 86_400)}
# The units that "unix" numbers may be in, by how many of them make a second.
UNIX_UNITS = {1: "seconds", 10**3: "milliseconds", 10**6: "microseconds", 10**9: "nanoseconds"}
# As seconds, typical numbers above this would be thousands of years, so they are in a finer unit.
_MAX_TYPICAL_SECONDS = 1e11
_YEARS_1_TO_9999 = np.array(["0001", "10000"], "datetime64[s]")
# The most characters in an offset from UTC, as in "+01:00".
_MAX_OFFSET_LENGTH = 6
# What may be the name of a zone, such as "EST", "Japan" or "Etc/GMT+5".
_WORD = r"[A-Za-z]+/[A-Za-z][\w/+-]*|[A-Za-z]{2,}(?:\d[A-Z]{3})?"


def parse_since_epoch(cells: pd.Series, epoch: str) -> Times:
    """Return the times that "unix" or "excel" numbers stand for. The first are in UTC."""
    start, seconds_per_unit = EPOCHS[epoch]
    origin = np.datetime64(start, "s")
    is_unix = epoch == "unix"
    seconds = to_floats(cells) * seconds_per_unit
    if is_unix:
        seconds = seconds / unix_units_per_second(seconds)
    first, last = (_YEARS_1_TO_9999 - origin).astype(float)
    seconds[(seconds < first) | (seconds >= last)] = np.nan
    # A spreadsheet's fraction of a day is good to a few microseconds.
    times = Times.from_clock(origin + to_duration(seconds.round(6 if is_unix else 3)))
    return times._replace(offset=to_duration(0 * seconds)) if is_unix else times


def to_floats(cells: pd.Series) -> Array:
    """Return the finite numbers [N] in some cells, with either decimal mark, and NaN for others."""
    try:
        numbers = cells.astype(float).to_numpy()
    except (TypeError, ValueError):
        texts = tidy(cells.dropna().astype(str)).str.replace(",", ".")
        numbers = np.full(len(cells), np.nan)
        numbers[cells.notna()] = pd.to_numeric(texts, errors="coerce")
    return np.where(np.isfinite(numbers), numbers, np.nan)


def unix_units_per_second(numbers: Array) -> int:
    """Return the key of `UNIX_UNITS` that the size of some numbers [N] shows."""
    sizes = np.abs(numbers[~np.isnan(numbers)])
    typical = np.median(sizes) if sizes.size else 0
    return next((count for count in UNIX_UNITS if typical <= count * _MAX_TYPICAL_SECONDS), 1)


def parse_in_format(texts: pd.Series, title: str, date_format: str, timezone: str | None) -> Times:
    """Return the times in a user's format. One of the date alone leaves the clock to be found."""
    mixes_clocks = "%p" in date_format and "%H" in date_format
    has_lone_minute = "%M" in date_format and not re.search("%[HI]", date_format)
    if mixes_clocks or has_lone_minute:
        raise ValueError(
            f"`date_format` is {date_format!r}, but %m is the month and %M the minute, and %p "
            f"needs its hour as %I. Write it as {EXAMPLE_FORMAT}."
        )
    texts = with_leading_zeros(texts, date_format)
    try:
        if not re.search("%[HIXTc]", date_format):
            return parse_date_and_clock(texts, title, date_format, timezone)
        if date_format.endswith("%z"):
            times = _parse_with_final_offset(texts, title, date_format)
        elif re.search("%[zZ]", date_format):
            times = _parse_with_zones(texts, title, date_format, timezone)
        else:
            times = Times.from_clock(_parse_untidy(texts, date_format))
    except (re.error, ValueError) as error:
        raise ValueError(
            f"`date_format` is no format ({error}). Write it as {EXAMPLE_FORMAT}."
        ) from None
    if re.search("%[Yycx]", date_format):
        return times
    return times._replace(clock=NO_DATE + (times.clock - midnight(times.clock)), has_dates=False)


def with_leading_zeros(texts: pd.Series, date_format: str) -> pd.Series:
    """Return texts with the zeros that spreadsheets drop from 0045, or from 01142018."""
    packed_clock = re.search("%H%M(%S)?$", date_format)
    if packed_clock:
        num_digits = len(packed_clock[0])
        texts = tidy(texts.fillna("")).str.replace(r"^(\d+)\.0+$", r"\1", regex=True)
        return texts.str.replace(r"\d+$", lambda match: match[0].zfill(num_digits), regex=True)
    if re.fullmatch("(%[dmYy]){3}", date_format):
        num_digits = 8 if "%Y" in date_format else 6
        texts = tidy(texts.fillna("")).str.replace(r"^(\d+)\.0+$", r"\1", regex=True)
        return texts.str.replace(rf"^(\d{{{num_digits - 1}}})$", r"0\1", regex=True)
    return texts


def _parse_untidy(texts: pd.Series, date_format: str) -> Array:
    """Return the times [N] in a format, in UTC if it has an offset. Only failures are tidied."""
    clock = to_datetimes(texts, date_format, utc=True)
    failed = np.flatnonzero(np.isnat(clock))
    clock[failed] = to_datetimes(tidy(texts.iloc[failed].fillna("")), date_format, utc=True)
    return clock


def _parse_with_final_offset(texts: pd.Series, title: str, date_format: str) -> Times:
    """Return the times in a format that ends in %z. pandas gives them in UTC, without offsets."""
    utc = _parse_untidy(texts, date_format)
    codes, ends = pd.factorize(texts.str[-_MAX_OFFSET_LENGTH:].fillna(""))
    zones = pd.Series(ends, dtype=object).str.extract(f"({OFFSET})$")[0].fillna("Z")
    times = with_zones(Times.from_clock(utc), pd.Categorical(zones)[codes], title, None)
    return times._replace(clock=utc + times.offset)


def _parse_with_zones(
    texts: pd.Series, title: str, date_format: str, timezone: str | None
) -> Times:
    """Return the times in a format with %Z or %z, for which each likely word is tried in turn."""
    texts = tidy(texts.fillna(""))
    pattern = r"[-+]\d\d:?\d\d|Z" if "%z" in date_format else _WORD
    words = sorted(set(re.findall(pattern, " ".join(texts))))
    clock = np.full(len(texts), NO_TIME)
    codes = np.full(len(texts), -1)
    for code, word in enumerate(words):
        pending = np.flatnonzero(np.isnat(clock))
        chosen = pending[texts.iloc[pending].str.contains(word, regex=False).to_numpy(bool)]
        clock[chosen] = to_datetimes(texts.iloc[chosen], re.sub("%[zZ]", word, date_format))
        codes[chosen[~np.isnat(clock[chosen])]] = code
    zones = pd.Categorical.from_codes(codes, words).remove_unused_categories()
    return with_zones(Times.from_clock(clock), zones, title, timezone)._replace(zone="UTC")
