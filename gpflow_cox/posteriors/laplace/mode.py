"""The mode of the posterior by Newton's method, and the marginal likelihood around it."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import tensorflow as tf

from ..._core.graphs import custom_gradient
from ..._core.warnings import SolverWarning
from ...likelihoods.counts import CellLikelihood
from .prior import GridPrior
from .system import System, choose_solver, log_determinant_bound

_MAX_STEPS = 200
_MAX_HALVINGS = 80

# Tolerances, in posterior standard deviations, for up to `_SMALL_GRID` cells and events.
_GUESS_TOLERANCE = 0.1
_MODE_TOLERANCE = 1e-4
_GRADIENT_TOLERANCE = 1e-2
_TRACE_TOLERANCE = 3e-2
_ERROR_TOLERANCE = 0.5
# Where the preconditioner is exact, a step is cheap.
_EXACT_MODE_TOLERANCE = 1e-7
_SMALL_GRID = 2**14
_FEW_EVENTS = 5000

UNSOLVED = (
    "Newton's method or conjugate gradients did not converge, so the results are inaccurate. Check "
    "that the kernel's variance, the mean function and the likelihood suit the data. Use fewer "
    "cells, or in KroneckerLaplace raise `rank`."
)


class Mode(NamedTuple):
    """The mode f = mean + K alpha, both [n], and whether the search for it converged."""

    alpha: tf.Tensor
    f: tf.Tensor
    converged: tf.Tensor


def _warn() -> bool:
    warnings.warn(UNSOLVED, SolverWarning, stacklevel=2)
    return False


def warn_unless_converged(converged: tf.Tensor) -> None:
    """Warn of a solve that failed, unless it is being traced."""
    if tf.executing_eagerly() and not converged:
        _warn()


def warn_even_if_compiled(converged: tf.Tensor) -> None:
    """Warn of a solve that failed. A graph calls Python only then, but XLA cannot compile that."""
    if tf.executing_eagerly():
        warn_unless_converged(converged)
    else:
        tf.cond(converged, lambda: tf.constant(True), lambda: tf.numpy_function(_warn, [], tf.bool))


def tolerance_scale(data: CellLikelihood) -> float:
    """
    Return the factor, at least 1, by which the solves' tolerances grow with the data.

    An error of a given length is shared among more unknowns when there are more data.
    """
    return math.sqrt(max(data.values.shape[0] / _SMALL_GRID, min(data.total / _SMALL_GRID, 8), 1))


class _Point(NamedTuple):
    """An iterate of Newton's method."""

    alpha: tf.Tensor
    f: tf.Tensor

    def towards(self, other: "_Point", share: tf.Tensor) -> "_Point":
        """Return the point that lies this share of the way to the other."""
        pairs = zip(self, other, strict=True)
        return _Point(*(end + (1 - share) * (start - end) for start, end in pairs))


def _where(condition: tf.Tensor, if_true: _Point, if_false: _Point) -> _Point:
    return _Point(*(tf.where(condition, *pair) for pair in zip(if_true, if_false, strict=True)))


class _Search(NamedTuple):
    """
    Where Newton's method stands.

    :ivar is_guess: whether the iterate is still the caller's guess.
    :ivar value: the log posterior, up to a constant.
    :ivar tolerance: the tolerance of the next solve.
    :ivar distance: about how far the mode is, in posterior deviations. NaN ends the search.
    """

    is_guess: tf.Tensor
    value: tf.Tensor
    tolerance: tf.Tensor
    distance: tf.Tensor


def _newton_step(
    prior: GridPrior, mean: tf.Tensor, data: CellLikelihood, start: _Point, tolerance: tf.Tensor
) -> tuple[_Point, tf.Tensor, tf.Tensor, tf.Tensor]:
    """
    Step to the peak of the posterior with the likelihood expanded to second order.

    :param start: where it is expanded. This need not have f = mean + K alpha.
    :returns: the peak, the step's length and the expansion's error there, both in posterior
        deviations, and whether the solve converged.
    """

    # On the largest grids memory is short, so vectors are computed again or deleted, and not held.
    def slope(f: tf.Tensor) -> tf.Tensor:
        return tf.stop_gradient(data.derivatives(f)[0])

    def change_of_f(alpha: tf.Tensor) -> tf.Tensor:
        return mean + prior.multiply(alpha[None])[0] - start.f

    solver = choose_solver(prior, tf.nn.relu(tf.stop_gradient(data.derivatives(start.f)[1])))
    weights = solver.weights
    alpha_step, solved = solver.solve_for_alpha(
        (slope(start.f) - start.alpha - weights * change_of_f(start.alpha))[None], tolerance
    )
    del solver
    alpha = start.alpha + alpha_step[0]
    f_step = change_of_f(alpha)
    length = tf.sqrt(tf.abs(tf.reduce_sum((weights * f_step + alpha_step[0]) * f_step)))
    del alpha_step
    end = _Point(alpha, start.f + f_step)

    # This is the slope at the end, less the one that the expansion predicts there.
    slope_error = weights * f_step - slope(start.f)
    del f_step
    slope_error += slope(end.f)
    error = tf.sqrt(tf.reduce_sum(slope_error**2 / (weights + 1e-12 * tf.reduce_mean(weights))))
    return end, length, error, solved


def _line_search(
    objective: Callable[[_Point], tf.Tensor], start: _Point, end: _Point, min_value: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Halve a step until the objective reaches a value. Return its share, and the objective."""
    return tf.while_loop(
        lambda _, value: ~(value >= min_value),  # This goes on after a NaN.
        lambda share, _: (share / 2, objective(start.towards(end, share / 2))),
        (tf.ones([], min_value.dtype), objective(end)),
        maximum_iterations=_MAX_HALVINGS,
    )


def find_mode(
    prior: GridPrior,
    mean: tf.Tensor,
    data: CellLikelihood,
    alpha: tf.Variable,
    f: tf.Variable,
    allowed_error: float = 0.0,
) -> Mode:
    """
    Return the mode, without a gradient, by Newton's method with a line search.

    As in Flaxman et al. (2015), eq. 9 and section 6.2, the steps are taken in alpha, and are solved
    for by conjugate gradients.

    :param mean: the prior mean, [n], or [1] if it is constant.
    :param alpha: with `f`, where to expand the likelihood first, such as the mode under another
        prior. The line search still starts from the prior mean, so a bad guess does no harm.
        Both are updated in place.
    :param allowed_error: in posterior deviations, if that is more than the usual.
    """
    prior = prior.constant()
    mean = tf.stop_gradient(mean)
    scale = tolerance_scale(data)
    if prior.is_exact:
        target = _EXACT_MODE_TOLERANCE
        first_tolerance = target / 2
    else:
        # The error that matters in the marginal likelihood grows in proportion to the data.
        slack = max(scale, scale**2 / 8, min(data.total / _FEW_EVENTS, 50))
        target = max(slack * _MODE_TOLERANCE, allowed_error)
        first_tolerance = scale * _GUESS_TOLERANCE
    infinity = tf.constant(math.inf, f.dtype)
    max_tolerance = tf.constant(scale, f.dtype)
    origin = _Point(tf.zeros([], f.dtype), mean)

    def log_posterior(point: _Point) -> tf.Tensor:
        fit = tf.reduce_sum(data.terms(tf.broadcast_to(point.f, f.shape)))
        return fit - tf.reduce_sum(point.alpha * (point.f - mean)) / 2

    def iterate(search: _Search) -> _Search:
        is_guess, value, tolerance, _ = search
        start = _Point(alpha.value(), f.value())
        end, length, error, solved = _newton_step(prior, mean, data, start, tolerance)
        start = _where(is_guess, origin, start)

        # A step may lose what the solver's error and rounding can cost.
        min_value = value - tolerance**2 - 1e-13 * tf.abs(value)
        share, new_value = _line_search(log_posterior, start, end, min_value)
        accepted = new_value >= min_value
        end = start.towards(end, share)
        end = _where(accepted, end, start)
        alpha.assign(end.alpha)
        f.assign(end.f)

        distance = tf.where(solved & (share == 1) & (error < infinity), error + tolerance, infinity)
        # The next solve need be no more exact than its own expansion will be.
        next_error = 0.3 * error * tf.math.divide_no_nan(distance, length) ** 2
        wanted = tf.minimum(next_error, 0.03 * distance)
        return _Search(
            is_guess=tf.constant(False),
            value=tf.where(accepted, new_value, value),
            tolerance=tf.where(
                wanted < max_tolerance, tf.maximum(wanted, target / 2), max_tolerance
            ),
            distance=tf.where(is_guess | (solved & accepted), distance, math.nan * infinity),
        )

    tolerance = tf.constant(first_tolerance, f.dtype)
    (search,) = tf.while_loop(
        lambda search: search.distance > target,
        lambda search: [iterate(search)],
        [_Search(tf.constant(True), log_posterior(origin), tolerance, infinity)],
        maximum_iterations=_MAX_STEPS,
        parallel_iterations=1,
    )
    return Mode(tf.stop_gradient(alpha), tf.stop_gradient(f), search.distance <= target)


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


def log_marginal_likelihood_error(
    prior: GridPrior, data: CellLikelihood, mode: Mode, num_probes: int
) -> float:
    """Return the standard error that so many probes leave in `log_marginal_likelihood`."""
    system = System(prior.constant(), tf.nn.relu(data.derivatives(mode.f)[1]))
    return system.log_determinant_error(num_probes, _ERROR_TOLERANCE * tolerance_scale(data)) / 2


def log_marginal_likelihood(
    prior: GridPrior,
    mean: tf.Tensor,
    data: CellLikelihood,
    mode: Mode,
    num_probes: int | None,
    on_solve: Callable[[tf.Tensor], None],
    allowed_error: float = 0.0,
) -> tuple[tf.Tensor, tf.Tensor]:
    """
    Return Laplace's approximation with its full gradient, and whether its solves converged.

    It is log p(y | f) − ½ αᵀ K α − ½ log |B| (Flaxman et al. 2015, eq. 13, which prints K⁻¹ for K).
    With Fiedler's bound for the determinant it is their eq. 20.

    :param num_probes: for the estimate of the log-determinant, or None for Fiedler's bound.
    :param on_solve: is told whether the gradient's own solve converged.
    :param allowed_error: that of the mode. The other solves are no more exact than it warrants.
    """
    alpha, f, _ = mode
    scale = tolerance_scale(data)
    gradient_tolerance = max(scale * _GRADIENT_TOLERANCE, 2 * allowed_error)
    trace_tolerance = max(scale * _TRACE_TOLERANCE, 2 * allowed_error)
    k_alpha = prior.multiply(alpha[None])[0]
    # This is stationary in both alpha and f, so they can be held.
    fit = tf.reduce_sum(data.terms(f) + data.constants() + alpha * (mean - f + k_alpha / 2))

    # The determinant is not. The mode solves f = mean + K slope(f), so it moves by (I + KW)⁻¹
    # times what the parameters change on the right side.
    def right_side(k_alpha: tf.Tensor) -> tf.Tensor:
        if not data.likelihood.variables:
            return mean + k_alpha
        slope, _ = data.derivatives(f)
        held = prior.constant()
        return mean + k_alpha + held.multiply((slope - tf.stop_gradient(slope))[None])[0]

    @custom_gradient
    def shift_of_mode(right: tf.Tensor) -> tuple[tf.Tensor, Callable]:
        """Return zeros, which have the mode's gradient."""

        def gradient(upstream: tf.Tensor) -> tf.Tensor:
            # By the time this runs, `system` and `weights` have been set below.
            solver = system or choose_solver(prior.constant(), tf.stop_gradient(weights))
            by_right, solved = solver.solve_for_alpha(upstream[None], gradient_tolerance)
            on_solve(solved)
            return by_right[0]

        return tf.zeros_like(right), gradient

    weights = tf.nn.relu(data.derivatives(f + shift_of_mode(right_side(k_alpha)))[1])
    del k_alpha
    system = None
    if num_probes is None:
        log_det, solved = log_determinant_bound(prior, weights, gradient_tolerance)
    else:
        system = System(prior, weights)
        log_det, solved = system.log_determinant(num_probes, trace_tolerance)
    return fit - log_det / 2, mode.converged & solved
