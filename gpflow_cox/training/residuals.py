"""
The events and a fitted rate, counted in boxes of every size.

The boxes are made of the cells that resolve the rate, merged or halved again and again. The rate is
known only at the cells' centres and at the events. The first gives a box a rough expected count.
That is then multiplied by the geometric mean, over the box's events, of the rate there over the
rough one. If the events follow the rate, Gibbs' inequality makes the product at least the true
expected count, on average. So whatever varies within a cell, be it the rate, the exposure or the
window, can hide an excess of events but does not feign one.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._core.checks import Array
from ..domains.base import Box, Domain, multiply
from ..domains.cells import Cells
from ..domains.edges import cell_index
from ..domains.sites import Sites, site_parts
from ..patterns.layout import axis_groups
from ..patterns.rounding import rounding_step

# Boxes are halved until an event expects so few others in its own, or this often within a cell.
_MIN_NEIGHBOURS = 0.02
_MAX_HALVINGS = 20
# Rounding to steps of up to so many cells does the rate no harm, and is hidden from the check.
_MAX_HARMLESS_STEP = 1.2
# Longer steps than this share of a cell leave nothing to see within it.
_MAX_SHORT_STEP = 0.25
# In the search for a step, no value counts for more than the least of so many most common ones.
_NUM_HEAVY_VALUES = 10
# Coordinates that differ by less than this share of their axis are the same.
_SAME_PLACE = 1e-10
# A rate below this share of the mean counts as that share, so that its logarithm exists.
_MIN_RELATIVE_RATE = 1e-12


@dataclass(frozen=True, eq=False)
class Scale:
    """
    The B boxes of one size that hold events.

    :ivar axes: the axes along which the boxes divide the window. They span the others.
    :ivar level: a box is 2 ** level cells wide, and holds one site.
    :ivar boxes: the box [N] of each event.
    :ivar places: the index [B, D] of each box along each axis.
    :ivar counts: the events in each box, [B].
    :ivar expected: how many the rate expects there, erring on the high side, [B].
    """

    axes: tuple[int, ...]
    level: int
    boxes: Array
    places: Array
    counts: Array
    expected: Array


class Residuals:
    """
    Some events beside the rate that was fitted to them.

    :param events: [N, D].
    :param in_cells: the rate [C] at the cells' centres, scaled so that it expects these events.
    :param at_events: the same rate at the events, [N].
    :param dispersion: the variance of a Gamma multiplier of each cell's rate, or 0. The expected
        counts include the multipliers' posterior means.
    :ivar companions: how many more others an event expects in its cell through that dispersion.
    :ivar steps: on each axis, the step to which the events are rounded if that matters, or 0.
    """

    def __init__(
        self,
        events: Array,
        cells: Cells,
        in_cells: Array,
        at_events: Array,
        dispersion: float,
        rng: np.random.Generator,
    ) -> None:
        self.cells = cells
        index = _cell_indices(events, cells)
        # An event on the boundary can fall into a cell that only touches the window.
        is_kept = cells.kept[tuple(index.T)]
        self.events = events[is_kept]
        index = index[is_kept]
        home = np.cumsum(cells.kept)[np.ravel_multi_index(tuple(index.T), cells.kept.shape)] - 1

        least = _MIN_RELATIVE_RATE * len(events) / cells.masses.sum()
        in_cells = np.maximum(in_cells, least)
        means = in_cells * cells.masses
        counts = np.bincount(home, minlength=len(means))
        self._expected = cells.spread(means * (1 + dispersion * counts) / (1 + dispersion * means))
        self.companions = dispersion * means[home]
        log_ratios = np.log(np.maximum(at_events[is_kept], least) / in_cells[home])
        # Events that ignore the rate's slopes within the cells would lower every box's expectation.
        shortfall = np.log(len(events) / means.sum()) - log_ratios.mean()
        self._log_rate_ratios = log_ratios + max(shortfall, 0)

        # A position counts the cells before an event, with the share of its own.
        self._positions = index.astype(float)
        self.steps = np.zeros(events.shape[1])
        mass_ratios = cells.measure.exposure_at(self.events) / cells.masses[home]
        for axis, edges in enumerate(cells.edges):
            if edges is not None:
                widths = np.diff(edges)[index[:, axis]]
                mass_ratios *= widths
                shares = (self.events[:, axis] - edges[index[:, axis]]) / widths
                self._positions[:, axis] += self._unrounded(axis, shares, widths, rng)
        self._log_mass_ratios = np.log(mass_ratios)
        self._uneven_axes = set(cells.measure.uneven_axes())

    def _unrounded(
        self, axis: int, shares: Array, widths: Array, rng: np.random.Generator
    ) -> Array:
        """Return the events' places [N] in their cells, spread over any harmless rounding."""
        x = self.events[:, axis]
        values, counts = np.unique(x, return_counts=True)
        gaps = np.diff(values)
        gaps = gaps[gaps > _SAME_PLACE * self.cells.measure.bounds.extent[axis]]
        if 0 < len(gaps) < len(x) - 1:
            # A few heavy addresses would agree with any step, so they lose their weight.
            cap = np.sort(counts)[-_NUM_HEAVY_VALUES:][0]
            lattice_step = rounding_step(values.repeat(np.minimum(counts, max(cap, 3))))
            step = max(gaps.min(), lattice_step)
            if step <= _MAX_HARMLESS_STEP * np.median(widths):
                spans = np.where(step > _MAX_SHORT_STEP * widths, 1.0, step / widths)
                shares = (shares + spans * rng.uniform(-0.5, 0.5, len(x))) % 1
            else:
                self.steps[axis] = lattice_step
        return np.clip(shares, 0, 1 - 0.5**_MAX_HALVINGS)

    def _continuous(self, axes: tuple[int, ...]) -> list[int]:
        """Return those of the axes that do not belong to sites."""
        return [axis for axis in axes if self.cells.edges[axis] is not None]

    def scales(self) -> Iterator[Scale]:
        """Yield ever smaller boxes along all axes together, along each map, and along each axis."""
        domain = self.cells.measure.domain
        every_axis = tuple(range(domain.dim))
        single_axes = [(axis,) for axis in self._continuous(every_axis)]
        for axes in dict.fromkeys([every_axis, *map(tuple, axis_groups(domain)), *single_axes]):
            yield from self._scales_along(axes)

    def _scales_along(self, axes: tuple[int, ...]) -> Iterator[Scale]:
        shape = self.cells.kept.shape
        continuous = self._continuous(axes)
        boxes = np.zeros(len(self.events), int)
        for axis in set(axes) - set(continuous):
            sites = self._positions[:, axis].astype(int)
            _, boxes = np.unique(boxes * shape[axis] + sites, return_inverse=True)
        levels = range(1)
        if continuous:
            top = math.ceil(math.log2(max(shape[axis] for axis in continuous)))
            levels = range(top - 1, -_MAX_HALVINGS - 1, -1)

        for level in levels:
            for axis in continuous:
                halves = 2 * boxes + ((self._positions[:, axis] * 0.5**level).astype(int) & 1)
                boxes = (np.cumsum(np.bincount(halves) > 0) - 1)[halves]
            counts = np.bincount(boxes)
            members = np.zeros(len(counts), int)
            members[boxes] = np.arange(len(boxes))
            factors = np.zeros(len(shape))
            factors[list(axes)] = 1
            factors[continuous] = 0.5**level
            places = (self._positions[members] * factors).astype(int)

            if level >= 0 or level == levels[0]:
                merged = self._merged(axes, max(level, 0))
            halvings = np.where(np.isin(range(len(shape)), continuous), max(-level, 0), 0)
            rough = merged[tuple((places >> halvings).T)] * 0.5 ** halvings.sum()
            log_ratios = self._log_rate_ratios
            if not self._has_exact_masses(axes, level):
                log_ratios = log_ratios + self._log_mass_ratios
            expected = rough * np.exp(np.bincount(boxes, log_ratios) / counts)
            yield Scale(axes, level, boxes, places, counts, expected)
            if counts @ expected < _MIN_NEIGHBOURS * len(boxes) or len(counts) == len(boxes):
                return

    def _has_exact_masses(self, axes: tuple[int, ...], level: int) -> bool:
        """Return whether the masses of such boxes follow from those of the cells."""
        return level >= 0 or self._uneven_axes.isdisjoint(self._continuous(axes))

    def _merged(self, axes: tuple[int, ...], level: int) -> Array:
        """Return the rough expected counts in all the boxes of a level of at least 0."""
        others = tuple(set(range(self._expected.ndim)) - set(axes))
        merged = self._expected.sum(axis=others, keepdims=True)
        for axis in self._continuous(axes) if level else []:
            merged = np.add.reduceat(merged, np.arange(0, merged.shape[axis], 2**level), axis)
        return merged

    def all_boxes(self, scale: Scale, min_expected: float) -> tuple[Array, Array] | None:
        """
        Return the counts and the rough expected counts of a scale's boxes, the empty ones too.

        :returns: two arrays with an axis for each of the domain's. There are none if the boxes'
            masses are unknown, or if an event's box expects under `min_expected` on average.
        """
        is_sparse = scale.counts @ scale.expected < min_expected * len(scale.boxes)
        if is_sparse or not self._has_exact_masses(scale.axes, scale.level):
            return None
        expected = self._merged(scale.axes, max(scale.level, 0))
        continuous = self._continuous(scale.axes)
        parts = 2 ** max(-scale.level, 0)
        if expected.size * parts ** len(continuous) > max(len(scale.boxes), expected.size):
            return None
        for axis in continuous:
            expected = expected.repeat(parts, axis) / parts
        counts = np.zeros(expected.shape)
        counts[tuple(scale.places.T)] = scale.counts
        return counts, expected

    def region(self, scale: Scale, place: Array) -> Domain:
        """Return the box of a scale that has these indices [D], with its sites."""
        factors: list[Domain] = []
        sites_by_axis = {axes.start: sites for axes, sites in site_parts(self.cells.measure.domain)}
        for axis, edges in enumerate(self.cells.edges):
            is_divided = axis in scale.axes
            if axis in sites_by_axis:
                sites = sites_by_axis[axis]
                factors.append(Sites(sites.locations[[place[axis]]]) if is_divided else sites)
            elif edges is not None:
                ends = (
                    (place[axis] + np.arange(2)) * 2.0**scale.level if is_divided else [0, np.inf]
                )
                low, high = np.interp(ends, np.arange(len(edges)), edges)
                factors.append(Box(low, max(high, np.nextafter(low, np.inf))))
        return multiply(factors)


def _cell_indices(events: Array, cells: Cells) -> Array:
    """Return the index [N, D] of each event's cell. Sites are counted on their first axis."""
    index = np.zeros(events.shape, int)
    for axis, edges in enumerate(cells.edges):
        if edges is not None:
            index[:, axis] = cell_index(edges, events[:, axis])
    for axes, sites in site_parts(cells.measure.domain):
        index[:, axes.start] = sites.index_of(events[:, axes])
    return index
