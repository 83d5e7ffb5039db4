"""The distributions of TensorFlow Probability and of SciPy, in the one form that a prior needs."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp

from .._core.checks import Array

tfd = tfp.distributions

# The draws from which a prior's centre and scale are estimated.
NUM_DRAWS = 4096
# A bijector's values at plus and minus this stand for its limits.
_HUGE = 1e30


class Density(NamedTuple):
    """
    A continuous distribution over so many numbers, each of which has bounds of its own.

    :ivar lower: the least value [size] of each number, and `upper` the greatest.
    :ivar draws: [NUM_DRAWS, size], which may lie beyond those bounds if a transform has cut them.
    :ivar log_density: takes one point [size].
    """

    lower: Array
    upper: Array
    draws: Array
    log_density: Callable[[Array], float]


def is_distribution(value: object) -> bool:
    """Return whether a value is a distribution of either library, whether or not it can serve."""
    is_of_scipy = any(cls.__module__.startswith("scipy.stats") for cls in type(value).__mro__)
    return is_of_scipy or isinstance(value, tfd.Distribution)


def gaussian_moments(prior: Any) -> tuple[Array, Array] | None:
    """Return the mean, and the covariance or the variances, if a distribution is a Gaussian."""
    if type(prior) is tfd.Normal:
        return prior.mean(), np.square(np.ravel(prior.stddev()).astype(float))
    if isinstance(prior, tfd.MultivariateNormalLinearOperator) and not prior.batch_shape.rank:
        return prior.mean(), prior.covariance()
    if isinstance(getattr(prior, "dist", None), type(scipy.stats.norm)):
        return prior.mean(), np.ravel(prior.var())
    if isinstance(prior, type(scipy.stats.multivariate_normal())):
        return prior.mean, prior.cov
    return None


def as_density(prior: Any, name: str) -> Density:
    """Return a distribution of either library. Errors call it by `name`."""
    if isinstance(prior, tfd.Distribution):
        return density_of_tfp(prior, name)
    if isinstance(prior, scipy.stats.rv_continuous):
        raise TypeError(
            f"{name} must be a frozen distribution. Call it with its parameters, as in "
            "scipy.stats.gamma(2, scale=3)."
        )
    rng = np.random.default_rng(0)
    if isinstance(prior, type(scipy.stats.multivariate_t())):
        draws = prior.rvs(NUM_DRAWS, rng).reshape(NUM_DRAWS, -1)
        upper = np.full(prior.dim, np.inf)
        return Density(-upper, upper, draws, lambda x: float(prior.logpdf(x)))
    is_frozen = isinstance(getattr(prior, "dist", None), scipy.stats.rv_continuous)
    # SciPy's newer distributions, such as scipy.stats.Normal(), share no public base.
    is_newer = any(cls.__name__ == "ContinuousDistribution" for cls in type(prior).__mro__)
    if not (is_frozen or is_newer):
        raise _unsuitable(name)
    lower, upper = np.array(prior.support(), float)
    if np.isnan(lower).any():
        raise ValueError(f"{name} has parameters that SciPy does not allow. Check their signs.")
    shape = lower.shape
    draws = prior.rvs((NUM_DRAWS, *shape), rng) if is_frozen else prior.sample(NUM_DRAWS, rng=rng)
    return Density(
        lower.ravel(),
        upper.ravel(),
        draws.reshape(NUM_DRAWS, -1),
        lambda x: float(np.sum(prior.logpdf(x.reshape(shape)))),
    )


def density_of_tfp(
    prior: tfp.distributions.Distribution,
    name: str,
    shape: Sequence[int] | None = None,
    transform: tfp.bijectors.Bijector | None = None,
) -> Density:
    """
    Return a distribution of TensorFlow Probability. Errors call it by `name`.

    :param shape: the shape of a value, to which the distribution may broadcast.
    :param transform: a parameter's transform, whose range also bounds it.
    """
    prior_shape = (*prior.batch_shape, *prior.event_shape)
    shape = prior_shape if shape is None else tuple(shape)
    lower, upper = _range(_support(prior), shape, prior.dtype, name)
    if transform is not None:
        least, greatest = _range(transform, shape, tf.float64, name)
        lower = np.fmax(lower, least)
        upper = np.fmin(upper, greatest)

    draws = prior.sample(NUM_DRAWS, seed=[0, 0]).numpy().astype(float)
    draws = draws.reshape(NUM_DRAWS, *[1] * (len(shape) - len(prior_shape)), *prior_shape)
    draws = np.broadcast_to(draws, (NUM_DRAWS, *shape)).reshape(NUM_DRAWS, -1)
    log_prob = tf.function(
        lambda x: tf.reduce_sum(prior.log_prob(tf.cast(x, prior.dtype))), autograph=False
    )
    return Density(lower, upper, draws, lambda x: float(log_prob(tf.constant(x.reshape(shape)))))


def _unsuitable(name: str) -> ValueError:
    return ValueError(
        f"{name} must be continuous, with bounds on each entry alone. Integrate over free "
        "parameters that determine it."
    )


def _support(prior: tfp.distributions.Distribution) -> tfp.bijectors.Bijector | None:
    """Return a bijector onto a distribution's support, or None if it has none."""
    if isinstance(prior, tfd.MultivariateNormalLinearOperator):
        return tfp.bijectors.Identity()
    try:
        return prior.experimental_default_event_space_bijector()
    except NotImplementedError:
        return None


def _range(
    bijector: tfp.bijectors.Bijector | None, shape: Sequence[int], dtype: tf.DType, name: str
) -> Array:
    """Return the least and greatest values [2, size] of a bijector that acts on each entry."""
    if bijector is None or bijector.forward_min_event_ndims:
        raise _unsuitable(name)
    ends = [bijector.forward(tf.fill(shape, tf.constant(end, dtype))) for end in (-_HUGE, _HUGE)]
    values = np.sort(np.reshape(ends, (2, -1)).astype(float), axis=0)
    return np.where(np.abs(values) > 1e-10 * _HUGE, np.copysign(np.inf, values), values)
