"""The Poisson process whose rate is the square of the latent function plus an offset."""

import tensorflow as tf
from check_shapes import check_shapes
from gpflow import Parameter
from gpflow.base import TensorType

from .._core.checks import ArrayLike, as_probabilities
from ..special import expected_log_square, square_exceedance, square_quantile
from .base import PoissonProcessLikelihood


class SquareLinkPoissonProcess(PoissonProcessLikelihood):
    """
    A Poisson process with rate λ = (f + offset)².

    Its log-likelihood is Σ log λ(event) − ∫ λ. `VBPP` has the integral in closed form. In any
    other GPflow model each row of Y is (events, volume) and adds events · log λ − volume · λ: give
    an event the row (1, 0), a quadrature node (0, weight), and a bin (count, size). The
    predictions of Y are those of the count in a unit volume.

    >>> likelihood = gc.likelihoods.SquareLinkPoissonProcess(offset=2.0)
    >>> Fmu, Fvar = np.array([[1.0]]), np.array([[0.5]])
    >>> likelihood.expected_rate(Fmu, Fvar).numpy()
    array([[9.5]])
    >>> likelihood.rate_quantiles(Fmu, Fvar, [0.05, 0.95]).numpy().ravel().round(1)
    array([ 3.4, 17.3])

    :param offset: β. Start it near the square root of the mean rate, which keeps f + β away from
        zero. A `Parameter` keeps its transform and prior.
    """

    def __init__(self, offset: TensorType = 1.0) -> None:
        super().__init__()
        self.offset = Parameter(offset)

    @check_shapes("F: [shape...]", "return: [shape...]")
    def rate(self, F: TensorType) -> tf.Tensor:
        """Return λ given f, elementwise."""
        return tf.square(self.offset + F)

    @check_shapes("Fmu: [shape...]", "Fvar: [shape...]", "return: [shape...]")
    def expected_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """Return E[λ] for f ~ N(Fmu, Fvar), elementwise."""
        return self.rate(Fmu) + Fvar

    @check_shapes("Fmu: [shape...]", "Fvar: [shape...]", "return: [shape...]")
    def expected_log_rate(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        """Return E[log λ] for f ~ N(Fmu, Fvar), elementwise and in closed form."""
        return expected_log_square(self.offset + Fmu, Fvar)

    @check_shapes("Fmu: [shape...]", "Fvar: [shape...]", "return: [Q, shape...]")
    def rate_quantiles(self, Fmu: TensorType, Fvar: TensorType, q: ArrayLike) -> tf.Tensor:
        """Return the quantiles [Q, ...] of λ for f ~ N(Fmu, Fvar), at the Q probabilities `q`."""
        mean = self.offset + Fmu
        return tf.stack([square_quantile(mean, Fvar, level) for level in as_probabilities(q, "q")])

    @check_shapes("Fmu: [shape...]", "Fvar: [shape...]", "return: [shape...]")
    def rate_exceedance(
        self, Fmu: TensorType, Fvar: TensorType, threshold: TensorType
    ) -> tf.Tensor:
        """Return P(λ > threshold) for f ~ N(Fmu, Fvar), elementwise."""
        return square_exceedance(self.offset + Fmu, Fvar, threshold)

    def _rate_variance(self, Fmu: TensorType, Fvar: TensorType) -> tf.Tensor:
        return 2 * Fvar * (2 * self.rate(Fmu) + Fvar)
