"""The domain of the events in a file: the user's window, and a box around them on other axes."""

import math
import numbers
import os
import re
from typing import TypeAlias

import numpy as np
import shapely

from ..._core.checks import Array, ArrayLike, PathLike, as_floats
from ...domains import Axis, Box, Domain, LocalProjection, Polygon
from ...domains.axes import CYCLES
from ..files import as_existing
from ..text import read_text
from .projection import project_axes, project_points
from .rounding import Step
from .rows import Rows
from .spans import Span, default_span

Window: TypeAlias = Domain | shapely.Geometry | PathLike | ArrayLike


def as_window(window: Window) -> Domain:
    """Return a user's `window` as a domain. An upright rectangle becomes a box."""
    if isinstance(window, Domain):
        return window
    geojson_or_wkt = r"\s*(\{|(MULTI)?POLYGON[\sZ]*\()"
    is_geometry = isinstance(window, str) and re.match(geojson_or_wkt, window, re.IGNORECASE)
    if isinstance(window, os.PathLike | str) and not is_geometry:
        window = read_text(as_existing(window, "window")).content
    try:
        if _is_list_of_bounds(window):
            lower, upper = np.split(as_floats(window, "window"), 2)
            return Box(lower, upper)
        polygon = Polygon(window)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "`window` must be a polygon, a file of one, or the least coordinates and then the "
            f"greatest, as in [x_min, y_min, x_max, y_max]. {error}"
        ) from None
    is_box = math.isclose(polygon.volume, polygon.bounds.volume, rel_tol=1e-13)
    return polygon.bounds if is_box else polygon


def _is_list_of_bounds(window: object) -> bool:
    return (
        isinstance(window, list | tuple | np.ndarray)
        and len(window) % 2 == 0
        and all(isinstance(bound, numbers.Real) for bound in window)
    )


def find_outside(rows: Rows, window: Domain | None, span: Span | None) -> Array:
    """Return which rows [N] lie outside the user's window or span. Not all of them may."""
    is_outside = np.zeros(len(rows.points), bool)
    if window is not None:
        if window.dim > len(rows.axes) or any(axis.is_time for axis in rows.axes[: window.dim]):
            raise ValueError(
                f"`window` has {window.dim} axes, and needs as many `columns` of plain numbers "
                "first. The window in time is the `span`."
            )
        is_outside = ~window.contains(rows.points[:, : window.dim])
    if span is not None:
        is_outside |= (rows.dates < span.start) | (rows.dates >= span.end)
    if is_outside.all():
        raise ValueError(
            "None of the events lies in the `window` or the `span`. The first is at "
            f"{rows.points[0].tolist()}. Check the order of the `columns`, and the units."
        )
    return is_outside


def unbounded_coordinates(rows: Rows, window: Domain | None, span: Span | None) -> Array:
    """Return the coordinates [N, d] that no window, span or cycle bounds."""
    first_free = window.dim if window else 0
    free_axes = [i for i, axis in enumerate(rows.axes) if i >= first_free and not axis.is_time]
    if span is None and rows.dates is not None:
        return np.c_[rows.points[:, free_axes], rows.dates.asi8]
    return rows.points[:, free_axes]


def choose_domain(
    rows: Rows,
    steps: list[Step],
    window: Domain | None,
    span: Span | None,
    projection: LocalProjection | None,
) -> Domain:
    """Return the product of the user's window and an interval on each later axis."""
    axes = project_axes(rows.axes, projection)
    points = project_points(rows.points, projection)
    parts = [window] if window else []
    for index in range(window.dim if window else 0, len(axes)):
        axis = axes[index]
        values = points[:, index]
        is_dated = axis.origin and index == rows.last_time_axis
        if is_dated and (span or steps[index].duration or np.ptp(values) >= 2):
            start, end = axis.from_dates(list(span or default_span(rows.dates, steps)))
            # Events under several offsets from UTC may reach a little past their local days.
            parts.append(Box(min(start, values.min()), max(end, values.max())))
        else:
            # A step in degrees says nothing of one in km.
            step = 0 if axis.projection else np.max(steps[index].widths)
            parts.append(_interval_around(values, axis, step))
    return math.prod(parts[1:], start=parts[0]).with_axes(axes)


def _interval_around(values: Array, axis: Axis, step: float) -> Box:
    """Return an interval that holds the values, with the room that their rounding needs."""
    if axis.cycle:
        return Box([0], [CYCLES[axis.cycle]], periodic=[0])
    low = values.min()
    high = values.max()
    if low == high:
        raise ValueError(
            f"All events have the same {axis.name!r}, so they show no window. Leave that column "
            f"out, or give a {'`span`' if axis.origin else '`window`'}."
        )
    if step and axis.is_time:
        return Box([low], [high + step])
    # Without rounding, the margin is the expected gap between the last event and the end.
    margin = step / 2 or (high - low) / (len(values) - 1)
    return Box([low - margin], [high + margin])
