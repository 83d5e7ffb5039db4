"""What GPflow lets a user set takes effect in every model, or is refused by name."""

import functools

import gpflow
import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import set_trainable, utilities
from gpflow.functions import Constant, Linear
from gpflow.inducing_variables import InducingPoints
from gpflow.kernels import Matern52, Periodic, RationalQuadratic, SeparateIndependent
from gpflow.kernels import SquaredExponential as SE

import gpflow_cox as gc
from tests.models.dense_objectives import OBJECTIVES
from tests.reference import assert_close, perturb, uniform

pytestmark = pytest.mark.filterwarnings("ignore:This .* has no draws")
slow = pytest.mark.slow

BOX = gc.Box([1, 0], [5, 3])
EVENTS = uniform(BOX, 30)
TYPES = [EVENTS[:18], EVENTS[18:]]
X = uniform(BOX, 4, seed=1)
POINTS = {"inducing_variable": uniform(BOX, 5, seed=2)}
SQUARE = {**POINTS, "avoid_nodal_lines": False}
OPTIONS = {
    "VBPP": SQUARE,
    "VBPPMC": SQUARE,
    "STVB": {**POINTS, "num_nodes": 4096},
    "LPPA": {**SQUARE, "num_topics": 2},
    "MCPM": {"grid_shape": [4, 3], "weights": [[1.0, 0.3], [-0.5, 0.8]], "offset": 0.2},
    "SGCP": {},
    "ConvolvedSGCP": {},
    "KroneckerLaplace": {"grid_shape": [4, 3]},
    "LGCP": {"grid_shape": [4, 3], "ties": "keep", "integrate_hyperparameters": False},
}
NAMES = list(OPTIONS)
ON_GRIDS = ["KroneckerLaplace", "LGCP"]
WITH_TYPES = ["LPPA", "MCPM", "ConvolvedSGCP"]
# The integral of the sigmoid, by the midpoint rule, is the least accurate term.
TOLERANCE = 1e-3


class Widened(SE):
    """A stock kernel with another covariance."""

    def K_r2(self, r2):
        return self.variance / (1 + r2)


KERNELS = {
    "sum": lambda: SE(0.3, [1.5, 2.0]) + RationalQuadratic(0.2, 3.0),
    "product": lambda: SE(0.4, 1.5, active_dims=[0]) * Matern52(1.0, 2.0, active_dims=[1]),
    "periodic": lambda: (
        Periodic(SE(0.4, 1.2, active_dims=[0]), period=1.7) * SE(1.0, 2.0, active_dims=[1])
    ),
    "active_dims": lambda: SE(0.4, [2.5, 1.0], active_dims=[1, 0]),
    "subclass": lambda: Widened(0.4, [1.5, 2.0]),
}


def every(names, fast=()):
    return pytest.mark.parametrize(
        "name", [pytest.param(name, marks=() if name in fast else slow) for name in names]
    )


def trend(name="VBPP"):
    """A linear mean function, with a column for each latent function or type."""
    if name in WITH_TYPES:
        return Linear([[0.2, -0.1], [-0.1, 0.15]], [-0.3, 0.2])
    return Linear([[0.2], [-0.1]], -0.3)


def build(name, **options):
    if name in ON_GRIDS:
        options.setdefault("mean_function", Linear(np.zeros((2, 1)), 0.9))
    if name != "ConvolvedSGCP":
        options.setdefault("kernel", SE(0.4, [1.5, 2.0]))
    events = TYPES if name in WITH_TYPES else EVENTS
    model = getattr(gc.models, name)(events, BOX, **OPTIONS[name] | options)
    if name == "SGCP":
        model.V.assign(np.random.default_rng(0).normal(size=model.V.shape))
    return model


@functools.cache
def shared(name):
    return build(name, mean_function=trend(name))


def fresh(name):
    """A model with a mean function, which a test may change."""
    return utilities.deepcopy(shared(name))


def loss(model):
    return float(model.training_loss())


def assert_objective_is_right(model):
    expected = OBJECTIVES[type(model).__name__](model)
    assert float(model.maximum_log_likelihood_objective()) == pytest.approx(expected, abs=TOLERANCE)


def lengthscales(model):
    kernel = model.kernel
    return (kernel.kernels[0] if isinstance(kernel, SeparateIndependent) else kernel).lengthscales


def test_every_model_is_held_to_the_contract():
    classes = {name: getattr(gc.models, name) for name in gc.models.__all__}
    models = {
        name for name, cls in classes.items() if isinstance(cls, type) and not cls.__subclasses__()
        if issubclass(cls, gc.models.CoxProcess)
    }  # fmt: skip
    assert models <= set(NAMES)


# Kernels.


@pytest.mark.parametrize("kernel", KERNELS)
@every([name for name in NAMES if name != "ConvolvedSGCP"])
def test_a_kernel_takes_effect(name, kernel):
    assert_objective_is_right(build(name, kernel=KERNELS[kernel]()))


@slow
def test_convolutions_take_no_other_kernel():
    with pytest.raises(TypeError, match=r"`kernel` must be a .*GaussianConvolution"):
        build("ConvolvedSGCP", kernel=SE())
    with pytest.raises(TypeError, match=r"`kernel` must be a .*GaussianConvolution"):
        fresh("ConvolvedSGCP").kernel = SE()


@every(["VBPP", "VBPPMC", "STVB", "MCPM", "SGCP", *ON_GRIDS])
def test_an_assigned_kernel_takes_effect(name):
    model = fresh(name)
    before = model.predict_intensity(X)
    kernel = SE(0.9, [1.0, 1.2])
    model.kernel = SeparateIndependent([kernel, SE(0.2, [2.0, 1.0])]) if name == "MCPM" else kernel
    assert_objective_is_right(model)
    assert not np.allclose(model.predict_intensity(X), before)
    with pytest.raises((AttributeError, TypeError), match="`kernel`"):
        model.kernel = SeparateIndependent([SE()])


@every(["VBPP", "STVB", "LPPA", "MCPM", *ON_GRIDS])
def test_a_kernel_that_needs_another_layout_is_refused(name):
    model = fresh(name)
    before = loss(model)
    kernel = Matern52(active_dims=[0]) if name in ("VBPP", "STVB") else Matern52()
    with pytest.raises(AttributeError, match=r"`kernel`.*build a new model with kernel="):
        model.kernel = SeparateIndependent([kernel, kernel]) if name in WITH_TYPES else kernel
    assert loss(model) == pytest.approx(before)


@slow
def test_the_kernel_of_a_topic_stays():
    model = fresh("LPPA")
    with pytest.raises(AttributeError, match="`kernel` of a topic"):
        model.topics[0].kernel = SE()
    model.kernel.kernels[0] = SE()
    with pytest.raises(ValueError, match="`kernel` of a topic"):
        model.training_loss()


# Mean functions.


@every(NAMES, fast=["VBPP", "MCPM"])
def test_a_mean_function_takes_effect(name):
    model = fresh(name)
    assert {".mean_function.A", ".mean_function.b"} <= set(utilities.parameter_dict(model))
    assert_objective_is_right(model)


@every(NAMES, fast=["STVB"])
def test_an_assigned_mean_function_takes_effect(name):
    model = build(name)
    model.predict_intensity(X)
    before = loss(model)
    model.mean_function = trend(name)
    assert abs(loss(model) - before) > 0.01
    assert_objective_is_right(model)
    assert_close(model.predict_intensity(X), utilities.deepcopy(model).predict_intensity(X), 1e-6)


@every(NAMES)
def test_an_unsuitable_mean_function_is_refused(name):
    model = fresh(name)
    wrong = [
        np.sin,
        Linear(np.ones((3, 1))),
        Linear(np.ones((2, 3))),
        Constant(1e308) * Constant(9.0),
    ]
    for function in wrong:
        with pytest.raises((TypeError, ValueError), match="`mean_function`"):
            model.mean_function = function
    with pytest.raises((TypeError, ValueError), match="`mean_function`"):
        build(name, mean_function=wrong[2])


@every(ON_GRIDS)
def test_the_default_intercept_is_not_mixed_with_an_assigned_trend(name):
    with pytest.raises(AttributeError, match="build a new model with mean_function="):
        build(name, mean_function=None).mean_function = trend()


# Likelihoods and inducing variables.


@every(NAMES)
def test_an_assigned_likelihood_takes_effect_or_is_refused(name):
    model = fresh(name)
    with pytest.raises((AttributeError, TypeError), match="`likelihood`"):
        model.likelihood = gpflow.likelihoods.Gaussian()
    if name in ("VBPP", "VBPPMC"):
        model.likelihood = gc.likelihoods.SquareLinkPoissonProcess(2.0)
    if name == "SGCP":
        model.likelihood = gc.likelihoods.SigmoidPoissonProcess(7.0, 0.3)
    assert_objective_is_right(model)


@every(NAMES)
def test_assigned_inducing_variables_take_effect_or_are_refused(name):
    model = fresh(name)
    with pytest.raises(AttributeError, match="`inducing_variable`"):
        model.inducing_variable = InducingPoints(X)
    if name in ("VBPP", "VBPPMC", "STVB"):
        model.inducing_variable = InducingPoints(POINTS["inducing_variable"] * 0.95 + 0.1)
        assert_objective_is_right(model)


@pytest.mark.parametrize(
    ("name", "attribute", "cure"),
    [
        ("STVB", "max_rate", "max_rate_prior"),
        pytest.param("LPPA", "offsets", r"topics\[t\].likelihood.offset", marks=slow),
        ("MCPM", "offsets", "weight_priors"),
        ("MCPM", "weights", "weight_priors"),
    ],
)
def test_a_computed_likelihood_names_what_to_set_instead(name, attribute, cure):
    likelihood = shared(name).likelihood
    value = getattr(likelihood, attribute)
    assert_close(2 * value, 2 * value.numpy(), 1e-15)
    attempts = [
        lambda: setattr(value, "prior", tfp.distributions.Normal(0.0, 1.0)),
        lambda: value.assign(value),
        lambda: set_trainable(value, False),
        lambda: setattr(likelihood, attribute, gpflow.Parameter(1.0)),
    ]
    for attempt in attempts:
        with pytest.raises((AttributeError, TypeError), match=f"likelihood.{attribute}`.*{cure}"):
            attempt()


@every(["VBPP", "VBPPMC", "STVB", "LPPA", "MCPM", "SGCP", "ConvolvedSGCP"])
def test_a_likelihood_can_be_fixed(name):
    model = fresh(name)
    if name == "MCPM":
        with pytest.raises(TypeError, match=r"`likelihood`.*`weights` and `offset`"):
            set_trainable(model.likelihood, False)
        return
    set_trainable(model.likelihood, False)
    free = [key for key, value in utilities.parameter_dict(model).items() if value.trainable]
    assert not [key for key in free if key.endswith(("offset", "max_rate", "roots"))]


# Parameters.


@pytest.mark.parametrize("prior_on", ["constrained", "unconstrained"])
@every(NAMES)
def test_a_prior_adds_its_log_density(name, prior_on):
    model = fresh(name)
    parameters = [lengthscales(model), model.mean_function.A]
    for parameter in parameters:
        parameter.prior = None
    expected = loss(model)
    for parameter in parameters:
        parameter.prior = tfp.distributions.Normal(np.float64(1), 3.0)
        parameter.prior_on = prior_on
        value = parameter.numpy()
        if prior_on == "unconstrained":
            value = parameter.unconstrained_variable.numpy()
            up, down = (parameter.transform.forward(value + step) for step in (1e-5, -1e-5))
            expected += np.log((up - down) / 2e-5).sum()
        expected -= scipy.stats.norm.logpdf(value, 1, 3).sum()
    assert loss(model) == pytest.approx(expected, abs=1e-5)


@every([name for name in NAMES if name != "ConvolvedSGCP"])
def test_a_bounding_transform_and_an_assigned_value_are_kept(name):
    kernel = SE(0.4)
    bounds = tfp.bijectors.Sigmoid(np.float64(1), np.float64(2))
    kernel.lengthscales = gpflow.Parameter([1.5, 1.5], transform=bounds)
    model = build(name, kernel=kernel)
    lengthscales(model).assign([1.1, 1.9])
    assert_objective_is_right(model)
    lengthscales(model).unconstrained_variable.assign([-1e6, 1e6])
    assert_close(lengthscales(model).numpy(), np.array([1.0, 2.0]), 1e-9)


@slow
def test_the_thinning_refuses_what_its_conjugate_draws_would_ignore():
    model = build("SGCP")
    model.likelihood.max_rate.prior_on = "unconstrained"
    with pytest.raises(ValueError, match=r"`prior_on` of `model.likelihood.max_rate`"):
        gc.fit(model)
    prior = model.likelihood.max_rate.prior
    model.likelihood.max_rate = gpflow.Parameter(5.0, transform=utilities.positive(), prior=prior)
    with pytest.raises(TypeError, match=r"transform of `model.likelihood.max_rate`"):
        gc.fit(model)


@every(["VBPPMC", "SGCP", "ConvolvedSGCP"])
def test_a_sampled_mean_function_needs_priors(name):
    with pytest.raises(ValueError, match=r"\.mean_function\.A .* no prior"):
        gc.fit(fresh(name))


@every(NAMES)
def test_freeing_everything_frees_only_parameters(name):
    model = fresh(name)
    before = float(model.maximum_log_likelihood_objective())
    set_trainable(model, True)
    free = [parameter.unconstrained_variable for parameter in model.parameters]
    assert list(map(id, model.trainable_variables)) == list(map(id, free))
    assert float(model.maximum_log_likelihood_objective()) == pytest.approx(before, abs=1e-5)


@every(["VBPP", "LGCP"])
def test_the_period_of_a_periodic_axis_cannot_be_freed(name):
    kernel = Periodic(SE(), period=4.0)
    set_trainable(kernel.period, False)
    ring = gc.Box([1], [5], periodic=[0])
    model = getattr(gc.models, name)(EVENTS[:, 0], ring, kernel=kernel, grid_shape=6)
    set_trainable(model, True)
    with pytest.raises(ValueError, match="`period`"):
        model.training_loss()


@every(["VBPP", "STVB", "MCPM"])
def test_a_renewal_leaves_a_fixed_posterior_alone(name):
    model = perturb(fresh(name))
    set_trainable(model.q, False)
    before = utilities.read_values(model)
    model.renew()
    np.testing.assert_equal(utilities.read_values(model), before)


# GPflow's configuration.


@every(NAMES)
def test_the_configuration_takes_effect_or_is_refused(name):
    with gpflow.config.as_context(gpflow.config.Config(jitter=0.01, positive_minimum=0.05)):
        model = build(name)
        assert_objective_is_right(model)
        model.predict_intensity(X)
        assert np.isfinite(loss(build(name, kernel=None)))
        if name in ("SGCP", "ConvolvedSGCP"):
            model.mcmc.priors()
        lengthscales(model).unconstrained_variable.assign_sub(
            np.full(lengthscales(model).shape, 1e6)
        )
        assert np.min(lengthscales(model).numpy()) == pytest.approx(0.05)
    single = gpflow.config.Config(float=np.float32)
    with gpflow.config.as_context(single), pytest.raises(TypeError, match="set_default_float"):
        build(name)


# Optimisers and utilities.


@every(NAMES)
def test_scipy_and_adam_lower_the_loss_and_leave_fixed_parameters(name):
    model = fresh(name)
    set_trainable(lengthscales(model), False)
    fixed = lengthscales(model).numpy()
    slope = model.mean_function.A.numpy()
    start = loss(model)
    adam = gpflow.keras.tf_keras.optimizers.legacy.Adam(1e-3)
    adam.minimize(model.training_loss_closure(compile=False), model.trainable_variables)
    after_adam = loss(model)
    result = gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, compile=False, options={"maxiter": 1}
    )
    assert result.fun < after_adam < start
    assert np.array_equal(lengthscales(model).numpy(), fixed)
    assert np.all(model.mean_function.A.numpy() != slope)


@slow
def test_natural_gradients_serve_gpflows_own_posterior():
    """The models have no `q_mu` and `q_sqrt`, but `SVGP` takes their likelihoods."""
    with pytest.raises(AttributeError, match="q_mu"):
        _ = shared("VBPP").q_mu
    data = (X, np.c_[[3.0, 0.0, 5.0, 2.0], np.ones(4)])
    likelihood = gc.likelihoods.SigmoidPoissonProcess(6.0)
    model = gpflow.models.SVGP(SE(), likelihood, X, mean_function=trend())
    closure = model.training_loss_closure(data, compile=False)
    for _ in range(25):
        gpflow.optimizers.NaturalGradient(0.5).minimize(closure, [(model.q_mu, model.q_sqrt)])
    with tf.GradientTape() as tape:
        value = closure()
    assert np.abs(tape.gradient(value, model.q_mu.unconstrained_variable)).max() < 1e-4


@every(NAMES)
def test_gpflows_utilities_see_the_whole_model(name, capsys):
    model = fresh(name)
    utilities.print_summary(model, "simple")
    assert f"{name}.mean_function.A" in capsys.readouterr().out
    values = utilities.read_values(model)
    expected = loss(model)
    rates = model.predict_intensity(X)

    other = perturb(utilities.deepcopy(model))
    assert loss(model) == pytest.approx(expected, abs=1e-5)
    assert abs(loss(other) - expected) > 0.01
    other.predict_intensity(X)
    utilities.multiple_assign(other, values)
    assert loss(other) == pytest.approx(expected, abs=1e-5)
    assert_close(other.predict_intensity(X), rates, 1e-5)


@every(NAMES)
def test_a_frozen_model_predicts_the_same_unless_it_is_sampled(name):
    model = fresh(name)
    frozen = utilities.freeze(model)
    assert not frozen.trainable_variables
    if model.mcmc is not None:
        with pytest.raises(TypeError, match="freeze"):
            frozen.predict_intensity(X)
        return
    assert_close(frozen.predict_intensity(X), model.predict_intensity(X), 1e-5)
