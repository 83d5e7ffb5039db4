"""Reading the rows of a file as points, before any window is applied."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.checks import Array, ArrayLike, PathLike
from ...domains import Axis
from ...domains.axes import as_timezone
from ..files import as_existing
from .columns import MAX_DEGREES, read_coordinates
from .coordinate import Formats
from .event_types import read_types
from .table import name_key, read_table


class Rows(NamedTuple):
    """
    The N rows of a file that have all their coordinates, and a record of the others.

    :ivar points: [N, D], with any longitude and latitude still in degrees.
    :ivar dates: the local date and time of each row, from the last axis that has dates.
    :ivar types: each row's type as text, [N].
    :ivar cells: the texts of the coordinates, indexed by row.
    :ivar missing: the same for the other rows.
    :ivar cautions: the doubts about the reading, of which the user is to be warned.
    :ivar crs: the coordinate system of the first two axes, if the file names one.
    :ivar notes: sentences on what was assumed without much doubt, such as the columns used.
    """

    axes: list[Axis]
    points: Array
    dates: pd.DatetimeIndex | None
    types: Array | None
    cells: pd.DataFrame
    missing: pd.DataFrame
    cautions: list[str]
    crs: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def numbers(self) -> Array:
        """The number [N] of each row in a spreadsheet, or of its GeoJSON feature."""
        return self.cells.index.to_numpy()

    @property
    def num_read(self) -> int:
        """The number of rows, with the missing ones."""
        return len(self.cells) + len(self.missing)

    @property
    def last_time_axis(self) -> int | None:
        """The position of the last axis of time, if there is one."""
        return max((index for index, axis in enumerate(self.axes) if axis.is_time), default=None)

    def select(self, is_kept: Array) -> "Rows":
        """Return only the rows that a mask [N] keeps."""
        return self._replace(
            points=self.points[is_kept],
            dates=None if self.dates is None else self.dates[is_kept],
            types=None if self.types is None else self.types[is_kept],
            cells=self.cells[is_kept],
        )

    def mark_missing(self, is_missing: Array) -> "Rows":
        """Return the rows with those of a mask [N] moved to `missing`."""
        if is_missing.all():
            raise ValueError(
                f"No row has all of {', '.join(map(repr, self.cells.columns))}. Check `columns`."
            )
        missing = pd.concat([self.missing, self.cells[is_missing]]).sort_index()
        return self.select(~is_missing)._replace(missing=missing)

    def on_earth(self) -> "Rows":
        """Return the rows, with those as missing that start with no longitude and latitude."""
        return self.mark_missing(np.any(np.abs(self.points[:, :2]) > MAX_DEGREES, axis=1))

    def describe_missing(self) -> list[str]:
        """Return a phrase about the missing rows, or none if there are none."""
        return describe_rows(
            self.missing.index, "lack a readable coordinate", self.missing.iloc[:1]
        )


def describe_rows(numbers: Array, fault: str, values: ArrayLike) -> list[str]:
    """
    Return a phrase that counts some rows and shows the first, or none if there are no rows.

    :param fault: what they do, starting with a verb in the plural, as in "lie outside".
    :param values: what to show of each row.
    """
    if not len(numbers):
        return []
    example = f"row {numbers[0]}: {np.asarray(values)[0].tolist()}"
    if len(numbers) > 1:
        return [f"{len(numbers):,} {fault} (such as {example})"]
    verb, complement = fault.split(" ", 1)
    return [f"1 {verb}s {complement} ({example})"]


def read_rows(
    path: PathLike,
    columns: Sequence[str] | str | None,
    time: Sequence[str] | str | None,
    formats: Formats,
    axes: Sequence[Axis] | None,
    type_column: str | None = None,
    layer: str | None = None,
) -> Rows:
    """Return the rows of a file. The arguments are those of `read_events`, and are checked here."""
    as_timezone(formats.timezone)
    if not isinstance(formats.date_format, str | None):
        raise TypeError(
            f'`date_format` must be a text such as "%d/%m/%Y"; got {formats.date_format!r}.'
        )
    if not isinstance(type_column, str | None):
        raise TypeError(f"`type_column` must be the name of one column; got {type_column!r}.")
    first_columns, later_sources = _name_sources(columns, time, axes)
    type_columns = _as_names(type_column, "type_column")
    other_columns = [name for names in later_sources for name in names] + type_columns
    named = (first_columns or []) + other_columns
    if len(set(map(name_key, named))) < len(named):
        raise ValueError(f"A column is named twice in {named}. Name each once.")

    table = read_table(as_existing(path, "path"), first_columns, other_columns, formats.encoding)
    sources = [[name] for name in table.cells.columns if name not in other_columns] + later_sources
    if not sources:
        raise ValueError(f"Say which `columns` of {path} hold the coordinates.")
    coordinates = read_coordinates(table, sources, formats, axes, last_is_time=time is not None)
    all_dates = [coordinate.dates for coordinate in coordinates if coordinate.dates is not None]
    types, cautions = read_types(table, type_column, path)
    cells = table.cells.drop(columns=type_columns)
    rows = Rows(
        axes=[coordinate.axis for coordinate in coordinates],
        points=np.column_stack([coordinate.values for coordinate in coordinates]),
        dates=all_dates[-1] if all_dates else None,
        types=types,
        cells=cells,
        missing=cells.iloc[:0],
        cautions=[text for coordinate in coordinates for text in coordinate.cautions] + cautions,
    )
    return rows.mark_missing(np.isnan(rows.points).any(axis=1))


def _as_names(value: Sequence[str] | str | None, argument: str) -> list[str]:
    """Return a user's argument as a list of the names of columns."""
    if value is None:
        return []
    names = [value] if isinstance(value, str) else value
    if not hasattr(names, "__len__") or not all(isinstance(name, str) for name in names):
        raise TypeError(f'`{argument}` must name columns, as in ["x", "y"]; got {value!r}.')
    return [str(name) for name in names]


def _name_sources(
    columns: Sequence[str] | str | None,
    time: Sequence[str] | str | None,
    axes: Sequence[Axis] | None,
) -> tuple[list[str] | None, list[list[str]]]:
    """
    Return the columns from which the axes are read.

    :returns: one column for each of the first axes, or None if those are left to the file, and then
        a list of columns for each later axis.
    """
    column_names = _as_names(columns, "columns")
    time_names = _as_names(time, "time")
    if len(time_names) > 2:
        raise ValueError(f"`time` names one column, or a date and a time; got {time_names}.")
    time_sources = [time_names] if time_names else []
    if axes is None:
        are_named = columns is not None and (column_names or time_names)
        return column_names if are_named else None, time_sources

    if not isinstance(axes, Sequence) or not all(isinstance(axis, Axis) for axis in axes):
        raise TypeError(f"`axes` must be those of a domain, as model.domain.axes; got {axes!r}.")
    if len(column_names) + len(time_sources) > len(axes):
        raise ValueError(f"`columns` and `time` name more than the {len(axes)} `axes`.")
    sources = [list(axis.columns or [axis.name]) for axis in axes]
    sources[: len(column_names)] = [[name] for name in column_names]
    sources[-1] = time_names or sources[-1]
    return [], sources
