"""Polygons, with holes and in several parts."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import shapely
import shapely.errors
import shapely.geometry

from .._core.checks import Array, ArrayLike, as_floats, as_points
from .base import Box, Domain

# The share of the area that a repair may change, which allows for the slivers of digitised borders.
_MAX_REPAIRED_SHARE = 1e-4


class Polygon(Domain):
    """
    A region of the plane, boundary included. It may have holes and several parts.

    For example, a triangle from its vertices and from WKT, and the same triangle over a week:

    >>> triangle = gc.Polygon([[0, 0], [4, 0], [0, 3]])
    >>> triangle == gc.Polygon("POLYGON ((0 0, 4 0, 0 3, 0 0))")
    True
    >>> triangle.contains([[1, 1], [3, 3]]).tolist()
    [True, False]
    >>> (triangle * gc.Box(0, 7)).volume
    42.0

    :param geometry: a shapely geometry, anything with `__geo_interface__`, WKT, GeoJSON as text or
        a dict, or vertices [V, 2] in either direction. Several polygons, as in a list or a
        collection of features, give their union. A boundary may touch itself, but not cross.
    """

    def __init__(self, geometry: object) -> None:
        shapes = _read_shapes(geometry)
        parts = list(_polygons_in(shapes))
        if not parts:
            kinds = ", ".join(sorted({shape.geom_type for shape in shapes if not shape.is_empty}))
            raise ValueError(
                f"`geometry` has no area: it holds {kinds or 'nothing'}. Give a polygon; "
                "shapely.Polygon(line) closes a line, and points are gpflow_cox.Sites."
            )
        self._geometry = shapely.normalize(shapely.union_all([_valid(part) for part in parts]))
        self._bounds = Box(self._geometry.bounds[:2], self._geometry.bounds[2:])

    @classmethod
    def from_wkb(cls, wkb: bytes) -> "Polygon":
        """Return the polygon of this well-known binary, with its vertices in that very order."""
        geometry = shapely.from_wkb(wkb)
        polygon = cls(geometry)
        # Another release of GEOS might normalise them in another way.
        polygon._geometry = geometry
        return polygon

    @property
    def geometry(self) -> shapely.Polygon | shapely.MultiPolygon:
        """The region as a shapely geometry."""
        return self._geometry

    @property
    def __geo_interface__(self) -> dict[str, Any]:
        return self._geometry.__geo_interface__

    @property
    def bounds(self) -> Box:
        return self._bounds

    @property
    def volume(self) -> float:
        return float(self._geometry.area)

    def contains(self, X: ArrayLike) -> Array:
        shapely.prepare(self._geometry)
        points = as_points(X, 2, "X")
        is_inside = shapely.intersects_xy(self._geometry, points)
        # A point on a slanting edge is on it only to rounding.
        in_bounds = ~is_inside & self._bounds.contains(points)
        slack = 16 * np.spacing(np.max(np.abs(self._geometry.bounds)))
        is_inside[in_bounds] = shapely.dwithin(
            self._geometry, shapely.points(points[in_bounds]), slack
        )
        return is_inside

    def rings(self) -> list[Array]:
        """Return the closed boundaries, each [V, 2], with the region on their left."""
        # shapely's normal form has it on the right.
        rings = shapely.get_rings(shapely.get_parts(self._geometry))
        return [shapely.get_coordinates(ring)[::-1] for ring in rings]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Polygon) and bool(self.geometry.equals(other.geometry))

    def __hash__(self) -> int:
        return hash(self._bounds)

    def __repr__(self) -> str:
        num_vertices = sum(len(ring) - 1 for ring in self.rings())
        return f"Polygon(<{num_vertices} vertices in {self._bounds!r}>)"


def _read_shapes(value: Any) -> list[shapely.Geometry]:
    """Return the shapes in a user's `geometry`, whatever its form."""
    if isinstance(value, shapely.Geometry):
        return [value]
    if isinstance(value, Polygon):
        return [value.geometry]
    if isinstance(value, str):
        return _from_text(value)
    description = getattr(value, "__geo_interface__", value)
    if isinstance(description, Mapping):
        return _from_geojson(description)
    if _holds_several(value):
        return [shape for item in value for shape in _read_shapes(item)]
    array = as_floats(value, "geometry")
    has_heights = array.shape[1:] == (3,)
    vertices = as_points(array[:, :2] if has_heights else array, 2, "geometry")
    if len(np.unique(vertices, axis=0)) < 3:
        raise ValueError("`geometry` has fewer than 3 different vertices. List every corner.")
    return [shapely.Polygon(vertices)]


def _from_text(text: str) -> list[shapely.Geometry]:
    """Return the shapes in WKT or GeoJSON."""
    text = text.lstrip("\ufeff").strip()
    try:
        description = json.loads(text) if text.startswith("{") else shapely.from_wkt(text)
    except (json.JSONDecodeError, shapely.errors.ShapelyError) as error:
        raise ValueError(
            f"`geometry` is neither WKT nor GeoJSON ({error}); it starts {text[:40]!r}. If that "
            "names a file, pass its contents: pathlib.Path(name).read_text()."
        ) from error
    return _read_shapes(description)


def _from_geojson(description: Mapping[str, Any]) -> list[shapely.Geometry]:
    """Return the shapes in a GeoJSON geometry, feature or collection of features."""
    if "features" in description:
        return [shape for feature in description["features"] for shape in _read_shapes(feature)]
    if "geometry" in description:
        return [] if description["geometry"] is None else _read_shapes(description["geometry"])
    try:
        return [shapely.geometry.shape(description)]
    except (AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError) as e:
        raise ValueError(
            f'`geometry` is not valid GeoJSON ({e}). Give a "Polygon" or "MultiPolygon" with its '
            '"coordinates", or features that hold them.'
        ) from e


def _holds_several(value: object) -> bool:
    """Return whether a value is a sequence of polygons in any form, rather than of vertices."""
    if not isinstance(value, Iterable) or hasattr(value, "columns"):
        return False
    first = next(iter(value), None)
    if isinstance(first, str | Mapping) or hasattr(first, "__geo_interface__"):
        return True
    return isinstance(first, Iterable) and isinstance(next(iter(first), None), Iterable)


def _polygons_in(shapes: Iterable[shapely.Geometry]) -> Iterator[shapely.Polygon]:
    """Yield the polygons among shapes and their parts. Points and lines have no area to add."""
    for shape in shapes:
        if isinstance(shape, shapely.Polygon) and not shape.is_empty:
            yield shapely.force_2d(shape)
        yield from _polygons_in(getattr(shape, "geoms", ()))


def _valid(polygon: shapely.Polygon) -> shapely.Geometry:
    """
    Return a polygon as it is, or repaired if its boundary only touches itself.

    A boundary that crosses itself encloses some area twice or in reverse, so a repair would change
    the area. That is an error, which says where.
    """
    if polygon.is_valid:
        return polygon
    if np.isfinite(shapely.get_coordinates(polygon)).all():
        repaired = shapely.MultiPolygon(list(_polygons_in([shapely.make_valid(polygon)])))
        if abs(repaired.area - polygon.area) < _MAX_REPAIRED_SHARE * repaired.area:
            return repaired
    reason = shapely.is_valid_reason(polygon)
    where = re.sub(r"\[(\S+) (\S+)\]", r" at (\1, \2)", reason).lower()
    fault = "crosses itself" if "intersection" in reason else "is not a valid polygon"
    raise ValueError(
        f"`geometry` {fault}: {where}. List the vertices in their order along the boundary, or "
        "repair it with shapely.make_valid."
    )
