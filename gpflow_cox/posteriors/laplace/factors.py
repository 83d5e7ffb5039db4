"""A kernel on a grid, as one factor for each group of axes."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from check_shapes import disable_check_shapes
from gpflow.kernels import Constant, Kernel, Product, SquaredExponential, White

from ..._core.checks import require_memory
from ...domains.edges import cartesian
from ...domains.grid import Grid
from ...domains.measure import Measure
from ...kernels.structure import active_axes, is_stationary, leaves
from ...kernels.subclasses import is_stock
from ...linalg.toeplitz import Toeplitz

# The most cells of a dense factor on several axes.
_MAX_COUPLED_CELLS = 4096


class _Part(NamedTuple):
    """A kernel on one factor. If it is spread over several, only one carries its variance."""

    kernel: Kernel
    carries_variance: bool


class GridFactor:
    """
    The parts of a product kernel that lie on some neighbouring axes.

    :ivar size: the number of its cells, n_d.
    :ivar points: the grid's section along those axes, [n_d, D].
    """

    def __init__(self, parts: Sequence[_Part], axes: list[int], grid: Grid) -> None:
        self._parts = parts
        self.axes = axes
        self._axis_mask = np.isin(range(grid.dim), axes).astype(float)
        self._origin = grid.measure.bounds.lower
        self.points = grid.centres(axes)
        self.size = len(self.points)
        steps = np.diff(self.points[:, axes[0]])
        self._is_toeplitz = (
            len(axes) == 1
            and np.allclose(steps, steps[:1], rtol=1e-9, atol=0)
            and all(is_stationary(part.kernel) for part in parts)
            and not any(isinstance(leaf, White) for part in parts for leaf in leaves(part.kernel))
        )

    def _evaluate(
        self, sets: Sequence[tf.Tensor], *, full_cov: bool = True, from_origin: bool = True
    ) -> tf.Tensor:
        """Return the product of the parts on one set of points, or between two."""
        sizes = [tf.shape(X)[0] for X in (sets[0], sets[-1])]
        result = tf.ones(sizes if full_cov else sizes[:1], tf.float64)
        for kernel, carries_variance in self._parts:
            # GPflow's squared distances lose their digits far from zero.
            origin = self._origin if from_origin and is_stationary(kernel) else 0.0
            result *= kernel(*((X - origin) * self._axis_mask for X in sets), full_cov=full_cov)
            if not carries_variance:
                result /= kernel.variance
        return result

    def prior(self, X: tf.Tensor, *, full_cov: bool) -> tf.Tensor:
        """Return the factor at `X`: [N, N], or its diagonal [N]."""
        return self._evaluate([X], full_cov=full_cov)

    def between(self, X: tf.Tensor, X2: tf.Tensor) -> tf.Tensor:
        """Return the factor between two sets of points, [N, N2]."""
        return self._evaluate([X, X2])

    def kuf(self, X: tf.Tensor) -> tf.Tensor:
        """Return the factor between the grid and `X`, [n_d, N]."""
        return self.between(tf.constant(self.points), X)

    def matrix(self) -> tf.Tensor:
        """Return the factor on the grid, [n_d, n_d]."""
        points = tf.constant(self.points)
        if not self._is_toeplitz:
            return tf.ensure_shape(self.prior(points, full_cov=True), [self.size] * 2)
        index = tf.range(self.size)
        row = tf.reshape(self.between(points[:1], points), [self.size])
        return tf.gather(row, tf.abs(index[:, None] - index))


class CirculantFactor(GridFactor):
    """
    A stationary factor on equal cells, which is applied by FFT and never formed.

    :ivar shape: the number of cells on each of its axes.
    """

    def __init__(self, parts: Sequence[_Part], axes: list[int], grid: Grid) -> None:
        super().__init__(parts, axes, grid)
        self.shape = [grid.shape[axis] for axis in axes]
        self.widths = [np.ptp(grid.edges[axis]) / grid.shape[axis] for axis in axes]

    def at_lags(self, max_lags: Sequence[int]) -> tf.Tensor:
        """Return the factor at lags of up to so many cells either way, on each of its axes."""
        pairs = zip(self.widths, max_lags, strict=True)
        steps = [width * np.arange(-max_lag, max_lag + 1) for width, max_lag in pairs]
        lags = cartesian(steps)
        # The lags before the middle are the opposites of those after it.
        later = np.zeros((len(lags) // 2, len(self._axis_mask)))
        later[:, self.axes] = lags[len(lags) // 2 + 1 :]
        origin = tf.zeros([1, len(self._axis_mask)], tf.float64)
        with disable_check_shapes():  # GPflow's checks would take as long as the kernel.
            values = self._evaluate([tf.constant(later), origin], from_origin=False)
            # `White` adds to the variance alone, and not to a covariance at lag 0.
            variance = self._evaluate([origin], full_cov=False, from_origin=False)
        variance = tf.reshape(variance, [1])
        values = tf.reshape(values, [len(later)])
        values = tf.concat([tf.reverse(values, [0]), variance, values], axis=0)
        return tf.reshape(values, [len(step) for step in steps])

    def matrix(self) -> Toeplitz:
        """Return the factor on the grid."""
        return Toeplitz.from_lags(self.at_lags([size - 1 for size in self.shape]))


def _factors_of(kernel: Kernel) -> list[Kernel]:
    """Return the kernels of which this one is the product."""
    if is_stock(kernel, Product):
        return [leaf for part in kernel.kernels for leaf in _factors_of(part)]
    return [kernel]


def coupled_axes(kernel: Kernel, measure: Measure) -> list[list[int]]:
    """Return the finest groups of neighbouring axes over which the kernel is a product."""
    dim = measure.domain.dim
    coupled = [
        active_axes(part, dim)
        for part in _factors_of(kernel)
        if not is_stock(part, SquaredExponential | Constant)
    ]
    coupled += measure.site_groups()
    groups = [[0]]
    for axis in range(1, dim):
        if any(axes and min(axes) < axis <= max(axes) for axes in coupled):
            groups[-1].append(axis)
        else:
            groups.append([axis])
    return groups


def _circulant_obstacle(parts: Sequence[_Part], axes: list[int], grid: Grid) -> str:
    """Return why a factor cannot be applied by FFT, or nothing if it can."""
    if not all(axis in grid.edges for axis in axes):
        return "some of those axes belong to sites"
    if not all(is_stationary(part.kernel) for part in parts):
        return "the kernel is not known to be stationary"
    if not all(grid.has_equal_cells(axis) for axis in axes):
        return "the `edges` on those axes are not equally spaced"
    return ""


def factorise(
    kernel: Kernel, grid: Grid, use_fft: Callable[[Sequence[int]], bool] | None = None
) -> list[GridFactor]:
    """
    Return the finest Kronecker factors. Sites, and the axes that one kernel couples, share one.

    :param use_fft: says from a factor's shape whether to make it circulant, where that is possible.
        Without it all factors are dense.
    """
    kernels = [(part, active_axes(part, grid.dim)) for part in _factors_of(kernel)]
    factors: list[GridFactor] = []
    for group in coupled_axes(kernel, grid.measure):
        shape = [grid.shape[axis] for axis in group]
        parts = [
            _Part(part, carries_variance=min(axes) in group)
            for part, axes in kernels
            if set(axes) & set(group)
        ]
        obstacle = _circulant_obstacle(parts, group, grid)
        if use_fft is not None and use_fft(shape) and not obstacle:
            factors.append(CirculantFactor(parts, group, grid))
            continue
        size = math.prod(shape)
        if is_too_large_to_form(shape):
            reason = f" when {obstacle}" if use_fft is not None else ""
            raise ValueError(
                f"The `kernel` couples axes {group}, which have {size:,} cells together, and at "
                f"most {_MAX_COUPLED_CELLS:,} can share a factor{reason}. Multiply one kernel for "
                "each axis, as in Matern32(active_dims=[0]) * Matern32(active_dims=[1]), or use "
                "fewer cells."
            )
        require_memory(
            16.0 * size**2,
            f"The `kernel` on the {size:,} cells of axes {group}",
            "Lower `grid_shape` there, or use fewer sites.",
        )
        factors.append(GridFactor(parts, group, grid))
    return factors


def is_too_large_to_form(shape: Sequence[int]) -> bool:
    """Return whether a factor on several axes has too many cells for a dense matrix."""
    return math.prod(shape) > max(_MAX_COUPLED_CELLS, *shape)
