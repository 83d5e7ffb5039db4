"""Draws from the Kronecker factors of a prior on a grid."""

import dataclasses
import math
from typing import Protocol

import numpy as np
import scipy.fft
import scipy.special
import tensorflow as tf

from ...linalg.kronecker import outer
from ...linalg.toeplitz import in_batches, inverse_real_fft, real_fft
from .factors import CirculantFactor, GridFactor
from .prior import with_jitter

_MOST_TORUS_CELLS = 2**16  # For padding beyond the least.
_MOST_PADDING = 8  # The torus's length over the grid's.


class Root(Protocol):
    """What draws from a factor's prior."""

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers one draw takes."""

    def __call__(self, noise: tf.Tensor) -> tf.Tensor:
        """Return draws [S, n_d] from standard normal noise [S, noise_size]."""


@dataclasses.dataclass(frozen=True, eq=False)
class DenseRoot:
    """Draws with the covariance `matrix` times its transpose."""

    matrix: tf.Tensor

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers one draw takes."""
        return self.matrix.shape[1]

    def __call__(self, noise: tf.Tensor) -> tf.Tensor:
        """Return draws [S, n_d] from standard normal noise [S, noise_size]."""
        return tf.matmul(noise, self.matrix, transpose_b=True)


class CirculantRoot:
    """
    Draws from a circulant factor, by filtering white noise on a torus.

    A kernel that reaches round the torus has no exact root there. So it is tapered, and what
    negative spectrum remains is dropped. Both errors are smooth functions, and lie in the span of
    the head. The head's part of each draw is therefore replaced by an exact draw of that part.

    :param transform: T [n_d, M_d] from `nystrom`, which gives a function's weights in the head.
    :param columns: the head's functions K T, [n_d, M_d].
    """

    def __init__(self, factor: CirculantFactor, transform: tf.Tensor, columns: tf.Tensor) -> None:
        self._shape = factor.shape
        self._transform = transform
        self._columns = columns
        padding = (_MOST_TORUS_CELLS / factor.size) ** (1 / len(factor.shape))
        padding = float(np.clip(padding, 2, _MOST_PADDING))
        self._torus = [scipy.fft.next_fast_len(int(padding * n), real=True) for n in factor.shape]
        reach = [(length - 1) // 2 for length in self._torus]
        lags = factor.at_lags(reach)
        # What does not decay is a constant, which needs no taper.
        level = tf.nn.relu(tf.reduce_min(lags))
        tapered = (lags - level) * outer(list(map(_taper, reach)))
        widths = [[0, length - size] for length, size in zip(self._torus, lags.shape, strict=True)]
        first_row = tf.roll(tf.pad(tapered, widths), np.negative(reach), list(range(len(reach))))
        spectrum = tf.math.real(real_fft(first_row + level, self._torus))
        self._gains = tf.cast(tf.sqrt(tf.nn.relu(spectrum)), tf.complex128)

    @property
    def noise_size(self) -> int:
        """How many standard normal numbers one draw takes."""
        return math.prod(self._torus) + self._columns.shape[1]

    def _filter(self, noise: tf.Tensor) -> tf.Tensor:
        spectrum = real_fft(tf.reshape(noise, [-1, *self._torus]), self._torus)
        images = inverse_real_fft(spectrum * self._gains, self._torus)
        images = tf.slice(images, [0] * images.shape.rank, [-1, *self._shape])
        return tf.reshape(images, [-1, math.prod(self._shape)])

    def __call__(self, noise: tf.Tensor) -> tf.Tensor:
        """Return draws [S, n_d] from standard normal noise [S, noise_size]."""
        torus_size = math.prod(self._torus)
        on_torus, in_head = tf.split(noise, [torus_size, self._columns.shape[1]], axis=1)
        draws = in_batches(self._filter, on_torus, torus_size)
        return draws + tf.matmul(in_head - draws @ self._transform, self._columns, transpose_b=True)


def _taper(reach: int) -> np.ndarray:
    """Return a window over the lags within `reach`, which is 1 for the nearer half of them."""
    distance = np.abs(np.arange(-reach, reach + 1)) / (reach + 1)
    return scipy.special.ndtr((0.75 - distance) * 12)


def factor_root(factor: GridFactor, transform: tf.Tensor, columns: tf.Tensor) -> Root:
    """Return what draws from a factor. The other arguments are those of `CirculantRoot`."""
    if isinstance(factor, CirculantFactor):
        return CirculantRoot(factor, transform, columns)
    return DenseRoot(tf.linalg.cholesky(with_jitter(factor.matrix())))
