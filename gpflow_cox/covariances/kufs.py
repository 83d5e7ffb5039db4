"""Our cases of `Kuf`, the covariance between the inducing variables and the function."""

import numpy as np
import tensorflow as tf
from check_shapes import check_shapes
from gpflow.base import TensorLike, TensorType
from gpflow.covariances import Kuf
from gpflow.inducing_variables import FallbackSharedIndependentInducingVariables
from gpflow.kernels import Kernel

from ..inducing_variables import FourierFeatures, PeriodicFeatures, ProductFeatures, SumFeatures
from ..kernels import GaussianConvolution, PeriodicMatern
from ..kernels.structure import MATERNS, decay_rate, lengthscale, matern_order, single_axis
from ..kernels.subclasses import require_stock
from ..linalg.kronecker import row_kron


def _features_first(values: tf.Tensor) -> tf.Tensor:
    """Return values [..., M] as [M, ...]."""
    return tf.experimental.numpy.moveaxis(values, -1, 0)


def _coordinate(kernel: Kernel, X: TensorType) -> tf.Tensor:
    """Return the points' coordinate on the one axis that the kernel reads."""
    return tf.convert_to_tensor(X)[..., single_axis(kernel, X.shape[-1])]


@Kuf.register(FourierFeatures, MATERNS, TensorLike)
@check_shapes("features: [M, D, 1]", "X: [batch..., N, D]", "return: [M, batch..., N]")
def _kuf_fourier(features: FourierFeatures, kernel: Kernel, X: TensorType) -> tf.Tensor:
    """
    Return φ(x) inside the interval, and its continuation outside.

    A Matérn process of order p is Markov in its value and derivatives, so outside the covariance
    is the solution of (d/dr + λ)^(p+1) y = 0 that joins φ smoothly at the nearer end.
    """
    require_stock(kernel, "Fourier features")
    order = matern_order(kernel)
    start, length = tf.unstack(features.start_and_length)
    phase = (_coordinate(kernel, X) - start) / length
    inside = tf.clip_by_value(phase, 0.0, 1.0)
    beyond = tf.expand_dims(phase - inside, -1)
    r = tf.abs(beyond) * decay_rate(order, lengthscale(kernel) / length)
    decay = tf.exp(-r)
    envelopes = [decay, decay * (1 + r), decay * (1 + r + tf.square(r) / 2)]

    # At either end the sines have a slope of ω, and the cosines a curvature of −ω².
    omega = 2 * np.pi * features.cycles()
    values = features.at_phase(inside) * envelopes[order]
    if order >= 1:
        values += beyond * envelopes[order - 1] * np.where(features.is_sine(), omega, 0.0)
    if order == 2:
        values -= tf.square(beyond) / 2 * decay * np.where(features.is_sine(), 0.0, omega**2)
    return _features_first(values)


@Kuf.register(PeriodicFeatures, PeriodicMatern, TensorLike)
@check_shapes("features: [M, D, 1]", "X: [batch..., N, D]", "return: [M, batch..., N]")
def _kuf_periodic(features: PeriodicFeatures, kernel: PeriodicMatern, X: TensorType) -> tf.Tensor:
    require_stock(kernel, "periodic features")
    origin, period = tf.unstack(features.start_and_length)
    phase = tf.math.floormod(_coordinate(kernel, X) - origin, period) / period
    return _features_first(features.at_phase(phase))


@Kuf.register(ProductFeatures, Kernel, TensorLike)
@check_shapes("features: [M, D, 1]", "X: [batch..., N, D]", "return: [M, batch..., N]")
def _kuf_product(features: ProductFeatures, kernel: Kernel, X: TensorType) -> tf.Tensor:
    rows = tf.reshape(X, [-1, X.shape[-1]])
    pairs = features.separate_pairs(kernel, X.shape[-1])
    parts = [tf.transpose(Kuf(*pair, rows)) for pair in pairs]
    shape = tf.concat([[features.num_inducing], tf.shape(X)[:-1]], axis=0)
    return tf.reshape(tf.transpose(row_kron(parts)), shape)


@Kuf.register(SumFeatures, Kernel, TensorLike)
@check_shapes("features: [M, D, 1]", "X: [batch..., N, D]", "return: [M, batch..., N]")
def _kuf_sum(features: SumFeatures, kernel: Kernel, X: TensorType) -> tf.Tensor:
    return tf.concat([Kuf(*pair, X) for pair in features.pairs(kernel)], axis=0)


@Kuf.register(FallbackSharedIndependentInducingVariables, GaussianConvolution, TensorLike)
@check_shapes("points: [M, D, Q]", "X: [N, D]", "return: [M, Q2, N, P]")
def _kuf_convolution(
    points: FallbackSharedIndependentInducingVariables, kernel: GaussianConvolution, X: TensorType
) -> tf.Tensor:
    return kernel.latent_output_covariance(points.inducing_variable.Z, X)
