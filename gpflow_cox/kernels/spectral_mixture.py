"""The spectral mixture kernel of Wilson and Adams (2013), on one axis."""

import math
from typing import Any

import numpy as np
import scipy.signal
import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow import Parameter
from gpflow.base import TensorType
from gpflow.kernels import Kernel
from gpflow.utilities import positive

from .._core.checks import Array, as_count, as_floats
from ._one_axis import require_one_axis

_OVERSAMPLING = 4


def _peaks(x: Array, values: Array, count: int) -> tuple[Array, Array]:
    """The frequencies and variances of the strongest waves, each found once the last is removed."""
    span, step = np.ptp(x), np.median(np.diff(np.sort(x)))
    size = int(np.clip(_OVERSAMPLING * span / step / 2, 8, 2**13))
    grid = np.linspace(0.5 / span, 0.5 / step, size, endpoint=False)
    frequencies, variances, spacing = [], [], grid[1] - grid[0]
    for _ in range(count):
        rough = grid[np.argmax(scipy.signal.lombscargle(x, values, 2 * np.pi * grid))]
        near = np.clip(rough + spacing * np.linspace(-1, 1, 21), grid[0], grid[-1])
        frequency = near[np.argmax(scipy.signal.lombscargle(x, values, 2 * np.pi * near))]
        waves = np.c_[np.cos(2 * np.pi * frequency * x), np.sin(2 * np.pi * frequency * x)]
        wave = waves @ np.linalg.lstsq(waves, values, rcond=None)[0]
        values = values - wave
        frequencies.append(frequency)
        variances.append(np.mean(wave**2))
    return np.array(frequencies), np.array(variances)


class SpectralMixture(Kernel):
    """
    k(r) = Σ variance · exp(−r² / 2 lengthscale²) · cos(2π frequency · r), on one axis.

    Each component is a wave with period 1 / frequency that keeps its phase for about a lengthscale.
    `LGCP` and `KroneckerLaplace` start missing values from the spectrum of their counts. In any
    other model, give them or call `initialise`.

    :param num_components: Q. By default as many as the values have, or else 4.
    :param variances: [Q], or one for all.
    :param frequencies: in cycles for each unit of the axis. One for a trend is near 0, but above.
    :param lengthscales: in the units of the axis.
    """

    def __init__(
        self,
        num_components: int | None = None,
        *,
        variances: TensorType | None = None,
        frequencies: TensorType | None = None,
        lengthscales: TensorType | None = None,
        active_dims: Any = None,
        name: str | None = None,
    ) -> None:
        super().__init__(active_dims, name)
        named = {"variances": variances, "frequencies": frequencies, "lengthscales": lengthscales}
        given = {key: as_floats(value, key) for key, value in named.items() if value is not None}
        if num_components is None:
            num_components = max((value.size for value in given.values()), default=4)
        self.num_components = count = as_count(num_components, "num_components")
        defaults = {"variances": 1 / count, "frequencies": (np.arange(count) + 0.5) / count}

        def parameter(key: str) -> Parameter:
            value = np.asarray(given.get(key, defaults.get(key, 1.0)))
            if value.shape not in [(), (1,), (count,)] or not np.all(
                (value > 0) & (value < np.inf)
            ):
                raise ValueError(
                    f"`{key}` must be one positive, finite number or {count} of them, one for each "
                    f"component; got {value.tolist()}."
                )
            return Parameter(np.broadcast_to(value, [count]), transform=positive())

        self.variances, self.frequencies, self.lengthscales = map(parameter, named)
        self._unset = frozenset(named) - frozenset(given)

    @property
    def needs_initialising(self) -> bool:
        """Whether `initialise` has any values left to choose. It is internal."""
        return bool(self._unset)

    def initialise(self, x: Any, values: Any, *, level_variance: float = 0.0) -> None:
        """
        Start from the periodogram of a series: the first component on its level, and the others on
        its strongest waves. Values that were given to the constructor, or fixed, stay.

        :param x: where it was observed, [N], at any spacing.
        :param values: [N], on the scale of the latent function.
        :param level_variance: variance to give the first component besides that of the series.
        """
        x, values = as_floats(x, "x").ravel(), as_floats(values, "values").ravel()
        if len(x) != len(values) or not np.isfinite([x, values]).all() or len(np.unique(x)) < 4:
            raise ValueError(
                "`x` and `values` must be finite and equally long, with at least 4 different `x`. "
                "Remove the missing rows, or give the SpectralMixture its values."
            )
        x, inverse, repeats = np.unique(x - x.min(), return_inverse=True, return_counts=True)
        values = np.bincount(inverse, values) / repeats
        level = level_variance + np.mean(values**2) or 1.0
        span, slow = np.ptp(x), int("frequencies" in self._unset)
        frequencies, variances = _peaks(x, values - values.mean(), self.num_components - slow)
        start = {
            "frequencies": np.r_[[0.01 / span] * slow, frequencies],
            "variances": np.r_[[level] * slow, np.maximum(variances, 1e-6 * level)],
            "lengthscales": np.full(self.num_components, 2 * span),
        }
        if not slow:
            # The waves are the user's. Those too slow to show in the series are its level.
            cycles = self.frequencies.numpy()
            power = scipy.signal.lombscargle(x, values - values.mean(), 2 * np.pi * cycles)
            power = np.maximum(2 * power / len(x), 1e-6 * level)
            start["variances"] = np.where(cycles * span < 0.5, level, power)
        for key in self._unset:
            if (parameter := getattr(self, key)).trainable:
                parameter.assign(start[key])
        self._unset = frozenset()

    @inherit_check_shapes
    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        require_one_axis(self, X)
        X = tf.convert_to_tensor(X, self.variances.dtype)
        if X2 is None:
            lags = X - tf.linalg.matrix_transpose(X)
        else:
            other = tf.convert_to_tensor(X2, X.dtype)[..., 0]
            lags = tf.reshape(X, tf.concat([tf.shape(X)[:-1], tf.ones_like(tf.shape(other))], 0))
            lags -= other
        return self._at(lags)

    def _at(self, lags: tf.Tensor) -> tf.Tensor:
        r = lags[..., None]
        terms = tf.exp(-((r / self.lengthscales) ** 2) / 2)
        terms *= tf.cos(r * (2 * math.pi * self.frequencies))
        return tf.reduce_sum(terms * self.variances, axis=-1)

    @inherit_check_shapes
    def K_diag(self, X: TensorType) -> tf.Tensor:
        return tf.fill(tf.shape(X)[:-1], tf.reduce_sum(self.variances))
