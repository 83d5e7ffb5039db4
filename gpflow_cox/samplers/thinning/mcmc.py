"""The chains of a sigmoidal Cox process: how they start, what is kept of them, and their checks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Module, Parameter
from gpflow.base import PriorOn
from gpflow.optimizers import Scipy

from ..._core.checks import Array, ArrayLike
from ..._core.graphs import Cache, restoring
from ...domains.cells import Cells
from ...likelihoods.sigmoid import gamma_parameters
from ...parameters import named_parameters
from ...patterns.pattern import PointPattern
from ..chains import ChainLengths, Chains, Progress, unconstrained_variables
from ..diagnostics import MIN_SAMPLES, ChainDiagnostics, assess_mixing
from .envelope import Envelope
from .process import ProcessFamily, output_rows
from .rates import Conditionals, Draw, FunctionDraw, Sample
from .sampler import Priors, Sampler, State
from .surrogate import SurrogateLikelihood

_MAX_DRAWS_FOR_PREDICTION = 400
# For each type, the number of places at which the rate's mixing is judged.
_NUM_WATCHED_POINTS = 16


@dataclass(frozen=True, eq=False)
class ThinningSettings:
    """
    What was decided about the chains when their model was built.

    A "row" is a point followed by the number of one of the kernel's functions.

    :ivar num_levels: the number of levels of adaptive thinning.
    :ivar redraws: whether the thinned events are drawn afresh, or moved by Metropolis steps.
    :ivar cells: the C cells in each of which the level is constant.
    :ivar lattice_shape: that of the table of levels, whose cells are equal even on axes of sites.
    :ivar latent_outputs: the numbers of the kernel's functions that have inducing points, which are
        also those that `predict_f` gives.
    :ivar inducing_points: the rows [J, D + 1] at which `V` holds those functions.
    :ivar first_max_rate: a first estimate of λ*, [P].
    :ivar first_sigmoids: a first estimate of σ(f + β) in the cells, [P, C].
    """

    num_levels: int
    redraws: bool
    cells: Cells
    lattice_shape: tuple[int, ...]
    latent_outputs: tuple[int, ...]
    inducing_points: Array
    first_max_rate: Array
    first_sigmoids: Array

    def cell_centres(self) -> Array:
        """Return the rows [P · C, D + 1] of each type's function at the centres of the cells."""
        return output_rows(self.cells.centres, range(len(self.first_max_rate)))

    def first_envelope(self, num_observations: int) -> Envelope:
        """Return the levels from which the chains start."""
        shape = [len(self.first_max_rate), *self.lattice_shape]
        envelope = Envelope(self.cells, np.ones(shape), num_observations)
        envelope.cover(2 * self.first_sigmoids, self.num_levels)
        return envelope


class Thinning(tf.Module):
    """
    What the draws of a sigmoidal Cox process hold besides its parameters.

    :param levels: the level of each type in each cell, [P, *shape].
    :param residuals: for the draws in which f is too rough for the inducing points, an entry
        [D + 3] for each observed and thinned event: the draw's number, the row, and the residual.
    """

    def __init__(self, settings: ThinningSettings, levels: Array, residuals: Array) -> None:
        super().__init__()
        self.settings = settings
        self.levels = tf.Variable(levels, trainable=False)
        self.replace_residuals(residuals)

    def replace_residuals(self, residuals: Array) -> None:
        """Hold the residuals of new draws."""
        self.conditionals = Cache[Conditionals]()
        self.residuals = tf.Variable(residuals, trainable=False, shape=[None, residuals.shape[1]])


class _Record(NamedTuple):
    """
    What is kept of one state of one chain.

    :ivar values: the unconstrained values of all parameters, side by side.
    :ivar residuals: the rows of the observed and thinned events with the residual, if it is rough.
    :ivar rates: the rates at the cells' centres.
    :ivar num_points: the number of observed and thinned events.
    """

    values: Array
    residuals: Array
    rates: Array
    num_points: int


class ThinningMCMC:
    """
    The chains of `SGCP` and `ConvolvedSGCP`. See `models.base.MCMC` for the first five members.

    :param model: the sampled model, with its `pattern`, its components and `V`.
    :param start_kernel: gives the kernel the values from which the chains should start.
    """

    def __init__(
        self, model: Module, thinning: Thinning, chains: Chains, start_kernel: Callable[[], None]
    ) -> None:
        self.chains = chains
        self._model = model
        self._pattern: PointPattern = model.pattern
        self._thinning = thinning
        self._settings = thinning.settings
        self._start_kernel = start_kernel

    @property
    def draws(self) -> dict[str, Array]:
        return self.chains.by_name(self._model)

    def initial_model(self) -> None:
        return None

    def check(self, num_draws: int) -> None:
        model = self._model
        self.chains.check(model, num_draws)
        sampled = {
            id(p) for p in (*self.process().parameters, *model.likelihood.parameters, model.V)
        }
        for name, parameter in named_parameters(model).items():
            if parameter.trainable and id(parameter) not in sampled:
                raise ValueError(
                    f"The chains sample only the kernel, the mean function, the likelihood and "
                    f"`V`, and not the parameter {name} of `model`. Fix it with "
                    "gpflow.set_trainable."
                )

    def store(self, progress: Progress) -> None:
        if len(progress.get("records", ())) < MIN_SAMPLES:
            return
        by_chain = _by_chain(progress["records"])
        self.chains.replace(np.array([[record.values for record in chain] for chain in by_chain]))
        residuals = [record.residuals for chain in by_chain for record in chain]
        numbered = [np.c_[np.full(len(rows), draw), rows] for draw, rows in enumerate(residuals)]
        self._thinning.replace_residuals(np.vstack(numbered))
        levels, *_ = progress["settings"]
        self._thinning.levels.assign(levels)

    def run(
        self,
        lengths: ChainLengths,
        rng: np.random.Generator,
        report: Callable[[], None],
        progress: Progress,
    ) -> ChainDiagnostics:
        sampler = self.sampler()
        if progress:
            sampler.settings = progress["settings"]
            states = [State(**fields) for fields in progress["states"]]
        else:
            states = self._first_states(sampler, lengths.num_chains, rng)
        sweeps = sampler.run(
            states, lengths.num_warmup, lengths.num_samples, self._settings.num_levels, rng
        )
        record = self._recorder()
        variables = unconstrained_variables(self._model)
        records = progress.get("records", [])
        try:
            for current, is_warming_up in sweeps:
                if not is_warming_up:
                    records = [*records, [tuple(record(state)) for state in current]]
                    fields = [vars(state) for state in current]
                    progress.update(states=fields, settings=sampler.settings, records=records)
                latest = record(current[-1]).values
                Scipy.assign_tensors(variables, Scipy.unpack_tensors(variables, latest))
                report()
        finally:
            self.store(progress)
        return self._assess(_by_chain(records), rng)

    def sampler(self) -> Sampler:
        """Return the transitions of the chains, before any warm-up."""
        return Sampler(
            self.process(),
            self._settings.first_envelope(self._pattern.num_observations),
            self.priors(),
            self._surrogate(),
            redraws=self._settings.redraws,
        )

    def process(self) -> ProcessFamily:
        """Return the Gaussian process, which reads the model's current kernel."""
        settings = self._settings
        origin = self._pattern.measure.bounds.lower
        return ProcessFamily(
            self._model.kernel,
            settings.inducing_points,
            settings.cell_centres(),
            origin,
            self._model.mean_function,
        )

    def envelope(self) -> Envelope:
        """Return the levels under which the stored draws were made."""
        levels = self._thinning.levels.numpy()
        return Envelope(self._settings.cells, levels, self._pattern.num_observations)

    def priors(self) -> Priors:
        """Return the priors of λ* and β, checked to be those that the sampler can use."""
        max_rate = self._model.likelihood.max_rate
        offset = self._model.likelihood.offset
        _check_parameterisation(max_rate, offset)
        gamma = None
        if max_rate.trainable:
            name = "The prior of `model.likelihood.max_rate`"
            gamma = self._for_each_type(*gamma_parameters(max_rate.prior, name))
        if not offset.trainable:
            return Priors(gamma, self._for_each_type(offset.numpy(), 0.0))
        if not isinstance(offset.prior, tfp.distributions.Normal):
            raise TypeError(
                "The prior of `model.likelihood.offset` must be a tfp.distributions.Normal, "
                f"not {type(offset.prior).__name__}."
            )
        return Priors(gamma, self._for_each_type(offset.prior.mean(), offset.prior.stddev()))

    def sample(self) -> Sample:
        """Return the draws from which predictions are made, evenly thinned if there are many."""
        model = self._model
        process = self.process()
        stored = self.chains.view(model)
        thetas = np.hstack([stored.states[:, :0], *map(stored.columns, process.parameters)])
        weights = stored.columns(model.V)
        offsets = stored.columns(model.likelihood.offset)
        max_rates = np.exp(stored.columns(model.likelihood.max_rate))
        residuals = self._thinning.residuals.numpy()

        num_draws = len(stored.states)
        chosen = np.linspace(0, num_draws - 1, min(num_draws, _MAX_DRAWS_FOR_PREDICTION))
        draws = []
        for i in chosen.round().astype(int):
            start, stop = np.searchsorted(residuals[:, 0], [i, i + 1])
            entries = residuals[start:stop]
            function = FunctionDraw(thetas[i], weights[i], entries[:, 1:-1], entries[:, -1])
            draws.append(Draw(function, offsets[i], max_rates[i]))
        conditionals = self._thinning.conditionals.get(
            [model.kernel, model.mean_function], lambda: Conditionals(process)
        )
        return Sample(draws, conditionals, self.envelope())

    def log_likelihood(self) -> tf.Tensor:
        """Return Σ log λ(event) − ∫ λ at the current parameters, with no residual in f."""
        model = self._model
        process = self.process()
        current = process.at(process.current())

        def rates(rows: Array, features: tf.Tensor) -> tf.Tensor:
            types = rows[:, -1].astype(int)
            max_rate = tf.gather(tf.reshape(model.likelihood.max_rate, [-1]), types)
            offset = tf.gather(tf.reshape(model.likelihood.offset, [-1]), types)
            f = current.add_mean(tf.linalg.matvec(features, model.V), tf.constant(rows))
            return max_rate * tf.sigmoid(f + offset)

        events = self.event_rows()
        at_events = rates(events, current.features(tf.constant(events)))
        in_cells = rates(self._settings.cell_centres(), current.centre_features)
        integral = tf.tensordot(self._volumes(), in_cells, 1)
        return tf.reduce_sum(tf.math.log(at_events)) + self._pattern.log_exposure() - integral

    def event_rows(self) -> Array:
        """Return each observed event followed by the number of its type, [N, D + 1]."""
        return np.c_[self._pattern.events, self._pattern.event_types]

    def _for_each_type(self, *values: ArrayLike) -> Array:
        """Return a table with a row [P] for each of these values."""
        return np.array([np.broadcast_to(x, self._pattern.num_types) for x in values], float)

    def _volumes(self) -> Array:
        """Return the cells' masses over all observations, repeated for each type, [P · C]."""
        volumes = self._pattern.num_observations * self._settings.cells.masses
        return np.tile(volumes, self._pattern.num_types)

    def _surrogate(self) -> SurrogateLikelihood:
        """Return the stand-in for the likelihood that shapes the first proposals."""
        settings = self._settings
        envelope = settings.first_envelope(self._pattern.num_observations)
        rates = (settings.first_max_rate[:, None] * settings.first_sigmoids).ravel()
        counts = envelope.count(self.event_rows())
        return SurrogateLikelihood(rates, self._volumes(), counts, envelope.in_cells().ravel())

    def _first_states(
        self, sampler: Sampler, num_chains: int, rng: np.random.Generator
    ) -> list[State]:
        """Return a random start for each chain, near the first estimates."""
        max_rate = self._model.likelihood.max_rate
        first = self._settings.first_max_rate if max_rate.trainable else np.ravel(max_rate)
        return sampler.start(self._first_theta(), first, self.event_rows(), num_chains, rng)

    def _first_theta(self) -> Array:
        """Return the kernel's starting values if its priors allow them, or else the current."""
        process = self.process()
        with restoring(self._model.kernel.trainable_variables):
            self._start_kernel()
            suggested = process.current()
        for theta in (suggested, process.current()):
            if np.isfinite(process.log_prior(theta)):
                return theta.numpy()
        raise ValueError(
            "The values of `kernel` lie outside their priors. Start them inside, and bound a "
            "parameter with a Sigmoid transform."
        )

    def _recorder(self) -> Callable[[State], _Record]:
        """Return the function that takes from a state what is kept of it."""
        model = self._model
        process = self.process()
        parameters = model.parameters
        current = {id(p): p.unconstrained_variable.numpy() for p in parameters}
        offset_means, offset_deviations = self.priors().offsets
        num_inducing = len(self._settings.inducing_points)

        def record(state: State) -> _Record:
            free = current | {id(p): value for p, value in process.parts(state.theta)}
            free[id(model.V)] = state.weights[:num_inducing]
            offsets = offset_means + offset_deviations * state.weights[num_inducing:]
            free[id(model.likelihood.offset)] = offsets
            free[id(model.likelihood.max_rate)] = np.log(state.max_rate)
            values = np.concatenate([np.ravel(free[id(parameter)]) for parameter in parameters])

            residuals = np.c_[state.rows, state.residual]
            sigmoids = scipy.special.expit(state.at_centres).reshape(len(state.max_rate), -1)
            rates = (state.max_rate[:, None] * sigmoids).ravel()
            kept = residuals if state.is_rough else residuals[:0].copy()
            return _Record(values, kept, rates, len(residuals))

        return record

    def _assess(self, by_chain: list[list[_Record]], rng: np.random.Generator) -> ChainDiagnostics:
        """Return how well the hyperparameters, the rate and the thinned events mixed."""
        num_watched = _NUM_WATCHED_POINTS * self._pattern.num_types
        watched = rng.choice(self._settings.first_sigmoids.size, num_watched)
        rates = [[record.rates[watched] for record in chain] for chain in by_chain]
        sizes = [[record.num_points for record in chain] for chain in by_chain]
        quantities = {"the rate": np.array(rates), "the number of thinned events": np.array(sizes)}
        return assess_mixing(self.chains.hyperparameters(self._model) | quantities)


def _check_parameterisation(max_rate: Parameter, offset: Parameter) -> None:
    """Refuse a transform or a `prior_on` of λ* or β that their conjugate draws would ignore."""
    bijectors = tfp.bijectors
    for name, parameter, kind in [
        ("max_rate", max_rate, bijectors.Exp),
        ("offset", offset, bijectors.Identity),
    ]:
        if not isinstance(parameter.transform, kind):
            raise TypeError(
                f"The transform of `model.likelihood.{name}` must be tfp.bijectors."
                f"{kind.__name__}, not {type(parameter.transform).__name__}. Change its prior."
            )
    if max_rate.trainable and max_rate.prior_on == PriorOn.UNCONSTRAINED:
        raise ValueError(
            'The `prior_on` of `model.likelihood.max_rate` must be "constrained", since its Gamma '
            "prior is conjugate only there."
        )


def _by_chain(records: Sequence[Sequence[tuple]]) -> list[list[_Record]]:
    """Return the records of each chain, from those of each iteration."""
    return [list(map(_Record._make, chain)) for chain in zip(*records, strict=True)]
