"""A rate (f + β)² with a variational posterior: the whole of `VBPP`'s, or a topic of `LPPA`."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import Parameter

from .._core.checks import Array
from ..defaults.pilot import Pilot
from ..domains.measure import Measure
from ..likelihoods import SquareLinkPoissonProcess
from ..parameters import ScaleTransform
from ..posteriors.sparse import draws
from ..posteriors.sparse.basis import Factor
from ..posteriors.sparse.gaussian import Posterior
from ..posteriors.sparse.integration import QuadratureRule
from ._sparse_field import SparseField, field_measure
from .diagnostics import crossing_penalty
from .estimate import HeldOut

_MOST_AXES = 4


def square_link_measure(domain: Any, exposure: Any, model: str) -> Measure:
    """The measure of a user's `domain` and `exposure`, for the model of this name."""
    return field_measure(domain, exposure, model, _MOST_AXES)


class SquareField(SparseField):
    """Its closed-form integrals and its predictions. The objective is its owner's."""

    @property
    def _offset(self) -> Parameter:
        return self.likelihood.offset

    def _link(self, factors: Sequence[Factor], pilot: Pilot) -> tuple[QuadratureRule, float]:
        offset = Parameter(pilot.offset, transform=ScaleTransform(pilot.offset_error, log=False))
        self.likelihood = SquareLinkPoissonProcess(offset)
        rule = QuadratureRule(factors, self._measure, held=True)
        return rule, 4.0 * self.num_observations * self._measure.mass

    def _log_rates(self, mean: tf.Tensor, variance: tf.Tensor, *, penalise: bool) -> tf.Tensor:
        """E log λ from the moments of f, less the penalty on nodal lines if that is asked for."""
        log_rates = self.likelihood.expected_log_rate(mean, variance)
        if penalise:
            return log_rates - crossing_penalty(mean + self.likelihood.offset, variance)
        return log_rates

    def _rule(self, measure: Measure) -> QuadratureRule | None:
        return None if measure is self._measure else QuadratureRule(self._factors(), measure)

    def _integral(self, measure: Measure) -> tf.Tensor:
        return self._posterior().integrated_rate(self._rule(measure))[None]

    def _draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        for batch in draws.draw(self._posterior(), sets, count, rng):
            yield [self.likelihood.rate(values[..., None]) for values in batch]

    def _bound_terms(self, held: HeldOut, *, collapsed: bool) -> tuple[tf.Tensor, tf.Tensor]:
        return self._terms_given(held.events, held.measure)(self._given(collapsed=collapsed))

    def _terms_given(self, events: Array, measure: Measure) -> Callable[[Posterior], Any]:
        at_events, rule = self._marginals_at(events), self._rule(measure)

        def terms(posterior: Posterior) -> tuple[tf.Tensor, tf.Tensor]:
            log_rates = self.likelihood.expected_log_rate(*at_events(posterior))
            return tf.reduce_sum(log_rates), posterior.integrated_rate(rule)

        return terms

    def _spread(self) -> float:
        """The events that the variance of f adds, about evenly wherever the true ones are."""
        return self.num_observations * float(self._posterior().integrated_moments()[1])

    def _clustering(self, spread: float, better_model: str) -> Iterator[str]:
        """The flaw of a fit that spreads so many events, if it is one."""
        count = len(self.events) + self._num_elsewhere
        if spread > max(0.3 * count, 25):
            yield (
                f"The events are too tightly clustered for one lengthscale: the fit spreads about "
                f"{spread:.0f} of the {count} evenly over the domain, so its peaks are "
                f"too low and its empty parts too high. Use gpflow_cox.models.{better_model}."
            )
