"""
The latent functions of `MCPM`, in the cells of its grid and in those past its ends.

A rate is that of its cell's centre, tilted as in `KroneckerLaplace`.
"""

import copy
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from ..._core.arrays import row_slices
from ..._core.checks import Array, require_covariance_memory
from ...domains.grid import CellLocations, Grid
from ...domains.measure import Measure
from ...domains.stencil import tilted_rule
from ...likelihoods.mixed_poisson import MixedPoisson
from ...patterns.pattern import PointPattern
from .. import locations
from ..sparse import draws, marginals
from ..stencil import Stencil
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
        # The mean, the variance and the residual's variance in each cell, [C, 3, Q].
        self._table = tf.stop_gradient(tf.transpose(tf.convert_to_tensor(rows), (2, 1, 0)))
        if not tf.executing_eagerly():
            # A compiled prediction would otherwise first ask for them within a loop.
            _ = [posterior.covariance for posterior in posteriors]

    def anywhere(self, X: Array | tf.Tensor, *, full_cov: bool = False) -> MeanAndVariance:
        """Return the mean [N, Q] of the processes themselves, and their variance or covariance."""
        predict = marginals.joint if full_cov else marginals.by_contraction
        moments = [predict(posterior, tf.convert_to_tensor(X)) for posterior in self.posteriors]
        means, variances = zip(*moments, strict=True)
        return tf.stack(means, axis=1), tf.stack(variances, axis=0 if full_cov else 1)

    def moments(self, cells: CellLocations, *, collapsed: bool = False) -> Array:
        """
        Return the mean and variance [2, N, Q] in some cells, eagerly.

        :param collapsed: give the variance that is left when the inducing variables are known.
        """
        flat = self._grid.flat(cells.cell)
        rows = np.asarray(self._table)[flat]
        result = np.stack([rows[:, 0], rows[:, 2 if collapsed else 1]])
        is_off_grid = flat < 0
        if is_off_grid.any():
            others, inverse = self._grid.distinct(cells.take(is_off_grid))
            mean, variance = self.anywhere(others.points)
            if collapsed:
                variance = self._residual_variance(others.points)
            result[:, is_off_grid] = np.array([mean, variance])[:, inverse]
        return result

    def on_grid(self, flat: tf.Tensor) -> tf.Tensor:
        """Return the mean and variance [N, 2, Q] in the grid's cells with these numbers [N]."""
        return tf.gather(self._table, flat)[:, :2]

    def _compiled_moments(self, cells: CellLocations) -> MeanAndVariance:
        """Return the mean and variance [N, Q] in some cells, within a trace."""
        rows = locations.replace_rows(
            self.on_grid(locations.nearest_flat(self._grid, cells)),
            locations.is_within(self._grid, cells),
            lambda entries: tf.stack(self.anywhere(tf.gather(cells.points, entries)), axis=1),
        )
        return rows[:, 0], rows[:, 1]

    def _tilted(self, X: Array | tf.Tensor, mixture: MixedPoisson) -> LatentMoments:
        stencil = Stencil(self._grid, X)
        inverse = None
        if tf.executing_eagerly():
            cells, inverse = self._grid.distinct(locations.as_arrays(stencil.with_neighbours))
            mean, variance = self.moments(cells)
        else:
            mean, variance = self._compiled_moments(stencil.with_neighbours)
        rates, _ = mixture.unchecked_moment(mean, variance, 1.0)
        is_known = tf.math.is_finite(rates) & (rates > 0)
        tables = [mean, variance, tf.math.log(tf.where(is_known, rates, np.float64(np.nan)))]
        if inverse is not None:
            tables = [tf.gather(table, inverse) for table in tables]
        mean, variance, log_rates = tables
        tilt = tf.exp(stencil.log_tilt(log_rates))
        return LatentMoments(stencil.own(mean), stencil.own(variance), tilt)

    def tilted(self, X: Array | tf.Tensor, mixture: MixedPoisson) -> LatentMoments:
        """Return the moments in the cells of points, and the points' rates over their cells'."""
        if not tf.executing_eagerly():
            return self._tilted(X, mixture)
        size = _FLOATS_PER_CHUNK // (mixture.num_types * len(self.posteriors))
        chunks = [self._tilted(X[rows], mixture) for rows in row_slices(len(X), size)]
        return LatentMoments(*(tf.concat(parts, axis=0) for parts in zip(*chunks, strict=True)))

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
        if full_cov:
            require_covariance_memory(X.shape[0] or 0, 4.0 + 2 * self._num_latent)
        return self._current().anywhere(X, full_cov=full_cov)

    def in_cells(
        self, X: Array | tf.Tensor, pattern: PointPattern
    ) -> tuple[Array | tf.Tensor, Array | tf.Tensor, Array | tf.Tensor]:
        """Return the means and variances [N, Q] in the points' cells, and those volumes [N, P]."""

        def anywhere(points: Array) -> tuple[Array, Array, Array]:
            cells, _ = self.grid.locate(points)
            mean, variance = self._current().moments(cells)
            return mean, variance, self._volumes(cells, pattern)

        def on_grid(flat: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
            rows = self._current().on_grid(flat)
            all_cells, _ = self.grid.locate(self.grid.centres())
            return rows[:, 0], rows[:, 1], tf.gather(self._volumes(all_cells, pattern), flat)

        mean, variance, volumes = locations.in_counted_cells(self.grid, X, anywhere, on_grid)
        return mean, variance, volumes

    def _volumes(self, cells: CellLocations, pattern: PointPattern) -> Array:
        """Return the volumes [N, P] in which each type was observed, in some cells."""
        edges = [1 if along is None else along for along in self.grid.axis_edges()]
        measures = pattern.type_measures or [pattern.measure]
        masses = np.stack([Grid(measure, edges).masses(cells) for measure in measures], axis=1)
        return pattern.num_observations * np.broadcast_to(masses, (len(masses), pattern.num_types))

    def moments(
        self, X: Array | tf.Tensor, mixture: MixedPoisson, *, collapsed: bool
    ) -> LatentMoments:
        latents = self._current()
        moments = latents.tilted(X, mixture)
        if not collapsed:
            return moments
        cells, _ = self.grid.locate(np.asarray(X))
        _, variance = latents.moments(cells, collapsed=True)
        return moments._replace(variance=tf.constant(variance))

    def multiplier(self, X: Array, mixture: MixedPoisson) -> Array:
        return np.asarray(self._current().tilted(X, mixture).multiplier)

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
