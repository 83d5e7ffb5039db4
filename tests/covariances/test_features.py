import math
import pickle

import gpflow
import numpy as np
import pytest
from gpflow.covariances import Kuf, Kuu
from gpflow.kernels import Matern12, Matern32, Matern52, SquaredExponential

import gpflow_cox as gc
from gpflow_cox import Box
from gpflow_cox.inducing_variables import (
    FourierFeatures,
    PeriodicFeatures,
    ProductFeatures,
    SumFeatures,
)
from gpflow_cox.kernels import PeriodicMatern32
from tests.marks import slow
from tests.reference import assert_close, gauss_legendre

MATERNS = [Matern12, Matern32, Matern52]


def captured(features, kernel, X, X2=None):
    left, right = Kuf(features, kernel, X).numpy(), Kuf(features, kernel, X if X2 is None else X2)
    return left.T @ np.linalg.solve(Kuu(features, kernel), right)


@pytest.mark.parametrize("order", range(3))
def test_kuu_is_the_inner_product_of_the_kernels_differential_equation(order):
    """⟨g, h⟩ = ∫ Lg Lh / q + (g's state at a)ᵀ P⁻¹ (h's state at a), with L = (D + λ)^(p+1)."""
    a, b, variance, lengthscale = -1.0, 2.5, 1.7, 0.8
    rate = math.sqrt(2 * order + 1) / lengthscale
    omega = 2 * np.pi * np.r_[0:5, 1:5] / (b - a)
    amplitude = np.r_[[1] * 5, [-1j] * 4]
    x, weights = gauss_legendre(Box(a, b), 20)
    driven = np.real(amplitude * (1j * omega + rate) ** (order + 1) * np.exp(1j * omega * (x - a)))
    noise = variance * [2, 4, 16 / 3][order] * rate ** (2 * order + 1)
    state = np.real(amplitude * (1j * omega) ** np.arange(order + 1)[:, None])
    third = rate**2 / 3
    stationary = [
        [[1]],
        [[1, 0], [0, rate**2]],
        [[1, 0, -third], [0, third, 0], [-third, 0, rate**4]],
    ]
    expected = driven.T * weights @ driven / noise
    expected += state.T @ np.linalg.solve(stationary[order], state) / variance

    pair = FourierFeatures(a, b, 4), MATERNS[order](variance, lengthscale)
    assert_close(Kuu(*pair), expected, 1e-12)
    assert_close(Kuu(*pair, jitter=0.5), expected + 0.5 * np.eye(9), 1e-12)


@pytest.mark.parametrize(
    ("kind", "tolerance"), [(Matern12, 2e-2), (Matern32, 1e-4), (Matern52, 1e-5)]
)
def test_many_features_reproduce_the_kernel(kind, tolerance):
    kernel, X = kind(2.0, 0.5), np.linspace(-1, 1, 15)[:, None]
    assert_close(captured(FourierFeatures(-5, 5, 300), kernel, X), kernel(X), tolerance)


@pytest.mark.parametrize("kind", MATERNS)
def test_kuf_outside_the_interval_follows_from_the_kernel(kind):
    """cov(u, f(x)) = cov(u, f(Z)) K(Z, Z)⁻¹ k(Z, x), for points Z that crowd the nearer end."""
    features, kernel = FourierFeatures(0, 4, 2), kind(1.3, 0.9)
    for end, outwards in [(0, -1), (4, 1)]:
        count = MATERNS.index(kind) + 1
        Z = end - outwards * 2e-3 * np.arange(count)[:, None]
        X = end + outwards * np.array([[0.01], [0.3], [1.0], [2.5]])
        expected = Kuf(features, kernel, Z) @ np.linalg.solve(kernel(Z), kernel(Z, X))
        assert_close(Kuf(features, kernel, X), expected, 5e-3)


@pytest.mark.parametrize("kind", MATERNS)
def test_features_and_function_have_a_valid_joint_covariance(kind):
    kernel, X = kind(1.3, 0.9), np.linspace(-3, 7, 101)[:, None]
    residual = kernel(X) - captured(FourierFeatures(0, 4, 8), kernel, X)
    assert np.linalg.eigvalsh(residual).min() > -1e-10


def test_periodic_features_determine_the_function():
    kernel, X = PeriodicMatern32(24, 6, variance=2.0), np.linspace(-30, 50, 17)[:, None]
    assert_close(captured(PeriodicFeatures(24, 6, origin=5), kernel, X), kernel(X), 1e-12)
    fewer = np.diag(captured(PeriodicFeatures(24, 2), kernel, X))
    np.testing.assert_allclose(fewer, np.sum(kernel.spectrum()[:3]))


def test_products_and_sums_reproduce_the_kernel():
    X = np.random.default_rng(0).uniform(0, 1, (10, 3))
    space = [Matern52(1.5, 0.6, active_dims=[2]), Matern52(0.7, 0.5, active_dims=[0])]
    time = PeriodicMatern32(1, 3, active_dims=[1])
    waves, cycle = [FourierFeatures(-3, 4, 40), FourierFeatures(-2, 3, 30)], PeriodicFeatures(1, 3)
    for features, kernel in [
        (ProductFeatures([waves[0], cycle]), space[0] * time),
        (SumFeatures([SumFeatures(waves), cycle]), space[0] + space[1] + time),
        (SumFeatures([ProductFeatures([cycle, waves[1]]), waves[0]]), time * space[1] + space[0]),
    ]:
        assert_close(captured(features, kernel, X), kernel(X), 1e-4)
        batched = Kuf(features, kernel, X.reshape(2, 5, 3))
        assert_close(batched, np.reshape(Kuf(features, kernel, X), (-1, 2, 5)), 1e-14)


@pytest.mark.parametrize("whiten", [True, False])
def test_a_stock_svgp_trains_to_the_exact_gp(whiten):
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 1, (60, 1))
    data = X, np.sin(6 * X) + 0.3 * rng.normal(size=X.shape)
    exact = gpflow.models.GPR(data, Matern52(1.0, 0.3), noise_variance=0.09)
    model = gpflow.models.SVGP(
        Matern52(1.0, 0.3),
        gpflow.likelihoods.Gaussian(0.09),
        FourierFeatures(-1, 2, 3 + 17 * whiten),
        whiten=whiten,
    )
    gpflow.set_trainable([model.kernel, model.likelihood], False)
    collapsed = gpflow.models.SGPR(data, model.kernel, model.inducing_variable, noise_variance=0.09)
    gpflow.optimizers.Scipy().minimize(model.training_loss_closure(data), model.trainable_variables)

    assert float(model.elbo(data)) == pytest.approx(float(collapsed.elbo()), abs=1e-2)
    assert model.elbo(data) < exact.log_marginal_likelihood()
    if whiten:
        grid = np.linspace(-0.2, 1.2, 30)[:, None]
        np.testing.assert_allclose(model.predict_f(grid), exact.predict_f(grid), atol=1e-2)


@pytest.mark.parametrize(
    ("combine", "dtype"),
    [
        ("product", np.float64),
        ("sum", np.float32),
        slow("product", np.float32),
        slow("sum", np.float64),
    ],
)
def test_a_stock_svgp_learns_space_and_time_of_day(combine, dtype):
    rng = np.random.default_rng(0)
    X = rng.uniform([0, 0], [1, 24], (200, 2)).astype(dtype)
    truth = X[:, :1] + np.cos(X[:, 1:] * np.pi / 12)
    data = X, (truth + 0.1 * rng.normal(size=truth.shape)).astype(dtype)
    with gpflow.config.as_context(gpflow.config.Config(float=dtype)):
        kernels = Matern32(active_dims=[0]), PeriodicMatern32(24, 2, active_dims=[1])
        parts = FourierFeatures(-2, 3, 4), PeriodicFeatures(24, 2)
        if combine == "product":
            kernel, features = kernels[0] * kernels[1], ProductFeatures(parts)
        else:
            kernel, features = kernels[0] + kernels[1], SumFeatures(parts)
        model = gpflow.models.SVGP(kernel, gpflow.likelihoods.Gaussian(0.1), features)
        loss = model.training_loss_closure(data)
        gpflow.optimizers.Scipy().minimize(
            loss, model.trainable_variables, options={"maxiter": 300}
        )
        assert np.sqrt(np.mean((model.predict_f(X)[0] - truth) ** 2)) < 0.05


def test_mismatches_are_named():
    features, X = FourierFeatures(0, 1, 3), np.zeros((2, 2))
    with pytest.raises(TypeError, match=r"SquaredExponential.*inducing points"):
        Kuu(features, SquaredExponential())
    with pytest.raises(ValueError, match="on one axis"):
        Kuf(features, Matern32(), X)
    with pytest.raises(ValueError, match="different axes"):
        Kuf(
            ProductFeatures([features] * 2),
            Matern32(active_dims=[0]) * Matern12(active_dims=[0]),
            X,
        )
    with pytest.raises(ValueError, match="Product of as many"):
        Kuu(ProductFeatures([features] * 2), Matern32() + Matern32())
    with pytest.raises(ValueError, match="`period`"):
        Kuu(PeriodicFeatures(12, 3), PeriodicMatern32(24))
    with pytest.raises(ValueError, match="`num_frequencies`"):
        Kuu(PeriodicFeatures(24, 5), PeriodicMatern32(24, 4))
    with pytest.raises(ValueError, match="`lower`"):
        FourierFeatures(1, 1, 3)
    with pytest.raises(MemoryError, match="GB"):
        Kuu(ProductFeatures([FourierFeatures(0, 1, 5000)] * 2), Matern32() * Matern32())


@pytest.mark.parametrize("origin", ["new", "copied", "pickled", "loaded"])
def test_the_period_cannot_be_freed(origin, tmp_path):
    kernel = PeriodicMatern32(2, 3) + Matern32()
    features = SumFeatures([PeriodicFeatures(2, 3), FourierFeatures(-1, 5, 2)])
    if origin == "copied":
        features = gpflow.utilities.deepcopy(features)
    elif origin == "pickled":
        features = pickle.loads(pickle.dumps(features))
    elif origin == "loaded":
        model = gc.models.VBPP([1.0, 2.5], gc.Box(0, 4), kernel=kernel, inducing_variable=features)
        gc.save(model, tmp_path / "model")
        features = gc.load(tmp_path / "model").inducing_variable
    svgp = gpflow.models.SVGP(kernel, gpflow.likelihoods.Gaussian(), features)
    gpflow.set_trainable(svgp, True)
    assert len(svgp.trainable_variables) == len(svgp.parameters)
    assert features.features[0].period == 2
