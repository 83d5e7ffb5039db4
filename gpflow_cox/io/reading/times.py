"""
The times in a column, and what their parsers share.

Times are held in microseconds, which reach every year from 1 to 9999.
"""

import contextlib
import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.checks import Array
from ...domains.axes import localised
from .cell_texts import sample_texts

NO_TIME = np.datetime64("NaT", "us")
NO_OFFSET = np.timedelta64("NaT", "us")
# The date that a time of day is given if it has none.
NO_DATE = np.datetime64("1970-01-01", "us")
EXAMPLE_FORMAT = '`date_format="%d/%m/%Y %H:%M"`'

# Before release 3, pandas parses only the years from 1678 to 2261.
_PANDAS_PARSES_ALL_YEARS = int(pd.__version__.split(".")[0]) >= 3


class Times(NamedTuple):
    """
    The N times in a column, with NaT for what is missing.

    :ivar clock: the date and time as written, [N]. A time without a date is on `NO_DATE`.
    :ivar offset: the offset from UTC where one is written, [N].
    :ivar is_date_only: which cells have no time of day, [N].
    :ivar has_dates: False if the column holds only times of day.
    :ivar zone: the zone for an axis of days, if that is not to be the first offset.
    :ivar cautions: what was assumed.
    """

    clock: Array
    offset: Array
    is_date_only: Array
    has_dates: bool = True
    zone: str | None = None
    cautions: tuple[str, ...] = ()

    @classmethod
    def from_clock(cls, clock: Array) -> "Times":
        """Return times that each have a time of day and no offset."""
        return cls(clock, np.full(len(clock), NO_OFFSET), np.zeros(len(clock), bool))

    def take(self, positions: Array) -> "Times":
        """Return the times at some positions."""
        return self._replace(
            clock=self.clock[positions],
            offset=self.offset[positions],
            is_date_only=self.is_date_only[positions],
        )

    def in_zone(self, zone: datetime.tzinfo | None) -> pd.DatetimeIndex:
        """Return the times in a zone. Those without an offset are taken to be in it already."""
        utc = self.clock - self.offset
        is_local = np.isnat(self.offset)
        local = localised(pd.DatetimeIndex(self.clock[is_local]), zone)
        utc[is_local] = local.tz_convert(None).to_numpy()
        return pd.DatetimeIndex(utc).tz_localize("UTC").tz_convert(zone)


def looks_like_times(cells: pd.Series) -> bool:
    """Return whether most of a column is written as dates or times are, rather than as numbers."""
    if cells.dtype.kind in "Mfiub":
        return cells.dtype.kind == "M"
    sample = sample_texts(cells)
    signs = r"\d:\d\d|\d[-/](?:\d{1,2}|\d{4})\b|\d\.\s?\d{1,2}\.\s?\d{2}|\d.*[a-z]{3}|[a-z]{3}.*\d"
    return not sample.empty and sample.str.contains(signs, case=False).mean() > 0.5


def to_datetimes(texts: pd.Series, date_format: str, *, utc: bool = False) -> Array:
    """Return the times [N] in a format, without a zone, and NaT for texts that it does not fit."""
    parsed = pd.to_datetime(texts, format=date_format, errors="coerce", utc=utc, cache=False)
    times = parsed.dt.tz_localize(None).to_numpy().astype("datetime64[us]")
    # pandas takes two words for the present moment, whatever the format.
    present = np.flatnonzero(np.abs(times - np.datetime64("now")) < np.timedelta64(1, "D"))
    times[present[texts.iloc[present].isin(["now", "today"])]] = NO_TIME
    if not _PANDAS_PARSES_ALL_YEARS and "%Y" in date_format:
        failed = np.flatnonzero(np.isnat(times))
        for position, text in zip(failed, texts.iloc[failed], strict=True):
            with contextlib.suppress(OverflowError, TypeError, ValueError):
                time = datetime.datetime.strptime(text, date_format)
                offset = time.utcoffset() or datetime.timedelta()
                times[position] = time.replace(tzinfo=None) - offset
    # Databases write the year 0 for an unknown date.
    times[times < np.datetime64("0001-01-01")] = NO_TIME
    return times


def to_duration(seconds: Array) -> Array:
    """Return numbers of seconds [N] as durations, to the microsecond. NaN becomes NaT."""
    return np.round(seconds * 1e6).astype("timedelta64[us]")


def midnight(clock: Array) -> Array:
    """Return the start [N] of each time's day."""
    return clock.astype("datetime64[D]").astype(clock.dtype)
