"""A measure cut into the cells of a grid."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.checks import Array, require_memory
from .base import multiply
from .edges import cell_index, period_shifts
from .measure import Measure, clip_region, section
from .moments import PiecewiseLagrangeBasis
from .sites import Sites

_ROUNDING = 1e-12


def fitting_shape(measure: Measure, wanted: Array, most: float) -> list[int]:
    """The numbers of cells `wanted` on each axis, cut in proportion to about `most` in all."""
    free = ~np.isin(range(len(wanted)), measure.site_axes())
    sites = [part.volume for _, part in measure.domain.parts() if isinstance(part, Sites)]
    excess = max(np.prod(wanted[free]) * np.prod(sites) / most, 1.0)
    return np.ceil(wanted / excess ** (1 / max(free.sum(), 1))).astype(int).tolist()


def edges_of(measure: Measure, shape: Sequence[Any]) -> list[Array | None]:
    """For each axis, the edges given or those of so many equal cells, but None for sites."""
    box, sites = measure.bounds, measure.site_axes()
    return [
        None if axis in sites else x if np.ndim(x) else np.linspace(low, high, x + 1)
        for axis, (low, high, x) in enumerate(zip(box.lower, box.upper, shape, strict=True))
    ]


class Cells:
    """
    The cells of a grid over the bounds of a measure, of which those with mass are kept. Each site
    is a cell of its own, whatever `shape` says for its axes.

    :param shape: for each axis, the number of equal cells, or their edges.
    :ivar edges: on each axis, or None on those of sites.
    :ivar kept: which cells of the whole grid are kept, with an array axis for each of the domain's.
    :ivar masses: of the kept cells, [C].
    """

    def __init__(self, measure: Measure, shape: Sequence[Any]) -> None:
        self.measure, self.edges = measure, edges_of(measure, shape)
        masses = measure.weights(self._bases(np.zeros(len(shape))))
        self.kept = masses > _ROUNDING * masses.max()
        self.masses = masses[self.kept]

    def _bases(self, shift: Any) -> list[PiecewiseLagrangeBasis | None]:
        return [
            None if x is None else PiecewiseLagrangeBasis(x + s)
            for x, s in zip(self.edges, shift, strict=True)
        ]

    def _at(self, share: float) -> Array:
        along = [None if x is None else x[:-1] + share * np.diff(x) for x in self.edges]
        arrays = self.measure.coordinates(along)
        return np.stack([np.broadcast_to(x, self.kept.shape)[self.kept] for x in arrays], axis=1)

    @functools.cached_property
    def centres(self) -> Array:
        """[C, D]. That of a partly covered cell may lie outside the domain."""
        return self._at(0.5)

    def spread(self, values: Array) -> Array:
        """Values [C] of the kept cells on the whole grid, with 0 in the others."""
        whole = np.zeros(self.kept.shape)
        whole[self.kept] = values
        return whole

    def choose(self, count: int, rng: np.random.Generator) -> Array:
        """The centres [count, D] of cells drawn in proportion to their masses."""
        return rng.choice(self.centres, count, p=self.masses / self.masses.sum())

    def masses_within(self, region: Any) -> Array:
        """The part of each cell's mass that lies in a user's region, [C]."""
        whole = self.measure.domain
        if (clipped := clip_region(region, whole)) is None:
            return np.zeros_like(self.masses)
        # The sites stay all there, so that they keep their cells, and are masked afterwards.
        pieces, chosen = [], np.ones(len(self.masses), bool)
        for axes, part in whole.parts():
            pieces.append(part if isinstance(part, Sites) else section(clipped, axes))
            if isinstance(part, Sites):
                chosen &= section(clipped, axes).contains(self.centres[:, axes])
        measure, box = self.measure.on(multiply(pieces)), self.measure.bounds
        masses = np.zeros_like(self.masses)
        for shift in itertools.product(
            *(period_shifts(box, measure.bounds, a) for a in range(box.dim))
        ):
            masses += measure.weights(self._bases(shift))[self.kept]
        return np.where(chosen & (masses > _ROUNDING * self.masses.max()), masses, 0.0)

    def count(self, events: Array) -> Array:
        """How many of the events [N, D] each cell holds, [C]."""
        return np.bincount(self.index(events), minlength=len(self.masses))

    def index(self, events: Array) -> Array:
        """The cell of each of the events [N, D], counting the kept ones."""
        indices: Any = [
            0 if edges is None else cell_index(edges, x)
            for edges, x in zip(self.edges, events.T, strict=True)
        ]
        for axes, part in self.measure.domain.parts():
            if isinstance(part, Sites):
                indices[axes.start] = part._index(events[:, axes])
        cell: Any = np.ravel_multi_index(indices, self.kept.shape)
        number = np.cumsum(self.kept)[cell] - 1
        # An event on the boundary can fall into a cell that only touches the domain.
        for stray in np.flatnonzero(~self.kept.flat[cell]):
            distances = (
                (self.centres - events[stray]) / self.measure.bounds.extent * self.kept.shape
            )
            number[stray] = np.argmin(np.sum(distances**2, axis=1))
        return number

    def _most_exposure(self) -> Array:
        """A bound on the exposure in each cell, [C]."""
        values, indices = self.measure.values, []
        for axis, (edges, own) in enumerate(zip(self.edges, self.measure.edges, strict=True)):
            if edges is None or len(own) == 2:
                indices.append(cell_index(own, self.centres[:, axis]))
                continue
            first, last = cell_index(own, edges[:-1]), cell_index(own, edges[1:], "left")
            between = np.maximum.reduceat(values, first, axis)
            values = np.maximum(between, values.take(last, axis))
            indices.append(cell_index(edges, self.centres[:, axis]))
        return values[tuple(indices)]

    def scatter(self, rates: Array | float, rng: np.random.Generator) -> Array:
        """The events [N, D] of a Poisson process with a rate for each cell, times the exposure."""
        measure, lower, upper = self.measure, self._at(0.0), self._at(1.0)
        volume = np.prod((upper - lower)[:, [x is not None for x in self.edges]], axis=1)
        most = self._most_exposure()
        means = rates * most * volume
        require_memory(
            (6.0 * measure.domain.dim + 4) * means.sum(),
            f"Simulating {means.sum():.3g} candidate events",
            "Check the units of the rate, or use a smaller region.",
        )
        cell = np.repeat(np.arange(len(means)), rng.poisson(means))
        points = rng.uniform(lower[cell], upper[cell])
        keep = measure.domain.contains(points)
        if measure.values.size > 1:
            keep &= rng.uniform(0, most[cell]) < measure.exposure_at(points)
        return points[keep]
