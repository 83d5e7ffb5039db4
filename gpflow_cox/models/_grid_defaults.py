"""The grid, kernel and starting values that a log-Gaussian model takes from its counts."""

import math
from typing import NamedTuple

import numpy as np
import tensorflow_probability as tfp
from gpflow.kernels import Kernel

from .._checks import Array
from ..domains._grids import rounding_step
from ..domains._measure import Measure
from ..domains._tiling import Tiling
from ..kernels import SpectralMixture
from ..kernels._structure import leaves, single_axis
from ._default_kernel import matern_product
from ._pilot import LENGTHSCALE_LOG_SD, LENGTHSCALE_MODE

_BUDGETS = (2**9, 2**14, 2**16)  # Cells in all, for one, two and more axes.
_CELLS_PER_EVENT, _FEWEST_CELLS = 64, 2**10
_LONGEST_AXIS, _SHORTEST_AXIS = 2**11, 4
_IMBALANCE = 6  # The most that two axes' cells for each lengthscale may differ by.
_PAIRS, _MOST_CELLS_FOR_PAIRS = 2000, 2**18
_LEAST_VARIANCE = 0.05


class Scales(NamedTuple):
    """The variance of the log rate, and its lengthscale on each axis [D]."""

    variance: float
    lengthscales: Array


def pair_scales(tiling: Tiling, counts: Array, masses: Array) -> Scales:
    """
    Rough scales from pairs of events. Under a log-Gaussian rate, the logarithm of the excess of
    pairs at a distance is the kernel there.
    """
    extent, total = tiling.measure.bounds.extent, counts.sum()
    lengthscales = LENGTHSCALE_MODE * extent
    while total**2 < _PAIRS * np.count_nonzero(masses) or counts.size > _MOST_CELLS_FOR_PAIRS:
        axis = max(tiling.edges, key=counts.shape.__getitem__, default=None)
        if axis is None or counts.shape[axis] < 2 * _SHORTEST_AXIS:
            break
        starts = np.arange(0, counts.shape[axis], 2)
        counts, masses = (np.add.reduceat(x, starts, axis) for x in (counts, masses))
    expected = masses * (total / masses.sum())

    def log_excess(pairs: float, by_chance: float) -> float:
        return math.log((pairs + 1) / (by_chance + 1))

    variance = log_excess(np.vdot(counts, counts) - total, np.vdot(expected, expected))
    if variance < _LEAST_VARIANCE:
        return Scales(_LEAST_VARIANCE, lengthscales)
    for axis in tiling.edges:
        y, e = np.moveaxis(counts, axis, 0), np.moveaxis(expected, axis, 0)
        lag = 1
        # A Matérn kernel halves in about one lengthscale.
        while lag < len(y) and (
            log_excess(np.sum(y[lag:] * y[:-lag]), np.sum(e[lag:] * e[:-lag])) > variance / 2
        ):
            lag = math.ceil(1.3 * lag)
        lengthscales[axis] = extent[axis] * min(lag / len(y), 1)
    for axes, part in tiling.sites:
        lengthscales[axes] = extent[axes] * min(2 * part.volume ** (-1 / part.dim), LENGTHSCALE_MODE)
    return Scales(variance, lengthscales)


def default_shape(events: Array, measure: Measure, given: list[Array | None]) -> list[object]:
    """
    For each axis, its `given` edges or a power of two. The cells are shared equally among the axes,
    unless the rate varies far more quickly along some than along others.
    """
    dim, sites = measure.domain.dim, measure.site_axes()
    free = [axis for axis in range(dim) if given[axis] is None and axis not in sites]
    sizes = np.ones(dim, int)

    def shape() -> list[object]:
        return [size if x is None else x for size, x in zip(sizes.tolist(), given, strict=True)]

    budget = _BUDGETS[min(dim, len(_BUDGETS)) - 1]
    budget = min(budget, max(2 * _CELLS_PER_EVENT * len(events), _FEWEST_CELLS))
    room = max(budget / Tiling(measure, shape()).size, _SHORTEST_AXIS ** min(len(free), 4))
    for step in range(math.floor(math.log2(room)) if free else 0):
        sizes[free[step % len(free)]] *= 2
    sizes = np.minimum(sizes, _LONGEST_AXIS if len(free) > 1 else _BUDGETS[0])

    def cells_per_lengthscale() -> Array:
        tiling = Tiling(measure, shape())
        cells = tiling.cells()
        scales = pair_scales(tiling, cells.spread(cells.count(events)), cells.spread(cells.masses))
        return (sizes * scales.lengthscales / measure.bounds.extent)[free]

    for _ in range(8 if free else 0):
        fineness = cells_per_lengthscale()
        coarse = free[np.argmin(np.where(sizes[free] < _LONGEST_AXIS, fineness, np.inf))]
        fine = free[np.argmax(np.where(sizes[free] > _SHORTEST_AXIS, fineness, 0))]
        ratio = fineness[free.index(fine)] / fineness[free.index(coarse)]
        if sizes[coarse] >= _LONGEST_AXIS:
            break
        if dim == 1 and fineness[0] < 8:
            sizes[coarse] *= 2
        elif ratio > _IMBALANCE and sizes[fine] > _SHORTEST_AXIS:
            sizes[coarse], sizes[fine] = 2 * sizes[coarse], sizes[fine] // 2
        else:
            break
    return shape()


def default_kernel(tiling: Tiling, scales: Scales, unit: float) -> Kernel:
    """
    A Matérn on each axis, or its periodic form, with weak priors.

    :param unit: the variance of f that the prior favours.
    """
    harmonics = [max(size // 2, 1) for size in tiling.shape]
    prior = tfp.distributions.LogNormal(
        np.float64(math.log(unit) + LENGTHSCALE_LOG_SD**2), LENGTHSCALE_LOG_SD
    )
    return matern_product(
        tiling.measure.bounds, scales.lengthscales, harmonics, scales.variance, prior
    )


def start_spectra(
    kernel: Kernel, tiling: Tiling, values: Array, masses: Array, level: float, *, counts: bool
) -> None:
    """
    Initialise the spectral mixtures that lack values, each from the series along its axis.

    :param level: the variance of the log rate.
    :param counts: whether the `values` are counts, whose logarithms make the series.
    """
    for leaf in leaves(kernel):
        if not (isinstance(leaf, SpectralMixture) and leaf._unset):
            continue
        axis = single_axis(leaf, tiling.dim)
        y, e = (np.moveaxis(x, axis, 0).reshape(x.shape[axis], -1) for x in (values, masses))
        seen = e.any(axis=1)
        y, e = y[seen], e[seen]
        # Each place's own mean is taken out, so that a place that is missing at times is no signal.
        means = y.sum(axis=0) / np.maximum(e.sum(axis=0), np.finfo(float).tiny)
        if counts:
            series = np.log((y.sum(axis=1) + 0.5) / (e @ means + 0.5))
        else:
            series = (y.sum(axis=1) - e @ means) / e.sum(axis=1)
        if axis not in tiling.edges and tiling.shape[axis] == 1 or len(series) < 4:
            raise ValueError(
                f"The SpectralMixture in `kernel` cannot be started from {len(series)} cells on "
                f"axis {axis}. Give it `variances`, `frequencies` and `lengthscales`."
            )
        rest = max(level - float(np.var(series)), 0.0)
        leaf.initialise(tiling.centres([axis])[seen, axis], series, level_variance=rest)
