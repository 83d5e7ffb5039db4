"""The counts of many types on a grid: their expected log-likelihood, and predictions."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.special
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.likelihoods import Poisson
from gpflow.utilities import assert_params_false

from .._core.checks import Array, as_floats, as_points, require_memory
from .._core.graphs import Cache
from ..domains.grid import Grid, tilted_rule
from ..domains.measure import Measure
from ..likelihoods.mixed_poisson import MixedPoisson
from ..posteriors.mixing.regression import GridRegression
from ..posteriors.mixing.weights import MixingParameters
from ._gridded import check_counts
from ._latent_cells import LatentCells
from ._mixed_process import MixedProcess
from ._mixed_rates import Latents
from ._on_grid import OnGrid
from ._typed_counts import TypedCounts


class GridMixture(MixedProcess, OnGrid):
    """Answers the common interface, and GPflow's, from `_posteriors` and `likelihood`."""

    q: MixingParameters

    @abc.abstractmethod
    def _posteriors(self) -> list[GridRegression]:
        """Those of the latent functions, at the current parameters."""

    def _hold_counts(self, data: TypedCounts, num_observations: int) -> None:
        self._hold(data.types, data.events, data.measures, num_observations)
        self._grid, self._cache = data.grid, Cache[LatentCells]()
        self._seen = np.flatnonzero(data.masses.any(axis=1))
        counts, volumes = data.counts[self._seen], num_observations * data.masses[self._seen]
        constants = scipy.special.xlogy(counts, volumes) - scipy.special.gammaln(counts + 1)
        self._rows = tuple(map(tf.constant, (self._seen, counts, volumes, constants.sum(axis=1))))

    @property
    def data(self) -> tuple[Array, Array]:
        """The centres [C, D] of the cells with any count, and the counts [C, P], NaN if missing."""
        _, counts, volumes, _ = self._rows
        return self._grid.centres()[self._seen], np.where(volumes > 0, counts, np.nan)

    @property
    def weights(self) -> tf.Tensor:
        """The posterior means [P, Q] of w. Their variances and the offsets are `likelihood`'s."""
        return self._readable(self.likelihood)

    def _readable(self, mixture: MixedPoisson) -> tf.Tensor:
        return mixture.weights

    def _size_of_data(self) -> float:
        return float(np.sum(self._rows[1]))

    def _as_batch(self, batch: Any) -> tf.Tensor:
        if tf.executing_eagerly() or not tf.is_tensor(batch):
            rows = np.asarray(batch)
            whole = rows.dtype.kind in "iu" and rows.ndim == 1 and rows.size
            if not whole or rows.min() < 0 or rows.max() >= len(self._seen):
                raise ValueError(
                    "`batch` must list the numbers of one or more rows of `model.data`, as "
                    f"integers from 0 to {len(self._seen) - 1}; got {rows!r}."
                )
        return tf.convert_to_tensor(batch)

    def _expected_log_likelihood(
        self, mixture: MixedPoisson, f: tf.Tensor, f_variance: tf.Tensor, batch: Any, *, exact: bool
    ) -> tf.Tensor:
        """From the latent means and variances [Q, N] on the whole grid."""
        rows, scale = self._rows, 1.0
        if batch is not None:
            batch = self._as_batch(batch)
            rows = tuple(tf.gather(column, batch) for column in rows)
            scale = len(self._seen) / tf.cast(tf.size(batch), tf.float64)
        cells, counts, volumes, constants = rows
        mean, variance = (tf.gather(tf.transpose(x), cells) for x in (f, f_variance))
        if exact:
            expected = tf.math.multiply_no_nan(mixture._moment(mean, variance, 1.0)[0], volumes)
        else:
            expected = mixture._bounded_counts(mean, variance, counts, volumes)
        terms = counts * mixture.expected_log_rate(mean, variance) - expected
        return scale * (tf.reduce_sum(terms) + tf.reduce_sum(constants))

    def _counts_on_grid(self, mixture: MixedPoisson, f: tf.Tensor, f_variance: tf.Tensor) -> Any:
        """Those [N, P] that the objective expects, with 0 where there is no observation."""
        cells, counts, volumes, _ = self._rows
        mean, variance = (tf.gather(tf.transpose(x), cells) for x in (f, f_variance))
        expected = mixture._bounded_counts(mean, variance, counts, volumes)
        return tf.scatter_nd(cells[:, None], expected, [self._grid.size, self._num_types])

    def _in_cells(self) -> LatentCells:
        return self._cache.get(
            [self.kernel, self.q], lambda: LatentCells(self._posteriors(), self._grid)
        )

    def _latent_moments(self, X: Any, full_cov: bool) -> MeanAndVariance:
        def moments(X: Any) -> MeanAndVariance:
            cure = "Use full_cov=False, or fewer points in `X`."
            needed = full_cov * (4.0 + 2 * count) * len(X) ** 2
            require_memory(needed, f"The covariance of {len(X)} points", cure)
            return self._in_cells().anywhere(np.asarray(X), full_cov=full_cov)

        count = self.num_latent_gps
        shapes = [[None, count], [count, None, None] if full_cov else [None, count]]
        return self._eagerly(moments, X, shapes)

    def _latents(self, X: Any, mixture: MixedPoisson, *, collapsed: bool = False) -> Latents:
        def values(X: Any, *tables: tf.Tensor) -> Any:
            X, cells = np.asarray(X), self._in_cells()
            moments = cells.moments(self._grid.locate(X)[0], collapsed=collapsed)
            return map(tf.constant, (*moments, cells.tilt(X, MixedPoisson._holding(*tables))))

        types, count = mixture._shape
        shapes = [[None, count], [None, count], [None, types]]
        return Latents(*self._eagerly(values, X, shapes, *mixture._tables()))

    def _multiplier(self, X: Array, mixture: MixedPoisson) -> Array:
        return self._in_cells().tilt(X, mixture)

    def _latent_draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        return self._in_cells().draws(sets, count, rng)

    def _integrate(self, measure: Measure, mixture: MixedPoisson, *, collapsed: bool) -> tf.Tensor:
        points, weights = tilted_rule(self._grid, measure)
        mean, variance, tilt = self._latents(points, mixture, collapsed=collapsed)
        rates = tilt * mixture.expected_rate(mean, variance)
        # The rule has negative weights, which must not meet an infinite rate.
        endless = tf.math.is_inf(rates)
        totals = tf.linalg.matvec(tf.where(endless, 0, rates), weights, transpose_a=True)
        return tf.where(tf.reduce_any(endless, axis=0), np.float64(np.inf), totals)

    def _cell_moments(self, X: Array) -> tuple[Array, Array, Array]:
        """The latent means and variances [N, Q] in the points' cells, and their volumes [N, P]."""
        nodes, edges = self._grid.locate(X)[0], [1 if own is None else own for own in self.edges]
        distinct = {id(measure): measure for measure in self._measures}
        masses = {key: Grid(own, edges).masses(nodes) for key, own in distinct.items()}
        volumes = np.stack([masses[id(measure)] for measure in self._measures], axis=1)
        mean, variance = self._in_cells().moments(nodes)
        return mean, variance, self.num_observations * volumes

    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """The mean and variance [N, P] of a new observation: the counts in each point's cell."""
        assert_params_false(self.predict_y, full_cov=full_cov, full_output_cov=full_output_cov)

        def moments(X: Any) -> MeanAndVariance:
            return self.likelihood._count_moments(*self._cell_moments(np.asarray(X)))

        return self._eagerly(moments, Xnew, [[None, self._num_types]] * 2)

    def predict_log_density(
        self, data: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        """
        That [N] of new counts in `data` = (X, Y), as `predict_y` describes them: the sum over the
        types of each count's own. NaN in Y [N, P] leaves a count out.
        """
        assert_params_false(
            self.predict_log_density, full_cov=full_cov, full_output_cov=full_output_cov
        )
        X, Y = as_points(data[0], self.domain.dim, "X"), as_floats(data[1], "Y", booleans=True)
        if Y.shape != (len(X), self._num_types):
            raise ValueError(
                f"`Y` must have a row for each row of `X` and a column for each of the "
                f"{self._num_types} types, not shape {list(Y.shape)}. Mark a missing one with NaN."
            )
        check_counts(counts := np.where(np.isnan(Y), 0, Y), Poisson(), "Y")
        mean, variance, volumes = self._cell_moments(X)
        if (unseen := np.argwhere((volumes == 0) & (counts > 0))).size:
            raise ValueError(
                f"`Y` has a count of type {self.types[unseen[0, 1]]!r} at "
                f"{X[unseen[0, 0]].tolist()}, in a cell outside the domain or without exposure. "
                "Check the order of `X` and `Y`."
            )
        logs = self.likelihood._log_densities(mean, variance, counts, volumes * ~np.isnan(Y))
        return tf.reduce_sum(logs, axis=1)
