"""Fitting the cells of a grid to coordinates that were rounded."""

import numpy as np

from .._core.checks import Array

# Fewer distinct values than this show no step.
_MIN_VALUES = 5


def rounding_step(x: Array, least_share: float = 0.5) -> float:
    """
    Return the step to which most of the values [N] are rounded if many are tied, and otherwise 0.

    This is the lenient detector of rounding. It only limits a model's resolution, so it accepts a
    large minority of exact values and returns a gap as it finds it. `lattices.exact_step` decides
    whether events are moved, so it asks that nearly all agree. The reader (`io.reading`) adds the
    steps of the calendar to that one.

    :param least_share: about what share of the values must lie on the step of the common ones.
    """
    values, counts = np.unique(x, return_counts=True)
    if not _MIN_VALUES <= len(values) <= len(x) / 2:
        return 0.0

    def agreement(step: float) -> float:
        return abs(counts @ np.exp(2j * np.pi * (values - values[0]) / step))

    # The common values give the step, so that a minority of exact coordinates does not hide it.
    is_common = counts >= min(counts.mean(), np.sort(counts)[-_MIN_VALUES])
    step = float(np.quantile(np.diff(values[is_common]), 0.25, method="lower"))
    if agreement(step) > least_share * len(x):
        return step
    # If they lie several steps apart, the usual gap of all values gives it. Nearly all must agree.
    step = float(np.quantile(np.diff(values), 0.75, method="lower"))
    return step if agreement(step) > 0.99 * len(x) else 0.0


def snapped_edges(edges: Array, x: Array, step: float) -> Array:
    """
    Return the edges of cells, each moved to the nearest boundary between two rounded values.

    Values [N] that reach one end of the axis but not the other, as hours from 0 to 23 do, were
    rounded towards that end. Any others were rounded to the nearest.
    """
    slack = 1e-6 * step
    reaches_start = x.min() - edges[0] < slack
    reaches_end = edges[-1] - x.max() < slack
    origin = float(np.quantile(x, 0.5, method="lower")) + step / 2
    if reaches_start != reaches_end:
        shift = step / 2 - 1e3 * slack
        origin += shift if reaches_start else -shift
    inner = origin + step * np.unique(np.floor((edges[1:-1] - origin) / step + 0.5))
    is_kept = (inner > edges[0] + step / 4) & (inner < edges[-1] - step / 4)
    return np.r_[edges[0], inner[is_kept], edges[-1]]
