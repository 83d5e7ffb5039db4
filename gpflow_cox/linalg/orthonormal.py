"""Orthonormal bases and inverse Cholesky factors, with quick gradients."""

from collections.abc import Callable

import numpy as np
import tensorflow as tf

from .._core.graphs import custom_gradient


def orthonormalise(basis: tf.Tensor, gram: tf.Tensor) -> tf.Tensor:
    """Return R = basis · (an upper triangle with a positive diagonal), with Rᵀ gram R = I."""

    @custom_gradient
    def result(basis: tf.Tensor, gram: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        # Through QR, R is orthonormal to rounding however far from that `basis` is.
        cholesky = tf.linalg.cholesky(gram)
        rotation, triangle = tf.linalg.qr(tf.matmul(cholesky, basis, transpose_a=True))
        signs = tf.sign(tf.linalg.diag_part(triangle))
        columns = tf.linalg.triangular_solve(cholesky, rotation * signs, adjoint=True)

        def gradient(upstream: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            # With E = dbasis · triangle⁻¹ and U the upper triangle with its diagonal halved,
            # dR = E − R · U(Rᵀ dgram R + Rᵀ gram E + Eᵀ gram R).
            size = gram.shape[0]
            weights = (np.eye(size) / 2 - np.triu(np.ones((size, size)))) / 2
            half = tf.matmul(columns, upstream, transpose_a=True) * weights
            adjustment = columns @ (half + tf.transpose(half))
            by_error = tf.transpose((upstream + 2 * gram @ adjustment) * signs)
            by_basis = tf.transpose(tf.linalg.triangular_solve(triangle, by_error, lower=False))
            return by_basis, tf.matmul(adjustment, columns, transpose_b=True)

        return columns, gradient

    return result(basis, gram)


def inverse_cholesky(matrices: tf.Tensor) -> tf.Tensor:
    """Return L⁻¹, where L Lᵀ = matrices [..., K, K]. Its gradient takes matrix products alone."""

    @custom_gradient
    def result(matrices: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        size = matrices.shape[-1]
        identity = tf.broadcast_to(tf.eye(size, dtype=matrices.dtype), matrices.shape)
        inverse = tf.linalg.triangular_solve(tf.linalg.cholesky(matrices), identity)

        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            # dL⁻¹ = −T(L⁻¹ dP L⁻ᵀ) L⁻¹, with T the lower triangle with its diagonal halved.
            lower = tf.linalg.band_part(tf.matmul(upstream, inverse, transpose_b=True), -1, 0)
            symmetric = tf.linalg.set_diag(
                lower + tf.linalg.matrix_transpose(lower), tf.linalg.diag_part(lower)
            )
            return tf.matmul(inverse, symmetric @ inverse, transpose_a=True) / -2

        return inverse, gradient

    return result(matrices)
