"""Evaluating Tucker functions at given points, which is far cheaper if they lie on a lattice."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._checks import Array
from .kronecker import Tucker, contract_rows, kron_matvec

_FLOATS_PER_CHUNK = 2**22
_SPARSEST_LATTICE = 16  # Nodes for each point.


def distinct_rows(X: Array, axes: Sequence[int]) -> tuple[Array, Array]:
    """Rows of `X` that differ on these axes, in their order there, and which one each row is."""
    own = X[:, axes[0]] if len(axes) == 1 else X[:, axes]
    _, first, inverse = np.unique(own, return_index=True, return_inverse=True, axis=0)
    return X[first], inverse.ravel()


class Points:
    """
    Points [N, D], for functions in Tucker form with a factor for each group of axes.

    :param sizes: about how many columns each factor has.
    :ivar on_lattice: whether the points are enough of a lattice to be evaluated as one.
    """

    def __init__(self, X: Array, groups: Sequence[Sequence[int]], sizes: Sequence[int]) -> None:
        self.X, self._sizes, self.on_lattice = X, sizes, False
        if len(groups) > 1 and len(X):
            rows, indices = zip(*(distinct_rows(X, axes) for axes in groups), strict=True)
            shape = [len(own) for own in rows]
            self.on_lattice = math.prod(shape) <= _SPARSEST_LATTICE * len(X)
            self.on_lattice &= np.dot(shape, sizes) <= 8 * _FLOATS_PER_CHUNK
        if self.on_lattice:
            self._rows, self._nodes = list(map(tf.constant, rows)), math.prod(shape)
            self._index = np.ravel_multi_index(indices, shape)

    @property
    def cost(self) -> int:
        """How many values one function takes on the way."""
        return self._nodes if self.on_lattice else len(self.X)

    def _from_lattice(self, function: Tucker) -> tf.Tensor:
        core, columns = function
        batch = core.shape[len(columns) :]
        values = kron_matvec(columns, core)
        return tf.gather(tf.reshape(values, [*batch, -1]), self._index, axis=-1)

    def map(self, function: Callable[[Sequence[tf.Tensor], Any], Any], width: int = 0) -> Any:
        """
        `function(rows, contract)`, which returns a nest of tensors [..., N].

        It is given rows [n_d, D] for each factor, and `contract`, which takes a `Tucker` with its
        columns at those rows to values. A core may have a last axis more, which comes out first.

        :param width: about how many numbers a contraction holds for each point.
        """
        if self.on_lattice:
            return function(self._rows, self._from_lattice)
        size = max(_FLOATS_PER_CHUNK // (width + sum(self._sizes)), 256)
        parts = [
            function([tf.constant(self.X[start : start + size])] * len(self._sizes), contract_rows)
            for start in range(0, max(len(self.X), 1), size)
        ]
        return tf.nest.map_structure(lambda *values: tf.concat(values, axis=-1), *parts)
