"""Our cases of `Kuu`, the covariance between the inducing variables."""

import math

import numpy as np
import tensorflow as tf
from check_shapes import check_shapes
from gpflow.base import TensorType
from gpflow.covariances import Kuu
from gpflow.inducing_variables import FallbackSharedIndependentInducingVariables
from gpflow.kernels import Kernel

from .._core.checks import require_memory
from ..inducing_variables import FourierFeatures, PeriodicFeatures, ProductFeatures, SumFeatures
from ..inducing_variables.harmonics import HarmonicFeatures
from ..kernels import GaussianConvolution, PeriodicMatern
from ..kernels.structure import MATERNS, decay_rate, lengthscale, matern_order, spectral_density
from ..kernels.subclasses import require_stock
from ..linalg.kronecker import kron


def _add_jitter(matrix: tf.Tensor, jitter: float) -> tf.Tensor:
    return matrix + jitter * tf.eye(tf.shape(matrix)[0], dtype=matrix.dtype) if jitter else matrix


def matern_gram(
    features: HarmonicFeatures, order: int, relative_lengthscale: TensorType
) -> tuple[tf.Tensor, tf.Tensor]:
    """
    Return Kuu = diag(d) + VᵀV of Fourier features, under a Matérn kernel of unit variance.

    This is the Gram matrix of φ in the kernel's reproducing kernel Hilbert space.

    :param order: ν − 1/2.
    :param relative_lengthscale: [..., 1], the lengthscale over the length of the interval.
    :returns: d [..., M] and V [..., order + 1, M].
    """
    omega = 2 * np.pi * features.cycles()
    mean_square = np.where(omega == 0, 1.0, 0.5)
    diagonal = mean_square / spectral_density(order, relative_lengthscale, omega)

    # The boundary terms: value, slope and curvature at an end, where each cosine is 1.
    sines = features.is_sine().astype(float)
    cosines = 1 - sines
    ratio = omega / decay_rate(order, relative_lengthscale)
    rows = [tf.ones_like(ratio) * cosines]
    if order >= 1:
        rows.append(ratio * (math.sqrt(2 * order - 1) * sines))
    if order == 2:
        rows.append((3 * tf.square(ratio) - 1) * (cosines / math.sqrt(8)))
    return diagonal, tf.stack(rows, axis=-2)


@Kuu.register(FourierFeatures, MATERNS)
@check_shapes("features: [M, D, 1]", "return: [M, M]")
def _kuu_fourier(features: FourierFeatures, kernel: Kernel, *, jitter: float = 0.0) -> tf.Tensor:
    require_stock(kernel, "Fourier features")
    relative = lengthscale(kernel) / features.start_and_length[1]
    diagonal, rows = matern_gram(features, matern_order(kernel), relative)
    gram = tf.linalg.diag(diagonal) + tf.matmul(rows, rows, transpose_a=True)
    return _add_jitter(gram / kernel.variance, jitter)


@Kuu.register(PeriodicFeatures, PeriodicMatern)
@check_shapes("features: [M, D, 1]", "return: [M, M]")
def _kuu_periodic(
    features: PeriodicFeatures, kernel: PeriodicMatern, *, jitter: float = 0.0
) -> tf.Tensor:
    require_stock(kernel, "periodic features")
    if not math.isclose(features.period, kernel.period, rel_tol=1e-7):
        raise ValueError(
            f"The features have `period` {features.period} and the kernel {kernel.period}. "
            "Give both the same."
        )
    if features.num_frequencies > kernel.num_frequencies:
        raise ValueError(
            f"The features have `num_frequencies` {features.num_frequencies}, but the kernel only "
            f"{kernel.num_frequencies}. Give the kernel at least as many."
        )
    variances = tf.gather(kernel.spectrum(), features.cycles().astype(int))
    return _add_jitter(tf.linalg.diag(1 / variances), jitter)


@Kuu.register(ProductFeatures, Kernel)
@check_shapes("features: [M, D, 1]", "return: [M, M]")
def _kuu_product(features: ProductFeatures, kernel: Kernel, *, jitter: float = 0.0) -> tf.Tensor:
    require_memory(
        2.0 * features.num_inducing**2,
        f"A dense Kuu for {features.num_inducing:,} features",
        "Lower `num_frequencies`, or use gpflow_cox's models, which do not form it.",
    )
    return _add_jitter(kron([Kuu(*pair) for pair in features.pairs(kernel)]), jitter)


@Kuu.register(SumFeatures, Kernel)
@check_shapes("features: [M, D, 1]", "return: [M, M]")
def _kuu_sum(features: SumFeatures, kernel: Kernel, *, jitter: float = 0.0) -> tf.Tensor:
    blocks = [tf.linalg.LinearOperatorFullMatrix(Kuu(*pair)) for pair in features.pairs(kernel)]
    return _add_jitter(tf.linalg.LinearOperatorBlockDiag(blocks).to_dense(), jitter)


@Kuu.register(HarmonicFeatures, Kernel)
def _kuu_unsupported(features: HarmonicFeatures, kernel: Kernel, *, jitter: float = 0.0) -> None:
    raise TypeError(
        f"{type(features).__name__} do not work with the `kernel` {type(kernel).__name__}. "
        "FourierFeatures need Matern12, Matern32 or Matern52, and PeriodicFeatures a "
        "PeriodicMatern. For a product or sum, combine them with ProductFeatures or SumFeatures. "
        "Any other kernel needs inducing points."
    )


@Kuu.register(FallbackSharedIndependentInducingVariables, GaussianConvolution)
@check_shapes("points: [M, D, Q]", "return: [Q2, M, M]")
def _kuu_convolution(
    points: FallbackSharedIndependentInducingVariables,
    kernel: GaussianConvolution,
    *,
    jitter: float = 0.0,
) -> tf.Tensor:
    gram = kernel.Kgg(points.inducing_variable.Z, points.inducing_variable.Z)
    return gram + jitter * tf.eye(points.num_inducing, dtype=gram.dtype)
