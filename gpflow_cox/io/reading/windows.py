"""The window of the events in a file: the user's, or one around them."""

import math
import numbers
import os
import re
from typing import Any

import numpy as np
import shapely

from ..._core.checks import Array, as_floats
from ...domains import Axis, Box, Domain, LocalProjection, Polygon, Raster
from ...domains.axes import CYCLES
from ..files import as_existing
from .table import read_text

_TAIL, _REACH, _WASTE, _FEWEST, _MOST_STRAYS = 0.005, 0.5, 3.0, 20, 0.1
_SEGMENTS = 64  # Along a window, which a projection bends.


def as_window(value: Any) -> Domain:
    """A user's `window`."""
    if isinstance(value, Domain):
        return value
    is_text = isinstance(value, str) and re.match(r"\s*(\{|(MULTI)?POLYGON[\sZ]*\()", value, re.I)
    if isinstance(value, os.PathLike | str) and not is_text:
        value = read_text(as_existing(value, "window")).content
    is_list = isinstance(value, list | tuple | np.ndarray)
    try:
        if is_list and len(value) % 2 == 0 and all(isinstance(x, numbers.Real) for x in value):
            lower, upper = np.split(as_floats(value, "window"), 2)
            return Box(lower, upper)
        polygon = Polygon(value)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "`window` must be a polygon, a file of one, or the least coordinates and then the "
            f"greatest, as in [x_min, y_min, x_max, y_max]. {error}"
        ) from None
    is_box = math.isclose(polygon.volume, polygon.bounds.volume, rel_tol=1e-13)
    return polygon.bounds if is_box else polygon


def projected(window: Domain, projection: LocalProjection) -> Domain:
    """With its first two axes, in degrees, as a polygon in km."""
    (_, first), *rest = window.parts()
    others = [part for _, part in rest]
    if isinstance(first, Box) and first.dim >= 2:
        if first.dim > 2:
            wrapping = [axis - 2 for axis in first.periodic if axis > 1]
            others.insert(0, Box(first.lower[2:], first.upper[2:], wrapping))
        first = Polygon(shapely.box(*first.lower[:2], *first.upper[:2]))
    if not isinstance(first, Polygon) or np.abs(first.geometry.bounds[1::2]).max() > 90:
        raise ValueError("With `project`, the `window` must be a box or a polygon in degrees.")
    outline = shapely.segmentize(first.geometry, first.bounds.extent.max() / _SEGMENTS)
    try:
        return math.prod(
            others, start=Polygon(shapely.transform(outline, projection.to_kilometres))
        )
    except ValueError:
        raise ValueError(
            "The `window` reaches too far round the earth for `project`. Give a smaller one."
        ) from None


def _middle(values: Array) -> tuple[float, float]:
    """The ends of nearly all of some sorted values."""
    tail = math.ceil(_TAIL * len(values))
    return (values[tail], values[-1 - tail]) if len(values) >= _FEWEST else (-np.inf, np.inf)


def strays(points: Array) -> Array:
    """
    Which of some points [N, D] lie so far from the rest that a box around all would be mostly
    empty. Those are the work of a geocoder or a placeholder, more often than events.
    """
    far = np.zeros(len(points), bool)
    for x in points.T:
        # A placeholder is one value, however many rows have it.
        for low, high in map(_middle, (np.sort(x), np.unique(x))):
            beyond = np.maximum(low - x, x - high) > _REACH * (high - low)
            far |= beyond & (high > low) & (beyond.mean() <= _MOST_STRAYS)
    if far.all() or not far.any():
        return np.zeros_like(far)
    whole, rest = np.ptp(points, axis=0), np.ptp(points[~far], axis=0)
    return far & (np.prod(whole[rest > 0] / rest[rest > 0]) > _WASTE)


def around(x: Array, axis: Axis, step: float) -> Box:
    """An interval that holds the values on an axis, with the room that their rounding needs."""
    if axis.cycle:
        return Box([0], [CYCLES[axis.cycle]], periodic=[0])
    if (low := x.min()) == (high := x.max()):
        raise ValueError(
            f"All events have the same {axis.name!r}, so they show no window. Leave that column "
            f"out, or give a {'`span`' if axis.origin else '`window`'}."
        )
    # The expected gap between the last event and the end.
    margin = (high - low) / (len(x) - 1)
    if axis.is_time:
        return Box([low - margin * (not step)], [high + (step or margin)])
    return Box([low - (step / 2 or margin)], [high + (step / 2 or margin)])


def coverage(axis: Axis, index: int, start: Any, end: Any) -> tuple[int, Raster | None]:
    """The most times that a span passes any point of a cycle, and each point's share of that."""
    length = CYCLES[axis.cycle or ""]
    first, last = axis.from_dates([start, end])
    days = {"day": 1, "week": 7, "year": 365.25}[axis.cycle or ""]
    turns = round((end - start).total_seconds() / 86_400 / days - (last - first) / length)
    edges = np.unique([0, first, last, length])
    passes = turns + (edges[:-1] < last).astype(int) - (edges[:-1] < first)
    if passes.min() == passes.max():
        return int(passes.max()), None
    return int(passes.max()), Raster(passes / passes.max(), edges, axes=[index])
