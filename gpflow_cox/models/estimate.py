"""What any estimate of a rate answers, with a posterior or without."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from .._core.checks import Array, as_count, as_number, as_points
from ..domains import Domain, Raster
from ..domains.cells import Cells, fitting_shape
from ..domains.measure import Measure, wrap_into

_FLOATS_PER_CHUNK = 2**23


def of_own_types(values: tf.Tensor, types: Array) -> tf.Tensor:
    """From values [..., N, P] at events, those [..., N] of each event's own type."""
    *batch, count, width = values.shape
    flat = tf.reshape(values, [*batch, count * width])
    return tf.gather(flat, width * np.arange(count) + types, axis=-1)


class HeldOut(NamedTuple):
    """
    Held-out events, with log-likelihood constant + Σ log λ(event) − scale · ∫ λ d(measure).

    :ivar types: each event's column of the predictions, [N].
    """

    events: Array
    types: Array
    measure: Measure
    constant: float
    scale: float

    def sum_at_events(self, function: Callable[[Array], tf.Tensor]) -> tf.Tensor:
        """The sum of each event's own column of `function`, which takes [n, D] to [n, P]."""
        size = max(_FLOATS_PER_CHUNK // (1 + self.types.max(initial=0)), 1)
        chunks = (slice(start, start + size) for start in range(0, max(len(self.types), 1), size))
        own = [of_own_types(function(self.events[rows]), self.types[rows]) for rows in chunks]
        return tf.reduce_sum(tf.concat(own, 0))


class RateEstimate(abc.ABC):
    """
    Rates are events per unit volume per observation, in the units of the coordinates and per unit
    of exposure. Counts and events include the exposure. P is the number of event types.

    A `region` is any domain with the same axes. What lies outside the domain's polygons and sites
    is left out of it, but it may reach past the ends of a box, as into the future.

    :ivar events: the events [N, D], pooled over the observations.
    :ivar num_observations: how many times the window was observed.
    """

    events: Array
    num_observations: int
    _measure: Measure
    _num_types = 1
    _has_events = True  # False if only counts were given, and `events` is empty.
    _num_elsewhere = 0  # The events that other workers hold.

    @property
    def domain(self) -> Domain:
        """The window in which the events were observed."""
        return self._measure.domain

    @property
    def exposure(self) -> Raster | None:
        """The known multiplier of the rate, if there is one."""
        return self._measure.exposure

    @abc.abstractmethod
    def predict_intensity(self, X: Any) -> tf.Tensor:
        """The rate at `X` [N, D], as [N, P]: its posterior mean, where there is a posterior."""

    @abc.abstractmethod
    def _integral(self, measure: Measure) -> tf.Tensor:
        """That of `predict_intensity`, [P]."""

    @abc.abstractmethod
    def _resolution(self) -> Array:
        """How many cells on each axis of the domain's bounding box resolve the rate, [D]."""

    def expected_count(self, region: Domain | None = None) -> tf.Tensor:
        """The expected number of events in one observation of `region` or the domain, [P]."""
        measure = self._measure.over(region)
        return self._integral(measure) if measure else tf.zeros_like(self._integral(self._measure))

    def _fine_shape(self, measure: Measure, most: int, fineness: float = 1.0) -> list[int]:
        share = measure.bounds.extent / self._measure.bounds.extent
        return fitting_shape(measure, fineness * np.maximum(self._resolution() * share, 16), most)

    def _cells(self, measure: Measure, most: int, fineness: float = 1.0) -> Cells:
        """Up to about `most` cells that resolve the rate, `fineness` times over on each axis."""
        return Cells(measure, self._fine_shape(measure, most, fineness))

    def _subdivide(self, cells: Cells, most: int) -> Cells:
        """Up to about `most` cells that resolve the rate, each within one of these equal ones."""
        wanted = self._fine_shape(cells.measure, most, fineness=2)
        parts = np.ceil(np.divide(wanted, cells.kept.shape)).astype(int)
        return Cells(cells.measure, (parts * cells.kept.shape).tolist())

    def _searched(self, region: Any) -> Measure:
        """The measure of a `region` in which events were looked for."""
        if (measure := self._measure.over(region)) is None:
            raise ValueError(
                "No event can be observed in `region`: it lies outside the domain, or the exposure "
                "is 0 there. Check its units."
            )
        return measure

    def _found_in(self, measure: Measure, events: Any, name: str = "events") -> Array:
        """Checked events, moved by whole periods into a region that crosses a seam."""
        events = as_points(events, self.domain.dim, name)
        if measure.domain is not self.domain:
            events = wrap_into(events, measure.bounds, self._measure.bounds)
        return measure.as_events(events, name)

    def _held_out(self, events: Any, region: Any, ratio: Any, num_observations: Any) -> HeldOut:
        ratio = as_number(ratio, "ratio", positive=True)
        scale = ratio * as_count(num_observations, "num_observations")
        events, types, log_exposure = self._labelled(events, measure := self._searched(region))
        return HeldOut(events, types, measure, log_exposure + len(events) * math.log(ratio), scale)

    def _labelled(self, events: Any, measure: Measure) -> tuple[Array, Array, float]:
        """A user's events [N, D], their types [N], and the sum of their log exposures."""
        events = self._found_in(measure, events)
        return events, np.zeros(len(events), int), measure.log_exposure(events)
