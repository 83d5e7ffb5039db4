"""What the numbers on an axis stand for. It labels plots and files, and never changes a fit."""

import datetime
import re
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Literal

import numpy as np
import pandas as pd

from .._core.checks import Array, ArrayLike, as_choice, as_floats
from .crs import as_crs
from .projection import LocalProjection

# The units of longitude and latitude.
EAST = "°E"
NORTH = "°N"
# The length of each cycle: the first in hours, and the others in days.
CYCLES = {"day": 24, "week": 7, "year": 365}
# Times are held in microseconds, which reach from the year 1 to 9999. Nanoseconds span 292 years.
DAY = pd.Timedelta(days=1).as_unit("us")
# pandas knows a named zone's offsets only in these years, and makes up others.
_YEARS_OF_ZONES = (1678, 9998)


def as_timezone(value: object) -> datetime.tzinfo | None:
    """Return the `tzinfo` of a user's `timezone`, or None if there is none."""
    try:
        # pandas would drop the minutes of an offset without a colon.
        if not isinstance(value, str | None) or re.search(r"[-+]\d{3}", value or ""):
            raise TypeError
        return pd.Timestamp(0, tz=value).tzinfo
    except (LookupError, OSError, TypeError, ValueError):
        raise ValueError(
            f'`timezone` must be a name such as "Europe/Lisbon" or "UTC+02:00"; got {value!r}.'
        ) from None


def localised(times: pd.DatetimeIndex, zone: str | datetime.tzinfo | None) -> pd.DatetimeIndex:
    """
    Return the times in a zone.

    A time that the clock showed twice is taken as the first, and one that it skipped moves forward.
    """
    tzinfo = as_timezone(zone) if isinstance(zone, str) else zone
    first, last = _YEARS_OF_ZONES
    has_fixed_offset = tzinfo is None or tzinfo.utcoffset(None) is not None
    if not has_fixed_offset and (times.min().year < first or times.max().year > last):
        raise ValueError(
            f"The clock of {zone} is known only for the years {first} to {last}. Leave out "
            '`timezone`, or give a fixed offset such as "UTC+01:00".'
        )
    if times.tz is not None:
        return times.tz_convert(zone)
    is_first = np.ones(len(times), bool)
    return times.tz_localize(zone, ambiguous=is_first, nonexistent="shift_forward")


@dataclass(frozen=True)
class Axis:
    """
    The name and unit of an axis. `read_events` makes these, and `domain.with_axes` takes them.

    For example, an axis of dates counts the days from its origin:

    >>> date = gc.Axis("date", origin="2024-01-01")
    >>> date.from_dates(["2024-01-31 18:00"]).tolist()
    [30.75]
    >>> gc.Box(0, 366).with_axes([date]).axes[0].unit
    'day'

    :ivar name: what plots and files call the axis.
    :ivar unit: the unit of its numbers. An axis with an `origin` or a `cycle` sets its own.
    :ivar origin: for an axis of dates, the time from which it counts days, in ISO 8601.
    :ivar cycle: for an axis that is the hour of the "day", or the day of the "week" or "year".
    :ivar timezone: the zone of the clock, on an axis with an `origin` or a `cycle`.
    :ivar projection: for two neighbouring axes in km, the map that made them.
    :ivar columns: the columns of the file that the axis was read from.
    :ivar crs: for the first two axes, their coordinate system, such as "EPSG:27700". With a
        `projection` it is the system that the events had before they were projected.
    """

    name: str
    unit: str = ""
    _: KW_ONLY
    origin: str | None = None
    cycle: Literal["day", "week", "year"] | None = None
    timezone: str | None = None
    projection: LocalProjection | None = None
    columns: tuple[str, ...] = ()
    crs: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not isinstance(self.unit, str):
            raise TypeError(f"`name` and `unit` must be text; got {self.name!r} and {self.unit!r}.")
        as_choice(self.cycle, [None, *CYCLES], "cycle")
        as_timezone(self.timezone)
        if self.crs is not None:
            object.__setattr__(self, "crs", as_crs(self.crs, "crs"))
        if self.origin is not None:
            try:
                object.__setattr__(self, "origin", pd.Timestamp(str(self.origin)).isoformat())
            except ValueError:
                raise ValueError(
                    f'`origin` must be a date such as "2024-01-31"; got {self.origin!r}.'
                ) from None
        if self.is_time:
            unit = "hour" if self.cycle == "day" else "day"
            if self.unit not in ("", unit) or (self.origin and self.cycle):
                raise ValueError(
                    f"With either an `origin` or a `cycle`, the `unit` is the {unit}. Leave it out."
                )
            object.__setattr__(self, "unit", unit)

    def __repr__(self) -> str:
        names = [field.name for field in fields(self) if field.name != "crs" or self.crs]
        return f"Axis({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"

    @property
    def is_time(self) -> bool:
        """Whether the axis has an `origin` or a `cycle`."""
        return bool(self.origin or self.cycle)

    def from_dates(self, dates: object) -> Array:
        """
        Return the places [N] of some times on an axis with an `origin` or a `cycle`.

        :param dates: datetimes or ISO 8601 texts. Those without a zone are in `timezone`.
        """
        if not self.is_time:
            raise ValueError(f"The axis {self.name!r} holds plain numbers. Pass numbers for it.")
        times = _as_times(dates)
        if self.origin is not None:
            # Without a zone of its own, the axis goes by the clock as written.
            times = localised(times, self.timezone) if self.timezone else times.tz_localize(None)
            return np.array((times - self._start()) / DAY)
        if times.tz is not None:
            times = times.tz_convert(self.timezone or times.tz).tz_localize(None)
        since_midnight = times - times.normalize()
        if self.cycle == "day":
            return np.array(since_midnight / pd.Timedelta(hours=1))
        share_of_day = np.array(since_midnight / DAY)
        if self.cycle == "week":
            return np.array(times.dayofweek + share_of_day)
        days_in_year = np.where(times.is_leap_year, 366, 365)
        return np.array(times.dayofyear - 1 + share_of_day) * 365 / days_in_year

    def to_dates(self, values: ArrayLike) -> pd.DatetimeIndex:
        """Return the times at places [N] on an axis with an `origin`, to the millisecond."""
        if self.origin is None:
            raise ValueError(f"The axis {self.name!r} has no `origin`, so it holds no dates.")
        milliseconds = np.round(np.ravel(as_floats(values, "values")) * 86_400_000)
        return self._start() + pd.TimedeltaIndex(milliseconds.astype("timedelta64[ms]"))

    def _start(self) -> pd.Timestamp:
        return localised(parse_iso([self.origin]), self.timezone)[0]


def parse_iso(values: Any) -> pd.DatetimeIndex:
    """Return some datetimes or ISO 8601 texts as times in microseconds."""
    if pd.api.types.is_datetime64_any_dtype(values):
        return pd.DatetimeIndex(values).as_unit("us")
    try:
        return pd.DatetimeIndex(pd.to_datetime(values, format="ISO8601")).as_unit("us")
    except pd.errors.OutOfBoundsDatetime:
        # Before release 3, pandas converts times outside 1678 to 2261 only one by one.
        times = [pd.Timestamp(value) for value in np.array(values, object)]
        clock = np.array([time.asm8 for time in times], "datetime64[us]")
        if times[0].tz is None:
            return pd.DatetimeIndex(clock)
        return pd.DatetimeIndex(clock, tz="UTC").tz_convert(times[0].tz)


def _as_times(dates: Any) -> pd.DatetimeIndex:
    """Return a user's `dates`, of which there may be just one. Numbers are refused."""
    try:
        values = dates if np.ndim(dates) else [dates]
        if not isinstance(values, pd.DatetimeIndex) and np.asarray(values).dtype.kind in "fiu":
            raise TypeError
        return parse_iso(values)
    except (TypeError, ValueError):
        raise ValueError(
            '`dates` must be datetimes, or texts such as "2024-01-31 18:30", in one time zone; '
            f"got {dates!r}."
        ) from None
