"""
Two real trigonometric polynomials at many scattered points, on the CPU.

This is a type-2 non-uniform FFT whose gradient is the type-1 transform. Such a transform
divides by the spectrum of a spreading kernel, moves to a fine grid, and interpolates with the
kernel. Our polynomials are in Tucker form, so the first two steps are one small matrix for each
axis, applied in TensorFlow, and only over the part of the period that holds points. FINUFFT does
the last step, for both polynomials at once as the two parts of one complex grid.

`tiled_nufft.py` does the same in TensorFlow's operations alone.
"""

import functools
import math
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import finufft
import numpy as np
import tensorflow as tf

from .._core.checks import Array
from .._core.graphs import custom_gradient, numpy_function
from .kronecker import Tucker, kron_matvec

MAX_DIM = 3

# The cells beyond the outermost point. FINUFFT's kernels span at most 16.
_MARGIN = 9
# FINUFFT needs twice the kernel's span.
_MIN_CELLS = 32
_POINTS_PER_THREAD = 20_000
# From so many points on they outgrow the cache, and interpolating to them takes most of the time.
_MANY_POINTS = 50_000
# For many points: from so many to each node on, this oversampling repays its finer grid with a
# narrower kernel. On three axes that spans 8 or 10 cells, in place of 12.
_FINER_GRIDS = ((1.0, 2.0), (0.03, 1.4))
# Many points are sorted into at most so many bins, which NumPy does in linear time.
_MAX_BINS = 2**16 - 1


class _Accuracy(NamedTuple):
    oversampling: float
    tolerance: float


def _accuracy(num_nodes: Sequence[int], num_points: int = 0, *, precise: bool) -> _Accuracy:
    """Return a coarse grid and a wide kernel, unless the interpolation costs more than the grid."""
    if len(num_nodes) == 1:
        wanted = _Accuracy(2.0, 1e-12)
    elif precise:
        wanted = _Accuracy(1.5, 1e-10)
    else:
        wanted = _Accuracy(1.25, 1e-8 if len(num_nodes) == 2 else 1e-7)
        if num_points >= _MANY_POINTS:
            density = num_points / math.prod(num_nodes)
            finer = [oversampling for least, oversampling in _FINER_GRIDS if density >= least]
            wanted = wanted._replace(oversampling=max(finer, default=wanted.oversampling))
    # A point's place among the cells is itself rounded. FINUFFT 2.6 refuses to promise less error.
    rounding = wanted.oversampling * sum(num_nodes) * np.finfo(float).eps
    least = 10.0 ** math.ceil(math.log10(rounding))
    return wanted._replace(tolerance=max(wanted.tolerance, least))


def _interpolator(shape: Sequence[int], cells: Array, accuracy: _Accuracy) -> finufft.Plan:
    """Return FINUFFT's interpolation from a periodic grid to points [N, D], given in cells."""
    plan = finufft.Plan(
        nufft_type=2,
        n_modes_or_dim=tuple(shape),
        eps=accuracy.tolerance,
        upsampfac=accuracy.oversampling,
        spreadinterponly=1,
        nthreads=1 if len(cells) < 2 * _POINTS_PER_THREAD else 0,
    )
    plan.setpts(*np.ascontiguousarray((2 * np.pi * cells / shape - np.pi).T))
    return plan


@functools.cache
def _kernel_samples(dim: int, accuracy: _Accuracy) -> tuple[Array, Array]:
    """Return offsets in cells and quadrature weights of FINUFFT's kernel, by spreading a point."""
    offsets = []
    weights = []
    shifts = (np.arange(4) + 0.5) / 4
    for position in _MIN_CELLS / 2 + shifts:
        plan = _interpolator([_MIN_CELLS] * dim, np.full((1, dim), position), accuracy)
        profile = plan.execute_adjoint(np.ones(1, complex)).real.reshape(_MIN_CELLS, -1).sum(axis=1)
        offsets.append(np.arange(_MIN_CELLS) - position)
        weights.append(profile / profile.sum() ** (1 - 1 / dim) / len(shifts))
    return np.concatenate(offsets), np.concatenate(weights)


def _cells_per_period(num_nodes: int, accuracy: _Accuracy) -> int:
    return max(math.ceil(accuracy.oversampling * num_nodes), _MIN_CELLS)


def grid_size(num_nodes: Sequence[int]) -> int:
    """Return the most cells of these polynomials' training grid, unless the points are many."""
    accuracy = _accuracy(num_nodes, precise=False)
    return math.prod(_cells_per_period(n, accuracy) for n in num_nodes)


def _spatial_order(points: Array) -> Array | slice:
    """Return an order in which neighbours are together, which spares FINUFFT many cache misses."""
    if len(points) < _MANY_POINTS:
        return slice(None)
    num_bins = int(_MAX_BINS ** (1 / points.shape[1]))
    keys = np.zeros(len(points), np.uint16)
    for x in points.T:
        shares = (x - x.min()) / (np.ptp(x) or 1)
        keys = keys * num_bins + (shares * (num_bins - 1)).astype(np.uint16)
    return np.argsort(keys, kind="stable")


def expand(matrices: Sequence[tf.Tensor], core: tf.Tensor) -> tf.Tensor:
    """
    Return `kron_matvec(matrices, core)`, starting from the end whose factor is smaller.

    A smooth axis has few functions and wide padding, so it tends to shrink where the others grow.
    """
    if len(matrices) <= 2 or core.shape[0] <= core.shape[-1]:
        return kron_matvec(matrices, core)
    for matrix in reversed(matrices):
        # Each product consumes the last axis and puts the new one first.
        core = tf.matmul(matrix, tf.reshape(core, [-1, matrix.shape[1]]), transpose_b=True)
    return tf.reshape(core, [tf.shape(matrix)[0] for matrix in matrices])


class _Layout:
    """The fine grid for given phases, and the matrices that take values at the nodes to it."""

    def __init__(self, phases: Array, num_nodes: Sequence[int], accuracy: _Accuracy) -> None:
        offsets, weights = _kernel_samples(len(num_nodes), accuracy)
        self.matrices: list[Array] = []
        cells = np.empty_like(phases)
        for axis, count in enumerate(num_nodes):
            period = _cells_per_period(count, accuracy)
            position = phases[:, axis] * period
            first = math.floor(position.min()) - _MARGIN
            size = min(max(math.ceil(position.max()) + _MARGIN - first, _MIN_CELLS), period)
            cells[:, axis] = (position - first) % period

            angles = 2 * np.pi * np.arange(count // 2 + 1) / period
            spectrum = np.cos(np.outer(angles, offsets)) @ weights
            waves = np.exp(-1j * np.outer(first + np.arange(size), angles))
            self.matrices.append(np.fft.irfft(waves / spectrum, count))
        self.plan = _interpolator([len(matrix) for matrix in self.matrices], cells, accuracy)


class NonUniformFFT:
    """
    A function that evaluates trigonometric polynomials at fixed points.

    :param points: [N, D], with N ≥ 1 and D ≤ MAX_DIM.
    :param num_nodes: on each axis, 2 · degree + 1. A polynomial is given by its values at that
        many equally spaced nodes, the first at the start of the period.
    :param precise: trade speed for errors near 1e-10, where those of training are below 1e-6.
    """

    def __init__(self, points: Array, num_nodes: Sequence[int], *, precise: bool = False) -> None:
        self._points = points
        self._order = _spatial_order(points)
        self._num_nodes = tuple(num_nodes)
        self._precise = precise
        self._lock = threading.Lock()
        self._cached: tuple[bytes, _Layout] | None = None

    def __reduce__(self) -> tuple[Callable, tuple]:
        # FINUFFT's plan is a C pointer, so a copy makes its own.
        rebuild = functools.partial(NonUniformFFT, precise=self._precise)
        return rebuild, (self._points, self._num_nodes)

    def __call__(
        self, periods: tf.Tensor, first: Tucker, second: Sequence[Tucker]
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """
        Return the values [N] of the first polynomial, and of the second, which is a sum of terms.

        :param periods: [2, D], the start and length of each axis's period. It is a tensor so that
            a traced function follows when it changes. It gets no gradient.
        """
        dtypes = [tf.float64] * len(self._num_nodes)
        periods = tf.stop_gradient(periods)
        matrices = tf.nest.flatten(numpy_function(self._matrices, [periods], dtypes))
        for matrix, count in zip(matrices, self._num_nodes, strict=True):
            matrix.set_shape([None, count])

        def on_grid(function: Tucker) -> tf.Tensor:
            core, columns = function
            if len(columns) == 1:
                return kron_matvec(matrices, kron_matvec(columns, core))
            return expand(list(map(tf.matmul, matrices, columns)), core)

        @custom_gradient
        def interpolate(real: tf.Tensor, imag: tf.Tensor) -> tuple[tuple, Callable]:
            def gradient(*upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                arguments = [periods, tf.complex(*upstream)]
                grid = numpy_function(self._spread, arguments, tf.complex128)
                grid.set_shape(real.shape)
                return tf.math.real(grid), tf.math.imag(grid)

            arguments = [periods, tf.complex(real, imag)]
            values = numpy_function(self._interpolate, arguments, tf.complex128)
            values.set_shape([len(self._points)])
            return (tf.math.real(values), tf.math.imag(values)), gradient

        return interpolate(on_grid(first), tf.add_n(list(map(on_grid, second))))

    def _layout(self, periods: Array) -> _Layout:
        """Return the layout for these periods, which is kept until they change."""
        if self._cached is None or self._cached[0] != periods.tobytes():
            start, length = periods
            accuracy = _accuracy(self._num_nodes, len(self._points), precise=self._precise)
            phases = (self._points[self._order] - start) / length
            layout = _Layout(phases, self._num_nodes, accuracy)
            self._cached = periods.tobytes(), layout
        return self._cached[1]

    def _matrices(self, periods: Array) -> list[Array]:
        with self._lock:
            # Copies, because TensorFlow may reuse the buffers it is handed.
            return [matrix.copy() for matrix in self._layout(periods).matrices]

    def _interpolate(self, periods: Array, grid: Array) -> Array:
        values = np.empty(len(self._points), complex)
        with self._lock:
            values[self._order] = self._layout(periods).plan.execute(grid)
        return values

    def _spread(self, periods: Array, values: Array) -> Array:
        with self._lock:
            return self._layout(periods).plan.execute_adjoint(values[self._order])
