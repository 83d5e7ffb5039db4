"""Choosing and checking the kernel and inducing variables of a sparse model."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from gpflow import Parameter, set_trainable
from gpflow.inducing_variables import InducingPoints, InducingVariables
from gpflow.kernels import Kernel, Product, Sum

from .._core.checks import Array, as_floats, as_points, counts_per_axis, per_axis, require_memory
from ..domains import Box
from ..domains.edges import cartesian, cell_centres
from ..inducing_variables import FourierFeatures, PeriodicFeatures, ProductFeatures, SumFeatures
from ..inducing_variables.combinations import leaf_pairs
from ..inducing_variables.grid import InducingGrid
from ..kernels import PeriodicMatern
from ..kernels.checks import check_kernel
from ..kernels.structure import MATERNS, active_axes, leaves, single_axis
from ..parameters import BoxTransform, retransform
from ..posteriors.sparse.covariance import DenseBlock
from .kernels import kernel_for_features, kernel_for_points
from .pilot import DEFAULT_ORDER, Pilot, axis_spectrum


def _features(kernel: Kernel, domain: Box, counts: list[int], pads: Array, *, asked: bool) -> Any:
    """
    Features that mirror the kernel's sums and products.

    :param asked: whether the user chose `counts`. If not, a periodic kernel's own count holds.
    """
    if isinstance(kernel, Product | Sum):
        parts = [_features(part, domain, counts, pads, asked=asked) for part in kernel.kernels]
        return ProductFeatures(parts) if isinstance(kernel, Product) else SumFeatures(parts)
    if not isinstance(kernel, (*MATERNS, PeriodicMatern)):
        raise TypeError(
            f"The `kernel` {type(kernel).__name__} has no Fourier features. Use Matern12, "
            "Matern32, Matern52 or gpflow_cox.kernels.PeriodicMatern32, one on each axis and "
            "multiplied or added. Or pass `grid_shape` for inducing points, which work with any "
            "kernel."
        )
    axis = single_axis(kernel, domain.dim)
    if isinstance(kernel, PeriodicMatern):
        count = min(counts[axis], kernel.num_frequencies) if asked else kernel.num_frequencies
        return PeriodicFeatures(kernel.period, count, origin=domain.lower[axis])
    pad = pads[axis]
    return FourierFeatures(domain.lower[axis] - pad, domain.upper[axis] + pad, counts[axis])


def has_features(kernel: Any, dim: int) -> bool:
    """Whether the kernel is made of parts that `_features` takes."""
    kinds = (*MATERNS, PeriodicMatern)
    return all(isinstance(k, kinds) and len(active_axes(k, dim)) == 1 for k in leaves(kernel))


def _as_padding(padding: Any, domain: Box) -> Array:
    pads = as_floats(per_axis(0 if padding is None else padding, domain.dim, "padding"), "padding")
    if not np.all(np.isfinite(pads) & (pads >= 0)):
        raise ValueError(f"`padding` must be a finite distance of at least 0; got {padding!r}.")
    return pads


def _grid(domain: Box, shape: list[int]) -> InducingPoints:
    size = float(np.prod(shape, dtype=float))
    require_memory(size**2, f"Kuu for a `grid_shape` of {shape}", "Use fewer points.")
    points = InducingPoints(cartesian(cell_centres(domain, shape)))
    set_trainable(points, False)
    return points


def _confine(points: InducingPoints, domain: Box, pilot: Pilot) -> None:
    """Make sure that inducing points cannot be trained out of the domain."""
    Z = as_points(points.Z, domain.dim, "inducing_variable")
    outside = np.flatnonzero(~domain.contains(Z))
    if not outside.size:
        # A unit step moves the function near a point by a few standard errors.
        signal = 4 * pilot.num_events / len(Z) * pilot.relative_variance
        steps = 3 * np.minimum(pilot.lengthscales, domain.extent) / np.sqrt(1 + signal)
        locations = Parameter(points.Z, trainable=points.Z.trainable)
        points.Z = retransform(locations, BoxTransform(domain, steps))
    elif points.Z.trainable:
        raise ValueError(
            f"{outside.size} points of `inducing_variable` lie outside the domain, such as "
            f"{Z[outside[0]].tolist()}. Points are trained inside the domain: move these in, or "
            "fix them all with gpflow.set_trainable(inducing_variable, False)."
        )


def _check_cover(features: InducingVariables, kernel: Kernel, domain: Box) -> None:
    for part, part_kernel in leaf_pairs(features, kernel):
        if isinstance(part, FourierFeatures):
            axis = single_axis(part_kernel, domain.dim)
            if not part.covers(domain.lower[axis], domain.upper[axis]):
                raise ValueError(
                    f"The FourierFeatures of `inducing_variable` span [{part.lower}, "
                    f"{part.upper}], which does not cover axis {axis} of {domain!r}. Widen them."
                )


def choose_components(
    domain: Box,
    pilot: Pilot,
    kernel: Kernel | None,
    inducing_variable: Any,
    *,
    frequencies: Callable[[], list[int]],
    splits_grids: bool,
    grid_shape: Any,
    num_frequencies: Any,
    padding: Any,
) -> tuple[Kernel, InducingVariables]:
    """
    The kernel and inducing variables, from whichever of the model's arguments the user gave.

    :param frequencies: gives the default resolution.
    :param splits_grids: whether a grid gets Kronecker structure, if the kernel allows it.
    """
    options = {
        "grid_shape": grid_shape,
        "num_frequencies": num_frequencies,
        "padding": padding,
        "inducing_variable": inducing_variable,
    }
    given = [name for name, value in options.items() if value is not None]
    if len(given) > 1 and set(given) != {"num_frequencies", "padding"}:
        raise ValueError(
            f"`{given[0]}` and `{given[-1]}` cannot be combined. Pass `num_frequencies` and "
            "`padding` for Fourier features, or `grid_shape` for a grid of inducing points, or an "
            "`inducing_variable` of your own."
        )
    if kernel is not None:
        check_kernel(kernel, domain)

    if grid_shape is not None:
        shape: list[Any] = counts_per_axis(grid_shape, domain.dim, "grid_shape")
        kernel = kernel or kernel_for_points(domain, pilot, shape)
        if splits_grids and InducingGrid.suits(kernel, domain.dim):
            size = float(np.prod(shape, dtype=float))
            require_memory(100 * size, f"A `grid_shape` of {shape}", "Use fewer points.")
            return kernel, InducingGrid(cell_centres(domain, shape))
        inducing_variable = _grid(domain, shape)
    elif inducing_variable is None:
        if asked := num_frequencies is not None:
            counts = counts_per_axis(num_frequencies, domain.dim, "num_frequencies")
        else:
            counts = frequencies()
        kernel = kernel or kernel_for_features(domain, pilot, counts)
        return kernel, _features(kernel, domain, counts, _as_padding(padding, domain), asked=asked)
    else:
        if not isinstance(inducing_variable, InducingVariables):
            points = as_points(inducing_variable, domain.dim, "inducing_variable")
            inducing_variable = InducingPoints(points)
        if not inducing_variable.shape[0]:
            raise ValueError("`inducing_variable` has no points. Give at least one.")
        shape = [inducing_variable.shape[0] ** (1 / domain.dim)] * domain.dim

    if isinstance(inducing_variable, InducingPoints):
        _confine(inducing_variable, domain, pilot)
        return kernel or kernel_for_points(domain, pilot, shape), inducing_variable
    if kernel is None:
        raise ValueError(
            f"An `inducing_variable` of type {type(inducing_variable).__name__} needs its "
            "`kernel`. Pass both, or leave both out and set `num_frequencies` and `padding`."
        )
    _check_cover(inducing_variable, kernel, domain)
    return kernel, inducing_variable


# By dimension: the fewest and most frequencies on an axis, and the range of the features' budget.
_MIN_FREQUENCIES = (32, 16, 8, 4)
_MAX_FREQUENCIES = (256, 128, 64, 32)
_BUDGET = ((513, 513), (129**2, 257**2), (41**3, 63**3), (13**4, 13**4))
_LEAST_FOR_A_PART = (513, 49**2, 21**3, 9**4)
DENSE_BUDGET = 1000  # With a full covariance.
_HEAD_PER_DEGREE_OF_FREEDOM, _SMALLEST_HEAD = 10, 100
_FEATURES_PER_EVENT = 10
_SIGNAL_TO_NOISE = 0.005  # Of the highest frequency worth having.


def part_budget(dim: int, pilot: Pilot) -> float:
    """The most features for one of several topics, which are smaller than a whole pattern's."""
    wanted = _FEATURES_PER_EVENT * pilot.num_events
    return float(np.clip(wanted, _LEAST_FOR_A_PART[dim - 1], _BUDGET[dim - 1][0]))


def default_frequencies(domain: Box, pilot: Pilot, most_features: float) -> list[int]:
    """Reach on each axis to where the signal is far below the noise, within a budget."""
    relative = pilot.lengthscales / domain.extent
    information = 4 * pilot.num_events / pilot.coverage
    peak = information * pilot.relative_variance * np.prod(axis_spectrum(relative, 0.0))
    excess = peak / _SIGNAL_TO_NOISE
    cutoff = math.sqrt(2 * DEFAULT_ORDER + 1) / relative * excess ** (1 / (2 * DEFAULT_ORDER + 2))
    padded = np.where(np.isin(range(domain.dim), domain.periodic), 1, 1 + 5 * relative)
    wanted = cutoff * padded / (2 * np.pi)
    most = np.minimum(np.floor(pilot.finest * padded), _MAX_FREQUENCIES[domain.dim - 1])

    budget = np.clip(_FEATURES_PER_EVENT * pilot.num_events, *_BUDGET[domain.dim - 1])
    budget = min(budget, most_features)
    fewest = min(_MIN_FREQUENCIES[domain.dim - 1], math.floor((budget ** (1 / domain.dim) - 1) / 2))
    while True:
        counts = np.minimum(np.maximum(np.ceil(wanted), fewest), most)
        if np.prod(2 * counts + 1) <= budget:
            return counts.astype(int).tolist()
        wanted *= 0.98


def default_dense_block(
    shape: Sequence[int], coupled: Sequence[int], pilot: Pilot, largest: int
) -> DenseBlock | None:
    """Dense blocks for the weights that the events inform, if the measure couples any factors."""
    informed = pilot.degrees_of_freedom
    # A block that holds a small part of the informed weights gains too little for its cost.
    wanted = min(_HEAD_PER_DEGREE_OF_FREEDOM * informed / pilot.coverage, largest**2 / informed)
    budget = np.clip(wanted, _SMALLEST_HEAD, largest)
    return DenseBlock.within(shape, coupled, budget) if len(coupled) > 1 else None
