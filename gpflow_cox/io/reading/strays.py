"""Finding the rows that lie far from all the rest."""

import math

import numpy as np

from ..._core.checks import Array

# The bulk of the values on an axis is all but this share at each end.
_TAIL_SHARE = 0.005
# Fewer values have no bulk, and so no strays.
_MIN_VALUES_FOR_BULK = 20
# A stray lies further from the bulk than this share of the bulk's width.
_MIN_STRAY_DISTANCE = 0.5
_MAX_SHARE_OF_STRAYS = 0.1
# Strays count only if they make the volume of the box around the events so many times larger.
_MIN_BOX_GROWTH = 3.0


def find_strays(points: Array) -> Array:
    """
    Return which points [N, D] lie so far from the rest that a box around all would be mostly empty.

    Those are the work of a geocoder or a placeholder, more often than events.
    """
    is_far = np.zeros(len(points), bool)
    for values in points.T:
        # A placeholder is one value, however many rows have it, so distinct values are tried too.
        for low, high in (_bulk(np.sort(values)), _bulk(np.unique(values))):
            distances = np.maximum(low - values, values - high)
            is_beyond = distances > _MIN_STRAY_DISTANCE * (high - low)
            if high > low and is_beyond.mean() <= _MAX_SHARE_OF_STRAYS:
                is_far |= is_beyond
    if is_far.any() and not is_far.all():
        extent = np.ptp(points, axis=0)
        near_extent = np.ptp(points[~is_far], axis=0)
        varies = near_extent > 0
        if np.prod(extent[varies] / near_extent[varies]) > _MIN_BOX_GROWTH:
            return is_far
    return np.zeros_like(is_far)


def _bulk(sorted_values: Array) -> tuple[float, float]:
    """Return the ends of the interval that holds nearly all the values."""
    if len(sorted_values) < _MIN_VALUES_FOR_BULK:
        return -np.inf, np.inf
    tail = math.ceil(_TAIL_SHARE * len(sorted_values))
    return sorted_values[tail], sorted_values[-1 - tail]
