"""Which coordinate system the first two axes of a file are in, and what follows from that."""

import dataclasses

import numpy as np
import pyproj

from ..._core.checks import Array
from ...domains import Axis, Domain
from ...domains.axes import EAST, NORTH
from ...domains.crs import (
    DEGREES,
    as_crs,
    describe_crs,
    is_geographic,
    length_unit,
    to_degrees,
    transform,
)
from ...domains.wording import square_degree_areas
from .degrees import MAX_DEGREES
from .maps import DegreesGuess
from .rows import Rows

# The value of `crs` which says that the coordinates are on no map of the earth.
NO_SYSTEM = "none"

# How much the area of a square degree may vary within a window before that is warned of.
_MAX_AREA_RATIO = 1.1
# By what share a projected system may be wrong about areas. National grids stay within it.
_MAX_AREA_ERROR = 0.02
# Events lie either side of the 180th meridian if they fit in so many degrees only across it.
_MAX_SPAN_ACROSS_MERIDIAN = 180
# So many events show where all of them are.
_SAMPLE_SIZE = 10_000


def as_user_crs(crs: object) -> str | None:
    """Return a user's `crs` as `as_crs` does, or None, or `NO_SYSTEM`."""
    if isinstance(crs, str) and crs.lower() == NO_SYSTEM:
        return NO_SYSTEM
    return None if crs is None else as_crs(crs, "crs")


def system_of(axes: list[Axis]) -> str | None:
    """Return the system of the numbers that a file has for these axes, if it is known."""
    if len(axes) < 2:
        return None
    are_degrees = axes[0].projection or {axes[0].unit, axes[1].unit} == {EAST, NORTH}
    return axes[0].crs or (DEGREES if are_degrees else None)


def system_of_polygons(crs: str | None, axes: list[Axis], *, may_be_degrees: bool) -> str | None:
    """
    Return the system of a window or of districts: their own `crs`, or else that of a file's axes.

    :param may_be_degrees: whether they are GeoJSON that states no system. Beside events in a
        projected system, that is in degrees.
    """
    of_events = system_of(axes)
    is_beside_projected = of_events is not None and not is_geographic(of_events)
    return crs or (DEGREES if may_be_degrees and is_beside_projected else of_events)


def sample_of(points: Array) -> Array:
    """Return the first two coordinates of evenly spaced rows, enough to show where all lie."""
    return points[:: max(len(points) // _SAMPLE_SIZE, 1), :2]


def in_system(rows: Rows, crs: str | None) -> Rows:
    """
    Return the rows with the system and its unit on their first two axes.

    :param crs: the user's, which overrides the file's.
    """
    system = crs or rows.crs
    if system is None:
        return rows
    if len(rows.axes) < 2 or rows.axes[0].is_time or rows.axes[1].is_time:
        raise ValueError("`crs` is that of a map, so it needs x and y as the first two `columns`.")

    units = [axis.unit for axis in rows.axes[:2]]
    if system == NO_SYSTEM:
        units = ["" if unit in (EAST, NORTH) else unit for unit in units]
    elif not is_geographic(system):
        units = [length_unit(system)[0]] * 2
    elif units != [NORTH, EAST]:
        units = [EAST, NORTH]
    # Degrees are on WGS 84 unless an axis says otherwise.
    stored = None if system in (NO_SYSTEM, DEGREES) else system
    axes = [
        dataclasses.replace(axis, unit=unit, crs=stored)
        for axis, unit in zip(rows.axes, units, strict=False)
    ]
    # A known system settles any guess that the coordinates are degrees.
    cautions = [caution for caution in rows.cautions if not isinstance(caution, DegreesGuess)]
    rows = rows._replace(axes=axes + rows.axes[2:], cautions=cautions)
    if system != NO_SYSTEM:
        _check_on_earth(rows, system)
    if crs and rows.crs and rows.crs not in (crs, DEGREES):
        caution = f"The file says that it is in {describe_crs(rows.crs)}, and `crs` overrides that."
        rows = rows._replace(cautions=[*rows.cautions, caution])
    return rows


def _check_on_earth(rows: Rows, system: str) -> None:
    """Refuse a system in which most of the rows are no place on the earth."""
    points = sample_of(rows.points)
    if rows.axes[0].unit == NORTH:
        points = points[:, ::-1]
    is_on_earth = np.all(np.abs(to_degrees(points, system)) <= MAX_DEGREES, axis=1)
    if is_on_earth.mean() < 0.5:
        raise ValueError(
            f"The events are not in {describe_crs(system)}: {points[~is_on_earth][0].tolist()} is "
            "no place there. Give their system as `crs`, and x before y in `columns`."
        )


def in_system_of_axes(rows: Rows, crs: str | None) -> Rows:
    """Return rows that were read onto a model's axes, moved to the system of its events."""
    source = crs or rows.crs
    target = system_of(rows.axes)
    if source in (None, NO_SYSTEM, target):
        return rows
    if target is None:
        if crs:
            raise ValueError("The model's events had no coordinate system. Leave out `crs`.")
        return rows
    order = [1, 0] if rows.axes[0].unit == NORTH else [0, 1]
    points = rows.points.copy()
    points[:, order] = transform(points[:, order], source, target)
    return rows._replace(points=points).mark_missing(np.isnan(points).any(axis=1))


def wrap_longitudes(points: Array, domain: Domain) -> Array:
    """Return points [N, D] with the longitudes nearest to a window that is in degrees."""
    middle = (domain.bounds.lower[0] + domain.bounds.upper[0]) / 2
    turns = np.round((points[:, 0] - middle) / 360)
    if not turns.any():
        return points
    return np.c_[points[:, 0] - 360 * turns, points[:, 1:]]


def straddles_180(longitudes: Array) -> bool:
    """Return whether longitudes [N] lie close together only across the 180th meridian."""
    is_wide = np.ptp(longitudes) > _MAX_SPAN_ACROSS_MERIDIAN
    return bool(is_wide and np.ptp(longitudes % 360) < _MAX_SPAN_ACROSS_MERIDIAN)


def distortion(rows: Rows) -> str:
    """Return a caution if the rows' own coordinates would give a misleading map, or else ""."""
    system = system_of(rows.axes)
    if system is None or rows.axes[0].projection:
        return ""
    if not is_geographic(system):
        return _wrong_areas(rows, system)
    if straddles_180(rows.points[:, int(rows.axes[0].unit == NORTH)]):
        return (
            "The events lie on both sides of the 180th meridian, so in degrees they seem far "
            "apart. `project=True` joins them."
        )
    return ""


def _wrong_areas(rows: Rows, system: str) -> str:
    """Return a caution if a projected system misstates areas among the events, as Mercator does."""
    degrees = to_degrees(sample_of(rows.points), system)
    scales = pyproj.Proj(system).get_factors(*degrees.T).areal_scale
    ends = np.nanpercentile(np.where(np.isfinite(scales), scales, np.nan), [10, 90])
    worst = ends[np.argmax(np.abs(ends - 1))]
    if abs(worst - 1) <= _MAX_AREA_ERROR:
        return ""
    return (
        f"{describe_crs(system)} shows areas here at {worst:.2f} times their size, so rates per "
        "area are wrong by as much. `project=True` gives true rates per km²."
    )


def degrees_vary(south: float, north: float) -> bool:
    """Return whether a square degree varies so much between two latitudes that rates mislead."""
    least, greatest = square_degree_areas(south, north)
    return bool(greatest > _MAX_AREA_RATIO * least)


def note_on_degrees(domain: Domain) -> tuple[str, bool]:
    """Return what degrees do to areas, or "" without any, and whether that calls for a warning."""
    units = [axis.unit for axis in domain.axes]
    if EAST not in units or NORTH not in units:
        return "", False
    south = domain.bounds.lower[units.index(NORTH)]
    north = domain.bounds.upper[units.index(NORTH)]
    least, greatest = square_degree_areas(south, north)
    order = "" if units[:2] == [EAST, NORTH] else ", with longitude and latitude first"
    note = (
        f"Rates are per square degree, which here is {least:,.0f} to {greatest:,.0f} km², and a "
        f"degree east is shorter than a degree north. `project=True` gives rates per km²{order}."
    )
    return note, degrees_vary(south, north)


def note_on_system(domain: Domain) -> str:
    """Return a sentence that names the domain's system, unless it has none or is in degrees."""
    axis = domain.axes[0]
    if axis.projection is None:
        return f"The coordinates are in {describe_crs(axis.crs)}." if axis.crs else ""
    source = describe_crs(axis.crs) if axis.crs else "Longitude and latitude"
    longitude = axis.projection.longitude
    latitude = axis.projection.latitude
    centre = f"{abs(longitude):g}°{'W' if longitude < 0 else 'E'}"
    if not axis.projection.world:
        centre = f"{abs(latitude):g}°{'S' if latitude < 0 else 'N'}, {centre}"
    return (
        f"{source} became km on an equal-area map ({axis.projection.crs.name}), centred on "
        f"{centre}."
    )
