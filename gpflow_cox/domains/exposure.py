"""The forms that an exposure can take, all as a raster."""

import math
from typing import Any, TypeAlias

import numpy as np

from .._core.checks import Array, ArrayLike, as_floats, require_memory
from .base import Box, Domain
from .edges import cell_edges, period_shifts
from .raster import Raster
from .sites import Sites

# A raster, an array over the domain's bounding box, a number, or None for an exposure of 1.
Exposure: TypeAlias = Raster | ArrayLike | None


def _spanning(values: Array, domain: Domain) -> Raster:
    """From an array with an axis for each of the domain's, but just one for all those of sites."""
    parts = domain.parts()
    sizes: list[Any] = []
    for _, part in parts:
        sizes += [int(part.volume)] if isinstance(part, Sites) else ["any"] * part.dim
    values = values.reshape(values.shape or [1] * len(sizes))
    fits = values.size and values.ndim == len(sizes)
    if not fits or any(
        w != "any" and n not in (1, w) for n, w in zip(values.shape, sizes, strict=True)
    ):
        raise ValueError(
            f"`exposure` has shape {list(values.shape)}, but needs [{', '.join(map(str, sizes))}]: "
            "an axis for each of the domain's, and for sites one with a value for each. Use length "
            "1 where it is constant, or pass a gpflow_cox.Raster."
        )
    edges: list[Array] = []
    for axes, part in parts:
        first, box = axes.start, part.bounds
        if isinstance(part, Sites) and values.shape[first] > 1:
            # Cells that part every two sites.
            xs, cells = zip(
                *(np.unique(x, return_inverse=True) for x in part.locations.T), strict=True
            )
            shape = (*values.shape[:first], *map(len, xs), *values.shape[first + 1 :])
            require_memory(4.0 * math.prod(shape), "An `exposure` for each site", "Pass a Raster.")
            values, by_site = np.full(shape, np.nan), values
            values[(slice(None),) * first + cells] = by_site
            ends = zip(box.lower, xs, box.upper, strict=True)
            edges += [np.r_[low, (x[1:] + x[:-1]) / 2, high] for low, x, high in ends]
            continue
        if isinstance(part, Sites):
            values = np.expand_dims(values, tuple(range(first, axes.stop - 1)))
        edges += cell_edges(box, values.shape[axes])
    return Raster(values, edges)


def repeated(exposure: Raster, whole: Box, region: Box) -> Raster:
    """The raster, repeated along the periodic axes of `whole` as far as the region reaches."""
    values, edges = exposure.values, list(exposure.edges)
    for index, axis in enumerate(exposure.axes):
        if axis in whole.periodic:
            shifts = period_shifts(whole, region, axis)
            clipped = np.clip(edges[index], whole.lower[axis], whole.upper[axis])
            used = np.flatnonzero(np.diff(clipped))
            values = values.take(np.tile(used, len(shifts)), index)
            edges[index] = np.r_[
                np.add.outer(shifts, clipped[used]).ravel(), clipped[-1] + shifts[-1]
            ]
    return Raster(values, edges, axes=exposure.axes)


def as_exposure(value: Any, domain: Domain) -> Raster | None:
    """A raster, from one or from a number or an array that spans the domain."""
    if value is None:
        return None
    if not isinstance(value, Raster):
        if callable(value):
            raise TypeError(
                "`exposure` must be a gpflow_cox.Raster, an array or a number, not a function. "
                "Evaluate it on a grid and pass Raster(values, domain.bounds)."
            )
        value = _spanning(as_floats(value, "exposure", booleans=True), domain)
    return value
