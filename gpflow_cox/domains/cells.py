"""A measure cut into the cells of a grid."""

import functools
import itertools
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from .._core.checks import Array, require_memory
from .base import Domain, multiply
from .edges import cell_index, period_shifts
from .measure import Measure, clip_region, factor_on
from .moments import cell_bases
from .sites import Sites, site_parts

# A cell with less than this share of the largest mass holds only a rounding error.
_MIN_RELATIVE_MASS = 1e-12

# For each axis, the number of equal cells, or their edges. The axes of sites may have None.
GridShape: TypeAlias = Sequence[int | Array | None]


class Cells:
    """
    The cells of a grid over the bounds of a measure, of which the C with mass are kept.

    Each site is a cell of its own, whatever `shape` says for its axes.

    :param shape: for each axis, the number of equal cells, or their edges.
    :ivar edges: the edges on each axis, or None on the axes of sites.
    :ivar kept: which cells of the whole grid are kept, with an array axis for each of the domain's.
    :ivar masses: the masses of the kept cells, [C].
    """

    def __init__(self, measure: Measure, shape: GridShape) -> None:
        self.measure = measure
        self.edges = edges_of(measure, shape)
        masses = self._masses_under(measure, np.zeros(len(shape)))
        self.kept = masses > _MIN_RELATIVE_MASS * masses.max()
        self.masses = masses[self.kept]

    @functools.cached_property
    def centres(self) -> Array:
        """The centres [C, D]. A partly covered cell may have its centre outside the domain."""
        return self._points_at(0.5)

    def spread(self, values: Array) -> Array:
        """Return the values [C] of the kept cells on the whole grid, with 0 in the others."""
        whole = np.zeros(self.kept.shape)
        whole[self.kept] = values
        return whole

    def choose(self, count: int, rng: np.random.Generator) -> Array:
        """Return the centres [count, D] of cells drawn in proportion to their masses."""
        return rng.choice(self.centres, count, p=self.masses / self.masses.sum())

    def masses_within(self, region: Domain) -> Array:
        """Return the part of each cell's mass that lies in a user's region, [C]."""
        masses = np.zeros_like(self.masses)
        clipped = clip_region(region, self.measure.domain)
        if clipped is None:
            return masses
        factors = []
        is_chosen = np.ones(len(self.masses), bool)
        for axes, part in self.measure.domain.parts():
            factor = factor_on(clipped, axes)
            if isinstance(part, Sites):
                # All the sites stay, so that they keep their cells, and are masked afterwards.
                is_chosen &= factor.contains(self.centres[:, axes])
                factor = part
            factors.append(factor)
        measure = self.measure.on(multiply(factors))
        box = self.measure.bounds
        shifts = [period_shifts(box, measure.bounds, axis) for axis in range(box.dim)]
        for shift in itertools.product(*shifts):
            masses += self._masses_under(measure, shift)[self.kept]
        return np.where(is_chosen & (masses > _MIN_RELATIVE_MASS * self.masses.max()), masses, 0.0)

    def count(self, events: Array) -> Array:
        """Return how many of the events [N, D] each cell holds, [C]."""
        return np.bincount(self.index(events), minlength=len(self.masses))

    def index(self, events: Array) -> Array:
        """Return the cell [N] of each of the events [N, D], as its position among the kept ones."""
        indices = [
            np.array(0) if edges is None else cell_index(edges, x)
            for edges, x in zip(self.edges, events.T, strict=True)
        ]
        for axes, sites in site_parts(self.measure.domain):
            indices[axes.start] = sites.index_of(events[:, axes])
        flat = np.ravel_multi_index(indices, self.kept.shape)
        positions = np.cumsum(self.kept)[flat] - 1
        # An event on the boundary can fall into a cell that only touches the domain.
        for stray in np.flatnonzero(~self.kept.flat[flat]):
            gaps = (self.centres - events[stray]) / self.measure.bounds.extent * self.kept.shape
            positions[stray] = np.argmin(np.sum(gaps**2, axis=1))
        return positions

    def scatter(self, rates: Array | float, rng: np.random.Generator) -> Array:
        """Return the events [N, D] of a Poisson process with these rates [C] times the exposure."""
        measure = self.measure
        lower = self._points_at(0.0)
        upper = self._points_at(1.0)
        is_continuous = [edges is not None for edges in self.edges]
        volumes = np.prod((upper - lower)[:, is_continuous], axis=1)
        max_exposure = self._max_exposure()
        means = rates * max_exposure * volumes
        require_memory(
            (6.0 * measure.domain.dim + 4) * means.sum(),
            f"Simulating {means.sum():.3g} candidate events",
            "Check the units of the rate, or use a smaller region.",
        )
        # Candidates fill the whole cells, and are thinned to the domain and the exposure.
        cell = np.repeat(np.arange(len(means)), rng.poisson(means))
        candidates = rng.uniform(lower[cell], upper[cell])
        is_kept = measure.domain.contains(candidates)
        if measure.values.size > 1:
            is_kept &= rng.uniform(0, max_exposure[cell]) < measure.exposure_at(candidates)
        return candidates[is_kept]

    def _masses_under(self, measure: Measure, shifts: Sequence[float] | Array) -> Array:
        """Return the masses of all the cells, once they are shifted so far on each axis."""
        shifted = [
            None if edges is None else edges + shift
            for edges, shift in zip(self.edges, shifts, strict=True)
        ]
        return measure.weights(cell_bases(shifted))

    def _points_at(self, share: float) -> Array:
        """Return the points [C, D] that lie this share of the way across each cell on each axis."""
        along = [
            None if edges is None else edges[:-1] + share * np.diff(edges) for edges in self.edges
        ]
        return self.measure.lattice_points(along, self.kept)

    def _max_exposure(self) -> Array:
        """Return an upper bound on the exposure in each cell, [C]."""
        values = self.measure.values
        indices = []
        for axis, edges in enumerate(self.edges):
            exposure_edges = self.measure.edges[axis]
            if edges is None or len(exposure_edges) == 2:
                indices.append(cell_index(exposure_edges, self.centres[:, axis]))
                continue
            first = cell_index(exposure_edges, edges[:-1])
            last = cell_index(exposure_edges, edges[1:], side="left")
            before_last = np.maximum.reduceat(values, first, axis)
            values = np.maximum(before_last, values.take(last, axis))
            indices.append(cell_index(edges, self.centres[:, axis]))
        return values[tuple(indices)]


def edges_of(measure: Measure, shape: GridShape) -> list[Array | None]:
    """Return for each axis the edges given or those of so many equal cells, but None for sites."""
    box = measure.bounds
    site_axes = measure.site_axes()
    edges: list[Array | None] = []
    for axis, (low, high, cells) in enumerate(zip(box.lower, box.upper, shape, strict=True)):
        if cells is None or axis in site_axes:
            edges.append(None)
        elif np.ndim(cells):
            edges.append(np.asarray(cells))
        else:
            edges.append(np.linspace(low, high, int(cells) + 1))
    return edges


def fitting_shape(measure: Measure, wanted: Array, max_cells: float) -> list[int]:
    """Return the numbers of cells `wanted` [D], cut in proportion to about `max_cells` in all."""
    is_continuous = ~np.isin(range(len(wanted)), measure.site_axes())
    num_sites = np.prod([sites.volume for _, sites in site_parts(measure.domain)])
    excess = max(np.prod(wanted[is_continuous]) * num_sites / max_cells, 1.0)
    return np.ceil(wanted / excess ** (1 / max(is_continuous.sum(), 1))).astype(int).tolist()
