"""How the units of a map's two axes compare, which says what a square is."""

import math
from collections.abc import Sequence

import numpy as np

from .._core.checks import Array
from ..domains.grid import Grid
from ..domains.measure import Measure
from ..patterns.layout import axis_groups, likely_aspects
from .detail import Halvings, gain_of_split, merge_pairs

# The cells on each side of a map are split from 2 ** _FIRST_LEVEL up to 2 ** _MAX_LEVEL.
_FIRST_LEVEL = 2
_MAX_LEVEL = 7
# A side by itself is split up to 2 ** _MAX_LEVEL_ALONE cells.
_MAX_LEVEL_ALONE = 14
# A split that gains fewer nats may be chance.
_MIN_GAIN = 8.0
_MIN_SPLITS = 2
# The data must be so many times nearer to the less likely aspect for it to be chosen.
_BENEFIT_OF_DOUBT = 3.0
# The data's own aspect may be chosen if it is so many times off both of the likely ones.
_MAX_RATIO_TO_GUESS = 5.0


def maps_of(measure: Measure) -> list[list[int]]:
    """Return the pairs of axes that form maps. Those of sites are left out."""
    groups = axis_groups(measure.domain)
    return [axes for axes in groups if len(axes) == 2 and axes[0] not in measure.site_axes()]


def _level_alone(events: Array, measure: Measure, axis: int) -> int:
    """Return how often an axis must be halved to show the detail that runs right across the map."""
    shape = [1] * measure.domain.dim
    shape[axis] = 2**_MAX_LEVEL_ALONE
    halvings = Halvings.of(*Grid(measure, shape).histogram([events]), [axis], _MAX_LEVEL_ALONE)
    return max(halvings.num_needed(), _FIRST_LEVEL)


def _aspect_of_detail(events: Array, measure: Measure, axes: list[int]) -> float | None:
    """
    Return the aspect under which the rate varies as quickly along one axis as along the other, or
    None if it varies too little to tell. Cells are split along whichever axis gains more.
    """
    shape = [2**_MAX_LEVEL if axis in axes else 1 for axis in range(measure.domain.dim)]
    counts, masses = Grid(measure, shape).histogram([events])

    def gain(levels: dict[int, int], axis: int) -> float:
        finer = levels | {axis: levels[axis] + 1}
        merges = [other for other in axes for _ in range(_MAX_LEVEL - finer[other])]
        return gain_of_split(merge_pairs(counts, merges), merge_pairs(masses, merges), axis)

    levels = dict.fromkeys(axes, _FIRST_LEVEL)
    while max(levels.values()) < _MAX_LEVEL:
        gains = [gain(levels, axis) for axis in axes]
        if max(gains) < _MIN_GAIN:
            break
        levels[axes[int(np.argmax(gains))]] += 1
    if sum(levels.values()) < 2 * _FIRST_LEVEL + _MIN_SPLITS:
        return None
    width, height = measure.bounds.extent[axes] / [2 ** levels[axis] for axis in axes]
    return width / height


def _aspect(events: Array, measure: Measure, axes: list[int]) -> float:
    """Return the length of a unit of a map's second axis, in units of its first."""
    likelier, other = likely_aspects(measure.domain, axes)
    doubt = math.log(_BENEFIT_OF_DOUBT)
    if abs(math.log(likelier / other)) <= doubt:
        return likelier
    found = _aspect_of_detail(events, measure, axes)
    if likelier != 1:
        # Square cells of a long box would miss fine stripes across it, however many there were.
        levels = np.array([_level_alone(events, measure, axis) for axis in axes])
        if levels.max() > _MAX_LEVEL and np.ptp(levels) > _FIRST_LEVEL:
            width, height = measure.bounds.extent[axes] / 2**levels
            found = width / height
    if found is None:
        return likelier
    from_likelier = abs(math.log(found / likelier))
    from_other = abs(math.log(found / other))
    if likelier != 1 and min(from_likelier, from_other) > math.log(_MAX_RATIO_TO_GUESS):
        return found
    return other if from_other + doubt < from_likelier else likelier


def units_from_events(events: Array, measure: Measure, axes_with_gaps: Sequence[int]) -> Array:
    """
    Return the length [D] of a unit of each axis. It is 1 except on the second axis of a map, where
    it is in units of the first.

    :param axes_with_gaps: a map that is mostly gaps has one unit, since its bounds say nothing.
    """
    units = np.ones(measure.domain.dim)
    for axes in maps_of(measure):
        if set(axes).isdisjoint(axes_with_gaps):
            units[axes[1]] = _aspect(events, measure, axes)
    return units


def units_from_cells(grid: Grid) -> Array:
    """Return the units [D] of a grid of counts: all 1, unless its cells are far from square."""
    units = np.ones(grid.dim)
    for axes in maps_of(grid.measure):
        width, height = (np.median(np.diff(grid.edges[axis])) for axis in axes)
        if abs(math.log(width / height)) > math.log(_BENEFIT_OF_DOUBT):
            units[axes[1]] = width / height
    return units
