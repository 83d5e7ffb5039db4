"""A comparison of two objects that knows nothing of the file format."""

from collections.abc import Mapping

import numpy as np
import shapely
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Parameter

from gpflow_cox._core.graphs import Cache

# TensorFlow's own records, and what is compared by its type or not at all: the plans, which depend
# on the machine, the tree that finds sites, and what `fit` sets each time.
SKIPPED_PREFIXES = "_self_", "_tf_"
SKIPPED = {"_name", "_name_scope", "_scope_name", "_setattr_tracking", "_plans", "_tree"}
SKIPPED |= {"is_frozen"}


def assert_same(first, second, place="model"):
    """Every attribute, all the way down."""
    if isinstance(second, Parameter):
        parts = [
            (x.unconstrained_variable, x.transform, x.prior, x.prior_on.value)
            for x in (first, second)
        ]
        np.testing.assert_array_equal(first.numpy(), second.numpy(), place)
        assert_same(*parts, place)
    elif isinstance(second, tf.Variable):
        assert (first.trainable, first.shape.as_list()) == (
            second.trainable,
            second.shape.as_list(),
        )
        assert_same(first.numpy(), second.numpy(), place)
    elif isinstance(second, tfp.distributions.Distribution):
        assert (type(first), first.dtype) == (type(second), second.dtype), place
        draws = second.sample(3, seed=[0, 0])
        np.testing.assert_array_equal(first.log_prob(draws), second.log_prob(draws), place)
    elif isinstance(second, tfp.bijectors.Bijector):
        assert type(first) is type(second), place
    elif isinstance(second, np.ndarray | np.generic | tf.Tensor):
        assert (type(first), first.dtype) == (type(second), second.dtype), place
        np.testing.assert_array_equal(first, second, place)
    elif isinstance(second, Mapping):
        assert_same(list(first.items()), list(second.items()), place)
    elif isinstance(second, list | tuple):
        assert isinstance(first, list) == isinstance(second, list), place
        for index, pair in enumerate(zip(first, second, strict=True)):
            assert_same(*pair, f"{place}[{index}]")
    elif isinstance(second, Cache):
        assert type(first) is Cache, place
    elif isinstance(second, shapely.Geometry):
        assert first.wkb == second.wkb
    elif hasattr(second, "__dict__") and not hasattr(second, "__qualname__"):
        assert type(first) is type(second), place
        for name in {*vars(first), *vars(second)} - SKIPPED:
            if not name.startswith(SKIPPED_PREFIXES):
                assert_same(getattr(first, name), getattr(second, name), f"{place}.{name}")
        plans = [list(map(type, vars(x).get("_plans", ()))) for x in (first, second)]
        assert plans[0] == plans[1], place
    else:
        assert (type(first), first) == (type(second), second), place
