"""
Finding the few clusters that are too tight for a default grid, so that each gets one of its own.

A finer grid over the whole window would cost far more. It would also force one lengthscale on the
cluster and on the rest.
"""

import math

import numpy as np
import scipy.ndimage
import scipy.special
import scipy.stats

from .._core.checks import Array
from ..domains import Box, Domain, Polygon
from ..domains.grid import Grid

# The sides, in cells, of the block that holds a peak, and of the inside and outside of the ring
# that it is compared with.
_BLOCK = 3
_RING = (5, 9)
_MIN_EVENTS = 10
_MIN_CONTRAST = 4.0
# The log-likelihood ratio, beyond the logarithm of the number of cells, that rules out chance.
_MIN_EVIDENCE = 8.0
# A cluster with a smaller standard deviation, in cells, is not resolved.
_MAX_DEVIATION = 0.6
# How far a patch reaches: in deviations, beyond the cluster's farthest event, and at most in cells.
_REACH_IN_DEVIATIONS = 6.0
_REACH_BEYOND_EVENTS = 1.5
_MAX_REACH = 2.5
# Those of the polygon that stands for a disc.
_NUM_CORNERS = 24
# More peaks than the first number are the pattern's usual texture, which one grid suits, unless
# they hold this share of the events. More than the second are too slow to fit one by one.
_MAX_PATCHES = (3, 16)
_LARGE_SHARE = 0.2


def _block_sums(values: Array, side: int) -> Array:
    """Return for each cell the sum over the block of this side around it."""
    for axis in range(values.ndim):
        values = scipy.ndimage.convolve1d(values, np.ones(side), axis, mode="constant")
    return values


def _peak_cells(counts: Array, masses: Array) -> tuple[Array, Array]:
    """Return the indices [P, D] of the cells at peaks, and how many events [P] each peak adds."""
    inside, outside = _RING
    in_block = _block_sums(counts, _BLOCK)
    in_ring = _block_sums(counts, outside) - _block_sums(counts, inside)
    block_mass = _block_sums(masses, _BLOCK)
    ring_mass = _block_sums(masses, outside) - _block_sums(masses, inside)
    expected = (in_ring + 1) * block_mass / np.maximum(ring_mass, block_mass + 1e-12 * masses.max())
    is_peak = (in_block >= _MIN_EVENTS) & (in_block >= _MIN_CONTRAST * expected)
    is_peak &= scipy.special.kl_div(in_block, expected) > math.log(counts.size) + _MIN_EVIDENCE
    # A stretch of a ridge, such as a road, is no peak.
    beside = np.pad(np.zeros([2 * _BLOCK - 1] * counts.ndim), 1, constant_values=1)
    busiest_beside = scipy.ndimage.maximum_filter(in_block, footprint=beside, mode="constant")
    is_peak &= in_block >= _MIN_CONTRAST * busiest_beside

    labels, num_peaks = scipy.ndimage.label(is_peak, np.ones([3] * counts.ndim))
    indices = scipy.ndimage.maximum_position(counts + in_block, labels, range(1, num_peaks + 1))
    cells = np.array(indices, int).reshape(num_peaks, counts.ndim)
    return cells, (in_block - expected)[tuple(cells.T)]


def _window_round(events: Array, grid: Grid, cell: Array, excess: float) -> Domain | None:
    """Return the interval or disc for the peak at a cell, or None if the grid resolves it."""
    centre = np.array([grid.centre(axis, index) for axis, index in enumerate(cell)])
    widths = np.array([np.diff(edges).min() for edges in grid.edges.values()])
    offsets = (events - centre) / widths
    offsets = offsets[np.abs(offsets).max(axis=1) < _BLOCK / 2]
    # Ties have no detail for a finer grid to find.
    if len(np.unique(offsets, axis=0)) < max(_MIN_EVENTS, len(offsets) / 2):
        return None
    deviation = scipy.stats.median_abs_deviation(offsets, scale="normal").max()
    if deviation > _MAX_DEVIATION:
        return None
    middle = np.median(offsets, axis=0)
    distances = np.sort(np.abs(offsets - middle).max(axis=1))
    farthest = distances[min(int(excess), len(distances) - 1)]
    reach = max(_REACH_IN_DEVIATIONS * deviation, _REACH_BEYOND_EVENTS * farthest)
    half_sides = min(reach, _MAX_REACH) * widths
    centre += middle * widths
    # Events that differ only in their last digits leave no room for cells.
    if np.any(half_sides < 1e6 * np.spacing(np.abs(centre))):
        return None
    if grid.dim == 1:
        return Box(centre - half_sides, centre + half_sides)
    # The rate may jump at a patch's edge, and corners there would look like a feature of the map.
    angles = np.linspace(0, 2 * np.pi, _NUM_CORNERS, endpoint=False)
    return Polygon(centre + half_sides * np.c_[np.cos(angles), np.sin(angles)])


def _joined(windows: list[Domain]) -> list[Domain]:
    """Return the windows, with any whose bounds meet replaced by their convex hull."""
    for index, window in enumerate(windows):
        for other in windows[:index]:
            lower = np.array([window.bounds.lower, other.bounds.lower])
            upper = np.array([window.bounds.upper, other.bounds.upper])
            if np.all(lower.max(axis=0) <= upper.min(axis=0)):
                both: Domain = Box(lower.min(axis=0), upper.max(axis=0))
                if isinstance(window, Polygon) and isinstance(other, Polygon):
                    both = Polygon(window.geometry.union(other.geometry).convex_hull)
                return _joined([both, *(rest for rest in windows if rest not in (window, other))])
    return windows


def find_patches(events: Array, grid: Grid) -> list[Domain]:
    """
    Return separate convex windows round the clusters that a grid cannot resolve, if those are few.

    :param events: [N, D], on a line or a map.
    :param grid: the finest that the whole window would get.
    """
    cells, excesses = _peak_cells(*grid.histogram([events]))
    usual_max, absolute_max = _MAX_PATCHES
    if len(cells) > 4 * absolute_max:
        return []
    windows = []
    num_events = 0.0
    for cell, excess in zip(cells, excesses, strict=True):
        window = _window_round(events, grid, cell, excess)
        if window is not None:
            windows.append(window)
            num_events += excess
    max_patches = absolute_max if num_events > _LARGE_SHARE * len(events) else usual_max
    return _joined(windows) if len(windows) <= max_patches else []
