"""Reading one layer of a shapefile or GeoPackage through GDAL."""

import contextlib
import re
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import shapely

from ..._core.checks import Array
from ..._core.extras import import_gis
from .arrow import attributes_of, shapes_from_wkb
from .features import BATCH_SIZE, Batch, Features
from .stored import Scratch, reading


@contextlib.contextmanager
def using_gdal(label: str, kind: str) -> Iterator[Any]:
    """Yield pyogrio. Its errors become clear ones, and its remarks on a file's form are dropped."""
    pyogrio = import_gis("pyogrio", f"Reading {kind}")
    import_gis("pyarrow", f"Reading {kind}")
    with reading(label, kind), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield pyogrio


def open_layer(scratch: Scratch, name: str, label: str, kind: str, **options: object) -> Features:
    """
    Return the records of a layer.

    :param name: that of the file in `scratch`. Its suffix and its content must fit one driver.
    :param kind: what the file is, such as "a shapefile".
    :param options: for pyogrio, such as `layer`.
    """
    with using_gdal(label, kind) as pyogrio:
        described = pyogrio.read_info(scratch.folder / name, force_feature_count=True, **options)

    def shapes_in(batch: Any, geometry: str) -> Array:
        try:
            return shapes_from_wkb(batch[geometry])
        except (NotImplementedError, shapely.errors.ShapelyError):
            # Shapely knows no arcs. pyogrio's slower reader cuts them into straight pieces.
            with using_gdal(label, kind) as pyogrio:
                numbers = batch.column(0).to_numpy()
                records = pyogrio.raw.read(
                    scratch.folder / name, columns=[], fids=numbers, **options
                )
            return shapely.from_wkb(records[2])

    def read(titles: Sequence[str], with_shapes: bool) -> Iterator[Batch]:
        with contextlib.ExitStack() as stack:
            with using_gdal(label, kind) as pyogrio:
                stream = pyogrio.open_arrow(
                    scratch.folder / name,
                    columns=list(titles),
                    read_geometry=with_shapes,
                    return_fids=True,
                    batch_size=BATCH_SIZE,
                    use_pyarrow=True,
                    # As datetimes, times under several offsets would all be moved to UTC.
                    datetime_as_string=True,
                    **options,
                )
                meta, batches = stack.enter_context(stream)
            geometry = meta["geometry_name"] or "wkb_geometry"
            with reading(label, kind):
                for batch in batches:
                    shapes = shapes_in(batch, geometry) if with_shapes else None
                    yield Batch(attributes_of(batch, titles), shapes)

    has_shapes = described["geometry_type"] is not None
    features = Features(label, described["fields"].tolist(), has_shapes, read)
    # A GeoPackage without a system names a stand-in, which would pass for one of degrees.
    is_undefined = re.match(r'\w+\["Undefined', described["crs"] or "")
    return features.with_crs(None if is_undefined else described["crs"])
