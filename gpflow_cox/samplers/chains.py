"""The stored draws of a sampled model's parameters, and how to evaluate the model at each."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Module, Parameter
from gpflow.optimizers import Scipy

from .._core.checks import Array, require_memory
from .._core.graphs import restoring
from .._core.warnings import ModelWarning, warn_caller
from ..parameters import named_parameters


class Draws:
    """
    A view of draws, which evaluates a model at each by assigning to its parameters.

    :param chains: [chains, samples, size], the parameters' unconstrained values side by side.
    :ivar states: the draws [S, size] or, while there are none, the current values alone.
    """

    def __init__(self, parameters: Sequence[Parameter], chains: Array) -> None:
        self._parameters = parameters
        self._chains = chains
        self._variables = [parameter.unconstrained_variable for parameter in parameters]
        current = Scipy.pack_tensors(self._variables).numpy()
        self.states = chains.reshape(-1, len(current)) if chains.size else current[None]

    def columns(self, parameter: Parameter) -> Array:
        """Return the columns of `states` that hold a parameter's unconstrained values."""
        index = [other is parameter for other in self._parameters].index(True)
        ends = np.cumsum([0, *(math.prod(variable.shape) for variable in self._variables)])
        return self.states[:, ends[index] : ends[index + 1]]

    def unconstrained(self, parameter: Parameter) -> Array:
        """Return a parameter's unconstrained values, [chains, samples, ...]."""
        batch_shape = self._chains.shape[:2]
        columns = self.columns(parameter)[: math.prod(batch_shape)]
        return columns.reshape(*batch_shape, *parameter.unconstrained_variable.shape)

    def of(self, parameter: Parameter) -> Array:
        """Return a parameter's values, [chains, samples, ...]."""
        return parameter.bijector.forward(tf.constant(self.unconstrained(parameter))).numpy()

    def compile(self, function: Callable[..., Any], *specs: tf.TensorSpec) -> Callable[..., Any]:
        """
        Return a compiled function that takes a state and then the arguments of `function`.

        It calls `function` with the parameters at that state, and then restores them.

        :param specs: the types and shapes of those arguments, so that it is traced once.
        """

        def evaluate(state: tf.Tensor, *arguments: tf.Tensor) -> Any:
            with restoring(self._variables):
                Scipy.assign_tensors(self._variables, Scipy.unpack_tensors(self._variables, state))
                return function(*arguments)

        signature = [tf.TensorSpec(self.states.shape[1:], tf.float64), *specs]
        return tf.function(evaluate, signature, autograph=False)


def average(results: Iterable[Any]) -> Any:
    """Return the mean of nests of tensors, without holding them all at once."""
    total = None
    count = 0
    for result in results:
        total = tf.nest.map_structure(tf.add, total, result) if count else result
        count += 1
    return tf.nest.map_structure(lambda value: value / count, total)


class ChainLengths(NamedTuple):
    """How many chains to run, and how many iterations of each to discard and then to keep."""

    num_chains: int = 4
    num_warmup: int = 100
    num_samples: int = 400


# Where a run stands, as arrays and plain containers. It is empty until the chains have warmed up.
# Then "states" has an entry for each chain, and "records" one for each iteration since.
Progress: TypeAlias = dict[str, Any]


class Chains(tf.Module):
    """
    The stored draws of all the parameters of a model, which each method takes as `model`.

    :param values: their unconstrained values side by side, [chains, samples, size], in the order
        of `model.parameters`.
    """

    def __init__(self, values: Array) -> None:
        super().__init__()
        self.replace(values)

    @classmethod
    def empty(cls, model: Module) -> "Chains":
        """Return the chains of a model that has not been sampled."""
        return cls(np.zeros((0, 0, _num_columns(model))))

    def replace(self, values: Array) -> None:
        """Hold these draws in place of any others."""
        # The open shape lets a checkpoint restore any number. A copy loses it, so none is reused.
        self.values = tf.Variable(values, trainable=False, shape=[None, None, values.shape[2]])

    @property
    def is_empty(self) -> bool:
        """Whether there are no draws."""
        if not tf.executing_eagerly():
            raise TypeError(
                "The predictions of sampled models average over their draws in NumPy, and cannot "
                "be compiled. Predict outside tf.function."
            )
        return not tf.size(self.values)

    def view(self, model: Module) -> Draws:
        """Return the draws, in a form that can evaluate the model at each."""
        if not model.parameters:
            raise TypeError(
                f"This {type(model).__name__} has no parameters to take the values of its draws, "
                "as after gpflow.utilities.freeze. Keep a sampled model with deepcopy or gc.save."
            )
        return Draws(model.parameters, self.values.numpy())

    def by_name(self, model: Module) -> dict[str, Array]:
        """Return the values [chains, samples, ...] of each trainable parameter, by its name."""
        draws = self.view(model)
        named = named_parameters(model).items()
        return {name: draws.of(parameter) for name, parameter in named if parameter.trainable}

    def unconstrained_by_name(self, model: Module) -> dict[str, Array]:
        """Return the unconstrained values [chains, samples, ...] of every parameter, by name."""
        # Draws that were made before a parameter was added or made a constant mean nothing now.
        if self.is_empty or self.values.shape[2] != _num_columns(model):
            return {}
        named = _first_names(model)
        draws = Draws(list(named.values()), self.values.numpy())
        return {name: draws.unconstrained(parameter) for name, parameter in named.items()}

    def assign(self, model: Module, values: Mapping[str, Array] | Array) -> None:
        """Hold draws as `unconstrained_by_name` gave them, or as `values` held them."""
        if isinstance(values, np.ndarray):
            if values.shape[2] == _num_columns(model):
                self.replace(values)
            return
        named = _first_names(model)
        # A parameter that a user has added to an object of one of our classes is not saved.
        if not set(named) <= set(values):
            raise ValueError(f"the draws are of {sorted(values)}, not of {sorted(named)}")
        columns = []
        for name, parameter in named.items():
            column = values[name]
            if column.shape[2:] != parameter.unconstrained_variable.shape:
                raise ValueError(f"the draws of {name} have shape {column.shape}")
            columns.append(column.reshape(*column.shape[:2], -1))
        self.replace(np.concatenate(columns, axis=2))

    def hyperparameters(self, model: Module) -> dict[str, Array]:
        """Return `by_name` without the whitened inducing variables."""
        return {name: values for name, values in self.by_name(model).items() if name != ".V"}

    def check(self, model: Module, num_draws: int) -> None:
        """Raise an error if the model cannot be sampled, or so many draws would not fit."""
        for name, parameter in named_parameters(model).items():
            if parameter.trainable and parameter.prior is None:
                raise ValueError(
                    f"The parameter {name} of `model` is trainable but has no prior, so it cannot "
                    "be sampled. Set its `prior`, or fix it with gpflow.set_trainable."
                )
        if not model.V.trainable:
            raise ValueError("`model.V` is fixed, but `fit` samples it. Make it trainable again.")
        size = self.values.shape[-1]
        require_memory(
            4.0 * num_draws * size,
            f"{num_draws:,} draws of {size:,} parameters",
            "Lower `num_samples` or `num_chains`, or the resolution.",
        )

    def warn_if_empty(self, model: Module) -> None:
        """Warn that a prediction shows almost no uncertainty, if there are no draws."""
        if self.is_empty:
            warn_caller(
                f"This {type(model).__name__} has no draws, so it answers from its current "
                "parameters alone and shows almost no uncertainty. Call gpflow_cox.fit.",
                ModelWarning,
            )


def _num_columns(model: Module) -> int:
    return sum(math.prod(variable.shape) for variable in unconstrained_variables(model))


def _first_names(model: Module) -> dict[str, Parameter]:
    """
    Return `model.parameters` by name, in their order.

    One that is shared is under the first of its sorted names. GPflow does not name those within a
    prior or a transform, so they are "#0", "#1" and so on.
    """
    names: dict[int, str] = {}
    for name, parameter in sorted(named_parameters(model).items(), key=lambda item: item[0]):
        names.setdefault(id(parameter), name)
    spare_names = (f"#{number}" for number in itertools.count())
    return {names.get(id(p)) or next(spare_names): p for p in model.parameters}


def unconstrained_variables(model: Module) -> list[tf.Variable]:
    """Return the variables of all the parameters, in the order of the columns of a draw."""
    return [parameter.unconstrained_variable for parameter in model.parameters]


def whitened_variables(values: Array | tf.Tensor) -> Parameter:
    """Return the parameter `V` of a sampled model, which is standard normal a priori."""
    return Parameter(values, prior=tfp.distributions.Normal(np.float64(0), np.float64(1)))


def residual_scores(num_draws: int) -> Array:
    """Return a standard normal quantile for each draw, in a fixed order that looks random."""
    ranks = np.random.default_rng(0).permutation(num_draws) + 0.5
    return scipy.special.ndtri(ranks / num_draws)
