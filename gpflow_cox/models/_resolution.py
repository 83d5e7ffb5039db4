"""How many frequencies Fourier features get by default, and how many weights a dense block."""

import math
from collections.abc import Sequence

import numpy as np

from ..domains import Box
from ..posteriors.precision import Head
from ._pilot import DEFAULT_ORDER, Pilot, axis_spectrum

# By dimension: the fewest and most frequencies on an axis, and the range of the features' budget.
_MIN_FREQUENCIES = (32, 16, 8, 4)
_MAX_FREQUENCIES = (256, 128, 64, 32)
_BUDGET = ((513, 513), (129**2, 257**2), (41**3, 63**3), (13**4, 13**4))
_LEAST_FOR_A_PART = (513, 49**2, 21**3, 9**4)
DENSE_BUDGET = 1000  # With a full covariance.
_HEAD_PER_DEGREE_OF_FREEDOM, _SMALLEST_HEAD = 10, 100
_FEATURES_PER_EVENT = 10
_SIGNAL_TO_NOISE = 0.005  # Of the highest frequency worth having.


def part_budget(dim: int, pilot: Pilot) -> float:
    """The most features for one of several topics, which are smaller than a whole pattern's."""
    wanted = _FEATURES_PER_EVENT * pilot.num_events
    return float(np.clip(wanted, _LEAST_FOR_A_PART[dim - 1], _BUDGET[dim - 1][0]))


def default_frequencies(domain: Box, pilot: Pilot, most_features: float) -> list[int]:
    """Reach on each axis to where the signal is far below the noise, within a budget."""
    relative = pilot.lengthscales / domain.extent
    information = 4 * pilot.num_events / pilot.coverage
    peak = information * pilot.relative_variance * np.prod(axis_spectrum(relative, 0.0))
    excess = peak / _SIGNAL_TO_NOISE
    cutoff = math.sqrt(2 * DEFAULT_ORDER + 1) / relative * excess ** (1 / (2 * DEFAULT_ORDER + 2))
    padded = np.where(np.isin(range(domain.dim), domain.periodic), 1, 1 + 5 * relative)
    wanted = cutoff * padded / (2 * np.pi)
    most = np.minimum(np.floor(pilot.finest * padded), _MAX_FREQUENCIES[domain.dim - 1])

    budget = np.clip(_FEATURES_PER_EVENT * pilot.num_events, *_BUDGET[domain.dim - 1])
    budget = min(budget, most_features)
    fewest = min(_MIN_FREQUENCIES[domain.dim - 1], math.floor((budget ** (1 / domain.dim) - 1) / 2))
    while True:
        counts = np.minimum(np.maximum(np.ceil(wanted), fewest), most)
        if np.prod(2 * counts + 1) <= budget:
            return counts.astype(int).tolist()
        wanted *= 0.98


def default_head(
    shape: Sequence[int], coupled: Sequence[int], pilot: Pilot, largest: int
) -> Head | None:
    """Dense blocks for the weights that the events inform, if the measure couples any factors."""
    informed = pilot.degrees_of_freedom
    # A block that holds a small part of the informed weights gains too little for its cost.
    wanted = min(_HEAD_PER_DEGREE_OF_FREEDOM * informed / pilot.coverage, largest**2 / informed)
    budget = np.clip(wanted, _SMALLEST_HEAD, largest)
    return Head.within(shape, coupled, budget) if len(coupled) > 1 else None
