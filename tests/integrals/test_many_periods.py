"""Kernels that vary far faster than the fewest panels can follow."""

import numpy as np
import pytest
import scipy.integrate
import tensorflow as tf
from gpflow import set_trainable
from gpflow.inducing_variables import InducingPoints
from gpflow.kernels import Constant, Cosine, Matern12, Matern32, Periodic, SquaredExponential

import gpflow_cox as gc
from gpflow_cox.integrals import Phi, Psi
from gpflow_cox.kernels import SpectralMixture
from tests.reference import (
    assert_close,
    assert_gradients_match_differences,
    gauss_legendre,
    uniform,
)

LONG = gc.Box(0, 128)
Z = np.array([[0.06], [0.56], [0.81], [77.3], [129.0]])


def cycle(lengthscale=0.5, period=1.0, base=SquaredExponential, **options):
    return Periodic(base(1.3, lengthscale, **options), period)


def mixture():
    return SpectralMixture(variances=[1, 0.4], frequencies=[0.01, 1.1], lengthscales=[3, 40])


def reference(points, kernel, box, panels, order=10):
    nodes, weights = gauss_legendre(box, panels, order)
    kuf = kernel(points, nodes).numpy()
    return kuf * weights @ kuf.T, kuf @ weights


def check(points, kernel, box, panels, tolerance):
    psi, phi = reference(points, kernel, box, panels)
    assert_close(Psi(InducingPoints(points), kernel, box), psi, tolerance)
    assert_close(Phi(InducingPoints(points), kernel, box), phi, tolerance)


def wave(r, lengthscale, frequency):
    return np.exp(-((r / lengthscale) ** 2) / 2) * np.cos(2 * np.pi * frequency * r)


CLOSED_FORMS = {
    "periodic": (cycle(0.5, 0.9), lambda r: 1.3 * np.exp(-2 * np.sin(np.pi * r / 0.9) ** 2)),
    "narrow": (cycle(0.03, 7.0), lambda r: 1.3 * np.exp(-(np.sin(np.pi * r / 7) ** 2) / 0.0018)),
    "part of a period": (
        cycle(0.2, 50),
        lambda r: 1.3 * np.exp(-(np.sin(np.pi * r / 50) ** 2) / 0.08),
    ),
    "mixture": (mixture(), lambda r: wave(r, 3, 0.01) + 0.4 * wave(r, 40, 1.1)),
    "built by hand": (
        SquaredExponential(1, 2.0) * Cosine(1, 0.7) + SquaredExponential(1, 0.3),
        lambda r: wave(r, 2, 1 / 0.7) + wave(r, 0.3, 0),
    ),
}


@pytest.mark.parametrize(("kernel", "formula"), CLOSED_FORMS.values(), ids=CLOSED_FORMS)
def test_closed_forms_against_adaptive_quadrature(kernel, formula):
    def integrand(x):
        kuf = formula(x - Z[:, 0])
        return np.outer(kuf, np.r_[kuf, 1])

    expected, _ = scipy.integrate.quad_vec(integrand, 0.3, 11.2, epsrel=1e-13, points=range(1, 11))
    box = gc.Box(0.3, 11.2)
    assert_close(Psi(InducingPoints(Z), kernel, box), expected[:, :-1], 1e-11)
    assert_close(Phi(InducingPoints(Z), kernel, box), expected[:, -1], 1e-11)


@pytest.mark.parametrize("kernel", [cycle(0.5, 0.9), mixture()], ids=["periodic", "mixture"])
def test_gradients_of_the_closed_forms(kernel):
    points = InducingPoints(np.array([[0.0], [0.45], [2.2], [3.0]]))
    box = gc.Box(0, 3)

    def total():
        return tf.reduce_sum(Psi(points, kernel, box) ** 2 + Phi(points, kernel, box) ** 2)

    assert_gradients_match_differences(
        total, points.trainable_variables + kernel.trainable_variables
    )


def test_a_periodic_kernel_on_two_axes():
    box = gc.Box([0, 1, 0], [3.3, 2, 5])
    kernel = cycle([0.4, 0.9], [2.0, 1.5], active_dims=[2, 0])
    check(uniform(box, 4), kernel, box, 6, 1e-8)


@pytest.mark.parametrize(
    ("kernel", "tolerance"),
    [
        (cycle(), 1e-11),
        (mixture(), 1e-11),
        (cycle(base=Matern32), 1e-6),
        (cycle(base=Matern12), 1e-4),
        (cycle() * Matern32(1, 50.0), 1e-6),
        (cycle() + Constant(), 1e-6),
        (Cosine(1, 0.25) + Constant(), 1e-6),
    ],
)
def test_over_128_periods(kernel, tolerance):
    check(Z, kernel, LONG, 12_800, tolerance)


def test_a_narrow_peak_on_two_axes_is_found():
    box = gc.Box([0, 0], [1, 1])
    check(uniform(box, 3), Matern32(1, [0.004, 0.5]), box, 60, 1e-2)


@pytest.mark.slow
def test_a_traced_function_follows_the_kernel():
    kernel = cycle(period=100.0) + Constant()
    points = InducingPoints(Z)
    traced = tf.function(lambda: Psi(points, kernel, LONG))
    traced()
    kernel.kernels[0].period.assign(1.0)
    assert_close(traced(), reference(Z, kernel, LONG, 1280)[0], 1e-6)
    kernel.kernels[0].period.assign(1e-6)
    assert np.isnan(traced()).all()


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [cycle(), mixture(), cycle() + Constant()])
def test_under_xla(kernel):
    points = InducingPoints(Z)

    @tf.function(jit_compile=True)
    def compiled():
        with tf.GradientTape() as tape:
            psi = Psi(points, kernel, LONG)
        return psi, tape.gradient(psi, kernel.trainable_variables)

    psi, gradients = compiled()
    assert_close(psi, reference(Z, kernel, LONG, 1280)[0], 1e-6)
    assert np.isfinite(np.hstack(gradients)).all()


@pytest.mark.slow
def test_what_cannot_be_resolved_is_refused():
    box = gc.Box([0, 0], [1, 1])
    with pytest.raises(ValueError, match="`kernel` Matern32 varies too quickly"):
        Psi(InducingPoints(uniform(box, 200)), Matern32(1, 1e-5), box)


@pytest.mark.slow
def test_a_polygon_over_128_periods():
    triangle = gc.Polygon([(0, 0), (128, 0), (128, 1)])
    kernel = cycle(active_dims=[0])
    nodes, weights = gauss_legendre(LONG, 1280)
    kuf = kernel(Z, nodes).numpy()
    expected = kuf * (weights * nodes[:, 0] / 128) @ kuf.T
    assert_close(Psi(InducingPoints(np.c_[Z, Z]), kernel, triangle), expected, 1e-6)


def cyclic_model(domain, kernel, exposure=None):
    rng = np.random.default_rng(0)
    events = uniform(domain.bounds, 500, seed=2)
    events = events[rng.uniform(0, 2, 500) < 1 + 0.9 * np.sin(2 * np.pi * events[:, 0])]
    points = InducingPoints(np.tile((np.arange(8)[:, None] + 0.5) / 8, domain.dim))
    set_trainable(points, False)
    events = events[domain.contains(events)]
    return gc.models.VBPP(
        events, domain, kernel=kernel, inducing_variable=points, exposure=exposure
    )


def integral_of_rate(model):
    nodes, weights = gauss_legendre(LONG, 1000, 8)
    if model.pattern.dim == 2:
        weights = weights * nodes[:, 0] / 128
        nodes = np.c_[nodes, 0 * nodes]
    weights = weights * model.pattern.measure.exposure_at(nodes)
    return weights @ model.predict_intensity(nodes).numpy()[:, 0]


EXPOSURE = np.random.default_rng(1).uniform(0.5, 2, 500)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "base", "exposure"),
    [
        (LONG, SquaredExponential, None),
        (LONG, Matern32, None),
        (LONG, SquaredExponential, EXPOSURE),
        (gc.Polygon([(0, 0), (128, 0), (128, 1)]), SquaredExponential, None),
    ],
    ids=["closed form", "quadrature", "exposure", "polygon"],
)
def test_the_fitted_rate_integrates_to_the_count(domain, base, exposure):
    kernel = cycle(base=base, active_dims=[0])
    set_trainable(kernel.period, False)
    model = cyclic_model(domain, kernel, exposure)
    gc.fit(model)
    assert float(model.expected_count()[0]) == pytest.approx(integral_of_rate(model), rel=1e-4)
    assert float(model.expected_count()[0]) == pytest.approx(len(model.events), rel=0.05)


@pytest.mark.slow
def test_the_rule_of_a_model_follows_its_kernel(tmp_path):
    model = cyclic_model(LONG, cycle(period=100.0), EXPOSURE)
    traced = tf.function(lambda: model.latent_function().posterior().integrated_rate())
    traced()
    model.kernel.period.assign(1.0)
    with pytest.warns(gc.ModelWarning, match="renew"):
        count = float(model.expected_count()[0])
    assert count == pytest.approx(integral_of_rate(model), rel=1e-5)
    model.renew()
    assert float(traced()) == pytest.approx(integral_of_rate(model), rel=1e-5)
    gc.save(model, tmp_path / "model")
    assert float(gc.load(tmp_path / "model").elbo()) == pytest.approx(float(model.elbo()))


@pytest.mark.slow
@pytest.mark.parametrize("has_features", [False, True])
def test_the_nodes_of_the_sigmoid_follow_the_cycles(has_features):
    given = cyclic_model(LONG, cycle())
    set_trainable(given.kernel.period, False)
    options = {"kernel": given.kernel, "inducing_variable": given.inducing_variable}
    if has_features:
        options = {"kernel": gc.kernels.PeriodicMatern32(1.0)}
    model = gc.models.STVB(given.events, LONG, **options)
    gc.fit(model)
    assert float(model.expected_count()[0]) == pytest.approx(integral_of_rate(model), rel=1e-3)
    assert integral_of_rate(model) == pytest.approx(len(model.events), rel=0.05)


def test_the_cells_of_draws_and_scores_see_every_phase():
    model = cyclic_model(gc.Box(0, 96), cycle())
    assert model.rate_resolution()[0] >= 8 * 96
