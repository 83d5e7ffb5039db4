"""The mode of the posterior, and the marginal likelihood around it."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from ..._core.graphs import custom_gradient
from ..._core.warnings import SolverWarning
from ...likelihoods.counts import CellLikelihood
from .prior import GridPrior
from .system import System, log_determinant_bound, solver

MAX_STEPS, _MAX_HALVINGS = 200, 80
# Tolerances, in posterior standard deviations, for up to `_SMALL_GRID` cells and events.
_FOR_GUESS, _FOR_MODE, _FOR_GRADIENT, _FOR_TRACE = 0.1, 1e-4, 1e-2, 3e-2
_FOR_EXACT_MODE = 1e-7  # Where the preconditioner is exact, and a step is cheap.
_SMALL_GRID, _FEW_EVENTS = 2**14, 5000
UNSOLVED = (
    "Newton's method or conjugate gradients did not converge, so the results are inaccurate. Check "
    "that the kernel's variance, the mean function and the likelihood suit the data. Use fewer "
    "cells, or in KroneckerLaplace raise `rank`."
)


class Mode(NamedTuple):
    """f = mean + K alpha, both [n]."""

    alpha: tf.Tensor
    f: tf.Tensor
    converged: tf.Tensor


def warn_unless_converged(converged: tf.Tensor) -> None:
    """Warn unless it is true. A compiled function calls Python only if it is not."""

    def warn() -> bool:
        warnings.warn(UNSOLVED, SolverWarning, stacklevel=2)
        return False

    if not tf.executing_eagerly():
        tf.cond(converged, lambda: tf.constant(True), lambda: tf.numpy_function(warn, [], tf.bool))
    elif not converged:
        warn()


def looseness(data: CellLikelihood) -> float:
    """An error of a given length is shared among more unknowns when there are more data."""
    return math.sqrt(max(data.values.shape[0] / _SMALL_GRID, min(data.total / _SMALL_GRID, 8), 1))


class _Point(NamedTuple):
    alpha: tf.Tensor
    f: tf.Tensor

    def towards(self, other: "_Point", share: tf.Tensor) -> "_Point":
        return _Point(*(b + (1 - share) * (a - b) for a, b in zip(self, other, strict=True)))

    def unless(self, condition: tf.Tensor, other: "_Point") -> "_Point":
        return _Point(*(tf.where(condition, b, a) for a, b in zip(self, other, strict=True)))


def _newton_step(
    prior: GridPrior, mean: tf.Tensor, data: CellLikelihood, start: _Point, tolerance: tf.Tensor
) -> tuple[_Point, tf.Tensor, tf.Tensor, tf.Tensor]:
    """
    The peak of the posterior with the likelihood expanded at `start`, which need not have
    f = mean + K alpha. Also the step's length and the expansion's error, in posterior deviations,
    and whether the solve converged.
    """

    # On the largest grids memory is short, so few vectors are held across the solve.
    def slope(f: tf.Tensor) -> tf.Tensor:
        return tf.stop_gradient(data.derivatives(f)[0])

    def move(alpha: tf.Tensor) -> tf.Tensor:
        return mean + prior.multiply(alpha[None])[0] - start.f

    system = solver(prior, tf.nn.relu(tf.stop_gradient(data.derivatives(start.f)[1])))
    weights = system.weights
    change, solved = system.damp(
        (slope(start.f) - start.alpha - weights * move(start.alpha))[None], tolerance
    )
    del system
    moved = move(alpha := start.alpha + change[0])
    length = tf.sqrt(tf.abs(tf.reduce_sum((weights * moved + change[0]) * moved)))
    del change
    end = _Point(alpha, start.f + moved)
    moved = weights * moved - slope(start.f)
    missed = slope(end.f) + moved
    error = tf.sqrt(tf.reduce_sum(missed**2 / (weights + 1e-12 * tf.reduce_mean(weights))))
    return end, length, error, solved


def find_mode(
    prior: GridPrior,
    mean: tf.Tensor,
    data: CellLikelihood,
    alpha: tf.Variable,
    f: tf.Variable,
    allowed_error: float = 0.0,
) -> Mode:
    """
    Newton's method with a line search. It has no gradient.

    :param alpha: with `f`, where to expand the likelihood first, such as the mode under another
        prior. The line search still starts from the prior mean, so a bad guess does no harm.
        Both are updated in place.
    :param allowed_error: in posterior deviations, if that is more than the usual.
    """
    prior, mean, scale = prior.constant(), tf.stop_gradient(mean), looseness(data)
    # The error that matters in the marginal likelihood grows in proportion to the data.
    slack = max(scale, scale**2 / 8, min(data.total / _FEW_EVENTS, 50))
    target = _FOR_EXACT_MODE if prior.is_exact else max(slack * _FOR_MODE, allowed_error)
    infinity, loosest = tf.constant(math.inf, f.dtype), tf.constant(scale, f.dtype)
    origin = _Point(tf.zeros([], f.dtype), mean)

    def objective(point: _Point) -> tf.Tensor:
        fit = tf.reduce_sum(data.terms(tf.broadcast_to(point.f, f.shape)))
        return fit - tf.reduce_sum(point.alpha * (point.f - mean)) / 2

    def iterate(is_guess: Any, value: Any, tolerance: Any, _: Any) -> Any:
        point = _Point(alpha.value(), f.value())
        end, length, error, solved = _newton_step(prior, mean, data, point, tolerance)
        point = point.unless(is_guess, origin)
        # A step may lose what the solver's error and rounding can cost.
        least = value - tolerance**2 - 1e-13 * tf.abs(value)
        share, reached = tf.while_loop(
            lambda _, reached: ~(reached >= least),
            lambda share, _: (share / 2, objective(point.towards(end, share / 2))),
            (tf.ones([], f.dtype), objective(end)),
            maximum_iterations=_MAX_HALVINGS,
        )
        accepted = reached >= least
        left = tf.where(solved & (share == 1) & (error < infinity), error + tolerance, infinity)
        # The next solve need be no more exact than its own expansion will be.
        wanted = tf.minimum(0.3 * error * tf.math.divide_no_nan(left, length) ** 2, 0.03 * left)
        end = point.towards(end, share)
        for variable, new in zip((alpha, f), point.unless(accepted, end), strict=True):
            variable.assign(new)
        return (
            tf.constant(False),
            tf.where(accepted, reached, value),
            tf.where(wanted < loosest, tf.maximum(wanted, target / 2), loosest),
            tf.where(is_guess | (solved & accepted), left, math.nan * infinity),  # NaN ends it.
        )

    tolerance = tf.constant(target / 2 if prior.is_exact else scale * _FOR_GUESS, f.dtype)
    *_, left = tf.while_loop(
        lambda *state: state[-1] > target,
        iterate,
        (tf.constant(True), objective(origin), tolerance, infinity),
        maximum_iterations=MAX_STEPS,
        parallel_iterations=1,
    )
    return Mode(tf.stop_gradient(alpha), tf.stop_gradient(f), left <= target)


def variational_mean(
    prior: GridPrior,
    mean: tf.Tensor,
    data: CellLikelihood,
    variance: tf.Tensor,
    alpha: tf.Variable,
    f: tf.Variable,
    allowed_error: float = 0.0,
) -> Mode:
    """
    Return the mean of f that maximises the variational bound, when f has these variances [n].

    :param alpha: with `f`, the mode. Both are moved to the result.
    """
    # Where the data are informative the mean falls by half the variance.
    f.assign_sub(variance / 2)
    return find_mode(prior, mean, data.with_latent_variance(variance), alpha, f, allowed_error)


def log_marginal_likelihood(
    prior: GridPrior,
    mean: tf.Tensor,
    data: CellLikelihood,
    mode: Mode,
    num_probes: int | None,
    warn_unless_converged: Callable[[tf.Tensor], None],
    allowed_error: float = 0.0,
) -> tuple[tf.Tensor, tf.Tensor]:
    """
    Laplace's approximation with its full gradient, and whether its solves converged.

    :param num_probes: for the estimate of the log-determinant, or None for Fiedler's bound.
    :param warn_unless_converged: is told whether the gradient's own solve converged.
    :param allowed_error: that of the mode. The other solves are no more exact than it warrants.
    """
    alpha, f, scale = mode.alpha, mode.f, looseness(data)
    for_gradient = max(scale * _FOR_GRADIENT, 2 * allowed_error)
    for_trace = max(scale * _FOR_TRACE, 2 * allowed_error)
    prior_f = prior.multiply(alpha[None])[0]
    # This is stationary in both alpha and f, so they can be held.
    fit = tf.reduce_sum(data.terms(f) + data.constants() + alpha * (mean - f + prior_f / 2))

    # The determinant is not. The mode solves f = mean + K slope(f), so it moves by (I + KW)⁻¹
    # times what the parameters change on the right.
    @custom_gradient
    def follow(value: tf.Tensor) -> Any:
        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            own = system or solver(prior.constant(), tf.stop_gradient(weights))
            pulled, solved = own.damp(upstream[None], for_gradient)
            warn_unless_converged(solved)
            return pulled[0]

        return tf.zeros_like(value), gradient

    def right(prior_f: tf.Tensor) -> tf.Tensor:
        if not data.likelihood.variables:
            return mean + prior_f
        slope = data.derivatives(f)[0]
        return (
            mean + prior_f + prior.constant().multiply((slope - tf.stop_gradient(slope))[None])[0]
        )

    weights = tf.nn.relu(data.derivatives(f + follow(right(prior_f)))[1])
    del prior_f
    system = None
    if num_probes is None:
        log_det, solved = log_determinant_bound(prior, weights, for_gradient)
    else:
        system = System(prior, weights)
        log_det, solved = system.log_determinant(num_probes, for_trace)
    return fit - log_det / 2, mode.converged & solved
