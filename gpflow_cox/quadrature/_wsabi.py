"""`wsabi`, its result, and all that a run says to its user: progress, warnings and errors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm.auto import tqdm

from .._core.checks import (
    Array,
    ArrayLike,
    Seed,
    as_choice,
    as_count,
    as_floats,
    as_number,
    as_points,
    as_rng,
)
from .._core.warnings import ConvergenceWarning, warn_caller
from ..models.base import require_float64
from ._active_sampling import ActiveSampler, EvaluationFailure, LogLikelihood
from ._coordinates import Prior, as_prior

_MAX_DIM = 20


class Trace(NamedTuple):
    """The estimate as the evaluations went on. Each field is an array [T], as in `Evidence`."""

    num_evaluations: Array
    seconds: Array
    log_evidence: Array
    standard_deviation: Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """
    An integral with its uncertainty, as `wsabi` and `evidence` return it.

    :ivar log_evidence: the logarithm of the integral's posterior mean.
    :ivar standard_deviation: the integral's standard deviation over its mean, which is about that
        of `log_evidence`, or half the estimate's movement over the second half of the run if that
        is more. It is infinite if the run stopped before there was an estimate, and `log_evidence`
        is then −inf.
    :ivar converged: whether the tolerance was met.
    :ivar message: why the run ended.
    :ivar seconds: the time that the run has taken, over all its resumptions.
    :ivar names: the names of the D axes.
    :ivar points: every point that was evaluated, [N, D].
    :ivar log_likelihoods: the values there, [N].
    :ivar trace: the estimate as the evaluations went on.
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
    _integration: "Integration" = field(repr=False)

    @property
    def num_evaluations(self) -> int:
        """The number of points that were evaluated."""
        return len(self.points)

    def resume(
        self,
        *,
        max_evaluations: int = 500,
        tolerance: float | Literal["same"] | None = "same",
        log_likelihood: LogLikelihood | None = None,
        progress: bool | None = None,
    ) -> "Evidence":
        """
        Go on from the run's latest point, exactly as if it had not stopped, and return the result.

        :param max_evaluations: how many more evaluations to allow.
        :param tolerance: as in `wsabi`. By default it stays as it was.
        :param log_likelihood: a mended function, to be used from here on.
        :param progress: as in `wsabi`.
        """
        integration = self._integration
        if log_likelihood is not None:
            integration.sampler.log_likelihood = _as_function(log_likelihood)
        if isinstance(tolerance, str) and tolerance == "same":
            tolerance = integration.tolerance
        return integration.run(max_evaluations, tolerance, progress)

    def sample(self, num_samples: int = 1000, seed: Seed = None) -> Array:
        """Return draws [S, D] from the posterior as it was last modelled. Nothing is evaluated."""
        num_samples = as_count(num_samples, "num_samples")
        sampler = self._integration.sampler
        if not sampler.has_estimate:
            raise ValueError("The run has no model of the posterior yet. Call `resume` first.")
        return sampler.prior.unwhiten(sampler.surrogate.sample(num_samples, as_rng(seed)))

    def __repr__(self) -> str:
        return (
            f"{self.message} Log evidence {self.log_evidence:.3f} ± {self.standard_deviation:.2g} "
            f"after {self.num_evaluations} evaluations in {self.seconds:.1f} s."
        )


class IntegrandError(RuntimeError):
    """
    The integrand raised, or returned NaN or +inf.

    :ivar point: where it did so, [D].
    :ivar result: the run up to there, which can be resumed.
    """

    point: Array
    result: Evidence


def wsabi(
    log_likelihood: LogLikelihood,
    prior: object,
    *,
    method: Literal["L", "M"] = "M",
    max_evaluations: int = 500,
    tolerance: float | None = 0.01,
    start: ArrayLike | None = None,
    adapt: bool = True,
    seed: Seed = 0,
    progress: bool | None = None,
) -> Evidence:
    """
    Return the integral ∫ exp(log_likelihood(x)) prior(x) dx, with its uncertainty.

    The method is the warped sequential active Bayesian integration of Gunter, Osborne, Garnett,
    Hennig and Roberts (2014), as in chapter 5 of Gunter's thesis (2017). A Gaussian process models
    the square root of the integrand, and each new point is where the integrand is least certain.

    Against a standard normal prior, exp(−x² / 2) has the integral 1 / √2:

    >>> result = gc.quadrature.wsabi(lambda x: -x[0] ** 2 / 2, (0, 1), progress=False)
    >>> round(result.log_evidence, 2)
    -0.35

    :param log_likelihood: a function from one point [D] to one number, which may be −inf.
    :param prior: a frozen distribution of SciPy or one of TensorFlow Probability, a list of
        independent ones, or the pair (mean, covariance) of a Gaussian. It may be over at most 20
        numbers.
    :param method: "L" linearises the square (section 5.3.1). "M" matches its moments (section
        5.3.2), and explores more.
    :param max_evaluations: the most points to evaluate.
    :param tolerance: it stops when the standard deviation of the log evidence, and its movement
        over the second half of the run, are both below this. None uses all of `max_evaluations`.
    :param start: a point [D] or several [S, D], each near a peak.
    :param adapt: seek out the peak, and integrate against a Gaussian that fits the integrand. With
        False that Gaussian is the prior, as in the paper.
    :param seed: for the random choices of points.
    :param progress: whether to show a progress bar. By default only in a terminal or notebook.
    :raises IntegrandError: if the function raises, or returns NaN or +inf.
    """
    function = _as_function(log_likelihood)
    checked = as_prior(prior)
    starts = _as_starts(start, checked)
    names = [f"x[{index}]" for index in range(checked.size)]
    integration = Integration(function, checked, starts, names, method, seed, adapt=adapt)
    return integration.run(max_evaluations, tolerance, progress)


def _as_function(value: object) -> LogLikelihood:
    """Return a user's `log_likelihood`, checked."""
    if not callable(value):
        raise TypeError(
            "`log_likelihood` must be a function from a point [D] to one number, not "
            f"{type(value).__name__}. For a GPflow model use gpflow_cox.quadrature.evidence."
        )
    return value


def _as_starts(start: ArrayLike | None, prior: Prior) -> Array:
    """Return a user's `start` as points [S, D] in the prior's whitened coordinates."""
    points = as_floats([] if start is None else start, "start")
    if points.ndim < 2 and points.size == prior.size:
        points = points.reshape(1, -1)
    starts = prior.whiten(as_points(points, prior.size, "start"))
    if not np.isfinite(starts).all():
        raise ValueError("`start` must lie strictly inside the support of `prior`.")
    return starts


class Integration:
    """
    An `ActiveSampler` as its user sees it, with checked arguments, messages and results.

    :param starts: [S, D], in the prior's whitened coordinates.
    :param diagnose: returns what is wrong with the values that the sampler has used, or "".
    :ivar tolerance: the one that the latest `run` was given.
    """

    def __init__(
        self,
        log_likelihood: LogLikelihood,
        prior: Prior,
        starts: Array,
        names: Sequence[str],
        method: str,
        seed: Seed,
        *,
        adapt: bool = True,
        diagnose: Callable[[ActiveSampler], str] = lambda _: "",
    ) -> None:
        require_float64()
        if prior.size > _MAX_DIM:
            raise ValueError(
                f"The priors are over {prior.size} numbers, and quadrature takes at most "
                f"{_MAX_DIM}. Hold the least important ones fixed."
            )
        as_choice(method, ["L", "M"], "method")
        as_choice(adapt, [True, False], "adapt")
        self.sampler = ActiveSampler(
            log_likelihood, prior, starts, as_rng(seed), matches_moments=method == "M", adapts=adapt
        )
        self.tolerance: float | None = None
        self._names = tuple(names)
        self._diagnose = diagnose

    def run(self, max_evaluations: int, tolerance: object, progress: bool | None) -> Evidence:
        """Evaluate more points and return the result, with a warning if it falls short."""
        count = as_count(max_evaluations, "max_evaluations")
        self.tolerance = (
            None if tolerance is None else as_number(tolerance, "tolerance", positive=True)
        )
        is_hidden = None if progress is None else not progress
        with tqdm(desc="Integrating", total=count, disable=is_hidden) as bar:

            def report() -> None:
                if self.sampler.trace:
                    *_, log_evidence, deviation = self.sampler.trace[-1]
                    bar.set_postfix_str(f"{log_evidence:.3f} ± {deviation:.2g}", refresh=False)
                bar.update()

            try:
                # BLAS's idle threads would fight TensorFlow's for the cores.
                with threadpool_limits(1, "blas"):
                    self.sampler.advance(count, self.tolerance, report)
            except EvaluationFailure as failure:
                raise self._error(*failure.args) from failure.__cause__
            except KeyboardInterrupt as interrupt:
                interrupt.result = self._result("Interrupted.")  # type: ignore[attr-defined]
                raise
        shortfall = self._shortfall()
        if shortfall:
            warn_caller(shortfall, ConvergenceWarning)
            return self._result(shortfall)
        if tolerance is None:
            return self._result("Used all of `max_evaluations`.")
        return self._result("Converged.", converged=True)

    def _result(self, message: str, *, converged: bool = False) -> Evidence:
        sampler = self.sampler
        counts, *columns = np.reshape(sampler.trace, (-1, 4)).T
        return Evidence(
            sampler.trace[-1].log_evidence if sampler.has_estimate else -math.inf,
            sampler.trace[-1].standard_deviation if sampler.has_estimate else math.inf,
            converged,
            message,
            sampler.seconds,
            self._names,
            sampler.prior.unwhiten(sampler.evaluations.Z),
            sampler.evaluations.returned,
            Trace(counts.astype(int), *columns),
            self,
        )

    def _shortfall(self) -> str:
        """Return why the result cannot be taken as it stands, or "" if it can."""
        sampler = self.sampler
        if not np.isfinite(sampler.evaluations.log_likelihoods).any():
            return "The integrand was 0 at every point. Give a `start` at which it is positive."
        if not sampler.has_estimate or sampler.is_searching:
            return (
                "`max_evaluations` ran out in the search for the integrand's peak, so there is no "
                "estimate to trust. Call `resume`."
            )
        if self.tolerance is not None and not sampler.meets(self.tolerance):
            return (
                f"Did not reach the `tolerance` of {self.tolerance:g}: the standard deviation is "
                f"{sampler.trace[-1].standard_deviation:.2g}, and the estimate moved by "
                f"{sampler.movement():.2g} over the second half of the run. Call `resume` to go on."
            )
        return self._diagnose(sampler)

    def _error(self, point: Array, what: str) -> IntegrandError:
        """Return the error for a point [D] at which the integrand did `what`."""
        coordinates = zip(self._names, point.tolist(), strict=True)
        place = ", ".join(f"{name} = {value!r}" for name, value in coordinates)
        error = IntegrandError(
            f"The integrand {what} at {place}. Return -inf where the likelihood is 0. The "
            f"{self.sampler.num_evaluations} evaluations so far are in this error's `result`: go "
            "on with result.resume(log_likelihood=mended)."
        )
        error.point = point
        error.result = self._result("The integrand failed.")
        return error
