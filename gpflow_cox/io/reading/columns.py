"""Turning the columns of a table into coordinates, each with the `Axis` that describes it."""

import re
from collections.abc import Sequence

import numpy as np

from ..._core.checks import Array
from ...domains import Axis
from ...domains.axes import EAST, NORTH
from .coordinate import Coordinate, Formats
from .degrees import MAX_DEGREES, typical_size
from .names import LATITUDE_NAMES, LONGITUDE_NAMES
from .numbers import parse_columns
from .table import Table
from .time_columns import holds_times, parse_hours, time_coordinate
from .time_numbers import plain_time_cautions

_NAME_AND_UNIT = r"(.+?)\s*[(\[]([^()\[\]]+)[)\]]"


def read_coordinates(
    table: Table,
    sources: Sequence[list[str] | Coordinate],
    formats: Formats,
    known_axes: Sequence[Axis] | None,
    *,
    last_is_time: bool,
) -> list[Coordinate]:
    """
    Return a coordinate for each axis.

    :param sources: for each axis the name of its column, or those of a date and a time, or its
        coordinate if that has been made already.
    :param known_axes: the axes on which to place the values. By default they are chosen.
    :param last_is_time: whether the user gave the last source as `time`.
    """
    coordinates = {}
    numeric_columns = {}
    for index, names in enumerate(sources):
        if isinstance(names, Coordinate):
            coordinates[index] = names
            continue
        is_last = index == len(sources) - 1
        axis = known_axes[index] if known_axes else None
        is_time = axis.is_time if axis else last_is_time and is_last
        axis_formats = formats
        if axis:
            timezone = formats.timezone or axis.timezone
            axis_formats = formats._replace(cycle=axis.cycle, timezone=timezone)
        elif last_is_time and not is_last:
            axis_formats = formats._replace(cycle=None)

        title = table.titles[names[0]]
        cells = table.cells[names[0]]
        may_be_times = is_time or cells.dtype != float
        if len(names) > 1 or (may_be_times and holds_times(cells, formats, is_time=is_time)):
            coordinates[index] = time_coordinate(table, names, axis_formats, axis)
        elif axis_formats.cycle == "day" and is_last:
            axis = axis or Axis(title, cycle="day", columns=tuple(names))
            coordinates[index] = Coordinate(axis, parse_hours(table, names[0], formats) % 24)
        elif axis and is_time:
            raise ValueError(
                f"The column {title!r} holds numbers, where the events had dates. "
                'Give dates, or say what the numbers are, as in `date_format="excel"`.'
            )
        else:
            numeric_columns[index] = names[0]
    if numeric_columns:
        coordinates |= _numeric_coordinates(table, numeric_columns, formats, known_axes)
    last = len(sources) - 1
    if last_is_time and last in numeric_columns and not known_axes:
        name = numeric_columns[last]
        cautions = plain_time_cautions(table.cells[name], table.titles[name])
        coordinates[last] = coordinates[last]._replace(cautions=cautions)

    in_order = [coordinates[index] for index in range(len(sources))]
    if formats.cycle and not any(coordinate.axis.cycle for coordinate in in_order):
        raise ValueError(
            f"`cycle` needs dates, and {in_order[-1].axis.name!r} holds plain numbers. Name a "
            'column of dates as `time`, or say what the numbers are, as in `date_format="unix"`.'
        )
    return in_order


# Plain numbers.


def may_be_degrees(unit: str) -> bool:
    """Return whether the unit in a header is empty, or is one of longitude and latitude."""
    return bool(re.fullmatch(r"|.*(°|deg|dd|wgs|decimal).*", unit.lower()))


def _numeric_coordinates(
    table: Table, names: dict[int, str], formats: Formats, known_axes: Sequence[Axis] | None
) -> dict[int, Coordinate]:
    """Return the coordinates in these columns, by axis. They share one decimal mark."""
    numbers = parse_columns(table.cells[list(names.values())], table.delimiter, formats.decimal)
    coordinates = {}
    for (index, name), values in zip(names.items(), numbers, strict=True):
        if np.isnan(values).all():
            texts = table.cells[name] if table.cells[name].dtype != float else []
            example = next(filter(None, texts), table.show_row(0, [name])[-1])
            raise ValueError(
                f"The column {table.titles[name]!r} holds no numbers or dates, but cells such as "
                f"{example!r}. Check `columns`; a column of kinds of event is the `type_column`."
            )
        axis = known_axes[index] if known_axes else _numeric_axis(table, name, values)
        coordinates[index] = Coordinate(axis, values)
    return coordinates


def _numeric_axis(table: Table, name: str, values: Array) -> Axis:
    """Return an axis with any unit in the title's brackets. Degrees are known by their names."""
    match = re.fullmatch(_NAME_AND_UNIT, table.titles[name])
    label, unit = match.groups() if match else (table.titles[name], "")
    typical = typical_size(values)
    words = {word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", label)}
    if may_be_degrees(unit) and words & LONGITUDE_NAMES and typical <= MAX_DEGREES[0]:
        unit = EAST
    elif may_be_degrees(unit) and words & LATITUDE_NAMES and typical <= MAX_DEGREES[1]:
        unit = NORTH
    return Axis(label, unit, columns=(name,))
