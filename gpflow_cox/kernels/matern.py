"""Matérn kernels whose smoothness, stretch and direction can be learned."""

import math
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from check_shapes import check_shapes, inherit_check_shapes
from gpflow import Parameter
from gpflow.base import TensorType
from gpflow.kernels import IsotropicStationary
from gpflow.utilities import positive
from gpflow.utilities.ops import difference_matrix

from .._core.checks import as_number
from ._matern_table import MAX_SMOOTHNESS, matern_correlation


class Matern(IsotropicStationary):
    """
    The Matérn kernel of any smoothness ν, which is a parameter like the others.

    k(r) = σ² · 2^(1−ν) / Γ(ν) · (√(2ν) r)^ν · K_ν(√(2ν) r), with r in lengthscales. At ν = 1/2,
    3/2 and 5/2 it equals GPflow's `Matern12`, `Matern32` and `Matern52`.

    >>> kernel = gc.kernels.Matern(smoothness=0.5)
    >>> kernel(np.array([[0.0], [1.0]])).numpy().round(3)
    array([[1.   , 0.368],
           [0.368, 1.   ]])

    Further keywords, such as `active_dims`, go to GPflow's `Stationary`.

    :param variance: σ².
    :param lengthscales: one for all axes, or one for each.
    :param smoothness: ν, above 0 and at most 30. If training takes it further it counts as 30,
        where the kernel is all but the squared exponential.
    """

    def __init__(
        self,
        variance: TensorType = 1.0,
        lengthscales: TensorType = 1.0,
        smoothness: float = 1.5,
        **kwargs: Any,
    ) -> None:
        super().__init__(variance, lengthscales, **kwargs)
        smoothness = as_number(smoothness, "smoothness", positive=True)
        if smoothness > MAX_SMOOTHNESS:
            raise ValueError(
                f"`smoothness` must be at most {MAX_SMOOTHNESS:g}; got {smoothness:g}. For a "
                "smoother function use gpflow.kernels.SquaredExponential."
            )
        self.smoothness = Parameter(smoothness, transform=positive())

    def _scale_differences(self, differences: tf.Tensor) -> tf.Tensor:
        """Return differences [..., D] between points in units of the lengthscales."""
        return differences / self.lengthscales

    @inherit_check_shapes
    def scaled_squared_euclid_dist(self, X: TensorType, X2: TensorType | None = None) -> tf.Tensor:
        """Return the squared distances between points, in lengthscales."""
        # GPflow expands the square, which leaves a rounding error where two points agree. A rough
        # kernel falls so steeply from r = 0 that this would cost it much of its variance.
        differences = self._scale_differences(difference_matrix(X, X2))
        return tf.reduce_sum(tf.square(differences), axis=-1)

    @check_shapes("r2: [batch...]", "return: [batch...]")
    def K_r2(self, r2: TensorType) -> tf.Tensor:
        """Return the covariance at squared distances, which are in lengthscales."""
        smoothness = tf.convert_to_tensor(self.smoothness)
        r2 = tf.convert_to_tensor(r2, smoothness.dtype)
        return self.variance * matern_correlation(r2, smoothness)


class AnisotropicMatern(Matern):
    """
    A Matérn kernel on a map, whose contours are ellipses in any direction.

    The correlation reaches lengthscale · √stretch along the direction `angle`, and lengthscale /
    √stretch across it. For example, with ridges that run north-east:

    >>> kernel = gc.kernels.AnisotropicMatern(lengthscales=100.0, stretch=4.0, angle=np.pi / 4)
    >>> along_and_across = np.array([[100.0, 100.0], [100.0, -100.0]])
    >>> kernel(np.zeros((1, 2)), along_and_across).numpy().round(2)
    array([[0.65, 0.04]])

    The first three arguments and further keywords are those of `Matern`.

    :param stretch: the ratio of the ellipses' axes. At 1 this is `Matern`.
    :param angle: the direction of the long axis, in radians from the first axis towards the second.
    :param aspect: the length of one unit of the second axis, in units of the first. It is not
        trained. Lengthscales, stretch and angle all apply after this conversion.
    :ivar anisotropy: the parameter log(stretch) · (cos 2·angle, sin 2·angle). Unlike the stretch
        and the angle themselves, it passes smoothly through the circle.
    """

    def __init__(
        self,
        variance: TensorType = 1.0,
        lengthscales: TensorType = 1.0,
        smoothness: float = 1.5,
        stretch: float = 1.0,
        angle: float = 0.0,
        aspect: float = 1.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(variance, lengthscales, smoothness, **kwargs)
        log_stretch = math.log(as_number(stretch, "stretch", positive=True))
        double_angle = 2 * as_number(angle, "angle")
        direction = np.array([np.cos(double_angle), np.sin(double_angle)])
        self.anisotropy = Parameter(log_stretch * direction)
        self.aspect = as_number(aspect, "aspect", positive=True)

    @property
    def stretch(self) -> tf.Tensor:
        """The current ratio of the ellipses' axes, which is at least 1."""
        return tf.exp(tf.norm(self.anisotropy))

    @property
    def angle(self) -> tf.Tensor:
        """The current direction of the ellipses' long axis, from −π/2 to π/2."""
        cosine_part, sine_part = tf.unstack(self.anisotropy)
        return tf.atan2(sine_part, cosine_part) / 2

    def _scale_differences(self, differences: tf.Tensor) -> tf.Tensor:
        if differences.shape[-1] not in (2, None):
            raise ValueError(
                f"AnisotropicMatern acts on two axes, but was given {differences.shape[-1]}. "
                "Choose them with `active_dims`, or use gpflow_cox.kernels.Matern."
            )
        # This is the exponential of −[[a, b], [b, −a]] / 2, for the anisotropy (a, b).
        a, b = tf.unstack(self.anisotropy / 2)
        size = tf.sqrt(a * a + b * b + 1e-30)
        reflection = tf.stack([[a, b], [b, -a]]) / size
        squeeze = tf.cosh(size) * tf.eye(2, dtype=size.dtype) - tf.sinh(size) * reflection
        units = tf.constant([1.0, self.aspect], size.dtype) / self.lengthscales
        scaled = tf.reshape(differences, [-1, 2]) @ (tf.expand_dims(units, 1) * squeeze)
        return tf.reshape(scaled, tf.shape(differences))


class PersistentMatern(Matern):
    """
    A Matérn kernel of which a share is constant. `LGCP` uses it for time, and it is internal.

    In a product with a kernel in space, that share is the map that persists from time to time.

    :param persistence: the constant share of the variance, strictly between 0 and 1.
    """

    def __init__(self, *args: Any, persistence: float, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.persistence = Parameter(persistence, transform=tfp.bijectors.Sigmoid())

    @check_shapes("r2: [batch...]", "return: [batch...]")
    def K_r2(self, r2: TensorType) -> tf.Tensor:
        """Return the covariance at squared distances, which are in lengthscales."""
        varying = super().K_r2(r2)
        return varying + self.persistence * (self.variance - varying)
