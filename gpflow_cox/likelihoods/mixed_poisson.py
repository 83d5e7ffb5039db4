"""Poisson counts of several types, whose log rates are random mixtures of latent functions."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import Parameter
from gpflow.base import TensorType

from .._core.checks import Array, as_floats, as_number
from .._core.warnings import ModelWarning
from .mixture import MultiTypePoisson

_NARROWEST_GAP, _WALL = 0.01, 100.0  # In 1 − Ω·Σ, and in nats where that is 0.
_HEADROOM = 8.0  # In the logarithm of a count.


def _as_table(value: Any, shape: tuple[int, ...], name: str, *, signed: bool) -> Array:
    values = as_floats(value, name)
    if values.shape not in ((), shape) or not np.all(
        np.isfinite(values) & (signed | (values >= 0))
    ):
        raise ValueError(
            f"`{name}` must be one finite number{'' if signed else ' of at least 0'}, or an array "
            f"of them of shape {list(shape)}; got {value!r}."
        )
    return np.broadcast_to(values, shape)


def as_weights(value: Any) -> Array:
    """A user's `weights`, [P, Q]."""
    weights = as_floats(value, "weights", booleans=True)
    if weights.ndim != 2 or not weights.size or not np.isfinite(weights).all():
        raise ValueError(
            "`weights` must be a finite matrix with a row for each type and a column for each "
            f"latent function; got {value!r}."
        )
    return weights


class MixedPoisson(MultiTypePoisson):
    """
    Counts of P types with rates λ_p = exp(Σ_q w_pq f_q + φ_p) (Aglietti, Damoulas and Bonilla).

    The weights and offsets are independent Gaussians. Y [N, P] holds the counts in a unit volume,
    with NaN for a missing one. In a GPflow model of Q latent functions the means are trained and
    the variances are held, as nothing there gives them a prior. `MCPM` learns both.

    :param weights: the means ω of w, [P, Q].
    :param weight_variances: Ω, one number or [P, Q].
    :param offsets: the means of φ, one number or [P].
    :param offset_variances: likewise.
    """

    _roots: Any = None  # Of the covariance across the types of each column, [Q + 1, P, P].

    def __init__(
        self,
        weights: TensorType,
        weight_variances: TensorType = 0.0,
        offsets: TensorType = 0.0,
        offset_variances: TensorType = 0.0,
    ) -> None:
        weights = as_weights(weights)
        super().__init__(*weights.shape)
        whole, column = weights.shape, weights.shape[:1]
        self.weights = Parameter(weights)
        self.offsets = Parameter(_as_table(offsets, column, "offsets", signed=True))
        self.weight_variances = Parameter(
            _as_table(weight_variances, whole, "weight_variances", signed=False), trainable=False
        )
        self.offset_variances = Parameter(
            _as_table(offset_variances, column, "offset_variances", signed=False), trainable=False
        )

    @classmethod
    def from_posterior(
        cls, mean: tf.Tensor, variance: tf.Tensor, roots: Any = None
    ) -> "MixedPoisson":
        """With tensors [P, Q + 1] in the place of parameters. The last column is the offsets'."""
        self = cls.__new__(cls)
        MultiTypePoisson.__init__(self, mean.shape[0], mean.shape[1] - 1)
        self.weights, self.weight_variances = mean[:, :-1], variance[:, :-1]
        self.offsets, self.offset_variances, self._roots = mean[:, -1], variance[:, -1], roots
        return self

    def tables(self) -> tuple[tf.Tensor, tf.Tensor]:
        return (
            tf.concat([self.weights, tf.expand_dims(self.offsets, 1)], 1),
            tf.concat([self.weight_variances, tf.expand_dims(self.offset_variances, 1)], 1),
        )

    def of_types(self, types: Sequence[int]) -> "MixedPoisson":
        mean, variance = (tf.gather(table, types) for table in self.tables())
        return self.from_posterior(mean, variance)

    def expected_log_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """E[log λ] [N, P], for f ~ N(Fmu, Fvar), each [N, Q]."""
        return tf.matmul(Fmu, self.weights, transpose_b=True) + self.offsets

    def _log_moment(
        self, Fmu: Any, Fvar: Any, order: float, least_gap: float
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """log E[λ^order] [N, P], and the gaps 1 − order²·Ω·Σ [Q, N, P] before they are floored."""
        Fmu, Fvar = (tf.convert_to_tensor(x, tf.float64) for x in (Fmu, Fvar))
        mu, sigma = (tf.transpose(x)[:, :, None] for x in (Fmu, Fvar))
        mean = order * tf.transpose(self.weights)[:, None]
        variance = order**2 * tf.transpose(self.weight_variances)[:, None]
        # As products of matrices, which unlike broadcasting have a quick gradient.
        gaps = 1 - sigma @ variance
        left = tf.concat([mu, tf.square(mu) / 2, sigma / 2], axis=2)
        exponents = left @ tf.concat([mean, variance, tf.square(mean)], axis=1)
        floored = tf.maximum(gaps, least_gap)
        terms = tf.reduce_sum(exponents / floored - tf.math.log(floored) / 2, axis=0)
        return terms + order * (self.offsets + order / 2 * self.offset_variances), gaps

    def unchecked_moment(self, Fmu: Any, Fvar: Any, order: float) -> tuple[tf.Tensor, tf.Tensor]:
        """E[λ^order], and whether it exists."""
        logs, gaps = self._log_moment(Fmu, Fvar, order, 1e-16)
        exists = tf.reduce_all(gaps > 0, axis=0)
        return tf.where(exists, tf.exp(tf.where(exists, logs, 0)), np.float64(np.inf)), exists

    def rate_moment(self, Fmu: TensorType, Fvar: TensorType, order: float) -> tf.Tensor:
        """
        E[λ^order] [N, P], for any real `order`.

        It exists only where order² · Ω_pq · Fvar_q < 1 for every q. Elsewhere it is infinite,
        with a `ModelWarning` unless the call is compiled.
        """
        order = as_number(order, "order")
        values, exists = self.unchecked_moment(Fmu, Fvar, order)
        if tf.executing_eagerly() and not tf.reduce_all(exists):
            lacking = ~exists.numpy()
            warnings.warn(
                f"The moment of order {order:g} of the rate does not exist at "
                f"{lacking.any(axis=1).sum()} of {len(lacking)} points, for the types in columns "
                f"{np.flatnonzero(lacking.any(axis=0)).tolist()}: the weights and the latent "
                "functions are both too uncertain there. It is given as inf. Quantiles always "
                "exist, so use the median.",
                ModelWarning,
                stacklevel=2,
            )
        return values

    def expected_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """E[λ] [N, P]: `rate_moment` of order 1."""
        return self.rate_moment(Fmu, Fvar, 1)

    def _rate_variance(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        second, first = self.rate_moment(Fmu, Fvar, 2), self.unchecked_moment(Fmu, Fvar, 1)[0]
        return tf.nn.relu(second - tf.where(tf.math.is_inf(second), 0, tf.square(first)))

    def bounded_counts(self, Fmu: Any, Fvar: Any, counts: Any, volumes: Any) -> tf.Tensor:
        """
        E[λ] · volumes [N, P], continued so that a wild step meets a finite slope leading back.

        It differs only where Ω·Σ > 0.99 or where it would pass 3,000 times the count plus 1.
        """
        logs, gaps = self._log_moment(Fmu, Fvar, 1.0, _NARROWEST_GAP)
        wall = _WALL * tf.reduce_sum(tf.square(tf.nn.relu(1 - gaps / _NARROWEST_GAP)), axis=0)
        seen = volumes > 0
        logs += tf.math.log(tf.where(seen, volumes, 1))
        capped = tf.minimum(logs, tf.math.log1p(counts) + _HEADROOM)
        return tf.where(seen, tf.exp(capped) * (1 + logs - capped) + wall, 0)

    def _at_nodes(self, nodes: Array) -> Callable[[tf.Tensor, tf.Tensor], tf.Tensor]:
        # Given the weights the log rate is Gaussian, which the first axis of the nodes stands for.
        count = self._shape[1]
        spread = tf.sqrt(self.weight_variances)[..., None] * nodes[1 : 1 + count]
        weights = tf.expand_dims(self.weights, -1) + spread

        def rates(Fmu: tf.Tensor, Fvar: tf.Tensor) -> tf.Tensor:
            mean = tf.tensordot(Fmu, weights, [1, 1]) + self.offsets[:, None]
            variance = tf.tensordot(Fvar, tf.square(weights), [1, 1])
            return tf.exp(mean + tf.sqrt(variance + self.offset_variances[:, None]) * nodes[0])

        return rates

    def draw_weights(
        self, count: int, rng: np.random.Generator
    ) -> Callable[[tf.Tensor], tf.Tensor]:
        mean, variance = map(tf.transpose, self.tables())
        noise = tf.constant(rng.standard_normal((count, *mean.shape)))
        if self._roots is None:
            drawn = mean + tf.sqrt(variance) * noise
        else:
            drawn = mean + tf.einsum("lpk,slk->slp", self._roots, noise)
        return lambda F: tf.exp(F @ drawn[:, :-1] + drawn[:, -1:])
