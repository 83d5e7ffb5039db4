"""
Exact integrals over one factor of a domain, of a raster times one function from each axis.

The functions on an axis form an `InterpolationBasis`. `Measure.weights` turns their integrals into
the weights of a quadrature rule on the bases' nodes.
"""

import abc
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special
from numpy.polynomial import legendre

from .._core.arrays import row_slices
from .._core.checks import Array
from .base import Box, Domain
from .edges import cell_index
from .polygon import Polygon
from .sites import Sites

_POINTS_PER_CHUNK = 2048
_FLOATS_PER_CHUNK = 2**22
# A boundary is cut into segments along which no wave turns by more than this, in radians.
_MAX_PHASE = 16.0
# The phase across which a Gauss–Legendre rule of 1, 2, ... nodes integrates a wave to 1e-15.
_PHASES = [
    (1e-15 * (2 * n + 1) * math.factorial(2 * n) ** 3 / math.factorial(n) ** 4) ** (0.5 / n)
    for n in range(1, 18)
]


class InterpolationBasis(abc.ABC):
    """
    A set of n functions on one axis, any combination of which is fixed by its values at n nodes.

    :ivar nodes: the nodes, [n].
    :ivar breaks: where the functions may jump.
    :ivar degree: the highest power of x between the breaks.
    :ivar frequency: the highest angular frequency.
    """

    nodes: Array
    breaks: Array = np.zeros(0)
    degree: int = 0
    frequency: float = 0.0

    @abc.abstractmethod
    def __call__(self, x: Array) -> Array:
        """Return the functions at `x` [N], as [N, n]."""

    @abc.abstractmethod
    def primitive(self, x: Array) -> Array:
        """Return the functions' antiderivatives at `x` [N], as [N, n]."""

    def weights(self, integrals: Array) -> Array:
        """Return the nodes' weights from the functions' integrals, both [..., n]."""
        return integrals


class FourierBasis(InterpolationBasis):
    """A constant, and the cosines and sines with up to `cycles` cycles in a period of `length`."""

    def __init__(self, start: float, length: float, cycles: int) -> None:
        self._start = start
        self._omega = 2 * np.pi * np.arange(1, cycles + 1) / length
        self.nodes = start + length * np.arange(2 * cycles + 1) / (2 * cycles + 1)
        self.frequency = self._omega[-1]

    def __call__(self, x: Array) -> Array:
        angles = np.outer(x - self._start, self._omega)
        return np.c_[np.ones_like(x), np.cos(angles), np.sin(angles)]

    def primitive(self, x: Array) -> Array:
        angles = np.outer(x - self._start, self._omega)
        return np.c_[x - self._start, np.sin(angles) / self._omega, -np.cos(angles) / self._omega]

    def weights(self, integrals: Array) -> Array:
        constant, cosines, sines = np.split(integrals, [1, len(self._omega) + 1], axis=-1)
        spectrum = np.concatenate([constant, cosines - 1j * sines], axis=-1)
        return np.fft.irfft(spectrum, len(self.nodes))


class PiecewiseLagrangeBasis(InterpolationBasis):
    """
    In each cell between the edges, the Lagrange polynomials of `order` Gauss–Legendre nodes.

    At order 1 they are the cells' indicators, and the nodes are the centres.
    """

    def __init__(self, edges: Array, order: int = 1) -> None:
        self.breaks = edges
        self.degree = order - 1
        self._half_widths = np.diff(edges) / 2
        nodes, weights = legendre.leggauss(order)
        self.nodes = (edges[:-1, None] + self._half_widths[:, None] * (1 + nodes)).ravel()
        self._cell_integrals = np.outer(self._half_widths, weights)
        # Each column holds the Legendre coefficients of one Lagrange polynomial on [-1, 1].
        self._series = np.linalg.inv(legendre.legvander(nodes, self.degree))

    def __call__(self, x: Array) -> Array:
        _, values = self._evaluate(x, self._series)
        return values.reshape(len(x), -1)

    def primitive(self, x: Array) -> Array:
        cell, values = self._evaluate(x, legendre.legint(self._series, lbnd=-1))
        is_passed = np.arange(len(self._half_widths)) < cell[:, None]
        totals = values * self._half_widths[:, None] + is_passed[..., None] * self._cell_integrals
        return totals.reshape(len(x), -1)

    def _evaluate(self, x: Array, series: Array) -> tuple[Array, Array]:
        """Return each point's cell [N], and the series in it, [N, cells, order] and 0 elsewhere."""
        cell = cell_index(self.breaks, x)
        local = np.clip((x - self.breaks[cell]) / self._half_widths[cell] - 1, -1, 1)
        values = np.zeros((len(x), *self._cell_integrals.shape))
        values[np.arange(len(x)), cell] = legendre.legval(local, series).T
        return cell, values


def cell_bases(edges: Sequence[Array | None]) -> list[InterpolationBasis | None]:
    """Return for each axis that has edges the indicators of its cells, whose weights are masses."""
    return [None if breaks is None else PiecewiseLagrangeBasis(breaks) for breaks in edges]


def moments(part: Domain, values: Array, edges: Sequence[Array], bases: Sequence[Any]) -> Array:
    """
    Integrate B rasters, times each product of one function from each axis, over a domain's factor.

    :param values: the rasters' values, [B, cells on each axis of the factor].
    :param edges: the edges of those cells on each axis.
    :param bases: an `InterpolationBasis` for each axis. Sites may have None on all their axes.
    :returns: the integrals, [B, functions on each axis].
    """
    if isinstance(part, Box):
        for basis, axis_edges, low, high in zip(bases, edges, part.lower, part.upper, strict=True):
            values = _interval_moments(values, np.clip(axis_edges, low, high), basis)
        return values
    if isinstance(part, Sites):
        return _site_moments(part, values, edges, bases)
    if isinstance(part, Polygon):
        return _polygon_moments(part, values, edges, bases)
    raise TypeError(
        f"Cannot integrate over a {type(part).__name__}. Use gpflow_cox.Box, Polygon or Sites."
    )


def _interval_moments(values: Array, edges: Array, basis: InterpolationBasis) -> Array:
    """Integrate values [B, cells, ...] along the axis of those cells, to [B, ..., functions]."""

    def integrate(cells: slice) -> Array:
        integrals = np.diff(basis.primitive(edges[cells.start : cells.stop + 1]), axis=0)
        return np.tensordot(values[:, cells], integrals, (1, 0))

    chunks = row_slices(len(edges) - 1, _FLOATS_PER_CHUNK // len(basis.nodes))
    return functools.reduce(np.add, map(integrate, chunks))


def _site_moments(
    sites: Sites, values: Array, edges: Sequence[Array], bases: Sequence[InterpolationBasis]
) -> Array:
    """Sum over sites. Without bases they are their own nodes, and lie along their first axis."""
    cells = map(cell_index, edges, sites.locations.T)
    at_sites = values[(slice(None), *cells)]
    if bases[0] is None:
        return at_sites.reshape(at_sites.shape + (1,) * (sites.dim - 1))
    # The subscripts are 0 for the rasters, 1 for the sites, and 2, 3, ... for the functions.
    operands: list[Any] = [at_sites, [0, 1]]
    for axis, basis in enumerate(bases):
        operands += [basis(sites.locations[:, axis]), [1, 2 + axis]]
    return np.einsum(*operands, [0, *range(2, 2 + sites.dim)], optimize=("greedy", 2**27))


def _polygon_moments(
    polygon: Polygon, values: Array, edges: Sequence[Array], bases: Sequence[InterpolationBasis]
) -> Array:
    """
    Integrate over a polygon by Green's theorem: ∬ e u v dx dy = ∮ (∫ e u dx) v dy.

    Here e(x, y) is a raster, u(x) and v(y) are the functions, and the inner integral runs up to x.
    """
    x_basis, y_basis = bases
    box = polygon.bounds
    at_edges = x_basis.primitive(np.clip(edges[0], box.lower[0], box.upper[0]))
    over_columns = np.diff(at_edges, axis=0)
    totals = np.zeros((len(values), len(x_basis.nodes), len(y_basis.nodes)))
    points, weights = _boundary_rule(polygon, edges, bases)
    for chunk in row_slices(len(points), _POINTS_PER_CHUNK):
        x, y = points[chunk].T
        column = cell_index(edges[0], x)
        row = cell_index(edges[1], y)
        # The inner integral covers the whole columns before x, and a part of the column of x.
        is_passed = np.arange(len(over_columns))[:, None] < column
        within_column = x_basis.primitive(x) - at_edges[column]
        v_dy = weights[chunk, None] * y_basis(y)
        for total, raster in zip(totals, values, strict=True):
            inner = over_columns.T @ (raster[:, row] * is_passed)
            total += (inner + within_column.T * raster[column, row]) @ v_dy
    return totals


def _boundary_rule(
    polygon: Polygon, edges: Sequence[Array], bases: Sequence[InterpolationBasis]
) -> tuple[Array, Array]:
    """Return points [Q, 2] and weights [Q] that give ∮ g dy to rounding, for g in the bases."""
    rings = polygon.rings()
    starts = np.concatenate([ring[:-1] for ring in rings])
    ends = np.concatenate([ring[1:] for ring in rings])
    # Level segments have dy = 0.
    is_sloped = starts[:, 1] != ends[:, 1]
    starts = starts[is_sloped]
    ends = ends[is_sloped]
    box = polygon.bounds
    for axis, basis in enumerate(bases):
        num_pieces = math.ceil(2 * basis.frequency * box.extent[axis] / _MAX_PHASE)
        even_breaks = np.linspace(box.lower[axis], box.upper[axis], num_pieces + 1)
        breaks = np.unique(np.r_[edges[axis], basis.breaks, even_breaks])
        starts, ends = _cut_segments(starts, ends, axis, breaks)

    # Each segment takes a Gauss–Legendre rule of the order that its waves and polynomials need.
    steps = ends - starts
    phases = np.abs(steps) @ [basis.frequency for basis in bases]
    degree = sum(basis.degree for basis in bases)
    orders = 1 + np.searchsorted(_PHASES, phases) + (degree + 1) // 2
    points = []
    weights = []
    for order in np.unique(orders):
        nodes, shares = scipy.special.roots_sh_legendre(order)
        start = starts[orders == order]
        step = steps[orders == order]
        points.append((start[:, None] + step[:, None] * nodes[:, None]).reshape(-1, 2))
        weights.append(np.outer(step[:, 1], shares).ravel())
    return np.concatenate(points), np.concatenate(weights)


def _cut_segments(starts: Array, ends: Array, axis: int, breaks: Array) -> tuple[Array, Array]:
    """Return the starts and ends of segments [E, 2], cut at the sorted `breaks` on an axis."""
    start = starts[:, axis]
    end = ends[:, axis]
    first_break = np.searchsorted(breaks, np.minimum(start, end), "right")
    num_cuts = np.maximum(np.searchsorted(breaks, np.maximum(start, end), "left") - first_break, 0)

    # Each cut has a segment, a break, and a share of the way along that segment.
    segments = np.arange(len(starts))
    segment = np.repeat(segments, num_cuts)
    rank = np.arange(len(segment)) - (np.cumsum(num_cuts) - num_cuts)[segment]
    crossed = breaks[first_break[segment] + rank]
    shares = (crossed - start[segment]) / (end - start)[segment]
    cuts = starts[segment] + shares[:, None] * (ends - starts)[segment]
    cuts[:, axis] = crossed

    # Once all points are in order along their segments, neighbours on one segment bound a piece.
    owners = np.r_[segments, segment, segments]
    order = np.lexsort((np.r_[np.zeros(len(starts)), shares, np.ones(len(starts))], owners))
    points = np.r_[starts, cuts, ends][order]
    is_piece = np.diff(owners[order]) == 0
    return points[:-1][is_piece], points[1:][is_piece]
