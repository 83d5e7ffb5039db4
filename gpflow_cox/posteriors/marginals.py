"""The mean and variance of q(f) at points: by contraction in TensorFlow, or by non-uniform FFT."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from .._checks import Array
from ..inducing_variables import FourierFeatures, PeriodicFeatures
from ..linalg import nufft
from ..linalg.chunks import map_rows
from ..linalg.kronecker import Tucker, contract_rows, contraction_width, weighted_gram
from .factors import Factor
from .gaussian import Posterior


def _variance_core(scales: tf.Tensor) -> tf.Tensor:
    """
    The variance is bᵀSb − bᵀb + k(x, x). The last two terms are products over the factors, so each
    adds one entry to the core and one column to each factor.
    """
    rank = len(scales.shape)
    ends = [[size + extra for size in scales.shape] for extra in (0, 1)]
    return tf.tensor_scatter_nd_update(tf.pad(scales, [[0, 2]] * rank), ends, [-1.0, 1.0])


def _variance_columns(
    columns: Sequence[tf.Tensor], roots: Sequence[tf.Tensor], priors: Sequence[tf.Tensor]
) -> list[tf.Tensor]:
    result = []
    for i, (column, prior) in enumerate(zip(columns, priors, strict=True)):
        squares = tf.square(column)
        captured = tf.reduce_sum(squares, axis=1, keepdims=True)
        if roots:
            squares = tf.square(tf.matmul(column, roots[i]))
        result.append(tf.concat([squares, captured, tf.expand_dims(prior, 1)], axis=1))
    return result


def by_contraction(posterior: Posterior, X: tf.Tensor) -> MeanAndVariance:
    """The mean and variance [N] at any points, in bounded memory, on any device."""

    def moments(rows: tf.Tensor, arguments: Any) -> tf.Tensor:
        transforms, roots, mean, core = arguments
        columns = posterior.columns(rows, transforms)
        priors = [factor.prior(rows, full_cov=False) for factor in posterior.factors]
        variance = Tucker(core, _variance_columns(columns, roots, priors))
        return tf.stack([contract_rows(Tucker(mean, columns)), contract_rows(variance)], axis=1)

    roots, scales, _ = posterior.covariance
    arguments = (posterior.transforms, roots, posterior.mean, _variance_core(scales))
    values = map_rows(moments, X, arguments, contraction_width(scales.shape))
    mean, variance = tf.unstack(values, 2, axis=1)
    return mean, tf.nn.relu(variance)


def joint(posterior: Posterior, X: tf.Tensor) -> MeanAndVariance:
    """The mean [N] and covariance [N, N]."""
    columns = posterior.columns(X, posterior.transforms)
    roots, scales, _ = posterior.covariance
    prior = math.prod(factor.prior(X, full_cov=True) for factor in posterior.factors)
    captured = math.prod(tf.matmul(column, column, transpose_b=True) for column in columns)
    spread = weighted_gram(Tucker(scales, list(map(tf.matmul, columns, roots)) or columns))
    return contract_rows(Tucker(posterior.mean, columns)), prior - captured + spread


class ByNufft:
    """
    The mean and variance [N] at fixed points inside the features' intervals, on the CPU.

    There the mean is a trigonometric polynomial, and the variance is one of twice the degree.
    """

    def __init__(self, factors: Sequence[Factor], points: Array, *, precise: bool = False) -> None:
        counts = self._num_nodes(factors)
        self._at_nodes = [
            factor.inducing_variable._at_phase(np.arange(count) / count)
            for factor, count in zip(factors, counts, strict=True)
        ]
        axes = [factor.axes[0] for factor in factors]
        self._transform = nufft.NonUniformFFT(points[:, axes], counts, precise=precise)

    @staticmethod
    def _num_nodes(factors: Sequence[Factor]) -> list[int]:
        return [2 * factor.size - 1 for factor in factors]

    @staticmethod
    def applies(factors: Sequence[Factor]) -> bool:
        """Whether the factors are of a kind and number that the transform can take."""
        kinds = {type(factor.inducing_variable) for factor in factors}
        return kinds <= {FourierFeatures, PeriodicFeatures} and len(factors) <= nufft.MAX_DIM

    @classmethod
    def grid_size(cls, factors: Sequence[Factor]) -> int:
        """The most cells that the fine grid can have."""
        return nufft.grid_size(cls._num_nodes(factors))

    @classmethod
    def pays(cls, factors: Sequence[Factor], num_points: int) -> bool:
        """Whether it applies and is likely to be quicker than the contraction."""
        if not cls.applies(factors) or tf.config.get_visible_devices("GPU"):
            return False
        sizes = [factor.size for factor in factors]
        # In multiply-adds of a matrix product; a sine or a visit to a cell costs about 300.
        contraction = num_points * (math.prod(sizes) + sum(n * (n + 300) for n in sizes))
        return contraction > cls.grid_size(factors) * (max(sizes) + 300)

    def __call__(self, posterior: Posterior) -> MeanAndVariance:
        columns = list(map(tf.matmul, self._at_nodes, posterior.transforms))
        priors = [
            tf.fill([len(nodes)], tf.convert_to_tensor(factor.kernel.variance))
            for factor, nodes in zip(posterior.factors, self._at_nodes, strict=True)
        ]
        roots, scales, _ = posterior.covariance
        mean, variance = self._transform(
            tf.stack([factor.inducing_variable._period for factor in posterior.factors], axis=1),
            Tucker(posterior.mean, columns),
            Tucker(_variance_core(scales), _variance_columns(columns, roots, priors)),
        )
        return mean, tf.nn.relu(variance)


def at_many_points(posterior: Posterior, points: Array) -> MeanAndVariance:
    """By non-uniform FFT at the points that are in the domain, and by contraction at the rest."""
    inside = posterior.domain.contains(points)
    parts = [by_contraction(posterior, tf.constant(points[~inside]))]
    if inside.any():
        parts.append(ByNufft(posterior.factors, points[inside], precise=True)(posterior))
    order = np.argsort(np.argsort(inside, kind="stable"))
    mean, variance = (tf.gather(tf.concat(moment, 0), order) for moment in zip(*parts, strict=True))
    return mean, variance
