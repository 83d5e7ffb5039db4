"""The priors of `MCPM`'s weights and offsets, a column at a time."""

import abc
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import Module, Parameter, default_jitter
from gpflow.kernels import Kernel, SquaredExponential, White

from ..._core.checks import Array, as_floats
from ...parameters import ScaleTransform, replace_softplus, weak_prior
from ...patterns.per_type import Types, is_per_type
from .regression import PosteriorMoments, Regression, point_estimate, update_independent


class WeightPrior(Module, abc.ABC):
    """That of one latent function's weights, or of the offsets, across the P types."""

    @abc.abstractmethod
    def posterior(self, precisions: tf.Tensor, products: tf.Tensor) -> PosteriorMoments:
        """The posterior, given pseudo-observations [P]."""

    def root(self, precisions: tf.Tensor, products: tf.Tensor) -> tf.Tensor:
        """R [P, P], where R Rᵀ is the posterior covariance."""
        return tf.linalg.diag(tf.sqrt(self.posterior(precisions, products).variance))


class FixedValues(WeightPrior):
    """Known values."""

    def __init__(self, values: Array) -> None:
        super().__init__()
        self._values = tf.constant(values)

    def posterior(self, precisions: tf.Tensor, products: tf.Tensor) -> PosteriorMoments:
        return point_estimate(self._values + 0 * products)


class FlatPrior(WeightPrior):
    """Values that are estimated without a prior or uncertainty."""

    def posterior(self, precisions: tf.Tensor, products: tf.Tensor) -> PosteriorMoments:
        return point_estimate(products / precisions)


def _step(num_types: int) -> ScaleTransform:
    """About a standard error of the logarithm of a scale that so many values inform."""
    return ScaleTransform((1 + num_types / 2) ** -0.5, log=True)


class IndependentPrior(WeightPrior):
    """Independent Gaussians with mean 0 and one variance."""

    def __init__(self, variance: float, num_types: int, *, learned: bool) -> None:
        super().__init__()
        prior = weak_prior(1.0) if learned else None
        self.variance = Parameter(
            variance, transform=_step(num_types), prior=prior, trainable=learned
        )

    def posterior(self, precisions: tf.Tensor, products: tf.Tensor) -> PosteriorMoments:
        return update_independent(tf.convert_to_tensor(self.variance), precisions, products)


class CorrelatedPrior(WeightPrior):
    """
    A Gaussian process with mean 0 over the types' descriptors [P, H].

    :param kernel: by default a smooth part and an independent one, which share `variance`.
    """

    def __init__(self, descriptors: Array, kernel: Kernel | None, variance: float) -> None:
        super().__init__()
        # GPflow's squared distances lose their digits far from zero.
        self._origin = 0.0 if kernel else descriptors.mean(axis=0)
        if kernel is None:
            spread = np.ptp(descriptors, axis=0)
            spread = np.where(spread > 0, spread, 1.0) * np.sqrt(descriptors.shape[1]) / 2
            smooth, own = SquaredExponential(0.8 * variance, spread), White(0.2 * variance)
            smooth.lengthscales.prior = weak_prior(spread)
            smooth.variance.prior, own.variance.prior = weak_prior(1.0), weak_prior(0.1)
            kernel = smooth + own
        step = _step(len(descriptors))
        replace_softplus(kernel, lambda *_: step)
        self.kernel, self._points = kernel, tf.constant(descriptors - self._origin)

    def _regression(self, precisions: tf.Tensor, products: tf.Tensor) -> tuple[Regression, Any]:
        size = self._points.shape[0]
        matrix = tf.ensure_shape(self.kernel(self._points), [size, size])
        jitter = default_jitter() * tf.linalg.trace(matrix) / size
        root = tf.linalg.cholesky(matrix + jitter * np.eye(size))
        return Regression([root], tf.zeros_like(precisions), precisions, products), root

    def posterior(self, precisions: tf.Tensor, products: tf.Tensor) -> PosteriorMoments:
        return self._regression(precisions, products)[0].moments

    def root(self, precisions: tf.Tensor, products: tf.Tensor) -> tf.Tensor:
        regression, root = self._regression(precisions, products)
        return tf.matmul(root, regression.root(), transpose_b=True)

    def predict(self, descriptors: Array, precisions: tf.Tensor, products: tf.Tensor) -> tf.Tensor:
        """The mean and variance [2] for another type, with these descriptors [H]."""
        regression, root = self._regression(precisions, products)
        point = tf.constant(descriptors[None] - self._origin)
        own = tf.linalg.triangular_solve(root, self.kernel(self._points, point))[:, 0]
        change = tf.tensordot(own, tf.linalg.matvec(regression.covariance, own) - own, 1)
        variance = tf.nn.relu(self.kernel(point, full_cov=False)[0] + change)
        return tf.stack([tf.tensordot(own, regression.mean, 1), variance])


def as_descriptors(value: Any, types: Types) -> Array:
    """A user's `descriptors`, [P, H]. A table with the types as its index is read by name."""
    if hasattr(value, "loc") and types.are_named and set(value.index) & set(types.names):
        value = dict(zip(value.index, value.to_numpy(), strict=True))
    if not is_per_type(value):
        value = list(np.atleast_1d(as_floats(value, "descriptors", booleans=True)))
    (name, first), *others = types.unpack(value, "descriptors")
    first = as_descriptor(first, None, name)
    return np.array([first, *(as_descriptor(own, len(first), name) for name, own in others)])


def as_descriptor(value: Any, size: int | None, name: str) -> Array:
    """Those [H] of one type."""
    values = np.atleast_1d(as_floats(value, name, booleans=True))
    if values.shape != (size or max(values.size, 1),) or not np.isfinite(values).all():
        raise ValueError(
            f"`{name}` must be {size or 'some'} finite numbers, as many for every type; got "
            f"{value!r}."
        )
    return values
