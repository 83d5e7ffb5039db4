"""A rate that is taken from other models in a few small areas, its patches."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from .._core.checks import Array
from .._core.graphs import is_traced_for_xla
from ..domains import Box, Domain, Polygon
from ..domains.cells import Cells
from ..domains.grid import Grid
from ..domains.measure import Measure, intersection
from .base import DrawBatches, RatePosterior
from .log_gaussian import LogGaussianRates, add_rates

# The fewest and the most cells along a patch, among cells that cover the whole window.
_CELLS_ALONG_PATCH = (12, 48)

# It takes points [N, D] and `full_cov` to the moments of f, as a model's `predict_f` does.
PredictF = Callable[[tf.Tensor, bool], MeanAndVariance]


def _hull_of(window: Domain) -> Domain:
    """Return where a patch with this window holds. It is convex, and may reach past the domain."""
    return Polygon(window.geometry.convex_hull) if isinstance(window, Polygon) else window.bounds


def _is_in(hull: Domain, X: Array | tf.Tensor) -> tf.Tensor:
    """Return whether each of the points [N, D] lies in a box or a convex polygon, [N]."""
    box = hull.bounds
    is_in_box = tf.reduce_all((box.lower <= X) & (box.upper >= X), axis=1)
    if not isinstance(hull, Polygon):
        return is_in_box
    (ring,) = hull.rings()
    sides = np.diff(ring, axis=0)
    inwards = np.c_[-sides[:, 1], sides[:, 0]] / np.hypot(*sides.T)[:, None]
    # A point on a slanting side is on it only to rounding.
    slack = 16 * np.spacing(np.abs(ring).max())
    least = np.sum((ring[:-1] - box.lower) * inwards, axis=1) - slack
    return is_in_box & tf.reduce_all(tf.matmul(X - box.lower, inwards.T) >= least, axis=1)


def patched_moments(
    X: Array | tf.Tensor,
    whole: PredictF,
    patches: Sequence[tuple[Domain, PredictF]],
    *,
    full_cov: bool,
) -> MeanAndVariance:
    """
    Return what `predict_f` does at points [N, D]. The patches are independent of one another.

    :param whole: predicts outside the patches.
    :param patches: the window of each, and what predicts there.
    """
    mean, variance = whole(X, full_cov)
    for window, predict in patches:
        is_inside = _is_in(_hull_of(window), X)
        if tf.executing_eagerly() and not np.any(is_inside):
            continue
        if is_traced_for_xla():
            # XLA needs fixed shapes, so the patch is asked at all points, moved into its box.
            box = window.bounds
            new_mean, new_variance = predict(tf.clip_by_value(X, box.lower, box.upper), full_cov)
            column = is_inside[:, None]
            mean = tf.where(column, new_mean, mean)
            if full_cov:
                variance = tf.where(column | is_inside, np.float64(0), variance)
            variance = tf.where(column & is_inside if full_cov else column, new_variance, variance)
            continue
        rows = tf.where(is_inside)
        new_mean, new_variance = predict(tf.gather_nd(X, rows), full_cov)
        mean = tf.tensor_scatter_nd_update(mean, rows, new_mean)
        if full_cov:
            selection = tf.one_hot(rows[:, 0], tf.shape(X)[0], dtype=tf.float64)
            is_outside = 1 - tf.reduce_sum(selection, axis=0)
            block = tf.matmul(selection, new_variance @ selection, transpose_a=True)
            variance = is_outside[:, None] * variance * is_outside + block
        else:
            variance = tf.tensor_scatter_nd_update(variance, rows, new_variance)
    return mean, variance


def patched_cells(
    grid: Grid, X: Array, moments: MeanAndVariance, patch: RatePosterior
) -> MeanAndVariance:
    """
    Return the mean and variance [N] of the log rate in the grid's cells at points [N, D].

    :param moments: the same without the patch, which takes over its share of each cell.
    """
    cells = grid.cells()
    shares = cells.spread(cells.masses_within(patch.domain) / cells.masses).ravel()
    masses = cells.spread(cells.masses).ravel()
    located, _ = grid.locate(X)
    flat = grid.flat(located.cell)
    mean, variance = map(np.array, moments)
    for cell in np.intersect1d(flat, np.flatnonzero(shares)):
        index = np.unravel_index(cell, grid.shape)
        ends = np.array([grid.edges[axis][start : start + 2] for axis, start in enumerate(index)])
        window = intersection(patch.domain, Box(*ends.T))
        count = 0.0 if window is None else float(patch.expected_count(window)[0])
        rows = flat == cell
        rest = mean[rows] + variance[rows] / 2 + np.log(max(1 - shares[cell], 1e-300))
        of_patch = np.log(max(count, 1e-300) / masses[cell])
        error = 1 / (1 + patch.num_observations * count)
        log_rate, variance[rows] = add_rates((rest, variance[rows]), (of_patch, error))
        mean[rows] = log_rate - variance[rows] / 2
    return tf.constant(mean), tf.constant(variance)


class PatchedRates(LogGaussianRates):
    """
    The rate of one posterior, with those of others in their own windows.

    :param whole: the posterior outside the patches.
    :param patches: posteriors whose windows are parts of the first one's, in separate boxes.
    :param log_rate: gives the moments of the log rate, patches included.
    """

    has_cheap_quantiles = True

    def __init__(
        self,
        whole: LogGaussianRates,
        patches: Sequence[LogGaussianRates],
        log_rate: Callable[[Array | tf.Tensor], MeanAndVariance],
    ) -> None:
        super().__init__(whole.pattern, log_rate)
        self._whole = whole
        self._patches = patches

    def rate_resolution(self) -> Array:
        return self._whole.rate_resolution()

    def integration_cells(self, measure: Measure, max_cells: int, fineness: float = 1.0) -> Cells:
        return self._with_patches(self._whole.integration_cells(measure, max_cells, fineness))

    def subdivide(self, cells: Cells, max_cells: int) -> Cells:
        return self._with_patches(self._whole.subdivide(cells, max_cells))

    def _with_patches(self, cells: Cells) -> Cells:
        """Return the cells, cut further where they meet a patch."""
        fewest, most = _CELLS_ALONG_PATCH
        count = max(2 * most // (1 + len(self._patches)), fewest)
        boxes = self.boxes()
        shape = []
        for axis, edges in enumerate(cells.edges):
            assert edges is not None
            more = np.ravel([np.linspace(b.lower[axis], b.upper[axis], count + 1) for b in boxes])
            shape.append(np.union1d(edges, more[(more > edges[0]) & (more < edges[-1])]))
        return Cells(cells.measure, shape)

    def integrate(self, measure: Measure) -> tf.Tensor:
        return self.expected_integral(measure, collapsed=False)[None]

    def expected_integral(self, measure: Measure, *, collapsed: bool) -> tf.Tensor:
        total = self._whole.expected_integral(measure, collapsed=collapsed)
        of_patches = tf.zeros_like(total)
        for patch in self._patches:
            window = intersection(measure.domain, _hull_of(patch.domain))
            if window is not None and measure.on(window).mass > 0:
                total -= self._whole.expected_integral(measure.on(window), collapsed=collapsed)
                of_patches += patch.expected_integral(measure.on(window), collapsed=collapsed)
        return tf.nn.relu(total) + of_patches

    def intensity_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        return self._draws(point_sets, num_samples, lambda part: part.intensity_draws, rng)

    def predictive_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        return self._draws(point_sets, num_samples, lambda part: part.predictive_draws, rng)

    def _draws(
        self,
        point_sets: Sequence[Array],
        num_samples: int,
        method: Callable[[RatePosterior], Callable[..., DrawBatches]],
        rng: np.random.Generator,
    ) -> DrawBatches:
        """Yield the draws that a method of each posterior gives at the points that are its own."""
        X = np.concatenate(point_sets)
        for (batch,) in method(self._whole)([X], num_samples, rng):
            rates = np.array(batch)
            for patch in self._patches:
                is_inside = _hull_of(patch.domain).contains(X)
                if is_inside.any():
                    batches = method(patch)([X[is_inside]], len(rates), rng)
                    rates[:, is_inside] = np.concatenate(list(itertools.chain(*batches)))
            yield tf.split(rates, [len(points) for points in point_sets], axis=1)

    def boxes(self) -> list[Box]:
        """Return the boxes of the patches, and of any patches within those."""
        return [box for patch in self._patches for box in _boxes_of(patch)]


def _boxes_of(patch: LogGaussianRates) -> list[Box]:
    """Return the box of a patch, and those of any patches within it."""
    return [patch.domain.bounds, *(patch.boxes() if isinstance(patch, PatchedRates) else [])]
