"""The cells of a column as texts, whether it holds text, categories, numbers or other values."""

import numpy as np
import pandas as pd

from ..._core.checks import Array

# So many rows show what kind of thing a column holds.
SAMPLE_SIZE = 1000


def distinct_texts(cells: pd.Series) -> tuple[Array, pd.Series]:
    """Return a code [N] for each cell, and the text for each code. A missing value has ""."""
    codes, distinct = pd.factorize(cells)
    texts = [_as_text(value) for value in distinct.tolist()]
    is_missing = codes < 0
    if is_missing.any():
        codes[is_missing] = len(texts)
        texts.append("")
    return codes, pd.Series(texts, dtype=object)


def sample_texts(cells: pd.Series) -> pd.Series:
    """Return the texts of a repeatable random choice of the cells that are not empty."""
    texts = _filled_texts(_sample(cells))
    if len(texts) < SAMPLE_SIZE / 2 and len(cells) > SAMPLE_SIZE:
        texts = _filled_texts(_sample(cells[cells.notna() & (cells != "")]))
    return texts


def tidy(texts: pd.Series) -> pd.Series:
    """Return texts without a spreadsheet's leading apostrophe, and with single spaces."""
    tidied = [" ".join(text.removeprefix("'").split()) for text in texts]
    return pd.Series(tidied, texts.index, object)


def _sample(cells: pd.Series) -> pd.Series:
    if len(cells) <= SAMPLE_SIZE:
        return cells
    positions = np.random.default_rng(0).choice(len(cells), SAMPLE_SIZE, replace=False)
    return cells.iloc[np.sort(positions)]


def _filled_texts(cells: pd.Series) -> pd.Series:
    return pd.Series(list(filter(None, map(_as_text, cells.dropna().tolist()))), dtype=object)


def _as_text(value: object) -> str:
    """Return a value as a person writes it, so a whole number has no point."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)
