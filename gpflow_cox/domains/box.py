"""Axis-aligned boxes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.checks import Array, as_floats, as_points
from .base import Domain


def _as_corner(value: Any, name: str) -> tuple[float, ...]:
    corner = np.atleast_1d(as_floats(value, name))
    if corner.ndim != 1 or corner.size == 0 or not np.isfinite(corner).all():
        raise ValueError(f"`{name}` must hold one finite number for each axis; got {value!r}.")
    return tuple(corner.tolist())


class Box(Domain):
    """
    An interval, rectangle or higher-dimensional box, boundary included.

    :param lower: the smallest coordinate on each axis.
    :param upper: the largest coordinate on each axis.
    :param periodic: indices of the axes whose two ends are the same place, as for time of day.
    """

    def __init__(self, lower: Any, upper: Any, periodic: Sequence[int] = ()) -> None:
        self._lower, self._upper = _as_corner(lower, "lower"), _as_corner(upper, "upper")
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
        """Indices of the axes that wrap."""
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

    def contains(self, X: Any) -> Array:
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


def join(boxes: Sequence[Box]) -> Box:
    """The box with the axes of all of these."""
    lower, upper, periodic = list[float](), list[float](), list[int]()
    for box in boxes:
        periodic += [len(lower) + axis for axis in box.periodic]
        lower += box._lower
        upper += box._upper
    return Box(lower, upper, periodic)
