"""The evidence of a GPflow model, over the hyperparameters that have priors."""

import math
import warnings
from typing import Any, Literal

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
from gpflow.utilities import deepcopy, parameter_dict

from .._core.checks import Array
from .._core.graphs import releasing_graphs
from .._core.warnings import SolverWarning
from ..models import CoxProcess
from ..training.optimiser import Optimiser, run_rounds
from ._priors import Prior, Reweighted
from ._run import Run
from ._wsabi import Evidence, Job

_INNER_TOLERANCE, _INNER_ITERATIONS = 3e-3, 300
_RELEVANT = 4.0  # Standard deviations of the posterior.


def _is_on_free(parameter: Parameter) -> bool:
    return parameter.prior_on == PriorOn.UNCONSTRAINED


def _with_priors(model: Any) -> dict[str, Parameter]:
    """The trainable ones, each under the first of its names."""
    found: dict[int, tuple[str, Parameter]] = {}
    for name, value in parameter_dict(model).items():
        if isinstance(value, Parameter) and value.trainable and value.prior is not None:
            found.setdefault(id(value), (name, value))
    return dict(found.values())


def _block(name: str, parameter: Parameter) -> Reweighted:
    label = f"The parameter {name} of `model`"
    if _is_on_free(parameter):
        return Reweighted(parameter.prior, label, parameter.unconstrained_variable.shape)
    return Reweighted(parameter.prior, label, parameter.shape, parameter.transform)


class _Marginal:
    """
    A copy of a model as a function of its hyperparameters, with its inner fit redone at each call.

    :ivar troubles: the points whose value is in doubt, each with the reason.
    """

    def __init__(self, model: BayesianModel) -> None:
        self._model = model = deepcopy(model)
        self.parameters = _with_priors(model)
        self._held = [
            own.unconstrained_variable if _is_on_free(own) else own
            for own in self.parameters.values()
        ]
        for part in model.submodules:
            if isinstance(part, Kernel | Likelihood | Function | InducingVariables):
                set_trainable(part, False)
        set_trainable(list(self.parameters.values()), False)
        self._objective = tf.function(model.maximum_log_likelihood_objective, autograph=False)
        has_rounds = isinstance(model, CoxProcess) and model.trainable_variables
        self._optimiser = Optimiser(model) if has_rounds else Scipy()
        self._best, self._state = -math.inf, self._snapshot()
        self._start_at = tf.function(self._assign, autograph=False)
        self.troubles: list[tuple[Array, str]] = []

    def names(self) -> list[str]:
        return [
            name + (str(list(index)) if index else "")
            for name, own in zip(self.parameters, self._held, strict=True)
            for index in np.ndindex(*own.shape)
        ]

    def current(self) -> Array:
        return np.concatenate([np.ravel(own) for own in self._held])

    def _snapshot(self) -> list[tf.Tensor]:
        return [tf.identity(variable) for variable in self._model.variables]

    def _assign(self, x: tf.Tensor, state: list[tf.Tensor]) -> None:
        Scipy.assign_tensors(self._model.variables, state)
        pairs = zip(self.parameters.values(), Scipy.unpack_tensors(self._held, x), strict=True)
        for own, values in pairs:
            free = values if _is_on_free(own) else own.bijector.inverse(values)
            own.unconstrained_variable.assign(free)

    def _refit(self) -> str:
        """Say what went wrong, if anything did."""
        model = self._model
        if not model.trainable_variables:
            return ""
        if not isinstance(self._optimiser, Optimiser):
            result = self._optimiser.minimize(model.training_loss, model.trainable_variables)
            return "" if result.success else "The inner fit did not converge."
        model.renew()
        ending = run_rounds(
            model, self._optimiser, [], _INNER_ITERATIONS, _INNER_TOLERANCE, lambda _: None
        )
        return "" if ending.converged else "The inner fit did not converge."

    def __call__(self, x: Array) -> float:
        # The best state so far is a better start than the last, which may be far off.
        self._start_at(tf.constant(x), self._state)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SolverWarning)
                trouble = self._refit()
                value = float(self._objective())
        except (tf.errors.InvalidArgumentError, FloatingPointError, np.linalg.LinAlgError):
            value = math.nan
        if not value < math.inf:
            value, trouble = -math.inf, "The model could not be evaluated, and was taken as 0."
        elif isinstance(self._model, CoxProcess):
            trouble = trouble or self._model.solver_failure()
        if trouble:
            self.troubles.append((x, trouble))
        elif value > self._best:
            self._best, self._state = value, self._snapshot()
        return value

    def doubt(self, run: Run) -> str:
        """The first trouble at a point that the posterior reaches."""
        for point, trouble in self.troubles:
            distance = np.linalg.norm(run.surrogate.frame.inward(run.prior.inward(point)))
            if distance < _RELEVANT:
                place = dict(zip(self.names(), point.tolist(), strict=True))
                return (
                    f"The evidence is in doubt at {place}, within the posterior. {trouble} Narrow "
                    "the priors to values at which the model can be fitted."
                )
        return ""


def _check_model(model: Any) -> None:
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


def evidence(
    model: BayesianModel,
    *,
    method: Literal["L", "M"] = "M",
    max_evaluations: int = 500,
    tolerance: float | None = 0.05,
    seed: Any = 0,
    progress: bool | None = None,
) -> Evidence:
    """
    The marginal likelihood of a model, integrated over the trainable parameters that have priors.

    The other hyperparameters keep their values, so fit the model first. A variational posterior or
    a Laplace mode is found again at each point. The work is done on a copy of the model.

    :param model: a GPflow model that holds its data. The other arguments are those of `wsabi`.
    """
    _check_model(model)
    marginal = _Marginal(model)
    prior = Prior([_block(name, own) for name, own in marginal.parameters.items()])
    starts = prior.inward(marginal.current()[None])
    starts = starts[np.isfinite(starts).all(axis=1)]
    job = Job(marginal, prior, starts, marginal.names(), method, True, seed, marginal.doubt)
    with releasing_graphs():
        return job.go(max_evaluations, tolerance, progress)
