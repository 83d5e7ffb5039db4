"""How often a kernel's waves repeat across a box."""

import numpy as np
from gpflow.kernels import Cosine, Kernel, Periodic

from .._core.checks import Array
from .._core.graphs import outside_trace
from ..domains import Box
from .periodic import PeriodicMatern
from .spectral_mixture import SpectralMixture
from .structure import active_axes, leaves


def has_cycles(kernel: Kernel) -> bool:
    """Return whether a part of the kernel has waves, other than a periodic Matérn's."""
    return any(isinstance(leaf, Periodic | Cosine | SpectralMixture) for leaf in leaves(kernel))


def count_cycles(kernel: Kernel, box: Box) -> Array:
    """Return the most cycles [D] that a part of the kernel now has along each axis, or 0."""
    frequencies = np.zeros(box.dim)
    for leaf in leaves(kernel):
        if has_cycles(leaf) or isinstance(leaf, PeriodicMatern):
            axes = active_axes(leaf, box.dim)
            frequencies[axes] = np.maximum(frequencies[axes], _frequency(leaf))
    return frequencies * box.extent


def _frequency(kernel: Kernel) -> Array:
    """Return the cycles in a unit of the kernel's axes, as one number or one for each."""
    if isinstance(kernel, SpectralMixture):
        return outside_trace(lambda: np.max(np.asarray(kernel.frequencies)))
    period = kernel.lengthscales if isinstance(kernel, Cosine) else kernel.period
    return 1 / np.abs(outside_trace(lambda: np.asarray(period)))
