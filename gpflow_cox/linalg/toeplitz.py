"""
Symmetric Toeplitz matrices on grids of any number of axes, applied by FFT.

Such a matrix is a corner of a circulant one on a grid twice as long on each axis. With that much
padding nothing wraps round, so products are exact however far the kernel reaches.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import tensorflow as tf

from .._core.checks import Array
from .._core.graphs import custom_gradient
from .chunks import batch_sizes

_REAL_FFTS = tf.signal.rfft, tf.signal.rfft2d, tf.signal.rfft3d
_INVERSE_REAL_FFTS = tf.signal.irfft, tf.signal.irfft2d, tf.signal.irfft3d
_FLOATS_PER_BATCH = 2**21


def torus_shape(shape: Sequence[int]) -> list[int]:
    """Return the padded grid on which products with a grid of this shape do not wrap round."""
    return [scipy.fft.next_fast_len(2 * size - 1, real=True) for size in shape]


def _along_axes(
    transform: Callable[[tf.Tensor], tf.Tensor], values: tf.Tensor, axes: Sequence[int]
) -> tf.Tensor:
    """Apply a transform of the last axis along each of several."""
    for axis in axes:
        values = transform(tf.experimental.numpy.swapaxes(values, axis, -1))
        values = tf.experimental.numpy.swapaxes(values, axis, -1)
    return values


def _pad(values: tf.Tensor, torus: Sequence[int]) -> tf.Tensor:
    """Return the values with zeros added after their last axes, up to the `torus`."""
    dim = len(torus)
    widths = [[0, length - size] for length, size in zip(torus, values.shape[-dim:], strict=True)]
    return tf.pad(values, [[0, 0]] * (values.shape.rank - dim) + widths)


def circulant_row(lags: tf.Tensor, torus: Sequence[int]) -> tf.Tensor:
    """Return the first row of the circulant matrix on a `torus`, from lags with 0 in the middle."""
    return tf.roll(
        _pad(lags, torus), [-(size // 2) for size in lags.shape], list(range(len(torus)))
    )


def real_fft(values: tf.Tensor, torus: Sequence[int]) -> tf.Tensor:
    """Return the transform of the last axes of `values`, after padding them to the `torus`."""
    values = _pad(values, torus)
    # TensorFlow transforms at most three axes at once.
    spectrum = _REAL_FFTS[min(len(torus), 3) - 1](values, torus[-3:])
    return _along_axes(tf.signal.fft, spectrum, range(-len(torus), -3))


def inverse_real_fft(spectrum: tf.Tensor, torus: Sequence[int]) -> tf.Tensor:
    """Return the values on the whole `torus` of which `real_fft` gave this spectrum."""
    spectrum = _along_axes(tf.signal.ifft, spectrum, range(-len(torus), -3))
    return _INVERSE_REAL_FFTS[min(len(torus), 3) - 1](spectrum, torus[-3:])


def in_batches(
    function: Callable[[tf.Tensor], tf.Tensor], rows: tf.Tensor, floats_per_row: int
) -> tf.Tensor:
    """Apply a function to so few rows at a time that its padded arrays stay small."""
    count = rows.shape[0]
    size = max(_FLOATS_PER_BATCH // floats_per_row, 1)
    if count is None or count <= size:
        return function(rows)
    batches = tf.split(rows, batch_sizes(count, size))
    return tf.concat([function(batch) for batch in batches], axis=0)


class Toeplitz(NamedTuple):
    """
    The matrix [n, n] whose entry for two cells depends only on the lag between them.

    :ivar lags: the entry at each lag from 1 − n_a to n_a − 1 on each axis a. Gradients go here.
    :ivar spectrum: their transform on the torus, as a constant. Products have its precision.
    """

    lags: tf.Tensor
    spectrum: tf.Tensor

    @classmethod
    def from_lags(cls, lags: tf.Tensor) -> "Toeplitz":
        """Return the matrix with these entries, which must be symmetric about their middle."""
        torus = torus_shape([(size + 1) // 2 for size in lags.shape])
        return cls(lags, real_fft(tf.stop_gradient(lags), torus))

    @property
    def grid_shape(self) -> list[int]:
        """The number of cells on each axis."""
        return [(size + 1) // 2 for size in self.lags.shape]

    @property
    def shape(self) -> list[int]:
        """The shape [n, n] of the matrix."""
        return [math.prod(self.grid_shape)] * 2

    def in_single_precision(self) -> "Toeplitz":
        """Return the same matrix with products that are twice as quick, and good to 1e-6."""
        return self._replace(spectrum=tf.cast(self.spectrum, tf.complex64))

    def diagonal(self) -> tf.Tensor:
        """Return the diagonal, [n]."""
        middle = tf.reshape(self.lags, [-1])[self.lags.shape.num_elements() // 2]
        return tf.fill(self.shape[:1], middle)

    def _transform(self, rows: tf.Tensor) -> tf.Tensor:
        images = tf.reshape(rows, [-1, *self.grid_shape])
        images = tf.cast(images, self.spectrum.dtype.real_dtype)
        return real_fft(images, torus_shape(self.grid_shape))

    def _product(self, transformed: tf.Tensor) -> tf.Tensor:
        shape = self.grid_shape
        images = inverse_real_fft(transformed * self.spectrum, torus_shape(shape))
        images = tf.slice(images, [0, *(size - 1 for size in shape)], [-1, *shape])
        return tf.cast(tf.reshape(images, [-1, math.prod(shape)]), self.lags.dtype)

    def multiply(self, rows: tf.Tensor) -> tf.Tensor:
        """Return the products with rows [S, n], with gradients in the rows and the lags."""
        shape = self.grid_shape
        torus = torus_shape(shape)

        @custom_gradient
        def product(lags: tf.Tensor, batch: tf.Tensor) -> tuple[tf.Tensor, Callable]:
            transformed = self._transform(batch)

            def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
                upstream_spectrum = self._transform(upstream)
                cross_spectrum = tf.reduce_sum(
                    upstream_spectrum * tf.math.conj(transformed), axis=0
                )
                by_lag = inverse_real_fft(cross_spectrum, torus)
                by_lag = tf.roll(by_lag, [size - 1 for size in shape], list(range(len(shape))))
                by_lag = tf.slice(by_lag, [0] * len(shape), lags.shape)
                return tf.cast(by_lag, lags.dtype), self._product(upstream_spectrum)

            return self._product(transformed), gradient

        return in_batches(lambda batch: product(self.lags, batch), rows, math.prod(torus))

    def __matmul__(self, columns: tf.Tensor) -> tf.Tensor:
        return tf.transpose(self.multiply(tf.transpose(columns)))

    def project(self, correlations: Sequence[tf.Tensor]) -> tf.Tensor:
        """
        Return Uᵀ K U [M, M], where U is the Kronecker product of a matrix for each axis.

        :param correlations: for each axis, what `lagged_products` returns for its matrix.
        """
        core = self.lags
        for table in correlations:
            core = tf.reshape(core, [table.shape[1], -1])
            core = tf.matmul(core, table, transpose_a=True, transpose_b=True)
        sizes = [math.isqrt(table.shape[0]) for table in correlations]
        core = tf.reshape(core, [size for size in sizes for _ in range(2)])
        core = tf.transpose(core, [*range(0, 2 * len(sizes), 2), *range(1, 2 * len(sizes), 2)])
        return tf.reshape(core, [math.prod(sizes)] * 2)

    def eigenvalue_bounds(self) -> tf.Tensor:
        """Return upper bounds [n] on the sorted eigenvalues: the torus's, which interlace them."""
        shape = self.grid_shape
        first_row = tf.cast(circulant_row(self.lags, torus_shape(shape)), tf.complex128)
        spectrum = _along_axes(tf.signal.fft, first_row, range(len(shape)))
        return tf.math.top_k(tf.reshape(tf.math.real(spectrum), [-1]), math.prod(shape)).values


def lagged_products(columns: Array) -> Array:
    """Return Σ_i columns[i + lag, a] · columns[i, b] as [M², 2n − 1], from columns [n, M]."""
    size = len(columns)
    (length,) = torus_shape([size])
    spectra = scipy.fft.rfft(columns.T, length)
    products = scipy.fft.irfft(spectra[:, None] * spectra.conj(), length)
    return np.roll(products, size - 1, axis=-1)[..., : 2 * size - 1].reshape(-1, 2 * size - 1)
