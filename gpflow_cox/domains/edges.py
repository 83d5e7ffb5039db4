"""Regular grids on a box."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.checks import Array
from .base import Box


def cell_edges(box: Box, shape: Sequence[int]) -> list[Array]:
    """For each axis, the edges of its `shape[axis]` equal cells."""
    return [np.linspace(*axis) for axis in zip(box.lower, box.upper, np.add(shape, 1), strict=True)]


def split_cells(edges: Sequence[Array | None], parts: int) -> list[Array | None]:
    """The edges on each axis that has any, with each cell cut into equal parts."""
    return [
        x if x is None else np.interp(np.arange((len(x) - 1) * parts + 1) / parts, range(len(x)), x)
        for x in edges
    ]


def cell_index(edges: Array, x: Array, side: Any = "right") -> Array:
    """The cell of each value. One on an edge goes to that `side`, one beyond to the nearest."""
    return np.searchsorted(edges[1:-1], x, side)


def cell_centres(box: Box, shape: Sequence[int]) -> list[Array]:
    """For each axis, the centres of its `shape[axis]` equal cells."""
    return [
        low + length * (np.arange(size) + 0.5) / size
        for low, length, size in zip(box.lower, box.extent, shape, strict=True)
    ]


def cartesian(axes: Sequence[Array]) -> Array:
    """Every combination of the axes' values, [N, D], with the last axis varying fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def linear_binning(events: Array, box: Box, shape: Sequence[int]) -> Array:
    """
    Each event shared among the nearest cell centres, in proportion to how near they are.

    Unlike plain counts this is continuous in the events, and rounded coordinates leave no moiré.
    """
    position = (events - box.lower) / box.extent * shape - 0.5
    below = np.floor(position).astype(int)
    totals = np.zeros(math.prod(shape))
    for corner in itertools.product((0, 1), repeat=box.dim):
        index = below + corner
        shares = np.prod(1 - np.abs(position - index), axis=1)
        flat = np.ravel_multi_index(tuple(index.T), shape, mode="clip")
        totals += np.bincount(flat, shares, len(totals))
    return totals.reshape(shape)


def period_shifts(whole: Box, region: Box, axis: int) -> Array:
    """The multiples of an axis's period by which `whole` must be moved to cover the region."""
    if axis not in whole.periodic:
        return np.zeros(1)
    ends = (np.array([region.lower[axis], region.upper[axis]]) - whole.lower[axis]) / whole.extent[
        axis
    ]
    return whole.extent[axis] * np.arange(np.floor(ends[0]), np.ceil(ends[1]))
