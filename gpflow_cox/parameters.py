"""The transforms and weak priors that keep a fit free of the user's units."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Module, Parameter
from gpflow.base import PriorOn
from gpflow.utilities import parameter_dict

from ._core.checks import Array
from .domains import Box


class ScaleTransform(tfp.bijectors.Bijector):
    """y = step · x, or its exponential, with one step or one for each entry."""

    def __init__(self, step: Any, *, log: bool) -> None:
        step, name = np.asarray(step, np.float64), "exp" if log else "scale"
        super().__init__(
            forward_min_event_ndims=0, parameters={"step": step, "log": log}, name=name
        )
        self.step, self.log = step, log

    def times(self, factor: Any) -> "ScaleTransform":
        """The same with longer steps."""
        return ScaleTransform(self.step * factor, log=self.log)

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        return tf.exp(x * self.step) if self.log else x * self.step

    def _inverse(self, y: tf.Tensor) -> tf.Tensor:
        return (tf.math.log(y) if self.log else y) / self.step

    def _forward_log_det_jacobian(self, x: tf.Tensor) -> tf.Tensor:
        return (x * self.step if self.log else tf.zeros_like(x)) + np.log(self.step)

    def forward(self, x: Any, name: str = "forward", **_: Any) -> tf.Tensor:
        # TFP's cache of results would take a quarter of the time of a small fit.
        return self._forward(tf.convert_to_tensor(x, dtype_hint=tf.float64))


def weak_prior(mode: float | Array, log_sd: float = 1.5) -> tfp.distributions.Distribution:
    """Return a log-normal with this mode. By default it allows a factor of 20 either way."""
    return tfp.distributions.LogNormal(np.log(mode) + log_sd**2, np.float64(log_sd))


def retransform(parameter: Parameter, transform: tfp.bijectors.Bijector) -> Parameter:
    """The same value, prior and trainability under another transform."""
    return Parameter(
        parameter.numpy(), transform=transform, prior=parameter.prior, trainable=parameter.trainable
    )


def may_retransform(parameter: Parameter) -> bool:
    """Whether it has no prior that depends on its transform."""
    return parameter.prior_on != PriorOn.UNCONSTRAINED


def has_stock_transform(parameter: Parameter) -> bool:
    """Whether it has GPflow's plain softplus, and no prior that depends on that."""
    transform = parameter.transform
    stock = isinstance(transform, tfp.bijectors.Softplus) and transform.low is None
    return stock and may_retransform(parameter)


def replace_parameters(module: Module, replacement: Callable[[str, Parameter], Parameter]) -> None:
    """Replace every parameter below `module`. One that is shared stays shared."""
    done: dict[int, tuple[Parameter, Parameter]] = {}
    for owner in (module, *module.submodules):
        for name, value in list(vars(owner).items()):
            if isinstance(value, Parameter):
                if id(value) not in done:
                    done[id(value)] = value, replacement(name, value)
                setattr(owner, name, done[id(value)][1])


class BoxTransform(tfp.bijectors.Bijector):
    """
    Keeps points in a box by a sine, which unlike a sigmoid can start on the boundary.

    :param steps: on each axis, how far a unit step moves a point at the centre, [D].
    """

    def __init__(self, box: Box, steps: Array) -> None:
        parameters = {"box": box, "steps": tuple(steps)}
        super().__init__(forward_min_event_ndims=0, parameters=parameters, name="inside")
        self._box, self._rate = box, 2 * steps / box.extent

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        points = self._box.lower + self._box.extent * (1 + tf.sin(self._rate * x)) / 2
        return tf.minimum(points, self._box.upper)

    def _inverse(self, y: tf.Tensor) -> tf.Tensor:
        return tf.asin(2 * (y - self._box.lower) / self._box.extent - 1) / self._rate

    def _forward_log_det_jacobian(self, x: tf.Tensor) -> tf.Tensor:
        return tf.math.log(tf.abs(tf.cos(self._rate * x)) * self._rate * self._box.extent / 2)


SHAPE = 4.0  # The standard deviation is half the mean, and there is no mass near zero.


def gamma(mean: Array) -> tfp.distributions.Gamma:
    """That of John and Hensman, section 4.4."""
    return tfp.distributions.Gamma(np.float64(SHAPE), SHAPE / mean)


def log_normal(median: Array) -> tfp.distributions.LogNormal:
    """That of Gunter, section 2.3.1. It allows a factor of 7 either way."""
    return tfp.distributions.LogNormal(np.log(median), np.float64(1))


def add_priors(parameters: Mapping[str, Parameter], around: Callable[[Array], Any]) -> None:
    """Give each trainable parameter without a prior one `around` its current value."""
    for name, parameter in parameters.items():
        if parameter.prior is not None or not parameter.trainable:
            continue
        if not np.all(parameter.numpy() > 0):
            raise ValueError(
                f"The parameter {name} of `kernel` is not positive, so it cannot have the default "
                "prior. Set its `prior`, or fix it with gpflow.set_trainable."
            )
        parameter.prior = around(parameter.numpy())


def named_parameters(module: Module) -> dict[str, Parameter]:
    """Return the parameters below a module, by the names that GPflow gives them."""
    named = parameter_dict(module).items()
    return {name: value for name, value in named if isinstance(value, Parameter)}
