"""A GPflow likelihood with one observation for each cell, as a function of the latent values."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.functions import Function
from gpflow.likelihoods import Bernoulli, Likelihood, Poisson, ScalarLikelihood

from .._core.checks import Array, refuse_entries
from ..patterns.counts import GridCounts
from .negative_binomial import NegativeBinomial

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_WEIGHTS /= _WEIGHTS.sum()


def is_for_counts(likelihood: Likelihood) -> bool:
    """Whether exp(f) is a rate, to be multiplied by a cell's size and exposure."""
    return isinstance(likelihood, Poisson | NegativeBinomial)


@dataclasses.dataclass(frozen=True, eq=False)
class CellLikelihood:
    """
    :ivar values: [n], and 0 where nothing was observed.
    :ivar offset: added to f: the logarithm of each cell's mass, or one for all.
    :ivar observed: [n], or None if all are.
    :ivar X: [n, D] for the likelihood, or [n, 0] if it has no use for them.
    :ivar total: the number of events, or of other observations.
    :ivar latent_variance: average the log density over Gaussian noise in f, with these variances.
    """

    likelihood: Likelihood
    values: tf.Tensor
    offset: Any
    observed: tf.Tensor | None
    X: tf.Tensor
    total: float = 0.0
    latent_variance: tf.Tensor | None = None

    def _only_observed(self, values: tf.Tensor) -> tf.Tensor:
        zero = tf.zeros([], values.dtype)
        return values if self.observed is None else tf.where(self.observed, values, zero)

    def _terms(self, F: tf.Tensor) -> tf.Tensor:
        if isinstance(self.likelihood, Poisson):
            # GPflow takes the logarithm of exp(F), whose derivatives lose their digits.
            return self.values * F - tf.exp(
                F if self.latent_variance is None else F + self.latent_variance / 2
            )
        if isinstance(self.likelihood, NegativeBinomial):
            if self.latent_variance is None:
                return self.likelihood.varying_part(F, self.values)
            at_nodes = F + tf.sqrt(self.latent_variance) * _NODES[:, None]
            terms = self.likelihood.varying_part(at_nodes, self.values)
            return tf.linalg.matvec(terms, _WEIGHTS, transpose_a=True)
        return self.likelihood.log_prob(self.X, F[:, None], self.values[:, None])

    def with_latent_variance(self, variance: tf.Tensor) -> "CellLikelihood":
        """With the expected log density of counts, for f with these variances."""
        return dataclasses.replace(self, latent_variance=self._only_observed(variance))

    def terms(self, f: tf.Tensor) -> tf.Tensor:
        """The log densities [n], less `constants`."""
        return self._only_observed(self._terms(self._only_observed(f + self.offset)))

    def constants(self) -> tf.Tensor:
        """What `terms` leaves out, [n]. It does not depend on f."""
        if isinstance(self.likelihood, Poisson):
            return -tf.math.lgamma(self.values + 1)
        if isinstance(self.likelihood, NegativeBinomial):
            return self.likelihood.constant_part(self.values)
        return tf.zeros_like(self.values)

    def derivatives(self, f: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The slope of each log density, and minus its curvature, both [n]."""
        if isinstance(self.likelihood, Poisson):  # In a quarter of the memory that tapes take.
            F = self._only_observed(f + self.offset)
            means = self._only_observed(
                tf.exp(F if self.latent_variance is None else F + self.latent_variance / 2)
            )
            return self.values - means, means
        with tf.GradientTape(watch_accessed_variables=False) as outer:
            outer.watch(f)
            with tf.GradientTape(watch_accessed_variables=False) as inner:
                inner.watch(f)
                terms = self.terms(f)
            slope = inner.gradient(terms, f)
        return slope, -outer.gradient(slope, f, unconnected_gradients="zero")

    def log_predictive_density(self, mean: tf.Tensor, variance: tf.Tensor) -> tf.Tensor:
        """
        That [n] of counts, for independent Gaussian f.

        A large count's likelihood is far narrower than the Gaussian, so the rule is centred on the
        peak of their product.
        """
        precision = 1 / tf.maximum(variance, 1e-14)
        guess = tf.math.log(tf.maximum(self.values, 1e-300)) - self.offset
        peak = (precision * mean + self.values * guess) / (precision + self.values)
        for _ in range(200):
            slope, curvature = self.derivatives(peak)
            width = tf.math.rsqrt(curvature + precision)
            step = (slope - precision * (peak - mean)) * width**2
            peak += tf.clip_by_value(step, -1.0, 1.0)
            if tf.reduce_all(tf.abs(step) < 0.01 * width):
                break
        logs = [
            self.terms(f := peak + width * node)
            + (node**2 - precision * (f - mean) ** 2) / 2
            + math.log(weight)
            for node, weight in zip(_NODES, _WEIGHTS, strict=True)
        ]
        scale = tf.math.log(width * tf.sqrt(precision))
        return tf.reduce_logsumexp(logs, axis=0) + scale + self.constants()


def as_likelihood(likelihood: Any) -> Likelihood:
    """A user's `likelihood`, by default the Poisson."""
    if likelihood is None:
        return Poisson()
    if not isinstance(likelihood, ScalarLikelihood):
        raise TypeError(
            "`likelihood` must be a GPflow likelihood of one latent value, such as "
            "gpflow_cox.likelihoods.NegativeBinomial() or gpflow.likelihoods.Bernoulli(), not "
            f"{likelihood!r}."
        )
    if isinstance(likelihood, Poisson) and (
        likelihood.invlink is not tf.exp or np.any(likelihood.binsize != 1)
    ):
        raise ValueError(
            "A Poisson `likelihood` must keep its default `invlink` and `binsize`: the rate is "
            "exp(f), and the cells' sizes are known. Pass any further multiplier as `exposure`."
        )
    return likelihood


def dispersion_of(likelihood: Likelihood) -> float:
    """Return the variance of the Gamma multiplier of a cell's rate, or 0 if there is none."""
    if isinstance(likelihood, NegativeBinomial):
        return float(likelihood.dispersion.numpy())
    return 0.0


def check_counts(values: Array, likelihood: Likelihood, name: str = "counts") -> None:
    """Refuse values that the likelihood cannot have produced."""
    refuse = functools.partial(refuse_entries, name, values)
    missing = "Mark a missing one with NaN." if name == "counts" else "Leave out the missing ones."
    refuse(~np.isfinite(values), "be finite", missing)
    if is_for_counts(likelihood):
        refuse(values < 0, "be at least 0, never negative", missing)
        cure = "For a rate, give the whole counts and their `exposure`."
        refuse(values != np.floor(values), "be whole numbers, never fractional", cure)
    if isinstance(likelihood, Bernoulli):
        cure = "Pass `counts > 0` to `from_counts` for presence and absence."
        refuse((values != 0) & (values != 1), "be 0 or 1 for this `likelihood`", cure)


def cell_likelihood(
    likelihood: Likelihood, counts: GridCounts, num_observations: int
) -> CellLikelihood:
    """Return the likelihood of the observations in all the cells of a grid."""
    masses = counts.masses.ravel()
    is_observed = masses > 0
    offset: Array | float = 0.0
    total = float(is_observed.sum())
    if is_for_counts(likelihood):
        log_volumes = np.log(num_observations * np.where(is_observed, masses, masses.max()))
        offset = log_volumes[0] if np.ptp(log_volumes) < 1e-12 else log_volumes
        total = float(counts.values.sum())
    # Of GPflow's own likelihoods, only one that holds a function reads the locations.
    is_of_gpflow = type(likelihood).__module__.startswith("gpflow")
    holds_function = any(isinstance(part, Function) for part in likelihood.submodules)
    reads_locations = holds_function or not is_of_gpflow
    return CellLikelihood(
        likelihood=likelihood,
        values=tf.constant(counts.values.ravel()),
        offset=tf.constant(offset, tf.float64),
        observed=None if is_observed.all() else tf.constant(is_observed),
        X=tf.constant(counts.grid.centres() if reads_locations else np.zeros((len(masses), 0))),
        total=total,
    )
