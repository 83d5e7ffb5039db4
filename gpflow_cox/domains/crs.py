"""Coordinate reference systems, and moving points between them. x or longitude always is first."""

import functools
from typing import TypeAlias

import numpy as np
import pyproj
import shapely

from .._core.checks import Array

CRSLike: TypeAlias = str | int | pyproj.CRS

# Longitude and latitude on WGS 84.
DEGREES = "EPSG:4326"

_SHORT_UNITS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "ft"}
# The straight pieces along the longer side of a shape, whose edges another system bends.
_NUM_SEGMENTS = 64
# A point is on a map if it comes back from its degrees to within so many of the map's units.
_ROUND_TRIP_ERROR = 1.0


def as_crs(value: object, name: str) -> str:
    """Return a user's coordinate system as a code such as "EPSG:27700", or else as WKT."""
    try:
        crs = pyproj.CRS.from_user_input(value).to_2d()
    except (pyproj.exceptions.CRSError, TypeError):
        raise ValueError(
            f'`{name}` must name a coordinate system, such as "EPSG:27700"; got '
            f"{str(value)[:80]!r}."
        ) from None
    if not (crs.is_geographic or crs.is_projected):
        raise ValueError(
            f"`{name}` is {crs.name!r}, which is no system for a map. Name one that is, such as "
            '"EPSG:4326" for longitude and latitude.'
        )
    if crs.equals(DEGREES, ignore_axis_order=True):
        return DEGREES
    code = crs.to_authority(min_confidence=90)
    return ":".join(code) if code else crs.to_wkt()


def describe_crs(crs: CRSLike) -> str:
    """Return the name of a system with its code, such as "WGS 84 (EPSG:4326)"."""
    system = pyproj.CRS(crs)
    code = system.to_authority(min_confidence=100)
    return f"{system.name} ({':'.join(code)})" if code else system.name


def is_geographic(crs: CRSLike) -> bool:
    """Return whether a system's coordinates are longitude and latitude."""
    return pyproj.CRS(crs).is_geographic


def length_unit(crs: CRSLike) -> tuple[str, float]:
    """Return the short name of a projected system's unit, and its length in metres."""
    axis = pyproj.CRS(crs).axis_info[0]
    return _SHORT_UNITS.get(axis.unit_name, axis.unit_name), axis.unit_conversion_factor


def transform(points: Array, source: CRSLike, target: CRSLike) -> Array:
    """Return points [N, 2] in another system. Those that it cannot hold are NaN."""
    moved = np.column_stack(_transformer(source, target).transform(*np.array(points, float).T))
    moved[~np.isfinite(moved).all(axis=1)] = np.nan
    return moved


def to_degrees(points: Array, crs: CRSLike) -> Array:
    """Return the longitudes and latitudes [N, 2] of points, with NaN for those off the earth."""
    degrees = transform(points, crs, DEGREES)
    if not is_geographic(crs):
        # Some maps of the world take a point beyond their edge round to the other side.
        errors = np.abs(transform(degrees, DEGREES, crs) - points).max(axis=1)
        degrees[~(errors < _ROUND_TRIP_ERROR)] = np.nan
    return degrees


def transform_shape(shape: shapely.Geometry, source: CRSLike, target: CRSLike) -> shapely.Geometry:
    """Return a shape in another system, with long edges cut into pieces so that they can bend."""
    if shape.is_empty or pyproj.CRS(source).equals(target, ignore_axis_order=True):
        return shape
    west, south, east, north = shape.bounds
    longer_side = max(east - west, north - south)
    outline = shapely.segmentize(shape, longer_side / _NUM_SEGMENTS) if longer_side else shape
    return shapely.transform(outline, lambda points: transform(points, source, target))


@functools.lru_cache(maxsize=32)
def _transformer(source: CRSLike, target: CRSLike) -> pyproj.Transformer:
    return pyproj.Transformer.from_crs(source, target, always_xy=True)
