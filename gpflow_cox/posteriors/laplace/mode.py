"""The mode of the posterior, and the marginal likelihood around it."""

import math
import warnings
from typing import Any, NamedTuple

import tensorflow as tf

from ..._warnings import SolverWarning
from ...likelihoods._observations import Observations
from .prior import Prior
from .system import System, log_determinant_bound

MAX_STEPS, _MAX_HALVINGS = 200, 80
# Tolerances, in posterior standard deviations, on a grid of up to `_SMALL_GRID` cells.
_FOR_MODE, _FOR_GRADIENT, _FOR_TRACE = 1e-5, 1e-3, 3e-2
_SMALL_GRID = 2**14
UNSOLVED = (
    "Newton's method or conjugate gradients did not converge, so the results are inaccurate. Check "
    "that the kernel's variance, the mean function and the likelihood suit the data, or raise "
    "`rank`."
)


class Mode(NamedTuple):
    """f = mean + K alpha, both [n]."""

    alpha: tf.Tensor
    f: tf.Tensor
    converged: tf.Tensor


def report(converged: tf.Tensor) -> None:
    """Warn unless it is true. A compiled function calls Python only if it is not."""

    def warn() -> bool:
        warnings.warn(UNSOLVED, SolverWarning, stacklevel=2)
        return False

    if not tf.executing_eagerly():
        tf.cond(converged, lambda: tf.constant(True), lambda: tf.numpy_function(warn, [], tf.bool))
    elif not converged:
        warn()


def _looseness(size: int) -> float:
    """An error of a given length is shared among more cells on a larger grid."""
    return math.sqrt(max(size / _SMALL_GRID, 1))


def find_mode(
    prior: Prior, mean: tf.Tensor, data: Observations, alpha: tf.Tensor, f: tf.Tensor
) -> Mode:
    """
    Newton's method with a line search. It has no gradient.

    :param alpha: with `f`, where to expand the likelihood first, such as the mode under another
        prior. The line search still starts from the prior mean, so a bad guess does no harm.
    """
    prior, mean, scale = prior.constant(), tf.stop_gradient(mean), _looseness(f.shape[0])
    target = scale * _FOR_MODE

    def objective(alpha: tf.Tensor, f: tf.Tensor) -> tf.Tensor:
        return tf.reduce_sum(data.terms(f) - alpha * (f - mean) / 2)

    def newton(alpha: tf.Tensor, f: tf.Tensor, tolerance: tf.Tensor) -> tuple[tf.Tensor, ...]:
        """The next alpha and f, the step's length in posterior deviations, and if it was solved."""
        slope, weights = map(tf.stop_gradient, data.derivatives(f))
        system = System(prior, weights)
        excess = f - mean - prior.multiply(alpha[None])[0]
        change, solved = system.damp((slope - alpha + system.weights * excess)[None], tolerance)
        moved = prior.multiply(change)[0] - excess
        length = tf.sqrt(tf.abs(tf.reduce_sum((system.weights * moved + change[0]) * moved)))
        return alpha + change[0], f + moved, length, solved

    def iterate(alpha: Any, f: Any, is_guess: Any, value: Any, tolerance: Any, _: Any) -> Any:
        new_alpha, new_f, length, solved = newton(alpha, f, tolerance)
        alpha, f = tf.where(is_guess, tf.zeros([], f.dtype), alpha), tf.where(is_guess, mean, f)
        # A step may lose what the solver's error and rounding can cost.
        least = value - tolerance**2 - 1e-13 * tf.abs(value)

        def towards(share: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            return new_alpha + (1 - share) * (alpha - new_alpha), new_f + (1 - share) * (f - new_f)

        share, new_value = tf.while_loop(
            lambda _, new_value: ~(new_value >= least),
            lambda share, _: (share / 2, objective(*towards(share / 2))),
            (tf.ones([], f.dtype), objective(new_alpha, new_f)),
            maximum_iterations=_MAX_HALVINGS,
        )
        accepted = new_value >= least
        error = tf.maximum(length**2, tolerance)
        error = tf.where(solved & accepted & (share == 1), error, math.inf + error)
        # NaN ends the search. Only a guess gets another try.
        error = tf.where(is_guess | (solved & accepted), error, math.nan + error)
        error = tf.where(is_guess & tf.math.is_nan(error), tf.constant(math.inf, f.dtype), error)
        tolerance = tf.where(accepted, 0.01 * tf.minimum(length, length**2), tolerance)
        new_alpha, new_f = towards(share)
        return (
            tf.where(accepted, new_alpha, alpha),
            tf.where(accepted, new_f, f),
            tf.constant(False),
            tf.where(accepted, new_value, value),
            tf.clip_by_value(tolerance, target / 2, scale),
            error,
        )

    tolerance, error = (tf.constant(x, tf.float64) for x in (0.1 * scale, math.inf))
    alpha, f, *_, error = tf.while_loop(
        lambda *state: state[-1] > target,
        iterate,
        (alpha, f, tf.constant(True), objective(tf.zeros_like(f), mean), tolerance, error),
        maximum_iterations=MAX_STEPS,
        parallel_iterations=1,
    )
    return Mode(tf.stop_gradient(alpha), tf.stop_gradient(f), error <= target)


def log_marginal_likelihood(
    prior: Prior, mean: tf.Tensor, data: Observations, mode: Mode, num_probes: int | None
) -> tuple[tf.Tensor, tf.Tensor]:
    """
    Laplace's approximation with its full gradient, and whether its solves converged.

    :param num_probes: for the estimate of the log-determinant, or None for Fiedler's bound.
    """
    alpha, f, scale = mode.alpha, mode.f, _looseness(mode.f.shape[0])
    prior_f = prior.multiply(alpha[None])[0]
    # This is stationary in both alpha and f, so they can be held.
    fit = tf.reduce_sum(data.terms(f) + data.constants() + alpha * (mean - f + prior_f / 2))

    # The determinant is not. The mode solves f = mean + K slope(f), so it moves by (I + KW)⁻¹
    # times what the parameters change on the right.
    slope, held_weights = data.derivatives(f)

    @tf.custom_gradient
    def follow(right: tf.Tensor) -> Any:
        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            system = System(prior.constant(), tf.stop_gradient(held_weights))
            pulled, solved = system.damp(upstream[None], scale * _FOR_GRADIENT)
            report(solved)
            return pulled[0]

        return tf.zeros_like(right), gradient

    change = slope - tf.stop_gradient(slope)
    moving = f + follow(mean + prior_f + prior.constant().multiply(change[None])[0])
    _, weights = data.derivatives(moving)
    if num_probes is None:
        log_det, solved = log_determinant_bound(prior, weights, scale * _FOR_GRADIENT)
    else:
        log_det, solved = System(prior, weights).log_determinant(num_probes, scale * _FOR_TRACE)
    return fit - log_det / 2, mode.converged & solved
