"""
A domain weighted by exposure: what the rate is integrated against.

The functions at the end restrict it to a region that a user asks about.
"""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from .._core.checks import Array, as_points
from .base import Box, Domain, as_domain, multiply
from .edges import Side, cell_centres, cell_index
from .exposure import as_exposure, repeated
from .moments import InterpolationBasis, PiecewiseLagrangeBasis, cell_bases, moments
from .polygon import Polygon
from .raster import Raster
from .sites import Sites, site_parts

# By what share of its length a raster may fall short of the domain.
_MAX_SHORTFALL = 1e-9
# A raster may lack a value in a cell that holds up to this share of the largest cell's volume.
_MAX_MISSING_VOLUME = 1e-9
# A cell with less than this share of that volume lies outside the domain.
_MIN_VOLUME = 1e-13


class Measure:
    """
    The measure exposure(x) dx on a domain.

    :param exposure: a raster that covers the domain, or None for an exposure of 1.
    :param name: what the user calls the domain, for errors.
    :ivar edges: the edges of the exposure's cells, on every axis of the domain.
    :ivar values: the exposure in each cell, with 0 in those that the domain does not reach.
    """

    def __init__(
        self, domain: Domain, exposure: Raster | None = None, name: str = "domain"
    ) -> None:
        self.domain = domain
        self.exposure = exposure
        self.bounds = domain.bounds
        self._name = name
        self.edges = _ends_of(self.bounds)
        self.values = np.ones([1] * domain.dim)
        if exposure is not None:
            self.edges, self.values = _lay_over(domain, name, exposure, "`exposure`", signed=False)

    @functools.cached_property
    def mass(self) -> float:
        """The integral of the exposure over the domain."""
        if self.exposure is None:
            return self.domain.volume
        return float(self.weights(self.whole_axes()).sum())

    def over(self, region: Domain | None) -> "Measure | None":
        """Return the same exposure on a user's `region`, or None if nothing can be seen there."""
        if region is None or region is self.domain:
            return self
        clipped = clip_region(region, self.domain)
        if clipped is None:
            return None
        measure = self.on(clipped)
        return measure if measure.mass > 0 else None

    def on(self, region: Domain, name: str = "region") -> "Measure":
        """Return the same exposure on another domain, which may cross a periodic axis's seam."""
        if self.exposure is None:
            return Measure(region, None, name)
        return Measure(region, repeated(self.exposure, self.bounds, region.bounds), name)

    # The kinds of axis.

    def site_groups(self) -> list[list[int]]:
        """Return the axes of each set of sites."""
        return [list(range(axes.start, axes.stop)) for axes, _ in site_parts(self.domain)]

    def site_axes(self) -> list[int]:
        """Return the axes that belong to sites."""
        return [axis for group in self.site_groups() for axis in group]

    def uneven_axes(self) -> list[int]:
        """Return the axes along which the measure is not uniform between the bounds."""
        is_uneven = np.array(self.values.shape) > 1
        for axes, part in self.domain.parts():
            fills_bounds = math.isclose(part.volume, part.bounds.volume, rel_tol=1e-13)
            if isinstance(part, Sites) or not fills_bounds:
                is_uneven[axes] = True
        return np.flatnonzero(is_uneven).tolist()

    # Integration.

    def whole_axes(self) -> list[Any]:
        """Return for each axis a constant basis, which a caller may replace by another or None."""
        return cell_bases(_ends_of(self.bounds))

    def weights(self, bases: Sequence[InterpolationBasis | None]) -> Array:
        """
        Return the weights of the quadrature rule on the lattice of the bases' nodes.

        The rule is exact for every product of one function from each basis.

        :param bases: one for each axis. Sites take None on all their axes to be their own nodes.
        :returns: an array with an axis for each basis. `coordinates` says where its entries lie.
        """
        result = self.values
        # A polygon costs as much again for each layer of the other axes, so boxes go last.
        for axes, part in sorted(self.domain.parts(), key=lambda pair: isinstance(pair[1], Box)):
            part_axes = range(axes.start, axes.stop)
            last_axes = range(-part.dim, 0)
            layers = np.moveaxis(result, part_axes, last_axes)
            stacked = layers.reshape(-1, *layers.shape[-part.dim :])
            stacked = moments(part, stacked, self.edges[axes], bases[axes])
            layers = stacked.reshape(*layers.shape[: -part.dim], *stacked.shape[1:])
            result = np.moveaxis(layers, last_axes, part_axes)
        for axis, basis in enumerate(bases):
            if basis is not None:
                result = np.moveaxis(basis.weights(np.moveaxis(result, axis, -1)), -1, axis)
        return result

    def coordinates(self, along: Sequence[Array | None]) -> list[Array]:
        """
        Return for each axis an array of coordinates that broadcasts against `weights`.

        :param along: the coordinates on each axis. None stands for those of the sites, which all
            lie along the first of their axes.
        """
        arrays = []
        for axes, part in self.domain.parts():
            for axis in range(axes.start, axes.stop):
                x = along[axis]
                shape = [1] * len(along)
                shape[axes.start if x is None else axis] = -1
                if x is None:
                    assert isinstance(part, Sites)
                    x = part.locations[:, axis - axes.start]
                arrays.append(x.reshape(shape))
        return arrays

    def lattice_points(self, along: Sequence[Array | None], kept: Array) -> Array:
        """Return the points [Q, D] that a mask selects from the lattice of `coordinates`."""
        columns = [np.broadcast_to(x, kept.shape)[kept] for x in self.coordinates(along)]
        return np.stack(columns, axis=1)

    def linear_binning(self, shape: Sequence[int]) -> Array:
        """Return the mass, shared among cell centres as `edges.linear_binning` shares events."""
        if not self.uneven_axes():
            return np.full(shape, self.mass / math.prod(shape))
        box = self.bounds
        centres = cell_centres(box, shape)
        bases = [
            PiecewiseLagrangeBasis(np.r_[low, x, high], order=2)
            for low, x, high in zip(box.lower, centres, box.upper, strict=True)
        ]
        masses = self.weights(bases)
        for basis, x in zip(bases, centres, strict=True):
            position = np.interp(basis.nodes, x, np.arange(len(x)))
            hats = np.maximum(1 - np.abs(position[:, None] - np.arange(len(x))), 0)
            masses = np.tensordot(masses, hats, (0, 0))
        return masses

    # Events.

    def exposure_at(self, points: Array) -> Array:
        """Return the exposure [N] at points [N, D]. Where cells meet, the largest value counts."""
        indices = []
        for edges, x in zip(self.edges, points.T, strict=True):
            sides: list[Side] = ["left", "right"] if len(edges) > 2 else ["right"]
            indices.append([cell_index(edges, x, side) for side in sides])
        return np.max([self.values[index] for index in itertools.product(*indices)], axis=0)

    def log_exposure(self, events: Array) -> float:
        """Return what the exposure at the events [N, D] adds to their log-likelihood."""
        return 0.0 if self.exposure is None else float(np.sum(np.log(self.exposure_at(events))))

    def as_events(self, events: object, name: str = "events") -> Array:
        """Return a user's events as a read-only array [N, D], checked to be observable."""
        points = as_points(events, self.domain.dim, name)
        points.flags.writeable = False
        outside = np.flatnonzero(~self.domain.contains(points))
        if outside.size:
            cures = dict.fromkeys(part.cure_for_outside for _, part in self.domain.parts())
            raise ValueError(
                f"{outside.size} of the {len(points)} rows of `{name}` lie outside the "
                f"{self._name} {self.domain!r}, such as row {outside[0]}: "
                f"{points[outside[0]].tolist()}. Check the order of the columns, "
                f"{', '.join(cures).format(window=self._name)}, or select with "
                f"events[{self._name}.contains(events)]."
            )
        if self.exposure is None:
            return points
        unseen = np.flatnonzero(self.exposure_at(points) == 0)
        if unseen.size:
            raise ValueError(
                f"{unseen.size} rows of `{name}` lie where `exposure` is 0, such as row "
                f"{unseen[0]}: {points[unseen[0]].tolist()}. Correct the exposure there or remove "
                "those rows, and check that the raster's first index runs along the first axis."
            )
        return points


def as_measure(domain: Domain, exposure: object) -> Measure:
    """Return the measure of a model's `domain` and `exposure`."""
    measure = Measure(domain, as_exposure(exposure, domain))
    if not measure.mass > 0:
        raise ValueError("`exposure` is 0 all over the domain. Give it a positive value somewhere.")
    return measure


def signed_measure(domain: Domain, raster: Raster, name: str) -> Measure:
    """Return the domain weighted by a raster of any sign. Only its `weights` are meaningful."""
    measure = Measure(domain)
    measure.edges, measure.values = _lay_over(domain, "domain", raster, name, signed=True)
    return measure


def _ends_of(box: Box) -> list[Array]:
    """Return for each axis the two edges of one cell that spans it."""
    return list(np.c_[box.lower, box.upper])


def _lay_over(
    domain: Domain, domain_name: str, raster: Raster, name: str, *, signed: bool
) -> tuple[list[Array], Array]:
    """
    Return a raster's edges and values on all the axes of a domain, with 0 in the cells outside it.

    :param name: what errors call the raster.
    :param signed: whether values may be negative.
    """
    edges = _covering_edges(domain, domain_name, raster, name)
    missing_axes = set(range(domain.dim)) - set(raster.axes)
    values = np.expand_dims(raster.values.transpose(np.argsort(raster.axes)), tuple(missing_axes))
    volumes = Measure(domain).weights(cell_bases(edges))
    volumes = volumes / volumes.max()
    is_valid = np.isfinite(values) & (signed | (values >= 0))
    bad = np.argwhere(~is_valid & (volumes > _MAX_MISSING_VOLUME))
    if len(bad):
        cell = [edges[axis][[i, i + 1]].tolist() for axis, i in enumerate(bad[0])]
        rule = "finite" if signed else "finite and at least 0"
        cure = "or cut them out of it" if signed else "with 0 where nothing could be observed"
        raise ValueError(
            f"{name} must be {rule} all over the `{domain_name}`, but is not in {len(bad)} cells: "
            f"it is {values[tuple(bad[0])]} in the cell {cell}. Fill them in, {cure}."
        )
    return edges, np.where(is_valid & (volumes > _MIN_VOLUME), values, 0.0)


def _covering_edges(domain: Domain, domain_name: str, raster: Raster, name: str) -> list[Array]:
    """Return a raster's edges on all the axes of a domain, checked to cover it."""
    if max(raster.axes) >= domain.dim:
        raise ValueError(
            f"{name} lies along axes {list(raster.axes)}, but the domain has only "
            f"{domain.dim}. Number the raster's `axes` from 0."
        )
    edges = _ends_of(domain.bounds)
    ends = np.array(edges)
    # The bounds of sites are wider than the sites on an axis on which they all agree.
    for axes, sites in site_parts(domain):
        ends[axes] = np.c_[sites.locations.min(axis=0), sites.locations.max(axis=0)]
    for axis, given in zip(raster.axes, raster.edges, strict=True):
        low, high = ends[axis]
        slack = _MAX_SHORTFALL * (given[-1] - given[0])
        if given[0] > low + slack or given[-1] < high - slack:
            raise ValueError(
                f"{name} runs from {given[0]} to {given[-1]} on axis {axis}, which does not "
                f"cover the `{domain_name}`, from {low} to {high}. Extend the raster, or "
                "check its `axes` and units."
            )
        edges[axis] = np.r_[min(given[0], low), given[1:-1], max(given[-1], high)]
    return edges


def clip_region(region: object, domain: Domain) -> Domain | None:
    """
    Return a user's region within the domain's polygons and sites, or None if nothing is left.

    A box's axes do not clip it, so that a region can lie in the future.
    """
    region = as_domain(region, "region")
    if region.dim != domain.dim:
        raise ValueError(
            f"`region` has {region.dim} axes and the domain has {domain.dim}. Give its "
            "bounds on every axis, as in Polygon(district) * Box(start, end)."
        )
    pieces = [_clip(factor_on(region, axes), part) for axes, part in domain.parts()]
    return None if None in pieces else multiply([piece for piece in pieces if piece])


def intersection(domain: Domain, region: Domain) -> Domain | None:
    """Return the part of a domain in a box or a polygon, or None if it has no volume."""
    if isinstance(region, Polygon):
        within_bounds = intersection(region, domain.bounds)
        return None if within_bounds is None else clip_region(within_bounds, domain)
    box = region.bounds
    lower = np.maximum(box.lower, domain.bounds.lower)
    upper = np.minimum(box.upper, domain.bounds.upper)
    return clip_region(Box(lower, upper), domain) if np.all(lower < upper) else None


def factor_on(region: Domain, axes: slice) -> Domain:
    """Return the factor of a region that lies on these axes."""
    pieces: list[Domain] = []
    for part_axes, part in region.parts():
        start = max(axes.start - part_axes.start, 0)
        stop = min(axes.stop - part_axes.start, part.dim)
        if start >= stop:
            continue
        if stop - start == part.dim:
            pieces.append(part)
        elif isinstance(part, Box):
            periodic = [axis - start for axis in part.periodic if start <= axis < stop]
            pieces.append(Box(part.lower[start:stop], part.upper[start:stop], periodic))
        else:
            raise ValueError(
                f"`region` has a {type(part).__name__} on axes {part_axes.start} to "
                f"{part_axes.stop - 1}, which belong to different factors of the domain. Multiply "
                "its factors in the domain's order."
            )
    return multiply(pieces)


def _clip(piece: Domain, part: Domain) -> Domain | None:
    """Return what one factor of the domain leaves of the region's piece on the same axes."""
    if isinstance(part, Sites):
        is_inside = piece.contains(part.locations)
        return Sites(part.locations[is_inside]) if is_inside.any() else None
    if site_parts(piece):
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


def wrap_into(points: Array, region: Box, whole: Box) -> Array:
    """Return the points [N, D], moved by periods of `whole` into the region where they can be."""
    moved = region.lower + (points - region.lower) % whole.extent
    is_outside = (points < region.lower) | (points > region.upper)
    is_periodic = np.isin(range(whole.dim), whole.periodic)
    return np.where(is_periodic & is_outside & (moved <= region.upper), moved, points)
