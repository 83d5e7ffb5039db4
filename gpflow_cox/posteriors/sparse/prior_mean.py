"""
A user's `mean_function` m, in f = m + a process of mean zero.

The posteriors are those of that process, and add m wherever they give a value or a mean of f. The
square link also needs the integrals of m² and of m times the posterior mean, which have no closed
form, so they are found by quadrature.
"""

import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from gpflow.functions import Constant, MeanFunction, Zero

from ..._core.checks import Array, require_memory
from ...domains import Box, Sites
from ...domains.measure import Measure
from ...domains.moments import PiecewiseLagrangeBasis
from ...inducing_variables.combinations import leaf_pairs, static_size
from ...inducing_variables.harmonics import FourierFeatures, HarmonicFeatures
from ...integrals.rules import lattice_rule
from ...kernels.structure import active_axes, leaves
from .basis import Factor

_NODES_PER_PANEL = 8
# The fewest panels on an axis, for 1 to 4 axes. They resolve m where the basis is coarser.
_MIN_PANELS = (64, 12, 4, 2)


def is_zero(function: MeanFunction | None) -> bool:
    """Return whether a mean function is absent, or GPflow's default."""
    return function is None or type(function) is Zero


def is_constant(function: MeanFunction) -> bool:
    """Return whether a mean function is known to be constant. A subclass may not be."""
    return type(function) in (Constant, Zero)


class MeanRule:
    """
    Gauss–Legendre panels that resolve the factors' basis functions, on all axes of a measure.

    :param extra_panels: is added to the number on each axis, for a rule with other errors.
    :ivar nodes: for each factor, its nodes [n_d, D].
    :ivar points: the lattice [n_1, ..., n_F, n, D] of those and of n nodes on the other axes.
    :ivar weights: they have the lattice's shape, and sum to 1.
    """

    def __init__(self, factors: Sequence[Factor], measure: Measure, extra_panels: int = 0) -> None:
        box = measure.bounds
        groups = [factor.axes for factor in factors]
        unread = [axis for axis in range(box.dim) if not any(axis in group for group in groups)]
        groups.append(unread)
        # A panel integrates two waves, but interpolates only one, as an uneven measure needs.
        waves_per_panel = np.where(np.isin(range(box.dim), measure.uneven_axes()), 1, 2)
        counts = np.ceil(_count_waves(factors, box) / waves_per_panel).astype(int)
        counts = np.maximum(counts, _MIN_PANELS[box.dim - 1]) + extra_panels

        sizes = _NODES_PER_PANEL * counts.astype(float)
        bases = measure.whole_axes()
        for axis, count in enumerate(counts):
            edges = np.linspace(box.lower[axis], box.upper[axis], count + 1)
            bases[axis] = PiecewiseLagrangeBasis(edges, _NODES_PER_PANEL)
        for axes, part in measure.domain.parts():
            site_axes = set(range(axes.start, axes.stop))
            if isinstance(part, Sites) and any(site_axes <= set(group) for group in groups):
                bases[axes] = [None] * part.dim
                sizes[axes] = len(part.locations) ** (1 / part.dim)
        of_columns = sum(factor.size * sizes[factor.axes].prod() for factor in factors)
        require_memory(
            20 * sizes.prod() + 10 * of_columns,
            f"Integrating the `mean_function` over {sizes.prod():,.0f} nodes",
            "Lower `num_frequencies` or `grid_shape`, or use LGCP.",
        )

        nodes, weights = lattice_rule(measure, bases, groups)
        self.measure = measure
        with tf.init_scope():
            self.nodes = list(map(tf.constant, nodes[:-1]))
            self.points = _lattice_points(groups, nodes)
            self.weights = tf.constant(weights / measure.mass)


class PriorMean:
    """
    One column of a mean function, at its current parameters. If that is zero, it is false and free.

    It is no `tf.Module`, so the parameters are listed only under the model's `mean_function`.

    :param column: which to take, if the function has more than one.
    :ivar function: the mean function, or None if it is zero.
    """

    def __init__(self, function: MeanFunction | None = None, column: int = 0) -> None:
        self.function = None if is_zero(function) else function
        self._column = column
        self._rule: MeanRule | None = None

    def __bool__(self) -> bool:
        return self.function is not None

    def __call__(self, X: Array | tf.Tensor) -> tf.Tensor:
        """Return m [...] at points [..., D]."""
        if not tf.is_tensor(X):
            # A graph then refers to the points, and holds no copy of them.
            with tf.init_scope():
                X = tf.constant(X)
        shape = tf.shape(X)[:-1]
        if self.function is None:
            return tf.zeros(shape, tf.float64)
        values = self.function(tf.reshape(X, [-1, X.shape[-1]]))
        column = tf.minimum(self._column, tf.shape(values)[1] - 1)
        return tf.ensure_shape(tf.reshape(values[:, column], shape), X.shape[:-1])

    def add(self, values: tf.Tensor, X: Array | tf.Tensor) -> tf.Tensor:
        """Return values [..., N] at points [N, D], with m added."""
        return values + self(X) if self else values

    def on_lattice(self, factors: Sequence[Factor], rows: Sequence[tf.Tensor]) -> tf.Tensor:
        """Return m [n_1, ..., n_F] on the lattice of each factor's rows [n_d, D]."""
        return self(_lattice_points([factor.axes for factor in factors], rows))

    def own_rule(self, factors: Sequence[Factor], measure: Measure) -> MeanRule:
        """Return the rule for the model's own measure, which is made once."""
        if self._rule is None:
            self._rule = MeanRule(factors, measure)
        return self._rule


def _lattice_points(groups: Sequence[Sequence[int]], rows: Sequence[tf.Tensor]) -> tf.Tensor:
    """Return the points [n_1, ..., n_G, D] that take each group of axes from that group's rows."""
    dim = rows[0].shape[1]
    points = tf.convert_to_tensor(rows[0])
    for axes, X in zip(groups[1:], rows[1:], strict=True):
        points = tf.where(np.isin(range(dim), axes), X, points[..., None, :])
    return points


def _count_waves(factors: Sequence[Factor], box: Box) -> Array:
    """Return how often [D] the quickest basis function can repeat along each axis of a box."""
    waves = np.zeros(box.dim)
    for factor in factors:
        for part, kernel in leaf_pairs(factor.inducing_variable, factor.kernel):
            axes = active_axes(kernel, box.dim)
            if isinstance(part, HarmonicFeatures):
                _, period = part.current_period()
                repeats = box.extent[axes] / period
                if isinstance(part, FourierFeatures):
                    # Their padding may shrink to nothing.
                    repeats = np.maximum(repeats, 1)
                count = part.num_frequencies * repeats
            else:
                with tf.init_scope():
                    periods = [np.min(getattr(leaf, "period", math.inf)) for leaf in leaves(kernel)]
                repeats = np.maximum(box.extent[axes] / min(periods), 1)
                count = static_size(part) ** (1 / len(axes)) / 2 * repeats
            waves[axes] = np.maximum(waves[axes], count)
    return waves
