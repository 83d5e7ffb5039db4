"""
The loop of WSABI: which point is evaluated next, when the surrogate is fitted, and when to stop.

It surveys the prior, finds the peak above each start, and then evaluates wherever the surrogate is
least certain (Gunter 2017, section 5.4.2). A point far above the known peaks starts a new search.
"""

import contextlib
import math
import time
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.special
import scipy.stats

from .._core.checks import Array, ArrayLike
from ._coordinates import Frame, Prior, log_standard_normal
from ._peaks import Peak, find_peak
from ._surrogate import Evaluations, Surrogate

# It takes one point [D], and returns one number.
LogLikelihood: TypeAlias = Callable[[Array], ArrayLike]

# The surrogate is fitted again when its age has grown by this factor.
_REFIT_GROWTH = 1.3
# An estimate is recorded when the evaluations have grown by this factor.
_TRACE_GROWTH = 1.03
# A peak gets its own frame if it is typically narrower or further out on an axis than this, in the
# prior's standard deviations.
_NARROW = 0.25
_FAR = 2.0
# A peak is left out if its mass is so many nats below the greatest.
_NEGLIGIBLE = 8.0


class _BudgetSpent(Exception):
    """No more evaluations are allowed."""


class EvaluationFailure(Exception):
    """The integrand gave no number. Its arguments are the point and what happened."""


class Estimate(NamedTuple):
    """One row of a `Trace`."""

    num_evaluations: int
    seconds: float
    log_evidence: float
    standard_deviation: float


class ActiveSampler:
    """
    The state of one integration, which can stop at any evaluation and go on from there.

    It works in the coordinates z in which the prior is a standard normal.

    :param starts: [S, D], in z. The peak above each is sought first.
    :param adapts: whether to seek peaks beyond those, and let the surrogate follow the integrand.
    """

    def __init__(
        self,
        log_likelihood: LogLikelihood,
        prior: Prior,
        starts: Array,
        rng: np.random.Generator,
        *,
        matches_moments: bool,
        adapts: bool,
    ) -> None:
        dim = prior.size
        self.log_likelihood = log_likelihood
        self.prior = prior
        self.surrogate = Surrogate(dim, matches_moments=matches_moments, adapts=adapts)
        self.evaluations = Evaluations(np.zeros((0, dim)), np.zeros(0), np.zeros(0))
        self.trace: list[Estimate] = []
        self.seconds = 0.0
        self._rng = rng
        self._adapts = adapts
        self._known: dict[bytes, float] = {}
        self._sobol = scipy.stats.qmc.Sobol(dim, seed=rng)
        self._queue = [*starts, np.zeros(dim), *self._from_prior(math.ceil(math.log2(4 * dim)))]
        self._starts = list(starts)
        self._peaks: list[Peak] = []
        # The log density that needs no further search. It is None until the survey has ended.
        self._searched_height: float | None = None
        # The number of points when the surrogate began, when it was last fitted, and that it holds.
        self._num_at_start = self._num_at_fit = self._num_modelled = 0

    @property
    def num_evaluations(self) -> int:
        return len(self.evaluations.Z)

    @property
    def has_estimate(self) -> bool:
        return bool(self.trace) and self._num_modelled > 0

    @property
    def is_searching(self) -> bool:
        return bool(self._starts)

    def advance(self, count: int, tolerance: float | None, report: Callable[[], None]) -> None:
        """Make up to `count` more evaluations, and call `report` after each."""
        self._budget = self.num_evaluations + count
        self._report = report
        self._resumed_at = time.perf_counter()
        try:
            with contextlib.suppress(_BudgetSpent):
                while True:
                    was_fitted = self._step()
                    if was_fitted and tolerance is not None and self.meets(tolerance):
                        return
        finally:
            self.seconds = self._elapsed()

    def meets(self, tolerance: float) -> bool:
        """Return whether the estimate's deviation and its movement are both within a tolerance."""
        if not self.has_estimate or self.is_searching:
            return False
        return self.trace[-1].standard_deviation <= tolerance and self.movement() <= tolerance

    def movement(self) -> float:
        """Return how far the log evidence moved over the second half of the surrogate's life."""
        half_age = self._age(self.num_evaluations) / 2
        num_earlier = sum(self._age(row.num_evaluations) <= half_age for row in self.trace)
        if not num_earlier:
            return math.inf
        latest = self.trace[-1].log_evidence
        return max(abs(row.log_evidence - latest) for row in self.trace[num_earlier - 1 :])

    def _step(self) -> bool:
        """Bring the surrogate up to date, or else queue a point. Return whether it was fitted."""
        if self._searched_height is None:
            self._searched_height = self._survey()
        heights = self.evaluations.log_densities()
        is_higher = heights.max() > self._searched_height + 3 + self.prior.size
        if self._adapts and is_higher and not self._starts:
            self._starts.append(self.evaluations.Z[heights.argmax()])
        if self._starts:
            self._find_peaks()
            self._restart_surrogate()
        self._evaluate_queue()
        if self._num_modelled < self.num_evaluations:
            return self._update_surrogate()

        point = self.surrogate.next_point(self.evaluations, self._rng)
        # A point that is known already would never move the run on.
        while point.tobytes() in self._known:
            point = point + 1e-3 * self.surrogate.frame.root @ self._rng.normal(size=len(point))
        self._queue.append(point)
        return False

    def _survey(self) -> float:
        """Add the best of some points of the prior to the starts. Return the greatest height."""
        self._evaluate_queue()
        while not np.isfinite(self.evaluations.log_likelihoods).any():
            # This doubles the points of the Sobol sequence.
            self._queue.extend(self._from_prior(self._sobol.num_generated.bit_length() - 1))
            self._evaluate_queue()
        heights = self.evaluations.log_densities()
        best = len(self._starts) + heights[len(self._starts) :].argmax()
        self._starts = [start for start in self._starts if self._log_density(start) > -math.inf]
        if self._adapts and heights[best] > -math.inf:
            self._starts.append(self.evaluations.Z[best])
        return heights.max()

    def _find_peaks(self) -> None:
        """Find the peak above each start, and queue some points around each new one."""
        while self._starts:
            peak = find_peak(self._log_density, self._starts[0], self._peaks)
            if peak is not None:
                self._peaks.append(peak)
                normals = self._rng.normal(size=(self.prior.size + 1, self.prior.size))
                self._queue.extend(peak.frame.unwhiten(np.r_[normals, -normals]))
            del self._starts[0]
            self._searched_height = self.evaluations.log_densities().max()

    def _restart_surrogate(self) -> None:
        """Begin the surrogate afresh, around the peaks that matter."""
        best = max(self._peaks, key=lambda peak: peak.log_mass)
        kept = [peak for peak in self._peaks if peak.log_mass > best.log_mass - _NEGLIGIBLE]
        frame = Frame.of_mixture([peak.frame for peak in kept], [peak.log_mass for peak in kept])
        # A wide peak may have neighbours, which the prior's own frame takes in.
        is_narrow = best.frame.log_volume < self.prior.size * math.log(_NARROW)
        if self._adapts and (is_narrow or np.mean(best.frame.centre**2) > _FAR**2):
            self.surrogate.restart(frame, best.frame)
        self._num_modelled = 0

    def _update_surrogate(self) -> bool:
        """Give the surrogate the new points. Return whether its hyperparameters were fitted."""
        count = self.num_evaluations
        if not self._num_modelled:
            self._num_at_start = count
        needs_fit = (
            not self._num_modelled
            or self._age(count) >= _REFIT_GROWTH * self._age(self._num_at_fit)
            or self.evaluations.log_densities()[-1] > self.surrogate.log_peak + 1
        )
        if needs_fit:
            self.surrogate.fit(self.evaluations)
            self._num_at_fit = count
        else:
            self.surrogate.update(self.evaluations)
        self._num_modelled = count
        is_last = count == self._budget
        if needs_fit or is_last or count >= _TRACE_GROWTH * self.trace[-1].num_evaluations:
            self._record(count)
        return needs_fit

    def _record(self, count: int) -> None:
        """Add the surrogate's estimate from `count` points to the trace."""
        log_evidence, deviation = self.surrogate.estimate()
        # The closed form takes the kernel as known, so the movement can show a larger error.
        since = max(self._num_at_start, count - self._age(count) / 2)
        recent = [row.log_evidence for row in self.trace if row.num_evaluations >= since]
        moved = max((abs(value - log_evidence) for value in recent), default=0.0)
        self.trace.append(Estimate(count, self._elapsed(), log_evidence, max(deviation, moved / 2)))

    def _age(self, count: int) -> int:
        """Return the points since the surrogate began, and a few for those that it began with."""
        return count - self._num_at_start + 4 * self.prior.size + 4

    def _elapsed(self) -> float:
        return self.seconds + time.perf_counter() - self._resumed_at

    def _from_prior(self, log2_count: int) -> Array:
        """Return the next 2 ** `log2_count` quasi-random points of the prior."""
        return scipy.special.ndtri(self._sobol.random_base2(log2_count).clip(1e-9, 1 - 1e-9))

    def _evaluate_queue(self) -> None:
        # A point leaves the queue only once it has a value, since its evaluation may raise.
        while self._queue:
            self._log_density(self._queue[0])
            del self._queue[0]

    def _log_density(self, z: Array) -> float:
        """Return the logarithm of the likelihood times the prior. Each point is evaluated once."""
        key = z.tobytes()
        if key not in self._known:
            if self.num_evaluations >= self._budget:
                raise _BudgetSpent
            log_weight = self.prior.log_weight(z)
            value = self._call(self.prior.unwhiten(z)) if log_weight > -math.inf else -math.inf
            weighted = value + log_weight
            log_density = weighted + float(log_standard_normal(z))
            Z, log_likelihoods, returned = self.evaluations
            # No call comes between these two changes, so an interrupt leaves both or neither.
            self.evaluations = Evaluations(
                np.r_[Z, z[None]], np.r_[log_likelihoods, weighted], np.r_[returned, value]
            )
            self._known[key] = log_density
            self._report()
        return self._known[key]

    def _call(self, x: Array) -> float:
        """Return the user's function at a point, checked."""
        try:
            answer = self.log_likelihood(x.copy())
            array = np.asarray(answer)
            if array.size != 1 or array.dtype.kind not in "fiu":
                raise TypeError(f"it must return one real number, not {answer!r}")
        except Exception as error:
            raise EvaluationFailure(x, f"failed ({type(error).__name__}: {error})") from error
        value = float(array.item())
        if not value < math.inf:
            raise EvaluationFailure(x, f"returned {value}")
        return value
