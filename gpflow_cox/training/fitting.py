"""Fitting a model."""

import contextlib
import dataclasses
import os
import time
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from gpflow.utilities import parameter_dict
from tqdm.auto import tqdm

from .._core.checks import as_count, as_number, as_rng
from .._core.graphs import releasing_graphs
from .._core.warnings import ConvergenceWarning, ModelWarning, SolverWarning
from ..models import CoxProcess
from ..models._sampled import SampledProcess
from ..samplers.diagnostics import FEWEST_SAMPLES
from .checkpoint import Checkpoint
from .optimiser import OptimisationResult, Optimiser, run_rounds
from .scoring import ScoringOptimiser

_Path: TypeAlias = str | os.PathLike[str] | None
_AFTER_A_LOSS = (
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
    :ivar warnings: the model's flaws, as also issued as `ModelWarning`.
    :ivar r_hat: for each sampled hyperparameter, the rate and the log density.
    :ivar effective_sample_size: for the same.
    :ivar notes: what the model made of its data, such as how it treated tied events.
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

    def __repr__(self) -> str:
        if self.r_hat:
            return (
                f"{self.message} R-hat is at most {max(self.r_hat.values()):.3f}, with at least "
                f"{min(self.effective_sample_size.values()):.0f} effective samples in "
                f"{self.seconds:.1f} s."
            )
        return "\n".join(
            [
                f"{self.message} Loss {self.loss:.3f} after {self.num_iterations} iterations "
                f"({self.num_evaluations} evaluations) in {self.seconds:.1f} s.",
                *self.notes,
                *self.warnings,
            ]
        )


class _Chains(NamedTuple):
    num_chains: int = 4
    num_warmup: int = 100
    num_samples: int = 400


class Callbacks(NamedTuple):
    """Who hears of a fit's progress."""

    hidden: bool | None
    logdir: _Path
    file: Checkpoint | None

    def log(self, model: CoxProcess, objective: str) -> Any:
        if self.logdir is None:
            return contextlib.nullcontext()
        from .monitor import TensorBoardLog  # It brings in matplotlib.

        return TensorBoardLog(model, self.logdir, objective)

    def step(self) -> None:
        if self.file is not None:
            self.file.write_if_due()

    @contextlib.contextmanager
    def keeping(self) -> Iterator[None]:
        """Write the checkpoint at the end, Ctrl-C or a lost worker. A failure leaves the last."""
        try:
            yield
        except (KeyboardInterrupt, ConnectionError):
            self._write()
            raise
        self._write()

    def _write(self) -> None:
        if self.file is not None:
            self.file.write()


def fit(
    model: CoxProcess,
    *,
    max_iterations: int = 2000,
    tolerance: float | None = None,
    num_samples: int | None = None,
    num_warmup: int | None = None,
    num_chains: int | None = None,
    seed: Any = None,
    progress: bool | None = None,
    logdir: _Path = None,
    checkpoint: _Path = None,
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

    :param max_iterations: of the optimiser, over all rounds.
    :param tolerance: it has converged when a whole round changes the loss by less than this many
        nats and the gradient is small. By default 1e-5 for each event, and at least 1e-4.
        For `LGCP` it is 5e-4 for each event, counting at most two for each cell, and at least 0.5.
    :param num_samples: of a sampled model, kept from each chain. By default 400.
    :param num_warmup: iterations before those, which adapt the step size. By default 100.
    :param num_chains: by default 4.
    :param seed: of the chains. A model that is only optimised has no use for it.
    :param progress: whether to show a progress bar. By default only in a terminal or notebook.
    :param logdir: a folder for TensorBoard: the objective, hyperparameters and the rate's picture.
    :param checkpoint: a file in which to keep the model as the fit goes on, and when it ends. If
        it exists, the fit goes on from there: run the same program again after a kill.
    :param checkpoint_seconds: between its writes, which are kept to a tenth of the time.
    :param custom: as for `save`.
    """
    began = time.perf_counter()
    if not isinstance(model, CoxProcess):
        raise TypeError(
            f"`model` must be one of gpflow_cox.models, not {type(model).__name__}. Train other "
            "GPflow models with gpflow.optimizers.Scipy."
        )
    if not model.trainable_variables:
        raise ValueError("`model` has nothing to train. Free some of it with gpflow.set_trainable.")
    _check_priors(model)
    max_iterations = as_count(max_iterations, "max_iterations")
    if tolerance is None:
        tolerance = model._default_tolerance()
    tolerance = as_number(tolerance, "tolerance", positive=True)
    options = {"num_samples": num_samples, "num_warmup": num_warmup, "num_chains": num_chains}
    given = {name: as_count(value, name) for name, value in options.items() if value is not None}
    hidden, rng, chains = None if progress is None else not progress, as_rng(seed), _Chains(**given)
    seconds = as_number(checkpoint_seconds, "checkpoint_seconds", positive=True)
    if isinstance(model, SampledProcess):
        _check_chains(model, chains)
    elif given:
        raise ValueError(
            f"`{next(iter(given))}` is for sampled models, and {type(model).__name__} is "
            "optimised. Leave it out, or use VBPPMC or SGCP."
        )

    workers = model._workers
    settings = max_iterations, tolerance, logdir is None, len(model.trainable_variables)
    workers.agree(settings, "`max_iterations`, `tolerance`, having a `logdir`, or what is trained")
    if workers.index:
        hidden, checkpoint = True, None
        logdir = logdir and os.path.join(logdir, f"worker-{workers.index}")
    file = None if checkpoint is None else Checkpoint(model, checkpoint, seconds, custom)
    workers.follow_chief(model)
    watch, so_far = Callbacks(hidden, logdir, file), {} if file is None else file.chains
    if so_far and (count := len(so_far["states"])) != chains.num_chains:
        raise ValueError(f"`checkpoint` holds {count} chains. Pass num_chains={count} to go on.")
    with releasing_graphs(), watch.keeping(), workers.watching(_AFTER_A_LOSS):
        start = model._start_to_fit() if isinstance(model, SampledProcess) else model
        if start is None or so_far:
            result = FitResult(False, "", float(model.training_loss()), 0, 0, 0.0)
        else:
            result = _optimise(start, max_iterations, tolerance, watch)
        if isinstance(model, SampledProcess):
            result = _sample(model, result, chains, rng, watch, so_far)

    flaws = model.diagnose()
    if not result.converged:
        kept = "its draws" if result.r_hat else "the best state found"
        warnings.warn(f"{result.message} The model holds {kept}.", ConvergenceWarning, stacklevel=2)
    for flaw in flaws:
        warnings.warn(flaw, ModelWarning, stacklevel=2)
    seconds = time.perf_counter() - began
    return dataclasses.replace(result, seconds=seconds, warnings=tuple(flaws), notes=model.notes)


def _check_priors(model: CoxProcess) -> None:
    for name, parameter in parameter_dict(model).items():
        prior = getattr(parameter, "prior", None)
        if prior is not None and parameter.trainable and prior.dtype != parameter.dtype:
            raise TypeError(
                f"The prior of the parameter {name} of `model` is in {prior.dtype.name}. Give TFP "
                "doubles, as in tfp.distributions.Gamma(np.float64(2), np.float64(2))."
            )


def _optimise(
    model: CoxProcess, max_iterations: int, tolerance: float, watch: Callbacks
) -> FitResult:
    optimiser = ScoringOptimiser(model) if model._fits_by_scoring else Optimiser(model)
    history: list[float] = []
    with (
        tqdm(desc="Fitting", disable=watch.hidden) as bar,
        watch.log(model, model._OBJECTIVE) as log,
        warnings.catch_warnings(),
    ):
        warnings.simplefilter("ignore", SolverWarning)

        def report(end_of_round: bool) -> None:
            if not end_of_round:
                bar.set_postfix_str(f"loss {history[-1]:.3f}", refresh=False)
                bar.update()
                watch.step()
            if log is not None:
                if end_of_round:
                    log.picture(len(history))
                if not (end_of_round and history):
                    log.scalars(len(history))

        def run() -> OptimisationResult:
            return run_rounds(model, optimiser, history, max_iterations, tolerance, report)

        keep = False
        try:
            ending = run()
            keep = ending.converged
            if keep and len(history) < max_iterations and model._second_start():
                model._workers.follow_chief(model)
                keep, second = False, run()
                if second.loss < ending.loss:
                    ending, keep = second, second.converged
        finally:
            if not keep:
                optimiser.restore_best()

    ending = ending if keep else ending._replace(loss=optimiser.best_loss)
    if trouble := model._unsolved():
        ending = ending._replace(converged=False, message=trouble)
    return FitResult(*ending, len(history), optimiser.num_evaluations, 0.0, tuple(history))


def _check_chains(model: SampledProcess, chains: _Chains) -> None:
    if chains.num_samples < FEWEST_SAMPLES:
        raise ValueError(
            f"`num_samples` must be at least {FEWEST_SAMPLES} for R-hat to exist; got "
            f"{chains.num_samples}. A few hundred is usual."
        )
    model._check_ready(chains.num_chains * chains.num_samples)


def _sample(
    model: SampledProcess,
    start: FitResult,
    chains: _Chains,
    rng: np.random.Generator,
    watch: Callbacks,
    so_far: dict[str, Any],
) -> FitResult:
    step = start.num_iterations
    if done := len(so_far.get("records", ())):
        step += chains.num_warmup + done
        chains = chains._replace(num_warmup=0, num_samples=max(chains.num_samples - done, 0))
        # The same seed must not bring back the numbers that the chains have used.
        rng = np.random.default_rng([rng.integers(2**63), done])
    total = chains.num_warmup + chains.num_samples
    with (
        tqdm(desc="Sampling", total=total, disable=watch.hidden) as bar,
        watch.log(model, "log_posterior_density") as log,
    ):

        def report() -> None:
            nonlocal step
            step += 1
            bar.update()
            watch.step()
            if log is not None:
                log.scalars(step)

        mixing = model._sample(*chains, rng, report, so_far)
        if log is not None:
            log.picture(step)
    message = "The chains mixed."
    if complaint := mixing.complaint():
        message = f"The chains did not mix: {complaint}. Fit again with a higher `num_samples`."
    return dataclasses.replace(start, converged=not complaint, message=message, **mixing._asdict())
