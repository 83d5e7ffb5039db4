"""The model of an integrand: a GPflow regression on its root, in coordinates that follow it."""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import tensorflow as tf

from .._core.checks import Array
from . import _posterior
from ._frames import Frame, log_standard_normal
from ._kernel import Covariance
from ._learning import learner

_FIRST_NOISE, _FIRST_WIDTH = 1e-5, 1.3
_NUM_CANDIDATES = 96  # From the envelope, and as many again from near the points.
_FLOOR = 0.8  # The thesis's α, as a share of the least likelihood.
_MOST_CHANGE = 2.0  # Of a scale of the frame in one renewal.
_LONGEST = 30.0


class Estimate(NamedTuple):
    log_mean: float
    relative_deviation: float


def _covariance(*values: Any) -> Covariance:
    return Covariance(*(tf.constant(value, tf.float64) for value in values))


class Surrogate:
    """
    The integrand against a standard normal prior is α π + g² / 2, with a Gaussian process g.

    :param frame: about the integrand's mean and covariance.
    :param adapts: whether the frame and the kernel's envelope follow the integrand. α is then 0.
    """

    def __init__(self, frame: Frame, *, matched: bool, adapts: bool) -> None:
        self._matched, self._adapts = matched, adapts
        self.start_at(frame, frame._replace(scales=frame.scales / 1.5))

    def start_at(self, frame: Frame, peak: Frame) -> None:
        """Forget what was learned, for an integrand whose narrowest detail is this peak."""
        self.frame, self._first_lengths = frame, 1.5 * frame.lengths_of(peak.root)
        self._root: _posterior.Root | None = None

    @property
    def root(self) -> _posterior.Root:
        assert self._root is not None
        return self._root

    def _values(self, Z: Array, logs: Array) -> tf.Tensor:
        """The root at all points, in units that make its peak 1 when it was last learned."""
        # Where the frame is narrower than the prior, a floor would claim mass that is never seen.
        self._log_floor = -math.inf if self._adapts else math.log(_FLOOR) + logs.min()
        log_priors = log_standard_normal(Z) - self.log_peak
        return tf.constant(
            np.sqrt(np.exp(logs + log_priors) - np.exp(self._log_floor + log_priors))
        )

    def _follow(self) -> Covariance:
        """Move the frame to the integrand's moments, and carry the kernel over."""
        old, root = self.frame, self.root
        mean, covariance = (x.numpy() for x in root.kernel.moments(root.X, root.weights))
        if not np.isfinite(covariance).all():
            return root.kernel
        values, vectors = np.linalg.eigh(covariance)
        scales = np.sqrt(values.clip(_MOST_CHANGE**-2, _MOST_CHANGE**2))
        self.frame = new = old.moved(mean, vectors * scales)
        variance, lengthscales, centre, widths = (x.numpy() for x in root.kernel)
        return _covariance(
            variance,
            new.lengths_of(old.root * lengthscales).clip(max=_LONGEST),
            new.inward(old.outward(centre)).clip(-2, 2),
            new.lengths_of(old.root * widths).clip(1.05),
        )

    def learn(self, Z: Array, logs: Array) -> None:
        """Renew the frame, the hyperparameters and the factor, from all log-likelihoods."""
        ones = np.ones(Z.shape[1])
        if self._root is None:
            widths = ones * (_FIRST_WIDTH if self._adapts else 1)
            kernel = _covariance(0.5, self._first_lengths, 0 * ones, widths)
            noise = tf.constant(_FIRST_NOISE, tf.float64)
        else:
            kernel, noise = self._follow() if self._adapts else self._root.kernel, self._root.noise
        self.log_peak = float(np.max(logs + log_standard_normal(Z)))
        data = tf.constant(self.frame.inward(Z)), self._values(Z, logs)
        learned = learner(len(ones), self._adapts)(kernel, noise, *data)
        self._root = _posterior.condition(*learned, *data)

    def extend(self, Z: Array, logs: Array) -> None:
        """Take in the last of the points."""
        point = tf.constant(self.frame.inward(Z[-1:]))
        self._root = _posterior.extend(self.root, point, self._values(Z, logs))

    def estimate(self) -> Estimate:
        mean, variance = map(float, _posterior.integrate(self.root, self._matched))
        # The values leave out the root's factor of √2.
        unit = math.log(2) + self.log_peak + self.frame.log_volume
        log_mean = np.logaddexp(unit + math.log(max(mean, 1e-300)), self._log_floor)
        return Estimate(float(log_mean), math.sqrt(variance) * math.exp(unit - log_mean))

    def _from_envelope(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draws in the frame, and the standard normals that they come from."""
        kernel = self.root.kernel
        noise = rng.normal(size=(count, len(self.frame.centre)))
        return kernel.centre.numpy() + kernel.widths.numpy() * noise, noise

    def next_point(self, Z: Array, logs: Array, rng: np.random.Generator) -> Array:
        """Where the integrand is least certain."""
        wide, noise = self._from_envelope(_NUM_CANDIDATES, rng)
        chances = scipy.special.softmax((logs + log_standard_normal(Z)) / 3)
        near = self.frame.inward(Z[rng.choice(len(Z), _NUM_CANDIDATES, p=chances)])
        near += 0.6 * np.minimum(self.root.kernel.lengthscales, 1.5) * noise[::-1]
        best = _posterior.most_uncertain(self.root, tf.constant(np.r_[wide, near]), self._matched)
        return self.frame.outward(best.numpy())

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Draws from the normalised α π + E[g]² / 2, resampled from the envelope and the prior."""
        root, size = self.root, max(20 * count, 2**15)
        X, noise = self._from_envelope(size, rng)
        means = np.concatenate(
            [
                tf.linalg.matvec(root.kernel.matrix(tf.constant(rows), root.X), root.weights)
                for rows in np.array_split(X, math.ceil(size / 2**12))
            ]
        )
        weights = means**2 * np.exp(-log_standard_normal(noise))
        draws = self.frame.outward(X[rng.choice(size, count, p=weights / weights.sum())])
        from_floor = rng.random(count) < math.exp(self._log_floor - self.estimate().log_mean)
        return np.where(from_floor[:, None], rng.normal(size=draws.shape), draws)
