"""DataFrames, GeoDataFrames and GeoSeries, which are known without importing geopandas."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import shapely

from .features import BATCH_SIZE, Batch, Features, as_attribute


def open_frame(source: pd.DataFrame | pd.Series) -> Features:
    """Return the records of a frame or series. The named levels of its index are columns too."""
    frame = source
    if isinstance(source, pd.Series):
        frame = pd.DataFrame({source.name or "values": source.array}, source.index)
    geometry = _find_geometry(frame)
    columns = [(title, column) for title, column in frame.items() if not _holds_shapes(column)]
    for level, title in enumerate(frame.index.names):
        if title is not None and title not in frame.columns:
            columns.append((title, pd.Series(frame.index.get_level_values(level))))
    titles = [str(title) for title, _ in columns]

    def read(wanted: Sequence[str], with_shapes: bool) -> Iterator[Batch]:
        chosen = {title: columns[titles.index(title)][1] for title in wanted}
        tidy = {
            title: as_attribute(column.reset_index(drop=True)) for title, column in chosen.items()
        }
        attributes = pd.DataFrame(tidy, pd.RangeIndex(len(frame)))
        shapes = None
        if with_shapes and geometry is not None:
            shapes = np.asarray(geometry.array, object)
            shapes = np.where(shapely.is_geometry(shapes), shapes, np.array(None))
        for start in range(0, len(frame), BATCH_SIZE):
            rows = slice(start, start + BATCH_SIZE)
            yield Batch(attributes.iloc[rows], None if shapes is None else shapes[rows])

    features = Features(f"the {type(source).__name__}", titles, geometry is not None, read)
    return features.with_crs(None if geometry is None else getattr(geometry.array, "crs", None))


def _find_geometry(frame: pd.DataFrame) -> pd.Series | None:
    """Return a GeoDataFrame's active geometry, or else the first column of shapes."""
    active = getattr(frame, "geometry", None)
    candidates = [active, *(column for _, column in frame.items())]
    return next((c for c in candidates if isinstance(c, pd.Series) and _holds_shapes(c)), None)


def _holds_shapes(column: pd.Series) -> bool:
    if column.dtype != object:
        return column.dtype.name == "geometry"
    return isinstance(next(iter(column.dropna()), None), shapely.Geometry)
