"""
Keeping the mean rate plausible beyond the data: in a forecast, and in a gap.

Away from the data the variance of f grows, and the mean of exp(f) comes to rest on a tail of the
Gaussian that the data have never shown. It can be many times any rate that was seen. So along each
Kronecker factor f is moved, by two rules.

1. Far away the rate adds up to what it does in the observed cells. Nearer by, that move goes as the
   square of the share of the variance that has been forgotten, as a fourth cumulant's effect would.
2. The mean rate stays below what could be expected after a rate a little above the highest that was
   seen. But this takes off at most the forgotten variance's lift and one of its standard
   deviations, so that a trend which the data leave in no doubt goes on.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import tensorflow as tf

from ..._core.checks import Array
from ...domains.measure import Measure
from .approximation import LaplaceApproximation
from .kriged import KrigedPosterior
from .kriging import Predictors, nearest_cells

# So many lengths of an axis away, nothing of the data is remembered.
_FAR = 1e4
# The factor by which the rate may freely pass the highest that was seen.
_HEADROOM = 1.25


class _FarAway(NamedTuple):
    """
    The posterior so far along a factor that the data are forgotten.

    :ivar move: what takes its total to the observed one.
    :ivar log_rates: the moved log mean rate [n] of each cell's counterpart, less the prior mean.
    :ivar top: the highest ratio of the observed rate to that, across any section of the grid.
    :ivar variance: the variance of f that has been forgotten.
    :ivar unexplained: the factor's own variance that its cells leave unexplained.
    """

    move: tf.Tensor
    log_rates: tf.Tensor
    top: tf.Tensor
    variance: tf.Tensor
    unexplained: tf.Tensor

    def move_at(self, forgotten: tf.Tensor, excess: tf.Tensor) -> tf.Tensor:
        """
        Return the move [N] of f at some points.

        :param forgotten: the share of the variance that is forgotten there, [N].
        :param excess: their log mean rate less that of their counterparts, [N].
        """
        variance = forgotten * self.variance
        lowest = -variance / 2 - tf.sqrt(variance)
        # This is the correlation of the rate itself with its prediction.
        remembered = tf.math.expm1((1 - forgotten) * self.variance)
        correlation = tf.sqrt(tf.math.divide_no_nan(remembered, tf.math.expm1(self.variance)))
        room = tf.math.log1p((_HEADROOM * self.top - 1) * correlation) - excess
        return tf.minimum(self.move * tf.square(forgotten), tf.maximum(room, lowest))


class _Reversion:
    """
    The move of f along one stationary factor, which has an axis that neither repeats nor is sites.

    :param is_observed: which of the grid's cells were observed, in its shape.
    :param is_gap: which of the others lie in the domain.
    """

    def __init__(
        self,
        laplace: LaplaceApproximation,
        posterior: KrigedPosterior,
        index: int,
        is_observed: Array,
        is_gap: Array,
    ) -> None:
        self._laplace = laplace
        self._posterior = posterior
        self._index = index
        self._factor = laplace.factors[index]
        self._is_observed = is_observed
        grid = laplace.grid
        self._other_axes = tuple(sorted(set(range(grid.dim)) - set(self._factor.axes)))
        is_open = np.isin(range(grid.dim), _open_axes(laplace, index))
        self._offset = _FAR * grid.measure.bounds.extent * is_open
        self._forgotten = self._forgotten_in_cells(is_gap)
        if not tf.executing_eagerly():
            # A compiled prediction would otherwise first ask for it within a loop.
            _ = self._far_away

    def _forgotten_in_cells(self, is_gap: Array) -> tf.Tensor | None:
        """Return how much [n_d] is forgotten in each of the factor's cells, or None if nothing."""
        factor = self._factor
        is_seen = self._is_observed.any(axis=self._other_axes)
        gaps = np.flatnonzero(is_gap.any(axis=self._other_axes) & ~is_seen)
        if not len(gaps):
            return None
        widths = self._laplace.grid.narrowest_widths()[factor.axes]
        indices = scipy.ndimage.distance_transform_edt(
            ~is_seen, widths, return_distances=False, return_indices=True
        )
        nearest = np.ravel_multi_index(tuple(indices), is_seen.shape).ravel()[gaps]
        origin = factor.points[:1]
        lags = np.r_[0 * origin, self._offset[None], factor.points[gaps] - factor.points[nearest]]
        covariances = factor.between(tf.constant(origin + lags), tf.constant(origin))[:, 0]
        # What persists at any distance is never forgotten.
        varying = covariances - covariances[1]
        correlations = tf.math.divide_no_nan(varying[2:], varying[0])
        return tf.scatter_nd(gaps[:, None], tf.nn.relu(1 - tf.square(correlations)), [factor.size])

    @functools.cached_property
    def _far_away(self) -> _FarAway:
        laplace = self._laplace
        posterior = self._posterior
        grid = laplace.grid
        # Far away the field is the same all along the factor, so one section of the grid serves.
        section = grid.centres(self._other_axes) + self._offset
        features = tf.reshape(laplace.features, [-1, *grid.shape])
        along = [1 + axis for axis in self._factor.axes]
        mean_features = tf.reduce_mean(features, along, keepdims=True)
        in_section = tf.reshape(mean_features, [-1, len(section)])
        mean, variance, residual = posterior.marginals(section, in_section)
        far = tf.reshape(mean + variance / 2, mean_features.shape[1:])
        far += tf.tensordot(posterior.moments.coefficients, features - mean_features, 1)
        far = tf.reshape(far, [-1])

        def log_counts(log_rates: tf.Tensor) -> tf.Tensor:
            """Return the log mean count across each section that was observed."""
            logs = tf.reshape(log_rates + laplace.data.offset, grid.shape)
            logs += np.where(self._is_observed, 0, -np.inf)
            totals = tf.reshape(tf.reduce_logsumexp(logs, self._other_axes), [-1])
            return tf.gather(totals, np.flatnonzero(self._is_observed.any(self._other_axes)))

        seen = log_counts(posterior.mean + posterior.variance / 2)
        unseen = log_counts(far + laplace.prior_mean())
        move = tf.reduce_logsumexp(seen) - tf.reduce_logsumexp(unseen)
        top = tf.exp(tf.reduce_max(seen - unseen) - move)
        predictors = posterior.krigings[self._index](tf.constant(section[:1]))
        unexplained = (predictors.variance - predictors.explained)[0]
        return _FarAway(move, far + move, top, tf.reduce_mean(residual), unexplained)

    def on_grid(self) -> tf.Tensor | float:
        """Return the move in the grid's cells, [n] or for all."""
        if self._forgotten is None:
            return 0.0
        grid = self._laplace.grid
        shape = [1 if axis in self._other_axes else size for axis, size in enumerate(grid.shape)]
        forgotten = tf.reshape(
            tf.broadcast_to(tf.reshape(self._forgotten, shape), grid.shape), [-1]
        )
        log_rates = self._posterior.mean + self._posterior.variance / 2 - self._laplace.prior_mean()
        return self._far_away.move_at(forgotten, log_rates - self._far_away.log_rates)

    def __call__(
        self, predictors: Sequence[Predictors], features: tf.Tensor, log_rates: tf.Tensor
    ) -> tf.Tensor:
        """Return the move [N] at some points off the grid, as a `kriged.Move` does."""
        far = self._far_away
        along = predictors[self._index]
        unexplained = tf.nn.relu(along.variance - along.explained)
        remembered = tf.nn.relu(1 - tf.math.divide_no_nan(unexplained, far.unexplained))
        if self._forgotten is not None:
            remembered *= 1 - tf.gather(self._forgotten, along.nearest)
        nearest = nearest_cells(predictors, [factor.size for factor in self._laplace.factors])
        departures = features - tf.gather(self._laplace.features, nearest, axis=1)
        counterparts = tf.gather(far.log_rates, nearest)
        counterparts += tf.tensordot(self._posterior.moments.coefficients, departures, 1)
        return far.move_at(1 - remembered, log_rates - counterparts)


def _open_axes(laplace: LaplaceApproximation, index: int) -> list[int]:
    """Return the axes of a factor along which one can leave the data behind."""
    grid = laplace.grid
    axes = laplace.factors[index].axes
    return [a for a in axes if a in grid.edges and a not in grid.measure.bounds.periodic]


def reverting(laplace: LaplaceApproximation, posterior: KrigedPosterior) -> KrigedPosterior:
    """Return a log rate's posterior under a stationary kernel, moved beyond the data."""
    grid = laplace.grid
    is_observed = np.ones(grid.shape, bool)
    is_gap = ~is_observed
    if laplace.data.observed is not None:
        is_observed = tf.get_static_value(laplace.data.observed).reshape(grid.shape)
        is_gap = grid.cells(Measure(grid.measure.domain)).kept & ~is_observed
    reversions = [
        _Reversion(laplace, posterior, index, is_observed, is_gap)
        for index in range(len(laplace.factors))
        if _open_axes(laplace, index)
    ]
    return posterior.moved(sum(reversion.on_grid() for reversion in reversions), reversions)
