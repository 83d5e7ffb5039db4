"""`wsabi` and its result."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from .._core.checks import Array, as_choice, as_count, as_floats, as_number, as_points, as_rng
from .._core.warnings import ConvergenceWarning
from ..models.base import require_float64
from ._priors import Prior, as_prior
from ._run import Failure, Run

_MOST_AXES = 20


class Trace(NamedTuple):
    """The estimate as the evaluations went on. Each is an array [T]."""

    num_evaluations: Array
    seconds: Array
    log_evidence: Array
    standard_deviation: Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """
    An integral, with its uncertainty.

    :ivar log_evidence: the logarithm of its posterior mean.
    :ivar standard_deviation: its own over that mean, which is about that of `log_evidence`, or half
        its movement over the second half of the run if that is more. It is infinite if the run
        stopped before there was an estimate, and `log_evidence` is then −inf.
    :ivar converged: whether the tolerance was met.
    :ivar names: those of the D axes.
    :ivar points: every one evaluated, [N, D].
    :ivar log_likelihoods: the values there, [N].
    """

    log_evidence: float
    standard_deviation: float
    converged: bool
    message: str
    seconds: float
    names: tuple[str, ...]
    points: Array
    log_likelihoods: Array
    trace: Trace
    _job: "Job" = field(repr=False)

    @property
    def num_evaluations(self) -> int:
        return len(self.points)

    def resume(
        self,
        *,
        max_evaluations: int = 500,
        tolerance: float | Literal["same"] | None = "same",
        log_likelihood: Callable[[Array], Any] | None = None,
        progress: bool | None = None,
    ) -> "Evidence":
        """
        Go on from the run's latest point, exactly as if it had not stopped.

        :param max_evaluations: how many more to allow.
        :param log_likelihood: a mended function, to be used from here on.
        """
        if log_likelihood is not None:
            self._job.run.function = _as_function(log_likelihood)
        is_same = isinstance(tolerance, str) and tolerance == "same"
        return self._job.go(
            max_evaluations, self._job.tolerance if is_same else tolerance, progress
        )

    def sample(self, num_samples: int = 1000, seed: Any = None) -> Array:
        """Draws [S, D] from the posterior, as the run last modelled it. Nothing is evaluated."""
        run, count = self._job.run, as_count(num_samples, "num_samples")
        if not run.has_estimate:
            raise ValueError("The run has no model of the posterior yet. Call `resume` first.")
        return run.prior.outward(run.surrogate.sample(count, as_rng(seed)))

    def __repr__(self) -> str:
        return (
            f"{self.message} Log evidence {self.log_evidence:.3f} ± {self.standard_deviation:.2g} "
            f"after {self.num_evaluations} evaluations in {self.seconds:.1f} s."
        )


class IntegrandError(RuntimeError):
    """
    The integrand raised, or returned NaN or +inf.

    :ivar point: where, [D].
    :ivar result: the run up to there, which can be resumed.
    """

    point: Array
    result: Evidence


class Job:
    """
    A run as its user sees it.

    :param doubt: says what, if anything, is wrong with the values that the run has used.
    """

    def __init__(
        self,
        function: Callable[[Array], Any],
        prior: Prior,
        starts: Array,
        names: Sequence[str],
        method: Any,
        adapt: Any,
        seed: Any,
        doubt: Callable[[Run], str] = lambda _: "",
    ) -> None:
        require_float64()
        if prior.size > _MOST_AXES:
            raise ValueError(
                f"The priors are over {prior.size} numbers, and quadrature takes at most "
                f"{_MOST_AXES}. Hold the least important ones fixed."
            )
        matched = as_choice(method, ["L", "M"], "method") == "M"
        adapts = as_choice(adapt, [True, False], "adapt")
        self.run = Run(function, prior, starts, as_rng(seed), matched=matched, adapts=adapts)
        self._names, self._doubt, self.tolerance = tuple(names), doubt, None

    def _result(self, converged: bool, message: str) -> Evidence:
        run = self.run
        estimate = run.trace[-1][2:] if run.has_estimate else (-math.inf, math.inf)
        counts, *rest = np.reshape(run.trace, (-1, 4)).T
        points, trace = run.prior.outward(run.Z), Trace(counts.astype(int), *rest)
        return Evidence(
            *estimate, converged, message, run.seconds, self._names, points, run.given, trace, self
        )

    def _shortfall(self) -> str:
        """Why the result cannot be taken as it stands, if it cannot."""
        run, tolerance = self.run, self.tolerance
        if not np.isfinite(run.logs).any():
            return "The integrand was 0 at every point. Give a `start` at which it is positive."
        if not run.has_estimate or run.is_searching:
            return (
                "`max_evaluations` ran out in the search for the integrand's peak, so there is no "
                "estimate to trust. Call `resume`."
            )
        if tolerance is not None and not run.meets(tolerance):
            return (
                f"Did not reach the `tolerance` of {tolerance:g}: the standard deviation is "
                f"{run.trace[-1][3]:.2g}, and the estimate moved by {run.spread():.2g} over the "
                "second half of the run. Call `resume` to go on."
            )
        return self._doubt(run)

    def go(self, max_evaluations: Any, tolerance: Any, progress: bool | None) -> Evidence:
        run, count = self.run, as_count(max_evaluations, "max_evaluations")
        if tolerance is not None:
            tolerance = as_number(tolerance, "tolerance", positive=True)
        self.tolerance, hidden = tolerance, None if progress is None else not progress
        with tqdm(desc="Integrating", total=count, disable=hidden) as bar:

            def report() -> None:
                if run.trace:
                    bar.set_postfix_str("{:.3f} ± {:.2g}".format(*run.trace[-1][2:]), refresh=False)
                bar.update()

            try:
                # BLAS's idle threads would fight TensorFlow's for the cores.
                with threadpool_limits(1, "blas"):
                    run.advance(count, tolerance, report)
            except Failure as failure:
                raise self._error(*failure.args) from failure.__cause__
            except KeyboardInterrupt as interrupt:
                interrupt.result = self._result(False, "Interrupted.")  # type: ignore[attr-defined]
                raise
        if shortfall := self._shortfall():
            warnings.warn(shortfall, ConvergenceWarning, stacklevel=3)
            return self._result(False, shortfall)
        met = tolerance is not None
        return self._result(met, "Converged." if met else "Used all of `max_evaluations`.")

    def _error(self, point: Array, what: str) -> IntegrandError:
        place = ", ".join(f"{k} = {x!r}" for k, x in zip(self._names, point.tolist(), strict=True))
        error = IntegrandError(
            f"The integrand {what} at {place}. Return -inf where the likelihood is 0. The "
            f"{len(self.run.Z)} evaluations so far are in this error's `result`: go on with "
            "result.resume(log_likelihood=mended)."
        )
        error.point, error.result = point, self._result(False, "The integrand failed.")
        return error


def _as_function(value: Any) -> Callable[[Array], Any]:
    if not callable(value):
        raise TypeError(
            "`log_likelihood` must be a function from a point [D] to one number, not "
            f"{type(value).__name__}. For a GPflow model use gpflow_cox.quadrature.evidence."
        )
    return value


def wsabi(
    log_likelihood: Callable[[Array], Any],
    prior: Any,
    *,
    method: Literal["L", "M"] = "M",
    max_evaluations: int = 500,
    tolerance: float | None = 0.01,
    start: Any = None,
    adapt: bool = True,
    seed: Any = 0,
    progress: bool | None = None,
) -> Evidence:
    """
    ∫ exp(log_likelihood(x)) prior(x) dx, by the warped sequential active Bayesian integration of
    Gunter, Osborne, Garnett, Hennig and Roberts (2014).

    :param log_likelihood: from one point [D] to one number, which may be −inf.
    :param prior: a TensorFlow Probability distribution, a list of independent ones, or the pair
        (mean, covariance) of a Gaussian.
    :param method: "L" linearises the square. "M" matches its moments, and explores more.
    :param tolerance: it stops when the standard deviation of the log evidence, and its movement
        over the second half of the run, are both below this. None uses all of `max_evaluations`.
    :param start: a point [D] or several [S, D], each near a peak.
    :param adapt: seek out the peak, and integrate against a Gaussian that fits the integrand. With
        False that Gaussian is the prior, as in the paper.
    :param progress: whether to show a progress bar. By default only in a terminal or notebook.
    """
    function, law = _as_function(log_likelihood), as_prior(prior)
    points = np.zeros((0, law.size)) if start is None else as_floats(start, "start")
    is_one = points.ndim < 2 and points.size == law.size
    points = as_points(points.reshape(1, -1) if is_one else points, law.size, "start")
    if not np.isfinite(starts := law.inward(points)).all():
        raise ValueError("`start` must lie strictly inside the support of `prior`.")
    names = [f"x[{index}]" for index in range(law.size)]
    job = Job(function, law, starts, names, method, adapt, seed)
    return job.go(max_evaluations, tolerance, progress)
