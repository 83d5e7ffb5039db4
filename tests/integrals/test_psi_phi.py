import gpflow
import numpy as np
import pytest
import tensorflow as tf
from gpflow.covariances import Kuf
from gpflow.inducing_variables import InducingPoints, Multiscale
from gpflow.kernels import (
    Linear,
    Matern12,
    Matern32,
    Matern52,
    Periodic,
    RationalQuadratic,
    SquaredExponential,
)

from gpflow_cox import Box
from gpflow_cox.inducing_variables import (
    FourierFeatures,
    PeriodicFeatures,
    ProductFeatures,
    SumFeatures,
)
from gpflow_cox.integrals import Phi, Psi
from gpflow_cox.kernels import PeriodicMatern32, SpectralMixture
from gpflow_cox.models import VBPP
from tests.reference import (
    assert_close,
    assert_gradients_match_differences,
    gauss_legendre,
    uniform,
)

LINE, PLANE, CUBE = Box([0.5], [3]), Box([0.5, -1], [3, 1]), Box([0.5, -1, 0], [3, 1, 2])
WIDE, CYCLE = FourierFeatures(-2, 4, 4), PeriodicFeatures(2, 3, origin=0.3)


def on(axis, kind=Matern32):
    return kind(1.4, 0.7, active_dims=[axis])


def periodic(axis):
    return PeriodicMatern32(2, 3, active_dims=[axis])


def points(box):
    return InducingPoints(uniform(box, 6))


# The last entry is the tolerance: rounding for closed forms, and the rule's error otherwise.
CASES = {
    "matern12": (WIDE, on(0, Matern12), LINE, 1e-12),
    "matern52 without padding": (FourierFeatures(0.5, 3, 9), on(0, Matern52), LINE, 1e-12),
    "one axis of two": (WIDE, on(1), PLANE, 1e-12),
    "periodic over part of a cycle": (CYCLE, periodic(0), LINE, 1e-12),
    "product": (ProductFeatures([WIDE, CYCLE]), on(1) * periodic(0), PLANE, 1e-12),
    "sum": (SumFeatures([WIDE, CYCLE, WIDE]), on(0) + periodic(2) + on(1), CUBE, 1e-12),
    "sum on one axis": (SumFeatures([WIDE, CYCLE]), on(0) + periodic(0), LINE, 1e-12),
    "nested": (
        SumFeatures([ProductFeatures([WIDE, CYCLE]), WIDE]),
        on(0) * periodic(1) + on(2),
        CUBE,
        1e-12,
    ),
    "nested on shared axes": (
        SumFeatures([ProductFeatures([WIDE, CYCLE]), WIDE]),
        on(0) * periodic(1) + on(0),
        PLANE,
        1e-10,
    ),
    "past the interval": (FourierFeatures(1, 2, 5), on(0), LINE, 1e-10),
    "squared exponential": (points(LINE), SquaredExponential(2, 0.4), LINE, 1e-12),
    "ARD": (points(CUBE), SquaredExponential(2, [0.5, 0.9, 3]), CUBE, 1e-12),
    "ARD on some axes": (
        points(CUBE),
        SquaredExponential(2, [0.5, 3], active_dims=[2, 0]),
        CUBE,
        1e-12,
    ),
    "rough": (points(LINE), Matern12(2, 0.1), LINE, 1e-10),
    "not stationary": (points(PLANE), Linear() + RationalQuadratic(), PLANE, 1e-10),
    "isotropic": (points(PLANE), Matern52(2, 0.7), PLANE, 1e-6),
    "points and a product": (points(PLANE), on(0, SquaredExponential) * periodic(1), PLANE, 1e-10),
    "product on one axis": (points(LINE), on(0) * periodic(0), LINE, 1e-10),
    "multiscale": (
        Multiscale(uniform(LINE, 4), np.full((4, 1), 0.2)),
        SquaredExponential(),
        LINE,
        1e-10,
    ),
}


@pytest.mark.parametrize(("variables", "kernel", "box", "tolerance"), CASES.values(), ids=CASES)
def test_against_fine_quadrature(variables, kernel, box, tolerance):
    kinks = [1, 2, *uniform(LINE, 6).ravel()] if box.dim == 1 else ()
    nodes, weights = gauss_legendre(box, [100, 25, 4][box.dim - 1], 12, kinks)
    kuf = Kuf(variables, kernel, nodes).numpy()
    assert_close(Psi(variables, kernel, box), kuf * weights @ kuf.T, tolerance)
    assert_close(Phi(variables, kernel, box), kuf @ weights, tolerance)


@pytest.mark.parametrize("kind", [SquaredExponential, Matern32])
def test_gradients(kind):
    variables, kernel = points(LINE), kind(2, 0.6)

    def total():
        return tf.reduce_sum(Psi(variables, kernel, LINE) ** 2) + tf.reduce_sum(
            Phi(variables, kernel, LINE) ** 2
        )

    assert_gradients_match_differences(
        total, [*variables.trainable_variables, *kernel.trainable_variables]
    )


def test_a_registered_case_is_used_inside_products_and_models():
    class Counted(SquaredExponential):
        pass

    calls = []

    @Psi.register(InducingPoints, Counted, Box)
    def _(variables, kernel, domain):
        calls.append(kernel)
        return Psi.dispatch(InducingPoints, SquaredExponential, Box)(variables, kernel, domain)

    model = VBPP(uniform(PLANE, 20), PLANE, kernel=on(0, Counted) * on(1), grid_shape=3)
    calls.clear()
    model.elbo()
    assert calls == [model.kernel.kernels[0]]


def test_quadrature_that_cannot_fit_in_memory_is_refused():
    box = PLANE * PLANE
    with pytest.raises(MemoryError, match=r"Quadrature of 20,000 .* GB"):
        Psi(InducingPoints(uniform(box, 20_000)), Matern32(), box)


@pytest.mark.parametrize(
    "make",
    [
        lambda: SquaredExponential(2, 0.4),
        lambda: Matern32(2, 0.1),
        lambda: Periodic(SquaredExponential(), 0.3),
        lambda: SpectralMixture(2),
    ],
)
def test_in_float32(make):
    expected = Psi(points(LINE), make(), LINE)
    with gpflow.config.as_context(gpflow.config.Config(float=np.float32)):
        found = Psi(points(LINE), make(), LINE)
    assert found.dtype == tf.float32
    assert_close(found, expected, 1e-3)
