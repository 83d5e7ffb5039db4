"""Which way to the moments at many points is taken, and that all ways agree."""

import functools

import numpy as np
import pytest
import tensorflow as tf

from gpflow_cox import Box
from gpflow_cox.models import VBPP
from gpflow_cox.posteriors.sparse import marginals
from tests.core.test_graphs import PYTHON_CALLS, operations
from tests.reference import assert_close, perturb, value_and_gradients

SQUARE = Box([0, 0], [1, 1])


def build(domain, count, **options):
    events = np.random.default_rng(0).beta(1.5, 3, (count, domain.dim))
    return perturb(VBPP(events, domain, **options))


def by_contraction(model):
    """The ELBO and its gradient, from all the events as one batch."""
    return value_and_gradients(
        functools.partial(model.elbo, model.events), model.trainable_variables
    )


def assert_all_close(actual, expected, tolerance):
    for own, wanted in zip(tf.nest.flatten(actual), tf.nest.flatten(expected), strict=True):
        assert_close(own, wanted, tolerance)


def test_with_a_gpu_many_events_take_the_transform_and_few_the_contraction(monkeypatch):
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: ["a GPU"])
    many, few = (build(SQUARE, count, num_frequencies=15) for count in (2000, 20))
    used = operations(many.elbo)
    assert "FFT" in used and not used & PYTHON_CALLS
    assert "FFT" not in operations(few.elbo)
    assert_all_close(
        value_and_gradients(many.elbo, many.trainable_variables), by_contraction(many), 1e-7
    )
    X = np.random.default_rng(1).uniform(-0.1, 1.1, (3000, 2))
    assert_all_close(many.predict_f(X), many.predict_f(tf.constant(X)), 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("backend", "count", "num_frequencies"), [("nufft", 50, 2), ("auto", 4000, 8)]
)
def test_four_axes_take_the_transform(backend, count, num_frequencies):
    model = build(SQUARE * SQUARE, count, num_frequencies=num_frequencies, backend=backend)
    assert "FFT" in operations(model.elbo)
    evaluate = functools.partial(value_and_gradients, model.elbo, model.trainable_variables)
    assert_all_close(tf.function(evaluate, autograph=False)(), by_contraction(model), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["auto", "nufft"])
def test_a_model_on_finufft_compiles_without_it(backend, monkeypatch):
    model = build(SQUARE, 2000, num_frequencies=15, backend=backend)
    expected = by_contraction(model)
    monkeypatch.delattr(marginals, "by_contraction")
    evaluate = functools.partial(value_and_gradients, model.elbo, model.trainable_variables)
    assert_all_close(tf.function(evaluate, autograph=False, jit_compile=True)(), expected, 1e-7)
    assert operations(model.elbo) & PYTHON_CALLS


def test_a_grid_that_is_too_large_is_refused_if_asked_for_and_otherwise_avoided(monkeypatch):
    asked = build(SQUARE * SQUARE, 20, num_frequencies=1, backend="nufft")
    free = build(SQUARE, 2000, num_frequencies=15, backend="tensorflow")
    monkeypatch.setattr("gpflow_cox.linalg.tiled_nufft._COPIES_OF_GRID", 1e12)
    with pytest.raises(MemoryError, match='`backend` "nufft" would need'):
        asked.elbo()
    assert "FFT" not in operations(free.elbo)
