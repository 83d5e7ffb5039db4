"""The base of the models whose rates mix latent functions with uncertain weights."""

import abc
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel, MultioutputKernel, SeparateIndependent
from gpflow.utilities import deepcopy

from .._core.checks import Array, as_count
from ..domains.measure import Measure
from ..likelihoods.mixture import Mixture
from ._mixed_rates import Latents, MixedRates, OneType
from .multitype import MultiTypeProcess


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


class MixedProcess(MixedRates, MultiTypeProcess):
    """Answers the common interface from its latent functions and its `likelihood`."""

    def _use_kernels(self, kernels: Sequence[Kernel]) -> None:
        self.kernel, self.num_latent_gps = SeparateIndependent(kernels), len(kernels)

    @property
    @abc.abstractmethod
    def likelihood(self) -> Any:  # type: ignore[override]
        """The mixture of the latent functions, with the weights' posterior as it is now."""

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

    def _parts(self) -> tuple["MixedProcess", Mixture]:
        return self, self.likelihood

    def of_type(self, name: Hashable) -> OneType:
        index = self._types.position(name, "name")
        one = OneType(
            self,
            lambda: self.likelihood._take([index]),
            self.events[self.event_types == index] if self._has_events else None,
            self._measures[index],
            self.num_observations,
        )
        one._num_elsewhere = self._num_elsewhere
        return one

    def _integral(self, measure: Measure, *, collapsed: bool = False) -> tf.Tensor:
        if self._measure is self._measures[0]:
            return super()._integral(measure, collapsed=collapsed)
        mixture = self.likelihood
        parts = [
            self._integrate(own, mixture._take([p]), collapsed=collapsed) if own else np.zeros(1)
            for p, own in enumerate(self._for_each_type(measure))
        ]
        return tf.concat(parts, 0)
