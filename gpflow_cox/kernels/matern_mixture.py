"""A mixture of a smooth and a rough Matérn kernel, whose shares are learned."""

import math
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp
from check_shapes import check_shapes
from gpflow import Parameter
from gpflow.base import TensorType
from gpflow.kernels import IsotropicStationary

from .._core.checks import as_number

# The rough part has a lengthscale this many times shorter.
_ROUGH_RATE = 3.0


class MaternMixture(IsotropicStationary):
    """
    A smooth Matérn kernel that gives a learned share of its variance to a rough one.

    k(r) = σ² · ((1 − roughness) · Matérn52(r) + roughness · Matérn12(3r)), with r in lengthscales.
    Clustered patterns need a rough kernel and gentle trends a smooth one. This can be either.

    >>> kernel = gc.kernels.MaternMixture(roughness=0.5)
    >>> kernel(np.array([[0.0]]), np.array([[0.1], [1.0]])).numpy().round(2)
    array([[0.87, 0.29]])

    Further keywords, such as `active_dims`, go to GPflow's `Stationary`.

    :param variance: σ².
    :param lengthscales: one for all axes, or one for each.
    :param roughness: the share of the variance in the rough part, strictly between 0 and 1.
    """

    def __init__(
        self,
        variance: TensorType = 1.0,
        lengthscales: TensorType = 1.0,
        roughness: float = 0.2,
        **kwargs: Any,
    ) -> None:
        super().__init__(variance, lengthscales, **kwargs)
        roughness = as_number(roughness, "roughness")
        if not 0 < roughness < 1:
            raise ValueError(
                f"`roughness` must lie strictly between 0 and 1; got {roughness}. For the ends use "
                "gpflow.kernels.Matern52 or Matern12."
            )
        self.roughness = Parameter(roughness, transform=tfp.bijectors.Sigmoid())

    @check_shapes("r: [batch...]", "return: [batch...]")
    def K_r(self, r: TensorType) -> tf.Tensor:
        """Return the covariance at distances, which are in lengthscales."""
        scaled = math.sqrt(5) * r
        smooth = (1 + scaled + scaled**2 / 3) * tf.exp(-scaled)
        return self.variance * (smooth + self.roughness * (tf.exp(-_ROUGH_RATE * r) - smooth))
