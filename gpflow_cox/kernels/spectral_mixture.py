"""The spectral mixture kernel of Wilson and Adams (2013), on one axis."""

import math

import numpy as np
import scipy.signal
import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow import Parameter
from gpflow.base import TensorType
from gpflow.kernels import Kernel
from gpflow.kernels.base import ActiveDims
from gpflow.utilities import positive

from .._core.checks import Array, ArrayLike, as_count, as_floats
from ._one_axis import require_one_axis

# The search for a wave tries this many frequencies for each one that the series can resolve.
_OVERSAMPLING = 4
_MIN_FREQUENCIES = 8
_MAX_FREQUENCIES = 2**13
# No component starts with less than this share of the level's variance.
_MIN_VARIANCE_SHARE = 1e-6


class SpectralMixture(Kernel):
    """
    A sum of waves on one axis, each of which keeps its phase for about a lengthscale.

    k(r) = Σ variance · exp(−r² / 2 lengthscale²) · cos(2π frequency · r). This is eq. 21 of Flaxman
    et al. (2015) in other parameters. `LGCP` and `KroneckerLaplace` start missing values from the
    spectrum of their counts. In any other model, give them or call `initialise`:

    >>> days = np.arange(100.0)
    >>> kernel = gc.kernels.SpectralMixture(2)
    >>> kernel.initialise(days, 3 + np.sin(2 * np.pi * days / 7))
    >>> round(1 / kernel.frequencies.numpy()[1])
    7

    :param num_components: Q. By default as many as the values have, or else 4.
    :param variances: the components' variances [Q], or one for all. So too for the next two.
    :param frequencies: in cycles for each unit of the axis. One for a trend is near 0, but above.
    :param lengthscales: in the units of the axis.
    :param active_dims: selects the axis, as for any GPflow kernel.
    """

    def __init__(
        self,
        num_components: int | None = None,
        *,
        variances: TensorType | None = None,
        frequencies: TensorType | None = None,
        lengthscales: TensorType | None = None,
        active_dims: ActiveDims | None = None,
        name: str | None = None,
    ) -> None:
        super().__init__(active_dims, name)
        named = {"variances": variances, "frequencies": frequencies, "lengthscales": lengthscales}
        given = {key: as_floats(value, key) for key, value in named.items() if value is not None}
        if num_components is None:
            num_components = max((value.size for value in given.values()), default=4)
        count = as_count(num_components, "num_components")

        def parameter(key: str, default: ArrayLike) -> Parameter:
            value = np.asarray(given.get(key, default))
            is_positive = np.all(np.isfinite(value) & (value > 0))
            if value.shape not in [(), (1,), (count,)] or not is_positive:
                raise ValueError(
                    f"`{key}` must be one positive, finite number or {count} of them, one for each "
                    f"component; got {value.tolist()}."
                )
            return Parameter(np.broadcast_to(value, [count]), transform=positive())

        self.num_components = count
        self.variances = parameter("variances", 1 / count)
        self.frequencies = parameter("frequencies", (np.arange(count) + 0.5) / count)
        self.lengthscales = parameter("lengthscales", 1.0)
        # The names of the parameters that `initialise` has yet to choose.
        self._unset = frozenset(named) - frozenset(given)

    @property
    def needs_initialising(self) -> bool:
        """Whether `initialise` has any values left to choose. It is internal."""
        return bool(self._unset)

    def initialise(self, x: ArrayLike, values: ArrayLike, *, level_variance: float = 0.0) -> None:
        """
        Start the parameters from the periodogram of a series.

        The first component takes its level, and the others its strongest waves. Values that were
        given to the constructor, or fixed, stay.

        :param x: where it was observed, [N], at any spacing.
        :param values: the series [N], on the scale of the latent function.
        :param level_variance: variance to give the first component besides that of the series.
        """
        x, values = _as_series(x, values)
        span = np.ptp(x)
        level = (level_variance + np.mean(values**2)) or 1.0
        min_variance = _MIN_VARIANCE_SHARE * level
        centred = values - values.mean()
        if "frequencies" in self._unset:
            frequencies, variances = _strongest_waves(x, centred, self.num_components - 1)
            frequencies = np.r_[0.01 / span, frequencies]
            variances = np.r_[level, np.maximum(variances, min_variance)]
        else:
            # The waves are the user's. Those too slow to show in the series are its level.
            frequencies = self.frequencies.numpy()
            power = np.maximum(2 * _periodogram(x, centred, frequencies) / len(x), min_variance)
            variances = np.where(frequencies * span < 0.5, level, power)

        lengthscales = np.full(self.num_components, 2 * span)
        start = {"variances": variances, "frequencies": frequencies, "lengthscales": lengthscales}
        for key in self._unset:
            parameter = getattr(self, key)
            if parameter.trainable:
                parameter.assign(start[key])
        self._unset = frozenset()

    @inherit_check_shapes
    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        """Return the covariance between the points `X` and `X2`, which is `X` by default."""
        require_one_axis(self, X)
        X = tf.convert_to_tensor(X, self.variances.dtype)
        if X2 is None:
            lags = X - tf.linalg.matrix_transpose(X)
        else:
            other = tf.convert_to_tensor(X2, X.dtype)[..., 0]
            lags = tf.reshape(X, tf.concat([tf.shape(X)[:-1], tf.ones_like(tf.shape(other))], 0))
            lags -= other
        r = lags[..., None]
        terms = tf.exp(-((r / self.lengthscales) ** 2) / 2)
        terms *= tf.cos(r * (2 * math.pi * self.frequencies))
        return tf.reduce_sum(terms * self.variances, axis=-1)

    @inherit_check_shapes
    def K_diag(self, X: TensorType) -> tf.Tensor:
        """Return the variance at each point."""
        return tf.fill(tf.shape(X)[:-1], tf.reduce_sum(self.variances))


def _as_series(x: ArrayLike, values: ArrayLike) -> tuple[Array, Array]:
    """Return a user's series in order from x = 0, with the mean of the values at a repeated x."""
    x = as_floats(x, "x").ravel()
    values = as_floats(values, "values").ravel()
    if len(x) != len(values) or not np.isfinite([x, values]).all() or len(np.unique(x)) < 4:
        raise ValueError(
            "`x` and `values` must be finite and equally long, with at least 4 different `x`. "
            "Remove the missing rows, or give the SpectralMixture its values."
        )
    distinct, inverse, counts = np.unique(x - x.min(), return_inverse=True, return_counts=True)
    return distinct, np.bincount(inverse, values) / counts


def _periodogram(x: Array, values: Array, frequencies: Array) -> Array:
    """Return the power of a series at frequencies, which are in cycles for each unit of x."""
    return scipy.signal.lombscargle(x, values, 2 * np.pi * frequencies)


def _strongest_waves(x: Array, values: Array, count: int) -> tuple[Array, Array]:
    """Return the frequencies and variances [count] of waves, each removed once it is found."""
    span = np.ptp(x)
    step = np.median(np.diff(x))
    size = int(np.clip(_OVERSAMPLING * span / step / 2, _MIN_FREQUENCIES, _MAX_FREQUENCIES))
    coarse = np.linspace(0.5 / span, 0.5 / step, size, endpoint=False)
    around_peak = (coarse[1] - coarse[0]) * np.linspace(-1, 1, 21)
    frequencies = np.zeros(count)
    variances = np.zeros(count)
    for index in range(count):
        peak = coarse[np.argmax(_periodogram(x, values, coarse))]
        fine = np.clip(peak + around_peak, coarse[0], coarse[-1])
        frequencies[index] = fine[np.argmax(_periodogram(x, values, fine))]
        angles = 2 * np.pi * frequencies[index] * x
        basis = np.c_[np.cos(angles), np.sin(angles)]
        wave = basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
        variances[index] = np.mean(wave**2)
        values = values - wave
    return frequencies, variances
