"""What every format gives the reader: the titles of its columns, and the cells of some of them."""

import abc
import difflib
import json
import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.checks import Array

# The rows from which the kind of a column is judged.
NUM_SAMPLE_ROWS = 1000
# How many titles a message lists, and how much of each.
_MAX_SHOWN = 40


class Table(NamedTuple):
    """
    Some columns of a file.

    :ivar cells: a column for each name that was asked for. Those asked for as numbers may be
        floats, with NaN for what is missing. The others are datetimes or trimmed text, perhaps
        categorical, with "" for what is missing. The index is the row in a spreadsheet, or the
        number of the feature.
    :ivar titles: each column's name as the file spells it.
    :ivar delimiter: the mark between cells, or None if the file is no delimited text.
    :ivar guessed_encoding: the code page, if it was guessed.
    :ivar points: the geometry [N, 2], if it was asked for.
    :ivar unread: the cells as they are written, for the first few rows in which a number is NaN.
    :ivar cautions: the doubts about the reading.
    """

    cells: pd.DataFrame
    titles: dict[str, str]
    delimiter: str | None
    guessed_encoding: str | None = None
    points: Array | None = None
    unread: pd.DataFrame | None = None
    cautions: tuple[str, ...] = ()

    def show_row(self, position: int, names: Sequence[str]) -> list[str]:
        """Return the point of a row, if it has one, and some of its cells, for a message."""
        cells = self.cells.iloc[position]
        if self.unread is not None and cells.name in self.unread.index:
            cells = self.unread.loc[cells.name]
        point = [] if self.points is None else self.points[position].tolist()
        return [
            "" if pd.isna(value) else str(value)[:80] for value in [*point, *cells[list(names)]]
        ]


class OpenTable(abc.ABC):
    """
    A table whose titles are known, and whose rows have yet to be read.

    :ivar label: what messages call it.
    :ivar titles: the trimmed names of its columns, or "1", "2" and so on if it has no header.
    :ivar has_points: whether it also has a geometry.
    :ivar crs: the coordinate system of that geometry, if the file says.
    """

    label: str
    titles: list[str]
    has_header: bool = True
    has_points: bool = False
    crs: str | None = None

    @abc.abstractmethod
    def sample(self, positions: Sequence[int]) -> pd.DataFrame:
        """Return the first rows of some columns as trimmed text, under their positions."""

    @abc.abstractmethod
    def read(
        self,
        positions: dict[str, int],
        numeric: Collection[str],
        decimal: str | None,
        *,
        with_points: bool,
    ) -> Table:
        """
        Return all rows of some columns.

        :param positions: where each stands, by the name that it is to have. The first should be a
            coordinate.
        :param numeric: the names of those that hold numbers.
        :param decimal: the user's decimal mark.
        """

    def matches(self, name: str) -> list[int]:
        """Return the positions of the titles that are `name`, or else that have the same key."""
        exact = [index for index, title in enumerate(self.titles) if title == name]
        key = name_key(name)
        return exact or [index for index, title in enumerate(self.titles) if name_key(title) == key]

    def list_titles(self) -> str:
        """Return the first titles in quotes, for a message."""
        titles = [title for title in self.titles if title]
        return ", ".join(repr(title[:_MAX_SHOWN]) for title in titles[:_MAX_SHOWN]) or "none"

    def position(self, name: str) -> int:
        """Return the position of the one column of a name, or raise an error."""
        matches = self.matches(name)
        if len(matches) == 1:
            return matches[0]
        if matches:
            raise ValueError(
                f"Columns {matches[0] + 1} and {matches[1] + 1} of {self.label} are both called "
                f"{name!r}. Rename one of them."
            )
        if not self.has_header:
            raise ValueError(
                f"{self.label} has no header, and so no column {name!r}. Name its columns by their "
                f"numbers, from 1 to {len(self.titles)}."
            )
        keys = [name_key(title)[:_MAX_SHOWN] for title in self.titles]
        closest = difflib.get_close_matches(name_key(name), keys, n=1)
        hint = f" Did you mean {self.titles[keys.index(closest[0])]!r}?" if closest else ""
        raise ValueError(
            f"{self.label} has no column {name!r}. Its columns are {self.list_titles()}.{hint}"
        )


def name_key(name: str) -> str:
    """Return a column's name without its case, spacing and joining marks, for matching."""
    return re.sub(r"[\s_\-\u200b\ufeff\"'#]", "", unicodedata.normalize("NFKC", name).casefold())


def as_argument(titles: Sequence[str]) -> str:
    """Return the argument that names some columns, ready to be pasted."""
    names = ", ".join(json.dumps(title, ensure_ascii=False) for title in titles)
    return f"`columns=[{names}]`"


def trimmed_categories(codes: Array, texts: pd.Series | pd.Index) -> pd.Categorical:
    """Return the cells [N] that some codes choose from distinct texts, without outer spaces."""
    new_codes, categories = pd.factorize(texts.str.strip())
    return pd.Categorical.from_codes(new_codes.astype(np.int32)[codes], categories, validate=False)
