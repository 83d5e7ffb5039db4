"""The linear part of a log rate: the intercept and the covariates' coefficients."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf

from .._core.checks import Array
from ..patterns.covariates import Covariates

# The prior standard deviation of the intercept, and of the effect of one standard deviation of a
# covariate.
_PRIOR_DEVIATION = 5.0


@dataclass(frozen=True, eq=False)
class Coefficients:
    """
    The Gaussian posterior of the covariates' coefficients, each for one unit of its covariate.

    A model's `coefficients` gives one, which prints as means and standard deviations:

    >>> gc.models.Coefficients(["height"], np.array([0.5]), np.array([[0.04]]))
    height: 0.5 ± 0.2

    :ivar names: the keys of the model's `covariates`, or the positions in it.
    :ivar mean: the posterior means, [C].
    :ivar covariance: the posterior covariance, [C, C].
    """

    names: Sequence[Hashable]
    mean: Array
    covariance: Array

    @property
    def std(self) -> Array:
        """The posterior standard deviations, [C]."""
        return np.sqrt(np.diag(self.covariance))

    def __repr__(self) -> str:
        rows = zip(self.names, self.mean, self.std, strict=True)
        return "\n".join(f"{name}: {mean:.4g} ± {std:.2g}" for name, mean, std in rows)


class LinearTerms:
    """
    The covariates and the intercept, as features whose weights are standard normal a priori.

    The weights are integrated out with the Gaussian process, and are not parameters.

    :param unit: the typical size of f, which is 1 for a log rate.
    :param intercept: whether to add a constant feature. The covariates are then centred.
    :ivar on_grid: the features in the n cells, a row for each, with the intercept last.
    """

    def __init__(self, covariates: Covariates, unit: float, *, intercept: bool) -> None:
        self.covariates = covariates
        self.has_intercept = intercept
        self._centres = covariates.mean if intercept else np.zeros_like(covariates.mean)
        sizes = np.hypot(covariates.deviation, covariates.mean - self._centres)
        is_constant = sizes <= 1e-10 * np.abs(covariates.mean)
        if is_constant.any():
            i = int(is_constant.argmax())
            raise ValueError(
                f"{covariates.label(i)} is {covariates.mean[i]:.6g} in every cell of the domain, "
                "so its coefficient cannot be learned. Leave it out, or raise `grid_shape`."
            )
        self._gains = _PRIOR_DEVIATION * unit / sizes
        self.on_grid = self(covariates.filled_table())

    def __call__(self, values: Array) -> tf.Tensor:
        """Return the features, from the covariates' values [C, N]. A missing value gives 0."""
        features = np.nan_to_num((values - self._centres[:, None]) * self._gains[:, None])
        intercept = np.full((int(self.has_intercept), values.shape[1]), _PRIOR_DEVIATION)
        return tf.constant(np.r_[features, intercept])

    def coefficients(self, mean: tf.Tensor, covariance: tf.Tensor) -> Coefficients:
        """Return the coefficients' posterior, from the moments of the features' weights."""
        gains = self._gains
        count = len(gains)
        scaled = covariance.numpy()[:count, :count] * np.outer(gains, gains)
        return Coefficients(self.covariates.names, mean.numpy()[:count] * gains, scaled)
