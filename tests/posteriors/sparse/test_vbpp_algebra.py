"""The tuned computations against plain dense ones, away from any optimum."""

import dataclasses

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Linear, Matern12, Matern32, Matern52

from gpflow_cox import Box, fit
from gpflow_cox.kernels import PeriodicMatern52
from gpflow_cox.linalg import chunks
from gpflow_cox.models import VBPP
from tests.marks import slow
from tests.reference import (
    DenseVBPP,
    assert_close,
    assert_gradients_match_differences,
    gauss_legendre,
    perturb,
    uniform,
    value_and_gradients,
)

LINE, PLANE = Box([1], [4]), Box([1, -2], [4, 0])
DAY = PLANE * Box([0], [24], periodic=[0])


def mixed():
    time = PeriodicMatern52(24, 2, lengthscales=5.0, active_dims=[2])
    return time * Matern12(3.0, 1.0, active_dims=[0]) * Matern52(1.0, 0.8, active_dims=[1])


CASES = {
    "1-D": (LINE, lambda: {"num_frequencies": 20, "backend": "nufft"}),
    "2-D": (PLANE, lambda: {"num_frequencies": [9, 4], "backend": "nufft"}),
    "3-D periodic": (DAY, lambda: {"num_frequencies": [5, 3, 2], "backend": "nufft"}),
    "3-D mixed": (DAY, lambda: {"kernel": mixed(), "num_frequencies": 3, "backend": "nufft"}),
    "3-D twin": (DAY, lambda: {"num_frequencies": [5, 3, 2], "backend": "tensorflow"}),
    "4-D": (PLANE * PLANE, lambda: {"num_frequencies": [2, 1, 2, 1]}),
    "kronecker": (
        PLANE,
        lambda: {"num_frequencies": 4, "covariance": "kronecker", "backend": "nufft"},
    ),
    "1-D kronecker": (LINE, lambda: {"num_frequencies": 4, "covariance": "kronecker"}),
    "full": (PLANE, lambda: {"num_frequencies": 3, "covariance": "full"}),
    "sum": (
        PLANE,
        lambda: {
            "kernel": Matern32(active_dims=[1]) + Matern52(active_dims=[0]),
            "num_frequencies": 5,
        },
    ),
    "one axis of two": (
        PLANE,
        lambda: {"kernel": Matern32(active_dims=[1]), "num_frequencies": 5, "backend": "nufft"},
    ),
    "grid": (PLANE, lambda: {"grid_shape": [4, 3]}),
    "trained points": (
        PLANE,
        lambda: {"inducing_variable": uniform(PLANE, 7, 3), "kernel": Matern52()},
    ),
}


def build(name):
    domain, options = CASES[name]
    share = np.random.default_rng(0).beta(1.5, 3, (300, domain.dim))
    events = np.r_[domain.lower + domain.extent * share, [domain.lower, domain.upper]]
    return perturb(VBPP(events, domain, num_observations=3, **options()))


@pytest.fixture(scope="module", params=CASES)
def model(request):
    return build(request.param)


def test_elbo_and_gradient_equal_the_dense_ones(model):
    variables = model.trainable_variables
    elbo, gradients = tf.function(
        lambda: value_and_gradients(model.elbo, variables), autograph=False
    )()
    dense, expected = value_and_gradients(lambda: DenseVBPP(model).elbo(), variables)
    assert float(elbo) == pytest.approx(float(dense), rel=1e-6)
    for actual, wanted in zip(gradients, expected, strict=True):
        assert_close(actual, wanted, 1e-6)


@pytest.mark.parametrize(
    "name", [name if name in ("2-D", "full", "trained points") else slow(name) for name in CASES]
)
def test_gradient_against_finite_differences(name):
    model = build(name)
    loss = tf.function(model.training_loss)
    assert_gradients_match_differences(loss, model.trainable_variables, 1e-5)


def test_predictions_equal_the_dense_ones_inside_and_outside(model):
    domain, dense = model.domain, DenseVBPP(model)
    around = Box(domain.lower - 3 * domain.extent, domain.upper + 3 * domain.extent)
    X = np.random.default_rng(0).permutation(np.r_[uniform(domain, 20), uniform(around, 10)])
    for full_cov in (False, True):
        actual, expected = model.predict_f(X, full_cov), dense.predict_f(X, full_cov)
        assert_close(actual[0], expected[0], 1e-8)
        assert_close(actual[1], expected[1], 1e-8)


def test_expected_count_is_the_integral_of_the_intensity(model):
    domain = model.domain
    part = Box(domain.lower + 0.3 * domain.extent, domain.upper - 0.1 * domain.extent)
    for region in (None, part):
        nodes, weights = gauss_legendre(region or domain, [20, 10, 2, 1][domain.dim - 1], 14)
        integral = weights @ model.predict_intensity(nodes).numpy()
        np.testing.assert_allclose(model.expected_count(region), integral, rtol=1e-6)


@pytest.mark.parametrize(
    "options", [{"padding": 1.0}, {"grid_shape": 5, "kernel": Matern32() + Linear()}]
)
def test_expected_count_beyond_the_domain(options):
    model, later = perturb(VBPP(uniform(LINE, 50), LINE, **options)), Box([3], [9])
    nodes, weights = gauss_legendre(later, 300)
    integral = weights @ model.predict_intensity(nodes).numpy()
    np.testing.assert_allclose(model.expected_count(later), integral, rtol=1e-6)


@pytest.mark.parametrize("name", ["3-D twin", "trained points"])
def test_chunks_change_neither_elbo_nor_gradient(name, monkeypatch):
    model = build(name)
    whole = value_and_gradients(model.elbo, model.trainable_variables)
    monkeypatch.setattr(chunks, "_FLOATS_PER_CHUNK", 1)
    chunked = tf.function(lambda: value_and_gradients(model.elbo, model.trainable_variables))()
    for actual, expected in zip(tf.nest.flatten(chunked), tf.nest.flatten(whole), strict=True):
        assert_close(actual, expected, 1e-9)


def test_mini_batches_average_to_the_elbo():
    model = build("2-D")
    traced = tf.function(model.elbo, input_signature=[tf.TensorSpec([None, 2], tf.float64)])
    for elbo in (model.elbo, traced):
        halves = [float(elbo(batch)) for batch in np.split(model.events, 2)]
        assert halves[0] != pytest.approx(halves[1], rel=1e-5)
        assert np.mean(halves) == pytest.approx(float(model.elbo()), rel=1e-8)


@pytest.mark.parametrize("name", ["full", "kronecker", "trained points"])
def test_renewing_keeps_the_posterior_where_the_family_allows(name):
    model = build(name)
    model._settings = dataclasses.replace(model._settings, adapts_padding=False)
    before = float(model.elbo())
    model.renew()
    assert float(model.elbo()) == pytest.approx(before, rel=1e-8)


def test_the_tensorflow_backend_compiles_with_xla():
    model = build("3-D twin")
    compiled = tf.function(
        lambda: value_and_gradients(model.elbo, model.trainable_variables), jit_compile=True
    )
    assert float(compiled()[0]) == pytest.approx(float(model.elbo()), rel=1e-6)


def test_the_intensity_has_a_gradient_in_the_location():
    model, X = build("2-D"), tf.Variable(uniform(PLANE, 5))
    assert_gradients_match_differences(lambda: tf.reduce_sum(model.predict_intensity(X)), [X])


def test_the_elbo_is_below_the_marginal_likelihood():
    """With few events, prior samples on a fine grid give the marginal likelihood."""
    events, domain = np.array([[0.1], [0.15], [0.3], [0.35], [0.8]]), Box(0, 1)
    model = VBPP(events, domain, kernel=Matern32(0.3, 0.4), covariance="full")
    gpflow.set_trainable([model.kernel, model.likelihood], False)
    fit(model)
    nodes, weights = gauss_legendre(domain, 4)
    root = np.linalg.cholesky(model.kernel(np.r_[events, nodes]) + 1e-10 * np.eye(45))
    rates = (
        np.random.default_rng(0).normal(size=(200_000, 45)) @ root.T
        + model.likelihood.offset.numpy()
    ) ** 2
    evidence = np.log(np.mean(np.prod(rates[:, :5], axis=1) * np.exp(-rates[:, 5:] @ weights)))
    assert evidence - 0.05 < model.elbo() < evidence + 0.005
