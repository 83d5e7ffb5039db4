"""Inducing variables on one axis whose covariances with the function are sines and cosines."""

import numpy as np
import tensorflow as tf
from check_shapes import Shape
from gpflow import default_float
from gpflow.inducing_variables import InducingVariables

from .._core.checks import Array, as_count, as_number


class HarmonicFeatures(InducingVariables):
    """
    The basis φ(x) = [1, cos ω_1 t, ..., cos ω_M t, sin ω_1 t, ..., sin ω_M t], where t is the
    distance from the start of a period and ω_m = 2πm / its length.

    The axis is the one that the kernel's `active_dims` selects.
    """

    def __init__(self, start: float, length: float, num_frequencies: int, name: str | None) -> None:
        super().__init__(name=name)
        self.num_frequencies = as_count(num_frequencies, "num_frequencies")
        # A variable, so that a model can move its features without being traced again.
        self._period = tf.Variable([start, length], trainable=False, dtype=default_float())

    @property
    def num_inducing(self) -> int:
        return 2 * self.num_frequencies + 1

    @property
    def shape(self) -> Shape:
        return (self.num_inducing, None, 1)

    @property
    def start_and_length(self) -> tf.Variable:
        """The variable [2] that places one period. It is internal."""
        return self._period

    def current_period(self) -> tuple[float, float]:
        """The start and length as numbers, also while a function is being traced."""
        with tf.init_scope():
            start, length = self._period.numpy().tolist()
        return start, length

    def cycles(self) -> Array:
        """How many times each feature repeats in one period."""
        harmonics = np.arange(self.num_frequencies + 1.0)
        return np.concatenate([harmonics, harmonics[1:]])

    def is_sine(self) -> Array:
        return np.arange(self.num_inducing) > self.num_frequencies

    def at_phase(self, phase: tf.Tensor) -> tf.Tensor:
        """φ [..., 2M + 1] at fractions `phase` [...] of the period."""
        angles = tf.expand_dims(phase, -1) * (2 * np.pi * self.cycles())
        return tf.cos(angles - np.pi / 2 * self.is_sine())


class FourierFeatures(HarmonicFeatures):
    """
    Variational Fourier features (Hensman, Durrande and Solin 2018) for Matérn 1/2, 3/2 and 5/2.

    They are valid everywhere, but describe the function well only inside [lower, upper] and more
    than about two lengthscales from its ends. So choose an interval wider than the data.

    :param num_frequencies: M, which gives 2M + 1 inducing variables.
    """

    def __init__(
        self, lower: float, upper: float, num_frequencies: int, name: str | None = None
    ) -> None:
        lower, upper = as_number(lower, "lower"), as_number(upper, "upper")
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
        """Whether [lower, upper] lies in the interval, up to rounding."""
        slack = 4 * np.spacing(max(abs(self.lower), abs(self.upper)))
        return bool(self.lower - slack <= lower and upper <= self.upper + slack)


class PeriodicFeatures(HarmonicFeatures):
    """
    The features of a `PeriodicMatern` kernel.

    With as many frequencies as the kernel has, they determine the function exactly.

    :param period: the kernel's period.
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
