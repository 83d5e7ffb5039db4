"""The transforms and weak priors that keep a fit free of the user's units."""

from collections.abc import Callable, Mapping

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Module, Parameter
from gpflow.base import PriorOn, TensorType
from gpflow.utilities import parameter_dict

from ._core.checks import Array
from .domains import Box

# The standard deviation is then half the mean, and there is no mass near zero.
_GAMMA_SHAPE = 4.0


class ScaleTransform(tfp.bijectors.Bijector):
    """
    The transform y = step · x, or y = exp(step · x).

    With a step of about one standard error, an optimiser sees all parameters on the same scale.

    :param step: one number, or one for each entry of the parameter.
    :param log: whether the step is taken in the logarithm of y.
    """

    def __init__(self, step: float | Array, *, log: bool) -> None:
        step = np.asarray(step, np.float64)
        super().__init__(
            forward_min_event_ndims=0,
            parameters={"step": step, "log": log},
            name="exp" if log else "scale",
        )
        self.step = step
        self.log = log

    def times(self, factor: float | Array) -> "ScaleTransform":
        """Return the transform whose steps are longer by this factor."""
        return ScaleTransform(self.step * factor, log=self.log)

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        return tf.exp(x * self.step) if self.log else x * self.step

    def _inverse(self, y: tf.Tensor) -> tf.Tensor:
        return (tf.math.log(y) if self.log else y) / self.step

    def _forward_log_det_jacobian(self, x: tf.Tensor) -> tf.Tensor:
        return (x * self.step if self.log else tf.zeros_like(x)) + np.log(self.step)

    def forward(self, x: TensorType, name: str = "forward", **_: object) -> tf.Tensor:
        """Return y, without TFP's cache, which would take a quarter of the time of a small fit."""
        return self._forward(tf.convert_to_tensor(x, dtype_hint=tf.float64))


class BoxTransform(tfp.bijectors.Bijector):
    """
    A transform that keeps points in a box by a sine, which unlike a sigmoid can start on its edge.

    :param steps: on each axis, how far a unit step moves a point at the centre, [D].
    """

    def __init__(self, box: Box, steps: Array) -> None:
        parameters = {"box": box, "steps": tuple(steps)}
        super().__init__(forward_min_event_ndims=0, parameters=parameters, name="inside")
        self._box = box
        self._rate = 2 * steps / box.extent

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        points = self._box.lower + self._box.extent * (1 + tf.sin(self._rate * x)) / 2
        return tf.minimum(points, self._box.upper)

    def _inverse(self, y: tf.Tensor) -> tf.Tensor:
        return tf.asin(2 * (y - self._box.lower) / self._box.extent - 1) / self._rate

    def _forward_log_det_jacobian(self, x: tf.Tensor) -> tf.Tensor:
        return tf.math.log(tf.abs(tf.cos(self._rate * x)) * self._rate * self._box.extent / 2)


def named_parameters(module: Module) -> dict[str, Parameter]:
    """Return the parameters below a module, by the names that GPflow gives them."""
    named = parameter_dict(module).items()
    return {name: value for name, value in named if isinstance(value, Parameter)}


def retransform(parameter: Parameter, transform: tfp.bijectors.Bijector) -> Parameter:
    """Return a parameter with the same value, prior and trainability, under another transform."""
    return Parameter(
        parameter.numpy(), transform=transform, prior=parameter.prior, trainable=parameter.trainable
    )


def may_retransform(parameter: Parameter) -> bool:
    """Return whether a parameter's prior would mean the same under another transform."""
    return parameter.prior_on != PriorOn.UNCONSTRAINED


def replace_parameters(module: Module, replacement: Callable[[str, Parameter], Parameter]) -> None:
    """
    Replace every parameter below a module, in place. One that is shared stays shared.

    :param replacement: takes a parameter's attribute name and the parameter to the new one.
    """
    # The old parameters are held too, so that no new one can take the `id` of an old one.
    replaced: dict[int, tuple[Parameter, Parameter]] = {}
    for owner in (module, *module.submodules):
        for name, value in list(vars(owner).items()):
            if isinstance(value, Parameter):
                if id(value) not in replaced:
                    replaced[id(value)] = value, replacement(name, value)
                setattr(owner, name, replaced[id(value)][1])


def replace_softplus(
    module: Module,
    choose: Callable[[str, Parameter], ScaleTransform] = lambda *_: ScaleTransform(1.0, log=True),
    *,
    include_bounded: bool = False,
) -> None:
    """
    Replace GPflow's softplus, which has a scale of its own, by an exponential, in place.

    Other transforms, and parameters with a prior on the unconstrained value, are the user's choice.

    :param choose: takes a parameter's attribute name and the parameter to its new transform.
    :param include_bounded: also replace a softplus above a lower bound, and keep that bound.
    """
    bijectors = tfp.bijectors

    def replacement(name: str, parameter: Parameter) -> Parameter:
        transform = parameter.transform
        if not may_retransform(parameter):
            return parameter
        if isinstance(transform, bijectors.Softplus) and transform.low is None:
            return retransform(parameter, choose(name, parameter))
        parts = getattr(transform, "bijectors", [])
        if include_bounded and list(map(type, parts)) == [bijectors.Shift, bijectors.Softplus]:
            return retransform(parameter, bijectors.Chain([parts[0], choose(name, parameter)]))
        return parameter

    replace_parameters(module, replacement)


def weak_prior(mode: float | Array, log_sd: float = 1.5) -> tfp.distributions.Distribution:
    """Return a log-normal with this mode. By default it allows a factor of 20 either way."""
    return tfp.distributions.LogNormal(np.log(mode) + log_sd**2, np.float64(log_sd))


def gamma_prior(mean: Array) -> tfp.distributions.Gamma:
    """Return a Gamma prior with this mean, as in John and Hensman (2018), section 4.4."""
    return tfp.distributions.Gamma(np.float64(_GAMMA_SHAPE), _GAMMA_SHAPE / mean)


def log_normal_prior(median: Array) -> tfp.distributions.LogNormal:
    """Return a log-normal (Gunter 2017, section 2.3.1) that allows a factor of 7 either way."""
    return tfp.distributions.LogNormal(np.log(median), np.float64(1))


def add_priors(
    parameters: Mapping[str, Parameter], around: Callable[[Array], tfp.distributions.Distribution]
) -> None:
    """Give each trainable parameter that has no prior one `around` its current value."""
    for name, parameter in parameters.items():
        if parameter.prior is not None or not parameter.trainable:
            continue
        if not np.all(parameter.numpy() > 0):
            raise ValueError(
                f"The parameter {name} of `kernel` is not positive, so it cannot have the default "
                "prior. Set its `prior`, or fix it with gpflow.set_trainable."
            )
        parameter.prior = around(parameter.numpy())
