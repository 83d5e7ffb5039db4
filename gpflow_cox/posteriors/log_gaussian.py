"""The posterior of a rate whose logarithm is Gaussian at each point."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.special
import tensorflow as tf
from gpflow.base import MeanAndVariance

from .._core.arrays import row_slices
from .._core.checks import Array, ArrayLike, as_probabilities
from .._core.graphs import as_locations
from ..domains.measure import Measure
from ..patterns.pattern import PointPattern
from .base import MAX_CELLS_FOR_DRAWS, DrawBatches, RatePosterior

_FLOATS_PER_BATCH = 2**22


def add_rates(first: MeanAndVariance, second: MeanAndVariance) -> MeanAndVariance:
    """
    Return the sum of two independent rates.

    Each is given by the logarithm of its mean, which may be −inf for the second, and the variance
    of its logarithm. So is the result, whose variance is right to first order.
    """
    share = tf.sigmoid(second[0] - first[0])
    variance = tf.square(1 - share) * first[1] + tf.square(share) * second[1]
    return first[0] + tf.math.softplus(second[0] - first[0]), variance


class LogGaussianRates(RatePosterior):
    """
    Answers every question but `intensity_draws` from the moments of the log rate.

    Unless a subclass has inducing variables, the held-out likelihood "L0" holds the whole log rate
    at its mean.

    :param pattern: the model's data.
    :param log_rate: takes points [N, D] to the mean and variance [N, 1] of the log rate. For many
        models it is `predict_f`.
    """

    def __init__(
        self, pattern: PointPattern, log_rate: Callable[[Array | tf.Tensor], MeanAndVariance]
    ) -> None:
        self.pattern = pattern
        self._log_rate = log_rate

    def predict_intensity(self, X: ArrayLike) -> tf.Tensor:
        mean, variance = self._checked_log_rate(X)
        return tf.exp(mean + variance / 2)

    def predict_intensity_quantiles(self, X: ArrayLike, q: ArrayLike) -> tf.Tensor:
        normal_quantiles = scipy.special.ndtri(as_probabilities(q, "q"))[:, None, None]
        mean, variance = self._checked_log_rate(X)
        return tf.exp(mean + normal_quantiles * tf.sqrt(variance))

    def probability_above(self, X: Array | tf.Tensor, threshold: Array) -> tf.Tensor:
        mean, variance = self._log_rate(X)
        return tf.math.erfc((tf.math.log(threshold) - mean) / tf.sqrt(2 * variance + 1e-300)) / 2

    def expected_likelihood_terms(
        self, held_out: PointPattern, *, collapsed: bool
    ) -> tuple[tf.Tensor, tf.Tensor]:
        integral = self.expected_integral(held_out.measure, collapsed=collapsed)
        mean, _ = self._log_rate(held_out.events)
        return tf.reduce_sum(mean), integral

    def _checked_log_rate(self, X: ArrayLike) -> MeanAndVariance:
        """Return the moments of the log rate at a user's points."""
        return self._log_rate(as_locations(X, self.pattern.dim))

    def expected_integral(self, measure: Measure, *, collapsed: bool) -> tf.Tensor:
        """Return E[∫ λ], or if `collapsed` the integral of exp(E[log λ])."""
        if not collapsed:
            return self.integrate(measure)[0]
        cells = self.integration_cells(measure, MAX_CELLS_FOR_DRAWS)
        mean, _ = self._log_rate(cells.centres)
        return tf.reduce_sum(cells.masses * tf.exp(mean[:, 0]))


class LogLinkRates(LogGaussianRates):
    """
    The whole posterior of a new model with rate exp(f), from the moments of f and draws of it.

    :param draw_log_rate: takes points [N, D], a number S and a NumPy generator to joint draws
        [S, N, 1] of f. It is asked for few enough draws at a time to fit in memory.
    """

    def __init__(
        self,
        pattern: PointPattern,
        log_rate: Callable[[Array | tf.Tensor], MeanAndVariance],
        draw_log_rate: Callable[[Array, int, np.random.Generator], Array | tf.Tensor],
    ) -> None:
        super().__init__(pattern, log_rate)
        self._draw_log_rate = draw_log_rate

    def intensity_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        points = np.concatenate(point_sets)
        for rows in row_slices(num_samples, _FLOATS_PER_BATCH // max(len(points), 1)):
            batch_size = min(rows.stop, num_samples) - rows.start
            rates = tf.exp(self._draw_log_rate(points, batch_size, rng))
            yield tf.split(rates, [len(X) for X in point_sets], axis=1)
