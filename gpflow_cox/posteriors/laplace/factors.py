"""A kernel on a grid, as one factor for each group of axes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.kernels import Constant, Kernel, Product, SquaredExponential, White

from ..._memory import require_memory
from ...domains._tiling import Tiling
from ...kernels._structure import active_axes, is_stationary, leaves

_LARGEST_GROUP = 4096  # Cells on several axes that a kernel couples.


class _Part(NamedTuple):
    """A kernel, or its section along some axes, of which only one carries the variance."""

    kernel: Kernel
    carries_variance: bool


class GridFactor:
    """
    The parts of a product kernel that lie on some neighbouring axes.

    :ivar points: the grid's section along those axes, [n_d, D].
    """

    def __init__(self, parts: Sequence[_Part], axes: list[int], tiling: Tiling) -> None:
        self._parts, self.axes = parts, axes
        self._own = np.isin(range(tiling.dim), axes).astype(float)
        self._origin = tiling.measure.bounds.lower
        self.points = tiling.centres(axes)
        self.size = len(self.points)
        steps = np.diff(self.points[:, axes[0]])
        self._is_toeplitz = (
            len(axes) == 1
            and np.allclose(steps, steps[:1], rtol=1e-9, atol=0)
            and all(is_stationary(part.kernel) for part in parts)
            and not any(isinstance(leaf, White) for part in parts for leaf in leaves(part.kernel))
        )

    def _evaluate(self, sets: Sequence[tf.Tensor], full_cov: bool) -> tf.Tensor:
        sizes = [tf.shape(X)[0] for X in (sets[0], sets[-1])]
        result = tf.ones(sizes if full_cov else sizes[:1], tf.float64)
        for kernel, carries_variance in self._parts:
            # GPflow's squared distances lose their digits far from zero.
            origin = self._origin if is_stationary(kernel) else 0.0
            result *= kernel(*((X - origin) * self._own for X in sets), full_cov=full_cov)
            if not carries_variance:
                result /= kernel.variance
        return result

    def prior(self, X: tf.Tensor, *, full_cov: bool) -> tf.Tensor:
        """The factor at `X`: [N, N], or its diagonal [N]."""
        return self._evaluate([X], full_cov)

    def between(self, X: tf.Tensor, X2: tf.Tensor) -> tf.Tensor:
        """The factor between two sets of points, [N, N2]."""
        return self._evaluate([X, X2], True)

    def kuf(self, X: tf.Tensor) -> tf.Tensor:
        """The factor between the grid and `X`, [n_d, N]."""
        return self.between(tf.constant(self.points), X)

    def matrix(self) -> tf.Tensor:
        """The factor on the grid, [n_d, n_d]."""
        points = tf.constant(self.points)
        if not self._is_toeplitz:
            return tf.ensure_shape(self.prior(points, full_cov=True), [self.size] * 2)
        index = tf.range(self.size)
        row = tf.reshape(self.between(points[:1], points), [self.size])
        return tf.gather(row, tf.abs(index[:, None] - index))


def _factors_of(kernel: Kernel) -> list[Kernel]:
    if isinstance(kernel, Product):
        return [leaf for part in kernel.kernels for leaf in _factors_of(part)]
    return [kernel]


def factorise(kernel: Kernel, tiling: Tiling) -> list[GridFactor]:
    """The finest Kronecker factors. Sites, and the axes that one kernel couples, share a factor."""
    parts = [(part, active_axes(part, tiling.dim)) for part in _factors_of(kernel)]
    coupled = [
        axes for part, axes in parts if type(part) not in (SquaredExponential, Constant) and axes
    ]
    together = [range(own.start, own.stop) for own, _ in tiling.sites]
    groups = [[0]]
    for axis in range(1, tiling.dim):
        if any(min(axes) < axis <= max(axes) for axes in (*coupled, *together)):
            groups[-1].append(axis)
        else:
            groups.append([axis])

    factors = []
    for group in groups:
        size = math.prod(sizes := [tiling.shape[axis] for axis in group])
        if size > max(_LARGEST_GROUP, *sizes):
            raise ValueError(
                f"The `kernel` couples axes {group}, which have {size:,} cells together, and at "
                f"most {_LARGEST_GROUP:,} can share a factor. Multiply one kernel for each axis, "
                "as in Matern32(active_dims=[0]) * Matern32(active_dims=[1]), or use fewer cells."
            )
        require_memory(
            16.0 * size**2,
            f"The `kernel` on the {size:,} cells of axes {group}",
            "Lower `grid_shape` there, or use fewer sites.",
        )
        own = [_Part(part, min(axes) in group) for part, axes in parts if set(axes) & set(group)]
        factors.append(GridFactor(own, group, tiling))
    return factors
