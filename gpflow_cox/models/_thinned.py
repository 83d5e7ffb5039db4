"""What `SGCP` and `ConvolvedSGCP` share: their parameters, their chains and their draws."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Parameter
from gpflow.base import MeanAndVariance
from gpflow.functions import Zero
from gpflow.kernels import Kernel
from gpflow.optimizers import Scipy
from gpflow.utilities import positive

from .._core.checks import Array, as_choice, as_count, as_points
from .._core.graphs import Cache, no_autograph, restoring
from ..defaults.inducing import anchor_gaps, anchors
from ..defaults.kernels import assign_pilot_values, use_log_scale
from ..defaults.pilot import SigmoidPilot, gamma_parameters, offset_prior, too_few, wider_prior
from ..domains.cells import Cells
from ..domains.edges import cell_centres
from ..domains.measure import Measure
from ..likelihoods import SigmoidPoissonProcess
from ..parameters import add_priors, log_normal
from ..samplers.diagnostics import FEWEST_SAMPLES, ChainDiagnostics, assess_mixing
from ..samplers.thinning.envelope import Envelope, locate
from ..samplers.thinning.process import Field, SurrogateLikelihood, labelled
from ..samplers.thinning.rates import Conditionals, Draw, Sample, ThinnedRates
from ..samplers.thinning.sampler import Priors, Sampler, State
from ._sampled import SampledProcess

MOST_AXES = 4
_MOST_EVENTS, _MOST_POINTS = 2000, 6000  # Observed; and with the thinned ones, at the start.
_MOST_PREDICTING = 400  # Draws.
_NUM_WATCHED = 16  # Places at which the rate's mixing is judged.
_MOST_CAPPED = 0.01


def smooth_pilot(events: Array, measure: Measure, repeats: int, prior: Any) -> SigmoidPilot:
    """With the lengthscales of a squared exponential that bends as the pilot's Matérn does."""
    pilot = SigmoidPilot(events, measure, repeats, prior)
    pilot.lengthscales = np.minimum(pilot.lengthscales / math.sqrt(3), measure.bounds.extent)
    return pilot


class ThinnedProcess(ThinnedRates, SampledProcess):
    """Rates λ*_p σ(f_p + β_p), sampled with the events that σ thinned away."""

    _LARGER = ""  # The models for larger patterns.

    def _refuse_many_events(self) -> None:
        if len(self.events) > _MOST_EVENTS:
            raise ValueError(
                f"There are {len(self.events):,} `events`, and {type(self).__name__} takes at most "
                f"{_MOST_EVENTS:,}, as its cost is cubic. Use {self._LARGER}."
            )

    def _prepare(
        self,
        kernel: Kernel,
        rows: Array,
        pilots: Sequence[SigmoidPilot],
        whole: SigmoidPilot,
        anchored: Sequence[int],
        offsets: Array | None,
        num_levels: Any,
        thinning: Any,
    ) -> None:
        """
        :param rows: of the events.
        :param pilots: that of each type, and `whole` that of all.
        :param anchored: the numbers of the kernel's functions that have anchors, which are also
            those that `predict_f` gives.
        :param offsets: fixed ones, in the shape that the model's parameters have.
        """
        self._num_levels = as_count(num_levels, "num_levels")
        self._redraws = as_choice(thinning, ["redraw", "metropolis"], "thinning") == "redraw"
        box, self._rows, self._pilot = self._measure.bounds, rows, whole
        counts = anchor_gaps(box, whole.lengthscales)
        self._grid, self._anchored = Cells(self._measure, counts), tuple(anchored)
        self._anchors = labelled(
            anchors(box, whole.lengthscales, padded=0 not in anchored), anchored
        )
        self._probes = labelled(self._grid.centres, range(len(pilots)))
        shares = scipy.special.expit([pilot.latent(cell_centres(box, counts)) for pilot in pilots])
        shares = shares[locate(box, tuple(counts), self._probes)].reshape(len(pilots), -1)
        self._first_max_rate = np.array([pilot.max_rate for pilot in pilots])
        self._first_shares = shares
        self._levels = tf.Variable(np.ones((len(pilots), *counts)), trainable=False)
        self._levels.assign(self._first_envelope().levels)
        more = "Raise `num_levels`, or use" if self._num_levels < 4 else "Use"
        if (expected := self._first_max_rate @ self._envelope().volumes()) > _MOST_POINTS:
            raise ValueError(
                f"The `events` are so many or so uneven that with the thinned ones there would be "
                f"about {expected:,.0f}. {type(self).__name__} takes at most {_MOST_POINTS:,}, as "
                f"its cost is cubic. {more} {self._LARGER}."
            )

        self.kernel, self.mean_function, self.num_latent_gps = kernel, Zero(), len(anchored)
        use_log_scale(kernel, box, whole)
        with restoring(kernel.trainable_variables):
            assign_pilot_values(kernel, box, whole)
            add_priors(self._named_parameters(), log_normal)
        self.likelihood = self._first_likelihood(pilots, offsets)
        standard = tfp.distributions.Normal(np.float64(0), np.float64(1))
        self.V = Parameter(np.zeros(len(self._anchors)), prior=standard)
        self._keep_all([])

    def _first_likelihood(
        self, pilots: Sequence[SigmoidPilot], offsets: Array | None
    ) -> SigmoidPoissonProcess:
        values = np.transpose([[*own.prior, own.max_rate, own.offset] for own in pilots])
        shape, rate, max_rate, offset = values.reshape(4, *self._shape_of_rates())
        prior = tfp.distributions.Gamma(shape, rate)
        return SigmoidPoissonProcess(
            Parameter(max_rate, transform=positive(base="exp"), prior=prior),
            Parameter(offset, prior=offset_prior(offset.shape))
            if offsets is None
            else Parameter(offsets, trainable=False),
        )

    def _shape_of_rates(self) -> tuple[int, ...]:
        """That of λ* and β."""
        return ()

    def _field(self) -> Field:
        return Field(self.kernel, self._anchors, self._probes, self._measure.bounds.lower)

    def _envelope(self) -> Envelope:
        return Envelope(self._grid, self._levels.numpy(), self.num_observations)

    def _first_envelope(self) -> Envelope:
        envelope = Envelope(self._grid, np.ones(self._levels.shape), self.num_observations)
        envelope.cover(2 * self._first_shares, self._num_levels)
        return envelope

    def _guide(self) -> SurrogateLikelihood:
        envelope = self._first_envelope()
        return SurrogateLikelihood(
            (self._first_max_rate[:, None] * self._first_shares).ravel(),
            np.tile(self.num_observations * self._grid.masses, self._num_types),
            envelope.count(self._rows),
            envelope.in_cells().ravel(),
        )

    def _priors(self) -> Priors:
        max_rate, offset = self.likelihood.max_rate, self.likelihood.offset
        gamma, normal = None, (offset.numpy(), 0.0)
        if max_rate.trainable:
            gamma = gamma_parameters(max_rate.prior, "The prior of `model.likelihood.max_rate`")
        if offset.trainable:
            if not isinstance(offset.prior, tfp.distributions.Normal):
                raise TypeError(
                    "The prior of `model.likelihood.offset` must be a tfp.distributions.Normal, "
                    f"not {type(offset.prior).__name__}."
                )
            normal = offset.prior.mean(), offset.prior.stddev()

        def table(pair: Any) -> Array:
            return np.array([np.broadcast_to(x, self._num_types) for x in pair], float)

        return Priors(None if gamma is None else table(gamma), table(normal))

    def _sampler(self) -> Sampler:
        parts = self._field(), self._first_envelope(), self._priors(), self._guide()
        return Sampler(*parts, redraws=self._redraws)

    def _first_theta(self) -> Array:
        """The pilot's values, if the priors allow them."""
        field = self._field()
        with restoring(self.kernel.trainable_variables):
            assign_pilot_values(self.kernel, self._measure.bounds, self._pilot)
            candidates = [field.current()]
        for theta in [*candidates, field.current()]:
            if np.isfinite(field.log_prior(theta)):
                return theta.numpy()
        raise ValueError(
            "The values of `kernel` lie outside their priors. Start them inside, and bound a "
            "parameter with a Sigmoid transform."
        )

    def _sample(
        self,
        num_chains: int,
        num_warmup: int,
        num_samples: int,
        rng: np.random.Generator,
        report: Callable[[], None],
        chains: dict[str, Any],
    ) -> ChainDiagnostics:
        sampler, max_rate = self._sampler(), self.likelihood.max_rate
        if chains:
            sampler.settings, states = chains["settings"], [State(**x) for x in chains["states"]]
        else:
            first = self._first_max_rate if max_rate.trainable else np.ravel(max_rate)
            theta = self._first_theta()
            states = [sampler.start(theta, first, self._rows, rng) for _ in range(num_chains)]
        pack, variables, records = self._packer(), self._state, chains.get("records", [])
        try:
            for latest, warming_up in sampler.run(
                states, num_warmup, num_samples, self._num_levels, rng
            ):
                if not warming_up:
                    records = [*records, [tuple(_Record.of(own, pack(own))) for own in latest]]
                    where = list(map(vars, latest))
                    chains.update(states=where, settings=sampler.settings, records=records)
                Scipy.assign_tensors(variables, Scipy.unpack_tensors(variables, pack(latest[-1])))
                report()
        finally:
            self._keep_draws(chains)

        each = _by_chain(records)
        watched = rng.choice(len(self._probes), _NUM_WATCHED * self._num_types)
        named = {name: values for name, values in self.draws.items() if name != ".V"}
        return assess_mixing(
            named
            | {
                "the rate": np.array([[own.rates[watched] for own in x] for x in each]),
                "the number of thinned events": np.array([[own.size for own in x] for x in each]),
            }
        )

    def _keep_draws(self, chains: dict[str, Any]) -> None:
        if len(records := chains.get("records", ())) >= FEWEST_SAMPLES:
            self._keep_all(_by_chain(records))
            self._levels.assign(chains["settings"][0])

    def _packer(self) -> Callable[[State], Array]:
        """From a state to the unconstrained values of all parameters."""
        field, (means, deviations) = self._field(), self._priors().offsets
        likelihood, count, parameters = self.likelihood, len(self._anchors), self.parameters

        def pack(state: State) -> Array:
            values = {id(parameter): free for parameter, free in field.parts(state.theta)}
            values[id(self.V)] = state.weights[:count]
            values[id(likelihood.offset)] = means + deviations * state.weights[count:]
            values[id(likelihood.max_rate)] = np.log(state.max_rate)
            return np.concatenate([np.ravel(values[id(own)]) for own in parameters])

        return pack

    def _keep_all(self, chains: Sequence[Sequence["_Record"]]) -> None:
        size, width = len(Scipy.pack_tensors(self._state)), self._probes.shape[1] + 2
        self._keep(np.array([[own.values for own in x] for x in chains] or np.zeros((0, 0, size))))
        flat = [own.known for chain in chains for own in chain]
        rows = [np.c_[np.full(len(own), index), own] for index, own in enumerate(flat)]
        self._conditionals = Cache[Conditionals]()
        # Each has its draw's number, a row, and the residual there.
        self._known = tf.Variable(
            np.vstack([np.zeros((0, width)), *rows]), False, shape=[None, width]
        )

    def _sample_of(self) -> Sample:
        view, field, known = self._view(), self._field(), self._known.numpy()
        count = len(view.states)
        chosen = np.linspace(0, count - 1, min(count, _MOST_PREDICTING)).round().astype(int)
        thetas = np.hstack([view.states[:, :0], *map(view.free, field.parameters)])
        weights, offsets = view.free(self.V), view.free(self.likelihood.offset)
        max_rates, draws = np.exp(view.free(self.likelihood.max_rate)), []
        for i in chosen:
            own = known[slice(*np.searchsorted(known[:, 0], [i, i + 1]))]
            draws.append(
                Draw(thetas[i], weights[i], own[:, 1:-1], own[:, -1], offsets[i], max_rates[i])
            )
        return Sample(
            draws,
            self._conditionals.get([self.kernel], lambda: Conditionals(field)),
            self._envelope(),
        )

    def _parts(self) -> tuple[Sample, Sequence[int]]:
        self._warn_if_unsampled()
        return self._sample_of(), range(self._num_types)

    def _resolution(self) -> Array:
        return np.array(self._levels.shape[1:]) * (4 if self.domain.dim == 1 else 2)

    def _latent_moments(self, X: Any, full_cov: bool) -> MeanAndVariance:
        X = as_points(X, self.domain.dim, "X")
        return (Sample.joint if full_cov else Sample.marginals)(
            self._sample_of(), X, self._anchored
        )

    def predict_log_density(
        self, data: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        """Refused: the rate is no function of Gaussian values."""
        raise NotImplementedError(
            f"{type(self).__name__} has no density for single rows. Use held_out_log_likelihood."
        )

    @no_autograph
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """
        The log-likelihood at the current parameters, by quadrature and without the residual.

        It is for watching a run. The chains do not use it.
        """
        field, guide = self._field(), self._guide()
        process, likelihood = field.at(field.current()), self.likelihood

        def rates(rows: Array, features: tf.Tensor) -> tf.Tensor:
            own = (tf.reshape(x, [-1]) for x in (likelihood.max_rate, likelihood.offset))
            max_rate, offset = (tf.gather(x, rows[:, -1].astype(int)) for x in own)
            return max_rate * tf.sigmoid(tf.linalg.matvec(features, self.V) + offset)

        logs = tf.math.log(rates(self._rows, process.features(tf.constant(self._rows))))
        integral = tf.tensordot(guide.volumes, rates(self._probes, process.at_probes), 1)
        return tf.reduce_sum(logs) + self._measure.log_exposure(self.events) - integral

    def diagnose(self) -> list[str]:
        if not tf.size(self._chains):
            return []
        flaws, max_rate = self._capping() if self._num_levels > 1 else [], self.likelihood.max_rate
        means = np.exp(self._view().free(max_rate)).mean(axis=0)
        counts = np.bincount(self._rows[:, -1].astype(int), minlength=self._num_types)
        if (prior := self._priors().max_rate) is None:
            expected, cure = self.num_observations * self.expected_count().numpy(), "Raise it."
        else:
            # This identity of the posterior spares a prediction.
            expected, cure = counts + prior[0] - prior[1] * means, ""
        for mean, own, count in zip(means, expected, counts, strict=True):
            flaws += too_few(own, count, cure or wider_prior(mean))
        return flaws

    def _capping(self) -> list[str]:
        def capped(logits: Any, _: slice) -> Array:
            over = scipy.special.expit(logits.mean) > logits.levels
            return np.stack([np.mean(over * logits.representatives(), 0), logits.rates()])

        over, total = np.tensordot(
            self._summarise(self._grid.centres, capped), self._grid.masses, (1, 0)
        )
        if (share := np.max(over / total)) <= _MOST_CAPPED:
            return []
        return [
            f"The levels of the thinning cap the rate where {share:.1%} of the events are "
            "expected, so its peaks there are too low. Raise `num_warmup`, or lower `num_levels`."
        ]


class _Record(NamedTuple):
    """
    What is kept of a state.

    :ivar known: the rows with the residual, if that is rough.
    :ivar rates: at the probes.
    """

    values: Array
    known: Array
    rates: Array
    size: int

    @classmethod
    def of(cls, state: State, values: Array) -> "_Record":
        known = np.c_[state.rows, state.residual]
        shares = scipy.special.expit(state.at_probes).reshape(len(state.max_rate), -1)
        rates = (state.max_rate[:, None] * shares).ravel()
        return cls(values, known if state.is_rough else known[:0].copy(), rates, len(known))


def _by_chain(records: Sequence[Sequence[Any]]) -> list[list[_Record]]:
    return [list(map(_Record._make, chain)) for chain in zip(*records, strict=True)]
