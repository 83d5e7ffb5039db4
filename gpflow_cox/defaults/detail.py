"""
How much detail a pattern shows at each scale, as measured by splitting cells in two.

If the rate is flat within a cell, its events fall into the two halves like tosses of a coin. Any
further spread between the halves is detail that finer cells could learn.
"""

import numpy as np

from .._core.checks import Array

# A split counts if each half has this share of the cell's mass. A window's edge can leave less.
_MIN_SHARE = 0.05
# A halving must not be left out if it gains this many nats an event. Nor may it be if it gains this
# share of what all the halvings do, and more nats than chance could.
_LARGE_GAIN_PER_EVENT = 0.08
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


def gain_of_split(counts: Array, masses: Array, axis: int) -> float:
    """
    Return about how many nats of log-likelihood are lost by merging pairs of cells along an axis.

    :param counts: the counts on a grid with an even number of cells along the axis.
    :param masses: the cells' volumes times their exposure.
    """
    first, second = _halves(counts, axis)
    is_busy = first + second >= 2
    first = first[is_busy]
    totals = first + second[is_busy]
    first_mass, second_mass = (half[is_busy] for half in _halves(masses, axis))
    shares = first_mass / (first_mass + second_mass)
    is_split = np.abs(shares - 0.5) < 0.5 - _MIN_SHARE
    variances = (totals * shares * (1 - shares))[is_split]
    squared_scores = (first - totals * shares)[is_split] ** 2 / variances

    # Cells with about the same count have about the same ratio of signal to noise.
    strata = np.log2(totals[is_split]).astype(int)
    sizes = np.bincount(strata)
    sums = np.bincount(strata, squared_scores)[sizes > 0]
    sizes = sizes[sizes > 0]
    standard_errors = np.sqrt(2 / sizes)
    signals = np.maximum(sums / sizes - 1 - standard_errors, 0)
    # Of each pair's signal, shrinkage recovers the share signal / (1 + signal).
    return float(np.sum(sizes * signals**2 / (1 + signals)) / 2)


def gains_by_level(counts: Array, masses: Array, axes: list[int], num_levels: int) -> Array:
    """
    Return the nats [num_levels] lost each time that the cells double along some axes, finest first.

    The number of cells on each of those axes must be a multiple of 2 ** num_levels.
    """
    gains = np.zeros(num_levels)
    for level in range(num_levels):
        for axis in axes:
            gains[level] += gain_of_split(counts, masses, axis)
            counts = merge_pairs(counts, [axis])
            masses = merge_pairs(masses, [axis])
    return gains


def last_needed(gains: Array, num_events: int) -> int | None:
    """Return the last of some halvings, coarsest first, without which a fit is plainly wrong."""
    threshold = min(_LARGE_GAIN_PER_EVENT * num_events, _LARGE_SHARE * gains.sum())
    needed = np.flatnonzero(gains > max(threshold, _CERTAIN_GAIN))
    return int(needed[-1]) if len(needed) else None
