"""The time and memory to read points from each format, against geopandas and pandas."""

import re
import tempfile
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from gpflow_cox.io.gis.layer import Layer
from gpflow_cox.io.gis.tables import open_source

from .processes import in_new_process

# The number of rows for each suffix.
SIZES = {"parquet": 10**7, "gpkg": 10**6, "shp": 10**6, "geojson": 2 * 10**5, "xlsx": 5 * 10**4}
_ROWS_PER_PART = 10**6


def reading(folder: Path, suffix: str) -> list[dict[str, object]]:
    """Return the CPU seconds and peak memory to read the points and one of two other columns."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, f"events.{suffix}")
        in_new_process(_write, path, SIZES[suffix])
        return [
            {"rows": SIZES[suffix], "reader": reader} | in_new_process(_read, path, reader)
            for reader in ("ours", "peer")
        ]


def _write(path: Path, count: int) -> None:
    rng = np.random.default_rng(0)
    size = min(count, _ROWS_PER_PART)
    x, y, weight = rng.uniform(0, 50, (3, size))
    table = pd.DataFrame({"kind": rng.choice(["theft", "noise"], size), "weight": weight})
    frame = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(x, y), crs=4326)
    if path.suffix == ".xlsx":
        table.assign(x=x, y=y).to_excel(path, index=False)
    elif path.suffix == ".parquet":
        frame.to_parquet(path)
        pq.write_table(pa.concat_tables([pq.read_table(path)] * (count // size)), path)
    else:
        frame.to_file(path)


def _read(path: Path, reader: str) -> dict[str, float]:
    start = time.process_time()
    if reader == "ours":
        source = open_source(path, None, None, bool)
        source.read(["kind"], True) if isinstance(source, Layer) else source.open()
    elif path.suffix == ".xlsx":
        pd.read_excel(path)
    elif path.suffix == ".parquet":
        gpd.read_parquet(path, columns=["kind", "geometry"]).get_coordinates()
    else:
        gpd.read_file(path, columns=["kind"]).get_coordinates()
    seconds = time.process_time() - start
    # Unlike `getrusage`, this leaves out the peak of the process that started ours.
    kilobytes = re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]
    return {"CPU seconds": seconds, "peak GB": int(kilobytes) / 1e6}
