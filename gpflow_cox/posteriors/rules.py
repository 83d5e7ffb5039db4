"""Nodes and weights for the factors over which a polygon, sites or an exposure is uneven."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from ..domains._bases import Waves
from ..domains._measure import Measure
from ..integrals.rules import choose_bases, lattice_rule
from .factors import Factor


class Rule(tf.Module):
    """
    A measure, as a rule on the lattice of some factors' nodes. It is exact for Fourier and periodic
    features. Along the other factors the measure is uniform over its bounds.

    :param held: whether it is a model's own, kept in variables so that `refresh` reaches functions
        that are already traced.
    :ivar members: the indices of the factors that have nodes.
    :ivar nodes: for each member, [n, D].
    :ivar weights: they sum to 1, with an axis for each factor, of length 1 if it is no member.
    """

    def __init__(self, factors: Sequence[Factor], measure: Measure, *, held: bool = False) -> None:
        super().__init__()
        self.measure, self.held, uneven = measure, held, set(measure.uneven_axes())
        self.members = tuple(i for i, factor in enumerate(factors) if uneven & set(factor.axes))
        bases = self._choose(factors)
        # Waves follow the features. Panels stay, so that the variables keep their shapes.
        self._panels = tuple(None if isinstance(own, Waves) else own for own in bases)

        def keep(value: Any) -> Any:
            return tf.Variable(value, trainable=False) if held else tf.constant(value)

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
