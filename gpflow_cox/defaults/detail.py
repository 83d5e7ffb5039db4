"""
How much detail a pattern shows at each scale, as measured by splitting cells in two.

If the rate is flat within a cell, its events fall into the two halves like tosses of a coin. Any
further spread between the halves is detail that finer cells could learn.
"""

from typing import NamedTuple

import numpy as np

from .._core.checks import Array

# A split counts if each half has this share of the cell's mass. A window's edge can leave less.
_MIN_SHARE = 0.05
# A halving is needed if the events see a relative variance of the rate above this between the
# halves. It is also if it gains this share of what all halvings do, and more than chance could.
_LARGE_VARIANCE = 0.3
_LARGE_SHARE = 0.1
_CERTAIN_GAIN = 15.0


def merge_pairs(values: Array, axes: list[int]) -> Array:
    """Return the sums of neighbouring pairs of cells along some axes, which have even lengths."""
    for axis in axes:
        first, second = _halves(values, axis)
        values = first + second
    return values


def _halves(values: Array, axis: int) -> tuple[Array, Array]:
    """Return the first and the second cell of each pair along an axis."""
    before = (slice(None),) * axis
    return values[(*before, slice(0, None, 2))], values[(*before, slice(1, None, 2))]


def _squared_scores(counts: Array, masses: Array, axis: int) -> tuple[Array, Array]:
    """Return the total [P] of each pair of cells that can be compared, and its χ² statistic."""
    first, second = _halves(counts, axis)
    is_busy = first + second >= 2
    first = first[is_busy]
    totals = first + second[is_busy]
    first_mass, second_mass = (half[is_busy] for half in _halves(masses, axis))
    shares = first_mass / (first_mass + second_mass)
    is_split = np.abs(shares - 0.5) < 0.5 - _MIN_SHARE
    variances = (totals * shares * (1 - shares))[is_split]
    return totals[is_split], (first - totals * shares)[is_split] ** 2 / variances


def variance_of_split(counts: Array, masses: Array, axis: int) -> float:
    """
    Return the relative variance of the rate within the pairs of cells, as the events see it.

    It is lowered by two standard errors. Unlike the gain, it does not fall as the events get fewer.
    """
    totals, squared_scores = _squared_scores(counts, masses, axis)
    weights = totals / (totals - 1)
    excess = weights @ (squared_scores - 1) - 2 * np.sqrt(2 * weights.sum())
    return max(excess, 0) / max(counts.sum(), 1)


def gain_of_split(counts: Array, masses: Array, axis: int) -> float:
    """
    Return about how many nats of log-likelihood are lost by merging pairs of cells along an axis.

    :param counts: the counts on a grid with an even number of cells along the axis.
    :param masses: the cells' volumes times their exposure.
    """
    totals, squared_scores = _squared_scores(counts, masses, axis)
    # Cells with about the same count have about the same ratio of signal to noise.
    strata = np.log2(totals).astype(int)
    sizes = np.bincount(strata)
    sums = np.bincount(strata, squared_scores)[sizes > 0]
    sizes = sizes[sizes > 0]
    standard_errors = np.sqrt(2 / sizes)
    signals = np.maximum(sums / sizes - 1 - standard_errors, 0)
    # Of each pair's signal, shrinkage recovers the share signal / (1 + signal).
    return float(np.sum(sizes * signals**2 / (1 + signals)) / 2)


class Halvings(NamedTuple):
    """
    What L halvings of the cells show, from the coarsest to the finest.

    :ivar gains: the nats that each gains, [L].
    :ivar variances: the relative variance of the rate that each resolves, [L].
    """

    gains: Array
    variances: Array

    @classmethod
    def of(cls, counts: Array, masses: Array, axes: list[int], num_levels: int) -> "Halvings":
        """
        Return those along some axes that end in the cells of these counts.

        The number of cells on each of those axes must be a multiple of 2 ** num_levels.
        """
        halvings = cls(np.zeros(num_levels), np.zeros(num_levels))
        for level in reversed(range(num_levels)):
            for axis in axes:
                halvings.gains[level] += gain_of_split(counts, masses, axis)
                halvings.variances[level] += variance_of_split(counts, masses, axis)
                counts = merge_pairs(counts, [axis])
                masses = merge_pairs(masses, [axis])
        return halvings

    def num_needed(self, other_gains: float = 0.0) -> int:
        """
        Return how many of the halvings it takes for a fit not to be plainly wrong.

        :param other_gains: the nats that halvings along the other axes gain.
        """
        total = self.gains.sum() + other_gains
        is_needed = self.gains > max(_LARGE_SHARE * total, _CERTAIN_GAIN)
        is_needed |= self.variances > _LARGE_VARIANCE
        return int(np.max(1 + np.flatnonzero(is_needed), initial=0))
