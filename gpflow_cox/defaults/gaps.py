"""
Closing up the gaps in a window, so that a grid spends its cells where events could be seen.

A gap is a stretch of an axis along which nothing was observed at all, such as the sea between two
islands. It is shortened to a margin, and the rest of it becomes part of one wide cell.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import shapely

from .._core.checks import Array
from ..domains import Polygon
from ..domains.grid import Grid
from ..domains.measure import Measure
from ..patterns.layout import axis_groups

# What is kept of a gap, as a share of the mean length of the stretches that were observed.
_MARGIN = 0.5
# Closing up changes the distances across gaps, so it must save at least this factor of the cells.
_MIN_SAVING = 8.0


class _Cuts(NamedTuple):
    """Where pieces are cut out of an axis, measured along what is left, and their lengths."""

    positions: Array
    lengths: Array


class Gaps:
    """
    The pieces that are cut out of some of a measure's axes.

    :ivar axes: the axes that have any.
    :ivar extent: the length that is left of each axis, [D].
    """

    def __init__(self, measure: Measure, cuts: Mapping[int, _Cuts]) -> None:
        self._box = measure.bounds
        self._cuts = cuts
        self.axes = sorted(cuts)
        self.extent = self._box.extent
        for axis, along in cuts.items():
            self.extent[axis] -= along.lengths.sum()

    def cells(self, axis: int, size: int) -> Array | int:
        """Return the edges of cells that are equal but for the cuts, or just `size` if none is."""
        if axis not in self._cuts:
            return size
        positions, lengths = self._cuts[axis]
        edges = np.linspace(0, self.extent[axis], size + 1)
        edges += self._box.lower[axis] + np.r_[0, np.cumsum(lengths)][positions.searchsorted(edges)]
        edges[-1] = self._box.upper[axis]
        return edges


def _breakpoints(measure: Measure, axis: int) -> Array:
    """Return the places along an axis between which it is observed either everywhere or nowhere."""
    places = [measure.edges[axis]]
    for axes, part in measure.domain.parts():
        if isinstance(part, Polygon) and axes.start <= axis < axes.stop:
            corners = shapely.bounds(shapely.get_parts(part.geometry))
            places.append(corners[:, axis - axes.start :: 2].ravel())
    box = measure.bounds
    return np.unique(np.clip(np.concatenate(places), box.lower[axis], box.upper[axis]))


def _cuts_along(measure: Measure, axis: int) -> _Cuts | None:
    """Return the pieces to cut out of an axis, or None if it has no long gap."""
    edges = _breakpoints(measure, axis)
    if len(edges) == 2 or axis in measure.bounds.periodic:
        return None
    shape: list[Array | int] = [1] * measure.domain.dim
    shape[axis] = edges
    is_observed = np.moveaxis(Grid(measure, shape).cells().kept, axis, 0)
    is_observed = is_observed.reshape(len(is_observed), -1).any(axis=1)

    changes = np.flatnonzero(np.diff(np.r_[False, is_observed, False]))
    observed = edges[changes].reshape(-1, 2)
    margin = _MARGIN * np.diff(observed).mean()
    starts = np.r_[edges[0], observed[:, 1]]
    lengths = np.r_[observed[:, 0], edges[-1]] - starts - margin
    is_cut = lengths > 0
    if not is_cut.any():
        return None
    lengths = lengths[is_cut]
    cut_before = np.cumsum(lengths) - lengths
    return _Cuts(starts[is_cut] + margin / 2 - edges[0] - cut_before, lengths)


def find_gaps(measure: Measure, free_axes: Sequence[int]) -> Gaps:
    """Return the gaps that are worth closing up, on the maps and lone axes among some axes."""
    extent = measure.bounds.extent
    cuts = {}
    for axes in axis_groups(measure.domain):
        if not set(axes) <= set(free_axes):
            continue
        found = {axis: _cuts_along(measure, axis) for axis in axes}
        in_group = {axis: along for axis, along in found.items() if along is not None}
        shares = [1 - along.lengths.sum() / extent[axis] for axis, along in in_group.items()]
        if math.prod(shares) * _MIN_SAVING <= 1:
            cuts.update(in_group)
    return Gaps(measure, cuts)
