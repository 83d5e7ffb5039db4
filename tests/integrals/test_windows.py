import gpflow
import numpy as np
import pytest
import shapely
from gpflow.covariances import Kuf
from gpflow.inducing_variables import InducingPoints

import gpflow_cox as gc
from gpflow_cox.inducing_variables import (
    FourierFeatures,
    PeriodicFeatures,
    ProductFeatures,
    SumFeatures,
)
from gpflow_cox.integrals import Phi, Psi
from tests.reference import HOLED, assert_close, gauss_legendre, product_rule, trapezoid_rule

X, Y = (gpflow.kernels.Matern32(lengthscales=2.0, active_dims=[axis]) for axis in (0, 1))
PARTS = [FourierFeatures(-1, 12, 4), FourierFeatures(-3, 11, 3)]
WINDOWS = {
    "hole": HOLED,
    "sliver": gc.Polygon([(0, 0), (10, 9), (10, 9.0001)]),
    "two parts": gc.Polygon([shapely.box(0, 0, 2, 3), shapely.Polygon([(5, 5), (9, 6), (6, 10)])]),
}


def check(features, kernel, domain, rule, tolerance):
    nodes, weights = rule
    kuf = Kuf(features, kernel, nodes).numpy()
    assert_close(Psi(features, kernel, domain), kuf * weights @ kuf.T, tolerance)
    assert_close(Phi(features, kernel, domain), kuf @ weights, tolerance)


@pytest.mark.parametrize("window", WINDOWS.values(), ids=WINDOWS)
@pytest.mark.parametrize("pair", [(ProductFeatures(PARTS), X * Y), (SumFeatures(PARTS), X + Y)])
def test_features_on_a_polygon_against_quadrature(window, pair):
    check(*pair, window, trapezoid_rule(window.geometry, 40), 1e-9)


@pytest.mark.parametrize("window", WINDOWS.values(), ids=WINDOWS)
def test_inducing_points_on_a_polygon_against_quadrature(window):
    points = InducingPoints(np.random.default_rng(0).uniform(0, 10, (12, 2)))
    kernel = gpflow.kernels.SquaredExponential(lengthscales=[1.5, 2.0])
    check(points, kernel, window, trapezoid_rule(window.geometry, 40), 1e-7)


def test_far_from_the_origin():
    shift = np.array([5.8e5, 6.7e6])
    far = gc.Polygon(shapely.transform(HOLED.geometry, lambda points: points + shift))
    moved = [
        FourierFeatures(part.lower + step, part.upper + step, part.num_frequencies)
        for part, step in zip(PARTS, shift, strict=True)
    ]
    expected = Psi(ProductFeatures(PARTS), X * Y, HOLED)
    assert_close(Psi(ProductFeatures(moved), X * Y, far), expected, 1e-8)


def test_a_rectangle_as_a_polygon_equals_the_box():
    box, pair = gc.Box([0, 1], [9, 7]), (ProductFeatures(PARTS), X * Y)
    rectangle = gc.Polygon(shapely.box(0, 1, 9, 7))
    assert_close(Psi(*pair, rectangle), Psi(*pair, box), 1e-13)
    assert_close(Phi(*pair, rectangle), Phi(*pair, box), 1e-13)


def test_a_polygon_and_sites_times_periodic_time():
    day = gc.Box(0, 24, periodic=[0])
    kernel = X * Y * gc.kernels.PeriodicMatern32(24, 1, active_dims=[2])
    features = ProductFeatures([*PARTS, PeriodicFeatures(24, 1)])
    hours = gauss_legendre(day, 1, order=16)
    check(
        features, kernel, HOLED * day, product_rule(trapezoid_rule(HOLED.geometry, 28), hours), 1e-9
    )
    sites = gc.Sites(np.random.default_rng(0).uniform(0, 10, (9, 2)))
    check(features, kernel, sites * day, product_rule((sites.locations, np.ones(9)), hours), 1e-12)
