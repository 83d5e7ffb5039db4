"""Settling what each axis is read from: columns, a geometry, or the points in one column."""

from collections.abc import Sequence
from typing import NamedTuple

from ...domains import Axis
from ...domains.axes import EAST, NORTH
from ...domains.crs import is_geographic
from .finding import Found, find_map
from .names import LATITUDE_NAMES, LONGITUDE_NAMES, USUAL_NAMES, Kind, read_name
from .opening import Wanted
from .point_cells import holds_points
from .table import OpenTable, name_key

# The names by which a user may ask for each coordinate of a geometry.
_GEOMETRY_NAMES = {"x", "easting", *LONGITUDE_NAMES}, {"y", "northing", *LATITUDE_NAMES}


class PointPart(NamedTuple):
    """
    One coordinate of whole points.

    :ivar column: the column that holds the points, or None for the geometry.
    :ivar axis: 0 for x, and 1 for y.
    """

    column: str | None
    axis: int


# For an axis, the name of its column, or those of a date and a time, or a part of points.
AxisSource = list[str] | PointPart


class NamedColumns(NamedTuple):
    """
    The arguments of `read_events` that say what to read.

    :ivar columns: None if the first axes are left to the file or to `axes`.
    :ivar time: no columns, one, or those of a date and a time.
    :ivar types: the column of the types, or none.
    """

    columns: list[str] | None
    time: list[str]
    types: list[str]
    axes: Sequence[Axis] | None

    def known_sources(self, num_named: int) -> list[list[str]]:
        """Return the columns of the axes after the first few, which `columns` gave."""
        sources = [list(axis.columns or [axis.name]) for axis in self.axes or []][num_named:]
        return [*sources[:-1], self.time] if self.time else sources

    def wanted(self) -> Wanted:
        """Return the columns by which the right table is known."""
        columns = self.columns or []
        later = [name for names in self.known_sources(len(columns)) for name in names]
        if self.axes is None:
            return Wanted(columns + later + self.types, [], self.columns is None and not self.time)
        if columns or _map_order(self.axes) is None:
            return Wanted(columns + later + self.types, [], may_find=False)
        return Wanted(later[2:] + self.types, later[:2], may_find=True)


def as_named_columns(
    columns: Sequence[str] | str | None,
    time: Sequence[str] | str | None,
    type_column: str | None,
    axes: Sequence[Axis] | None,
) -> NamedColumns:
    """Return the user's arguments, checked."""
    if not isinstance(type_column, str | None):
        raise TypeError(f"`type_column` must be the name of one column; got {type_column!r}.")
    names = _as_names(columns, "columns")
    time_names = _as_names(time, "time")
    types = _as_names(type_column, "type_column")
    if len(time_names) > 2:
        raise ValueError(f"`time` names one column, or a date and a time; got {time_names}.")
    named = names + time_names + types
    if len(set(map(name_key, named))) < len(named):
        raise ValueError(f"A column is named twice in {named}. Name each once.")
    is_axes = isinstance(axes, Sequence) and all(isinstance(axis, Axis) for axis in axes)
    if axes is not None and not (is_axes and axes):
        raise TypeError(f"`axes` must be those of a domain, as model.domain.axes; got {axes!r}.")
    are_named = names or (columns is not None and time_names and axes is None)
    return NamedColumns(names if are_named else None, time_names, types, axes)


def choose_sources(
    table: OpenTable, request: NamedColumns
) -> tuple[list[AxisSource], Found | None]:
    """Return the source of each axis, and what was found for the first two, if anything was."""
    axes = request.axes
    sources = [part for name in request.columns or [] for part in _named_sources(table, name)]
    if axes is not None and len(sources) + bool(request.time) > len(axes):
        raise ValueError(f"`columns` and `time` name more than the {len(axes)} `axes`.")
    known = request.known_sources(len(sources))
    if axes is None:
        sources += known
        if request.columns is not None or (request.time and not table.has_points):
            return sources, None
        found = find_map(table, _positions(table, request.time + request.types))
        return _sources_of(found) + sources, found

    sources += _stored_sources(table, known, axes[len(sources) :])
    order = _map_order(axes)
    is_there = all(
        isinstance(source, PointPart) or table.matches(source[0]) for source in sources[:2]
    )
    if request.columns or order is None or is_there:
        return sources, None
    others = [name for names in known[2:] for name in names] + request.types
    found = find_map(table, _positions(table, others), kind_of_axes(axes))
    return [_sources_of(found)[index] for index in order] + sources[2:], found


def kind_of_axes(axes: Sequence[Axis]) -> Kind:
    """Return the kind of the coordinates from which the first two axes of a model were read."""
    axis = axes[0]
    if axis.crs is not None:
        return "degrees" if is_geographic(axis.crs) else "projected"
    if axis.projection is not None or axis.unit in (EAST, NORTH):
        return "degrees"
    name = read_name(axis.name)
    return "projected" if name and name.kind == "projected" else "plain"


def _as_names(value: Sequence[str] | str | None, argument: str) -> list[str]:
    """Return a user's argument as a list of the names of columns."""
    if value is None:
        return []
    names = [value] if isinstance(value, str) else value
    if not hasattr(names, "__len__") or not all(isinstance(name, str) for name in names):
        raise TypeError(f'`{argument}` must name columns, as in ["x", "y"]; got {value!r}.')
    return [str(name) for name in names]


def _positions(table: OpenTable, names: Sequence[str]) -> list[int]:
    return [index for name in names for index in table.matches(name)]


def _sources_of(found: Found) -> list[AxisSource]:
    if len(found.titles) == 2:
        return [[title] for title in found.titles]
    return [PointPart(next(iter(found.titles), None), axis) for axis in (0, 1)]


def _geometry_part(table: OpenTable, name: str) -> PointPart | None:
    """Return the coordinate of the geometry that a name asks for, unless a column hides it."""
    is_in_degrees = table.crs is not None and is_geographic(table.crs)
    is_usual_name = is_in_degrees and name in USUAL_NAMES["degrees"]
    if table.has_points and (is_usual_name or not table.matches(name)):
        for axis, aliases in enumerate(_GEOMETRY_NAMES):
            if name_key(name) in aliases:
                return PointPart(None, axis)
    return None


def _named_sources(table: OpenTable, name: str) -> list[AxisSource]:
    """Return the source of the axis that a user named, or of two if the column holds points."""
    part = _geometry_part(table, name)
    if part is not None:
        return [part]
    if table.has_points and name_key(name) in ("geometry", "geom") and not table.matches(name):
        return _sources_of(Found(()))
    position = table.position(name)
    if holds_points(table.sample([position])[position]):
        return _sources_of(Found((name,)))
    return [[name]]


def _stored_sources(
    table: OpenTable, known: list[list[str]], axes: Sequence[Axis]
) -> list[AxisSource]:
    """Return the sources of a model's axes, from the columns that those were read from."""
    sources: list[AxisSource] = []
    for index, names in enumerate(known):
        is_repeated = index > 0 and names == known[index - 1]
        # A projected geometry gives its axes these names, and a column that has one may be stale.
        is_geometry = table.has_points and table.crs and axes[index].crs
        if is_repeated and table.matches(names[0]):
            sources[-1:] = _sources_of(Found((names[0],)))
        elif is_geometry and names[0] in USUAL_NAMES["projected"]:
            sources.append(PointPart(None, USUAL_NAMES["projected"].index(names[0])))
        else:
            sources.append(_geometry_part(table, names[0]) or names)
    return sources


def _map_order(axes: Sequence[Axis]) -> list[int] | None:
    """Return whether each of the first two axes is x (0) or y (1), or None if they are no map."""
    if len(axes) < 2 or axes[0].is_time or axes[1].is_time:
        return None
    order = []
    for index, axis in enumerate(axes[:2]):
        name = read_name(axis.name)
        if axis.unit in (EAST, NORTH):
            order.append([EAST, NORTH].index(axis.unit))
        elif name is not None:
            order.append(name.axis)
        elif axis.crs or axis.projection:
            order.append(index)
    return order if sorted(order) == [0, 1] else None
