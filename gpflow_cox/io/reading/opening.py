"""Opening a file or a frame of events, whatever its format."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeAlias

import pandas as pd

from ..._core.checks import PathLike
from ..files import as_existing
from ..gis.layer import Layer, Sheet
from ..gis.tables import open_source
from ..text import open_text
from .delimited import DelimitedTable
from .header import find_header
from .layers import LayerTable
from .names import find_pairs
from .table import OpenTable, name_key

Source: TypeAlias = PathLike | pd.DataFrame | pd.Series

# The memory that `read_events` needs at its peak for each cell that it reads, in floats.
_FLOATS_PER_CELL = 6


class Wanted(NamedTuple):
    """
    The columns that are to be read, by which the right sheet, header and code page are known.

    :ivar names: those that must be there.
    :ivar map_names: those of x and y, which are used if they are there.
    :ivar may_find: whether x and y are otherwise to be found.
    """

    names: Sequence[str]
    map_names: Sequence[str]
    may_find: bool

    def are_in(self, titles: list[str]) -> bool:
        """Return whether a row of titles has them all."""
        keys = set(map(name_key, titles))
        if not keys.issuperset(map(name_key, self.names)):
            return False
        has_map = self.map_names and keys.issuperset(map(name_key, self.map_names))
        return not self.may_find or bool(has_map or find_pairs(titles))


def describe_source(source: Source) -> str:
    """Return what messages call a file or a frame."""
    is_frame = isinstance(source, pd.DataFrame | pd.Series)
    return f"the {type(source).__name__}" if is_frame else str(source)


@contextlib.contextmanager
def open_table(
    source: Source, layer: str | None, encoding: str | None, wanted: Wanted
) -> Iterator[OpenTable]:
    """Yield the table in a source. While it is open, a lack of memory is given its cause."""
    label = describe_source(source)
    content: Any = source
    if not isinstance(source, pd.DataFrame | pd.Series):
        content = as_existing(source, "path")
    try:
        opened = open_source(content, layer, encoding, wanted.are_in)
        if isinstance(opened, Layer):
            yield LayerTable(opened, label)
        else:
            yield _open_sheet(opened or Sheet(lambda: content.open("rb")), label, encoding, wanted)
    except MemoryError as error:
        # Our own errors name the file already.
        if label in str(error):
            raise
        raise MemoryError(
            f"{label} unpacks to more than memory holds. Give only the rows that you need."
        ) from None


def _open_sheet(sheet: Sheet, label: str, encoding: str | None, wanted: Wanted) -> OpenTable:
    names = [*wanted.map_names, *wanted.names]
    num_cells = len(wanted.names) + 2 * wanted.may_find

    def is_expected(start: str) -> bool:
        return wanted.are_in(find_header(start, names).titles)

    file = open_text(label, sheet.open, encoding, is_expected, _FLOATS_PER_CELL * num_cells)
    return DelimitedTable(file, names, sheet.cautions)
