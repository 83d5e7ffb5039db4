"""An exposure or a covariate from a GeoTIFF, and a prediction as one."""

import math
from typing import Any

import numpy as np
import pyproj

from ..._core.checks import Array, PathLike
from ...domains import Box, Domain, Raster
from ...domains.axes import EAST, NORTH
from ...domains.crs import DEGREES, as_crs, describe_crs
from .. import limits
from ..files import as_existing
from .geotiff import to_geotiff
from .pixels import Pixels, open_tiff, read_pixels
from .placement import Placement
from .stored import Refusal, Stored

__all__ = ["read_raster", "to_geotiff"]

# About the most cells of a raster on its own pixels, and of one that is reprojected. Either is
# finer than the grid of any model.
_MAX_OWN_CELLS = 2**20
_MAX_NEW_CELLS = 2**18
# About the most squares of pixels that are held while reprojecting.
_MAX_SQUARES = 2**22
# A new cell is the mean of samples: as many as this budget allows for all cells, up to a limit.
_SAMPLE_BUDGET = 2**22
_MAX_SAMPLES_PER_CELL = 128
_GOLDEN_RATIO = (1 + math.sqrt(5)) / 2


def read_raster(
    path: PathLike, domain: Domain, name: str, *, per_pixel: bool = False
) -> tuple[Raster, list[str]]:
    """
    Return the first band of a GeoTIFF over a domain's bounds, and cautions about what was assumed.

    The raster lies on the first two axes, in the domain's system. It is NaN where the file has no
    data, or does not reach.

    :param name: the user's argument, for errors.
    :param per_pixel: the file has a count in each pixel. The raster then has the count in a unit
        of the domain's area, so that its integral is the file's total.
    """
    file = Stored(as_existing(path, name))
    units = [axis.unit for axis in domain.axes[:2]]
    if domain.dim < 2 or any(axis.is_time for axis in domain.axes[:2]) or units == [NORTH, EAST]:
        raise ValueError(
            f"`{name}` is a map, so the first two `columns` must be x and y, or longitude and "
            "latitude, in that order."
        )
    box = Box(domain.bounds.lower[:2], domain.bounds.upper[:2])
    with open_tiff(file, name) as dataset:
        placement, cautions = _place(dataset, domain, file)
        if dataset.count > 1:
            cautions.append(f"{file} has {dataset.count} bands, and only the first was read.")
        columns, rows, spans = placement.survey(box)
        num_pixels = int(columns.sum()) * int(rows.sum())
        if not num_pixels:
            raise _no_overlap(placement, box, file, name)
        if num_pixels > limits.MAX_RASTER_PIXELS:
            raise Refusal(
                f"{file} has more than {limits.MAX_RASTER_PIXELS:,} pixels under the window. Give "
                f"`{name}` a coarser raster."
            )
        max_squares = _MAX_OWN_CELLS if placement.is_aligned else _MAX_SQUARES
        side = math.ceil(math.sqrt(num_pixels / max_squares))
        pixels = read_pixels(dataset, columns, rows, side, are_counts=per_pixel)

    if placement.is_aligned:
        edges = placement.own_edges(box, side)
        num_samples = 1
    else:
        edges = _new_edges(box, spans)
        num_cells = math.prod(len(axis_edges) - 1 for axis_edges in edges)
        num_samples = min(_SAMPLE_BUDGET // num_cells, _MAX_SAMPLES_PER_CELL)
    values = _cell_means(pixels, placement, edges, num_samples, are_counts=per_pixel)
    if np.isnan(values).all():
        raise _no_overlap(placement, box, file, name)
    return Raster(values, edges), cautions


def _place(dataset: Any, domain: Domain, file: Stored) -> tuple[Placement, list[str]]:
    """Return how an image lies in a domain, and a caution if the system of either is assumed."""
    image_crs = _system_of(dataset)
    domain_crs = domain.crs
    cautions = []
    if image_crs and not domain_crs:
        domain_crs = image_crs
        cautions.append(
            f"The events have no coordinate system, and were taken to be in that of {file}, "
            f"{describe_crs(image_crs)}. If they are not, give theirs as `crs`."
        )
    elif domain_crs and not image_crs:
        # No file of the user's is in a map that we made, so it is the events' first system.
        x = domain.axes[0]
        image_crs = pyproj.CRS(x.crs or DEGREES) if x.projection else domain_crs
        cautions.append(
            f"{file} states no coordinate system, and was taken to be in that of the events, "
            f"{describe_crs(image_crs)}."
        )
    size = dataset.width, dataset.height
    affine = np.reshape(tuple(dataset.transform), (3, 3))
    return Placement(affine, size, image_crs, domain_crs), cautions


def _system_of(dataset: Any) -> pyproj.CRS | None:
    """Return an image's system, or None if it states none that suits a map."""
    if not dataset.crs:
        return None
    try:
        return pyproj.CRS(as_crs(dataset.crs.to_wkt(version="WKT2_2019"), "crs"))
    except ValueError:
        return None


def _no_overlap(placement: Placement, box: Box, file: Stored, name: str) -> Refusal:
    """Return the error for an image without data in the window, which gives both extents."""

    def describe(bounds: Array, crs: pyproj.CRS | None) -> str:
        west, south, east, north = (f"{bound:.8g}" for bound in bounds)
        system = f" in {describe_crs(crs)}" if crs else ""
        return f"x from {west} to {east} and y from {south} to {north}{system}"

    window = np.r_[box.lower, box.upper]
    crs = placement.domain_crs
    if placement.image_crs and not placement.shares_system:
        ticks = np.linspace(box.lower, box.upper, 9).T
        moved = placement.in_image_system(_lattice(*ticks))
        if not np.isnan(moved).all():
            window = np.r_[np.nanmin(moved, axis=0), np.nanmax(moved, axis=0)]
            crs = placement.image_crs
    return Refusal(
        f"`{name}` has no data in the window. {file} covers "
        f"{describe(placement.extent, placement.image_crs)}, and the window has "
        f"{describe(window, crs)}. Give a raster of that area, or check `crs`."
    )


def _new_edges(box: Box, spans: Array) -> list[Array]:
    """Return the edges of equal cells, which are half as wide as pixels unless that is too many."""
    shape = np.clip(2 * spans, 8, _MAX_NEW_CELLS)
    shape = np.ceil(shape / max(1, math.sqrt(shape.prod() / _MAX_NEW_CELLS))).astype(int)
    return [np.linspace(box.lower[axis], box.upper[axis], shape[axis] + 1) for axis in range(2)]


def _lattice(x: Array, y: Array) -> Array:
    return np.c_[np.repeat(x, len(y)), np.tile(y, len(x))]


def _cell_means(
    pixels: Pixels, placement: Placement, edges: list[Array], num_samples: int, *, are_counts: bool
) -> Array:
    """
    Return the mean of an image in each cell, over the samples that have data.

    :param are_counts: whether to give counts per area, in which samples without data add nothing.
    """
    x, y = edges
    corners = _lattice(x[:-1], y[:-1])
    widths = _lattice(np.diff(x), np.diff(y))
    sums = np.zeros(len(corners))
    counts = np.zeros(len(corners))
    may_leave_earth = placement.is_off_earth(_lattice(x[[0, -1]], y[[0, -1]])).any()
    for offset in _sample_offsets(num_samples):
        samples = corners + offset * widths
        values = pixels.at(placement.positions(samples))
        if may_leave_earth:
            values[placement.is_off_earth(samples)] = np.nan
        sums += np.nan_to_num(values)
        counts += ~np.isnan(values)
    counts[counts == 0] = np.nan
    if are_counts:
        scale = placement.pixels_per_area(corners + widths / 2, np.median(widths, axis=0) / 2)
        means = np.where(counts > 0, sums / num_samples * scale, np.nan)
    else:
        means = sums / counts
    return means.reshape(len(x) - 1, len(y) - 1)


def _sample_offsets(num_samples: int) -> Array:
    """Return even points [S, 2] in the unit square, each with a row and a column of its own."""
    ranks = np.argsort(np.argsort(np.arange(num_samples) * _GOLDEN_RATIO % 1))
    return (np.c_[np.arange(num_samples), ranks] + 0.5) / num_samples
