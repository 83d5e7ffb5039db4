"""`LGCP` as a GPflow model: compiled, trained by SciPy, refined, and given bad input."""

import ast
import re

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Linear, Matern32

import gpflow_cox as gc
from gpflow_cox.models import LGCP

BOX = gc.Box([0, 0], [10, 10])
EVENTS = gc.evaluation.simulate(lambda X: 2 * np.exp(np.sin(X[:, 0]) + X[:, 1] / 8), BOX, seed=0)
X = np.array([[1.0, 2], [9.99, 0], [5.3, 7.7], [11, 4], [-3, 14]])


def operations(function):
    graph = function.graph.as_graph_def()
    nodes = [*graph.node, *(node for part in graph.library.function for node in part.node_def)]
    return {node.op for node in nodes}


def test_compiled_predictions_are_tensorflow_and_follow_the_parameters():
    model = LGCP(EVENTS, BOX, grid_shape=18, covariates=[lambda X: X[:, 1]])
    inside = X[:3]

    def predict(X):
        return model.predict_intensity(X), *model.predict_y(X)

    compiled = tf.function(predict).get_concrete_function(tf.TensorSpec([None, 2], tf.float64))
    assert not any("PyFunc" in name for name in operations(compiled))
    before = predict(inside)
    np.testing.assert_allclose(compiled(tf.constant(inside)), before, rtol=1e-9)
    model.kernel.lengthscales.assign(0.4)
    assert not np.allclose(predict(inside), before, rtol=0.01)
    np.testing.assert_allclose(compiled(tf.constant(inside)), predict(inside), rtol=1e-4)
    with pytest.raises(tf.errors.InvalidArgumentError, match=r"outside tf\.function"):
        compiled(tf.constant(X))


@pytest.mark.slow
def test_a_compiled_prediction_reaches_past_the_grid_and_can_be_exported(tmp_path):
    model = LGCP(EVENTS, BOX, grid_shape=18)
    module = tf.Module()
    module.variables_of_model = model.variables
    signature = [tf.TensorSpec([None, 2], tf.float64)]
    module.predict = tf.function(model.predict_f, signature)
    module.covariance = tf.function(lambda X: model.predict_f(X, full_cov=True)[1], signature)
    tf.saved_model.save(module, str(tmp_path))
    loaded = tf.saved_model.load(str(tmp_path))
    np.testing.assert_allclose(loaded.predict(X), model.predict_f(X), rtol=1e-9)
    np.testing.assert_allclose(loaded.covariance(X), model.predict_f(X, True)[1], rtol=1e-7)


def test_the_rate_has_its_gradient_in_the_place():
    model = LGCP(EVENTS, BOX, grid_shape=12)
    places = tf.constant(X[[0, 2]])
    with tf.GradientTape() as tape:
        tape.watch(places)
        rate = model.predict_intensity(places)
    steps = 1e-6 * np.eye(2)
    differences = [
        model.predict_intensity(places + step) - model.predict_intensity(places - step)
        for step in steps
    ]
    np.testing.assert_allclose(tape.gradient(rate, places), np.hstack(differences) / 2e-6, 1e-5)


def test_gpflows_optimiser_reaches_the_same_fit():
    model = LGCP(EVENTS, BOX, grid_shape=18)
    result = gc.fit(model)
    assert result.loss == pytest.approx(float(model.training_loss()), abs=0.01)
    other = LGCP(EVENTS, BOX, grid_shape=18)
    found = gpflow.optimizers.Scipy().minimize(other.training_loss, other.trainable_variables)
    assert found.success
    assert found.fun == pytest.approx(result.loss, abs=0.2)
    np.testing.assert_allclose(other.predict_intensity(X), model.predict_intensity(X), rtol=0.1)


def test_the_compiled_loss_calls_no_python():
    model = LGCP(EVENTS[:, :1], gc.Box(0, 10), grid_shape=8)
    compiled = tf.function(model.training_loss).get_concrete_function()
    assert not any("PyFunc" in name for name in operations(compiled))
    assert float(compiled()) == pytest.approx(float(model.training_loss()))


def test_too_few_iterations_are_not_passed_off_as_converged():
    model = LGCP(EVENTS, BOX, grid_shape=12)
    model.kernel.lengthscales.assign(500.0)
    with pytest.warns(gc.ConvergenceWarning, match="`max_iterations`"):
        assert not gc.fit(model, max_iterations=1).converged
    assert gc.fit(model).converged


def test_refining_keeps_the_hyperparameters_and_the_settings():
    model = LGCP(np.round(EVENTS), BOX, grid_shape=6, rounding=1)
    finer = model.refine()
    assert finer.grid_shape == (12, 12) and finer.notes == model.notes != ()
    assert finer.kernel is not model.kernel
    assert finer.kernel.lengthscales.numpy() == pytest.approx(model.kernel.lengthscales.numpy())


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"kernel": Matern32()},
        {"kernel": Matern32() + Linear()},
        {"edges": [10 * np.linspace(0, 1, 41) ** 1.5, None], "grid_shape": 30},
        {"mean_function": gpflow.functions.Linear(np.zeros((2, 1)), 1.0)},
    ],
    ids=["stationary", "not stationary", "uneven cells", "mean function"],
)
def test_a_users_components_are_fitted(options):
    model = LGCP(EVENTS, BOX, **options)
    assert gc.fit(model).converged
    peak, trough = model.predict_intensity([[np.pi / 2, 8], [3 * np.pi / 2, 8]])[:, 0].numpy()
    assert peak / trough == pytest.approx(np.e**2, rel=0.6)


@pytest.mark.slow
def test_measurements_that_are_not_counts():
    x = (np.arange(24) + 0.5) / 2.4
    truth = 300 + 40 * np.sin(x)[:, None] * np.cos(x / 2)
    values = truth + np.random.default_rng(0).normal(0, 5, truth.shape)
    model = LGCP.from_counts(values, BOX, likelihood=gpflow.likelihoods.Gaussian())
    assert gc.fit(model).converged
    assert float(model.likelihood.variance.numpy()) == pytest.approx(25, rel=0.3)
    mean, _ = model.predict_y([[x[3], x[5]], [2.0, 6.0]])
    np.testing.assert_allclose(mean[:, 0], [truth[3, 5], 300 + 40 * np.sin(2) * np.cos(3)], atol=6)
    with pytest.raises(TypeError, match="no rate of events"):
        model.predict_intensity(X)


@pytest.mark.parametrize("kind", [LGCP, gc.models.KroneckerLaplace])
def test_a_grid_too_large_for_memory_is_refused_with_one_that_fits(kind, monkeypatch):
    monkeypatch.setattr("gpflow_cox._core.checks._capacity", lambda: 1e8)
    with pytest.raises(MemoryError, match="`grid_shape`") as error:
        kind(EVENTS, BOX, grid_shape=[10**9, 2 * 10**9], kernel=Matern32())
    shape = ast.literal_eval(re.search(r"(\[[\d, ]+\]) cells would fit", str(error.value))[1])
    assert shape[1] / shape[0] == pytest.approx(2, rel=0.1)
    assert kind(EVENTS, BOX, grid_shape=shape, kernel=Matern32()).grid_shape == tuple(shape)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"ties": "jitter"}, ValueError, "`ties`"),
        ({"rounding": -1}, ValueError, "`rounding`"),
        ({"rounding": 1, "ties": "keep"}, ValueError, "`rounding`"),
        ({"grid_shape": [4, 4, 4]}, ValueError, "`grid_shape`"),
        ({"likelihood": "poisson"}, TypeError, "`likelihood`"),
    ],
)
def test_bad_settings_are_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        LGCP(EVENTS, BOX, **options)


@pytest.mark.parametrize("options", [{"ties": "spread"}, {"rounding": 1}, {"grid_shape": 3}])
def test_counts_refuse_the_settings_of_events(options):
    with pytest.raises(TypeError, match=f"`{next(iter(options))}`"):
        LGCP.from_counts(np.ones((3, 3)), BOX, **options)
