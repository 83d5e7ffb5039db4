"""The colours of maps, and the scale that takes rates to them."""

import math
from dataclasses import dataclass

import matplotlib
import matplotlib.colors
import numpy as np
from matplotlib.ticker import MaxNLocator

from .._core.checks import Array, ArrayLike

# The names of matplotlib's colour maps. All run from light to dark, so that they print in grey and
# dark lines show on the background.
RATE_COLOURS = "magma_r"
UNCERTAINTY_COLOURS = "PuBu"
PROBABILITY_COLOURS = "YlOrRd"

# The rates below the foot of a scale account for less than this share of the events.
_SHARE_BELOW = 0.02
# The peaks that fill this share of a map are cut off for that count, or they would decide it alone.
_PEAK_AREA = 0.01
# The foot lies so many times lower still, so that an even background has a colour of its own.
_ROOM_BELOW = 2
# A scale is logarithmic if its top is at least so many times its foot.
_MIN_LOG_RATIO = 30
_MAX_DECADES = 6
_MAX_TICKS = 7
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class ColourScale:
    """
    The values that have the first colour and the last, and how those between them are spaced.

    :ivar is_log: whether the scale is logarithmic, and not linear.
    """

    low: float
    high: float
    is_log: bool

    def shares(self, values: ArrayLike) -> Array:
        """Return how far along the scale values lie, from 0 to 1. NaN stays NaN."""
        spaced = np.log if self.is_log else np.asarray
        low, high = spaced([self.low, self.high])
        return (spaced(np.clip(values, self.low, self.high)) - low) / (high - low)

    def ticks(self) -> Array:
        """Return a few round values on the scale, in ascending order."""
        if self.is_log:
            powers = np.arange(math.floor(math.log10(self.low)), math.log10(self.high) + 1)
            for digits in ([1, 2, 5], [1, 3], [1]):
                ticks = self._within(np.outer(10.0**powers, digits).ravel())
                if len(ticks) <= _MAX_TICKS:
                    break
            return ticks
        locator = MaxNLocator(_MAX_TICKS - 1, steps=[1, 2, 5, 10])
        return self._within(np.array(locator.tick_values(self.low, self.high)))

    def _within(self, values: Array) -> Array:
        """Return the values that lie on the scale, but for rounding."""
        slack = 1e-9 * np.abs(values)
        return values[(values + slack >= self.low) & (values - slack <= self.high)]


def choose_scale(rates: ArrayLike) -> ColourScale:
    """
    Return a scale that shows both the peaks and the background of a map.

    It is logarithmic if the rates at which events happen span decades. Otherwise it is linear from
    0 to at least twice the mean, so that a flat map has one colour from the middle.

    :param rates: those of equal pixels, in any shape. Masked and infinite ones and NaN are ignored.
    """
    values = np.ma.masked_invalid(rates).compressed()
    values = np.sort(values[values > 0])
    if not values.size:
        return ColourScale(0.0, 1.0, is_log=False)
    high = float(values[-1])
    events_below = np.cumsum(np.minimum(values, np.quantile(values, 1 - _PEAK_AREA)) / high)
    background = values[np.searchsorted(events_below, _SHARE_BELOW * events_below[-1])]
    low = max(float(background) / _ROOM_BELOW, high / 10**_MAX_DECADES)
    if high < _MIN_LOG_RATIO * low:
        return ColourScale(0.0, max(high, 2 * float(values.mean())), is_log=False)
    return ColourScale(low, high, is_log=True)


def palette(name: str, count: int = 256) -> list[str]:
    """Return evenly spaced colours of one of matplotlib's colour maps, such as "#fcfdbf"."""
    colours = matplotlib.colormaps[name](np.linspace(0, 1, count))
    return [matplotlib.colors.to_hex(colour) for colour in colours]


def plain_number(value: float, num_digits: int = 3) -> str:
    """Return a number as a newspaper has it, such as "20,000" or "0.003", unless it is extreme."""
    if value == 0 or not math.isfinite(value):
        return f"{abs(value):g}"
    mantissa, exponent = f"{value:.{num_digits - 1}e}".split("e")
    power = int(exponent)
    if not -7 <= power <= 8:
        return f"{float(mantissa):g}×10{str(power).translate(_SUPERSCRIPTS)}"
    text = f"{float(f'{mantissa}e{power}'):,.{max(num_digits - 1 - power, 0)}f}"
    text = text.replace("-", "−")
    return text.rstrip("0").rstrip(".") if "." in text else text
