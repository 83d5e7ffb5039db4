"""Numbers as people write them."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from .._checks import Array
from .._warnings import DataWarning

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_OTHER = {".": ",", ",": "."}
_DASHES = str.maketrans("\u2212\u2013", "--")


def _tidied(cells: pd.Series) -> pd.Series:
    """Without a spreadsheet's marks for text, and the spaces or apostrophes between thousands."""
    cells = cells.str.normalize("NFKC").str.translate(_DASHES)
    cells = cells.str.replace(r"^(?:'|=)|[\"°]", "", regex=True)
    return cells.str.replace(r"(?<=\d)[\s'’](?=\d{3}(?!\d))", "", regex=True).str.strip()


def _grouped(mark: str) -> str:
    """The pattern of a number with this mark between its thousands."""
    return rf"[-+]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+(?:[{_OTHER[mark]}]\d*)?"


def _with_mark(cells: pd.Series, mark: str) -> Array:
    """With NaN for those that are no number under this decimal mark."""
    grouped = cells.str.fullmatch(_grouped(_OTHER[mark]))
    cells = cells.where(~grouped, cells[grouped].str.replace(_OTHER[mark], "", regex=False))
    if mark == ",":
        cells = cells.str.translate(str.maketrans(",.", ".,"))
    return cells.where(cells.str.fullmatch(_NUMBER), "nan").to_numpy(float)


def _decimal_mark(cells: pd.Series, readings: dict[str, Array], delimiter: Any) -> str:
    """:param cells: different ones, indexed by where each first is."""

    def example(chosen: Array) -> str:
        return f"{cells[chosen].iloc[0]!r} in row {cells.index[chosen][0]}"

    points, commas = (np.isfinite(readings[mark]) for mark in ".,")
    by_point, by_comma = points & ~commas, commas & ~points
    cure = 'Say which is the decimal mark: `decimal=","` or `decimal="."`.'
    differ = points & commas & (readings["."] != readings[","])
    if by_point.any() and by_comma.any():
        raise ValueError(
            f"The numbers mix decimal points, as {example(by_point)}, and commas, as "
            f"{example(by_comma)}. Use one mark throughout."
        )
    if by_point.any() or by_comma.any() or not differ.any():
        return "," if by_comma.any() else "."
    has_comma = cells[differ].str.contains(",")
    if has_comma.all() and delimiter == ";":
        return ","
    if has_comma.any():
        raise ValueError(f"The comma of {example(differ)} may also part thousands. {cure}")
    if delimiter == ";":
        message = f"The point of {example(differ)} was read as decimal, but may part thousands."
        warnings.warn(f"{message} {cure}", DataWarning, stacklevel=5)
    return "."


def as_numbers(cells: pd.DataFrame, delimiter: str | None, decimal: str | None) -> Array:
    """
    Columns [N, C] that share a decimal mark, with NaN for what is no finite number.

    :param decimal: a user's, if it is not to be found from the cells.
    """
    if decimal != "," and delimiter != ";":
        try:
            values = cells.mask(cells == "", "nan").to_numpy(float)
            return np.where(np.isfinite(values), values, np.nan)
        except ValueError:
            pass
    which, distinct = pd.factorize(cells.to_numpy().ravel())
    rows = cells.index[np.unique(which, return_index=True)[1] // cells.shape[1]]
    texts = _tidied(pd.Series(distinct, rows, object))
    readings = {mark: _with_mark(texts.reset_index(drop=True), mark) for mark in ".,"}
    values = readings[decimal or _decimal_mark(texts, readings, delimiter)][which]
    return np.where(np.isfinite(values), values, np.nan).reshape(cells.shape)
