"""Judging from their values whether points are longitudes and latitudes, and in which order."""

import math

import numpy as np

from ..._core.checks import Array

# The largest longitude and latitude, either way.
MAX_DEGREES = (360, 90)

# The points that are judged, which are taken evenly from all.
_NUM_JUDGED = 10_000
# Fewer points have too small a box to say anything.
_MIN_POINTS = 5
# The share of the points at each end of an axis that may be slips, and is left out of their box.
_TAIL_SHARE = 0.005
# Places are given more finely than this, which is about a kilometre.
_COARSE_STEP = 0.01
# A plane's coordinates are mostly positive, so such a box has to be so many of its lengths out.
_MIN_DISTANCE_IF_POSITIVE = 5
# Latitudes beyond the poles are slips, unless there is over this share of them.
_MAX_SHARE_OF_SLIPS = 0.1


def typical_size(values: Array) -> float:
    """Return about the median size of the finite ones among some values [N], or 0 without any."""
    some = _spaced(values)
    finite = some[np.isfinite(some)]
    return float(np.median(np.abs(finite))) if len(finite) else 0.0


def some_points(x: Array, y: Array) -> Array:
    """Return enough points [n, 2] of two columns [N] to judge them by."""
    return np.column_stack([_spaced(x), _spaced(y)])


def can_be_degrees(points: Array) -> bool:
    """Return whether most points [N, 2] are in the range of longitude and latitude."""
    judged = _judged(points)
    return not len(judged) or bool(np.all(np.median(np.abs(judged), axis=0) <= MAX_DEGREES))


def look_like_degrees(points: Array) -> bool:
    """
    Return whether points [N, 2] are far likelier to be longitude and latitude than on a plane.

    They must be in range and finely given. A plane's events lie about its origin, so their box must
    also be further from that than it is long.
    """
    judged = _judged(points)
    if len(judged) < _MIN_POINTS:
        return False
    lower = np.quantile(judged, _TAIL_SHARE, axis=0, method="lower")
    upper = np.quantile(judged, 1 - _TAIL_SHARE, axis=0, method="higher")
    if np.any(np.maximum(-lower, upper) > MAX_DEGREES):
        return False
    steps = judged / _COARSE_STEP
    is_fine = np.all(np.mean(np.abs(steps - np.round(steps)) > 1e-6, axis=0) > 0.5)
    distance = np.linalg.norm(np.clip(0, lower, upper))
    min_lengths = 1 if np.any(lower < 0) else _MIN_DISTANCE_IF_POSITIVE
    return bool(is_fine and distance > min_lengths * np.max(upper - lower))


def are_swapped(points: Array) -> bool:
    """Return whether points [N, 2] can be latitude and longitude, and not the other way round."""
    judged = np.abs(_judged(points))
    if not len(judged):
        return False
    are_too_large = np.mean(judged[:, 1] > MAX_DEGREES[1]) > _MAX_SHARE_OF_SLIPS
    slips = np.any(judged[:, ::-1] > MAX_DEGREES, axis=1)
    return bool(are_too_large and slips.mean() <= 2 * _TAIL_SHARE)


def _judged(points: Array) -> Array:
    """Return some of the points [N, 2], without the missing ones and the placeholder (0, 0)."""
    some = _spaced(points)
    return some[np.isfinite(some).all(axis=1) & some.any(axis=1)]


def _spaced(values: Array) -> Array:
    return values[:: max(math.ceil(len(values) / _NUM_JUDGED), 1)]
