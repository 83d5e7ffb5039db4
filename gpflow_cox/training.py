"""Fitting a model."""

import contextlib
import os
import time
import warnings
from dataclasses import dataclass

from tqdm.auto import tqdm

from ._checks import as_count, as_number
from ._rounds import Ending, Optimiser, run_rounds
from ._warnings import ConvergenceWarning, ModelWarning
from .models import CoxProcess
from .monitor import TensorBoardLog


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
        nats and the gradient is small. By default 1e-5 for each event, and at least 1e-4.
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

    optimiser, history = Optimiser(model), list[float]()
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

        def run() -> Ending:
            return run_rounds(model, optimiser, history, max_iterations, tolerance, report)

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
        advice = "The model holds the best state found."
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
