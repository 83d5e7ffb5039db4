"""
The default grid of `LGCP`: equal cells, square on a map, as fine as the detail in the events asks.

Each map and each other axis has one width of cell. The events say what every halving of that width
would gain. Where the cells that are worth having exceed a budget, those that gain least are merged.
The budget keeps a fit quick. It gives way, up to a limit of memory, where the fit would be wrong.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._core.checks import Array
from ..domains.grid import Grid
from ..domains.measure import Measure
from ..patterns.heaps import as_keys
from ..patterns.layout import axis_groups
from ..patterns.ties import Ties
from .detail import Halvings
from .gaps import Gaps
from .grid import free_axes, given_shape

# The budget of cells is fixed up to a number of events, and then grows as a power of that number.
_CELLS_FOR_FEW_EVENTS = 2**14
_FEW_EVENTS = 2500
_BUDGET_POWER = 0.6
_MAX_CELLS = 2**16
# Each solve takes more iterations as the cells fill up, so very many events get fewer cells.
_MANY_EVENTS = 500_000
_SLOWING_POWER = 0.3
# The budget of a domain with more than two axes.
_CELLS_ON_MORE_AXES = 2**15
# The most cells that the budget gives way to. They take about 1.2 GB.
CELL_LIMIT = 2**18
# It gives way to so many times the cells of the last halving that is needed, on one axis and on a
# map, where they cost more.
_MARGIN_OF_NEED = (2, 1)
# A window that covers less of its bounding box may hide detail that no coarser cells hint at.
_THIN_SHARE = 0.25

# Cells within the window, on one axis and on a map. However flat the rate, it gets the usual
# number if the budget allows, which is lower where the domain has other axes too.
_USUAL_ALONE = (128, 1024)
_USUAL_IN_PRODUCT = (16, 256)
_MIN_CELLS = (3, 64)
# A heap's peak is three cells wide, so beside one the usual cells are so many times narrower.
_NARROWING_OF_HEAPS = 4

# A halving that gains fewer nats may be chance.
_MIN_GAIN = 2.5
_MIN_GAIN_PER_EVENT = 5e-4
# So many halvings after the last that shows a gain are credited with a share of the one before.
_LEVELS_OF_MARGIN = 2
_GAIN_OF_MARGIN = 0.25
# A pilot grid has these, to show detail that changes from place to place.
_CELLS_ON_OTHER_AXES = 16
# The factor by which each step towards the budget cuts the cells.
_MERGER = 2**0.25

# Where the events are rounded, the most cells along an axis for each rounding step.
_MAX_CELLS_PER_STEP = 3
# With more events on each step of a map, their even spread would show.
_CROWDED_STEP = 20


def cell_budget(num_events: float, dim: int) -> float:
    """Return the most cells that a default grid may have."""
    if dim > 2:
        return _CELLS_ON_MORE_AXES
    growth = max(num_events / _FEW_EVENTS, 1) ** _BUDGET_POWER
    most = _MAX_CELLS / max(num_events / _MANY_EVENTS, 1) ** _SLOWING_POWER
    return min(_CELLS_FOR_FEW_EVENTS * growth, max(most, _CELLS_FOR_FEW_EVENTS))


@dataclasses.dataclass
class _Group:
    """
    A map or a lone axis, whose resolution is the number of cells over its bounding box.

    :ivar lengths: the length of each of its axes, in one unit.
    :ivar share: how much of the bounding box the window covers.
    :ivar fewest: the cells that it keeps when others would gain more.
    :ivar usual: the cells that it wants however little they gain.
    :ivar most: the cells beyond which the rounding of the events hides any detail.
    :ivar ladder: rising numbers of cells.
    :ivar gains: the nats that each of those gains over the first.
    :ivar halvings: what the events show at each step up the ladder.
    """

    axes: list[int]
    lengths: Array
    share: float
    fewest: float
    usual: float
    most: float
    ladder: Array = dataclasses.field(default_factory=lambda: np.ones(1))
    gains: Array = dataclasses.field(default_factory=lambda: np.zeros(1))
    halvings: Halvings = dataclasses.field(init=False)

    def shape(self, num_cells: float) -> list[int]:
        """Return the cells on each axis for about this many square ones."""
        side = (self.lengths.prod() / num_cells) ** (1 / len(self.axes))
        sizes = np.clip(self.lengths / side, 1, max(num_cells, 1))
        return np.round(sizes).astype(int).tolist()

    def gain(self, num_cells: float) -> float:
        """Return the nats that so many cells gain over the fewest on the ladder."""
        return float(np.interp(math.log(num_cells), np.log(self.ladder), self.gains))

    def cost_of_merger(self, num_cells: float) -> tuple[float, float]:
        """Return a key that is least for the group that should next have its cells enlarged."""
        loss = self.gain(num_cells) - self.gain(num_cells / _MERGER)
        cells_per_axis = num_cells ** (1 / len(self.axes))
        return (loss if num_cells > self.fewest else math.inf), -cells_per_axis

    def wanted(self) -> float:
        """Return the number of cells beyond which nothing more is gained."""
        enough = self.ladder[np.argmax(self.gains)]
        return min(max(enough, self.usual), self.most)


@dataclasses.dataclass(frozen=True, eq=False)
class Pilot:
    """
    What the cells are chosen from.

    :ivar events: [N, D], already spread over what their coordinates stand for.
    :ivar units: the length [D] of a unit of each axis, which says what is square on a map.
    """

    events: Array
    measure: Measure
    ties: Ties
    gaps: Gaps
    units: Array

    def grid(self, shape: Sequence[int]) -> Grid:
        """Return the grid of this shape, with the gaps closed up."""
        cells = [self.gaps.cells(axis, size) for axis, size in enumerate(shape)]
        return Grid(self.measure, cells, is_closed_up=bool(self.gaps.axes))

    def square_grid(self, num_cells: float) -> Grid:
        """Return a grid of about so many square cells, on a domain that is a line or a map."""
        (group,) = _groups(self, range(self.measure.domain.dim))
        return self.grid(group.shape(num_cells))

    def distinct_events(self, axes: list[int]) -> Array:
        """Return one event for each place on one or two axes. Ties look like endless detail."""
        return self.events[~pd.Index(as_keys(self.events[:, axes])).duplicated()]


def _share_inside(pilot: Pilot, axes: list[int]) -> float:
    """Return how much of their bounding box, less its gaps, the window covers on some axes."""
    left = np.prod((pilot.gaps.extent / pilot.measure.bounds.extent)[axes])
    for part_axes, part in pilot.measure.domain.parts():
        if part_axes.start <= axes[0] < part_axes.stop:
            return min(part.volume / part.bounds.volume / left, 1)
    raise AssertionError("Every axis belongs to a part of the domain.")


def _groups(pilot: Pilot, free: Sequence[int]) -> list[_Group]:
    """Return the groups of the axes whose cells are to be chosen."""
    domain = pilot.measure.domain
    groups = []
    for all_axes in axis_groups(domain):
        axes = [axis for axis in all_axes if axis in free]
        if not axes:
            continue
        is_alone = len(axes) == domain.dim
        share = _share_inside(pilot, axes)
        fewest = _MIN_CELLS[len(axes) - 1] / share
        usual = (_USUAL_ALONE if is_alone else _USUAL_IN_PRODUCT)[len(axes) - 1] / share
        if pilot.ties.heaps is not None and pilot.ties.heaps.axes == axes:
            usual *= _NARROWING_OF_HEAPS ** len(axes)
        lengths = (pilot.gaps.extent * pilot.units)[axes]
        per_step = _MAX_CELLS_PER_STEP if len(axes) == 2 else 1
        finest = np.min((pilot.ties.steps * pilot.units)[axes]) / per_step
        most = np.prod(lengths / finest) if finest else math.inf
        groups.append(_Group(axes, lengths, share, fewest, usual, most))
    return groups


def _halvings(group: _Group, events: Array, pilot: Pilot, budget: float) -> tuple[Array, Halvings]:
    """
    Return rising numbers of cells [1 + L], and what the L halvings between them show.

    They come from a pilot grid that is coarse on all the other axes.
    """
    measure = pilot.measure
    dim = measure.domain.dim
    per_level = 2 ** len(group.axes)
    finest = max(min(budget, group.most), per_level)
    num_levels = max(int(math.log(finest / per_level**2, per_level)), 1)
    coarsest = finest / per_level**num_levels

    others = [axis for axis in range(dim) if axis not in group.axes]
    num_divisible = len(set(others) - set(measure.site_axes()))
    room = min(_CELLS_ON_OTHER_AXES, 8 * budget / finest)
    shape = [max(round(room ** (1 / max(num_divisible, 1))), 1)] * dim
    for axis, size in zip(group.axes, group.shape(coarsest), strict=True):
        shape[axis] = size * 2**num_levels
    counts, masses = pilot.grid(shape).histogram([events])
    halvings = Halvings.of(counts, masses, group.axes, num_levels)
    if others:
        counts = counts.sum(axis=tuple(others), keepdims=True)
        masses = masses.sum(axis=tuple(others), keepdims=True)
        pooled = Halvings.of(counts, masses, group.axes, num_levels)
        halvings = Halvings(*np.maximum(halvings, pooled))
    return coarsest * per_level ** np.arange(num_levels + 1.0), halvings


def _measure_gains(group: _Group, pilot: Pilot, budget: float) -> None:
    """Fill in a group's ladder."""
    group.ladder, group.halvings = _halvings(group, pilot.events, pilot, budget)
    gains = np.r_[0, group.halvings.gains]
    gains[gains < max(_MIN_GAIN, _MIN_GAIN_PER_EVENT * len(pilot.events))] = 0
    # A smooth prior draws on neighbouring cells, and so learns from finer ones than this test can.
    for _ in range(_LEVELS_OF_MARGIN):
        gains[1:] = np.maximum(gains[1:], _GAIN_OF_MARGIN * gains[:-1])
    group.gains = np.cumsum(gains)


def _needed_cells(group: _Group, pilot: Pilot, most: float, other_gains: float) -> float:
    """
    Return the cells that a group must have even if they exceed the budget, or else 0.

    :param most: the most cells to try.
    :param other_gains: the nats that the cells of the other groups gain.
    """
    # Detail within the areas of addresses comes from the spreading.
    if np.any((pilot.ties.widths > 0)[group.axes] & (pilot.ties.steps == 0)[group.axes]):
        return 0.0
    num_needed = group.halvings.num_needed(other_gains)
    if len(group.axes) == pilot.measure.domain.dim:
        may_hide_detail = len(group.axes) == 1 or group.share < _THIN_SHARE
        is_worth_a_look = may_hide_detail or num_needed == len(group.halvings.gains)
    else:
        is_worth_a_look = num_needed > 0
    if not is_worth_a_look:
        return 0.0
    ladder, halvings = _halvings(group, pilot.distinct_events(group.axes), pilot, most)
    num_needed = halvings.num_needed(other_gains)
    if not num_needed:
        return 0.0
    return min(_MARGIN_OF_NEED[len(group.axes) - 1] * ladder[num_needed], group.most)


def _give_way(groups: Sequence[_Group], pilot: Pilot, budget: float, limit: float) -> float:
    """Make each group want the cells that it needs, and return a budget that has room for them."""
    all_gains = sum(group.halvings.gains.sum() for group in groups)
    total = 1.0
    for group in groups:
        most = limit if len(groups) == 1 else budget
        needed = _needed_cells(group, pilot, most, all_gains - group.halvings.gains.sum())
        group.usual = max(group.usual, needed)
        total *= max(needed, min(group.fewest, budget))
    return float(np.clip(total, budget, limit))


def _share_budget(groups: Sequence[_Group], budget: float) -> list[float]:
    """Return each group's number of cells, cut where that loses least until they fit the budget."""
    sizes = [group.wanted() for group in groups]
    while math.prod(sizes) > budget and max(sizes) > 2:
        costs = [group.cost_of_merger(size) for group, size in zip(groups, sizes, strict=True)]
        sizes[costs.index(min(costs))] /= _MERGER
    return sizes


def _whole_steps(measure: Measure, axis: int, size: int, step: float, origin: float) -> Array | int:
    """Return the edges of at most about `size` cells that each hold a whole number of steps."""
    lower = measure.bounds.lower[axis]
    length = measure.bounds.extent[axis]
    width = step * max(round(length / size / step), 1)
    if axis in measure.bounds.periodic or math.isnan(origin):
        return max(round(length / width), 1)
    first = origin + step * math.floor((lower - origin) / step + 1e-6)
    count = math.ceil((lower + length - first) / width - 1e-6)
    edges = first + width * np.arange(count + 1)
    edges[0] = min(edges[0], lower)
    edges[-1] = max(edges[-1], lower + length)
    return edges


def _is_crowded(events: Array, axes: list[int], steps: Array) -> bool:
    """Return whether the occupied steps of a map hold many events each."""
    numbers = np.floor((events[:, axes] - events[0, axes]) / steps[axes])
    return len(events) > _CROWDED_STEP * len(np.unique(numbers @ [1, 2.0**26]))


def choose_cells(
    pilot: Pilot, given: Sequence[Array | None], *, budget: float, limit: float, is_finest: bool
) -> list[Array | int]:
    """
    Return for each axis its `given` edges, or else the number of equal cells or their edges.

    :param budget: the most cells in all, unless the detail in the events needs more.
    :param limit: the most cells in any case.
    :param is_finest: use the whole budget, as when covariates may hold detail.
    """
    measure = pilot.measure
    shape = given_shape(1, given)
    free = free_axes(measure, given)
    num_given = Grid(measure, shape).size
    budget = max(budget / num_given, 1)
    limit = max(limit / num_given, budget)
    groups = _groups(pilot, free)
    for group in groups:
        _measure_gains(group, pilot, budget)
    if limit > budget:
        budget = _give_way(groups, pilot, budget, limit)
    if is_finest:
        spare = budget / math.prod(group.wanted() for group in groups)
        for group in groups:
            group.usual = group.wanted() * max(spare, 1) ** (len(group.axes) / len(free))

    steps = pilot.ties.steps
    for group, num_cells in zip(groups, _share_budget(groups, budget), strict=True):
        sizes = group.shape(num_cells)
        is_rounded = np.all(steps[group.axes] * sizes > measure.bounds.extent[group.axes] / 4)
        is_stepped = is_rounded and not pilot.gaps.axes
        if is_stepped and len(sizes) > 1:
            is_stepped = _is_crowded(pilot.events, group.axes, steps)
        for axis, size in zip(group.axes, sizes, strict=True):
            shape[axis] = pilot.gaps.cells(axis, size)
            if is_stepped:
                origin = pilot.ties.origins[axis]
                shape[axis] = _whole_steps(measure, axis, size, steps[axis], origin)
    return shape
