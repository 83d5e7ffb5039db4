"""Reasons to distrust a fit, each with its cure. The models' `diagnose` collects them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow import Parameter
from gpflow.likelihoods import Gaussian

from .._core.checks import Array
from ..defaults.pixels import pixel_grid
from ..domains.grid import Grid
from ..likelihoods.counts import CellLikelihood
from ..patterns.covariates import Covariates
from ..posteriors.laplace.factors import GridFactor

# Below this correlation neighbouring cells count as independent.
_MAX_WHITE_CORRELATION = 1e-3
# The share of a covariate's variance that its means in the cells must keep.
_MIN_VARIANCE_KEPT = 0.7


def _neighbour_correlations(factors: Sequence[GridFactor], grid: Grid) -> dict[int, float]:
    """Return the prior correlation of the two middle cells on each axis that has as many."""
    correlations = {}
    for factor in factors:
        for axis in set(factor.axes) & set(grid.edges):
            size = grid.shape[axis]
            if size > 1:
                pair = grid.centres([axis])[[size // 2 - 1, size // 2]]
                matrix = factor.prior(tf.constant(pair), full_cov=True).numpy()
                correlations[axis] = matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])
    return correlations


def is_white(factors: Sequence[GridFactor], grid: Grid) -> bool:
    """Return whether neighbouring cells are all but independent along some axis."""
    return min(_neighbour_correlations(factors, grid).values(), default=1) < _MAX_WHITE_CORRELATION


class _Noise(NamedTuple):
    """A noise variance, its lower bound, and the variance of the observations."""

    variance: float
    bound: float
    data_variance: float


def _trained_noise(data: CellLikelihood) -> _Noise | None:
    """Return the noise of a Gaussian likelihood whose variance is trained, or else None."""
    likelihood = data.likelihood
    if not isinstance(likelihood, Gaussian):
        return None
    if not (isinstance(likelihood.variance, Parameter) and likelihood.variance.trainable):
        return None
    values = data.values.numpy()
    if data.observed is not None:
        values = values[data.observed.numpy()]
    return _Noise(float(likelihood.variance.numpy()), likelihood.variance_lower_bound, values.var())


def noise_to_restart_from(data: CellLikelihood) -> float | None:
    """Return a better start for a trained noise variance, if it is nothing beside the data's."""
    noise = _trained_noise(data)
    if noise and noise.variance < 1e-4 * noise.data_variance:
        return 0.1 * noise.data_variance
    return None


def averaged_covariate_warnings(covariates: Covariates) -> list[str]:
    """Return a warning if a model that averages a covariate over each cell loses much of it."""
    if not covariates.names:
        return []
    pixels = pixel_grid(covariates)
    if pixels.size == covariates.grid.size:
        return []
    kept = np.square(covariates.deviation)
    whole = np.square(covariates.on(pixels).deviation)
    lost = np.flatnonzero(kept < _MIN_VARIANCE_KEPT * whole)
    if not len(lost):
        return []
    return [
        f"{covariates.label(lost[0])} varies within the cells, where this model takes its mean, so "
        "its coefficient depends on the grid. Use gpflow_cox.models.LGCP, which integrates it."
    ]


def likelihood_warnings(data: CellLikelihood, mode: tf.Tensor) -> list[str]:
    """Return warnings of a noise that its bound holds up, and of a log density that is convex."""
    messages = []
    noise = _trained_noise(data)
    if noise and noise.variance < 2 * noise.bound and noise.bound > 1e-3 * noise.data_variance > 0:
        messages.append(
            f"The noise variance is at the lower bound of the `likelihood`, {noise.bound:.3g}, "
            "which is large beside the data. Use larger units, or lower its `variance_lower_bound`."
        )
    weights = data.derivatives(mode)[1].numpy()
    count = np.count_nonzero(weights < -0.01 * np.mean(np.abs(weights)))
    if count:
        messages.append(
            f"The `likelihood` is not log-concave at the mode in {count} cells. They count as "
            "giving no information, so the variances and the marginal likelihood are rough. Use a "
            "log-concave one, such as Bernoulli(invlink=tf.sigmoid)."
        )
    return messages


@dataclass(frozen=True)
class NodalLines:
    """
    Where the posterior mean of f + β has the opposite sign to that at most events.

    `VBPP.nodal_lines` returns it. It is true if any nodal line matters.

    A change of sign in an empty region is harmless, since the rate there is near zero anyway. It
    matters when events lie on both sides, for the rate between them is then forced down to zero.

    >>> lines = gc.models.NodalLines(events=np.zeros((0, 2)), volume_fraction=0.02)
    >>> bool(lines)
    False

    :ivar events: the events [K, D] on the far side by more than a posterior standard deviation.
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
    """
    Return the nodal lines of f + β.

    :param mean: its mean [N] at the events, where it has the `variance` [N].
    :param in_cells: its mean in cells that cover the domain, and have these `volumes`.
    """
    sign = -1 if np.sum(mean < 0) > len(mean) / 2 else 1
    cut_off = sign * mean < -np.sqrt(variance)
    return NodalLines(events[cut_off], float(np.average(sign * in_cells < 0, weights=volumes)))


def low_max_rate_warnings(expected: float, count: int, cure: str) -> list[str]:
    """Return a warning with this `cure` if a fit expects far fewer events than their `count`."""
    if count - expected <= max(2 * count**0.5, 0.05 * count, 5):
        return []
    return [f"λ* is held too low: the fit expects {expected:.0f} of the {count} events. {cure}"]


def wider_prior_cure(max_rate: float) -> str:
    """Return the cure for a λ* that is held too low, given its posterior mean."""
    example = f"tfp.distributions.Gamma(1.0, {0.5 / max_rate:.2g})"
    return f"Pass a wider `max_rate_prior`, such as {example}, or use LGCP."
