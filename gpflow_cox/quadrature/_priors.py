"""Any prior as a standard normal one, by a change of variables and a reweighting."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp

from .._core.checks import Array, as_floats
from ._frames import log_standard_normal

tfd = tfp.distributions

_NUM_DRAWS, _HUGE = 4096, 1e30
_FORMS = (
    "a TensorFlow Probability distribution, a list of independent ones, or the pair (mean, "
    "covariance) of a Gaussian"
)


class Gaussian:
    """x = mean + root · z, with no reweighting."""

    def __init__(self, mean: Any, covariance: Any) -> None:
        self._mean, covariance = np.ravel(as_floats(mean, "prior")), as_floats(covariance, "prior")
        self.size = size = len(self._mean)
        if covariance.shape in ((), (size,)):
            covariance = covariance * np.eye(size)
        is_sound = size and np.isfinite(self._mean).all() and np.isfinite(covariance).all()
        try:
            if not is_sound or covariance.shape != (size, size):
                raise np.linalg.LinAlgError
            self._root = np.linalg.cholesky(covariance)
            if not np.allclose(np.linalg.solve(self._root, covariance), self._root.T, 1e-5, 1e-9):
                raise np.linalg.LinAlgError
        except np.linalg.LinAlgError:
            raise ValueError(
                f"`prior` needs a finite mean [D] and a symmetric, positive definite covariance "
                f"[D, D], or positive variances; got shapes {[size]} and {list(covariance.shape)}. "
                "Fix a parameter without variance inside the function instead."
            ) from None

    def outward(self, z: Array) -> Array:
        return self._mean + z @ self._root.T

    def inward(self, x: Array) -> Array:
        return np.linalg.solve(self._root, (x - self._mean).T).T

    def log_weight(self, z: Array) -> float:
        return 0.0


def _range(bijector: Any, shape: Sequence[int], dtype: Any, name: str) -> Array:
    """The least and greatest values [2, size] of a bijector that acts on each entry."""
    if bijector is None or bijector.forward_min_event_ndims:
        raise ValueError(
            f"{name} must be continuous, with bounds on each entry alone. Integrate over free "
            "parameters that determine it."
        )
    ends = [bijector.forward(tf.fill(shape, tf.constant(x, dtype))) for x in (-_HUGE, _HUGE)]
    values = np.sort(np.reshape(ends, (2, -1)).astype(float), axis=0)
    return np.where(np.abs(values) > 1e-10 * _HUGE, np.copysign(np.inf, values), values)


class Reweighted:
    """
    Each entry is freed of its bounds by a logarithm or a probit, and then standardised.

    :param shape: that of a value, which the distribution may broadcast to.
    :param transform: a parameter's, whose range also bounds it.
    """

    def __init__(
        self, law: Any, name: str, shape: Sequence[int] | None = None, transform: Any = None
    ) -> None:
        self._law, own_shape = law, (*law.batch_shape, *law.event_shape)
        self._shape = own_shape if shape is None else tuple(shape)
        self.size = math.prod(self._shape)
        is_gaussian = isinstance(law, tfd.MultivariateNormalLinearOperator)
        try:
            support = law.experimental_default_event_space_bijector()
        except NotImplementedError:
            support = None
        support = tfp.bijectors.Identity() if is_gaussian else support
        self._lower, self._upper = _range(support, self._shape, law.dtype, name)
        if transform is not None:
            lower, upper = _range(transform, self._shape, tf.float64, name)
            self._lower, self._upper = np.fmax(self._lower, lower), np.fmin(self._upper, upper)
        self._below, self._above = np.isfinite(self._lower), np.isfinite(self._upper)

        draws = law.sample(_NUM_DRAWS, seed=[0, 0]).numpy().astype(float)
        draws = draws.reshape(_NUM_DRAWS, *[1] * (len(self._shape) - len(own_shape)), *own_shape)
        draws = np.broadcast_to(draws, (_NUM_DRAWS, *self._shape))
        free = np.ma.masked_invalid(self._free(draws.reshape(_NUM_DRAWS, -1)))
        if free.count(axis=0).min() < _NUM_DRAWS / 100:
            raise ValueError(f"{name} has almost no mass where its transform lets it go.")
        low, self._centre, high = np.nanquantile(free.filled(np.nan), [0.1, 0.5, 0.9], axis=0)
        self._scale = (high - low) / (2 * scipy.special.ndtri(0.9))
        self._log_prob = tf.function(
            lambda x: tf.reduce_sum(law.log_prob(tf.cast(x, law.dtype))), autograph=False
        )

    def _free(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            rise, fall = x - self._lower, self._upper - x
            forms = [scipy.special.ndtri(rise / (rise + fall)), np.log(rise), -np.log(fall)]
        return np.select([self._below & self._above, self._below, self._above], forms, x)

    def _bound(self, free: Array) -> tuple[Array, Array]:
        """The values and the logarithms of their slopes."""
        cases, width = (
            [self._below & self._above, self._below, self._above],
            self._upper - self._lower,
        )
        with np.errstate(all="ignore"):
            between = self._lower + width * scipy.special.ndtr(free)
            forms = [between, self._lower + np.exp(free), self._upper - np.exp(-free)]
            slopes = [np.log(width) + log_standard_normal(free[..., None]), free, -free]
        return np.select(cases, forms, free), np.select(cases, slopes, 0.0)

    def outward(self, z: Array) -> Array:
        return self._bound(self._centre + self._scale * z)[0]

    def inward(self, x: Array) -> Array:
        return (self._free(x) - self._centre) / self._scale

    def log_weight(self, z: Array) -> float:
        """The prior's log density in z, less the standard normal's."""
        x, slopes = self._bound(self._centre + self._scale * z)
        if not np.all((self._lower < x) & (x < self._upper)):
            return -math.inf
        value = float(self._log_prob(tf.constant(x.reshape(self._shape))))
        value += np.sum(slopes + np.log(self._scale)) - log_standard_normal(z)
        return value if math.isfinite(value) else -math.inf


class Prior:
    """Independent blocks, side by side."""

    def __init__(self, blocks: Sequence[Gaussian | Reweighted]) -> None:
        ends = [0, *itertools.accumulate(block.size for block in blocks)]
        self._parts = list(zip(blocks, map(slice, ends, ends[1:]), strict=True))
        self.size = ends[-1]

    def outward(self, z: Array) -> Array:
        return np.concatenate([block.outward(z[..., own]) for block, own in self._parts], axis=-1)

    def inward(self, x: Array) -> Array:
        return np.concatenate([block.inward(x[..., own]) for block, own in self._parts], axis=-1)

    def log_weight(self, z: Array) -> float:
        return sum(block.log_weight(z[own]) for block, own in self._parts)


def _block(law: Any) -> Gaussian | Reweighted:
    if type(law) is tfd.Normal:
        return Gaussian(law.mean(), np.square(np.ravel(law.stddev()).astype(float)))
    if isinstance(law, tfd.MultivariateNormalLinearOperator) and not law.batch_shape.rank:
        return Gaussian(law.mean(), law.covariance())
    return Reweighted(law, "`prior`")


def as_prior(prior: Any) -> Prior:
    """From any of the forms that `wsabi` takes."""
    parts = list(prior) if isinstance(prior, list | tuple) else [prior]
    are_laws = [isinstance(part, tfd.Distribution) for part in parts]
    if parts and all(are_laws):
        return Prior(list(map(_block, parts)))
    if len(parts) != 2 or any(are_laws):
        raise TypeError(f"`prior` must be {_FORMS}; got {type(prior).__name__}.")
    return Prior([Gaussian(*parts)])
