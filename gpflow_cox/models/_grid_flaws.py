"""Reasons to distrust a fit on a grid, each with its cure."""

from collections.abc import Iterator, Sequence

import numpy as np
import tensorflow as tf
from gpflow import Parameter
from gpflow.likelihoods import Gaussian

from .._checks import Array
from ..domains._tiling import Tiling
from ..likelihoods._observations import Observations
from ..posteriors.laplace.factors import GridFactor
from ._grid_defaults import rounding_steps

_LEAST_CORRELATION = 0.3  # Between neighbouring cells, on an axis that the grid resolves.
_LEAST_CORRELATION_IF_TIED = 0.9


def _neighbour_correlations(factors: Sequence[GridFactor], tiling: Tiling) -> dict[int, float]:
    result = {}
    for factor in factors:
        for axis in set(factor.axes) & set(tiling.edges):
            if (size := tiling.shape[axis]) > 1:
                pair = tiling.centres([axis])[[size // 2 - 1, size // 2]]
                (a, between), (_, b) = factor.prior(tf.constant(pair), full_cov=True).numpy()
                result[axis] = between / np.sqrt(a * b)
    return result


def is_white(factors: Sequence[GridFactor], tiling: Tiling) -> bool:
    """Whether neighbouring cells are all but independent along some axis."""
    return min(_neighbour_correlations(factors, tiling).values(), default=1) < 1e-3


def _noise(data: Observations) -> tuple[float, float, float] | None:
    """If a Gaussian noise variance is trained: it, its lower bound, and the data's variance."""
    likelihood = data.likelihood
    if not (isinstance(likelihood, Gaussian) and isinstance(likelihood.variance, Parameter)):
        return None
    seen = data.values.numpy()[slice(None) if data.observed is None else data.observed.numpy()]
    figures = float(likelihood.variance.numpy()), likelihood.variance_lower_bound, seen.var()
    return figures if likelihood.variance.trainable else None


def vanished_noise(data: Observations) -> float | None:
    """A better start for a trained noise variance that is nothing beside the data's."""
    noise = _noise(data)
    return 0.1 * noise[2] if noise and noise[0] < 1e-4 * noise[2] else None


def of_grid(
    factors: Sequence[GridFactor], tiling: Tiling, events: Array, cure: str
) -> Iterator[str]:
    """Cells too small for the events' rounding, or too large for their rate, which has a `cure`."""
    correlations, steps = _neighbour_correlations(factors, tiling), rounding_steps(events)
    tied = [
        axis
        for axis, correlation in sorted(correlations.items())
        if steps[axis] > 1.2 * np.median(np.diff(tiling.edges[axis]))
        and correlation < _LEAST_CORRELATION_IF_TIED
    ]
    if tied:
        sizes = ", ".join(f"{steps[axis]:.6g}" for axis in tied)
        yield (
            f"The events are rounded to steps of {sizes} on axes {tied}, and the cells are "
            "smaller, so the rate has peaks at the rounded values. For the rate of the unrounded "
            "events, spread each evenly over its step, or give `edges` between the rounded values."
        )
    else:
        yield from of_coarse_grid(factors, tiling, cure)


def of_coarse_grid(factors: Sequence[GridFactor], tiling: Tiling, cure: str) -> Iterator[str]:
    """Yield a warning with this `cure` if the cells are too large for the rate."""
    correlations = _neighbour_correlations(factors, tiling)
    coarse = sorted(axis for axis, value in correlations.items() if value < _LEAST_CORRELATION)
    if coarse:
        yield f"The rate varies within a cell on axes {coarse}, which limits the detail. {cure}"


def of_likelihood(data: Observations, mode: tf.Tensor) -> Iterator[str]:
    """A log density that curves upwards at the mode, or a noise that is held up by its bound."""
    if (noise := _noise(data)) and noise[0] < 2 * noise[1] and noise[1] > 1e-3 * noise[2] > 0:
        yield (
            f"The noise variance is at the lower bound of the `likelihood`, {noise[1]:.3g}, which "
            "is large beside the data. Use larger units, or lower its `variance_lower_bound`."
        )
    weights = data.derivatives(mode)[1].numpy()
    if count := np.count_nonzero(weights < -0.01 * np.mean(np.abs(weights))):
        yield (
            f"The `likelihood` is not log-concave at the mode in {count} cells. They count as "
            "giving no information, so the variances and the marginal likelihood are rough. Use a "
            "log-concave one, such as Bernoulli(invlink=tf.sigmoid)."
        )
