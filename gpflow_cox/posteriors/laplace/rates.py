"""
The rate of a log-Gaussian model on a grid.

The counts inform one value of f for each cell. Between the centres the Gaussian process can stray
far from those, and exp(f) there need not add up to anything near the counts. So a cell's rate is
exp(f at its centre), tilted by a slope that leaves its integral alone.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.likelihoods import Likelihood

from ..._core.arrays import row_slices
from ..._core.checks import Array, ArrayLike
from ..._core.graphs import require_rows
from ...domains.cells import Cells
from ...domains.grid import CellLocations, Grid
from ...domains.measure import Measure
from ...domains.stencil import tilted_rule
from ...likelihoods.counts import dispersion_of
from ...patterns.covariates import Covariates
from ...patterns.pattern import PointPattern
from .. import locations
from ..base import DrawBatches
from ..linear import Terms
from ..log_gaussian import LogGaussianRates
from ..stencil import Stencil
from .posterior import GridPosterior

_POINTS_PER_CHUNK = 2**18
_FLOATS_PER_BATCH = 2**23

_NEEDS_COVARIATES = (
    "`X` has a point at which one of the `covariates` is missing. A compiled prediction knows one "
    "that is a function only on the model's grid, so predict beyond that outside tf.function."
)


@dataclass(eq=False)
class CellRates:
    """
    The posterior of the rate in the cells of a grid and past its ends, at fixed parameters.

    :ivar prior_mean: takes points [N, D] to the prior mean of f, [N].
    :ivar terms: takes the covariates' values [C, N] to the posterior's features.
    """

    posterior: GridPosterior
    grid: Grid
    prior_mean: Callable[[Array], tf.Tensor]
    terms: Terms

    @property
    def covariates(self) -> Covariates:
        """The covariates on the grid."""
        return self.terms.covariates

    @functools.cached_property
    def _table(self) -> Array:
        """The mean and variance [2, n] of f on the grid, and NaN where a covariate is missing."""
        table = np.array([self.posterior.mean, self.posterior.variance])
        table[:, np.isnan(self.covariates.table).any(axis=0)] = np.nan
        return table

    def _off_grid(
        self, cells: CellLocations, covariates_in: Callable[[CellLocations], Array]
    ) -> Array:
        """Return `_moments` in cells off the grid, with this source of the covariates there."""
        others, inverse = self.grid.distinct(cells)
        values = covariates_in(others)
        moments = np.array(self.posterior.marginals(others.points, self.terms(values)))
        moments[0] += (self.prior_mean(others.points) + self.terms.known(values)).numpy()
        moments[:, np.isnan(values).any(axis=0)] = np.nan
        return moments[:, inverse]

    def _moments(self, cells: CellLocations) -> Array:
        """Return f's mean and variance and the residual's variance [3, N], or NaN if unknown."""
        flat = self.grid.flat(cells.cell)
        moments = np.zeros((3, len(flat)))
        moments[:2] = self._table[:, flat]
        is_off = flat < 0
        if is_off.any():
            moments[:, is_off] = self._off_grid(cells.take(is_off), self.covariates.in_cells)
        return moments

    def _require_known(self, cells: CellLocations, mean: Array, X: Array) -> None:
        """Raise an error that names the cause if the mean [N] in the points' cells has a NaN."""
        unknown = np.isnan(mean)
        if unknown.any():
            self.covariates.require(self.covariates.in_cells(cells.take(unknown)), X[unknown])
            raise FloatingPointError(
                f"The posterior is not finite at {X[unknown][0].tolist()}. Check the "
                "`mean_function` and the `kernel` there."
            )

    def in_cells(self, X: Array) -> tuple[CellLocations, Array]:
        """Return the cells of points [N, D], and the mean and variance [2, N] of f there."""
        cells, _ = self.grid.locate(X)
        moments = self._moments(cells)
        self._require_known(cells, moments[0], X)
        return cells, moments[:2]

    def _compiled_moments(self, cells: CellLocations) -> tf.Tensor:
        """Return the transpose [N, 3] of `_moments` within a trace."""

        def off_grid(entries: tf.Tensor) -> tf.Tensor:
            others = CellLocations(*(tf.gather(part, entries) for part in cells))
            values = locations.covariates_in(self.covariates, others)
            mean, variance, residual = self.posterior.marginals(others.points, self.terms(values))
            mean += self.prior_mean(others.points) + self.terms.known(values)
            is_missing = tf.reduce_any(tf.math.is_nan(values), axis=0)
            rows = tf.stack([mean, variance, residual], axis=1)
            return tf.where(is_missing[:, None], np.float64(np.nan), rows)

        flat = locations.nearest_flat(self.grid, cells)
        mean = tf.gather(self.posterior.mean, flat)
        rows = tf.stack([mean, tf.gather(self.posterior.variance, flat), 0 * mean], axis=1)
        rows = tf.where(self._has_covariates(flat)[:, None], rows, np.float64(np.nan))
        return locations.replace_rows(rows, locations.is_within(self.grid, cells), off_grid)

    def _has_covariates(self, flat: tf.Tensor) -> tf.Tensor:
        """Return whether all covariates are known in the grid's cells with these numbers [N]."""
        return tf.gather(~np.isnan(self.covariates.table).any(axis=0), flat)

    def _tilted_moments(self, X: Array | tf.Tensor) -> tf.Tensor:
        stencil = Stencil(self.grid, X)
        if tf.executing_eagerly():
            nearby = tf.constant(self._moments(locations.as_arrays(stencil.with_neighbours)).T)
        else:
            nearby = self._compiled_moments(stencil.with_neighbours)
        mean, variance, residual = tf.unstack(stencil.own(nearby), 3, axis=1)
        if tf.executing_eagerly():
            self._require_known(locations.as_arrays(stencil.cells), mean.numpy(), np.asarray(X))
        elif self.covariates.names:
            mean += require_rows(~tf.math.is_nan(mean), _NEEDS_COVARIATES)
        mean += stencil.log_tilt(nearby[:, :1] + nearby[:, 1:2] / 2)[:, 0]
        return tf.stack([mean, variance, residual])

    def log_rate(self, X: Array | tf.Tensor) -> tf.Tensor:
        """Return its mean and variance at points [N, D], and the residual's variance, as [3, N]."""
        if not tf.executing_eagerly():
            return self._tilted_moments(X)
        chunks = [self._tilted_moments(X[rows]) for rows in row_slices(len(X), _POINTS_PER_CHUNK)]
        return tf.concat(chunks, axis=1)

    def features_at(self, X: Array | tf.Tensor) -> tf.Tensor:
        """Return the features [C, N] at the very points [N, D], and not in their cells."""
        if not tf.is_symbolic_tensor(X):
            values = self.covariates.at(np.asarray(X))
            self.covariates.require(values, np.asarray(X))
            return self.terms(values)
        values = locations.covariates_at(self.covariates, X)
        is_known = ~tf.reduce_any(tf.math.is_nan(values), axis=0)
        return self.terms(values) + require_rows(is_known, _NEEDS_COVARIATES)

    def on_grid(self, flat: tf.Tensor) -> MeanAndVariance:
        """Return the mean and variance [N] of the log rate in the grid's cells [N], compiled."""
        unknown = require_rows(self._has_covariates(flat), _NEEDS_COVARIATES)
        mean = tf.gather(self.posterior.mean, flat) + unknown
        return mean, tf.gather(self.posterior.variance, flat)

    def integral(self, measure: Measure, *, collapsed: bool) -> float:
        """
        Return the mean rate's integral.

        :param collapsed: hold f at its mean on the grid.
        """
        points, weights = tilted_rule(self.grid, measure)
        mean, variance, residual = self.log_rate(points).numpy()
        return weights @ np.exp(mean + (residual if collapsed else variance) / 2)

    def _mean_and_scale(self, X: Array, *, is_for_counts: bool) -> tuple[Array, Array | float]:
        """
        Return the mean [N] of the log rate, and its deviation over that of each point's cell.

        :param is_for_counts: whether to leave out what averages out over a cell.
        """
        return self.log_rate(X)[0].numpy(), 1.0

    def draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator, dispersion: float | None
    ) -> Iterator[list[tf.Tensor]]:
        """
        Yield batches of joint draws of the rate, with [S, N, 1] for each set of points.

        :param dispersion: for draws of counts, the variance of a Gamma multiplier for each cell,
            which may be 0. It is None for draws of the rate itself.
        """
        X = np.concatenate(sets)
        mean, scale = self._mean_and_scale(X, is_for_counts=dispersion is not None)
        cells, inverse = self.grid.distinct(self.grid.locate(X)[0])
        flat = self.grid.flat(cells.cell)
        others = cells.take(flat < 0)
        # The posterior draws the cells on the grid first. This finds each point among its columns.
        order = np.argsort(np.argsort(flat < 0, kind="stable"))[inverse]
        features = self.terms(self.covariates.in_cells(others))
        size = _FLOATS_PER_BATCH // max(len(X), 1)
        for batch in self.posterior.draw(flat[flat >= 0], others.points, features, count, rng):
            if dispersion:
                multipliers = rng.gamma(1 / dispersion, dispersion, batch.shape)
                log_multipliers = np.log(np.maximum(multipliers, 1e-300))
            for rows in row_slices(len(batch), size):
                logs = mean + scale * tf.gather(batch[rows], order, axis=1)
                if dispersion:
                    logs += tf.gather(log_multipliers[rows], order, axis=1)
                rates = tf.exp(logs)
                yield tf.split(rates[..., None], [len(points) for points in sets], axis=1)


class GridRates(LogGaussianRates):
    """
    A rate that has one Gaussian value of f for each cell of a grid.

    :param solve: returns the posterior in the cells, for the model's current parameters.
    :param likelihood: the likelihood of a cell's count.
    :param pixels: a finer grid, if the rate has detail from covariates on one.
    """

    def __init__(
        self,
        pattern: PointPattern,
        log_rate: Callable[[Array | tf.Tensor], MeanAndVariance],
        grid: Grid,
        solve: Callable[[], CellRates],
        likelihood: Likelihood,
        pixels: Grid | None = None,
    ) -> None:
        super().__init__(pattern, log_rate)
        self._pixels = pixels
        self._grid = grid
        self._solve = solve
        self._likelihood = likelihood

    def rate_resolution(self) -> Array:
        return np.array(self._grid.shape)

    def integration_cells(self, measure: Measure, max_cells: int, fineness: float = 1.0) -> Cells:
        pixels = self._pixels
        if (
            pixels is not None
            and Grid(measure, pixels.edges_over(measure.bounds)).size <= max_cells
        ):
            return pixels.integration_cells(measure, max_cells, 1)
        return self._grid.integration_cells(measure, max_cells, fineness)

    def subdivide(self, cells: Cells, max_cells: int) -> Cells:
        return (self._pixels or self._grid).subdivide(cells)

    def integrate(self, measure: Measure) -> tf.Tensor:
        return self.expected_integral(measure, collapsed=False)[None]

    def _checked_log_rate(self, X: ArrayLike) -> MeanAndVariance:
        # The models check the points themselves, and each check makes a copy of them.
        return self._log_rate(X)

    def expected_integral(self, measure: Measure, *, collapsed: bool) -> tf.Tensor:
        return tf.constant(self._solve().integral(measure, collapsed=collapsed), tf.float64)

    def intensity_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        return self._solve().draws(point_sets, num_samples, rng, dispersion=None)

    def predictive_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        return self._solve().draws(point_sets, num_samples, rng, dispersion_of(self._likelihood))
