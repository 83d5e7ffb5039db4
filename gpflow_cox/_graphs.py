"""
Letting a traced graph be freed with its model.

TensorFlow and TFP each have a table for the whole process that would keep it. Neither table is
public, so tests/test_graphs.py watches over this file when their versions change.
"""

import concurrent.futures
import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import tensorflow as tf
import tensorflow_probability as tfp
from tensorflow.python.framework.ops import _gradient_registry

_Result = TypeVar("_Result")


def custom_gradient(function: Callable[..., Any]) -> Callable[..., Any]:
    """
    `tf.custom_gradient`, whose traced graph can be freed.

    TensorFlow lists each traced gradient in a table of the process for good, and with it the graph,
    the model and its events. Here the graph owns the gradient, and the table only refers to it.
    """
    decorated = tf.custom_gradient(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        result = decorated(*arguments)
        if not tf.executing_eagerly():
            operation = tf.nest.flatten(result)[0].op
            table, name = _gradient_registry._registry, operation.get_attr("_gradient_op_type")
            gradient = table[name.decode()]["type"]
            # Not in a collection, which would be copied to each function traced within the graph.
            graph = operation.graph
            graph._own_gradients = (*getattr(graph, "_own_gradients", ()), gradient)
            table[name.decode()]["type"] = weakref.proxy(gradient)
            weakref.finalize(gradient, table.pop, name.decode(), None)
        return result

    return call


def outside_trace(function: Callable[[], _Result]) -> _Result:
    """
    Return what a function gives when it is run eagerly, even while a graph is being traced.

    `tf.init_scope` would also stop the function's own gradient tapes. A new thread does not.
    """
    if tf.executing_eagerly():
        return function()
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        return thread.submit(function).result()


@contextlib.contextmanager
def releasing_graphs() -> Iterator[None]:
    """Afterwards make TFP's bijectors, as in a log-normal prior, forget the traced tensors."""
    try:
        yield
    finally:
        storage = tfp.bijectors.Bijector._cache.storage
        for key in list(storage):
            if any(tf.is_symbolic_tensor(own()) for own in key.ref_set):
                key.cancel()
                storage.pop(key, None)
