"""The kernels, the weights' priors and the first values of `MCPM`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow import set_trainable
from gpflow.kernels import Kernel

from .._core.checks import Array, ArrayLike, as_choice, as_count, require_memory
from ..domains.grid import Grid
from ..domains.measure import Measure
from ..kernels.checks import check_periodic_axes, count_latent, kernel_for_each
from ..likelihoods.mixed_poisson import as_weights
from ..patterns.counts import Edges, TypedCounts
from ..patterns.pattern import PointPattern
from ..patterns.per_type import PerType
from ..posteriors.laplace.factors import factorise
from ..posteriors.laplace.prior import low_rank_shape, spectra
from ..posteriors.mixing.priors import (
    CorrelatedPrior,
    FixedValues,
    FlatPrior,
    IndependentPrior,
    WeightPrior,
    as_descriptors,
)
from ..posteriors.mixing.weights import MixingParameters, MixingStart
from .grid import Scales, choose_grid, pair_scales, start_spectra
from .kernels import kernel_for_grid
from .mixture_factors import factorise_log_rates, smoothed_log_rates

_MAX_DEFAULT_LATENT = 4
# The most cells by default, for one, two and more axes.
_MAX_CELLS = (2**8, 2**12, 2**13)
# The range of the default rank, which is one inducing variable for so many events.
_RANK_RANGE = (256, 1024)
_EVENTS_PER_RANK = 20
# The offsets' prior variance, on top of that of the types' first estimates.
_OFFSET_VARIANCE = 9.0


class MixtureOptions(NamedTuple):
    """The arguments of `MCPM` that have these names, unchecked."""

    num_latent_gps: int | None
    kernel: Kernel | Sequence[Kernel] | None
    weights: str | ArrayLike
    offset: PerType | ArrayLike | None
    descriptors: PerType | ArrayLike | None
    weight_kernel: Kernel | None


@dataclass(frozen=True, eq=False)
class MixtureSettings:
    """
    What was decided about an `MCPM` when it was built.

    :ivar scales: those of the pooled counts, from which a user's kernel can start again.
    :ivar are_user_kernels: whether each latent function's kernel was given.
    :ivar level: the mean of the first offsets, around which the offsets' prior is centred.
    :ivar descriptors: the numbers [P, H] that describe the types, if there are any.
    """

    scales: Scales
    are_user_kernels: tuple[bool, ...]
    level: float
    descriptors: Array | None


@dataclass(frozen=True, eq=False)
class MixtureComponents:
    """The parameters and settings of an `MCPM`."""

    kernels: list[Kernel]
    weight_priors: list[WeightPrior]
    q: MixingParameters
    settings: MixtureSettings


def choose_mixture_grid(
    events: Array, measure: Measure, grid_shape: int | Sequence[int] | None, edges: Edges
) -> Grid:
    """Return the grid of `MCPM`, which by default is coarser than one for a single type."""
    max_cells = _MAX_CELLS[min(measure.domain.dim, len(_MAX_CELLS)) - 1]
    return choose_grid(events, measure, grid_shape, edges, max_cells=max_cells)


def mixture_start(
    pattern: PointPattern,
    counts: TypedCounts,
    options: MixtureOptions,
    rank: int | None,
    rng: np.random.Generator,
) -> tuple[MixtureComponents, int]:
    """Return the components and the rank, with whatever is not given chosen from the counts."""
    num_latent = count_latent(options.num_latent_gps, options.kernel, "num_latent_gps")
    kind, fixed_weights = _as_weights(options.weights, pattern.num_types, num_latent)
    if fixed_weights is not None:
        num_latent = fixed_weights.shape[1]
    num_latent = num_latent or min(pattern.num_types, _MAX_DEFAULT_LATENT)
    fixed_offsets = pattern.as_offsets(options.offset)
    descriptors = _checked_descriptors(options, kind, pattern)
    rank = _choose_rank(rank, counts, num_latent)

    given = kernel_for_each(options.kernel, num_latent)
    kernels, scales = _choose_kernels(given, counts, kind)
    variances = _prior_variances(kernels, counts.grid)
    volumes = pattern.num_observations * counts.masses
    log_rates = smoothed_log_rates(counts.values, volumes, _smoothers(counts.grid, scales))
    start = factorise_log_rates(log_rates, volumes, variances, fixed_weights, fixed_offsets, rng)
    level = float(start.weights[-1].mean())
    start.weights[-1] -= level

    priors = _weight_priors(
        start, kind, fixed_offsets is not None, descriptors, options.weight_kernel
    )
    is_free = np.array([not isinstance(prior, FixedValues) for prior in priors])
    q = MixingParameters(start, is_free, variances)
    are_user_kernels = tuple(kernel is not None for kernel in given)
    settings = MixtureSettings(scales, are_user_kernels, level, descriptors)
    return MixtureComponents(kernels, priors, q, settings), rank


def first_directions(
    components: MixtureComponents, grid: Grid, rank: int
) -> list[list[tf.Variable]]:
    """Return for each latent function and factor the directions that the counts inform most."""
    directions = []
    for index, kernel in enumerate(components.kernels):
        by_factor = spectra(kernel_matrices(kernel, grid), components.q.latents.precisions[index])
        sizes = low_rank_shape([spectrum.values for spectrum in by_factor], rank)
        directions.append(
            [
                tf.Variable(spectrum.directions(size), trainable=False)
                for spectrum, size in zip(by_factor, sizes, strict=True)
            ]
        )
    return directions


def kernel_matrices(kernel: Kernel, grid: Grid) -> list[tf.Tensor]:
    """Return the matrices whose Kronecker product is the kernel on the grid."""
    return [factor.matrix() for factor in factorise(kernel, grid)]


def _as_weights(
    value: str | ArrayLike, num_types: int, num_latent: int | None
) -> tuple[str, Array | None]:
    """Return whether a user's `weights` are "random", "icm" or "fixed", and the fixed values."""
    if isinstance(value, str):
        as_choice(value, ["random", "icm", "lgcp", "mlgcp"], "weights")
        if value in ("random", "icm"):
            return value, None
        num_common = 1 if value == "mlgcp" else 0
        value = np.c_[np.eye(num_types), np.ones((num_types, num_common))]
    weights = as_weights(value)
    num_latent = num_latent or weights.shape[1]
    if weights.shape != (num_types, num_latent):
        raise ValueError(
            f"`weights` has shape {list(weights.shape)}, but needs a row for each of the "
            f"{num_types} types and a column for each of the {num_latent} latent "
            "functions. Check it against `num_latent_gps` and `kernel`."
        )
    return "fixed", weights


def _checked_descriptors(options: MixtureOptions, kind: str, pattern: PointPattern) -> Array | None:
    """Return a user's `descriptors` [P, H], checked with the arguments that go with them."""
    if options.descriptors is None:
        if options.weight_kernel is not None:
            raise ValueError("`weight_kernel` acts on the types' `descriptors`. Pass those too.")
        return None
    if kind != "random":
        raise ValueError('`descriptors` shape the prior of `weights`, which must be "random".')
    assert pattern.types is not None
    return as_descriptors(options.descriptors, pattern.types)


def _choose_rank(rank: int | None, counts: TypedCounts, num_latent: int) -> int:
    """Return a user's `rank` or the default one, once it is known to fit in memory."""
    if rank is None:
        rank = int(np.clip(counts.values.sum() // _EVENTS_PER_RANK, *_RANK_RANGE))
    rank = min(as_count(rank, "rank"), counts.grid.size)
    require_memory(
        num_latent * (16.0 * rank**2 + 20.0 * counts.values.size),
        f"{num_latent} latent functions of rank {rank:,} on {counts.grid.size:,} cells",
        "Lower `rank`, `grid_shape` or `num_latent_gps`.",
    )
    return rank


def _choose_kernels(
    given: Sequence[Kernel | None], counts: TypedCounts, kind: str
) -> tuple[list[Kernel], Scales]:
    """Return the user's kernels with the default one in place of each None, and the scales."""
    grid = counts.grid
    box = grid.measure.bounds
    # The types are pooled, each with its exposure weighted by its mean rate.
    mean_rates = (counts.values.sum(axis=0) + 0.5) / counts.masses.sum(axis=0).clip(1e-300)
    pooled = counts.values.sum(axis=1).reshape(grid.shape)
    masses = (counts.masses @ mean_rates).reshape(grid.shape)
    scales = pair_scales(grid, pooled, masses)

    kernels: list[Kernel] = []
    for kernel in given:
        if kernel is not None:
            check_periodic_axes(kernel, box)
            start_spectra(kernel, grid, pooled, masses, scales.variance, are_counts=True)
        elif kind == "icm" and kernels:
            kernel = kernels[0]
        else:
            kernel = kernel_for_grid(box, grid.shape, scales, 1.0)
            if kind != "fixed":
                # The weights carry the scale.
                first_factor = getattr(kernel, "kernels", [kernel])[0]
                first_factor.variance.assign(1.0)
                set_trainable(first_factor.variance, False)
        kernels.append(kernel)
    return kernels, scales


def _prior_variances(kernels: Sequence[Kernel], grid: Grid) -> Array:
    """Return each kernel's largest variance on the grid, [Q]."""
    factors = [kernel_matrices(kernel, grid) for kernel in kernels]
    variances = np.array([np.prod([np.max(matrix) for matrix in matrices]) for matrices in factors])
    if not np.all(np.isfinite(variances) & (variances > 0)):
        raise FloatingPointError(
            "The `kernel` is not finite and positive on the grid. Check that its values suit "
            "the units of the domain, or leave `kernel` out to have it chosen from the data."
        )
    return variances


def _smoothers(grid: Grid, scales: Scales) -> list[tf.Tensor]:
    """Return the Kronecker factors of the default kernel's correlations."""
    kernel = kernel_for_grid(grid.measure.bounds, grid.shape, scales, 1.0)
    return [matrix / matrix[0, 0] for matrix in kernel_matrices(kernel, grid)]


def _weight_priors(
    start: MixingStart,
    kind: str,
    has_fixed_offsets: bool,
    descriptors: Array | None,
    weight_kernel: Kernel | None,
) -> list[WeightPrior]:
    """Return the prior of each latent function's weights, and last that of the offsets."""
    kernels = kernel_for_each(weight_kernel, len(start.weights), "weight_kernel")
    priors: list[WeightPrior] = []
    for index, (values, kernel) in enumerate(zip(start.weights, kernels, strict=True)):
        is_offset = index == len(start.latents)
        is_fixed = has_fixed_offsets if is_offset else kind == "fixed"
        variance = float(np.mean(values**2)) + 0.1
        if is_fixed:
            priors.append(FixedValues(values))
        elif descriptors is not None:
            priors.append(CorrelatedPrior(descriptors, kernel, variance))
        elif is_offset:
            priors.append(IndependentPrior(variance + _OFFSET_VARIANCE, len(values), learned=False))
        elif kind == "icm":
            priors.append(FlatPrior())
        else:
            priors.append(IndependentPrior(variance, len(values), learned=True))
    return priors
