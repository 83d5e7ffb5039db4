"""Transforms that make a fit free of the user's units."""

import math
from collections.abc import Callable

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Module, Parameter
from gpflow.base import PriorOn

from .._checks import Array
from ..domains import Box
from ..parameters import Steps
from ._pilot import Pilot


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


def use_log_scale(kernel: Module, domain: Box, pilot: Pilot) -> None:
    """
    Replace GPflow's softplus, which has a scale of its own, by exp(step · x), in place.

    The step is about one standard error.
    Other transforms, and parameters with a prior on the unconstrained value, are the user's choice.
    """

    def replacement(name: str, parameter: Parameter) -> Parameter:
        if not has_stock_transform(parameter):
            return parameter
        step = pilot.degrees_of_freedom**-0.5
        if name == "period":
            # Its error adds up over all the cycles in the domain.
            cycles = max(domain.extent.max() / np.min(parameter), 1)
            step = 1 / (2 * math.pi * cycles * math.sqrt(pilot.num_events))
        return retransform(parameter, Steps(step, log=True))

    replace_parameters(kernel, replacement)


class Inside(tfp.bijectors.Bijector):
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
