"""How the first two axes of a domain are laid on the page."""

import math

import numpy as np
import scipy.ndimage
import shapely

from .._core.checks import Array
from ..domains import Domain
from ..domains.crs import DEGREES, is_geographic, to_degrees, transform

# The longer side of a picture, in its own units.
SIZE = 1000.0
# The width over the height of a picture whose axes have no common unit.
_FREE_ASPECT = 1.6
# Outlines are exact to this many of the picture's units, unless they have too many vertices.
_TOLERANCE = 0.05
_MAX_VERTICES = 50_000
# Edges are cut into pieces of this share of the window, so that they can bend.
_SEGMENT = 1 / 64

# Street maps end at this latitude, where the world is square. At zoom 0 it has so many pixels.
_MAX_LATITUDE = 85.0511
_WORLD_PIXELS = 256
# A turned grid needs more pixels than it has cells, to keep its peaks.
_OVERSAMPLING = 1.4
# Points move inwards by this share, so that rounding takes none across the seam of a world map.
_INSET = 1e-7


class View:
    """
    A picture of the window in the domain's own coordinates.

    A point on the picture is (across, down) from its upper left corner.

    :param stretch: how much longer a unit of y is drawn than one of x, or None to fill a frame.
    :ivar size: the picture's width and height.
    :ivar placement: its scale, and the x and y of its corner, in the map's pixels at zoom 0.
    """

    def __init__(self, domain: Domain, stretch: float | None) -> None:
        self.domain = domain
        lower = domain.bounds.lower[:2]
        upper = domain.bounds.upper[:2]
        width, height = upper - lower
        self._frame(lower, upper, _FREE_ASPECT if stretch is None else width / height / stretch)
        self.placement = [_WORLD_PIXELS / SIZE, 0.0, 0.0]

    def _frame(self, lower: Array, upper: Array, aspect: float) -> None:
        self.size = SIZE * np.array([aspect, 1]) / max(aspect, 1)
        self._corner = np.array([lower[0], upper[1]])
        self._scale = self.size / (upper - lower) * [1, -1]

    def to_picture(self, points: Array) -> Array:
        """Return the places [N, 2] on the picture of points in the domain's coordinates."""
        return (points - self._corner) * self._scale

    def to_domain(self, places: Array) -> Array:
        """Return the domain's coordinates [N, 2] of places on the picture."""
        return places / self._scale + self._corner

    def pixels(self, values: Array) -> Array:
        """Return values [..., y, x] on a grid over the bounds as the picture's rows, top first."""
        return values[..., ::-1, :]

    def pixel_centres(self, num_rows: int, num_columns: int) -> Array:
        """Return the domain's coordinates [rows, columns, 2] of the centres of equal pixels."""
        shares = [(np.arange(size) + 0.5) / size for size in (num_columns, num_rows)]
        places = np.stack(np.meshgrid(*shares), axis=-1) * self.size
        return self.to_domain(places.reshape(-1, 2)).reshape(places.shape)

    def paths(self, shapes: list[shapely.Geometry]) -> list[str]:
        """Return SVG's path data for polygons or lines in the domain's coordinates."""
        longest = _SEGMENT * self.domain.bounds.extent[:2].max()
        drawn = shapely.transform(
            shapely.segmentize(np.array(shapes, object), longest), self.to_picture
        )
        tolerance = _TOLERANCE
        drawn = shapely.simplify(drawn, tolerance)
        while shapely.get_num_coordinates(drawn).sum() > _MAX_VERTICES and tolerance < SIZE / 100:
            tolerance *= 2
            drawn = shapely.simplify(drawn, tolerance)
        return [_path_data(shape) for shape in drawn]


class StreetView(View):
    """A picture of the window in Web Mercator, the projection of street maps."""

    def __init__(self, domain: Domain, outline: shapely.Geometry) -> None:
        assert domain.crs is not None
        self.domain = domain
        self._crs = domain.crs
        box = domain.bounds
        projection = domain.axes[0].projection
        self._middle = (box.lower + box.upper)[None, :2] / 2
        self._meridian = to_degrees(self._middle, self._crs)[0, 0]
        if projection is not None:
            self._meridian = projection.longitude
        edge = shapely.segmentize(outline, _SEGMENT * box.extent[:2].max())
        corners = self._to_mercator(shapely.get_coordinates(edge))
        lower = np.nanmin(corners, axis=0)
        upper = np.nanmax(corners, axis=0)
        width, height = upper - lower
        self._frame(lower, upper, width / height)
        pixels_per_radian = _WORLD_PIXELS / (2 * math.pi)
        placement = [width / self.size[0], math.pi + lower[0], math.pi - upper[1]]
        self.placement = [pixels_per_radian * float(value) for value in placement]

    @staticmethod
    def suits(domain: Domain, outline: shapely.Geometry) -> bool:
        """Return whether a window has a known place on earth, and does not go round a pole."""
        if domain.crs is None:
            return False
        if is_geographic(domain.crs):
            return outline.bounds[1] < _MAX_LATITUDE and outline.bounds[3] > -_MAX_LATITUDE
        if np.isnan(to_degrees(shapely.get_coordinates(outline), domain.crs)).any():
            return False
        poles = transform(np.array([[0, 90], [0, -90]]), DEGREES, domain.crs)
        middle = to_degrees(shapely.get_coordinates(outline.envelope.centroid), domain.crs)
        return abs(middle[0, 1]) < _MAX_LATITUDE and not shapely.contains_xy(outline, poles).any()

    def _to_mercator(self, points: Array) -> Array:
        """Return Mercator's x and y [N, 2] in radians, with no seam near the window."""
        east, north = transform(points + _INSET * (self._middle - points), self._crs, DEGREES).T
        north = np.radians(np.clip(north, -_MAX_LATITUDE, _MAX_LATITUDE))
        return np.c_[np.radians(_near(east, self._meridian)), np.arcsinh(np.tan(north))]

    def to_picture(self, points: Array) -> Array:
        return super().to_picture(self._to_mercator(points))

    def to_domain(self, places: Array) -> Array:
        x, y = super().to_domain(places).T
        points = transform(np.degrees(np.c_[x, np.arctan(np.sinh(y))]), DEGREES, self._crs)
        if is_geographic(self._crs):
            points[:, 0] = _near(points[:, 0], self._middle[0, 0])
        return points

    def pixels(self, values: Array) -> Array:
        shape = np.array(values.shape[:-3:-1])
        density = _OVERSAMPLING * math.sqrt(shape.prod() / self.size.prod())
        num_columns, num_rows = np.ceil(density * self.size).astype(int)
        box = self.domain.bounds
        shares = (self.pixel_centres(num_rows, num_columns) - box.lower[:2]) / box.extent[:2]
        indices = np.moveaxis(np.nan_to_num(shares, nan=-1) * shape - 0.5, -1, 0)[::-1]
        frames = [
            scipy.ndimage.map_coordinates(frame, indices, order=1, mode="nearest")
            for frame in values.reshape(-1, *values.shape[-2:])
        ]
        resampled = np.reshape(frames, (*values.shape[:-2], num_rows, num_columns))
        # A pixel on the window's edge may have its centre beyond it.
        is_near = (np.abs(shares - 0.5) <= 0.5 + 1 / shape).all(axis=-1)
        return np.where(is_near, resampled, np.nan)


def _near(longitudes: Array, meridian: float) -> Array:
    """Return the same longitudes within 180° of a meridian."""
    return longitudes - 360 * np.round((longitudes - meridian) / 360)


def _path_data(shape: shapely.Geometry) -> str:
    """Return the path data of a shape on the picture."""
    if hasattr(shape, "geoms"):
        return "".join(map(_path_data, shape.geoms))
    is_area = isinstance(shape, shapely.Polygon)
    pieces = []
    for line in shapely.get_rings(shape) if is_area else [shape]:
        points = shapely.get_coordinates(line)
        pairs = [f"{x:g},{y:g}" for x, y in points[np.isfinite(points).all(axis=1)].round(2)]
        if pairs:
            pieces.append(f"M{' '.join(pairs)}{'Z' if is_area else ''}")
    return "".join(pieces)
