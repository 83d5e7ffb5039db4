"""The solver for many axes, where a head holds few of the eigenfunctions that the data inform."""

from typing import Any

import tensorflow as tf

from ...linalg.cg import Solution, conjugate_gradients_by_parts
from ...linalg.kronecker import kron_rows, outer
from .prior import KroneckerPrior, spectra


class SeparableSystem:
    """
    Conjugate gradients on K⁻¹ + W. The preconditioner is K⁻¹ + V, where V is the product of the
    marginals of W, which the factors' eigenvectors invert exactly.

    :param weights: W [n], at least 0.
    """

    def __init__(self, prior: KroneckerPrior, weights: tf.Tensor) -> None:
        prior, self.weights = prior.constant(), weights
        own = spectra(prior.matrices, tf.stop_gradient(self.weights))
        self._squares = [tf.square(scale) for scale, _, _ in own]
        self._roots = [vectors * tf.sqrt(values) / scale[:, None] for scale, values, vectors in own]
        self._damping = tf.reshape(1 / (1 + outer([values for _, values, _ in own])), [-1])

        # Each feature adds what the rest of the prior cannot mimic of it.
        self._extra = features = prior.head.features
        if count := features.shape[0]:
            left = features - self._covariance(self._weigh(features), with_features=False)
            information = tf.matmul(self._weigh(features), left, transpose_b=True)
            root = tf.linalg.cholesky(tf.eye(count, dtype=left.dtype) + information)
            self._extra = tf.linalg.triangular_solve(root, tf.eye(count, dtype=left.dtype)) @ left

    def _weigh(self, rows: tf.Tensor) -> tf.Tensor:
        """V on rows. It is formed each time, to save the memory."""
        return rows * tf.reshape(outer(self._squares), [-1])

    def _covariance(self, rows: tf.Tensor, with_features: bool = True) -> tf.Tensor:
        """(K⁻¹ + V)⁻¹ on rows."""
        inward = [tf.transpose(root) for root in self._roots]
        values = kron_rows(self._roots, kron_rows(inward, rows) * self._damping)
        if with_features and self._extra.shape[0]:
            values += tf.matmul(rows, self._extra, transpose_b=True) @ self._extra
        return values

    def damp(self, rows: tf.Tensor, tolerance: Any) -> Solution:
        """(I + WK)⁻¹ on rows [S, n], without a gradient. K times it is the posterior covariance."""
        weights = tf.stop_gradient(self.weights)
        return conjugate_gradients_by_parts(
            weights, self._weigh, self._covariance, tf.stop_gradient(rows), tolerance
        )
