"""What every observation window offers."""

import abc
from typing import Any

import numpy as np

from .._checks import Array, as_points


class Domain(abc.ABC):
    """The region in which events were looked for. It is a value, and never changes."""

    @property
    @abc.abstractmethod
    def dim(self) -> int:
        """The number of axes."""

    @property
    @abc.abstractmethod
    def volume(self) -> float:
        """Length, area or volume, in the units of the coordinates."""

    @abc.abstractmethod
    def contains(self, X: Any) -> Array:
        """For each row of `X` [N, D], whether it lies in the domain or on its boundary."""


def as_events(events: Any, domain: Domain, name: str = "events") -> Array:
    """`events` as a float64 array [N, D], checked to lie in `domain`."""
    points = as_points(events, domain.dim, name)
    outside = np.flatnonzero(~domain.contains(points))
    if outside.size:
        raise ValueError(
            f"{outside.size} of the {len(points)} rows of `{name}` lie outside the domain "
            f"{domain!r}, such as row {outside[0]}: {points[outside[0]].tolist()}. Enlarge the "
            "domain, check the order of the columns, or select with "
            "events[domain.contains(events)]."
        )
    points.flags.writeable = False
    return points
