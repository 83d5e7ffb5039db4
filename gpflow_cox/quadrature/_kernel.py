"""
The covariance of the integrand's square root, and its integrals.

A squared exponential on √(p/q), integrated against a Gaussian q, is the same model as that kernel
times √q(x) √q(x′) on √p, integrated plainly. In the second form q is part of the kernel, so the
marginal likelihood can choose it, and no value is ever divided by a tiny q.
"""

import math
from typing import Any, NamedTuple

import tensorflow as tf
from gpflow.utilities.ops import square_distance


def _bumps(first: tf.Tensor, second: tf.Tensor, outward: Any, apart: Any) -> tf.Tensor:
    """exp(−Σ outward (u² + u′²) / 2 − Σ apart (u − u′)² / 2), for all pairs of rows."""
    own = [tf.reduce_sum(outward * tf.square(rows), axis=1) for rows in (first, second)]
    distances = square_distance(first * tf.sqrt(apart), second * tf.sqrt(apart))
    return tf.exp(-(own[0][:, None] + own[1] + tf.nn.relu(distances)) / 2)


class Covariance(NamedTuple):
    """The kernel at given values. q has the mean `centre` and standard deviations `widths`."""

    variance: tf.Tensor
    lengthscales: tf.Tensor
    centre: tf.Tensor
    widths: tf.Tensor

    def _standard(self, X: tf.Tensor) -> tf.Tensor:
        return (X - self.centre) / self.widths

    @property
    def _sharpness(self) -> tf.Tensor:
        return tf.square(self.widths / self.lengthscales)

    def matrix(self, X: tf.Tensor, X2: tf.Tensor) -> tf.Tensor:
        return self.variance * _bumps(self._standard(X), self._standard(X2), 0.5, self._sharpness)

    def diagonal(self, X: tf.Tensor) -> tf.Tensor:
        return self.variance * tf.exp(-tf.reduce_sum(tf.square(self._standard(X)), axis=1) / 2)

    def trace(self) -> tf.Tensor:
        """∫ k(x, x) dx."""
        return self.variance * tf.reduce_prod(math.sqrt(2 * math.pi) * self.widths)

    def square(self) -> tf.Tensor:
        """∫∫ k(x, x′)² dx dx′."""
        return tf.square(self.trace()) * tf.reduce_prod(tf.math.rsqrt(1 + 4 * self._sharpness))

    def once(self, X: tf.Tensor) -> tf.Tensor:
        """∫ k(X, x) k(x, X) dx."""
        u, b = self._standard(X), self._sharpness
        height = self.variance * self.trace() * tf.reduce_prod(tf.math.rsqrt(1 + 2 * b))
        return height * _bumps(u, u, 0.5 + b / (1 + 2 * b), b**2 / (1 + 2 * b))

    def twice(self, X: tf.Tensor) -> tf.Tensor:
        """∫∫ k(X, x) k(x, x′) k(x′, X) dx dx′."""
        u, b = self._standard(X), self._sharpness
        determinants = (1 + b) * (1 + 3 * b)
        height = self.variance * self.trace() ** 2 * tf.reduce_prod(tf.math.rsqrt(determinants))
        return height * _bumps(u, u, 0.5 + b / (1 + b), b**3 / determinants)

    def moments(self, X: tf.Tensor, weights: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean [D] and covariance [D, D] of the density ∝ (k(x, X) · weights)²."""
        shares = weights[:, None] * self.once(X) * weights
        shares /= tf.reduce_sum(shares)
        b, rows = self._sharpness, tf.reduce_sum(shares, axis=1, keepdims=True)
        # Each pair of points adds a Gaussian whose mean is the sum of their two halves.
        halves = self._standard(X) * self.widths * b / (1 + 2 * b)
        mean = 2 * tf.reduce_sum(rows * halves, axis=0)
        second = 2 * tf.matmul(halves, rows * halves + shares @ halves, transpose_a=True)
        within = tf.linalg.diag(tf.square(self.widths) / (1 + 2 * b))
        return self.centre + mean, within + second - mean[:, None] * mean
