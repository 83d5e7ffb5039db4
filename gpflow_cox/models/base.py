"""The base of every model, and the interface through which the rest of the package uses one."""

import abc
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar, cast

import numpy as np
import tensorflow as tf
from gpflow import default_float
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood
from gpflow.models import GPModel
from gpflow.models.training_mixins import InternalDataTrainingLossMixin

from .._core.checks import Array, ArrayLike
from .._core.graphs import no_autograph
from .._core.workers import ALONE
from ..domains.cells import Cells
from ..domains.measure import Measure
from ..patterns.pattern import PointPattern
from ..posteriors.base import DrawBatches, RatePosterior
from ..posteriors.laplace.fisher import Curvature
from ..samplers.chains import ChainLengths, Chains, Progress
from ..samplers.diagnostics import ChainDiagnostics
from ._old_names import KnowsOldNames

_Model = TypeVar("_Model", bound="CoxProcess")

# A fit can stop several tolerances short of its optimum. This keeps that under one nat.
_MAX_TOLERANCE = 0.1


def require_float64() -> None:
    """Refuse to build a model in single precision."""
    if default_float() != np.float64:
        raise TypeError(
            f"GPflow's default float is {np.dtype(default_float()).name}, but this model needs "
            "float64. Single precision cannot resolve coordinates such as UTM metres or Unix "
            "seconds, nor a posterior variance that is a small difference of large terms. Call "
            "gpflow.config.set_default_float(np.float64) first; the events may be of any type."
        )


class MCMC(Protocol):
    """
    The Markov chains of a sampled model, as `fit` runs them.

    :ivar chains: the stored draws, which saving reads and writes by name.
    """

    chains: Chains

    @property
    def draws(self) -> dict[str, Array]:
        """The values [chains, samples, ...] of each trainable parameter, by its name in GPflow."""

    def initial_model(self) -> "CoxProcess | None":
        """Return the model to optimise before the chains start, if there is one."""

    def check(self, num_draws: int) -> None:
        """Raise an error if the model cannot be sampled, or so many draws would not fit."""

    def run(
        self,
        lengths: ChainLengths,
        rng: np.random.Generator,
        report: Callable[[], None],
        progress: Progress,
    ) -> ChainDiagnostics:
        """
        Run the chains and store their draws, even if interrupted. Return how well they mixed.

        :param report: is called after each iteration.
        :param progress: where the chains stand. It is kept up to date, for checkpoints.
        """

    def store(self, progress: Progress) -> None:
        """Give the model the draws made so far, unless they are too few to be judged."""


@dataclass(frozen=True, eq=False)
class ModelState:
    """The arguments of `CoxProcess`, which are the state of a model that defines no other."""

    pattern: PointPattern
    kernel: Kernel
    likelihood: Likelihood | None
    mean_function: MeanFunction | None
    num_latent_gps: int


class CoxProcess(GPModel, KnowsOldNames, InternalDataTrainingLossMixin, RatePosterior):
    """
    The base of the models: a GPflow model that holds its data, and a posterior over their rate.

    A subclass defines GPflow's `maximum_log_likelihood_objective` and `predict_f`, and
    `rate_posterior`, to which all predictions of the rate are forwarded. docs/development.md walks
    through an example. `KnowsOldNames` lets TensorFlow's checkpoints of earlier releases restore.

    :param pattern: the checked data. The other arguments are those of GPflow's `GPModel`.
    :ivar num_data: the number of events, or of other observations.
    :ivar notes: sentences on what the model made of its data. `fit` passes them on.
    :ivar objective_name: the method whose value `fit` logs.
    :ivar uses_fisher_scoring: whether `fit` steps by `curvature` in place of L-BFGS.
    :ivar workers: the devices and processes that share the events.
    """

    notes: tuple[str, ...] = ()
    objective_name = "maximum_log_likelihood_objective"
    uses_fisher_scoring = False
    workers = ALONE

    def __init__(
        self,
        pattern: PointPattern,
        kernel: Kernel,
        likelihood: Likelihood | None,
        mean_function: MeanFunction | None = None,
        num_latent_gps: int = 1,
    ) -> None:
        require_float64()
        # STVB, LPPA and MCPM compute their `likelihood` from the posterior, and pass None.
        super().__init__(kernel, cast(Likelihood, likelihood), mean_function, num_latent_gps)
        self.pattern = pattern
        self.num_data: float = pattern.num_events

    @abc.abstractmethod
    def rate_posterior(self) -> RatePosterior:
        """Return the posterior over the rate, as a view that reads the current parameters."""

    # What saving uses.

    def get_state(self) -> Any:
        """Return all that `from_state` needs, with every default resolved. Nothing is copied."""
        # A `likelihood` that is computed is no attribute, and so no part of the state.
        likelihood = vars(self).get("likelihood")
        return ModelState(
            self.pattern, self.kernel, likelihood, self.mean_function, self.num_latent_gps
        )

    @classmethod
    def from_state(cls: type[_Model], state: Any) -> _Model:
        """Return the model that holds a state. No default is chosen again."""
        model = cls.__new__(cls)
        model._assemble(state)
        return model

    def _assemble(self, state: Any) -> None:
        """Take on a state. Loading calls this, as do our models' constructors."""
        CoxProcess.__init__(self, **vars(state))

    # What fitting uses.

    @property
    def trainable_variables(self) -> tuple[tf.Variable, ...]:
        """The variables of the trainable parameters, without those that `renew` maintains."""
        return tuple(parameter.unconstrained_variable for parameter in self.trainable_parameters)

    @property
    def mcmc(self) -> MCMC | None:
        """The model's Markov chains, or None if it is only optimised."""
        return None

    @property
    def has_rate(self) -> bool:
        """Whether the likelihood is one of events, so that there is a rate to predict."""
        return True

    def renew(self) -> None:
        """
        Bring up to date what the model holds fixed while an optimiser runs.

        `fit` calls this between rounds. Call it yourself, eagerly, between runs of an optimiser
        of your own, and start that optimiser afresh. Nothing needs to be traced again.
        """

    def curvature(self) -> Curvature | None:
        """Return an approximate Hessian of the training loss, if the model knows one."""
        return None

    def restart(self) -> bool:
        """Move to another start if the fit looks stuck in a poor optimum. Return whether it did."""
        return False

    def default_tolerance(self) -> float:
        """Return the change of the loss, in nats, that `fit` takes for none."""
        return min(max(1e-5 * self.num_data, 1e-4), _MAX_TOLERANCE)

    def loss_error(self) -> float:
        """Return the standard error of the training loss, which is 0 unless that is estimated."""
        return 0.0

    def solver_failure(self) -> str:
        """Return what went wrong within the latest evaluation of the loss, or an empty text."""
        return ""

    def diagnose(self) -> list[str]:
        """Return the reasons to distrust the fit, each with its cure. `fit` warns of them."""
        return []

    def located_events(self) -> Iterable[Array]:
        """Return the events in chunks [n, D] as the model places them, which may spread ties."""
        return [self.pattern.events]

    # The predictions, which `RatePosterior` documents.

    @no_autograph
    def predict_intensity(self, X: ArrayLike) -> tf.Tensor:
        return self.rate_posterior().predict_intensity(X)

    @no_autograph
    def predict_intensity_quantiles(self, X: ArrayLike, q: ArrayLike) -> tf.Tensor:
        return self.rate_posterior().predict_intensity_quantiles(X, q)

    def probability_above(self, X: Array | tf.Tensor, threshold: Array) -> tf.Tensor:
        return self.rate_posterior().probability_above(X, threshold)

    def integrate(self, measure: Measure) -> tf.Tensor:
        return self.rate_posterior().integrate(measure)

    def rate_resolution(self) -> Array:
        return self.rate_posterior().rate_resolution()

    def integration_cells(self, measure: Measure, max_cells: int, fineness: float = 1.0) -> Cells:
        return self.rate_posterior().integration_cells(measure, max_cells, fineness)

    def subdivide(self, cells: Cells, max_cells: int) -> Cells:
        return self.rate_posterior().subdivide(cells, max_cells)

    def intensity_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        return self.rate_posterior().intensity_draws(point_sets, num_samples, rng)

    def predictive_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        return self.rate_posterior().predictive_draws(point_sets, num_samples, rng)

    def expected_likelihood_terms(
        self, held_out: PointPattern, *, collapsed: bool
    ) -> tuple[tf.Tensor, tf.Tensor]:
        return self.rate_posterior().expected_likelihood_terms(held_out, collapsed=collapsed)


def refuse_likelihood(model: CoxProcess, likelihood: Likelihood | None) -> None:
    """Be the setter of a `likelihood` that is computed. It accepts only the constructor's None."""
    if likelihood is not None:
        raise AttributeError(
            f"The `likelihood` of {type(model).__name__} is computed from its posterior, so it "
            "cannot be set. Change the model's own parameters instead."
        )
