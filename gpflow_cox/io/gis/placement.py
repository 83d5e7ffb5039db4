"""Where the points of a domain lie among the pixels of an image."""

import math
from dataclasses import dataclass

import numpy as np
import pyproj

from ..._core.checks import Array
from ...domains import Box
from ...domains.crs import to_degrees, transform

# The points along each side of a window from which the part of an image under it is found.
_NUM_PROBES = 129
# An edge this near to another, in pixels, differs from it only by rounding.
_SAME_EDGE = 1e-4


@dataclass(frozen=True)
class Placement:
    """
    An image and a domain on the earth.

    :ivar affine: the matrix [3, 3] that takes a column, a row and 1 to the image's x, y and 1.
    :ivar size: the numbers of columns and rows.
    :ivar image_crs: the image's system, and `domain_crs` the domain's. Both or neither are None.
    """

    affine: Array
    size: tuple[int, int]
    image_crs: pyproj.CRS | None
    domain_crs: pyproj.CRS | None

    @property
    def shares_system(self) -> bool:
        """Whether the image is in the domain's system."""
        return not self.image_crs or self.image_crs.equals(self.domain_crs, ignore_axis_order=True)

    @property
    def is_aligned(self) -> bool:
        """Whether the pixels are upright rectangles in the domain."""
        return self.shares_system and self.affine[0, 1] == self.affine[1, 0] == 0

    @property
    def extent(self) -> Array:
        """The least x and y of the image in its own system, and then the greatest."""
        width, height = self.size
        corners = [(i, j, 1) for i in (0, width) for j in (0, height)] @ self.affine[:2].T
        return np.r_[corners.min(axis=0), corners.max(axis=0)]

    @property
    def period(self) -> float | None:
        """The full circle of the image's x, if that is a longitude."""
        if not (self.image_crs and self.image_crs.is_geographic):
            return None
        return round(2 * math.pi / self.image_crs.axis_info[0].unit_conversion_factor, 6)

    def in_image_system(self, points: Array) -> Array:
        """Return points [N, 2] of the domain in the image's system."""
        if self.shares_system or not (self.image_crs and self.domain_crs):
            return points
        return transform(points, self.domain_crs, self.image_crs)

    def is_off_earth(self, points: Array) -> Array:
        """Return which points [N] of the domain lie beyond the edge of a map of the world."""
        if self.shares_system or not self.domain_crs:
            return np.zeros(len(points), bool)
        return np.isnan(to_degrees(points, self.domain_crs)).any(axis=1)

    def positions(self, points: Array) -> Array:
        """Return the columns and rows [N, 2] at points [N, 2] of the domain."""
        x, y = self.in_image_system(points).T
        if self.period:
            # Of the longitudes that mean the same, this is the nearest to the image's middle.
            west = self.extent[::2].mean() - self.period / 2
            x = west + (x - west) % self.period
        return self._in_pixels(x - self.affine[0, 2], y - self.affine[1, 2])

    def steps(self, starts: Array, ends: Array) -> Array:
        """Return the columns and rows [N, 2] that lie between pairs of points of the domain."""
        x, y = (self.in_image_system(ends) - self.in_image_system(starts)).T
        if self.period:
            x = x - self.period * np.round(x / self.period)
        return self._in_pixels(x, y)

    def _in_pixels(self, x: Array, y: Array) -> Array:
        """Return steps in the image's system as columns and rows [N, 2]."""
        return np.c_[x, y] @ np.linalg.inv(self.affine[:2, :2]).T

    def pixels_per_area(self, points: Array, step: Array) -> Array:
        """Return the pixels [N] in a unit of the domain's area, from small steps [2] in x and y."""
        across, up = (self.steps(points - half, points + half) for half in np.diag(step) / 2)
        return np.abs(across[:, 0] * up[:, 1] - across[:, 1] * up[:, 0]) / step.prod()

    def survey(self, box: Box) -> tuple[Array, Array, Array]:
        """
        Return what of the image lies under a box, or near it.

        :returns: which columns [width] and rows [height] do, and about how many pixels [2] would
            span the box in x and in y.
        """
        ticks = np.linspace(box.lower, box.upper, _NUM_PROBES).T
        probes = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, 2)
        spacing = np.diag(box.extent / (_NUM_PROBES - 1))
        steps = np.abs([self.steps(probes, probes + step) for step in spacing])
        # Whatever lies between the probes is within a step of one of them.
        reach = np.nan_to_num(steps).sum(axis=0) + 1
        positions = self.positions(probes)
        is_near = ((positions + reach > 0) & (positions - reach < self.size)).all(axis=1)
        columns, rows = (
            _covered(positions[is_near, axis], reach[is_near, axis], self.size[axis])
            for axis in range(2)
        )
        if self.period and is_near.any():
            # A step may end on the other side of an image that goes round the earth.
            turn = self.period * np.linalg.inv(self.affine)[0, 0]
            for shift in (-turn, turn):
                columns |= _covered(positions[is_near, 0] + shift, reach[is_near, 0], self.size[0])
        lengths = np.linalg.norm(steps, axis=2)
        lengths = lengths[:, is_near & np.isfinite(lengths).all(axis=0)]
        typical = np.median(lengths, axis=1) if lengths.size else np.zeros(2)
        return columns, rows, typical * (_NUM_PROBES - 1)

    def own_edges(self, box: Box, side: int) -> list[Array]:
        """Return the edges in x and y of an aligned image's squares of pixels, cut to a box."""
        origins = self.affine[:2, 2]
        widths = self.affine.diagonal()
        edges = []
        for axis, size in enumerate(self.size):
            low = box.lower[axis]
            high = box.upper[axis]
            inner = origins[axis] + widths[axis] * np.r_[0:size:side, size]
            if self.period and axis == 0:
                inner = np.add.outer(self.period * np.arange(-2, 3), inner).ravel()
            slack = _SAME_EDGE * abs(widths[axis])
            inner = np.sort(inner[(inner > low + slack) & (inner < high - slack)])
            edges.append(np.r_[low, inner[np.diff(inner, prepend=low) > slack], high])
        return edges


def _covered(centres: Array, reaches: Array, size: int) -> Array:
    """Return which of so many pixels in a line lie within reach of some centres."""
    starts = np.clip(np.floor(centres - reaches), 0, size).astype(int)
    ends = np.clip(np.ceil(centres + reaches), 0, size).astype(int)
    changes = np.bincount(starts, minlength=size + 1) - np.bincount(ends, minlength=size + 1)
    return np.cumsum(changes)[:-1] > 0
