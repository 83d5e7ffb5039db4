"""Writing a prediction on a grid as a GeoTIFF."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..._core.extras import import_gis

if TYPE_CHECKING:
    import xarray as xr

_VARIABLES = "rate", "lower", "upper", "exceedance"
# A TIFF counts its bands in two bytes.
_MAX_BANDS = 2**16 - 1


def to_geotiff(grid: "xr.Dataset") -> bytes:
    """
    Return what `evaluation.predict_grid` gives as a GeoTIFF, with north up and NaN for no data.

    Bands 1 to 4 are the rate, the lower and upper ends of its interval, and the exceedance. They
    repeat for each type, and within a type for each time. Descriptions and tags say which is which.
    """
    rasterio = import_gis("rasterio", "Writing a GeoTIFF")
    if min(grid.sizes.get("x", 0), grid.sizes.get("y", 0)) < 2:
        raise ValueError("A GeoTIFF needs a grid with at least 2 cells in each of x and y.")
    other_dims = [str(dim) for dim in grid["rate"].dims if dim not in ("x", "y")]
    num_bands = len(_VARIABLES) * int(np.prod([grid.sizes[dim] for dim in other_dims]))
    if num_bands > _MAX_BANDS:
        raise ValueError(
            f"The grid needs {num_bands:,} bands, and a GeoTIFF holds {_MAX_BANDS:,}. Use fewer "
            "cells on the axes after the second."
        )
    x = grid["x"].to_numpy()
    y = grid["y"].to_numpy()
    width = (x[-1] - x[0]) / (len(x) - 1)
    height = (y[-1] - y[0]) / (len(y) - 1)
    wkt = grid["spatial_ref"].attrs["crs_wkt"] if "spatial_ref" in grid.coords else None
    with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as memory:
        with memory.open(
            driver="GTiff",
            width=len(x),
            height=len(y),
            count=num_bands,
            dtype="float32",
            nodata=np.nan,
            crs=wkt,
            transform=rasterio.Affine(width, 0, x[0] - width / 2, 0, -height, y[-1] + height / 2),
            compress="deflate",
            predictor=3,
            interleave="band",
            photometric="minisblack",
            bigtiff="if_safer",
            # GeoTIFF's own keys cannot describe Equal Earth, so the system is also given as text.
            geotiff_keys_flavor="ESRI_PE" if wkt and "Equal Earth" in wkt else "STANDARD",
        ) as image:
            image.update_tags(level=grid.attrs["level"])
            for index, (band, tags) in enumerate(_bands(grid, other_dims), 1):
                image.write(band.transpose("y", "x").to_numpy()[::-1].astype(np.float32), index)
                image.set_band_description(index, _description(tags, other_dims))
                image.set_band_unit(index, band.attrs.get("units", ""))
                image.update_tags(index, **tags)
        return bytes(memory.getbuffer())


def _bands(grid: "xr.Dataset", dims: list[str]) -> Iterator[tuple["xr.DataArray", dict[str, str]]]:
    """Yield each map with its tags, which give its variable, its place on `dims`, and the like."""
    for indices in np.ndindex(*(grid.sizes[dim] for dim in dims)):
        part = grid.isel(dict(zip(dims, indices, strict=True)))
        place = {dim: _as_text(part[dim].to_numpy()[()]) for dim in dims}
        for name in _VARIABLES:
            tags = {"variable": name, **place}
            if name in ("lower", "upper"):
                tags["level"] = _as_text(grid.attrs["level"])
            if name == "exceedance":
                tags["threshold"] = repr(float(part["threshold"]))
            yield part[name], tags


def _description(tags: dict[str, str], dims: list[str]) -> str:
    """Return a band's name, such as "lower (90% interval), type theft"."""
    name = tags["variable"]
    if "level" in tags:
        name += f" ({100 * float(tags['level']):g}% interval)"
    if "threshold" in tags:
        name += f" (probability of a rate above {float(tags['threshold']):.4g})"
    return ", ".join([name, *(f"{dim} {tags[dim]}" for dim in dims)])


def _as_text(value: Any) -> str:
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value).round("s").isoformat()
    return f"{value:.10g}" if isinstance(value, float) else str(value)
