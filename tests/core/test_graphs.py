"""What is traced: once, without Python on a GPU, and not kept beyond its model."""

import gc as garbage
import weakref

import numpy as np
import pytest
import tensorflow as tf
from tensorflow.python.framework import kernels

import gpflow_cox as gc
from tests.io.zoo import BUILDERS, PLACES, SAVED, TIMES, WEDGE, fit_briefly

PYTHON_CALLS = {"PyFunc", "PyFuncStateless", "EagerPyFunc"}
# Control flow, which is lowered before anything is placed.
UNPLACED = {"While", "StatelessWhile", "If", "StatelessIf"}


@pytest.fixture
def graphs(monkeypatch):
    """Weak references to the graphs in which any model's objective is traced."""
    traced, original = [], gc.models.CoxProcess._training_loss

    def recording(*arguments):
        if not tf.executing_eagerly():
            traced.append(weakref.ref(tf.compat.v1.get_default_graph()))
        return original(*arguments)

    monkeypatch.setattr(gc.models.CoxProcess, "_training_loss", recording)
    return traced


@pytest.mark.parametrize("name", ["VBPP", "KroneckerLaplace"])
def test_a_fit_traces_once_and_leaves_nothing_behind(name, graphs):
    options = {"backend": "nufft"} if name == "VBPP" else {"grid_shape": 16}
    model = getattr(gc.models, name)(TIMES, gc.Box(0, 10), **options)
    fit_briefly(model, max_iterations=30, tolerance=1e-9)
    # FINUFFT's transform holds the events and its plan, but not the model.
    held = weakref.ref(model.pattern.events)
    alive, model = weakref.ref(model), None
    for _ in range(2):
        garbage.collect()
    assert len(graphs) == 1 and graphs[0]() is None and alive() is None
    assert held() is None


@pytest.mark.parametrize("name", BUILDERS)
def test_a_new_number_of_points_is_not_traced_again(name, monkeypatch):
    model, made = gc.load(SAVED / f"{name}-1.gpcox"), []

    def ask(count):
        X = np.random.default_rng(count).uniform(0, 4, (count, model.domain.dim))
        model.predict_f(X), model.predict_intensity(X), model.predict_exceedance(X, 1)
        model.predict_intensity_quantiles(X, 0.5), model.sample_intensity(X, 2, seed=0)

    ask(3)
    original = tf.Graph.__init__
    monkeypatch.setattr(tf.Graph, "__init__", lambda own: (made.append(own), original(own))[1])
    ask(7)
    assert not made
    tf.function(lambda: tf.ones(1))()
    assert made


def is_a_warning(body):
    """Whether it is the branch that a failed solve takes, which computes nothing."""
    types = {node.op for node in body.node_def} - {"Identity", "NoOp"}
    return "_false_" in body.signature.name and types == {"PyFunc"}


def operations(function):
    """The types of those that it runs."""
    definition = tf.function(function, autograph=False).get_concrete_function().graph.as_graph_def()
    bodies = [own for own in definition.library.function if not is_a_warning(own)]
    return {node.op for nodes in [definition.node, *(x.node_def for x in bodies)] for node in nodes}


def with_gradient(model):
    def evaluate():
        with tf.GradientTape() as tape:
            loss = model.training_loss()
        return tape.gradient(loss, model.trainable_variables)

    return evaluate


MANY = np.random.default_rng(0).uniform(0, 4, (30_000, 2))
ON_A_GPU = {
    "VBPP": lambda: gc.models.VBPP(MANY, WEDGE, num_frequencies=30),
    "inducing points": lambda: gc.models.VBPP(PLACES, WEDGE, grid_shape=3),
    "Fiedler": lambda: gc.models.KroneckerLaplace(
        PLACES, gc.Box([0, 0], [6, 6]), grid_shape=8, rank=9, log_determinant="fiedler"
    ),
    "KroneckerLaplace": lambda: gc.models.KroneckerLaplace(PLACES, WEDGE, grid_shape=8, rank=9),
} | {name: BUILDERS[name] for name in ("LGCP", "VBPPMC", "LPPA", "MCPM", "STVB")}


@pytest.mark.parametrize("name", ON_A_GPU)
def test_with_a_gpu_no_step_calls_python_or_lacks_a_kernel(name, monkeypatch):
    monkeypatch.setattr(tf.config, "get_visible_devices", lambda kind: ["a GPU"])
    monkeypatch.setattr("gpflow_cox.linalg.logdet._MAX_TENSORFLOW_SORT", 1)
    used = operations(with_gradient(ON_A_GPU[name]()))
    assert "MatMul" in used and not used & PYTHON_CALLS
    if tf.test.is_built_with_gpu_support():
        devices = {
            op: {kernel.device_type for kernel in kernels.get_registered_kernels_for_op(op).kernel}
            for op in used - UNPLACED
        }
        assert not [op for op, own in devices.items() if not own & {"GPU", "DEFAULT"}]


def test_without_a_gpu_the_same_model_takes_the_fast_path():
    assert operations(ON_A_GPU["VBPP"]().elbo) & PYTHON_CALLS
