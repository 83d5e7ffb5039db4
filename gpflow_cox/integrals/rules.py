"""
Ψ and Φ over polygons, sites and their products.

Kuf Kufᵀ of Fourier features is a trigonometric polynomial, so its integral is a finite sum over
the window's Fourier transform. That sum is arranged here as a rule on equally spaced nodes. Other
inducing variables get a rule of piecewise polynomials, whose weights follow the boundary too.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from check_shapes import check_shapes
from gpflow import default_float
from gpflow.covariances import Kuf
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Kernel

from .._core.checks import Array
from ..domains import Box, Domain, Sites
from ..domains.measure import Measure
from ..domains.moments import FourierBasis, InterpolationBasis, PiecewiseLagrangeBasis
from ..inducing_variables.combinations import leaf_pairs, static_size
from ..kernels.structure import active_axes
from .dispatch import Phi, Psi
from .features import is_harmonic
from .quadrature import ORDER, panel_counts, require_room


def _basis(
    inducing_variable: InducingVariables, kernel: Kernel, box: Box, axis: int
) -> InterpolationBasis:
    pairs = leaf_pairs(inducing_variable, kernel)
    pairs = [pair for pair in pairs if axis in active_axes(pair[1], box.dim)]
    if all(is_harmonic(*pair, box) for pair in pairs):
        (start, length), *others = {part.current_period() for part, _ in pairs}
        if not others:
            return FourierBasis(start, length, 2 * max(part.num_frequencies for part, _ in pairs))
    count = panel_counts(inducing_variable, kernel, box)[axis]
    return PiecewiseLagrangeBasis(np.linspace(box.lower[axis], box.upper[axis], count + 1), ORDER)


def choose_bases(
    pairs: Sequence[tuple[InducingVariables, Kernel]], measure: Measure
) -> list[InterpolationBasis | None]:
    """For each axis, a basis for Kuf Kufᵀ of the pair that reads it. See `Measure.weights`."""
    bases = measure.whole_axes()
    for inducing_variable, kernel in pairs:
        read = active_axes(kernel, measure.domain.dim)
        for axis in read:
            bases[axis] = _basis(inducing_variable, kernel, measure.bounds, axis)
        for axes, part in measure.domain.parts():
            if isinstance(part, Sites) and set(range(axes.start, axes.stop)) <= set(read):
                bases[axes] = [None] * part.dim
        sizes = [len(bases[axis].nodes) for axis in read if bases[axis] is not None]
        require_room(static_size(inducing_variable), math.prod(sizes))
    return bases


def lattice_rule(
    measure: Measure, bases: Sequence[Any], groups: Sequence[Sequence[int]]
) -> tuple[list[Array], Array]:
    """The nodes [n, D] of each group of axes, and the weights [n_1, n_2, ...] of their lattice."""
    weights = measure.weights(bases)
    along = measure.coordinates([None if basis is None else basis.nodes for basis in bases])
    grids, nodes = np.broadcast_arrays(*along), []
    for group in groups:
        index = tuple(slice(None) if axis in group else 0 for axis in range(len(bases)))
        nodes.append(np.stack([grid[index].ravel() for grid in grids], axis=1))
    order = [axis for group in groups for axis in sorted(group)]
    weights = np.moveaxis(weights, order, range(len(order)))
    return nodes, weights.reshape([len(x) for x in nodes])


def _weighted_kuf(
    inducing_variable: InducingVariables, kernel: Kernel, domain: Domain
) -> tuple[tf.Tensor, tf.Tensor]:
    measure = Measure(domain)
    bases = choose_bases([(inducing_variable, kernel)], measure)
    (nodes,), weights = lattice_rule(measure, bases, [active_axes(kernel, domain.dim)])
    kuf = Kuf(inducing_variable, kernel, tf.constant(nodes, default_float()))
    return kuf, tf.constant(weights, default_float())


@Psi.register(InducingVariables, Kernel, Domain)
@check_shapes("inducing_variable: [M, D, 1]", "return: [M, M]")
def _psi(inducing_variable: InducingVariables, kernel: Kernel, domain: Domain) -> tf.Tensor:
    kuf, weights = _weighted_kuf(inducing_variable, kernel, domain)
    return tf.matmul(kuf * weights, kuf, transpose_b=True)


@Phi.register(InducingVariables, Kernel, Domain)
@check_shapes("inducing_variable: [M, D, 1]", "return: [M]")
def _phi(inducing_variable: InducingVariables, kernel: Kernel, domain: Domain) -> tf.Tensor:
    return tf.linalg.matvec(*_weighted_kuf(inducing_variable, kernel, domain))
