"""Means over a measure of the basis functions and their products."""

import copy
import math
from collections.abc import Callable, Sequence

import tensorflow as tf

from ..linalg.kronecker import kron_matvec, outer
from .factors import Factor
from .precision import Head
from .rules import Rule


class Means:
    """
    Means of functions of b(x) = ⊗ transform_dᵀ Kuf_d(x).

    Unless the rule has several members they are products of each factor's own means.

    :ivar psis: for each factor, the mean of b_d b_dᵀ.
    """

    def __init__(self, factors: Sequence[Factor], transforms: Sequence[tf.Tensor], rule: Rule):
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
                if rule.held and factor.is_harmonic:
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

    def turned(self, vectors: Sequence[tf.Tensor]) -> "Means":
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

    def blocks(self, head: Head) -> tf.Tensor:
        """Of b bᵀ within each block of the head, [B, K, K]."""
        if self._blocks is None:
            core = self._of_product(lambda i: head.entries(i, self.psis[i]), head.pairs)
            self._blocks = head.to_blocks(core)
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
