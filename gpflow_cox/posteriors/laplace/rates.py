"""The posterior over the rate of a log-Gaussian model on a grid."""

from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.likelihoods import Likelihood

from ..._core.checks import Array
from ...domains.cells import Cells
from ...domains.grid import Grid
from ...domains.measure import Measure
from ...likelihoods.counts import dispersion_of
from ...patterns.pattern import PointPattern
from ..base import DrawBatches
from ..log_gaussian import LogGaussianRates
from .cell_rates import CellRates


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
