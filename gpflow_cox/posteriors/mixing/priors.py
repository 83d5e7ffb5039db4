"""
The priors of the weights and offsets of `MCPM`.

Each is over one column of P values: a latent function's weight in every type, or the offsets. Their
methods take pseudo-observations of that column, as `regression` defines them.
"""

import abc
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import Module, Parameter, default_jitter
from gpflow.kernels import Kernel, SquaredExponential, White

from ..._core.checks import Array, as_floats
from ...parameters import ScaleTransform, replace_softplus, weak_prior
from ...patterns.per_type import Types, is_per_type
from .regression import PosteriorMoments, Regression


class WeightPrior(Module, abc.ABC):
    """The prior of one column of weights, across the P types."""

    @abc.abstractmethod
    def posterior(self, precisions: tf.Tensor, products: tf.Tensor) -> PosteriorMoments:
        """Return the posterior, given pseudo-observations [P]."""

    def root(self, precisions: tf.Tensor, products: tf.Tensor) -> tf.Tensor:
        """Return R [P, P], where R Rᵀ is the posterior covariance."""
        return tf.linalg.diag(tf.sqrt(self.posterior(precisions, products).variance))


class FixedValues(WeightPrior):
    """Values [P] that the user has given, and that no observation moves."""

    def __init__(self, values: Array) -> None:
        super().__init__()
        self._values = tf.constant(values)

    def posterior(self, precisions: tf.Tensor, products: tf.Tensor) -> PosteriorMoments:
        # The second term makes the gradient 0, where it would be None.
        return _point_estimate(self._values + 0 * products)


class FlatPrior(WeightPrior):
    """Values that are estimated without a prior or uncertainty."""

    def posterior(self, precisions: tf.Tensor, products: tf.Tensor) -> PosteriorMoments:
        return _point_estimate(products / precisions)


class IndependentPrior(WeightPrior):
    """
    Independent Gaussians with mean 0 and one variance.

    :param learned: whether the variance is trainable, under a weak prior.
    """

    def __init__(self, variance: float, num_types: int, *, learned: bool) -> None:
        super().__init__()
        prior = weak_prior(1.0) if learned else None
        self.variance = Parameter(
            variance, transform=_log_scale(num_types), prior=prior, trainable=learned
        )

    def posterior(self, precisions: tf.Tensor, products: tf.Tensor) -> PosteriorMoments:
        prior = tf.convert_to_tensor(self.variance)
        # This is the prior's variance over the posterior's.
        ratio = 1 + prior * precisions
        mean = prior * products / ratio
        kl = tf.reduce_sum(1 / ratio - 1 + tf.math.log(ratio) + tf.square(mean) / prior) / 2

        def curvature(directions: tf.Tensor) -> tf.Tensor:
            return tf.linalg.matvec(directions * directions, precisions / ratio)

        return PosteriorMoments(mean, prior / ratio, kl, curvature)


class CorrelatedPrior(WeightPrior):
    """
    A Gaussian process with mean 0 over the types' descriptors [P, H].

    :param kernel: its covariance. By default the sum of a smooth part and an independent one.
    :param variance: the starting variance of that default.
    """

    def __init__(self, descriptors: Array, kernel: Kernel | None, variance: float) -> None:
        super().__init__()
        # GPflow's squared distances lose their digits far from zero.
        self._origin = 0.0 if kernel else descriptors.mean(axis=0)
        self._points = tf.constant(descriptors - self._origin)
        self.kernel = kernel or _default_kernel(descriptors, variance)
        transform = _log_scale(len(descriptors))
        replace_softplus(self.kernel, lambda *_: transform)

    def posterior(self, precisions: tf.Tensor, products: tf.Tensor) -> PosteriorMoments:
        regression, _ = self._regression(precisions, products)
        return regression.moments

    def root(self, precisions: tf.Tensor, products: tf.Tensor) -> tf.Tensor:
        regression, prior_root = self._regression(precisions, products)
        return tf.matmul(prior_root, regression.root(), transpose_b=True)

    def predict(self, descriptors: Array, precisions: tf.Tensor, products: tf.Tensor) -> tf.Tensor:
        """Return the mean and variance [2] of the weight of a new type with descriptors [H]."""
        regression, prior_root = self._regression(precisions, products)
        point = tf.constant(descriptors[None] - self._origin)
        basis = tf.linalg.triangular_solve(prior_root, self.kernel(self._points, point))[:, 0]
        change = tf.tensordot(basis, tf.linalg.matvec(regression.covariance, basis) - basis, 1)
        variance = tf.nn.relu(self.kernel(point, full_cov=False)[0] + change)
        return tf.stack([tf.tensordot(basis, regression.mean, 1), variance])

    def _regression(
        self, precisions: tf.Tensor, products: tf.Tensor
    ) -> tuple[Regression, tf.Tensor]:
        """Return the posterior of the whitened weights, and the prior's Cholesky factor."""
        size = self._points.shape[0]
        matrix = tf.ensure_shape(self.kernel(self._points), [size, size])
        jitter = default_jitter() * tf.linalg.trace(matrix) / size
        root = tf.linalg.cholesky(matrix + jitter * np.eye(size))
        return Regression([root], tf.zeros_like(precisions), precisions, products), root


def as_descriptors(value: Any, types: Types) -> Array:
    """Return a user's `descriptors` as [P, H]. A table indexed by the types is read by name."""
    if hasattr(value, "loc") and types.are_named and set(value.index) & set(types.names):
        value = dict(zip(value.index, value.to_numpy(), strict=True))
    if not is_per_type(value):
        value = list(np.atleast_1d(as_floats(value, "descriptors", booleans=True)))
    rows: list[Array] = []
    for name, row in types.unpack(value, "descriptors"):
        rows.append(as_descriptor(row, len(rows[0]) if rows else None, name))
    return np.array(rows)


def as_descriptor(value: object, size: int | None, name: str) -> Array:
    """Return one type's descriptors [H], checked to be `size` numbers if that is given."""
    values = np.atleast_1d(as_floats(value, name, booleans=True))
    if values.shape != (size or max(values.size, 1),) or not np.isfinite(values).all():
        raise ValueError(
            f"`{name}` must be {size or 'some'} finite numbers, as many for every type; got "
            f"{value!r}."
        )
    return values


def _default_kernel(descriptors: Array, variance: float) -> Kernel:
    """Return a smooth kernel over the descriptors' range plus white noise, under weak priors."""
    ranges = np.ptp(descriptors, axis=0)
    lengthscales = np.where(ranges > 0, ranges, 1.0) * np.sqrt(descriptors.shape[1]) / 2
    smooth = SquaredExponential(0.8 * variance, lengthscales)
    smooth.lengthscales.prior = weak_prior(lengthscales)
    smooth.variance.prior = weak_prior(1.0)
    white = White(0.2 * variance)
    white.variance.prior = weak_prior(0.1)
    return smooth + white


def _log_scale(num_types: int) -> ScaleTransform:
    """Return a transform whose unit is about the standard error of a log scale of P values."""
    return ScaleTransform((1 + num_types / 2) ** -0.5, log=True)


def _point_estimate(mean: tf.Tensor) -> PosteriorMoments:
    """Return the posterior of values without prior or uncertainty."""
    no_kl = tf.zeros([], mean.dtype)
    return PosteriorMoments(mean, 0 * mean, no_kl, lambda directions: 0 * directions[:, 0])
