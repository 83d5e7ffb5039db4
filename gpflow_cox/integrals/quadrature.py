"""Ψ and Φ by Gauss–Legendre quadrature, for the cases that have no closed form."""

import math

import numpy as np
import tensorflow as tf
from check_shapes import check_shapes
from gpflow import default_float
from gpflow.covariances import Kuf
from gpflow.inducing_variables import InducingPoints, InducingVariables
from gpflow.kernels import Kernel

from .._core.checks import require_memory
from ..domains import Box
from ..inducing_variables.combinations import leaf_pairs, static_size
from ..inducing_variables.harmonics import HarmonicFeatures
from ..kernels.structure import active_axes, is_stationary
from ..linalg.kronecker import outer
from .dispatch import Phi, Psi

ORDER = 8
# By the number of axes that the kernel reads; more axes take the last entry.
_MIN_PANELS = (64, 8, 3, 2, 1)


def _panels(edges: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Nodes and weights of a Gauss–Legendre rule between each pair of consecutive edges."""
    nodes, weights = np.polynomial.legendre.leggauss(ORDER)
    half = (edges[1:, None] - edges[:-1, None]) / 2
    return tf.reshape(edges[:-1, None] + half * (1 + nodes), [-1]), tf.reshape(half * weights, [-1])


def panel_counts(
    inducing_variable: InducingVariables | None, kernel: Kernel, domain: Box
) -> dict[int, int]:
    """How many panels each axis that the kernel reads needs."""
    axes = active_axes(kernel, domain.dim)
    counts = dict.fromkeys(axes, _MIN_PANELS[min(len(axes), len(_MIN_PANELS)) - 1])
    for part, axis in _parts_on_axes(inducing_variable, kernel, domain):
        if isinstance(part, HarmonicFeatures):
            # Two panels to the shortest wave.
            needed = 2 * part.num_frequencies * domain.extent[axis] / part.current_period()[1]
        else:
            needed = static_size(part) ** (1 / len(axes)) / 2
        counts[axis] = max(counts[axis], math.ceil(needed))
    return counts


def _parts_on_axes(
    inducing_variable: InducingVariables | None, kernel: Kernel, domain: Box
) -> list[tuple[InducingVariables, int]]:
    pairs = [] if inducing_variable is None else leaf_pairs(inducing_variable, kernel)
    return [(part, axis) for part, own in pairs for axis in active_axes(own, domain.dim)]


def require_room(size: int, num_nodes: int) -> None:
    """Refuse a quadrature whose Kuf cannot fit in memory."""
    require_memory(
        10.0 * size * num_nodes,
        f"Quadrature of {size:,} inducing variables at {num_nodes:,} nodes",
        "Use fewer inducing variables or a smaller region, or a `kernel` that is a product over "
        "the axes.",
    )


def _rule(
    inducing_variable: InducingVariables | None, kernel: Kernel, domain: Box
) -> tuple[tf.Tensor, tf.Tensor]:
    """Nodes [N, D] and weights [N] over the axes that the kernel reads."""
    counts = panel_counts(inducing_variable, kernel, domain)
    size = 1 if inducing_variable is None else static_size(inducing_variable)
    require_room(size, math.prod(ORDER * count for count in counts.values()))

    # Panels end where waves turn into tails, and where a rough kernel has its kinks.
    breaks: dict[int, list[tf.Tensor]] = {axis: [] for axis in counts}
    for part, axis in _parts_on_axes(inducing_variable, kernel, domain):
        if isinstance(part, HarmonicFeatures):
            breaks[axis].append(tf.constant(np.cumsum(part.current_period()), default_float()))
        elif isinstance(part, InducingPoints) and len(counts) == 1:
            breaks[axis].append(part.Z[:, axis])

    nodes, weights = [], []
    for axis, (low, high) in enumerate(zip(domain.lower, domain.upper, strict=True)):
        if axis in counts:
            even = tf.constant(np.linspace(low, high, counts[axis] + 1), default_float())
            edges = tf.clip_by_value(tf.concat([even, *breaks[axis]], axis=0), low, high)
            x, w = _panels(tf.sort(tf.stop_gradient(edges)))
        else:
            x, w = tf.unstack(tf.constant([[low], [high - low]], default_float()))
        nodes.append(x)
        weights.append(w)
    grid = tf.stack(tf.meshgrid(*nodes, indexing="ij"), axis=-1)
    return tf.reshape(grid, [-1, domain.dim]), tf.reshape(outer(weights), [-1])


@Psi.register(InducingVariables, Kernel, Box)
@check_shapes("inducing_variable: [M, D, 1]", "return: [M, M]")
def psi_by_quadrature(
    inducing_variable: InducingVariables, kernel: Kernel, domain: Box
) -> tf.Tensor:
    nodes, weights = _rule(inducing_variable, kernel, domain)
    kuf = Kuf(inducing_variable, kernel, nodes)
    return tf.matmul(kuf * weights, kuf, transpose_b=True)


@Phi.register(InducingVariables, Kernel, Box)
@check_shapes("inducing_variable: [M, D, 1]", "return: [M]")
def phi_by_quadrature(
    inducing_variable: InducingVariables, kernel: Kernel, domain: Box
) -> tf.Tensor:
    nodes, weights = _rule(inducing_variable, kernel, domain)
    return tf.linalg.matvec(Kuf(inducing_variable, kernel, nodes), weights)


def mean_prior_variance(kernel: Kernel, domain: Box) -> tf.Tensor:
    """The mean of k(x, x) over the domain."""
    if is_stationary(kernel):
        return tf.reduce_sum(kernel(domain.lower[None], full_cov=False))
    nodes, weights = _rule(None, kernel, domain)
    return tf.reduce_sum(kernel(nodes, full_cov=False) * weights) / domain.volume
