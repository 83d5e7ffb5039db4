"""The base of the models of many types of event."""

import abc
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import Module
from gpflow.base import MeanAndVariance
from gpflow.functions import Zero
from gpflow.kernels import Kernel, MultioutputKernel, SeparateIndependent
from gpflow.utilities import deepcopy

from .._checks import Array, as_count
from .._per_type import Types
from ..domains._cells import Cells
from ..domains._measure import Measure
from ..likelihoods._mixture import Mixture
from ._mixed_rates import Latents, MixedRates, OneType
from .base import CoxProcess
from .rate_posterior import CELLS_FOR_EVENTS, no_autograph

_FLOATS_FOR_EVENTS = 2**24


def count_latent(given: Any, kernel: Any, name: str) -> int | None:
    """How many latent functions the argument `name` or a list of kernels asks for, if either."""
    count = None if given is None else as_count(given, name)
    if isinstance(kernel, SeparateIndependent):
        kernel = list(kernel.kernels)
    if not isinstance(kernel, list | tuple):
        return count
    if not kernel or count not in (None, len(kernel)):
        raise ValueError(
            f"`kernel` lists {len(kernel)} kernels, but `{name}` asks for {count or 'at least 1'}. "
            "Give one for each latent function, or a single kernel to be copied for each."
        )
    return len(kernel)


def kernel_for_each(kernel: Any, count: int, name: str = "kernel") -> list[Any]:
    """A user's list of kernels, or one kernel followed by copies, or None for each."""
    if isinstance(kernel, SeparateIndependent):
        kernel = list(kernel.kernels)
    kernels = list(kernel) if isinstance(kernel, list | tuple) else [kernel]
    for own in kernels:
        if not isinstance(own, Kernel | None) or isinstance(own, MultioutputKernel):
            raise TypeError(
                f"`{name}` must be a single-output GPflow kernel, or a list of one for each latent "
                f"function, not {type(own).__name__}. To share one, repeat it in the list."
            )
    return kernels + [kernel and deepcopy(kernel) for _ in range(count - len(kernels))]


class MultiTypeProcess(MixedRates, CoxProcess):
    """
    A Cox process for each of P types, whose rates mix the same L latent functions.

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

    def _use_kernels(self, kernels: Sequence[Kernel]) -> None:
        self.kernel, self.num_latent_gps = SeparateIndependent(kernels), len(kernels)

    @property
    def types(self) -> tuple[Hashable, ...]:
        """The keys of the dict that the model was built from, or the positions in the list."""
        return self._types.names

    @property
    @abc.abstractmethod
    def likelihood(self) -> Any:  # type: ignore[override]
        """The mixture of the latent functions, with the weights' posterior as it is now."""

    @abc.abstractmethod
    def _latent_moments(self, X: Any, full_cov: bool) -> MeanAndVariance:
        """The mean [N, L], and the variance [N, L] or covariance [L, N, N]."""

    @abc.abstractmethod
    def _latents(self, X: Any, mixture: Any, *, collapsed: bool = False) -> Latents:
        """What the rates at checked points are mixed from."""

    @abc.abstractmethod
    def _latent_draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        """Batches of joint draws of those values, with [S, N, L] for each set of points."""

    @abc.abstractmethod
    def _integrate(self, measure: Measure, mixture: Any, *, collapsed: bool) -> tf.Tensor:
        """The integral [P] of a mixture's mean rates."""

    @abc.abstractmethod
    def _readable(self, mixture: Any) -> tf.Tensor:
        """A mixture's mean weights [P, L], on the scale that `weights` describes."""

    def _multiplier(self, X: Array, mixture: Any) -> Any:
        """That of `_latents` alone."""
        return 1.0

    def _parts(self) -> tuple["MultiTypeProcess", Mixture]:
        return self, self.likelihood

    def of_type(self, name: Hashable) -> OneType:
        """One of `types` alone, which answers the calls of a model of one type."""
        index = self._types.position(name, "name")
        return OneType(
            self,
            lambda: self.likelihood._take([index]),
            self.events[self.event_types == index] if self._has_events else None,
            self._measures[index],
            self.num_observations,
        )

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

    def _integral(self, measure: Measure, *, collapsed: bool = False) -> tf.Tensor:
        if self._measure is self._measures[0]:
            return super()._integral(measure, collapsed=collapsed)
        mixture = self.likelihood
        parts = [
            self._integrate(own, mixture._take([p]), collapsed=collapsed) if own else np.zeros(1)
            for p, own in enumerate(self._for_each_type(measure))
        ]
        return tf.concat(parts, 0)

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
