"""Numbers, places and times as the report writes them."""

import calendar
import math

from .._core.checks import Array
from ..domains import Axis, Domain
from ..domains.wording import PLACE_PRECISION, place, place_on_earth
from ..plotting.colours import plain_number

# In days.
_MINUTE = 1 / 1440


def number(value: float) -> str:
    """Return a number to three digits, such as "12,300" or "0.0457"."""
    if math.isfinite(value):
        return plain_number(value)
    return "unknown" if math.isnan(value) else "∞"


def count(value: float) -> str:
    """Return a number of events, with a decimal only if it is small."""
    if not math.isfinite(value):
        return number(value)
    return f"{value:,.0f}" if value >= 10 else f"{value:.1f}".removesuffix(".0")


def percent(share: float) -> str:
    """Return a share such as "12%" or "0.35%"."""
    return f"{share:.0%}" if share >= 0.1 else f"{number(float(f'{100 * share:.2g}'))}%"


def plural(size: int, noun: str) -> str:
    """Return a number with its noun, such as "1 event" or "1,200 events"."""
    return f"{size:,} {noun}{'' if size == 1 else 's'}"


def num_decimals(step: float) -> int:
    """Return how many decimals tell apart numbers that differ by a step."""
    return max(math.ceil(-math.log10(step)), 0)


def axis_name(axis: Axis) -> str:
    """Return what a reader would call an axis. One of time is not named after its column."""
    if axis.cycle:
        return f"Time of {axis.cycle}"
    return "Time" if axis.origin else axis.name


def length_on(axis: Axis, length: float) -> str:
    """Return a length on an axis as it follows "each", such as "day" or "6 hours"."""
    if not axis.is_time:
        return f"{number(length)} {axis.unit}".rstrip()
    unit = axis.unit
    if unit == "day" and length < 1:
        unit = "hour"
        length *= 24
    return unit if number(length) == "1" else f"{number(length)} {unit}s"


def value_on(axis: Axis, value: float, step: float) -> str:
    """Return a value on an axis, no more exactly than cells of this length call for."""
    if axis.origin:
        date = axis.to_dates(value)[0]
        day = f"{date.day} {date:%b %Y}"
        if step >= 1:
            return day
        return f"{day} {date:%H:%M}" if step >= _MINUTE else f"{day} {date:%H:%M:%S}"
    if axis.cycle:
        return place(axis, value)
    # A unit such as "100 m" would read as part of the number.
    unit = "" if axis.unit == axis.name or axis.unit[:1].isdigit() else axis.unit
    decimals = num_decimals(step / 2)
    # Adding 0 turns a negative zero into a plain one.
    return f"{round(value, decimals) + 0.0:.{decimals}f} {unit}".rstrip()


def named_value(axis: Axis, value: float, step: float) -> str:
    """Return `value_on`, after the name of the axis unless it is one of time."""
    text = value_on(axis, value, step)
    return text if axis.is_time else f"{axis.name} {text}"


def interval_on(axis: Axis, low: float, high: float) -> str:
    """Return an interval on an axis, such as "3 Mar 2024 to 9 Mar 2024"."""
    step = round(high - low, 9) or high - low
    if axis.cycle == "week" and step == 1 and low == round(low):
        return calendar.day_name[round(low) % 7]
    if step >= 1 and (axis.origin or axis.cycle == "year"):
        # An interval that ends at midnight holds nothing of the next day.
        high -= _MINUTE
    elif not axis.origin:
        step /= 10
    ends = dict.fromkeys(value_on(axis, end, step) for end in (low, high))
    text = " to ".join(ends)
    return text if axis.is_time else f"{axis.name} {text}"


def location(domain: Domain, point: Array) -> str:
    """Return a point [2] on the map, in latitude and longitude if those are known."""
    steps = PLACE_PRECISION * domain.bounds.extent[:2]
    return place_on_earth(domain, point) or ", ".join(map(named_value, domain.axes, point, steps))
