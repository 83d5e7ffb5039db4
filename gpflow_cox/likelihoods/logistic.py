"""Expectations of the logistic function of a Gaussian."""

import functools
import math
from typing import Any

import numpy as np
import scipy.special
import scipy.stats
import tensorflow as tf

from .._core.checks import Array

_TERMS = 8


@functools.cache
def _mixture() -> tuple[Array, Array]:
    """The variances and the weights, by Golub and Welsch's method in the log of the deviation."""
    x = np.linspace(-1.6, 1.6, 400)
    masses = np.exp(x) * scipy.stats.kstwobign.pdf(np.exp(x))
    polynomials = np.linalg.qr(np.vander(x, _TERMS, increasing=True) * np.sqrt(masses)[:, None])[0]
    nodes, vectors = np.linalg.eigh(polynomials.T * x @ polynomials)
    return 4 * np.exp(2 * nodes), vectors[0] ** 2


def _average(term: Any, mean: Any, variance: Any) -> tf.Tensor:
    """That of term(mean / s, s) over the mixture, where s² is the sum of the two variances."""
    mean, variance = mean + tf.zeros_like(variance), variance + tf.zeros_like(mean)
    variances, weights = (tf.constant(x, mean.dtype) for x in _mixture())
    scales = tf.sqrt(variances[:, None] + tf.reshape(variance, [1, -1]))
    values = term(tf.reshape(mean, [1, -1]) / scales, scales)
    return tf.reshape(weights[None] @ values, tf.shape(mean))


def _below(z: tf.Tensor) -> tf.Tensor:
    return tf.math.erfc(z * -math.sqrt(0.5)) / 2


def _density(z: tf.Tensor) -> tf.Tensor:
    return tf.exp(-tf.square(z) / 2) / math.sqrt(2 * math.pi)


def expected_sigmoid(mean: Any, variance: Any) -> tf.Tensor:
    """E σ(f). Far below 0 it goes through σ(f) = exp(f) σ(−f), to keep its relative accuracy."""
    exponent = mean + variance / 2
    low = tf.minimum(exponent, 0)
    return tf.exp(low) * _average(lambda z, _: _below(z), mean - 2 * low, variance)


def expected_log_sigmoid(mean: Any, variance: Any) -> tf.Tensor:
    """E log σ(f)."""
    return _average(lambda z, s: s * (z * _below(-z) - _density(z)), mean, variance)


def expected_slope(mean: Any, variance: Any) -> tf.Tensor:
    """E σ(f) σ(−f)."""
    return _average(lambda z, s: _density(z) / s, mean, variance)


def expected_square(mean: Any, variance: Any) -> tf.Tensor:
    """E σ(f)², which far below 0 goes through σ(f)² = exp(2f) σ(−f)²."""
    low = tf.minimum(mean + variance, 0)
    moved = mean - 2 * low
    square = expected_sigmoid(moved, variance) - expected_slope(moved, variance)
    return tf.exp(2 * low) * tf.nn.relu(square)
