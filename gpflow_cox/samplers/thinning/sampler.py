"""
The transitions of the sigmoidal Cox process's chain, and their tuning in the warm-up.

The target is the joint density of the observed events, the thinned events and the function (Adams,
Murray and MacKay 2009; Gunter 2017, eq. 2.2). A sweep has the steps of the thesis's algorithm 1:

1. The thinned events move (eqs. 2.18 and 2.19) and are inserted and deleted (eqs. 2.15 to 2.17).
   By default they are drawn afresh instead, which the thesis does not do.
2. λ* has a Gibbs draw (eq. 2.21). A joint move with the function follows, which is also new.
3. The function is moved by elliptical slices (eq. 2.20).
4. The kernel's parameters are moved by Hamiltonian Monte Carlo.

The last two are in `moves`.
"""

import dataclasses
import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from threadpoolctl import threadpool_limits

from ..._core.checks import Array, ArrayLike
from .envelope import Envelope, gaps, insert_and_delete
from .moves import AugmentedEvents, BinnedEvents, FunctionMoves
from .process import ProcessFamily
from .surrogate import SurrogateData, SurrogateLikelihood

# The most observed and thinned events that a chain may be expected to hold.
_MAX_EVENTS = 12_000
# The acceptance rates to which the steps of θ and of log λ* are tuned.
_TARGET_ACCEPTANCE = np.array([0.75, 0.4])
_MAX_LOG_RATE_STEP = 0.5
# The settings are renewed after these shares of the warm-up, if there are enough states by then.
_RENEWALS = (0.2, 0.45, 0.7)
_MIN_STATES_TO_RENEW = 20


@dataclasses.dataclass(frozen=True)
class State:
    """
    Where one chain stands.

    :ivar weights: the whitened values at the inducing points, and then the standardised offsets.
    :ivar max_rate: λ* of each type, [P].
    :ivar rows: the `num_events` observed events and then the thinned ones, [n, D + 1].
    :ivar logits: f + β at the rows, of which `residual` is a part, [n].
    :ivar at_centres: the logits at the cells' centres without the residual, after a sweep, [P · C].
    :ivar is_rough: whether the residual's correlations count.
    """

    theta: Array
    weights: Array
    max_rate: Array
    num_events: int
    rows: Array
    residual: Array
    logits: Array
    at_centres: Array | None = None
    is_rough: bool = False

    @property
    def outputs(self) -> Array:
        """The number [n] of each row's output."""
        return self.rows[:, -1].astype(int)

    def keeping(self, thinned: ArrayLike) -> "State":
        """Return the state with only the observed events and the rows at these positions."""
        kept = np.r_[: self.num_events, thinned].astype(int)
        return dataclasses.replace(
            self, rows=self.rows[kept], residual=self.residual[kept], logits=self.logits[kept]
        )


class Priors(NamedTuple):
    """
    The priors of the P types' λ* and β.

    :ivar max_rate: the shapes and the rates [2, P] of the Gamma priors, or None if λ* is fixed.
    :ivar offsets: the means and the standard deviations [2, P] of the normal priors.
    """

    max_rate: Array | None
    offsets: Array


class Sampler:
    """
    The moves of the chains. A sweep keeps the posterior, for any `surrogate`, `basis` and `steps`.

    :param redraws: whether the thinned events are drawn afresh, or moved by Metropolis steps.
    :ivar basis: the directions [K, free] along which θ moves.
    :ivar steps: the size of a leapfrog step along those, and that of a step of log λ*.
    """

    def __init__(
        self,
        family: ProcessFamily,
        envelope: Envelope,
        priors: Priors,
        surrogate: SurrogateLikelihood,
        *,
        redraws: bool,
    ) -> None:
        self.envelope = envelope
        self.surrogate = surrogate
        self._rate_prior = priors.max_rate
        self._redraws = redraws
        self._moves = FunctionMoves(family, priors.offsets)
        self._is_free = family.trainable()
        self.basis = np.eye(len(self._is_free))[:, self._is_free]
        self.steps = np.array([0.3, 0.2])

    @property
    def settings(self) -> tuple[Any, ...]:
        """All that the warm-up adapts, as arrays in plain tuples, for a checkpoint."""
        return self.envelope.levels, tuple(self.surrogate), self.basis, self.steps

    @settings.setter
    def settings(self, values: tuple[Any, ...]) -> None:
        self.envelope.levels, surrogate, self.basis, self.steps = values
        self.surrogate = SurrogateLikelihood(*surrogate)

    def start(
        self,
        theta: Array,
        max_rate: Array,
        events: Array,
        num_chains: int,
        rng: np.random.Generator,
    ) -> list[State]:
        """
        Return a state for each chain, scattered around θ and λ*. The surrogate adopts this θ.

        :param events: the rows of the observed events.
        """
        self._set_surrogate_kernel(theta)
        return [self._random_state(theta, max_rate, events, rng) for _ in range(num_chains)]

    def run(
        self,
        states: Sequence[State],
        num_warmup: int,
        num_samples: int,
        num_levels: int,
        rng: np.random.Generator,
    ) -> Iterator[tuple[Sequence[State], bool]]:
        """Yield the chains' states after each sweep, and whether they were still warming up."""
        streams = [np.random.default_rng(seed) for seed in rng.integers(2**63, size=len(states))]
        renewals = {round(share * num_warmup) for share in _RENEWALS}
        seen: list[State] = []
        num_threads = min(len(states), os.cpu_count() or 1)
        # BLAS's own threads would fight the chains' for the cores, at many times the cost.
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(num_threads) as pool:
            for iteration in range(num_warmup + num_samples):
                states, chances = zip(*pool.map(self.sweep, states, streams), strict=True)
                if iteration < num_warmup:
                    seen += states
                    pace = 1 / math.sqrt(1 + len(seen) / len(states))
                    self.steps *= np.exp(pace * (np.mean(chances, axis=0) - _TARGET_ACCEPTANCE))
                    self.steps[1] = min(self.steps[1], _MAX_LOG_RATE_STEP)
                    if iteration in renewals and len(seen) >= _MIN_STATES_TO_RENEW:
                        self._renew_settings(seen[len(seen) // 4 :], num_levels)
                        # The thinned events belong to the old levels.
                        states = list(map(self._redraw_thinned, states, streams))
                        seen = []
                yield states, iteration < num_warmup

    def sweep(self, state: State, rng: np.random.Generator) -> tuple[State, Array]:
        """Return the state after every move, and the chances [2] by which `steps` are tuned."""
        move_thinned = self._redraw_thinned if self._redraws else self._step_thinned
        state = move_thinned(state, rng)

        rate_chance = _TARGET_ACCEPTANCE[1]
        if self._rate_prior is not None:
            # λ* is the slowest to mix, so it moves at least twice.
            num_types = len(state.max_rate)
            for output in np.resize(rng.permutation(num_types), max(num_types, 2)):
                state = self._draw_max_rate(state, self._rate_prior, rng)
                state, rate_chance = self._shift_max_rate(state, output, self._rate_prior, rng)

        state, theta_chance = self._move_function(state, rng)
        return state, np.array([theta_chance, rate_chance])

    def extended(self, state: State, rows: Array, rng: np.random.Generator) -> State:
        """Return the state with further rows, at which the function is drawn given the others."""
        if not len(rows):
            return state
        residual, logits = self._moves.extend(
            state.theta, state.weights, state.rows, state.residual, rows, rng.normal(size=len(rows))
        )
        return dataclasses.replace(
            state,
            rows=np.concatenate([state.rows, rows]),
            residual=np.concatenate([state.residual, residual]),
            logits=np.concatenate([state.logits, logits]),
        )

    def _random_state(
        self, theta: Array, max_rate: Array, events: Array, rng: np.random.Generator
    ) -> State:
        """Return a state near θ and λ*, with weights from the surrogate's posterior."""
        theta = theta + self.basis @ rng.normal(0, 0.5, self._moves.num_free)
        if self._rate_prior is not None:
            max_rate = max_rate * rng.lognormal(0, 0.15, len(max_rate))
        data = self.surrogate.observations(max_rate)
        # Without data z is the weights themselves.
        no_data = SurrogateData(*np.zeros_like(data))
        z = rng.normal(size=self._moves.num_weights)
        weights, _, _ = self._moves.follow(theta, z, no_data, data, events[:0])
        state = State(theta, weights, max_rate, len(events), events[:0], np.zeros(0), np.zeros(0))
        return self._redraw_thinned(self.extended(state, events, rng), rng)

    # The thinned events.

    def _redraw_thinned(self, state: State, rng: np.random.Generator) -> State:
        """Replace all the thinned events, which given the function are a Poisson process."""
        self._require_room(state)
        first = len(state.rows)
        state = self.extended(state, self.envelope.scatter(state.max_rate, rng), rng)
        chances = self._thinning_chances(state)[first:]
        return state.keeping(first + np.flatnonzero(rng.random(len(chances)) < chances))

    def _step_thinned(self, state: State, rng: np.random.Generator) -> State:
        """Try to move each thinned event (eq. 2.18), then to insert and delete half as many."""
        self._require_room(state)
        old = np.arange(state.num_events, len(state.rows))
        moved, exposure_ratios = self.envelope.propose_moves(state.rows[old], rng)
        candidates = self.envelope.scatter(state.max_rate / 2, rng)
        state = self.extended(state, np.r_[moved, candidates], rng)
        # These, like `old`, are positions among the state's rows.
        new = old + len(old)
        offered = np.arange(len(state.rows) - len(candidates), len(state.rows))

        chances = self._thinning_chances(state)
        rates = chances * self.envelope.at(state.rows)
        is_accepted = rng.random(len(old)) * rates[old] < exposure_ratios * rates[new]
        thinned = np.where(is_accepted, new, old)

        kept = []
        for output, mass in enumerate(state.max_rate * self.envelope.volumes()):
            is_here = state.outputs == output
            kept += insert_and_delete(
                thinned[is_here[thinned]], offered[is_here[offered]], chances, mass, rng
            )
        return state.keeping(kept)

    def _thinning_chances(self, state: State) -> Array:
        """Return the chance 1 − σ/l that a point at each row is thinned (eq. 2.24)."""
        levels = self.envelope.at(state.rows)
        return gaps(state.logits, levels) / levels

    def _require_room(self, state: State) -> None:
        expected = state.max_rate @ self.envelope.volumes()
        if expected > _MAX_EVENTS:
            raise MemoryError(
                f"The chain has reached {expected:,.0f} observed and thinned events, and takes at "
                f"most {_MAX_EVENTS:,}. Raise `num_levels`, narrow `max_rate_prior`, or use STVB."
            )

    # The highest rate, λ*.

    def _draw_max_rate(self, state: State, prior: Array, rng: np.random.Generator) -> State:
        """Draw each λ* from its Gamma conditional: eq. 2.21, with ∫ l for the domain's volume."""
        shape, rate = prior
        counts = np.bincount(state.outputs, minlength=len(state.max_rate))
        drawn = rng.gamma(shape + counts) / (rate + self.envelope.volumes())
        return dataclasses.replace(state, max_rate=np.maximum(drawn, 1e-30 / rate))

    def _shift_max_rate(
        self, state: State, output: int, prior: Array, rng: np.random.Generator
    ) -> tuple[State, float]:
        """
        Change one output's λ* by Δ and the function against it, so that the rate changes little.

        The thinned events' rate then changes by about Δ·l. So a rise scatters more at that rate,
        and a fall drops each with the chance that it is one of those. No integral is left over.

        :returns: the next state, and the chance with which this Metropolis move was accepted.
        """
        log_steps = np.zeros(len(state.max_rate))
        log_steps[output] = self.steps[1] * rng.normal()
        old = state.max_rate
        new = old * np.exp(log_steps)
        rises = np.maximum(new - old, 0)
        falls = np.maximum(old - new, 0)
        before = self.extended(state, self.envelope.scatter(rises, rng), rng)
        old_data, new_data = map(self.surrogate.observations, (old, new))
        weights, change, log_ratio = self._moves.follow(
            state.theta, state.weights, old_data, new_data, before.rows
        )
        logits = before.logits + change
        after = dataclasses.replace(before, weights=weights, max_rate=new, logits=logits)

        # On each side, the rate of the thinned events with those that the move drops or adds.
        levels = self.envelope.at(before.rows)
        outputs = before.outputs
        dropped = falls[outputs] * levels
        thinned_after = new[outputs] * gaps(logits, levels) + dropped
        thinned_before = old[outputs] * gaps(before.logits, levels) + rises[outputs] * levels
        sigmoids_after = np.minimum(scipy.special.expit(logits), levels)
        sigmoids_before = np.minimum(scipy.special.expit(before.logits), levels)

        count = state.num_events
        with np.errstate(divide="ignore", invalid="ignore"):
            of_observed = np.log(sigmoids_after / sigmoids_before)[:count].sum()
            of_thinned = np.log(thinned_after / thinned_before)[count:].sum()
            log_ratio = log_ratio + of_observed + of_thinned
        shape, rate = prior
        log_ratio += log_steps[outputs[:count]].sum() + shape @ log_steps - rate @ (new - old)
        chance = 0.0 if np.isnan(log_ratio) else math.exp(min(log_ratio, 0))
        if rng.random() >= chance:
            return state, chance
        is_kept = rng.random(len(levels)) * thinned_after >= dropped
        return after.keeping(count + np.flatnonzero(is_kept[count:])), chance

    # The function and θ.

    def _move_function(self, state: State, rng: np.random.Generator) -> tuple[State, float]:
        """Return the state after `FunctionMoves.update`, and the chance of the move of θ."""
        observed = (np.arange(len(state.rows)) < state.num_events).astype(float)
        events = AugmentedEvents(state.rows, state.residual, self.envelope.at(state.rows), observed)
        thinned = self.envelope.count(state.rows[state.num_events :])
        binned = BinnedEvents(self.surrogate.counts, thinned, self.surrogate.levels)
        data = self.surrogate.observations(state.max_rate, thinned)
        basis = self.basis * self.steps[0] * rng.uniform(0.6, 1.4)
        seed = rng.integers(2**30, size=2, dtype=np.int32)
        moved, chance = self._moves.update(
            state.theta, state.weights, data, binned, events, basis, seed
        )
        return dataclasses.replace(state, **moved._asdict()), np.nan_to_num(chance)

    # The warm-up.

    def _set_surrogate_kernel(self, theta: Array) -> None:
        """Give the surrogate the prior under these hyperparameters."""
        design, constant = self._moves.design(theta)
        self.surrogate = self.surrogate._replace(design=design, constant=constant)

    def _renew_settings(self, seen: Sequence[State], num_levels: int) -> None:
        """Fit the levels, the surrogate and the basis to some states of the warm-up."""
        max_rates = np.array([state.max_rate for state in seen])
        sigmoids = scipy.special.expit([state.at_centres for state in seen])
        sigmoids = sigmoids.reshape(*max_rates.shape, -1)
        capped = np.minimum(sigmoids, self.envelope.in_cells())
        rates = np.mean(max_rates[..., None] * capped, axis=0)
        self.envelope.cover(np.quantile(sigmoids, 0.98, axis=0), num_levels)
        self.surrogate = self.surrogate._replace(
            rates=rates.ravel() + 1e-6 * rates.mean(), levels=self.envelope.in_cells().ravel()
        )
        self._set_surrogate_kernel(np.mean([state.theta for state in seen], axis=0))

        num_free = self._moves.num_free
        if num_free:
            thetas = np.array([state.theta[self._is_free] for state in seen])
            covariance = np.cov(thetas.T).reshape(num_free, num_free)
            # Few states say little about correlations, so those are shrunk.
            trust = len(seen) / (len(seen) + 3 * num_free)
            covariance = trust * covariance + (1 - trust) * np.diag(np.diag(covariance))
            old = self.basis[self._is_free]
            self.basis[self._is_free] = np.linalg.cholesky(covariance + 0.01 * old @ old.T)
            self.steps[0] = 0.5 * num_free**-0.25
