"""Where on Earth a domain lies: meridians, parallels, coasts and borders in its coordinates."""

import functools
import json
import math
import re
from importlib.resources import files
from typing import NamedTuple

import numpy as np
import pyproj
import shapely
import shapely.affinity
import shapely.geometry

from .._core.checks import Array
from ..domains import Box, Domain
from ..domains.crs import DEGREES, describe_crs, length_unit, to_degrees, transform
from ..domains.wording import KM_PER_DEGREE, latitude_text, longitude_text

# The bundled coasts are right to some tens of km, which shows on a map narrower than this.
MIN_KM_FOR_OUTLINES = 500

_METRES_PER_DEGREE = 1000 * KM_PER_DEGREE
_METRES_PER_UNIT = {"km": 1e3, "m": 1.0, "cm": 1e-2, "mm": 1e-3, "µm": 1e-6}
_METRES_PER_UNIT |= {"mi": 1609.344, "mile": 1609.344, "ft": 0.3048, "metre": 1.0, "meter": 1.0}
# A map has one scale if that at its corners is within this share of that at its centre.
_MAX_SCALE_ERROR = 0.1
# The points along each side of a map from which its range of degrees is found.
_NUM_PROBES = 33
# A line is cut into so many straight pieces across a map, so that it can bend.
_NUM_SEGMENTS = 128
# A piece that is longer than this share of the map has jumped from one edge to the other.
_MAX_SEGMENT = 0.25
# The degrees between the lines of a graticule.
_STEPS = [digit * 10.0**power for power in range(-7, 1) for digit in (1, 2, 5)]
_STEPS += [10, 20, 30, 60, 90]


class GraticuleLine(NamedTuple):
    """
    A meridian or a parallel.

    :ivar label: its degrees in words, such as "73.97°W".
    :ivar pieces: the stretches of it that lie on the map, each [V, 2], running north or east.
    """

    label: str
    is_meridian: bool
    pieces: list[Array]


class Outlines(NamedTuple):
    """The coasts and the borders between countries on a map, as lines that are each [V, 2]."""

    coasts: list[Array]
    borders: list[Array]


def graticule(domain: Domain, max_lines: int = 6) -> list[GraticuleLine]:
    """
    Return round meridians and parallels within the bounds of a map, or none if it has no system.

    :param max_lines: about the most of each kind.
    """
    degrees = _degree_bounds(domain)
    if degrees is None:
        return []
    west, south, east, north = degrees
    lines = []
    for longitude in _round_degrees(west, east, max_lines):
        pieces = _on_map(shapely.LineString([(longitude, south), (longitude, north)]), domain)
        lines.append(GraticuleLine(longitude_text(longitude), True, pieces))
    for latitude in _round_degrees(south, north, max_lines):
        pieces = _on_map(shapely.LineString([(west, latitude), (east, latitude)]), domain)
        lines.append(GraticuleLine(latitude_text(latitude), False, pieces))
    return [line for line in lines if line.pieces]


def outlines(domain: Domain) -> Outlines:
    """Return the coasts and borders within the bounds of a map, if it has a system and is wide."""
    degrees = _degree_bounds(domain)
    if degrees is None or not is_wide(domain):
        return Outlines([], [])

    def on_map(lines: shapely.Geometry) -> list[Array]:
        copies = [shapely.affinity.translate(lines, turn) for turn in (-360, 0, 360)]
        visible = [shapely.clip_by_rect(copy, *degrees) for copy in copies]
        return _on_map(shapely.multilinestrings(shapely.get_parts(visible)), domain)

    world = _world_lines()
    return Outlines(on_map(world["coasts"]), on_map(world["borders"]))


def is_wide(domain: Domain) -> bool:
    """Return whether a map has a system, and is large enough to show coasts and borders."""
    return domain.crs is not None and _longer_side_in_km(domain) >= MIN_KM_FOR_OUTLINES


def metres_per_unit(domain: Domain) -> float | None:
    """Return the length on the ground of a unit of x, unless it is unknown or varies too much."""
    if domain.crs is None:
        # A unit may be a multiple, such as "100 m".
        match = re.fullmatch(r"(\d+\.?\d*)? ?(\w+?)s?", domain.axes[0].unit)
        if match is None or match[2] not in _METRES_PER_UNIT:
            return None
        return float(match[1] or 1) * _METRES_PER_UNIT[match[2]] or None
    # A system's own unit can be far from true, as on the Mercator map of the web.
    box = _map_box(domain)
    points = box.lower + box.extent * np.array([[0.5, 0.5], [0, 0], [0, 1], [1, 0], [1, 1]])
    step = box.extent[0] / _NUM_SEGMENTS
    starts = to_degrees(points, domain.crs)
    ends = to_degrees(points + np.array([step, 0]), domain.crs)
    _, _, lengths = pyproj.Geod(ellps="WGS84").inv(*starts.T, *ends.T)
    is_even = np.all(np.abs(lengths - lengths[0]) < _MAX_SCALE_ERROR * lengths[0])
    return float(lengths[0] / step) if is_even else None


def describe_place(domain: Domain) -> str:
    """Return one line on where a map is and in which system, or "" if that is unknown."""
    if domain.crs is None:
        return ""
    system = describe_crs(domain.crs)
    if domain.axes[0].projection:
        system += " projection"
    centre = _centre(domain)
    if centre is None:
        return system
    # The last digit stands for a few hundredths of the map.
    side = 1000 * _longer_side_in_km(domain) / _METRES_PER_DEGREE
    longitude, latitude = centre.round(max(math.ceil(1.3 - math.log10(side)), 0))
    return f"Centred on {latitude_text(latitude)}, {longitude_text(longitude)} · {system}"


def _round_degrees(low: float, high: float, max_count: int) -> Array:
    """Return up to about so many round numbers of degrees from `low` to `high`."""
    step = next((step for step in _STEPS if (high - low) / step <= max_count), _STEPS[-1])
    return step * np.arange(math.ceil(low / step), math.floor(high / step) + 1)


def _system(domain: Domain) -> pyproj.CRS:
    assert domain.crs is not None
    return domain.crs


def _map_box(domain: Domain) -> Box:
    return Box(domain.bounds.lower[:2], domain.bounds.upper[:2])


def _longer_side_in_km(domain: Domain) -> float:
    crs = _system(domain)
    metres = _METRES_PER_DEGREE if crs.is_geographic else length_unit(crs)[1]
    return float(_map_box(domain).extent.max() * metres / 1000)


def _centre(domain: Domain) -> Array | None:
    """Return the longitude and latitude [2] of a map's middle, unless that is off the earth."""
    box = _map_box(domain)
    (centre,) = to_degrees((box.lower + box.upper)[None] / 2, _system(domain))
    return centre if abs(centre[1]) <= 90 else None


def _degree_bounds(domain: Domain) -> tuple[float, float, float, float] | None:
    """Return a west, south, east and north that hold a map. The longitudes may pass ±180."""
    centre = None if domain.crs is None else _centre(domain)
    if centre is None:
        return None
    crs = _system(domain)
    box = _map_box(domain)
    if crs.is_geographic:
        return box.lower[0], max(box.lower[1], -90), box.upper[0], min(box.upper[1], 90)
    sides = np.linspace(box.lower, box.upper, _NUM_PROBES).T
    probes = to_degrees(np.stack(np.meshgrid(*sides), axis=2).reshape(-1, 2), crs)
    probes[:, 0] = centre[0] + (probes[:, 0] - centre[0] + 180) % 360 - 180
    lower = np.nanmin(probes, axis=0)
    upper = np.nanmax(probes, axis=0)
    # The extremes lie between the probes, and further from them at the edge of the earth.
    margin = (upper - lower) / (_NUM_PROBES - 1) * (4 if np.isnan(probes).any() else 1)
    west, south = np.maximum(lower - margin, [centre[0] - 180, -90])
    east, north = np.minimum(upper + margin, [centre[0] + 180, 90])
    poles = transform(np.array([[centre[0], -90], [centre[0], 90]]), DEGREES, crs)
    has_south, has_north = np.all((box.lower <= poles) & (poles <= box.upper), axis=1)
    return west, -90 if has_south else south, east, 90 if has_north else north


def _on_map(lines: shapely.Geometry, domain: Domain) -> list[Array]:
    """Return the stretches [V, 2] of lines in degrees that lie within the bounds of a map."""
    if lines is None or lines.is_empty:
        return []
    crs = _system(domain)
    box = _map_box(domain)
    if not crs.is_geographic:
        west, south, east, north = lines.bounds
        lines = shapely.segmentize(lines, max(east - west, north - south) / _NUM_SEGMENTS)
        degrees, owners = shapely.get_coordinates(shapely.get_parts(lines), return_index=True)
        points = transform(degrees, DEGREES, crs)
        lengths = np.linalg.norm(np.diff(points, axis=0), axis=1)
        is_joined = (np.diff(owners) == 0) & (lengths < _MAX_SEGMENT * box.extent.max())
        runs = np.split(points, np.flatnonzero(~is_joined) + 1)
        lines = shapely.MultiLineString([run for run in runs if len(run) > 1])
    visible = shapely.get_parts(shapely.clip_by_rect(lines, *box.lower, *box.upper))
    return [shapely.get_coordinates(line) for line in visible if line.length > 0]


@functools.cache
def _world_lines() -> dict[str, shapely.Geometry]:
    """Return Natural Earth's "coasts" and "borders", in degrees."""
    path = files("gpflow_cox") / "datasets" / "data" / "world_lines.geojson"
    features = json.loads(path.read_text(encoding="utf-8"))["features"]
    return {feature["id"]: shapely.geometry.shape(feature["geometry"]) for feature in features}
