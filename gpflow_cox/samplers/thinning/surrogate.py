"""
A Gaussian stand-in for the likelihood, from the events binned in cells.

It only shapes the sampler's proposals, so its errors cost speed and never correctness.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.special
from gpflow.base import TensorType

from ..._core.checks import Array

# The least that 1 − σ/l is taken to be in a cell.
MIN_GAP = 0.03
# The search for the mode starts from no higher a σ than this, and takes so many steps.
_MAX_FIRST_SIGMOID = 0.9
_NUM_STEPS = 3


class SurrogateData(NamedTuple):
    """Pseudo-observations y of the logit in each cell, as their precisions λ and products λ·y."""

    precisions: TensorType
    products: TensorType


class SurrogateLikelihood(NamedTuple):
    """
    The binned model. Its arrays have a row for each cell of each output, [P · C, ...].

    :ivar rates: rough estimates of the rate.
    :ivar volumes: the cells' masses over all observations.
    :ivar counts: the numbers of observed events.
    :ivar levels: the levels of the thinning.
    :ivar design: A, where the logit is A u + `constant` for standard normal weights u.
    """

    rates: Array
    volumes: Array
    counts: Array
    levels: Array
    design: Array = np.zeros((0, 0))
    constant: Array = np.zeros(0)

    def observations(self, max_rate: Array, thinned: Array | None = None) -> SurrogateData:
        """
        Return the likelihood's expansion near the posterior mode, after some damped Newton steps.

        :param max_rate: λ* of each output, [P].
        :param thinned: the numbers of thinned events in the cells. By default they are summed out.
        """
        max_rates = np.repeat(max_rate, len(self.rates) // len(max_rate))
        design = self.design
        logits = scipy.special.logit(np.minimum(self.rates / max_rates, _MAX_FIRST_SIGMOID))
        for _ in range(_NUM_STEPS):
            precisions, products = self._expand(logits, max_rates, thinned)
            precision = design.T * precisions @ design + np.eye(design.shape[1])
            projected = (products - precisions * self.constant) @ design
            weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(precision), projected)
            logits += 0.8 * np.clip(design @ weights + self.constant - logits, -1, 1)
        return self._expand(logits, max_rates, thinned)

    def _expand(self, logits: Array, max_rates: Array, thinned: Array | None) -> SurrogateData:
        """Return the observations with the likelihood's slope and information at these logits."""
        sigmoids = scipy.special.expit(logits)
        complements = scipy.special.expit(-logits)
        expected = self.volumes * max_rates * sigmoids
        precisions = expected * complements**2
        if thinned is not None:
            odds = sigmoids / np.maximum(self.levels - sigmoids, MIN_GAP * self.levels)
            precisions *= 1 + odds
            expected = thinned * odds
        slopes = (self.counts - expected) * complements
        return SurrogateData(precisions, precisions * logits + slopes)
