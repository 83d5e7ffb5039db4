"""Reading columns of a layer, whose attributes have types, as those of delimited text are read."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from ..gis.layer import Layer
from .cell_texts import distinct_texts
from .table import NUM_SAMPLE_ROWS, OpenTable, Table, trimmed_categories


class LayerTable(OpenTable):
    """A table in a GIS file, in Parquet or in a frame."""

    def __init__(self, layer: Layer, label: str) -> None:
        self._layer = layer
        self.label = label
        self.titles = [title.strip() for title in layer.titles]
        self.has_points = layer.has_points
        self.crs = layer.crs

    def sample(self, positions: Sequence[int]) -> pd.DataFrame:
        if not positions:
            return pd.DataFrame()
        titles = {index: self._layer.titles[index] for index in positions}
        first = self._layer.read(list(titles.values()), False).attributes.iloc[:NUM_SAMPLE_ROWS]
        texts = {index: _as_text(first[title]) for index, title in titles.items()}
        return pd.DataFrame(texts).astype(object)

    def read(
        self,
        positions: dict[str, int],
        numeric: Collection[str],
        decimal: str | None,
        *,
        with_points: bool,
    ) -> Table:
        titles = {name: self._layer.titles[index] for name, index in positions.items()}
        attributes, points = self._layer.read(list(titles.values()), with_points)
        if not len(attributes):
            raise ValueError(f"{self.label} has no rows or features. Give one for each event.")
        columns = {}
        for name, title in titles.items():
            column = attributes[title]
            if column.dtype.kind == "M":
                columns[name] = column.array
            elif name in numeric and column.dtype.kind in "fiu":
                values = column.to_numpy(float, na_value=np.nan)
                columns[name] = np.where(np.isfinite(values), values, np.nan)
            else:
                columns[name] = _as_text(column)
        return Table(
            pd.DataFrame(columns, attributes.index, copy=False),
            {name: " ".join(title.split()) for name, title in titles.items()},
            delimiter=None,
            points=points,
            cautions=self._layer.cautions,
        )


def _as_text(column: pd.Series) -> pd.Categorical:
    """Return a column as trimmed text, with "" for what is missing and dates as in ISO 8601."""
    codes, texts = distinct_texts(column)
    return trimmed_categories(codes, texts)
