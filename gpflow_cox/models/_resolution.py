"""How many frequencies Fourier features get by default."""

import math

import numpy as np

from ..domains import Box
from ._pilot import DEFAULT_ORDER, Pilot, axis_spectrum

# By dimension: the fewest and most frequencies on an axis, and the range of the features' budget.
_MIN_FREQUENCIES = (32, 16, 8, 4)
_MAX_FREQUENCIES = (256, 128, 64, 32)
_BUDGET = ((513, 513), (129**2, 257**2), (41**3, 63**3), (13**4, 13**4))
_DENSE_BUDGET = 1000
_FEATURES_PER_EVENT = 10
_SIGNAL_TO_NOISE = 0.005  # Of the highest frequency worth having.


def default_frequencies(domain: Box, pilot: Pilot, *, dense: bool) -> list[int]:
    """
    Reach on each axis to where the signal is far below the noise, within a budget.

    :param dense: whether the features will have a full covariance, which few can afford.
    """
    relative = pilot.lengthscales / domain.extent
    peak = (
        4 * pilot.num_events * pilot.variance / pilot.rate * np.prod(axis_spectrum(relative, 0.0))
    )
    excess = peak / _SIGNAL_TO_NOISE
    cutoff = math.sqrt(2 * DEFAULT_ORDER + 1) / relative * excess ** (1 / (2 * DEFAULT_ORDER + 2))
    padded = np.where(np.isin(range(domain.dim), domain.periodic), 1, 1 + 5 * relative)
    wanted = cutoff * padded / (2 * np.pi)
    most = np.minimum(np.floor(pilot.finest * padded), _MAX_FREQUENCIES[domain.dim - 1])

    budget = np.clip(_FEATURES_PER_EVENT * pilot.num_events, *_BUDGET[domain.dim - 1])
    fewest = _MIN_FREQUENCIES[domain.dim - 1]
    if dense:
        budget = min(budget, _DENSE_BUDGET)
        fewest = min(fewest, math.floor((budget ** (1 / domain.dim) - 1) / 2))
    while True:
        counts = np.minimum(np.maximum(np.ceil(wanted), fewest), most)
        if np.prod(2 * counts + 1) <= budget:
            return counts.astype(int).tolist()
        wanted *= 0.98
