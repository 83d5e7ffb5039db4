"""Cutting delimited text into blocks of whole rows, which pandas parses one at a time."""

import io
import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from .. import limits
from ..text import TextFile, count_line_ends
from .header import Header

# Enough that the cost of a call of pandas is lost in it.
_BLOCK_BYTES = 2**22
# pandas fills short rows up, so a block of many blank lines must be smaller.
_MAX_CELLS_PER_BLOCK = 2**22
# How many blank cells a row may have beyond the header's.
_MAX_TRAILING_CELLS = 8


class Block(NamedTuple):
    """
    Some whole rows.

    :ivar text: as they are written, in UTF-8.
    :ivar cells: all their columns by position, with any beyond the header's. The index is the row.
    """

    text: bytes
    cells: pd.DataFrame


class _OpenQuote(Exception):
    """A text ends within quotes, which opened in the row that is the argument."""


class BlockParser:
    """
    Parses the rows under a header. It refuses long rows and quotes that are never closed.

    :param offset: the bytes of the file before the first of those rows.
    """

    def __init__(self, file: TextFile, header: Header, offset: int) -> None:
        self._file = file
        self._header = header
        self._offset = offset
        # Room for trailing cells costs time, so it is made only once a row has needed it.
        self._width = len(header.titles)

    def blocks(self, dtypes: dict[int, Any], other: Any, **options: Any) -> Iterator[Block]:
        """Yield all the rows, a block at a time. The arguments are those of `parse`."""
        row = self._header.row + 1
        text = b""
        open_row = 0
        for part in self._parts():
            text += part
            try:
                cells = self.parse(text, row, dtypes, other, **options)
            except _OpenQuote as error:
                open_row = error.args[0]
                if len(text) > limits.MAX_LINE_BYTES + 2 * _BLOCK_BYTES:
                    break
                continue
            yield Block(text, cells)
            row += len(cells)
            text = b""
        if text:
            raise ValueError(
                f"A quote in row {open_row} of {self._file.label} is never closed, or the file is "
                "cut short. Close the quote or remove it."
            )

    def parse(
        self, text: bytes, first_row: int, dtypes: dict[int, Any], other: Any, **options: Any
    ) -> pd.DataFrame:
        """
        Return the cells of some rows.

        :param dtypes: the types of some columns by position, where None leaves it to pandas.
        :param other: the type of the other columns.
        :param options: for `pandas.read_csv`.
        """
        delimiter = self._header.delimiter
        all_dtypes = dict.fromkeys(range(self._width), other) | dtypes
        try:
            # A first row of the full width keeps pandas from taking extra cells for an index.
            cells = pd.read_csv(
                io.BytesIO(f'""{delimiter * (self._width - 1)}\n'.encode() + text),
                sep=delimiter,
                header=None,
                names=range(self._width),
                dtype={index: dtype for index, dtype in all_dtypes.items() if dtype is not None},
                keep_default_na=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                low_memory=False,
                **options,
            )
            return cells.iloc[1:].set_axis(pd.RangeIndex(first_row, first_row + len(cells) - 1))
        except pd.errors.ParserError as error:
            reason = str(error).strip()
        long_line = re.search(r"fields in line (\d+)", reason)
        open_quote = re.search(r"inside string starting at row (\d+)", reason)
        if long_line and self._width == len(self._header.titles):
            self._width += _MAX_TRAILING_CELLS
            return self.parse(text, first_row, dtypes, other, **options)
        if long_line:
            raise self.too_long(first_row + int(long_line[1]) - 2)
        if open_quote:
            raise _OpenQuote(first_row + int(open_quote[1]) - 1)
        if "out of memory" in reason:
            raise MemoryError
        raise ValueError(
            f"{self._file.label} cannot be parsed ({reason}). Save it again from a spreadsheet."
        )

    def too_long(self, row: int) -> ValueError:
        """Return the error for a row that has too many cells."""
        others = "header" if self._header.is_present else "other rows"
        return ValueError(
            f"Row {row} of {self._file.label} has more cells than the {len(self._header.titles)} "
            f"of the {others}. Put quotes around cells that hold {self._header.delimiter!r}, or "
            "save the file again from a spreadsheet."
        )

    def _parts(self) -> Iterator[bytes]:
        """Yield the text under the header in whole lines, which are nearly always whole rows."""
        pieces = []
        size = -self._offset
        offset = self._offset
        for piece in itertools.chain(self._file.pieces(), [None]):
            if piece is not None:
                pieces.append(piece)
                size += len(piece)
                if size < _BLOCK_BYTES:
                    continue
            text = b"".join(pieces)[offset:]
            end = len(text) if piece is None else _end_of_rows(text)
            yield from self._with_few_cells(text[:end])
            pieces = [text[end:]]
            size = 0
            offset = 0

    def _with_few_cells(self, text: bytes) -> Iterator[bytes]:
        """Yield a text, in several parts if it has too many cells."""
        middle = 0
        if count_line_ends(text) * self._width > _MAX_CELLS_PER_BLOCK:
            middle = _end_of_rows(text[: len(text) // 2])
        if middle:
            yield from self._with_few_cells(text[:middle])
            yield from self._with_few_cells(text[middle:])
        elif text:
            yield text


def _end_of_rows(text: bytes) -> int:
    """Return the end of the last line that leaves no quote open, or else of the last line."""

    def end_before(position: int) -> int:
        # A return at the very end may be half of the two marks that end a line in Windows.
        return text.rfind(b"\n", 0, position) + 1 or text.rfind(b"\r", 0, max(position - 1, 0)) + 1

    last = end_before(len(text))
    if b'"' not in text:
        return last
    end = last
    num_quotes = text.count(b'"', 0, end)
    while num_quotes % 2:
        earlier = end_before(text.rfind(b'"', 0, end))
        num_quotes -= text.count(b'"', earlier, end)
        end = earlier
    return end or last
