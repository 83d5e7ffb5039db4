"""
The rate of `LGCP`, which is smooth from cell to cell.

The counts inform the rate's mean in each cell. The mean rate at a point is a spline that has those
means, so it adds up to the same counts. The variance of its logarithm is a spline of the cells'.
Covariates that vary within the cells, and heaps of events, are added to the splines unsmoothed.
"""

import copy
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from ..._core.arrays import row_slices
from ..._core.checks import Array
from ..._core.graphs import require_rows
from ...domains.cells import Cells
from ...domains.grid import CellLocations
from ...domains.measure import Measure
from ...patterns.heaps import HeapCounts
from ..linear import PixelTerms
from ..locations import as_arrays, is_within, replace_rows
from ..log_gaussian import add_rates
from .effects import CovariateEffects
from .heaps import HeapRates
from .kriged import KrigedPosterior, with_variances
from .rates import CellRates
from .splines import Splines, at_centres_of, sharpen, spline_integrals, spline_masses, spline_sums

_SPLINES_PER_CHUNK = 2**20
_NEEDS_COVARIATES = (
    "A compiled prediction knows the `covariates` only on the model's grid, and `X` has a point "
    "where they are missing or beyond it. Predict there outside tf.function."
)


@dataclass(eq=False)
class SplineRates(CellRates):
    """
    The `CellRates` that are smoothed by splines.

    The moments of f and of the log rate are plain TensorFlow, and can be compiled.

    :ivar unresolved_variance: that of the log rate about the splines, which averages out in a cell.
    :ivar spline_table: the logarithms of the mean rate's coefficients beside the variances, [n, 2].
    """

    posterior: KrigedPosterior
    unresolved_variance: tf.Tensor
    heap_counts: HeapCounts | None
    num_observations: int

    def __post_init__(self) -> None:
        self._masses = self.grid.histogram([])[1].ravel()
        self._spline_masses = spline_masses(self.grid)
        self._heaps = None
        if self.heap_counts is not None:
            masses = self.num_observations * np.array([self._masses, self._spline_masses])
            self._heaps = HeapRates(self.heap_counts, self.grid, *masses)
        self._tabulate()

    def with_posterior(
        self, posterior: KrigedPosterior, unresolved_variance: tf.Tensor
    ) -> "SplineRates":
        """Return the rates of another posterior on the same grid, which may be symbolic."""
        rates = copy.copy(self)
        rates.posterior = posterior
        rates.unresolved_variance = unresolved_variance
        rates._tabulate()
        return rates

    def _tabulate(self) -> None:
        """Set the `spline_table` and the covariates' effects, from the posterior."""
        variance = self.posterior.variance
        log_rates = self.posterior.mean + variance / 2
        self._effects = None
        masses = self._masses
        if isinstance(self.terms, PixelTerms):
            self._effects = CovariateEffects(self.terms, self.posterior)
            of_rates, of_variance = tf.unstack(self._effects.in_cells, axis=1)
            log_rates -= of_rates
            variance = tf.nn.relu(variance - of_variance)
            masses = masses * tf.exp(tf.where(masses > 0, of_rates, 0.0))
        level = tf.reduce_max(log_rates)
        rates = tf.exp(tf.maximum(log_rates - level, -600.0))
        coefficients = sharpen(rates, self.grid)
        # Where the window or the exposure cuts across cells, the total is otherwise a little off.
        coefficients *= tf.reduce_sum(rates * masses) / self._total(coefficients)
        self.spline_table = tf.stack([level + tf.math.log(coefficients), variance], axis=1)

    def _total(self, coefficients: tf.Tensor) -> tf.Tensor:
        """Return the integral over the domain of the rate that has these coefficients [n]."""
        if self._effects is None:
            return tf.reduce_sum(coefficients * self._spline_masses)
        pixels = self._effects.pixels
        in_pixels = at_centres_of(pixels.covariates.grid, self.grid, coefficients)
        effects = tf.exp(tf.where(pixels.masses > 0, self._effects.in_pixels, 0.0))
        return tf.reduce_sum(in_pixels * effects * pixels.masses)

    def _covariates_near(self, cells: CellLocations) -> Array:
        """
        Return the covariates [C, N] in cells off the grid.

        A spline reaches a cell beyond its own, so a missing value is taken from the next cell
        towards the grid. Where the covariates are the same as on the grid, it is filled as there.
        """
        values = self.covariates.in_cells(cells)
        is_as_on_grid = self.grid.within(cells.cell)[:, self.covariates.varying_axes()].all(axis=1)
        if np.isnan(values[:, is_as_on_grid]).any():
            filled = self.covariates.filled_table()[:, self.grid.nearest(cells.cell)]
            values = np.where(np.isnan(values) & is_as_on_grid, filled, values)
        for axis in self.grid.edges:
            position = cells.cell[:, axis]
            inward = np.sign(np.clip(position, 0, self.grid.shape[axis] - 1) - position)
            cells = self.grid.neighbours(cells, axis, inward)
        if np.isnan(values).any():
            values = np.where(np.isnan(values), self.covariates.in_cells(cells), values)
        return values

    def _rows_off_grid(self, cells: CellLocations) -> Array:
        """Return the table's rows for cells off the grid, and the residual's variance, [R, 3]."""
        mean, variance, residual = self._off_grid(cells, self._covariates_near)
        self._require_known(cells, mean, cells.points)
        rows = np.c_[mean + variance / 2, variance]
        if self._effects is not None:
            values = self._covariates_near(cells)
            rows = self._without_effects(rows, values, self.grid.nearest(cells.cell))
        return np.c_[rows, residual]

    def _without_effects(
        self, rows: Array | tf.Tensor, values: Array | tf.Tensor, nearest: Array | tf.Tensor
    ) -> tf.Tensor:
        """Return rows [R, 2] less the effects of covariates [C, R], beside some cells [R]."""
        if self._effects is None:
            return rows
        return tf.maximum(rows - self._effects.rows(values, nearest), [-np.inf, 0.0])

    def _compiled_rows(self, splines: Splines, rows: tf.Tensor) -> tf.Tensor:
        """Replace those of the splines' rows [N · B, 2] that are off the grid, in static shapes."""
        table = self.covariates.filled_table()

        def off_grid(entries: tf.Tensor) -> tf.Tensor:
            cells = splines.cells(entries)
            nearest = tf.gather(tf.reshape(splines.flat, [-1]), entries)
            points = tf.stop_gradient(cells.points)
            values = tf.gather(table, nearest, axis=1)
            mean, variance, _ = self.posterior.marginals(points, self.terms(values))
            mean += self.prior_mean(points) + self.terms.known(values)
            new = tf.stack([mean + variance / 2, variance], axis=1)
            return (
                self._without_effects(new, values, nearest)
                + self._require_tabulated(cells)[:, None]
            )

        is_on_grid = tf.reshape(splines.is_on_grid, [-1])
        return replace_rows(rows, is_on_grid, off_grid, self.posterior.chunk_size())

    def _rows(self, splines: Splines) -> tf.Tensor:
        """Return the rows [N, B, 2] of the table for some splines, on the grid or off it."""
        rows = tf.gather(self.spline_table, tf.reshape(splines.flat, [-1]))
        if not tf.executing_eagerly():
            rows = self._compiled_rows(splines, rows)
        elif not np.all(splines.is_on_grid):
            entries = np.flatnonzero(~splines.is_on_grid)
            cells = as_arrays(splines.cells(tf.constant(entries)))
            new = self._rows_off_grid(cells)[:, :2]
            rows = tf.tensor_scatter_nd_update(rows, entries[:, None], new)
        return tf.reshape(rows, [-1, splines.weights.shape[1], 2])

    def _require_covariates(self, X: tf.Tensor, splines: Splines) -> tf.Tensor | float:
        """Refuse points in whose cells a covariate is missing, and return as `require_rows`."""
        if not self.covariates.names:
            return 0.0
        if not tf.executing_eagerly():
            return require_rows(self._has_covariates(splines.home_flat), _NEEDS_COVARIATES)
        cells, _ = self.grid.locate(np.asarray(X))
        self.covariates.require(self.covariates.in_cells(cells), np.asarray(X))
        return 0.0

    def _moments_at(self, X: tf.Tensor) -> tf.Tensor:
        """Return the log mean rate, and the variances for bands and for counts, as [3, N]."""
        splines = Splines(self.grid, X)
        unknown = self._require_covariates(X, splines)
        log_coefficients, of_cells = tf.unstack(self._rows(splines), axis=2)
        level = tf.reduce_max(log_coefficients, axis=1, keepdims=True)
        terms = splines.weights * tf.exp(log_coefficients - level)
        mixture = tf.reduce_sum(terms, axis=1)
        log_rate = tf.squeeze(level, 1) + tf.math.log(mixture)
        for_bands = tf.reduce_sum(splines.weights * of_cells, axis=1) + self.unresolved_variance
        # The count of a sharp peak is as certain as its own cell, however vague its neighbours are.
        for_counts = tf.reduce_sum(terms * of_cells, axis=1) / mixture
        variances = tf.stack([for_bands, for_counts])
        if self._effects is not None:
            of_rate, of_variance = tf.unstack(self._effects.at(X), axis=1)
            log_rate += of_rate
            variances += of_variance
        if self._heaps is not None:
            log_rate, variances = add_rates((log_rate, variances), self._heaps.at(splines))
        return tf.concat([log_rate[None], variances], axis=0) + unknown

    def moments(self, X: Array | tf.Tensor, *, is_for_counts: bool = False) -> MeanAndVariance:
        """
        Return the mean and variance [N] of the log rate at points [N, D].

        :param is_for_counts: give the variance that counts see, which lacks the unresolved part.
        """
        X = tf.convert_to_tensor(X)
        size = _SPLINES_PER_CHUNK // 3 ** len(self.grid.edges)
        if tf.executing_eagerly() and len(X) > size:
            chunks = [self._moments_at(X[rows]) for rows in row_slices(len(X), size)]
            moments = tf.concat(chunks, axis=1)
        else:
            moments = self._moments_at(X)
        log_rate, for_bands, for_counts = tf.unstack(moments, 3)
        variance = for_counts if is_for_counts else for_bands
        return log_rate - variance / 2, variance

    def _features_at(self, X: tf.Tensor) -> tf.Tensor:
        """Return the features [C, N] in the cells of points [N, D]."""
        if tf.executing_eagerly():
            cells, _ = self.grid.locate(np.asarray(X))
            values = self.covariates.in_cells(cells)
            self.covariates.require(values, np.asarray(X))
            return self.terms(values)
        splines = Splines(self.grid, X)
        unknown = self._require_covariates(X, splines)
        unknown += self._require_tabulated(splines.home_cells())
        features = self.terms(self.covariates.filled_table())
        return tf.gather(features, splines.home_flat, axis=1) + unknown

    def _require_tabulated(self, cells: CellLocations) -> tf.Tensor:
        """Return `require_rows` of cells, whose covariates must be those of a cell of the grid."""
        axes = self.covariates.varying_axes()
        return require_rows(is_within(self.grid, cells, axes), _NEEDS_COVARIATES)

    def kriged_moments(self, X: Array | tf.Tensor) -> MeanAndVariance:
        """Return the mean and variance [N] of the Gaussian process itself at points [N, D]."""
        mean, variance, _ = self.posterior.marginals(X, self._features_at(tf.convert_to_tensor(X)))
        return mean + self.prior_mean(X), variance

    def covariance(self, X: Array | tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
        """Return the covariance [N, N] that has these variances and the process's correlations."""
        _, covariance = self.posterior.joint(X, self._features_at(tf.convert_to_tensor(X)))
        return with_variances(covariance, variance)

    def on_grid(self, flat: tf.Tensor) -> MeanAndVariance:
        mean, variance = super().on_grid(flat)
        return self._with_heaps(mean, variance, flat)

    def in_cells(self, X: Array) -> tuple[CellLocations, Array]:
        cells, (mean, variance) = super().in_cells(X)
        return cells, np.array(self._with_heaps(mean, variance, cells))

    def _with_heaps(
        self, mean: tf.Tensor, variance: tf.Tensor, cells: CellLocations | tf.Tensor
    ) -> MeanAndVariance:
        """Return the moments [N] of the log rate in some cells, with any heaps there added."""
        if self._heaps is None:
            return mean, variance
        log_rate, variance = add_rates((mean + variance / 2, variance), self._heaps.in_cells(cells))
        return log_rate - variance / 2, variance

    def _spline_integrals(self, measure: Measure) -> tuple[CellLocations, Array]:
        """Return what `spline_integrals` does, with the measure weighted by the covariates."""
        if self._effects is None:
            return spline_integrals(self.grid, measure)
        pixels = Cells(measure, self._effects.pixels.covariates.grid.edges_over(measure.bounds))
        chunks = row_slices(len(pixels.masses), _SPLINES_PER_CHUNK // 3 ** len(self.grid.edges))
        effects = [self._effects.at(tf.constant(pixels.centres[rows]))[:, 0] for rows in chunks]
        weights = pixels.spread(pixels.masses * np.exp(np.concatenate(effects)))
        nodes = [None if edges is None else (edges[1:] + edges[:-1]) / 2 for edges in pixels.edges]
        return spline_sums(self.grid, measure, nodes, weights)

    def integral(self, measure: Measure, *, collapsed: bool) -> float:
        cells, integrals = self._spline_integrals(measure)
        flat = self.grid.flat(cells.cell)
        rows = np.c_[self.spline_table.numpy()[flat], np.zeros(len(flat))]
        is_off = flat < 0
        if is_off.any():
            rows[is_off] = self._rows_off_grid(cells.take(is_off))
        log_coefficients, variance, residual = rows.T
        correction = (residual - variance) / 2 if collapsed else 0.0
        total = integrals @ np.exp(log_coefficients + correction)
        if self._heaps is None:
            return total
        if self._effects is not None:
            cells, integrals = spline_integrals(self.grid, measure)
        return total + self._heaps.integral(cells, integrals)

    def _mean_and_scale(self, X: Array, *, is_for_counts: bool) -> tuple[Array, Array]:
        mean, variance = self.moments(X, is_for_counts=is_for_counts)
        _, (_, of_cells) = super().in_cells(X)
        return mean.numpy(), np.sqrt(tf.math.divide_no_nan(variance, of_cells))
