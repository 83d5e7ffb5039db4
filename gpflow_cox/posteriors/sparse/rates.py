"""The posterior over a rate that is a known function of f + β, on inducing variables."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance

from ..._core.checks import Array, ArrayLike, as_probabilities
from ...domains.measure import Measure
from ...likelihoods.logistic import expected_sigmoid
from ...likelihoods.poisson_process import SquareLinkPoissonProcess
from ...patterns.pattern import PointPattern
from ..base import DrawBatches, RatePosterior
from . import draws, marginals
from .function import SparseFunction
from .gaussian import Posterior
from .integration import MidpointRule
from .lattice import node_shape

# How many times more nodes a prediction has than the bound.
_PREDICTION_FINENESS = 4


class SparseModel(Protocol):
    """What the views here read of a model."""

    pattern: PointPattern
    likelihood: Any

    def latent_function(self) -> SparseFunction:
        """Return the view of f + β."""

    def predict_f(self, Xnew: ArrayLike) -> MeanAndVariance:
        """Return the mean and variance [N, 1] of f."""


class SparseRates(RatePosterior):
    """The rate (f + β)², whose integrals have closed forms."""

    def __init__(self, model: SparseModel) -> None:
        self.pattern = model.pattern
        self._source = model

    @property
    def _model(self) -> SparseModel:
        """The model that is read. A topic of `LPPA` is its own view, and overrides this."""
        return self._source

    def predict_intensity(self, X: ArrayLike) -> tf.Tensor:
        mean, variance = self._model.predict_f(X)
        return self._model.likelihood.expected_rate(mean, variance)

    def predict_intensity_quantiles(self, X: ArrayLike, q: ArrayLike) -> tf.Tensor:
        levels = as_probabilities(q, "q")
        mean, variance = self._model.predict_f(X)
        return self._model.likelihood.rate_quantiles(mean, variance, levels)

    def probability_above(self, X: Array | tf.Tensor, threshold: Array) -> tf.Tensor:
        mean, variance = self._model.predict_f(X)
        return self._model.likelihood.rate_exceedance(mean, variance, threshold)

    def rate_resolution(self) -> Array:
        return self._model.latent_function().resolution()

    def integrate(self, measure: Measure) -> tf.Tensor:
        function = self._model.latent_function()
        return function.posterior().integrated_rate(function.rule_for(measure))[None]

    def intensity_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        posterior = self._model.latent_function().posterior()
        for batch in draws.draw(posterior, point_sets, num_samples, rng):
            yield [self._model.likelihood.rate(values[..., None]) for values in batch]

    def expected_likelihood_terms(
        self, held_out: PointPattern, *, collapsed: bool
    ) -> tuple[tf.Tensor, tf.Tensor]:
        function = self._model.latent_function()
        terms = square_link_terms(function, self._model.likelihood, held_out)
        return terms(function.posterior(collapsed=collapsed))


def square_link_terms(
    function: SparseFunction, likelihood: SquareLinkPoissonProcess, held_out: PointPattern
) -> Callable[[Posterior], tuple[tf.Tensor, tf.Tensor]]:
    """Return the function from a posterior to E[Σ log λ(event)] and E[∫ λ] for a pattern."""
    at_events = function.plan_for_prediction(held_out.events)
    rule = function.rule_for(held_out.measure)

    def terms(posterior: Posterior) -> tuple[tf.Tensor, tf.Tensor]:
        log_rates = likelihood.expected_log_rate(*at_events(posterior))
        return tf.reduce_sum(log_rates), posterior.integrated_rate(rule)

    return terms


class SigmoidRates(SparseRates):
    """
    The rate λ* σ(f + β), which is integrated on nodes.

    :param num_nodes: the model's argument of this name.
    """

    def __init__(self, model: SparseModel, num_nodes: int | None) -> None:
        super().__init__(model)
        self._num_nodes = num_nodes

    def sigmoid_integral(self, posterior: Posterior, measure: Measure) -> tf.Tensor:
        """Return E[∫ σ(f + β)], on finer nodes than those of the bound."""
        box = self.pattern.measure.bounds
        shape = node_shape(posterior.factors, box, self._num_nodes, _PREDICTION_FINENESS)
        # A region that is longer than the domain gets more nodes, and a shorter one as many.
        shape *= np.clip(measure.bounds.extent / box.extent, 1, _PREDICTION_FINENESS)
        rule = MidpointRule(posterior.factors, measure, whole_shape(shape))
        return rule.integrate(expected_sigmoid(*logits_at_nodes(posterior, rule)))

    def integrate(self, measure: Measure) -> tf.Tensor:
        posterior = self._model.latent_function().posterior()
        return self._model.likelihood.max_rate * self.sigmoid_integral(posterior, measure)[None]

    def intensity_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        likelihood = self._model.likelihood
        posterior = self._model.latent_function().posterior()
        for batch in draws.draw(posterior, point_sets, num_samples, rng):
            # Each draw has its own λ*, which is given relative to its posterior mean.
            ratios = likelihood.relative_quantiles(rng.random((len(batch[0]), 1, 1)))
            yield [likelihood.rate(values[..., None]) * ratios for values in batch]

    def expected_likelihood_terms(
        self, held_out: PointPattern, *, collapsed: bool
    ) -> tuple[tf.Tensor, tf.Tensor]:
        likelihood = self._model.likelihood
        function = self._model.latent_function()
        posterior = function.posterior(collapsed=collapsed)
        mean, variance = function.plan_for_prediction(held_out.events)(posterior)
        log_rates = likelihood.expected_log_rate(mean, variance)
        integral = likelihood.max_rate * self.sigmoid_integral(posterior, held_out.measure)
        return tf.reduce_sum(log_rates), integral


def whole_shape(shape: Array) -> list[int]:
    """Return a number of nodes for each axis, rounded to a whole number of at least 1."""
    return np.round(shape).clip(1).astype(int).tolist()


def logits_at_nodes(posterior: Posterior, rule: MidpointRule) -> MeanAndVariance:
    """Return the mean and variance of f + β at the nodes of a rule."""
    mean, variance = marginals.on_lattice(posterior, rule.nodes)
    return mean + posterior.offset, variance
