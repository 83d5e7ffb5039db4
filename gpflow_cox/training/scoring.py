"""
Fisher scoring within a trust region, for a model with few parameters and a costly loss.

A line search spends evaluations far from the optimum, where the solves behind the loss are slowest.
Here each step costs one evaluation, and is no longer than the curvature has lately been good for.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

from .._core.checks import Array
from ..models import CoxProcess
from .optimiser import Optimiser

# Lengths are in the logarithms of positive parameters.
_FIRST_RADIUS = 1.5
_LARGEST_RADIUS = 2.0
_SMALLEST_RADIUS = 1e-6
# After a step that is long and gains much the curvature is computed afresh, and else only updated.
_LONG_STEP = 0.5
_LARGE_GAIN = 20.0  # In nats, or in tolerances if those are larger.
_LEAST_REACH = 0.01  # Per standard error, for an unbounded parameter.


class _Point(NamedTuple):
    x: Array
    loss: Array
    gradient: Array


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
    """It runs eagerly, since it is done sooner than the loss could be traced."""

    def __init__(self, model: CoxProcess) -> None:
        super().__init__(model)
        self._point: _Point | None = None
        self._radius = _FIRST_RADIUS

    def _compute_curvature(self) -> None:
        """Take the model's curvature, just after its loss was evaluated."""
        curvature = self._model.curvature()
        assert curvature is not None
        self._matrix = curvature.matrix
        least = _LEAST_REACH * np.sqrt(np.diag(curvature.matrix))
        self._reach = np.where(curvature.reach > 0, curvature.reach, least)

    def _move_to(self, point: _Point) -> None:
        self._point = point
        self._latest = point
        self._root = np.linalg.cholesky(self._matrix)
        self._assign(point.x)

    def _try_step(
        self, point: _Point, evaluate: Callable[[Array], tuple[Array, Array]], tolerance: float
    ) -> _Point:
        """Return the better of a point and the end of a step from it, and learn from that step."""
        reach = self._reach
        scaled = self._matrix / np.outer(reach, reach)
        step = bounded_step(scaled, point.gradient / reach, self._radius) / reach
        length = float(np.linalg.norm(step * reach))
        predicted = -step @ (point.gradient + self._matrix @ step / 2)
        state = self._snapshot()
        trial = _Point(point.x + step, *evaluate(point.x + step))
        is_sound = self._latest is not None and self._latest[1] == trial.loss
        is_sound = is_sound and not self._model.solver_failure()
        gain = point.loss - trial.loss if is_sound else -np.inf

        if gain < 0.25 * predicted:
            self._radius = length / 2.5
        elif gain > 0.75 * predicted:
            self._radius = min(max(self._radius, 2 * length), _LARGEST_RADIUS)
        large_gain = _LARGE_GAIN * max(tolerance, 1)
        if gain > large_gain and length > _LONG_STEP:
            self._compute_curvature()
        elif gain > -large_gain or (is_sound and length < _LONG_STEP):
            self._matrix = secant_update(self._matrix, step, trial.gradient - point.gradient)
        if gain > 0:
            return trial
        self.assign_tensors(self._model.variables, state)
        return point

    def run(
        self, iterations: int, tolerance: float, callback: Callable[[OptimizeResult], None]
    ) -> OptimizeResult:
        """Take up to so many steps, unless `callback` stops them. Return the loss as `fun`."""
        evaluate = self.eval_func(self._model.training_loss, self._variables, {}, compile=False)
        start = self.initial_parameters(self._variables).numpy()
        point = self._point
        if point is None or not np.array_equal(point.x, start):
            point = _Point(start, *evaluate(start))
            self._radius = _FIRST_RADIUS
            self._compute_curvature()
        self._move_to(point)
        for _ in range(iterations):
            if self.is_flat(tolerance) or self._radius < _SMALLEST_RADIUS:
                break
            point = self._try_step(point, evaluate, tolerance)
            self._move_to(point)
            try:
                callback(OptimizeResult(fun=float(point.loss)))
            except StopIteration:
                break
        return OptimizeResult(fun=float(point.loss))
