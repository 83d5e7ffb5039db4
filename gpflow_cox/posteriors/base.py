"""
The questions that any estimate of a rate answers, and those that a posterior answers too.

A subclass supplies the abstract methods. Counts, simulation and held-out likelihoods are built from
those here, once for every model.
"""

import abc
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import tensorflow as tf

from .._core.arrays import row_slices
from .._core.checks import (
    Array,
    ArrayLike,
    Seed,
    as_choice,
    as_count,
    as_floats,
    as_number,
    as_points,
    as_rng,
    require_memory,
)
from .._core.graphs import as_locations, no_autograph
from .._core.warnings import ConvergenceWarning, warn_caller
from ..domains import Domain, Raster
from ..domains.cells import Cells, fitting_shape
from ..domains.measure import Measure
from ..patterns.pattern import PointPattern
from ..patterns.per_type import PerType

# The most cells on which a draw of the rate is integrated, and on which events are simulated.
MAX_CELLS_FOR_DRAWS = 2**15
_MAX_CELLS_FOR_EVENTS = 2**21
_MAX_FLOATS_FOR_EVENTS = 2**24

_DEFAULT_RESOLUTION = 256
_MIN_CELLS_PER_AXIS = 16
_FLOATS_PER_CHUNK = 2**23
_MIN_EFFECTIVE_DRAWS = 10

# Batches of joint draws. Each batch has a tensor [S, N, P] for each set of N points.
DrawBatches: TypeAlias = Iterator[list[tf.Tensor]]


class RateEstimate(abc.ABC):
    """
    An estimate of the rate of events, with a posterior or without.

    Rates are events per unit volume per observation, in the units of the coordinates and per unit
    of exposure. Counts and events include the exposure. P is the number of types of event.

    A `region` is any domain with the same axes. What lies outside the domain's polygons and sites
    is left out of it, but it may reach past the ends of a box, as into the future.

    :ivar pattern: the data.
    :ivar has_topics: whether the types' rates are mixed from shared rates, as in `LPPA`. Those
        "topics" are then given by `predict_topics`.
    :ivar max_map_size: the most pixels on an axis that a picture of this rate can afford.
    """

    pattern: PointPattern
    has_topics = False
    max_map_size = 256

    @property
    def domain(self) -> Domain:
        """The window in which the events were observed."""
        return self.pattern.domain

    @property
    def exposure(self) -> Raster | None:
        """The known multiplier of the rate, if there is one."""
        return self.pattern.measure.exposure

    @property
    def events(self) -> Array:
        """The events [N, D], pooled over the observations."""
        return self.pattern.events

    @property
    def num_observations(self) -> int:
        """How many times the window was observed."""
        return self.pattern.num_observations

    @abc.abstractmethod
    def predict_intensity(self, X: ArrayLike) -> tf.Tensor:
        """
        Predict the rate, which is its posterior mean where there is a posterior.

        :param X: points [N, D].
        :returns: the rate of each type at each point, [N, P].
        """

    def expected_count(self, region: Domain | None = None) -> tf.Tensor:
        """
        Predict the number of events in one observation.

        :param region: where to count. By default the domain.
        :returns: the expected count of each type, [P].
        """
        measure = self.pattern.measure.over(region)
        if measure is None:
            return tf.zeros_like(self.integrate(self.pattern.measure))
        return self.integrate(measure)

    def integrate(self, measure: Measure) -> tf.Tensor:
        """
        Integrate the mean rate against a measure. By default this sums over `integration_cells`.

        For example, `model.integrate(model.pattern.measure)` is `model.expected_count()`.

        :param measure: a region, weighted by its exposure.
        :returns: the expected count of each type in one observation, [P].
        """
        cells = self.integration_cells(measure, MAX_CELLS_FOR_DRAWS)
        rates = self.predict_intensity(cells.centres)
        return tf.reduce_sum(self.pattern.masses_by_type(cells) * rates, axis=0)

    def by_type(self) -> Sequence["RateEstimate"]:
        """Return an estimate for each type alone. An estimate of one type returns itself."""
        return [self]

    def rate_resolution(self) -> Array:
        """Return how many cells [D] on each axis of the domain's bounding box resolve the rate."""
        return np.full(self.pattern.dim, _DEFAULT_RESOLUTION)

    def resolving_shape(self, measure: Measure, max_cells: int, fineness: float) -> list[int]:
        """Return the number of `integration_cells` on each axis."""
        share = measure.bounds.extent / self.pattern.measure.bounds.extent
        wanted = fineness * np.maximum(self.rate_resolution() * share, _MIN_CELLS_PER_AXIS)
        return fitting_shape(measure, wanted, max_cells)

    def integration_cells(self, measure: Measure, max_cells: int, fineness: float = 1.0) -> Cells:
        """
        Return cells over a measure within each of which the rate is about constant.

        :param max_cells: about the most that the caller can afford.
        :param fineness: how many times finer than `rate_resolution` to make them on each axis.
        """
        return Cells(measure, self.resolving_shape(measure, max_cells, fineness))

    def subdivide(self, cells: Cells, max_cells: int) -> Cells:
        """Return up to about `max_cells` that resolve the rate, each within one of `cells`."""
        wanted = self.resolving_shape(cells.measure, max_cells, fineness=2)
        grid_shape = cells.kept.shape
        num_parts = np.ceil(np.divide(wanted, grid_shape)).astype(int)
        return Cells(cells.measure, (num_parts * grid_shape).tolist())


class RatePosterior(RateEstimate):
    """
    A posterior over the rate: that of a model, of one of its types, or of one of its topics.

    :ivar has_cheap_quantiles: whether a map of the band can have as many pixels as one of the rate.
    """

    has_cheap_quantiles = False

    @abc.abstractmethod
    def predict_intensity_quantiles(self, X: ArrayLike, q: ArrayLike) -> tf.Tensor:
        """
        Predict posterior quantiles of the rate.

        :param X: points [N, D].
        :param q: Q probabilities, such as [0.05, 0.95] for a 90% band.
        :returns: the quantiles [Q, N, P].
        """

    @abc.abstractmethod
    def probability_above(self, X: Array | tf.Tensor, threshold: Array) -> tf.Tensor:
        """Do the work of `predict_exceedance`, which users call, once its arguments are checked."""

    @abc.abstractmethod
    def intensity_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        """Yield joint draws of the rate, in batches with [S, N, P] for each set of points."""

    @abc.abstractmethod
    def expected_likelihood_terms(
        self, held_out: PointPattern, *, collapsed: bool
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """
        Return E[Σ log λ(event)] and E[∫ λ] for some events and the region that was searched.

        :param collapsed: hold the inducing variables at their posterior mean.
        """

    def by_type(self) -> Sequence["RatePosterior"]:
        """Return the posterior of each type alone. A posterior of one type returns itself."""
        return [self]

    def predictive_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        """Yield `intensity_draws` as new events see them, with any overdispersion of the counts."""
        return self.intensity_draws(point_sets, num_samples, rng)

    def integral_draws(self, measure: Measure, num_samples: int, rng: np.random.Generator) -> Array:
        """Return draws [S, P] of the integral of `predictive_draws` against a measure."""
        points, weights = self._integration_rule(measure)
        batches = self.predictive_draws([points], num_samples, rng)
        return np.concatenate([tf.reduce_sum(rates * weights, axis=1) for (rates,) in batches])

    @no_autograph
    def predict_exceedance(self, X: ArrayLike, threshold: ArrayLike) -> tf.Tensor:
        """
        Predict the posterior probability that the rate is above a threshold.

        :param X: points [N, D].
        :param threshold: one rate, one for each point, or an array that broadcasts to [N, P].
        :returns: the probabilities [N, P].
        """
        points = as_locations(X, self.pattern.dim)
        table = _as_threshold(threshold, points.shape[0], self.pattern.num_types)
        return self.probability_above(points, table)

    def sample_intensity(self, X: ArrayLike, num_samples: int = 1, seed: Seed = None) -> tf.Tensor:
        """
        Draw the rate from its posterior, jointly at all the points.

        :param X: points [N, D].
        :returns: the draws [S, N, P].
        """
        points = as_points(X, self.pattern.dim, "X")
        num_samples = as_count(num_samples, "num_samples")
        require_memory(
            2.0 * num_samples * len(points) * self.pattern.num_types,
            f"{num_samples:,} draws at {len(points):,} points",
            "Lower `num_samples`, and call again with other seeds.",
        )
        batches = self.intensity_draws([points], num_samples, as_rng(seed))
        return tf.concat([rates for (rates,) in batches], 0)

    def sample_counts(
        self,
        region: Domain | None = None,
        num_samples: int = 1000,
        seed: Seed = None,
        *,
        ratio: float = 1.0,
    ) -> tf.Tensor:
        """
        Draw the number of events in a new observation.

        The draws vary both with the posterior of the rate and as Poisson counts do.

        :param region: where to count. By default the domain.
        :param ratio: multiplies the rate, as for several observations pooled or a thinned one.
        :returns: the counts [S, P].
        """
        num_samples = as_count(num_samples, "num_samples")
        rng = as_rng(seed)
        ratio = as_number(ratio, "ratio", positive=True)
        measure = self.pattern.measure.over(region)
        if measure is None:
            return tf.zeros([num_samples, self.pattern.num_types], tf.int64)
        means = ratio * self.integral_draws(measure, num_samples, rng)
        return tf.constant(rng.poisson(means))

    def simulate(
        self, seed: Seed = None, *, region: Domain | None = None, num_observations: int = 1
    ) -> Any:
        """
        Simulate a new pattern from one draw of the rate.

        :param region: where to simulate. By default the domain.
        :param num_observations: how many observations of that rate to pool.
        :returns: the events [N, D]. A model of many types returns a list or a dict of them, like
            the one that it was built from.
        """
        num_observations = as_count(num_observations, "num_observations")
        rng = as_rng(seed)
        measure = self.pattern.measure.over(region)
        events = [np.zeros((0, self.pattern.dim))] * self.pattern.num_types
        if measure is not None:
            max_cells = min(_MAX_CELLS_FOR_EVENTS, _MAX_FLOATS_FOR_EVENTS // len(events))
            cells = self.integration_cells(measure, max_cells, fineness=3)
            ((rates,),) = self.predictive_draws([cells.centres], 1, rng)
            rates_by_type = num_observations * rates.numpy()[0].T
            for index, weighted in enumerate(self.pattern.measures_by_type(measure)):
                if weighted is not None:
                    events[index] = _scatter(cells, rates_by_type[index], weighted, rng)
        return self.pattern.pack(events)

    def held_out_log_likelihood(
        self,
        events: ArrayLike | PerType,
        method: Literal["mean", "sampled", "Lp", "L0"] = "mean",
        *,
        ratio: float = 1.0,
        num_observations: int = 1,
        region: Domain | None = None,
        num_samples: int = 1000,
        seed: Seed = None,
    ) -> tf.Tensor:
        """
        Score events that the model has not seen, by Σ log λ(event) − ∫ λ.

        :param events: [N, D]. A model of many types takes a list or a dict of them.
        :param method: "mean" uses the mean rate (John and Hensman 2018, eq. 18, which misprints
            log λ as λ). "sampled" is the logarithm of the mean likelihood of `num_samples` draws
            (eq. 19). "Lp" is the expected log-likelihood, a lower bound on what that estimates
            (eq. 17). "L0" is "Lp" with the inducing variables held at their mean. These two names
            are from Gunter (2017, section 3.4.6).
        :param ratio: their rate over that of the model's events: 0.25 if a pattern was thinned to
            80% for the fit and these are the other 20%.
        :param num_observations: how many observations they pool.
        :param region: where they were looked for. By default the domain.
        :returns: the log-likelihood, as a scalar.
        """
        as_choice(method, ["mean", "sampled", "Lp", "L0"], "method")
        held_out, constant, scale = scaled_events(
            self.pattern, events, region, ratio, num_observations
        )
        if method == "sampled":
            num_samples = as_count(num_samples, "num_samples")
            return constant + self._sampled_likelihood(held_out, scale, num_samples, as_rng(seed))
        if method == "mean":
            log_rates = sum_at_events(held_out, lambda X: tf.math.log(self.predict_intensity(X)))
            integral = tf.reduce_sum(self.integrate(held_out.measure))
        else:
            log_rates, integral = self.expected_likelihood_terms(held_out, collapsed=method == "L0")
        # An infinite mean rate loses more in the integral than it gains at the events.
        log_rates = tf.where(tf.math.is_inf(integral), tf.zeros_like(log_rates), log_rates)
        return constant + log_rates - scale * integral

    def _integration_rule(self, measure: Measure) -> tuple[Array, tf.Tensor]:
        """Return points [C, D] and weights [C, P] that integrate the mean rate exactly."""
        cells = self.integration_cells(measure, MAX_CELLS_FOR_DRAWS)
        masses = self.pattern.masses_by_type(cells)
        rough = tf.reduce_sum(masses * self.predict_intensity(cells.centres), axis=0)
        correction = tf.math.divide_no_nan(self.integrate(measure), rough)
        return cells.centres, masses * tf.where(tf.math.is_finite(rough), correction, 1.0)

    def _sampled_likelihood(
        self, held_out: PointPattern, scale: float, num_samples: int, rng: np.random.Generator
    ) -> tf.Tensor:
        """Return the logarithm of the mean over draws of exp(Σ log λ(event) − scale · ∫ λ)."""
        points, weights = self._integration_rule(held_out.measure)
        batches = []
        for at_events, at_points in self.predictive_draws(
            [held_out.events, points], num_samples, rng
        ):
            log_rates = tf.math.log(_select_types(at_events, held_out.event_types))
            integrals = tf.reduce_sum(at_points * weights, [1, 2])
            batches.append(tf.reduce_sum(log_rates, 1) - scale * integrals)
        log_likelihoods = tf.concat(batches, 0)
        num_effective = 1 / float(tf.reduce_sum(tf.square(tf.nn.softmax(log_likelihoods))))
        if num_effective < _MIN_EFFECTIVE_DRAWS:
            warn_caller(
                f"The sampled log-likelihood rests on {num_effective:.1f} of the {num_samples} "
                'draws, so it is noisy and too low. Raise `num_samples`, or use method="mean".',
                ConvergenceWarning,
            )
        return tf.reduce_logsumexp(log_likelihoods) - math.log(num_samples)


def scaled_events(
    pattern: PointPattern,
    events: ArrayLike | PerType,
    region: Domain | None,
    ratio: float,
    num_observations: int,
) -> tuple[PointPattern, float, float]:
    """
    Check the arguments of `held_out_log_likelihood`.

    :returns: the held-out pattern, and the `constant` and `scale` with which its log-likelihood is
        constant + Σ log λ(event) − scale · ∫ λ.
    """
    ratio = as_number(ratio, "ratio", positive=True)
    scale = ratio * as_count(num_observations, "num_observations")
    held_out = pattern.held_out(events, region)
    # It is summed type by type even under one exposure, since the order decides the last digit.
    log_exposure = sum(held_out.of_type(p).log_exposure() for p in range(held_out.num_types))
    constant = log_exposure + len(held_out.events) * math.log(ratio)
    return held_out, constant, scale


def sum_at_events(pattern: PointPattern, function: Callable[[Array], tf.Tensor]) -> tf.Tensor:
    """Return the sum over events of their type's column of a function from [n, D] to [n, P]."""
    types = pattern.event_types
    chunks = row_slices(len(types), _FLOATS_PER_CHUNK // (1 + types.max(initial=0)))
    values = [_select_types(function(pattern.events[rows]), types[rows]) for rows in chunks]
    return tf.reduce_sum(tf.concat(values, 0))


def _select_types(values: tf.Tensor, types: Array) -> tf.Tensor:
    """Return each event's value [..., N] for its type, from values [..., N, P] for all types."""
    *batch_shape, num_events, num_types = values.shape
    flat = tf.reshape(values, [*batch_shape, num_events * num_types])
    return tf.gather(flat, num_types * np.arange(num_events) + types, axis=-1)


def _scatter(cells: Cells, rates: Array, measure: Measure, rng: np.random.Generator) -> Array:
    """Return the events of a Poisson process with a rate [C] in each cell, under this exposure."""
    if measure is cells.measure:
        return cells.scatter(rates, rng)
    weighted = Cells(measure, cells.edges)
    return weighted.scatter(cells.spread(rates)[weighted.kept], rng)


def _as_threshold(
    threshold: ArrayLike, num_points: int | None, num_types: int
) -> Array | tf.Tensor:
    """Return a user's `threshold` as a table that broadcasts to [N, P]."""
    if tf.is_symbolic_tensor(threshold):
        tensor = tf.cast(threshold, tf.float64)
        return tensor if tensor.shape.rank == 2 else tf.reshape(tensor, [-1, 1])
    levels = as_floats(threshold, "threshold")
    table = levels.reshape(-1, 1) if levels.ndim < 2 else levels
    num_rows = table.shape[0]
    num_columns = math.prod(table.shape[1:])
    fits = (num_points is None or num_rows in (1, num_points)) and num_columns in (1, num_types)
    if not fits or not np.all(table >= 0):
        by_type = f", or of shape [1, {num_types}] with one for each type" if num_types > 1 else ""
        raise ValueError(
            "`threshold` must be a rate of at least 0, or one such for each row of `X`"
            f"{by_type}; got {np.array2string(levels, threshold=6)} of shape "
            f"{list(levels.shape)}."
        )
    return table.reshape(num_rows, num_columns)
