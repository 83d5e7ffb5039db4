"""Predictions and losses in `tf.function`, under XLA, and in a SavedModel."""

import functools
import subprocess
import sys

import gpflow
import numpy as np
import pytest
import shapely
import tensorflow as tf
from gpflow.kernels import Matern32, SquaredExponential

import gpflow_cox as gc
from gpflow_cox.models import LGCP, LPPA, MCPM, STVB, VBPP, KroneckerLaplace
from tests.io.zoo import BUILDERS

LINE = gc.Box(0, 10)
SQUARE = gc.Box([0, 0], [10, 10])
WEDGE = gc.Polygon(shapely.Polygon([(0, 0), (10, 0), (10, 4), (0, 10)]))
PLACES = gc.evaluation.simulate(lambda X: np.exp(np.sin(X[:, 0]) + X[:, 1] / 8), WEDGE, seed=0)
TIMES = np.random.default_rng(0).beta(2, 3, (len(PLACES), 1)) * 10
TYPES = {"a": TIMES[::2], "b": PLACES[:30, :1]}
HEIGHT = gc.Raster(np.random.default_rng(1).normal(size=(9, 9)), gc.Box([-4, -4], [14, 14]))
PEAK = np.array([7.3, 2.1])
# None is on an edge of a cell or a pixel. The last two are beyond the window.
POINTS = np.array(
    [[1.1, 2.3, 3.1], [7.31, 2.09, 9.9], [4.4, 0.2, 0.6], [11.3, 3, 12], [-1.7, 1, 5]]
)
POINTS[3:, 1] += 0.1


def with_patch_and_heap():
    rng = np.random.default_rng(0)
    cluster = rng.normal(PEAK, 0.01, (150, 2))
    heap = np.tile([1.15, 2.25], (60, 1))
    model = LGCP(np.r_[rng.uniform(0, 10, (200, 2)), cluster, heap], SQUARE)
    state = model.get_state()
    assert state.patches and state.heaps
    return model


MODELS = {
    "VBPP": lambda: VBPP(PLACES, WEDGE, num_frequencies=3),
    "STVB": lambda: STVB(TIMES, LINE, num_frequencies=3, num_nodes=64),
    "LPPA": lambda: LPPA(TYPES, LINE, num_topics=2, num_frequencies=3),
    "MCPM": lambda: MCPM(TYPES, LINE, num_latent_gps=1, grid_shape=7),
    "KroneckerLaplace": lambda: KroneckerLaplace(
        PLACES, WEDGE, grid_shape=6, rank=9, covariates=[HEIGHT]
    ),
    "LGCP in time": lambda: LGCP(np.c_[PLACES, TIMES], WEDGE * LINE, grid_shape=[6, 6, 4]),
    "LGCP with a raster": lambda: LGCP(PLACES, WEDGE, grid_shape=4, covariates=[HEIGHT]),
    "LGCP with a patch and a heap": with_patch_and_heap,
}


@functools.cache
def model_of(name):
    return MODELS[name]()


def points_for(name):
    points = POINTS[:, : model_of(name).domain.dim]
    return points[:3] if name == "LGCP with a raster" else points


def signature(model):
    return [tf.TensorSpec([None, model.domain.dim], tf.float64)]


def predictions(model, threshold, X):
    """Return them as the columns of one table, with those of the exceedance last."""
    if isinstance(model, LGCP):
        # All are made from `predict_f`, by the code that KroneckerLaplace's go through.
        return model.predict_intensity_quantiles(X, 0.9)[0]
    quantiles = model.predict_intensity_quantiles(X, 0.9)[0]
    exceedance = model.predict_exceedance(X, threshold)
    return tf.concat([*model.predict_f(X), model.predict_intensity(X), quantiles, exceedance], 1)


def assert_close(actual, expected, tolerance=1e-8):
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(actual, expected, rtol=tolerance, atol=tolerance / 100)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_predictions_under_xla_are_the_eager_ones_and_have_their_gradient(name):
    model = model_of(name)
    X = points_for(name)
    threshold = model.predict_intensity_quantiles(X, 0.6).numpy()[0]
    expected = predictions(model, threshold, X).numpy()
    # The shares of quasi-random nodes rise in steps, and have a test of their own.
    num_smooth = expected.shape[1] - threshold.shape[1] * (name in ("STVB", "LPPA", "MCPM"))
    weights = np.random.default_rng(0).uniform(1, 2, num_smooth)

    def with_gradient(X):
        with tf.GradientTape() as tape:
            tape.watch(X)
            table = predictions(model, threshold, X)
            total = table[:, :num_smooth] * weights
        return table, tape.gradient(total, X)

    compiled = tf.function(with_gradient, signature(model), jit_compile=True, autograph=False)
    table, gradient = compiled(X)
    assert_close(table, expected)

    def total(X):
        return predictions(model, threshold, X).numpy()[:, :num_smooth] @ weights

    steps = 1e-6 * np.eye(X.shape[1])
    differences = np.transpose([total(X + step) - total(X - step) for step in steps]) / 2e-6
    assert_close(gradient, differences, 1e-4)
    assert_close(with_gradient(tf.constant(X))[1], gradient, 1e-6)


@pytest.mark.parametrize("name", ["STVB", "LPPA", "MCPM"])
def test_a_share_of_nodes_has_about_the_gradient_of_the_probability(name):
    model = model_of(name)
    X = tf.constant(points_for(name)[:3])
    threshold = model.predict_intensity_quantiles(X, 0.6).numpy()[0]
    with tf.GradientTape() as tape:
        tape.watch(X)
        total = tf.reduce_sum(model.predict_exceedance(X, threshold), axis=1)
    step = 0.07
    rise = model.predict_exceedance(X + step, threshold) - model.predict_exceedance(
        X - step, threshold
    )
    differences = np.sum(rise, axis=1) / (2 * step)
    # A few nodes of the 2,048 that cross by chance make up the absolute error.
    np.testing.assert_allclose(tape.gradient(total, X)[:, 0], differences, rtol=0.1, atol=0.015)


SERVER = """
import os, sys
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import numpy as np, tensorflow as tf
for path in sys.argv[1:]:
    loaded = tf.saved_model.load(path)
    np.save(path + "/answer.npy", loaded.predict(np.load(path + "/X.npy")))
assert not {"gpflow", "gpflow_cox"} & set(sys.modules)
"""


def export(model, path, predict, **options):
    """Save a model as GPflow's manual does."""
    model.predict = tf.function(lambda X: predict(X), signature(model), **options)
    tf.saved_model.save(model, path)


@pytest.mark.slow
def test_saved_models_predict_on_one_cpu_without_the_package(tmp_path):
    expected = {}
    for name in ["VBPP", "STVB", "LPPA", "MCPM", "KroneckerLaplace", "LGCP with a raster"]:
        model = MODELS[name]()
        X = points_for(name)
        predict = functools.partial(model.predict_intensity_quantiles, q=0.9)
        export(model, tmp_path / name, predict, jit_compile=name.startswith("LGCP"))
        np.save(tmp_path / name / "X.npy", X)
        expected[tmp_path / name] = predict(X)
    subprocess.run([sys.executable, "-c", SERVER, *expected], check=True, timeout=600)
    for path, table in expected.items():
        assert_close(np.load(path / "answer.npy"), table)


def lengthscales_of(model):
    named = gpflow.utilities.parameter_dict(model.kernel)
    return next(value for name, value in named.items() if name.endswith("lengthscales"))


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: KroneckerLaplace(TIMES, LINE, grid_shape=30, kernel=SquaredExponential(1, 4)),
        lambda: KroneckerLaplace(PLACES, WEDGE, kernel=Matern32(1, [3, 3]), grid_shape=6, rank=9),
        MODELS["MCPM"],
    ],
    ids=["smooth", "circulant", "MCPM"],
)
def test_a_graph_follows_the_parameters(build, monkeypatch):
    monkeypatch.setattr("gpflow_cox.posteriors.laplace.factors._MAX_COUPLED_CELLS", 16)
    model = build()
    X = POINTS[:, : model.domain.dim]
    compiled = tf.function(model.predict_intensity, signature(model))
    before = compiled(X)
    assert_close(before, model.predict_intensity(X))
    lengthscales = lengthscales_of(model)
    lengthscales.assign(1.2 * lengthscales)
    after = compiled(X)
    assert not np.allclose(after, before, rtol=1e-3)
    assert_close(after, model.predict_intensity(X), 1e-4)


@pytest.mark.slow
def test_a_graph_refuses_a_kernel_that_needs_more_functions_than_it_has():
    model = KroneckerLaplace(TIMES, LINE, grid_shape=30, kernel=SquaredExponential(1, 9))
    compiled = tf.function(model.predict_f, signature(model)).get_concrete_function()
    model.kernel.lengthscales.assign(0.3)
    with pytest.raises(tf.errors.InvalidArgumentError, match="much rougher"):
        compiled(tf.constant(TIMES))


@pytest.mark.slow
@pytest.mark.parametrize("Model", [KroneckerLaplace, LGCP])
def test_xla_refuses_changed_parameters_and_gives_nan_for_unknown_covariates(Model):
    model = Model(TIMES, LINE, grid_shape=8, covariates=[lambda X: np.sin(X[:, 0])])
    compiled = tf.function(model.predict_intensity, signature(model), jit_compile=True)
    rates = compiled(POINTS[:, :1]).numpy()
    assert_close(rates[:3], model.predict_intensity(POINTS[:3, :1]))
    assert np.isnan(rates[3:]).all()
    lengthscales = lengthscales_of(model)
    lengthscales.assign(1.2 * lengthscales)
    with pytest.raises(tf.errors.InvalidArgumentError, match="the_parameters_have_changed"):
        compiled(POINTS[:, :1])


def test_the_quantiles_of_topics_refuse_changed_shares():
    model = MODELS["LPPA"]()
    X = tf.constant(POINTS[:, :1])
    one_type = model.of_type("b")
    compiled = tf.function(lambda X: one_type.predict_intensity_quantiles(X, 0.9), autograph=False)
    assert_close(compiled(X), one_type.predict_intensity_quantiles(X, 0.9))
    model.q.roots.assign(2 * model.q.roots)
    with pytest.raises(tf.errors.InvalidArgumentError, match="parameters have changed"):
        compiled(X)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MCPM", "LGCP with a patch and a heap"])
def test_counts_and_covariances_compile_too(name):
    model = model_of(name)
    X = points_for(name)

    def predict(X):
        return *model.predict_y(X), model.predict_f(X, full_cov=True)[1]

    compiled = tf.function(predict, signature(model), jit_compile=True, autograph=False)
    mean, variance, covariance = compiled(X)
    assert_close([mean[:3], variance[:3]], model.predict_y(X[:3]))
    assert np.isnan(mean[3:]).all()
    assert_close(covariance, model.predict_f(X, full_cov=True)[1], 1e-4)


def test_a_threshold_may_be_an_input():
    model = model_of("VBPP")
    compiled = tf.function(model.predict_exceedance)
    levels = np.linspace(1, 3, len(POINTS))
    found = compiled(tf.constant(POINTS[:, :2]), tf.constant(levels))
    assert_close(found, model.predict_exceedance(POINTS[:, :2], levels))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["predict_f", "predict_y", "predict_intensity"])
def test_without_xla_a_function_of_python_is_called_beyond_the_grid(name):
    model = KroneckerLaplace(TIMES, LINE, grid_shape=4, covariates={"wave": np.sin})
    predict = getattr(model, name)
    X = POINTS[:, :1]
    np.testing.assert_allclose(tf.function(predict, signature(model))(X), predict(X), rtol=1e-8)


@pytest.mark.slow
def test_without_xla_the_counts_of_types_are_predicted_beyond_the_grid():
    model = gc.models.MCPM(TYPES, LINE, grid_shape=4)
    X = POINTS[:, :1]
    compiled = tf.function(model.predict_y, signature(model))
    np.testing.assert_allclose(compiled(X), model.predict_y(X), rtol=1e-8)


def test_a_covariate_that_is_a_function_is_refused_by_name():
    model = KroneckerLaplace(TIMES, LINE, grid_shape=4, covariates={"wave": np.sin})
    with pytest.raises(TypeError, match=r"`covariates\['wave'\]` is a Python function"):
        tf.function(model.predict_f, signature(model), jit_compile=True).get_concrete_function()


@pytest.mark.filterwarnings("ignore::gpflow_cox.ModelWarning")
@pytest.mark.parametrize("name", ["VBPPMC", "SGCP", "ConvolvedSGCP"])
def test_a_sampled_model_is_refused(name):
    model = BUILDERS[name]()
    with pytest.raises(TypeError, match=r"sampled models.*outside tf\.function"):
        tf.function(model.predict_intensity, signature(model)).get_concrete_function()


def loss_and_gradient(model):
    with tf.GradientTape() as tape:
        loss = model.training_loss()
    gradients = tape.gradient(loss, model.trainable_variables)
    return loss, tf.concat([tf.reshape(gradient, [-1]) for gradient in gradients], 0)


LOSSES = {name: MODELS[name] for name in ("VBPP", "STVB", "LPPA", "MCPM")} | {
    "Fiedler": lambda: KroneckerLaplace(TIMES, LINE, grid_shape=8, log_determinant="fiedler"),
    "LGCP by FFT": lambda: LGCP(PLACES, WEDGE, grid_shape=24),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOSSES)
def test_the_loss_and_its_gradient_under_xla_are_the_plain_ones(name, monkeypatch):
    monkeypatch.setattr("gpflow_cox.linalg.logdet._MAX_TENSORFLOW_SORT", 1)
    loss, gradient = loss_and_gradient(LOSSES[name]())
    model = LOSSES[name]()
    compiled = tf.function(lambda: loss_and_gradient(model), jit_compile=True, autograph=False)
    found, found_gradient = compiled()
    assert_close(found, loss, 1e-7)
    np.testing.assert_allclose(found_gradient, gradient, atol=1e-5 * np.abs(gradient).max())
    assert not model.solver_failure()


@pytest.mark.slow
def test_a_tape_outside_xla_finds_the_gradient_of_iterative_solves():
    model, other = (KroneckerLaplace(TIMES, LINE, grid_shape=12, rank=4) for _ in range(2))
    loss, gradient = loss_and_gradient(other)
    model.training_loss = tf.function(model.training_loss, jit_compile=True)
    found, found_gradient = loss_and_gradient(model)
    assert_close(found, loss, 1e-7)
    np.testing.assert_allclose(found_gradient, gradient, atol=1e-5 * np.abs(gradient).max())
