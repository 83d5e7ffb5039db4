"""
The inducing variables of a sparse model, with a kernel to match.

They are Fourier features by default, at a resolution that the pilot estimate sets. A kernel that
has none gets a grid of inducing points. A user may ask for one too, or give inducing variables,
which are then checked here.
"""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from gpflow import Parameter, set_trainable
from gpflow.inducing_variables import InducingPoints, InducingVariables
from gpflow.kernels import Kernel, Product, Sum

from .._core.checks import (
    Array,
    ArrayLike,
    as_floats,
    as_points,
    counts_per_axis,
    per_axis,
    require_memory,
)
from ..domains import Box
from ..domains.edges import cartesian, cell_centres
from ..inducing_variables import FourierFeatures, PeriodicFeatures, ProductFeatures, SumFeatures
from ..inducing_variables.combinations import leaf_pairs
from ..inducing_variables.grid import InducingGrid
from ..kernels import PeriodicMatern
from ..kernels.checks import check_kernel
from ..kernels.cycles import has_cycles
from ..kernels.structure import MATERNS, active_axes, leaves, single_axis
from ..kernels.subclasses import is_stock, require_stock
from ..parameters import BoxTransform, retransform
from ..posteriors.sparse.covariance import DenseBlock
from ..posteriors.sparse.function import Backend
from .kernels import kernel_for_features, kernel_for_points, start_within_reach
from .pilot import DEFAULT_ORDER, Pilot, axis_spectrum

CovarianceName: TypeAlias = Literal["diagonal", "block", "kronecker", "full"]

_KERNELS_WITH_FEATURES = (*MATERNS, PeriodicMatern)

# For 1 to 4 axes: the default number of inducing points on an axis, for a kernel without features.
DENSE_GRID_SHAPES = (96, 16, 6, 4)

# For 1 to 4 axes: the default number of frequencies on an axis.
_MIN_FREQUENCIES = (32, 16, 8, 4)
_MAX_FREQUENCIES = (256, 128, 64, 32)
# The budget of features in all grows with the events, within a range for each number of axes.
_FEATURES_PER_EVENT = 10
_MIN_BUDGET = (513, 129**2, 41**3, 13**4)
_MAX_BUDGET = (513, 257**2, 63**3, 13**4)
# One of several topics gets a budget between this and `_MIN_BUDGET`.
_MIN_TOPIC_BUDGET = (513, 49**2, 21**3, 9**4)
_FULL_COVARIANCE_BUDGET = 1000
# The highest frequency worth having has this ratio of signal to noise.
_MIN_SIGNAL_TO_NOISE = 0.005

# The number of weights in the covariance's dense block.
_BLOCK_PER_DEGREE_OF_FREEDOM = 10
_MIN_BLOCK = 100


class SparseOptions(NamedTuple):
    """The arguments of `VBPP` that have these names, unchecked."""

    kernel: Kernel | None
    num_frequencies: int | Sequence[int] | None
    padding: float | Sequence[float] | None
    grid_shape: int | Sequence[int] | None
    inducing_variable: InducingVariables | ArrayLike | None
    covariance: CovarianceName | None
    backend: Backend

    def given_layout(self) -> list[str]:
        """Return the names of the arguments that were given to shape the inducing variables."""
        names = "grid_shape", "num_frequencies", "padding", "inducing_variable"
        return [name for name in names if getattr(self, name) is not None]


class SparseLimits(NamedTuple):
    """
    How large a model's defaults may be.

    :ivar max_features: the most Fourier features.
    :ivar max_dense_block: the most weights whose covariance is a dense block.
    :ivar splits_grids: whether a grid of inducing points gets Kronecker structure.
    """

    max_features: float = math.inf
    max_dense_block: int = 420
    splits_grids: bool = False


def choose_components(
    options: SparseOptions, limits: SparseLimits, box: Box, pilot: Pilot, whole: Pilot
) -> tuple[Kernel, InducingVariables]:
    """
    Return the kernel and the inducing variables, from whichever options the user gave.

    :param whole: the pilot of all the events, which sets the resolution if `pilot` saw a part.
    """
    given = options.given_layout()
    if len(given) > 1 and given != ["num_frequencies", "padding"]:
        raise ValueError(
            f"`{given[0]}` and `{given[-1]}` cannot be combined. Pass `num_frequencies` and "
            "`padding` for Fourier features, or `grid_shape` for a grid of inducing points, or an "
            "`inducing_variable` of your own."
        )
    kernel = options.kernel
    if kernel is not None:
        check_kernel(kernel, box)
    if options.inducing_variable is not None:
        return _check_given(options.inducing_variable, kernel, box, pilot)
    if options.covariance == "full":
        limits = SparseLimits(_FULL_COVARIANCE_BUDGET)

    grid_shape = options.grid_shape
    # A default grid could fall in step with a kernel's cycles, so such a kernel gets none.
    if kernel is not None and not (given or has_features(kernel, box.dim) or has_cycles(kernel)):
        grid_shape = DENSE_GRID_SHAPES[box.dim - 1]
        start_within_reach(kernel, box, pilot, box.extent / grid_shape)
    if grid_shape is not None:
        shape = counts_per_axis(grid_shape, box.dim, "grid_shape")
        kernel = kernel or kernel_for_points(box, pilot, shape)
        is_kronecker = limits.splits_grids and InducingGrid.suits(kernel, box.dim)
        return kernel, _grid_of_points(box, shape, pilot, is_kronecker=is_kronecker)

    if options.num_frequencies is None:
        counts = _default_frequencies(box, whole, _feature_budget(box.dim, limits, pilot, whole))
    else:
        counts = counts_per_axis(options.num_frequencies, box.dim, "num_frequencies")
    kernel = kernel or kernel_for_features(box, pilot, counts)
    padding = _as_padding(options.padding, box)
    return kernel, _features(kernel, box, counts, padding, is_asked="num_frequencies" in given)


def has_features(kernel: Kernel, dim: int) -> bool:
    """Return whether each part of a kernel has Fourier features."""
    return all(
        is_stock(leaf, _KERNELS_WITH_FEATURES) and len(active_axes(leaf, dim)) == 1
        for leaf in leaves(kernel)
    )


def default_dense_block(
    shape: Sequence[int], coupled: Sequence[int], pilot: Pilot, max_size: int
) -> DenseBlock | None:
    """
    Return dense blocks for the weights that the events inform, or None if no factors are coupled.

    :param shape: the size of each Kronecker factor.
    :param coupled: the numbers of the factors that the measure couples.
    """
    if len(coupled) < 2:
        return None
    informed = pilot.degrees_of_freedom
    # A block that holds a small part of the informed weights gains too little for its cost.
    wanted = min(_BLOCK_PER_DEGREE_OF_FREEDOM * informed / pilot.coverage, max_size**2 / informed)
    return DenseBlock.within(shape, coupled, np.clip(wanted, _MIN_BLOCK, max_size))


def _feature_budget(dim: int, limits: SparseLimits, pilot: Pilot, whole: Pilot) -> float:
    """Return the most features for a pattern, or the smaller number for one of its topics."""
    lowest = _MIN_BUDGET[dim - 1]
    budget = np.clip(_FEATURES_PER_EVENT * whole.num_events, lowest, _MAX_BUDGET[dim - 1])
    if pilot is not whole:
        budget = np.clip(_FEATURES_PER_EVENT * pilot.num_events, _MIN_TOPIC_BUDGET[dim - 1], lowest)
    return min(budget, limits.max_features)


def _default_frequencies(box: Box, pilot: Pilot, budget: float) -> list[int]:
    """Return on each axis enough frequencies to reach where the signal is far below the noise."""
    lengthscales = pilot.lengthscales / box.extent
    information = 4 * pilot.num_events / pilot.coverage
    peak = information * pilot.relative_variance * np.prod(axis_spectrum(lengthscales, 0.0))
    # Past its corner, a Matérn's spectrum falls as a power of the frequency.
    corner = math.sqrt(2 * DEFAULT_ORDER + 1) / lengthscales
    cutoff = corner * (peak / _MIN_SIGNAL_TO_NOISE) ** (1 / (2 * DEFAULT_ORDER + 2))
    padded_length = np.where(np.isin(range(box.dim), box.periodic), 1, 1 + 5 * lengthscales)
    wanted = cutoff * padded_length / (2 * np.pi)

    most = np.minimum(np.floor(pilot.finest * padded_length), _MAX_FREQUENCIES[box.dim - 1])
    fewest = min(_MIN_FREQUENCIES[box.dim - 1], math.floor((budget ** (1 / box.dim) - 1) / 2))
    while True:
        counts = np.clip(np.ceil(wanted), fewest, most)
        if np.prod(2 * counts + 1) <= budget:
            return counts.astype(int).tolist()
        wanted *= 0.98


def _as_padding(padding: object, box: Box) -> Array:
    """Return a user's `padding` for each axis [D], checked."""
    lengths = as_floats(per_axis(0 if padding is None else padding, box.dim, "padding"), "padding")
    if not np.all(np.isfinite(lengths) & (lengths >= 0)):
        raise ValueError(f"`padding` must be a finite distance of at least 0; got {padding!r}.")
    return lengths


def _features(
    kernel: Kernel, box: Box, counts: list[int], padding: Array, *, is_asked: bool
) -> InducingVariables:
    """
    Return Fourier features that mirror the kernel's sums and products.

    :param counts: the number of frequencies on each axis.
    :param is_asked: whether the user chose `counts`. If not, a periodic kernel's own count holds.
    """
    if isinstance(kernel, (Product, Sum, *_KERNELS_WITH_FEATURES)):
        require_stock(kernel, "Fourier features")
    if isinstance(kernel, Product | Sum):
        parts = [
            _features(part, box, counts, padding, is_asked=is_asked) for part in kernel.kernels
        ]
        return ProductFeatures(parts) if isinstance(kernel, Product) else SumFeatures(parts)
    if not isinstance(kernel, _KERNELS_WITH_FEATURES):
        raise TypeError(
            f"The `kernel` {type(kernel).__name__} has no Fourier features. Use Matern12, "
            "Matern32, Matern52 or gpflow_cox.kernels.PeriodicMatern32, one on each axis and "
            "multiplied or added. Or pass `grid_shape` for inducing points, which work with any "
            "kernel."
        )
    axis = single_axis(kernel, box.dim)
    if isinstance(kernel, PeriodicMatern):
        count = min(counts[axis], kernel.num_frequencies) if is_asked else kernel.num_frequencies
        return PeriodicFeatures(kernel.period, count, origin=box.lower[axis])
    margin = padding[axis]
    return FourierFeatures(box.lower[axis] - margin, box.upper[axis] + margin, counts[axis])


def _grid_of_points(
    box: Box, shape: list[int], pilot: Pilot, *, is_kronecker: bool
) -> InducingVariables:
    """Return fixed inducing points at the centres of equal cells."""
    size = np.prod(shape, dtype=float)
    if is_kronecker:
        require_memory(100 * size, f"A `grid_shape` of {shape}", "Use fewer points.")
        return InducingGrid(cell_centres(box, shape))
    require_memory(size**2, f"Kuu for a `grid_shape` of {shape}", "Use fewer points.")
    points = InducingPoints(cartesian(cell_centres(box, shape)))
    set_trainable(points, False)
    _confine(points, box, pilot)
    return points


def _check_given(
    given: InducingVariables | ArrayLike, kernel: Kernel | None, box: Box, pilot: Pilot
) -> tuple[Kernel, InducingVariables]:
    """Return the kernel, which is optional for inducing points, and a user's inducing variables."""
    if not isinstance(given, InducingVariables):
        given = InducingPoints(as_points(given, box.dim, "inducing_variable"))
    assert given.shape is not None
    size = given.shape[0]
    if not size:
        raise ValueError("`inducing_variable` has no points. Give at least one.")
    if isinstance(given, InducingPoints):
        _confine(given, box, pilot)
        shape = [size ** (1 / box.dim)] * box.dim
        return kernel or kernel_for_points(box, pilot, shape), given
    if kernel is None:
        raise ValueError(
            f"An `inducing_variable` of type {type(given).__name__} needs its "
            "`kernel`. Pass both, or leave both out and set `num_frequencies` and `padding`."
        )
    for features, leaf in leaf_pairs(given, kernel):
        if isinstance(features, FourierFeatures):
            axis = single_axis(leaf, box.dim)
            if not features.covers(box.lower[axis], box.upper[axis]):
                raise ValueError(
                    f"The FourierFeatures of `inducing_variable` span [{features.lower}, "
                    f"{features.upper}], which does not cover axis {axis} of {box!r}. Widen them."
                )
    return kernel, given


def _confine(points: InducingPoints, box: Box, pilot: Pilot) -> None:
    """Give inducing points a transform under which they cannot be trained out of the box."""
    Z = as_points(points.Z, box.dim, "inducing_variable")
    outside = np.flatnonzero(~box.contains(Z))
    if not outside.size:
        # A unit step moves the function near a point by a few standard errors.
        signal = 4 * pilot.num_events / len(Z) * pilot.relative_variance
        steps = 3 * np.minimum(pilot.lengthscales, box.extent) / np.sqrt(1 + signal)
        locations = Parameter(points.Z, trainable=points.Z.trainable)
        points.Z = retransform(locations, BoxTransform(box, steps))
    elif points.Z.trainable:
        raise ValueError(
            f"{outside.size} points of `inducing_variable` lie outside the domain, such as "
            f"{Z[outside[0]].tolist()}. Points are trained inside the domain: move these in, or "
            "fix them all with gpflow.set_trainable(inducing_variable, False)."
        )
