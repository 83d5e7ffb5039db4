"""Slopes within the cells of a grid, which make a rate continuous without changing any count."""

import numpy as np

from .._checks import Array
from ._bases import Panels
from ._cells import Cells
from ._measure import Measure
from ._tiling import Nodes, Tiling

_STEEPEST = 1.6  # The change of the rate across a cell, over its mean.


class Stencil:
    """
    The cells of points [N, D], with their neighbours along each axis on which any is off-centre.

    :ivar own: the N cells.
    :ivar nodes: those, followed by N more for each side.
    """

    def __init__(self, tiling: Tiling, X: Array) -> None:
        self._tiling, (self.own, self._places) = tiling, tiling.locate(X)
        off_centre = np.abs(self._places).max(axis=0, initial=0) > 1e-12
        self._axes = [axis for axis in tiling.edges if off_centre[axis]]
        sides = [(axis, step) for axis in self._axes for step in (-1, 1)]
        around, inside = [self.own], tiling.within(self.own.cell)
        self._known = np.ones((len(sides), len(X)), bool)
        for row, (axis, step) in zip(self._known, sides, strict=True):
            # The first and last cells take their slopes from within.
            beside = tiling.neighbours(self.own, axis, step)
            row[:] = tiling.within(beside.cell)[:, axis] | ~inside[:, axis]
            pairs = zip(beside, self.own, strict=True)
            around.append(Nodes(*(np.where(row[:, None], *pair) for pair in pairs)))
        self.nodes = Nodes(*map(np.concatenate, zip(*around, strict=True)))

    def log_tilt(self, logs: Array) -> Array:
        """
        The logarithm [S, N] of the rate at the points over that of their cells.

        :param logs: of S rates in the `nodes`, with NaN where one is unknown.
        """
        logs = logs.reshape(len(logs), 1 + len(self._known), len(self._places)).swapaxes(0, 1)
        rises = np.where(self._known[:, None], logs[1:] - logs[0], np.nan)
        result = np.zeros(logs[0].shape)
        for axis, down, up in zip(self._axes, rises[::2], rises[1::2], strict=True):
            index = self.own.cell[:, axis]
            before, own, after = (self._tiling.width(axis, index + i) for i in (-1, 0, 1))
            left, right = -down * 2 * own / (before + own), up * 2 * own / (own + after)
            left, right = (np.where(np.isnan(a), b, a) for a, b in [(left, right), (right, left)])
            # The harmonic mean, which is 0 at a peak, keeps a spike from leaking (van Leer).
            agree = left * right > 0
            slope = np.where(agree, 2 * left * right / np.where(agree, left + right, 1), 0)
            result += np.log1p(_STEEPEST * np.tanh(slope / _STEEPEST) * self._places[:, axis])
        return result


def tilted_rule(tiling: Tiling, measure: Measure) -> tuple[Array, Array]:
    """Points [Q, D] and weights [Q] that integrate a tilted rate exactly."""
    edges, uneven = tiling.edges_over(measure.bounds), measure.uneven_axes()
    bases = [None if x is None else Panels(x, 1 + (a in uneven)) for a, x in enumerate(edges)]
    kept = Cells(measure, edges).kept
    for axis, basis in enumerate(bases):
        kept = kept.repeat(1 if basis is None else basis.degree + 1, axis)
    along = measure.coordinates([None if basis is None else basis.nodes for basis in bases])
    points = np.stack([np.broadcast_to(x, kept.shape)[kept] for x in along], axis=1)
    return points, measure.weights(bases)[kept]
