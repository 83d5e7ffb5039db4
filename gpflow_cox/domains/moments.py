"""
Integrals over one part of a domain, of a raster times products of one function from each axis.

Every function here takes `values` [B, cells on each axis of the part] with their `edges` and a
basis for each axis, and returns [B, functions on each axis].
"""

import abc
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special
from numpy.polynomial import legendre

from .._core.checks import Array
from .base import Box, Domain
from .edges import cell_index
from .polygon import Polygon
from .sites import Sites


class InterpolationBasis(abc.ABC):
    """
    :ivar nodes: [n].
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
        """The functions at `x` [N], as [N, n]."""

    @abc.abstractmethod
    def primitive(self, x: Array) -> Array:
        """Their antiderivatives."""

    def weights(self, integrals: Array) -> Array:
        """The nodes' weights from the functions' integrals, both [..., n]."""
        return integrals


class FourierBasis(InterpolationBasis):
    """The sines and cosines with up to `cycles` cycles in a period."""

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
    Between each pair of edges, the Lagrange polynomials of `order` Gauss–Legendre nodes. At order 1
    they are the cells' indicators, and the nodes are the centres.
    """

    def __init__(self, edges: Array, order: int = 1) -> None:
        self.breaks, self.degree = edges, order - 1
        self._half = np.diff(edges) / 2
        nodes, weights = legendre.leggauss(order)
        self.nodes = (edges[:-1, None] + self._half[:, None] * (1 + nodes)).ravel()
        self._whole = np.outer(self._half, weights)
        self._series = np.linalg.inv(legendre.legvander(nodes, self.degree))

    def _evaluate(self, x: Array, series: Array) -> tuple[Array, Array]:
        """The panel of each point, and there the Legendre series, [N, panels, order]."""
        panel = cell_index(self.breaks, x)
        local = np.clip((x - self.breaks[panel]) / self._half[panel] - 1, -1, 1)
        values = np.zeros((len(x), *self._whole.shape))
        values[np.arange(len(x)), panel] = legendre.legval(local, series).T
        return panel, values

    def __call__(self, x: Array) -> Array:
        return self._evaluate(x, self._series)[1].reshape(len(x), -1)

    def primitive(self, x: Array) -> Array:
        panel, values = self._evaluate(x, legendre.legint(self._series, lbnd=-1))
        passed = np.arange(len(self._half)) < panel[:, None]
        return (values * self._half[:, None] + passed[..., None] * self._whole).reshape(len(x), -1)


_CHUNK, _FLOATS_PER_CHUNK = 2048, 2**22
_LONGEST_PHASE = 16.0
# The phase across which a Gauss–Legendre rule of 1, 2, ... nodes integrates a wave to 1e-15.
_PHASES = [
    (1e-15 * (2 * n + 1) * math.factorial(2 * n) ** 3 / math.factorial(n) ** 4) ** (0.5 / n)
    for n in range(1, 18)
]


@functools.singledispatch
def moments(part: Domain, values: Array, edges: Sequence[Array], bases: Sequence[Any]) -> Array:
    raise TypeError(
        f"Cannot integrate over a {type(part).__name__}. Use gpflow_cox.Box, Polygon or Sites."
    )


def _over_cells(basis: InterpolationBasis, edges: Array, low: float, high: float) -> Array:
    return np.diff(basis.primitive(np.clip(edges, low, high)), axis=0)


@moments.register
def _(
    part: Box, values: Array, edges: Sequence[Array], bases: Sequence[InterpolationBasis]
) -> Array:
    for basis, own, low, high in zip(bases, edges, part.lower, part.upper, strict=True):
        size = max(_FLOATS_PER_CHUNK // len(basis.nodes), 1)
        values = functools.reduce(
            np.add,
            (
                np.tensordot(
                    values[:, i : i + size],
                    _over_cells(basis, own[i : i + size + 1], low, high),
                    (1, 0),
                )
                for i in range(0, len(own) - 1, size)
            ),
        )
    return values


@moments.register
def _(part: Sites, values: Array, edges: Sequence[Array], bases: Sequence[Any]) -> Array:
    """Without bases the sites are their own nodes, and take the place of the first axis."""
    at_sites = values[(slice(None), *map(cell_index, edges, part.locations.T))]
    if bases[0] is None:
        return at_sites.reshape(*at_sites.shape, *[1] * (part.dim - 1))
    operands: list[Any] = [at_sites, [0, 1]]
    for axis, (basis, x) in enumerate(zip(bases, part.locations.T, strict=True)):
        operands += [basis(x), [1, 2 + axis]]
    return np.einsum(*operands, [0, *range(2, 2 + part.dim)], optimize=("greedy", 2**27))


def _cut(starts: Array, ends: Array, axis: int, breaks: Array) -> tuple[Array, Array]:
    """Segments [E, 2], cut where they cross any of the sorted `breaks` on an axis."""
    a, b = starts[:, axis], ends[:, axis]
    first = np.searchsorted(breaks, np.minimum(a, b), "right")
    counts = np.maximum(np.searchsorted(breaks, np.maximum(a, b), "left") - first, 0)
    owner = np.repeat(np.arange(len(a)), counts)
    crossed = breaks[first[owner] + np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]]
    shares = (crossed - a[owner]) / (b - a)[owner]
    cuts = starts[owner] + shares[:, None] * (ends - starts)[owner]
    cuts[:, axis] = crossed

    everyone = np.arange(len(a))
    owner = np.r_[everyone, owner, everyone]
    order = np.lexsort((np.r_[np.zeros(len(a)), shares, np.ones(len(a))], owner))
    points, same = np.r_[starts, cuts, ends][order], np.diff(owner[order]) == 0
    return points[:-1][same], points[1:][same]


def _along_boundary(
    polygon: Polygon, edges: Sequence[Array], bases: Sequence[InterpolationBasis]
) -> tuple[Array, Array]:
    """Points [Q, 2] and weights [Q] that give ∮ g dy to rounding, for any g that the bases span."""
    rings, box = polygon.rings(), polygon.bounds
    starts, ends = (np.concatenate([ring[s] for ring in rings]) for s in (np.s_[:-1], np.s_[1:]))
    rises = starts[:, 1] != ends[:, 1]
    starts, ends = starts[rises], ends[rises]
    for axis, basis in enumerate(bases):
        pieces = math.ceil(2 * basis.frequency * box.extent[axis] / _LONGEST_PHASE)
        even = np.linspace(box.lower[axis], box.upper[axis], pieces + 1)
        starts, ends = _cut(starts, ends, axis, np.unique(np.r_[edges[axis], basis.breaks, even]))

    phases = np.abs(ends - starts) @ [basis.frequency for basis in bases]
    orders = 1 + np.searchsorted(_PHASES, phases) + (sum(b.degree for b in bases) + 1) // 2
    points, weights = [], []
    for order in np.unique(orders):
        nodes, shares = scipy.special.roots_sh_legendre(order)
        start, step = starts[orders == order], (ends - starts)[orders == order]
        points.append((start[:, None] + step[:, None] * nodes[:, None]).reshape(-1, 2))
        weights.append(np.outer(step[:, 1], shares).ravel())
    return np.concatenate(points), np.concatenate(weights)


@moments.register
def _(
    part: Polygon, values: Array, edges: Sequence[Array], bases: Sequence[InterpolationBasis]
) -> Array:
    """By Green's theorem ∬ e u v dx dy = ∮ (∫ e u dx) v dy, with the inner integral up to x."""
    across, up = bases
    low, high = part.bounds.lower[0], part.bounds.upper[0]
    whole = _over_cells(across, edges[0], low, high)
    at_edges = across.primitive(np.clip(edges[0], low, high))
    total = np.zeros((len(values), len(across.nodes), len(up.nodes)))
    points, weights = _along_boundary(part, edges, bases)
    for first in range(0, len(points), _CHUNK):
        x, y = points[first : first + _CHUNK].T
        column, row = cell_index(edges[0], x), cell_index(edges[1], y)
        own_cell = across.primitive(x) - at_edges[column]
        passed = np.arange(len(whole))[:, None] < column
        rise = weights[first : first + _CHUNK, None] * up(y)
        for result, layer in zip(total, values, strict=True):
            result += (whole.T @ (layer[:, row] * passed) + own_cell.T * layer[column, row]) @ rise
    return total
