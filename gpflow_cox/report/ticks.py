"""Round values along an axis, with their labels."""

import calendar
from typing import NamedTuple

import matplotlib.dates
import numpy as np
from matplotlib.ticker import MaxNLocator

from ..domains import Domain
from ..domains.axes import CYCLES, as_timezone
from ..domains.wording import place

# So many labels fit side by side on a phone.
_MAX_TICKS = 6


class Tick(NamedTuple):
    """A label, at a share of the way along an axis or a legend."""

    share: float
    label: str


def axis_ticks(domain: Domain, index: int) -> list[Tick]:
    """Return the ticks within the bounds of one of a domain's axes."""
    axis = domain.axes[index]
    low = domain.bounds.lower[index]
    high = domain.bounds.upper[index]
    if axis.origin:
        zone = as_timezone(axis.timezone or "UTC")
        locator = matplotlib.dates.AutoDateLocator(zone, minticks=3, maxticks=_MAX_TICKS + 1)
        origin = matplotlib.dates.date2num(axis.to_dates(0)[0])
        dates = locator.tick_values(*matplotlib.dates.num2date(origin + np.r_[low, high], zone))
        values = np.subtract(dates, origin)
        formats = ["%Y", "%b %Y", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
        at_starts = ["", "%b %Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"]
        formatter = matplotlib.dates.ConciseDateFormatter(locator, zone, formats, None, at_starts)
        labels = formatter.format_ticks(dates)
    elif axis.cycle == "day":
        values = np.arange(0, CYCLES["day"], 4)
        labels = [place(axis, hour) for hour in values]
    elif axis.cycle == "week":
        values = np.arange(CYCLES["week"]) + 0.5
        labels = list(calendar.day_abbr)
    elif axis.cycle == "year":
        values = (np.arange(0, 12, 2) + 0.5) * CYCLES["year"] / 12
        labels = calendar.month_abbr[1::2]
    else:
        are_long = max(abs(low), abs(high)) >= 1e5
        numbers = MaxNLocator(3 if are_long else _MAX_TICKS, steps=[1, 2, 5, 10])
        values = np.asarray(numbers.tick_values(low, high))
        labels = [f"{value:.12g}" for value in values]
    shares = (values - low) / (high - low)
    return [Tick(*pair) for pair in zip(shares, labels, strict=True) if 0 <= pair[0] <= 1]
