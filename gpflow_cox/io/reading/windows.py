"""The domain of the events in a file: the user's window, and a box around them on other axes."""

import math

import numpy as np
import shapely

from ..._core.checks import Array
from ...domains import Axis, Box, Domain
from ...domains.axes import CYCLES, EAST, NORTH
from ...domains.maps import map_shape, with_map_shape
from .projection import outline_of
from .rounding import Step
from .rows import Rows
from .spans import Span, default_span

# How far longitude and latitude go either way.
_ENDS_OF_DEGREES = {EAST: 180, NORTH: 90}


def choose_domain(
    rows: Rows,
    points: Array,
    axes: list[Axis],
    steps: list[Step],
    window: Domain | None,
    span: Span | None,
) -> Domain:
    """
    Return the product of the user's window and an interval on each later axis.

    :param points: those of the rows [N, D], on the model's `axes`.
    """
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
    domain = math.prod(parts[1:], start=parts[0]).with_axes(axes)
    return domain if window else _on_the_earth(domain, points)


def _on_the_earth(domain: Domain, points: Array) -> Domain:
    """Return a box around points [N, D] without any corners that lie beyond the edge of its map."""
    projection = domain.axes[0].projection
    if projection is None:
        return domain
    box = map_shape(domain)
    outline = outline_of(projection)
    if outline.contains(box):
        return domain
    clipped = with_map_shape(domain, box.intersection(outline))
    is_outside = ~clipped.contains(points)
    if not is_outside.any():
        return clipped
    # The outline's straight pieces can cut off an event that lies on the very edge.
    on_edge = shapely.multipoints(points[is_outside, :2])
    return with_map_shape(domain, map_shape(clipped).union(on_edge).convex_hull)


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
    end = _ENDS_OF_DEGREES.get(axis.unit, np.inf)
    if max(-low, high) > end:
        end = np.inf
    return Box([max(low - margin, -end)], [min(high + margin, end)])
