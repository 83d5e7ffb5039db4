"""The square-link Cox process, with its inducing variables and hyperparameters sampled."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Parameter, set_trainable
from gpflow.base import MeanAndVariance
from gpflow.kernels import Kernel
from gpflow.optimizers import Scipy
from gpflow.utilities import assert_params_false

from .._core.checks import Array, as_floats, as_points, as_probabilities
from .._core.graphs import Cache, restoring
from ..defaults.kernels import assign_pilot_values
from ..domains import Domain
from ..domains.measure import Measure
from ..parameters import ScaleTransform, add_priors, gamma, retransform
from ..posteriors.sparse import marginals
from ..posteriors.sparse.draws import Residual
from ..posteriors.sparse.gaussian import Posterior
from ..samplers.chains import average
from ..samplers.diagnostics import FEWEST_SAMPLES, ChainDiagnostics, assess_mixing
from ..samplers.hmc import run_hmc
from ..special import square_exceedance
from ._chain import Preconditioner, scattered_start, standardised_density
from ._sampled import SampledProcess
from .estimate import HeldOut
from .vbpp import VBPP

_NUM_PROBES, _FEW_POINTS = 16, 1000
_FLOATS_FOR_QUANTILES = 2**26


class _Start(VBPP):
    """The variational fit from which the chains start. A gradient has to be cheap."""

    _LARGEST_HEAD = 150
    is_held = False  # Draws mean nothing once the basis or the padding has moved.

    def _most_features(self) -> float:
        return 51**2

    def renew(self) -> None:
        if not self.is_held:
            super().renew()

    def _second_start(self) -> bool:
        return not self.is_held and super()._second_start()


@dataclass(eq=False)
class _Unlisted:
    """Keeps a module's parameters out of those of the module that holds it."""

    module: _Start


class VBPPMC(SampledProcess):
    """
    A Cox process with rate (f + β)², by the sparse MCMC of John and Hensman (2018, section 3.2).

    `fit` samples the whitened inducing variables `V`, the kernel's parameters and the offset.
    Those without a prior get a Gamma prior whose mean is a first estimate from the events. The
    predictions average over the draws. The arguments are those of `VBPP`; inducing points are
    fixed, and the default resolution is lower.
    """

    def __init__(
        self,
        events: Any,
        domain: Domain,
        *,
        kernel: Kernel | None = None,
        num_frequencies: int | Sequence[int] | None = None,
        padding: float | Sequence[float] | None = None,
        grid_shape: int | Sequence[int] | None = None,
        inducing_variable: Any = None,
        num_observations: int = 1,
        exposure: Any = None,
        avoid_nodal_lines: bool = True,
        backend: Literal["auto", "nufft", "tensorflow"] = "auto",
    ) -> None:
        start = _Start(
            events,
            domain,
            kernel=kernel,
            num_frequencies=num_frequencies,
            padding=padding,
            grid_shape=grid_shape,
            inducing_variable=inducing_variable,
            covariance="block",
            num_observations=num_observations,
            exposure=exposure,
            avoid_nodal_lines=avoid_nodal_lines,
            backend=backend,
        )
        super().__init__(start.kernel, start.likelihood, num_latent_gps=1)
        self._unlisted, self._cache = _Unlisted(start), Cache[Callable[..., Any]]()
        self.events, self.num_observations = start.events, start.num_observations
        self._measure, self._coordinates = start._measure, start._coordinates
        self.inducing_variable = start.inducing_variable
        set_trainable(self.inducing_variable, False)

        pilot, offset = start._pilot, self.likelihood.offset
        step = min(pilot.offset_error / pilot.offset, 0.5)
        self.likelihood.offset = retransform(offset, ScaleTransform(step, log=True))
        if kernel is None:
            for parameter in self.kernel.parameters:
                parameter.prior = None
        with restoring(self.kernel.trainable_variables):
            assign_pilot_values(self.kernel, self._measure.bounds, pilot)
            add_priors(self._named_parameters(), gamma)

        standard = tfp.distributions.Normal(np.float64(0), np.float64(1))
        self.V = Parameter(start._posterior().mean, prior=standard)
        self._keep(np.zeros((0, 0, len(Scipy.pack_tensors(self._state)))))

    @property
    def _start(self) -> _Start:
        return self._unlisted.module

    def _conditional(self) -> Posterior:
        return self._start._posterior(with_q=False).given(self.V)

    def _log_likelihood(self, posterior: Posterior) -> tf.Tensor:
        start = self._start
        return start._expected_log_likelihood(posterior, None, penalise=start.avoid_nodal_lines)

    @tf.autograph.experimental.do_not_convert
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """E[log p(events | f)] at the current parameters, less the penalty on nodal lines."""
        return self._log_likelihood(self._conditional())

    def assign_draws(self, states: Sequence[Any]) -> None:
        """
        Predict from the draws of a sampler of your own, in place of any others.

        :param states: for each of `trainable_parameters`, its unconstrained values [S, ...], as a
            chain on `gpflow.optimizers.SamplingHelper` gives them.
        """
        arrays = [as_floats(state, "states") for state in states]
        shapes = [tuple(variable.shape) for variable in self.trainable_variables]
        count = len(np.atleast_1d(arrays[0])) if arrays else 0
        if not count or [array.shape for array in arrays] != [(count, *s) for s in shapes]:
            raise ValueError(
                f"`states` has shapes {[list(array.shape) for array in arrays]}, but must hold an "
                "array for each of the model's trainable_parameters, with the draws first and "
                f"then the shapes {[list(shape) for shape in shapes]}."
            )
        if not all(np.isfinite(array).all() for array in arrays):
            raise ValueError("`states` has NaN or infinite values. Lower the sampler's step size.")
        given = dict(zip(map(id, self.trainable_variables), arrays, strict=True))
        columns = [given.get(id(v), np.broadcast_to(v, (count, *v.shape))) for v in self._state]
        self._keep(np.concatenate([x.reshape(1, count, -1) for x in columns], axis=2))

    def _start_to_fit(self) -> VBPP:
        self._start.is_held = bool(tf.size(self._chains))
        return self._start

    def _sample(
        self,
        num_chains: int,
        num_warmup: int,
        num_samples: int,
        rng: np.random.Generator,
        report: Callable[[], None],
        chains: dict[str, Any],
    ) -> ChainDiagnostics:
        start, state = self._start, self._state
        hyperparameters = [p for p in self.trainable_parameters if p is not self.V]
        preconditioner = Preconditioner(start, hyperparameters, chains.get("map"))
        density = standardised_density(start, hyperparameters, preconditioner, self._log_likelihood)
        cells = self._cells(self._measure, 2**12)
        probes = tf.constant(chains["probes"] if chains else cells.choose(_NUM_PROBES, rng))

        @tf.function(autograph=False)
        def record(y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            z = preconditioner.assign(preconditioner(y))
            posterior = start._posterior(with_q=False)
            weights = posterior.from_standard(z)
            self.V.unconstrained_variable.assign(weights)
            at_probes = marginals.by_contraction(posterior.given(weights), probes)
            return Scipy.pack_tensors(state), self.likelihood.expected_rate(*at_probes)

        size, records = preconditioner.size, chains.get("records", [])
        starts = chains.get("states") or [
            scattered_start(density, size, rng) for _ in range(num_chains)
        ]
        run = run_hmc(density, np.array(starts), num_warmup, num_samples, rng, chains.get("step"))
        try:
            for states, logs, warming_up, step in run:
                values, rates = zip(*map(record, states), strict=True)
                if not warming_up:
                    records = [*records, (np.array(values), np.array(rates), logs.numpy())]
                    where = {"states": list(states.numpy()), "step": float(step), "probes": probes}
                    chains.update(where, map=preconditioner.arrays, records=records)
                report()
        finally:
            self._keep_draws(chains)
            record(tf.zeros(size, tf.float64))
        _, rates, logs = (np.stack(parts, axis=1) for parts in zip(*records, strict=True))
        named = {name: values for name, values in self.draws.items() if name != ".V"}
        return assess_mixing(named | {"the rate": rates, "the log density": logs})

    def _keep_draws(self, chains: dict[str, Any]) -> None:
        if len(records := chains.get("records", ())) >= FEWEST_SAMPLES:
            self._keep(np.stack([values for values, *_ in records], axis=1))

    def _each(self, function: Callable[[Posterior], Any], states: Any = None) -> Iterator[Any]:
        view = self._view()
        evaluate = view.compile(lambda: function(self._conditional()))
        return map(evaluate, view.states if states is None else states)

    def _trace_moments(self) -> Callable[..., Any]:
        def moments(X: tf.Tensor) -> Any:
            posterior = self._conditional()
            return posterior.offset, marginals.by_contraction(posterior, X)

        return self._view().compile(moments, tf.TensorSpec([None, self.domain.dim], tf.float64))

    def _moments(self, sets: Sequence[Array], states: Any = None) -> Iterator[Any]:
        """For each draw, β and the mean and variance of f at each set of points."""
        if sum(map(len, sets)) > _FEW_POINTS:
            # A lattice or a transform that is planned for these points is worth its trace.
            ways = list(map(self._start._marginals_at, sets))
            yield from self._each(lambda f: (f.offset, [way(f) for way in ways]), states)
            return
        evaluate, points = (
            self._cache.get([self], self._trace_moments),
            list(map(tf.constant, sets)),
        )
        for state in self._view().states if states is None else states:
            offsets, pairs = zip(*(evaluate(state, X) for X in points), strict=True)
            yield offsets[0], pairs

    def _average_at(self, X: Any, function: Callable[..., Any]) -> Any:
        """That over the draws of a function of β and of the moments of f at `X`."""
        moments = self._moments([as_points(X, self.domain.dim, "X")])
        return average(function(offset, *pair) for offset, (pair,) in moments)

    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """
        The mean [N, 1] of f over the draws, and its variance [N, 1] or covariance [1, N, N].

        Without draws they are conditional on the current parameters, as in GPflow's MCMC models.
        """
        assert_params_false(self.predict_f, full_output_cov=full_output_cov)
        if not tf.size(self._chains):
            return self._start._predict_f(self._conditional(), Xnew, full_cov)

        if not full_cov:
            mean, second = self._average_at(Xnew, lambda _, m, v: (m, v + tf.square(m)))
            return mean[:, None], (second - tf.square(mean))[:, None]

        def moments(posterior: Posterior) -> MeanAndVariance:
            mean, covariance = self._start._predict_f(posterior, X, full_cov=True)
            return mean, covariance + mean * tf.transpose(mean)

        X = as_points(Xnew, self.domain.dim, "X")
        mean, second = average(self._each(moments))
        return mean, second - mean * tf.transpose(mean)

    def predict_intensity(self, X: Any) -> tf.Tensor:
        self._warn_if_unsampled()
        return self._average_at(X, lambda offset, m, v: tf.square(offset + m) + v)[:, None]

    def predict_intensity_quantiles(self, X: Any, q: Any) -> tf.Tensor:
        self._warn_if_unsampled()
        levels, X = as_probabilities(q, "q"), as_points(X, self.domain.dim, "X")
        # Each draw is given one of the residual's quantiles, so that the answer is not random.
        count = len(self._view().states)
        shifts = np.random.default_rng(0).permutation(count) + 0.5
        shifts, parts = scipy.special.ndtri(shifts / count), []
        for rows in np.array_split(X, max(math.ceil(count * len(X) / _FLOATS_FOR_QUANTILES), 1)):
            moments = self._root_moments([rows])
            rates = [(m + s * d).numpy() ** 2 for ((m, d),), s in zip(moments, shifts, strict=True)]
            parts.append(np.quantile(rates, levels, axis=0, overwrite_input=True))
        return tf.constant(np.concatenate(parts, axis=1)[..., None])

    def _root_moments(self, sets: Sequence[Array], states: Any = None) -> Iterator[Any]:
        """For each draw and set of points, the mean and standard deviation of f + β."""
        for offset, pairs in self._moments(sets, states):
            yield [(mean + offset, tf.sqrt(variance)) for mean, variance in pairs]

    def _exceedance(self, X: Any, threshold: Array) -> tf.Tensor:
        self._warn_if_unsampled()
        levels = tf.constant(threshold[:, 0])
        return self._average_at(X, lambda b, m, v: square_exceedance(b + m, v, levels))[:, None]

    def _integral(self, measure: Measure) -> tf.Tensor:
        self._warn_if_unsampled()
        rule = self._start._rule(measure)
        return average(self._each(lambda f: f.integrated_rate(rule)))[None]

    def _draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        self._warn_if_unsampled()
        states, posterior = self._view().states, self._conditional()
        chosen = np.resize(rng.permutation(len(states)), count)
        moments = self._root_moments(sets, (states[index] for index in chosen))
        # The residual has each draw's variance, and the correlations of the current parameters.
        residual = Residual(posterior, [marginals.as_points_of(posterior.factors, X) for X in sets])
        for size in residual.batches(count):
            by_set = zip(*(next(moments) for _ in range(size)), strict=True)
            batch = []
            for pairs, noise in zip(by_set, residual(size, rng), strict=True):
                mean, deviation = map(tf.stack, zip(*pairs, strict=True))
                batch.append(tf.square(mean + deviation * noise)[..., None])
            yield batch

    def _resolution(self) -> Array:
        return self._start._resolution()

    def _bound_terms(self, held: HeldOut, *, collapsed: bool) -> tuple[tf.Tensor, tf.Tensor]:
        self._warn_if_unsampled()
        terms = self._start._terms_given(held.events, held.measure)
        if collapsed:
            return next(self._each(terms, [self._view().states.mean(axis=0)]))
        return average(self._each(terms))
