"""
Quadrature rules that resolve Kuf Kufᵀ: their nodes and their weights.

A box gets Gauss–Legendre panels. On polygons, sites and their products, Kuf Kufᵀ of Fourier
features is a trigonometric polynomial, so its integral is a finite sum over the window's Fourier
transform. That sum is arranged here as a rule on equally spaced nodes. Other inducing variables get
a rule of piecewise polynomials, whose weights follow the boundary too. Both kinds of panel are
made as narrow as the kernel needs.
"""

import copy
import math
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf
from gpflow import default_float
from gpflow.covariances import Kuf
from gpflow.inducing_variables import InducingPoints, InducingVariables
from gpflow.kernels import Kernel

from .._core.checks import Array, capacity_in_floats, require_memory
from .._core.graphs import is_traced_for_xla, outside_trace
from ..domains import Box, Domain
from ..domains.measure import Measure
from ..domains.moments import FourierBasis, InterpolationBasis, PiecewiseLagrangeBasis
from ..inducing_variables.combinations import leaf_pairs, static_size
from ..inducing_variables.harmonics import FourierFeatures, HarmonicFeatures
from ..kernels.structure import active_axes, is_stationary, single_axis
from .panels import ACCEPTABLE_ERROR, NODES_PER_PANEL, Panels, Resolution, distance_outside

# The fewest panels on an axis, if the kernel reads 1, 2, ... axes. More axes take the last entry.
_MIN_PANELS = (64, 8, 3, 2, 1)
# The errors that are sought while that is cheap, on one axis and on more. Those for a window are
# of panels twice as wide as it gets.
_TARGET_ERRORS = (1e-7, 1e-4)
_TARGET_ERRORS_FOR_WINDOW = (1e-4, ACCEPTABLE_ERROR)
# Panels are not halved past so many values of Kuf, nor past so many nodes.
_MAX_VALUES = 2**25
_MAX_NODES = 2**20
# A gradient holds about so many numbers for each value of Kuf.
_FLOATS_PER_VALUE = 10.0
# On several axes the error is judged at so many of the inducing points.
_MAX_PROBES = 16
# Panels that XLA holds serve up to this error, since they cannot follow the kernel.
_MAX_HELD_ERROR = 10 * ACCEPTABLE_ERROR


class UnresolvedKernelError(ValueError):
    """A kernel varies too quickly for the most panels that a quadrature may have."""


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

    A kernel that cannot be resolved is refused. In a traced function the weights are then NaN,
    from which a line search can back off.

    :param inducing_variable: None to integrate the kernel's diagonal alone.
    """
    integrand = _Integrand(inducing_variable, kernel, box)
    start = integrand.min_counts
    _require_room(integrand.size, math.prod(NODES_PER_PANEL * count for count in start))
    panels = integrand.panels(with_breaks=True)
    if integrand.is_known:
        return panels.rule(start)
    if tf.executing_eagerly():
        return panels.rule(integrand.checked(integrand.resolve(panels)))

    if is_traced_for_xla():
        # XLA needs its shapes now, when the inducing points may have no values yet.
        counts = outside_trace(integrand.counts_at_stand_ins)
        error = tf.reduce_max(panels.errors(*integrand.probes(), counts))
        is_resolved = error <= _MAX_HELD_ERROR
    else:
        resolution = integrand.resolve(panels)
        is_resolved = resolution.error <= ACCEPTABLE_ERROR
        counts = tf.unstack(tf.where(is_resolved, resolution.counts, start))
    nodes, weights = panels.rule(counts)
    return nodes, tf.where(is_resolved, weights, tf.constant(np.nan, weights.dtype))


class _Integrand:
    """
    The squares of Kuf on a box, or without inducing variables the kernel's diagonal.

    :param axes: those that get panels, by default all that the kernel reads.
    :ivar size: the number of inducing variables.
    :ivar min_counts: the fewest panels on each of those axes.
    """

    def __init__(
        self,
        inducing_variable: InducingVariables | None,
        kernel: Kernel,
        box: Box,
        axes: Sequence[int] = (),
    ) -> None:
        self._inducing_variable = inducing_variable
        self._kernel = kernel
        self._box = box
        counts = _min_panels(inducing_variable, kernel, box)
        self.axes = sorted(axes or counts)
        self.min_counts = [counts[axis] for axis in self.axes]
        self.size = 1 if inducing_variable is None else static_size(inducing_variable)

    @property
    def is_known(self) -> bool:
        """Whether Kuf is waves alone, which the fewest panels resolve under any kernel."""
        given = self._inducing_variable
        return given is not None and all(
            is_harmonic(*pair, self._box) for pair in leaf_pairs(given, self._kernel)
        )

    def panels(self, *, with_breaks: bool) -> Panels:
        """Return the panels, which may also end at a kernel's kinks and an interval's ends."""
        if not with_breaks:
            return Panels(self._box, self.axes)
        breaks: dict[int, list[tf.Tensor]] = {axis: [] for axis in self.axes}
        for part, axis in _parts_on_axes(self._inducing_variable, self._kernel, self._box):
            if isinstance(part, HarmonicFeatures):
                breaks[axis].append(tf.constant(np.cumsum(part.current_period()), default_float()))
            elif isinstance(part, InducingPoints) and len(self.axes) == 1:
                breaks[axis].append(part.Z[:, axis])
        return Panels(self._box, self.axes, breaks)

    def probes(self) -> tuple[Callable[[tf.Tensor], tf.Tensor], tf.Tensor | None]:
        """Return the `integrand` and the `peaks` by which `Panels` judges its error."""
        kernel = self._kernel
        given = self._inducing_variable
        if given is None:
            return lambda X: kernel(X, full_cov=False)[None], None
        if type(given) is not InducingPoints:
            return lambda X: tf.square(Kuf(given, kernel, X)), None

        peaks = tf.stop_gradient(tf.convert_to_tensor(given.Z))
        if len(self.axes) > 1 and self.size > _MAX_PROBES:
            # Those in or nearest to the box are taken, and among those a scattered choice.
            scatter = 1e-6 * np.random.default_rng(0).random(self.size)
            distances = distance_outside(peaks, self._box, self.axes) + scatter
            peaks = tf.gather(peaks, tf.math.top_k(-distances, _MAX_PROBES).indices)
        # Along axes without panels, such as those of sites, the probes lie where the nodes do.
        has_panels = np.isin(range(self._box.dim), self.axes)
        peaks = tf.where(has_panels, peaks, tf.constant(self._box.lower, peaks.dtype))
        # GPflow's squared distances lose their digits far from zero.
        origin = self._box.lower * is_stationary(kernel)
        points = _moved(given, peaks - origin)
        return lambda X: tf.square(Kuf(points, kernel, X - origin)), peaks

    def resolve(self, panels: Panels) -> Resolution:
        """Return the panels that the kernel needs at its current values."""
        return panels.resolve(
            *self.probes(),
            self.min_counts,
            size=self.size,
            max_nodes=self._max_nodes,
            target=_TARGET_ERRORS[len(self.axes) > 1],
        )

    def counts_at_stand_ins(self) -> list[int]:
        """Return the numbers of panels that inducing points all over the box would need."""
        box = self._box
        given = self._inducing_variable
        if isinstance(given, InducingPoints):
            Z = np.random.default_rng(0).uniform(box.lower, box.upper, (self.size, box.dim))
            given = InducingPoints(Z)
        other = _Integrand(given, self._kernel, box)
        return self.checked(other.resolve(other.panels(with_breaks=True)))

    def counts_for_window(self) -> list[int]:
        """
        Return the numbers of panels for a window that cuts through them.

        A cut panel has half the degree of a whole one, so it must be half as wide as one that would
        do on a box.
        """
        halves = [math.ceil(count / 2) for count in self.min_counts]
        resolution = self.panels(with_breaks=False).resolve(
            *self.probes(),
            halves,
            size=self.size,
            max_nodes=self._max_nodes / 2 ** len(halves),
            target=_TARGET_ERRORS_FOR_WINDOW[len(halves) > 1],
        )
        triples = zip(self.checked(resolution), halves, self.min_counts, strict=True)
        return [2 * count if count > half else least for count, half, least in triples]

    def checked(self, resolution: Resolution) -> list[int]:
        """Return the numbers of panels of an eager resolution, unless its error is too large."""
        counts = resolution.counts.numpy().tolist()
        if resolution.error > ACCEPTABLE_ERROR:
            raise UnresolvedKernelError(
                f"The `kernel` {type(self._kernel).__name__} varies too quickly to be integrated "
                f"over {self._box!r}: with {counts} panels on the axes {self.axes} the relative "
                f"error is still about {float(resolution.error):.1g}, and more would be too many "
                f"for {self.size:,} inducing variables. Give it longer lengthscales or periods, or "
                "use a smaller region, fewer inducing variables, or a product over the axes."
            )
        return counts

    @property
    def _max_nodes(self) -> float:
        max_values = min(_MAX_VALUES, capacity_in_floats() / _FLOATS_PER_VALUE)
        # An estimate of the error takes the rule, and one of twice its size for each axis.
        num_probes = self.size if len(self.axes) == 1 else min(self.size, _MAX_PROBES)
        return min(_MAX_NODES, max_values / max(self.size, num_probes * (1 + 2 * len(self.axes))))


def _moved(points: InducingPoints, Z: tf.Tensor) -> InducingPoints:
    """Return inducing points at other locations, without making a variable of them."""
    moved = copy.copy(points)
    moved.Z = Z
    return moved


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
        on_sites = [
            axis for group in measure.site_groups() if set(group) <= set(axes) for axis in group
        ]
        for axis in axes:
            waves = _waves(inducing_variable, kernel, measure.bounds, axis)
            bases[axis] = None if axis in on_sites else waves
        with_panels = [axis for axis in axes if bases[axis] is None and axis not in on_sites]
        if with_panels:
            panels = _panel_bases(inducing_variable, kernel, measure.bounds, with_panels)
            for axis, basis in zip(with_panels, panels, strict=True):
                bases[axis] = basis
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


def _waves(
    inducing_variable: InducingVariables, kernel: Kernel, box: Box, axis: int
) -> FourierBasis | None:
    """Return a basis of waves, if all features on the axis are waves of one period."""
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
    return None


def _panel_bases(
    inducing_variable: InducingVariables, kernel: Kernel, box: Box, axes: list[int]
) -> list[PiecewiseLagrangeBasis]:
    """Return for each of these axes the panels that the kernel needs at its current values."""
    integrand = _Integrand(inducing_variable, kernel, box, axes)
    counts = (
        integrand.min_counts if integrand.is_known else outside_trace(integrand.counts_for_window)
    )
    by_axis = dict(zip(integrand.axes, counts, strict=True))
    edges = [np.linspace(box.lower[axis], box.upper[axis], by_axis[axis] + 1) for axis in axes]
    return [PiecewiseLagrangeBasis(along, NODES_PER_PANEL) for along in edges]


def _min_panels(
    inducing_variable: InducingVariables | None, kernel: Kernel, box: Box
) -> dict[int, int]:
    """Return the fewest panels on each axis that the kernel reads, whatever its values."""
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


def _require_room(num_inducing: int, num_nodes: int) -> None:
    """Refuse a quadrature whose Kuf cannot fit in memory."""
    require_memory(
        _FLOATS_PER_VALUE * num_inducing * num_nodes,
        f"Quadrature of {num_inducing:,} inducing variables at {num_nodes:,} nodes",
        "Use fewer inducing variables or a smaller region, or a `kernel` that is a product over "
        "the axes.",
    )
