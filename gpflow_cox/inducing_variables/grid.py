"""Inducing points on a grid, for a kernel that is a product over its axes."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.inducing_variables import InducingPoints
from gpflow.kernels import Kernel, Product, SquaredExponential

from .._core.checks import Array
from ..domains.edges import cartesian
from ..kernels.structure import active_axes, is_stationary, on_separate_axes


def _parts(kernel: Kernel) -> list[Kernel]:
    return list(kernel.kernels) if isinstance(kernel, Product) else [kernel]


def _section(kernel: SquaredExponential, axes: list[int], index: int) -> Kernel:
    """The factor along one of its axes. The first carries the variance."""
    part: Any = copy.copy(kernel)
    part.active_dims = [axes[index]]
    part.lengthscales = tf.broadcast_to(kernel.lengthscales, [len(axes)])[index]
    part.variance = tf.ones([], tf.float64) if index else tf.convert_to_tensor(kernel.variance)
    return part


class InducingGrid(InducingPoints):
    """Every combination of some coordinates on each axis. The points cannot be trained."""

    def __init__(self, coordinates: Sequence[Array]) -> None:
        super().__init__(np.zeros((1, len(coordinates))))
        self.Z, self._sizes = tf.constant(cartesian(coordinates)), tuple(map(len, coordinates))

    @staticmethod
    def suits(kernel: Kernel, dim: int) -> bool:
        """Whether Kuu on a grid is a Kronecker product of a matrix for each axis."""
        splits = (
            type(part) is SquaredExponential or len(active_axes(part, dim)) == 1
            for part in _parts(kernel)
        )
        return is_stationary(kernel) and on_separate_axes(_parts(kernel), dim) and all(splits)

    def separate_pairs(self, kernel: Kernel, dim: int) -> list[tuple[InducingPoints, Kernel]]:
        """For each axis that the kernel reads, a line of the points and the kernel's factor."""
        pairs = []
        for part in _parts(kernel):
            for index, axis in enumerate(axes := active_axes(part, dim)):
                line: Any = copy.copy(self)
                stride = int(np.prod(self._sizes[axis + 1 :]))
                line.Z = self.Z[: stride * self._sizes[axis] : stride]
                pairs.append((line, _section(part, axes, index) if len(axes) > 1 else part))
        return pairs
