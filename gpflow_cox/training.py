"""Fitting a model."""

import contextlib
import math
import os
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.optimizers import Scipy
from scipy.optimize import OptimizeResult
from tqdm.auto import tqdm

from ._checks import Array, as_count, as_number
from .models import CoxProcess
from .monitor import TensorBoardLog

_FIRST_ROUND, _LONGEST_ROUND = 8, 200  # In iterations. Each is half as long again as the last.


class ConvergenceWarning(UserWarning):
    """`fit` stopped before it converged."""


class ModelWarning(UserWarning):
    """The fitted model has a flaw that its user should know of."""


@dataclass(frozen=True)
class FitResult:
    """
    How a fit went.

    :ivar converged: whether the loss settled within the tolerance.
    :ivar message: why the fit stopped.
    :ivar loss: the training loss of the state that the model was left in.
    :ivar history: the loss after each iteration. A renewal can raise it for a few.
    :ivar warnings: the model's flaws, as also issued as `ModelWarning`.
    """

    converged: bool
    message: str
    loss: float
    num_iterations: int
    num_evaluations: int
    seconds: float
    history: tuple[float, ...] = ()
    warnings: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "\n".join(
            [
                f"{self.message} Loss {self.loss:.3f} after {self.num_iterations} iterations "
                f"({self.num_evaluations} evaluations) in {self.seconds:.1f} s.",
                *self.warnings,
            ]
        )


class _Optimiser(Scipy):
    """GPflow's optimiser, which here also remembers the best state and survives a wild step."""

    def __init__(self, model: CoxProcess) -> None:
        super().__init__()
        self._model, self._variables = model, model.trainable_variables
        self.num_evaluations = 0
        self.best_loss = math.inf
        self._best: tuple[list[tf.Tensor], Array] = (
            self._snapshot(),
            self.initial_parameters(self._variables).numpy(),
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
                if loss < self.best_loss:
                    self.best_loss, self._best = float(loss), (held, x.copy())
                return loss, gradient
            if not last:
                raise FloatingPointError(
                    "The training loss or its gradient is not finite. Check that the kernel's "
                    "values suit the units of the events and lie where their priors allow, or "
                    "leave `kernel` out to have it chosen from the events."
                )
            # L-BFGS cannot back off from NaN, but it can from a wall.
            return last[0] + 1 + np.abs(last[1]).sum(), -last[1]

        return guarded

    def run(self, iterations: int, callback: Callable[[OptimizeResult], None]) -> OptimizeResult:
        """One run of L-BFGS. It stops by `callback`: SciPy's own test depends on the units."""
        return self.minimize(
            self._model.training_loss,
            self._variables,
            tf_fun_args={"autograph": False},
            callback=callback,
            options={"maxiter": iterations, "ftol": 0.0, "gtol": 1e-7},
        )

    def restore_best(self) -> None:
        held, x = self._best
        self.assign_tensors(self._model.variables, held)
        self.assign_tensors(self._variables, self.unpack_tensors(self._variables, x))


def _has_stalled(losses: Sequence[float], length: int, tolerance: float) -> bool:
    """
    Whether the last iterations of a round of up to `length` gained less than the tolerance.

    A fit that reaches the long rounds is badly conditioned, and has to stall for longer.
    """
    window = max(4, length // 3)
    return len(losses) > window and losses[-1 - window] - losses[-1] < tolerance


class _Ending(NamedTuple):
    converged: bool
    message: str
    loss: float


def _run_rounds(
    model: CoxProcess,
    optimiser: _Optimiser,
    history: list[float],
    max_iterations: int,
    tolerance: float,
    report: Callable[[bool], None],
) -> _Ending:
    """Alternate L-BFGS and renewals, recording in `history`. Say whether and why it ended."""
    previous, length, start = math.inf, _FIRST_ROUND, 0

    # SciPy passes the loss only to a callback whose one argument has this name.
    def step(intermediate_result: OptimizeResult) -> None:
        history.append(float(intermediate_result.fun))
        report(False)
        if _has_stalled(history[start:], length, tolerance / 2):
            raise StopIteration

    for index in range(max_iterations):
        if index:
            model.renew()
        start = len(history)
        result = optimiser.run(min(length, max_iterations - start), step)
        report(True)
        # The parameters are scaled to unit curvature, so this is the gain that is left to be had.
        flat = result.jac @ result.jac / 2 < tolerance
        settled = _has_stalled(history[start:], length, tolerance) or flat
        if abs(previous - result.fun) < tolerance:
            if settled:
                return _Ending(True, "Converged.", float(result.fun))
            if len(history) == start:
                message = "Did not converge: no step lowers the loss, yet its gradient is large."
                return _Ending(False, message, float(result.fun))
        if len(history) >= max_iterations:
            break
        previous, length = result.fun, min(length * 3 // 2, _LONGEST_ROUND)
    message = f"Did not converge within `max_iterations` = {max_iterations}."
    return _Ending(False, message, float(result.fun))


def fit(
    model: CoxProcess,
    *,
    max_iterations: int = 2000,
    tolerance: float | None = None,
    progress: bool | None = None,
    logdir: str | os.PathLike[str] | None = None,
) -> FitResult:
    """
    Fit a model in place, by rounds of `gpflow.optimizers.Scipy` with `model.renew()` between.

    If it does not converge it warns. Then, and when it is interrupted or fails, the model holds
    the best state found, and calling `fit` again goes on from there.

    :param max_iterations: of L-BFGS, over all rounds.
    :param tolerance: it has converged when a whole round changes the loss by less than this many
        nats. By default 1e-5 for each event, and at least 1e-4.
    :param progress: whether to show a progress bar. By default only in a terminal or notebook.
    :param logdir: a folder for TensorBoard: the ELBO, hyperparameters and a picture of the rate.
    """
    began = time.perf_counter()
    if not isinstance(model, CoxProcess):
        raise TypeError(
            f"`model` must be one of gpflow_cox.models, not {type(model).__name__}. Train other "
            "GPflow models with gpflow.optimizers.Scipy."
        )
    if not model.trainable_variables:
        raise ValueError("`model` has nothing to train. Free some of it with gpflow.set_trainable.")
    max_iterations = as_count(max_iterations, "max_iterations")
    if tolerance is None:
        tolerance = max(1e-5 * len(model.events), 1e-4)
    tolerance = as_number(tolerance, "tolerance", positive=True)

    optimiser, history = _Optimiser(model), list[float]()
    with contextlib.ExitStack() as stack:
        hidden = None if progress is None else not progress
        bar = stack.enter_context(tqdm(desc="Fitting", disable=hidden))
        log = None if logdir is None else stack.enter_context(TensorBoardLog(model, logdir))

        def report(end_of_round: bool) -> None:
            if not end_of_round:
                bar.set_postfix_str(f"loss {history[-1]:.3f}", refresh=False)
                bar.update()
            if log is not None:
                (log.picture if end_of_round else log.scalars)(len(history))

        def run() -> _Ending:
            return _run_rounds(model, optimiser, history, max_iterations, tolerance, report)

        keep = False
        try:
            ending = run()
            keep = ending.converged
            if keep and len(history) < max_iterations and model._second_start():
                keep, second = False, run()
                if second.loss < ending.loss:
                    ending, keep = second, second.converged
        finally:
            if not keep:
                optimiser.restore_best()

    converged, message, loss = ending if keep else ending._replace(loss=optimiser.best_loss)
    flaws = model.diagnose()
    if not converged:
        advice = "The model holds the best state found; call fit again to go on."
        warnings.warn(f"{message} {advice}", ConvergenceWarning, stacklevel=2)
    for flaw in flaws:
        warnings.warn(flaw, ModelWarning, stacklevel=2)
    return FitResult(
        converged=converged,
        message=message,
        loss=loss,
        num_iterations=len(history),
        num_evaluations=optimiser.num_evaluations,
        seconds=time.perf_counter() - began,
        history=tuple(history),
        warnings=tuple(flaws),
    )
