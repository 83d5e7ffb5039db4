"""What any posterior over a rate answers: a model, one of its types, or one of its topics."""

import abc
import math
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import tensorflow as tf

from .._core.checks import (
    Array,
    as_choice,
    as_count,
    as_floats,
    as_number,
    as_points,
    as_rng,
    require_memory,
)
from .._core.warnings import ConvergenceWarning
from ..domains import Domain
from ..domains.cells import Cells
from ..domains.measure import Measure
from .estimate import HeldOut, RateEstimate, of_own_types

CELLS_FOR_DRAWS, CELLS_FOR_EVENTS = 2**15, 2**21  # At most.
_FEWEST_EFFECTIVE_DRAWS = 10


class RatePosterior(RateEstimate):
    """A `RateEstimate` with uncertainty."""

    _FINEST_MAP = 256  # The most pixels on an axis that a picture can afford.
    _HAS_CHEAP_QUANTILES = False  # If so, a picture of the band has as many as one of the rate.

    @abc.abstractmethod
    def predict_intensity_quantiles(self, X: Any, q: Any) -> tf.Tensor:
        """The posterior quantiles of the rate at `X`, for Q probabilities `q`, as [Q, N, P]."""

    @abc.abstractmethod
    def _exceedance(self, X: Any, threshold: Array) -> tf.Tensor:
        """`predict_exceedance`, for a checked threshold that broadcasts to [N, P]."""

    @abc.abstractmethod
    def _draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        """`count` joint draws of the rate, in batches with [S, N, P] for each set of points."""

    @abc.abstractmethod
    def _bound_terms(self, held: HeldOut, *, collapsed: bool) -> tuple[tf.Tensor, tf.Tensor]:
        """
        E Σ log λ(event) and E ∫ λ.

        :param collapsed: hold the inducing variables at their posterior mean.
        """

    def _realised_draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        """`_draws` of the rate that new events see, with any overdispersion of the likelihood."""
        return self._draws(sets, count, rng)

    def predict_exceedance(self, X: Any, threshold: Any) -> tf.Tensor:
        """
        The posterior probability that the rate at `X` [N, D] is above `threshold`, as [N, P].

        :param threshold: one rate, one for each point, or an array that broadcasts to [N, P].
        """
        X, levels = self._as_locations(X, "X"), as_floats(threshold, "threshold")
        table, width = levels.reshape(-1, 1) if levels.ndim < 2 else levels, self._num_types
        rows, columns = table.shape[0], math.prod(table.shape[1:])
        if rows not in (1, X.shape[0]) or columns not in (1, width) or not np.all(table >= 0):
            by_type = f", or of shape [1, {width}] with one for each type" * (width > 1)
            raise ValueError(
                "`threshold` must be a rate of at least 0, or one such for each row of `X`"
                f"{by_type}; got {np.array2string(levels, threshold=6)} of shape "
                f"{list(levels.shape)}."
            )
        return self._exceedance(X, table.reshape(rows, columns))

    def sample_intensity(self, X: Any, num_samples: int = 1, seed: Any = None) -> tf.Tensor:
        """Joint posterior draws of the rate at `X` [N, D], as [S, N, P]."""
        points, count = as_points(X, self.domain.dim, "X"), as_count(num_samples, "num_samples")
        require_memory(
            2.0 * count * len(points) * self._num_types,
            f"{count:,} draws at {len(points):,} points",
            "Lower `num_samples`, and call again with other seeds.",
        )
        return tf.concat([rates for (rates,) in self._draws([points], count, as_rng(seed))], 0)

    def _integration_rule(self, measure: Measure) -> tuple[Array, tf.Tensor]:
        """Points [C, D] and weights [C, P] for a draw's integral, exact on the mean rate."""
        cells = self._cells(measure, CELLS_FOR_DRAWS)
        masses = self._masses(cells)
        rough = tf.reduce_sum(masses * self.predict_intensity(cells.centres), axis=0)
        correction = tf.math.divide_no_nan(self._integral(measure), rough)
        return cells.centres, masses * tf.where(tf.math.is_finite(rough), correction, 1.0)

    def _masses(self, cells: Cells) -> Array:
        """Those of the cells, [C, 1], or [C, P] if the types differ in exposure."""
        return cells.masses[:, None]

    def _sample_integrals(self, measure: Measure, count: int, rng: np.random.Generator) -> Array:
        points, weights = self._integration_rule(measure)
        batches = self._realised_draws([points], count, rng)
        return np.concatenate([tf.reduce_sum(rates * weights, axis=1) for (rates,) in batches])

    def sample_counts(
        self,
        region: Domain | None = None,
        num_samples: int = 1000,
        seed: Any = None,
        *,
        ratio: float = 1.0,
    ) -> tf.Tensor:
        """
        Draws [S, P] of the number of events in a new observation of `region` or the domain.

        They vary both with the posterior of the rate and as Poisson counts do.

        :param ratio: multiplies the rate, as for several observations pooled or a thinned one.
        """
        count, rng = as_count(num_samples, "num_samples"), as_rng(seed)
        ratio, measure = as_number(ratio, "ratio", positive=True), self._measure.over(region)
        if measure is None:
            return tf.zeros([count, self._num_types], tf.int64)
        return tf.constant(rng.poisson(ratio * self._sample_integrals(measure, count, rng)))

    def simulate(
        self, seed: Any = None, *, region: Domain | None = None, num_observations: int = 1
    ) -> Any:
        """
        The events [N, D] of a new pattern in `region` or the domain, from one draw of the rate.
        A model of many types gives a list or dict of them, like the one it was built from.

        :param num_observations: how many observations of that rate to pool.
        """
        repeats, rng = as_count(num_observations, "num_observations"), as_rng(seed)
        return self._simulate(self._measure.over(region), repeats, rng)

    def _simulate(self, measure: Measure | None, repeats: int, rng: np.random.Generator) -> Any:
        if measure is None:
            return np.zeros((0, self.domain.dim))
        cells = self._cells(measure, CELLS_FOR_EVENTS, fineness=3)
        ((rates,),) = self._realised_draws([cells.centres], 1, rng)
        return cells.scatter(repeats * rates.numpy().ravel(), rng)

    def held_out_log_likelihood(
        self,
        events: Any,
        method: Literal["mean", "sampled", "Lp", "L0"] = "mean",
        *,
        ratio: float = 1.0,
        num_observations: int = 1,
        region: Domain | None = None,
        num_samples: int = 1000,
        seed: Any = None,
    ) -> tf.Tensor:
        """
        The log-likelihood of events [N, D] that the model has not seen, as a scalar. A model of
        many types takes a list or dict of them.

        :param method: "mean" is that under the mean rate. "sampled" is the logarithm of the mean
            likelihood of `num_samples` draws, and "Lp" its lower bound, the expected
            log-likelihood. "L0" is "Lp" with the inducing variables held at their mean.
        :param ratio: their rate over that of the model's events: 0.25 if a pattern was thinned to
            80% for the fit and these are the other 20%.
        :param num_observations: how many observations they pool.
        :param region: where they were looked for. By default the domain.
        """
        as_choice(method, ["mean", "sampled", "Lp", "L0"], "method")
        held = self._held_out(events, region, ratio, num_observations)
        if method == "sampled":
            count = as_count(num_samples, "num_samples")
            return held.constant + self._sampled_likelihood(held, count, as_rng(seed))
        if method == "mean":
            log_rates = held.sum_at_events(lambda X: tf.math.log(self.predict_intensity(X)))
            integral = tf.reduce_sum(self._integral(held.measure))
        else:
            log_rates, integral = self._bound_terms(held, collapsed=method == "L0")
        # An infinite mean rate loses more in the integral than it gains at the events.
        log_rates = tf.where(tf.math.is_inf(integral), tf.zeros_like(log_rates), log_rates)
        return held.constant + log_rates - held.scale * integral

    def _sampled_likelihood(self, held: HeldOut, count: int, rng: np.random.Generator) -> tf.Tensor:
        points, weights = self._integration_rule(held.measure)
        parts = [
            tf.reduce_sum(tf.math.log(of_own_types(at_events, held.types)), 1)
            - held.scale * tf.reduce_sum(at_points * weights, [1, 2])
            for at_events, at_points in self._realised_draws([held.events, points], count, rng)
        ]
        logs = tf.concat(parts, 0)
        effective = 1 / float(tf.reduce_sum(tf.square(tf.nn.softmax(logs))))
        if effective < _FEWEST_EFFECTIVE_DRAWS:
            warnings.warn(
                f"The sampled log-likelihood rests on {effective:.1f} of the {count} draws, so it "
                'is noisy and too low. Raise `num_samples`, or use method="mean".',
                ConvergenceWarning,
                stacklevel=3,
            )
        return tf.reduce_logsumexp(logs) - math.log(count)

    def _as_locations(self, X: Any, name: str) -> Any:
        """Checked locations [N, D]. A tensor stays one, so that gradients and tracing pass."""
        if not tf.is_tensor(X):
            return as_points(X, self.domain.dim, name)
        X = tf.convert_to_tensor(X)
        if tf.executing_eagerly():
            as_points(X, self.domain.dim, name)
        if X.shape.rank == 1 and (self.domain.dim == 1 or X.shape[0] == 0):
            X = tf.reshape(X, [-1, self.domain.dim])
        return tf.ensure_shape(tf.cast(X, tf.float64), [None, self.domain.dim])
