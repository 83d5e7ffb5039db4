"""L-BFGS in rounds, with the model's renewals between them, and the test of convergence."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.linalg
import scipy.optimize
import tensorflow as tf
from gpflow.base import TensorType
from gpflow.optimizers import Scipy
from scipy.optimize import OptimizeResult

from .._core.checks import Array
from ..models import CoxProcess
from ..posteriors.laplace.fisher import Curvature

# The lengths of the rounds, in iterations. Each is half as long again as the last.
_FIRST_ROUND = 8
_MAX_ROUND = 200
# The largest decrease that the gradient of a converged fit may predict, in tolerances.
_MAX_PREDICTED_DECREASE = 10
# Below these a round need not wait for a stall, without and with a known curvature.
_MIN_PREDICTED_DECREASE = 1e-5
_MIN_PREDICTED_DECREASE_IF_KNOWN = 0.1

_STUCK = (
    "Did not converge: no step lowers the loss, yet its gradient is large. A parameter may be at "
    "the edge of its prior (bound it with a Sigmoid transform instead), or `tolerance` too small."
)

# It takes the flat trainable variables to the loss and its gradient.
Objective: TypeAlias = Callable[[Array], tuple[Array, Array]]


class Evaluation(NamedTuple):
    """The flat trainable variables, with the loss and its gradient there."""

    x: Array
    loss: Array
    gradient: Array


class Optimiser(Scipy):
    """
    GPflow's optimiser, which here also remembers the best state and survives a wild step.

    :ivar num_evaluations: how often the loss has been evaluated.
    :ivar best_loss: the lowest loss so far, to which `restore_best` goes back.
    """

    def __init__(self, model: CoxProcess) -> None:
        super().__init__()
        self._model = model
        self._variables = model.trainable_variables
        self.num_evaluations = 0
        self.best_loss = math.inf
        # The Cholesky factor of the model's curvature, if it knows one.
        self._cholesky: Array | None = None
        # The latest evaluation that was finite.
        self._latest: Evaluation | None = None
        # All variables as they were when the best round began, and its best trainable values.
        self._best = self._snapshot(), self._position()

    @staticmethod
    def unpack_tensors(to_tensors: Sequence[tf.Tensor], from_vector: TensorType) -> list[tf.Tensor]:
        # With static shapes this traces a fifth of the operations that GPflow's does.
        parts = tf.split(from_vector, [tensor.shape.num_elements() for tensor in to_tensors])
        pairs = zip(parts, to_tensors, strict=True)
        return [tf.reshape(tf.cast(part, tensor.dtype), tensor.shape) for part, tensor in pairs]

    def _position(self) -> Array:
        """Return the flat trainable variables."""
        return self.initial_parameters(self._variables).numpy()

    def _assign(self, x: Array) -> None:
        self.assign_tensors(self._variables, self.unpack_tensors(self._variables, x))

    def _snapshot(self) -> list[tf.Tensor]:
        """Return the values of all the model's variables, trainable or not."""
        return [tf.identity(variable) for variable in self._model.variables]

    def restore_best(self) -> None:
        """Put the model back into the state in which it had the `best_loss`."""
        snapshot, x = self._best
        self.assign_tensors(self._model.variables, snapshot)
        self._assign(x)

    def _whiten(self, gradient: Array) -> Array:
        if self._cholesky is None:
            return gradient
        return scipy.linalg.solve_triangular(self._cholesky, gradient, lower=True)

    @property
    def predicted_decrease(self) -> float:
        """The gain that the latest gradient leaves to be had, if the curvature is as expected."""
        if self._latest is None:
            return math.inf
        return float(np.sum(self._whiten(self._latest.gradient) ** 2)) / 2

    def is_flat(self, tolerance: float) -> bool:
        """Return whether the predicted decrease is too small to be worth another step."""
        is_known = self._cholesky is not None
        share = _MIN_PREDICTED_DECREASE_IF_KNOWN if is_known else _MIN_PREDICTED_DECREASE
        return self.predicted_decrease < tolerance * share

    def eval_func(self, *args: Any, **kwargs: Any) -> Objective:
        """Return GPflow's objective, made to keep records and to return only finite values."""
        evaluate = super().eval_func(*args, **kwargs)
        snapshot = self._snapshot()
        # The latest finite evaluation of this round, but with the round's highest loss.
        wall: Evaluation | None = None

        def guarded(x: Array) -> tuple[Array, Array]:
            nonlocal wall
            loss, gradient = evaluate(x)
            self.num_evaluations += 1
            if np.isfinite(loss) and np.isfinite(gradient).all():
                self._latest = Evaluation(x.copy(), loss, gradient)
                wall = self._latest._replace(loss=np.maximum(loss, wall.loss) if wall else loss)
                if loss < self.best_loss:
                    self.best_loss = float(loss)
                    self._best = snapshot, x.copy()
                return loss, gradient
            if wall is None and self._cholesky is not None:
                wall = self._latest
            if wall is None:
                raise FloatingPointError(
                    "The training loss or its gradient is not finite. Check that the kernel's "
                    "values suit the units of the events and lie where their priors allow, or "
                    "leave `kernel` out to have it chosen from the events."
                )
            # L-BFGS cannot back off from NaN, but it can from a wall.
            return wall.loss + 1 + np.abs(wall.gradient).sum(), -wall.gradient

        return guarded

    def run(
        self, iterations: int, tolerance: float, callback: Callable[[OptimizeResult], None]
    ) -> OptimizeResult:
        """
        Run one round of L-BFGS, and return SciPy's result.

        :param callback: stops it by `StopIteration`. SciPy's own test depends on the units.
        """
        loss = self._model.training_loss
        tracing = {"autograph": False}
        settings: dict[str, Any] = {
            "callback": callback,
            "options": {"maxiter": iterations, "ftol": 0.0, "gtol": 1e-7},
        }
        curvature = self._model.curvature()
        if curvature is None:
            return self.minimize(loss, self._variables, tf_fun_args=tracing, **settings)
        evaluate = self.eval_func(loss, self._variables, tracing)
        return self._run_whitened(evaluate, curvature, tolerance, settings)

    def _run_whitened(
        self, evaluate: Objective, curvature: Curvature, tolerance: float, settings: dict[str, Any]
    ) -> OptimizeResult:
        """Run L-BFGS in coordinates z in which the curvature is a multiple of the identity."""
        start = self._position()
        if self._latest is None or not np.array_equal(self._latest.x, start):
            self._latest = None
            evaluate(start)
        assert self._latest is not None
        _, loss, gradient = self._latest
        self._cholesky = np.linalg.cholesky(curvature.matrix)
        if self.is_flat(tolerance):
            return OptimizeResult(fun=float(loss))

        # The first step of L-BFGS has length 1. This makes it Newton's, as far as that is trusted.
        basis = self._whiten(np.eye(len(start))).T
        whitened = gradient @ basis
        overshoot = np.abs(basis @ whitened * curvature.inverse_max_step).max()
        basis *= np.linalg.norm(whitened) / max(overshoot, 1)

        def objective(z: Array) -> tuple[Array, Array]:
            value, slope = evaluate(start + basis @ z) if z.any() else (loss, gradient)
            return value, slope @ basis

        result = scipy.optimize.minimize(
            objective, np.zeros_like(start), jac=True, method="L-BFGS-B", **settings
        )
        self._assign(start + basis @ result.x)
        return result


def _has_stalled(losses: Sequence[float], length: int, tolerance: float) -> bool:
    """
    Return whether the last iterations of a round of up to `length` gained less than the tolerance.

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
    on_progress: Callable[[bool], None],
) -> OptimisationResult:
    """
    Alternate the optimiser's rounds with the model's renewals. Return whether and why they ended.

    :param history: gets the loss after each iteration.
    :param tolerance: the change of the loss, in nats, that counts as none.
    :param on_progress: is called with False after each iteration, and with True after each round.
    """
    previous_loss = math.inf
    length = _FIRST_ROUND
    start = 0

    def has_settled(gain: float) -> bool:
        # A stall with a steep gradient is a badly scaled parameter, such as a period, at work.
        is_gentle = optimiser.predicted_decrease < _MAX_PREDICTED_DECREASE * tolerance
        return is_gentle and _has_stalled(history[start:], length, gain)

    # SciPy passes the loss only to a callback whose one argument has this name.
    def step(intermediate_result: OptimizeResult) -> None:
        history.append(float(intermediate_result.fun))
        on_progress(False)
        if has_settled(tolerance / 2) or optimiser.is_flat(tolerance):
            raise StopIteration

    for index in range(max_iterations):
        if index:
            model.renew()
        start = len(history)
        result = optimiser.run(min(length, max_iterations - start), tolerance, step)
        loss = float(result.fun)
        on_progress(True)
        if abs(previous_loss - loss) < tolerance:
            if has_settled(tolerance) or optimiser.predicted_decrease < tolerance:
                return OptimisationResult(converged=True, message="Converged.", loss=loss)
            if len(history) == start:
                return OptimisationResult(converged=False, message=_STUCK, loss=loss)
        if len(history) >= max_iterations:
            break
        previous_loss = loss
        length = min(length * 3 // 2, _MAX_ROUND)
    message = f"Did not converge within `max_iterations` = {max_iterations}. Fit again to go on."
    return OptimisationResult(converged=False, message=message, loss=loss)
