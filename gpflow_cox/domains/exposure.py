"""The forms that an exposure can take, each turned into a raster."""

import math
from typing import TypeAlias

import numpy as np

from .._core.checks import Array, ArrayLike, as_floats, require_memory
from .base import Box, Domain
from .edges import cell_edges, period_shifts
from .raster import Raster
from .sites import Sites

# A raster, an array over the domain's bounding box, a number, or None for an exposure of 1.
Exposure: TypeAlias = Raster | ArrayLike | None


def as_exposure(value: object, domain: Domain) -> Raster | None:
    """Return a user's `exposure` as a raster, or None if there is none."""
    if value is None or isinstance(value, Raster):
        return value
    if callable(value):
        raise TypeError(
            "`exposure` must be a gpflow_cox.Raster, an array or a number, not a function. "
            "Evaluate it on a grid and pass Raster(values, domain.bounds)."
        )
    values = _as_spanning_array(value, domain)
    edges: list[Array] = []
    for axes, part in domain.parts():
        if isinstance(part, Sites) and values.shape[axes.start] > 1:
            values, site_edges = _cells_of_sites(values, axes.start, part)
            edges += site_edges
            continue
        if isinstance(part, Sites):
            values = np.expand_dims(values, tuple(range(axes.start, axes.stop - 1)))
        edges += cell_edges(part.bounds, values.shape[axes])
    return Raster(values, edges)


def _as_spanning_array(value: object, domain: Domain) -> Array:
    """Return an array with an axis for each of the domain's, but just one for a set of sites."""
    values = as_floats(value, "exposure", booleans=True)
    needed: list[int | str] = []
    for _, part in domain.parts():
        needed += [len(part.locations)] if isinstance(part, Sites) else ["any"] * part.dim
    if values.ndim == 0:
        return values.reshape([1] * len(needed))
    pairs = zip(values.shape, needed, strict=False)
    sizes_fit = all(size == 1 or wanted in ("any", size) for size, wanted in pairs)
    if values.size == 0 or values.ndim != len(needed) or not sizes_fit:
        raise ValueError(
            f"`exposure` has shape {list(values.shape)}, but needs [{', '.join(map(str, needed))}]:"
            " an axis for each of the domain's, and for sites one with a value for each. Use "
            "length 1 where it is constant, or pass a gpflow_cox.Raster."
        )
    return values


def _cells_of_sites(by_site: Array, axis: int, sites: Sites) -> tuple[Array, list[Array]]:
    """
    Lay the values of sites on a grid whose edges part every two of them.

    :param by_site: an array that has a value for each site along `axis`.
    :returns: the array with the sites' axes in the place of that one, and the edges on those axes.
        Cells without a site hold NaN.
    """
    edges = []
    indices = []
    for x, low, high in zip(sites.locations.T, sites.bounds.lower, sites.bounds.upper, strict=True):
        distinct, index = np.unique(x, return_inverse=True)
        edges.append(np.r_[low, (distinct[1:] + distinct[:-1]) / 2, high])
        indices.append(index)
    shape = list(by_site.shape)
    shape[axis : axis + 1] = [len(axis_edges) - 1 for axis_edges in edges]
    require_memory(4.0 * math.prod(shape), "An `exposure` for each site", "Pass a Raster.")
    values = np.full(shape, np.nan)
    values[(slice(None),) * axis + tuple(indices)] = by_site
    return values, edges


def repeated(exposure: Raster, whole: Box, region: Box) -> Raster:
    """Return the raster, repeated along the periodic axes of `whole` to cover the region."""
    values = exposure.values
    edges = list(exposure.edges)
    for position, axis in enumerate(exposure.axes):
        if axis in whole.periodic:
            shifts = period_shifts(whole, region, axis)
            clipped = np.clip(edges[position], whole.lower[axis], whole.upper[axis])
            used_cells = np.flatnonzero(np.diff(clipped))
            values = values.take(np.tile(used_cells, len(shifts)), axis=position)
            starts = np.add.outer(shifts, clipped[used_cells]).ravel()
            edges[position] = np.r_[starts, clipped[-1] + shifts[-1]]
    return Raster(values, edges, axes=exposure.axes)
