"""Opening a GeoTIFF, and reading some of its pixels in bounded memory."""

import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._core.checks import Array
from ..._core.extras import import_gis
from .. import limits
from .stored import Refusal, Scratch, Stored, reading

TIFF_SIGNATURE = rb"II[*+]\x00|MM\x00[*+]"

_PIXELS_PER_READ = 2**22
# GDAL would otherwise keep pixels in a twentieth of the machine's memory.
_CACHE_BYTES = 2**28
# The suffixes of world files, which place an image that does not place itself.
_WORLD_SUFFIXES = ".tfw", ".tifw", ".tiffw", ".wld"


@contextlib.contextmanager
def open_tiff(file: Stored, name: str) -> Iterator[Any]:
    """
    Yield a GeoTIFF as rasterio's dataset.

    :param name: the user's argument, for errors.
    """
    if not re.match(TIFF_SIGNATURE, file.start(4)):
        raise ValueError(
            f"`{name}` names {file}, which is no GeoTIFF. Unpack it if it is zipped, or save it as "
            "GeoTIFF with QGIS or gdal_translate."
        )
    rasterio = import_gis("rasterio", "Reading a GeoTIFF")
    scratch = Scratch()
    path = scratch.place(file, "image.tif")
    _place_companions(file, scratch)
    with reading(str(file), "a GeoTIFF"), rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            dataset = rasterio.open(path, driver="GTiff")
        with dataset:
            _check(dataset, file)
            yield dataset


def _place_companions(file: Stored, scratch: Scratch) -> None:
    """Put beside an image the files that give its place, its system and its mask."""
    world = next(filter(None, map(file.beside, _WORLD_SUFFIXES)), None)
    if world:
        scratch.place(world, "image.tfw")
    notes = file.beside(f"{file.name.suffix}.aux.xml")
    if notes:
        scratch.place(notes, "image.tif.aux.xml")
    mask = file.beside(f"{file.name.suffix}.msk")
    # GDAL opens a mask with any driver that fits, so it has to be a TIFF too.
    if mask and re.match(TIFF_SIGNATURE, mask.start(4)):
        scratch.place(mask, "image.tif.msk")


def _check(dataset: Any, file: Stored) -> None:
    """Refuse an image that has no place on a map, or that cannot be read a part at a time."""
    if dataset.transform.is_identity or dataset.transform.is_degenerate:
        raise Refusal(
            f"{file} does not say where its pixels lie. Georeference it with QGIS or gdalwarp."
        )
    if dataset.dtypes[0].startswith("complex"):
        raise Refusal(f"{file} holds complex numbers. Give a raster of real ones.")
    height, width = dataset.block_shapes[0]
    bands_per_block = dataset.count if dataset.profile.get("interleave") == "pixel" else 1
    if height * width * bands_per_block > limits.MAX_BLOCK_PIXELS:
        raise Refusal(
            f"{file} is stored in blocks of more than {limits.MAX_BLOCK_PIXELS:,} pixels. Save it "
            "in tiles, as `gdal_translate -co TILED=YES` does."
        )
    if max(dataset.shape) > limits.MAX_RASTER_SIDE:
        raise Refusal(
            f"{file} has more than {limits.MAX_RASTER_SIDE:,} pixels on a side. Cut out the part "
            "that you need."
        )


class Pixels(NamedTuple):
    """
    A part of an image's first band, in squares of one or more pixels.

    :ivar values: the mean of each square that was read, with NaN where it has no data. There is a
        last row and a last column of NaN, which stand for all that was not read.
    :ivar columns: for each column of the image, the column of `values` that holds it, or -1.
    :ivar rows: the same for its rows.
    """

    values: Array
    columns: Array
    rows: Array

    def at(self, positions: Array) -> Array:
        """Return the values [N] at columns and rows [N, 2] of the image, with NaN off it."""
        is_on = ((positions >= 0) & (positions < [len(self.columns), len(self.rows)])).all(axis=1)
        columns, rows = positions[is_on].astype(int).T
        values = np.full(len(positions), np.nan)
        values[is_on] = self.values[self.rows[rows], self.columns[columns]]
        return values


def read_pixels(
    dataset: Any, columns: Array, rows: Array, side: int, *, are_counts: bool
) -> Pixels:
    """
    Return the squares of an image that hold some columns and rows, with scale and offset applied.

    :param columns: which columns [width] are needed, and `rows` likewise.
    :param side: that of a square, in pixels.
    :param are_counts: whether a pixel without data counts as 0 in a square that has some.
    """
    column_index = _square_index(columns, side)
    row_index = _square_index(rows, side)
    sums = np.zeros((row_index.max() + 2, column_index.max() + 2))
    counts = np.zeros_like(sums)
    for left, right in _runs(column_index >= 0):
        first_columns, column_starts = np.unique(column_index[left:right], return_index=True)
        for top, bottom in _strips(row_index >= 0, max(1, _PIXELS_PER_READ // (right - left))):
            band = dataset.read(1, window=((top, bottom), (left, right)), masked=True)
            is_known = ~np.ma.getmaskarray(band) & np.isfinite(band.data)
            first_rows, row_starts = np.unique(row_index[top:bottom], return_index=True)
            for totals, terms in ((sums, np.where(is_known, band.data, 0)), (counts, is_known)):
                across = np.add.reduceat(terms, column_starts, axis=1, dtype=float)
                totals[np.ix_(first_rows, first_columns)] += np.add.reduceat(across, row_starts)
    sums = sums * dataset.scales[0] + counts * dataset.offsets[0]
    sizes: Array = counts
    if are_counts:
        heights = np.bincount(row_index[row_index >= 0], minlength=sums.shape[0])
        widths = np.bincount(column_index[column_index >= 0], minlength=sums.shape[1])
        sizes = np.outer(heights, widths)
    means = np.divide(sums, sizes, out=np.full(sums.shape, np.nan), where=counts > 0)
    return Pixels(means, column_index, row_index)


def _square_index(is_needed: Array, side: int) -> Array:
    """Return the rank of each pixel's square among those that are needed, or -1 if it is not."""
    squares = np.arange(len(is_needed)) // side
    is_read = np.bincount(squares, is_needed) > 0
    return np.where(is_read, np.cumsum(is_read) - 1, -1)[squares]


def _runs(is_chosen: Array) -> list[list[int]]:
    """Return the start and the end of each run of true values."""
    changes = np.flatnonzero(np.diff(is_chosen, prepend=False, append=False))
    return changes.reshape(-1, 2).tolist()


def _strips(is_chosen: Array, height: int) -> Iterator[tuple[int, int]]:
    """Yield the runs of true values, in pieces of at most some length."""
    for start, end in _runs(is_chosen):
        for top in range(start, end, height):
            yield top, min(top + height, end)
