"""The model of an integrand: a GPflow regression on its root, in coordinates that follow it."""

import functools
import math
import threading
from typing import NamedTuple

import numpy as np
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Parameter, set_trainable
from gpflow.kernels import Kernel
from gpflow.models import GPR
from gpflow.optimizers import Scipy
from gpflow.utilities import positive

from .._core.checks import Array
from ._coordinates import Frame, log_standard_normal
from ._posterior import RootPosterior, SurrogateKernel, condition, extend, integrate, most_uncertain

# The noise is a variance, in units that make the root's peak 1.
_FIRST_NOISE = 1e-5
_MIN_NOISE = 1e-9
# The envelope's first width, and the longest lengthscale that is carried over to a new frame.
_FIRST_WIDTH = 1.3
_MAX_LENGTHSCALE = 30.0
# The floor α, as a share of the least likelihood (Gunter 2017, section 5.3).
_FLOOR = 0.8
# So many candidates for the next point come from the envelope, and as many from near the points.
_NUM_CANDIDATES = 96
# The greatest factor by which one fit changes a scale of the frame.
_MAX_RESCALING = 2.0
# The most that one fit moves a logarithm. It keeps each trial near a start that factorises.
_MAX_LOG_CHANGE = 2.5
_MAX_ITERATIONS = 15


class Evaluations(NamedTuple):
    """
    The points at which the integrand is known.

    :ivar Z: [N, D], in the coordinates in which the prior is a standard normal.
    :ivar log_likelihoods: [N], with the prior's log weight added.
    :ivar returned: [N], the values as the user's function gave them.
    """

    Z: Array
    log_likelihoods: Array
    returned: Array

    def log_densities(self) -> Array:
        """Return the logarithms [N] of the likelihood times the prior."""
        return self.log_likelihoods + log_standard_normal(self.Z)


class Surrogate:
    """
    A model of the integrand as α π + g² / 2 (Gunter 2017, section 5.3).

    π is the standard normal prior, α a floor under the likelihood, and g a Gaussian process.

    :param matches_moments: whether the square's moments are matched, or the square linearised.
    :param adapts: whether the frame and the kernel's envelope follow the integrand. α is then 0.
    :ivar frame: about the integrand's mean and covariance. The regression is in its coordinates.
    :ivar log_peak: the greatest log density at the last `fit`, to which the values are relative.
    """

    log_peak: float
    _posterior: RootPosterior

    def __init__(self, dim: int, *, matches_moments: bool, adapts: bool) -> None:
        self._matches_moments = matches_moments
        self._adapts = adapts
        frame = Frame.standard(dim)
        self.restart(frame, frame._replace(scales=frame.scales / 1.5))

    def restart(self, frame: Frame, peak: Frame) -> None:
        """Forget what was learned, for an integrand whose narrowest detail is this peak."""
        self.frame = frame
        self._first_lengthscales = 1.5 * frame.lengths_of(peak.root)
        self._is_fitted = False

    def fit(self, evaluations: Evaluations) -> None:
        """Renew the frame, the hyperparameters and the posterior."""
        dim = len(self.frame.centre)
        if self._is_fitted:
            kernel = self._move_frame() if self._adapts else self._posterior.kernel
            noise = self._posterior.noise
        else:
            widths = np.full(dim, _FIRST_WIDTH if self._adapts else 1.0)
            kernel = _as_kernel(0.5, self._first_lengthscales, np.zeros(dim), widths)
            noise = tf.constant(_FIRST_NOISE, tf.float64)
        self.log_peak = float(evaluations.log_densities().max())
        X = tf.constant(self.frame.whiten(evaluations.Z))
        values = self._root_values(evaluations)
        kernel, noise = _shared_regression(dim, self._adapts).fit(kernel, noise, X, values)
        self._posterior = condition(kernel, noise, X, values)
        self._is_fitted = True

    def update(self, evaluations: Evaluations) -> None:
        """Take in the last of the points, and keep the frame and the hyperparameters."""
        point = tf.constant(self.frame.whiten(evaluations.Z[-1:]))
        self._posterior = extend(self._posterior, point, self._root_values(evaluations))

    def estimate(self) -> tuple[float, float]:
        """Return the logarithm of the integral's mean, and its standard deviation over its mean."""
        mean, variance = map(float, integrate(self._posterior, self._matches_moments))
        # The values leave out the root's factor of √2.
        log_unit = math.log(2) + self.log_peak + self.frame.log_volume
        log_mean = np.logaddexp(log_unit + math.log(max(mean, 1e-300)), self._log_floor)
        return float(log_mean), math.sqrt(variance) * math.exp(log_unit - log_mean)

    def next_point(self, evaluations: Evaluations, rng: np.random.Generator) -> Array:
        """Return the point z [D] at which the integrand is least certain (section 5.4.2)."""
        wide, normals = self._draw_from_envelope(_NUM_CANDIDATES, rng)
        chances = scipy.special.softmax(evaluations.log_densities() / 3)
        near = self.frame.whiten(rng.choice(evaluations.Z, _NUM_CANDIDATES, p=chances))
        near += 0.6 * np.minimum(self._posterior.kernel.lengthscales, 1.5) * normals[::-1]
        candidates = tf.constant(np.r_[wide, near])
        best = most_uncertain(self._posterior, candidates, self._matches_moments)
        return self.frame.unwhiten(best.numpy())

    def sample(self, num_samples: int, rng: np.random.Generator) -> Array:
        """Return draws z [S, D] from the normalised α π + E[g]² / 2, by importance resampling."""
        posterior = self._posterior
        num_proposals = max(20 * num_samples, 2**15)
        proposals, normals = self._draw_from_envelope(num_proposals, rng)
        means = [
            tf.linalg.matvec(posterior.kernel.K(tf.constant(rows), posterior.X), posterior.weights)
            for rows in np.array_split(proposals, math.ceil(num_proposals / 2**12))
        ]
        weights = np.concatenate(means) ** 2 * np.exp(-log_standard_normal(normals))
        draws = self.frame.unwhiten(rng.choice(proposals, num_samples, p=weights / weights.sum()))
        log_evidence, _ = self.estimate()
        is_from_prior = rng.random(num_samples) < math.exp(self._log_floor - log_evidence)
        return np.where(is_from_prior[:, None], rng.normal(size=draws.shape), draws)

    def _root_values(self, evaluations: Evaluations) -> tf.Tensor:
        """Set the floor, and return the root [N] above it, relative to the peak at the last fit."""
        Z, log_likelihoods, _ = evaluations
        # Where the frame is narrower than the prior, a floor would claim mass that is never seen.
        self._log_floor = -math.inf if self._adapts else math.log(_FLOOR) + log_likelihoods.min()
        log_priors = log_standard_normal(Z) - self.log_peak
        above_floor = np.exp(log_likelihoods + log_priors) - np.exp(self._log_floor + log_priors)
        return tf.constant(np.sqrt(above_floor))

    def _move_frame(self) -> SurrogateKernel:
        """Move the frame to the integrand's moments, and return the kernel in the new one."""
        kernel, _, X, _, weights = self._posterior
        mean, covariance = (moment.numpy() for moment in kernel.moments(X, weights))
        if not np.isfinite(covariance).all():
            return kernel
        variances, axes = np.linalg.eigh(covariance)
        scales = np.sqrt(variances.clip(_MAX_RESCALING**-2, _MAX_RESCALING**2))
        old = self.frame
        self.frame = new = old.compose(mean, axes * scales)
        variance, lengthscales, centre, widths = (value.numpy() for value in kernel)
        return _as_kernel(
            variance,
            new.lengths_of(old.root * lengthscales).clip(max=_MAX_LENGTHSCALE),
            new.whiten(old.unwhiten(centre)).clip(-2, 2),
            new.lengths_of(old.root * widths).clip(1.05),
        )

    def _draw_from_envelope(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return draws [count, D] in the frame, and the standard normals that they come from."""
        kernel = self._posterior.kernel
        normals = rng.normal(size=(count, len(self.frame.centre)))
        return kernel.centre.numpy() + kernel.widths.numpy() * normals, normals


def _as_kernel(*values: float | Array) -> SurrogateKernel:
    return SurrogateKernel(*(tf.constant(value, tf.float64) for value in values))


def _log_normal(value: float | Array, median: float, log_sd: float) -> Parameter:
    """Return a positive parameter with a log-normal prior."""
    prior = tfp.distributions.LogNormal(np.log(median), np.float64(log_sd))
    return Parameter(value, transform=positive(base="exp"), prior=prior)


class _TrainableKernel(Kernel):
    """
    `SurrogateKernel` as a GPflow kernel.

    Its priors suit an integrand with about a standard normal's moments, and a peak near 1.
    """

    def __init__(self, dim: int) -> None:
        super().__init__()
        ones = np.ones(dim)
        self.variance = _log_normal(1.0, median=2.0, log_sd=1.0)
        self.lengthscales = _log_normal(ones, median=4.0, log_sd=1.0)
        self.centre = Parameter(0 * ones, prior=tfp.distributions.Normal(0 * ones, 0.5 * ones))
        # The widths less 1. An envelope narrower than the integrand would deny its tails unseen.
        self.excess = _log_normal(ones, median=0.6, log_sd=0.8)

    def values(self) -> SurrogateKernel:
        """Return the kernel at the parameters' current values."""
        values = self.variance, self.lengthscales, self.centre, 1 + self.excess
        return SurrogateKernel(*map(tf.convert_to_tensor, values))

    def K(self, X: tf.Tensor, X2: tf.Tensor | None = None) -> tf.Tensor:
        return self.values().K(X, X if X2 is None else X2)

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        return self.values().K_diag(X)


class _Regression:
    """A GPflow regression whose marginal likelihood chooses the surrogate's hyperparameters."""

    def __init__(self, dim: int, adapts: bool) -> None:
        self._data = tuple(
            tf.Variable(np.zeros((0, width)), trainable=False, shape=[None, width])
            for width in (dim, 1)
        )
        self._model = model = GPR(self._data, _TrainableKernel(dim))
        noise = _log_normal(1.0, median=1e-2, log_sd=3.0)
        floored = tfp.bijectors.Shift(np.float64(_MIN_NOISE))(noise.transform)
        model.likelihood.variance = Parameter(1.0, transform=floored, prior=noise.prior)
        set_trainable([model.kernel.excess, model.kernel.centre], adapts)
        self._optimiser = Scipy()
        self._lock = threading.Lock()

    def fit(
        self, start: SurrogateKernel, noise: tf.Tensor, X: tf.Tensor, values: tf.Tensor
    ) -> tuple[SurrogateKernel, tf.Tensor]:
        """Return a better kernel and noise for values [N] at X, or those given if that fails."""
        model = self._model
        kernel = model.kernel
        variables = model.trainable_variables
        positives = [
            (kernel.variance, start.variance),
            (kernel.lengthscales, start.lengthscales),
            (kernel.excess, start.widths - 1),
            (model.likelihood.variance, noise - _MIN_NOISE),
        ]
        with self._lock:
            Scipy.assign_tensors(self._data, [X, values[:, None]])
            kernel.centre.unconstrained_variable.assign(start.centre)
            for parameter, value in positives:
                parameter.unconstrained_variable.assign(np.log(np.maximum(value, 1e-30)))
            first = Scipy.pack_tensors(variables).numpy()
            result = self._optimiser.minimize(
                model.training_loss,
                variables,
                bounds=np.c_[first - _MAX_LOG_CHANGE, first + _MAX_LOG_CHANGE],
                tf_fun_args={"autograph": False},
                options={"maxiter": _MAX_ITERATIONS, "ftol": 0.0, "gtol": 0.3},
            )
            if not np.isfinite(result.fun):
                return start, noise
            fitted = SurrogateKernel(*map(tf.identity, kernel.values()))
            return fitted, tf.convert_to_tensor(model.likelihood.variance)


# It remembers nothing between fits but its compiled graph, so all runs of a dimension share one.
_shared_regression = functools.cache(_Regression)
