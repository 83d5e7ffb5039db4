"""
The mean and variance of q(f) at points: by contraction in TensorFlow, on a lattice, or by
non-uniform FFT.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from ..._core.checks import Array
from ...domains import Box
from ...inducing_variables import FourierFeatures, PeriodicFeatures
from ...linalg import nufft
from ...linalg.chunks import map_rows
from ...linalg.kronecker import (
    Tucker,
    contract_rows,
    contraction_width,
    kron_matvec,
    row_kron,
    weighted_gram,
)
from ...linalg.points import Points
from .basis import Expansion, Factor
from .covariance import DenseBlock
from .gaussian import GaussianExpansion, Posterior

Marginals: TypeAlias = Callable[[Posterior], MeanAndVariance]


def _cores(posterior: GaussianExpansion) -> list[tf.Tensor]:
    """
    Those of the mean and of the terms of the variance, bᵀSb − bᵀb + k(x, x).

    The last two are products over the factors, so each adds one entry to the first term's core and
    one column to each factor. A dense_block's blocks make a second term.
    """
    _, scales, _, blocks = posterior.covariance
    ends = [[size + extra for size in scales.shape] for extra in (0, 1)]
    padded = tf.pad(scales, [[0, 2]] * len(scales.shape))
    cores = [posterior.mean, tf.tensor_scatter_nd_update(padded, ends, [-1.0, 1.0])]
    return cores if blocks is None else [*cores, blocks.dense_block.to_core(blocks.matrices)]


def _functions(
    posterior: GaussianExpansion,
    cores: Sequence[tf.Tensor],
    columns: Sequence[tf.Tensor],
    roots: Sequence[tf.Tensor],
    priors: Sequence[tf.Tensor],
) -> list[Tucker]:
    """The mean, then the terms of the variance."""
    first = []
    for i, (column, prior) in enumerate(zip(columns, priors, strict=True)):
        squares = tf.square(column)
        captured = tf.reduce_sum(squares, axis=1, keepdims=True)
        if roots:
            squares = tf.square(tf.matmul(column, roots[i]))
        first.append(tf.concat([squares, captured, tf.expand_dims(prior, 1)], axis=1))
    matrices = [columns, first]
    if (blocks := posterior.covariance.blocks) is not None:
        matrices.append([blocks.dense_block.pairs(i, column) for i, column in enumerate(columns)])
    return list(map(Tucker, cores, matrices))


def _arguments(posterior: GaussianExpansion) -> Any:
    return posterior.transforms, posterior.covariance.roots, _cores(posterior)


def _moments(
    posterior: GaussianExpansion, arguments: Any, rows: Sequence[tf.Tensor], contract: Any
) -> Any:
    transforms, roots, cores = arguments
    columns = posterior.columns(rows, transforms)
    priors = [f.prior(x, full_cov=False) for f, x in zip(posterior.factors, rows, strict=True)]
    mean, *terms = map(contract, _functions(posterior, cores, columns, roots, priors))
    return mean, tf.nn.relu(tf.add_n(terms))


def by_contraction(posterior: GaussianExpansion, X: tf.Tensor) -> MeanAndVariance:
    """The mean and variance [N] at any points, in bounded memory, on any device."""

    def moments(rows: tf.Tensor, arguments: Any) -> tf.Tensor:
        each = [rows] * len(posterior.factors)
        return tf.stack(_moments(posterior, arguments, each, contract_rows), axis=1)

    arguments = _arguments(posterior)
    width = sum(contraction_width(core.shape) for core in arguments[-1][1:])
    mean, variance = tf.unstack(map_rows(moments, X, arguments, width), 2, axis=1)
    return mean, variance


def on_lattice(posterior: GaussianExpansion, rows: Sequence[tf.Tensor]) -> MeanAndVariance:
    """The mean and variance [n_1, ..., n_D] at every combination of the factors' rows [n_d, D]."""
    return _moments(
        posterior, _arguments(posterior), rows, lambda own: kron_matvec(own.columns, own.core)
    )


def residual_covariance(posterior: Expansion, X: tf.Tensor) -> tf.Tensor:
    """The covariance [N, N] of f given the weights."""
    columns = posterior.columns([X] * len(posterior.factors), posterior.transforms)
    prior = math.prod(factor.prior(X, full_cov=True) for factor in posterior.factors)
    return prior - math.prod(tf.matmul(column, column, transpose_b=True) for column in columns)


def joint(posterior: GaussianExpansion, X: tf.Tensor) -> MeanAndVariance:
    """The mean [N] and covariance [N, N]."""
    columns = posterior.columns([X] * len(posterior.factors), posterior.transforms)
    roots, scales, _, blocks = posterior.covariance
    spread = weighted_gram(Tucker(scales, list(map(tf.matmul, columns, roots)) or columns))
    if blocks is not None:
        sizes, coupled = blocks.dense_block.sizes, blocks.dense_block.coupled
        own = row_kron([column[:, -size:] for column, size in zip(columns, sizes, strict=True)])
        rows = DenseBlock(sizes, sizes, coupled).take(own)
        spread += tf.tensordot(rows, blocks.matrices @ rows, [[0, 1], [0, 1]])
    mean = contract_rows(Tucker(posterior.mean, columns))
    return mean, residual_covariance(posterior, X) + spread


class ByNufft:
    """
    The mean and variance [N] at fixed points inside the features' intervals, on the CPU.

    There the mean is a trigonometric polynomial, and the variance is one of twice the degree.
    """

    def __init__(self, factors: Sequence[Factor], points: Array, *, precise: bool = False) -> None:
        counts = self._num_nodes(factors)
        self._at_nodes = [
            factor.inducing_variable.at_phase(np.arange(count) / count)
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
    def pays(
        cls, factors: Sequence[Factor], num_points: int, dense_block: DenseBlock | None
    ) -> bool:
        """Whether it applies and is likely to be quicker than the contraction."""
        if not cls.applies(factors) or tf.config.get_visible_devices("GPU"):
            return False
        sizes = [factor.size for factor in factors]
        core = math.prod(sizes) + (math.prod(dense_block.core_shape) if dense_block else 0)
        # In multiply-adds of a matrix product; a sine or a visit to a cell costs about 300.
        contraction = num_points * (core + sum(n * (n + 300) for n in sizes))
        return contraction > cls.grid_size(factors) * (max(sizes) + 300)

    def __call__(self, posterior: Posterior) -> MeanAndVariance:
        columns = list(map(tf.matmul, self._at_nodes, posterior.transforms))
        priors = [
            tf.fill([len(nodes)], tf.convert_to_tensor(factor.kernel.variance))
            for factor, nodes in zip(posterior.factors, self._at_nodes, strict=True)
        ]
        roots = posterior.covariance.roots
        first, *terms = _functions(posterior, _cores(posterior), columns, roots, priors)
        periods = [factor.inducing_variable.start_and_length for factor in posterior.factors]
        mean, variance = self._transform(tf.stack(periods, axis=1), first, terms)
        return mean, tf.nn.relu(variance)


def as_points_of(factors: Sequence[Factor], X: Array) -> Points:
    """`X`, grouped by the factors' axes."""
    return Points(X, [factor.axes for factor in factors], [factor.size for factor in factors])


def prepare(factors: Sequence[Factor], X: Array, box: Box, *, use_nufft: bool) -> Marginals:
    """
    The quickest way to the mean and variance at `X`, with no gradient in it.

    :param box: where the non-uniform FFT is valid.
    """
    if (points := as_points_of(factors, X)).on_lattice:
        return lambda posterior: points.map(
            functools.partial(_moments, posterior, _arguments(posterior))
        )
    inside = box.contains(X) & use_nufft
    if not inside.any():
        return functools.partial(by_contraction, X=tf.constant(X))
    transform = ByNufft(factors, X[inside], precise=True)
    if inside.all():
        return transform
    order = np.argsort(np.argsort(inside, kind="stable"))

    def both(posterior: Posterior) -> MeanAndVariance:
        parts = by_contraction(posterior, tf.constant(X[~inside])), transform(posterior)
        mean, variance = (tf.gather(tf.concat(pair, 0), order) for pair in zip(*parts, strict=True))
        return mean, variance

    return both
