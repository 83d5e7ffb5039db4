"""Products of domains, such as a polygon and a span of time."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.checks import Array, as_points
from .base import Domain
from .box import Box, join


class Product(Domain):
    """Every combination of one point from each of several domains. Make one with `a * b`."""

    def __init__(self, factors: Sequence[Domain]) -> None:
        self._factors = tuple(factors)

    @property
    def factors(self) -> tuple[Domain, ...]:
        """The domains, in the order of their axes. Neighbouring boxes are joined."""
        return self._factors

    @property
    def bounds(self) -> Box:
        return join([factor.bounds for factor in self._factors])

    @property
    def volume(self) -> float:
        return math.prod(factor.volume for factor in self._factors)

    def contains(self, X: Any) -> Array:
        points = as_points(X, self.dim, "X")
        return np.all([part.contains(points[:, axes]) for axes, part in self.parts()], axis=0)

    def parts(self) -> list[tuple[slice, Domain]]:
        ends = np.cumsum([factor.dim for factor in self._factors]).tolist()
        return [(slice(end - f.dim, end), f) for end, f in zip(ends, self._factors, strict=True)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Product) and self._factors == other._factors

    def __hash__(self) -> int:
        return hash(self._factors)

    def __repr__(self) -> str:
        return " * ".join(map(repr, self._factors))


def multiply(domains: Sequence[Domain]) -> Domain:
    """The product in its simplest form, which is a box if all the domains are."""
    factors: list[Domain] = []
    for _, part in (pair for domain in domains for pair in domain.parts()):
        if factors and isinstance(last := factors[-1], Box) and isinstance(part, Box):
            factors[-1] = join([last, part])
        else:
            factors.append(part)
    return Product(factors) if len(factors) > 1 else factors[0]
