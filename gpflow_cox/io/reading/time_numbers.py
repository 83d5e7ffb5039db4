"""Recognising plain numbers that stand for dates or for times of day."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.checks import Array
from .cell_texts import sample_texts
from .time_formats import UNIX_UNITS, to_floats, unix_units_per_second, with_leading_zeros
from .times import to_datetimes

# The share of the numbers that must fit a guess. The others may be placeholders or slips.
_MIN_SHARE = 0.95
# The ranges of likely dates. They start well above zero, where the clock of a recording starts.
_UNIX_SECONDS = (3e8, 4.1e9)  # From 1979 to 2099.
_EXCEL_DAYS = (20_000, 55_000)  # From 1954 to 2050.
_PACKED_YEARS = (1800, 2099)
# The formats of dates without marks between their parts, by their number of digits.
_PACKED_DATES = {
    6: ["%Y%m"],
    8: ["%Y%m%d", "%m%d%Y", "%d%m%Y"],
    10: ["%Y%m%d%H"],
    12: ["%Y%m%d%H%M"],
    14: ["%Y%m%d%H%M%S"],
}
# Three in five whole numbers end as minutes can, so so many distinct ones seldom do by chance.
_MIN_CLOCKS_AS_EVIDENCE = 10
# Numbers that stay within fewer hundreds, as years do, are no evidence of hours either.
_MIN_HOURS_AS_EVIDENCE = 4


class Guess(NamedTuple):
    """
    What some numbers seem to be.

    :ivar meaning: in words, such as "seconds since 1970 in UTC".
    :ivar date_formats: the `date_format` that reads them so, or several if they fit as well.
    """

    meaning: str
    date_formats: tuple[str, ...]

    @property
    def arguments(self) -> str:
        """The formats as a message gives them."""
        return " or ".join(f'`date_format="{text}"`' for text in self.date_formats)


def plain_time_cautions(cells: pd.Series, title: str) -> tuple[str, ...]:
    """Return a caution if a column of `time` that is read as plain numbers seems to be more."""
    guess = guess_dates(cells)
    if guess is None and _is_evidence_of_clock(sample_texts(cells)):
        guess = guess_clock(cells)
    if guess is None:
        return ()
    return (
        f"The column {title!r} was read as plain numbers, but looks like {guess.meaning}. To read "
        f"it so, pass {guess.arguments}.",
    )


def guess_dates(cells: pd.Series) -> Guess | None:
    """Return the kind of dates that a column of numbers seems to hold, if any."""
    texts = sample_texts(cells)
    numbers = to_floats(texts)
    numbers = numbers[~np.isnan(numbers)]
    if len(numbers) <= len(texts) / 2:
        return None
    date_formats = _packed_formats(numbers)
    if date_formats:
        return Guess("dates without marks between their parts", date_formats)
    units_per_second = unix_units_per_second(numbers)
    seconds = numbers / units_per_second
    # No recording's clock reaches the size of the finer units, so those may also be early dates.
    earliest = _UNIX_SECONDS[0] if units_per_second == 1 else -_UNIX_SECONDS[1]
    is_typical = _UNIX_SECONDS[0] <= np.median(np.abs(seconds))
    if is_typical and _are_within(seconds, earliest, _UNIX_SECONDS[1]):
        return Guess(f"{UNIX_UNITS[units_per_second]} since 1970 in UTC", ("unix",))
    if _are_within(numbers, *_EXCEL_DAYS):
        return Guess("a spreadsheet's days since 1900", ("excel",))
    return None


def guess_clock(cells: pd.Series) -> Guess | None:
    """Return the kind of packed times of day, such as 1830, that a column seems to hold, if any."""
    texts = sample_texts(cells)
    numbers = to_floats(texts)
    numbers = numbers[~np.isnan(numbers)]
    if len(numbers) == 0 or np.any(numbers % 1):
        return None
    num_padded_digits = _padded_length(texts)
    # Without leading zeros, small numbers are hours.
    if not num_padded_digits and np.median(numbers) < 100:
        return None
    has_seconds = num_padded_digits > 4 or np.median(numbers) > 2400
    hours_and_minutes = numbers // 100 if has_seconds else numbers
    is_valid = (numbers >= 0) & (numbers % 100 < 60)
    is_valid &= (hours_and_minutes <= 2400) & (hours_and_minutes % 100 < 60)
    if is_valid.mean() < _MIN_SHARE:
        return None
    if has_seconds:
        return Guess("times of day, with 183000 for 18:30:00", ("%H%M%S",))
    return Guess("times of day, with 1830 for 18:30", ("%H%M",))


def _is_evidence_of_clock(texts: pd.Series) -> bool:
    """Return whether ordinary numbers would be unlikely to pass for times of day as these do."""
    distinct = np.unique(to_floats(texts.drop_duplicates()))
    distinct = distinct[~np.isnan(distinct)]
    if len(distinct) < _MIN_CLOCKS_AS_EVIDENCE:
        return False
    hours = distinct // (10_000 if np.median(distinct) > 2400 else 100)
    return _padded_length(texts) > 0 or len(np.unique(hours)) >= _MIN_HOURS_AS_EVIDENCE


def _padded_length(texts: pd.Series) -> int:
    """Return the most digits in numbers that have leading zeros and are too long for an hour."""
    return max(map(len, texts[texts.str.fullmatch(r"0\d{2,5}")]), default=0)


def _packed_formats(numbers: Array) -> tuple[str, ...]:
    """Return the formats without marks that make likely dates of the most of some numbers [N]."""
    if np.any(numbers % 1):
        return ()
    texts = pd.Series([f"{number:.0f}" for number in numbers], dtype=object)
    num_digits = int(texts.str.len().median())
    shares = {}
    # The first digit may be a zero that was dropped.
    for date_format in _PACKED_DATES.get(8 if num_digits == 7 else num_digits, []):
        dates = pd.DatetimeIndex(to_datetimes(with_leading_zeros(texts, date_format), date_format))
        is_likely = (dates.year >= _PACKED_YEARS[0]) & (dates.year <= _PACKED_YEARS[1])
        # pandas also takes one digit for a part, which these formats must not.
        is_exact = dates.strftime(date_format).fillna("").str.lstrip("0") == texts
        shares[date_format] = np.mean(is_likely & is_exact)
    best = max([_MIN_SHARE, *shares.values()])
    return tuple(date_format for date_format, share in shares.items() if share == best)


def _are_within(numbers: Array, low: float, high: float) -> bool:
    return bool(np.mean((numbers >= low) & (numbers <= high)) >= _MIN_SHARE)
