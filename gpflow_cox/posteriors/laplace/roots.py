"""Draws from the Kronecker factors of a prior on a grid."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import numpy as np
import scipy.fft
import scipy.special
import tensorflow as tf

from ..._core.checks import Array
from ...linalg.kronecker import outer
from ...linalg.toeplitz import circulant_row, in_batches, inverse_real_fft, real_fft
from .factors import CirculantFactor, GridFactor
from .prior import with_jitter

# A torus is padded beyond the least only up to so many cells, and so many times the grid's length.
_MAX_TORUS_CELLS = 2**16
_MAX_PADDING = 8

# It returns new standard normal numbers of a shape.
NormalSource: TypeAlias = Callable[[Sequence[int]], tf.Tensor]


class Root(Protocol):
    """A square root of a factor's covariance, which turns white noise into draws."""

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers one draw takes."""

    def __call__(self, noise: tf.Tensor) -> tf.Tensor:
        """Return draws [S, n_d] from standard normal noise [S, noise_size]."""


@dataclasses.dataclass(frozen=True, eq=False)
class DenseRoot:
    """The `Root` of the covariance `matrix` times its transpose."""

    matrix: tf.Tensor

    @property
    def noise_size(self) -> int:
        return self.matrix.shape[1]

    def __call__(self, noise: tf.Tensor) -> tf.Tensor:
        return tf.matmul(noise, self.matrix, transpose_b=True)


class CirculantRoot:
    """
    The `Root` of a circulant factor, which filters white noise on a torus.

    A kernel that reaches round the torus has no exact root there. So it is tapered, and what
    negative spectrum remains is dropped. Both errors are smooth functions, and lie in the span of
    the low-rank part. That part of each draw is therefore replaced by an exact draw of it.

    :param transform: T [n_d, M_d] from `nystrom`, which gives a function's low-rank coefficients.
    :param columns: the low-rank functions K T, [n_d, M_d].
    """

    def __init__(self, factor: CirculantFactor, transform: tf.Tensor, columns: tf.Tensor) -> None:
        self._shape = factor.shape
        self._transform = transform
        self._columns = columns
        padding = (_MAX_TORUS_CELLS / factor.size) ** (1 / len(factor.shape))
        padding = float(np.clip(padding, 2, _MAX_PADDING))
        self._torus = [scipy.fft.next_fast_len(int(padding * n), real=True) for n in factor.shape]
        max_lags = [(length - 1) // 2 for length in self._torus]
        lags = factor.at_lags(max_lags)
        # What does not decay is a constant, which needs no taper.
        level = tf.nn.relu(tf.reduce_min(lags))
        tapered = (lags - level) * outer([_taper(max_lag) for max_lag in max_lags])
        first_row = circulant_row(tapered, self._torus)
        spectrum = tf.math.real(real_fft(first_row + level, self._torus))
        self._gains = tf.cast(tf.sqrt(tf.nn.relu(spectrum)), tf.complex128)

    @property
    def noise_size(self) -> int:
        return math.prod(self._torus) + self._columns.shape[1]

    def _filter(self, noise: tf.Tensor) -> tf.Tensor:
        spectrum = real_fft(tf.reshape(noise, [-1, *self._torus]), self._torus)
        images = inverse_real_fft(spectrum * self._gains, self._torus)
        images = tf.slice(images, [0] * images.shape.rank, [-1, *self._shape])
        return tf.reshape(images, [-1, math.prod(self._shape)])

    def __call__(self, noise: tf.Tensor) -> tf.Tensor:
        torus_size = math.prod(self._torus)
        on_torus, low_rank = tf.split(noise, [torus_size, self._columns.shape[1]], axis=1)
        draws = in_batches(self._filter, on_torus, torus_size)
        return draws + tf.matmul(
            low_rank - draws @ self._transform, self._columns, transpose_b=True
        )


def _taper(max_lag: int) -> Array:
    """Return a window over the lags up to `max_lag`, which is 1 for the nearer half of them."""
    distance = np.abs(np.arange(-max_lag, max_lag + 1)) / (max_lag + 1)
    return scipy.special.ndtr((0.75 - distance) * 12)


def factor_root(factor: GridFactor, transform: tf.Tensor, columns: tf.Tensor) -> Root:
    """Return a factor's root. The other arguments are those of `CirculantRoot`."""
    if isinstance(factor, CirculantFactor):
        return CirculantRoot(factor, transform, columns)
    return DenseRoot(tf.linalg.cholesky(with_jitter(factor.matrix())))
