"""One integration: its evaluations, its stages, and when it stops."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.special
import scipy.stats

from .._core.checks import Array
from ._frames import Frame, log_standard_normal, merged
from ._peaks import Peak, find_peak
from ._priors import Prior
from ._surrogate import Surrogate

_GROWTH = 1.3  # Of the model's age, between one learning and the next.
_TRACE_GROWTH = 1.03
_NARROW, _FAR = 0.25, 2.0  # A peak's typical width and distance on an axis, in the prior's widths.
_NEGLIGIBLE = 8.0  # Nats of mass below the greatest peak.


class _Spent(Exception):
    """The budget is used up."""


class Failure(Exception):
    """The integrand gave no number. Its arguments are the point and what happened."""


class Run:
    """
    It works in coordinates z where the prior is a standard normal, and can stop at any evaluation.

    :param starts: [S, D], in z. The peak above each is sought first.
    :ivar trace: rows of the number of evaluations, the seconds, and an `Estimate`.
    """

    def __init__(
        self,
        function: Callable[[Array], Any],
        prior: Prior,
        starts: Array,
        rng: np.random.Generator,
        *,
        matched: bool,
        adapts: bool,
    ) -> None:
        self.function, self.prior, self._rng, self._adapts = function, prior, rng, adapts
        dim = prior.size
        self.surrogate = Surrogate(Frame.standard(dim), matched=matched, adapts=adapts)
        self.Z, self.logs, self.given = np.zeros((0, dim)), np.zeros(0), np.zeros(0)
        self.trace: list[tuple[int, float, float, float]] = []
        self.seconds, self._known = 0.0, dict[bytes, float]()
        self._design = scipy.stats.qmc.Sobol(dim, seed=rng)
        self._queue = [*starts, np.zeros(dim), *self._from_prior(math.ceil(math.log2(4 * dim)))]
        self._starts, self._peaks = list(starts), list[Peak]()
        self._searched_to: float | None = None  # The height that needs no further search.
        self._begun_at = self._learned_at = self._modelled = 0  # Numbers of points.

    def _from_prior(self, bits: int) -> Array:
        return scipy.special.ndtri(self._design.random_base2(bits).clip(1e-9, 1 - 1e-9))

    def _density(self, z: Array) -> float:
        """The logarithm of the likelihood times the prior."""
        if (key := z.tobytes()) not in self._known:
            if len(self.Z) >= self._budget:
                raise _Spent
            weight = self.prior.log_weight(z)
            value = self._call(self.prior.outward(z)) if weight > -math.inf else -math.inf
            self.Z, self.logs, self.given, self._known[key] = (
                np.r_[self.Z, z[None]],
                np.r_[self.logs, value + weight],
                np.r_[self.given, value],
                value + weight + float(log_standard_normal(z)),
            )
            self._report()
        return self._known[key]

    def _call(self, x: Array) -> float:
        try:
            answer = self.function(x.copy())
            if np.size(answer) != 1 or np.asarray(answer).dtype.kind not in "fiu":
                raise TypeError(f"it must return one real number, not {answer!r}")
        except Exception as error:
            raise Failure(x, f"failed ({type(error).__name__}: {error})") from error
        if not (value := float(np.asarray(answer).item())) < math.inf:
            raise Failure(x, f"returned {value}")
        return value

    @property
    def _heights(self) -> Array:
        return self.logs + log_standard_normal(self.Z)

    def _drain(self) -> None:
        while self._queue:
            self._density(self._queue[0])
            del self._queue[0]

    def _survey(self) -> None:
        """Look around the prior, for the best point from which to seek a peak."""
        self._drain()
        while not np.isfinite(self.logs).any():
            self._queue += list(self._from_prior(self._design.num_generated.bit_length() - 1))
            self._drain()
        own = self.logs[len(self._starts) :]
        self._starts = [z for z in self._starts if self._density(z) > -math.inf]
        if self._adapts and own.max() > -math.inf:
            self._starts.append(self.Z[-len(own) :][self._heights[-len(own) :].argmax()])
        self._searched_to = self._heights.max()

    def _search(self) -> None:
        """Find the peak above each start, and begin the model afresh around those that matter."""
        while self._starts:
            if peak := find_peak(self._density, self._starts[0], self._peaks):
                self._peaks.append(peak)
                noise = self._rng.normal(size=(self.prior.size + 1, self.prior.size))
                self._queue += list(peak.frame.outward(np.r_[noise, -noise]))
            del self._starts[0]
            self._searched_to = self._heights.max()
        best = max(self._peaks, key=lambda peak: peak.log_mass)
        kept = [peak for peak in self._peaks if peak.log_mass > best.log_mass - _NEGLIGIBLE]
        frame = merged([peak.frame for peak in kept], [peak.log_mass for peak in kept])
        # A wide peak may have neighbours, which the prior's own frame takes in.
        is_narrow = best.frame.log_volume < self.prior.size * math.log(_NARROW)
        if self._adapts and (is_narrow or np.mean(best.frame.centre**2) > _FAR**2):
            self.surrogate.start_at(frame, best.frame)
        self._modelled = 0

    def _age(self, count: int) -> int:
        """The points since the model began, and a few that stand for those that it began with."""
        return count - self._begun_at + 4 * self.prior.size + 4

    def _step(self) -> bool:
        """Bring the model up to date, or else evaluate one point. True after a learning."""
        if self._searched_to is None:
            self._survey()
        assert self._searched_to is not None
        heights = self._heights
        is_higher = heights.max() > self._searched_to + 3 + self.prior.size
        if self._adapts and is_higher and not self._starts:
            self._starts.append(self.Z[heights.argmax()])
        if self._starts:
            self._search()
        self._drain()
        if self._modelled == (count := len(self.Z)):
            point = self.surrogate.next_point(self.Z, self.logs, self._rng)
            # A point that is known already would never move the run on.
            while point.tobytes() in self._known:
                point = point + 1e-3 * self.surrogate.frame.root @ self._rng.normal(size=len(point))
            self._queue.append(point)
            return False
        if not self._modelled:
            self._begun_at = count
        is_due = self._age(count) >= _GROWTH * self._age(self._learned_at) or not self._modelled
        if learns := is_due or self._heights[-1] > self.surrogate.log_peak + 1:
            self.surrogate.learn(self.Z, self.logs)
            self._learned_at = count
        else:
            self.surrogate.extend(self.Z, self.logs)
        self._modelled = count
        if learns or count >= _TRACE_GROWTH * self.trace[-1][0] or count == self._budget:
            self._record(count)
        return learns

    def _record(self, count: int) -> None:
        """The closed form takes the kernel as known, so the movement can show a larger error."""
        mean, deviation = self.surrogate.estimate()
        since = max(self._begun_at, count - self._age(count) / 2)
        own = [row[2] for row in self.trace if row[0] >= since]
        moved = max((abs(value - mean) for value in own), default=0.0)
        self.trace.append((count, self._elapsed(), mean, max(deviation, moved / 2)))

    def _elapsed(self) -> float:
        return self.seconds + time.perf_counter() - self._began

    @property
    def has_estimate(self) -> bool:
        return bool(self.trace) and self._modelled > 0

    @property
    def is_searching(self) -> bool:
        return bool(self._starts)

    def spread(self) -> float:
        """How far the log evidence has moved over the second half of the model's life."""
        earlier = sum(self._age(row[0]) <= self._age(len(self.Z)) / 2 for row in self.trace)
        latest = [row[2] for row in self.trace[earlier - 1 :]]
        return max(abs(value - latest[-1]) for value in latest) if earlier else math.inf

    def meets(self, tolerance: float | None) -> bool:
        if tolerance is None or not self.has_estimate or self.is_searching:
            return False
        return self.trace[-1][3] <= tolerance and self.spread() <= tolerance

    def advance(self, count: int, tolerance: float | None, report: Callable[[], None]) -> None:
        """Make up to `count` more evaluations."""
        self._budget, self._report, self._began = len(self.Z) + count, report, time.perf_counter()
        try:
            while not (self._step() and self.meets(tolerance)):
                pass
        except _Spent:
            pass
        finally:
            self.seconds = self._elapsed()
