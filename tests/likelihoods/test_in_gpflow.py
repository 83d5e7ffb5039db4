"""The likelihoods in GPflow's own models, and in float32."""

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.kernels import Matern32
from gpflow.models import GPMC, SGPMC, SVGP, VGP

import gpflow_cox as gc
from gpflow_cox.likelihoods import (
    MixedPoisson,
    NegativeBinomial,
    SigmoidPoissonProcess,
    SquareLinkPoissonProcess,
)

X = np.linspace(0, 1, 4)[:, None]
Y = np.array([[1, 0], [0, 0.5], [3, 1], [2, 2.0]])


@pytest.mark.parametrize("kind", [SquareLinkPoissonProcess, SigmoidPoissonProcess])
@pytest.mark.parametrize("Model", [VGP, GPMC, SGPMC])
def test_there_is_one_latent_function(Model, kind):
    options = {"inducing_variable": X[:2]} if Model is SGPMC else {}
    model = Model((X, Y), Matern32(), kind(), **options)
    told = Model((X, Y), Matern32(), kind(), num_latent_gps=1, **options)
    assert model.predict_y(X)[0].shape == (4, 1)
    assert float(model.training_loss()) == float(told.training_loss())


def test_another_number_of_latent_functions_is_refused():
    with pytest.raises(ValueError, match="num_latent_gps=1"):
        VGP((X, Y), Matern32(), SquareLinkPoissonProcess(), num_latent_gps=2).elbo()
    with pytest.raises(ValueError, match="num_latent_gps=1"):
        VGP((X, Y), Matern32(), MixedPoisson([[1.0], [2.0]])).elbo()


def test_a_grid_model_still_refuses_a_point_process():
    with pytest.raises(TypeError, match="`likelihood` must be"):
        gc.models.LGCP(X, gc.Box(0, 1), likelihood=SquareLinkPoissonProcess())


def answers(make, counts, dtype):
    """Return the result of every method, and a model's gradient, in one type of float."""
    with gpflow.config.as_context(gpflow.config.Config(float=dtype)):
        likelihood = make()
        x, y, mean, variance = (np.asarray(v, dtype) for v in (X, counts, 2 * X - 0.7, X + 0.1))
        found = [
            likelihood.log_prob(x, mean, y),
            likelihood.conditional_mean(x, mean),
            likelihood.conditional_variance(x, mean),
            likelihood.variational_expectations(x, mean, variance, y),
            likelihood.predict_log_density(x, mean, variance, y),
            *likelihood.predict_mean_and_var(x, mean, variance),
        ]
        if not isinstance(likelihood, NegativeBinomial):
            found += [
                likelihood.expected_rate(mean, variance),
                likelihood.expected_log_rate(mean, variance),
                likelihood.rate_quantiles(mean, variance, [0.001, 0.5, 0.95]),
                likelihood.rate_exceedance(mean, variance, 0.6),
                likelihood.rate_exceedance(mean, variance, np.full((4, 1), 0.6)),
            ]
        if isinstance(likelihood, MixedPoisson):
            found.append(likelihood.rate_moment(mean, variance, 0.5))
        model = SVGP(Matern32(), likelihood, x[::3])
        with tf.GradientTape() as tape:
            loss = model.training_loss((x, y))
        return found + list(tape.gradient(loss, likelihood.trainable_variables))


@pytest.mark.parametrize(
    ("make", "counts"),
    [
        (lambda: SquareLinkPoissonProcess(1.5), Y),
        (lambda: SigmoidPoissonProcess(2.0, 0.3), Y),
        (lambda: MixedPoisson([[1.0], [-0.5]], 0.05, 0.2, 0.1), [[1, np.nan]] * 4),
        (lambda: NegativeBinomial(0.3), Y[:, :1]),
    ],
    ids=["square", "sigmoid", "mixed", "negative binomial"],
)
def test_float32_agrees_with_float64(make, counts):
    pairs = zip(answers(make, counts, np.float32), answers(make, counts, np.float64), strict=True)
    for single, double in pairs:
        assert single.dtype == tf.float32
        np.testing.assert_allclose(single, double, rtol=1e-4, atol=1e-5)


def test_a_negative_binomial_near_the_poisson_in_float32():
    with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
        ones = np.ones((1, 1), np.float32)
        found = NegativeBinomial(1e-5).log_prob(ones, 0 * ones, 2 * ones)
    np.testing.assert_allclose(found, -1 - np.log(2), atol=1e-4)
