"""The base of the models of many types of event."""

import abc
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import Module
from gpflow.base import MeanAndVariance
from gpflow.functions import Zero

from .._core.checks import Array, as_floats
from .._core.graphs import no_autograph
from ..domains.cells import Cells
from ..domains.measure import Measure
from ..patterns.per_type import Types, is_per_type
from .base import CoxProcess
from .rate_posterior import CELLS_FOR_EVENTS, RatePosterior

_FLOATS_FOR_EVENTS = 2**24


class MultiTypeProcess(CoxProcess):
    """
    A Cox process for each of P types, whose rates depend on the same L latent functions.

    Predictions have a column for each type, in the order of `types`. `predict_f` has one for each
    latent function.

    :ivar events: those of all types [N, D], one type after another.
    :ivar event_types: the position of each one's type, [N].
    """

    def _hold(
        self,
        types: Types,
        events: Sequence[Array] | None,
        measures: Sequence[Measure],
        num_observations: int,
    ) -> None:
        """Keep the data. Types with the same exposure have the very same measure."""
        Module.__init__(self)
        self._types, self._num_types = types, len(types.names)
        self.mean_function, self.num_observations = Zero(), num_observations
        first, self._has_events = measures[0], events is not None
        self._measures = tuple(measures)
        self._measure = first if all(m is first for m in measures) else Measure(first.domain)
        events = events or [np.zeros((0, first.domain.dim))] * len(measures)
        self.events = np.concatenate(events)
        self.event_types = np.repeat(np.arange(len(events)), [len(own) for own in events])
        self.events.flags.writeable = self.event_types.flags.writeable = False

    @property
    def types(self) -> tuple[Hashable, ...]:
        """The keys of the dict that the model was built from, or the positions in the list."""
        return self._types.names

    @abc.abstractmethod
    def _latent_moments(self, X: Any, full_cov: bool) -> MeanAndVariance:
        """The mean [N, L], and the variance [N, L] or covariance [L, N, N]."""

    @abc.abstractmethod
    def of_type(self, name: Hashable) -> RatePosterior:
        """One of `types` alone, which answers the calls of a model of one type."""

    def _as_offsets(self, offset: Any) -> Array | None:
        if offset is None:
            return None
        if is_per_type(offset):
            offset = [own for _, own in self._types.unpack(offset, "offset")]
        values = as_floats(offset, "offset")
        if values.shape not in ((), (self._num_types,)) or not np.isfinite(values).all():
            raise ValueError(
                f"`offset` must be one finite number, or one for each of the {self._num_types} "
                f"types; got {offset!r}."
            )
        return np.broadcast_to(values, self._num_types)

    @no_autograph
    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """The mean [N, L] of the latent functions, and their variance in GPflow's shapes."""
        mean, variance = self._latent_moments(self._as_locations(Xnew, "X"), full_cov)
        if not full_output_cov:
            return mean, variance
        if not full_cov:
            return mean, tf.linalg.diag(variance)
        return mean, tf.transpose(tf.linalg.diag(tf.transpose(variance, [1, 2, 0])), [0, 2, 1, 3])

    def predict_type_probabilities(self, X: Any) -> tf.Tensor:
        """Each type's share [N, P] of the mean rate: the chance that an event at `X` is of it."""
        rates = self.predict_intensity(X)
        # Types whose mean is infinite share all of it.
        endless = tf.math.is_inf(rates)
        rates = tf.where(tf.reduce_any(endless, 1, True), tf.cast(endless, tf.float64), rates)
        return tf.math.divide_no_nan(rates, tf.reduce_sum(rates, axis=1, keepdims=True))

    def _for_each_type(self, measure: Measure) -> list[Measure | None]:
        """A region with each type's exposure, or None where that vanishes."""
        if self._measure is self._measures[0]:
            return [measure] * self._num_types
        return [own.over(measure.domain) for own in self._measures]

    def _masses(self, cells: Cells) -> Array:
        if self._measure is self._measures[0]:
            return super()._masses(cells)
        masses = np.zeros((len(cells.masses), self._num_types))
        for column, measure in zip(masses.T, self._for_each_type(cells.measure), strict=True):
            if measure is not None:
                own = Cells(measure, cells.edges)
                column[:] = own.spread(own.masses)[cells.kept]
        return masses

    def _labelled(self, events: Any, measure: Measure) -> tuple[Array, Array, float]:
        checked, log_exposure = [], 0.0
        entries = self._types.unpack(events, "events")
        for (name, given), own in zip(entries, self._for_each_type(measure), strict=True):
            checked.append(points := self._found_in(own or measure, given, name))
            if own is None and len(points):
                raise ValueError(
                    f"`{name}` has {len(points)} events, but the `exposure` of that type is 0 all "
                    "over `region`. Check both."
                )
            log_exposure += (own or measure).log_exposure(points)
        types = np.repeat(np.arange(len(checked)), [len(points) for points in checked])
        return np.concatenate(checked), types, log_exposure

    def _simulate(self, measure: Measure | None, repeats: int, rng: np.random.Generator) -> Any:
        patterns = [np.zeros((0, self.domain.dim))] * self._num_types
        if measure is not None:
            most = min(CELLS_FOR_EVENTS, _FLOATS_FOR_EVENTS // self._num_types)
            cells = self._cells(measure, most, fineness=3)
            ((rates,),) = self._draws([cells.centres], 1, rng)
            for p, own in enumerate(self._for_each_type(measure)):
                if own is not None:
                    seen = cells if own is measure else Cells(own, cells.edges)
                    own_rates = cells.spread(rates[0, :, p])[seen.kept]
                    patterns[p] = seen.scatter(repeats * own_rates, rng)
        return self._types.pack(patterns)
