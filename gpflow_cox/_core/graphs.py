"""
Helpers for code that runs both eagerly and within TensorFlow's traced graphs.

They cross between the two modes, watch and restore variables, and let a graph be freed with its
model. TensorFlow and TFP each have a table for the whole process that would keep the graph. Neither
table is public, so tests/core/test_graphs.py watches over this file when their versions change.
"""

import concurrent.futures
import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.optimizers import Scipy
from tensorflow.python.framework.ops import _gradient_registry

from .checks import Array, ArrayLike, as_points

_Result = TypeVar("_Result")

# Python never branches on a tensor here, and converting the code would double the time to trace.
no_autograph = tf.autograph.experimental.do_not_convert

_CHANGED = (
    "The model's parameters have changed since this function was traced. Make the tf.function "
    "again, after the fit."
)


def is_traced_for_xla() -> bool:
    """Return whether the caller is being traced within a `tf.function` that has `jit_compile`."""
    return not tf.executing_eagerly() and tf.__internal__.get_enclosing_xla_context() is not None


def as_locations(X: ArrayLike | tf.Tensor, dim: int, name: str = "X") -> Array | tf.Tensor:
    """Return checked locations [N, D]. A tensor stays one, so that gradients and tracing pass."""
    if not tf.is_tensor(X):
        return as_points(X, dim, name)
    points = tf.convert_to_tensor(X)
    if tf.executing_eagerly():
        as_points(points, dim, name)
    if points.shape.rank == 1 and (dim == 1 or points.shape[0] == 0):
        points = tf.reshape(points, [-1, dim])
    return tf.ensure_shape(tf.cast(points, tf.float64), [None, dim])


def outside_trace(function: Callable[[], _Result]) -> _Result:
    """
    Return what a function gives when it is run eagerly, even while a graph is being traced.

    `tf.init_scope` would also stop the function's own gradient tapes. A new thread does not.
    """
    if tf.executing_eagerly():
        return function()
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


def require_rows(is_valid: tf.Tensor, message: str) -> tf.Tensor:
    """
    Make a compiled function fail with a message unless all of some rows [N] are valid.

    XLA cannot fail on what its inputs hold, so this returns zeros [N] with NaN for the invalid
    rows, which the caller adds to its results.
    """
    tf.debugging.Assert(tf.reduce_all(is_valid), [message])
    return tf.where(is_valid, np.float64(0), np.float64(np.nan))


def _variables_of(modules: Sequence[tf.Module]) -> list[tf.Variable]:
    return [variable for module in modules for variable in module.variables]


def _are_as_traced(variables: Sequence[tf.Variable]) -> tf.Tensor:
    """Return whether the variables, when the graph runs, have the values that they have now."""
    values = outside_trace(lambda: [variable.numpy() for variable in variables])
    return tf.reduce_all([tf.reduce_all(match) for match in map(tf.equal, variables, values)])


def require_unchanged(modules: Sequence[tf.Module]) -> None:
    """Make the function that is being traced fail once any of the modules' variables changes."""
    variables = _variables_of(modules)
    if not variables:
        return
    is_current = _are_as_traced(variables)
    if is_traced_for_xla():
        # XLA drops assertions. But it compiles again when a variable that decides a shape changes,
        # and this shape then fails. Its error shows nothing of ours but the name.
        name = "the_parameters_have_changed_so_make_the_tf_function_again"
        is_current = tf.reshape(True, [tf.cast(is_current, tf.int32)], name=name)[0]
    tf.debugging.Assert(is_current, [_CHANGED])


def held_or_solved(
    modules: Sequence[tf.Module], held: _Result, solve: Callable[[], _Result]
) -> _Result:
    """
    Return a nest of tensors within a trace, without a gradient, for the modules' current variables.

    :param held: the nest for the variables as they are while the function is traced.
    :param solve: computes it in the graph, which is done only in calls at which they differ.
    """
    variables = _variables_of(modules)
    result = tf.cond(_are_as_traced(variables), lambda: held, solve) if variables else held
    return tf.nest.map_structure(tf.stop_gradient, result)


@contextlib.contextmanager
def restoring(variables: Sequence[tf.Variable]) -> Iterator[None]:
    """Give the variables their present values back when the block ends."""
    values = [tf.identity(variable) for variable in variables]
    try:
        yield
    finally:
        Scipy.assign_tensors(variables, values)


class Cache(Generic[_Result]):
    """
    A result that is kept until some modules' variables change or are fixed. It works only eagerly.

    It is no `tf.Module`, so whatever it holds stays out of its owner's variables and checkpoints.
    """

    _key: object = None
    _value: _Result

    def get(self, modules: Sequence[tf.Module], compute: Callable[[], _Result]) -> _Result:
        """Return the result of `compute`, which runs again if any of the modules has changed."""
        key = [
            (id(module), [(v.numpy().tobytes(), v.trainable) for v in module.variables])
            for module in modules
        ]
        if key != self._key:
            self._value = compute()
            self._key = key
        return self._value

    def __reduce__(self) -> tuple[type, tuple[()]]:
        # A copy starts empty.
        return Cache, ()


def custom_gradient(function: Callable[..., Any]) -> Callable[..., Any]:
    """
    Decorate a function as `tf.custom_gradient` does, but so that its traced graph can be freed.

    TensorFlow lists each traced gradient in a table of the process for good, and with it the graph,
    the model and its events. Here the graph owns the gradient, and the table only refers to it.
    """
    decorated = tf.custom_gradient(function)

    @functools.wraps(function)
    def call(*arguments: object) -> object:
        result = decorated(*arguments)
        if not tf.executing_eagerly():
            _give_gradient_to_graph(tf.nest.flatten(result)[0].op)
        return result

    return call


def _give_gradient_to_graph(operation: tf.Operation) -> None:
    """Make an operation's graph the only owner of its custom gradient."""
    table = _gradient_registry._registry
    name = operation.get_attr("_gradient_op_type").decode()
    gradient = table[name]["type"]
    # Not in a collection, which would be copied to each function traced within the graph.
    graph = operation.graph
    graph._gpflow_cox_gradients = (*getattr(graph, "_gpflow_cox_gradients", ()), gradient)
    table[name]["type"] = weakref.proxy(gradient)
    weakref.finalize(gradient, table.pop, name, None)


def numpy_function(
    function: Callable[..., Any], arguments: Sequence[tf.Tensor], dtypes: object
) -> Any:
    """
    Return what `tf.numpy_function` does, but let the function be freed with its traced graph.

    TensorFlow leaves it for good with the graph of the process, and so whatever it refers to.
    """
    result = tf.numpy_function(function, arguments, dtypes)
    if tf.inside_function():
        graph = tf.compat.v1.get_default_graph()
        traced = []
        while graph.building_function:
            traced.append(graph)
            graph = graph.outer_graph
        registered = graph._py_funcs_used_in_graph.pop()
        for holder in traced:
            holder._gpflow_cox_functions = (
                *getattr(holder, "_gpflow_cox_functions", ()),
                registered,
            )
    return result


@contextlib.contextmanager
def releasing_graphs() -> Iterator[None]:
    """When the block ends, make TFP's bijectors (as in a log-normal prior) drop traced tensors."""
    try:
        yield
    finally:
        storage = tfp.bijectors.Bijector._cache.storage
        for key in list(storage):
            if any(tf.is_symbolic_tensor(reference()) for reference in key.ref_set):
                key.cancel()
                storage.pop(key, None)
