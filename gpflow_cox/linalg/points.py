"""Evaluating Tucker functions at given points, which is far cheaper if they lie on a lattice."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias, TypeVar

import numpy as np
import tensorflow as tf

from .._core.arrays import distinct_combinations, distinct_rows, row_slices
from .._core.checks import Array
from .chunks import floats_per_chunk
from .kronecker import Tucker, contract_rows, kron_matvec, row_kron

_MIN_POINTS_PER_CHUNK = 256
# A lattice is used if its columns have so few entries, and it has so few nodes for each point.
_MAX_COLUMN_ENTRIES = 2**24
_MAX_NODES_PER_POINT = 16

# It takes a function in Tucker form to its values at the points.
Contraction: TypeAlias = Callable[[Tucker], tf.Tensor]
_Nest = TypeVar("_Nest")


def _runs(count: int) -> Iterator[list[slice]]:
    """Yield the ways to cut `count` factors into two or more runs, the finest first."""
    for num_cuts in range(count - 1, 0, -1):
        for cuts in itertools.combinations(range(1, count), num_cuts):
            yield [slice(*ends) for ends in itertools.pairwise((0, *cuts, count))]


class Points:
    """
    Points [N, D], for functions in Tucker form with a factor for each group of axes.

    Neighbouring factors may share an axis of the lattice, as those of sites do in sites x time.

    :param groups: the axes of each factor.
    :param sizes: about how many columns each factor has.
    :ivar on_lattice: whether the points are enough of a lattice to be evaluated as one.
    :ivar cost: how many values one function takes on the way.
    """

    def __init__(self, X: Array, groups: Sequence[Sequence[int]], sizes: Sequence[int]) -> None:
        self.X = X
        self._sizes = sizes
        self.on_lattice = False
        self.cost = len(X)
        if len(groups) > 1 and len(X):
            self._find_lattice(groups)

    def _find_lattice(self, groups: Sequence[Sequence[int]]) -> None:
        """Take on the finest lattice that holds the points and is small enough, if there is one."""
        X = self.X
        codes = [distinct_rows(X, axes)[1] for axes in groups]
        if any(code.max() >= len(X) / 2 for code in codes):
            return
        for runs in _runs(len(groups)):
            firsts, indices = zip(*(distinct_combinations(codes[run]) for run in runs), strict=True)
            shape = [len(first) for first in firsts]
            num_nodes = math.prod(shape)
            entries = np.dot(shape, [math.prod(self._sizes[run]) for run in runs])
            if num_nodes <= _MAX_NODES_PER_POINT * len(X) and entries <= _MAX_COLUMN_ENTRIES:
                self.on_lattice = True
                self.cost = num_nodes
                self._runs = runs
                self._index = np.ravel_multi_index(indices, shape)
                pairs = zip(firsts, runs, strict=True)
                self._rows = [tf.constant(X[first]) for first, run in pairs for _ in groups[run]]
                return

    def _from_lattice(self, function: Tucker) -> tf.Tensor:
        core, columns = function
        batch = core.shape[len(columns) :]
        matrices = [row_kron(columns[run]) for run in self._runs]
        core = tf.reshape(core, [*(matrix.shape[1] for matrix in matrices), *batch])
        on_nodes = tf.reshape(kron_matvec(matrices, core), [*batch, -1])
        return tf.gather(on_nodes, self._index, axis=-1)

    def map(
        self, function: Callable[[Sequence[tf.Tensor], Contraction], _Nest], width: int = 0
    ) -> _Nest:
        """
        Return `function(rows, contract)`, which is a nest of tensors [..., N].

        It is given rows [n_d, D] for each factor, and `contract`, which takes a `Tucker` with its
        columns at those rows to values. A core may have a last axis more, which comes out first.

        :param width: about how many numbers a contraction holds for each point.
        """
        if self.on_lattice:
            return function(self._rows, self._from_lattice)
        # Without a gradient there is room for more.
        size = max(2 * floats_per_chunk() // (width + sum(self._sizes)), _MIN_POINTS_PER_CHUNK)
        parts = [
            function([tf.constant(self.X[rows])] * len(self._sizes), contract_rows)
            for rows in row_slices(len(self.X), size)
        ]
        return tf.nest.map_structure(lambda *values: tf.concat(values, axis=-1), *parts)
