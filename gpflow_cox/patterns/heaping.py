"""
Coordinates that were rounded twice, as from the pixels of a screen to tenths of a foot.

Some values of the second lattice then never occur, and others occur twice as often as their
neighbours. Spreading each event over one step would leave stripes right across the map.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .._core.checks import Array

# Over how many steps the true count of each value is taken to be smooth.
_SMOOTHING_STEPS = 4.0
# A value at which so many events are expected is busy: it would not be empty by chance.
_MIN_BUSY_COUNT = 20.0
# A busy value with less than this share of its expected events counts as empty.
_MAX_EMPTY_RATIO = 0.05
# It is heaping if this share of the busy values are empty, and at least so many.
_MIN_EMPTY_SHARE = 0.15
_MIN_EMPTY_VALUES = 8


class Intervals(NamedTuple):
    """
    What each value of a lattice on one axis stands for.

    :ivar first: the lowest value.
    :ivar step: the gap between neighbouring values.
    :ivar starts: where each value's interval starts, measured from that value.
    :ivar widths: the widths of those intervals.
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
    Return intervals that are wider for the values [N] that occur more often than their neighbours.

    The result is None unless many values amid busy ones are all but unused. Real streets along an
    axis leave no line of the map empty, since other streets cross them.
    """
    first = x.min()
    counts = np.bincount(np.rint((x - first) / step).astype(int)).astype(float)
    expected = scipy.ndimage.gaussian_filter1d(counts, _SMOOTHING_STEPS)
    is_busy = expected > _MIN_BUSY_COUNT
    # The foot of a steep peak is also far emptier than its surroundings, but only on one side.
    around = np.pad(counts, 2)
    lower_side = np.minimum(around[:-4] + around[1:-3], around[3:-1] + around[4:])
    is_empty = is_busy & (counts < _MAX_EMPTY_RATIO * np.minimum(expected, lower_side))
    if is_empty.sum() < max(_MIN_EMPTY_SHARE * is_busy.sum(), _MIN_EMPTY_VALUES):
        return None
    widths = np.divide(counts, expected, out=np.ones_like(counts), where=expected > 0)
    # The widths add up to a drift from the lattice, of which only the quick part is kept.
    drift = np.r_[0, np.cumsum(widths - 1)]
    drift -= scipy.ndimage.gaussian_filter1d(drift, _SMOOTHING_STEPS)
    widths = np.maximum(1 + np.diff(drift), 0)
    return Intervals(first, step, step * (drift[:-1] - 0.5), step * widths)
