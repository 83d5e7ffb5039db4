"""
Keeping the mean rate plausible beyond the data: in a forecast, and in a gap.

Far from the data f has its prior variance, and the mean of exp(f) rests on a tail of the Gaussian
that the data have never shown. It can be many times any rate that was seen. So along each Kronecker
factor f is moved, by so much that the rate far away adds up to what it does in the observed cells.
Nearer by, the move goes as the square of the share of the variance that has been forgotten, as the
effect of a fourth cumulant would.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy.ndimage
import tensorflow as tf

from ..._core.checks import Array
from ...domains.measure import Measure
from .approximation import LaplaceApproximation
from .kriged import KrigedPosterior
from .kriging import Predictors

# So many lengths of an axis away, nothing of the data is remembered.
_FAR = 1e4


class _Reversion:
    """
    The move of f along one stationary factor.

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
        open_axes = set(self._factor.axes) & set(grid.edges) - set(grid.measure.bounds.periodic)
        self._offset = _FAR * grid.measure.bounds.extent * np.isin(range(grid.dim), [*open_axes])
        self._forgotten = self._forgotten_in_cells(is_gap) if open_axes else None
        if open_axes and not tf.executing_eagerly():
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
        return tf.scatter_nd(gaps[:, None], 1 - tf.square(correlations), [factor.size])

    @functools.cached_property
    def _far_away(self) -> tuple[tf.Tensor, tf.Tensor]:
        """The whole move, and the factor's variance that its cells leave unexplained far away."""
        laplace = self._laplace
        posterior = self._posterior
        grid = laplace.grid
        # Far away the field is the same all along the factor, so one section of the grid serves.
        section = grid.centres(self._other_axes) + self._offset
        along = [1 + axis for axis in self._factor.axes]
        features = tf.reshape(laplace.features, [-1, *grid.shape])
        mean_features = tf.reduce_mean(features, along, keepdims=True)
        mean, variance, _ = posterior.marginals(
            section, tf.reshape(mean_features, [-1, len(section)])
        )
        far = tf.reshape(mean + variance / 2, mean_features.shape[1:])
        far += tf.tensordot(posterior.moments.coefficients, features - mean_features, 1)
        far = tf.reshape(far, [-1]) + laplace.prior_mean()

        log_masses = np.where(self._is_observed.ravel(), 0, -np.inf) + laplace.data.offset
        seen = posterior.mean + posterior.variance / 2
        move = tf.reduce_logsumexp(seen + log_masses) - tf.reduce_logsumexp(far + log_masses)
        predictors = posterior.krigings[self._index](tf.constant(section[:1]))
        return move, (predictors.variance - predictors.explained)[0]

    def on_grid(self) -> tf.Tensor:
        """Return the move in the grid's cells, in a shape that broadcasts to the grid's."""
        if self._forgotten is None:
            return tf.zeros([], tf.float64)
        sizes = enumerate(self._laplace.grid.shape)
        shape = [1 if axis in self._other_axes else size for axis, size in sizes]
        return tf.reshape(self._far_away[0] * tf.square(self._forgotten), shape)

    def __call__(self, predictors: Predictors) -> tf.Tensor:
        """Return the move [N] at the points that have these predictors along the factor."""
        residual = tf.nn.relu(predictors.variance - predictors.explained)
        if not self._offset.any():
            return tf.zeros_like(residual)
        move, far_residual = self._far_away
        remembered = tf.nn.relu(1 - tf.math.divide_no_nan(residual, far_residual))
        if self._forgotten is not None:
            remembered *= 1 - tf.gather(self._forgotten, predictors.nearest)
        return move * tf.square(1 - remembered)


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
    ]
    on_grid = sum((reversion.on_grid() for reversion in reversions), np.zeros(grid.shape))
    moves: list[Callable[[Predictors], tf.Tensor]] = list(reversions)
    return posterior.moved(tf.reshape(on_grid, [-1]), moves)
