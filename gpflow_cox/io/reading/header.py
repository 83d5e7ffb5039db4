"""Finding the delimiter of a text and the row that names its columns, if one does."""

import csv
import functools
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .. import limits
from .names import find_pairs, order_in_title
from .numbers import MISSING_WORDS
from .table import name_key

_DELIMITERS = ",;\t|"
# The delimiter of a lone column, in which a comma belongs to the number or the date.
_NO_DELIMITER = "\x1f"
# How far down a file the header is looked for, since titles may stand above it.
MAX_HEADER_ROW = 200
# How a number, a date or a point begins.
_VALUE = re.compile(r"(?i)[^\w{]*(?:\d|\{|SRID=|c\(|(?:MULTI)?(?:POINT|POLYGON)[ ZM]*\()")
# So many rows of fractions show that a first row of 1, 2, 3 is none of them.
_MIN_FRACTIONAL_ROWS = 10


class Header(NamedTuple):
    """
    How a table begins.

    :ivar titles: the trimmed names of the columns, or their numbers if there is no header.
    :ivar row: the number of the last row before the data, counted from 1.
    :ivar end: where the data start in the text.
    :ivar is_present: whether the file has a header.
    :ivar is_doubtful: whether that might also be a row of data.
    """

    titles: list[str]
    delimiter: str
    row: int
    end: int
    is_present: bool = True
    is_doubtful: bool = False


class _Row(NamedTuple):
    """A row as one delimiter splits it, with its number and its two ends in the text."""

    cells: list[str]
    delimiter: str
    number: int
    start: int
    end: int

    def as_header(self) -> Header:
        delimiter = self.delimiter if len(self.cells) > 1 else _NO_DELIMITER
        return Header(self.cells, delimiter, self.number, self.end)

    def count_values(self, columns: Sequence[int]) -> int:
        return sum(_is_value(self.cells[i]) for i in columns if i < len(self.cells))

    def count_words(self, columns: Sequence[int] | None = None) -> int:
        columns = range(len(self.cells)) if columns is None else columns
        return sum(_is_word(self.cells[i]) for i in columns if i < len(self.cells))


def find_header(text: str, wanted: Sequence[str]) -> Header:
    """
    Return the header in the start of a text.

    It is the row with most of the wanted names, or else the first that names coordinates, or else
    a row of words above columns of numbers.
    """
    rows = [row for delimiter in _DELIMITERS for row in _split_rows(text, delimiter)]
    header = _row_with_names(rows, wanted) or _row_with_pair(rows) or _title_of_points(text)
    if header is not None:
        return header.as_header()
    by_layout = _header_by_layout(_split_rows(text, _steadiest_delimiter(rows)), wanted)
    if by_layout is None and rows:
        return max(rows, key=_wordiness).as_header()
    return by_layout or Header([""], _NO_DELIMITER, 0, 0)


def _split_rows(text: str, delimiter: str) -> list[_Row]:
    """Return the first rows that are not blank."""
    all_lines = re.finditer(r"[^\r\n]*(?:\r\n|\r|\n|\Z)", text)
    matches = list(itertools.islice(all_lines, MAX_HEADER_ROW))
    lines = [match[0] for match in matches]
    rows = []
    # Each line starts afresh, so that a stray quote in a title cannot swallow the header.
    for index, match in enumerate(matches):
        reader = csv.reader(lines[index:], delimiter=delimiter, skipinitialspace=True)
        try:
            cells = [cell.strip() for cell in next(reader, [])[: limits.MAX_COLUMNS + 1]]
            end = matches[index + reader.line_num - 1].end()
        except csv.Error:
            # A cell is too long for `csv`, as a polygon may be. Its first word will do here.
            cells = re.sub(r'"(\w{0,20})[^"]*"?', r"\1", match[0].strip()).split(delimiter)
            end = match.end()
        if any(cells):
            rows.append(_Row(cells, delimiter, index + 1, match.start(), end))
    return rows


def _is_value(cell: str) -> bool:
    return bool(_VALUE.match(cell))


def _is_word(cell: str) -> bool:
    return not _is_value(cell) and cell not in MISSING_WORDS and any(map(str.isalpha, cell))


def _wordiness(row: _Row) -> tuple[int, ...]:
    """Return a key by which the first row of most words is greatest, in its most columns."""
    return row.count_words(), -row.number, len(row.cells)


def _row_with_names(rows: list[_Row], wanted: Sequence[str]) -> _Row | None:
    """Return the row that has most of the wanted names, if any has one."""
    key_of = functools.cache(name_key)
    keys = set(map(name_key, wanted))
    # A number among the names may be a value too, and so proves nothing by itself.
    words = {key for key in keys if not key.isdigit()}

    def count_names(row: _Row) -> int:
        return len(keys.intersection(map(key_of, row.cells)))

    named = [row for row in rows if words and not words.isdisjoint(map(key_of, row.cells))]
    # A row of data may have one of the names by chance, such as "Y" for yes.
    likely = [r for r in named if count_names(r) == len(keys) or not any(map(_is_value, r.cells))]
    return max(likely, key=lambda row: (count_names(row), *_wordiness(row)), default=None)


def _row_with_pair(rows: list[_Row]) -> _Row | None:
    """Return the first row that names an x and a y above columns of values, if any does."""
    for row in sorted(rows, key=lambda row: (row.number, -len(row.cells))):
        if row.count_words() < 2:
            continue
        below = [r for r in rows if r.delimiter == row.delimiter and r.number > row.number]
        for pair in find_pairs([cell if _is_word(cell) else "" for cell in row.cells]):
            num_values = sum(other.count_values(pair.positions) for other in below)
            if num_values > sum(other.count_words(pair.positions) for other in below):
                return row
    return None


def _title_of_points(text: str) -> _Row | None:
    """Return the title of a lone column of points, whose commas and semicolons part no cells."""
    rows = _split_rows(text, _NO_DELIMITER)
    if len(rows) < 2:
        return None
    title = rows[0].cells[0]
    first = rows[1].cells[0]
    if not _is_word(title) or set(title) & set(_DELIMITERS) or not _is_value(first):
        return None
    has_points = order_in_title(title) or re.match(r"SRID=|c?[(\[{]", first)
    return rows[0] if has_points else None


def _steadiest_delimiter(rows: list[_Row]) -> str:
    """Return the delimiter that cuts most rows of data into the same number of cells."""
    merits = {_NO_DELIMITER: (0, False)}
    for delimiter in _DELIMITERS:
        own = [row.cells for row in rows if row.delimiter == delimiter]
        widths = [len(cells) for cells in own if any(map(_is_value, cells))]
        counts = Counter(width for width in widths if width > 1)
        if 2 * counts.total() > len(widths):
            # Commas are the likeliest to be something else, such as decimal marks.
            merits[delimiter] = max(counts.values()), delimiter != ","
    return max(merits, key=merits.__getitem__)


def _header_by_layout(rows: list[_Row], wanted: Sequence[str]) -> Header | None:
    """Return the header, or the lack of one, that the columns of values show, if any do."""
    widths = Counter(len(row.cells) for row in rows if any(map(_is_value, row.cells)))
    if not widths:
        return None
    width = max(widths, key=lambda width: (widths[width], width))
    all_columns = zip(*(row.cells for row in rows if len(row.cells) == width), strict=True)
    columns = [
        index
        for index, cells in enumerate(all_columns)
        if sum(map(_is_value, cells)) >= max(sum(map(_is_word, cells)), 1)
    ]
    if not columns:
        return None
    half = len(columns) / 2
    above = itertools.takewhile(lambda row: row.count_values(columns) <= half, rows)
    headers = [row for row in above if row.count_words(columns) > half]
    if headers:
        return max(headers, key=_wordiness).as_header()

    # A title above the data is one cell, and no value.
    is_data = [row.count_values(columns) > 0 or sum(map(bool, row.cells)) > 1 for row in rows]
    first, *below = rows[is_data.index(True) :]
    numbers = [str(number) for number in range(1, width + 1)]
    if set(wanted) <= set(first.cells) and not set(wanted) <= set(numbers):
        return first.as_header()
    if _counts_columns(first, below):
        return first.as_header()._replace(is_doubtful=True)
    return Header(numbers, first.delimiter, first.number - 1, first.start, is_present=False)


def _counts_columns(row: _Row, below: list[_Row]) -> bool:
    """Return whether a row runs 0, 1, 2 or 1, 2, 3, as some programs write, above fractions."""
    # A column of the rows' numbers may come first, without a title.
    first = 0 if row.cells[0] else 1
    titles = row.cells[first:]
    is_count = any(titles == [str(i) for i, _ in enumerate(titles, start)] for start in (0, 1))
    cells = [cell for other in below for cell in other.cells[first:]]
    has_fractions = len(below) >= _MIN_FRACTIONAL_ROWS and not any(map(str.isdigit, cells))
    return is_count and has_fractions
