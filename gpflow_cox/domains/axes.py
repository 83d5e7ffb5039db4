"""What the numbers on an axis stand for. It labels plots and files, and never changes a fit."""

import functools
import re
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyproj

from .._core.checks import Array, as_choice, as_floats, as_number, as_points

EAST, NORTH = "°E", "°N"
CYCLES = {"day": 24, "week": 7, "year": 365}  # The first in hours, and the others in days.
DAY = pd.Timedelta(days=1)


def as_timezone(value: Any) -> Any:
    """The `tzinfo` of a user's `timezone`, or None."""
    try:
        # pandas would drop the minutes of an offset without a colon.
        if not isinstance(value, str | None) or re.search(r"[-+]\d{3}", value or ""):
            raise TypeError
        return pd.Timestamp(0, tz=value).tzinfo
    except (LookupError, OSError, TypeError, ValueError):
        raise ValueError(
            f'`timezone` must be a name such as "Europe/Lisbon" or "UTC+02:00"; got {value!r}.'
        ) from None


def localised(times: Any, zone: Any) -> Any:
    """Times in a zone. A clock's time that came twice is the first, and one skipped moves on."""
    if times.tz is not None:
        return times.tz_convert(zone)
    first = np.ones(len(times), bool)
    return times.tz_localize(zone, ambiguous=first, nonexistent="shift_forward")


@dataclass(frozen=True)
class LocalProjection:
    """
    Lambert's azimuthal equal-area map of WGS 84, in km east and north of a centre in degrees.

    Areas are exact. Distances are within 0.1% up to 500 km from the centre.
    """

    longitude: float
    latitude: float

    def __post_init__(self) -> None:
        for name in ("longitude", "latitude"):
            object.__setattr__(self, name, as_number(getattr(self, name), name))
        if abs(self.latitude) > 90:
            raise ValueError(f"`latitude` must lie between -90 and 90; got {self.latitude}.")

    def _apply(self, points: Any, *, inverse: bool) -> Array:
        points = as_points(points, 2, "points")
        x, y = points.T.tolist()
        mapped = np.column_stack(_map(self)(x, y, inverse=inverse))
        if (bad := np.flatnonzero(~np.isfinite(mapped).all(axis=1))).size:
            raise ValueError(
                f"{points[bad[0]].tolist()} in `points` is not on the map. Give "
                f"{'km east and north' if inverse else 'longitude and then latitude'}."
            )
        return mapped

    def to_kilometres(self, points: Any) -> Array:
        """From longitudes and latitudes [N, 2]."""
        return self._apply(points, inverse=False)

    def to_degrees(self, points: Any) -> Array:
        """From km east and north [N, 2]."""
        return self._apply(points, inverse=True)


@functools.lru_cache(8)
def _map(centre: LocalProjection) -> pyproj.Proj:
    origin: Any = {"lon_0": centre.longitude, "lat_0": centre.latitude}
    return pyproj.Proj(proj="laea", ellps="WGS84", units="km", **origin)


@dataclass(frozen=True)
class Axis:
    """
    The name and unit of an axis. `read_events` makes these, and `domain.with_axes` takes them.

    :ivar origin: for an axis of dates, the time from which it counts days, in ISO 8601.
    :ivar cycle: for one that is the hour of the "day", or the day of the "week" or "year".
    :ivar timezone: that of the clock on either.
    :ivar projection: for two neighbouring axes in km, the map that made them.
    :ivar columns: those of the file that it was read from.
    """

    name: str
    unit: str = ""
    _: KW_ONLY
    origin: str | None = None
    cycle: Literal["day", "week", "year"] | None = None
    timezone: str | None = None
    projection: LocalProjection | None = None
    columns: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not isinstance(self.unit, str):
            raise TypeError(f"`name` and `unit` must be text; got {self.name!r} and {self.unit!r}.")
        as_choice(self.cycle, [None, *CYCLES], "cycle")
        as_timezone(self.timezone)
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

    @property
    def is_time(self) -> bool:
        """Whether it has an `origin` or a `cycle`."""
        return bool(self.origin or self.cycle)

    def _start(self) -> pd.Timestamp:
        return localised(pd.DatetimeIndex([self.origin]), self.timezone)[0]

    def from_dates(self, dates: Any) -> Array:
        """The places [N] of datetimes or ISO 8601 texts. Those without a zone are in `timezone`."""
        if not self.is_time:
            raise ValueError(f"The axis {self.name!r} holds plain numbers. Pass numbers for it.")
        try:
            values = dates if np.ndim(dates) else [dates]
            if getattr(values, "dtype", np.asarray(values).dtype).kind in "fiu":
                raise TypeError
            times = pd.DatetimeIndex(pd.to_datetime(values, format="ISO8601"))
        except (TypeError, ValueError):
            raise ValueError(
                '`dates` must be datetimes, or texts such as "2024-01-31 18:30", in one time zone; '
                f"got {dates!r}."
            ) from None
        if self.origin is not None:
            # Without a zone of its own, the axis goes by the clock as written.
            times = localised(times, self.timezone) if self.timezone else times.tz_localize(None)
            return np.array((times - self._start()) / DAY)
        if times.tz is not None:
            times = times.tz_convert(self.timezone or times.tz).tz_localize(None)
        share = np.array((times - times.normalize()) / DAY)
        if self.cycle == "day":
            return np.array((times - times.normalize()) / pd.Timedelta(hours=1))
        if self.cycle == "week":
            return np.array(times.dayofweek + share)
        return np.array(times.dayofyear - 1 + share) * 365 / (365 + times.is_leap_year)

    def to_dates(self, values: Any) -> pd.DatetimeIndex:
        """The times at places [N] on an axis with an `origin`, to the millisecond."""
        if self.origin is None:
            raise ValueError(f"The axis {self.name!r} has no `origin`, so it holds no dates.")
        milliseconds = np.round(np.ravel(as_floats(values, "values")) * 86_400_000)
        return self._start() + pd.TimedeltaIndex(milliseconds.astype("timedelta64[ms]"))
