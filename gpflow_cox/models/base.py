"""The base of the models: what `fit` needs of them."""

from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import default_float
from gpflow.models import GPModel
from gpflow.models.training_mixins import InternalDataTrainingLossMixin

from .._core.graphs import no_autograph
from .._core.workers import ALONE
from ..posteriors.laplace.fisher import Curvature
from .rate_posterior import RatePosterior


def require_float64() -> None:
    """Refuse to build a model in single precision."""
    if default_float() != np.float64:
        raise TypeError(
            f"GPflow's default float is {np.dtype(default_float()).name}, but this model needs "
            "float64. Single precision cannot resolve coordinates such as UTM metres or Unix "
            "seconds, nor a posterior variance that is a small difference of large terms. Call "
            "gpflow.config.set_default_float(np.float64) first; the events may be of any type."
        )


class CoxProcess(GPModel, InternalDataTrainingLossMixin, RatePosterior):
    """Base of the models: a GPflow model that holds its data, and a posterior over their rate."""

    _OBJECTIVE = "elbo"  # The method whose value `fit` logs.
    _workers = ALONE
    _fits_by_scoring = False  # If true, `fit` steps by `_curvature` in place of L-BFGS.
    notes: tuple[str, ...] = ()  # What the model made of its data. `fit` passes these on.

    @property
    def trainable_variables(self) -> tuple[tf.Variable, ...]:
        """Those of the parameters. What `renew` maintains stays out, even after `set_trainable`."""
        return tuple(parameter.unconstrained_variable for parameter in self.trainable_parameters)

    def renew(self) -> None:
        """
        Bring up to date what the model holds fixed while an optimiser runs.

        `fit` calls this between rounds. Call it yourself, eagerly, between runs of an optimiser
        of your own, and start that optimiser afresh. Nothing needs to be traced again.
        """

    def _curvature(self) -> Curvature | None:
        """That at the current parameters, if the model knows better than the identity."""
        return None

    def _second_start(self) -> bool:
        """If the fit looks stuck in a poor optimum, move to another start and return True."""
        return False

    def _size_of_data(self) -> float:
        """The number of events, or of other observations."""
        return len(self.events) + self._num_elsewhere

    def _default_tolerance(self) -> float:
        """Return the change of the loss, in nats, that `fit` takes for none."""
        return max(1e-5 * self._size_of_data(), 1e-4)

    def _has_rate(self) -> bool:
        """False if the likelihood is of something other than events."""
        return True

    def _unsolved(self) -> str:
        """What went wrong within the latest evaluation of the loss, if anything did."""
        return ""

    def diagnose(self) -> list[str]:
        """Reasons to distrust the current fit, each with its cure. `fit` warns of them."""
        return []


class Batched(CoxProcess):
    """A model whose objective can be estimated from a `batch`, as its `elbo` describes."""

    @no_autograph
    def training_loss(self, batch: Any = None) -> tf.Tensor:
        """Minus the sum of the objective and the log priors, on all the data or a `batch`."""
        return self._training_loss(batch)
