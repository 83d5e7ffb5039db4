"""The directions that span the low-rank part of a circulant factor."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage
import tensorflow as tf

from ..._core.checks import Array
from ...linalg.kronecker import kron
from ...linalg.toeplitz import Toeplitz, circulant_row, lagged_products, torus_shape

# The marginal weights are smoothed over this share of the axis.
_SMOOTHING = 1 / 40
# Waves crowd together in proportion to this power of the weights.
_WARP_POWER = 0.4
_MAX_TABLE_ENTRIES = 2**22


def _cosines(weights: Array, count: int) -> tuple[Array, Array]:
    """
    Return cosines V [n, count] that wave fastest where the weights [n] are highest, and their duals
    U, for which UᵀV = I. They stand in for a weighted kernel's eigenfunctions.
    """
    weights = scipy.ndimage.gaussian_filter1d(weights, _SMOOTHING * len(weights))
    density = weights**_WARP_POWER
    density /= density.mean()
    # Where the waves crowd so much that the cells cannot tell them apart, the warp is weakened.
    room = 0.9 * len(weights) / count
    if density.max() > max(room, 1.0):
        density = 1 + (density - 1) * max(room - 1, 0) / (density.max() - 1)
    position = (np.cumsum(density) - density / 2) / len(weights)
    scale = np.sqrt(weights)[:, None]
    orthonormal, _ = np.linalg.qr(scale * np.cos(np.pi * np.outer(position, np.arange(count))))
    return orthonormal / scale, orthonormal * scale


class Cosines:
    """
    The slowest few cosines on each axis of a factor. Their products span its low-rank part.

    :param weights: for each axis, the marginal [n_a] of the likelihood's weights.
    :param counts: the number of cosines on each axis.
    :ivar columns: the cosines on each axis, [n_a, M_a].
    """

    def __init__(self, weights: Sequence[Array], counts: Sequence[int]) -> None:
        self.weights = tuple(weights)
        self.counts = tuple(counts)
        pairs = list(map(_cosines, self.weights, self.counts))
        self.columns = tuple(tf.constant(columns) for columns, _ in pairs)
        self._duals = tuple(duals for _, duals in pairs)
        self._lagged_products = ()
        if len(self.counts) > 1:
            self._lagged_products = tuple(
                tf.constant(lagged_products(duals)) for duals in self._duals
            )

    def covariance(self, matrix: Toeplitz) -> tf.Tensor:
        """Return the covariance [M, M] of the coefficients of a function's projection on them."""
        if self._lagged_products:
            return matrix.project(self._lagged_products)
        # A lone axis can be too long for a table of lags, and has few cosines to multiply.
        duals = tf.constant(self._duals[0])
        return tf.matmul(duals, matrix @ duals, transpose_a=True)

    def directions(self, max_count: int) -> tf.Tensor:
        """Return the products [n, M] of the duals, with M cut down to about `max_count`."""
        share = min(max_count / math.prod(self.counts), 1) ** (1 / len(self.counts))
        counts = [math.ceil(share * count) for count in self.counts]
        pairs = zip(self._duals, counts, strict=True)
        return kron([tf.constant(duals[:, :count]) for duals, count in pairs])


def cosine_variances(matrix: Toeplitz, weights: Sequence[Array], max_count: int) -> list[Array]:
    """
    Return, for each axis, the prior variances of its cosines, with the other axes at their first.

    They never rise, and play the part of eigenvalues in sharing out the prior's rank.

    :param weights: for each axis, the marginal [n_a] of the likelihood's weights.
    :param max_count: the most cosines on an axis.
    """
    if len(weights) > 1:
        limits = [math.isqrt(_MAX_TABLE_ENTRIES // (2 * len(marginal))) for marginal in weights]
    else:
        limits = [_MAX_TABLE_ENTRIES // (8 * len(weights[0]))]
    torus = torus_shape(matrix.grid_shape)
    spectrum = scipy.fft.fftn(circulant_row(matrix.lags, torus).numpy()).real
    powers = []
    for marginal, limit, length in zip(weights, limits, torus, strict=True):
        _, duals = _cosines(marginal, min(max(min(limit, max_count), 1), len(marginal)))
        powers.append(np.abs(scipy.fft.fft(duals, length, axis=0)) ** 2)
    variances = []
    for axis in range(len(torus)):
        values = spectrum
        for other, power in enumerate(powers):
            values = np.tensordot(values, power if other == axis else power[:, :1], (0, 0))
        values = np.maximum(values.ravel(), np.finfo(float).tiny)
        variances.append(np.maximum.accumulate(values[::-1])[::-1])
    return variances
