"""
The interface of observation windows, with boxes and products.

The three classes share a module because they need each other: every domain has a `Box` as its
bounds, and any two domains multiply to a `Product`.
"""

import abc
import copy
import math
from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import pyproj

from .._core.checks import Array, ArrayLike, as_floats, as_points
from .axes import EAST, NORTH, Axis
from .crs import DEGREES

_Self = TypeVar("_Self", bound="Domain")


class Domain(abc.ABC):
    """
    The region in which events were looked for. It is a value, and never changes.

    `a * b` is the domain with the axes of `a` followed by those of `b`.
    """

    # What an error advises for events outside the domain. "{window}" is the user's name for it.
    cure_for_outside = "enlarge the {window}"
    _axes: tuple[Axis | None, ...] = ()

    @property
    @abc.abstractmethod
    def bounds(self) -> "Box":
        """The smallest box that holds the domain, with the same periodic axes."""

    @property
    def dim(self) -> int:
        """The number of axes, D."""
        return self.bounds.dim

    @property
    @abc.abstractmethod
    def volume(self) -> float:
        """The length, area or volume, in the units of the coordinates. A site counts as 1."""

    @abc.abstractmethod
    def contains(self, X: ArrayLike) -> Array:
        """Return whether each of the points [N, D] lies in the domain or on its boundary, [N]."""

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The name and unit of each axis. They play no part in comparing domains."""
        return tuple(axis or Axis(f"x{index}") for index, axis in enumerate(self.given_axes))

    @property
    def given_axes(self) -> tuple[Axis | None, ...]:
        """The axes that were given to `with_axes`, with None for each that has no name."""
        return self._axes or (None,) * self.dim

    @property
    def crs(self) -> pyproj.CRS | None:
        """The coordinate system of the first two axes, if they are known to be x and y on a map."""
        if self.dim < 2:
            return None
        x, y = self.axes[:2]
        if x.projection and y.projection:
            return x.projection.crs
        if (x.unit, y.unit) == (EAST, NORTH):
            return pyproj.CRS(x.crs or DEGREES)
        return pyproj.CRS(x.crs) if x.crs and y.crs and x.unit != NORTH else None

    def with_axes(self: _Self, axes: Sequence[Axis | str | None]) -> _Self:
        """
        Return the same domain with named axes, which plots and files show.

        >>> gc.Box([0, 0], [5, 30]).with_axes(["depth", gc.Axis("time", "day")]).axes[1].unit
        'day'

        :param axes: a name, an `Axis` or None for each axis.
        """
        given = [axes] if isinstance(axes, Axis | str) else list(axes)
        if len(given) != self.dim or not all(isinstance(axis, Axis | str | None) for axis in given):
            raise ValueError(
                f"`axes` must hold a name or a gpflow_cox.Axis for each of the {self.dim} axes; "
                f"got {axes!r}."
            )
        labelled = copy.copy(self)
        labelled._axes = tuple(Axis(axis) if isinstance(axis, str) else axis for axis in given)
        return labelled

    def parts(self) -> list[tuple[slice, "Domain"]]:
        """Return the domains of which this is the product, each after the slice of its axes."""
        return [(slice(0, self.dim), self)]

    def __mul__(self, other: "Domain") -> "Domain":
        if not isinstance(other, Domain):
            return NotImplemented
        return multiply([self, other]).with_axes(self.given_axes + other.given_axes)


class Box(Domain):
    """
    An interval, rectangle or higher-dimensional box, boundary included.

    For example, a rectangle, and the same rectangle at each hour of the day:

    >>> field = gc.Box([0, 0], [10, 5])
    >>> field.volume
    50.0
    >>> field.contains([[1, 2], [11, 2]]).tolist()
    [True, False]
    >>> field * gc.Box(0, 24, periodic=[0])
    Box([0.0, 0.0, 0.0], [10.0, 5.0, 24.0], periodic=[2])

    :param lower: the smallest coordinate on each axis.
    :param upper: the largest coordinate on each axis.
    :param periodic: the indices of the axes whose two ends are the same place, as for time of day.
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike, periodic: Sequence[int] = ()) -> None:
        self._lower = _as_corner(lower, "lower")
        self._upper = _as_corner(upper, "upper")
        if len(self._lower) != len(self._upper):
            raise ValueError(
                f"`lower` has {len(self._lower)} entries and `upper` has {len(self._upper)}. "
                "Give both one entry for each axis."
            )
        for axis, (low, high) in enumerate(zip(self._lower, self._upper, strict=True)):
            if low >= high:
                raise ValueError(
                    f"The box is {'empty' if low == high else 'inverted'} on axis {axis}: `lower` "
                    f"is {low} and `upper` is {high}. `lower` must be below `upper` on every "
                    "axis, as in Box([x_min, y_min], [x_max, y_max])."
                )
        axes = np.atleast_1d(periodic)
        if axes.size and (axes.dtype.kind not in "iu" or not np.isin(axes, range(self.dim)).all()):
            raise ValueError(
                f"`periodic` must list indices of axes, from 0 to {self.dim - 1}; got {periodic!r}."
            )
        self._periodic = tuple(np.unique(axes).tolist())

    @property
    def lower(self) -> Array:
        """The smallest coordinate on each axis, [D]."""
        return np.array(self._lower)

    @property
    def upper(self) -> Array:
        """The largest coordinate on each axis, [D]."""
        return np.array(self._upper)

    @property
    def extent(self) -> Array:
        """The length of each axis, [D]."""
        return self.upper - self.lower

    @property
    def periodic(self) -> tuple[int, ...]:
        """The indices of the axes that wrap."""
        return self._periodic

    @property
    def bounds(self) -> "Box":
        return self

    @property
    def dim(self) -> int:
        return len(self._lower)

    @property
    def volume(self) -> float:
        return float(np.prod(self.extent))

    def contains(self, X: ArrayLike) -> Array:
        points = as_points(X, self.dim, "X")
        return np.all((points >= self.lower) & (points <= self.upper), axis=1)

    def _key(self) -> tuple[tuple[float, ...], ...]:
        return self._lower, self._upper, self._periodic

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Box) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        periodic = f", periodic={list(self.periodic)}" if self.periodic else ""
        return f"Box({list(self._lower)}, {list(self._upper)}{periodic})"


class Product(Domain):
    """
    Every combination of one point from each of several domains. Make one with `a * b`.

    For example, three stations over ten days:

    >>> domain = gc.Sites([[0, 0], [1, 0], [0, 2]]) * gc.Box(0, 10)
    >>> domain.dim, domain.volume
    (3, 30.0)

    :param factors: the domains, in the order of their axes.
    """

    def __init__(self, factors: Sequence[Domain]) -> None:
        self._factors = tuple(factors)

    @property
    def factors(self) -> tuple[Domain, ...]:
        """The domains, in the order of their axes. Neighbouring boxes are joined."""
        return self._factors

    @property
    def bounds(self) -> Box:
        return _join_boxes([factor.bounds for factor in self._factors])

    @property
    def volume(self) -> float:
        return math.prod(factor.volume for factor in self._factors)

    def contains(self, X: ArrayLike) -> Array:
        points = as_points(X, self.dim, "X")
        return np.all([part.contains(points[:, axes]) for axes, part in self.parts()], axis=0)

    def parts(self) -> list[tuple[slice, Domain]]:
        parts = []
        start = 0
        for factor in self._factors:
            parts.append((slice(start, start + factor.dim), factor))
            start += factor.dim
        return parts

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Product) and self.factors == other.factors

    def __hash__(self) -> int:
        return hash(self._factors)

    def __repr__(self) -> str:
        return " * ".join(map(repr, self._factors))


def multiply(domains: Sequence[Domain]) -> Domain:
    """Return the product of domains in its simplest form, which is a box if they all are."""
    factors: list[Domain] = []
    for domain in domains:
        for _, part in domain.parts():
            if factors and isinstance(factors[-1], Box) and isinstance(part, Box):
                factors[-1] = _join_boxes([factors[-1], part])
            else:
                factors.append(part)
    return Product(factors) if len(factors) > 1 else factors[0]


def as_domain(value: object, name: str) -> Domain:
    """Return a user's argument, checked to be a domain."""
    if isinstance(value, Domain):
        return value
    if hasattr(value, "__geo_interface__"):
        raise TypeError(f"`{name}` is a bare geometry. Wrap it: gpflow_cox.Polygon(geometry).")
    raise TypeError(
        f"`{name}` must be a gpflow_cox.Box, Polygon, Sites or a product of them, as in "
        f"Box([0, 0], [1000, 500]) or Polygon(geometry), not {type(value).__name__}."
    )


def _as_corner(value: object, name: str) -> tuple[float, ...]:
    """Return a user's `lower` or `upper` as a finite number for each axis."""
    corner = np.atleast_1d(as_floats(value, name))
    if corner.ndim != 1 or corner.size == 0 or not np.isfinite(corner).all():
        raise ValueError(f"`{name}` must hold one finite number for each axis; got {value!r}.")
    return tuple(corner.tolist())


def _join_boxes(boxes: Sequence[Box]) -> Box:
    """Return the box with the axes of all of these."""
    lower: list[float] = []
    upper: list[float] = []
    periodic: list[int] = []
    for box in boxes:
        periodic += [len(lower) + axis for axis in box.periodic]
        lower += box.lower.tolist()
        upper += box.upper.tolist()
    return Box(lower, upper, periodic)
