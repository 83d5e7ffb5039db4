"""A subclass with a covariance of its own takes effect or is refused."""

import numpy as np
import pytest
import tensorflow as tf
from gpflow.covariances import Kuf, Kuu
from gpflow.inducing_variables import InducingPoints
from gpflow.kernels import Kernel, Matern12, Matern32, Periodic, Product, SquaredExponential

import gpflow_cox as gc
from gpflow_cox.inducing_variables import FourierFeatures, PeriodicFeatures, ProductFeatures
from gpflow_cox.integrals import Phi, Psi
from gpflow_cox.kernels.structure import is_stationary
from tests.reference import assert_close, gauss_legendre, uniform

LINE = gc.Box(1, 3)
PLANE = gc.Box([1, 1], [3, 2])


class Named(Matern32):
    def describe(self):
        return "the same covariance"


class Rough(Matern32):
    def K_r(self, r):
        return Matern12.K_r(self, r)


class Heavy(SquaredExponential):
    def K_r2(self, r2):
        return self.variance / (1 + r2)


class Warped(SquaredExponential):
    def scale(self, X):
        return None if X is None else tf.square(X) / self.lengthscales


def doubled(kind):
    class Doubled(kind):
        def __call__(self, *args, **kwargs):
            return 2 * super().__call__(*args, **kwargs)

    return Doubled


def patched():
    kernel = SquaredExponential()
    kernel.K_r2 = lambda r2: 1 / (1 + r2)
    return kernel


def on_two_axes(kind):
    return kind([Matern32(active_dims=[0]), Matern32(active_dims=[1])])


@pytest.mark.parametrize(
    "kernel",
    [
        Heavy(),
        Warped(),
        patched(),
        Periodic(Heavy()),
        doubled(Periodic)(SquaredExponential()),
        doubled(gc.kernels.SpectralMixture)(2),
        doubled(Product)([SquaredExponential()]),
        Heavy() + SquaredExponential(),
    ],
)
def test_psi_and_phi_are_those_of_the_subclass(kernel):
    points = InducingPoints(uniform(LINE, 4))
    nodes, weights = gauss_legendre(LINE, 50)
    kuf = kernel(points.Z, nodes).numpy()
    assert_close(Psi(points, kernel, LINE), kuf * weights @ kuf.T, 1e-9)
    assert_close(Phi(points, kernel, LINE), kuf @ weights, 1e-9)


@pytest.mark.parametrize(
    ("features", "kernel", "dim"),
    [
        (FourierFeatures(0, 4, 3), Rough(), 1),
        (PeriodicFeatures(2, 3), doubled(gc.kernels.PeriodicMatern32)(2), 1),
        (ProductFeatures([FourierFeatures(0, 4, 3)] * 2), on_two_axes(doubled(Product)), 2),
    ],
)
def test_features_refuse_it(features, kernel, dim):
    message = f"`kernel` {type(kernel).__name__} has its own"
    with pytest.raises(TypeError, match=message):
        Kuu(features, kernel)
    with pytest.raises(TypeError, match=message):
        Kuf(features, kernel, np.ones((2, dim)))


def test_a_sparse_model_takes_inducing_points_for_it():
    events = uniform(LINE, 30)
    rough = gc.models.VBPP(events, LINE, kernel=Rough())
    same = gc.models.VBPP(events, LINE, kernel=Matern12(), grid_shape=96)
    assert float(rough.elbo()) == pytest.approx(float(same.elbo()), rel=1e-9)
    with pytest.raises(TypeError, match=r"Rough has its own K_r.*`grid_shape`"):
        gc.models.VBPP(events, LINE, kernel=Rough(), num_frequencies=8)


def test_a_subclass_that_changes_nothing_keeps_its_features():
    model = gc.models.VBPP(uniform(LINE, 30), LINE, kernel=Named())
    assert isinstance(model.inducing_variable, FourierFeatures)


def test_only_a_function_of_the_differences_stays_stationary():
    assert is_stationary(Rough() * Heavy() + Named())
    assert not is_stationary(Warped())


class Wrapper(Kernel):
    """This hides a kernel's class, so that nothing can be chosen by it."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def K(self, X, X2=None):
        return self.inner(X, X2)

    def K_diag(self, X):
        return self.inner(X, full_cov=False)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [Heavy(), Warped(), on_two_axes(doubled(Product))])
def test_a_grid_model_has_its_covariance(kernel):
    def loss(kernel):
        model = gc.models.KroneckerLaplace(
            uniform(PLANE, 40), PLANE, kernel=kernel, grid_shape=5, log_determinant="fiedler"
        )
        return float(model.training_loss())

    assert loss(kernel) == pytest.approx(loss(Wrapper(kernel)), rel=1e-7)


def test_the_convolved_model_refuses_it():
    kernel = doubled(gc.kernels.GaussianConvolution)(2)
    with pytest.raises(TypeError, match="`kernel` Doubled has its own"):
        gc.models.ConvolvedSGCP([uniform(LINE, 9), uniform(LINE, 7)], LINE, kernel=kernel)


@pytest.mark.parametrize("kernel", [Heavy(), patched()])
def test_it_is_not_saved_as_its_parent(kernel, tmp_path):
    model = gc.models.VBPP(uniform(LINE, 30), LINE, kernel=kernel, grid_shape=4)
    with pytest.raises(TypeError, match="kernel"):
        gc.save(model, tmp_path / "model")
