"""Nodes with positive masses, for the integrals over a measure that have no closed form."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.stats
import tensorflow as tf

from .._checks import Array
from .._memory import require_memory
from ..domains import Sites
from ..domains._bases import Panels
from ..domains._measure import Measure
from ..integrals.rules import lattice_rule
from .factors import Factor
from .rules import Rule

MOST_LATTICE_AXES = 3  # Of one factor.
_MOST_CANDIDATES = 2**20


def spread_over(measure: Measure, count: int) -> tuple[Array, Array]:
    """About `count` of Sobol's points [n, D] where the measure is positive, with their masses."""
    domain, box = measure.domain, measure.bounds
    parts = [(axes, part) for axes, part in domain._parts() if isinstance(part, Sites)]
    share = domain.volume / box.volume / math.prod(p.volume / p.bounds.volume for _, p in parts)
    bits = round(math.log2(min(count / share, _MOST_CANDIDATES)))
    unit = scipy.stats.qmc.Sobol(box.dim, seed=0).random_base2(bits)
    points = box.lower + box.extent * unit
    for axes, sites in parts:
        points[:, axes] = sites.locations[(unit[:, axes.start] * sites.volume).astype(int)]
    masses = domain.contains(points) * measure.exposure_at(points)
    if not masses.any():
        raise ValueError(
            "The region or its exposure is too sparse for the nodes. Raise `num_nodes`."
        )
    return points[masses > 0], masses[masses > 0] * measure.mass / masses.sum()


def _bases(measure: Measure, groups: Sequence[Sequence[int]], shape: Sequence[int]) -> list[Any]:
    """Equal cells, but the sites' own coordinates wherever that takes no more nodes."""
    box, bases = measure.bounds, measure.whole_axes()
    for axis in (axis for group in groups for axis in group):
        bases[axis] = Panels(np.linspace(box.lower[axis], box.upper[axis], shape[axis] + 1))
    for axes, part in measure.domain._parts():
        own = range(axes.start, axes.stop)
        if isinstance(part, Sites) and any(set(own) <= set(group) for group in groups):
            bases[axes] = [None] * part.dim
        elif isinstance(part, Sites):
            for axis, x in zip(own, map(np.unique, part.locations.T), strict=True):
                if len(x) <= len(bases[axis].nodes):
                    bases[axis] = Panels(
                        np.r_[
                            x[0] - box.extent[axis], (x[1:] + x[:-1]) / 2, x[-1] + box.extent[axis]
                        ]
                    )
                    bases[axis].nodes = x
    return bases


class Nodes(Rule):
    """
    The midpoint rule on the lattice of all factors, or Sobol's points for a factor of many axes.

    As a `Rule` its `weights` are a variable, for the Fisher information that a model last found.

    :param shape: about how many cells each axis has.
    :ivar masses: with an axis for each factor.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        measure: Measure,
        shape: Sequence[int],
        *,
        held: bool = False,
    ) -> None:
        tf.Module.__init__(self)
        self.measure, self.held, self.members = measure, held, tuple(range(len(factors)))
        groups = [factor.axes for factor in factors]
        counts = [math.prod(float(shape[axis]) for axis in group) for group in groups]
        require_memory(
            100 * math.prod(counts) + 10 * np.dot(counts, [factor.size for factor in factors]),
            f"Integrating over {math.prod(counts):,.0f} nodes",
            "Lower `num_nodes`, or the number of inducing variables.",
        )
        if len(groups) == 1 and len(groups[0]) > MOST_LATTICE_AXES:
            points, masses = spread_over(measure, int(counts[0]))
            nodes = [points]
        else:
            nodes, masses = lattice_rule(measure, _bases(measure, groups, shape), groups)
            masses = np.where(masses > 1e-12 * masses.max(), masses, 0.0)
        if len(nodes) == 1:
            nodes, masses = [nodes[0][masses > 0]], masses[masses > 0]
        self.nodes, self.masses = list(map(tf.constant, nodes)), tf.constant(masses)
        if held:
            self.weights = tf.Variable(masses / measure.mass, trainable=False)

    def refresh(self, factors: Sequence[Factor]) -> None:
        """They do not depend on the features' intervals."""

    def integrate(self, values: tf.Tensor) -> tf.Tensor:
        """From values [..., n_1, ..., n_D]."""
        return tf.reduce_sum(values * self.masses, range(-len(self.nodes), 0))
