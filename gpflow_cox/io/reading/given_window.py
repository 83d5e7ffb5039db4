"""A user's window in any of its forms, and moving it to the coordinates of the events."""

import math
import numbers
import os
import re
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import shapely

from ..._core.checks import Array, ArrayLike, PathLike, as_floats
from ...domains import Axis, Box, Domain, Polygon
from ...domains.axes import EAST, NORTH
from ...domains.crs import (
    DEGREES,
    as_crs,
    describe_crs,
    is_geographic,
    to_degrees,
    transform_shape,
)
from ...domains.maps import is_map, map_shape, with_map_shape
from ..gis.polygons import read_polygons
from .projection import reaches_past_hemisphere
from .systems import system_of, system_of_polygons

Window: TypeAlias = Domain | shapely.Geometry | pd.DataFrame | pd.Series | PathLike | ArrayLike

_GEOJSON_OR_WKT = r"\s*(\{|(MULTI)?POLYGON[\sZ]*\()"
# The degrees between the points by which a window's reach round the earth is judged.
_OUTLINE_STEP = 2.0


class GivenWindow(NamedTuple):
    """
    A user's window, in its own coordinates.

    :ivar crs: their system, if the window states one.
    :ivar may_be_degrees: whether it is GeoJSON that states none, and so is meant to be in degrees.
    :ivar is_inverted: whether it is a box whose west lay east of its east. That has been moved on
        by a full turn, which suits only longitudes.
    """

    domain: Domain
    crs: str | None = None
    may_be_degrees: bool = False
    is_inverted: bool = False
    cautions: tuple[str, ...] = ()

    def system(self, axes: list[Axis]) -> str | None:
        """Return the system of its coordinates, which by default is that of a file's axes."""
        return system_of_polygons(self.crs, axes, may_be_degrees=self.may_be_degrees)


def read_window(
    window: Window | None, layer: str | None, where: Mapping[str, object] | None
) -> GivenWindow | None:
    """Return a user's `window`, or None if there is none. An upright rectangle becomes a box."""
    is_text = isinstance(window, str) and re.match(_GEOJSON_OR_WKT, window, re.IGNORECASE)
    is_file = isinstance(window, os.PathLike | str) and not is_text
    has_features = is_file or (
        isinstance(window, pd.DataFrame | pd.Series) and hasattr(window, "crs")
    )
    if not has_features and (layer is not None or where is not None):
        raise ValueError(
            "`window_layer` and `window_where` choose among features, so they need a file of "
            "polygons as the `window`."
        )
    if window is None:
        return None
    if isinstance(window, Domain):
        return GivenWindow(window, None if window.crs is None else as_crs(window.crs, "window"))
    if not has_features:
        return _from_value(window)
    polygons = read_polygons(window, "window", layer=layer, where=where)
    return _from_value(list(polygons.shapes))._replace(
        crs=polygons.crs, may_be_degrees=polygons.may_be_degrees, cautions=polygons.cautions
    )


def _from_value(window: object) -> GivenWindow:
    """Return the window that is given by its bounds, or as anything that `Polygon` takes."""
    try:
        if _is_list_of_bounds(window):
            return _from_bounds(*np.split(as_floats(window, "window"), 2))
        polygon = Polygon(window)
    except (TypeError, ValueError) as error:
        raise type(error)(
            "`window` must be a polygon, a file of one, or the least coordinates and then the "
            f"greatest, as in [x_min, y_min, x_max, y_max]. {error}"
        ) from None
    is_box = math.isclose(polygon.volume, polygon.bounds.volume, rel_tol=1e-13)
    return GivenWindow(polygon.bounds if is_box else polygon)


def _from_bounds(lower: Array, upper: Array) -> GivenWindow:
    """Return a box. One from east to west crosses the 180th meridian, as in GeoJSON's `bbox`."""
    is_inverted = len(lower) >= 2 and -180 <= upper[0] < 0 < lower[0] <= 180
    if is_inverted:
        upper = np.r_[upper[0] + 360, upper[1:]]
    return GivenWindow(Box(lower, upper), is_inverted=is_inverted)


def _is_list_of_bounds(window: object) -> bool:
    return (
        isinstance(window, list | tuple | np.ndarray)
        and len(window) % 2 == 0
        and all(isinstance(bound, numbers.Real) for bound in window)
    )


def outline_in_degrees(window: GivenWindow, axes: list[Axis]) -> Array:
    """Return longitudes and latitudes [V, 2] along the edge of a window that is to be projected."""
    system = window.system(axes) or DEGREES
    are_degrees = is_geographic(system)
    if not is_map(window.domain) or (
        are_degrees and np.abs(map_shape(window.domain).bounds[1::2]).max() > 90
    ):
        raise ValueError("With `project`, the `window` must be a box or a polygon in degrees.")
    shape = map_shape(window.domain)
    if are_degrees:
        return shapely.get_coordinates(shapely.segmentize(shape, _OUTLINE_STEP))
    return to_degrees(shapely.get_coordinates(shape), system)


def place_window(window: GivenWindow, file_axes: list[Axis], axes: list[Axis]) -> Domain:
    """
    Return the window on the model's axes.

    :param file_axes: the axes as the file has them, before any projection.
    """
    projection = axes[0].projection
    if window.is_inverted and not (axes[0].unit == EAST or projection):
        raise ValueError(
            "The box of `window` is inverted: its least x lies above its greatest, which only "
            "longitudes across the 180th meridian may do. Give [x_min, y_min, x_max, y_max]."
        )
    source = window.system(file_axes)
    if projection is not None:
        _check_fits_on_map(outline_in_degrees(window, file_axes), axes[0])
        return _moved(window.domain, source or DEGREES, as_crs(projection.crs, "project"))
    target = system_of(axes)
    if source is None or target is None or not is_map(window.domain):
        return window.domain
    moved = _moved(window.domain, source, target)
    if window.crs and axes[0].unit == NORTH:
        return with_map_shape(moved, shapely.transform(map_shape(moved), np.fliplr))
    return moved


def _check_fits_on_map(outline: Array, axis: Axis) -> None:
    """Refuse a window that crosses the edge of the map, or comes near to the antipode."""
    projection = axis.projection
    assert projection is not None
    if projection.world:
        middle = (outline[:, 0].min() + outline[:, 0].max()) / 2
        offset = (middle - projection.longitude + 180) % 360 - 180
        fits = abs(offset) + np.ptp(outline[:, 0]) / 2 <= 180 + 1e-9
    else:
        antipode = np.array([projection.longitude % 360 - 180, -projection.latitude])
        is_around = np.all((outline.min(axis=0) <= antipode) & (antipode <= outline.max(axis=0)))
        fits = not (is_around and reaches_past_hemisphere(projection, outline))
    if not fits:
        raise ValueError(
            "The `window` reaches too far round the earth for this map. Give a smaller one, or "
            "let `project=True` choose the map."
        )


def _moved(domain: Domain, source: str, target: str) -> Domain:
    """Return a domain with its first two axes in another system."""
    if source == target:
        return domain
    shape = transform_shape(map_shape(domain), source, target)
    if np.isnan(shapely.get_coordinates(shape)).any():
        raise ValueError(
            f"`window` is in {describe_crs(source)}, and reaches beyond {describe_crs(target)}, "
            "which the events are in. Check both systems, or pass `project=True`."
        )
    return with_map_shape(domain, shapely.make_valid(shape)).with_axes([None] * domain.dim)
