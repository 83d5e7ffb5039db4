"""Equal-area maps from longitude and latitude to kilometres."""

import functools
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pyproj

from .._core.checks import Array, ArrayLike, as_choice, as_number, as_points
from .crs import DEGREES, to_degrees, transform


@dataclass(frozen=True)
class LocalProjection:
    """
    Lambert's azimuthal equal-area map of WGS 84, in km east and north of a centre.

    Areas are exact. Distances are within 0.1% up to 500 km from the centre. For example:

    >>> lisbon = gc.LocalProjection(longitude=-9.1, latitude=38.7)
    >>> porto = lisbon.to_kilometres([[-8.6, 41.1]])
    >>> porto.round().tolist()
    [[42.0, 267.0]]
    >>> lisbon.to_degrees(porto).round(3).tolist()
    [[-8.6, 41.1]]

    :ivar longitude: the centre's longitude, in degrees east.
    :ivar latitude: the centre's latitude, in degrees north.
    :ivar world: use the Equal Earth projection instead, which suits more than a hemisphere and
        also keeps areas. Its centre lies on the equator.
    """

    longitude: float
    latitude: float
    _: KW_ONLY
    world: bool = False

    def __post_init__(self) -> None:
        for name in ("longitude", "latitude"):
            object.__setattr__(self, name, as_number(getattr(self, name), name))
        if abs(self.latitude) > 90:
            raise ValueError(f"`latitude` must lie between -90 and 90; got {self.latitude}.")
        if as_choice(self.world, [True, False], "world") and self.latitude:
            raise ValueError(f"With `world`, the `latitude` must be 0; got {self.latitude}.")

    def __repr__(self) -> str:
        world = ", world=True" if self.world else ""
        return f"LocalProjection(longitude={self.longitude}, latitude={self.latitude}{world})"

    @property
    def crs(self) -> pyproj.CRS:
        """The map as a coordinate reference system, whose unit is the km."""
        return _equal_area_map(self.longitude, self.latitude, self.world)

    def to_kilometres(self, points: ArrayLike) -> Array:
        """Return the km east and north [N, 2] of longitudes and latitudes [N, 2]."""
        points = as_points(points, 2, "points")
        return _checked(transform(points, DEGREES, self.crs), points, "longitude and then latitude")

    def to_degrees(self, points: ArrayLike) -> Array:
        """Return the longitudes and latitudes [N, 2] of km east and north [N, 2]."""
        points = as_points(points, 2, "points")
        return _checked(to_degrees(points, self.crs), points, "km east and north")


def _checked(mapped: Array, points: Array, expected: str) -> Array:
    """Return the mapped points, or raise an error if one of them is not on the map."""
    bad = np.flatnonzero(np.isnan(mapped).any(axis=1))
    if bad.size:
        raise ValueError(
            f"{points[bad[0]].tolist()} in `points` is not on the map. Give {expected}."
        )
    return mapped


@functools.lru_cache(maxsize=8)
def _equal_area_map(longitude: float, latitude: float, world: bool) -> pyproj.CRS:
    method = {"proj": "eqearth"} if world else {"proj": "laea", "lat_0": latitude}
    system = pyproj.CRS(**method, lon_0=longitude, datum="WGS84", units="km")
    name = "Equal Earth" if world else "Lambert azimuthal equal-area"
    return pyproj.CRS.from_json_dict(system.to_json_dict() | {"name": name})
