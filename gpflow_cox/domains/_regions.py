"""The part of a region that counts, given the domain."""

from typing import Any

import numpy as np
import shapely

from .._checks import Array
from .base import Domain, as_domain
from .box import Box
from .polygon import Polygon
from .product import multiply
from .sites import Sites


def section(region: Domain, axes: slice) -> Domain:
    """The factor of the region that lies on these axes."""
    pieces: list[Domain] = []
    for own, part in region._parts():
        first, last = max(axes.start - own.start, 0), min(axes.stop - own.start, part.dim)
        if last - first == part.dim:
            pieces.append(part)
        elif first < last and isinstance(part, Box):
            periodic = [axis - first for axis in part.periodic if first <= axis < last]
            pieces.append(Box(part.lower[first:last], part.upper[first:last], periodic))
        elif first < last:
            raise ValueError(
                f"`region` has a {type(part).__name__} on axes {own.start} to {own.stop - 1}, "
                "which belong to different factors of the domain. Multiply its factors in the "
                "domain's order."
            )
    return multiply(pieces)


def _clip(piece: Domain, part: Domain) -> Domain | None:
    if isinstance(part, Sites):
        inside = piece.contains(part.locations)
        return Sites(part.locations[inside]) if inside.any() else None
    if any(isinstance(factor, Sites) for _, factor in piece._parts()):
        raise ValueError(
            "`region` has Sites where the domain is continuous, and no event falls on a point. "
            "Give a Box or a Polygon, or use predict_intensity for the rate at points."
        )
    if not isinstance(part, Polygon):
        return piece
    box = piece.bounds
    shape = piece.geometry if isinstance(piece, Polygon) else shapely.box(*box.lower, *box.upper)
    common = part.geometry.intersection(shape)
    return Polygon(common) if common.area > 0 else None


def clip_region(region: Any, domain: Domain) -> Domain | None:
    """
    The region without what lies outside the domain's polygons and sites, or None if that is all.

    A box's axes do not clip it, so that a region can lie in the future.
    """
    if as_domain(region, "region").dim != domain.dim:
        raise ValueError(
            f"`region` has {region.dim} axes and the domain has {domain.dim}. Give its "
            "bounds on every axis, as in Polygon(district) * Box(start, end)."
        )
    pieces = [_clip(section(region, axes), part) for axes, part in domain._parts()]
    return None if None in pieces else multiply([piece for piece in pieces if piece])


def period_shifts(whole: Box, region: Box, axis: int) -> Array:
    """The multiples of an axis's period by which `whole` must be moved to cover the region."""
    if axis not in whole.periodic:
        return np.zeros(1)
    ends = (np.array([region.lower[axis], region.upper[axis]]) - whole.lower[axis]) / whole.extent[
        axis
    ]
    return whole.extent[axis] * np.arange(np.floor(ends[0]), np.ceil(ends[1]))


def wrap_into(points: Array, region: Box, whole: Box) -> Array:
    """The points [N, D], moved by whole periods to where they can lie in the region."""
    moved = region.lower + (points - region.lower) % whole.extent
    outside = (points < region.lower) | (points > region.upper)
    wraps = np.isin(range(whole.dim), whole.periodic)
    return np.where(wraps & outside & (moved <= region.upper), moved, points)
