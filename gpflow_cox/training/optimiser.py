"""L-BFGS in rounds, with the model's renewals between them, and the test of convergence."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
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
_MIN_PREDICTED_DECREASE = 1e-3
_MIN_PREDICTED_DECREASE_IF_KNOWN = 0.1
# A predicted decrease above this many nats may be the slope of a long valley, whose direction
# L-BFGS can take some dozens of iterations to find. So a stall there has to last as long.
_VALLEY_DECREASE = 1e-4
_VALLEY_ITERATIONS = 30
# A renewal that costs fewer nats than this, or than the tolerance, is not worth going back on.
_MIN_SETBACK = 0.1
# An unfinished round is taken to have at most this many times its latest gain still to come.
_MAX_GAIN_TO_COME = 2

_STUCK = (
    "Did not converge: no step lowers the loss, yet its gradient is large. A parameter may be at "
    "the edge of its prior (bound it with a Sigmoid transform instead), or `tolerance` too small."
)
_UNFINISHED = "Did not converge within `max_iterations` = {}. Fit again to go on."

# It takes the flat trainable variables to the loss and its gradient.
Objective: TypeAlias = Callable[[Array], tuple[Array, Array]]


class Evaluation(NamedTuple):
    """The flat trainable variables, with the loss and its gradient there."""

    x: Array
    loss: Array
    gradient: Array


def _snapshot(model: CoxProcess) -> list[tf.Tensor]:
    """Return the values of all the model's variables, trainable or not."""
    return [tf.identity(variable) for variable in model.variables]


class Optimiser(Scipy):
    """
    GPflow's optimiser, which here also remembers the best state and survives a wild step.

    :ivar num_evaluations: how often the loss has been evaluated.
    :ivar best_loss: the lowest loss so far, to which `restore_best` goes back.
    :ivar start_loss: the loss from which the latest round set out, or −inf if it did not need that.
    """

    def __init__(self, model: CoxProcess) -> None:
        super().__init__()
        self._model = model
        self._variables = model.trainable_variables
        self.num_evaluations = 0
        self.best_loss = math.inf
        self.start_loss = -math.inf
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
        return _snapshot(self._model)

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

    def may_be_in_valley(self, tolerance: float) -> bool:
        """Return whether a curvature far below the expected one could hide a large gain."""
        is_sloping = self.predicted_decrease > _VALLEY_DECREASE and not self.is_flat(tolerance)
        return is_sloping and self._cholesky is None

    def eval_func(self, *args: Any, **kwargs: Any) -> Objective:
        """Return GPflow's objective, made to keep records and to return only finite values."""
        evaluate = super().eval_func(*args, **kwargs)
        snapshot = self._snapshot()
        start = self._position()
        self.start_loss = -math.inf
        # The latest finite evaluation of this round, but with the round's highest loss.
        wall: Evaluation | None = None

        def guarded(x: Array) -> tuple[Array, Array]:
            nonlocal wall
            loss, gradient = evaluate(x)
            self.num_evaluations += 1
            if np.isfinite(loss) and np.isfinite(gradient).all():
                if wall is None and np.array_equal(x, start):
                    self.start_loss = float(loss)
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


def _latest_gain(losses: Sequence[float], length: int, least: int = 4) -> float:
    """
    Return what the last iterations of a round of up to `length` gained, or inf if it has too few.

    A fit that reaches the long rounds is badly conditioned, and is judged by more than the `least`.
    """
    window = max(least, length // 3)
    return losses[-1 - window] - losses[-1] if len(losses) > window else math.inf


class OptimisationResult(NamedTuple):
    """Whether and why the rounds ended, and at what loss."""

    converged: bool
    message: str
    loss: float


class _Fork(NamedTuple):
    """
    The end of a round, after which a renewal raised the loss.

    :ivar hope: the lowest loss that going on without the renewal might reach.
    :ivar state: the values of all the model's variables.
    """

    loss: float
    hope: float
    state: list[tf.Tensor]


@dataclass
class _Rounds:
    """The rounds of one fit, with the arguments of `run_rounds`, and the forks that they passed."""

    model: CoxProcess
    optimiser: Optimiser
    history: list[float]
    max_iterations: int
    tolerance: float
    on_progress: Callable[[bool], None]
    forks: list[_Fork] = field(default_factory=list)

    @property
    def margin(self) -> float:
        """The least difference between two losses that is worth going back for."""
        return max(self.tolerance, _MIN_SETBACK)

    def _has_settled(self, start: int, length: int, gain: float) -> bool:
        """Return whether the round that began at iteration `start` now gains less than this."""
        # A stall with a steep gradient is a badly scaled parameter, such as a period, at work.
        if self.optimiser.predicted_decrease >= _MAX_PREDICTED_DECREASE * self.tolerance:
            return False
        losses = self.history[start:]
        if self.optimiser.may_be_in_valley(self.tolerance):
            return _latest_gain(losses, length, _VALLEY_ITERATIONS) < gain
        return _latest_gain(losses, length) < gain

    def _run_one(self, length: int) -> float:
        """Run a round of up to so many iterations, and return the loss at its end."""
        start = len(self.history)
        tolerance = self.tolerance

        # SciPy passes the loss only to a callback whose one argument has this name.
        def step(intermediate_result: OptimizeResult) -> None:
            self.history.append(float(intermediate_result.fun))
            self.on_progress(False)
            if self._has_settled(start, length, tolerance / 2) or self.optimiser.is_flat(tolerance):
                raise StopIteration

        result = self.optimiser.run(min(length, self.max_iterations - start), tolerance, step)
        self.on_progress(True)
        return float(result.fun)

    def run(self, *, renews: bool, to_beat: float = math.inf) -> OptimisationResult:
        """
        Run rounds from the model's current state. Return whether and why they ended.

        :param to_beat: they are given up once they have no hope of this loss, or of a fork's.
        """
        tolerance = self.tolerance
        previous_loss = math.inf
        hope = math.inf
        length = _FIRST_ROUND
        for index in range(self.max_iterations):
            state = _snapshot(self.model) if renews and index else None
            if state is not None:
                self.model.renew()
            start = len(self.history)
            loss = self._run_one(length)
            if state is not None and self.optimiser.start_loss > previous_loss + self.margin:
                self.forks.append(_Fork(previous_loss, hope, state))
                to_beat = min(to_beat, previous_loss)

            losses = self.history[start:]
            is_cut_short = len(losses) == min(length, self.max_iterations - start)
            if abs(previous_loss - loss) < tolerance:
                is_level = self.optimiser.predicted_decrease < tolerance
                if is_cut_short and self.optimiser.may_be_in_valley(tolerance):
                    is_level = False
                if is_level or self._has_settled(start, length, tolerance):
                    return OptimisationResult(converged=True, message="Converged.", loss=loss)
                if not losses:
                    return OptimisationResult(converged=False, message=_STUCK, loss=loss)
            to_come = _latest_gain(losses, length) if is_cut_short else 0.0
            hope = loss - _MAX_GAIN_TO_COME * to_come
            if len(self.history) >= self.max_iterations or hope > to_beat + self.margin:
                break
            previous_loss = loss
            length = min(length * 3 // 2, _MAX_ROUND)
        message = _UNFINISHED.format(self.max_iterations)
        return OptimisationResult(converged=False, message=message, loss=loss)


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

    A renewal may raise the loss for a gain that it only predicts, as when it moves the padding. If
    that gain is in doubt, the fit is also finished from before the renewal, without any more of
    them. The model is left at the lowest end.

    :param history: gets the loss after each iteration.
    :param tolerance: the change of the loss, in nats, that counts as none.
    :param on_progress: is called with False after each iteration, and with True after each round.
    """
    rounds = _Rounds(model, optimiser, history, max_iterations, tolerance, on_progress)
    best = rounds.run(renews=True)
    for fork in sorted(rounds.forks, key=lambda fork: fork.loss):
        if fork.hope < best.loss - rounds.margin and len(history) < max_iterations:
            state = _snapshot(model)
            Scipy.assign_tensors(model.variables, fork.state)
            other = rounds.run(renews=False, to_beat=best.loss)
            if other.loss < best.loss:
                best = other
            else:
                Scipy.assign_tensors(model.variables, state)
    return best
