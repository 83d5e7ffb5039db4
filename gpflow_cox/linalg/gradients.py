"""Gradients written by hand."""

import functools
import weakref
from collections.abc import Callable
from typing import Any

import tensorflow as tf
from tensorflow.python.framework.ops import _gradient_registry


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
            operation.graph.add_to_collection("gpflow_cox_gradients", gradient)
            table[name.decode()]["type"] = weakref.proxy(gradient)
            weakref.finalize(gradient, table.pop, name.decode(), None)
        return result

    return call
