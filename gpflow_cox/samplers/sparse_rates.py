"""The posterior over a rate (f + β)², from draws of its inducing variables and hyperparameters."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf
from gpflow import Module
from gpflow.base import MeanAndVariance

from .._core.checks import Array, ArrayLike, as_points, as_probabilities
from .._core.graphs import Cache
from ..domains.measure import Measure
from ..patterns.pattern import PointPattern
from ..posteriors.base import DrawBatches, RatePosterior
from ..posteriors.sparse import marginals
from ..posteriors.sparse.draws import Residual
from ..posteriors.sparse.function import SparseFunction
from ..posteriors.sparse.gaussian import Posterior
from ..posteriors.sparse.rates import square_link_terms
from ..special import square_exceedance
from .chains import Chains, average, residual_scores

# For more points than this, a lattice or a transform that is planned for them is worth its trace.
_MAX_UNPLANNED_POINTS = 1000
_FLOATS_FOR_QUANTILES = 2**26

# For one draw, β and the mean and variance of f at each set of points.
_Moments: TypeAlias = tuple[tf.Tensor, Sequence[MeanAndVariance]]


class SampledRates(RatePosterior):
    """
    Averages over the draws. Without any, it answers from the current parameters.

    :param model: the sampled model, with the whitened inducing variables `V`.
    :param traced: where the model keeps the traced function for the moments at few points.
    """

    def __init__(
        self,
        model: Module,
        function: SparseFunction,
        chains: Chains,
        traced: Cache[Callable[..., Any]],
    ) -> None:
        self.pattern = model.pattern
        self._model = model
        self._function = function
        self._chains = chains
        self._traced = traced

    def conditional(self) -> Posterior:
        """Return the prior of f, given the current values of the inducing variables."""
        return self._function.expansion().given(self._model.V)

    def predict_f(self, X: ArrayLike, full_cov: bool) -> MeanAndVariance:
        """Return the mean [N, 1] of f, and its variance [N, 1] or covariance [1, N, N]."""
        if self._chains.is_empty:
            return self._function.predict(self.conditional(), X, full_cov)
        if not full_cov:
            mean, second = self._average_at(X, lambda _, m, v: (m, v + tf.square(m)))
            return mean[:, None], (second - tf.square(mean))[:, None]
        points = as_points(X, self.pattern.dim, "X")

        def raw_moments(conditional: Posterior) -> MeanAndVariance:
            mean, covariance = self._function.predict(conditional, points, full_cov=True)
            return mean, covariance + mean * tf.transpose(mean)

        mean, second = average(self._at_each_draw(raw_moments))
        return mean, second - mean * tf.transpose(mean)

    def predict_intensity(self, X: ArrayLike) -> tf.Tensor:
        self._chains.warn_if_empty(self._model)
        return self._average_at(X, lambda offset, m, v: tf.square(offset + m) + v)[:, None]

    def predict_intensity_quantiles(self, X: ArrayLike, q: ArrayLike) -> tf.Tensor:
        self._chains.warn_if_empty(self._model)
        levels = as_probabilities(q, "q")
        points = as_points(X, self.pattern.dim, "X")
        # Each draw is given one of the residual's quantiles, so that the answer is not random.
        scores = residual_scores(len(self._states()))
        num_chunks = max(math.ceil(len(scores) * len(points) / _FLOATS_FOR_QUANTILES), 1)
        quantiles = []
        for chunk in np.array_split(points, num_chunks):
            roots = zip(self._root_moments([chunk]), scores, strict=True)
            rates = [(mean + score * std).numpy() ** 2 for ((mean, std),), score in roots]
            quantiles.append(np.quantile(rates, levels, axis=0, overwrite_input=True))
        return tf.constant(np.concatenate(quantiles, axis=1)[..., None])

    def probability_above(self, X: Array | tf.Tensor, threshold: Array) -> tf.Tensor:
        self._chains.warn_if_empty(self._model)
        levels = tf.constant(threshold[:, 0])
        chances = self._average_at(X, lambda offset, m, v: square_exceedance(offset + m, v, levels))
        return chances[:, None]

    def rate_resolution(self) -> Array:
        return self._function.resolution()

    def integrate(self, measure: Measure) -> tf.Tensor:
        self._chains.warn_if_empty(self._model)
        rule = self._function.rule_for(measure)
        return average(self._at_each_draw(lambda f: f.integrated_rate(rule)))[None]

    def intensity_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        self._chains.warn_if_empty(self._model)
        states = self._states()
        chosen = np.resize(rng.permutation(len(states)), num_samples)
        moments = self._root_moments(point_sets, (states[index] for index in chosen))
        # The residual has each draw's variance, and the correlations of the current parameters.
        current = self.conditional()
        residual = Residual(
            current, [marginals.as_points_of(current.factors, X) for X in point_sets]
        )
        for batch_size in residual.batches(num_samples):
            by_set = zip(*(next(moments) for _ in range(batch_size)), strict=True)
            batch = []
            for pairs, noise in zip(by_set, residual(batch_size, rng), strict=True):
                mean, std = map(tf.stack, zip(*pairs, strict=True))
                batch.append(tf.square(mean + std * noise)[..., None])
            yield batch

    def expected_likelihood_terms(
        self, held_out: PointPattern, *, collapsed: bool
    ) -> tuple[tf.Tensor, tf.Tensor]:
        self._chains.warn_if_empty(self._model)
        terms = square_link_terms(self._function, self._model.likelihood, held_out)
        if collapsed:
            return next(self._at_each_draw(terms, [self._states().mean(axis=0)]))
        return average(self._at_each_draw(terms))

    def _states(self) -> Array:
        """Return the unconstrained values [S, size] of the parameters in each draw."""
        return self._chains.view(self._model).states

    def _at_each_draw(
        self, function: Callable[[Posterior], Any], states: Iterable[Array] | None = None
    ) -> Iterator[Any]:
        """Yield a function of `conditional` at each of the `states`, by default at all draws."""
        draws = self._chains.view(self._model)
        evaluate = draws.compile(lambda: function(self.conditional()))
        return map(evaluate, draws.states if states is None else states)

    def _trace_moments(self) -> Callable[..., Any]:
        """Return a compiled function from a state and points to β and the moments of f there."""

        def moments(X: tf.Tensor) -> tuple[tf.Tensor, MeanAndVariance]:
            conditional = self.conditional()
            return conditional.offset, marginals.by_contraction(conditional, X)

        points = tf.TensorSpec([None, self.pattern.dim], tf.float64)
        return self._chains.view(self._model).compile(moments, points)

    def _moments(
        self, point_sets: Sequence[Array], states: Iterable[Array] | None = None
    ) -> Iterator[_Moments]:
        """Yield for each draw its β, and the mean and variance of f at each set of points."""
        if sum(map(len, point_sets)) > _MAX_UNPLANNED_POINTS:
            plans = [self._function.plan_for_prediction(X) for X in point_sets]
            yield from self._at_each_draw(lambda f: (f.offset, [plan(f) for plan in plans]), states)
            return
        evaluate = self._traced.get([self._model], self._trace_moments)
        tensors = [tf.constant(X) for X in point_sets]
        for state in self._states() if states is None else states:
            offsets, pairs = zip(*(evaluate(state, X) for X in tensors), strict=True)
            yield offsets[0], pairs

    def _root_moments(
        self, point_sets: Sequence[Array], states: Iterable[Array] | None = None
    ) -> Iterator[list[tuple[tf.Tensor, tf.Tensor]]]:
        """Yield for each draw the mean and standard deviation of f + β at each set of points."""
        for offset, pairs in self._moments(point_sets, states):
            yield [(mean + offset, tf.sqrt(variance)) for mean, variance in pairs]

    def _average_at(
        self, X: ArrayLike, function: Callable[[tf.Tensor, tf.Tensor, tf.Tensor], Any]
    ) -> Any:
        """Return the average over the draws of a function of β and the moments of f at `X`."""
        moments = self._moments([as_points(X, self.pattern.dim, "X")])
        return average(function(offset, *pair) for offset, (pair,) in moments)
