"""Finite sets of places."""

from typing import Any

import numpy as np
import scipy.spatial

from .._core.checks import Array, as_floats, as_points
from .base import Box, Domain

_TOLERANCE = 1e-9  # Of the extent.


class Sites(Domain):
    """
    Fixed places at which events can happen, such as stations or traps.

    An integral over them is a sum, so a rate is per site. Events must carry their site's
    coordinates, to a billionth of the extent.

    :param locations: [S, D], or a flat sequence for one axis.
    """

    cure_for_outside = "give each event the exact coordinates of its site"

    def __init__(self, locations: Any) -> None:
        array = as_floats(locations, "locations")
        if array.size == 0:
            raise ValueError("`locations` is empty. Give one row for each site.")
        points = as_points(array, array.shape[-1] if array.ndim > 1 else 1, "locations")
        points.flags.writeable = False
        self._locations = points

        # A box cannot be flat, so an axis on which all sites agree borrows the others' length.
        lower, upper = points.min(axis=0), points.max(axis=0)
        margin = (lower == upper) * (np.max(upper - lower) or 1.0) / 2
        self._bounds = Box(lower - margin, upper + margin)
        self._tree = scipy.spatial.KDTree(self._scaled(points))
        if pairs := self._tree.query_pairs(2 * _TOLERANCE):
            first, second = min(pairs)
            raise ValueError(
                f"Rows {first} and {second} of `locations` are the same place, "
                f"{points[first].tolist()}. List each site once, as np.unique(locations, axis=0) "
                "does."
            )

    def _scaled(self, points: Array) -> Array:
        return (points - self._bounds.lower) / self._bounds.extent

    @property
    def locations(self) -> Array:
        """[S, D]."""
        return self._locations

    @property
    def bounds(self) -> Box:
        return self._bounds

    @property
    def volume(self) -> float:
        return float(len(self._locations))

    def _index(self, points: Array) -> Array:
        """The site of each point, or S if it is at none."""
        return self._tree.query(self._scaled(points), distance_upper_bound=_TOLERANCE)[1]

    def contains(self, X: Any) -> Array:
        return self._index(as_points(X, self.dim, "X")) < len(self._locations)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sites) and np.array_equal(self._locations, other._locations)

    def __hash__(self) -> int:
        return hash((self._locations.shape, self._bounds))

    def __repr__(self) -> str:
        return f"Sites(<{len(self._locations)} in {self._bounds!r}>)"
