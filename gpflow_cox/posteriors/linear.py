"""The intercept and the covariates' coefficients, which are integrated out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf

from .._core.checks import Array
from ..patterns.covariates import Covariates

_PRIOR_DEVIATION = 5.0  # Of the intercept, and of the effect of one deviation of a covariate.


@dataclass(frozen=True, eq=False)
class Coefficients:
    """
    The Gaussian posterior of the covariates' coefficients, each for one unit of its covariate.

    :ivar names: the keys of `covariates`, or the positions in it.
    :ivar mean: [C].
    :ivar covariance: [C, C].
    """

    names: Sequence[Any]
    mean: Array
    covariance: Array

    @property
    def std(self) -> Array:
        """The standard deviations, [C]."""
        return np.sqrt(np.diag(self.covariance))

    def __repr__(self) -> str:
        rows = zip(self.names, self.mean, self.std, strict=True)
        return "\n".join(f"{name}: {mean:.4g} ± {std:.2g}" for name, mean, std in rows)


class LinearTerms:
    """
    Features scaled so that their weights are standard normal a priori.

    :param unit: the size of f, which is 1 for a log rate.
    :ivar on_grid: [C, n], with the intercept last.
    """

    def __init__(self, covariates: Covariates, unit: float, *, intercept: bool) -> None:
        self.covariates, self.has_intercept = covariates, intercept
        self._centres = covariates.mean * intercept
        sizes = np.hypot(covariates.deviation, covariates.mean - self._centres)
        for i in np.flatnonzero(sizes <= 1e-10 * np.abs(covariates.mean)):
            raise ValueError(
                f"{covariates.label(i)} is {covariates.mean[i]:.6g} in every cell of the domain, "
                "so its coefficient cannot be learned. Leave it out, or raise `grid_shape`."
            )
        self._gains = _PRIOR_DEVIATION * unit / sizes
        self.on_grid = self(covariates.filled_table())

    def __call__(self, values: Array) -> tf.Tensor:
        """The features, from the covariates' values [C, N]. A missing one gives 0."""
        rows = np.nan_to_num((values - self._centres[:, None]) * self._gains[:, None])
        return tf.constant(
            np.r_[rows, np.full((int(self.has_intercept), rows.shape[1]), _PRIOR_DEVIATION)]
        )

    def coefficients(self, mean: tf.Tensor, covariance: tf.Tensor) -> Coefficients:
        """From the posterior of the features' weights."""
        count, gains = len(self._gains), self._gains
        scaled = covariance.numpy()[:count, :count] * np.outer(gains, gains)
        return Coefficients(self.covariates.names, mean.numpy()[:count] * gains, scaled)
