"""
Expectations of the logistic function σ of a Gaussian f ~ N(mean, variance), elementwise.

The logistic distribution is a mixture of Gaussians with mean 0, whose standard deviation is twice a
Kolmogorov variable. A Gauss rule over that makes σ a short sum of normal distribution functions,
whose expectations are closed forms. Unlike Gauss–Hermite quadrature this holds at any variance.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy.stats
import tensorflow as tf
from gpflow.base import TensorType

from .._core.checks import Array

_NUM_COMPONENTS = 8


def expected_sigmoid(mean: TensorType, variance: TensorType) -> tf.Tensor:
    """Return E[σ(f)]. Far below 0 it uses σ(f) = exp(f) σ(−f), to keep its relative accuracy."""
    shift = tf.minimum(mean + variance / 2, 0)
    return tf.exp(shift) * _average(lambda z, _: _normal_cdf(z), mean - 2 * shift, variance)


def expected_log_sigmoid(mean: TensorType, variance: TensorType) -> tf.Tensor:
    """Return E[log σ(f)]."""
    return _average(lambda z, s: s * (z * _normal_cdf(-z) - _normal_pdf(z)), mean, variance)


def expected_slope(mean: TensorType, variance: TensorType) -> tf.Tensor:
    """Return E[σ′(f)] = E[σ(f) σ(−f)]."""
    return _average(lambda z, s: _normal_pdf(z) / s, mean, variance)


def expected_square(mean: TensorType, variance: TensorType) -> tf.Tensor:
    """Return E[σ(f)²]. Far below 0 it uses σ(f)² = exp(2f) σ(−f)²."""
    shift = tf.minimum(mean + variance, 0)
    shifted_mean = mean - 2 * shift
    square = expected_sigmoid(shifted_mean, variance) - expected_slope(shifted_mean, variance)
    return tf.exp(2 * shift) * tf.nn.relu(square)


@functools.cache
def _scale_mixture() -> tuple[Array, Array]:
    """Return the Gaussians' variances and weights, by Golub and Welsch's method in log scale."""
    log_scales = np.linspace(-1.6, 1.6, 400)
    masses = np.exp(log_scales) * scipy.stats.kstwobign.pdf(np.exp(log_scales))
    powers = np.vander(log_scales, _NUM_COMPONENTS, increasing=True)
    polynomials, _ = np.linalg.qr(powers * np.sqrt(masses)[:, None])
    nodes, vectors = np.linalg.eigh(polynomials.T * log_scales @ polynomials)
    return 4 * np.exp(2 * nodes), vectors[0] ** 2


def _average(
    term: Callable[[tf.Tensor, tf.Tensor], tf.Tensor], mean: TensorType, variance: TensorType
) -> tf.Tensor:
    """Return the mixture's mean of term(mean / s, s), where s² is f's variance plus a part's."""
    # Adding zeros broadcasts the two against each other.
    mean = mean + tf.zeros_like(variance)
    variance = variance + tf.zeros_like(mean)
    variances, weights = (tf.constant(values, mean.dtype) for values in _scale_mixture())
    scales = tf.sqrt(variances[:, None] + tf.reshape(variance, [1, -1]))
    terms = term(tf.reshape(mean, [1, -1]) / scales, scales)
    return tf.reshape(weights[None] @ terms, tf.shape(mean))


def _normal_cdf(z: tf.Tensor) -> tf.Tensor:
    return tf.math.erfc(z * -math.sqrt(0.5)) / 2


def _normal_pdf(z: tf.Tensor) -> tf.Tensor:
    return tf.exp(-tf.square(z) / 2) / math.sqrt(2 * math.pi)
