"""The areas or intervals that rounded coordinates stand for, and random moves within them."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._core.checks import Array
from .heaping import Intervals
from .lattices import rotation

# The seed of the moves and samples. It is one that no user picks, since events that were simulated
# from the same seed would be moved in step with their coordinates.
SEED = 0x7E1A_55C3_9B04


class Areas(Protocol):
    """An area for each of N events on d axes: `Boxes`, `HeapedBoxes` or `addresses.Addresses`."""

    def offsets(self, rows: Array, uniform: Array) -> Array:
        """Return moves [R, d] of the events in these rows [R], from uniform numbers [R, d]."""


class Boxes(NamedTuple):
    """
    K kinds of interval or rectangle, one of which lies round each event.

    :ivar starts: where each kind of box starts, measured from its event, [K, d].
    :ivar widths: the sides of each kind of box, [K, d].
    :ivar kinds: the kind of each event, [N], or None if there is only one kind.
    :ivar angle: the angle by which boxes on a map are turned, in radians.
    """

    starts: Array
    widths: Array
    kinds: Array | None = None
    angle: float = 0.0

    @classmethod
    def around(cls, members: Array, steps: Array, below: float, angle: float = 0.0) -> "Boxes":
        """
        Return boxes for only some events. The others stay where they are.

        :param members: which events have a box, [N].
        :param steps: the sides of the box, [d].
        :param below: the share of each side that lies below the event.
        """
        widths = np.outer([0, 1], steps)
        return cls(-below * widths, widths, members.astype(np.int8), angle)

    def offsets(self, rows: Array, uniform: Array) -> Array:
        """Return moves [R, d] of the events in these rows [R], from uniform numbers [R, d]."""
        kinds = 0 if self.kinds is None else self.kinds[rows]
        moves = self.starts.take(kinds, axis=0) + self.widths.take(kinds, axis=0) * uniform
        return moves @ rotation(self.angle) if self.angle else moves


class HeapedBoxes(NamedTuple):
    """
    Rectangles round events on a map whose values are used unevenly.

    :ivar places: the events, [N, 2].
    :ivar even: the boxes that they would have if the values were used evenly.
    :ivar intervals: for each axis, the intervals that replace those boxes' sides, or None.
    """

    places: Array
    even: Areas
    intervals: Sequence[Intervals | None]

    def offsets(self, rows: Array, uniform: Array) -> Array:
        """Return moves [R, 2] of the events in these rows [R], from uniform numbers [R, 2]."""
        moves = self.even.offsets(rows, uniform)
        for axis, intervals in enumerate(self.intervals):
            if intervals is not None:
                moves[:, axis] = intervals.offsets(self.places[rows, axis], uniform[:, axis])
        return moves


class Spread(NamedTuple):
    """
    How the events are spread on one axis or map.

    :ivar axes: that axis, or the two neighbouring axes of the map.
    :ivar areas: what each event stands for on them.
    :ivar steps: on each of the axes, the width of the areas if most events share one, or 0.
    :ivar note: a sentence or two that tell the user so.
    :ivar origins: on each of the axes, where an area begins if they tile the axes evenly, or NaN.
    """

    axes: list[int]
    areas: Areas
    steps: Sequence[float]
    note: str
    origins: Array | float = np.nan
