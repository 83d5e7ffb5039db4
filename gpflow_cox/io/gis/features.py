"""What every format gives: records with a geometry of any kind, or cells."""

from collections.abc import Callable, Iterator, Sequence
from typing import IO, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import shapely

from ..._core.checks import Array
from ...domains.crs import as_crs

# The records that are read at a time, which bounds the memory that their shapes take.
BATCH_SIZE = 2**16
# How far down a sheet its header is looked for, since titles may stand above it.
NUM_FIRST_ROWS = 200


class Batch(NamedTuple):
    """
    Some records that follow each other.

    :ivar shapes: a shapely geometry or None for each, if they were asked for.
    """

    attributes: pd.DataFrame
    shapes: Array | None


class Features(NamedTuple):
    """
    An open table of records.

    :ivar label: what messages call it.
    :ivar titles: the names of its attributes.
    :ivar has_shapes: whether it also has a geometry.
    :ivar read: takes some titles, and whether the shapes are wanted, and yields all records.
    :ivar crs: the system of the shapes as `as_crs` gives it, if the file states one.
    :ivar may_be_degrees: whether it is GeoJSON that states no system, and so should be in degrees.
    :ivar cautions: as for a `Layer`.
    """

    label: str
    titles: list[str]
    has_shapes: bool
    read: Callable[[Sequence[str], bool], Iterator[Batch]]
    crs: str | None = None
    may_be_degrees: bool = False
    cautions: tuple[str, ...] = ()

    def with_crs(self, stated: object) -> "Features":
        """Return the same in the system that the file states, or with a caution if it is none."""
        if stated is None:
            return self
        try:
            return self._replace(crs=as_crs(stated, "crs"))
        except ValueError:
            caution = (
                f"The coordinate system that {self.label} states is no known system of a map, "
                f"and was ignored: {str(stated)[:60]!r}."
            )
            return self._replace(cautions=(*self.cautions, caution))

    def dimensions(self) -> set[int]:
        """Return the dimensions of its first shapes: 0 for points, 1 for lines, 2 for polygons."""
        for batch in self.read([], True) if self.has_shapes else ():
            assert batch.shapes is not None
            shapes = batch.shapes[~shapely.is_empty(batch.shapes)]
            found = set(shapely.get_dimensions(shapes).tolist()) - {-1}
            if found:
                return found
        return set()


class Cells(NamedTuple):
    """
    Rows of text whose header has yet to be found.

    :ivar label: what messages call them.
    :ivar open: as for a `Sheet`.
    :ivar first_rows: returns those among which the header may be.
    :ivar cautions: as for a `Sheet`.
    """

    label: str
    open: Callable[[], IO[bytes]]
    first_rows: Callable[[], list[list[str]]]
    cautions: tuple[str, ...] = ()


Table: TypeAlias = Features | Cells


def object_array(values: Sequence[object]) -> Array:
    """Return values as an array [N] of objects, whatever they are."""
    return np.fromiter(values, object, len(values))


def as_attribute(column: pd.Series) -> pd.Series:
    """Return a column as numbers, datetimes or text. Missing values stay so."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        values = as_attribute(pd.Series(column.cat.categories)).convert_dtypes().array
        return pd.Series(values.take(column.cat.codes.to_numpy(), allow_fill=True), column.index)
    if column.dtype.kind in "iufM" and not isinstance(column.dtype, pd.ArrowDtype):
        return column
    if isinstance(column.dtype, pd.StringDtype):
        return column
    if column.dtype.kind == "m":
        # A duration is a time of day, or hours beyond one.
        return column.astype(object).map(duration_text, na_action="ignore")
    return column.astype(object).map(str, na_action="ignore")


def duration_text(duration: pd.Timedelta) -> str:
    """Return a duration as hours, minutes and seconds, such as "09:30:00"."""
    total = duration.total_seconds()
    minutes, seconds = divmod(abs(total), 60)
    hours, minutes = divmod(int(minutes), 60)
    seconds_text = f"{seconds:09.6f}".rstrip("0").rstrip(".")
    return f"{'-' if total < 0 else ''}{hours:02}:{minutes:02}:{seconds_text}"
