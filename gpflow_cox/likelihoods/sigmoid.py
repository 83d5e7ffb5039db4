"""The Poisson process whose rate is a scaled logistic function of the latent one."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Parameter
from gpflow.base import TensorType
from gpflow.utilities import positive

from .._core.checks import Array, as_floats
from .base import ByNodes, EventRows
from .logistic import expected_log_sigmoid, expected_sigmoid, expected_square


class SigmoidPoissonProcess(EventRows, ByNodes):
    """
    A Poisson process with rate λ = max_rate · σ(f + offset), where σ is the logistic function.

    In a GPflow model each row of Y is (events, volume), as for `SquareLinkPoissonProcess`.

    :param max_rate: λ*. Start it near twice the mean rate. A `Parameter` keeps its transform and
        prior, and so does one for `offset`.
    :ivar concentration: the shape of a Gamma distribution of λ*, whose mean `max_rate` then is. It
        is infinite except in the likelihood of an `STVB`.
    """

    _shape = 1, 1
    concentration = math.inf

    def __init__(self, max_rate: TensorType = 1.0, offset: TensorType = 0.0) -> None:
        super().__init__()
        if not np.all(as_floats(max_rate, "max_rate") > 0):
            raise ValueError(f"`max_rate` must be a positive rate; got {max_rate!r}.")
        transform = None if isinstance(max_rate, Parameter) else positive(base="exp")
        self.max_rate, self.offset = Parameter(max_rate, transform=transform), Parameter(offset)

    @classmethod
    def from_posterior(
        cls, mean: Any, concentration: float, offset: Any
    ) -> "SigmoidPoissonProcess":
        """With an uncertain λ*, and these very objects in the place of new parameters."""
        self = cls.__new__(cls)
        EventRows.__init__(self)
        self.max_rate, self.concentration, self.offset = mean, concentration, offset
        return self

    def rate(self, F: TensorType) -> tf.Tensor:
        """λ given f, at the mean of λ*."""
        return self.max_rate * tf.sigmoid(self.offset + F)

    def expected_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """E[λ] for f ~ N(Fmu, Fvar)."""
        return self.max_rate * expected_sigmoid(self.offset + Fmu, Fvar)

    def expected_log_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """E[log λ] for f ~ N(Fmu, Fvar)."""
        shape = self.concentration
        loss = 0.0 if math.isinf(shape) else math.log(shape) - float(scipy.special.digamma(shape))
        return tf.math.log(self.max_rate) - loss + expected_log_sigmoid(self.offset + Fmu, Fvar)

    def _rate_variance(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        second = (1 + 1 / self.concentration) * expected_square(self.offset + Fmu, Fvar)
        first = expected_sigmoid(self.offset + Fmu, Fvar)
        return tf.square(self.max_rate) * tf.nn.relu(second - tf.square(first))

    def relative_quantiles(self, levels: Array) -> Array:
        """The quantiles of λ* over its mean."""
        if math.isinf(shape := self.concentration):
            return np.ones_like(levels)
        return scipy.special.gammaincinv(shape, levels) / shape

    def _at_nodes(self, nodes: Array) -> Callable[[tf.Tensor, tf.Tensor], tf.Tensor]:
        ratios = self.relative_quantiles(scipy.special.ndtr(nodes[1]))

        def rates(Fmu: tf.Tensor, Fvar: tf.Tensor) -> tf.Tensor:
            return (self.rate(Fmu + tf.sqrt(Fvar) * nodes[0]) * ratios)[:, None]

        return rates


def gamma_parameters(prior: Any, name: str) -> tuple[Array, Array]:
    """The shape and the rate of a user's prior of λ*."""
    if not isinstance(prior, tfp.distributions.Gamma):
        raise TypeError(
            f"{name} must be a tfp.distributions.Gamma, which is conjugate, not "
            f"{type(prior).__name__}."
        )
    rate = prior.concentration / prior.mean()
    shape, rate = np.broadcast_arrays(np.array(prior.concentration, float), np.array(rate, float))
    if not np.all(np.isfinite(shape * rate) & (shape > 0) & (rate > 0)):
        raise ValueError(f"{name} must have a positive, finite concentration and rate.")
    return shape, rate
