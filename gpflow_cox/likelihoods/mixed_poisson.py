"""Poisson counts of several types, whose log rates are random mixtures of latent functions."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf
from gpflow import Parameter
from gpflow.base import TensorType

from .._core.checks import Array, as_floats, as_number
from .._core.warnings import ModelWarning
from ._quasi_monte_carlo import RatesAtNodes
from .mixture import MultiTypePoisson

# The mean rate exists while each gap 1 − Ω·Σ is above 0. `bounded_counts` floors the gaps here.
_MIN_GAP = 0.01
# It adds a quadratic penalty below the floor, of this many nats at a gap of 0.
_GAP_PENALTY = 100.0
# It continues exp linearly, once the log of an expected count is this far above the observed one.
_MAX_LOG_EXCESS = 8.0


def _as_table(value: object, shape: tuple[int, ...], name: str, *, signed: bool) -> Array:
    """Return a user's number or array in this shape. It may be negative only if `signed`."""
    values = as_floats(value, name)
    is_valid = np.isfinite(values).all() and (signed or np.all(values >= 0))
    if values.shape not in ((), shape) or not is_valid:
        raise ValueError(
            f"`{name}` must be one finite number{'' if signed else ' of at least 0'}, or an array "
            f"of them of shape {list(shape)}; got {value!r}."
        )
    return np.broadcast_to(values, shape)


def as_weights(value: object) -> Array:
    """Return a user's `weights` as a finite matrix [P, Q]."""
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

    Here two types respond to one latent function in opposite ways:

    >>> likelihood = gc.likelihoods.MixedPoisson(weights=[[1.0], [-1.0]])
    >>> likelihood.expected_rate(Fmu=np.log([[2.0]]), Fvar=np.zeros((1, 1))).numpy().round(6)
    array([[2. , 0.5]])

    :param weights: the means ω of w, [P, Q].
    :param weight_variances: the variances Ω of w, one number or [P, Q].
    :param offsets: the means of φ, one number or [P].
    :param offset_variances: the variances of φ, one number or [P].
    """

    # Roots [Q + 1, P, P] of the covariance across the types in each column of `tables`, if any.
    _roots: tf.Tensor | None = None

    def __init__(
        self,
        weights: TensorType,
        weight_variances: TensorType = 0.0,
        offsets: TensorType = 0.0,
        offset_variances: TensorType = 0.0,
    ) -> None:
        weights = as_weights(weights)
        super().__init__(*weights.shape)
        per_type = (self.num_types,)
        offsets = _as_table(offsets, per_type, "offsets", signed=True)
        variances = _as_table(weight_variances, weights.shape, "weight_variances", signed=False)
        offset_variances = _as_table(offset_variances, per_type, "offset_variances", signed=False)
        self.weights = Parameter(weights)
        self.offsets = Parameter(offsets)
        self.weight_variances = Parameter(variances, trainable=False)
        self.offset_variances = Parameter(offset_variances, trainable=False)

    @classmethod
    def from_posterior(
        cls, mean: tf.Tensor, variance: tf.Tensor, roots: tf.Tensor | None = None
    ) -> "MixedPoisson":
        """
        Return a likelihood that holds tensors in the place of parameters. It is internal.

        :param mean: the means [P, Q + 1] of the weights, and in the last column of the offsets.
        :param variance: their variances [P, Q + 1].
        :param roots: for draws, a root [Q + 1, P, P] of each column's covariance across the types.
        """
        likelihood = cls.__new__(cls)
        MultiTypePoisson.__init__(likelihood, mean.shape[0], mean.shape[1] - 1)
        likelihood.weights = mean[:, :-1]
        likelihood.weight_variances = variance[:, :-1]
        likelihood.offsets = mean[:, -1]
        likelihood.offset_variances = variance[:, -1]
        likelihood._roots = roots
        return likelihood

    @property
    def _dtype(self) -> tf.DType:
        return tf.as_dtype(self.weights.dtype)

    def tables(self) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the `mean` and `variance` that `from_posterior` takes. It is internal."""
        return (
            tf.concat([self.weights, tf.expand_dims(self.offsets, 1)], 1),
            tf.concat([self.weight_variances, tf.expand_dims(self.offset_variances, 1)], 1),
        )

    def of_types(self, types: Sequence[int]) -> "MixedPoisson":
        mean, variance = self.tables()
        return self.from_posterior(tf.gather(mean, types), tf.gather(variance, types))

    def expected_log_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """Return E[log λ] [N, P], for f ~ N(Fmu, Fvar), each [N, Q]."""
        return tf.matmul(Fmu, self.weights, transpose_b=True) + self.offsets

    def _log_moment(
        self, Fmu: TensorType, Fvar: TensorType, order: float, min_gap: float
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """
        Return log E[λ^order] [N, P] (Aglietti, Damoulas and Bonilla, section 3.3), and the gaps.

        The gaps [Q, N, P] are 1 − order²·Ω·Σ, where Σ is `Fvar`. The moment is computed with them
        floored at `min_gap`, but they are returned as they were.
        """
        f_mean = tf.transpose(tf.convert_to_tensor(Fmu, self._dtype))[:, :, None]
        f_variance = tf.transpose(tf.convert_to_tensor(Fvar, self._dtype))[:, :, None]
        w_mean = order * tf.transpose(self.weights)[:, None]
        w_variance = order**2 * tf.transpose(self.weight_variances)[:, None]
        # These are products of matrices, which unlike broadcasting have a quick gradient.
        gaps = 1 - f_variance @ w_variance
        f_terms = tf.concat([f_mean, tf.square(f_mean) / 2, f_variance / 2], axis=2)
        exponents = f_terms @ tf.concat([w_mean, w_variance, tf.square(w_mean)], axis=1)
        floored = tf.maximum(gaps, min_gap)
        terms = tf.reduce_sum(exponents / floored - tf.math.log(floored) / 2, axis=0)
        return terms + order * (self.offsets + order / 2 * self.offset_variances), gaps

    def unchecked_moment(
        self, Fmu: TensorType, Fvar: TensorType, order: float
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return E[λ^order] [N, P] and where it exists, without a warning. It is internal."""
        logs, gaps = self._log_moment(Fmu, Fvar, order, 1e-16)
        exists = tf.reduce_all(gaps > 0, axis=0)
        return tf.where(
            exists, tf.exp(tf.where(exists, logs, 0)), tf.constant(np.inf, logs.dtype)
        ), exists

    def rate_moment(self, Fmu: TensorType, Fvar: TensorType, order: float) -> tf.Tensor:
        """
        Return E[λ^order] [N, P] for any real `order`, and f ~ N(Fmu, Fvar), each [N, Q].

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
        """Return E[λ] [N, P]: `rate_moment` of order 1."""
        return self.rate_moment(Fmu, Fvar, 1)

    def _rate_variance(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        second = self.rate_moment(Fmu, Fvar, 2)
        first, _ = self.unchecked_moment(Fmu, Fvar, 1)
        return tf.nn.relu(
            second - tf.where(tf.math.is_inf(second), np.float64(0), tf.square(first))
        )

    def bounded_counts(
        self, Fmu: TensorType, Fvar: TensorType, counts: TensorType, volumes: TensorType
    ) -> tf.Tensor:
        """
        Return E[λ] · volumes [N, P], made finite everywhere for training. It is internal.

        It is continued so that a wild step meets a finite slope leading back. It differs from the
        exact value only where Ω·Σ > 0.99, or where it would pass 3,000 times the count plus 1.
        """
        logs, gaps = self._log_moment(Fmu, Fvar, 1.0, _MIN_GAP)
        penalty = _GAP_PENALTY * tf.reduce_sum(tf.square(tf.nn.relu(1 - gaps / _MIN_GAP)), axis=0)
        is_observed = volumes > 0
        logs += tf.math.log(tf.where(is_observed, volumes, 1))
        capped = tf.minimum(logs, tf.math.log1p(counts) + _MAX_LOG_EXCESS)
        return tf.where(is_observed, tf.exp(capped) * (1 + logs - capped) + penalty, 0)

    def _rates_at(self, nodes: Array) -> RatesAtNodes:
        # Given the weights the log rate is Gaussian, which the first axis of the nodes stands for.
        # The next Q stand for the weights.
        spread = tf.sqrt(self.weight_variances)[..., None] * nodes[1 : 1 + self.latent_dim]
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
        noise = tf.constant(rng.standard_normal((count, *mean.shape)), mean.dtype)
        if self._roots is None:
            drawn = mean + tf.sqrt(variance) * noise
        else:
            drawn = mean + tf.einsum("lpk,slk->slp", self._roots, noise)
        return lambda F: tf.exp(F @ drawn[:, :-1] + drawn[:, -1:])
