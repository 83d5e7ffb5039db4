"""
The likelihood of one observation in each cell of a grid, as a function of the latent values.

It comes with the checks that a user's likelihood and observations suit the grid models.
"""

import dataclasses
import functools
import math

import numpy as np
import tensorflow as tf
from gpflow.base import TensorType
from gpflow.functions import Function
from gpflow.likelihoods import Bernoulli, Likelihood, Poisson, ScalarLikelihood

from .._core.checks import Array, refuse_entries
from ..patterns.counts import GridCounts
from .base import RateLikelihood
from .negative_binomial import NegativeBinomial

# A Gauss–Hermite rule for the mean over a standard normal variable.
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(24)
_WEIGHTS /= _WEIGHTS.sum()

_MAX_NEWTON_STEPS = 200


def is_for_counts(likelihood: Likelihood) -> bool:
    """Return whether exp(f) is a rate, to be multiplied by a cell's size and exposure."""
    return isinstance(likelihood, Poisson | NegativeBinomial)


@dataclasses.dataclass(frozen=True, eq=False)
class CellLikelihood:
    """
    A GPflow likelihood together with the observations in n cells. The methods take f, [n].

    :ivar values: the observations [n], with 0 where there is none.
    :ivar offset: is added to f. It is the logarithm [n] of each cell's mass, or one for all.
    :ivar observed: which cells [n] were observed, or None if all were.
    :ivar X: the cells' centres [n, D], or [n, 0] if the likelihood has no use for them.
    :ivar total: the number of events, or of other observations.
    :ivar latent_variance: if given, the log density of counts is averaged over Gaussian noise in f,
        with these variances [n].
    """

    likelihood: Likelihood
    values: tf.Tensor
    offset: TensorType
    observed: tf.Tensor | None
    X: tf.Tensor
    total: float = 0.0
    latent_variance: tf.Tensor | None = None

    def with_latent_variance(self, variance: tf.Tensor) -> "CellLikelihood":
        """Return a copy that gives the expected log density of counts, at these variances of f."""
        return dataclasses.replace(self, latent_variance=self._only_observed(variance))

    def terms(self, f: tf.Tensor) -> tf.Tensor:
        """Return the log densities [n] less `constants`, with 0 where nothing was observed."""
        F = self._only_observed(f + self.offset)
        if isinstance(self.likelihood, Poisson):
            # GPflow takes the logarithm of exp(F), whose derivatives lose their digits.
            terms = self.values * F - self._poisson_means(F)
        elif not isinstance(self.likelihood, NegativeBinomial):
            terms = self.likelihood.log_prob(self.X, F[:, None], self.values[:, None])
        elif self.latent_variance is None:
            terms = self.likelihood.varying_part(F, self.values)
        else:
            F_at_nodes = F + tf.sqrt(self.latent_variance) * _NODES[:, None]
            terms_at_nodes = self.likelihood.varying_part(F_at_nodes, self.values)
            terms = tf.linalg.matvec(terms_at_nodes, _WEIGHTS, transpose_a=True)
        return self._only_observed(terms)

    def constants(self) -> tf.Tensor:
        """Return what `terms` leaves out, [n]. It does not depend on f."""
        if isinstance(self.likelihood, Poisson):
            return -tf.math.lgamma(self.values + 1)
        if isinstance(self.likelihood, NegativeBinomial):
            return self.likelihood.constant_part(self.values)
        return tf.zeros_like(self.values)

    def derivatives(self, f: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the slope of each log density, and minus its curvature, both [n]."""
        if isinstance(self.likelihood, Poisson):
            # The closed form needs a quarter of the memory that tapes take.
            means = self._only_observed(self._poisson_means(self._only_observed(f + self.offset)))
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
        Return the log probability [n] of each count, for independent f ~ N(mean, variance).

        A large count's likelihood is far narrower than the Gaussian, so the rule is centred on the
        peak of their product.
        """
        precision = 1 / tf.maximum(variance, 1e-14)
        guess = tf.math.log(tf.maximum(self.values, 1e-300)) - self.offset
        peak = (precision * mean + self.values * guess) / (precision + self.values)
        for _ in range(_MAX_NEWTON_STEPS):
            slope, curvature = self.derivatives(peak)
            width = tf.math.rsqrt(curvature + precision)
            step = (slope - precision * (peak - mean)) * width**2
            peak += tf.clip_by_value(step, -1.0, 1.0)
            if tf.reduce_all(tf.abs(step) < 0.01 * width):
                break

        logs = []
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            f = peak + width * node
            log_integrand = self.terms(f) + (node**2 - precision * (f - mean) ** 2) / 2
            logs.append(log_integrand + math.log(weight))
        log_scale = tf.math.log(width * tf.sqrt(precision))
        return tf.reduce_logsumexp(logs, axis=0) + log_scale + self.constants()

    def _only_observed(self, values: tf.Tensor) -> tf.Tensor:
        """Return the values with 0 in the cells that were not observed."""
        if self.observed is None:
            return values
        return tf.where(self.observed, values, tf.zeros([], values.dtype))

    def _poisson_means(self, F: tf.Tensor) -> tf.Tensor:
        """Return exp(F), averaged over `latent_variance` if there is one."""
        return tf.exp(F if self.latent_variance is None else F + self.latent_variance / 2)


def as_likelihood(likelihood: object) -> Likelihood:
    """Return a user's `likelihood` for a grid model, which is the Poisson by default."""
    if likelihood is None:
        return Poisson()
    if not isinstance(likelihood, ScalarLikelihood) or isinstance(likelihood, RateLikelihood):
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
