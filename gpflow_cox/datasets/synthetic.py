"""The three test intensities of Adams, Murray and MacKay (2009)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.checks import Array, ArrayLike, as_points
from ..domains import Box, Domain
from ..evaluation import simulate


@dataclass(frozen=True)
class KnownIntensity:
    """
    A rate that can be evaluated and simulated.

    For example:

    >>> ramp = gc.datasets.KnownIntensity(lambda X: 2 * X[:, 0], gc.Box(0, 5), max_rate=10)
    >>> ramp([1, 4]).tolist()
    [[2.0], [8.0]]

    :ivar function: a function from points [N, D] to rates [N].
    :ivar domain: where the rate is defined.
    :ivar max_rate: a value that the rate never exceeds there.
    """

    function: Callable[[Array], Array]
    domain: Domain
    max_rate: float

    def __call__(self, X: ArrayLike) -> Array:
        """Return the rate [N, 1] at points [N, D]."""
        return np.reshape(self.function(as_points(X, self.domain.dim, "X")), (-1, 1))

    def simulate(self, num_observations: int = 1, *, seed: int | None = None) -> Array:
        """Return the events [N, D] of `num_observations` independent patterns, pooled."""
        return simulate(
            self.function,
            self.domain,
            max_rate=self.max_rate,
            num_observations=num_observations,
            seed=seed,
        )


def _decay_and_bump(X: Array) -> Array:
    return 2 * np.exp(-X[:, 0] / 15) + np.exp(-(((X[:, 0] - 25) / 10) ** 2))


def _chirp(X: Array) -> Array:
    return 5 * np.sin(X[:, 0] ** 2) + 6


def _piecewise_linear(X: Array) -> Array:
    return np.interp(X[:, 0], [0, 25, 50, 75, 100], [2, 3, 1, 2.5, 3])


_ADAMS = {
    1: KnownIntensity(_decay_and_bump, Box([0], [50]), 2.01),
    2: KnownIntensity(_chirp, Box([0], [5]), 11.0),
    3: KnownIntensity(_piecewise_linear, Box([0], [100]), 3.0),
}


def adams(number: int) -> KnownIntensity:
    """
    Return one of the test intensities of Adams, Murray and MacKay (2009).

    >>> truth = gc.datasets.adams(2)
    >>> truth([0.0]).tolist()
    [[6.0]]
    >>> events = truth.simulate(seed=0)
    >>> bool(truth.domain.contains(events).all())
    True

    :param number: 1 for a decay with a bump, 2 for a chirp, or 3 for a piecewise linear rate.
    """
    if number not in _ADAMS:
        raise ValueError(f"`number` must be 1, 2 or 3; got {number!r}.")
    return _ADAMS[number]
