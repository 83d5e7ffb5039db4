"""The window of the events in a file: the user's, or one around them."""

import math
import numbers
import os
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from .._checks import Array, as_floats
from ..domains import Axis, Box, Domain, LocalProjection, Polygon, Raster
from ..domains._grids import rounding_step
from ..domains.axes import CYCLES
from ._files import as_existing
from ._text import read_text

_TAIL, _REACH, _WASTE, _FEWEST = 0.005, 0.5, 3.0, 20
_SEGMENTS = 64  # Along a window, which a projection bends.
_TIES_SEEN, _FEW_STEPS = 0.1, (512, 256, 64)  # The second by dimension: about the default cells.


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
    (_, first), *rest = window._parts()
    others = [part for _, part in rest]
    if isinstance(first, Box) and first.dim >= 2:
        if first.dim > 2:
            wrapping = [axis - 2 for axis in first.periodic if axis > 1]
            others.insert(0, Box(first.lower[2:], first.upper[2:], wrapping))
        first = Polygon(shapely.box(*first.lower[:2], *first.upper[:2]))
    if not isinstance(first, Polygon) or np.abs(first.geometry.bounds[1::2]).max() > 90:
        raise ValueError("With `project`, the `window` must be a box or a polygon in degrees.")
    outline = shapely.segmentize(first.geometry, first.bounds.extent.max() / _SEGMENTS)
    return math.prod(others, start=Polygon(shapely.transform(outline, projection.to_kilometres)))


def strays(points: Array) -> Array:
    """
    Which of some points [N, D] lie so far from the rest that a box around all would be mostly
    empty. Those are the work of a geocoder or a placeholder, more often than events.
    """
    if len(points) < _FEWEST or not points.size:
        return np.zeros(len(points), bool)
    tail = math.ceil(_TAIL * len(points))
    low, high = np.sort(points, axis=0)[[tail, -1 - tail]]
    reach = np.where(high > low, _REACH * (high - low), np.inf)
    far = np.any((points < low - reach) | (points > high + reach), axis=1)
    whole, rest = np.ptp(points, axis=0), np.ptp(points[~far], axis=0)
    return far & (np.prod(whole[rest > 0] / rest[rest > 0]) > _WASTE)


def step_of(x: Array, axis: Axis) -> float:
    """That to which the values on an axis are rounded, or 0."""
    if axis.cycle == "year" and len(np.unique(x)) <= min(731, len(x) / 2):
        return 1.0  # The days of leap years fall between the others.
    if axis.is_time and len(x) > 1 and np.allclose(x, np.round(x), 0, 1e-9):
        return 1.0
    return float(f"{rounding_step(x, least_share=0.95):.9g}")


def around(x: Array, axis: Axis, step: float) -> Box:
    """An interval that holds the values on an axis, with the room that their rounding needs."""
    if axis.cycle:
        return Box([0], [CYCLES[axis.cycle]], periodic=[0])
    low, high = x.min(), x.max()
    if axis.origin and (high - low >= 2 or step == 1):
        return Box([math.floor(low)], [math.floor(high) + 1])
    if low == high:
        raise ValueError(
            f"All events have the same {axis.name!r}, so they show no window. Leave that column "
            "out, or give a `window`."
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


def coarse_axes(points: Array, axes: Sequence[Axis], steps: Array) -> list[int]:
    """Those whose rounding leaves many ties, and so few values that a default fit can see it."""
    few = np.ptp(points, axis=0) < steps * _FEW_STEPS[min(len(axes), len(_FEW_STEPS)) - 1]
    places = [index for index, axis in enumerate(axes) if not axis.is_time][:2]
    groups = [places, *([index] for index in range(len(axes)) if index not in places)]
    return sorted(
        index
        for group in groups
        if group and few[group].all()
        if len(points) - len(np.unique(points[:, group], axis=0)) > 10 + _TIES_SEEN * len(points)
        for index in group
    )
