"""Reading one column as times, by the parser that suits its cells."""

import numpy as np
import pandas as pd

from ..._core.checks import Array
from ...domains.axes import as_timezone
from .cell_texts import SAMPLE_SIZE, distinct_texts, sample_texts
from .time_formats import EPOCHS, parse_in_format, parse_since_epoch
from .time_texts import parse_texts
from .times import EXAMPLE_FORMAT, NO_TIME, Times, midnight

# If a sample has fewer distinct cells than this share, finding them costs less than it saves.
_MAX_DISTINCT_SHARE = 0.99
# Two digits are read as 1969 to 2068, but these years are more likely a century earlier.
_DOUBTFUL_YEARS = np.array(["2051", "2069"], "datetime64[us]")
# Databases write the first and the last day of the calendar for an unknown date.
_PLACEHOLDER_DAYS = np.array(["0001-01-01", "9999-12-31"], "datetime64[us]")
# A few dates that are centuries from the recent years of all others are slips, as 0202 for 2020.
_RECENT_YEARS = np.array(["1900", "2100"], "datetime64[us]")
_MAX_SHARE_OF_SLIPS = 0.05
_MODERN_YEARS = np.array(["1678", "2262"], "datetime64[us]")


def parse_times(
    cells: pd.Series, title: str, date_format: str | None, timezone: str | None = None
) -> Times:
    """
    Return the times in a column, or raise an error if it has none or they are in doubt.

    :param cells: texts, categories, numbers or datetimes.
    :param title: the column's name, for messages.
    :param date_format: the user's. By default the format is found from the cells.
    :param timezone: the user's, which may explain the abbreviation of a zone.
    """
    if cells.dtype.kind == "M":
        times = _from_datetimes(pd.DatetimeIndex(cells))
    elif date_format in EPOCHS:
        times = parse_since_epoch(cells, date_format)
    elif _holds_distinct_texts(cells):
        times = _parse_texts(cells, title, date_format, timezone)
    else:
        codes, texts = distinct_texts(cells)
        times = _parse_texts(texts, title, date_format, timezone).take(codes)
    if np.isnat(times.clock).all():
        example = next(iter(sample_texts(cells)), "")
        raise ValueError(
            f"Nothing in the column {title!r} could be read as a date or a time, such as "
            f"{example!r}. Give its format, as in {EXAMPLE_FORMAT}."
        )
    return times._replace(clock=_without_false_dates(times.clock))


def _from_datetimes(dates: pd.DatetimeIndex) -> Times:
    """Return the times of a typed column. An axis of days keeps its zone, if that has a name."""
    dates = dates.as_unit("us")
    times = Times.from_clock(dates.tz_localize(None).to_numpy())
    if dates.tz is None:
        return times
    times = times._replace(offset=times.clock - dates.tz_convert(None).to_numpy())
    try:
        as_timezone(str(dates.tz))
    except ValueError:
        return times
    return times._replace(zone=str(dates.tz))


def _holds_distinct_texts(cells: pd.Series) -> bool:
    """Return whether a long column holds only texts, of which few are repeated."""
    if len(cells) <= SAMPLE_SIZE or isinstance(cells.dtype, pd.CategoricalDtype):
        return False
    sample = sample_texts(cells)
    are_distinct = sample.nunique() > _MAX_DISTINCT_SHARE * len(sample)
    return are_distinct and pd.api.types.infer_dtype(cells) == "string"


def _parse_texts(
    texts: pd.Series, title: str, date_format: str | None, timezone: str | None
) -> Times:
    """Return the times in texts, and refuse late years that were not written in full."""
    if date_format is None:
        times = parse_texts(texts, title, timezone)
    else:
        times = parse_in_format(texts, title, date_format, timezone)
    late = texts[_is_between(times.clock, _DOUBTFUL_YEARS)]
    doubtful = late[~late.str.contains(r"20[56]\d")]
    if len(doubtful):
        raise ValueError(
            f"In the column {title!r}, the century of {doubtful.iloc[0]!r} is in doubt. "
            "Write the years with four digits."
        )
    return times


def _without_false_dates(clock: Array) -> Array:
    """Return times [N] with NaT for the placeholders and slips among modern dates."""
    is_modern = _is_between(clock, _MODERN_YEARS)
    others = clock[~is_modern & ~np.isnat(clock)]
    if others.size == 0 or not is_modern.any():
        return clock
    num_remote = np.count_nonzero(~np.isin(midnight(others), _PLACEHOLDER_DAYS))
    are_few = num_remote <= _MAX_SHARE_OF_SLIPS * is_modern.sum()
    if num_remote == 0 or (are_few and _is_between(clock[is_modern], _RECENT_YEARS).all()):
        return np.where(is_modern, clock, NO_TIME)
    return clock


def _is_between(clock: Array, ends: Array) -> Array:
    return (clock >= ends[0]) & (clock < ends[1])
