"""The square-link Cox process, with its inducing variables and hyperparameters sampled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Parameter, set_trainable
from gpflow.base import MeanAndVariance
from gpflow.functions import MeanFunction
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Kernel
from gpflow.utilities import assert_params_false

from .._core.checks import Array, ArrayLike, as_floats
from .._core.graphs import Cache, no_autograph, restoring
from ..defaults.inducing import SparseLimits
from ..defaults.kernels import assign_pilot_values
from ..defaults.sparse_start import SparseSettings
from ..domains import Domain
from ..domains.exposure import Exposure
from ..parameters import ScaleTransform, add_priors, gamma_prior, named_parameters, retransform
from ..posteriors.sparse.function import Backend
from ..posteriors.sparse.gaussian import Posterior
from ..posteriors.sparse.prior_mean import is_zero
from ..samplers.chains import Chains, unconstrained_variables, whitened_variables
from ..samplers.sparse_hmc import SparseHMC
from ..samplers.sparse_rates import SampledRates
from .settings import CheckedProcess
from .vbpp import VBPP, VBPPState


class _InitialVBPP(VBPP):
    """The variational fit from which the chains start. It is small, so that a gradient is cheap."""

    _LIMITS = SparseLimits(max_features=51**2, max_dense_block=150)
    is_frozen = False

    def log_likelihood(self, conditional: Posterior) -> tf.Tensor:
        """Return the expected log-likelihood given the inducing variables, less any penalty."""
        return self._expected_log_likelihood(conditional, penalise=self.avoid_nodal_lines)

    def renew(self) -> None:
        if not self.is_frozen:
            super().renew()

    def restart(self) -> bool:
        return not self.is_frozen and super().restart()


@dataclass(eq=False)
class _Unlisted:
    """Keeps the variational parameters out of the parameters of the model that holds them."""

    model: _InitialVBPP


@dataclass(frozen=True, eq=False)
class VBPPMCState:
    """
    All that a `VBPPMC` holds, apart from the draws in `mcmc.chains`.

    :ivar start: the variational model, with which it shares all parameters but `V`.
    """

    start: VBPPState
    V: Parameter


class VBPPMC(CheckedProcess):
    """
    A Cox process with rate (f + β)², by the sparse MCMC of John and Hensman (2018, section 3.2).

    `fit` samples the whitened inducing variables `V`, the kernel's parameters and the offset.
    Those without a prior get a Gamma prior whose mean is a first estimate from the events. The
    predictions average over the draws. The arguments are those of `VBPP`, but inducing points are
    fixed, and the default resolution is lower. The trainable parameters of a `mean_function` are
    sampled too, and need priors of your own.

    >>> coal = gc.datasets.coal_mining()
    >>> model = gc.models.VBPPMC(coal.events, coal.domain)
    >>> gc.fit(model, seed=0).converged
    True
    >>> model.draws[".kernel.lengthscales"].shape
    (4, 400)
    """

    _components = CheckedProcess._components | {"inducing_variable"}

    def __init__(
        self,
        events: ArrayLike,
        domain: Domain,
        *,
        kernel: Kernel | None = None,
        mean_function: MeanFunction | None = None,
        num_frequencies: int | Sequence[int] | None = None,
        padding: float | Sequence[float] | None = None,
        grid_shape: int | Sequence[int] | None = None,
        inducing_variable: InducingVariables | ArrayLike | None = None,
        num_observations: int = 1,
        exposure: Exposure = None,
        avoid_nodal_lines: bool = True,
        backend: Backend = "auto",
    ) -> None:
        start = _InitialVBPP(
            events,
            domain,
            kernel=kernel,
            mean_function=mean_function,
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
        state = start.get_state()
        _prepare_for_sampling(start, state.function.settings)
        V = whitened_variables(start.latent_function().posterior().mean)
        self._assemble(VBPPMCState(state, V), start)

    def _assemble(self, state: VBPPMCState, start: _InitialVBPP | None = None) -> None:
        function = state.start.function
        start = start or _InitialVBPP.from_state(state.start)
        super().__init__(start.pattern, start.kernel, start.likelihood, start.mean_function)
        self._unlisted = _Unlisted(start)
        # The draws are relative to this basis, so TensorFlow's checkpoints have to hold it too.
        self._whitening = function.whitening
        self.inducing_variable = function.inducing_variable
        self.V = state.V
        self._traced = Cache[Callable[..., Any]]()
        self._samples = Chains.empty(self)

    def get_state(self) -> VBPPMCState:
        return VBPPMCState(self._start.get_state(), self.V)

    def _check_component(self, name: str, value: Any) -> Any:
        # The variational model evaluates the objective, so it checks and holds the component too.
        setattr(self._start, name, value)
        return getattr(self._start, name)

    def _follow_component(self, name: str) -> None:
        # The draws were those of another model.
        self._traced = Cache[Callable[..., Any]]()
        self._samples = Chains.empty(self)

    @property
    def _start(self) -> _InitialVBPP:
        return self._unlisted.model

    @no_autograph
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """
        Return the first term of John and Hensman (2018, eq. 10) at the current parameters:

            E[log p(events | f)] over p(f | V), less the penalty on nodal lines.

        That conditional is their eq. 11, and its integral of the rate is their eq. 12.
        """
        return self._start.log_likelihood(self.rate_posterior().conditional())

    @property
    def mcmc(self) -> SparseHMC[_InitialVBPP]:
        return SparseHMC(self, self._start, self._samples)

    @property
    def draws(self) -> dict[str, Array]:
        """The values [chains, samples, ...] of each trainable parameter, by its name in GPflow."""
        return self.mcmc.draws

    def assign_draws(self, states: Sequence[ArrayLike]) -> None:
        """
        Predict from the draws of a sampler of your own, in place of any others.

        :param states: for each of `trainable_parameters`, its unconstrained values [S, ...], as a
            chain on `gpflow.optimizers.SamplingHelper` gives them.
        """
        arrays = [as_floats(state, "states") for state in states]
        shapes = [tuple(variable.shape) for variable in self.trainable_variables]
        num_draws = len(np.atleast_1d(arrays[0])) if arrays else 0
        expected = [(num_draws, *shape) for shape in shapes]
        if not num_draws or [array.shape for array in arrays] != expected:
            raise ValueError(
                f"`states` has shapes {[list(array.shape) for array in arrays]}, but must hold an "
                "array for each of the model's trainable_parameters, with the draws first and "
                f"then the shapes {[list(shape) for shape in shapes]}."
            )
        if not all(np.isfinite(array).all() for array in arrays):
            raise ValueError("`states` has NaN or infinite values. Lower the sampler's step size.")

        sampled = dict(zip(map(id, self.trainable_variables), arrays, strict=True))
        columns = []
        for variable in unconstrained_variables(self):
            fixed = np.broadcast_to(variable, (num_draws, *variable.shape))
            columns.append(sampled.get(id(variable), fixed).reshape(1, num_draws, -1))
        self._samples.replace(np.concatenate(columns, axis=2))

    def rate_posterior(self) -> SampledRates:
        return SampledRates(self, self._start.latent_function(), self._samples, self._traced)

    def predict_f(
        self, Xnew: ArrayLike, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """
        Return the mean [N, 1] of f over the draws, and its variance [N, 1] or covariance [1, N, N].

        Without draws they are conditional on the current parameters, as in GPflow's MCMC models.
        """
        assert_params_false(self.predict_f, full_output_cov=full_output_cov)
        return self.rate_posterior().predict_f(Xnew, full_cov)


def _prepare_for_sampling(model: VBPP, settings: SparseSettings) -> None:
    """Fix the inducing points, and give β and each of the kernel's parameters a prior."""
    pilot = settings.pilot
    set_trainable(model.inducing_variable, False)
    offset = model.likelihood.offset
    if is_zero(model.mean_function):
        step = min(pilot.offset_error / pilot.offset, 0.5)
        model.likelihood.offset = retransform(offset, ScaleTransform(step, log=True))
    else:
        # Beside a mean function β may have either sign. This is as wide as the Gamma prior.
        offset.prior = tfp.distributions.Normal(offset.numpy(), np.float64(pilot.offset / 2))
    if not settings.has_user_kernel:
        for parameter in model.kernel.parameters:
            parameter.prior = None

    named = named_parameters(model)
    hyperparameters = {
        name: named[name] for name in named if not name.startswith((".q.", ".mean_function."))
    }
    with restoring(model.kernel.trainable_variables):
        assign_pilot_values(model.kernel, model.domain.bounds, pilot)
        add_priors(hyperparameters, gamma_prior)
