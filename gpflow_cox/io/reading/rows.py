"""Reading the rows of a file as points, before any window is applied."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.checks import Array, ArrayLike
from ...domains import Axis
from ...domains.axes import as_timezone
from .assembly import read_axes
from .coordinate import Formats
from .event_types import read_types
from .opening import Source, open_table
from .sources import as_named_columns


class Rows(NamedTuple):
    """
    The N rows of a file that have all their coordinates, and a record of the others.

    :ivar points: [N, D], with any longitude and latitude still in degrees.
    :ivar dates: the local date and time of each row, from the last axis that has dates.
    :ivar types: each row's type as text, [N].
    :ivar numbers: the number of each row in a spreadsheet, or of its feature, [N].
    :ivar missing: indexed by the numbers of the other rows. Its first value shows the first of
        them, as a list of texts.
    :ivar cautions: the doubts about the reading, of which the user is to be warned.
    :ivar crs: the coordinate system of the first two axes, if the file names one.
    :ivar notes: sentences on what was assumed without much doubt, such as the columns used.
    :ivar are_columns_found: whether the user named no coordinates, or only gave their numbers in a
        file without a header.
    """

    axes: list[Axis]
    points: Array
    dates: pd.DatetimeIndex | None
    types: Array | None
    numbers: Array
    missing: pd.Series
    cautions: list[str]
    crs: str | None = None
    notes: tuple[str, ...] = ()
    are_columns_found: bool = False

    @property
    def num_read(self) -> int:
        """The number of rows, with the missing ones."""
        return len(self.numbers) + len(self.missing)

    @property
    def last_time_axis(self) -> int | None:
        """The position of the last axis of time, if there is one."""
        return max((index for index, axis in enumerate(self.axes) if axis.is_time), default=None)

    def select(self, is_kept: Array) -> "Rows":
        """Return only the rows that a mask [N] keeps."""
        if is_kept.all():
            return self
        return self._replace(
            points=np.compress(is_kept, self.points, axis=0),
            dates=None if self.dates is None else self.dates[is_kept],
            types=None if self.types is None else self.types[is_kept],
            numbers=self.numbers[is_kept],
        )

    def mark_missing(self, is_missing: Array, example: list[str] | None = None) -> "Rows":
        """
        Return the rows with those of a mask [N] moved to `missing`.

        :param example: the cells of the first of them. By default its coordinates are shown.
        """
        if not is_missing.any():
            return self
        if is_missing.all():
            names = ", ".join(repr(axis.name) for axis in self.axes)
            raise ValueError(f"No row has all of {names}. Check `columns`.")
        shown = np.full(np.count_nonzero(is_missing), None)
        shown[0] = example or list(map(str, self.points[is_missing.argmax()].tolist()))
        added = pd.Series(shown, self.numbers[is_missing], object)
        missing = pd.concat([self.missing, added]).sort_index(kind="stable")
        return self.select(~is_missing)._replace(missing=missing)

    def describe_missing(self) -> list[str]:
        """Return a phrase about the missing rows, or none if there are none."""
        return describe_rows(
            self.missing.index, "lack a readable coordinate", self.missing.iloc[:1].tolist()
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
    path: Source,
    columns: Sequence[str] | str | None,
    time: Sequence[str] | str | None,
    formats: Formats,
    axes: Sequence[Axis] | None,
    type_column: str | None = None,
    layer: str | None = None,
) -> Rows:
    """Return the rows of a file or frame. The arguments are those of `read_events`, unchecked."""
    as_timezone(formats.timezone)
    if not isinstance(formats.date_format, str | None):
        raise TypeError(
            f'`date_format` must be a text such as "%d/%m/%Y"; got {formats.date_format!r}.'
        )
    request = as_named_columns(columns, time, type_column, axes)
    with open_table(path, layer, formats.encoding, request.wanted()) as opened:
        table, coordinates, crs, notes = read_axes(opened, request, formats)
        types, type_cautions = read_types(table, type_column, opened.label)
        all_dates = [coordinate.dates for coordinate in coordinates if coordinate.dates is not None]
        cautions = [text for coordinate in coordinates for text in coordinate.cautions]
        rows = Rows(
            axes=[coordinate.axis for coordinate in coordinates],
            points=np.column_stack([coordinate.values for coordinate in coordinates]),
            dates=all_dates[-1] if all_dates else None,
            types=types,
            numbers=table.cells.index.to_numpy(),
            missing=pd.Series([], pd.Index([], np.int64), object),
            cautions=[*table.cautions, *cautions, *type_cautions],
            crs=crs,
            notes=notes,
            are_columns_found=request.columns is None or not opened.has_header,
        )
        is_missing = np.logical_or.reduce(
            [np.isnan(coordinate.values) for coordinate in coordinates]
        )
        names = [name for name in table.cells.columns if name != type_column]
        return rows.mark_missing(is_missing, table.show_row(int(is_missing.argmax()), names))
