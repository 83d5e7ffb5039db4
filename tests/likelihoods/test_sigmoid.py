import gpflow
import numpy as np
import pytest
import scipy.special
import scipy.stats
import tensorflow as tf

from gpflow_cox.likelihoods import SigmoidPoissonProcess
from tests.reference import assert_gradients_match_differences

MEANS, DEVIATIONS = (
    x.reshape(-1, 1) for x in np.meshgrid([-60, -9, -2, 0, 0.7, 4, 30], [0, 0.1, 1, 3, 8])
)
Z = np.linspace(-25, 25, 20_001)


def by_quadrature(function):
    return function(MEANS + DEVIATIONS * Z) @ scipy.special.softmax(-(Z[:, None] ** 2) / 2)


def test_the_expectations_match_quadrature_at_any_mean_and_variance():
    likelihood = SigmoidPoissonProcess(3.0, 0.5)
    moments = MEANS - 0.5, DEVIATIONS**2
    first, second = (by_quadrature(lambda f, k=k: scipy.special.expit(f) ** k) for k in (1, 2))
    np.testing.assert_allclose(likelihood.expected_rate(*moments), 3 * first, rtol=1e-5)
    logs = np.log(3) + by_quadrature(scipy.special.log_expit)
    np.testing.assert_allclose(likelihood.expected_log_rate(*moments), logs, atol=1e-5)
    mean, variance = likelihood.predict_mean_and_var(MEANS, *moments)
    np.testing.assert_allclose(variance - mean, 9 * (second - first**2), rtol=1e-4, atol=1e-5)


def test_the_gradients_hold_on_both_sides_of_the_reflection():
    mean, variance = tf.Variable([[-5.0], [-1.0], [2.0]], dtype=tf.float64), np.full((3, 1), 2.0)
    likelihood, variance = SigmoidPoissonProcess(2.0), tf.Variable(variance)
    Y = np.array([[1, 0.5], [0, 2], [3, 1]])
    assert_gradients_match_differences(
        lambda: tf.reduce_sum(likelihood.variational_expectations(Y, mean, variance, Y)),
        [mean, variance, *likelihood.trainable_variables],
        1e-5,
    )


def test_with_a_known_bound_the_quantiles_are_those_of_the_logit():
    likelihood, moments = SigmoidPoissonProcess(3.0), (MEANS / 10, DEVIATIONS**2 / 9)
    quantile = 3 * scipy.special.expit(MEANS / 10 + DEVIATIONS / 3 * scipy.stats.norm.ppf(0.9))
    np.testing.assert_allclose(likelihood.rate_quantiles(*moments, 0.9)[0], quantile, rtol=1e-4)
    chances = likelihood.rate_exceedance(*moments, quantile)[DEVIATIONS > 0]
    np.testing.assert_allclose(chances, 0.1, atol=1e-3)


def test_it_trains_in_gpflows_vgp():
    X, counts = np.arange(8.0)[:, None], np.array([2, 3, 10, 30, 52, 58, 61, 60.0])
    data = X, np.c_[counts, np.full(8, 10)]
    model = gpflow.models.VGP(
        data, gpflow.kernels.Matern52(4.0, 3.0), SigmoidPoissonProcess(7.0), num_latent_gps=1
    )
    gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables)
    assert np.all(np.abs(10 * model.predict_y(X)[0][:, 0] - counts) < np.sqrt(counts))


def test_a_bound_that_is_not_positive_is_refused():
    with pytest.raises(ValueError, match="`max_rate` must be a positive"):
        SigmoidPoissonProcess(0.0)
