"""The edges and centres of cells along the axes of a box, and the cells in which points lie."""

import itertools
import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from .._core.checks import Array
from .base import Box

Side = Literal["left", "right"]


def are_edges(values: Array) -> bool:
    """Return whether an array is a row of two or more finite, increasing numbers."""
    is_row = values.ndim == 1 and len(values) > 1
    return bool(is_row and np.isfinite(values).all() and np.all(np.diff(values) > 0))


def cell_edges(box: Box, shape: Sequence[int]) -> list[Array]:
    """Return for each axis the edges of its `shape[axis]` equal cells."""
    return [
        np.linspace(low, high, size + 1)
        for low, high, size in zip(box.lower, box.upper, shape, strict=True)
    ]


def cell_centres(box: Box, shape: Sequence[int]) -> list[Array]:
    """Return for each axis the centres of its `shape[axis]` equal cells."""
    return [
        low + length * (np.arange(size) + 0.5) / size
        for low, length, size in zip(box.lower, box.extent, shape, strict=True)
    ]


def split_cells(edges: Sequence[Array | None], parts: int) -> list[Array | None]:
    """Return the edges on each axis that has any, with each cell cut into equal parts."""

    def split(coarse: Array) -> Array:
        positions = np.arange((len(coarse) - 1) * parts + 1) / parts
        return np.interp(positions, range(len(coarse)), coarse)

    return [None if coarse is None else split(coarse) for coarse in edges]


def cell_index(edges: Array, x: Array, side: Side = "right") -> Array:
    """
    Return the cell [N] of each value [N] on one axis. One beyond the edges takes the nearest.

    :param side: the cell that takes a value on an edge.
    """
    return np.searchsorted(edges[1:-1], x, side)


def cartesian(axes: Sequence[Array]) -> Array:
    """Return every combination of the axes' values, [N, D], with the last axis varying fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def linear_binning(events: Array, box: Box, shape: Sequence[int]) -> Array:
    """
    Return counts in this shape, with each event [N, D] shared among the nearest cell centres.

    The shares are in proportion to how near the centres are. Unlike plain counts this is continuous
    in the events, and rounded coordinates leave no moiré.
    """
    position = (events - box.lower) / box.extent * shape - 0.5
    below = np.floor(position).astype(int)
    totals = np.zeros(math.prod(shape))
    for corner in itertools.product((0, 1), repeat=box.dim):
        index = below + corner
        shares = np.prod(1 - np.abs(position - index), axis=1)
        flat = np.ravel_multi_index(tuple(index.T), shape, mode="clip")
        totals += np.bincount(flat, weights=shares, minlength=len(totals))
    return totals.reshape(shape)


def period_shifts(whole: Box, region: Box, axis: int) -> Array:
    """Return the multiples of an axis's period by which `whole` must move to cover the region."""
    if axis not in whole.periodic:
        return np.zeros(1)
    period = whole.extent[axis]
    first = (region.lower[axis] - whole.lower[axis]) / period
    last = (region.upper[axis] - whole.lower[axis]) / period
    return period * np.arange(np.floor(first), np.ceil(last))
