"""
Quadrature rules that resolve Kuf Kufᵀ: their nodes and their weights.

A box gets Gauss–Legendre panels. On polygons, sites and their products, Kuf Kufᵀ of Fourier
features is a trigonometric polynomial, so its integral is a finite sum over the window's Fourier
transform. That sum is arranged here as a rule on equally spaced nodes. Other inducing variables get
a rule of piecewise polynomials, whose weights follow the boundary too.
"""

import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from gpflow import default_float
from gpflow.inducing_variables import InducingPoints, InducingVariables
from gpflow.kernels import Kernel

from .._core.checks import Array, require_memory
from ..domains import Box, Domain, Sites
from ..domains.measure import Measure
from ..domains.moments import FourierBasis, InterpolationBasis, PiecewiseLagrangeBasis
from ..inducing_variables.combinations import leaf_pairs, static_size
from ..inducing_variables.harmonics import FourierFeatures, HarmonicFeatures
from ..kernels.structure import active_axes, single_axis
from ..linalg.kronecker import outer

_NODES_PER_PANEL = 8
# The fewest panels on an axis, if the kernel reads 1, 2, ... axes. More axes take the last entry.
_MIN_PANELS = (64, 8, 3, 2, 1)


def is_harmonic(features: InducingVariables, kernel: Kernel, domain: Box) -> bool:
    """Return whether Kuf is sines and cosines all over the domain, without an interval's tails."""
    if isinstance(features, FourierFeatures):
        axis = single_axis(kernel, domain.dim)
        return features.covers(domain.lower[axis], domain.upper[axis])
    return isinstance(features, HarmonicFeatures)


def box_rule(
    inducing_variable: InducingVariables | None, kernel: Kernel, box: Box
) -> tuple[tf.Tensor, tf.Tensor]:
    """
    Return the nodes [N, D] and weights [N] of a Gauss–Legendre rule on a box.

    :param inducing_variable: None to integrate the kernel's diagonal alone.
    """
    counts = _count_panels(inducing_variable, kernel, box)
    num_inducing = 1 if inducing_variable is None else static_size(inducing_variable)
    _require_room(num_inducing, math.prod(_NODES_PER_PANEL * count for count in counts.values()))

    # Panels end where waves turn into tails, and where a rough kernel has its kinks.
    breaks: dict[int, list[tf.Tensor]] = {axis: [] for axis in counts}
    for part, axis in _parts_on_axes(inducing_variable, kernel, box):
        if isinstance(part, HarmonicFeatures):
            breaks[axis].append(tf.constant(np.cumsum(part.current_period()), default_float()))
        elif isinstance(part, InducingPoints) and len(counts) == 1:
            breaks[axis].append(part.Z[:, axis])

    rules = []
    for axis, (lower, upper) in enumerate(zip(box.lower, box.upper, strict=True)):
        if axis in counts:
            even = tf.constant(np.linspace(lower, upper, counts[axis] + 1), default_float())
            edges = tf.clip_by_value(tf.concat([even, *breaks[axis]], axis=0), lower, upper)
            rules.append(_gauss_legendre(tf.sort(tf.stop_gradient(edges))))
        else:
            # Along an axis that the kernel does not read, one node is exact.
            rules.append(tf.unstack(tf.constant([[lower], [upper - lower]], default_float())))
    nodes, weights = zip(*rules, strict=True)
    grid = tf.stack(tf.meshgrid(*nodes, indexing="ij"), axis=-1)
    return tf.reshape(grid, [-1, box.dim]), tf.reshape(outer(weights), [-1])


def window_rule(
    inducing_variable: InducingVariables, kernel: Kernel, domain: Domain
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the nodes [N, D] and weights [N] of a rule on a window of any shape."""
    measure = Measure(domain)
    bases = choose_bases([(inducing_variable, kernel)], measure)
    (nodes,), weights = lattice_rule(measure, bases, [active_axes(kernel, domain.dim)])
    return tf.constant(nodes, default_float()), tf.constant(weights, default_float())


def choose_bases(
    pairs: Sequence[tuple[InducingVariables, Kernel]], measure: Measure
) -> list[InterpolationBasis | None]:
    """
    Return, for each axis, a basis that spans Kuf Kufᵀ of the pair that reads it.

    None stands for an axis of sites, which are their own nodes. See `Measure.weights`.
    """
    bases = measure.whole_axes()
    for inducing_variable, kernel in pairs:
        axes = active_axes(kernel, measure.domain.dim)
        for axis in axes:
            bases[axis] = _choose_basis(inducing_variable, kernel, measure.bounds, axis)
        for part_axes, part in measure.domain.parts():
            if isinstance(part, Sites) and set(range(part_axes.start, part_axes.stop)) <= set(axes):
                bases[part_axes] = [None] * part.dim
        sizes = [len(bases[axis].nodes) for axis in axes if bases[axis] is not None]
        _require_room(static_size(inducing_variable), math.prod(sizes))
    return bases


def lattice_rule(
    measure: Measure, bases: Sequence[InterpolationBasis | None], groups: Sequence[Sequence[int]]
) -> tuple[list[Array], Array]:
    """
    Return a rule for the measure on a lattice, which combines the nodes of several groups of axes.

    :param bases: the basis of each axis, from `choose_bases`.
    :param groups: the axes of each group.
    :returns: the nodes [n_g, D] of each group, and the lattice's weights [n_1, n_2, ...].
    """
    weights = measure.weights(bases)
    coordinates = measure.coordinates([None if basis is None else basis.nodes for basis in bases])
    grids = np.broadcast_arrays(*coordinates)
    nodes = []
    for group in groups:
        index = tuple(slice(None) if axis in group else 0 for axis in range(len(bases)))
        nodes.append(np.stack([grid[index].ravel() for grid in grids], axis=1))
    order = [axis for group in groups for axis in sorted(group)]
    weights = np.moveaxis(weights, order, range(len(order)))
    return nodes, weights.reshape([len(group_nodes) for group_nodes in nodes])


def _choose_basis(
    inducing_variable: InducingVariables, kernel: Kernel, box: Box, axis: int
) -> InterpolationBasis:
    """Return waves if all features on the axis are waves of one period, and otherwise panels."""
    pairs = [
        (part, part_kernel)
        for part, part_kernel in leaf_pairs(inducing_variable, kernel)
        if axis in active_axes(part_kernel, box.dim)
    ]
    if all(is_harmonic(*pair, box) for pair in pairs):
        periods = {part.current_period() for part, _ in pairs}
        if len(periods) == 1:
            start, length = periods.pop()
            return FourierBasis(start, length, 2 * max(part.num_frequencies for part, _ in pairs))
    count = _count_panels(inducing_variable, kernel, box)[axis]
    edges = np.linspace(box.lower[axis], box.upper[axis], count + 1)
    return PiecewiseLagrangeBasis(edges, _NODES_PER_PANEL)


def _count_panels(
    inducing_variable: InducingVariables | None, kernel: Kernel, box: Box
) -> dict[int, int]:
    """Return how many panels are needed on each axis that the kernel reads."""
    axes = active_axes(kernel, box.dim)
    counts = dict.fromkeys(axes, _MIN_PANELS[min(len(axes), len(_MIN_PANELS)) - 1])
    for part, axis in _parts_on_axes(inducing_variable, kernel, box):
        if isinstance(part, HarmonicFeatures):
            # Two panels to the shortest wave.
            _, period = part.current_period()
            needed = 2 * part.num_frequencies * box.extent[axis] / period
        else:
            # One panel to two points, if they stood on a grid.
            needed = static_size(part) ** (1 / len(axes)) / 2
        counts[axis] = max(counts[axis], math.ceil(needed))
    return counts


def _parts_on_axes(
    inducing_variable: InducingVariables | None, kernel: Kernel, box: Box
) -> list[tuple[InducingVariables, int]]:
    """Return each part of the inducing variables with each axis that its kernel reads."""
    pairs = [] if inducing_variable is None else leaf_pairs(inducing_variable, kernel)
    return [(part, axis) for part, leaf in pairs for axis in active_axes(leaf, box.dim)]


def _gauss_legendre(edges: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the nodes and weights of a rule with a panel between each two consecutive edges."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
    half = (edges[1:, None] - edges[:-1, None]) / 2
    return tf.reshape(edges[:-1, None] + half * (1 + nodes), [-1]), tf.reshape(half * weights, [-1])


def _require_room(num_inducing: int, num_nodes: int) -> None:
    """Refuse a quadrature whose Kuf cannot fit in memory."""
    require_memory(
        10.0 * num_inducing * num_nodes,
        f"Quadrature of {num_inducing:,} inducing variables at {num_nodes:,} nodes",
        "Use fewer inducing variables or a smaller region, or a `kernel` that is a product over "
        "the axes.",
    )
