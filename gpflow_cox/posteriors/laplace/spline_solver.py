"""From the parameters of `LGCP` to its smooth rate, eagerly or within a compiled function."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.stats
import tensorflow as tf
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel

from ..._core.checks import Array
from ..._core.graphs import held_or_solved
from ...likelihoods.counts import CellLikelihood
from ...patterns.heaps import HeapCounts
from ..linear import Terms
from .approximation import LaplaceApproximation
from .kriged import KrigedPosterior, Moments
from .mode import warn_unless_converged
from .pathwise import Pathwise
from .reversion import reverting
from .spline_rates import SplineRates

# The draws that estimate the posterior variance.
_NUM_DRAWS_RANGE = (8, 128)
_CELLS_IN_DRAWS = 2**18
# The points at which the prior's variance within a cell is measured.
_POINTS_IN_CELL = 32
# The splines' slopes recover about the rest of that variance.
_UNRESOLVED_SHARE = 0.75


@dataclass(frozen=True, eq=False)
class SplineSolver:
    """
    A view of `LGCP` that computes its posterior, for the current parameters.

    :ivar prior_mean: takes points [N, D] to the mean function's values, [N].
    :ivar counts: with which the mean rate is to agree, or None if f is no log rate.
    :ivar integrates: whether to integrate over the parameters of the kernel and mean function.
    :ivar reverts: whether beyond the data the mean rate returns to the observed one.
    :ivar resolution: the widths [D] within which the counts say nothing of the rate, if the bands
        are to allow for that.
    """

    laplace: LaplaceApproximation
    kernel: Kernel
    mean_function: MeanFunction
    prior_mean: Callable[[Array], tf.Tensor]
    terms: Terms
    counts: CellLikelihood | None
    heaps: HeapCounts | None
    num_observations: int
    integrates: bool
    reverts: bool
    resolution: Array | None

    def solve(self) -> SplineRates:
        """Return the posterior. This runs eagerly."""
        moments, pathwise = self._moments()
        warn_unless_converged(moments.covariance.converged)
        return SplineRates(
            self._posterior(moments, pathwise),
            self.laplace.grid,
            self.prior_mean,
            self.terms,
            self._unresolved_variance(),
            self.heaps,
            self.num_observations,
        )

    def traced(self, rates: SplineRates) -> SplineRates:
        """
        Return the posterior within a compiled function.

        :param rates: the posterior for the parameters as they are when the function is traced. It
            is solved afresh whenever they differ from those.
        """
        modules = self.kernel, self.laplace.data.likelihood, self.mean_function
        moments = held_or_solved(modules, rates.posterior.moments, lambda: self._moments()[0])
        return rates.with_posterior(self._posterior(moments, None), self._unresolved_variance())

    def _moments(self) -> tuple[Moments, Pathwise]:
        """Return the posterior's moments on the grid, and what draws from it."""
        num_draws = int(np.clip(_CELLS_IN_DRAWS // self.laplace.grid.size, *_NUM_DRAWS_RANGE))
        uncertain = (self.kernel, self.mean_function) if self.integrates else None
        return self.laplace.moments(num_draws, self.counts, uncertain)

    def _posterior(self, moments: Moments, pathwise: Pathwise | None) -> KrigedPosterior:
        posterior = self.laplace.kriged(moments, pathwise)
        return reverting(self.laplace, posterior) if self.reverts else posterior

    def _unresolved_variance(self) -> tf.Tensor:
        """Return the variance of f within the `resolution`, which the splines do not show."""
        if self.resolution is None:
            return tf.zeros([], tf.float64)
        lattice = self.laplace.grid.lattice()
        places = scipy.stats.qmc.Halton(lattice.dim, scramble=False).random(_POINTS_IN_CELL)
        X = tf.constant(lattice.centres([]) + (places - 0.5) * self.resolution)
        covariance = math.prod(factor.between(X, X) for factor in self.laplace.factors)
        variance = tf.reduce_mean(tf.linalg.diag_part(covariance)) - tf.reduce_mean(covariance)
        return tf.stop_gradient(_UNRESOLVED_SHARE * tf.nn.relu(variance))
