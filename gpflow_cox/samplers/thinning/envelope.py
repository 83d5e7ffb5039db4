"""
The thinned events of a sigmoidal Cox process: where they may lie, and the moves on them.

Under a level l(x) the rate is λ* min(σ, l), and the thinned events have the rate λ* (l − σ)₊.
Their sum has a known integral, so the likelihood needs none of σ. The moves take the function as
known, since a sampler can draw it at any points beforehand. They run on the host.
"""

import numpy as np
import scipy.ndimage
import scipy.special

from ..._core.checks import Array
from ...domains import Box
from ...domains.cells import Cells
from ...domains.edges import cell_edges, cell_index
from ...domains.measure import wrap_into

# With a level of 1 the few thinned events near a peak would pin the function there.
_TOP = 1.5
_SLACK = 0.9  # The share of its level that σ may reach (Gunter, eq. 2.27).
_JITTER = 0.1  # Of a move, as a share of the axis (eq. 2.19).


def gaps(g: Array, levels: Array) -> Array:
    """(l − σ(g))₊."""
    return np.maximum(scipy.special.expit(-g) - (1 - levels), 0)


def locate(box: Box, shape: tuple[int, ...], rows: Array) -> tuple[Array, ...]:
    """The index of rows [n, D + 1] in a table [P, *shape] over equal cells of the box."""
    cells = map(cell_index, cell_edges(box, shape), rows[:, :-1].T)
    return rows[:, -1].astype(int), *cells


class Envelope:
    """
    The level l of each of P outputs, constant on the cells of a grid.

    :param num_observations: it multiplies every rate.
    :ivar levels: [P, *shape].
    """

    def __init__(self, cells: Cells, levels: Array, num_observations: int) -> None:
        self.cells, self.levels, self._repeats = cells, levels, num_observations
        self._box = cells.measure.bounds
        self._centres = locate(self._box, levels.shape[1:], np.c_[cells.centres, cells.masses * 0])

    def at(self, rows: Array) -> Array:
        """l [n]. Past the ends of the domain it is 1."""
        rows = np.c_[self._wrapped(rows[:, :-1]), rows[:, -1]]
        inside = self._box.contains(rows[:, :-1])
        return np.where(inside, self.levels[locate(self._box, self.levels.shape[1:], rows)], 1.0)

    def _wrapped(self, X: Array) -> Array:
        return wrap_into(X, self._box, self._box)

    def in_cells(self) -> Array:
        """l [P, C]."""
        return self.levels[(slice(None), *self._centres[1:])]

    def count(self, rows: Array) -> Array:
        """How many of the rows each cell of each output has, [P · C]."""
        size = len(self.cells.masses)
        numbers = rows[:, -1].astype(int) * size + self.cells.index(rows[:, :-1])
        return np.bincount(numbers, minlength=len(self.levels) * size).astype(float)

    def volumes(self) -> Array:
        """The integrals [P] of l, over all observations."""
        return self._repeats * self.in_cells() @ self.cells.masses

    def cover(self, highest: Array, num_levels: int) -> None:
        """Take the lowest of the halving levels that leaves room above σ [P, C] nearby."""
        table = np.zeros(self.levels.shape)
        for own, values in zip(table, highest, strict=True):
            np.maximum.at(own, self._centres[1:], values)
        modes = [
            "wrap" if axis in self._box.periodic else "nearest" for axis in range(self._box.dim)
        ]
        nearby = scipy.ndimage.maximum_filter(table, 3, mode=modes, axes=range(1, table.ndim))
        halvings = np.floor(-np.log2(np.where(nearby > 0, nearby, 1) / (_SLACK * _TOP)))
        self.levels = _TOP * 0.5 ** np.clip(halvings, 0, num_levels - 1)

    def scatter(self, rates: Array, rng: np.random.Generator) -> Array:
        """The rows of a Poisson process with rate `rates[p]` · l for each output, shuffled."""
        if not rates.any():
            return np.zeros((0, self._box.dim + 1))
        points = rng.permutation(self.cells.scatter(self._repeats * rates @ self.in_cells(), rng))
        rows = np.c_[points, np.zeros(len(points))]
        own = self.levels[(slice(None), *locate(self._box, self.levels.shape[1:], rows)[1:])]
        totals = np.cumsum(rates[:, None] * own, axis=0)
        rows[:, -1] = np.sum(totals < rng.random(len(rows)) * totals[-1], axis=0)
        return rows

    def jitter(self, rows: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Symmetric proposals, and the ratios [n] of their exposures, with 0 outside the domain."""
        measure, box, old = self.cells.measure, self._box, rows[:, :-1]
        steps = _JITTER * box.extent * ~np.isin(range(box.dim), measure.site_axes())
        new = self._wrapped(rng.normal(old, steps))
        ratios = measure.domain.contains(new) * measure.exposure_at(new) / measure.exposure_at(old)
        return np.c_[np.where(ratios[:, None] > 0, new, old), rows[:, -1]], ratios


def insert_and_delete(
    held: list[int], offered: list[int], chances: Array, mass: float, rng: np.random.Generator
) -> list[int]:
    """
    Metropolis steps on one output's thinned events (eqs. 2.15 to 2.17), named by their numbers.

    :param offered: independent draws from l, of which there are Poisson(mass / 2).
    :param chances: 1 − σ/l for every number.
    :param mass: λ* ∫ l.
    """
    held, steps = list(held), rng.permutation([*offered, *[-1] * rng.poisson(mass / 2)])
    for new, (place, luck) in zip(
        steps.tolist(), rng.random((len(steps), 2)).tolist(), strict=True
    ):
        if new >= 0:
            if luck * (len(held) + 1) < mass * chances[new]:
                held.append(new)
        elif held and luck * mass * chances[held[index := int(place * len(held))]] < len(held):
            held[index] = held[-1]
            held.pop()
    return held
