"""The base of the models of many types of event."""

import abc
from collections.abc import Hashable

import tensorflow as tf
from gpflow.base import MeanAndVariance

from .._core.checks import Array, ArrayLike
from .._core.graphs import as_locations, no_autograph
from ..posteriors.base import RatePosterior
from .settings import CheckedProcess


class MultiTypeProcess(CheckedProcess):
    """
    A Cox process for each of P types, whose rates depend on the same L latent functions.

    Predictions have a column for each type, in the order of `types`. `predict_f` has one for each
    latent function. `events` holds those of all types, one type after another.
    """

    @property
    def types(self) -> tuple[Hashable, ...]:
        """The keys of the dict that the model was built from, or the positions in the list."""
        return self.pattern.type_names

    @property
    def event_types(self) -> Array:
        """The position in `types` of each event's type, [N]."""
        return self.pattern.event_types

    @abc.abstractmethod
    def _type_posterior(self, index: int) -> RatePosterior:
        """Return the view of `rate_posterior` for the type at this position."""

    @abc.abstractmethod
    def _latent_moments(self, X: Array | tf.Tensor, full_cov: bool) -> MeanAndVariance:
        """Return the latent mean [N, L], and the variance [N, L] or covariance [L, N, N]."""

    def of_type(self, name: Hashable) -> RatePosterior:
        """
        Return one of `types` alone.

        The result answers the calls of a model of one type, so `gpflow_cox.evaluation` and
        `gpflow_cox.plotting` take it. It follows the model if that is trained on.
        """
        return self._type_posterior(self.pattern.type_position(name, "name"))

    def by_type(self) -> list[RatePosterior]:
        return [self.of_type(name) for name in self.types]

    @no_autograph
    def predict_f(
        self, Xnew: ArrayLike, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """Return the mean [N, L] of the latent functions, and their variance in GPflow's shapes."""
        mean, variance = self._latent_moments(as_locations(Xnew, self.pattern.dim), full_cov)
        if not full_output_cov:
            return mean, variance
        if not full_cov:
            return mean, tf.linalg.diag(variance)
        by_pair = tf.linalg.diag(tf.transpose(variance, [1, 2, 0]))
        return mean, tf.transpose(by_pair, [0, 2, 1, 3])

    def predict_type_probabilities(self, X: ArrayLike) -> tf.Tensor:
        """
        Predict the chance that an event is of each type, which is its share of the mean rate.

        :param X: points [N, D].
        :returns: the probabilities [N, P].
        """
        rates = self.predict_intensity(X)
        # Types whose mean is infinite share all of it.
        is_infinite = tf.math.is_inf(rates)
        any_infinite = tf.reduce_any(is_infinite, axis=1, keepdims=True)
        rates = tf.where(any_infinite, tf.cast(is_infinite, tf.float64), rates)
        return tf.math.divide_no_nan(rates, tf.reduce_sum(rates, axis=1, keepdims=True))
