"""
A Gaussian stand-in for the likelihood of a sigmoidal Cox process, from the events binned in cells.

It is expanded near the mode under typical hyperparameters, so it depends on λ* and on the events
but not on the chain's function or its hyperparameters. It decides only how fast the chain mixes.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.special

from .._checks import Array

LEAST_GAP = 0.03  # Of 1 − σ/l, in a cell.
_HIGHEST = 0.9  # Of σ, at the start of the search for the mode.
_STEPS = 3


class Observations(NamedTuple):
    """Pseudo-observations of the logit in each cell: their precisions, and those times them."""

    precisions: Any
    products: Any


class Guide(NamedTuple):
    """
    It has a row for each cell of each output.

    :ivar rates: rough ones.
    :ivar volumes: over all observations.
    :ivar counts: of the observed events.
    :ivar design: A, where the logit is A u + `constant` for standard normal weights u.
    """

    rates: Array
    volumes: Array
    counts: Array
    levels: Array
    design: Any = None
    constant: Any = None

    def observations(self, max_rate: Array, thinned: Array | None = None) -> Observations:
        """Given the counts of the `thinned` events too, or with those integrated out."""
        bounds = np.repeat(max_rate, len(self.rates) // len(max_rate))

        def expanded(g: Array) -> Observations:
            shares, rest = scipy.special.expit(g), scipy.special.expit(-g)
            expected = self.volumes * bounds * shares
            precisions, scores = expected * rest**2, self.counts - expected
            if thinned is not None:
                odds = shares / np.maximum(self.levels - shares, LEAST_GAP * self.levels)
                precisions, scores = precisions * (1 + odds), self.counts - thinned * odds
            return Observations(precisions, precisions * g + scores * rest)

        g = scipy.special.logit(np.minimum(self.rates / bounds, _HIGHEST))
        for _ in range(_STEPS):
            precisions, products = expanded(g)
            gram = self.design.T * precisions @ self.design + np.eye(self.design.shape[1])
            pull = (products - precisions * self.constant) @ self.design
            weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), pull)
            g += 0.8 * np.clip(self.design @ weights + self.constant - g, -1, 1)
        return expanded(g)
