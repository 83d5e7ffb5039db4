"""
Fisher scoring within a trust region, for a model with few parameters and a costly loss.

A line search spends evaluations far from the optimum, where the solves behind the loss are slowest.
Here each step costs one evaluation, and is no longer than the curvature has lately been good for.
"""

from collections.abc import Callable

import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

from .._core.checks import Array
from ..models import CoxProcess
from .optimiser import Evaluation, Objective, Optimiser

# Lengths are in the logarithms of positive parameters.
_FIRST_RADIUS = 1.5
_MAX_RADIUS = 2.0
_MIN_RADIUS = 1e-6
# After a step that is long and gains much the curvature is computed afresh, and else only updated.
_LONG_STEP = 0.5
# In nats, or in tolerances if those are larger.
_LARGE_GAIN = 20.0
# The most error that the loss may have, in tolerances.
_NOISE = 0.25
# The length that one standard error of an unbounded parameter counts for.
_LENGTH_OF_STANDARD_ERROR = 0.01


def bounded_step(matrix: Array, gradient: Array, radius: float) -> Array:
    """Return the step of at most this length that most lowers a convex quadratic."""
    values, axes = np.linalg.eigh(matrix)
    values = np.maximum(values, 1e-12 * values.max())
    descent = -gradient @ axes

    def excess(damping: float) -> float:
        return float(np.linalg.norm(descent / (values + damping))) - radius

    damping = 0.0
    if excess(0.0) > 0:
        damping = scipy.optimize.brentq(excess, 0.0, 2 * np.linalg.norm(descent) / radius)
    return axes @ (descent / (values + damping))


def secant_update(matrix: Array, step: Array, change: Array) -> Array:
    """
    Return the curvature after a step that changed the gradient by so much.

    This is the BFGS update with Powell's damping, which keeps the matrix positive definite.
    """
    expected = matrix @ step
    curvature = step @ expected
    observed = step @ change
    if observed < 0.2 * curvature:
        share = 0.8 * curvature / (curvature - observed)
        change = share * change + (1 - share) * expected
    added = np.outer(change, change) / (step @ change)
    return matrix + added - np.outer(expected, expected) / curvature


class ScoringOptimiser(Optimiser):
    """Fisher scoring. It runs eagerly, since it is done sooner than the loss could be traced."""

    def __init__(self, model: CoxProcess) -> None:
        super().__init__(model)
        self._point: Evaluation | None = None
        self._radius = _FIRST_RADIUS

    def _compute_curvature(self) -> None:
        """Take the model's curvature, just after its loss was evaluated."""
        curvature = self._model.curvature()
        assert curvature is not None
        self._matrix = curvature.matrix
        # The length that a unit step in each variable counts for.
        scales = curvature.inverse_max_step
        if_unbounded = _LENGTH_OF_STANDARD_ERROR * np.sqrt(np.diag(curvature.matrix))
        self._scales = np.where(scales > 0, scales, if_unbounded)

    def _move_to(self, point: Evaluation) -> None:
        self._point = point
        self._latest = point
        self._cholesky = np.linalg.cholesky(self._matrix)
        self._assign(point.x)

    def _try_step(self, point: Evaluation, evaluate: Objective, tolerance: float) -> Evaluation:
        """Return the better of a point and the end of a step from it, and learn from that step."""
        scales = self._scales
        scaled = self._matrix / np.outer(scales, scales)
        step = bounded_step(scaled, point.gradient / scales, self._radius) / scales
        length = float(np.linalg.norm(step * scales))
        predicted = -step @ (point.gradient + self._matrix @ step / 2)
        snapshot = self._snapshot()
        trial = Evaluation(point.x + step, *evaluate(point.x + step))
        # The latest evaluation is not this one if the loss was not finite.
        is_sound = self._latest is not None and self._latest.loss == trial.loss
        is_sound = is_sound and not self._model.solver_failure()
        gain = point.loss - trial.loss if is_sound else -np.inf
        if predicted < _NOISE * tolerance and abs(float(gain)) < _NOISE * tolerance:
            # The solves may leave as much error in the loss, and far less in the slopes.
            gain = -step @ (point.gradient + trial.gradient) / 2

        if gain < 0.25 * predicted:
            self._radius = length / 2.5
        elif gain > 0.75 * predicted:
            self._radius = min(max(self._radius, 2 * length), _MAX_RADIUS)
        large_gain = _LARGE_GAIN * max(tolerance, 1)
        if gain > large_gain and length > _LONG_STEP:
            self._compute_curvature()
        elif gain > -large_gain or (is_sound and length < _LONG_STEP):
            self._matrix = secant_update(self._matrix, step, trial.gradient - point.gradient)
        if gain > 0:
            return trial
        self.assign_tensors(self._model.variables, snapshot)
        return point

    def run(
        self, iterations: int, tolerance: float, callback: Callable[[OptimizeResult], None]
    ) -> OptimizeResult:
        """Take up to so many steps, unless `callback` stops them. Return the loss as `fun`."""
        evaluate = self.eval_func(self._model.training_loss, self._variables, {}, compile=False)
        start = self._position()
        point = self._point
        if point is None or not np.array_equal(point.x, start):
            point = Evaluation(start, *evaluate(start))
            self._radius = _FIRST_RADIUS
            self._compute_curvature()
        self._move_to(point)
        for _ in range(iterations):
            if self.is_flat(tolerance) or self._radius < _MIN_RADIUS:
                break
            point = self._try_step(point, evaluate, tolerance)
            self._move_to(point)
            try:
                callback(OptimizeResult(fun=float(point.loss)))
            except StopIteration:
                break
        return OptimizeResult(fun=float(point.loss))
