"""Axes, places on them and the unit of a rate, in words."""

import calendar
import collections

import pandas as pd

from .axes import CYCLES, EAST, NORTH, Axis
from .base import Domain
from .sites import Sites


def axis_title(axis: Axis) -> str:
    """Return the name of an axis with its unit and time zone, such as "depth (km)"."""
    unit = axis.unit
    if axis.cycle:
        unit = f"time of {axis.cycle}"
    elif axis.origin:
        unit = ""
    notes = [note for note in (unit, axis.timezone) if note and note != axis.name]
    return f"{axis.name} ({', '.join(notes)})" if notes else axis.name


def place(axis: Axis, value: float) -> str:
    """Return a value on an axis as a date, a time, or a number with its unit."""
    if axis.origin:
        date = axis.to_dates(value)[0].tz_localize(None).round("s")
        return f"{date:%Y-%m-%d %H:%M:%S}".removesuffix(":00").removesuffix(" 00:00")
    if not axis.cycle:
        unit = "" if axis.unit == axis.name else axis.unit
        return f"{value:.7g} {unit}".rstrip()
    elapsed = pd.Timedelta(value % CYCLES[axis.cycle], "h" if axis.cycle == "day" else "D")
    # The year 2001 began on a Monday, and had 365 days.
    time = (pd.Timestamp("2001") + elapsed).round("min")
    if axis.cycle == "year":
        return f"{time.day} {calendar.month_abbr[time.month]}"
    if axis.cycle == "week":
        return f"{calendar.day_abbr[time.dayofweek]} {time:%H:%M}"
    return f"{time:%H:%M}"


def per_unit(domain: Domain) -> str:
    """Return what a rate on the domain is counted in, such as "per km² per day"."""
    powers = collections.Counter[str]()
    for axes, part in domain.parts():
        units = ["site"] if isinstance(part, Sites) else [axis.unit for axis in domain.axes[axes]]
        powers.update(units)
    powers["degree"] += powers.pop(EAST, 0) + powers.pop(NORTH, 0)
    return " ".join(
        f"per {_unit_to_power(unit, power)}" for unit, power in powers.most_common() if power
    )


def _unit_to_power(unit: str, power: int) -> str:
    if not unit:
        return {1: "unit", 2: "unit area"}.get(power, "unit volume")
    if power == 1:
        return unit
    base = unit if unit.isalpha() else f"({unit})"
    return base + {2: "²", 3: "³"}.get(power, f"^{power}")
