"""L-BFGS in rounds, with the model's renewals between them, and the test of convergence."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.optimize
import tensorflow as tf
from gpflow.optimizers import Scipy
from scipy.optimize import OptimizeResult

from .._core.checks import Array
from ..models import CoxProcess
from ..posteriors.laplace.fisher import Curvature

_FIRST_ROUND, _LONGEST_ROUND = 8, 200  # In iterations. Each is half as long again as the last.
_STEEPEST = 10  # The most tolerances that the gradient of a converged fit may promise.
# So few that a round need not wait for a stall: without and with a known curvature.
_FLATTEST, _FLATTEST_KNOWN = 1e-5, 0.1
_STUCK = (
    "Did not converge: no step lowers the loss, yet its gradient is large. A parameter may be at "
    "the edge of its prior (bound it with a Sigmoid transform instead), or `tolerance` too small."
)


class Optimiser(Scipy):
    """GPflow's optimiser, which here also remembers the best state and survives a wild step."""

    def __init__(self, model: CoxProcess) -> None:
        super().__init__()
        self._model, self._variables = model, model.trainable_variables
        self.num_evaluations = 0
        self.best_loss = math.inf
        self._root: Array | None = None  # The Cholesky factor of the model's curvature.
        self._latest: tuple[Array, Array, Array] | None = None  # x, the loss and its gradient.
        self._best: tuple[list[tf.Tensor], Array] = (
            self._snapshot(),
            self.initial_parameters(self._variables).numpy(),
        )

    @staticmethod
    def unpack_tensors(to_tensors: Sequence[Any], from_vector: Any) -> list[tf.Tensor]:
        # With static shapes this traces a fifth of the operations that GPflow's does.
        parts = tf.split(from_vector, [tensor.shape.num_elements() for tensor in to_tensors])
        pairs = zip(parts, to_tensors, strict=True)
        return [tf.reshape(tf.cast(part, own.dtype), own.shape) for part, own in pairs]

    def _whiten(self, gradient: Array) -> Array:
        if self._root is None:
            return gradient
        return scipy.linalg.solve_triangular(self._root, gradient, lower=True)

    @property
    def predicted_decrease(self) -> float:
        """The gain that the latest gradient leaves to be had, if the curvature is as expected."""
        return float(np.sum(self._whiten(self._latest[2]) ** 2)) / 2 if self._latest else math.inf

    def is_flat(self, tolerance: float) -> bool:
        """Whether the promise is too small to be worth another step."""
        return self.predicted_decrease < tolerance * (
            _FLATTEST if self._root is None else _FLATTEST_KNOWN
        )

    def _snapshot(self) -> list[tf.Tensor]:
        return [tf.identity(variable) for variable in self._model.variables]

    def eval_func(self, *args: Any, **kwargs: Any) -> Callable[[Array], tuple[Array, Array]]:
        evaluate, held = super().eval_func(*args, **kwargs), self._snapshot()
        last: list[Array] = []  # The highest loss so far, and the latest gradient.

        def guarded(x: Array) -> tuple[Array, Array]:
            loss, gradient = evaluate(x)
            self.num_evaluations += 1
            if np.isfinite(loss) and np.isfinite(gradient).all():
                last[:] = max([loss, *last[:1]]), gradient
                self._latest = x.copy(), loss, gradient
                if loss < self.best_loss:
                    self.best_loss, self._best = float(loss), (held, x.copy())
                return loss, gradient
            if not last and self._root is not None and self._latest:
                last[:] = self._latest[1:]
            if not last:
                raise FloatingPointError(
                    "The training loss or its gradient is not finite. Check that the kernel's "
                    "values suit the units of the events and lie where their priors allow, or "
                    "leave `kernel` out to have it chosen from the events."
                )
            # L-BFGS cannot back off from NaN, but it can from a wall.
            return last[0] + 1 + np.abs(last[1]).sum(), -last[1]

        return guarded

    def run(
        self, iterations: int, tolerance: float, callback: Callable[[OptimizeResult], None]
    ) -> OptimizeResult:
        """One run of L-BFGS. It stops by `callback`: SciPy's own test depends on the units."""
        problem = self._model.training_loss, self._variables, {"autograph": False}
        settings: Any = {
            "callback": callback,
            "options": {"maxiter": iterations, "ftol": 0.0, "gtol": 1e-7},
        }
        if (curvature := self._model.curvature()) is None:
            return self.minimize(*problem[:2], tf_fun_args=problem[2], **settings)
        return self._run_whitened(self.eval_func(*problem), curvature, tolerance, settings)

    def _run_whitened(
        self,
        evaluate: Callable[[Array], Any],
        curvature: Curvature,
        tolerance: float,
        settings: Any,
    ) -> OptimizeResult:
        """The same in coordinates where the curvature is the identity."""
        start = self.initial_parameters(self._variables).numpy()
        if self._latest is None or not np.array_equal(self._latest[0], start):
            self._latest = None
            evaluate(start)
        assert self._latest is not None
        _, loss, gradient = self._latest
        self._root = np.linalg.cholesky(curvature.matrix)
        if self.is_flat(tolerance):
            return OptimizeResult(fun=float(loss))
        # The first step of L-BFGS has length 1. This makes it Newton's, as far as that is trusted.
        basis = self._whiten(np.eye(len(start))).T
        whitened = gradient @ basis
        basis *= np.linalg.norm(whitened) / max(np.abs(basis @ whitened * curvature.reach).max(), 1)

        def objective(z: Array) -> tuple[Array, Array]:
            value, slope = evaluate(start + basis @ z) if z.any() else (loss, gradient)
            return value, slope @ basis

        result = scipy.optimize.minimize(
            objective, np.zeros_like(start), jac=True, method="L-BFGS-B", **settings
        )
        self._assign(start + basis @ result.x)
        return result

    def _assign(self, x: Array) -> None:
        self.assign_tensors(self._variables, self.unpack_tensors(self._variables, x))

    def restore_best(self) -> None:
        held, x = self._best
        self.assign_tensors(self._model.variables, held)
        self._assign(x)


def _has_stalled(losses: Sequence[float], length: int, tolerance: float) -> bool:
    """
    Whether the last iterations of a round of up to `length` gained less than the tolerance.

    A fit that reaches the long rounds is badly conditioned, and has to stall for longer.
    """
    window = max(4, length // 3)
    return len(losses) > window and losses[-1 - window] - losses[-1] < tolerance


class OptimisationResult(NamedTuple):
    """Whether and why the rounds ended, and at what loss."""

    converged: bool
    message: str
    loss: float


def run_rounds(
    model: CoxProcess,
    optimiser: Optimiser,
    history: list[float],
    max_iterations: int,
    tolerance: float,
    report: Callable[[bool], None],
) -> OptimisationResult:
    """Alternate L-BFGS and renewals, recording in `history`. Say whether and why it ended."""
    previous, length, start = math.inf, _FIRST_ROUND, 0

    def has_settled(gain: float) -> bool:
        # A stall with a steep gradient is a badly scaled parameter, such as a period, at work.
        gentle = optimiser.predicted_decrease < _STEEPEST * tolerance
        return gentle and _has_stalled(history[start:], length, gain)

    # SciPy passes the loss only to a callback whose one argument has this name.
    def step(intermediate_result: OptimizeResult) -> None:
        history.append(float(intermediate_result.fun))
        report(False)
        if has_settled(tolerance / 2) or optimiser.is_flat(tolerance):
            raise StopIteration

    for index in range(max_iterations):
        if index:
            model.renew()
        start = len(history)
        result = optimiser.run(min(length, max_iterations - start), tolerance, step)
        report(True)
        if abs(previous - result.fun) < tolerance:
            if has_settled(tolerance) or optimiser.predicted_decrease < tolerance:
                return OptimisationResult(True, "Converged.", float(result.fun))
            if len(history) == start:
                return OptimisationResult(False, _STUCK, float(result.fun))
        if len(history) >= max_iterations:
            break
        previous, length = result.fun, min(length * 3 // 2, _LONGEST_ROUND)
    message = f"Did not converge within `max_iterations` = {max_iterations}. Fit again to go on."
    return OptimisationResult(False, message, float(result.fun))
