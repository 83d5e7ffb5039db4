"""
The mean and variance of q(f) at points (John and Hensman 2018, eq. 8).

The mean is bᵀm and the variance is bᵀSb − bᵀb + k(x, x). Each is written in Tucker form, a core
contracted with a matrix for each factor. That is evaluated point by point, on a lattice, or by a
non-uniform FFT, and `Plan` and `prepare` choose among the three.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from ..._core.checks import Array, require_memory
from ..._core.graphs import is_traced_for_xla
from ...domains import Box
from ...inducing_variables import FourierFeatures, PeriodicFeatures
from ...linalg import nufft, tiled_nufft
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

# Takes a posterior to its mean and variance [N] at points that were fixed beforehand.
Marginals: TypeAlias = Callable[[Posterior], MeanAndVariance]
# Takes a function in Tucker form to its values.
Contraction: TypeAlias = Callable[[Tucker], tf.Tensor]
Backend: TypeAlias = Literal["auto", "nufft", "tensorflow"]

# What a sine or a visit to a cell costs, in multiply-adds of a matrix product.
_COST_OF_SINE = 300
# Points that are visited once repay the making of FINUFFT's plan so many times less.
_COST_OF_PLANNING = 4
# With its gradient a contraction takes four passes, where the tiled transform takes two.
_PASSES_OF_CONTRACTION = 2
# Below so many multiply-adds, tracing the tiled transform takes longer than a fit's contractions.
_MIN_COST_TO_TILE = 1e7


class _Tensors(NamedTuple):
    """
    What the moments need of a posterior, as a nest through which `map_rows` passes gradients.

    :ivar cores: the core of the mean, and then those of the terms of the variance.
    """

    transforms: Sequence[tf.Tensor]
    roots: Sequence[tf.Tensor]
    cores: list[tf.Tensor]


def _tensors(posterior: GaussianExpansion) -> _Tensors:
    roots, scales, _, blocks = posterior.covariance
    # bᵀb and k(x, x) are products over the factors, so each adds one entry to the core of bᵀSb,
    # and one column to each factor. A dense block makes a second term.
    corners = [scales.shape.as_list(), [size + 1 for size in scales.shape]]
    padded = tf.pad(scales, [[0, 2]] * len(scales.shape))
    cores = [posterior.mean, tf.tensor_scatter_nd_update(padded, corners, [-1.0, 1.0])]
    if blocks is not None:
        cores.append(blocks.dense_block.to_core(blocks.matrices))
    return _Tensors(posterior.transforms, roots, cores)


def _tucker_forms(
    posterior: GaussianExpansion,
    tensors: _Tensors,
    columns: Sequence[tf.Tensor],
    priors: Sequence[tf.Tensor],
) -> list[Tucker]:
    """Return the mean and then the terms of the variance, from each factor's b_d and k_d(x, x)."""
    of_variance = []
    for i, column in enumerate(columns):
        squares = tf.square(column)
        captured = tf.reduce_sum(squares, axis=1, keepdims=True)
        if tensors.roots:
            squares = tf.square(tf.matmul(column, tensors.roots[i]))
        of_variance.append(tf.concat([squares, captured, tf.expand_dims(priors[i], 1)], axis=1))
    matrices = [columns, of_variance]
    blocks = posterior.covariance.blocks
    if blocks is not None:
        matrices.append([blocks.dense_block.pairs(i, column) for i, column in enumerate(columns)])
    return list(map(Tucker, tensors.cores, matrices))


def _moments(
    posterior: GaussianExpansion,
    tensors: _Tensors,
    rows: Sequence[tf.Tensor],
    contract: Contraction,
) -> MeanAndVariance:
    """Return the mean and variance, from points [N_d, D] for each factor."""
    columns = posterior.columns(rows, tensors.transforms)
    pairs = zip(posterior.factors, rows, strict=True)
    priors = [factor.prior(X, full_cov=False) for factor, X in pairs]
    mean, *terms = map(contract, _tucker_forms(posterior, tensors, columns, priors))
    return mean, tf.nn.relu(tf.add_n(terms))


def by_contraction(posterior: GaussianExpansion, X: tf.Tensor) -> MeanAndVariance:
    """Return the mean and variance [N] at any points, in bounded memory, on any device."""

    def moments(chunk: tf.Tensor, tensors: _Tensors) -> tf.Tensor:
        rows = [chunk] * len(posterior.factors)
        return tf.stack(_moments(posterior, tensors, rows, contract_rows), axis=1)

    tensors = _tensors(posterior)
    width = sum(contraction_width(core.shape) for core in tensors.cores[1:])
    mean, variance = tf.unstack(map_rows(moments, X, tensors, width), 2, axis=1)
    return posterior.prior_mean.add(mean, X), variance


def on_lattice(posterior: GaussianExpansion, rows: Sequence[tf.Tensor]) -> MeanAndVariance:
    """Return the mean and variance [n_1, ..., n_D] on the lattice of each factor's rows."""
    mean, variance = _moments(
        posterior, _tensors(posterior), rows, lambda form: kron_matvec(form.columns, form.core)
    )
    if posterior.prior_mean:
        mean += posterior.prior_mean.on_lattice(posterior.factors, rows)
    return mean, variance


def residual_covariance(posterior: Expansion, X: tf.Tensor) -> tf.Tensor:
    """Return the covariance [N, N] of f given the weights."""
    columns = posterior.columns([X] * len(posterior.factors))
    prior = math.prod(factor.prior(X, full_cov=True) for factor in posterior.factors)
    return prior - math.prod(tf.matmul(column, column, transpose_b=True) for column in columns)


def joint(posterior: GaussianExpansion, X: tf.Tensor) -> MeanAndVariance:
    """Return the mean [N] and covariance [N, N] of f."""
    columns = posterior.columns([X] * len(posterior.factors))
    roots, scales, _, blocks = posterior.covariance
    along_roots = list(map(tf.matmul, columns, roots)) if roots else columns
    of_weights = weighted_gram(Tucker(scales, along_roots))
    if blocks is not None:
        sizes = blocks.dense_block.sizes
        inside = row_kron([column[:, -size:] for column, size in zip(columns, sizes, strict=True)])
        by_block = DenseBlock(sizes, sizes, blocks.dense_block.coupled).take(inside)
        of_weights += tf.tensordot(by_block, blocks.matrices @ by_block, [[0, 1], [0, 1]])
    mean = posterior.prior_mean.add(contract_rows(Tucker(posterior.mean, columns)), X)
    return mean, residual_covariance(posterior, X) + of_weights


class ByNufft:
    """
    The `Marginals` at points [N, D] inside the features' intervals.

    There the mean is a trigonometric polynomial, and the variance is one of twice the degree. So a
    non-uniform FFT finds both from their values at a few even nodes.

    :param transform: the FFT to the points' coordinates on each factor's axis.
    :param X: the points, for a mean function.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        transform: nufft.NonUniformFFT | tiled_nufft.TiledFFT,
        X: Array,
    ) -> None:
        self._at_nodes = [
            factor.inducing_variable.at_phase(np.arange(count) / count)
            for factor, count in zip(factors, _num_nodes(factors), strict=True)
        ]
        self._transform = transform
        self._X = X

    def __call__(self, posterior: Posterior) -> MeanAndVariance:
        columns = list(map(tf.matmul, self._at_nodes, posterior.transforms))
        priors = [
            tf.fill([len(nodes)], tf.convert_to_tensor(factor.kernel.variance))
            for factor, nodes in zip(posterior.factors, self._at_nodes, strict=True)
        ]
        of_mean, *of_variance = _tucker_forms(posterior, _tensors(posterior), columns, priors)
        periods = [factor.inducing_variable.start_and_length for factor in posterior.factors]
        mean, variance = self._transform(tf.stack(periods, axis=1), of_mean, of_variance)
        return posterior.prior_mean.add(mean, self._X), tf.nn.relu(variance)

    @staticmethod
    def applies(factors: Sequence[Factor]) -> bool:
        """Return whether the factors are of a kind and number that the transform can take."""
        kinds = {type(factor.inducing_variable) for factor in factors}
        return kinds <= {FourierFeatures, PeriodicFeatures} and len(factors) <= tiled_nufft.MAX_DIM

    @staticmethod
    def grid_size(factors: Sequence[Factor]) -> int:
        """Return the most cells that FINUFFT's grid can have, or 0 if there are too many axes."""
        return nufft.grid_size(_num_nodes(factors)) if len(factors) <= nufft.MAX_DIM else 0


def _num_nodes(factors: Sequence[Factor]) -> list[int]:
    """Return how many even nodes determine the variance on each axis."""
    return [2 * factor.size - 1 for factor in factors]


def _contraction_cost(factors: Sequence[Factor], block: DenseBlock | None) -> int:
    """Return about how many multiply-adds `by_contraction` takes for each point."""
    sizes = [factor.size for factor in factors]
    of_cores = math.prod(sizes) + (math.prod(block.core_shape) if block else 0)
    return of_cores + sum(size * (size + _COST_OF_SINE) for size in sizes)


class Plan:
    """
    The `Marginals` at points [N, D] inside the features' intervals, by the quickest way allowed.

    FINUFFT cannot serve a function that XLA compiles, so the choice is made anew at each call.

    :param block: the posterior's dense block, which makes a contraction dearer.
    :param device: where TensorFlow keeps the points.
    :param once: whether they are visited only once, for a prediction, which is also more precise.
    """

    def __init__(
        self,
        factors: Sequence[Factor],
        X: Array,
        backend: Backend,
        block: DenseBlock | None,
        *,
        device: str = "",
        once: bool = False,
    ) -> None:
        self._X = X
        self._backend = backend
        self._device = device
        self._once = once
        self._cost_of_contraction = len(X) * _contraction_cost(factors, block)
        self._by_finufft: Marginals | None = None
        self._in_tensorflow: Marginals | None = None
        if self._suits_finufft(factors):
            points = self._on_axes(factors)
            transform = nufft.NonUniformFFT(points, _num_nodes(factors), precise=once)
            self._by_finufft = ByNufft(factors, transform, X)

    def __call__(self, posterior: Posterior) -> MeanAndVariance:
        if self._by_finufft is not None and not is_traced_for_xla():
            return self._by_finufft(posterior)
        if self._in_tensorflow is None:
            # It is kept for later calls, so it must belong to no graph.
            with tf.init_scope(), tf.device(self._device):
                self._in_tensorflow = self._plan_in_tensorflow(posterior.factors)
        return self._in_tensorflow(posterior)

    def _on_axes(self, factors: Sequence[Factor]) -> Array:
        """Return the points' coordinates on the axis of each factor."""
        axes = [factor.axes[0] for factor in factors]
        return self._X if axes == list(range(self._X.shape[1])) else self._X[:, axes]

    def _suits_finufft(self, factors: Sequence[Factor]) -> bool:
        """Return whether FINUFFT applies, and is asked for or likely to be quickest."""
        if not (len(self._X) and ByNufft.applies(factors) and len(factors) <= nufft.MAX_DIM):
            return False
        if self._backend != "auto":
            return self._backend == "nufft"
        if tf.config.get_visible_devices("GPU"):
            return False
        cost = ByNufft.grid_size(factors) * (max(factor.size for factor in factors) + _COST_OF_SINE)
        return self._cost_of_contraction > cost * (_COST_OF_PLANNING if self._once else 1)

    def _plan_in_tensorflow(self, factors: Sequence[Factor]) -> Marginals:
        """Return the tiled transform if it is asked for or cheaper, and otherwise contraction."""
        is_asked_for = self._backend == "nufft" and len(self._X) > 0
        is_dear = self._cost_of_contraction > _MIN_COST_TO_TILE
        if ByNufft.applies(factors) and (is_asked_for or is_dear):
            points = self._on_axes(factors)
            lengths = [factor.inducing_variable.current_period()[1] for factor in factors]
            spans = np.ptp(points, axis=0) / lengths
            work = tiled_nufft.Workload(len(points), _num_nodes(factors), spans, precise=self._once)
            if is_asked_for:
                cure = 'Lower `num_frequencies`, or use backend="auto".'
                require_memory(work.memory, 'The grid of `backend` "nufft"', cure)
            passes = 1 if self._once else _PASSES_OF_CONTRACTION
            if is_asked_for or (work.fits and work.cost < passes * self._cost_of_contraction):
                transform = tiled_nufft.TiledFFT(points, work.group_size, precise=self._once)
                return ByNufft(factors, transform, self._X)
        return functools.partial(by_contraction, X=tf.identity(self._X))


def as_points_of(factors: Sequence[Factor], X: Array) -> Points:
    """Return the points, grouped by the factors' axes so that a lattice among them is found."""
    return Points(X, [factor.axes for factor in factors], [factor.size for factor in factors])


def prepare(
    factors: Sequence[Factor], X: Array, box: Box, backend: Backend, block: DenseBlock | None
) -> Marginals:
    """
    Return the quickest way to the mean and variance at `X`. It has no gradient in `X`.

    :param box: where the non-uniform FFT is valid.
    """
    points = as_points_of(factors, X)

    def by_lattice(posterior: Posterior) -> MeanAndVariance:
        mean, variance = points.map(functools.partial(_moments, posterior, _tensors(posterior)))
        return posterior.prior_mean.add(mean, X), variance

    if points.on_lattice:
        return by_lattice
    is_inside = box.contains(X)
    if not (ByNufft.applies(factors) and is_inside.any()):
        return functools.partial(by_contraction, X=tf.constant(X))
    inside = Plan(factors, X[is_inside], backend, block, once=True)
    if is_inside.all():
        return inside
    order = np.argsort(np.argsort(is_inside, kind="stable"))

    def by_both(posterior: Posterior) -> MeanAndVariance:
        outside = by_contraction(posterior, tf.constant(X[~is_inside]))
        pairs = zip(outside, inside(posterior), strict=True)
        return tuple(tf.gather(tf.concat(pair, 0), order) for pair in pairs)

    return by_both
