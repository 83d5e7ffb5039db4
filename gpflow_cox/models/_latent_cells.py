"""The latent functions of `MCPM` in the cells of its grid, and in those past its ends."""

import copy
import math
from collections.abc import Iterator, Sequence

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from .._core.checks import Array
from ..domains.grid import CellLocations, Grid, Stencil
from ..likelihoods.mixed_poisson import MixedPoisson
from ..posteriors.mixing.regression import GridRegression
from ..posteriors.sparse import draws, marginals
from ._mixed_rates import side_by_side

_FLOATS_PER_CHUNK = 2**20


class LatentCells:
    """A rate is that of its cell's centre, tilted as in `KroneckerLaplace`. This runs eagerly."""

    def __init__(self, posteriors: Sequence[GridRegression], grid: Grid) -> None:
        self.posteriors, self._grid = posteriors, grid
        grids = [posterior.on_grid for posterior in posteriors]
        self._table = np.transpose([[*own.update[:2], own.residual] for own in grids], (1, 2, 0))

    def anywhere(self, X: Array, *, full_cov: bool = False) -> MeanAndVariance:
        """The mean [N, Q] of the processes themselves, and their variance or covariance."""
        way = marginals.joint if full_cov else marginals.by_contraction
        means, variances = zip(*(way(own, tf.constant(X)) for own in self.posteriors), strict=True)
        return tf.stack(means, axis=1), tf.stack(variances, axis=0 if full_cov else 1)

    def _residual(self, X: Array) -> Array:
        given = (copy.copy(own).given(own.mean) for own in self.posteriors)
        return np.transpose([marginals.by_contraction(own, tf.constant(X))[1] for own in given])

    def moments(self, nodes: CellLocations, *, collapsed: bool = False) -> Array:
        """
        The mean and variance [2, N, Q] in some cells.

        :param collapsed: give the variance that is left when the inducing variables are known.
        """
        flat = self._grid.flat(nodes.cell)
        result = self._table[[0, 1 + collapsed]][:, flat]
        if (off := flat < 0).any():
            others, inverse = self._grid.distinct(nodes.take(off))
            mean, variance = self.anywhere(others.points)
            variance = self._residual(others.points) if collapsed else variance
            result[:, off] = np.array([mean, variance])[:, inverse]
        return result

    def tilt(self, X: Array, mixture: MixedPoisson) -> Array:
        """The rates [N, P] at points over those of their cells."""
        size, parts = max(_FLOATS_PER_CHUNK // math.prod(mixture._shape), 1), []
        for start in range(0, max(len(X), 1), size):
            stencil = Stencil(self._grid, X[start : start + size])
            cells, inverse = self._grid.distinct(stencil.nodes)
            mean, variance = self.moments(cells)
            rates = mixture._moment(mean, variance, 1.0)[0].numpy()
            logs = np.log(np.where(np.isfinite(rates) & (rates > 0), rates, np.nan))
            parts.append(stencil.log_tilt(logs[inverse].T).T)
        return np.exp(np.concatenate(parts))

    def draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        """Batches of joint draws, with [S, N, Q] in the cells of each set of points."""
        cells, inverse = self._grid.distinct(self._grid.locate(np.concatenate(sets))[0])
        streams = [draws.draw(own, [cells.points], count, rng) for own in self.posteriors]
        size = max(8 * _FLOATS_PER_CHUNK // max(len(inverse) * len(streams), 1), 1)
        for (batch,) in side_by_side(streams):
            for start in range(0, len(batch), size):
                values = tf.gather(batch[start : start + size], inverse, axis=1)
                yield tf.split(values, [len(X) for X in sets], axis=1)
