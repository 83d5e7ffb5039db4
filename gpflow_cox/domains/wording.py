"""Axes, places on them and the unit of a rate, in words."""

import calendar
import collections

import pandas as pd

from .axes import CYCLES, EAST, NORTH, Axis
from .base import Domain
from .sites import Sites


def axis_title(axis: Axis) -> str:
    """Its name with its unit."""
    note = f"time of {axis.cycle}" if axis.cycle else "" if axis.origin else axis.unit
    note = ", ".join(own for own in (note, axis.timezone) if own and own != axis.name)
    return f"{axis.name} ({note})" if note else axis.name


def place(axis: Axis, value: float) -> str:
    """A value on an axis: a date, a time, or a number with its unit."""
    if axis.origin:
        text = f"{axis.to_dates(value)[0].tz_localize(None).round('s'):%Y-%m-%d %H:%M:%S}"
        return text.removesuffix(":00").removesuffix(" 00:00")
    if not axis.cycle:
        return f"{value:.7g} {axis.unit * (axis.unit != axis.name)}".rstrip()
    # The year 2001 began on a Monday, and had 365 days.
    unit = "h" if axis.cycle == "day" else "D"
    time = (pd.Timestamp("2001") + pd.Timedelta(value % CYCLES[axis.cycle], unit)).round("min")
    if axis.cycle == "year":
        return f"{time.day} {calendar.month_abbr[time.month]}"
    return f"{calendar.day_abbr[time.dayofweek]} " * (axis.cycle == "week") + f"{time:%H:%M}"


def per_unit(domain: Domain) -> str:
    """What a rate on the domain is counted in, such as "per km² per day"."""
    units = collections.Counter[str]()
    for axes, part in domain.parts():
        own = [axis.unit for axis in domain.axes[axes]]
        units.update(["site"] if isinstance(part, Sites) else own)
    units["degree"] += units.pop(EAST, 0) + units.pop(NORTH, 0)
    words = []
    for unit, count in sorted((+units).items(), key=lambda item: -item[1]):
        if not unit:
            words.append({1: "unit", 2: "unit area"}.get(count, "unit volume"))
        elif count == 1:
            words.append(unit)
        else:
            power = {2: "²", 3: "³"}.get(count, f"^{count}")
            words.append((unit if unit.isalpha() else f"({unit})") + power)
    return " ".join(f"per {word}" for word in words)
