"""The rows of a file as points, before any window."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import Array
from ..domains import Axis, LocalProjection
from ..domains.axes import as_timezone
from ._columns import Formats, read_columns
from ._files import as_existing
from ._table import plain, read_table

BLANK = "(blank)"  # The type of an event that has none.


def counted(numbers: Any, words: str, values: Any) -> list[str]:
    """The words about some rows, if there are any, with the first as an example."""
    if not len(numbers):
        return []
    verb, rest = words.split(" ", 1)
    example = f"row {numbers[0]}: {np.asarray(values)[0].tolist()}"
    if len(numbers) == 1:
        return [f"1 {verb}s {rest} ({example})"]
    return [f"{len(numbers):,} {words} (such as {example})"]


def placed(points: Array, projection: LocalProjection | None) -> Array:
    """With the first two coordinates in km, if there is a projection."""
    if projection is None:
        return points
    return np.c_[projection.to_kilometres(points[:, :2]), points[:, 2:]]


class Rows(NamedTuple):
    """
    Those that have all their coordinates.

    :ivar points: [N, D], with any longitude and latitude still in degrees.
    :ivar cells: their texts, indexed by row.
    :ivar missing: the texts of the other rows.
    """

    axes: list[Axis]
    points: Array
    dates: pd.DatetimeIndex | None
    types: Array | None
    cells: pd.DataFrame
    missing: pd.DataFrame
    cautions: list[str]

    @property
    def numbers(self) -> Array:
        return self.cells.index.to_numpy()

    @property
    def total(self) -> int:
        return len(self.cells) + len(self.missing)

    def take(self, chosen: Array) -> "Rows":
        own = {key: getattr(self, key) for key in ("points", "dates", "types", "cells")}
        taken: Any = {key: x if x is None else x[chosen] for key, x in own.items()}
        return self._replace(**taken)

    def lacking(self, chosen: Array) -> "Rows":
        """With these moved to the missing ones."""
        if chosen.all():
            raise ValueError(
                f"No row has all of {', '.join(map(repr, self.cells.columns))}. Check `columns`."
            )
        missing = pd.concat([self.missing, self.cells[chosen]]).sort_index()
        return self.take(~chosen)._replace(missing=missing)

    def on_earth(self) -> "Rows":
        """With those moved whose first two coordinates are no longitude and latitude."""
        return self.lacking(np.any(np.abs(self.points[:, :2]) > [360, 90], axis=1))

    def faults(self) -> list[str]:
        """The words about the missing ones."""
        return counted(self.missing.index, "lack a readable coordinate", self.missing.iloc[:1])


def _names(value: Any, name: str) -> list[str]:
    names = [] if value is None else [value] if isinstance(value, str) else value
    if not hasattr(names, "__len__") or not all(isinstance(own, str) for own in names):
        raise TypeError(f'`{name}` must name columns, as in ["x", "y"]; got {value!r}.')
    return [str(own) for own in names]


def _sources(columns: Any, time: Any, axes: Any) -> tuple[list[str] | None, list[list[str]]]:
    """The columns of the places, or None if they are left to the file, and those of other axes."""
    places, times = _names(columns, "columns"), _names(time, "time")
    if len(times) > 2:
        raise ValueError(f"`time` names one column, or a date and a time; got {times}.")
    if axes is None:
        return places if columns is not None and (places or times) else None, [times] * bool(times)
    if not isinstance(axes, Sequence) or not all(isinstance(own, Axis) for own in axes):
        raise TypeError(f"`axes` must be those of a domain, as model.domain.axes; got {axes!r}.")
    own = [list(axis.columns or [axis.name]) for axis in axes]
    if len(places) + bool(times) > len(axes):
        raise ValueError(f"`columns` and `time` name more than the {len(axes)} `axes`.")
    own[: len(places)] = [[name] for name in places]
    return [], [*own[:-1], times or own[-1]]


def read_rows(
    path: Any,
    columns: Any,
    time: Any,
    type_column: Any,
    formats: Formats,
    encoding: Any,
    axes: Sequence[Axis] | None,
) -> Rows:
    """From a user's arguments of `read_events`."""
    as_timezone(formats.timezone)
    if not isinstance(formats.date_format, str | None):
        raise TypeError(
            f'`date_format` must be a text such as "%d/%m/%Y"; got {formats.date_format!r}.'
        )
    if not isinstance(type_column, str | None):
        raise TypeError(f"`type_column` must be the name of one column; got {type_column!r}.")
    (places, later), kinds = _sources(columns, time, axes), _names(type_column, "type_column")
    others = [*(name for names in later for name in names), *kinds]
    if len(set(map(plain, named := [*(places or ()), *others]))) < len(named):
        raise ValueError(f"A column is named twice in {named}. Name each once.")
    table = read_table(as_existing(path, "path"), places, others, encoding)
    sources = [[name] for name in table.cells.columns if name not in others] + later
    if not sources:
        raise ValueError(f"Say which `columns` of {path} hold the coordinates.")
    read = read_columns(table, sources, time is not None, formats, axes)

    types, cautions = None, []
    if kinds:
        cells = table.cells[type_column]
        types = cells.mask(cells == "", BLANK).str.normalize("NFC").to_numpy(object)
        odd = next((name for name in pd.unique(types) if not name.isascii()), None)
        if table.guess and odd:
            cautions.append(
                f"{path} does not say its encoding, and was read as {table.guess}. If the type "
                f'{odd!r} looks wrong, name the right one, as in `encoding="cp1250"`.'
            )
    dates = next((own.dates for own in reversed(read) if own.dates is not None), None)
    points, cells = np.column_stack([own.values for own in read]), table.cells.drop(columns=kinds)
    rows = Rows([own.axis for own in read], points, dates, types, cells, cells.iloc[:0], cautions)
    return rows.lacking(np.isnan(points).any(axis=1))
