"""Axes, places on them and the unit of a rate, in words."""

import calendar
import collections
import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._core.checks import Array
from .axes import CYCLES, EAST, NORTH, Axis
from .base import Domain
from .crs import length_unit, to_degrees
from .sites import Sites

KM_PER_DEGREE = 111.2
# A window of at least so many km² has its rates shown per km².
_MIN_AREA_FOR_KM = 0.1
# From so many km², as for a continent, they are shown per million km².
_MIN_AREA_FOR_MILLIONS = 5e6
# A place is named to this share of its map.
PLACE_PRECISION = 3e-3
# One factor turns square degrees into km² only if their area varies by less than this ratio.
_MAX_AREA_RATIO = 1.02


class ShownUnit(NamedTuple):
    """
    The unit in which a rate is shown to a reader.

    :ivar factor: what a model's rate is multiplied by.
    :ivar text: the unit in words, such as "per km² per day".
    :ivar square_km: the km² in that unit's area, or None if the model's own unit is shown.
    """

    factor: float
    text: str
    square_km: float | None = None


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
        return date.isoformat(" ").removesuffix(":00").removesuffix(" 00:00")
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


def place_on_earth(domain: Domain, point: Array) -> str:
    """Return the latitude and longitude of a point [2] on a map, or "" if they are unknown."""
    if domain.crs is None:
        return ""
    nearby = point + PLACE_PRECISION * domain.bounds.extent[:2]
    here, there = to_degrees(np.array([point, nearby]), domain.crs)
    if np.isnan(here).any():
        return ""
    step = np.fmin(abs(there[1] - here[1]), 0.1) or 0.1
    east, north = here.round(math.ceil(-math.log10(step)))
    return f"{latitude_text(north)}, {longitude_text(east)}"


def longitude_text(degrees: float) -> str:
    """Return a longitude in words, such as "170°W" for 190."""
    wrapped = round((degrees + 180) % 360 - 180, 9)
    return _degree_text(wrapped, "" if abs(wrapped) == 180 else "WE")


def latitude_text(degrees: float) -> str:
    """Return a latitude in words, such as "33.9°S"."""
    return _degree_text(round(degrees, 9), "SN")


def _degree_text(degrees: float, sides: str) -> str:
    side = sides[int(degrees > 0)] if degrees and sides else ""
    return f"{np.format_float_positional(abs(float(degrees)), trim='-')}°{side}"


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


def shown_unit(domain: Domain) -> ShownUnit:
    """Return the unit for pictures: per km² where a map's system allows, or else the model's."""
    area = _square_km_per_unit(domain)
    whole = 0.0 if area is None else area * np.prod(domain.bounds.extent[:2])
    if area is None or whole < _MIN_AREA_FOR_KM:
        return ShownUnit(1.0, per_unit(domain))
    axes = [Axis("east", "km"), Axis("north", "km"), *domain.axes[2:]]
    text = per_unit(domain.with_axes(axes))
    if whole < _MIN_AREA_FOR_MILLIONS:
        return ShownUnit(1 / area, text, 1.0)
    return ShownUnit(1e6 / area, re.sub("km(?=[²³])", "million km", text, count=1), 1e6)


def square_degree_areas(south: float, north: float) -> Array:
    """Return the least and the greatest km² of a square degree between two latitudes, [2]."""
    latitudes = np.clip([south, north, np.clip(0, south, north)], -90, 90)
    areas = KM_PER_DEGREE**2 * np.cos(np.radians(latitudes))
    return np.array([areas.min(), areas.max()])


def _square_km_per_unit(domain: Domain) -> float | None:
    """Return the km² in a unit of area, if the first axes have a system and are no sites."""
    _, first_part = domain.parts()[0]
    if domain.crs is None or isinstance(first_part, Sites):
        return None
    if domain.crs.is_projected:
        return (length_unit(domain.crs)[1] / 1000) ** 2
    least, greatest = square_degree_areas(domain.bounds.lower[1], domain.bounds.upper[1])
    return (least + greatest) / 2 if greatest < _MAX_AREA_RATIO * least else None


def _unit_to_power(unit: str, power: int) -> str:
    if not unit:
        return {1: "unit", 2: "unit area"}.get(power, "unit volume")
    if power == 1:
        return unit
    base = unit if unit.isalpha() else f"({unit})"
    return base + {2: "²", 3: "³"}.get(power, f"^{power}")
