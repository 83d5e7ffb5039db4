"""What the models on a grid share."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._core.checks import Array
from ..domains.cells import Cells
from ..domains.edges import split_cells
from ..domains.grid import Grid
from ..domains.measure import Measure
from .rate_posterior import RatePosterior


class OnGrid(RatePosterior):
    """A posterior with one value for each cell of a grid."""

    _grid: Grid

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """The number of cells on each axis. All sites are counted on the first of their axes."""
        return self._grid.shape

    @property
    def edges(self) -> tuple[Array | None, ...]:
        """Those of the cells on each axis, and None on the axes of sites."""
        return tuple(copy.copy(self._grid.edges.get(axis)) for axis in range(self.domain.dim))

    def _eagerly(
        self, function: Callable[..., Any], X: Any, shapes: Sequence[Any], *tensors: tf.Tensor
    ) -> Any:
        """`function` of checked locations. Even when compiled it sees the current parameters."""
        X = self._as_locations(X, "X")
        if tf.executing_eagerly():
            return function(X, *tensors)
        dtypes = [tf.float64] * len(shapes)
        values = tf.py_function(lambda *given: list(function(*given)), [X, *tensors], dtypes)
        return tuple(map(tf.ensure_shape, values, shapes))

    def _resolution(self) -> Array:
        return np.array(self.grid_shape)

    def _cells(self, measure: Measure, most: int, fineness: float = 1.0) -> Cells:
        edges = self._grid.edges_over(measure.bounds)
        room = (most / Grid(measure, edges).size) ** (1 / max(len(self._grid.edges), 1))
        return Cells(measure, split_cells(edges, int(np.clip(room, 1, fineness))))

    def _subdivide(self, cells: Cells, most: int) -> Cells:
        return Cells(cells.measure, self._grid.edges_over(cells.measure.bounds, cells.edges))
