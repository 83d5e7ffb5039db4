"""
Families of functions on one axis that interpolate between nodes.

The integrals of their products over a window are the weights of a rule on the lattice of nodes,
and that rule is exact for whatever the families span.
"""

import abc

import numpy as np
from numpy.polynomial import legendre

from .._checks import Array
from ._grids import cell_index


class Basis(abc.ABC):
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


class Waves(Basis):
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


class Panels(Basis):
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
