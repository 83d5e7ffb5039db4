"""
Coordinates that were rounded twice, as from the pixels of a screen to tenths of a foot.

Some values of the second lattice then never occur, and others occur twice as often as their
neighbours. Spreading each event over one step would leave stripes right across the map.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .._core.checks import Array

_SMOOTHING_STEPS = 4.0  # Over which the true count of each value is taken to be smooth.
_BUSY = 20.0  # Events expected at a value, so that it would not be empty by chance.
_NEARLY_EMPTY = 0.05  # Of those.
_LEAST_EMPTY_SHARE = 0.15  # Of the busy values.
_FEWEST_EMPTY = 8


class Intervals(NamedTuple):
    """
    What each value of a lattice on one axis stands for.

    :ivar first: the lowest value.
    :ivar starts: of each value's interval, from that value.
    :ivar widths: of those intervals.
    """

    first: float
    step: float
    starts: Array
    widths: Array

    def offsets(self, x: Array, uniform: Array) -> Array:
        """Return moves [R] of events at these values, from uniform numbers [R]."""
        index = np.rint((x - self.first) / self.step).astype(int)
        return self.starts[index] + self.widths[index] * uniform


def heaped_intervals(x: Array, step: float) -> Intervals | None:
    """
    Return intervals that are wider for the values [N] that occur more often than their neighbours,
    or None unless many values amid busy ones are all but unused. Real streets along an axis leave
    no line of the map empty, since other streets cross them.
    """
    first = x.min()
    counts = np.bincount(np.rint((x - first) / step).astype(int)).astype(float)
    expected = scipy.ndimage.gaussian_filter1d(counts, _SMOOTHING_STEPS)
    is_busy = expected > _BUSY
    # The foot of a steep peak is also far emptier than its surroundings, but only on one side.
    around = np.pad(counts, 2)
    lower_side = np.minimum(around[:-4] + around[1:-3], around[3:-1] + around[4:])
    is_empty = is_busy & (counts < _NEARLY_EMPTY * np.minimum(expected, lower_side))
    if is_empty.sum() < max(_LEAST_EMPTY_SHARE * is_busy.sum(), _FEWEST_EMPTY):
        return None
    widths = np.divide(counts, expected, out=np.ones_like(counts), where=expected > 0)
    drift = np.r_[0, np.cumsum(widths - 1)]
    drift -= scipy.ndimage.gaussian_filter1d(drift, _SMOOTHING_STEPS)
    widths = np.maximum(1 + np.diff(drift), 0)
    return Intervals(first, step, step * (drift[:-1] - 0.5), step * widths)
