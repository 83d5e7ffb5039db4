"""Finite sets of places."""

import numpy as np
import scipy.spatial

from .._core.checks import Array, ArrayLike, as_floats, as_points
from .base import Box, Domain

# How far a point may lie from its site, as a share of the extent.
_MAX_DISTANCE = 1e-9


class Sites(Domain):
    """
    Fixed places at which events can happen, such as stations or traps.

    An integral over them is a sum, so a rate is per site. Events must carry their site's
    coordinates, to a billionth of the extent. For example:

    >>> traps = gc.Sites([[0, 0], [3, 1], [1, 4]])
    >>> traps.volume
    3.0
    >>> traps.contains([[3, 1], [2, 2]]).tolist()
    [True, False]

    :param locations: the coordinates [S, D], or a flat sequence for one axis.
    """

    cure_for_outside = "give each event the exact coordinates of its site"

    def __init__(self, locations: ArrayLike) -> None:
        array = as_floats(locations, "locations")
        if array.size == 0:
            raise ValueError("`locations` is empty. Give one row for each site.")
        points = as_points(array, array.shape[-1] if array.ndim > 1 else 1, "locations")
        points.flags.writeable = False
        self._locations = points

        # A box cannot be flat, so an axis on which all sites agree borrows the others' length.
        lower = points.min(axis=0)
        upper = points.max(axis=0)
        longest = np.max(upper - lower) or 1.0
        margin = np.where(lower == upper, longest / 2, 0.0)
        self._bounds = Box(lower - margin, upper + margin)

        self._tree = scipy.spatial.KDTree(self._scaled(points))
        duplicates = self._tree.query_pairs(2 * _MAX_DISTANCE)
        if duplicates:
            first, second = min(duplicates)
            raise ValueError(
                f"Rows {first} and {second} of `locations` are the same place, "
                f"{points[first].tolist()}. List each site once, as np.unique(locations, axis=0) "
                "does."
            )

    @property
    def locations(self) -> Array:
        """The coordinates of the sites, [S, D]."""
        return self._locations

    @property
    def bounds(self) -> Box:
        return self._bounds

    @property
    def volume(self) -> float:
        return float(len(self._locations))

    def contains(self, X: ArrayLike) -> Array:
        return self.index_of(as_points(X, self.dim, "X")) < len(self._locations)

    def index_of(self, points: Array) -> Array:
        """Return the row of `locations` [N] at each checked point [N, D], or S if there is none."""
        _, rows = self._tree.query(self._scaled(points), distance_upper_bound=_MAX_DISTANCE)
        return rows

    def _scaled(self, points: Array) -> Array:
        return (points - self._bounds.lower) / self._bounds.extent

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sites) and np.array_equal(self.locations, other.locations)

    def __hash__(self) -> int:
        return hash((self._locations.shape, self._bounds))

    def __repr__(self) -> str:
        return f"Sites(<{len(self._locations)} in {self._bounds!r}>)"


def site_parts(domain: Domain) -> list[tuple[slice, Sites]]:
    """Return the sets of sites among a domain's factors, each after the slice of its axes."""
    return [(axes, part) for axes, part in domain.parts() if isinstance(part, Sites)]
