"""The linear part of a log rate: the intercept and the covariates' coefficients."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import tensorflow as tf

from .._core.checks import Array
from ..domains.grid import Grid
from ..patterns.covariates import Covariates

# The prior standard deviation of the intercept, and of the effect of one standard deviation of a
# covariate.
_PRIOR_DEVIATION = 5.0
# What a pixel that was not observed counts for in its cell, beside a whole one that was.
_TINY_SHARE = 1e-30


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
    :ivar known_on_grid: what the covariates add to the prior mean of f in the cells.
    """

    known_on_grid = 0.0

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

    def scaled(self, values: Array) -> Array:
        """Return the covariates' values [C, N] so that their weights are standard normal."""
        return (values - self._centres[:, None]) * self._gains[:, None]

    def with_intercept(self, features: Array | tf.Tensor) -> tf.Tensor:
        """Return the covariates' features [C, N] and then the intercept's. NaN becomes 0."""
        features = tf.where(tf.math.is_nan(features), tf.zeros([], tf.float64), features)
        padding = [[0, int(self.has_intercept)], [0, 0]]
        return tf.pad(features, padding, constant_values=_PRIOR_DEVIATION)

    def __call__(self, values: Array) -> tf.Tensor:
        """Return the features, from the covariates' values [C, N]. A missing value gives 0."""
        return self.with_intercept(self.scaled(values))

    def known(self, values: Array) -> tf.Tensor | float:
        """Return what the covariates' values [C, N] add to the prior mean of f, [N] or for all."""
        return 0.0

    def coefficients(self, mean: tf.Tensor, covariance: tf.Tensor) -> Coefficients:
        """Return the coefficients' posterior, from the moments of the features' weights."""
        gains = self._gains
        count = len(gains)
        scaled = np.asarray(covariance)[:count, :count] * np.outer(gains, gains)
        return Coefficients(self.covariates.names, np.asarray(mean)[:count] * gains, scaled)


@dataclass(frozen=True, eq=False)
class Pixels:
    """The p pixels into which the cells of a grid are cut, with the covariates on them."""

    grid: Grid
    covariates: Covariates

    @functools.cached_property
    def cells(self) -> Array:
        """The cell [p] of each pixel."""
        located, _ = self.grid.locate(self.covariates.grid.centres())
        return self.grid.flat(located.cell)

    @functools.cached_property
    def masses(self) -> Array:
        """The pixels' volumes within the domain times their exposure, [p]."""
        return self.covariates.grid.histogram([])[1].ravel()

    @functools.cached_property
    def shares(self) -> Array:
        """Each pixel's share [p] of its cell's mass. In a cell without mass they are equal."""
        weights = self.masses / self.masses.max() + _TINY_SHARE
        return weights / np.bincount(self.cells, weights)[self.cells]


@dataclass(frozen=True, eq=False)
class PixelTerms:
    """
    The `LinearTerms` of covariates that vary within the cells, as `defaults/pixels.py` finds them.

    :ivar plain: the terms that take each covariate to be constant in a cell.
    :ivar in_pixels: the covariates on the pixels.
    :ivar mean: the mean [C] of the weights of the plain features, given the events' pixels.
    :ivar root: R [C, C], for which Rᵀ R is their covariance.
    :ivar tilted: the plain features' means [C, n] in the cells, weighted by the rate.
    :ivar known_on_grid: what the covariates add to the prior mean of f in the cells, [n].
    """

    plain: LinearTerms
    in_pixels: Covariates
    mean: Array
    root: Array
    tilted: Array
    known_on_grid: Array

    @property
    def covariates(self) -> Covariates:
        """The covariates on the cells."""
        return self.plain.covariates

    @property
    def has_intercept(self) -> bool:
        """Whether the last feature is constant."""
        return self.plain.has_intercept

    @functools.cached_property
    def pixels(self) -> Pixels:
        """The pixels."""
        return Pixels(self.covariates.grid, self.in_pixels)

    @functools.cached_property
    def on_grid(self) -> tf.Tensor:
        """The features in the n cells."""
        with tf.init_scope():
            return self.plain.with_intercept(self.root @ self.tilted)

    def __call__(self, values: Array) -> tf.Tensor:
        """Return the features, from the covariates' values [C, N]. A missing value gives 0."""
        return self.plain.with_intercept(tf.matmul(self.root, self.plain.scaled(values)))

    def known(self, values: Array) -> tf.Tensor:
        """Return what the covariates' values [C, N] add to the prior mean of f, [N]."""
        return tf.linalg.matvec(self.plain.scaled(values), self.mean, transpose_a=True)

    def coefficients(self, mean: tf.Tensor, covariance: tf.Tensor) -> Coefficients:
        """Return the coefficients' posterior, from the moments of the features' weights."""
        count = len(self.mean)
        root = self.root
        plain_mean = self.mean + np.asarray(mean)[:count] @ root
        plain_covariance = root.T @ np.asarray(covariance)[:count, :count] @ root
        return self.plain.coefficients(plain_mean, plain_covariance)


Terms: TypeAlias = LinearTerms | PixelTerms
