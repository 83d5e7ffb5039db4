"""Fitting a model."""

import dataclasses
import os
import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import PathLike, Seed, as_count, as_number, as_rng
from .._core.devices import short_name, working_device
from .._core.graphs import releasing_graphs
from .._core.warnings import ConvergenceWarning, ModelWarning, SolverWarning
from ..models import CoxProcess
from ..models.base import MCMC
from ..parameters import named_parameters
from ..samplers.chains import ChainLengths
from ..samplers.diagnostics import MIN_SAMPLES
from .callbacks import Callbacks
from .checkpoint import Checkpoint
from .fit_check import CheckResult, check_fit
from .optimiser import OptimisationResult, Optimiser, run_rounds
from .scoring import ScoringOptimiser

# What a fit misses for want of so many iterations is no fault of the model, nor cured by another.
_MIN_ITERATIONS_TO_CHECK = 50

_AFTER_A_LOST_WORKER = (
    "The model holds the best state found. If `fit` had a `checkpoint`, start all the workers "
    "again to go on from there."
)


@dataclass(frozen=True)
class FitResult:
    """
    How a fit went. For a sampled model the loss and counts are those of its start.

    :ivar converged: whether the loss settled within the tolerance, or the chains mixed.
    :ivar message: why the fit stopped.
    :ivar loss: the training loss of the state that the model was left in.
    :ivar history: the loss after each iteration. A renewal can raise it for a few.
    :ivar warnings: the model's flaws and what its rate missed, as also issued as `ModelWarning`.
    :ivar r_hat: for each sampled hyperparameter, the rate and the log density.
    :ivar effective_sample_size: for the same.
    :ivar notes: what the model made of its data, such as how it treated tied events.
    :ivar loss_error: the standard error of the loss, which is 0 unless the model estimates it. Most
        of that error is shared by similar parameters, and so matters only in comparing models.
    :ivar device: where TensorFlow computed, such as "CPU:0" or "GPU:0". Under a `strategy` it lists
        this process's devices, with commas. FINUFFT and the optimiser always run on the CPU.
    """

    converged: bool
    message: str
    loss: float
    num_iterations: int
    num_evaluations: int
    seconds: float
    history: tuple[float, ...] = ()
    warnings: tuple[str, ...] = ()
    r_hat: Mapping[str, float] = field(default_factory=dict)
    effective_sample_size: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    loss_error: float = 0.0
    device: str = "CPU:0"

    def __repr__(self) -> str:
        where = "" if self.device == FitResult.device else f" on {self.device}"
        if self.r_hat:
            return (
                f"{self.message} R-hat is at most {max(self.r_hat.values()):.3f}, with at least "
                f"{min(self.effective_sample_size.values()):.0f} effective samples in "
                f"{self.seconds:.1f} s{where}."
            )
        error = f" ± {self.loss_error:.1f}" if self.loss_error >= 0.05 else ""
        return "\n".join(
            [
                f"{self.message} Loss {self.loss:.3f}{error} after {self.num_iterations} "
                f"iterations ({self.num_evaluations} evaluations) in {self.seconds:.1f} s{where}.",
                *self.notes,
                *self.warnings,
            ]
        )


class StoppingRule(NamedTuple):
    """The arguments of `fit` that say when an optimiser stops, checked."""

    max_iterations: int
    tolerance: float


def fit(
    model: CoxProcess,
    *,
    max_iterations: int = 2000,
    tolerance: float | None = None,
    num_samples: int | None = None,
    num_warmup: int | None = None,
    num_chains: int | None = None,
    seed: Seed = None,
    progress: bool | None = None,
    logdir: PathLike | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_seconds: float = 30.0,
    custom: Mapping[str, Any] | None = None,
) -> FitResult:
    """
    Fit a model in place, by rounds of `gpflow.optimizers.Scipy` with `model.renew()` between.
    `LGCP` takes steps of Fisher scoring instead. A sampled model runs its chains, `VBPPMC` from
    such a fit.

    If it does not converge it warns. Then, and when it is interrupted or fails, the model holds
    the best state found or the draws made so far. Calling `fit` again goes on from that state, or
    makes new draws.

    At the end it compares the events with the fitted rate, at scales down to far finer than the
    model's own. If the rate has missed something, it warns and says what to do.

    >>> coal = gc.datasets.coal_mining()
    >>> result = gc.fit(gc.models.LGCP(coal.events, coal.domain))
    >>> result.converged, result.message
    (True, 'Converged.')

    :param model: one of `gpflow_cox.models`.
    :param max_iterations: the most iterations of the optimiser, over all rounds.
    :param tolerance: it has converged when a whole round changes the loss by less than this many
        nats and the gradient is small. By default 1e-5 for each event, from 1e-4 to 0.1.
        For `LGCP` it is 1e-4 for each event, counting at most two for each cell, from 0.5 to 1.5.
    :param num_samples: for a sampled model, the draws to keep from each chain. By default 400.
    :param num_warmup: the iterations before those, which adapt the step size. By default 100.
    :param num_chains: the number of chains. By default 4.
    :param seed: that of the chains. A model that is only optimised has no use for it.
    :param progress: whether to show a progress bar. By default only in a terminal or notebook.
    :param logdir: a folder for TensorBoard: the objective, hyperparameters and the rate's picture.
    :param checkpoint: a file in which to keep the model as the fit goes on, and when it ends. If
        it exists, the fit goes on from there: run the same program again after a kill.
    :param checkpoint_seconds: the time between its writes, which are kept to a tenth of the time.
    :param custom: your own classes and functions in the model, as for `save`.
    :returns: how the fit went.
    """
    began = time.perf_counter()
    _check_model(model)
    if tolerance is None:
        tolerance = model.default_tolerance()
    stopping = StoppingRule(
        as_count(max_iterations, "max_iterations"), as_number(tolerance, "tolerance", positive=True)
    )
    lengths = _as_chain_lengths(model, num_samples, num_warmup, num_chains)
    rng = as_rng(seed)
    checkpoint_seconds = as_number(checkpoint_seconds, "checkpoint_seconds", positive=True)

    workers = model.workers
    shared = *stopping, logdir is None, len(model.trainable_variables)
    workers.agree(shared, "`max_iterations`, `tolerance`, having a `logdir`, or what is trained")
    if workers.index > 0:
        # Only the chief shows progress and keeps the checkpoint.
        progress = False
        checkpoint = None
        logdir = logdir and os.path.join(logdir, f"worker-{workers.index}")
    callbacks = Callbacks(
        hide_bar=None if progress is None else not progress,
        logdir=logdir,
        checkpoint=None
        if checkpoint is None
        else Checkpoint(model, checkpoint, checkpoint_seconds, custom),
    )
    workers.follow_chief(model)

    with releasing_graphs(), callbacks.final_checkpoint(), workers.watching(_AFTER_A_LOST_WORKER):
        if model.mcmc is None:
            result = _optimise(model, stopping, callbacks)
        else:
            result = _sample(model, model.mcmc, stopping, lengths, rng, callbacks)

    is_cut_short = (
        model.mcmc is None
        and not result.converged
        and stopping.max_iterations < _MIN_ITERATIONS_TO_CHECK
    )
    check = CheckResult() if is_cut_short else check_fit(model)
    diagnoses = (*model.diagnose(), *check.warnings)
    if not result.converged:
        kept = "its draws" if result.r_hat else "the best state found"
        warnings.warn(f"{result.message} The model holds {kept}.", ConvergenceWarning, stacklevel=2)
    for message in diagnoses:
        warnings.warn(message, ModelWarning, stacklevel=2)
    device = ", ".join(short_name(name) if name else working_device() for name in workers.devices)
    result = dataclasses.replace(result, loss_error=model.loss_error(), device=device)
    seconds = time.perf_counter() - began
    notes = (*model.notes, *check.notes)
    return dataclasses.replace(result, seconds=seconds, warnings=diagnoses, notes=notes)


def _check_model(model: object) -> None:
    """Refuse anything but one of our models that has something to train, under sound priors."""
    if not isinstance(model, CoxProcess):
        raise TypeError(
            f"`model` must be one of gpflow_cox.models, not {type(model).__name__}. Train other "
            "GPflow models with gpflow.optimizers.Scipy."
        )
    if not model.trainable_variables:
        raise ValueError("`model` has nothing to train. Free some of it with gpflow.set_trainable.")
    for name, parameter in named_parameters(model).items():
        prior = parameter.prior
        if prior is not None and parameter.trainable and prior.dtype != parameter.dtype:
            raise TypeError(
                f"The prior of the parameter {name} of `model` is in {prior.dtype.name}. Give TFP "
                "doubles, as in tfp.distributions.Gamma(np.float64(2), np.float64(2))."
            )


def _as_chain_lengths(
    model: CoxProcess, num_samples: int | None, num_warmup: int | None, num_chains: int | None
) -> ChainLengths:
    """Return a user's settings for the chains, checked to suit the model."""
    options = {"num_samples": num_samples, "num_warmup": num_warmup, "num_chains": num_chains}
    given = {name: as_count(value, name) for name, value in options.items() if value is not None}
    lengths = ChainLengths(**given)
    if model.mcmc is None:
        if given:
            raise ValueError(
                f"`{next(iter(given))}` is for sampled models, and {type(model).__name__} is "
                "optimised. Leave it out, or use VBPPMC or SGCP."
            )
        return lengths
    if lengths.num_samples < MIN_SAMPLES:
        raise ValueError(
            f"`num_samples` must be at least {MIN_SAMPLES} for R-hat to exist; got "
            f"{lengths.num_samples}. A few hundred is usual."
        )
    model.mcmc.check(lengths.num_chains * lengths.num_samples)
    return lengths


def _optimise(model: CoxProcess, stopping: StoppingRule, callbacks: Callbacks) -> FitResult:
    """Minimise the training loss, from a second start too if the model asks for one."""
    optimiser = ScoringOptimiser(model) if model.uses_fisher_scoring else Optimiser(model)
    history: list[float] = []
    with (
        callbacks.progress_bar("Fitting") as bar,
        callbacks.log(model, model.objective_name) as log,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", SolverWarning)

        def report(is_end_of_round: bool) -> None:
            if not is_end_of_round:
                bar.set_postfix_str(f"loss {history[-1]:.3f}", refresh=False)
                bar.update()
                callbacks.after_iteration()
            if log is None:
                return
            if is_end_of_round:
                log.picture(len(history))
            # A fit that takes no step logs its values once all the same.
            if not (is_end_of_round and history):
                log.scalars(len(history))

        def run() -> OptimisationResult:
            return run_rounds(model, optimiser, history, *stopping, report)

        # Unless the model ends at the optimum that is reported, it gets the best state back.
        is_at_optimum = False
        try:
            outcome = run()
            is_at_optimum = outcome.converged
            if is_at_optimum and len(history) < stopping.max_iterations and model.restart():
                is_at_optimum = False
                model.workers.follow_chief(model)
                second = run()
                if second.loss < outcome.loss:
                    outcome = second
                    is_at_optimum = second.converged
        finally:
            if not is_at_optimum:
                optimiser.restore_best()

    failure = model.solver_failure()
    return FitResult(
        converged=outcome.converged and not failure,
        message=failure or outcome.message,
        loss=outcome.loss if is_at_optimum else optimiser.best_loss,
        num_iterations=len(history),
        num_evaluations=optimiser.num_evaluations,
        seconds=0.0,
        history=tuple(history),
    )


def _sample(
    model: CoxProcess,
    mcmc: MCMC,
    stopping: StoppingRule,
    lengths: ChainLengths,
    rng: np.random.Generator,
    callbacks: Callbacks,
) -> FitResult:
    """Run the chains, from where a checkpoint left them or else from their initial model's fit."""
    progress = {} if callbacks.checkpoint is None else callbacks.checkpoint.progress
    if progress and len(progress["states"]) != lengths.num_chains:
        held = len(progress["states"])
        raise ValueError(f"`checkpoint` holds {held} chains. Pass num_chains={held} to go on.")
    initial_model = mcmc.initial_model()
    if initial_model is None or progress:
        start = FitResult(False, "", float(model.training_loss()), 0, 0, 0.0)
    else:
        start = _optimise(initial_model, stopping, callbacks)

    step = start.num_iterations
    num_done = len(progress.get("records", ()))
    if num_done:
        step += lengths.num_warmup + num_done
        lengths = lengths._replace(num_warmup=0, num_samples=max(lengths.num_samples - num_done, 0))
        # The same seed must not bring back the numbers that the chains have used.
        rng = np.random.default_rng([rng.integers(2**63), num_done])
    with (
        callbacks.progress_bar("Sampling", lengths.num_warmup + lengths.num_samples) as bar,
        callbacks.log(model, "log_posterior_density") as log,
    ):

        def report() -> None:
            nonlocal step
            step += 1
            bar.update()
            callbacks.after_iteration()
            if log is not None:
                log.scalars(step)

        diagnostics = mcmc.run(lengths, rng, report, progress)
        if log is not None:
            log.picture(step)

    complaint = diagnostics.complaint()
    message = "The chains mixed."
    if complaint:
        message = f"The chains did not mix: {complaint}. Fit again with a higher `num_samples`."
    return dataclasses.replace(
        start,
        converged=not complaint,
        message=message,
        r_hat=diagnostics.r_hat,
        effective_sample_size=diagnostics.effective_sample_size,
    )
