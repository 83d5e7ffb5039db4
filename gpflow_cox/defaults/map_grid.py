"""
The default grid of `LGCP`: equal cells, square on a map, as fine as the detail in the events asks.

Each map and each other axis has one width of cell. The events say what every halving of that width
would gain. Where the cells that are worth having exceed a budget, those that gain least are merged.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._core.checks import Array
from ..domains.grid import Grid
from ..domains.measure import Measure
from ..patterns.layout import axis_groups
from .detail import gains_by_level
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

# Cells within the window, on one axis and on a map. However flat the rate, it gets the usual
# number if the budget allows, which is lower where the domain has other axes too.
_USUAL_ALONE = (128, 1024)
_USUAL_IN_PRODUCT = (16, 256)
_MIN_CELLS = (3, 64)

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
    :ivar fewest: the cells that it keeps when others would gain more.
    :ivar usual: the cells that it wants however little they gain.
    :ivar most: the cells beyond which the rounding of the events hides any detail.
    :ivar ladder: rising numbers of cells.
    :ivar gains: the nats that each of those gains over the first.
    """

    axes: list[int]
    lengths: Array
    fewest: float
    usual: float
    most: float
    ladder: Array = dataclasses.field(default_factory=lambda: np.ones(1))
    gains: Array = dataclasses.field(default_factory=lambda: np.zeros(1))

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


def _share_inside(measure: Measure, axes: list[int]) -> float:
    """Return how much of their bounding box the window covers on some axes."""
    for part_axes, part in measure.domain.parts():
        if part_axes.start <= axes[0] < part_axes.stop:
            return part.volume / part.bounds.volume
    raise AssertionError("Every axis belongs to a part of the domain.")


def _groups(measure: Measure, free: Sequence[int], units: Array, steps: Array) -> list[_Group]:
    """Return the groups of the axes whose cells are to be chosen."""
    extent = measure.bounds.extent
    groups = []
    for all_axes in axis_groups(measure.domain):
        axes = [axis for axis in all_axes if axis in free]
        if not axes:
            continue
        is_alone = len(axes) == measure.domain.dim
        share = _share_inside(measure, axes)
        fewest = _MIN_CELLS[len(axes) - 1] / share
        usual = (_USUAL_ALONE if is_alone else _USUAL_IN_PRODUCT)[len(axes) - 1] / share
        lengths = (extent * units)[axes]
        per_step = _MAX_CELLS_PER_STEP if len(axes) == 2 else 1
        finest = np.min((steps * units)[axes]) / per_step
        most = np.prod(lengths / finest) if finest else math.inf
        groups.append(_Group(axes, lengths, fewest, usual, most))
    return groups


def _measure_gains(group: _Group, events: Array, measure: Measure, budget: float) -> None:
    """Fill in a group's ladder, from a pilot grid that is coarse on all the other axes."""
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
    counts, masses = Grid(measure, shape).histogram([events])
    gains = gains_by_level(counts, masses, group.axes, num_levels)
    if others:
        counts = counts.sum(axis=tuple(others), keepdims=True)
        masses = masses.sum(axis=tuple(others), keepdims=True)
        gains = np.maximum(gains, gains_by_level(counts, masses, group.axes, num_levels))

    gains = np.r_[0, gains[::-1]]
    gains[gains < max(_MIN_GAIN, _MIN_GAIN_PER_EVENT * len(events))] = 0
    # A smooth prior draws on neighbouring cells, and so learns from finer ones than this test can.
    for _ in range(_LEVELS_OF_MARGIN):
        gains[1:] = np.maximum(gains[1:], _GAIN_OF_MARGIN * gains[:-1])
    group.ladder = coarsest * per_level ** np.arange(num_levels + 1.0)
    group.gains = np.cumsum(gains)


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
    events: Array,
    measure: Measure,
    given: Sequence[Array | None],
    *,
    units: Array,
    steps: Array,
    origins: Array,
    budget: float,
    is_finest: bool,
) -> list[Array | int]:
    """
    Return for each axis its `given` edges, or else the number of equal cells or their edges.

    :param events: [N, D], already spread over their rounding steps.
    :param units: the length [D] of a unit of each axis, which says what is square on a map.
    :param steps: the rounding step [D] on each axis, or 0.
    :param origins: where on each axis one of those steps begins [D], or NaN if they are irregular.
    :param budget: the most cells in all.
    :param is_finest: use the whole budget, as when covariates may hold detail.
    """
    shape = given_shape(1, given)
    free = free_axes(measure, given)
    budget = max(budget / Grid(measure, shape).size, 1)
    groups = _groups(measure, free, units, steps)
    for group in groups:
        if is_finest and len(groups) == 1:
            group.usual = budget
        else:
            _measure_gains(group, events, measure, budget)
    if is_finest:
        spare = budget / math.prod(group.wanted() for group in groups)
        for group in groups:
            group.usual = group.wanted() * max(spare, 1) ** (len(group.axes) / len(free))

    for group, num_cells in zip(groups, _share_budget(groups, budget), strict=True):
        sizes = group.shape(num_cells)
        is_rounded = np.all(steps[group.axes] * sizes > measure.bounds.extent[group.axes] / 4)
        is_stepped = is_rounded and (len(sizes) == 1 or _is_crowded(events, group.axes, steps))
        for axis, size in zip(group.axes, sizes, strict=True):
            shape[axis] = size
            if is_stepped:
                shape[axis] = _whole_steps(measure, axis, size, steps[axis], origins[axis])
    return shape
