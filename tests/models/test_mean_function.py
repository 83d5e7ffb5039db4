"""A mean function reaches every prediction, integral and draw, and is saved."""

import gpflow
import numpy as np
import pytest
import scipy.special
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow.functions import Constant, Linear, MeanFunction
from gpflow.kernels import Matern32, SquaredExponential

import gpflow_cox as gc
from gpflow_cox.domains.edges import cartesian
from tests.models.test_contract import (
    BOX,
    EVENTS,
    NAMES,
    ON_GRIDS,
    X,
    assert_objective_is_right,
    build,
    every,
    fresh,
    trend,
)
from tests.reference import (
    HOLED,
    assert_close,
    assert_gradients_match_differences,
    gauss_legendre,
    perturb,
    trapezoid_rule,
    uniform,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:This .* has no draws")]

SITES = gc.Sites(uniform(BOX, 7))


class Wave(MeanFunction):
    def __init__(self, frequency=1.3):
        super().__init__()
        self.frequency = frequency
        self.height = gpflow.Parameter(0.7)

    def __call__(self, X):
        return self.height * tf.sin(self.frequency * X[:, :1] * X[:, -1:] / 3)


def trend_events(count, seed=0):
    """Events on [0, 10] whose density grows as (x + 2)²."""
    return np.cbrt(np.random.default_rng(seed).uniform(2**3, 12**3, count)) - 2


@pytest.mark.parametrize(
    ("domain", "rule", "options"),
    [
        (BOX, gauss_legendre(BOX, 8), {"num_frequencies": 4}),
        (BOX, gauss_legendre(BOX, 8), {"num_frequencies": 4, "kernel": Matern32(active_dims=[1])}),
        (HOLED, trapezoid_rule(HOLED.geometry), {"num_frequencies": 4}),
        (SITES, (SITES.locations, np.ones(7)), {"num_frequencies": 3}),
        (SITES, (SITES.locations, np.ones(7)), {"grid_shape": 3}),
    ],
    ids=["box", "unread axis", "polygon", "sites", "sites and points"],
)
def test_the_integral_of_the_square_link_agrees_with_quadrature(domain, rule, options):
    nodes, weights = rule
    events = nodes[np.random.default_rng(0).choice(len(nodes), 40)]
    model = perturb(gc.models.VBPP(events, domain, mean_function=Wave(), **options))
    assert_close(model.expected_count(), weights @ model.predict_intensity(nodes).numpy(), 1e-6)
    assert_gradients_match_differences(model.elbo, model.mean_function.trainable_variables)


def test_every_path_to_the_moments_adds_the_mean():
    model = perturb(gc.models.VBPP(EVENTS, BOX, num_frequencies=3, backend="nufft"))
    lattice = cartesian([np.linspace(1, 5, 40), np.linspace(0, 3, 30)])
    point_sets = [lattice, np.r_[X, [[9.0, 9.0]]], tf.constant(X)]
    before = [model.predict_f(points) for points in point_sets]
    model.mean_function = Wave()
    for points, (mean, variance) in zip(point_sets, before, strict=True):
        expected = mean + model.mean_function(tf.constant(points))
        assert_close(model.predict_f(points), (expected, variance), 1e-9)
    assert_close(model.predict_f(X, full_cov=True)[0], expected, 1e-9)
    assert_close(model.elbo(), model.elbo(EVENTS), 1e-6)
    assert_close(tf.function(model.elbo)(), model.elbo(), 1e-9)


@every([name for name in NAMES if name not in ON_GRIDS])
def test_the_rate_its_integrals_and_its_draws_agree(name):
    model = fresh(name)
    region = gc.Box([2, 0], [4, 2])
    nodes, weights = gauss_legendre(region, 2, order=8)
    count = weights @ model.predict_intensity(nodes).numpy()
    assert_close(model.expected_count(region), count, 2e-3)

    draws = model.sample_intensity(X, 40 if name.endswith("SGCP") else 400, seed=0).numpy()
    errors = np.abs(draws.mean(axis=0) - model.predict_intensity(X))
    assert np.all(errors < 4 * draws.std(axis=0) / np.sqrt(len(draws)))

    with_mean, _ = model.predict_f(X)
    added = 0 if name == "ConvolvedSGCP" else model.mean_function(X)
    rates = model.predict_intensity(X)
    model.mean_function = None
    np.testing.assert_allclose(with_mean, model.predict_f(X)[0] + added, atol=1e-9)
    assert not np.allclose(model.predict_intensity(X), rates, rtol=0.02)


@every(["VBPP", "MCPM"])
def test_a_compiled_prediction_has_the_mean_function(name):
    model = fresh(name)
    signature = [tf.TensorSpec([None, 2], tf.float64)]
    compiled = tf.function(model.predict_intensity, signature, jit_compile=True, autograph=False)
    assert_close(compiled(X), model.predict_intensity(X), 1e-7)


def test_the_rate_of_mcpm_is_that_of_its_latent_functions():
    model = fresh("MCPM")
    centres, _ = model.data
    expected = model.likelihood.expected_rate(*model.predict_f(centres))
    assert_close(model.predict_y(centres)[0], expected * BOX.volume / len(centres), 1e-6)


@every(["KroneckerLaplace", "STVB"])
def test_a_subclass_of_constant_may_vary(name):
    class Tilted(Constant):
        def __call__(self, X):
            return super().__call__(X) + X[:, :1] / 5

    assert_objective_is_right(build(name, mean_function=Tilted(0.1)))


@every(NAMES)
def test_a_mean_function_is_saved(name, tmp_path):
    model = fresh(name)
    gc.save(model, tmp_path / "model.gpcox")
    again = gc.load(tmp_path / "model.gpcox")
    assert_close(again.training_loss(), model.training_loss(), 1e-7)
    assert_close(again.predict_intensity(X), model.predict_intensity(X), 1e-6)


def test_a_constant_is_an_offset_under_the_bound_of_the_mixture():
    options = {"num_frequencies": 3, "bound": "mixture", "offset": 0.0}
    model = gc.models.STVB(EVENTS, BOX, **options)
    model.mean_function = Constant(0.8)
    mean, _ = model.predict_f(X)
    expected = model.elbo()
    model.mean_function = None
    # The weights move against β, unless their reference moves too.
    model.offset.assign(0.8)
    model.latent_function().whitening.reference_offset.assign(0.8)
    assert_close(model.predict_f(X)[0] + 0.8, mean, 1e-9)
    assert_close(model.elbo(), expected, 1e-9)


def test_the_sigmoid_refuses_a_mean_along_axes_without_nodes():
    with pytest.raises(ValueError, match=r"`mean_function`.*active_dims=\[0\]"):
        gc.models.STVB(EVENTS, BOX, kernel=Matern32(active_dims=[1]), mean_function=trend())


def test_a_mean_function_that_is_too_sharp_is_diagnosed():
    model = gc.models.VBPP(EVENTS[:, :1], gc.Box(1, 5), num_frequencies=3, mean_function=Wave())
    assert not model.diagnose()
    model.mean_function.frequency = 900.0
    model.mean_function.height.assign(3.0)
    assert any("`mean_function` is too sharp" in text for text in model.diagnose())


def test_a_fit_learns_a_trend_in_any_units_and_extrapolates_it():
    origin, unit = 5e5, 1e3
    events = origin + unit * trend_events(2000)
    domain = gc.Box(origin, origin + 10 * unit)
    model = gc.models.VBPP(events, domain, mean_function=Linear([[0.0]], 0.0))
    assert gc.fit(model).converged
    truth = 2000 * 3 * (20 + 2) ** 2 / (12**3 - 2**3) / unit
    assert model.predict_intensity([origin + 20 * unit]).numpy() == pytest.approx(truth, rel=0.15)


def test_the_thinning_samples_a_slope_from_its_posterior():
    events = trend_events(40)
    slope = Linear([[0.0]], -1.5)
    slope.A.prior = tfp.distributions.Normal(np.float64(0), 1.0)
    kernel = SquaredExponential(1e-6, 5.0)
    gpflow.set_trainable([kernel, slope.b], False)
    model = gc.models.SGCP(events, gc.Box(0, 10), kernel=kernel, mean_function=slope, offset=0.0)
    model.likelihood.max_rate.assign(12.0)
    gpflow.set_trainable(model.likelihood.max_rate, False)
    gc.fit(model, seed=0, num_chains=2)

    slopes = np.linspace(-1, 2, 1501)[:, None]
    nodes, weights = gauss_legendre(model.domain, 10)
    logs = scipy.special.log_expit(slopes * events - 1.5).sum(axis=1) - slopes[:, 0] ** 2 / 2
    chances = scipy.special.softmax(
        logs - 12 * scipy.special.expit(slopes * nodes[:, 0] - 1.5) @ weights
    )
    mean = chances @ slopes[:, 0]
    deviation = np.sqrt(chances @ (slopes[:, 0] - mean) ** 2)
    draws = model.draws[".mean_function.A"]
    assert draws.mean() == pytest.approx(mean, abs=0.3 * deviation)
    assert draws.std() == pytest.approx(deviation, rel=0.2)
    expected = chances @ (12 * scipy.special.expit(slopes[:, 0] * 8 - 1.5))
    assert model.predict_intensity([8.0]).numpy() == pytest.approx(expected, rel=0.05)

    model.mean_function = None
    assert not model.draws[".V"].size
