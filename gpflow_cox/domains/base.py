"""What every observation window offers."""

import abc
import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._core.checks import Array, as_points
from .axes import Axis

if TYPE_CHECKING:
    from .box import Box

_Self = TypeVar("_Self", bound="Domain")


class Domain(abc.ABC):
    """
    The region in which events were looked for. It is a value, and never changes.

    `a * b` is the domain with the axes of `a` followed by those of `b`.
    """

    _CURE = "enlarge the {0}"  # For events outside it.
    _axes: tuple[Axis | None, ...] = ()

    @property
    @abc.abstractmethod
    def bounds(self) -> "Box":
        """The smallest box that holds it, with the same periodic axes."""

    @property
    def dim(self) -> int:
        """The number of axes."""
        return self.bounds.dim

    @property
    @abc.abstractmethod
    def volume(self) -> float:
        """Length, area or volume, in the units of the coordinates. A site counts as 1."""

    @abc.abstractmethod
    def contains(self, X: Any) -> Array:
        """For each row of `X` [N, D], whether it lies in the domain or on its boundary."""

    @property
    def axes(self) -> tuple[Axis, ...]:
        """The name and unit of each axis. They play no part in comparing domains."""
        return tuple(own or Axis(f"x{index}") for index, own in enumerate(self._labels()))

    def _labels(self) -> tuple[Axis | None, ...]:
        return self._axes or (None,) * self.dim

    def with_axes(self: _Self, axes: Sequence[Axis | str | None]) -> _Self:
        """The same domain with a name, or an `Axis`, for each axis. Plots and files show them."""
        given = [axes] if isinstance(axes, Axis | str) else list(axes)
        if len(given) != self.dim or not all(isinstance(x, Axis | str | None) for x in given):
            raise ValueError(
                f"`axes` must hold a name or a gpflow_cox.Axis for each of the {self.dim} axes; "
                f"got {axes!r}."
            )
        labelled = copy.copy(self)
        labelled._axes = tuple(Axis(own) if isinstance(own, str) else own for own in given)
        return labelled

    def parts(self) -> list[tuple[slice, "Domain"]]:
        """The domains of which this is the product, each with its axes."""
        return [(slice(0, self.dim), self)]

    def __mul__(self, other: "Domain") -> "Domain":
        from .product import multiply

        if not isinstance(other, Domain):
            return NotImplemented
        return multiply([self, other]).with_axes(self._labels() + other._labels())


def as_domain(value: Any, name: str) -> Domain:
    """`value`, checked to be a domain."""
    if hasattr(value, "__geo_interface__") and not isinstance(value, Domain):
        raise TypeError(f"`{name}` is a bare geometry. Wrap it: gpflow_cox.Polygon(geometry).")
    if not isinstance(value, Domain):
        raise TypeError(
            f"`{name}` must be a gpflow_cox.Box, Polygon, Sites or a product of them, as in "
            f"Box([0, 0], [1000, 500]) or Polygon(geometry), not {type(value).__name__}."
        )
    return value


def as_events(events: Any, domain: Domain, name: str = "events", window: str = "domain") -> Array:
    """`events` as a float64 array [N, D], checked to lie in `domain`, which users call `window`."""
    points = as_points(events, domain.dim, name)
    outside = np.flatnonzero(~domain.contains(points))
    if outside.size:
        cures = dict.fromkeys(part._CURE for _, part in domain.parts())
        raise ValueError(
            f"{outside.size} of the {len(points)} rows of `{name}` lie outside the {window} "
            f"{domain!r}, such as row {outside[0]}: {points[outside[0]].tolist()}. Check the order "
            f"of the columns, {', '.join(cures).format(window)}, or select with "
            f"events[{window}.contains(events)]."
        )
    points.flags.writeable = False
    return points
