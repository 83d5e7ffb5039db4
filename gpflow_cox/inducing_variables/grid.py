"""Inducing points on a grid, for a kernel that is a product over its axes."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from gpflow.inducing_variables import InducingPoints
from gpflow.kernels import Kernel, Product, SquaredExponential

from .._core.checks import Array
from ..domains.edges import cartesian
from ..kernels.structure import active_axes, is_stationary, on_separate_axes
from ..kernels.subclasses import is_stock


class InducingGrid(InducingPoints):
    """
    Inducing points at every combination of some coordinates on each axis. They cannot be trained.

    :param coordinates: the coordinates [M_d] on each axis. The last axis varies fastest in `Z`.
    """

    def __init__(self, coordinates: Sequence[Array]) -> None:
        # GPflow makes a parameter of the points that it is given, so it gets a stand-in.
        super().__init__(np.zeros((1, len(coordinates))))
        self.Z = tf.constant(cartesian(coordinates))
        self._sizes = tuple(len(values) for values in coordinates)

    @staticmethod
    def suits(kernel: Kernel, dim: int) -> bool:
        """Return whether Kuu on a grid is a Kronecker product of a matrix for each axis."""
        factors = _factors(kernel)
        splits_by_axis = (
            is_stock(factor, SquaredExponential) or len(active_axes(factor, dim)) == 1
            for factor in factors
        )
        return is_stationary(kernel) and on_separate_axes(factors, dim) and all(splits_by_axis)

    def separate_pairs(self, kernel: Kernel, dim: int) -> list[tuple[InducingPoints, Kernel]]:
        """Return, for each axis that the kernel reads, a line of the points and its factor."""
        pairs = []
        for factor in _factors(kernel):
            axes = active_axes(factor, dim)
            for index, axis in enumerate(axes):
                line: InducingPoints = copy.copy(self)
                stride = math.prod(self._sizes[axis + 1 :])
                line.Z = self.Z[: stride * self._sizes[axis] : stride]
                pairs.append((line, _along_axis(factor, axes, index) if len(axes) > 1 else factor))
        return pairs


def _factors(kernel: Kernel) -> list[Kernel]:
    return list(kernel.kernels) if is_stock(kernel, Product) else [kernel]


def _along_axis(kernel: SquaredExponential, axes: list[int], index: int) -> Kernel:
    """Return a squared exponential's factor along `axes[index]`. The first carries the variance."""
    factor = copy.copy(kernel)
    factor.active_dims = [axes[index]]
    factor.lengthscales = tf.broadcast_to(kernel.lengthscales, [len(axes)])[index]
    if index == 0:
        factor.variance = tf.convert_to_tensor(kernel.variance)
    else:
        factor.variance = tf.ones([], tf.float64)
    return factor
