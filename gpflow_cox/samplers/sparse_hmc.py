"""
Hamiltonian Monte Carlo over the inducing variables and hyperparameters of a square-link model.

The chains run in coordinates where the posterior is near a standard normal. Those come from a
variational fit of the same model.
"""

from collections.abc import Callable, Sequence
from typing import Generic, Protocol, TypeVar

import numpy as np
import tensorflow as tf
from gpflow import Module, Parameter
from gpflow.optimizers import Scipy

from .._core.checks import Array
from ..posteriors.sparse import marginals
from ..posteriors.sparse.function import SparseFunction
from ..posteriors.sparse.gaussian import Posterior, VariationalGaussian
from .chains import ChainLengths, Chains, Progress, unconstrained_variables
from .diagnostics import MIN_SAMPLES, ChainDiagnostics, assess_mixing
from .hmc import Density, run_hmc

_FINITE_DIFFERENCE_STEP = 1e-3
# The most that a hyperparameter's standard deviation can be, in its rough standard errors.
_MAX_DEVIATION = 10.0
# The rate's mixing is judged at so many points, chosen among so many cells.
_NUM_WATCHED_POINTS = 16
_MAX_WATCHED_CELLS = 2**12


class VariationalStart(Protocol):
    """
    The variational model whose parameters the chains sample.

    :ivar is_frozen: set to stop its basis from moving, which would make draws meaningless.
    """

    is_frozen: bool

    def latent_function(self) -> SparseFunction:
        """Return the view of f + β."""

    def training_loss(self) -> tf.Tensor:
        """Return minus the sum of the ELBO and the log priors."""

    def log_likelihood(self, conditional: Posterior) -> tf.Tensor:
        """Return the expected log-likelihood, given the inducing variables."""


_Start = TypeVar("_Start", bound=VariationalStart)


class Preconditioner:
    """
    An affine map from a state y to the free hyperparameters θ and the standardised weights z.

    The weights' precision is divided out at each θ already, so what remains is that their mean
    moves with θ. The map shears that away, and scales θ by the ELBO's curvature along the shear.

    :param loss: the variational training loss, near its minimum.
    :param q: the variational posterior that it reads.
    :param arrays: the `arrays` of an earlier map, to be used again.
    :ivar size: the length of a state.
    """

    def __init__(
        self,
        loss: Callable[[], tf.Tensor],
        q: VariationalGaussian,
        hyperparameters: Sequence[Parameter],
        arrays: Sequence[Array] | None = None,
    ) -> None:
        self._theta = [parameter.unconstrained_variable for parameter in hyperparameters]
        variables = [*self._theta, q.mean.unconstrained_variable]
        self._weights_shape = q.mean.shape
        self.size = len(Scipy.pack_tensors(variables))
        self._theta_size = self.size - self._weights_shape.num_elements()
        self.arrays = arrays or self._fit(loss, q, variables)
        self._centre, self._scales, self._directions = self.arrays

    def _fit(
        self, loss: Callable[[], tf.Tensor], q: VariationalGaussian, variables: list[tf.Variable]
    ) -> Sequence[Array]:
        """Return the centre, the weights' scales, and the directions along which θ moves."""
        centre = Scipy.pack_tensors(variables).numpy()
        scales = np.exp(np.ravel(q.covariance.log_ratio) / 2)

        @tf.function(autograph=False)
        def gradient(x: tf.Tensor) -> tf.Tensor:
            Scipy.assign_tensors(variables, Scipy.unpack_tensors(variables, x))
            with tf.GradientTape() as tape:
                value = loss()
            return Scipy.pack_tensors(tape.gradient(value, variables, unconnected_gradients="zero"))

        def hessian_times(directions: Array) -> Array:
            step = _FINITE_DIFFERENCE_STEP
            moved = [gradient(centre + step * direction) for direction in directions]
            return (np.reshape(moved, directions.shape) - gradient(centre).numpy()) / step

        weights = slice(self._theta_size, None)
        directions = np.eye(self._theta_size, self.size)
        directions[:, weights] = -hessian_times(directions)[:, weights] * scales**2
        curvature = hessian_times(directions) @ directions.T
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        axes = vectors / np.sqrt(np.maximum(values, _MAX_DEVIATION**-2))
        return centre, scales, axes.T @ directions

    def assign(self, y: tf.Tensor) -> tf.Tensor:
        """Give the hyperparameters their values at a state, and return its z."""
        of_weights = tf.pad(self._scales * y[self._theta_size :], [[self._theta_size, 0]])
        of_theta = tf.linalg.matvec(self._directions.T, y[: self._theta_size])
        x = self._centre + of_weights + of_theta
        Scipy.assign_tensors(self._theta, Scipy.unpack_tensors(self._theta, x))
        return tf.reshape(x[self._theta_size :], self._weights_shape)

    def pull_back(self, gradient: tf.Tensor) -> tf.Tensor:
        """Return the gradient in y, from that in (θ, z)."""
        of_theta = tf.linalg.matvec(self._directions, gradient)
        return tf.concat([of_theta, self._scales * gradient[self._theta_size :]], 0)


class SparseHMC(Generic[_Start]):
    """
    The chains of `VBPPMC`. The methods are those of `models.base.MCMC`.

    :param model: the sampled model, with the whitened inducing variables `V`.
    :param start: the variational model, which shares the other parameters.
    """

    def __init__(self, model: Module, start: _Start, chains: Chains) -> None:
        self._model = model
        self._start = start
        self.chains = chains

    @property
    def draws(self) -> dict[str, Array]:
        return self.chains.by_name(self._model)

    def initial_model(self) -> _Start:
        self._start.is_frozen = not self.chains.is_empty
        return self._start

    def check(self, num_draws: int) -> None:
        self.chains.check(self._model, num_draws)

    def store(self, progress: Progress) -> None:
        records = progress.get("records", ())
        if len(records) >= MIN_SAMPLES:
            self.chains.replace(np.stack([values for values, _, _ in records], axis=1))

    def run(
        self,
        lengths: ChainLengths,
        rng: np.random.Generator,
        report: Callable[[], None],
        progress: Progress,
    ) -> ChainDiagnostics:
        model = self._model
        hyperparameters = [p for p in model.trainable_parameters if p is not model.V]
        q = self._start.latent_function().q
        preconditioner = Preconditioner(
            self._start.training_loss, q, hyperparameters, progress.get("map")
        )
        density = self._density(hyperparameters, preconditioner)
        watched = tf.constant(progress["watched"] if progress else self._choose_watched(rng))
        visit = self._visitor(preconditioner, watched)

        size = preconditioner.size
        starts = progress.get("states") or [
            _scattered_start(density, size, rng) for _ in range(lengths.num_chains)
        ]
        transitions = run_hmc(
            density,
            np.array(starts),
            lengths.num_warmup,
            lengths.num_samples,
            rng,
            progress.get("step"),
        )
        records = progress.get("records", [])
        try:
            for states, log_densities, is_warming_up, step_size in transitions:
                values, rates = zip(*map(visit, states), strict=True)
                if not is_warming_up:
                    records = [*records, (np.array(values), np.array(rates), log_densities.numpy())]
                    progress.update(
                        states=list(states.numpy()),
                        step=float(step_size),
                        watched=watched,
                        map=preconditioner.arrays,
                        records=records,
                    )
                report()
        finally:
            self.store(progress)
            visit(tf.zeros(size, tf.float64))

        _, all_rates, all_densities = (np.stack(x, axis=1) for x in zip(*records, strict=True))
        quantities = {"the rate": all_rates, "the log density": all_densities}
        return assess_mixing(self.chains.hyperparameters(model) | quantities)

    def _density(
        self, hyperparameters: Sequence[Parameter], preconditioner: Preconditioner
    ) -> Density:
        """
        Return the log density of a state (John and Hensman 2018, eq. 10), with its gradient.

        Evaluating it assigns the hyperparameters.
        """
        variables = [parameter.unconstrained_variable for parameter in hyperparameters]
        function = self._start.latent_function()

        @tf.function(autograph=False)
        def density(y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            z = preconditioner.assign(y)
            with tf.GradientTape() as tape:
                tape.watch(z)
                expansion = function.expansion()
                weights = expansion.from_standard(z)
                value = self._start.log_likelihood(expansion.given(weights))
                # This is the weights' prior, with the Jacobian of the map from z.
                value -= (tf.reduce_sum(tf.square(weights)) + expansion.precision.log_det()) / 2
                for parameter, free in zip(hyperparameters, variables, strict=True):
                    value += parameter.log_prior_density()
                    value += parameter.bijector.forward_log_det_jacobian(free, free.shape.rank)
            gradients = tape.gradient(value, [*variables, z], unconnected_gradients="zero")
            return value, preconditioner.pull_back(Scipy.pack_tensors(gradients))

        return density

    def _choose_watched(self, rng: np.random.Generator) -> Array:
        """Return random points of the domain, at which to judge the mixing of the rate."""
        cells = self._model.integration_cells(self._model.pattern.measure, _MAX_WATCHED_CELLS)
        return cells.choose(_NUM_WATCHED_POINTS, rng)

    def _visitor(
        self, preconditioner: Preconditioner, watched: tf.Tensor
    ) -> Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor]]:
        """Return a function that moves the model to a state, and gives its draw and its rates."""
        model = self._model
        function = self._start.latent_function()
        variables = unconstrained_variables(model)

        @tf.function(autograph=False)
        def visit(y: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            z = preconditioner.assign(y)
            expansion = function.expansion()
            weights = expansion.from_standard(z)
            model.V.unconstrained_variable.assign(weights)
            mean, variance = marginals.by_contraction(expansion.given(weights), watched)
            return Scipy.pack_tensors(variables), model.likelihood.expected_rate(mean, variance)

        return visit


def _scattered_start(density: Density, size: int, rng: np.random.Generator) -> Array:
    """Return a standard normal state, drawn in towards the centre until clear of nodal lines."""
    start = rng.normal(size=size)
    at_centre, _ = density(tf.zeros(size, tf.float64))
    for _ in range(20):
        value, gradient = density(tf.constant(start))
        if value > at_centre - size - 10 and np.abs(gradient).max() < 20:
            break
        start *= 0.7
    return start
