"""Covariates, as values on the cells of a grid and at points."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.spatial

from .._core.arrays import filled_from_nearest
from .._core.checks import Array, ArrayLike, as_floats
from ..domains.grid import CellLocations, Grid
from ..domains.measure import Measure, signed_measure
from ..domains.moments import cell_bases
from ..domains.raster import Raster

# A raster, or a function from points [N, D] to values [N].
Covariate: TypeAlias = Raster | Callable[[Array], ArrayLike]
# A user's `covariates`: a dict or a list of them, a single one, or None.
CovariateSources: TypeAlias = Mapping[Any, Covariate] | Sequence[Covariate] | Covariate | None


class Covariates:
    """
    A model's C covariates, on the n cells of its grid.

    In a cell, a raster counts by its mean over the part in the domain, and a function by its value
    at the centre. NaN stands for a missing value, which only cells outside the domain may have.

    :param value: a user's `covariates`.
    :ivar names: the keys of the user's dict, or the positions in the list.
    :ivar sources: the rasters and functions.
    :ivar table: the values in the grid's cells, [C, n].
    :ivar mean: the means over the domain, [C].
    :ivar deviation: the standard deviations over the domain, [C].
    """

    def __init__(self, value: CovariateSources, grid: Grid) -> None:
        named = _by_name(value)
        self.grid = grid
        self.names: Sequence[Hashable] = tuple(named)
        self.sources: Sequence[Covariate] = tuple(named.values())
        self.table = np.zeros((len(named), grid.size))
        self.mean = np.zeros(len(named))
        self.deviation = np.zeros(len(named))
        if not named:
            return
        for index, source in enumerate(self.sources):
            if not callable(source):
                raise TypeError(
                    f"{self.label(index)} must be a gpflow_cox.Raster or a function of points "
                    f"[N, D], not {type(source).__name__}. Wrap an array: "
                    "Raster(values, domain.bounds)."
                )
        cells = grid.cells(Measure(grid.measure.domain))
        is_inside = cells.kept.ravel()
        centres = grid.centres()
        for index, source in enumerate(self.sources):
            row = self.table[index]
            if isinstance(source, Raster):
                weighted = signed_measure(grid.measure.domain, source, self.label(index))
                means = weighted.weights(cell_bases(cells.edges))[cells.kept] / cells.masses
                row[:] = source.values_at(centres)
                row[is_inside] = means
            else:
                row[:] = self._evaluate(index, centres)
                self._fill_cut_cells(index, centres, is_inside)
        self.mean = self.table[:, is_inside] @ cells.masses / cells.masses.sum()
        squares = (self.table[:, is_inside] - self.mean[:, None]) ** 2
        self.deviation = np.sqrt(squares @ cells.masses / cells.masses.sum())

    def on(self, grid: Grid) -> "Covariates":
        """Return the same covariates on another grid."""
        return Covariates(dict(zip(self.names, self.sources, strict=True)), grid)

    def label(self, index: int) -> str:
        """Return what an error calls the covariate at this position."""
        return f"`covariates[{self.names[index]!r}]`"

    def at(self, X: Array) -> Array:
        """Return the values [C, N] at points [N, D]."""
        values = np.zeros((len(self.names), len(X)))
        if len(X):
            for index in range(len(values)):
                values[index] = self._evaluate(index, X)
        return values

    def in_cells(self, locations: CellLocations) -> Array:
        """Return the values [C, N] in cells. A raster is constant along the axes that it lacks."""
        values = self.at(locations.points)
        for row, tabulated, source in zip(values, self.table, self.sources, strict=True):
            index = locations.cell.copy()
            if isinstance(source, Raster):
                for axis in set(self.grid.edges) - set(source.axes):
                    index[:, axis] = np.clip(index[:, axis], 0, self.grid.shape[axis] - 1)
            flat = self.grid.flat(index)
            is_on_grid = flat >= 0
            row[is_on_grid] = tabulated[flat[is_on_grid]]
        return values

    def filled_table(self) -> Array:
        """Return `table` with each missing value replaced by that of the nearest cell with one."""
        if not np.isnan(self.table).any():
            return self.table
        rows = self.table.copy()
        for row in rows:
            if np.isnan(row).any():
                row[:] = filled_from_nearest(row.reshape(self.grid.shape)).ravel()
        return rows

    def varying_axes(self) -> list[int]:
        """Return the axes along which some covariate may change past the ends of the grid."""
        axes: set[int] = set()
        for source in self.sources:
            axes.update(source.axes if isinstance(source, Raster) else range(self.grid.dim))
        return sorted(axes)

    def require(self, values: Array, X: Array) -> None:
        """Refuse points [N, D] at which one of the values [C, N] is missing."""
        missing = np.argwhere(np.isnan(values))
        if len(missing):
            index, row = missing[0]
            raise ValueError(
                f"{self.label(index)} is missing at {X[row].tolist()}, so there is no prediction "
                "there. Extend it, or keep to the points where model.domain.contains(X)."
            )

    def _evaluate(self, index: int, X: Array) -> Array:
        """Return one covariate's values [N] at points [N, D], with NaN where it has none."""
        source = self.sources[index]
        if isinstance(source, Raster):
            return source.values_at(X)
        label = self.label(index)
        values = as_floats(source(X.copy()), label.strip("`"), booleans=True)
        if values.shape not in [(len(X),), (len(X), 1)]:
            raise ValueError(
                f"{label} must return one value for each point, [N] or [N, 1], but gave "
                f"shape {list(values.shape)} for {len(X)}. Give each covariate its own function."
            )
        return np.where(np.isfinite(values), values, np.nan).ravel()

    def _fill_cut_cells(self, index: int, centres: Array, is_inside: Array) -> None:
        """
        Give the nearest value in `table` to the cells in which a function has none.

        That is allowed only where the boundary cuts a cell and leaves its centre outside.
        """
        row = self.table[index]
        is_missing = is_inside & np.isnan(row)
        if not is_missing.any():
            return
        is_known = is_inside & ~is_missing
        measure = self.grid.measure
        gaps = centres[is_missing]
        bad = gaps[measure.domain.contains(gaps)] if is_known.any() else gaps
        if len(bad):
            raise ValueError(
                f"{self.label(index)} must be finite all over the `domain`, but is not at the "
                f"centres of {len(bad)} cells, such as {bad[0].tolist()}. Fill it in there, or cut "
                "those places out of the domain."
            )
        scale = self.grid.shape / measure.bounds.extent
        _, nearest = scipy.spatial.KDTree(centres[is_known] * scale).query(gaps * scale)
        row[is_missing] = row[is_known][nearest]


def _by_name(value: Any) -> dict[Hashable, Covariate]:
    """Return a user's `covariates` as a dict. Those of a list are named by their positions."""
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    return {} if value is None else {0: value}
