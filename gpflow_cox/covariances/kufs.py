"""Covariances between the inducing variables and the function."""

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
from ..linalg.kronecker import row_kron


def _features_first(values: tf.Tensor) -> tf.Tensor:
    return tf.experimental.numpy.moveaxis(values, -1, 0)


def _coordinate(kernel: Kernel, X: TensorType) -> tf.Tensor:
    return tf.convert_to_tensor(X)[..., single_axis(kernel, X.shape[-1])]


@Kuf.register(FourierFeatures, MATERNS, TensorLike)
@check_shapes("features: [M, D, 1]", "X: [batch..., N, D]", "return: [M, batch..., N]")
def _kuf_fourier(features: FourierFeatures, kernel: Kernel, X: TensorType) -> tf.Tensor:
    """
    φ(x) inside the interval. A Matérn process is Markov in its value and derivatives, so outside
    it is the solution of (d/dr + λ)^(p+1) y = 0 that joins φ smoothly at the nearer end.
    """
    order = matern_order(kernel)
    start, length = tf.unstack(features.start_and_length)
    phase = (_coordinate(kernel, X) - start) / length
    inside = tf.clip_by_value(phase, 0.0, 1.0)
    beyond = tf.expand_dims(phase - inside, -1)
    r = tf.abs(beyond) * decay_rate(order, lengthscale(kernel) / length)
    decay = tf.exp(-r)
    taylor = [decay, decay * (1 + r), decay * (1 + r + tf.square(r) / 2)]

    omega, sine = 2 * np.pi * features.cycles(), features.is_sine()
    values = features.at_phase(inside) * taylor[order]
    if order >= 1:
        values += beyond * taylor[order - 1] * (omega * sine)
    if order == 2:
        values -= tf.square(beyond) / 2 * decay * (omega**2 * ~sine)
    return _features_first(values)


@Kuf.register(PeriodicFeatures, PeriodicMatern, TensorLike)
@check_shapes("features: [M, D, 1]", "X: [batch..., N, D]", "return: [M, batch..., N]")
def _kuf_periodic(features: PeriodicFeatures, kernel: PeriodicMatern, X: TensorType) -> tf.Tensor:
    origin, period = tf.unstack(features.start_and_length)
    phase = tf.math.floormod(_coordinate(kernel, X) - origin, period) / period
    return _features_first(features.at_phase(phase))


@Kuf.register(ProductFeatures, Kernel, TensorLike)
@check_shapes("features: [M, D, 1]", "X: [batch..., N, D]", "return: [M, batch..., N]")
def _kuf_product(features: ProductFeatures, kernel: Kernel, X: TensorType) -> tf.Tensor:
    rows = tf.reshape(X, [-1, X.shape[-1]])
    parts = [
        tf.transpose(Kuf(*pair, rows)) for pair in features.separate_pairs(kernel, X.shape[-1])
    ]
    shape = tf.concat([[features.num_inducing], tf.shape(X)[:-1]], axis=0)
    return tf.reshape(tf.transpose(row_kron(parts)), shape)


@Kuf.register(SumFeatures, Kernel, TensorLike)
@check_shapes("features: [M, D, 1]", "X: [batch..., N, D]", "return: [M, batch..., N]")
def _kuf_sum(features: SumFeatures, kernel: Kernel, X: TensorType) -> tf.Tensor:
    return tf.concat([Kuf(*pair, X) for pair in features._pairs(kernel)], axis=0)


@Kuf.register(FallbackSharedIndependentInducingVariables, GaussianConvolution, TensorLike)
@check_shapes("points: [M, D, Q]", "X: [N, D]", "return: [M, Q2, N, P]")
def _kuf_convolution(
    points: FallbackSharedIndependentInducingVariables, kernel: GaussianConvolution, X: TensorType
) -> tf.Tensor:
    return kernel._blocks(points.inducing_variable.Z, X, latent=(True, False))
