"""
Covariates that vary within the cells of `LGCP`, so that no coefficient depends on the grid.

The cells are cut into pixels, on which the covariates z are constant. The likelihood of the events
is then a product: that of the cells' counts, and that of each event's pixel given its cell. The
second involves only the coefficients β, and so acts as a prior on them. In the first, a cell's
exposure is multiplied by its mean of exp(βᵀz), whose logarithm is taken to be linear in β around
the value that the second favours. Where that value is vague, z varies too little to matter.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.optimize

from .._core.checks import Array
from ..domains import Raster
from ..domains.edges import split_cells
from ..domains.grid import Grid
from ..patterns.counts import GridCounts
from ..patterns.covariates import Covariates
from ..patterns.ties import Ties
from ..posteriors.linear import LinearTerms, Pixels, PixelTerms, Terms

# A function is evaluated on about the first number of pixels. Rasters keep their own pixels, up to
# the second number.
_PIXELS_FOR_FUNCTIONS = 2**18
_MAX_PIXELS = 2**21
# A line needs no more pixels than the first number, or the second for each cell.
_MAX_PIXELS_ON_AXIS = 2**14
_PARTS_OF_SMALL_CELL = 16
# Edges that are closer than this share of a cell are the same.
_SAME_EDGE = 1e-6
# Without the events' places, cells are compared within blocks that have this side.
_BLOCK_SIDE = 4


def _evenly_split(grid: Grid, num_pixels: int) -> list[Array | None]:
    """Return the edges of up to so many pixels, into which each cell is cut equally."""
    num_parts = (num_pixels / grid.size) ** (1 / max(len(grid.edges), 1))
    max_parts = max(_MAX_PIXELS_ON_AXIS / max(grid.shape), _PARTS_OF_SMALL_CELL)
    return split_cells(grid.axis_edges(), int(np.clip(num_parts + 1e-9, 1, max_parts)))


def pixel_grid(covariates: Covariates) -> Grid:
    """Return a grid that has the edges of the covariates', and in whose cells none varies much."""
    grid = covariates.grid
    rasters = [source for source in covariates.sources if isinstance(source, Raster)]
    has_function = len(rasters) < len(covariates.sources)
    edges = _evenly_split(grid, _PIXELS_FOR_FUNCTIONS if has_function else 0)
    for raster in rasters:
        for axis, more in zip(raster.axes, raster.edges, strict=True):
            kept = edges[axis]
            if kept is not None:
                more = more[(more > kept[0]) & (more < kept[-1])]
                above = kept.searchsorted(more)
                gaps = np.minimum(kept[above] - more, more - kept[above - 1])
                edges[axis] = np.union1d(kept, more[gaps > _SAME_EDGE * np.diff(kept).min()])
    pixels = Grid(grid.measure, edges)
    if pixels.size > _MAX_PIXELS:
        return Grid(grid.measure, _evenly_split(grid, _MAX_PIXELS))
    return pixels


class _Tilt(NamedTuple):
    """
    Some groups of pixels, when each pixel is weighted by exp(weightsᵀ features).

    :ivar log_totals: the logarithm of each group's total weight, [G].
    :ivar means: the weighted means of the features in each group, [C, G].
    :ivar shares: each pixel's share of its group's weight.
    """

    log_totals: Array
    means: Array
    shares: Array

    @classmethod
    def of(cls, log_weights: Array, features: Array, groups: Array) -> "_Tilt":
        """Return the tilt of pixels with these features [C, p], in groups [p] that are all used."""
        tops = np.full(groups.max() + 1, -np.inf)
        np.maximum.at(tops, groups, log_weights)
        weights = np.exp(log_weights - tops[groups])
        totals = np.bincount(groups, weights)
        shares = weights / totals[groups]
        means = np.array([np.bincount(groups, shares * row) for row in features])
        return cls(tops + np.log(totals), means, shares)


class _Regression(NamedTuple):
    """
    The likelihood of the counts in small groups of pixels, given those in larger ones.

    :ivar features: the covariates, scaled so that their weights are standard normal, [C, p].
    :ivar small: the small group [p] of each pixel, which has the `counts`.
    :ivar large: its large group, [p].
    """

    features: Array
    log_masses: Array
    small: Array
    large: Array
    counts: Array

    def large_of_small(self) -> Array:
        """Return the large group of each small one."""
        large = np.zeros(len(self.counts), int)
        large[self.small] = self.large
        return large

    def tilts(self, weights: Array) -> tuple[_Tilt, _Tilt]:
        """Return the tilts of the small and of the large groups."""
        log_weights = self.log_masses + weights @ self.features
        of_small = _Tilt.of(log_weights, self.features, self.small)
        return of_small, _Tilt.of(of_small.log_totals, of_small.means, self.large_of_small())

    def mode(self, dispersion: float = 1.0) -> Array:
        """Return the likeliest weights [C], with the log-likelihood divided by `dispersion`."""
        totals = np.bincount(self.large_of_small(), self.counts)

        def loss(weights: Array) -> tuple[float, Array]:
            small, large = self.tilts(weights)
            value = self.counts @ small.log_totals - totals @ large.log_totals
            slope = small.means @ self.counts - large.means @ totals
            return float(weights @ weights / 2 - value / dispersion), weights - slope / dispersion

        start = np.zeros(len(self.features))
        return scipy.optimize.minimize(loss, start, jac=True, method="BFGS", tol=1e-3).x

    def information(self, weights: Array) -> tuple[Array, float]:
        """Return the information [C, C], and how many times more the large groups' scores vary."""
        small, large = self.tilts(weights)
        groups = self.large_of_small()
        departures = small.means - large.means[:, groups]
        expected = large.shares * np.bincount(groups, self.counts)[groups]
        information = departures * expected @ departures.T
        scores = np.array([np.bincount(groups, self.counts * row) for row in departures])
        identity = np.eye(len(weights))
        ratios = np.linalg.solve(identity + information, identity + scores @ scores.T)
        return information, max(np.trace(ratios) / len(weights), 1.0)


def _blocks(grid: Grid) -> Array:
    """Return the number of the block [n] that holds each cell."""
    shape = [math.ceil(size / _BLOCK_SIDE) for size in grid.shape]
    indices = np.indices(grid.shape).reshape(grid.dim, -1) // _BLOCK_SIDE
    return np.ravel_multi_index(tuple(indices), shape)


def _from_places(
    features: Array, pixels: Pixels, counts: GridCounts, ties: Ties
) -> tuple[Array, Array]:
    """Return the weights' mean [C] and precision [C, C], given each event's pixel in its cell."""
    identity = np.eye(len(features))
    # Only the cells with events have a say.
    is_used = (counts.values.ravel() > 0)[pixels.cells]
    if not is_used.any():
        return np.zeros(len(features)), identity
    pixel_counts, _ = pixels.covariates.grid.histogram(ties.spread())
    _, cells = np.unique(pixels.cells[is_used], return_inverse=True)
    within = _Regression(
        features=features[:, is_used],
        log_masses=np.log(pixels.shares[is_used]),
        small=np.arange(len(cells)),
        large=cells,
        counts=pixel_counts.ravel()[is_used],
    )
    # The field also varies within the cells, and clusters the events there.
    _, dispersion = within.information(within.mode())
    mean = within.mode(dispersion)
    information, _ = within.information(mean)
    return mean, identity + information / dispersion


def _from_cells(features: Array, pixels: Pixels, counts: GridCounts) -> Array:
    """Return rough weights [C], from comparing the counts of neighbouring cells."""
    log_cell_masses = np.log(np.maximum(counts.masses.ravel(), 1e-300))
    between = _Regression(
        features=features,
        log_masses=np.log(pixels.shares) + log_cell_masses[pixels.cells],
        small=pixels.cells,
        large=_blocks(counts.grid)[pixels.cells],
        counts=counts.values.ravel(),
    )
    return between.mode()


def pixel_terms(terms: LinearTerms, counts: GridCounts, ties: Ties | None) -> Terms:
    """
    Return the terms with the covariates integrated over each cell, if any varies within one.

    :param ties: the events that were counted, or None if there are only counts.
    """
    if not terms.covariates.names:
        return terms
    finer = pixel_grid(terms.covariates)
    if finer.size == counts.grid.size:
        return terms
    pixels = Pixels(counts.grid, terms.covariates.on(finer))
    features = terms.scaled(pixels.covariates.filled_table())

    # Events that were spread over more than their pixels have lost what their places would tell.
    pixel_widths = finer.measure.bounds.extent / finer.shape
    if ties is not None and np.all(ties.widths <= pixel_widths):
        mean, precision = _from_places(features, pixels, counts, ties)
        expanded_at = mean
    else:
        mean = np.zeros(len(features))
        precision = np.eye(len(features))
        expanded_at = _from_cells(features, pixels, counts)

    tilt = _Tilt.of(np.log(pixels.shares) + expanded_at @ features, features, pixels.cells)
    root = np.linalg.inv(np.linalg.cholesky(precision))
    known = tilt.log_totals + (mean - expanded_at) @ tilt.means
    return PixelTerms(terms, pixels.covariates, mean, root, tilt.means, known)
