"""Covariates, as values on the cells of a grid and at points."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.ndimage
import scipy.spatial

from .._core.checks import Array, ArrayLike, as_floats
from ..domains.grid import CellLocations, Grid
from ..domains.measure import Measure, signed_measure
from ..domains.moments import PiecewiseLagrangeBasis
from ..domains.raster import Raster

# A raster, or a function from points [N, D] to values [N].
Covariate: TypeAlias = Raster | Callable[[Array], ArrayLike]
# A user's `covariates`: a dict or a list of them, a single one, or None.
CovariateSources: TypeAlias = Mapping[Any, Covariate] | Sequence[Covariate] | Covariate | None


def _named(value: Any) -> dict[Any, Any]:
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    return {} if value is None else {0: value}


class Covariates:
    """
    In a cell, a raster counts by its mean over the part in the domain, and a function by its value
    at the centre. NaN stands for a missing value, which only cells outside the domain may have.

    :param value: a user's `covariates`.
    :ivar names: the keys or positions of the C covariates.
    :ivar table: their values in the grid's cells, [C, n].
    :ivar mean: over the domain, [C].
    :ivar deviation: the standard one over the domain, [C].
    """

    def __init__(self, value: Any, grid: Grid) -> None:
        named, self._grid = _named(value), grid
        self.names: Sequence[Any] = tuple(named)
        self._sources: Sequence[Callable[[Array], Any]] = tuple(named.values())
        self.table = np.zeros((len(named), grid.size))
        self.mean, self.deviation = np.zeros((2, len(named)))
        if not named:
            return
        for i, source in enumerate(self._sources):
            if not callable(source):
                raise TypeError(
                    f"{self.label(i)} must be a gpflow_cox.Raster or a function of points [N, D], "
                    f"not {type(source).__name__}. Wrap an array: Raster(values, domain.bounds)."
                )
        cells = grid.cells(Measure(grid.measure.domain))
        volumes, centres = cells.spread(cells.masses).ravel(), grid.centres()
        inside = volumes > 0
        for i, (source, row) in enumerate(zip(self._sources, self.table, strict=True)):
            if isinstance(source, Raster):
                means = self._integrals(i, source)[inside] / volumes[inside]
                row[:] = self._evaluate(i, centres)
                row[inside] = means
            else:
                row[:] = self._evaluate(i, centres)
                self._mend(i, row, centres, inside)
        self.mean = self.table[:, inside] @ cells.masses / cells.masses.sum()
        squares = (self.table[:, inside] - self.mean[:, None]) ** 2
        self.deviation = np.sqrt(squares @ cells.masses / cells.masses.sum())

    def label(self, i: int) -> str:
        """What an error calls a covariate."""
        return f"`covariates[{self.names[i]!r}]`"

    def _integrals(self, i: int, raster: Raster) -> Array:
        edges, domain = self._grid.edges, self._grid.measure.domain
        bases = [
            PiecewiseLagrangeBasis(edges[axis]) if axis in edges else None
            for axis in range(domain.dim)
        ]
        return signed_measure(domain, raster, self.label(i)).weights(bases).ravel()

    def _evaluate(self, i: int, X: Array) -> Array:
        if isinstance(source := self._sources[i], Raster):
            return source._at(X)
        values = as_floats(source(X.copy()), self.label(i).strip("`"), booleans=True)
        if values.shape not in [(len(X),), (len(X), 1)]:
            raise ValueError(
                f"{self.label(i)} must return one value for each point, [N] or [N, 1], but gave "
                f"shape {list(values.shape)} for {len(X)}. Give each covariate its own function."
            )
        return np.where(np.isfinite(values), values, np.nan).ravel()

    def _mend(self, i: int, row: Array, centres: Array, inside: Array) -> None:
        """A cell that a boundary cuts may have its centre outside. It takes the nearest value."""
        missing, known = inside & np.isnan(row), inside & ~np.isnan(row)
        if not missing.any():
            return
        measure, gaps = self._grid.measure, centres[missing]
        if len(bad := gaps[measure.domain.contains(gaps) | ~known.any()]):
            raise ValueError(
                f"{self.label(i)} must be finite all over the `domain`, but is not at the centres "
                f"of {len(bad)} cells, such as {bad[0].tolist()}. Fill it in there, or cut those "
                "places out of the domain."
            )
        scale = self._grid.shape / measure.bounds.extent
        row[missing] = row[known][
            scipy.spatial.KDTree(centres[known] * scale).query(gaps * scale)[1]
        ]

    def at(self, X: Array) -> Array:
        """The values [C, N] at points [N, D]."""
        rows = [self._evaluate(i, X) if len(X) else np.zeros(0) for i in range(len(self.names))]
        return np.reshape(rows, (len(self.names), len(X)))

    def in_cells(self, nodes: CellLocations) -> Array:
        """The values [C, N] in cells. A raster is the same along the axes that it lacks."""
        values = self.at(nodes.points)
        for row, table, source in zip(values, self.table, self._sources, strict=True):
            index = nodes.cell.copy()
            if isinstance(source, Raster):
                for axis in set(self._grid.edges) - set(source.axes):
                    index[:, axis] = np.clip(index[:, axis], 0, self._grid.shape[axis] - 1)
            flat = self._grid.flat(index)
            row[flat >= 0] = table[flat[flat >= 0]]
        return values

    def filled_table(self) -> Array:
        """Return `table` with each missing value replaced by that of the nearest cell with one."""
        if not np.isnan(self.table).any():
            return self.table
        rows = self.table.copy()
        for row in rows:
            is_missing = np.isnan(row).reshape(self._grid.shape)
            if is_missing.any():
                nearest = scipy.ndimage.distance_transform_edt(is_missing, None, False, True)
                row[:] = row.reshape(is_missing.shape)[tuple(nearest)].ravel()
        return rows

    def varying_axes(self) -> list[int]:
        """Return the axes along which some covariate may change past the ends of the grid."""
        everywhere = range(self._grid.dim)
        axes = (x.axes if isinstance(x, Raster) else everywhere for x in self._sources)
        return sorted(set().union(*axes))

    def require(self, values: Array, X: Array) -> None:
        """Refuse points [N, D] at which one of the values [C, N] is missing."""
        if len(bad := np.argwhere(np.isnan(values))):
            i, row = bad[0]
            raise ValueError(
                f"{self.label(i)} is missing at {X[row].tolist()}, so there is no prediction "
                "there. Extend it, or keep to the points where model.domain.contains(X)."
            )
