"""
Reading columns of CSV or TSV.

pandas parses each block straight to numbers, and keeps one byte of each cell that is not wanted.
The few rows that this leaves in doubt, such as blank ones, are parsed again as text.
"""

import functools
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.checks import Array
from .. import limits
from ..text import TextFile, count_line_ends, mark_line_ends
from .blocks import Block, BlockParser
from .header import MAX_HEADER_ROW, find_header
from .numbers import MISSING_WORDS, NumberParser
from .quotes import check_quotes
from .table import NUM_SAMPLE_ROWS, OpenTable, Table, trimmed_categories

# The usual parser of pandas is exact to 15 digits, and may miss the last bits of longer numbers.
# Its exact one takes 2.5 times as long, and is used up to this size of file.
_MAX_EXACT_BYTES = 2**23
_FIRST_BYTE = "S1"


class _Part(NamedTuple):
    """The wanted columns of a block by position, with the members of `Table` that it adds to."""

    cells: pd.DataFrame
    unread: pd.DataFrame
    caution: str | None


class DelimitedTable(OpenTable):
    """
    A table in delimited text.

    :param wanted: the names that the user gave, by which the header is known.
    :param cautions: those of opening the file.
    """

    def __init__(self, file: TextFile, wanted: Sequence[str], cautions: Sequence[str]) -> None:
        start = _first_lines(file)
        self._file = file
        self._header = find_header(start, wanted)
        self._parser = BlockParser(file, self._header, len(start[: self._header.end].encode()))
        self._cautions = list(cautions)
        self.label = file.label
        self.titles = self._header.titles
        self.has_header = self._header.is_present
        if len(self.titles) > limits.MAX_COLUMNS:
            raise ValueError(
                f"{self.label} has more than the limit of {limits.MAX_COLUMNS:,} columns. Give a "
                "table with a row for each event."
            )
        if self._header.is_doubtful:
            self._cautions.append(
                f"Row {self._header.row} of {self.label} counts the columns, and was taken for the "
                "header. If it is an event, add a header above it."
            )

    @functools.cached_property
    def _first_rows(self) -> pd.DataFrame:
        blocks = self._parser.blocks({}, object, nrows=NUM_SAMPLE_ROWS + 1)
        empty = pd.DataFrame(columns=range(len(self.titles)), dtype=object)
        cells = next((block.cells for block in blocks), empty)
        return _trimmed_cells(cells)

    def sample(self, positions: Sequence[int]) -> pd.DataFrame:
        return self._first_rows[list(positions)]

    def read(
        self,
        positions: dict[str, int],
        numeric: Collection[str],
        decimal: str | None,
        *,
        with_points: bool,
    ) -> Table:
        sample = self.sample(list(positions.values()))
        numbers = NumberParser(self._header.delimiter, decimal)
        dtypes: dict[int, Any] = {}
        for name, index in positions.items():
            if name in numeric:
                dtypes[index] = None
                numbers.parse(sample[index])
            else:
                dtypes[index] = "category" if 2 * sample[index].nunique() <= len(sample) else str
        floats, parts = numbers.run(lambda: self._read_parts(dtypes, numbers))
        if not any(len(part.cells) for part in parts):
            raise ValueError(
                f"{self.label} has no rows under its header. Give a row for each event."
            )
        index = parts[0].cells.index.append([part.cells.index for part in parts[1:]])
        columns = {
            name: floats[i] if i in floats else _joined([part.cells[i] for part in parts], index)
            for name, i in positions.items()
        }
        unread = pd.concat([part.unread for part in parts])
        doubts = [part.caution for part in parts if part.caution]
        return Table(
            pd.DataFrame(columns, index, copy=False),
            {name: " ".join(self.titles[i].split()) for name, i in positions.items()},
            self._header.delimiter,
            self._file.encoding if self._file.is_guessed else None,
            unread=pd.DataFrame({name: unread[i] for name, i in positions.items()}),
            cautions=(*self._cautions, *doubts[:1]),
        )

    def _read_parts(
        self, dtypes: dict[int, Any], numbers: NumberParser
    ) -> tuple[dict[int, Array], list[_Part]]:
        """Return whole columns of numbers, whose type is None, and the others block by block."""
        numeric = [index for index, dtype in dtypes.items() if dtype is None]
        blocks = self._parser.blocks(
            dtypes,
            _FIRST_BYTE,
            decimal=numbers.mark,
            na_values=dict.fromkeys(numeric, MISSING_WORDS),
            float_precision="round_trip" if self._file.size <= _MAX_EXACT_BYTES else None,
        )
        floats = {index: np.empty(self._file.num_lines) for index in numeric}
        parts = []
        end = 0
        for block in blocks:
            part = self._read_part(block, dtypes, numbers)
            start = end
            end += len(part.cells)
            for index, column in floats.items():
                column[start:end] = part.cells[index]
            parts.append(part._replace(cells=part.cells.drop(columns=numeric)))
        return {index: column[:end] for index, column in floats.items()}, parts

    def _read_part(self, block: Block, dtypes: dict[int, Any], numbers: NumberParser) -> _Part:
        """Return the wanted columns of a block, without blank rows and repeats of the header."""
        numeric = [index for index, dtype in dtypes.items() if dtype is None]
        cells = {i: block.cells[i] if i in numeric else _trimmed(block.cells[i]) for i in dtypes}
        spans_lines = b'"' in block.text and _count_lines(block.text) > len(block.cells)
        caution = None
        if spans_lines:
            caution = check_quotes(block, self._header, (numeric or [*dtypes])[:2], self.label)
        is_doubtful = self._find_doubtful(block, cells, numeric)
        if not is_doubtful.any():
            unread = pd.DataFrame(columns=list(dtypes), dtype=object)
            return _Part(pd.DataFrame(cells, copy=False), unread, caution)

        all_texts = self._as_text(block, is_doubtful, spans_lines=spans_lines)
        texts = _trimmed_cells(all_texts[list(dtypes)])
        texts = texts[~self._holds_no_event(all_texts, texts)]
        places = texts.index - block.cells.index[0]
        is_unread = np.zeros(len(texts), bool)
        for index in numeric:
            is_parsed = cells[index].dtype == float
            values = np.array(cells[index]) if is_parsed else np.empty(len(block.cells))
            values[places] = numbers.parse(texts[index])
            is_unread |= np.isnan(values[places])
            cells[index] = pd.Series(values, block.cells.index)
        is_kept = ~is_doubtful
        is_kept[places] = True
        frame = pd.DataFrame(cells, copy=False)
        unread = texts[is_unread].iloc[:1].copy()
        return _Part(frame if is_kept.all() else frame[is_kept], unread, caution)

    def _find_doubtful(
        self, block: Block, cells: dict[int, pd.Series], numeric: Sequence[int]
    ) -> Array:
        """
        Return which rows [N] may be blank, too long or the header again, or need a closer parse.

        The first row that lacks a number is among them, for messages.
        """
        if any(cells[index].dtype != float for index in numeric):
            return np.ones(len(block.cells), bool)
        is_doubtful = np.zeros(len(block.cells), bool)
        values = [cells[index].to_numpy() for index in numeric]
        if not all(np.isfinite(column).all() for column in values):
            is_missing = np.isnan(values)
            is_doubtful = is_missing.all(axis=0) | np.isinf(values).any(axis=0)
            is_doubtful[np.argmax(is_missing.any(axis=0) & ~is_doubtful)] = True
        if not numeric:
            index, column = next(iter(cells.items()))
            title = self.titles[index]
            is_doubtful |= column.isin(["", title, f"\ufeff{title}"]).to_numpy()
        for index in block.cells.columns[len(self.titles) :]:
            is_doubtful |= block.cells[index].to_numpy() != b""
        return is_doubtful

    def _as_text(self, block: Block, is_chosen: Array, *, spans_lines: bool) -> pd.DataFrame:
        """Return all the cells of some rows of a block as text. Refuse a row that is too long."""
        rows = block.cells.index
        if spans_lines or is_chosen.all():
            texts = self._parser.parse(block.text, rows[0], {}, object)[is_chosen]
        else:
            edges = np.r_[0, np.flatnonzero(mark_line_ends(block.text)) + 1, len(block.text)]
            places = np.flatnonzero(is_chosen)
            lines = map(slice, edges[places].tolist(), edges[places + 1].tolist())
            chosen = b"".join(block.text[line].rstrip(b"\r\n") + b"\n" for line in lines)
            texts = self._parser.parse(chosen, rows[0], {}, object).set_axis(rows[is_chosen])
        long_rows = texts.index[~_is_blank(texts.iloc[:, len(self.titles) :])]
        if len(long_rows):
            raise self._parser.too_long(long_rows[0])
        return texts

    def _holds_no_event(self, all_texts: pd.DataFrame, wanted: pd.DataFrame) -> Array:
        """Return which rows [N] are blank, or repeat the header as where files were joined."""
        texts = wanted.to_numpy()
        is_empty = (texts == "").all(axis=1)
        is_empty[is_empty] = _is_blank(all_texts[is_empty])
        titles = [self.titles[index] for index in wanted.columns]
        if all(map(str.isdigit, titles)):
            return is_empty
        marked = [f"\ufeff{title}" for title in titles]
        is_title = (texts == np.array(titles, object)) | (texts == np.array(marked, object))
        return is_empty | is_title.all(axis=1)


def _first_lines(file: TextFile) -> str:
    """Return the start of a text, in which the header is."""
    start = b""
    for piece in file.pieces():
        start += piece
        if count_line_ends(start) > MAX_HEADER_ROW or len(start) > limits.MAX_LINE_BYTES:
            break
    return start.decode()


def _count_lines(text: bytes) -> int:
    return count_line_ends(text) + (not text.endswith((b"\n", b"\r")))


def _trimmed(cells: pd.Series) -> pd.Series:
    """Return a column of text, categorical or not, without the white space around its cells."""
    if not isinstance(cells.dtype, pd.CategoricalDtype):
        return cells.str.strip()
    return pd.Series(trimmed_categories(cells.array.codes, cells.cat.categories), cells.index)


def _trimmed_cells(cells: pd.DataFrame) -> pd.DataFrame:
    """Return a table of Python's strings without the white space around them."""
    texts = np.frompyfunc(str.strip, 1, 1)(cells.to_numpy())
    return pd.DataFrame(texts, cells.index, cells.columns, object)


def _joined(columns: list[pd.Series], rows: pd.Index) -> pd.Series:
    """Return the parts of a column as one, which is categorical if they are."""
    if isinstance(columns[0].dtype, pd.CategoricalDtype):
        return pd.Series(pd.api.types.union_categoricals(columns), rows)
    return pd.concat(columns, ignore_index=True).set_axis(rows)


def _is_blank(cells: pd.DataFrame) -> Array:
    """Return which rows hold nothing but white space."""
    values = cells.to_numpy()
    is_blank = (values == "").all(axis=1)
    is_blank[~is_blank] = [not "".join(row).strip() for row in values[~is_blank]]
    return is_blank
