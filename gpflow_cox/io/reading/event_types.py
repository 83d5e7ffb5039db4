"""Reading the column of the events' types."""

import pandas as pd

from ..._core.checks import Array, PathLike
from .table import Table

# The type of an event whose cell is empty.
_BLANK_TYPE = "(blank)"


def read_types(table: Table, name: str | None, path: PathLike) -> tuple[Array | None, list[str]]:
    """Return each row's type, and a caution if a guessed encoding may have garbled one."""
    if name is None:
        return None, []
    cells = table.cells[name]
    types = cells.mask(cells == "", _BLANK_TYPE).str.normalize("NFC").to_numpy(object)
    if table.guessed_encoding:
        for type_name in pd.unique(types):
            if not type_name.isascii():
                return types, [
                    f"{path} does not say its encoding, and was read as {table.guessed_encoding}. "
                    f"If the type {type_name!r} looks wrong, name the right one, as in "
                    '`encoding="cp1250"`.'
                ]
    return types, []
