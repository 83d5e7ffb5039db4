"""
The levels of adaptive thinning, and the proposals of thinned events under them.

Under a level l(x) the rate is λ* min(σ, l), and the thinned events have the rate λ* (l − σ)₊.
Their sum has a known integral, so the likelihood needs none of σ. Gunter (2017, section 2.4) lets
the level at each point follow σ. Here it is fixed on cells, which keeps the chain exact.

All this runs on the host. It takes the function as known, since the sampler can draw that at any
points beforehand.
"""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage
import scipy.special

from ..._core.checks import Array
from ...domains import Box
from ...domains.cells import Cells
from ...domains.edges import cell_edges, cell_index
from ...domains.measure import wrap_into

# With a highest level of 1 the few thinned events near a peak would pin the function there.
_MAX_LEVEL = 1.5
# The share of its level that σ may reach (s in eq. 2.27).
_SLACK = 0.9
# The standard deviation of a thinned event's move, as a share of the axis (after eq. 2.19).
_MOVE_DEVIATION = 0.1


def gaps(logits: Array, levels: Array) -> Array:
    """Return (l − σ)₊, which is the rate of the thinned events over λ*."""
    return np.maximum(scipy.special.expit(-logits) - (1 - levels), 0)


def locate(box: Box, shape: Sequence[int], rows: Array) -> tuple[Array, ...]:
    """Return the index of rows [n, D + 1] in a table [P, *shape] over equal cells of a box."""
    return rows[:, -1].astype(int), *_cell_indices(box, shape, rows[:, :-1])


def _cell_indices(box: Box, shape: Sequence[int], X: Array) -> tuple[Array, ...]:
    """Return for each axis the index [n] of the equal cell in which each point lies."""
    return tuple(map(cell_index, cell_edges(box, shape), X.T))


class Envelope:
    """
    The level l of each of P outputs, constant on the cells of a grid.

    :param cells: the C cells of that grid that meet the domain.
    :param levels: a table [P, *shape] over the whole grid.
    :param num_observations: how many times the window was observed, which multiplies every rate.
    """

    def __init__(self, cells: Cells, levels: Array, num_observations: int) -> None:
        self.cells = cells
        self.levels = levels
        self._num_observations = num_observations
        self._box = cells.measure.bounds
        self._index_of_cells = _cell_indices(self._box, levels.shape[1:], cells.centres)

    def at(self, rows: Array) -> Array:
        """Return the levels [n] at some rows. Past the ends of the domain they are 1."""
        X = wrap_into(rows[:, :-1], self._box, self._box)
        index = locate(self._box, self.levels.shape[1:], np.c_[X, rows[:, -1]])
        return np.where(self._box.contains(X), self.levels[index], 1.0)

    def in_cells(self) -> Array:
        """Return the levels [P, C] in the cells."""
        return self.levels[(..., *self._index_of_cells)]

    def count(self, rows: Array) -> Array:
        """Return how many of the rows each cell of each output has, [P · C]."""
        num_cells = len(self.cells.masses)
        bins = rows[:, -1].astype(int) * num_cells + self.cells.index(rows[:, :-1])
        return np.bincount(bins, minlength=len(self.levels) * num_cells).astype(float)

    def volumes(self) -> Array:
        """Return the integrals [P] of the levels, over all observations."""
        return self._num_observations * self.in_cells() @ self.cells.masses

    def cover(self, sigmoids: Array, num_levels: int) -> None:
        """
        Give each cell the lowest level that leaves room above σ there and next door (eq. 2.27).

        :param sigmoids: high values [P, C] of σ in the cells.
        :param num_levels: how many levels there are, each half of the one before.
        """
        table = np.zeros(self.levels.shape)
        for of_output, values in zip(table, sigmoids, strict=True):
            np.maximum.at(of_output, self._index_of_cells, values)
        box = self._box
        modes = ["wrap" if axis in box.periodic else "nearest" for axis in range(box.dim)]
        nearby = scipy.ndimage.maximum_filter(table, 3, mode=modes, axes=range(1, table.ndim))
        halvings = np.floor(-np.log2(np.where(nearby > 0, nearby, 1) / (_SLACK * _MAX_LEVEL)))
        self.levels = _MAX_LEVEL * 0.5 ** np.clip(halvings, 0, num_levels - 1)

    def scatter(self, rates: Array, rng: np.random.Generator) -> Array:
        """Return the shuffled rows of a Poisson process with rate `rates[p]` · l for output p."""
        if not rates.any():
            return np.zeros((0, self._box.dim + 1))
        total_rate = self._num_observations * rates @ self.in_cells()
        X = rng.permutation(self.cells.scatter(total_rate, rng))
        # Each point goes to an output, in proportion to that output's rate there.
        levels = self.levels[(..., *_cell_indices(self._box, self.levels.shape[1:], X))]
        totals = np.cumsum(rates[:, None] * levels, axis=0)
        return np.c_[X, np.sum(totals < rng.random(len(X)) * totals[-1], axis=0)]

    def propose_moves(self, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """
        Return the rows after a symmetric Gaussian step (eq. 2.19), and their exposures' ratios [n].

        A step that leaves the domain has the ratio 0, and its row stays. Sites are never changed.
        """
        measure = self.cells.measure
        deviations = _MOVE_DEVIATION * self._box.extent
        deviations[measure.site_axes()] = 0
        old = rows[:, :-1]
        new = wrap_into(rng.normal(old, deviations), self._box, self._box)
        ratios = measure.domain.contains(new) * measure.exposure_at(new) / measure.exposure_at(old)
        return np.c_[np.where(ratios[:, None] > 0, new, old), rows[:, -1]], ratios


def insert_and_delete(
    thinned: Array, offered: Array, chances: Array, mass: float, rng: np.random.Generator
) -> list[int]:
    """
    Return one output's thinned events after Metropolis steps that insert or delete one each.

    The acceptance ratios are eqs. 2.15 and 2.17 with b = 1/2, or under levels eqs. 2.25 and 2.26.
    Events are given by their positions in `chances`.

    :param thinned: the current thinned events.
    :param offered: those to insert: Poisson(mass / 2) independent draws from l.
    :param chances: for every position, the chance 1 − σ/l that a point there is thinned.
    :param mass: λ* ∫ l.
    """
    kept = thinned.tolist()
    # Each step is an event to insert, or −1 to delete a random one.
    steps = rng.permutation(offered.tolist() + [-1] * rng.poisson(mass / 2)).tolist()
    uniforms = rng.random((len(steps), 2)).tolist()
    for new, (which, threshold) in zip(steps, uniforms, strict=True):
        if new >= 0:
            if threshold * (len(kept) + 1) < mass * chances[new]:
                kept.append(new)
        elif kept:
            index = int(which * len(kept))
            if threshold * mass * chances[kept[index]] < len(kept):
                kept[index] = kept[-1]
                kept.pop()
    return kept
