"""A domain weighted by exposure: what the rate is integrated against."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import shapely

from .._core.checks import Array, as_points
from .base import Box, Domain, as_domain, multiply
from .edges import cell_centres, cell_index
from .exposure import as_exposure, repeated
from .moments import InterpolationBasis, PiecewiseLagrangeBasis, moments
from .polygon import Polygon
from .raster import Raster
from .sites import Sites

_ROUNDING = 1e-9  # Of an axis's length, or of a cell's volume.


class Measure:
    """
    exposure(x) dx on a domain.

    :param name: what the user calls the domain, for errors.
    :ivar edges: of the exposure's cells, on every axis of the domain.
    :ivar values: the exposure in each cell, and zero in those that the domain does not reach.
    """

    def __init__(
        self, domain: Domain, exposure: Raster | None = None, name: str = "domain"
    ) -> None:
        self.domain, self.exposure, self.bounds = domain, exposure, domain.bounds
        self._name = name
        self.edges = list(np.c_[self.bounds.lower, self.bounds.upper])
        self.values = np.ones([1] * domain.dim)
        if exposure is not None:
            self._take(exposure, "`exposure`", signed=False)

    def _take(self, raster: Raster, name: str, *, signed: bool) -> None:
        """Weight the domain by a raster, which errors call `name`."""
        if max(raster.axes) >= self.domain.dim:
            raise ValueError(
                f"{name} lies along axes {list(raster.axes)}, but the domain has only "
                f"{self.domain.dim}. Number the raster's `axes` from 0."
            )
        values = raster.values.transpose(np.argsort(raster.axes))
        values = np.expand_dims(values, tuple(set(range(self.domain.dim)) - set(raster.axes)))
        edges = list(self.edges)
        for axis, own in zip(raster.axes, raster.edges, strict=True):
            low, high = self._reach(axis)
            slack = _ROUNDING * (own[-1] - own[0])
            if own[0] > low + slack or own[-1] < high - slack:
                raise ValueError(
                    f"{name} runs from {own[0]} to {own[-1]} on axis {axis}, which does not "
                    f"cover the `{self._name}`, from {low} to {high}. Extend the raster, or "
                    "check its `axes` and units."
                )
            edges[axis] = np.r_[min(own[0], low), own[1:-1], max(own[-1], high)]

        volumes = Measure(self.domain).weights([PiecewiseLagrangeBasis(axis) for axis in edges])
        volumes, valid = volumes / volumes.max(), np.isfinite(values) & (signed | (values >= 0))
        bad = np.argwhere(~valid & (volumes > _ROUNDING))
        if len(bad):
            cell = [edges[axis][[i, i + 1]].tolist() for axis, i in enumerate(bad[0])]
            cure = "or cut them out of it" if signed else "with 0 where nothing could be observed"
            raise ValueError(
                f"{name} must be finite{'' if signed else ' and at least 0'} all over the "
                f"`{self._name}`, but is not in {len(bad)} cells: it is {values[tuple(bad[0])]} in "
                f"the cell {cell}. Fill them in, {cure}."
            )
        self.edges, self.values = edges, np.where(valid & (volumes > 1e-13), values, 0.0)

    def _reach(self, axis: int) -> tuple[float, float]:
        """The domain's ends on an axis. The bounds of sites that agree there are wider."""
        for axes, part in self.domain.parts():
            if isinstance(part, Sites) and axes.start <= axis < axes.stop:
                x = part.locations[:, axis - axes.start]
                return x.min(), x.max()
        return self.bounds.lower[axis], self.bounds.upper[axis]

    def over(self, region: Any) -> "Measure | None":
        """The same exposure on a user's `region`, or None if nothing can be observed there."""
        if region is None or region is self.domain:
            return self
        if (clipped := clip_region(region, self.domain)) is None:
            return None
        measure = self.on(clipped)
        return measure if measure.mass > 0 else None

    def on(self, region: Domain, name: str = "region") -> "Measure":
        """The same exposure on another domain, which may cross the seam of a periodic axis."""
        exposure = self.exposure and repeated(self.exposure, self.bounds, region.bounds)
        return Measure(region, exposure, name)

    @functools.cached_property
    def mass(self) -> float:
        """The integral of the exposure over the domain."""
        if self.exposure is None:
            return self.domain.volume
        return float(self.weights(self.whole_axes()).sum())

    def whole_axes(self) -> list[Any]:
        """For each axis, the basis that is just a constant."""
        return [
            PiecewiseLagrangeBasis(ends) for ends in np.c_[self.bounds.lower, self.bounds.upper]
        ]

    def site_axes(self) -> list[int]:
        """The axes that belong to sites."""
        return self._axes_of(lambda part: isinstance(part, Sites))

    def site_groups(self) -> list[list[int]]:
        """Return the axes of each set of sites."""
        parts = self.domain.parts()
        return [list(range(s.start, s.stop)) for s, part in parts if isinstance(part, Sites)]

    def uneven_axes(self) -> list[int]:
        """The axes along which the measure is anything other than uniform between the bounds."""
        shaped = self._axes_of(lambda part: not _fills_bounds(part))
        return [axis for axis, size in enumerate(self.values.shape) if size > 1 or axis in shaped]

    def _axes_of(self, chosen: Any) -> list[int]:
        parts = self.domain.parts()
        return [axis for s, part in parts if chosen(part) for axis in range(s.start, s.stop)]

    def weights(self, bases: Sequence[InterpolationBasis | None]) -> Array:
        """
        The weights of the rule on the lattice of the bases' nodes, with an array axis for each.

        Sites take None on all their axes to be their own nodes; see `coordinates`.
        """
        result = self.values
        # A polygon costs as much again for each layer of the other axes, so it goes first.
        for axes, part in sorted(self.domain.parts(), key=lambda pair: isinstance(pair[1], Box)):
            own, last = list(range(axes.start, axes.stop)), list(range(-part.dim, 0))
            layers = np.moveaxis(result, own, last)
            flat = layers.reshape(-1, *layers.shape[-part.dim :])
            flat = moments(part, flat, self.edges[axes], bases[axes])
            layers = flat.reshape(*layers.shape[: -part.dim], *flat.shape[1:])
            result = np.moveaxis(layers, last, own)
        for axis, basis in enumerate(bases):
            if basis is not None:
                result = np.moveaxis(basis.weights(np.moveaxis(result, axis, -1)), -1, axis)
        return result

    def linear_binning(self, shape: Sequence[int]) -> Array:
        """The mass, shared among a grid's cell centres as `linear_binning` shares events."""
        if not self.uneven_axes():
            return np.full(shape, self.mass / math.prod(shape))
        box, centres = self.bounds, cell_centres(self.bounds, shape)
        ends = zip(box.lower, centres, box.upper, strict=True)
        bases = [PiecewiseLagrangeBasis(np.r_[low, x, high], 2) for low, x, high in ends]
        masses = self.weights(bases)
        for basis, x in zip(bases, centres, strict=True):
            position = np.interp(basis.nodes, x, np.arange(len(x)))
            hats = np.maximum(1 - np.abs(position[:, None] - np.arange(len(x))), 0)
            masses = np.tensordot(masses, hats, (0, 0))
        return masses

    def coordinates(self, along: Sequence[Array | None]) -> list[Array]:
        """
        For each axis, values that broadcast against `weights`: those given, or for None the
        coordinates of the sites, which all lie along the first of their axes.
        """
        arrays = []
        for axes, part in self.domain.parts():
            for axis in range(axes.start, axes.stop):
                x, place = along[axis], axis
                if x is None:
                    assert isinstance(part, Sites)
                    x, place = part.locations[:, axis - axes.start], axes.start
                arrays.append(x.reshape([-1 if i == place else 1 for i in range(len(along))]))
        return arrays

    def lattice_points(self, along: Sequence[Array | None], kept: Array) -> Array:
        """Return the points [Q, D] that a mask selects from the lattice of `coordinates`."""
        columns = [np.broadcast_to(x, kept.shape)[kept] for x in self.coordinates(along)]
        return np.stack(columns, axis=1)

    def exposure_at(self, points: Array) -> Array:
        """At points [N, D] of the domain, [N]. Where cells meet, the largest of their values."""
        sides = [{"left", "right"} if len(edges) > 2 else {"right"} for edges in self.edges]
        indices = [
            [cell_index(edges, x, side) for side in both]
            for edges, x, both in zip(self.edges, points.T, sides, strict=True)
        ]
        return np.max([self.values[index] for index in itertools.product(*indices)], axis=0)

    def log_exposure(self, events: Array) -> float:
        """What the exposure at the events adds to their log-likelihood."""
        return 0.0 if self.exposure is None else float(np.sum(np.log(self.exposure_at(events))))

    def as_events(self, events: Any, name: str = "events") -> Array:
        """`events` as a float64 array [N, D], checked to lie where they could be observed."""
        points = as_points(events, self.domain.dim, name)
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
        points.flags.writeable = False
        if (
            self.exposure is not None
            and (unseen := np.flatnonzero(self.exposure_at(points) == 0)).size
        ):
            raise ValueError(
                f"{unseen.size} rows of `{name}` lie where `exposure` is 0, such as row "
                f"{unseen[0]}: {points[unseen[0]].tolist()}. Correct the exposure there or remove "
                "those rows, and check that the raster's first index runs along the first axis."
            )
        return points


def _fills_bounds(part: Domain) -> bool:
    return not isinstance(part, Sites) and math.isclose(
        part.volume, part.bounds.volume, rel_tol=1e-13
    )


def signed_measure(domain: Domain, raster: Raster, name: str) -> Measure:
    """The domain weighted by a raster of any sign, for its `weights` alone."""
    measure = Measure(domain)
    measure._take(raster, name, signed=True)
    return measure


def as_measure(domain: Domain, exposure: Any) -> Measure:
    """The measure of a model's `domain` and `exposure`."""
    measure = Measure(domain, as_exposure(exposure, domain))
    if not measure.mass > 0:
        raise ValueError("`exposure` is 0 all over the domain. Give it a positive value somewhere.")
    return measure


def section(region: Domain, axes: slice) -> Domain:
    """The factor of the region that lies on these axes."""
    pieces: list[Domain] = []
    for own, part in region.parts():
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
    if any(isinstance(factor, Sites) for _, factor in piece.parts()):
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
    pieces = [_clip(section(region, axes), part) for axes, part in domain.parts()]
    return None if None in pieces else multiply([piece for piece in pieces if piece])


def wrap_into(points: Array, region: Box, whole: Box) -> Array:
    """The points [N, D], moved by whole periods to where they can lie in the region."""
    moved = region.lower + (points - region.lower) % whole.extent
    outside = (points < region.lower) | (points > region.upper)
    wraps = np.isin(range(whole.dim), whole.periodic)
    return np.where(wraps & outside & (moved <= region.upper), moved, points)
