"""The Poisson process whose rate is a scaled logistic function of the latent one."""

import math

import numpy as np
import scipy.special
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Parameter
from gpflow.base import TensorType
from gpflow.utilities import positive

from .._core.checks import Array, as_floats
from ._quasi_monte_carlo import QuasiMonteCarloLikelihood, RatesAtNodes
from .base import PoissonProcessLikelihood
from .logistic import expected_log_sigmoid, expected_sigmoid, expected_square


class SigmoidPoissonProcess(PoissonProcessLikelihood, QuasiMonteCarloLikelihood):
    """
    A Poisson process with rate λ = max_rate · σ(f + offset), where σ is the logistic function.

    In a GPflow model each row of Y is (events, volume), as for `SquareLinkPoissonProcess`. The
    expectations are accurate to 1e-5. Quantiles and exceedance come from fixed quasi-random nodes.

    >>> likelihood = gc.likelihoods.SigmoidPoissonProcess(max_rate=10.0)
    >>> Fmu, Fvar = np.array([[0.0], [2.0]]), np.ones((2, 1))
    >>> likelihood.expected_rate(Fmu, Fvar).numpy().ravel().round(1)
    array([5. , 8.4])

    :param max_rate: λ*. Start it near twice the mean rate. A `Parameter` keeps its transform and
        prior.
    :param offset: a constant added to f. A `Parameter` keeps its transform and prior.
    :ivar concentration: the shape of a Gamma distribution of λ*, whose mean `max_rate` then is. It
        is infinite except in the likelihood of an `STVB`.
    """

    concentration = math.inf

    def __init__(self, max_rate: TensorType = 1.0, offset: TensorType = 0.0) -> None:
        super().__init__()
        if not np.all(as_floats(max_rate, "max_rate") > 0):
            raise ValueError(f"`max_rate` must be a positive rate; got {max_rate!r}.")
        transform = None if isinstance(max_rate, Parameter) else positive(base="exp")
        self.max_rate = Parameter(max_rate, transform=transform)
        self.offset = Parameter(offset)

    @classmethod
    def from_posterior(
        cls, mean: TensorType, concentration: float, offset: TensorType
    ) -> "SigmoidPoissonProcess":
        """
        Return the likelihood under a Gamma distribution of λ*. It is internal.

        It holds the very `mean` and `offset` that it is given, and makes no new parameters.
        """
        likelihood = cls.__new__(cls)
        PoissonProcessLikelihood.__init__(likelihood)
        likelihood.max_rate = mean
        likelihood.concentration = concentration
        likelihood.offset = offset
        return likelihood

    @property
    def _dtype(self) -> tf.DType:
        return tf.as_dtype(self.offset.dtype)

    def rate(self, F: TensorType) -> tf.Tensor:
        """Return λ given f, elementwise, at the mean of λ*."""
        return self.max_rate * tf.sigmoid(self.offset + F)

    def expected_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """Return E[λ] for f ~ N(Fmu, Fvar), elementwise."""
        return self.max_rate * expected_sigmoid(self.offset + Fmu, Fvar)

    def expected_log_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """Return E[log λ] for f ~ N(Fmu, Fvar), elementwise."""
        shape = self.concentration
        # This is log E[λ*] − E[log λ*].
        gap = 0.0 if math.isinf(shape) else math.log(shape) - float(scipy.special.digamma(shape))
        return tf.math.log(self.max_rate) - gap + expected_log_sigmoid(self.offset + Fmu, Fvar)

    def _rate_variance(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        second = (1 + 1 / self.concentration) * expected_square(self.offset + Fmu, Fvar)
        first = expected_sigmoid(self.offset + Fmu, Fvar)
        return tf.square(self.max_rate) * tf.nn.relu(second - tf.square(first))

    def relative_quantiles(self, levels: Array) -> Array:
        """Return the quantiles of λ* / E[λ*] at probabilities of any shape. It is internal."""
        if math.isinf(self.concentration):
            return np.ones_like(levels)
        return scipy.special.gammaincinv(self.concentration, levels) / self.concentration

    def _rates_at(self, nodes: Array) -> RatesAtNodes:
        # The first axis of the nodes stands for f, and the second for λ*.
        ratios = self.relative_quantiles(scipy.special.ndtr(nodes[1]))

        def rates(Fmu: tf.Tensor, Fvar: tf.Tensor) -> tf.Tensor:
            return (self.rate(Fmu + tf.sqrt(Fvar) * nodes[0]) * ratios)[:, None]

        return rates


def gamma_parameters(prior: object, name: str) -> tuple[Array, Array]:
    """Return the shape and rate of a user's Gamma prior of λ*, which errors call `name`."""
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
