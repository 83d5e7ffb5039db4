"""The two axes of a map: their names and units, where no title or user has given those."""

import dataclasses
from collections.abc import Sequence

from ...domains import Axis
from ...domains.axes import EAST, NORTH
from ...domains.crs import DEGREES, describe_crs, is_geographic
from .columns import may_be_degrees
from .coordinate import Coordinate
from .degrees import are_swapped, can_be_degrees, look_like_degrees, some_points
from .finding import Found
from .names import USUAL_NAMES, Kind
from .point_cells import Points
from .sources import PointPart, kind_of_axes
from .table import as_argument

_IF_NOT_DEGREES = 'If they are not, name their system with `crs`, or pass `crs="none"` for a plane.'


class DegreesGuess(str):
    """The caution that values were taken for degrees. Its class lets a given `crs` withdraw it."""


def settle_kind(points: Points, subject: str) -> Points:
    """
    Return points with the kind that their system or their values show.

    :param subject: what messages call them.
    """
    fits_degrees = can_be_degrees(points.values)
    if points.crs is not None and not is_geographic(points.crs):
        return points._replace(kind="projected")
    if points.crs is not None and not fits_degrees:
        caution = (
            f"{subject} are said to be in {describe_crs(points.crs)}, but are too large for "
            "degrees, and were taken as x and y. Name their system with `crs`."
        )
        return Points(points.values, cautions=(*points.cautions, caution))
    if points.crs is not None or points.kind == "degrees":
        return points._replace(kind="degrees" if fits_degrees else "plain")
    if points.kind == "plain" and look_like_degrees(points.values):
        caution = (
            f"{subject} look like longitude and latitude, and were taken so. {_IF_NOT_DEGREES}"
        )
        return points._replace(
            kind="degrees", cautions=(DegreesGuess(caution),), is_kind_guessed=True
        )
    return points


def point_coordinate(points: Points, part: PointPart, known_axis: Axis | None) -> Coordinate:
    """Return x or y of some points, on an axis with the usual name for their kind."""
    name = USUAL_NAMES[points.kind][part.axis]
    unit = (EAST, NORTH)[part.axis] if points.kind == "degrees" else ""
    axis = known_axis or Axis(name, unit, columns=(part.column or name,))
    return Coordinate(axis, points.values[:, part.axis])


def label_columns(pair: Sequence[Coordinate], kind: Kind, *, are_named: bool) -> list[Coordinate]:
    """
    Return the columns of x and y, in degrees if their titles or else their values say so.

    :param kind: what their titles say.
    """
    x, y = pair
    points = some_points(x.values, y.values)
    if not all(
        coordinate.axis.unit in (EAST, NORTH) or may_be_degrees(coordinate.axis.unit)
        for coordinate in pair
    ):
        return [x, y]
    if kind == "plain" and look_like_degrees(points):
        names = [y.axis.columns[0], x.axis.columns[0]]
        caution = (
            f"The columns {x.axis.name!r} and {y.axis.name!r} look like longitude and latitude, "
            f"and were taken so. {_IF_NOT_DEGREES}"
        )
        if names[0].isdigit() and can_be_degrees(points[:, ::-1]):
            caution += f" For the other order, pass {as_argument(names)}."
        x = x._replace(cautions=(*x.cautions, DegreesGuess(caution)))
    elif kind == "degrees" and not are_named and are_swapped(points):
        x, y = unswap(x, y)
    elif kind != "degrees" or not can_be_degrees(points):
        return [x, y]
    return [_in_degrees(x, 0), _in_degrees(y, 1)]


def unswap(x: Coordinate, y: Coordinate) -> tuple[Coordinate, Coordinate]:
    """Return longitude and latitude, each with the values that stood under the other's title."""
    caution = (
        "The latitudes lie beyond 90°, and the longitudes do not, so the two columns were taken to "
        "be swapped. If they are no degrees, name them as `columns`."
    )
    cautions = (*x.cautions, caution)
    return x._replace(values=y.values, cautions=cautions), y._replace(values=x.values)


def system_for_axes(points: Points, found: Found, axes: Sequence[Axis], label: str) -> str | None:
    """
    Return the system of points that were found for a model's axes, if it is not theirs.

    It raises an error if the two seem to differ, and one of them is unknown.
    """
    kind = kind_of_axes(axes)
    if points.crs is not None:
        return points.crs
    if kind == "projected" and points.kind == "degrees" and axes[0].crs:
        return DEGREES
    if kind == "degrees":
        agrees = points.kind != "projected" and can_be_degrees(points.values)
    else:
        agrees = points.kind != "degrees" or (kind == "plain" and points.is_kind_guessed)
    if agrees:
        return None
    place = f"in {' and '.join(map(repr, found.titles))}" if found.titles else "of the geometry"
    raise ValueError(
        f"The points {place} of {label} seem to be in another system than the axes "
        f"{axes[0].name!r} and {axes[1].name!r}. If they are in the same, name them as `columns`."
    )


def _in_degrees(coordinate: Coordinate, index: int) -> Coordinate:
    """Return x or y with the unit of degrees, and with the usual name in place of a number."""
    axis = coordinate.axis
    name = USUAL_NAMES["degrees"][index] if axis.name.isdigit() else axis.name
    return coordinate._replace(axis=dataclasses.replace(axis, name=name, unit=(EAST, NORTH)[index]))
