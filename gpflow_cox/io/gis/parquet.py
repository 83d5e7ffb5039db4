"""Parquet, and GeoParquet."""

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import shapely

from ..._core.checks import Array, require_memory
from ..._core.extras import import_gis
from ...domains.crs import DEGREES
from .arrow import attributes_of, shapes_from_wkb
from .features import BATCH_SIZE, Batch, Features
from .stored import Scratch, Stored, reading

_KIND = "a Parquet file"
# What a column of WKB is called in files that do not describe it.
_GEOMETRY_NAMES = {"geometry", "geom", "wkb_geometry"}
# The bytes of a column that are fetched at a time. Without this, a whole group of rows is.
_BUFFER_BYTES = 2**20
# The least memory that a cell takes while the batches are joined.
_FLOATS_PER_CELL = 2


class _Geometry(NamedTuple):
    """The column of the shapes, with its encoding and system as GeoParquet writes them."""

    title: str
    encoding: str = "WKB"
    crs: object = None


def open_parquet(file: Stored) -> Features:
    """Return the records of a Parquet file."""
    parquet = import_gis("pyarrow.parquet", "Reading Parquet")
    scratch = Scratch()
    name = scratch.place(file, "table.parquet").name

    def open_table() -> Any:
        return parquet.ParquetFile(
            scratch.folder / name, buffer_size=_BUFFER_BYTES, pre_buffer=False
        )

    with reading(str(file), _KIND), open_table() as table:
        geometry = _find_geometry(table)
        num_rows = table.metadata.num_rows
        titles = [
            title for title in table.schema_arrow.names if not geometry or title != geometry.title
        ]

    def read(wanted: Sequence[str], with_shapes: bool) -> Iterator[Batch]:
        shaped = geometry if with_shapes else None
        columns = [*wanted, shaped.title] if shaped else list(wanted)
        require_memory(
            _FLOATS_PER_CELL * num_rows * len(columns),
            f"The {num_rows:,} rows of {file}",
            "Give a file with only the rows that you need.",
        )
        with reading(str(file), _KIND), open_table() as table:
            for batch in table.iter_batches(BATCH_SIZE, columns=columns):
                shapes = _shapes(batch[shaped.title], shaped.encoding) if shaped else None
                yield Batch(attributes_of(batch, wanted), shapes)

    features = Features(str(file), titles, geometry is not None, read)
    return features.with_crs(geometry.crs if geometry else None)


def _find_geometry(table: Any) -> _Geometry | None:
    """Return the main geometry of a `ParquetFile`, if it has one."""
    metadata = table.metadata.metadata or {}
    if b"geo" in metadata:
        described = json.loads(metadata[b"geo"])
        title = described["primary_column"]
        column = described["columns"][title]
        if title in table.schema_arrow.names:
            # No `crs` means degrees, while one that is null means that it is unknown.
            return _Geometry(title, column["encoding"], column.get("crs", DEGREES))
    for column in table.schema:
        logical_type = json.loads(column.logical_type.to_json())
        if logical_type.get("Type") in ("Geometry", "Geography"):
            crs = logical_type.get("crs") or DEGREES
            if str(crs).startswith("projjson:"):
                crs = metadata[crs.removeprefix("projjson:").encode()].decode()
            return _Geometry(column.path, crs=str(crs).replace("srid:", "EPSG:"))
        is_binary = column.physical_type == "BYTE_ARRAY" and logical_type.get("Type") == "None"
        if is_binary and column.path.lower() in _GEOMETRY_NAMES:
            return _Geometry(column.path)
    return None


def _shapes(column: Any, encoding: str) -> Array:
    """Return the shapes in a column of WKB, or of GeoArrow's nested lists of coordinates."""
    if encoding.upper() == "WKB":
        return shapes_from_wkb(column)
    column = getattr(column, "storage", column)
    is_present = column.is_valid().to_numpy(zero_copy_only=False)
    nested = column.drop_null()
    offsets: list[Array] = []
    while hasattr(nested, "offsets"):
        starts = nested.offsets.to_numpy()
        offsets.insert(0, starts - starts[0])
        nested = nested.flatten()
    points = np.column_stack([nested.field(axis).to_numpy(zero_copy_only=False) for axis in "xy"])
    shapes = np.full(len(column), None, object)
    if is_present.any():
        kind = shapely.GeometryType[encoding.upper()]
        shapes[is_present] = shapely.from_ragged_array(kind, points, tuple(offsets) or None)
    return shapes
