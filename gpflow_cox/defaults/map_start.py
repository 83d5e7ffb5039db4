"""The components with which `LGCP` starts, once its events have been counted."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from gpflow.kernels import Kernel

from ..likelihoods.counts import is_for_counts
from ..posteriors.laplace.factors import factorise
from ..posteriors.linear import LinearTerms
from .grid import Scales
from .grid_start import GridComponents, GridOptions, grid_start
from .map_counts import MapCounts
from .map_kernel import default_kernel
from .pixels import pixel_terms

# Larger factors are applied by FFT.
_MAX_DENSE_CELLS_ON_AXIS = 512
_MAX_DENSE_CELLS_ON_MAP = 256


def uses_fft(shape: Sequence[int]) -> bool:
    """Return whether a factor on this many cells is too large to be formed as a matrix."""
    max_cells = _MAX_DENSE_CELLS_ON_AXIS if len(shape) == 1 else _MAX_DENSE_CELLS_ON_MAP
    return math.prod(shape) > max_cells


def choose_components(
    counts: MapCounts, num_observations: int, options: GridOptions
) -> tuple[GridComponents, float]:
    """Return what `grid_start` does, with the default map's kernel and its covariates."""
    grid = counts.whole.grid
    if options.kernel is not None:
        # This refuses a kernel that does not suit the grid, before anything is changed in it.
        factorise(options.kernel, grid.lattice(), uses_fft)

    def kernel_for_map(scales: Scales, typical_variance: float) -> Kernel:
        return default_kernel(
            grid,
            counts.units,
            variance=scales.variance,
            lengthscales=np.asarray(scales.lengthscales),
            unit=typical_variance,
            is_log_rate=is_for_counts(options.likelihood),
        )

    components, level = grid_start(counts.whole, num_observations, options, kernel_for_map)
    if is_for_counts(options.likelihood):
        assert isinstance(components.terms, LinearTerms)
        terms = pixel_terms(components.terms, counts.whole, counts.ties)
        components = dataclasses.replace(components, terms=terms)
    return components, level
