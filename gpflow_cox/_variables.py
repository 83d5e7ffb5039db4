"""Trying out values of variables."""

import contextlib
from collections.abc import Iterator, Sequence

import tensorflow as tf
from gpflow.optimizers import Scipy


@contextlib.contextmanager
def restoring(variables: Sequence[tf.Variable]) -> Iterator[None]:
    """Give the variables their values back afterwards."""
    values = [tf.identity(variable) for variable in variables]
    try:
        yield
    finally:
        Scipy.assign_tensors(variables, values)
