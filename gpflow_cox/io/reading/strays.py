"""
Finding the rows that lie far from all the rest.

Those are the work of a geocoder, a slip of the hand or a placeholder, more often than events.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._core.checks import Array

# The bounds are found from at most so many rows, which leaves a thousand in each tail.
_SAMPLE_SIZE = 200_000
# The bulk of the values on an axis is all but this share at each end.
_TAIL_SHARE = 0.005
# Fewer values have no bulk, and so no strays.
_MIN_VALUES_FOR_BULK = 20
# Strays count only if they make the volume of the box around the events so many times larger.
_MIN_BOX_GROWTH = 3.0

# A certain stray lies further from the bulk of all rows than this share of the bulk's width.
_MIN_CERTAIN_DISTANCE = 0.5
_MAX_SHARE_OF_CERTAIN = 0.1

# Any other lies so many widths from the bulk of the near rows. A heavy tail has no such gap.
_MIN_GAP = 2.0
# The most rows that may lie beyond a gap: a tenth, with some room for chance.
_MAX_SHARE_BEYOND_GAP = 0.12
# Events at fewer distinct places are those of a list of sites, between which gaps are usual.
_MIN_PLACES_FOR_GAP = 30

# Far rows are a thin background if they reach more cells of a coarse grid than one group could.
_CELLS_PER_AXIS = 8
_CELLS_PER_AXIS_OF_GROUP = 3
# Round a mere town, a background that makes the box so many times larger is a geocoder's.
_MAX_GROWTH_BY_BACKGROUND = 500.0
_MAX_KM_OF_TOWN = 300.0

# Events within so many degrees of (0, 0) show whether rounding could put one exactly there.
_NEAR_ORIGIN = 10.0


class Strays(NamedTuple):
    """
    Masks [N] of the rows that would leave a box around all mostly empty.

    :ivar is_far: all such rows.
    :ivar is_certain: those of them that are too few, or too alike, to be a part of the pattern.
        The others may be a small, real group.
    """

    is_far: Array
    is_certain: Array


class _Interval(NamedTuple):
    """A range of values on one axis. By default it holds them all."""

    low: float = -np.inf
    high: float = np.inf

    def widened(self, share: float) -> "_Interval":
        """Return it with a share of its width added at each end. One value sets no bounds."""
        margin = share * (self.high - self.low) or np.inf
        return _Interval(self.low - margin, self.high + margin)

    def excludes(self, values: Array) -> Array:
        """Return which values lie outside."""
        return (values < self.low) | (values > self.high)


def find_strays(points: Array, km_per_unit: float = 0.0) -> Strays:
    """
    Return which points [N, D] lie far from the rest. The axes may have any units.

    :param km_per_unit: the rough length of a unit of the first axis, if that is one of a map. It
        tells a region with events all over the world from a town with strays all over the country.
    """
    is_certain = np.zeros(len(points), bool)
    if points.shape[1] == 0 or len(points) < _MIN_VALUES_FOR_BULK:
        return Strays(is_certain.copy(), is_certain)
    sample = points
    if len(points) > _SAMPLE_SIZE:
        sample = points[np.random.default_rng(0).integers(len(points), size=_SAMPLE_SIZE)]

    is_beyond_bulk = _outside(points, [_certain_bounds(values) for values in sample.T])
    if _growth(points, is_beyond_bulk).prod() > _MIN_BOX_GROWTH:
        is_certain = is_beyond_bulk

    bounds = _bounds_at_gap(sample)
    if _are_strays(sample, _outside(sample, bounds), km_per_unit):
        return Strays(is_certain | _outside(points, bounds), is_certain)
    return Strays(is_certain.copy(), is_certain)


def find_placeholders(degrees: Array) -> Array:
    """
    Return which longitudes and latitudes [N, 2] are (0, 0) in place of an unknown position.

    That point is in the open sea. It holds real events only if those around it are so coarsely
    rounded that as many lie exactly on the equator, and as many exactly on the meridian.
    """
    longitudes, latitudes = degrees.T
    is_on_meridian = longitudes == 0
    is_on_equator = latitudes == 0
    is_at_origin = is_on_meridian & is_on_equator
    along_axes = [
        longitudes[is_on_equator & ~is_at_origin],
        latitudes[is_on_meridian & ~is_at_origin],
    ]
    num_alike = min(np.count_nonzero(np.abs(values) <= _NEAR_ORIGIN) for values in along_axes)
    return is_at_origin & (np.count_nonzero(is_at_origin) > num_alike)


def _bulk(values: Array) -> _Interval:
    """Return the interval that holds nearly all the values."""
    if len(values) < _MIN_VALUES_FOR_BULK:
        return _Interval()
    tail = math.ceil(_TAIL_SHARE * len(values))
    ends = [tail, len(values) - 1 - tail]
    return _Interval(*np.partition(values, ends)[ends])


def _outside(points: Array, bounds: list[_Interval]) -> Array:
    """Return which points [N, D] lie outside the bounds of any axis."""
    is_outside = np.zeros(len(points), bool)
    for values, interval in zip(points.T, bounds, strict=True):
        is_outside |= interval.excludes(values)
    return is_outside


def _growth(points: Array, is_far: Array) -> Array:
    """Return how many times longer the far points make each side [D] of the box."""
    growth = np.ones(points.shape[1])
    if is_far.any() and not is_far.all():
        for axis, values in enumerate(points.T):
            near = values[~is_far]
            ends = [near.min(), near.max()]
            if ends[0] < ends[1]:
                growth[axis] = np.ptp(np.r_[ends, values[is_far]]) / np.ptp(ends)
    return growth


def _certain_bounds(values: Array) -> _Interval:
    """Return the interval on one axis beyond which a row is too rare to belong to the pattern."""
    bounds = _Interval()
    # A placeholder is one value, however many rows have it, so distinct values are tried too.
    for bulk in (_bulk(values), _bulk(np.unique(values))):
        reach = bulk.widened(_MIN_CERTAIN_DISTANCE)
        if reach.excludes(values).mean() <= _MAX_SHARE_OF_CERTAIN:
            bounds = _Interval(max(bounds.low, reach.low), min(bounds.high, reach.high))
    return bounds


def _bounds_at_gap(points: Array) -> list[_Interval]:
    """
    Return the bounds on each axis at which a wide gap parts most of the points from the others.

    The central points take in all that are within reach of their bulk, until no more are. So the
    far ones cannot hide each other, as they do when they are many enough to be in the bulk of all.
    """
    is_near = _is_central(points)
    while True:
        bounds = [_bulk(values[is_near]).widened(_MIN_GAP) for values in points.T]
        is_joining = ~is_near & ~_outside(points, bounds)
        if not is_joining.any():
            return bounds
        is_near |= is_joining


def _is_central(points: Array) -> Array:
    """Return which points [N, D] are left without the greatest share that may be strays."""
    distances = np.zeros(len(points))
    for values in points.T:
        low, high = np.quantile(values, [_MAX_SHARE_BEYOND_GAP, 1 - _MAX_SHARE_BEYOND_GAP])
        if high > low:
            distances = np.maximum(distances, np.abs(values - (low + high) / 2) / (high - low))
    return distances <= np.quantile(distances, 1 - _MAX_SHARE_BEYOND_GAP)


def _are_strays(points: Array, is_far: Array, km_per_unit: float) -> bool:
    """Return whether the points beyond a gap are few, and leave the box mostly empty."""
    growth = _growth(points, is_far)
    if is_far.mean() > _MAX_SHARE_BEYOND_GAP or growth.prod() <= _MIN_BOX_GROWTH:
        return False
    near = points[~is_far]
    if max(len(np.unique(values)) for values in near.T) < _MIN_PLACES_FOR_GAP:
        return False
    is_town = km_per_unit * np.ptp(near[:, 0]) < _MAX_KM_OF_TOWN
    if is_town and growth.prod() > _MAX_GROWTH_BY_BACKGROUND:
        return True
    # One far group is spread over the whole of an axis of time, so only lengthened axes count.
    most_lengthened = np.argsort(-growth)[:2]
    axes = most_lengthened[growth[most_lengthened] >= min(_MIN_GAP, growth.max())]
    return not _is_background(points[:, axes], is_far)


def _is_background(points: Array, is_far: Array) -> bool:
    """Return whether the far points are spread over the box, as earthquakes are over the world."""
    ranges = [(values.min(), values.max()) for values in points.T]
    counts, _ = np.histogramdd(points[is_far], _CELLS_PER_AXIS, ranges)
    return np.count_nonzero(counts) > _CELLS_PER_AXIS_OF_GROUP ** points.shape[1]
