"""Turning Arrow's batches, in which GDAL and Parquet give their records, into ours."""

from collections.abc import Sequence
from typing import Any

import pandas as pd
import shapely

from ..._core.checks import Array
from ..._core.extras import import_gis
from .features import as_attribute


def attributes_of(batch: Any, titles: Sequence[str]) -> pd.DataFrame:
    """Return some columns of a `pyarrow.RecordBatch`."""
    names = batch.schema.names
    columns = {title: _as_series(batch.column(names.index(title))) for title in titles}
    return pd.DataFrame(columns, pd.RangeIndex(batch.num_rows))


def _as_series(column: Any) -> pd.Series:
    """Return an Arrow array as an attribute. Whole numbers stay so even if some are missing."""
    pyarrow = import_gis("pyarrow", "Reading this file")
    if pyarrow.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if pyarrow.types.is_integer(column.type) and column.null_count:
        values = column.fill_null(0).to_numpy()
        is_missing = column.is_null().to_numpy(zero_copy_only=False)
        return pd.Series(pd.arrays.IntegerArray(values, is_missing))
    if pyarrow.types.is_date(column.type):
        column = column.cast(pyarrow.string())
    column.validate(full=True)
    return as_attribute(column.to_pandas())


def shapes_from_wkb(column: Any) -> Array:
    """Return the shapes in an Arrow array of WKB."""
    return shapely.from_wkb(getattr(column, "storage", column).to_numpy(zero_copy_only=False))
