"""Parsing numbers as people write them: with a decimal point or comma, and with thousands."""

import numpy as np
import pandas as pd

from ..._core.checks import Array
from ..._core.warnings import DataWarning, warn_caller

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_DASHES_TO_MINUS = str.maketrans("\u2212\u2013", "--")


def parse_numbers(cells: pd.DataFrame, delimiter: str | None, decimal: str | None) -> Array:
    """
    Return the numbers [N, C] in columns that share a decimal mark. Any but finite ones become NaN.

    :param delimiter: the file's. A semicolon suggests a decimal comma.
    :param decimal: the user's decimal mark. By default it is found from the cells.
    """
    if decimal != "," and delimiter != ";":
        try:
            values = cells.mask(cells == "", "nan").to_numpy(float)
            return np.where(np.isfinite(values), values, np.nan)
        except ValueError:
            pass
    # The slow way parses each distinct text once, and keeps its first row for messages.
    codes, distinct = pd.factorize(cells.to_numpy().ravel())
    first_rows = cells.index[np.unique(codes, return_index=True)[1] // cells.shape[1]]
    texts = _tidy(pd.Series(distinct, first_rows, object))
    readings = {mark: _parse_with_mark(texts.reset_index(drop=True), mark) for mark in ".,"}
    values = readings[decimal or _find_decimal_mark(texts, readings, delimiter)][codes]
    return np.where(np.isfinite(values), values, np.nan).reshape(cells.shape)


def _tidy(texts: pd.Series) -> pd.Series:
    """Remove a spreadsheet's marks for text, and the spaces or apostrophes between thousands."""
    texts = texts.str.normalize("NFKC").str.translate(_DASHES_TO_MINUS)
    texts = texts.str.replace(r"^(?:'|=)|[\"°]", "", regex=True)
    return texts.str.replace(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", regex=True).str.strip()


def _parse_with_mark(texts: pd.Series, decimal: str) -> Array:
    """Return the numbers under one decimal mark, with NaN for the texts that are none."""
    thousands = "." if decimal == "," else ","
    has_thousands = texts.str.fullmatch(
        rf"[-+]?[1-9]\d{{0,2}}(?:[{thousands}]\d{{3}})+(?:[{decimal}]\d*)?"
    )
    texts = texts.mask(has_thousands, texts[has_thousands].str.replace(thousands, "", regex=False))
    if decimal == ",":
        texts = texts.str.translate(str.maketrans(",.", ".,"))
    return texts.where(texts.str.fullmatch(_NUMBER), "nan").to_numpy(float)


def _find_decimal_mark(texts: pd.Series, readings: dict[str, Array], delimiter: str | None) -> str:
    """
    Return the decimal mark that the texts show, and raise an error or warn if they leave doubt.

    :param texts: the distinct cells, indexed by the row in which each first stands.
    :param readings: their values under each mark.
    """

    def example(chosen: Array) -> str:
        return f"{texts[chosen].iloc[0]!r} in row {texts.index[chosen][0]}"

    fits_point = np.isfinite(readings["."])
    fits_comma = np.isfinite(readings[","])
    needs_point = fits_point & ~fits_comma
    needs_comma = fits_comma & ~fits_point
    is_ambiguous = fits_point & fits_comma & (readings["."] != readings[","])
    if needs_point.any() and needs_comma.any():
        raise ValueError(
            f"The numbers mix decimal points, as {example(needs_point)}, and commas, as "
            f"{example(needs_comma)}. Use one mark throughout."
        )
    if needs_comma.any():
        return ","
    if needs_point.any() or not is_ambiguous.any():
        return "."

    has_comma = texts[is_ambiguous].str.contains(",")
    if has_comma.all() and delimiter == ";":
        return ","
    cure = 'Say which is the decimal mark: `decimal=","` or `decimal="."`.'
    if has_comma.any():
        raise ValueError(f"The comma of {example(is_ambiguous)} may also part thousands. {cure}")
    if delimiter == ";":
        warn_caller(
            f"The point of {example(is_ambiguous)} was read as decimal, but may part thousands. "
            f"{cure}",
            DataWarning,
        )
    return "."
