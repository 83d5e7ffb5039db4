import gpflow
import numpy as np
import pytest
import scipy.special
import scipy.stats
import tensorflow_probability as tfp
from gpflow.kernels import Matern32, SquaredExponential

import gpflow_cox as gc
from gpflow_cox.quadrature import evidence

UNIT = gc.Box([0], [1])


def log_normal(median, deviation):
    return tfp.distributions.LogNormal(np.log(median), np.float64(deviation))


def values(model):
    return [variable.numpy().tobytes() for variable in model.variables]


def test_a_regression_against_a_dense_grid():
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 10, (60, 1))
    y = np.sin(X) + 0.1 * rng.normal(size=X.shape)
    model = gpflow.models.GPR((X, y), SquaredExponential())
    model.kernel.lengthscales.prior = log_normal(1, 2)
    model.likelihood.variance.prior = log_normal(1, 3)
    before, result = values(model), evidence(model, tolerance=0.01)
    assert values(model) == before and len(model.trainable_variables) == 3
    assert result.names == (".kernel.lengthscales", ".likelihood.variance")

    scales, noises, logs = np.linspace(-1.5, 2, 141), np.linspace(-7, -2, 101), []
    for scale in scales:
        spectrum, vectors = np.linalg.eigh(np.exp(-((X - X.T) ** 2) / 2 / np.exp(2 * scale)))
        deviations = np.sqrt(spectrum + np.exp(noises)[:, None])
        logs.append(scipy.stats.norm(0, deviations).logpdf(y.T @ vectors).sum(axis=1))
    logs += scipy.stats.norm(0, 2).logpdf(scales)[:, None] + scipy.stats.norm(0, 3).logpdf(noises)
    truth = scipy.special.logsumexp(logs) + np.log(0.025 * 0.05)
    assert result.log_evidence == pytest.approx(truth, abs=0.01)
    means = [
        scipy.special.softmax(logs).sum(axis=1 - i) @ x for i, x in enumerate([scales, noises])
    ]
    np.testing.assert_allclose(np.log(result.sample(4000, 0)).mean(axis=0), means, atol=0.02)


def test_the_kernel_that_made_a_pattern_is_preferred():
    x, rng = np.linspace(0, 1, 400)[:, None], np.random.default_rng(0)
    f = rng.multivariate_normal(0 * x[:, 0], Matern32(1.0, 0.05)(x))
    counts, results = rng.poisson(2 * np.exp(f)).reshape(100, 4).sum(axis=1), []
    for kernel in (Matern32(lengthscales=0.1), gpflow.kernels.White()):
        for parameter in kernel.parameters:
            parameter.prior = log_normal(parameter.numpy(), 1)
        model = gc.models.KroneckerLaplace.from_counts(counts, UNIT, kernel=kernel)
        before = values(model)
        results.append(evidence(model).log_evidence)
        assert values(model) == before
    assert results[0] > results[1] + 10


def test_a_variational_model_against_refits_on_a_grid():
    events = np.random.default_rng(0).beta(2, 4, 150)
    kernel = Matern32(30.0, 0.4)
    model = gc.models.VBPP(events, UNIT, kernel=kernel, num_frequencies=6, padding=0.5)
    kernel.lengthscales.prior = log_normal(0.4, 0.5)
    before, result = values(model), evidence(model)
    assert values(model) == before

    gpflow.set_trainable([kernel, model.likelihood], False)
    grid, optimiser, logs = np.linspace(-2, 2, 15), gpflow.optimizers.Scipy(), []
    for value in grid:
        kernel.lengthscales.assign(0.4 * np.exp(value))
        model.renew()
        loss = optimiser.minimize(model.training_loss, model.trainable_variables).fun
        logs.append(scipy.stats.norm(0, 0.5).logpdf(value) - loss)
    truth = scipy.special.logsumexp(logs) + np.log(grid[1] - grid[0])
    assert result.log_evidence == pytest.approx(truth, abs=0.05)


def test_models_without_an_evidence_are_refused():
    data = np.zeros((3, 1)), np.zeros((3, 1))
    with pytest.raises(ValueError, match="has a prior"):
        evidence(gpflow.models.GPR(data, Matern32()))
    with pytest.raises(TypeError, match="variational twin"):
        evidence(gpflow.models.GPMC(data, Matern32(), gpflow.likelihoods.Poisson()))
    with pytest.raises(TypeError, match="holds its data"):
        evidence(gpflow.models.SVGP(Matern32(), gpflow.likelihoods.Poisson(), data[0]))
