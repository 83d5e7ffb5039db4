"""Values that are constant on the cells of a grid."""

from collections.abc import Sequence

import numpy as np

from .._core.checks import Array, ArrayLike, as_floats, as_points
from .base import Box
from .edges import are_edges, cell_edges, cell_index


class Raster:
    """
    A value for each cell of a grid, such as a population density.

    For example, with two cells in x and three in y:

    >>> density = gc.Raster([[1, 2, 3], [4, 5, 6]], gc.Box([0, 0], [2, 3]))
    >>> density([[0.5, 2.5], [1.5, 0.5]]).tolist()
    [[3.0], [4.0]]

    :param values: an array with an axis for each axis of the grid, as `np.histogramdd` gives it:
        `values[i, j]` belongs to the i-th cell in x and the j-th in y. An image with north at the
        top is `image[::-1].T`. NaN marks a missing value.
    :param cells: a `Box` to divide evenly, or the increasing edges of the cells on each axis.
    :param axes: the axes of the domain along which the grid lies. By default the first ones.
    """

    def __init__(
        self,
        values: ArrayLike,
        cells: Box | Sequence[ArrayLike] | Array,
        *,
        axes: Sequence[int] | None = None,
    ) -> None:
        self._values = as_floats(values, "values", booleans=True)
        if self._values.ndim == 0 or self._values.size == 0:
            raise ValueError("`values` must be an array with at least one cell on each axis.")
        self._edges = _as_edges(cells, self._values.shape)
        self._axes = _as_axes(axes, self._values.ndim)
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

    def __call__(self, X: ArrayLike) -> Array:
        """
        Return the values [N, 1] at points [N, D] of the domain, which must be on the grid.

        A point on an edge takes the cell above it.
        """
        array = as_floats(X, "X")
        min_dim = max(self._axes) + 1
        points = as_points(array, max([min_dim, *array.shape[1:]]), "X")
        for axis, edges in zip(self._axes, self._edges, strict=True):
            x = points[:, axis]
            beyond = np.flatnonzero((x < edges[0]) | (x > edges[-1]))
            if beyond.size:
                raise ValueError(
                    f"Row {beyond[0]} of `X` has {x[beyond[0]]} on axis {axis}, where the raster "
                    f"runs from {edges[0]} to {edges[-1]}. Keep to that range."
                )
        return self.values_at(points)[:, None]

    def values_at(self, points: Array) -> Array:
        """Return the values [N] at checked points [N, D], with NaN for those off the grid."""
        is_on_grid = np.ones(len(points), bool)
        indices = []
        for axis, edges in zip(self._axes, self._edges, strict=True):
            x = points[:, axis]
            is_on_grid &= (edges[0] <= x) & (x <= edges[-1])
            indices.append(cell_index(edges, x))
        return np.where(is_on_grid, self._values[tuple(indices)], np.nan)

    def __repr__(self) -> str:
        box = Box([edges[0] for edges in self._edges], [edges[-1] for edges in self._edges])
        cells = " x ".join(map(str, self._values.shape))
        return f"Raster(<{cells} cells in {box!r}>, axes={list(self._axes)})"


def _as_edges(cells: object, shape: tuple[int, ...]) -> tuple[Array, ...]:
    """Return a user's `cells` as the edges on each axis, checked against the values' shape."""
    if isinstance(cells, Box):
        edges = cell_edges(cells, shape) if cells.dim == len(shape) else []
    elif isinstance(cells, Sequence | np.ndarray):
        is_one_axis = len(cells) > 0 and np.ndim(cells[0]) == 0
        entries = [cells] if is_one_axis else cells
        edges = [as_floats(entry, "cells") for entry in entries]
    else:
        raise TypeError(
            "`cells` must be a gpflow_cox.Box, such as domain.bounds, or the edges on each axis, "
            f"not {type(cells).__name__}."
        )
    if [axis_edges.shape for axis_edges in edges] != [(size + 1,) for size in shape]:
        raise ValueError(
            f"`values` has shape {list(shape)}, so `cells` must be a Box with {len(shape)} axes or "
            f"arrays of {[size + 1 for size in shape]} edges. The first index of `values` runs "
            "along the first axis, so an image needs transposing."
        )
    for axis, axis_edges in enumerate(edges):
        if not are_edges(axis_edges):
            raise ValueError(
                f"The edges of `cells` must be finite and increasing, and on axis {axis} they are "
                "not. If they decrease, reverse both them and that axis of `values`."
            )
    return tuple(edges)


def _as_axes(axes: Sequence[int] | None, num_axes: int) -> tuple[int, ...]:
    """Return a user's `axes`, checked to be so many different indices."""
    chosen = np.arange(num_axes) if axes is None else np.atleast_1d(axes)
    are_distinct = chosen.dtype.kind in "iu" and len(set(chosen[chosen >= 0])) == chosen.size
    if not are_distinct or chosen.size != num_axes:
        raise ValueError(
            f"`axes` must list {num_axes} different axes of the domain, counted from "
            f"0, one for each axis of `values`; got {axes!r}."
        )
    return tuple(chosen.tolist())
