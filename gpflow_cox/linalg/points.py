"""Evaluating Tucker functions at given points, which is far cheaper if they lie on a lattice."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from .._core.arrays import distinct_combinations, distinct_rows
from .._core.checks import Array
from .kronecker import Tucker, contract_rows, kron_matvec, row_kron

_FLOATS_PER_CHUNK = 2**22
_MOST_ENTRIES = 2**24  # Of the columns on a lattice.
_SPARSEST_LATTICE = 16  # Nodes for each point.


def _runs(count: int) -> Iterator[list[slice]]:
    """The ways to cut `count` factors into two or more runs, the finest first."""
    for num_cuts in range(count - 1, 0, -1):
        for cuts in itertools.combinations(range(1, count), num_cuts):
            yield list(map(slice, (0, *cuts), (*cuts, count)))


class Points:
    """
    Points [N, D], for functions in Tucker form with a factor for each group of axes.

    Neighbouring factors may share an axis of the lattice, as those of sites do in sites x time.

    :param sizes: about how many columns each factor has.
    :ivar on_lattice: whether the points are enough of a lattice to be evaluated as one.
    :ivar cost: how many values one function takes on the way.
    """

    def __init__(self, X: Array, groups: Sequence[Sequence[int]], sizes: Sequence[int]) -> None:
        self.X, self._sizes, self.on_lattice, self.cost = X, sizes, False, len(X)
        codes = [distinct_rows(X, axes)[1] for axes in groups] if len(groups) > 1 else []
        if not len(X) or any(code.max() >= len(X) / 2 for code in codes):
            return
        for runs in _runs(len(groups)):
            firsts, indices = zip(*(distinct_combinations(codes[run]) for run in runs), strict=True)
            shape = [len(first) for first in firsts]
            entries = np.dot(shape, [math.prod(sizes[run]) for run in runs])
            if math.prod(shape) <= _SPARSEST_LATTICE * len(X) and entries <= _MOST_ENTRIES:
                self.on_lattice, self.cost, self._runs = True, math.prod(shape), runs
                self._index = np.ravel_multi_index(indices, shape)
                pairs = zip(firsts, runs, strict=True)
                self._rows = [tf.constant(X[first]) for first, run in pairs for _ in sizes[run]]
                return

    def _from_lattice(self, function: Tucker) -> tf.Tensor:
        core, columns = function
        batch, matrices = core.shape[len(columns) :], [row_kron(columns[r]) for r in self._runs]
        core = tf.reshape(core, [*(matrix.shape[1] for matrix in matrices), *batch])
        return tf.gather(
            tf.reshape(kron_matvec(matrices, core), [*batch, -1]), self._index, axis=-1
        )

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
