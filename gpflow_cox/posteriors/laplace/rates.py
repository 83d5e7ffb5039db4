"""
The rate of a log-Gaussian model on a grid.

The counts inform one value of f for each cell. Between the centres the Gaussian process can stray
far from those, and exp(f) there need not add up to anything near the counts. So a cell's rate is
exp(f at its centre), tilted by a slope that leaves its integral alone.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.likelihoods import Likelihood

from ..._core.checks import Array
from ...domains.cells import Cells
from ...domains.grid import CellLocations, Grid
from ...domains.measure import Measure
from ...domains.stencil import Stencil, tilted_rule
from ...likelihoods.counts import dispersion_of
from ...patterns.covariates import Covariates
from ...patterns.pattern import PointPattern
from ..base import DrawBatches
from ..log_gaussian import LogGaussianRates
from .posterior import GridPosterior

_POINTS_PER_CHUNK = 2**18


class CellRates:
    """
    :param prior_mean: takes points [N, D] to that of f, [N].
    :param features: takes the covariates' values [C, N] to the posterior's features.
    """

    def __init__(
        self,
        posterior: GridPosterior,
        grid: Grid,
        covariates: Covariates,
        prior_mean: Callable[[Array], tf.Tensor],
        features: Callable[[Array], tf.Tensor],
    ) -> None:
        self.posterior, self._grid, self._covariates = posterior, grid, covariates
        self._prior_mean, self._features = prior_mean, features

    @functools.cached_property
    def _table(self) -> Array:
        """The mean and variance [2, n] of f on the grid, and NaN where a covariate is missing."""
        table = np.array([self.posterior.mean, self.posterior.variance])
        table[:, np.isnan(self._covariates.table).any(axis=0)] = np.nan
        return table

    def _off_grid(
        self, nodes: CellLocations, covariates_in: Callable[[CellLocations], Array]
    ) -> Array:
        """Return `_moments` in cells off the grid, with this source of the covariates there."""
        others, inverse = self._grid.distinct(nodes)
        values = covariates_in(others)
        moments = np.array(self.posterior.marginals(others.points, self._features(values)))
        moments[0] += self._prior_mean(others.points).numpy()
        moments[:, np.isnan(values).any(axis=0)] = np.nan
        return moments[:, inverse]

    def _moments(self, nodes: CellLocations) -> Array:
        """The mean and variance of f and the residual's variance, [3, N]. NaN where unknown."""
        flat, result = self._grid.flat(nodes.cell), np.zeros((3, len(nodes.cell)))
        result[:2] = self._table[:, flat]
        if (off := flat < 0).any():
            result[:, off] = self._off_grid(nodes.take(off), self._covariates.in_cells)
        return result

    def _require_known(self, nodes: CellLocations, moments: Array, X: Array) -> None:
        if (unknown := np.isnan(moments[0])).any():
            self._covariates.require(self._covariates.in_cells(nodes.take(unknown)), X[unknown])
            raise FloatingPointError(
                f"The posterior is not finite at {X[unknown][0].tolist()}. Check the "
                "`mean_function` and the `kernel` there."
            )

    def in_cells(self, X: Array) -> tuple[CellLocations, Array]:
        """The cells of points [N, D], and the mean and variance [2, N] of f there."""
        nodes, _ = self._grid.locate(X)
        self._require_known(nodes, moments := self._moments(nodes), X)
        return nodes, moments[:2]

    def _at(self, X: Array) -> Array:
        stencil = Stencil(self._grid, X)
        moments = self._moments(stencil.with_neighbours)
        self._require_known(stencil.cells, result := moments[:, : len(X)], X)
        result[0] += stencil.log_tilt(moments[:1] + moments[1] / 2)[0]
        return result

    def log_rate(self, X: Array) -> Array:
        """Its mean and variance at points [N, D], and the residual's variance, as [3, N]."""
        starts = range(0, max(len(X), 1), _POINTS_PER_CHUNK)
        return np.concatenate([self._at(X[i : i + _POINTS_PER_CHUNK]) for i in starts], axis=1)

    def integral(self, measure: Measure, *, collapsed: bool) -> float:
        """
        Return the mean rate's integral.

        :param collapsed: hold f at its mean on the grid.
        """
        points, weights = tilted_rule(self._grid, measure)
        mean, variance, residual = self.log_rate(points)
        return weights @ np.exp(mean + (residual if collapsed else variance) / 2)

    def _mean_and_scale(self, X: Array) -> tuple[Array, Array | float]:
        """Return the mean [N] of the log rate, and its deviation over that of each point's cell."""
        return self.log_rate(X)[0], 1.0

    def draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator, dispersion: float
    ) -> Iterator[list[tf.Tensor]]:
        """
        Batches of joint draws of the rate, with [S, N, 1] for each set of points.

        :param dispersion: the variance of a Gamma multiplier for each cell, or 0 for none.
        """
        X = np.concatenate(sets)
        mean, scale = self._mean_and_scale(X)
        nodes, inverse = self._grid.distinct(self._grid.locate(X)[0])
        flat = self._grid.flat(nodes.cell)
        others = nodes.take(flat < 0)
        order = np.argsort(np.argsort(flat < 0, kind="stable"))[inverse]
        features = self._features(self._covariates.in_cells(others))
        size = max(2**23 // max(len(X), 1), 1)
        for batch in self.posterior.draw(flat[flat >= 0], others.points, features, count, rng):
            if dispersion:
                multipliers = rng.gamma(1 / dispersion, dispersion, batch.shape)
                extra = np.log(np.maximum(multipliers, 1e-300))
            for start in range(0, len(batch), size):
                deviations = tf.gather(batch[start : start + size], order, axis=1)
                logs = mean + scale * deviations
                if dispersion:
                    logs += tf.gather(extra[start : start + size], order, axis=1)
                rates = tf.exp(logs)
                yield tf.split(rates[..., None], [len(points) for points in sets], axis=1)


class GridRates(LogGaussianRates):
    """
    A rate that has one Gaussian value of f for each cell of a grid.

    :param solve: returns the posterior in the cells, for the model's current parameters.
    :param likelihood: that of a cell's count.
    """

    def __init__(
        self,
        pattern: PointPattern,
        log_rate: Callable[[Array | tf.Tensor], MeanAndVariance],
        grid: Grid,
        solve: Callable[[], CellRates],
        likelihood: Likelihood,
    ) -> None:
        super().__init__(pattern, log_rate)
        self._grid = grid
        self._solve = solve
        self._likelihood = likelihood

    def resolution(self) -> Array:
        return np.array(self._grid.shape)

    def integration_cells(self, measure: Measure, max_cells: int, fineness: float = 1.0) -> Cells:
        return self._grid.integration_cells(measure, max_cells, fineness)

    def subdivide(self, cells: Cells, max_cells: int) -> Cells:
        return self._grid.subdivide(cells)

    def integrate(self, measure: Measure) -> tf.Tensor:
        return self._expected_integral(measure, collapsed=False)[None]

    def _expected_integral(self, measure: Measure, *, collapsed: bool) -> tf.Tensor:
        return tf.constant(self._solve().integral(measure, collapsed=collapsed), tf.float64)

    def intensity_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        return self._solve().draws(point_sets, num_samples, rng, dispersion=0.0)

    def predictive_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        return self._solve().draws(point_sets, num_samples, rng, dispersion_of(self._likelihood))
