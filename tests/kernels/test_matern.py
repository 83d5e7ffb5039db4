import gpflow
import numpy as np
import pytest
import scipy.special
import tensorflow as tf

from gpflow_cox.kernels import AnisotropicMatern, Matern
from gpflow_cox.kernels.matern import PersistentMatern

POINTS = np.random.default_rng(0).normal(size=(7, 2))


def by_bessel(r, smoothness):
    z = np.sqrt(2 * smoothness) * r
    logs = (1 - smoothness) * np.log(2) - scipy.special.gammaln(smoothness) + smoothness * np.log(z)
    return np.exp(logs - z) * scipy.special.kve(smoothness, z)


@pytest.mark.parametrize("smoothness", [0.05, 0.3, 1.0, 2.2, 8.0, 30.0])
def test_against_the_bessel_function(smoothness):
    r = np.geomspace(1e-7, 1e3, 500)
    kernel = Matern(2.0, 0.5, smoothness)
    found = kernel(0.5 * r[:, None], np.zeros((1, 1)))[:, 0]
    error = 1e-6 if smoothness > 10 else 2e-8
    np.testing.assert_allclose(found / 2, by_bessel(r, smoothness), rtol=0, atol=error)


@pytest.mark.parametrize(
    "smoothness, other",
    [
        (0.5, gpflow.kernels.Matern12),
        (1.5, gpflow.kernels.Matern32),
        (2.5, gpflow.kernels.Matern52),
    ],
)
def test_against_gpflow(smoothness, other):
    arguments = {"variance": 1.7, "lengthscales": [0.6, 2.0], "active_dims": [2, 0]}
    kernel = Matern(smoothness=smoothness, **arguments)
    X = np.random.default_rng(1).normal(size=(2, 5, 3))
    for inputs in [X[0]], [X[0], X[1, :3]], [X], [X, X[:, :3] + 1]:
        np.testing.assert_allclose(kernel(*inputs), other(**arguments)(*inputs), atol=2e-7)
    np.testing.assert_allclose(kernel(X, full_cov=False), np.full((2, 5), 1.7))


def test_a_rough_kernel_keeps_its_variance_far_from_the_origin():
    kernel = Matern(3.0, 100.0, 0.1)
    matrix = kernel(100 * POINTS + [6e5, 5e6]).numpy()
    np.testing.assert_allclose(np.diag(matrix), 3.0, rtol=1e-14)
    np.testing.assert_allclose(matrix, kernel(100 * POINTS), atol=1e-9)


@pytest.mark.parametrize("smoothness", [0.2, 2.5, 30.0])
def test_is_positive_definite(smoothness):
    matrix = Matern(smoothness=smoothness)(np.linspace(0, 5, 100)[:, None])
    assert np.linalg.eigvalsh(matrix).min() > -1e-7


def test_smoothness_beyond_the_limit_counts_as_the_limit():
    kernel = Matern()
    kernel.smoothness.assign(500.0)
    np.testing.assert_allclose(kernel(POINTS), Matern(smoothness=30)(POINTS), atol=1e-12)
    np.testing.assert_allclose(kernel(POINTS), gpflow.kernels.RBF()(POINTS), atol=0.01)


def test_distances_that_are_not_finite():
    np.testing.assert_allclose(Matern().K_r2([0.0, np.inf, np.nan]), [1, 0, np.nan], atol=1e-20)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Matern(1.3, [0.7, 1.5], 0.4),
        lambda: AnisotropicMatern(1.3, 0.7, 2.0, stretch=3.0, angle=0.4, aspect=2.0),
        lambda: AnisotropicMatern(1.3, 0.7, 1.0),
        lambda: PersistentMatern(1.3, 0.7, 1.0, persistence=0.3),
    ],
    ids=["rough", "stretched", "circular", "persistent"],
)
def test_gradients_against_finite_differences(make):
    kernel = make()
    weights = np.random.default_rng(2).normal(size=(7, 7))

    def loss():
        return tf.reduce_sum(weights * kernel(POINTS))

    with tf.GradientTape() as tape:
        value = loss()
    variables = kernel.trainable_variables
    for variable, gradient in zip(variables, tape.gradient(value, variables), strict=True):
        start = variable.numpy()
        for index in np.ndindex(start.shape):
            step = np.zeros(start.shape)
            step[index] = 1e-5
            variable.assign(start + step)
            above = loss()
            variable.assign(start - step)
            slope = float(above - loss()) / 2e-5
            assert gradient.numpy()[index] == pytest.approx(slope, rel=1e-4, abs=1e-6)
        variable.assign(start)


def test_compiles_for_any_number_of_points():
    kernel = AnisotropicMatern(stretch=2.0, angle=1.0)

    def gradients(X):
        with tf.GradientTape() as tape:
            total = tf.reduce_sum(kernel(X))
        return tape.gradient(total, kernel.trainable_variables)

    signature = [tf.TensorSpec([None, 2], tf.float64)]
    compiled = tf.function(gradients, input_signature=signature, autograph=False)
    for found, expected in zip(compiled(POINTS), gradients(POINTS), strict=True):
        np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("angle", [0.0, 0.7, -1.2])
def test_ellipses_against_turned_points(angle):
    kernel = AnisotropicMatern(1.4, 0.8, 1.5, stretch=4.0, angle=angle, aspect=3.0)
    axes = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    expected = gpflow.kernels.Matern32(1.4, [1.6, 0.4])(POINTS * [1, 3] @ axes)
    np.testing.assert_allclose(kernel(POINTS), expected, atol=1e-7)
    assert float(kernel.stretch) == pytest.approx(4.0)
    assert float(kernel.angle) == pytest.approx(angle)


def test_a_stretch_below_one_lies_across_its_angle():
    kernel = AnisotropicMatern(stretch=0.25, angle=0.3)
    assert float(kernel.stretch) == pytest.approx(4.0)
    assert float(kernel.angle) == pytest.approx(0.3 - np.pi / 2)


def test_without_stretch_no_direction_is_favoured():
    np.testing.assert_allclose(AnisotropicMatern(angle=1.0)(POINTS), Matern()(POINTS), atol=1e-12)


def test_a_share_persists():
    kernel = PersistentMatern(2.0, 0.5, 1.5, persistence=0.3)
    expected = 0.6 + gpflow.kernels.Matern32(1.4, 0.5)(POINTS)
    np.testing.assert_allclose(kernel(POINTS), expected, atol=1e-7)
    np.testing.assert_allclose(kernel(POINTS, full_cov=False), 2.0)


@pytest.mark.parametrize(
    "name, value",
    [
        ("smoothness", 0.0),
        ("smoothness", 31.0),
        ("smoothness", [1.0, 2.0]),
        ("stretch", -1.0),
        ("angle", np.nan),
        ("aspect", 0.0),
    ],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=f"`{name}` must be"):
        AnisotropicMatern(**{name: value})


def test_ellipses_need_two_axes():
    with pytest.raises(ValueError, match=r"two axes.*`active_dims`"):
        AnisotropicMatern()(np.zeros((4, 3)))
    assert AnisotropicMatern(active_dims=[0, 2])(np.zeros((4, 3))).shape == (4, 4)


@pytest.mark.parametrize("smoothness", [2.0, 8.0, 30.0])
def test_a_smooth_kernels_matrix_is_positive_but_for_rounding(smoothness):
    X = np.linspace(0, 1, 200)[:, None]
    for lengthscale in 0.05, 0.3, 10:
        matrix = Matern(1.0, lengthscale, smoothness)(X)
        assert np.linalg.eigvalsh(matrix).min() > -1e-12 * len(X)
