"""The chain of a sigmoidal Cox process (Adams, Murray and MacKay; Gunter, section 2.3)."""

import dataclasses
import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from threadpoolctl import threadpool_limits

from ..._core.checks import Array
from .envelope import Envelope, gaps, insert_and_delete
from .moves import AugmentedEvents, Bins, FunctionMoves
from .process import ProcessFamily, SurrogateData, SurrogateLikelihood

MOST_POINTS = 12_000
_TARGETS = np.array([0.75, 0.4])  # Of the acceptance of θ's move, and of λ*'s.
_LONGEST_SHIFT = 0.5  # Of log λ*.
_CHECKPOINTS = (0.2, 0.45, 0.7)  # The shares of the warm-up after which the settings are renewed.
_FEWEST_TO_LEARN_FROM = 20


@dataclasses.dataclass(frozen=True)
class State:
    """
    One chain's.

    :ivar rows: [n, D + 1], of the `num_events` observed events and then the thinned ones.
    :ivar g: the logit at the rows, of which `residual` is a part.
    :ivar at_probes: the logit there, without its residual.
    """

    theta: Array
    weights: Array
    max_rate: Array
    num_events: int
    rows: Array
    residual: Array
    logits: Array
    at_probes: Any = None
    is_rough: bool = False

    def keeping(self, thinned: Any) -> "State":
        """With the observed events, and the rows of these numbers."""
        kept = np.r_[: self.num_events, thinned].astype(int)
        own = {name: getattr(self, name)[kept] for name in ("rows", "residual", "logits")}
        return dataclasses.replace(self, **own)

    @property
    def outputs(self) -> Array:
        """The number [n] of each row's."""
        return self.rows[:, -1].astype(int)


class Priors(NamedTuple):
    """
    :ivar max_rate: the shapes and the rates [2, P] of λ*'s Gamma, or None if it is fixed.
    :ivar offsets: the means and the standard deviations [2, P].
    """

    max_rate: Array | None
    offsets: Array


class Sampler:
    """
    Its sweep leaves the posterior as it is, for any `surrogate`, `basis` and `steps`.

    :param redraws: whether the thinned events are drawn afresh, or moved by Metropolis steps.
    :ivar basis: along which θ moves, [K, free].
    :ivar steps: the leapfrog's along that, and that of log λ*.
    """

    def __init__(
        self,
        field: ProcessFamily,
        envelope: Envelope,
        priors: Priors,
        surrogate: SurrogateLikelihood,
        *,
        redraws: bool,
    ) -> None:
        self.envelope, self.surrogate, self._priors, self._redraws = (
            envelope,
            surrogate,
            priors,
            redraws,
        )
        self._moves, self._free = FunctionMoves(field, priors.offsets), field.trainable()
        self._size = len(field.anchors) + priors.offsets.shape[1]
        self.basis, self.steps = np.eye(len(self._free))[:, self._free], np.array([0.3, 0.2])

    @property
    def settings(self) -> tuple[Any, ...]:
        """All that the warm-up adapts."""
        return self.envelope.levels, tuple(self.surrogate), self.basis, self.steps

    @settings.setter
    def settings(self, values: tuple[Any, ...]) -> None:
        self.envelope.levels, surrogate, self.basis, self.steps = values
        self.surrogate = SurrogateLikelihood(*surrogate)

    def _guide_by(self, theta: Array) -> None:
        design, constant = self._moves.design(theta)
        self.surrogate = self.surrogate._replace(design=design, constant=constant)

    def start(
        self, theta: Array, max_rate: Array, events: Array, rng: np.random.Generator
    ) -> State:
        """A state scattered around these values, by which the surrogate then goes."""
        self._guide_by(theta)
        theta = theta + self.basis @ rng.normal(0, 0.5, self._moves.num_free)
        if self._priors.max_rate is not None:
            max_rate = max_rate * rng.lognormal(0, 0.15, len(max_rate))
        # Without observations z is the weights themselves.
        given, empty = self.surrogate.observations(max_rate), np.zeros(0)
        nothing, z = SurrogateData(*np.zeros_like(given)), rng.normal(size=self._size)
        weights, *_ = self._moves.follow(theta, z, nothing, given, events[:0])
        state = State(theta, weights, max_rate, len(events), events[:0], empty, empty)
        return self.redraw(self.extended(state, events, rng), rng)

    def extended(self, state: State, rows: Array, rng: np.random.Generator) -> State:
        """With the function drawn at these further rows."""
        if not len(rows):
            return state
        known, noise = (state.rows, state.residual), rng.normal(size=len(rows))
        residual, g = self._moves.extend(state.theta, state.weights, *known, rows, noise)
        new = {"rows": rows, "residual": residual, "logits": g}
        return dataclasses.replace(
            state, **{name: np.concatenate([getattr(state, name), x]) for name, x in new.items()}
        )

    def _chances(self, state: State) -> Array:
        levels = self.envelope.at(state.rows)
        return gaps(state.logits, levels) / levels

    def _require_room(self, state: State) -> None:
        if (expected := state.max_rate @ self.envelope.volumes()) > MOST_POINTS:
            raise MemoryError(
                f"The chain has reached {expected:,.0f} observed and thinned events, and takes at "
                f"most {MOST_POINTS:,}. Raise `num_levels`, narrow `max_rate_prior`, or use STVB."
            )

    def redraw(self, state: State, rng: np.random.Generator) -> State:
        """Given the function the thinned events are a Poisson process, so replace them all."""
        self._require_room(state)
        first = len(state.rows)
        state = self.extended(state, self.envelope.scatter(state.max_rate, rng), rng)
        chances = self._chances(state)[first:]
        return state.keeping(first + np.flatnonzero(rng.random(len(chances)) < chances))

    def _metropolis(self, state: State, rng: np.random.Generator) -> State:
        """Try to move every thinned event, then to insert and delete about half as many."""
        self._require_room(state)
        old = np.arange(state.num_events, len(state.rows))
        moved, ratios = self.envelope.jitter(state.rows[old], rng)
        state = self.extended(
            state, np.r_[moved, self.envelope.scatter(state.max_rate / 2, rng)], rng
        )
        new, offered = old + len(old), np.arange(state.num_events + 2 * len(old), len(state.rows))
        chances, outputs = self._chances(state), state.outputs
        heights = chances * self.envelope.at(state.rows)
        held = np.where(rng.random(len(old)) * heights[old] < ratios * heights[new], new, old)
        kept = []
        for output, mass in enumerate(state.max_rate * self.envelope.volumes()):
            own = [x[outputs[x] == output].tolist() for x in (held, offered)]
            kept += insert_and_delete(own[0], own[1], chances, mass, rng)
        return state.keeping(kept)

    def _gibbs(self, state: State, prior: Array, rng: np.random.Generator) -> State:
        counts = np.bincount(state.outputs, minlength=len(state.max_rate))
        drawn = rng.gamma(prior[0] + counts) / (prior[1] + self.envelope.volumes())
        return dataclasses.replace(state, max_rate=np.maximum(drawn, 1e-30 / prior[1]))

    def _shift(
        self, state: State, output: int, prior: Array, rng: np.random.Generator
    ) -> tuple[State, float]:
        """
        Change one output's λ* by Δ and the function against it, so that the rate changes little.

        The thinned events' rate then changes by about Δ·l. So a rise scatters more at that rate,
        and a fall drops each with the chance that it is one of those. No integral is left over.
        """
        logs = self.steps[1] * rng.normal() * (np.arange(len(state.max_rate)) == output)
        old, new = state.max_rate, state.max_rate * np.exp(logs)
        rises, falls = np.maximum(new - old, 0), np.maximum(old - new, 0)
        more = self.extended(state, self.envelope.scatter(rises, rng), rng)
        given = map(self.surrogate.observations, (old, new))
        weights, change, gain = self._moves.follow(state.theta, state.weights, *given, more.rows)
        moved = dataclasses.replace(
            more, weights=weights, max_rate=new, logits=more.logits + change
        )

        levels, outputs, count = self.envelope.at(more.rows), more.outputs, state.num_events
        before, after = (
            np.minimum(scipy.special.expit(x.logits), levels)[:count] for x in (more, moved)
        )
        dropped = falls[outputs] * levels
        above = new[outputs] * gaps(moved.logits, levels) + dropped
        below = old[outputs] * gaps(more.logits, levels) + rises[outputs] * levels
        with np.errstate(divide="ignore", invalid="ignore"):
            gain = gain + np.log(after / before).sum() + np.log(above / below)[count:].sum()
        gain += logs[outputs[:count]].sum() + prior[0] @ logs - prior[1] @ (new - old)
        chance = 0.0 if np.isnan(gain) else math.exp(min(gain, 0))
        if rng.random() >= chance:
            return state, chance
        kept = (rng.random(len(levels)) * above >= dropped)[count:]
        return moved.keeping(count + np.flatnonzero(kept)), chance

    def sweep(self, state: State, rng: np.random.Generator) -> tuple[State, Array]:
        """Every move once. It also returns the chances [2] that `steps` are tuned by."""
        state, shifted = (
            (self.redraw if self._redraws else self._metropolis)(state, rng),
            _TARGETS[1],
        )
        if (prior := self._priors.max_rate) is not None:
            # λ* is the slowest to mix.
            for output in np.resize(rng.permutation(prior.shape[1]), max(prior.shape[1], 2)):
                state, shifted = self._shift(self._gibbs(state, prior, rng), output, prior, rng)
        observed = 1.0 * (np.arange(len(state.rows)) < state.num_events)
        thinned = self.envelope.count(state.rows[state.num_events :])
        points = AugmentedEvents(state.rows, state.residual, self.envelope.at(state.rows), observed)
        given = self.surrogate.observations(state.max_rate, thinned)
        bins = Bins(self.surrogate.counts, thinned, self.surrogate.levels)
        basis = self.basis * self.steps[0] * rng.uniform(0.6, 1.4)
        seed = rng.integers(2**30, size=2, dtype=np.int32)
        *values, chance = self._moves.update(
            state.theta, state.weights, given, bins, points, basis, seed
        )
        names = "theta", "weights", "residual", "logits", "at_probes", "is_rough"
        state = dataclasses.replace(state, **dict(zip(names, values, strict=True)))
        return state, np.array([np.nan_to_num(chance), shifted])

    def _learn(self, seen: Sequence[State], num_levels: int) -> None:
        """Renew the surrogate, the levels and the basis from some states."""
        shares = scipy.special.expit([own.at_probes.reshape(len(own.max_rate), -1) for own in seen])
        capped = np.minimum(shares, self.envelope.in_cells())
        rates = np.mean(np.array([own.max_rate for own in seen])[..., None] * capped, axis=0)
        self.envelope.cover(np.quantile(shares, 0.98, axis=0), num_levels)
        rates, levels = rates.ravel() + 1e-6 * rates.mean(), self.envelope.in_cells().ravel()
        self.surrogate = self.surrogate._replace(rates=rates, levels=levels)
        self._guide_by(np.mean([own.theta for own in seen], axis=0))
        if count := self._moves.num_free:
            thetas, own = np.array([own.theta[self._free] for own in seen]), self.basis[self._free]
            trust = len(seen) / (len(seen) + 3 * count)
            covariance = np.cov(thetas.T).reshape(count, count)
            covariance = trust * covariance + (1 - trust) * np.diag(np.diag(covariance))
            self.basis[self._free] = np.linalg.cholesky(covariance + 0.01 * own @ own.T)
            self.steps[0] = 0.5 * count**-0.25

    def run(
        self,
        states: Sequence[State],
        num_warmup: int,
        num_samples: int,
        num_levels: int,
        rng: np.random.Generator,
    ) -> Iterator[tuple[Sequence[State], bool]]:
        """The chains' states after each sweep, and whether they were still warming up."""
        streams = [np.random.default_rng(seed) for seed in rng.integers(2**63, size=len(states))]
        checkpoints, seen = {round(share * num_warmup) for share in _CHECKPOINTS}, list[State]()
        # BLAS's own threads would fight the chains' for the cores, at many times the cost.
        workers = min(len(states), os.cpu_count() or 1)
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(workers) as pool:
            for iteration in range(num_warmup + num_samples):
                states, chances = zip(*pool.map(self.sweep, states, streams), strict=True)
                if iteration < num_warmup:
                    seen += states
                    pace = 2 / math.sqrt(1 + len(seen) / len(states))
                    self.steps *= np.exp(pace / 2 * (np.mean(chances, axis=0) - _TARGETS))
                    self.steps[1] = min(self.steps[1], _LONGEST_SHIFT)
                    if iteration in checkpoints and len(seen) >= _FEWEST_TO_LEARN_FROM:
                        self._learn(seen[len(seen) // 4 :], num_levels)
                        states, seen = list(map(self.redraw, states, streams)), []
                yield states, iteration < num_warmup
