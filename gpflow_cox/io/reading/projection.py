"""Choosing an equal-area map in kilometres for the first two axes, and moving points onto it."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import shapely

from ..._core.checks import Array
from ...domains import Axis, LocalProjection
from ...domains.axes import EAST, NORTH
from ...domains.crs import DEGREES, is_geographic, transform
from .columns import may_be_degrees
from .degrees import MAX_DEGREES
from .rows import Rows
from .systems import sample_of

# A world map's edges go along the 180th meridian if the events leave a gap there that is at least
# this share of their widest, or if no gap has so many degrees.
_USUAL_EDGE_SHARE = 0.5
_MIN_GAP_DEGREES = 15
# The km from the centre of an azimuthal map to just inside its edge, which is the antipode.
_AZIMUTHAL_RADIUS = 12_700
# The degrees between the points that trace the edge of a world map.
_EDGE_STEP = 0.5


def degrees_of(points: Array, axes: Sequence[Axis]) -> Array:
    """Return the longitudes and latitudes [N, 2] on WGS 84 of a file's points [N, D]."""
    source = axes[0].crs
    return points[:, :2] if source is None else transform(points[:, :2], source, DEGREES)


def on_earth(rows: Rows) -> Rows:
    """Return the rows, with those as missing whose first two coordinates are no place."""
    longitudes, latitudes = np.abs(degrees_of(rows.points, rows.axes)).T
    return rows.mark_missing(~((longitudes <= MAX_DEGREES[0]) & (latitudes <= MAX_DEGREES[1])))


def check_can_project(rows: Rows) -> None:
    """Refuse rows that start neither with longitude and latitude nor with x and y in a system."""
    source = rows.axes[0].crs
    if source and not is_geographic(source):
        return
    units = [axis.unit for axis in rows.axes[:2]]
    are_degrees = len(units) == 2 and all(map(may_be_degrees, units))
    are_in_order = are_degrees and units[0] != NORTH and units[1] != EAST
    if not are_in_order or np.any(np.median(np.abs(sample_of(rows.points)), axis=0) > MAX_DEGREES):
        raise ValueError(
            "`project` needs longitude and then latitude, in degrees, as the first two `columns`. "
            "For other coordinates, name their system as `crs`."
        )


def centred_on_median(degrees: Array) -> LocalProjection:
    """Return the azimuthal map about the median of longitudes and latitudes [N, 2]."""
    # The median is taken around the circular mean, as events may straddle the 180th meridian.
    longitudes, latitudes = degrees[~np.isnan(degrees[:, 0])].T
    mean = np.angle(np.exp(1j * np.radians(sample_of(longitudes[:, None]))).sum(), deg=True)
    longitude = mean + np.median((longitudes - mean + 180) % 360 - 180)
    return LocalProjection(round(longitude, 2), round(float(np.median(latitudes)), 2))


def reaches_past_hemisphere(projection: LocalProjection, degrees: Array) -> bool:
    """Return whether some of the places [N, 2] lie over a quarter turn from the map's centre."""
    east = np.radians(degrees[:, 0] - projection.longitude)
    north = np.radians(degrees[:, 1])
    centre = np.radians(projection.latitude)
    cosines = np.sin(centre) * np.sin(north) + np.cos(centre) * np.cos(north) * np.cos(east)
    return bool(np.any(cosines < 0))


def world_map_of(longitudes: Array) -> LocalProjection:
    """Return a map of the world whose edges part no cluster of these longitudes [N]."""
    is_taken = np.zeros(360, bool)
    is_taken[np.floor(longitudes + 180).astype(int) % 360] = True
    taken = np.flatnonzero(is_taken)
    gaps = np.diff(taken, append=taken[0] + 360) - 1
    # The last gap holds the 180th meridian, which is opposite the longitude 0.
    if gaps[-1] >= _USUAL_EDGE_SHARE * gaps.max() or gaps.max() < _MIN_GAP_DEGREES:
        return LocalProjection(0, 0, world=True)
    widest = np.argmax(gaps)
    edge = taken[widest] + 1 + gaps[widest] // 2 - 180
    return LocalProjection(edge % 360 - 180, 0, world=True)


def outline_of(projection: LocalProjection) -> shapely.Polygon:
    """Return the part of the plane, in km, that the map of the earth covers."""
    if not projection.world:
        return shapely.Point(0, 0).buffer(_AZIMUTHAL_RADIUS, quad_segs=90)
    half_turn = 180 - 1e-9
    earth = shapely.box(projection.longitude - half_turn, -90, projection.longitude + half_turn, 90)
    outline = shapely.transform(shapely.segmentize(earth, _EDGE_STEP), projection.to_kilometres)
    return outline.convex_hull


def project_points(points: Array, axes: Sequence[Axis]) -> Array:
    """Return a file's points [N, D] with the first two in km, if the axes have a projection."""
    projection = axes[0].projection
    if projection is None:
        return points
    return np.c_[projection.to_kilometres(degrees_of(points, axes)), points[:, 2:]]


def project_axes(axes: Sequence[Axis], projection: LocalProjection | None) -> list[Axis]:
    """Return the axes with the first two in km, if there is a projection."""
    projected = list(axes)
    if projection is not None:
        for index, name in enumerate(["east", "north"]):
            projected[index] = dataclasses.replace(
                axes[index], name=name, unit="km", projection=projection
            )
    return projected
