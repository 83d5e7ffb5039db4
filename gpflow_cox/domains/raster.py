"""Values that are constant on the cells of a grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.checks import Array, as_floats, as_points
from .base import Box
from .edges import cell_edges, cell_index


def _as_edges(cells: Any, shape: tuple[int, ...]) -> list[Array]:
    if isinstance(cells, Box):
        edges = cell_edges(cells, shape) if cells.dim == len(shape) else []
    elif not isinstance(cells, Sequence | np.ndarray):
        raise TypeError(
            "`cells` must be a gpflow_cox.Box, such as domain.bounds, or the edges on each axis, "
            f"not {type(cells).__name__}."
        )
    else:
        flat = len(cells) and np.ndim(cells[0]) == 0
        edges = [as_floats(axis, "cells") for axis in ([cells] if flat else cells)]
    if [axis.shape for axis in edges] != [(size + 1,) for size in shape]:
        raise ValueError(
            f"`values` has shape {list(shape)}, so `cells` must be a Box with {len(shape)} axes or "
            f"arrays of {[size + 1 for size in shape]} edges. The first index of `values` runs "
            "along the first axis, so an image needs transposing."
        )
    for index, axis in enumerate(edges):
        if not (np.isfinite(axis).all() and np.all(np.diff(axis) > 0)):
            raise ValueError(
                f"The edges of `cells` must be finite and increasing, and on axis {index} they are "
                "not. If they decrease, reverse both them and that axis of `values`."
            )
    return edges


class Raster:
    """
    A value for each cell of a grid, such as a population density.

    :param values: with an array axis for each axis of the grid, as `np.histogramdd` gives them:
        `values[i, j]` belongs to the i-th cell in x and the j-th in y. An image with north at the
        top is `image[::-1].T`. NaN marks a missing value.
    :param cells: a `Box` to divide evenly, or the increasing edges of the cells on each axis.
    :param axes: the axes of the domain along which the grid lies. By default the first ones.
    """

    def __init__(self, values: Any, cells: Any, *, axes: Sequence[int] | None = None) -> None:
        self._values = as_floats(values, "values", booleans=True)
        if self._values.ndim == 0 or self._values.size == 0:
            raise ValueError("`values` must be an array with at least one cell on each axis.")
        self._edges = tuple(_as_edges(cells, self._values.shape))
        chosen = np.arange(self._values.ndim) if axes is None else np.atleast_1d(axes)
        distinct = chosen.dtype.kind in "iu" and len(set(chosen[chosen >= 0])) == chosen.size
        if not distinct or chosen.size != self._values.ndim:
            raise ValueError(
                f"`axes` must list {self._values.ndim} different axes of the domain, counted from "
                f"0, one for each axis of `values`; got {axes!r}."
            )
        self._axes = tuple(chosen.tolist())
        for array in (self._values, *self._edges):
            array.flags.writeable = False

    @property
    def values(self) -> Array:
        """The value of each cell."""
        return self._values

    @property
    def edges(self) -> tuple[Array, ...]:
        """The edges of the cells on each of the grid's axes."""
        return self._edges

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes of the domain along which the grid lies."""
        return self._axes

    def __call__(self, X: Any) -> Array:
        """
        The values [N, 1] at points `X` [N, D] of the domain, which must be on the grid.

        A point on an edge takes the cell above it.
        """
        array = as_floats(X, "X")
        points = as_points(array, max(*array.shape[1:], 1, max(self._axes) + 1), "X")
        for axis, edges in zip(self._axes, self._edges, strict=True):
            x = points[:, axis]
            if (beyond := np.flatnonzero((x < edges[0]) | (x > edges[-1]))).size:
                raise ValueError(
                    f"Row {beyond[0]} of `X` has {x[beyond[0]]} on axis {axis}, where the raster "
                    f"runs from {edges[0]} to {edges[-1]}. Keep to that range."
                )
        return self._at(points)[:, None]

    def _at(self, points: Array) -> Array:
        """The values [N] at checked points, and NaN off the grid."""
        pairs = list(zip(self._edges, points.T[list(self._axes)], strict=True))
        on_grid = np.all([(edges[0] <= x) & (x <= edges[-1]) for edges, x in pairs], axis=0)
        return np.where(on_grid, self._values[tuple(cell_index(*pair) for pair in pairs)], np.nan)

    def __repr__(self) -> str:
        box = Box(*np.transpose([edges[[0, -1]] for edges in self._edges]))
        cells = " x ".join(map(str, self._values.shape))
        return f"Raster(<{cells} cells in {box!r}>, axes={list(self._axes)})"
