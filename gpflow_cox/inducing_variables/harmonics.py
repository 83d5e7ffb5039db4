"""Inducing variables on one axis whose covariances with the function are sines and cosines."""

import numpy as np
import tensorflow as tf
from check_shapes import Shape
from gpflow import default_float
from gpflow.base import TensorType
from gpflow.inducing_variables import InducingVariables

from .._core.checks import Array, as_count, as_number
from .._core.variables import UntrainableVariable


class HarmonicFeatures(InducingVariables):
    """
    The base of the features whose covariance with f(x) is a vector of sines and cosines.

    It is φ(x) = [1, cos ω_1 t, ..., cos ω_M t, sin ω_1 t, ..., sin ω_M t], where t is the distance
    from the start of a period and ω_m = 2πm / its length (John and Hensman 2018, eq. 13). The axis
    is the one that the kernel's `active_dims` selects.
    """

    def __init__(self, start: float, length: float, num_frequencies: int, name: str | None) -> None:
        super().__init__(name=name)
        self.num_frequencies = as_count(num_frequencies, "num_frequencies")
        # A variable, so that a model can move its features without being traced again.
        self._period = UntrainableVariable([start, length], trainable=False, dtype=default_float())

    @property
    def num_inducing(self) -> int:
        """The number of features, 2M + 1."""
        return 2 * self.num_frequencies + 1

    @property
    def shape(self) -> Shape:
        """GPflow's (number of features, input dimension, outputs). Any dimension will do."""
        return (self.num_inducing, None, 1)

    @property
    def start_and_length(self) -> tf.Variable:
        """The variable [2] that places one period. It is internal."""
        return self._period

    def current_period(self) -> tuple[float, float]:
        """Return the start and length as numbers, even while tracing. It is internal."""
        with tf.init_scope():
            start, length = self._period.numpy().tolist()
        return start, length

    def cycles(self) -> Array:
        """Return how many times each feature repeats in one period, [2M + 1]. It is internal."""
        harmonics = np.arange(self.num_frequencies + 1.0)
        return np.concatenate([harmonics, harmonics[1:]])

    def is_sine(self) -> Array:
        """Return which of the features are sines, [2M + 1]. It is internal."""
        return np.arange(self.num_inducing) > self.num_frequencies

    def lags(self) -> Array:
        """Return the angle by which each feature lags a cosine, [2M + 1]. It is internal."""
        return np.where(self.is_sine(), np.pi / 2, 0.0)

    def at_phase(self, phase: TensorType) -> tf.Tensor:
        """Return φ [..., 2M + 1] at fractions `phase` [...] of the period. It is internal."""
        angles = tf.expand_dims(phase, -1) * (2 * np.pi * self.cycles())
        return tf.cos(angles - self.lags())


class FourierFeatures(HarmonicFeatures):
    """
    Variational Fourier features (Hensman, Durrande and Solin 2018) for Matérn 1/2, 3/2 and 5/2.

    They are valid everywhere, but describe the function well only inside [lower, upper] and more
    than about two lengthscales from its ends. So choose an interval wider than the data.

    >>> import gpflow
    >>> features = gc.inducing_variables.FourierFeatures(-2, 12, num_frequencies=10)
    >>> kernel = gpflow.kernels.Matern32()
    >>> model = gpflow.models.SVGP(kernel, gpflow.likelihoods.Poisson(), features)
    >>> model.q_mu.shape
    TensorShape([21, 1])

    :param lower: the start of the interval, on the axis that the kernel's `active_dims` selects.
    :param upper: its end.
    :param num_frequencies: M, which gives 2M + 1 inducing variables.
    """

    def __init__(
        self, lower: float, upper: float, num_frequencies: int, name: str | None = None
    ) -> None:
        lower = as_number(lower, "lower")
        upper = as_number(upper, "upper")
        if lower >= upper:
            raise ValueError(f"`lower` ({lower}) must be below `upper` ({upper}).")
        super().__init__(lower, upper - lower, num_frequencies, name)

    @property
    def lower(self) -> float:
        """The start of the interval."""
        return self.current_period()[0]

    @property
    def upper(self) -> float:
        """The end of the interval."""
        return sum(self.current_period())

    def covers(self, lower: float, upper: float) -> bool:
        """Return whether [lower, upper] lies in the interval, up to rounding. It is internal."""
        slack = 4 * np.spacing(max(abs(self.lower), abs(self.upper)))
        return bool(self.lower - slack <= lower and upper <= self.upper + slack)


class PeriodicFeatures(HarmonicFeatures):
    """
    The features of a `PeriodicMatern` kernel (John and Hensman 2018, section 4.1).

    With as many frequencies as the kernel has, they determine the function exactly.

    >>> kernel = gc.kernels.PeriodicMatern32(period=24, num_frequencies=1)
    >>> features = gc.inducing_variables.PeriodicFeatures(period=24, num_frequencies=1)
    >>> gc.covariances.Kuf(features, kernel, np.array([[3.0]])).numpy().ravel().round(2)
    array([1.  , 0.71, 0.71])

    :param period: the kernel's period. Like that, it cannot be trained.
    :param num_frequencies: M, at most the kernel's, which gives 2M + 1 inducing variables.
    :param origin: where the phase is zero. Set it near the data if they are far from zero.
    """

    def __init__(
        self, period: float, num_frequencies: int, origin: float = 0.0, name: str | None = None
    ) -> None:
        period = as_number(period, "period", positive=True)
        super().__init__(as_number(origin, "origin"), period, num_frequencies, name)

    @property
    def period(self) -> float:
        """The length of one cycle."""
        return self.current_period()[1]

    @property
    def origin(self) -> float:
        """Where the phase is zero."""
        return self.current_period()[0]
