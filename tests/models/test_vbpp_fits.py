"""Fitted models against known truths."""

import re

import gpflow
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.kernels import Matern32, Matern52, SquaredExponential

import gpflow_cox as gc
from gpflow_cox import Box
from gpflow_cox.datasets import KnownIntensity, adams
from gpflow_cox.models import VBPP
from tests.marks import slow
from tests.reference import uniform

LINE = Box(0, 1)
SQUARE = LINE * LINE
WAVES = KnownIntensity(
    lambda X: 2000 * (1 + 0.7 * np.sin(6 * X[:, 0]) * np.cos(4 * X[:, 1])), SQUARE, 3400
)


def fitted(events, domain, **options):
    model = VBPP(events, domain, **options)
    assert gc.fit(model).converged
    return model


def relative_error(model, truth):
    X = uniform(truth.domain, 500)
    return np.sqrt(np.mean((model.predict_intensity(X) - truth(X)) ** 2)) / np.mean(truth(X))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"covariance": "kronecker", "num_frequencies": 10},
        {"covariance": "full", "num_frequencies": 6},
        {"grid_shape": 7},
        {"grid_shape": 7, "covariance": "diagonal", "kernel": Matern52()},
    ],
    ids=lambda options: re.sub(" object at 0x[0-9a-f]+", "", str(options)),
)
def test_recovers_a_pattern_and_its_count(options):
    events = WAVES.simulate(2, seed=0)
    model = fitted(events, SQUARE, num_observations=2, **options)
    assert relative_error(model, WAVES) < 0.1  # A flat rate is off by 0.37.
    assert 2 * float(model.expected_count()[0]) == pytest.approx(len(events), abs=2)


@pytest.mark.parametrize("dim", [3, slow(4)])
def test_higher_dimensions(dim):
    domain = Box([0] * dim, [1] * dim)
    truth = KnownIntensity(lambda X: WAVES.function(X[:, [0, -1]]), domain, WAVES.max_rate)
    assert relative_error(fitted(truth.simulate(seed=0), domain), truth) < 0.15


def test_the_families_are_ordered():
    events = WAVES.simulate(seed=0)
    elbo = {
        name: float(fitted(events, SQUARE, covariance=name, num_frequencies=5, padding=0.4).elbo())
        for name in ("full", "diagonal", "kronecker")
    }
    assert elbo["full"] - 0.5 < elbo["diagonal"] < elbo["full"]
    assert elbo["full"] - 1.5 < elbo["kronecker"] < elbo["full"]


def test_a_sum_kernel_recovers_an_additive_root():
    truth = KnownIntensity(
        lambda X: 1000 * (2 + np.sin(6 * X[:, 0]) + X[:, 1]) ** 2 / 4, SQUARE, 4000
    )
    kernel = Matern32(active_dims=[0]) + Matern52(active_dims=[1])
    assert relative_error(fitted(truth.simulate(seed=0), SQUARE, kernel=kernel), truth) < 0.1


@pytest.mark.parametrize(
    "options",
    [
        lambda scale: {},
        lambda scale: {"grid_shape": 6},
        slow(
            lambda scale: {
                "kernel": Matern52(100 / scale.prod(), 0.3 * scale[0], active_dims=[0])
                * Matern32(1.0, 0.3 * scale[1], active_dims=[1])
            }
        ),
    ],
    ids=["defaults", "inducing points", "own kernel"],
)
def test_the_same_fit_in_any_units(options):
    events, X = WAVES.simulate(seed=1), uniform(SQUARE, 100)
    results = []
    # A unit square; UTM metres by Unix seconds; tiny units.
    for origin, scale in np.array(
        [[[0, 0], [1, 1]], [[5e6, 1.7e9], [300, 3e7]], [[-8, 41], [1e-2, 1e-3]]]
    ):
        model = fitted(origin + scale * events, Box(origin, origin + scale), **options(scale))
        band = model.predict_intensity_quantiles(origin + scale * X, [0.05, 0.95]) * scale.prod()
        results.append((band, float(model.elbo()) + len(events) * np.log(scale.prod())))
    for band, elbo in results[1:]:
        np.testing.assert_allclose(band, results[0][0], rtol=1e-4)
        assert elbo == pytest.approx(results[0][1], abs=1e-3)


@pytest.mark.parametrize(
    ("kind", "options"), [(Matern32, {}), slow(SquaredExponential, {"grid_shape": 40})]
)
def test_the_same_fit_from_any_starting_lengthscale(kind, options):
    truth = adams(2)
    events, X = truth.simulate(20, seed=0), uniform(truth.domain, 100)
    rates = [
        fitted(
            events, truth.domain, kernel=kind(lengthscales=start), num_observations=20, **options
        ).predict_intensity(X)
        for start in (0.3, 0.003, 0.03, 3, 30)
    ]
    assert np.ptp(rates[0]) > 7
    np.testing.assert_allclose(rates[1:], [rates[0]] * 4, rtol=1e-2)


def test_the_same_fit_from_far_lengthscales_in_2d():
    events, X, rates = WAVES.simulate(seed=0), uniform(SQUARE, 100), []
    for start in (0.02, 2.0):
        model = VBPP(events, SQUARE)
        for part in model.kernel.kernels:
            part.lengthscales.assign(start)
        gc.fit(model)
        rates.append(model.predict_intensity(X))
    np.testing.assert_allclose(*rates, rtol=1e-2)


@pytest.mark.parametrize("options", [{}, {"grid_shape": [4, 9]}], ids=str)
def test_the_same_rate_at_both_ends_of_the_day(options):
    day = LINE * Box(0, 24, periodic=[0])
    truth = KnownIntensity(lambda X: 100 * (1.2 + np.sin(X[:, 1] * np.pi / 12 + X[:, 0])), day, 220)
    model, x = fitted(truth.simulate(seed=0), day, **options), np.linspace(0, 1, 5)
    start, end = (
        model.predict_intensity_quantiles(np.c_[x, x * 0 + hour], [0.1, 0.9]) for hour in (0, 24)
    )
    np.testing.assert_allclose(start, end, rtol=1e-9)
    assert relative_error(model, truth) < 0.12


@pytest.mark.parametrize("domain", [LINE, slow(SQUARE), slow(SQUARE * LINE)], ids=str)
def test_a_flat_fit_to_uniform_events_with_a_band(domain):
    """Chance can make one pattern look clumped, so this takes the median of several."""
    X, ripples, widths = uniform(domain, 300, seed=100), [], []
    for seed in range(5):
        model = fitted(uniform(domain, 10_000, seed), domain)
        low, high = model.predict_intensity_quantiles(X, [0.05, 0.95]).numpy()
        assert np.mean((low < 10_000) & (high > 10_000)) > 0.9
        ripples.append(np.max(np.abs(model.predict_intensity(X) / 10_000 - 1)))
        widths.append(np.mean(high - low))
    assert np.median(ripples) < 0.03
    assert 250 < np.median(widths) < 1500  # The count alone leaves a band 330 wide.


@pytest.mark.parametrize("domain", [LINE, slow(SQUARE)], ids=str)
def test_a_steady_trend_up_to_the_ends(domain):
    truth = KnownIntensity(lambda X: 50_000 * (0.4 + 1.2 * X[:, 0]), domain, 80_000)
    X = np.linspace(domain.lower, domain.upper, 21)
    np.testing.assert_allclose(
        fitted(truth.simulate(seed=0), domain).predict_intensity(X), truth(X), rtol=0.06
    )


@pytest.mark.slow
def test_bands_cover_the_truth_nine_times_in_ten():
    covered = []
    for seed in range(30):
        truth = adams(1 + seed % 3)
        model = fitted(truth.simulate(10, seed=seed), truth.domain, num_observations=10)
        X = uniform(truth.domain, 200, seed)
        low, high = model.predict_intensity_quantiles(X, [0.05, 0.95]).numpy()
        covered.append(np.mean((low < truth(X)) & (truth(X) < high)))
    assert 0.85 < np.mean(covered) < 0.95


def test_observations_divide_the_rate():
    events, X = adams(1).simulate(8, seed=0), np.linspace(0, 50, 20)
    once, often = (
        fitted(events, Box(0, 50), num_observations=n).predict_intensity(X) for n in (1, 8)
    )
    np.testing.assert_allclose(once, 8 * often, rtol=1e-5)


def test_rounded_coordinates_are_not_chased():
    events = np.floor(uniform(Box(0, 24), 20_000)) + 0.5
    model = fitted(events, Box(0, 24, periodic=[0]))
    np.testing.assert_allclose(
        model.predict_intensity(np.arange(0, 24, 0.25)), 20_000 / 24, rtol=0.05
    )


def test_inducing_points_are_trained_inside_the_domain():
    data, start = gc.datasets.coal_mining(), np.linspace(1851, 1890, 6)
    fixed = gpflow.inducing_variables.InducingPoints(start[:, None])
    gpflow.set_trainable(fixed, False)
    still, moved = (fitted(data.events, data.domain, inducing_variable=Z) for Z in (fixed, start))
    np.testing.assert_allclose(still.inducing_variable.Z[:, 0], start)
    assert data.domain.contains(moved.inducing_variable.Z).all()
    assert np.max(moved.inducing_variable.Z) > 1930
    assert moved.elbo() > still.elbo() + 1


def test_a_prior_pulls_its_parameter():
    data = gc.datasets.coal_mining()
    kernel = Matern32(lengthscales=20.0)
    prior = kernel.lengthscales.prior = tfp.distributions.LogNormal(np.log(5.0), 0.02)
    model = fitted(data.events, data.domain, kernel=kernel)
    assert float(kernel.lengthscales.numpy()) == pytest.approx(5, rel=0.02)
    expected = -model.elbo() - prior.log_prob(kernel.lengthscales)
    assert float(model.training_loss()) == pytest.approx(float(expected))


def test_a_fixed_parameter_stays():
    data, kernel = gc.datasets.coal_mining(), Matern32(lengthscales=7.0)
    gpflow.set_trainable(kernel.lengthscales, False)
    model = VBPP(data.events, data.domain, kernel=kernel)
    model.likelihood.offset.assign(0.0)
    gpflow.set_trainable(model.likelihood, False)
    gc.fit(model)
    assert (kernel.lengthscales.numpy(), model.likelihood.offset.numpy()) == (pytest.approx(7), 0)
    assert float(model.expected_count()[0]) == pytest.approx(191, abs=1)


@pytest.mark.parametrize(
    "options",
    [{}, slow({"grid_shape": 6}), slow({"covariance": "kronecker", "num_frequencies": 8})],
    ids=str,
)
def test_plain_scipy_reaches_the_fit(options):
    events = WAVES.simulate(seed=0)
    model = VBPP(events, SQUARE, **options)
    assert (
        gpflow.optimizers.Scipy().minimize(model.training_loss, model.trainable_variables).success
    )
    assert float(model.elbo()) == pytest.approx(
        float(fitted(events, SQUARE, **options).elbo()), abs=0.5
    )


def test_adam_on_mini_batches():
    events = WAVES.simulate(seed=0)
    model = VBPP(events, SQUARE, num_frequencies=8)
    model.q.mean.assign(tf.zeros_like(model.q.mean))
    assert relative_error(model, WAVES) > 0.3
    batches = iter(
        tf.data.Dataset.from_tensor_slices(events).repeat().shuffle(4000, seed=0).batch(500)
    )
    optimiser = gpflow.keras.tf_keras.optimizers.legacy.Adam(0.1)

    @tf.function
    def step():
        optimiser.minimize(lambda: model.training_loss(next(batches)), model.trainable_variables)

    for _ in range(300):
        step()
    assert relative_error(model, WAVES) < 0.15


def test_clusters_too_tight_for_the_model_are_reported():
    events = np.random.default_rng(0).normal(np.repeat([[0.1], [0.9]], 300, axis=0), 0.01, (600, 2))
    model = VBPP(events, SQUARE)
    with pytest.warns(gc.ModelWarning, match="misses .* Use gpflow_cox.models.LGCP"):
        gc.fit(model)
    assert model.expected_count(Box([0, 0.25], [1, 0.75])) > 100  # Where there are no events.

    # The cure that it names.
    near = fitted(events[:300], Box([0.06, 0.06], [0.14, 0.14]))
    core = Box([0.09, 0.09], [0.11, 0.11])
    assert float(near.expected_count(core)[0]) == pytest.approx(
        core.contains(events).sum(), rel=0.1
    )


def test_a_period_is_learned():
    truth = KnownIntensity(lambda X: 40 * (1 + 0.8 * np.sin(2 * np.pi * X[:, 0])), Box(0, 30), 72)
    kernel = gpflow.kernels.Periodic(SquaredExponential(5.0, 1.0), period=1.005)
    Z = gpflow.inducing_variables.InducingPoints(np.linspace(14.5, 15.4, 10)[:, None])
    gpflow.set_trainable(Z, False)
    model = fitted(truth.simulate(seed=0), truth.domain, kernel=kernel, inducing_variable=Z)
    assert kernel.period.numpy() == pytest.approx(1, abs=2e-3)
    assert relative_error(model, truth) < 0.15
