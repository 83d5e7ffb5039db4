"""A minimal model derived from `CoxProcess` answers the common calls, all in closed form."""

import gpflow
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import tensorflow as tf

import gpflow_cox as gc
from gpflow_cox.patterns.pattern import PointPattern
from gpflow_cox.posteriors.log_gaussian import LogLinkRates

LINE = gc.Box(0, 10)
EFFORT = gc.Raster([1.0, 3.0], LINE)
EVENTS = np.linspace(0.5, 9.5, 12)
X = np.array([[1.0], [6.0], [9.0]])
MASS = 20
NUM_OBSERVATIONS = 2
PRIOR_VARIANCE = 4.0

# The posterior of the log rate before any fit, and the rate's.
MEAN = -0.5
STD = 0.4
RATE = scipy.stats.lognorm(STD, scale=np.exp(MEAN))


class Homogeneous(gc.models.CoxProcess):
    """The log rate is one Gaussian number, with a Gaussian variational posterior."""

    def __init__(self, events, domain, exposure=None, num_observations=1):
        pattern = PointPattern.from_events(events, domain, exposure, num_observations)
        super().__init__(pattern, gpflow.kernels.Constant(PRIOR_VARIANCE), None)
        gpflow.set_trainable(self.kernel, False)
        self.mean = gpflow.Parameter(MEAN)
        self.variance = gpflow.Parameter(STD**2, transform=gpflow.utilities.positive())

    def maximum_log_likelihood_objective(self):
        mass = self.num_observations * self.pattern.measure.mass
        fit = self.num_data * self.mean - mass * tf.exp(self.mean + self.variance / 2)
        ratio = self.variance / self.kernel.variance
        kl = (ratio + self.mean**2 / self.kernel.variance - 1 - tf.math.log(ratio)) / 2
        return fit + self.pattern.log_exposure() - kl

    def predict_f(self, Xnew, full_cov=False, full_output_cov=False):
        ones = tf.ones([len(Xnew), 1], tf.float64)
        return self.mean * ones, self.variance * ones

    def rate_posterior(self):
        return LogLinkRates(self.pattern, self.predict_f, self.draw_f)

    def draw_f(self, X, num_samples, rng):
        noise = rng.normal(size=(num_samples, 1, 1))
        return (self.mean + tf.sqrt(self.variance) * noise) * np.ones((len(X), 1))


@pytest.fixture
def model():
    return Homogeneous(EVENTS, LINE, EFFORT, NUM_OBSERVATIONS)


def test_it_knows_its_data(model):
    assert model.domain is LINE
    assert model.events[:, 0].tolist() == EVENTS.tolist()
    assert (model.num_data, model.num_observations, model.num_latent_gps) == (12, 2, 1)
    assert model.exposure(X)[:, 0].tolist() == [1, 3, 3]
    assert model.by_type() == [model]
    assert model.mcmc is None


def test_many_draws_come_in_batches_that_are_joint_over_the_sets_of_points(model):
    point_sets = [np.ones((3000, 1)), X]
    batches = list(model.intensity_draws(point_sets, 3001, np.random.default_rng(0)))
    assert len(batches) > 1
    assert sum(len(first) for first, _ in batches) == 3001
    for first, second in batches:
        np.testing.assert_array_equal(first[:, :3], second)


def test_its_rate_is_log_normal(model):
    np.testing.assert_allclose(model.predict_intensity(X), np.full((3, 1), RATE.mean()))
    quantiles = model.predict_intensity_quantiles(X, [0.05, 0.7])
    assert quantiles.shape == (2, 3, 1)
    np.testing.assert_allclose(quantiles[:, 1, 0], RATE.ppf([0.05, 0.7]))
    thresholds = [0.3, 0.6, 2.0]
    np.testing.assert_allclose(model.predict_exceedance(X, thresholds)[:, 0], RATE.sf(thresholds))
    draws = model.sample_intensity(X, 2000, seed=0)
    assert draws.shape == (2000, 3, 1)
    assert scipy.stats.kstest(draws[:, 0, 0], RATE.cdf).pvalue > 0.001


def test_its_counts_are_mixed_poisson_under_the_exposure(model):
    region = gc.Box(4, 7)
    mass = 1 + 2 * 3
    np.testing.assert_allclose(model.expected_count(), [MASS * RATE.mean()])
    np.testing.assert_allclose(model.expected_count(region), [mass * RATE.mean()])
    counts = model.sample_counts(region, 20_000, seed=0).numpy()[:, 0]
    assert counts.mean() == pytest.approx(mass * RATE.mean(), abs=4 * scipy.stats.sem(counts))
    assert counts.var() == pytest.approx(mass * RATE.mean() + mass**2 * RATE.var(), rel=0.06)
    events = model.simulate(0, num_observations=500)
    assert LINE.contains(events).all()
    assert np.mean(events > 5) == pytest.approx(0.75, abs=0.03)


def test_its_held_out_likelihoods(model):
    def score(method):
        return float(model.held_out_log_likelihood(X, method, ratio=0.2, seed=0))

    mass = 0.2 * MASS
    constant = np.log(0.2 * np.array([1, 3, 3])).sum()
    assert score("mean") == pytest.approx(constant + 3 * np.log(RATE.mean()) - mass * RATE.mean())
    assert score("Lp") == pytest.approx(constant + 3 * MEAN - mass * RATE.mean())
    assert score("L0") == pytest.approx(constant + 3 * MEAN - mass * np.exp(MEAN))
    likelihood = RATE.expect(lambda rate: rate**3 * np.exp(-mass * rate))
    assert score("sampled") == pytest.approx(constant + np.log(likelihood), abs=0.03)


def test_fit_finds_the_optimum_and_an_earlier_view_follows(model):
    view = model.rate_posterior()
    result = gc.fit(model, tolerance=1e-8)
    assert result.converged

    # Where the bound's derivatives vanish, the mean determines the count and the variance.
    def count(mean):
        return len(EVENTS) - mean / PRIOR_VARIANCE

    def variance(mean):
        return 1 / (count(mean) + 1 / PRIOR_VARIANCE)

    def excess(mean):
        return NUM_OBSERVATIONS * MASS * np.exp(mean + variance(mean) / 2) - count(mean)

    mean = scipy.optimize.brentq(excess, -5, 5)
    assert model.mean.numpy() == pytest.approx(mean, abs=1e-3)
    assert model.variance.numpy() == pytest.approx(variance(mean), rel=1e-2)
    np.testing.assert_allclose(view.expected_count(), count(mean) / NUM_OBSERVATIONS, rtol=1e-3)


def test_evaluation_and_plotting_take_it(model):
    error = gc.evaluation.squared_error(model, lambda points: np.ones(len(points)))
    assert error == pytest.approx(10 * (1 - RATE.mean()) ** 2)
    curve, *_ = gc.plotting.plot_intensity(model).lines
    np.testing.assert_allclose(curve.get_ydata(), RATE.mean())
