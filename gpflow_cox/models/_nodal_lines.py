"""Nodal lines: where f + β changes sign, and the square link forces the rate through zero."""

from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from .._checks import Array


@dataclass(frozen=True)
class NodalLines:
    """
    Where the posterior mean of f + β has the opposite sign to that at most events. True if any
    nodal line matters.

    A change of sign in an empty region is harmless, since the rate there is near zero anyway. It
    matters when events lie on both sides, for the rate between them is then forced down to zero.

    :ivar events: [K, D], the events on the far side by more than a posterior standard deviation.
    :ivar volume_fraction: the share of the domain on the far side, with or without events.
    """

    events: Array
    volume_fraction: float

    def __bool__(self) -> bool:
        return len(self.events) > 0

    def __str__(self) -> str:
        share = f"f + offset changes sign over {self.volume_fraction:.1%} of the domain"
        if not self:
            return f"No nodal line separates events ({share})."
        return (
            f"Nodal lines cut off {len(self.events)} events, such as {self.events[0].tolist()} "
            f"({share}), so the rate is forced to zero along lines that the data may not support."
        )


def find_nodal_lines(
    events: Array, mean: Array, variance: Array, in_cells: Array, volumes: Array
) -> NodalLines:
    """From the mean and variance of f + β at the events, and its mean in cells over the domain."""
    sign = -1 if np.sum(mean < 0) > len(mean) / 2 else 1
    cut_off = sign * mean < -np.sqrt(variance)
    return NodalLines(events[cut_off], float(np.average(sign * in_cells < 0, weights=volumes)))


def crossing_penalty(mean: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
    """
    For each event, zero if the mean of f + β is positive, and otherwise 2 mean² / variance.

    E[log (f + β)²] is even in the mean and grows from zero as mean² / variance. Less this penalty
    it rises all the way, so an event that a step carries across zero is pulled back.
    """
    return 2 * tf.math.divide_no_nan(tf.square(tf.nn.relu(-mean)), variance)
