"""Which axes of a domain form maps, and how their units compare."""

import numpy as np

from ..domains import Box, Domain

# A box whose sides differ by a larger factor is unlikely to have one unit on both.
_MAX_ASPECT = 5.0


def axis_groups(domain: Domain) -> list[list[int]]:
    """
    Return the domain's axes in groups: two for a map, all those of a set of sites, or one alone.

    A polygon is a map. If there is neither a polygon nor sites, so are the first two neighbouring
    axes that are neither periodic nor dates.
    """
    groups: list[list[int]] = []
    for axes, part in domain.parts():
        numbers = list(range(axes.start, axes.stop))
        groups += [[axis] for axis in numbers] if isinstance(part, Box) else [numbers]
    if isinstance(domain, Box):
        times = {number for number, axis in enumerate(domain.axes) if axis.is_time}
        times.update(domain.periodic)
        for axis in range(domain.dim - 1):
            if times.isdisjoint([axis, axis + 1]):
                groups[axis : axis + 2] = [[axis, axis + 1]]
                break
    return groups


def likely_aspects(domain: Domain, axes: list[int]) -> list[float]:
    """
    Return two guesses at the length of a unit of a map's second axis in units of its first.

    One is that they are alike, and the other that the window is about square. The likelier
    comes first.
    """
    width, height = domain.bounds.extent[axes]
    is_long_box = isinstance(domain, Box) and abs(np.log(width / height)) > np.log(_MAX_ASPECT)
    return [width / height, 1.0] if is_long_box else [1.0, width / height]
