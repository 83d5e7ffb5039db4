"""The posterior over the rates of some types, from shared latent functions and their weights."""

import abc
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._core.checks import Array
from ..domains.cells import Cells
from ..domains.measure import Measure
from ..likelihoods.mixture import Mixture
from .estimate import HeldOut
from .rate_posterior import RatePosterior

if TYPE_CHECKING:
    from ._mixed_process import MixedProcess

_FLOATS_PER_BATCH = 2**23


class Latents(NamedTuple):
    """
    The latent means and variances [N, L] behind the rates at some points.

    :ivar multiplier: what the mixture's rates [N, P] are multiplied by there.
    """

    mean: tf.Tensor
    variance: tf.Tensor
    multiplier: Any = np.float64(1)


class MixedRates(RatePosterior):
    """Answers the common interface from a model's latent functions and a mixture of them."""

    @abc.abstractmethod
    def _parts(self) -> tuple["MixedProcess", Mixture]:
        """The model and the mixture, at the current parameters."""

    def _latent_at(self, X: Any, *, collapsed: bool = False) -> tuple[Latents, Mixture]:
        model, mixture = self._parts()
        return model._latents(self._as_locations(X, "X"), mixture, collapsed=collapsed), mixture

    def predict_intensity(self, X: Any) -> tf.Tensor:
        (mean, variance, multiplier), mixture = self._latent_at(X)
        return multiplier * mixture.expected_rate(mean, variance)

    def predict_intensity_quantiles(self, X: Any, q: Any) -> tf.Tensor:
        (mean, variance, multiplier), mixture = self._latent_at(X)
        return multiplier * mixture.rate_quantiles(mean, variance, q)

    def _exceedance(self, X: Any, threshold: Array) -> tf.Tensor:
        (mean, variance, multiplier), mixture = self._latent_at(X)
        return mixture.rate_exceedance(mean, variance, threshold / multiplier)

    def _integral(self, measure: Measure, *, collapsed: bool = False) -> tf.Tensor:
        model, mixture = self._parts()
        return model._integrate(measure, mixture, collapsed=collapsed)

    def _bound_terms(self, held: HeldOut, *, collapsed: bool) -> tuple[tf.Tensor, tf.Tensor]:
        def log_rates(X: Array) -> tf.Tensor:
            (mean, variance, multiplier), mixture = self._latent_at(X, collapsed=collapsed)
            return tf.math.log(multiplier) + mixture.expected_log_rate(mean, variance)

        integral = self._integral(held.measure, collapsed=collapsed)
        return held.sum_at_events(log_rates), tf.reduce_sum(integral)

    def _draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        model, mixture = self._parts()
        multipliers = [model._multiplier(X, mixture) for X in sets]
        size = max(_FLOATS_PER_BATCH // max(self._num_types * sum(map(len, sets)), 1), 1)
        for batch in model._latent_draws(sets, count, rng):
            for start in range(0, len(batch[0]), size):
                values = [own[start : start + size] for own in batch]
                mix = mixture._drawn(len(values[0]), rng)
                yield [factor * mix(own) for factor, own in zip(multipliers, values, strict=True)]


class OneType(MixedRates):
    """
    One type of a model of many, known or new. It answers the calls of a model of one type, so
    `gpflow_cox.evaluation` and `plotting` take it. It follows the model if that is trained on.
    """

    def __init__(
        self,
        model: "MixedProcess",
        mixture: Callable[[], Mixture],
        events: Array | None,
        measure: Measure,
        num_observations: int,
    ) -> None:
        self._model, self._mixture, self._measure = model, mixture, measure
        self._has_events, self.num_observations = events is not None, num_observations
        self.events = np.zeros((0, model.domain.dim)) if events is None else events

    def _parts(self) -> tuple["MixedProcess", Mixture]:
        return self._model, self._mixture()

    @property
    def weights(self) -> tf.Tensor:
        """Its row [L] of the model's `weights`."""
        return self._model._readable(self._mixture())[0]

    def _resolution(self) -> Array:
        return self._model._resolution()

    def _cells(self, measure: Measure, most: int, fineness: float = 1.0) -> Cells:
        return self._model._cells(measure, most, fineness)

    def _subdivide(self, cells: Cells, most: int) -> Cells:
        return self._model._subdivide(cells, most)


def side_by_side(streams: Sequence[Iterator[list[tf.Tensor]]]) -> Iterator[list[tf.Tensor]]:
    """Batches of draws [S, N, L] for each set of points, from L streams of batches [S_l, N]."""
    held = [next(stream, None) for stream in streams]
    while batches := [batch for batch in held if batch is not None]:
        size = min(len(batch[0]) for batch in batches)
        yield [tf.stack([x[:size] for x in own], axis=2) for own in zip(*batches, strict=True)]
        held = [
            [x[size:] for x in batch] if len(batch[0]) > size else next(stream, None)
            for batch, stream in zip(batches, streams, strict=True)
        ]
