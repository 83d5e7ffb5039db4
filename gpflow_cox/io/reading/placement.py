"""Putting the rows and the window on the model's axes: one system, and perhaps one map in km."""

from typing import NamedTuple

import numpy as np

from ...domains import Axis, Domain, LocalProjection
from ...domains.axes import EAST, NORTH
from ...domains.crs import is_geographic
from .given_window import GivenWindow, outline_in_degrees, place_window
from .projection import (
    centred_on_median,
    check_can_project,
    degrees_of,
    on_earth,
    project_axes,
    reaches_past_hemisphere,
    world_map_of,
)
from .rows import Rows
from .strays import find_placeholders
from .systems import degrees_vary, distortion, in_system, sample_of, system_of, wrap_longitudes

# More placeholders than this share would move the median that a map is centred on.
_MAX_SHARE_OF_PLACEHOLDERS = 0.1


class Placement(NamedTuple):
    """
    The rows with the axes and the window of the model.

    :ivar rows: their points are still as the file has them. `project_points` puts them on `axes`.
    """

    rows: Rows
    axes: list[Axis]
    window: Domain | None


def adopt_system(rows: Rows, window: GivenWindow | None) -> Rows:
    """Return rows that lack a system in that of the window, if they lie in it as they are."""
    if window is None or window.crs is None or len(rows.axes) < 2 or system_of(rows.axes):
        return rows
    if window.domain.dim != 2 or not window.domain.contains(sample_of(rows.points)).any():
        return rows
    note = "The events name no coordinate system, and were taken to be in that of the window."
    return in_system(rows, window.crs)._replace(notes=(*rows.notes, note))


def is_worth_projecting(rows: Rows, *, prefers_degrees: bool) -> bool:
    """
    Return whether an equal-area map in km suits the rows better than their own coordinates.

    :param prefers_degrees: whether degrees are to be kept unless they mislead.
    """
    system = system_of(rows.axes)
    if system is None or rows.axes[0].unit == NORTH:
        return False
    if distortion(rows):
        return True
    if not is_geographic(system):
        return False
    latitudes = rows.points[:, 1]
    return not prefers_degrees or degrees_vary(latitudes.min(), latitudes.max())


def place(rows: Rows, window: GivenWindow | None, project: bool | LocalProjection) -> Placement:
    """Return the rows with the model's axes, which are in km if `project` or the rows' axes are."""
    axes = rows.axes
    if axes[0].projection:
        rows = on_earth(rows)
    elif project:
        check_can_project(rows)
        rows = on_earth(rows)
        projection = project if isinstance(project, LocalProjection) else _choose_map(rows, window)
        axes = project_axes(axes, projection)
    if window is None:
        return Placement(rows, axes, None)

    domain = place_window(window, rows.axes, axes)
    if axes[0].unit == EAST:
        rows = rows._replace(points=wrap_longitudes(rows.points, domain))
    return Placement(rows._replace(cautions=[*rows.cautions, *window.cautions]), axes, domain)


def _choose_map(rows: Rows, window: GivenWindow | None) -> LocalProjection:
    """Return the map about the events' median, or one of the world if the window needs that."""
    degrees = degrees_of(rows.points, rows.axes)
    is_placeholder = find_placeholders(degrees)
    if _MAX_SHARE_OF_PLACEHOLDERS < is_placeholder.mean() < 1:
        degrees = degrees[~is_placeholder]
    projection = centred_on_median(degrees)
    if window is None:
        return projection
    outline = outline_in_degrees(window, rows.axes)
    if not reaches_past_hemisphere(projection, outline):
        return projection
    middle = (np.nanmin(outline[:, 0]) + np.nanmax(outline[:, 0])) / 2
    return LocalProjection(middle, 0, world=True)


def widen_to_world(rows: Rows, axes: list[Axis]) -> list[Axis]:
    """Return projected axes on a map of the world, if the rows reach over more than half of it."""
    projection = axes[0].projection
    degrees = degrees_of(rows.points, rows.axes)
    if projection is None or not reaches_past_hemisphere(projection, degrees):
        return axes
    return project_axes(axes, world_map_of(degrees[:, 0]))
