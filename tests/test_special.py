import mpmath
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import tensorflow as tf

from gpflow_cox.special import expected_log_square, square_quantile
from tests.marks import slow

RATIOS = np.r_[0, 1e-8, np.geomspace(1e-3, 1e8, 45), np.linspace(0.3, 30, 100)]


def exact_log_square(mean, variance):
    """The closed form and its two derivatives, at 60 digits."""
    with mpmath.workdps(60):
        mean, variance = mpmath.mpf(mean), mpmath.mpf(variance)
        z = mean**2 / (2 * variance)
        value = mpmath.log(variance / 2) - mpmath.euler + 2 * z * mpmath.hyp2f2(1, 1, 1.5, 2, -z)
        slope = 2 * mpmath.hyp1f1(1, 1.5, -z)
        return float(value), float(slope * mean / variance), float((1 - slope * z) / variance)


@pytest.mark.parametrize("mean", [0.0, 0.7, -2.5, 6.0])
def test_expected_log_square_against_quadrature(mean):
    def integrand(f):
        return np.log(f**2) * scipy.stats.norm.pdf(f, mean, 1.3)

    expected = sum(
        scipy.integrate.quad(integrand, *ends, epsabs=1e-12)[0] for ends in [(-30, 0), (0, 30)]
    )
    assert float(expected_log_square(np.float64(mean), np.float64(1.3**2))) == pytest.approx(
        expected, abs=1e-9
    )


@pytest.mark.parametrize("sd", [1.0, -3e-5, slow(1e3)])
def test_expected_log_square_and_gradient_over_the_whole_range(sd):
    mean, variance = tf.Variable(RATIOS * sd), tf.Variable(np.full(len(RATIOS), sd**2))
    with tf.GradientTape() as tape:
        value = expected_log_square(mean, variance)
    by_mean, by_variance = tape.gradient(value, [mean, variance])
    exact = np.transpose([exact_log_square(ratio * sd, sd**2) for ratio in RATIOS])
    np.testing.assert_allclose(value, exact[0], rtol=0, atol=1e-9)
    np.testing.assert_allclose(by_mean, exact[1], rtol=1e-9)
    np.testing.assert_allclose(by_variance, exact[2], rtol=1e-9)


def test_expected_log_square_without_variance_and_under_xla():
    compiled = tf.function(expected_log_square, jit_compile=True)
    assert float(
        compiled(tf.constant(3.0, tf.float64), tf.constant(0.0, tf.float64))
    ) == pytest.approx(np.log(9))


@pytest.mark.parametrize("q", [1e-30, 1e-9, 1e-3, 0.05, 0.5, 0.6, 0.95, 1 - 1e-9])
def test_quantiles_over_the_whole_range(q):
    quantiles = square_quantile(-2 * RATIOS, np.float64(4), q).numpy()
    with mpmath.workdps(80):
        for ratio, quantile in zip(map(mpmath.mpf, RATIOS), quantiles, strict=True):
            # The true quantile lies between the values a relative 1e-9 to either side.
            roots = [mpmath.sqrt(quantile / 4 * (1 + side)) for side in (-1e-9, 1e-9)]
            below, above = (mpmath.ncdf(r - ratio) - mpmath.ncdf(-r - ratio) for r in roots)
            assert below < q < above, ratio


def test_quantiles_are_those_of_a_noncentral_chi_square():
    expected = 4 * scipy.stats.ncx2.ppf([0.05, 0.95], 1, 9 / 4)
    np.testing.assert_allclose(square_quantile(3.0, 4.0, [0.05, 0.95]), expected, rtol=1e-9)


def test_quantiles_without_variance():
    np.testing.assert_array_equal(square_quantile([0.0, -3.0], 0.0, 0.1), [0, 9])
