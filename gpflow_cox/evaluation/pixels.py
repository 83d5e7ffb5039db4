"""
Averages of a rate, and of what follows from it, over the cells of a grid, which we call pixels.

The value at a pixel's centre can miss a tight cluster altogether. So a pixel is cut into pieces
where the model's own cells are smaller, and the pieces with the most events are cut further for as
long as that changes their average.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.ndimage
import shapely
import tensorflow as tf

from .._core.arrays import distinct_rows, row_slices
from .._core.checks import Array
from ..domains import Domain, Polygon
from ..domains.cells import Cells
from ..domains.edges import split_cells
from ..domains.measure import Measure
from ..posteriors.base import RatePosterior
from .resolution import max_rate_points

# Takes points [N, D] to the values [N, F] of some functions.
Predict: TypeAlias = Callable[[Array], tf.Tensor | Array]

_RATES_PER_CHUNK = 2**18
# A map's pixels are mostly finer than the model's cells, but its steps in time are not. So on the
# axes after the first two, each of those cells is cut into so many parts.
PARTS_ON_LATER_AXES = 3
# A piece stays whole if cutting it changes its average by less than this share.
_TOLERANCE = 0.005
# Its parts must also differ from it by less than this share, on average.
_MAX_SLOPE = 0.25
# Each round cuts some pieces in three on every axis, and may use this share of the points.
_NUM_ROUNDS = 4
_SHARE_PER_ROUND = 1 / 16
# The first round chooses pieces by the events within about so many cells.
_NEARBY_CELLS = 3.0
# So many events are enough to show where the clusters are.
_MAX_EVENTS = 10**5
# One point stands for a pixel in which the rate's deviation is below this share of its mean.
_MIN_VARIATION = 0.02
# The share of the largest exposure that is added everywhere, so that every pixel has an average.
_MIN_EXPOSURE = 1e-12


@dataclass(frozen=True, eq=False)
class PixelRule:
    """
    A quadrature rule for each of C pixels, whose N points all lie in the window.

    :ivar cells: the pixels.
    :ivar points: [N, D].
    :ivar pixels: the pixel of each point, [N].
    :ivar weights: [N], which add up to 1 in each pixel.
    :ivar rates: the mean rate of each type at the points, [N, P].
    """

    cells: Cells
    points: Array
    pixels: Array
    weights: Array
    rates: Array

    def average(self, values: Array) -> Array:
        """Return the averages [C, F] in the pixels of values [N, F] at the points."""
        size = len(self.cells.masses)
        sums = np.column_stack([np.bincount(self.pixels, self.weights * f, size) for f in values.T])
        # A mere sliver of the window may have no point.
        sums[np.bincount(self.pixels, minlength=size) == 0] = np.nan
        return sums

    def average_of(self, predict: Predict) -> Array:
        """Return the averages [C, F] in the pixels of the functions that `predict` gives."""
        return self.average(_in_chunks(predict, self.points, self.rates.shape[1]))

    def simplified(self, max_extra_points: int) -> "PixelRule":
        """
        Return a rule for costly functions, with one typical point where the rate hardly varies.

        :param max_extra_points: the most points to keep beyond one for each pixel. They go to the
            pixels in which the rate varies most.
        """
        total = self.rates.sum(axis=1, keepdims=True)
        mean = self.average(total)
        errors = np.abs(total - mean[self.pixels])
        deviation = self.average(errors)[:, 0]
        varied = np.flatnonzero(deviation > _MIN_VARIATION * mean[:, 0])
        varied = varied[np.argsort(-deviation[varied], kind="stable")]
        extra_points = np.cumsum(np.bincount(self.pixels)[varied] - 1)
        keeps_all = np.isin(self.pixels, varied[extra_points <= max_extra_points])

        least_errors = np.full(len(mean), np.inf)
        np.minimum.at(least_errors, self.pixels, errors[:, 0])
        is_typical = ~(errors[:, 0] > least_errors[self.pixels])
        rows = np.flatnonzero(keeps_all | is_typical)
        pixels = self.pixels[rows]
        weights = _normalised(self.weights[rows], pixels)
        return PixelRule(self.cells, self.points[rows], pixels, weights, self.rates[rows])


class _Pieces(NamedTuple):
    """
    N boxes that fill the pixels, each with a point in the window and the rates there.

    :ivar centres: those of the boxes, [N, D].
    :ivar widths: [N, D], with 0 on the axes of sites.
    """

    centres: Array
    widths: Array
    points: Array
    pixels: Array
    masses: Array
    rates: Array

    def take(self, rows: Array) -> "_Pieces":
        return _Pieces(*(field[rows] for field in self))

    def counts(self) -> Array:
        """Return the expected number of events [N] of all types in each piece."""
        return self.masses * self.rates.sum(axis=1)


def pixel_rule(
    model: RatePosterior,
    measure: Measure,
    shape: Sequence[int],
    fixed: Mapping[int, float] | None = None,
) -> PixelRule:
    """
    Return the rule that averages a model's rate over equal pixels.

    :param measure: the model's window, with any exposure that is to weight the averages.
    :param shape: the number of pixels on each axis.
    :param fixed: a coordinate on some axes of boxes, by their indices. They have one pixel each.
    """
    fixed = fixed or {}
    window = Measure(measure.domain)
    pixels = Cells(window, shape)
    max_points = max_rate_points(model)

    def placed(points: Array) -> Array:
        moved = points.copy()
        moved[:, list(fixed)] = list(fixed.values())
        return moved

    def predict(points: Array) -> Array:
        return _in_chunks(model.predict_intensity, placed(points), model.pattern.num_types)

    own_edges = model.integration_cells(window, max_points).edges
    own_edges = [
        *own_edges[:2],
        *split_cells(own_edges[2:], PARTS_ON_LATER_AXES),
    ]
    finer_edges = [None if axis in fixed else edges for axis, edges in enumerate(own_edges)]
    cells = _cut_pixels(pixels, finer_edges, max_points)
    pieces, is_inside = _first_pieces(pixels, cells, measure, predict)
    priorities = _counts_nearby(model, cells, pieces, is_inside)
    free_axes = [axis for axis, edges in enumerate(finer_edges) if edges is not None]
    num_cut = int(_SHARE_PER_ROUND * max_points) // 3 ** len(free_axes)
    finished = []
    for _ in range(_NUM_ROUNDS):
        if not (free_axes and num_cut and len(priorities)):
            break
        chosen = np.argsort(-priorities, kind="stable")[:num_cut]
        parts, is_replaced = _cut_in_thirds(pieces.take(chosen), free_axes, measure, predict)
        finished.append(pieces.take(np.delete(np.arange(len(priorities)), chosen[is_replaced])))
        pieces = parts
        priorities = pieces.counts()
    pieces = _Pieces(*map(np.concatenate, zip(*finished, pieces, strict=True)))
    weights = _normalised(pieces.masses, pieces.pixels)
    return PixelRule(pixels, placed(pieces.points), pieces.pixels, weights, pieces.rates)


def _cut_pixels(pixels: Cells, finer_edges: Sequence[Array | None], max_cells: int) -> Cells:
    """Return the pixels cut at other edges on each axis, or at as many as can be afforded."""
    # On an axis with few edges every one counts, so those with the most are thinned first.
    longest = max((len(edges) for edges in finer_edges if edges is not None), default=0)
    while True:
        shape = [
            edges if edges is None or finer is None else _with_finer(edges, finer, longest)
            for edges, finer in zip(pixels.edges, finer_edges, strict=True)
        ]
        sizes = [
            size if edges is None else len(edges) - 1
            for edges, size in zip(shape, pixels.kept.shape, strict=True)
        ]
        if sizes == list(pixels.kept.shape):
            return pixels
        if math.prod(sizes) <= max_cells:
            return Cells(pixels.measure, shape)
        longest = longest * 4 // 5


def _with_finer(edges: Array, finer: Array, max_count: int) -> Array:
    """Return equal cells' edges, with up to so many others where those are closer together."""
    if len(finer) > max_count:
        finer = finer[np.linspace(0, len(finer) - 1, max(max_count, 2)).round().astype(int)]
    width = edges[1] - edges[0]
    gaps = np.diff(finer)
    is_close = np.minimum(gaps[1:], gaps[:-1]) < (1 - _TOLERANCE) * width
    added = finer[1:-1][is_close]
    # One that nearly meets a pixel's edge would only make a sliver.
    positions = (added - edges[0]) / width
    is_apart = np.abs(positions - positions.round()) * width > _TOLERANCE * gaps.min()
    return np.union1d(edges, added[is_apart])


def _first_pieces(
    pixels: Cells, cells: Cells, measure: Measure, predict: Callable[[Array], Array]
) -> tuple[_Pieces, Array]:
    """Return the pieces that cut pixels make, and which of those `cells` have a point, [C]."""
    along = [None if edges is None else edges[1:] for edges in cells.edges]
    widths = 2 * (measure.lattice_points(along, cells.kept) - cells.centres)
    masses = cells.masses
    if measure.exposure is not None:
        exposed = Cells(measure, cells.edges)
        floor = _MIN_EXPOSURE * measure.values.max() * masses
        masses = floor + exposed.spread(exposed.masses)[cells.kept]
    points = _points_inside(measure.domain, cells.centres, widths)
    is_inside = ~np.isnan(points).any(axis=1)
    points = points[is_inside]
    centres = cells.centres[is_inside]
    owners = pixels.index(centres)
    pieces = _Pieces(centres, widths[is_inside], points, owners, masses[is_inside], predict(points))
    return pieces, is_inside


def _points_inside(domain: Domain, centres: Array, widths: Array) -> Array:
    """Return a point [N, D] of the window in each box: its centre if that will do, or else NaN."""
    points = centres.copy()
    for axes, part in domain.parts():
        if not isinstance(part, Polygon):
            continue
        shapely.prepare(part.geometry)
        outside = np.flatnonzero(~shapely.contains_xy(part.geometry, centres[:, axes]))
        if not outside.size:
            continue
        middles = centres[outside, axes]
        reach = widths[outside, axes] / 2
        boxes, inverse = distinct_rows(np.c_[middles - reach, middles + reach], [0, 1])
        overlaps = [shapely.clip_by_rect(part.geometry, *box) for box in boxes]
        xy, rows = shapely.get_coordinates(shapely.point_on_surface(overlaps), return_index=True)
        is_inside = shapely.contains_xy(part.geometry, xy)
        found = np.full((len(boxes), 2), np.nan)
        found[rows[is_inside]] = xy[is_inside]
        points[outside, axes] = found[inverse]
    return points


def _counts_nearby(model: RatePosterior, cells: Cells, pieces: _Pieces, is_inside: Array) -> Array:
    """
    Return how many events lie around each of the first pieces, [N].

    A piece's own count would choose the tops of peaks, whose centres are too high, without their
    flanks, whose centres are too low. Mending only the first would lower the total.
    """
    counts = np.zeros(len(cells.masses))
    counts[is_inside] = pieces.counts()
    if model.pattern.has_events:
        # The events show a peak that the first points have missed.
        stride = 1 + len(model.events) // _MAX_EVENTS
        observed = stride * cells.count(model.events[::stride]) / model.num_observations
        counts = np.maximum(counts, observed)
    nearby = scipy.ndimage.gaussian_filter(cells.spread(counts), _NEARBY_CELLS)
    return nearby[cells.kept][is_inside]


def _cut_in_thirds(
    pieces: _Pieces, axes: Sequence[int], measure: Measure, predict: Callable[[Array], Array]
) -> tuple[_Pieces, Array]:
    """Return the parts of those pieces that they improve on, and which those are, [N]."""
    num_pieces, dim = pieces.centres.shape
    steps = np.zeros((3 ** len(axes), dim))
    steps[:, axes] = list(itertools.product([-1, 0, 1], repeat=len(axes)))
    widths = pieces.widths.copy()
    widths[:, axes] /= 3
    centres = (pieces.centres[:, None] + steps * widths[:, None]).reshape(-1, dim)
    is_inside = measure.domain.contains(centres)
    centres = centres[is_inside]
    parents = np.repeat(np.arange(num_pieces), len(steps))[is_inside]
    if not len(parents):
        return pieces.take(parents), np.zeros(num_pieces, bool)

    exposures = measure.exposure_at(centres) + _MIN_EXPOSURE * measure.values.max()
    masses = pieces.masses[parents] * _normalised(exposures, parents)
    owners = pieces.pixels[parents]
    parts = _Pieces(centres, widths[parents], centres, owners, masses, predict(centres))
    counts = np.bincount(parents, parts.counts(), num_pieces)
    changes = np.abs(counts - pieces.counts())
    # On the flank of a peak the average can be unchanged by chance.
    errors = np.abs(parts.counts() - masses * pieces.rates.sum(axis=1)[parents])
    is_steep = np.bincount(parents, errors, num_pieces) > _MAX_SLOPE * counts
    is_replaced = (counts > 0) & (is_steep | (changes > _TOLERANCE * counts))
    return parts.take(is_replaced[parents]), is_replaced


def _normalised(weights: Array, groups: Array) -> Array:
    """Return weights [N] scaled to add up to 1 in each of their groups [N]."""
    return weights / np.bincount(groups, weights)[groups]


def _in_chunks(predict: Predict, points: Array, num_types: int) -> Array:
    """Return a prediction [N, F] at points [N, D], made a few at a time to bound the memory."""
    chunks = row_slices(len(points), _RATES_PER_CHUNK // num_types)
    return np.concatenate([predict(points[rows]) for rows in chunks])
