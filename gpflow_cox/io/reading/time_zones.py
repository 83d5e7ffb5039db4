"""Turning the offsets and the names of zones that follow times into offsets from UTC."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd

from ..._core.checks import Array
from ...domains.axes import as_timezone, localised
from .times import NO_OFFSET, NO_TIME, Times

OFFSET = r"Z|(?:UTC|GMT)?\s*[-+]\d\d(?::?\d\d)?|UTC|GMT"
ZONE_NAME = r"[A-Za-z]+/[\w/+-]+|[A-Z]{3,5}"

# The hours by which the usual abbreviations are ahead of UTC.
_ABBREVIATIONS = {
    **{"HST": -10, "AKST": -9, "AKDT": -8, "PST": -8, "PDT": -7, "MST": -7, "MDT": -6},
    **{"CST": -6, "CDT": -5, "EST": -5, "EDT": -4, "AST": -4, "ADT": -3, "NST": -3.5, "NDT": -2.5},
    **{"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3},
    **{"WAT": 1, "CAT": 2, "SAST": 2, "EAT": 3, "PKT": 5, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9},
    **{"AWST": 8, "ACST": 9.5, "ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}
# These also stand for the times of Arabia, Bangladesh, China, Cuba and the Philippines.
_AMBIGUOUS = {"AST", "BST", "CST", "CDT", "PST"}


def with_zones(times: Times, names: pd.Categorical, title: str, timezone: str | None) -> Times:
    """
    Return the times with the offsets that their zones give.

    A time in an unknown zone is unreadable, unless all are. Then they are taken as written.

    :param names: each time's offset or zone as written, or a missing value.
    :param timezone: the user's, whose own abbreviations come before the usual ones.
    """
    offset = np.full(len(names), NO_OFFSET)
    own_abbreviations = _abbreviations_of(timezone)
    cautions = []
    for code, name in enumerate(names.categories):
        is_named = names.codes == code
        zone = _zone_of(name, own_abbreviations)
        if zone is None and name.upper() in _ABBREVIATIONS:
            zone = datetime.timezone(datetime.timedelta(hours=_ABBREVIATIONS[name.upper()]))
            if name.upper() in _AMBIGUOUS:
                cautions.append(
                    f"In the column {title!r}, {name} was taken as {zone}. If it means another "
                    'zone, name that, as in `timezone="Asia/Shanghai"`.'
                )
        if zone is not None:
            offset[is_named] = _offsets_in(zone, times.clock[is_named])

    is_read = ~np.isnat(times.clock)
    is_unknown = is_read & np.isnat(offset) & (names.codes >= 0)
    clock = times.clock
    if is_unknown.any() and np.array_equal(is_unknown, is_read):
        cautions.append(
            f"In the column {title!r}, {names[is_unknown.argmax()]!r} names no one zone, so the "
            "times were taken as written, on the clock of any `timezone`."
        )
    elif is_unknown.any():
        clock = np.where(is_unknown, NO_TIME, clock)
    return times._replace(clock=clock, offset=offset, cautions=(*times.cautions, *cautions))


def _zone_of(name: str, abbreviations: dict[str, datetime.tzinfo]) -> datetime.tzinfo | None:
    """Return the zone of an offset, a name in the tz database or one of some abbreviations."""
    try:
        if re.fullmatch(OFFSET, name, re.IGNORECASE):
            match = re.search(r"([-+])(\d\d):?(\d\d)?", name)
            sign, hours, minutes = match.groups("0") if match else "+00"
            offset = datetime.timedelta(hours=int(hours), minutes=int(minutes))
            return datetime.timezone(-offset if sign == "-" else offset)
        return zoneinfo.ZoneInfo(name)
    except (LookupError, OSError, ValueError):
        return abbreviations.get(name.upper())


def _abbreviations_of(timezone: str | None) -> dict[str, datetime.tzinfo]:
    """Return the fixed zones of a zone's winter and summer, by their abbreviations."""
    if timezone is None:
        return {}
    seasons = localised(pd.DatetimeIndex(["2020-01-15", "2020-07-15"]), as_timezone(timezone))
    return {time.tzname(): datetime.timezone(time.utcoffset()) for time in seasons}


def _offsets_in(zone: datetime.tzinfo, clock: Array) -> Array | np.timedelta64:
    """Return the offsets from UTC of some times [N] on a zone's clock, or one if it is fixed."""
    if isinstance(zone, datetime.timezone):
        return np.timedelta64(zone.utcoffset(None))
    return clock - localised(pd.DatetimeIndex(clock), zone).tz_convert(None).to_numpy()
