"""Periodic kernels with a Matérn spectrum (John and Hensman 2018, section 4.1)."""

from typing import Any, ClassVar

import numpy as np
import tensorflow as tf
from check_shapes import check_shapes, inherit_check_shapes
from gpflow.base import TensorType
from gpflow.kernels import Stationary

from .._core.checks import as_count, as_number
from ._one_axis import require_one_axis
from .structure import lengthscale, spectral_density


class PeriodicMatern(Stationary):
    """
    The base of the periodic kernels on one axis whose spectrum is a Matérn kernel's.

    k(r) = σ² Σ s(ω_m) cos(ω_m r) / Σ s(ω_m), where s is the Matérn spectral density and the sums
    run over ω_m = 2πm / period for m = 0, ..., num_frequencies. Normalising keeps the variance σ²
    whatever the lengthscale. Choose a smoothness by the subclass:

    >>> daily = gc.kernels.PeriodicMatern32(period=24)
    >>> daily(np.array([[1.0]]), np.array([[13.0], [25.0]])).numpy().round(2)
    array([[0.54, 1.  ]])

    Further keywords, such as `active_dims`, go to GPflow's `Stationary`.

    :param period: the length of one cycle. It is not trained.
    :param num_frequencies: the number of harmonics. The kernel has rank 2 · num_frequencies + 1.
    :param variance: σ².
    :param lengthscales: in the units of `period`, of which it is a quarter by default.
    """

    # This is ν − 1/2, as in `matern_order`.
    _order: ClassVar[int]

    def __init__(
        self,
        period: float,
        num_frequencies: int = 16,
        *,
        variance: TensorType = 1.0,
        lengthscales: TensorType | None = None,
        **kwargs: Any,
    ) -> None:
        if not hasattr(self, "_order"):
            raise TypeError("Choose a smoothness: PeriodicMatern12, 32 or 52.")
        period = as_number(period, "period", positive=True)
        super().__init__(variance, period / 4 if lengthscales is None else lengthscales, **kwargs)
        self.period = period
        self.num_frequencies = as_count(num_frequencies, "num_frequencies")

    def _frequencies(self) -> tf.Tensor:
        """Return the angular frequencies ω_m, starting with 0."""
        omega = 2 * np.pi * np.arange(self.num_frequencies + 1) / self.period
        return tf.constant(omega, self.variance.dtype)

    @check_shapes("return: [F]")
    def spectrum(self) -> tf.Tensor:
        """Return the variance at each frequency, from the constant on. It sums to `variance`."""
        density = spectral_density(self._order, lengthscale(self), self._frequencies())
        return self.variance * density / tf.reduce_sum(density)

    @inherit_check_shapes
    def K(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        """Return the covariance between the points `X` and `X2`, which is `X` by default."""
        require_one_axis(self, X)

        def waves(points: TensorType) -> tf.Tensor:
            angles = tf.math.floormod(points, self.period) * self._frequencies()
            return tf.concat([tf.cos(angles), tf.sin(angles)], axis=-1)

        basis = waves(X)
        weighted = basis * tf.tile(self.spectrum(), [2])
        if X2 is None:
            return tf.matmul(weighted, basis, transpose_b=True)
        return tf.tensordot(weighted, waves(X2), [[-1], [-1]])


class PeriodicMatern12(PeriodicMatern):
    """The periodic kernel with the spectrum of Matérn 1/2. See `PeriodicMatern`."""

    _order = 0


class PeriodicMatern32(PeriodicMatern):
    """The periodic kernel with the spectrum of Matérn 3/2. See `PeriodicMatern`."""

    _order = 1


class PeriodicMatern52(PeriodicMatern):
    """The periodic kernel with the spectrum of Matérn 5/2. See `PeriodicMatern`."""

    _order = 2
