"""
Gauss–Legendre panels on a box, and how many of them an integrand needs.

The error along an axis is estimated by halving every panel on it. The changes in the cells are
added without their signs, so that those of a periodic integrand cannot cancel. The search is
written in TensorFlow, and so follows the kernel's parameters within a traced function too.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow import default_float

from ..domains import Box
from ..linalg.kronecker import outer

NODES_PER_PANEL = 8
# No point of a panel is farther from a node than this share of its width.
_MAX_DISTANCE_TO_NODE = 0.092
# A peak that loses more than this share of its height over that distance could lie unseen.
_MAX_DROP = 0.75

# Panels are halved until the relative error is acceptable, if they can be.
ACCEPTABLE_ERROR = 1e-3
# They go on towards the caller's target up to so many nodes, and values at them.
_MAX_CHEAP_NODES = 2**16
_MAX_CHEAP_VALUES = 2**21
# An estimate of the error is rounding below this many times the precision of the floats.
_ROUNDING = 1000
# An integrand below this share of its peak counts as 0, as it does far from all inducing points.
_NEGLIGIBLE = 1e-8


class Resolution(NamedTuple):
    """The number of panels [A] on each axis that is read, and the rule's relative error."""

    counts: tf.Tensor
    error: tf.Tensor


@dataclass(frozen=True, eq=False)
class Panels:
    """
    The rules on a box for one integrand.

    :ivar axes: the A axes along which the integrand varies.
    :ivar breaks: by axis, further edges of panels, where the integrand may have kinks.
    """

    box: Box
    axes: Sequence[int]
    breaks: Mapping[int, Sequence[tf.Tensor]] = field(default_factory=dict)

    def rule(self, counts: Sequence[tf.Tensor | int]) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the nodes [N, D] and weights [N] with so many equal panels on each of `axes`."""
        return self._product([_gauss_legendre(edges) for edges in self._edges(counts)])

    def resolve(
        self,
        integrand: Callable[[tf.Tensor], tf.Tensor],
        peaks: tf.Tensor | None,
        start: Sequence[int],
        *,
        size: int,
        max_nodes: float,
        target: float,
    ) -> Resolution:
        """
        Return the panels that resolve some functions, or the most that were tried.

        :param integrand: takes points [N, D] to the values [R, N] of functions that are at least 0.
        :param peaks: the point [R, D] at which each may have a narrow peak, if that is known.
        :param start: the fewest panels on each of `axes`.
        :param size: the number of values that the caller will compute at each node.
        :param target: the error to reach if that is cheap.
        """
        dtype = default_float()
        target = max(target, _ROUNDING * float(np.finfo(dtype).eps))
        cheap_nodes = min(_MAX_CHEAP_NODES, _MAX_CHEAP_VALUES / size, max_nodes)

        def step(counts: tf.Tensor, *_: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
            errors = tf.stop_gradient(self.errors(integrand, peaks, tf.unstack(counts)))
            wanted = tf.where(errors > target, 2 * counts, counts)
            needed = tf.where(errors > ACCEPTABLE_ERROR, 2 * counts, counts)
            following = tf.where(_num_nodes(needed) <= max_nodes, needed, counts)
            following = tf.where(_num_nodes(wanted) <= cheap_nodes, wanted, following)
            return following, counts, tf.reduce_max(errors)

        first = tf.constant(start, tf.int32)
        counts, _, error = tf.while_loop(
            lambda counts, previous, _: tf.reduce_any(counts != previous),
            step,
            (first, tf.zeros_like(first), tf.zeros([], dtype)),
        )
        return Resolution(counts, tf.stop_gradient(error))

    def errors(
        self,
        integrand: Callable[[tf.Tensor], tf.Tensor],
        peaks: tf.Tensor | None,
        counts: Sequence[tf.Tensor | int],
    ) -> tf.Tensor:
        """Return the error [A] along each axis, relative to the largest of the integrals."""
        edges = self._edges(counts)
        whole = [_gauss_legendre(along) for along in edges]
        rules = [self._product(whole)]
        for index, along in enumerate(edges):
            halved = _gauss_legendre(_halve(along))
            rules.append(self._product([*whole[:index], halved, *whole[index + 1 :]]))
        point_sets = [nodes for nodes, _ in rules]
        if peaks is not None:
            point_sets += [peaks, *self._beside(peaks, counts)]
        # One call serves all the points, since tracing a kernel is slow.
        sizes = tf.stack([tf.shape(points)[0] for points in point_sets])
        values = tf.split(integrand(tf.concat(point_sets, 0)), sizes, axis=1, num=len(point_sets))

        num_cells = [tf.size(along) - 1 for along in edges]
        coarse, *finer = (
            _sum_in_cells(values[index] * weights, num_cells, halved=index - 1)
            for index, (_, weights) in enumerate(rules)
        )
        changes = tf.reduce_max(tf.reduce_sum(tf.abs(tf.stack(finer) - coarse), axis=2), axis=1)
        largest = tf.reduce_max(tf.reduce_sum(tf.stack(finer), axis=2))
        if peaks is None:
            return tf.math.divide_no_nan(changes, largest)

        heights, *beside = map(tf.linalg.diag_part, values[len(rules) :])
        floor = _NEGLIGIBLE * self.box.volume * tf.reduce_max(heights)
        is_steep = tf.stack(beside) < (1 - _MAX_DROP) * heights
        is_inside = tf.equal(distance_outside(peaks, self.box, self.axes), 0.0)
        may_be_unseen = tf.reduce_any(is_steep & is_inside, axis=1)
        errors = tf.math.divide_no_nan(changes, tf.maximum(largest, floor))
        return tf.where(may_be_unseen, tf.ones_like(errors), errors)

    def _beside(self, peaks: tf.Tensor, counts: Sequence[tf.Tensor | int]) -> list[tf.Tensor]:
        """Return for each axis the peaks, moved along it as far as a node can be from them."""
        steps = _MAX_DISTANCE_TO_NODE * np.diag(self.box.extent)
        return [
            peaks + tf.constant(steps[axis], peaks.dtype) / tf.cast(count, peaks.dtype)
            for axis, count in zip(self.axes, counts, strict=True)
        ]

    def _edges(self, counts: Sequence[tf.Tensor | int]) -> list[tf.Tensor]:
        """Return the sorted edges of the panels on each of `axes`."""
        edges = []
        for axis, count in zip(self.axes, counts, strict=True):
            lower = self.box.lower[axis]
            shares = tf.cast(tf.range(count + 1), default_float()) / tf.cast(count, default_float())
            along = shares * self.box.extent[axis] + lower
            if self.breaks.get(axis):
                along = tf.concat([along, *self.breaks[axis]], axis=0)
                along = tf.sort(tf.clip_by_value(along, lower, self.box.upper[axis]))
            edges.append(tf.stop_gradient(along))
        return edges

    def _product(self, rules: Sequence[tuple[tf.Tensor, tf.Tensor]]) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the rule on the box from one on each of `axes`, of which the last is fastest."""
        nodes, weights = zip(*rules, strict=True)
        grids = [tf.reshape(grid, [-1]) for grid in tf.meshgrid(*nodes, indexing="ij")]
        columns = dict(zip(self.axes, grids, strict=True))
        # Along an axis on which nothing varies, one node is exact.
        others = [axis for axis in range(self.box.dim) if axis not in columns]
        columns |= {axis: tf.zeros_like(grids[0]) + self.box.lower[axis] for axis in others}
        points = tf.stack([columns[axis] for axis in range(self.box.dim)], axis=1)
        return points, tf.reshape(outer(weights), [-1]) * np.prod(self.box.extent[others])


def distance_outside(points: tf.Tensor, box: Box, axes: Sequence[int]) -> tf.Tensor:
    """Return how far [N] points lie outside the box along these axes, in its extents."""
    beyond = tf.nn.relu(tf.maximum(-(points - box.lower), points - box.upper)) / box.extent
    return tf.reduce_sum(tf.gather(beyond, list(axes), axis=1), axis=1)


def _num_nodes(counts: tf.Tensor) -> tf.Tensor:
    return tf.reduce_prod(NODES_PER_PANEL * tf.cast(counts, tf.float64))


def _halve(edges: tf.Tensor) -> tf.Tensor:
    """Return the edges with the middle of each panel between them."""
    pairs = tf.stack([edges[:-1], (edges[:-1] + edges[1:]) / 2], axis=1)
    return tf.concat([tf.reshape(pairs, [-1]), edges[-1:]], axis=0)


def _sum_in_cells(terms: tf.Tensor, num_cells: Sequence[tf.Tensor], halved: int) -> tf.Tensor:
    """
    Return the sums [R, cells] of a rule's terms [R, N], given the number of cells on each axis.

    :param halved: the position of the axis that has two panels in each cell, or −1.
    """
    num_rows = tf.shape(terms)[0]
    num_later = tf.shape(terms)[1]
    for index, count in enumerate(num_cells):
        nodes_per_cell = NODES_PER_PANEL * (2 if index == halved else 1)
        num_later //= count * nodes_per_cell
        terms = tf.reduce_sum(tf.reshape(terms, [-1, nodes_per_cell, num_later]), axis=1)
    return tf.reshape(terms, [num_rows, -1])


def _gauss_legendre(edges: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the nodes and weights of a rule with a panel between each two consecutive edges."""
    nodes, weights = np.polynomial.legendre.leggauss(NODES_PER_PANEL)
    half = (edges[1:, None] - edges[:-1, None]) / 2
    return tf.reshape(edges[:-1, None] + half * (1 + nodes), [-1]), tf.reshape(half * weights, [-1])
