"""Parsing numbers as people write them: with a decimal point or comma, and with thousands."""

import math
import re
import unicodedata
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd

from ..._core.checks import Array
from ..._core.warnings import DataWarning, warn_caller

Result = TypeVar("Result")

_NUMBER = re.compile(r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?")
_OTHER_MARK = {".": ",", ",": "."}
_WITH_THOUSANDS = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}
_DASHES_TO_MINUS = str.maketrans("\u2212\u2013", "--")
# A spreadsheet's marks for text, degree signs, and spaces or apostrophes between thousands.
_ORNAMENTS = re.compile(r"^['=]|[\"°]|(?<=\d)[\s'’](?=\d{3}(?!\d))")
# The cells by which a column is judged to hold numbers.
_NUM_JUDGED = 200
# What programs write for a missing number.
MISSING_WORDS = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "None", r"\N", "-"]


class NumberParser:
    """
    Parses columns that share a decimal mark, a part at a time, and learns that mark from them.

    :param delimiter: the file's. A semicolon suggests a decimal comma.
    :param decimal: the user's decimal mark. By default it is found from the cells.
    :ivar mark: the decimal mark under which cells are parsed at present.
    """

    def __init__(self, delimiter: str | None, decimal: str | None) -> None:
        self._delimiter = delimiter
        self._decimal = decimal
        # By mark, the first cell that needs it as decimal, and the first where it may be either.
        self._needs: dict[str, str] = {}
        self._doubts: dict[str, str] = {}
        self.mark = self._likely_mark()

    def run(self, read: Callable[[], Result]) -> Result:
        """
        Return the result of a call that parses cells, repeated if they show another decimal mark.

        It raises an error or warns if they leave the mark in doubt.
        """
        while True:
            self.mark = self._likely_mark()
            result = read()
            if self.mark == self._likely_mark():
                self._check_mark()
                return result

    def parse(self, cells: pd.Series) -> Array:
        """Return the numbers [N] in a column of text, with NaN for any but finite ones."""
        codes, distinct = pd.factorize(cells)
        texts = np.asarray(distinct, object)
        first_rows = cells.index.to_numpy()[np.unique(codes, return_index=True)[1]]
        values = _parse_plain(texts, self.mark)
        is_plain = np.isfinite(values)
        for text, row in zip(texts[is_plain], first_rows[is_plain], strict=True):
            if self._decimal or self.mark in self._needs:
                break
            if self.mark in text:
                self._parse_and_learn(text, row)
        for index in np.flatnonzero(~is_plain):
            values[index] = self._parse_and_learn(texts[index], first_rows[index])
        return values[codes]

    def _parse_and_learn(self, written: str, row: int) -> float:
        """Return the number in one cell, and record what it shows of the mark."""
        text = _tidy(written)
        values = {mark: _parse_with_mark(text, mark) for mark in ".,"}
        fitting = [mark for mark, value in values.items() if not math.isnan(value)]
        if len(fitting) == 1:
            self._needs.setdefault(fitting[0], f"{text!r} in row {row}")
        elif fitting and values["."] != values[","]:
            self._doubts.setdefault("," if "," in text else ".", f"{text!r} in row {row}")
        return values[self.mark]

    def _likely_mark(self) -> str:
        if self._decimal or self._needs:
            return self._decimal or next(iter(self._needs))
        return "," if self._delimiter == ";" and "." not in self._doubts else "."

    def _check_mark(self) -> None:
        if self._decimal or len(self._needs) == 1:
            return
        if self._needs:
            raise ValueError(
                f"The numbers mix decimal points, as {self._needs['.']}, and commas, as "
                f"{self._needs[',']}. Use one mark throughout."
            )
        cure = 'Say which is the decimal mark: `decimal=","` or `decimal="."`.'
        if "," in self._doubts and self.mark != ",":
            raise ValueError(f"The comma of {self._doubts[',']} may also part thousands. {cure}")
        if "." in self._doubts and self._delimiter == ";":
            warn_caller(
                f"The point of {self._doubts['.']} was read as decimal, but may part thousands. "
                f"{cure}",
                DataWarning,
            )


def parse_columns(cells: pd.DataFrame, delimiter: str | None, decimal: str | None) -> list[Array]:
    """
    Return the numbers [N] in each of some columns, with NaN for any but finite ones.

    A column of floats is taken as it is. The others share a decimal mark, as in `NumberParser`.
    """
    parser = NumberParser(delimiter, decimal)

    def parse(column: pd.Series) -> Array:
        return column.to_numpy() if column.dtype == float else parser.parse(column)

    return parser.run(lambda: [parse(column) for _, column in cells.items()])


def parse_numbers(cells: pd.DataFrame, delimiter: str | None, decimal: str | None) -> Array:
    """Return the columns that `parse_columns` gives as one array [N, C]."""
    return np.column_stack(parse_columns(cells, delimiter, decimal))


def holds_numbers(cells: pd.Series) -> bool:
    """Return whether most of the first filled cells of a column are numbers, under either mark."""
    texts = [_tidy(text) for text in cells[~cells.isin(MISSING_WORDS)].iloc[:_NUM_JUDGED]]
    is_none = [all(math.isnan(_parse_with_mark(text, mark)) for mark in ".,") for text in texts]
    return 2 * sum(is_none) < len(texts)


def _parse_plain(texts: Array, mark: str) -> Array:
    """Return the numbers [N] that have no marks but the decimal one, with NaN for the others."""
    if mark == ",":
        texts = np.array([text.replace(".", "?").replace(",", ".") for text in texts], object)
    values = np.full(len(texts), np.nan)
    is_plain = np.isfinite(pd.to_numeric(texts, errors="coerce").astype(float))
    # Python's conversion is exact to the last digit, and that of pandas is not.
    values[is_plain] = texts[is_plain].astype(float)
    return values


def _tidy(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).translate(_DASHES_TO_MINUS)
    return _ORNAMENTS.sub("", text).strip()


def _parse_with_mark(text: str, mark: str) -> float:
    """Return the finite number in a tidy text under one decimal mark, or NaN if it is none."""
    thousands = _OTHER_MARK[mark]
    if thousands in text and not _WITH_THOUSANDS[mark].fullmatch(text):
        return math.nan
    text = text.replace(thousands, "").replace(mark, ".")
    value = float(text) if _NUMBER.fullmatch(text) else math.nan
    return value if math.isfinite(value) else math.nan
