"""
The default kernel of `LGCP`: a Matérn on the map, times one on each further axis.

With a constant added to each factor, the product is the sum of three functions: a map that
persists, a course in time that the whole map shares, and the departures from those two.
"""

import math

import numpy as np
import tensorflow_probability as tfp
from gpflow import Parameter, set_trainable
from gpflow.kernels import Constant, Kernel, Periodic, Product

from .._core.checks import Array
from ..domains.grid import Grid
from ..kernels.matern import AnisotropicMatern, Matern, PersistentMatern
from ..parameters import ScaleTransform, weak_prior
from ..patterns.layout import axis_groups

# A rate that is 0 over large regions asks for a variance without bound, and the mean rate
# exp(mean + variance / 2) then leaves its own band. Up to 9 it stays below the 95% quantile.
_MAX_LOG_RATE_VARIANCE = 9.0
# The variance starts at no more than this share of that bound.
_MAX_START_SHARE = 0.8
# The prior's likeliest lengthscale, as a share of the window's size. A line has room for far fewer
# peaks than a map at the same share, so a domain that is one line gets a smaller one.
_LENGTHSCALE_MODE = 0.15
_LENGTHSCALE_MODE_ON_LINE = 0.05
# With a wider prior on the variance, a few dozen events that show little are confidently flat.
_VARIANCE_LOG_SD = 1.0
_SMOOTHNESS_MODE = 1.2
_SMOOTHNESS_LOG_SD = 0.8
_ANISOTROPY_SD = 0.3
_PERSISTENCE_PRIOR = (2.0, 1.5)
_PERSISTENCE_START = 0.8
# The most cells on a map whose kernel has to be formed as a matrix.
_MAX_UNEVEN_CELLS = 1024


def _positive(start: float | Array, prior: tfp.distributions.Distribution) -> Parameter:
    """Return a parameter that is trained on the log scale."""
    return Parameter(start, transform=ScaleTransform(1.0, log=True), prior=prior)


def _variance(start: float, unit: float, is_log_rate: bool) -> Parameter:
    """Return the parameter of a variance that is expected to be about `unit`."""
    if not is_log_rate:
        return _positive(start, weak_prior(unit))
    bounded = tfp.bijectors.Sigmoid(np.float64(0), np.float64(_MAX_LOG_RATE_VARIANCE))
    start = min(start, _MAX_START_SHARE * _MAX_LOG_RATE_VARIANCE)
    return Parameter(start, transform=bounded, prior=weak_prior(unit, _VARIANCE_LOG_SD))


def _groups(grid: Grid) -> list[list[int]]:
    """Return the axes of each factor, with those of a map or of sites first."""
    groups = []
    for axes in axis_groups(grid.measure.domain):
        is_even = all(axis not in grid.edges or grid.has_equal_cells(axis) for axis in axes)
        num_cells = math.prod(grid.shape[axis] for axis in axes)
        if is_even or num_cells <= _MAX_UNEVEN_CELLS:
            groups.append(axes)
        else:
            groups.extend([axis] for axis in axes)
    return sorted(groups, key=lambda axes: len(axes) == 1 and axes[0] in grid.edges)


def _extent(grid: Grid) -> Array:
    """Return the length [D] of each axis, less any gaps that the grid has closed up."""
    extent = grid.measure.bounds.extent
    for axis, edges in grid.edges.items():
        extent[axis] = min(extent[axis], np.ptp(edges))
    return extent


def _size_of_map(grid: Grid, axes: list[int], aspect: float) -> float:
    """Return the side of a square that is as large as a map, which no turn of the map changes."""
    for part_axes, sites in grid.sites:
        if part_axes.start == axes[0]:
            variances = np.var(sites.locations * [1, aspect], axis=0)
            return math.sqrt(6 * variances.sum()) or float(sites.bounds.extent[0])
    area = _extent(grid)[axes].prod()
    for part_axes, part in grid.measure.domain.parts():
        if [part_axes.start, part_axes.stop - 1] == axes:
            area = min(part.volume, area)
    return math.sqrt(area * aspect)


def _matern(
    grid: Grid, axes: list[int], units: Array, lengthscales: Array, *, is_first: bool
) -> Matern:
    """Return the Matérn of one factor, with weak priors on its shape."""
    kernel: Matern
    box = grid.measure.bounds
    size: float | Array = _extent(grid)[axes].squeeze()
    start = lengthscales[axes].squeeze()
    if len(axes) == 2:
        kernel = AnisotropicMatern(aspect=units[axes[1]], active_dims=axes)
        prior = tfp.distributions.Normal(np.float64(0), np.float64(_ANISOTROPY_SD))
        kernel.anisotropy.prior = prior
        size = _size_of_map(grid, axes, units[axes[1]])
        start = np.sqrt(np.prod(start * units[axes]))
    elif is_first:
        kernel = Matern(active_dims=axes)
    else:
        kernel = PersistentMatern(persistence=_PERSISTENCE_START, active_dims=axes)
        kernel.persistence.prior = tfp.distributions.Beta(*map(np.float64, _PERSISTENCE_PRIOR))
    if axes[0] in box.periodic:
        # GPflow's `Periodic` measures distance by the chord of a circle of diameter 1.
        start = start * math.pi / size
        size = math.pi
    share = _LENGTHSCALE_MODE_ON_LINE if grid.dim == 1 else _LENGTHSCALE_MODE
    kernel.lengthscales = _positive(start, weak_prior(share * size))
    kernel.smoothness = _positive(
        _SMOOTHNESS_MODE, weak_prior(_SMOOTHNESS_MODE, _SMOOTHNESS_LOG_SD)
    )
    return kernel


def _wrapped(kernel: Matern, grid: Grid, axes: list[int]) -> Kernel:
    """Return the kernel, made to repeat if its axis is periodic."""
    box = grid.measure.bounds
    if axes[0] not in box.periodic:
        return kernel
    periodic = Periodic(kernel)
    periodic.period = Parameter(box.extent[axes[0]], trainable=False)
    return periodic


def default_kernel(
    grid: Grid,
    units: Array,
    *,
    variance: float,
    lengthscales: Array,
    unit: float,
    is_log_rate: bool,
) -> Kernel:
    """
    Return the kernel, with its starting values and priors.

    :param units: the length [D] of a unit of each axis, which says what is round on a map.
    :param variance: the start of the variance of f.
    :param lengthscales: the start of the lengthscale on each axis, [D].
    :param unit: the variance that the prior favours.
    :param is_log_rate: whether f is the logarithm of a rate, whose variance is bounded.
    """
    grid = grid.lattice()
    lengthscales = lengthscales * _extent(grid) / grid.measure.bounds.extent
    first_axes, *other_groups = _groups(grid)
    first = _matern(grid, first_axes, units, lengthscales, is_first=True)
    first.variance = _variance(variance, unit, is_log_rate)
    kernel = _wrapped(first, grid, first_axes)
    if not other_groups:
        return kernel

    shared = Constant(active_dims=first_axes)
    shared.variance = _variance(unit, unit, is_log_rate)
    factors = [kernel + shared]
    for axes in other_groups:
        factor = _matern(grid, axes, units, lengthscales, is_first=False)
        set_trainable(factor.variance, False)
        factors.append(_wrapped(factor, grid, axes))
    return Product(factors)
