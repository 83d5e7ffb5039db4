"""The interface that every model answers."""

import abc
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import default_float
from gpflow.models import GPModel
from gpflow.models.training_mixins import InternalDataTrainingLossMixin

from .._checks import Array, as_points
from ..domains import Box


def require_float64() -> None:
    """Refuse to build a model in single precision."""
    if default_float() != np.float64:
        raise TypeError(
            f"GPflow's default float is {np.dtype(default_float()).name}, but this model needs "
            "float64. Single precision cannot resolve coordinates such as UTM metres or Unix "
            "seconds, nor a posterior variance that is a small difference of large terms. Call "
            "gpflow.config.set_default_float(np.float64) first; the events may be of any type."
        )


def as_box(value: Any, name: str) -> Box:
    """`value`, checked to be a box."""
    if not isinstance(value, Box):
        raise TypeError(
            f"`{name}` must be a gpflow_cox.Box, as in Box([0, 0], [1000, 500]), not "
            f"{type(value).__name__}."
        )
    return value


class CoxProcess(GPModel, InternalDataTrainingLossMixin):
    """
    Base of the models. Rates are events per unit volume per observation, in the units of the
    coordinates, and P is the number of event types.

    :ivar events: the events [N, D], pooled over the observations.
    :ivar domain: the window in which they were observed.
    :ivar num_observations: how many times the window was observed.
    """

    events: Array
    domain: Box
    num_observations: int

    @property
    def trainable_variables(self) -> tuple[tf.Variable, ...]:
        """Those of the parameters. What `renew` maintains stays out, even after `set_trainable`."""
        return tuple(parameter.unconstrained_variable for parameter in self.trainable_parameters)

    @abc.abstractmethod
    def predict_intensity(self, X: Any) -> tf.Tensor:
        """The posterior mean of the rate at `X` [N, D], as [N, P]."""

    @abc.abstractmethod
    def predict_intensity_quantiles(self, X: Any, q: Any) -> tf.Tensor:
        """The posterior quantiles of the rate at `X`, for Q probabilities `q`, as [Q, N, P]."""

    @abc.abstractmethod
    def expected_count(self, region: Box | None = None) -> tf.Tensor:
        """The expected number of events in one observation of `region` or the domain, [P]."""

    def renew(self) -> None:
        """
        Bring up to date what the model holds fixed while an optimiser runs.

        `fit` calls this between rounds. Call it yourself, eagerly, between runs of an optimiser
        of your own, and start that optimiser afresh. Nothing needs to be traced again.
        """

    def _second_start(self) -> bool:
        """If the fit looks stuck in a poor optimum, move to another start and return True."""
        return False

    def diagnose(self) -> list[str]:
        """Reasons to distrust the current fit, each with its cure. `fit` warns of them."""
        return []

    def _as_locations(self, X: Any, name: str) -> Any:
        """Checked locations [N, D]. A tensor stays one, so that gradients and tracing pass."""
        if not tf.is_tensor(X):
            return as_points(X, self.domain.dim, name)
        X = tf.convert_to_tensor(X)
        if tf.executing_eagerly():
            as_points(X, self.domain.dim, name)
        if X.shape.rank == 1 and (self.domain.dim == 1 or X.shape[0] == 0):
            X = tf.reshape(X, [-1, self.domain.dim])
        return tf.ensure_shape(tf.cast(X, tf.float64), [None, self.domain.dim])
