"""
Integrals of the basis functions against a measure: a window, weighted by its exposure.

A `QuadratureRule` has nodes only for the factors along which the measure is uneven, since the
others have closed forms. A `MidpointRule` has them for all, as a sigmoid of f needs. From either,
`PsiStatistics` finds the means of the basis functions and of their products.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import scipy.stats
import tensorflow as tf

from ..._core.checks import Array, require_memory
from ..._core.graphs import outside_trace
from ..._core.variables import UntrainableVariable
from ...domains import Sites
from ...domains.measure import Measure
from ...domains.moments import FourierBasis, InterpolationBasis, PiecewiseLagrangeBasis
from ...integrals.rules import choose_bases, lattice_rule
from ...linalg.kronecker import kron_matvec, outer
from .basis import Factor
from .covariance import DenseBlock, untrained

# A factor with more axes than this gets Sobol's points in place of a lattice.
MAX_LATTICE_AXES = 3
_MAX_SOBOL_POINTS = 2**20

# For each axis of the domain, what interpolates between its nodes, or None to use the sites.
_Bases: TypeAlias = Sequence[InterpolationBasis | None]


class QuadratureRule(tf.Module):
    """
    A measure, as weights on the lattice of some factors' nodes.

    It is exact for Fourier and periodic features. Along the factors that have no nodes the measure
    is uniform over its bounds.

    :param in_variables: keep the rule in variables, as a model does with its own, so that `refresh`
        reaches functions that are already traced.
    :ivar members: the indices of the factors that have nodes.
    :ivar nodes: for each member, its nodes [n, D].
    :ivar weights: they sum to 1, with an axis for each factor, of length 1 if it is no member.
    """

    def __init__(
        self, factors: Sequence[Factor], measure: Measure, *, in_variables: bool = False
    ) -> None:
        super().__init__()
        self.measure = measure
        self.in_variables = in_variables
        uneven = set(measure.uneven_axes())
        self.members = tuple(i for i, factor in enumerate(factors) if uneven & set(factor.axes))
        bases = self._choose_bases(factors)
        # Fourier bases follow the features. The others stay, so the variables keep their shapes.
        self._panels = tuple(None if isinstance(basis, FourierBasis) else basis for basis in bases)
        self.nodes: list[tf.Tensor] = []
        self.weights = None
        if self.members:
            keep = untrained if in_variables else tf.constant
            nodes, weights = self._nodes_and_weights(factors, bases)
            if in_variables and self._follows_kernel(factors):
                self.nodes = [_growing(nodes[0])]
                self.weights = _growing(weights)
            else:
                self.nodes = list(map(keep, nodes))
                self.weights = keep(weights)

    def refresh(self, factors: Sequence[Factor]) -> None:
        """Follow the features to their new intervals, after their padding has changed."""
        if self.weights is None or self._follows_kernel(factors):
            return
        pairs = zip(self._panels, self._choose_bases(factors), strict=True)
        self._assign(factors, [old or new for old, new in pairs])

    def shortfall(self, factors: Sequence[Factor]) -> float:
        """Return how many times more nodes an axis needs, at the kernel's current values."""
        if not self._follows_kernel(factors):
            return 1.0
        columns = np.transpose(outside_trace(lambda: np.array(self.nodes[0])))
        return max(
            1.0 if basis is None else len(basis.nodes) / len(np.unique(column))
            for basis, column in zip(self._choose_bases(factors), columns, strict=True)
        )

    def refine(self, factors: Sequence[Factor]) -> None:
        """Take narrower panels if the kernel has come to need them."""
        # The variables in older files cannot grow.
        if self.nodes and self.nodes[0].shape[0] is None and self.shortfall(factors) > 1:
            self._assign(factors, self._choose_bases(factors))

    def _follows_kernel(self, factors: Sequence[Factor]) -> bool:
        """Return whether the nodes that are needed depend on the kernel's values."""
        return len(factors) == len(self.members) == 1 and not factors[0].is_harmonic

    def _assign(self, factors: Sequence[Factor], bases: _Bases) -> None:
        assert self.weights is not None
        nodes, weights = self._nodes_and_weights(factors, bases)
        for variable, value in zip(self.nodes, nodes, strict=True):
            variable.assign(value)
        self.weights.assign(weights)

    def _choose_bases(self, factors: Sequence[Factor]) -> _Bases:
        pairs = [(factors[i].inducing_variable, factors[i].kernel) for i in self.members]
        return choose_bases(pairs, self.measure)

    def _nodes_and_weights(
        self, factors: Sequence[Factor], bases: _Bases
    ) -> tuple[list[Array], Array]:
        groups = [factors[i].axes for i in self.members]
        nodes, weights = lattice_rule(self.measure, bases, groups)
        others = tuple(i for i in range(len(factors)) if i not in self.members)
        return nodes, np.expand_dims(weights / self.measure.mass, others)


def _growing(value: Array) -> tf.Variable:
    """Return an untrained variable whose number of rows can change under a trace."""
    return UntrainableVariable(value, trainable=False, shape=[None, *value.shape[1:]])


class MidpointRule(QuadratureRule):
    """
    The midpoint rule on the lattice of all factors, or Sobol's points for a factor of many axes.

    Only a model's own rule has `weights`. They are a variable, in which the model keeps the Fisher
    information that it last found at each node.

    :param shape: about how many cells each axis has.
    :ivar masses: the measure of each node's cell, with an axis for each factor.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        measure: Measure,
        shape: Sequence[int],
        *,
        in_variables: bool = False,
    ) -> None:
        tf.Module.__init__(self)
        self.measure = measure
        self.in_variables = in_variables
        self.members = tuple(range(len(factors)))
        groups = [factor.axes for factor in factors]
        counts = [math.prod(float(shape[axis]) for axis in group) for group in groups]
        require_memory(
            100 * math.prod(counts) + 10 * np.dot(counts, [factor.size for factor in factors]),
            f"Integrating over {math.prod(counts):,.0f} nodes",
            "Lower `num_nodes`, or the number of inducing variables.",
        )

        if len(groups) == 1 and len(groups[0]) > MAX_LATTICE_AXES:
            points, masses = sobol_rule(measure, int(counts[0]))
            nodes = [points]
        else:
            nodes, masses = lattice_rule(measure, _midpoint_bases(measure, groups, shape), groups)
            masses = np.where(masses > 1e-12 * masses.max(), masses, 0.0)
        if len(nodes) == 1:
            # With one factor there is no lattice to keep, so the empty cells can go.
            nodes = [nodes[0][masses > 0]]
            masses = masses[masses > 0]
        self.nodes = list(map(tf.constant, nodes))
        self.masses = tf.constant(masses)
        if in_variables:
            self.weights = untrained(masses / measure.mass)

    def refresh(self, factors: Sequence[Factor]) -> None:
        """Do nothing, since these nodes do not depend on the features' intervals."""

    def _follows_kernel(self, factors: Sequence[Factor]) -> bool:
        return False

    def integrate(self, values: tf.Tensor) -> tf.Tensor:
        """Return the integrals [...] of functions with values [..., n_1, ..., n_D] at the nodes."""
        return tf.reduce_sum(values * self.masses, range(-len(self.nodes), 0))


def sobol_rule(measure: Measure, count: int) -> tuple[Array, Array]:
    """Return about `count` of Sobol's points [n, D] where a measure is positive, and masses [n]."""
    domain = measure.domain
    box = measure.bounds
    sites_by_axes = [(axes, part) for axes, part in domain.parts() if isinstance(part, Sites)]
    # The points are put on the sites, so only the other axes waste any.
    density = math.prod(sites.volume / sites.bounds.volume for _, sites in sites_by_axes)
    share_inside = domain.volume / box.volume / density
    exponent = round(math.log2(min(count / share_inside, _MAX_SOBOL_POINTS)))
    unit = scipy.stats.qmc.Sobol(box.dim, seed=0).random_base2(exponent)
    points = box.lower + box.extent * unit
    for axes, sites in sites_by_axes:
        points[:, axes] = sites.locations[(unit[:, axes.start] * sites.volume).astype(int)]
    masses = domain.contains(points) * measure.exposure_at(points)
    if not masses.any():
        raise ValueError(
            "The region or its exposure is too sparse for the nodes. Raise `num_nodes`."
        )
    return points[masses > 0], masses[masses > 0] * measure.mass / masses.sum()


def _midpoint_bases(
    measure: Measure, groups: Sequence[Sequence[int]], shape: Sequence[int]
) -> _Bases:
    """Return equal cells, but the sites' own coordinates wherever that takes no more nodes."""
    box = measure.bounds
    bases = measure.whole_axes()
    for group in groups:
        for axis in group:
            edges = np.linspace(box.lower[axis], box.upper[axis], shape[axis] + 1)
            bases[axis] = PiecewiseLagrangeBasis(edges)
    for axes, part in measure.domain.parts():
        if not isinstance(part, Sites):
            continue
        site_axes = range(axes.start, axes.stop)
        if any(set(site_axes) <= set(group) for group in groups):
            bases[axes] = [None] * part.dim
            continue
        for axis, coordinates in zip(site_axes, part.locations.T, strict=True):
            x = np.unique(coordinates)
            if len(x) <= len(bases[axis].nodes):
                margin = box.extent[axis]
                edges = np.r_[x[0] - margin, (x[1:] + x[:-1]) / 2, x[-1] + margin]
                bases[axis] = PiecewiseLagrangeBasis(edges)
                bases[axis].nodes = x
    return bases


class PsiStatistics:
    """
    The means under a rule of functions of the basis b(x) = ⊗ transform_dᵀ Kuf_d(x).

    They are the Ψ and Φ of John and Hensman (2018, eq. 9), whitened and divided by the measure's
    mass. Unless the rule has several members they are products of each factor's own means.

    :ivar psis: for each factor, the mean [M_d, M_d] of b_d b_dᵀ.
    """

    def __init__(
        self, factors: Sequence[Factor], transforms: Sequence[tf.Tensor], rule: QuadratureRule
    ) -> None:
        self.psis: list[tf.Tensor] = []
        self._phis: list[tf.Tensor] = []
        self._priors: list[tf.Tensor] = []
        self._weights = rule.weights
        # b_d at the nodes, by the index of the factor, if the rule couples several.
        self._columns: dict[int, tf.Tensor] = {}
        # These are kept, since the precision and the integral both ask for them.
        self._squares = self._blocks = None

        for index, (factor, transform) in enumerate(zip(factors, transforms, strict=True)):
            if index in rule.members:
                nodes = tf.convert_to_tensor(rule.nodes[rule.members.index(index)])
                others = [i for i in rule.members if i != index]
                weights = tf.reshape(tf.reduce_sum(rule.weights, others), [-1])
                kuf = factor.kuf(nodes)
                if rule.in_variables and factor.is_harmonic:
                    # Within the domain these features do not depend on the kernel.
                    kuf = tf.stop_gradient(kuf)
                psi = tf.matmul(kuf * weights, kuf, transpose_b=True)
                phi = tf.linalg.matvec(kuf, weights)
                prior = tf.reduce_sum(weights * factor.prior(nodes, full_cov=False))
                if others:
                    self._columns[index] = tf.matmul(kuf, transform, transpose_a=True)
            else:
                psi, phi, prior = factor.means(rule.measure.bounds)
            self.psis.append(tf.matmul(transform, tf.matmul(psi, transform), transpose_a=True))
            self._phis.append(tf.reshape(tf.matmul(tf.expand_dims(phi, 0), transform), [-1]))
            self._priors.append(prior)

    def rotate(self, vectors: Sequence[tf.Tensor]) -> None:
        """Become the statistics of the functions vectors_dᵀ b_d."""
        self._squares = self._blocks = None
        self.psis = [tf.transpose(v) @ self.psis[i] @ v for i, v in enumerate(vectors)]
        self._phis = [
            tf.linalg.matvec(tf.transpose(v), self._phis[i]) for i, v in enumerate(vectors)
        ]
        self._columns = {i: column @ vectors[i] for i, column in self._columns.items()}

    def functions(self) -> tf.Tensor:
        """Return the mean of b, [M_1, ..., M_D]."""
        return self._of_product(lambda i: self._phis[i], lambda _, column: column)

    def squares(self, roots: Sequence[tf.Tensor] = ()) -> tf.Tensor:
        """Return the mean square of each entry of b, or of (⊗ roots)ᵀ b, [M_1, ..., M_D]."""
        if roots:
            return self._of_product(
                lambda i: tf.reduce_sum(roots[i] * tf.matmul(self.psis[i], roots[i]), 0),
                lambda i, column: tf.square(column @ roots[i]),
            )
        if self._squares is None:
            self._squares = self._of_product(
                lambda i: tf.linalg.diag_part(self.psis[i]), lambda _, column: tf.square(column)
            )
        return self._squares

    def blocks(self, block: DenseBlock) -> tf.Tensor:
        """Return the mean of b bᵀ within the dense block, [B, K, K]."""
        if self._blocks is None:
            core = self._of_product(lambda i: block.entries(i, self.psis[i]), block.pairs)
            self._blocks = block.to_blocks(core)
        return self._blocks

    def prior(self) -> tf.Tensor:
        """Return the mean of k(x, x). Coupled factors are stationary, so theirs is constant."""
        return math.prod(self._priors)

    def captured(self) -> tf.Tensor:
        """Return the mean of bᵀb, which is the part of k(x, x) that the weights carry."""
        mean = self._of_product(
            lambda i: tf.linalg.trace(self.psis[i])[None],
            lambda _, column: tf.reduce_sum(tf.square(column), axis=1, keepdims=True),
        )
        return tf.reshape(mean, [])

    def square(self, weights: tf.Tensor) -> tf.Tensor:
        """Return the mean of (bᵀ weights)²."""
        indices = range(len(self.psis))
        values = kron_matvec([self._columns.get(i) for i in indices], weights)
        psis = [None if i in self._columns else self.psis[i] for i in indices]
        products = values * kron_matvec(psis, values)
        return tf.reduce_sum(products * (self._weights if self._columns else 1.0))

    def _of_product(
        self, mean: Callable[[int], tf.Tensor], at_nodes: Callable[[int, tf.Tensor], tf.Tensor]
    ) -> tf.Tensor:
        """
        Return the means [K_1, ..., K_D] of the products of one of K_d functions from each factor.

        :param mean: takes a factor's index to its functions' means [K].
        :param at_nodes: takes the index and b_d at the nodes to the functions there [n, K].
        """
        indices = range(len(self.psis))
        if not self._columns:
            return outer([mean(i) for i in indices])
        rows = [
            at_nodes(i, self._columns[i]) if i in self._columns else mean(i)[None] for i in indices
        ]
        return kron_matvec(list(map(tf.transpose, rows)), self._weights)
