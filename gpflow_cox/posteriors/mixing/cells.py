"""
The latent functions of `MCPM`, in the cells of its grid and in those past its ends.

A rate is that of its cell's centre, tilted as in `KroneckerLaplace`. This runs eagerly.
"""

import copy
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from ..._core.arrays import row_slices
from ..._core.checks import Array, require_covariance_memory
from ..._core.graphs import call_eagerly
from ...domains.grid import CellLocations, Grid
from ...domains.measure import Measure
from ...domains.stencil import Stencil, tilted_rule
from ...likelihoods.mixed_poisson import MixedPoisson
from ...patterns.pattern import PointPattern
from ..sparse import draws, marginals
from .rates import LatentMoments, side_by_side
from .regression import GridRegression

_FLOATS_PER_CHUNK = 2**20


class LatentCells:
    """The posteriors of the Q latent functions at fixed parameters, tabulated on the grid."""

    def __init__(self, posteriors: Sequence[GridRegression], grid: Grid) -> None:
        self.posteriors = posteriors
        self._grid = grid
        regressions = [posterior.on_grid for posterior in posteriors]
        rows = [[fit.moments.mean, fit.moments.variance, fit.residual] for fit in regressions]
        # The mean, the variance and the residual's variance in each cell, [3, C, Q].
        self._table = np.transpose(rows, (1, 2, 0))

    def anywhere(self, X: Array, *, full_cov: bool = False) -> MeanAndVariance:
        """Return the mean [N, Q] of the processes themselves, and their variance or covariance."""
        predict = marginals.joint if full_cov else marginals.by_contraction
        moments = [predict(posterior, tf.constant(X)) for posterior in self.posteriors]
        means, variances = zip(*moments, strict=True)
        return tf.stack(means, axis=1), tf.stack(variances, axis=0 if full_cov else 1)

    def moments(self, cells: CellLocations, *, collapsed: bool = False) -> Array:
        """
        Return the mean and variance [2, N, Q] in some cells.

        :param collapsed: give the variance that is left when the inducing variables are known.
        """
        flat = self._grid.flat(cells.cell)
        result = self._table[[0, 2 if collapsed else 1]][:, flat]
        is_off_grid = flat < 0
        if is_off_grid.any():
            others, inverse = self._grid.distinct(cells.take(is_off_grid))
            mean, variance = self.anywhere(others.points)
            if collapsed:
                variance = self._residual_variance(others.points)
            result[:, is_off_grid] = np.array([mean, variance])[:, inverse]
        return result

    def tilt(self, X: Array, mixture: MixedPoisson) -> Array:
        """Return the rates [N, P] at points over the rates of their cells."""
        floats_per_point = mixture.num_types * len(self.posteriors)
        log_tilts = []
        for rows in row_slices(len(X), _FLOATS_PER_CHUNK // floats_per_point):
            stencil = Stencil(self._grid, X[rows])
            cells, inverse = self._grid.distinct(stencil.with_neighbours)
            mean, variance = self.moments(cells)
            rates = mixture.unchecked_moment(mean, variance, 1.0)[0].numpy()
            log_rates = np.log(np.where(np.isfinite(rates) & (rates > 0), rates, np.nan))
            log_tilts.append(stencil.log_tilt(log_rates[inverse].T).T)
        return np.exp(np.concatenate(log_tilts))

    def _residual_variance(self, X: Array) -> Array:
        """Return the variance [N, Q] that is left when the inducing variables are known."""
        conditionals = [copy.copy(posterior).given(posterior.mean) for posterior in self.posteriors]
        return np.transpose([marginals.by_contraction(f, tf.constant(X))[1] for f in conditionals])


class GridLatents:
    """
    The view of those functions that `MixtureRates` mixes. See `LatentFunctions` for the methods.

    :param current: returns them at the model's current parameters.
    """

    def __init__(self, grid: Grid, num_latent: int, current: Callable[[], LatentCells]) -> None:
        self.grid = grid
        self._num_latent = num_latent
        self._current = current

    def predict(self, X: Array | tf.Tensor, full_cov: bool) -> MeanAndVariance:
        """Return the processes' mean [N, Q], and their variance [N, Q] or covariance [Q, N, N]."""

        def moments(X: Array | tf.Tensor) -> MeanAndVariance:
            if full_cov:
                require_covariance_memory(len(X), 4.0 + 2 * self._num_latent)
            return self._current().anywhere(np.asarray(X), full_cov=full_cov)

        by_point = [None, self._num_latent]
        shapes = [by_point, [self._num_latent, None, None] if full_cov else by_point]
        return call_eagerly(moments, [X], shapes)

    def in_cells(self, X: Array, pattern: PointPattern) -> tuple[Array, Array, Array]:
        """Return the means and variances [N, Q] in the points' cells, and those volumes [N, P]."""
        cells, _ = self.grid.locate(X)
        edges = [1 if along is None else along for along in self.grid.axis_edges()]
        measures = pattern.type_measures or [pattern.measure]
        masses = np.stack([Grid(measure, edges).masses(cells) for measure in measures], axis=1)
        volumes = pattern.num_observations * np.broadcast_to(masses, (len(X), pattern.num_types))
        mean, variance = self._current().moments(cells)
        return mean, variance, volumes

    def moments(
        self, X: Array | tf.Tensor, mixture: MixedPoisson, *, collapsed: bool
    ) -> LatentMoments:
        def compute(X: Array | tf.Tensor, *tables: tf.Tensor) -> list[tf.Tensor]:
            points = np.asarray(X)
            latents = self._current()
            cells, _ = self.grid.locate(points)
            mean, variance = latents.moments(cells, collapsed=collapsed)
            tilt = latents.tilt(points, MixedPoisson.from_posterior(*tables))
            return [tf.constant(mean), tf.constant(variance), tf.constant(tilt)]

        by_latent = [None, self._num_latent]
        shapes = [by_latent, by_latent, [None, mixture.num_types]]
        return LatentMoments(*call_eagerly(compute, [X, *mixture.tables()], shapes))

    def multiplier(self, X: Array, mixture: MixedPoisson) -> Array:
        return self._current().tilt(X, mixture)

    def draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        all_cells, _ = self.grid.locate(np.concatenate(point_sets))
        cells, inverse = self.grid.distinct(all_cells)
        posteriors = self._current().posteriors
        streams = [draws.draw(f, [cells.points], num_samples, rng) for f in posteriors]
        floats_per_draw = max(len(inverse) * len(streams), 1)
        for (batch,) in side_by_side(streams):
            for rows in row_slices(len(batch), 8 * _FLOATS_PER_CHUNK // floats_per_draw):
                values = tf.gather(batch[rows], inverse, axis=1)
                yield tf.split(values, [len(X) for X in point_sets], axis=1)

    def integrate(self, measure: Measure, mixture: MixedPoisson, *, collapsed: bool) -> tf.Tensor:
        points, weights = tilted_rule(self.grid, measure)
        mean, variance, tilt = self.moments(points, mixture, collapsed=collapsed)
        rates = tilt * mixture.expected_rate(mean, variance)
        # The rule has negative weights, which must not meet an infinite rate.
        is_infinite = tf.math.is_inf(rates)
        totals = tf.linalg.matvec(tf.where(is_infinite, 0, rates), weights, transpose_a=True)
        return tf.where(tf.reduce_any(is_infinite, axis=0), np.float64(np.inf), totals)

    def mean_weights(self, mixture: MixedPoisson) -> tf.Tensor:
        return mixture.weights

    def rate_resolution(self) -> Array:
        return np.array(self.grid.shape)
