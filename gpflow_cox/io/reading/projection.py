"""Turning longitude and latitude, as the first two axes, into kilometres on a local map."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import shapely

from ..._core.checks import Array, as_choice
from ..._core.warnings import DataWarning, warn_caller
from ...domains import Axis, Box, Domain, LocalProjection, Polygon
from ...domains.axes import EAST, NORTH
from .columns import may_be_degrees
from .degrees import MAX_DEGREES
from .rows import Rows

_KM_PER_DEGREE = 111.2
# How much the area of a square degree may vary within a window before that is warned of.
_MAX_AREA_RATIO = 1.1
# The straight pieces along the longer side of a window, whose edges a projection bends.
_NUM_SEGMENTS = 64


def choose_projection(rows: Rows, project: bool | LocalProjection) -> LocalProjection | None:
    """Return the map that a user's `project` asks for. For True it is centred on the median."""
    if isinstance(project, LocalProjection):
        return project
    if not as_choice(project, [True, False], "project"):
        return None
    units = [axis.unit for axis in rows.axes[:2]]
    degrees = rows.points[:, :2]
    are_degrees = len(units) == 2 and all(map(may_be_degrees, units))
    are_in_order = are_degrees and units[0] != NORTH and units[1] != EAST
    if not are_in_order or np.any(np.median(np.abs(degrees), axis=0) > MAX_DEGREES):
        raise ValueError(
            "`project` needs longitude and then latitude, in degrees, as the first two `columns`."
        )
    # The median is taken around the circular mean, as events may straddle the 180th meridian.
    longitudes, latitudes = degrees.T
    mean = np.angle(np.exp(1j * np.radians(longitudes)).sum(), deg=True)
    longitude = mean + np.median((longitudes - mean + 180) % 360 - 180)
    return LocalProjection(round(longitude, 2), round(float(np.median(latitudes)), 2))


def project_points(points: Array, projection: LocalProjection | None) -> Array:
    """Return points [N, D] with their first two coordinates in km, if there is a projection."""
    if projection is None:
        return points
    return np.c_[projection.to_kilometres(points[:, :2]), points[:, 2:]]


def project_axes(axes: Sequence[Axis], projection: LocalProjection | None) -> list[Axis]:
    """Return the axes with the first two in km, if there is a projection."""
    projected = list(axes)
    if projection is not None:
        for index, name in enumerate(["east", "north"]):
            projected[index] = dataclasses.replace(
                axes[index], name=name, unit="km", projection=projection
            )
    return projected


def project_window(window: Domain, projection: LocalProjection) -> Domain:
    """Return the window with its first two axes, which are in degrees, as a polygon in km."""
    first, *others = [part for _, part in window.parts()]
    if isinstance(first, Box) and first.dim >= 2:
        if first.dim > 2:
            periodic = [axis - 2 for axis in first.periodic if axis > 1]
            others.insert(0, Box(first.lower[2:], first.upper[2:], periodic))
        first = Polygon(shapely.box(*first.lower[:2], *first.upper[:2]))
    if not isinstance(first, Polygon) or np.abs(first.geometry.bounds[1::2]).max() > 90:
        raise ValueError("With `project`, the `window` must be a box or a polygon in degrees.")
    outline = shapely.segmentize(first.geometry, first.bounds.extent.max() / _NUM_SEGMENTS)
    try:
        polygon = Polygon(shapely.transform(outline, projection.to_kilometres))
        return math.prod(others, start=polygon)
    except ValueError:
        raise ValueError(
            "The `window` reaches too far round the earth for `project`. Give a smaller one."
        ) from None


def note_on_degrees(domain: Domain) -> str:
    """Return what degrees do to areas, if the domain has them. Warn of it if areas vary much."""
    units = [axis.unit for axis in domain.axes]
    if EAST not in units or NORTH not in units:
        return ""
    south = domain.bounds.lower[units.index(NORTH)]
    north = domain.bounds.upper[units.index(NORTH)]
    nearest_to_equator = np.clip(0, south, north)
    latitudes = np.clip([south, north, nearest_to_equator], -90, 90)
    areas = _KM_PER_DEGREE**2 * np.cos(np.radians(latitudes))
    note = (
        f"Rates are per square degree, which here is {areas.min():,.0f} to {areas.max():,.0f} km², "
        "and a degree east is shorter than a degree north. `project=True` gives rates per km²."
    )
    if areas.max() > _MAX_AREA_RATIO * areas.min():
        warn_caller(note, DataWarning)
    return note
