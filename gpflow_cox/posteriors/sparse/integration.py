"""Nodes and weights for the factors over which a polygon, sites or an exposure is uneven."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.stats
import tensorflow as tf

from ..._core.checks import Array, require_memory
from ...domains import Sites
from ...domains.measure import Measure
from ...domains.moments import FourierBasis, PiecewiseLagrangeBasis
from ...integrals.rules import choose_bases, lattice_rule
from ...linalg.kronecker import kron_matvec, outer
from .basis import Factor
from .covariance import DenseBlock


class QuadratureRule(tf.Module):
    """
    A measure, as a rule on the lattice of some factors' nodes. It is exact for Fourier and periodic
    features. Along the other factors the measure is uniform over its bounds.

    :param in_variables: whether it is a model's own, kept in variables, to reach functions
        that are already traced.
    :ivar members: the indices of the factors that have nodes.
    :ivar nodes: for each member, [n, D].
    :ivar weights: they sum to 1, with an axis for each factor, of length 1 if it is no member.
    """

    def __init__(
        self, factors: Sequence[Factor], measure: Measure, *, in_variables: bool = False
    ) -> None:
        super().__init__()
        self.measure, self.in_variables, uneven = measure, in_variables, set(measure.uneven_axes())
        self.members = tuple(i for i, factor in enumerate(factors) if uneven & set(factor.axes))
        bases = self._choose(factors)
        # Waves follow the features. Panels stay, so that the variables keep their shapes.
        self._panels = tuple(None if isinstance(own, FourierBasis) else own for own in bases)

        def keep(value: Any) -> Any:
            return tf.Variable(value, trainable=False) if in_variables else tf.constant(value)

        self.nodes, self.weights = [], None
        if self.members:
            nodes, weights = self._compute(factors, bases)
            self.nodes, self.weights = list(map(keep, nodes)), keep(weights)

    def _choose(self, factors: Sequence[Factor]) -> tuple[Any, ...]:
        pairs = [(factors[i].inducing_variable, factors[i].kernel) for i in self.members]
        return tuple(choose_bases(pairs, self.measure))

    def _compute(self, factors: Sequence[Factor], bases: Sequence[Any]) -> Any:
        groups = [factors[i].axes for i in self.members]
        nodes, weights = lattice_rule(self.measure, bases, groups)
        others = tuple(i for i in range(len(factors)) if i not in self.members)
        return nodes, np.expand_dims(weights / self.measure.mass, others)

    def refresh(self, factors: Sequence[Factor]) -> None:
        """Follow the features to their new intervals."""
        if self.weights is None:
            return
        pairs = zip(self._panels, self._choose(factors), strict=True)
        nodes, weights = self._compute(factors, [old or new for old, new in pairs])
        for variable, value in zip([*self.nodes, self.weights], [*nodes, weights], strict=True):
            variable.assign(value)


MAX_LATTICE_AXES = 3  # Of one factor.
_MOST_CANDIDATES = 2**20


def sobol_rule(measure: Measure, count: int) -> tuple[Array, Array]:
    """About `count` of Sobol's points [n, D] where the measure is positive, with their masses."""
    domain, box = measure.domain, measure.bounds
    parts = [(axes, part) for axes, part in domain.parts() if isinstance(part, Sites)]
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
        bases[axis] = PiecewiseLagrangeBasis(
            np.linspace(box.lower[axis], box.upper[axis], shape[axis] + 1)
        )
    for axes, part in measure.domain.parts():
        own = range(axes.start, axes.stop)
        if isinstance(part, Sites) and any(set(own) <= set(group) for group in groups):
            bases[axes] = [None] * part.dim
        elif isinstance(part, Sites):
            for axis, x in zip(own, map(np.unique, part.locations.T), strict=True):
                if len(x) <= len(bases[axis].nodes):
                    bases[axis] = PiecewiseLagrangeBasis(
                        np.r_[
                            x[0] - box.extent[axis], (x[1:] + x[:-1]) / 2, x[-1] + box.extent[axis]
                        ]
                    )
                    bases[axis].nodes = x
    return bases


class MidpointRule(QuadratureRule):
    """
    The midpoint rule on the lattice of all factors, or Sobol's points for a factor of many axes.

    As a `QuadratureRule` its `weights` are a variable, for the Fisher information that a model
    last found.

    :param shape: about how many cells each axis has.
    :ivar masses: with an axis for each factor.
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
        self.measure, self.in_variables, self.members = (
            measure,
            in_variables,
            tuple(range(len(factors))),
        )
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
            nodes, masses = lattice_rule(measure, _bases(measure, groups, shape), groups)
            masses = np.where(masses > 1e-12 * masses.max(), masses, 0.0)
        if len(nodes) == 1:
            nodes, masses = [nodes[0][masses > 0]], masses[masses > 0]
        self.nodes, self.masses = list(map(tf.constant, nodes)), tf.constant(masses)
        if in_variables:
            self.weights = tf.Variable(masses / measure.mass, trainable=False)

    def refresh(self, factors: Sequence[Factor]) -> None:
        """They do not depend on the features' intervals."""

    def integrate(self, values: tf.Tensor) -> tf.Tensor:
        """From values [..., n_1, ..., n_D]."""
        return tf.reduce_sum(values * self.masses, range(-len(self.nodes), 0))


class PsiStatistics:
    """
    Means of functions of b(x) = ⊗ transform_dᵀ Kuf_d(x).

    Unless the rule has several members they are products of each factor's own means.

    :ivar psis: for each factor, the mean of b_d b_dᵀ.
    """

    def __init__(
        self, factors: Sequence[Factor], transforms: Sequence[tf.Tensor], rule: QuadratureRule
    ):
        self.psis: list[tf.Tensor] = []
        self._phis: list[tf.Tensor] = []
        self._priors: list[tf.Tensor] = []
        self._squares = self._blocks = None  # The precision and the integral both ask for them.
        self._weights, self._columns = rule.weights, dict[int, tf.Tensor]()
        for index, (factor, transform) in enumerate(zip(factors, transforms, strict=True)):
            if index in rule.members:
                nodes = tf.convert_to_tensor(rule.nodes[rule.members.index(index)])
                weights = tf.reduce_sum(rule.weights, [i for i in rule.members if i != index])
                weights, kuf = tf.reshape(weights, [-1]), factor.kuf(nodes)
                if rule.in_variables and factor.is_harmonic:
                    kuf = tf.stop_gradient(kuf)  # Within the domain it is free of the kernel.
                psi = tf.matmul(kuf * weights, kuf, transpose_b=True)
                phi = tf.linalg.matvec(kuf, weights)
                prior = tf.reduce_sum(weights * factor.prior(nodes, full_cov=False))
                if len(rule.members) > 1:
                    self._columns[index] = tf.matmul(kuf, transform, transpose_a=True)
            else:
                psi, phi, prior = factor.means(rule.measure.bounds)
            self.psis.append(tf.matmul(transform, tf.matmul(psi, transform), transpose_a=True))
            self._phis.append(tf.reshape(tf.matmul(tf.expand_dims(phi, 0), transform), [-1]))
            self._priors.append(prior)

    def turned(self, vectors: Sequence[tf.Tensor]) -> "PsiStatistics":
        """The same for the functions vectors_dᵀ b_d."""
        new = copy.copy(self)
        new._squares = new._blocks = None
        new.psis = [tf.transpose(v) @ psi @ v for v, psi in zip(vectors, self.psis, strict=True)]
        new._phis = list(map(tf.linalg.matvec, map(tf.transpose, vectors), self._phis))
        new._columns = {i: column @ vectors[i] for i, column in self._columns.items()}
        return new

    def _of_product(
        self, mean: Callable[[int], tf.Tensor], at_nodes: Callable[[int, tf.Tensor], tf.Tensor]
    ) -> tf.Tensor:
        """
        The means [K_1, ..., K_D] of the products of one of K_d functions from each factor.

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

    def functions(self) -> tf.Tensor:
        """Of b."""
        return self._of_product(self._phis.__getitem__, lambda _, column: column)

    def squares(self, roots: Sequence[tf.Tensor] = ()) -> tf.Tensor:
        """Of the square of each entry of b, or of (⊗ roots)ᵀ b."""
        if not roots:
            if self._squares is None:
                self._squares = self._of_product(
                    lambda i: tf.linalg.diag_part(self.psis[i]), lambda _, column: tf.square(column)
                )
            return self._squares
        return self._of_product(
            lambda i: tf.reduce_sum(roots[i] * tf.matmul(self.psis[i], roots[i]), 0),
            lambda i, column: tf.square(column @ roots[i]),
        )

    def blocks(self, dense_block: DenseBlock) -> tf.Tensor:
        """Of b bᵀ within each block of the dense_block, [B, K, K]."""
        if self._blocks is None:
            core = self._of_product(
                lambda i: dense_block.entries(i, self.psis[i]), dense_block.pairs
            )
            self._blocks = dense_block.to_blocks(core)
        return self._blocks

    def prior(self) -> tf.Tensor:
        """Of k(x, x). Factors that share a rule are stationary, so theirs is constant."""
        return math.prod(self._priors)

    def captured(self) -> tf.Tensor:
        """Of bᵀb."""
        mean = self._of_product(
            lambda i: tf.linalg.trace(self.psis[i])[None],
            lambda _, column: tf.reduce_sum(tf.square(column), axis=1, keepdims=True),
        )
        return tf.reshape(mean, [])

    def square(self, weights: tf.Tensor) -> tf.Tensor:
        """Of (bᵀ weights)²."""
        indices = range(len(self.psis))
        values = kron_matvec([self._columns.get(i) for i in indices], weights)
        images = kron_matvec(
            [None if i in self._columns else self.psis[i] for i in indices], values
        )
        return tf.reduce_sum(values * images * (self._weights if self._columns else 1.0))
