"""Quantiles and exceedance of rates without a closed form, from fixed quasi-random nodes."""

import abc
import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.special
import scipy.stats
import tensorflow as tf
from gpflow.base import TensorType

from .._core.arrays import row_slices
from .._core.checks import Array, ArrayLike, as_probabilities
from .._core.graphs import custom_gradient
from .base import RateLikelihood

# The usual number of nodes.
NUM_NODES = 2**11
# An extreme quantile takes more, so that this many lie beyond it.
_MIN_NODES_IN_TAIL = 20
_MAX_NODES = 2**17
_FLOATS_PER_CHUNK = 2**22
# The scale of the logistic kernel that gives a share its gradient, in deviations of the log rates.
# It widens the distribution by 0.4%, and spans some hundred nodes.
_BANDWIDTH = 0.05

# This takes the latent means and variances, each [N, L], to the rates [N, P, K] at K nodes.
RatesAtNodes = Callable[[tf.Tensor, tf.Tensor], tf.Tensor]


class QuasiMonteCarloLikelihood(RateLikelihood):
    """
    A likelihood that summarises the distribution of its P rates by their values at fixed nodes.

    The rates depend on L independent Gaussian latent values, and on uncertain parameters.

    :ivar num_types: the number of rates, P.
    """

    latent_dim: int
    num_types = 1

    @property
    def _dtype(self) -> tf.DType:
        """The type of the parameters, in which the rates are computed."""
        return tf.float64

    def rate_quantiles(self, Fmu: TensorType, Fvar: TensorType, q: ArrayLike) -> tf.Tensor:
        """Return the quantiles [Q, N, P] of λ at probabilities `q`, for f ~ N(Fmu, Fvar) [N, L]."""
        levels = as_probabilities(q, "q")
        needed = _MIN_NODES_IN_TAIL / np.minimum(levels, 1 - levels).min()
        num_nodes = int(np.clip(2 ** np.ceil(np.log2(needed)), NUM_NODES, _MAX_NODES))

        def quantiles(rates: tf.Tensor) -> tf.Tensor:
            return tf.stack([_quantile(rates, level) for level in levels])

        return self._summarise(quantiles, num_nodes, Fmu, Fvar)

    def rate_exceedance(
        self, Fmu: TensorType, Fvar: TensorType, threshold: TensorType
    ) -> tf.Tensor:
        """Return P(λ > threshold) [N, P], for a threshold that broadcasts to that shape."""

        def share_above(rates: tf.Tensor, level: tf.Tensor) -> tf.Tensor:
            return _share_above(rates, level + tf.zeros_like(rates[..., :1]))

        levels = tf.convert_to_tensor(threshold, dtype_hint=tf.float64)
        return self._summarise(share_above, NUM_NODES, Fmu, Fvar, levels)

    @abc.abstractmethod
    def _rates_at(self, nodes: Array) -> RatesAtNodes:
        """Return the function that gives the rates at standard normal nodes [2L + 1, K]."""

    def _summarise(
        self,
        summary: Callable[..., tf.Tensor],
        num_nodes: int,
        Fmu: TensorType,
        Fvar: TensorType,
        *tables: TensorType,
    ) -> tf.Tensor:
        """
        Return a summary [..., N, P] of the rates at the nodes, computed a chunk of rows at a time.

        :param summary: takes the rates [n, P, K] of a chunk, and its rows [n, P, 1] of each table.
        :param tables: further values, which broadcast to [N, P].
        """
        rates = self._rates_at(_normal_nodes(num_nodes, 2 * self.latent_dim + 1))
        Fmu = tf.convert_to_tensor(Fmu, self._dtype)
        Fvar = tf.convert_to_tensor(Fvar, self._dtype)
        by_row = [tf.cast(table, self._dtype) + tf.zeros_like(Fmu[:, :1]) for table in tables]

        chunk_size = _FLOATS_PER_CHUNK // (num_nodes * (self.num_types + self.latent_dim))
        # While tracing the number of rows may be unknown, and then they make one chunk.
        chunks = row_slices(Fmu.shape[0], chunk_size) if Fmu.shape[0] else [slice(None)]
        parts = [
            summary(rates(Fmu[rows], Fvar[rows]), *(table[rows, :, None] for table in by_row))
            for rows in chunks
        ]
        return tf.concat(parts, axis=-2)


@functools.cache
def _normal_nodes(num_nodes: int, dim: int) -> Array:
    """Return Sobol's points [dim, K], moved to the middles of equal normal probabilities."""
    order = np.argsort(scipy.stats.qmc.Sobol(dim, seed=0).random(num_nodes).T, axis=1)
    ranks = np.argsort(order, axis=1)
    return scipy.special.ndtri((ranks + 0.5) / num_nodes)


@custom_gradient
def _share_above(rates: tf.Tensor, level: tf.Tensor) -> tuple[tf.Tensor, Callable]:
    """
    Return the share [...] of rates [..., K] that are above a level [..., 1].

    The share rises in steps, so its gradient is taken from a smoothed one.
    """

    def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        limits = np.finfo(rates.dtype.as_numpy_dtype)
        logs = tf.math.log(tf.clip_by_value(rates, limits.tiny, limits.max))
        width = _BANDWIDTH * tf.math.reduce_std(logs, axis=-1, keepdims=True) + limits.eps
        above = tf.sigmoid((logs - tf.math.log(level)) / width)
        by_log = upstream[..., None] * above * (1 - above) / (width * rates.shape[-1])
        by_level = -tf.reduce_sum(by_log, axis=-1, keepdims=True)
        return tf.math.divide_no_nan(by_log, rates), tf.math.divide_no_nan(by_level, level)

    return tf.reduce_mean(tf.cast(rates > level, rates.dtype), axis=-1), gradient


def _quantile(values: tf.Tensor, level: float) -> tf.Tensor:
    """Return a quantile along the last axis, interpolated between the two values nearest to it."""
    # Only the nearer tail is sorted, from its far end.
    sign = 1 if level > 0.5 else -1
    rank = max(min(level, 1 - level) * values.shape[-1] - 0.5, 0.0)
    tail = sign * tf.math.top_k(sign * values, math.floor(rank) + 2).values
    return tail[..., -2] * (1 - rank % 1) + tail[..., -1] * (rank % 1)
