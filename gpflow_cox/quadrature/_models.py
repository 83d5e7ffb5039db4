"""The evidence of a GPflow model, over the hyperparameters that have priors."""

import math
import warnings
from typing import Literal

import numpy as np
import tensorflow as tf
from gpflow import Parameter, set_trainable
from gpflow.base import PriorOn
from gpflow.functions import Function
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood
from gpflow.models import GPMC, SGPMC, BayesianModel
from gpflow.models.training_mixins import InternalDataTrainingLossMixin
from gpflow.optimizers import Scipy
from gpflow.utilities import deepcopy

from .._core.checks import Array, Seed
from .._core.graphs import releasing_graphs
from .._core.warnings import SolverWarning
from ..models import CoxProcess
from ..parameters import named_parameters
from ..training.optimiser import Optimiser, run_rounds
from ._active_sampling import ActiveSampler
from ._coordinates import Prior, ReweightedBlock
from ._densities import density_of_tfp
from ._wsabi import Evidence, Integration

# These are for the inner fit at each point.
_INNER_TOLERANCE = 3e-3
_MAX_INNER_ITERATIONS = 300
# A failure matters within so many standard deviations of the posterior's mean.
_MAX_FAILURE_DISTANCE = 4.0


def evidence(
    model: BayesianModel,
    *,
    method: Literal["L", "M"] = "M",
    max_evaluations: int = 500,
    tolerance: float | None = 0.05,
    seed: Seed = 0,
    progress: bool | None = None,
) -> Evidence:
    """
    Return a model's marginal likelihood, integrated over the trainable parameters that have priors.

    The other hyperparameters keep their values, so fit the model first. A variational posterior or
    a Laplace mode is found again at each point. The work is done on a copy of the model.

    >>> import gpflow
    >>> import tensorflow_probability as tfp
    >>> X = np.linspace(0, 5, 8)[:, None]
    >>> model = gpflow.models.GPR((X, np.sin(X)), gpflow.kernels.RBF(), noise_variance=0.1)
    >>> model.kernel.lengthscales.prior = tfp.distributions.LogNormal(np.float64(0), 0.5)
    >>> result = gc.quadrature.evidence(model, progress=False)
    >>> result.names, round(result.log_evidence, 1)
    (('.kernel.lengthscales',), -5.9)

    :param model: a GPflow model that holds its data. The other arguments are those of `wsabi`.
    """
    _check_model(model)
    marginal = _MarginalLikelihood(model)
    prior = Prior(
        [_prior_block(name, parameter) for name, parameter in marginal.parameters.items()]
    )
    starts = prior.whiten(marginal.current_point()[None])
    starts = starts[np.isfinite(starts).all(axis=1)]
    integration = Integration(
        marginal, prior, starts, marginal.names(), method, seed, diagnose=marginal.diagnose
    )
    with releasing_graphs():
        return integration.run(max_evaluations, tolerance, progress)


def _check_model(model: tf.Module) -> None:
    """Refuse a model that has no evidence to be found here."""
    is_sampled = isinstance(model, CoxProcess) and model.mcmc is not None
    if is_sampled or isinstance(model, GPMC | SGPMC):
        raise TypeError(
            f"`model` is a {type(model).__name__}, which is sampled and has no marginal likelihood "
            "to integrate. Use its variational twin: VBPP, STVB or VGP."
        )
    if not isinstance(model, BayesianModel) or not isinstance(model, InternalDataTrainingLossMixin):
        raise TypeError(
            f"`model` must be a GPflow model that holds its data, such as GPR, VGP or one of "
            f"gpflow_cox.models, not {type(model).__name__}. For anything else write its "
            "log-likelihood as a function, and use gpflow_cox.quadrature.wsabi."
        )
    if isinstance(model, CoxProcess) and model.pattern.num_remote_events:
        raise ValueError(
            "`model` holds only one worker's share of its events, and the evidence is found in "
            "one process. Build it there from all of them."
        )
    if not _with_priors(model):
        raise ValueError(
            "No trainable parameter of `model` has a prior, so there is nothing to integrate over. "
            "Set one, as in model.kernel.variance.prior = tfp.distributions.LogNormal(np.float64(0"
            "), np.float64(1))."
        )


def _with_priors(model: tf.Module) -> dict[str, Parameter]:
    """
    Return the trainable parameters that have priors, each under the first of its names.

    They are in GPflow's order, which becomes that of the integral's axes.
    """
    found: dict[int, tuple[str, Parameter]] = {}
    for name, parameter in named_parameters(model).items():
        if parameter.trainable and parameter.prior is not None:
            found.setdefault(id(parameter), (name, parameter))
    return dict(found.values())


def _has_unconstrained_prior(parameter: Parameter) -> bool:
    return parameter.prior_on == PriorOn.UNCONSTRAINED


def _prior_block(name: str, parameter: Parameter) -> ReweightedBlock:
    """Return a parameter's prior, within the range of its transform if that applies."""
    label = f"The parameter {name} of `model`"
    if _has_unconstrained_prior(parameter):
        density = density_of_tfp(parameter.prior, label, parameter.unconstrained_variable.shape)
    else:
        density = density_of_tfp(parameter.prior, label, parameter.shape, parameter.transform)
    return ReweightedBlock(density, label)


class _MarginalLikelihood:
    """
    A copy of a model as a function of its hyperparameters, with its inner fit redone at each call.

    :ivar parameters: the hyperparameters, by name.
    """

    def __init__(self, model: BayesianModel) -> None:
        self._model = model = deepcopy(model)
        self.parameters = _with_priors(model)
        # A point is made of these: the values on which the priors are.
        self._coordinates = [
            parameter.unconstrained_variable if _has_unconstrained_prior(parameter) else parameter
            for parameter in self.parameters.values()
        ]
        # Whatever stays trainable belongs to the inner fit.
        for module in model.submodules:
            if isinstance(module, Kernel | Likelihood | Function | InducingVariables):
                set_trainable(module, False)
        set_trainable(list(self.parameters.values()), False)
        self._objective = tf.function(model.maximum_log_likelihood_objective, autograph=False)
        has_rounds = isinstance(model, CoxProcess) and model.trainable_variables
        self._optimiser = Optimiser(model) if has_rounds else Scipy()
        self._compiled_assign = tf.function(self._assign, autograph=False)
        self._best_value = -math.inf
        self._best_state = self._copy_state()
        # The points whose value is in doubt, each with the reason.
        self._failures: list[tuple[Array, str]] = []

    def names(self) -> list[str]:
        """Return the name of each of the D axes."""
        return [
            f"{name}{list(index)}" if index else name
            for name, values in zip(self.parameters, self._coordinates, strict=True)
            for index in np.ndindex(*values.shape)
        ]

    def current_point(self) -> Array:
        """Return the hyperparameters' values, [D]."""
        return np.concatenate([np.ravel(values) for values in self._coordinates])

    def __call__(self, point: Array) -> float:
        """Return the model's objective at a point [D], or −inf if it cannot be evaluated."""
        # The best state so far is a better start than the last, which may be far off.
        self._compiled_assign(tf.constant(point), self._best_state)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SolverWarning)
                failure = "" if self._refit() else "The inner fit did not converge."
                value = float(self._objective())
        except (tf.errors.InvalidArgumentError, FloatingPointError, np.linalg.LinAlgError):
            value = math.nan
        if not value < math.inf:
            value = -math.inf
            failure = "The model could not be evaluated, and was taken as 0."
        elif isinstance(self._model, CoxProcess):
            failure = failure or self._model.solver_failure()
        if failure:
            self._failures.append((point, failure))
        elif value > self._best_value:
            self._best_state = self._copy_state()
            self._best_value = value
        return value

    def diagnose(self, sampler: ActiveSampler) -> str:
        """Return a message on the first failure at a point that the posterior reaches, if any."""
        for point, failure in self._failures:
            distance = np.linalg.norm(sampler.surrogate.frame.whiten(sampler.prior.whiten(point)))
            if distance < _MAX_FAILURE_DISTANCE:
                place = dict(zip(self.names(), point.tolist(), strict=True))
                return (
                    f"The evidence is in doubt at {place}, within the posterior. {failure} Narrow "
                    "the priors to values at which the model can be fitted."
                )
        return ""

    def _copy_state(self) -> list[tf.Tensor]:
        return [tf.identity(variable) for variable in self._model.variables]

    def _assign(self, point: tf.Tensor, state: list[tf.Tensor]) -> None:
        """Give all the model's variables a state, and then the hyperparameters a point."""
        Scipy.assign_tensors(self._model.variables, state)
        unpacked = Scipy.unpack_tensors(self._coordinates, point)
        for parameter, values in zip(self.parameters.values(), unpacked, strict=True):
            if not _has_unconstrained_prior(parameter):
                values = parameter.bijector.inverse(values)
            parameter.unconstrained_variable.assign(values)

    def _refit(self) -> bool:
        """Fit whatever is still trainable, and return whether that converged."""
        model = self._model
        if not model.trainable_variables:
            return True
        if not isinstance(self._optimiser, Optimiser):
            return self._optimiser.minimize(model.training_loss, model.trainable_variables).success
        model.renew()
        result = run_rounds(
            model, self._optimiser, [], _MAX_INNER_ITERATIONS, _INNER_TOLERANCE, lambda _: None
        )
        return result.converged
