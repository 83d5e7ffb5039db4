"""The first two axes of a domain as a map, and moving shapes onto it and off it."""

import math

import numpy as np
import shapely
import shapely.affinity

from .._core.checks import Array
from .axes import EAST, NORTH
from .base import Box, Domain
from .crs import DEGREES, CRSLike, is_geographic, transform_shape
from .measure import factor_on
from .polygon import Polygon

# Axes without units are taken for those of a map unless one is so many times longer.
_MAX_UNITLESS_RATIO = 5
# A district with a smaller share in the window only touches it.
_MIN_SHARE = 1e-9
# The degrees that are left out either side of the edge of a world map.
_SEAM_WIDTH = 1e-7


def is_map(domain: Domain) -> bool:
    """Return whether the first two axes are those of an area, and neither is time or sites."""
    if domain.dim < 2 or any(axis.is_time for axis in domain.axes[:2]):
        return False
    first_part = domain.parts()[0][1]
    return isinstance(first_part, Polygon) or (isinstance(first_part, Box) and first_part.dim >= 2)


def has_proportions(domain: Domain) -> bool:
    """Return whether the first two axes measure alike, so that shapes on them have a meaning."""
    if domain.dim < 2:
        return False
    first, second = domain.axes[:2]
    if domain.crs is not None or {first.unit, second.unit} == {EAST, NORTH}:
        return True
    _, first_part = domain.parts()[0]
    if first.unit != second.unit or first.is_time or second.is_time or first_part.dim == 1:
        return False
    extent = domain.bounds.extent[:2]
    are_alike = bool(extent.max() < _MAX_UNITLESS_RATIO * extent.min())
    return bool(first.unit) or isinstance(first_part, Polygon) or are_alike


def aspect_of(domain: Domain) -> float | None:
    """Return how much longer a unit of y is than one of x, or None if the two are unlike."""
    if not has_proportions(domain):
        return None
    units = [axis.unit for axis in domain.axes[:2]]
    if set(units) != {EAST, NORTH}:
        return 1.0
    north = units.index(NORTH)
    latitude = (domain.bounds.lower[north] + domain.bounds.upper[north]) / 2
    east_per_north = max(math.cos(math.radians(latitude)), 0.1)
    return 1 / east_per_north if north == 1 else east_per_north


def map_shape(domain: Domain) -> shapely.Polygon | shapely.MultiPolygon:
    """Return the area that a map's first two axes cover."""
    area = factor_on(domain, slice(0, 2))
    if isinstance(area, Polygon):
        return area.geometry
    return shapely.box(*area.bounds.lower, *area.bounds.upper)


def with_map_shape(domain: Domain, shape: shapely.Geometry) -> Domain:
    """Return a map's domain with another area on its first two axes."""
    area: Domain = Polygon(shape)
    if domain.dim > 2:
        area = area * factor_on(domain, slice(2, domain.dim))
    return area.with_axes(domain.given_axes)


def onto_map(shape: shapely.Geometry, source: CRSLike, domain: Domain) -> shapely.Geometry:
    """Return a shape in the system of a domain that has one. It is empty if that cannot hold it."""
    assert domain.crs is not None
    projection = domain.axes[0].projection
    if projection is not None:
        shape = shapely.make_valid(transform_shape(shape, source, DEGREES))
        source = DEGREES
        opposite = projection.longitude % 360 - 180
        if projection.world:
            # A shape that crosses the map's edge is parted there.
            edge = shapely.box(opposite - _SEAM_WIDTH, -91, opposite + _SEAM_WIDTH, 91)
            other_edge = shapely.affinity.translate(edge, 360)
            shape = shape.difference(edge).difference(other_edge)
        elif shapely.intersects_xy(shape, opposite, -projection.latitude):
            return shapely.Polygon()
    moved = transform_shape(shape, source, domain.crs)
    if np.isnan(shapely.get_coordinates(moved)).any():
        return shapely.Polygon()
    return shapely.make_valid(moved)


def off_map(shape: shapely.Geometry, domain: Domain, target: CRSLike) -> shapely.Geometry:
    """Return a shape of a domain in another system. In degrees it is cut at the 180th meridian."""
    assert domain.crs is not None
    projection = domain.axes[0].projection
    if projection is None or not is_geographic(target):
        return transform_shape(shape, domain.crs, target)

    def around_centre(points: Array) -> Array:
        longitudes = (points[:, 0] - projection.longitude + 180) % 360 - 180
        return np.c_[longitudes + projection.longitude, points[:, 1]]

    whole = shapely.transform(transform_shape(shape, domain.crs, target), around_centre)
    earth = shapely.box(-180, -90, 180, 90)
    copies = [
        shapely.affinity.translate(shapely.make_valid(whole), turn) for turn in (-360, 0, 360)
    ]
    parts = shapely.get_parts(shapely.intersection(copies, earth))
    return shapely.union_all(parts[shapely.area(parts) > 0])


def parts_in_window(shapes: Array, domain: Domain) -> tuple[Array, Array]:
    """Return the part [K] of each district within a map's window, and its share [K] of the area."""
    parts = shapely.intersection(shapes, map_shape(domain))
    areas = shapely.area(shapes)
    shares = np.minimum(shapely.area(parts) / np.where(areas > 0, areas, 1), 1)
    if not np.any(shares > _MIN_SHARE):
        raise ValueError(
            "None of the `districts` lies in the window. Check that both have their coordinate "
            "systems, or else the same units."
        )
    return parts, np.where(shares > _MIN_SHARE, shares, 0.0)
