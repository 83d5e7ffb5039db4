"""The draws of a sampled model, and averages over them."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import Parameter
from gpflow.optimizers import Scipy

from .._core.checks import Array
from .._core.graphs import restoring


class Draws:
    """
    A view of draws, which evaluates a model at each by assigning to its parameters.

    :param chains: [chains, samples, size], the parameters' unconstrained values side by side.
    :ivar states: the draws [S, size] or, while there are none, the current values alone.
    """

    def __init__(self, parameters: Sequence[Parameter], chains: Array) -> None:
        self._parameters, self._chains = parameters, chains
        self._variables = [parameter.unconstrained_variable for parameter in parameters]
        current = Scipy.pack_tensors(self._variables).numpy()
        self.states = chains.reshape(-1, len(current)) if chains.size else current[None]

    def free(self, parameter: Parameter) -> Array:
        """Its columns of `states`."""
        index = [other is parameter for other in self._parameters].index(True)
        ends = np.cumsum([0, *(math.prod(variable.shape) for variable in self._variables)])
        return self.states[:, ends[index] : ends[index + 1]]

    def of(self, parameter: Parameter) -> Array:
        """Its values [chains, samples, ...]."""
        count, shape = self._chains.shape[:2], parameter.unconstrained_variable.shape
        free = self.free(parameter)[: math.prod(count)].reshape(*count, *shape)
        return parameter.bijector.forward(tf.constant(free)).numpy()

    def compile(self, function: Callable[..., Any], *specs: tf.TensorSpec) -> Callable[..., Any]:
        """The function with a state as a further, first argument. It is traced once."""

        def evaluate(state: tf.Tensor, *arguments: tf.Tensor) -> Any:
            with restoring(self._variables):
                Scipy.assign_tensors(self._variables, Scipy.unpack_tensors(self._variables, state))
                return function(*arguments)

        signature = [tf.TensorSpec(self.states.shape[1:], tf.float64), *specs]
        return tf.function(evaluate, signature, autograph=False)


def average(results: Iterable[Any]) -> Any:
    """The mean of nests of tensors, which are never held all at once."""
    total, count = None, 0
    for result in results:
        total = tf.nest.map_structure(tf.add, total, result) if count else result
        count += 1
    return tf.nest.map_structure(lambda value: value / count, total)
