"""Where a sampled Gaussian process is anchored. They decide its speed, not its posterior."""

import numpy as np

from .._checks import Array
from ..domains import Box
from ..domains._grids import cartesian

# By dimension: the fewest and most gaps on an axis, and how many a lengthscale gets.
_GAPS = ((32, 128), (8, 20), (4, 7), (2, 4))
_PER_LENGTHSCALE = (5, 3, 2, 2)
_REACH = 2.5  # Past the ends, in lengthscales.


def anchor_gaps(box: Box, lengthscales: Array) -> list[int]:
    """How many there are between the ends of each axis."""
    wanted = np.ceil(_PER_LENGTHSCALE[box.dim - 1] * box.extent / lengthscales)
    return np.clip(wanted, *_GAPS[box.dim - 1]).astype(int).tolist()


def anchors(box: Box, lengthscales: Array, *, padded: bool) -> Array:
    """
    A lattice [J, D] from end to end.

    :param padded: go on past the ends in growing steps, as far as a convolution reaches.
    """
    lines = []
    for axis, count in enumerate(anchor_gaps(box, lengthscales)):
        line = np.linspace(box.lower[axis], box.upper[axis], count + 1)
        past = np.cumsum((line[1] - line[0]) * (1.25 if box.dim == 1 else 2) ** np.arange(1.0, 20))
        past = past[: padded * (box.dim < 3) * (1 + np.sum(past < _REACH * lengthscales[axis]))]
        line = np.r_[line[0] - past[::-1], line, line[-1] + past]
        lines.append(line[:-1] if axis in box.periodic else line)
    return cartesian(lines)
