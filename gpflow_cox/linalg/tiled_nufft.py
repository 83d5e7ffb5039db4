"""
The non-uniform FFT of `nufft.py` in TensorFlow's operations, for any device and for XLA.

On each axis an FFT takes the polynomials to a fine grid, divided by the spectrum of the kernel
exp(β √(1 − z²)) − 1, after Barnett, Magland and af Klinteberg (2019). The kernel then interpolates
to the points, and the gradient spreads from them.

Gathering the cells around each point would move thousands of numbers for it. So the grid is cut
into tiles, and the points of a tile into groups. A group gathers one block, the tile with the cells
that its kernels reach, and is interpolated by one matrix product.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import tensorflow as tf

from .._core.checks import Array
from .._core.devices import device_capacity, working_device
from .._core.graphs import custom_gradient, is_traced_for_xla
from .chunks import floats_per_chunk
from .kronecker import Tucker, row_kron
from .nufft import expand

MAX_DIM = 4

# The two polynomials share their points' weights.
_NUM_POLYNOMIALS = 2
_GROUP_SIZES = (4, 8, 16, 32, 64, 128)
# What these steps cost on a CPU, in multiply-adds of a matrix product: moving a number of a block,
# finding a weight, placing a point in its group, and writing a number of the grid.
_COST_OF_MOVE = 12
_COST_OF_WEIGHT = 50
_COST_OF_SORT = 1000
_COST_OF_CELL = 100
# A gradient holds so many copies of each polynomial's grid, and may fill this share of the memory.
_COPIES_OF_GRID = 4
_MAX_SHARE_OF_MEMORY = 0.5
# Gauss–Legendre nodes that give the widest kernel's spectrum to the last digits.
_NUM_SPECTRUM_NODES = 100


class _Kernel(NamedTuple):
    """
    The interpolating kernel, with the grid that suits it.

    :ivar oversampling: the fewest cells for each node.
    :ivar tile: the cells along a side of a tile.
    :ivar block: the cells along a side of a block, which is a multiple of `tile`.
    """

    oversampling: float
    tile: int
    block: int

    @property
    def width(self) -> int:
        """The most cells that a kernel can span, if it is to stay in the block."""
        return self.block - self.tile + 1

    def __call__(self, distances: tf.Tensor) -> tf.Tensor:
        """Return the kernel at distances in cells."""
        radius = self.width / 2
        # This slope puts the edge of the spectrum just short of the first alias.
        slope = 0.98 * np.pi * (2 - 1 / self.oversampling)
        # TensorFlow would turn a subtraction of 1 into `expm1`, which is several times slower.
        return -1 + tf.exp(slope * tf.sqrt(tf.nn.relu(radius**2 - tf.square(distances))))


def _choose_kernel(dim: int, *, precise: bool) -> _Kernel:
    """Return a kernel that is as accurate as the one that `nufft.py` asks of FINUFFT."""
    if dim == 1:
        return _Kernel(2.0, 14, 28)
    if precise:
        return _Kernel(1.5, 7, 21)
    return {2: _Kernel(1.5, 11, 22), 3: _Kernel(1.4, 5, 15), 4: _Kernel(1.7, 4, 12)}[dim]


def _cells_per_period(num_nodes: int, kernel: _Kernel) -> int:
    return scipy.fft.next_fast_len(math.ceil(kernel.oversampling * num_nodes))


def _refine(values: tf.Tensor, kernel: _Kernel) -> tf.Tensor:
    """Return the cells [R, C] of a period, from which the kernel interpolates values [R, nodes]."""
    num_nodes = values.shape[1]
    period = _cells_per_period(num_nodes, kernel)
    frequencies = np.arange(num_nodes // 2 + 1)
    # The substitution of a sine removes the root's kinks from the ends of the integral.
    nodes, weights = np.polynomial.legendre.leggauss(_NUM_SPECTRUM_NODES)
    distances = kernel.width / 2 * np.sin(np.pi / 2 * nodes)
    weights *= np.pi / 4 * kernel.width * np.cos(np.pi / 2 * nodes)
    with tf.init_scope():
        weights *= kernel(tf.constant(distances)).numpy()
    spectrum = np.cos(2 * np.pi / period * np.outer(frequencies, distances)) @ weights

    # Each positive frequency also stands for its negative.
    gains = np.where(frequencies, 2, 1) * period / num_nodes / spectrum
    coefficients = tf.signal.fft(tf.complex(values, tf.zeros_like(values)))[:, : len(gains)] * gains
    return tf.math.real(tf.signal.ifft(tf.pad(coefficients, [[0, 0], [0, period - len(gains)]])))


def _ceil_divide(count: tf.Tensor | int, size: int) -> tf.Tensor | int:
    return (count + size - 1) // size


class _Tiling:
    """
    Points in groups that each lie in one tile, with the interpolation to them and its adjoint.

    XLA needs sizes that are known beforehand, so there the grid covers whole periods, and there is
    room for as many groups as there could be. Otherwise the sizes follow the points.

    :param positions: [N, D], in cells from the start of each period.
    :param periods: the cells in each period.
    :ivar cells: for each axis, which cell of the period each cell of the grid is.
    """

    def __init__(
        self, positions: tf.Tensor, periods: Sequence[int], kernel: _Kernel, group_size: int
    ) -> None:
        self._kernel = kernel
        self._group_size = group_size
        self._dim = len(periods)
        # Blocks are matrices, with these first axes down the rows.
        self._num_row_axes = min(self._dim - 1, 2)

        # From here on a point's position is that of the first cell that its kernel can reach.
        positions -= kernel.width / 2 - 1
        first = tf.floor(tf.reduce_min(positions, axis=0))
        positions = (positions - first) % np.array(periods, float)
        tiles = tf.cast(tf.floor(positions), tf.int32) // kernel.tile
        most_tiles = [_ceil_divide(period, kernel.tile) for period in periods]
        is_static = is_traced_for_xla()
        num_tiles = most_tiles if is_static else tf.unstack(tf.reduce_max(tiles, axis=0) + 1)
        self._shape = [(count - 1) * kernel.tile + kernel.block for count in num_tiles]
        starts = tf.unstack(tf.cast(first % np.array(periods, float), tf.int32))
        self.cells = [
            (start + tf.range(size)) % period
            for start, size, period in zip(starts, self._shape, periods, strict=True)
        ]

        keys = tf.reduce_sum(tiles * _strides(most_tiles), axis=1)
        self._slots, num_groups = _assign_slots(keys, math.prod(most_tiles), group_size)
        num_points = positions.shape[0]
        most_groups = min(num_points, num_points // group_size + math.prod(most_tiles))
        block = _NUM_POLYNOMIALS * kernel.block**self._dim
        width = block + 4 * group_size * kernel.block ** max(self._num_row_axes, 1)
        self._chunk_size = min(max(floats_per_chunk() // width, 1), most_groups)
        self._num_chunks = _ceil_divide(num_groups, self._chunk_size)
        most_chunks = _ceil_divide(most_groups, self._chunk_size)
        self._room = most_chunks if is_static else self._num_chunks
        self._positions = self._to_slots(positions)

    def _to_slots(self, values: tf.Tensor) -> tf.Tensor:
        """Return the points' values [N, K] by chunk, group and slot. Empty slots hold 0."""
        shape = [self._chunk_size, self._group_size, values.shape[1]]
        size = self._room * self._chunk_size * self._group_size
        return tf.reshape(tf.math.unsorted_segment_sum(values, self._slots, size), [-1, *shape])

    def _chunk(self, index: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """
        Return where a chunk's blocks lie, and its points' weights for their rows and columns.

        The grid is read in strips, each as long as a tile on the last axis.

        :returns: the strips [G, S] of the G blocks, and weights [G, P, R] and [G, P, ·, 1, tile].
        """
        kernel = self._kernel
        positions = tf.gather(self._positions, index)
        # The first slot of a group is never empty before the others.
        corners = tf.cast(tf.floor(positions[:, 0]), tf.int32) // kernel.tile * kernel.tile
        within = np.indices([kernel.block] * self._dim)[..., :: kernel.tile].reshape(self._dim, -1)
        strides = _strides(self._shape)
        of_corners = tf.reduce_sum(corners * strides, axis=1) // kernel.tile
        strips = of_corners[:, None] + tf.reduce_sum(within.T * strides, axis=1) // kernel.tile

        offsets = positions - tf.cast(corners, tf.float64)[:, None]
        cells = np.arange(kernel.block) - (kernel.width / 2 - 1)
        weights = [
            kernel(tf.reshape(along, [-1, 1]) - cells) for along in tf.unstack(offsets, axis=2)
        ]
        cut = self._num_row_axes
        of_rows = row_kron(weights[:cut] or [tf.ones_like(weights[0][:, :1])])
        of_columns = row_kron(weights[cut:])
        groups = [self._chunk_size, self._group_size]
        return (
            strips,
            tf.reshape(of_rows, [*groups, -1]),
            tf.reshape(of_columns, [*groups, -1, 1, kernel.tile]),
        )

    def _loop(self, body: Callable[[tf.Tensor, object], object], start: object) -> tf.Tensor:
        """Return the state that `body(index, state)` leaves after all the chunks."""
        return tf.while_loop(
            lambda index, _: index < self._num_chunks,
            lambda index, state: (index + 1, body(index, state)),
            (0, start),
            parallel_iterations=1,
        )[1]

    def _interpolate(self, strips: tf.Tensor) -> tf.Tensor:
        """Return the values [N, 2] at the points, from the grids in strips [·, 2 · tile]."""
        shape = [self._chunk_size, self._group_size, _NUM_POLYNOMIALS]

        def add_chunk(index: tf.Tensor, values: tf.TensorArray) -> tf.TensorArray:
            places, of_rows, of_columns = self._chunk(index)
            blocks = tf.reshape(tf.gather(strips, places), [shape[0], of_rows.shape[2], -1])
            sums = tf.reshape(of_rows @ blocks, [*of_columns.shape[:3], -1, self._kernel.tile])
            return values.write(index, tf.reduce_sum(sums * of_columns, axis=[2, 4]))

        values = self._loop(add_chunk, tf.TensorArray(tf.float64, self._room, element_shape=shape))
        return tf.gather(tf.reshape(values.stack(), [-1, _NUM_POLYNOMIALS]), self._slots)

    def _spread(self, values: tf.Tensor) -> tf.Tensor:
        """Return the adjoint of `_interpolate` at values [N, 2]."""
        by_slot = self._to_slots(values)
        length = _NUM_POLYNOMIALS * self._kernel.tile

        def add_chunk(index: tf.Tensor, strips: tf.Tensor) -> tf.Tensor:
            places, of_rows, of_columns = self._chunk(index)
            weighted = tf.gather(by_slot, index)[:, :, None, :, None] * of_columns
            weighted = tf.reshape(weighted, [*of_rows.shape[:2], -1])
            blocks = tf.reshape(tf.matmul(of_rows, weighted, transpose_a=True), [-1, length])
            return tf.tensor_scatter_nd_add(strips, tf.reshape(places, [-1, 1]), blocks)

        num_strips = math.prod(self._shape) // self._kernel.tile
        return self._loop(add_chunk, tf.zeros([num_strips, length], tf.float64))

    def interpolate(self, grids: Sequence[tf.Tensor]) -> tf.Tensor:
        """Return the values [N, 2] at the points, from two grids on the `cells`."""
        strips = tf.concat([tf.reshape(grid, [-1, self._kernel.tile]) for grid in grids], axis=1)
        return _apply_linear(self._interpolate, self._spread, strips)


def _strides(shape: Sequence[tf.Tensor | int]) -> tf.Tensor:
    """Return how far apart neighbours on each axis are, once an array of this shape is flat."""
    return tf.stack([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])


def _assign_slots(keys: tf.Tensor, num_keys: int, group_size: int) -> tuple[tf.Tensor, tf.Tensor]:
    """Return a slot [N] for each item, in groups of slots that share a key, and how many groups."""
    counts = tf.math.unsorted_segment_sum(tf.ones_like(keys), keys, num_keys)
    num_groups = _ceil_divide(counts, group_size)
    empty_before = tf.cumsum(num_groups * group_size - counts, exclusive=True)
    ranks = tf.math.invert_permutation(tf.argsort(keys))
    return ranks + tf.gather(empty_before, keys), tf.reduce_sum(num_groups)


def _apply_linear(function: Callable, adjoint: Callable, argument: tf.Tensor) -> tf.Tensor:
    """Return a linear function's value. Its derivatives of any order keep nothing of its steps."""

    @custom_gradient
    def apply(x: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            return _apply_linear(adjoint, function, tf.convert_to_tensor(upstream))

        return function(tf.stop_gradient(x)), gradient

    return apply(argument)


class Workload:
    """
    What the transform would take, if the points were spread evenly over their bounding box.

    :param spans: the share of each axis's period that the box covers.
    :ivar group_size: the number of points in a group that costs least.
    :ivar cost: that of one transform, in multiply-adds of a matrix product.
    :ivar memory: how many numbers a gradient holds, if the grids cover whole periods.
    :ivar fits: whether the working device has room to spare for those.
    """

    def __init__(
        self, num_points: int, num_nodes: Sequence[int], spans: Array, *, precise: bool
    ) -> None:
        dim = len(num_nodes)
        kernel = _choose_kernel(dim, precise=precise)
        periods = np.array([_cells_per_period(count, kernel) for count in num_nodes], float)
        covered = periods * np.minimum(spans, 1)
        num_tiles = np.prod(covered // kernel.tile + 1)
        num_occupied = -num_tiles * np.expm1(-num_points / num_tiles)
        block = _NUM_POLYNOMIALS * kernel.block**dim
        num_weights = dim * kernel.block + kernel.block ** min(dim - 1, 2) / 4

        def of_groups(size: int) -> float:
            num_groups = max(num_points / size + num_occupied / 2, num_occupied)
            of_point = block + _COST_OF_WEIGHT * num_weights
            return num_groups * (_COST_OF_MOVE * block + size * of_point)

        self.group_size = min(_GROUP_SIZES, key=of_groups)
        of_cell = _NUM_POLYNOMIALS * (max(num_nodes) + _COST_OF_CELL)
        of_grid = np.prod(covered + kernel.block) * of_cell
        self.cost = of_groups(self.group_size) + _COST_OF_SORT * num_points + of_grid
        self.memory = _COPIES_OF_GRID * _NUM_POLYNOMIALS * np.prod(periods + kernel.block)
        room = _MAX_SHARE_OF_MEMORY * device_capacity(working_device())
        # The cells are indexed with 32 bits.
        self.fits = self.memory < min(room, _COPIES_OF_GRID * tf.int32.max)


class TiledFFT:
    """
    A function that evaluates trigonometric polynomials at fixed points, as `NonUniformFFT` does.

    :param points: [N, D], with N ≥ 1 and D ≤ MAX_DIM.
    :param group_size: how many points share a block. It changes only the speed.
    :param precise: trade speed for errors near 1e-10, where those of training are below 1e-6.
    """

    def __init__(self, points: Array, group_size: int, *, precise: bool = False) -> None:
        self._points = tf.identity(points)
        self._group_size = group_size
        self._kernel = _choose_kernel(points.shape[1], precise=precise)

    def __call__(
        self, periods: tf.Tensor, first: Tucker, second: Sequence[Tucker]
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """
        Return the values [N] of the first polynomial, and of the second, which is a sum of terms.

        :param periods: [2, D], the start and length of each axis's period. It gets no gradient.
        :param first: its columns are at an odd number of even nodes, from the period's start.
        """
        sizes = [_cells_per_period(column.shape[0], self._kernel) for column in first.columns]
        start, length = tf.unstack(tf.stop_gradient(periods))
        # XLA may fuse a product with the next sum in some places only, and so round it in two ways.
        positions = (self._points - start) / (length / np.array(sizes, float))
        tiling = _Tiling(positions, sizes, self._kernel, self._group_size)
        on_grid = functools.partial(self._on_grid, tiling.cells)
        values = tiling.interpolate([on_grid(first), tf.add_n(list(map(on_grid, second)))])
        return tuple(tf.unstack(values, _NUM_POLYNOMIALS, axis=1))

    def _on_grid(self, cells: Sequence[tf.Tensor], function: Tucker) -> tf.Tensor:
        """Return the grid from which the kernel interpolates a polynomial."""
        core, columns = function
        if len(columns) == 1:
            columns = [tf.matmul(columns[0], core[:, None])]
            core = tf.ones(1, tf.float64)
        matrices = [
            tf.transpose(tf.gather(_refine(tf.transpose(column), self._kernel), own, axis=1))
            for column, own in zip(columns, cells, strict=True)
        ]
        return expand(matrices, core)
