"""Reading the columns and points that the axes need, and making a coordinate for each axis."""

from collections.abc import Sequence
from typing import NamedTuple

import pandas as pd

from ...domains import Axis
from ...domains.axes import NORTH
from . import maps
from .columns import read_coordinates
from .coordinate import Coordinate, Formats
from .degrees import are_swapped, some_points
from .finding import Found
from .names import find_pairs
from .numbers import holds_numbers
from .point_cells import Points, parse_points
from .sources import AxisSource, NamedColumns, PointPart, choose_sources, kind_of_axes
from .table import OpenTable, Table, as_argument
from .time_formats import EPOCHS

# The characters of a number that is too long for a time of day, as 235959 is not.
_MIN_LONG_NUMBER = 7


class Reading(NamedTuple):
    """
    The coordinates of all the rows of a table.

    :ivar crs: the coordinate system of the first two, if the file says.
    :ivar notes: sentences on where they were found.
    """

    table: Table
    coordinates: list[Coordinate]
    crs: str | None
    notes: tuple[str, ...]


def read_axes(opened: OpenTable, request: NamedColumns, formats: Formats) -> Reading:
    """Return a coordinate for each axis that the user asked for, or that was found."""
    axes = request.axes
    sources, found = choose_sources(opened, request)
    if found and formats.cycle and not request.time and axes is None:
        raise ValueError("`cycle` needs dates or hours. Name their column as `time`.")
    table = _read_table(opened, sources, request, formats, found)
    columns = dict.fromkeys(source.column for source in sources if isinstance(source, PointPart))
    points = {column: _read_points(opened, table, column) for column in columns}
    prepared: list[list[str] | Coordinate] = [
        maps.point_coordinate(points[source.column], source, axes[index] if axes else None)
        if isinstance(source, PointPart)
        else source
        for index, source in enumerate(sources)
    ]
    coordinates = read_coordinates(table, prepared, formats, axes, last_is_time=bool(request.time))

    first = sources[0]
    is_map = isinstance(first, PointPart) and sources[:2] == [(first.column, i) for i in (0, 1)]
    on_map = points[first.column] if isinstance(first, PointPart) and is_map else None
    crs = on_map.crs if on_map else None
    if axes is None:
        if len(sources) > 1 and not any(isinstance(source, PointPart) for source in sources[:2]):
            coordinates[:2] = _label_columns(coordinates[:2], opened, found)
    elif request.columns is None:
        coordinates[:2], crs = _fit_to_axes(coordinates[:2], on_map, found, axes, opened.label)

    # Known axes leave no doubt of the kind of some points, but may of their order.
    doubts = [part.cautions for part in points.values() if axes is None or not part.is_kind_guessed]
    table = table._replace(cautions=sum(doubts, table.cautions))
    notes = _describe(opened, found)
    if axes is None and request.time and len(sources) == 1:
        notes += _note_on_unused_map(opened)
    return Reading(table, coordinates, crs, notes)


def _note_on_unused_map(opened: OpenTable) -> tuple[str, ...]:
    """Return a sentence on how to add the map, if a table that gave only times has one."""
    pairs = [pair for pair in find_pairs(opened.titles) if pair.kind != "plain"]
    if not pairs:
        return ()
    titles = [opened.titles[position] for position in pairs[0].positions]
    return (f"Only the times are used. For a map over time, add {as_argument(titles)}.",)


def _read_table(
    opened: OpenTable,
    sources: list[AxisSource],
    request: NamedColumns,
    formats: Formats,
    found: Found | None,
) -> Table:
    """Return the columns of the sources and of the types, with plain numbers already parsed."""
    names = []
    for source in sources:
        if isinstance(source, PointPart):
            names += [] if source.column is None else [source.column]
        else:
            names += source
    positions = {name: opened.position(name) for name in names + request.types}
    if len(set(positions.values())) < len(positions) or set(names) & set(request.types):
        raise ValueError(f"A column is named twice in {names + request.types}. Name each once.")
    with_points = any(isinstance(source, PointPart) and source.column is None for source in sources)
    numeric = _numeric_columns(opened, sources, request, formats, found)
    return opened.read(positions, numeric, formats.decimal, with_points=with_points)


def _numeric_columns(
    opened: OpenTable,
    sources: list[AxisSource],
    request: NamedColumns,
    formats: Formats,
    found: Found | None,
) -> list[str]:
    """Return the columns whose first rows show that no more than their numbers is needed."""
    numeric = []
    has_commas = False
    for index, source in enumerate(sources):
        if isinstance(source, PointPart) or len(source) > 1:
            continue
        position = opened.position(source[0])
        sample = opened.sample([position])[position]
        if request.axes is None:
            is_time = index == len(sources) - 1 and bool(request.time or formats.cycle)
        else:
            is_time = request.axes[index].is_time
        if is_time:
            # Times have their own decimal mark, which must not be taken for the others'.
            may_be_numbers = formats.date_format in (None, *EPOCHS) and not has_commas
            numeric += source if may_be_numbers and _holds_long_numbers(sample) else []
        elif (found and index < 2) or holds_numbers(sample):
            numeric += source
            has_commas |= any("," in text for text in sample)
    return numeric


def _holds_long_numbers(sample: pd.Series) -> bool:
    """Return whether times are such as seconds since 1970, and not as 0045, whose zeros matter."""
    texts = sample[sample != ""]
    are_numbers = len(texts) and texts.str.fullmatch(r"(?!0\d)\d+(\.\d+)?").all()
    return bool(are_numbers and texts.str.len().median() >= _MIN_LONG_NUMBER)


def _read_points(opened: OpenTable, table: Table, column: str | None) -> Points:
    """Return the points in a column, or those of the geometry if that is None."""
    if column is not None:
        title = table.titles[column]
        points = parse_points(table.cells[column], title)
        return maps.settle_kind(points, f"The points in {title!r}")
    assert table.points is not None
    return maps.settle_kind(Points(table.points, opened.crs), f"The points of {opened.label}")


def _label_columns(
    pair: list[Coordinate], opened: OpenTable, found: Found | None
) -> list[Coordinate]:
    """Return the first two columns, with the units of degrees if they are known to be those."""
    if any(coordinate.axis.is_time for coordinate in pair):
        return pair
    if found is not None:
        return maps.label_columns(pair, found.kind, are_named=False)
    if not opened.has_header:
        return maps.label_columns(pair, "plain", are_named=True)
    for named in find_pairs([coordinate.axis.name for coordinate in pair]):
        if named.kind == "degrees":
            # The order of x and y is its own inverse.
            x, y = named.positions
            labelled = maps.label_columns([pair[x], pair[y]], "degrees", are_named=True)
            return [labelled[x], labelled[y]]
    return pair


def _fit_to_axes(
    pair: list[Coordinate],
    points: Points | None,
    found: Found | None,
    axes: Sequence[Axis],
    label: str,
) -> tuple[list[Coordinate], str | None]:
    """Return the first two coordinates for a model's axes, and their system if it is known."""
    if len(pair) < 2:
        return pair, None
    if points is None:
        values = some_points(pair[0].values, pair[1].values)
        if axes[0].unit == NORTH:
            values = values[:, ::-1]
        if kind_of_axes(axes) == "degrees" and are_swapped(values):
            return list(maps.unswap(*pair)), None
        points = maps.settle_kind(Points(values, kind=found.kind if found else "plain"), label)
    return pair, maps.system_for_axes(points, found, axes, label) if found else points.crs


def _describe(opened: OpenTable, found: Found | None) -> tuple[str, ...]:
    """Return sentences on what was found without the user's word."""
    notes = []
    if not opened.has_header:
        notes.append("The file has no header, so its columns go by their numbers.")
    if found and len(found.titles) == 2:
        notes.append("The coordinates are the columns {!r} and {!r}.".format(*found.titles))
    elif found and found.titles:
        notes.append(f"The coordinates are the points in the column {found.titles[0]!r}.")
    elif found:
        notes.append("The coordinates are the points of the geometry.")
    return tuple(notes)
