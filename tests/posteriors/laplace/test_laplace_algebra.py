"""KroneckerLaplace against dense algebra, finite differences and GPflow."""

import gpflow
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import shapely
import tensorflow as tf
from gpflow.kernels import (
    Linear,
    Matern12,
    Matern32,
    Matern52,
    Periodic,
    SquaredExponential,
    White,
)

import gpflow_cox as gc
from gpflow_cox.domains.edges import cartesian
from gpflow_cox.models import KroneckerLaplace
from gpflow_cox.posteriors.laplace import mode
from tests.posteriors.laplace import dense
from tests.reference import HOLED, assert_close

EDGES = [np.array([0, 1, 1.5, 3, 4, 5.5, 6, 8, 9, 10]), np.linspace(0, 10, 9)]
SQUARE = gc.Box([0, 0], [10, 10])
OFF_GRID = np.array([[0.3, 9.9], [4.4, 4.1], [4.6, 4.0], [13.0, 5.0], [-2.0, 11.0]])


def product():
    second = Matern52(1.0, 2.5, active_dims=[1])
    gpflow.set_trainable(second.variance, False)
    return Matern32(0.8, 3.0, active_dims=[0]) * second


def hill(X):
    return np.sin(X[:, 0]) + 0.1 * X[:, 1]


class Case:
    """A model of counts, and the same by dense algebra."""

    def __init__(self, kind, masked, *, edges=EDGES, **options):
        rng, shape = np.random.default_rng(0), [len(x) - 1 for x in edges]
        self.X = cartesian([(x[1:] + x[:-1]) / 2 for x in edges])
        lows, highs = cartesian([x[:-1] for x in edges]), cartesian([x[1:] for x in edges])
        self.masses, domain = np.prod(highs - lows, axis=1), gc.Box(lows[0], highs[-1])
        if masked:
            domain, boxes = HOLED, shapely.box(*lows.T, *highs.T)
            options["exposure"] = gc.Raster([2.0, 0.5], [0, 5, 10], axes=[1])
            effort = options["exposure"](self.X)[:, 0]
            self.masses = shapely.area(shapely.intersection(boxes, HOLED.geometry)) * effort
        self.y = rng.poisson(self.masses * np.exp(1 + 1.5 * np.sin(self.X.sum(axis=1) / 2))) * 1.0
        self.kind, options = kind, {"kernel": product(), "correct_mean": False} | options
        if kind == "negative binomial":
            options["likelihood"] = gc.likelihoods.NegativeBinomial(0.3)
        if kind == "bernoulli":
            options["likelihood"] = gpflow.likelihoods.Bernoulli(invlink=tf.sigmoid)
            self.y = 1.0 * (self.y > 2)
        if masked:
            self.y[rng.random(len(self.y)) < 0.15] = np.nan
        self.seen = (self.masses > 1e-12) & ~np.isnan(self.y)
        self.has_intercept = kind != "bernoulli" and "mean_function" not in options
        self.has_covariate = "covariates" in options
        self.model = KroneckerLaplace.from_counts(
            self.y.reshape(shape), domain, edges=edges, **options
        )

    def covariance(self, A, B=None):
        total = self.model.kernel(A, B).numpy() + 25 * self.has_intercept
        if self.has_covariate:
            total += np.outer(self.feature(A), self.feature(A if B is None else B))
        return total

    def feature(self, X):
        values = hill(self.X)
        centre = np.average(values, weights=self.masses)
        return (
            5 * (hill(X) - centre) / np.average((values - centre) ** 2, weights=self.masses) ** 0.5
        )

    def dense(self):
        likelihood, X = (
            {"poisson": dense.poisson, "bernoulli": dense.logistic}.get(self.kind),
            self.X,
        )
        likelihood = likelihood or dense.negative_binomial(self.model.likelihood.dispersion.numpy())
        offset = 0 if self.kind == "bernoulli" else np.log(self.masses[self.seen])
        mean = self.model.mean_function(X[self.seen]).numpy()[:, 0]
        K = self.covariance(X[self.seen])
        return dense.DenseLaplace(K, mean, self.y[self.seen], offset, likelihood)

    def dense_moments(self, X):
        mean, covariance = self.dense().predict(
            self.covariance(X, self.X[self.seen]), self.covariance(X)
        )
        return mean + self.model.mean_function(X).numpy()[:, 0], covariance

    def gradient(self):
        with tf.GradientTape() as tape:
            value = self.model.log_marginal_likelihood()
        slopes = tape.gradient(value, self.model.trainable_variables)
        return gpflow.optimizers.Scipy.pack_tensors(slopes).numpy()

    def dense_gradient(self):
        variables = self.model.trainable_variables
        return dense.finite_differences(
            lambda: self.dense().log_marginal_likelihood, variables, 1e-3
        )


def assert_matches_dense(case):
    X = case.X if case.X.shape[1] > 2 else np.r_[case.X, OFF_GRID]
    mean, covariance = case.dense_moments(X)
    assert_close(case.model.log_marginal_likelihood(), case.dense().log_marginal_likelihood, 1e-8)
    assert_close(case.model.predict_f(X)[0][:, 0], mean, 1e-6)
    assert_close(case.model.predict_f(X)[1][:, 0], np.diag(covariance), 1e-6)
    assert_close(case.model.predict_f(X, full_cov=True)[1][0], covariance, 1e-6)
    assert_close(case.gradient(), case.dense_gradient(), 1e-5)


@pytest.mark.parametrize("masked", [False, True], ids=["full", "masked"])
@pytest.mark.parametrize("kind", ["poisson", "negative binomial", "bernoulli"])
def test_everything_matches_a_dense_implementation(kind, masked):
    assert_matches_dense(Case(kind, masked))


@pytest.mark.parametrize(
    "options",
    [
        lambda: {"mean_function": gpflow.functions.Linear(np.array([[0.1], [-0.1]]), 0.5)},
        lambda: {"covariates": [hill]},
        lambda: {"kernel": SquaredExponential(0.7, [2.0, 3.0])},
        lambda: {"kernel": Matern32(0.7, 2.0)},
        lambda: {"kernel": Matern12(0.5, 4.0, active_dims=[1])},
        lambda: {
            "kernel": (Periodic(Matern32(active_dims=[1]), 4.0) + Linear(0.01, active_dims=[1]))
            * gc.kernels.SpectralMixture(
                variances=[0.5, 0.3], frequencies=[0.01, 0.2], lengthscales=4.0, active_dims=[0]
            )
        },
    ],
    ids=["mean function", "covariate", "ARD", "coupled axes", "one axis", "sums and waves"],
)
def test_other_priors_match_too(options):
    assert_matches_dense(Case("poisson", False, **options()))


def test_the_coefficient_matches_dense_algebra():
    case = Case("poisson", False, covariates={"hill": hill})
    gain = np.ptp(case.feature(case.X)) / np.ptp(hill(case.X))
    mean, variance = case.dense().predict(gain * case.feature(case.X)[None], gain**2)
    posterior = case.model.coefficients()
    assert posterior.names == ("hill",) and repr(posterior).startswith("hill: ")
    assert_close(posterior.mean, mean, 1e-7)
    assert_close(posterior.std, np.sqrt(variance[0]), 1e-6)


FINE = [np.linspace(0, 10, 25), np.linspace(0, 10, 21)]


@pytest.fixture(scope="module", params=[("poisson", False), ("negative binomial", True)], ids=str)
def iterative(request):
    """A head so small that conjugate gradients, the probes and the draws all have work to do."""
    kernel = Matern12(0.8, 3.0, active_dims=[0]) * product().kernels[1]
    return Case(
        *request.param, edges=FINE, kernel=kernel, rank=12, num_probes=128, num_samples=2000
    )


def test_the_iterative_mode_and_estimated_variances(iterative):
    X = np.r_[iterative.X, OFF_GRID]
    mean, covariance = iterative.dense_moments(X)
    own_mean, variance = (x.numpy()[:, 0] for x in iterative.model.predict_f(X))
    assert np.max(np.abs(own_mean - mean) / np.sqrt(np.diag(covariance))) < 1e-4
    errors = variance / np.diag(covariance) - 1
    assert np.abs(errors).max() < 4 * np.sqrt(2 / 2000) and abs(errors.mean()) < 0.01
    joint = iterative.model.predict_f(X, full_cov=True)[1][0].numpy()
    assert_close(np.diag(joint), variance, 1e-9)
    assert np.max(np.abs(joint - covariance) / np.sqrt(np.outer(variance, variance))) < 0.13
    low, high = np.log(iterative.model.predict_intensity_quantiles(iterative.X, [0.5, 0.8413447]))
    assert_close((high - low)[:, 0] ** 2, variance[: -len(OFF_GRID)], 1e-5)


def test_the_estimated_determinant_is_consistent_where_the_bound_is_not(iterative):
    truth = iterative.dense().log_marginal_likelihood
    assert float(iterative.model.log_marginal_likelihood()) == pytest.approx(truth, abs=1.0)
    assert float(iterative.model.log_marginal_likelihood("fiedler")) < truth - 10
    assert np.abs(iterative.gradient() - iterative.dense_gradient()).max() < 0.2


@pytest.mark.parametrize("log_determinant", ["stochastic", "fiedler"])
def test_the_gradient_is_that_of_the_very_number_returned(log_determinant, monkeypatch):
    for name in ("_MODE_TOLERANCE", "_GRADIENT_TOLERANCE", "_TRACE_TOLERANCE"):
        monkeypatch.setattr(mode, name, 1e-8)
    case = Case("negative binomial", True, rank=6, log_determinant=log_determinant)
    value = tf.function(case.model.log_marginal_likelihood)
    slopes = dense.finite_differences(value, case.model.trainable_variables, 1e-3)
    assert_close(case.gradient(), slopes, 1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_is_a_bound(seed):
    case = Case(["poisson", "negative binomial", "bernoulli"][seed % 3], seed % 2)
    rng = np.random.default_rng(seed)
    for _ in range(3):
        for part in case.model.kernel.kernels:
            part.lengthscales.assign(np.exp(rng.uniform(-1, 3)))
            part.variance.assign(np.exp(rng.uniform(-2, 1)))
        assert case.model.log_marginal_likelihood("fiedler") < case.dense().log_marginal_likelihood


@pytest.mark.parametrize(
    "options", [{}, {"log_determinant": "fiedler", "rank": 4}], ids=["exact", "bound"]
)
def test_with_gaussian_noise_it_is_gpr(options):
    X = cartesian([(x[1:] + x[:-1]) / 2 for x in EDGES])
    y = hill(X) + 0.3 * np.random.default_rng(0).normal(size=len(X))

    def parts():
        return {
            "kernel": product(),
            "mean_function": gpflow.functions.Constant(0.2),
            "likelihood": gpflow.likelihoods.Gaussian(0.1),
        }

    model = KroneckerLaplace.from_counts(y.reshape(9, 8), SQUARE, edges=EDGES, **parts(), **options)
    gpr = gpflow.models.GPR((X, y[:, None]), **parts())
    assert_close(model.log_marginal_likelihood(), gpr.log_marginal_likelihood(), 1e-9)
    if options:
        return
    for own, theirs in [
        (model.predict_f(OFF_GRID, full_cov=True), gpr.predict_f(OFF_GRID, full_cov=True)),
        (model.predict_y(X), gpr.predict_y(X)),
    ]:
        assert_close(own[0], theirs[0], 1e-8)
        assert_close(own[1], theirs[1], 1e-8)
    data = OFF_GRID, np.ones((5, 1))
    assert_close(model.predict_log_density(data), gpr.predict_log_density(data), 1e-8)
    for either in (model, gpr):
        gpflow.optimizers.Scipy().minimize(either.training_loss, either.trainable_variables)
    assert float(model.training_loss()) == pytest.approx(float(gpr.training_loss()), abs=1e-3)
    with pytest.raises(TypeError, match="no rate"):
        model.predict_intensity(X)


def test_on_many_axes_the_other_solver_matches():
    edges = [np.linspace(0, 4, size + 1) for size in (4, 3, 5, 3, 2)]
    kernel = SquaredExponential(0.8, [1.0, 2.0, 1.5, 3.0, 2.0])
    case = Case("poisson", False, edges=edges, kernel=kernel, rank=4, num_probes=128)
    mean, covariance = case.dense_moments(case.X)
    errors = case.model.predict_f(case.X)[0][:, 0].numpy() - mean
    assert np.max(np.abs(errors) / np.sqrt(np.diag(covariance))) < 3e-4

    truth, K = case.dense(), kernel(case.X).numpy()
    products = np.sort(np.linalg.eigvalsh(K)) * np.sort(truth.w)
    intercept = truth.log_det - np.linalg.slogdet(np.eye(len(K)) + truth.w[:, None] * K)[1]
    bound = truth.fit - (np.log1p(products).sum() + intercept) / 2
    for function in (
        case.model.log_marginal_likelihood,
        tf.function(case.model.log_marginal_likelihood),
    ):
        assert float(function("fiedler")) == pytest.approx(bound, abs=1e-3)
    assert np.abs(case.gradient() - case.dense_gradient()).max() < 0.3


def test_the_corrected_mean_is_near_the_exact_posterior_where_the_mode_is_not():
    counts, f = np.array([0, 1, 4]), np.linspace(-20, 8, 5001)
    exact = []
    for count in counts:
        density = scipy.stats.norm.pdf(f, -1, 2) * scipy.stats.poisson.pmf(count, np.exp(f))
        exact.append(np.average(np.exp(f), weights=density))

    def errors(correct_mean):
        model = KroneckerLaplace.from_counts(
            counts,
            gc.Box(0, 3),
            kernel=White(4.0),
            mean_function=gpflow.functions.Constant(-1.0),
            correct_mean=correct_mean,
        )
        return np.abs(model.predict_intensity([0.5, 1.5, 2.5])[:, 0].numpy() / exact - 1)

    assert np.all(errors(True) < np.minimum(errors(False) / 5, [0.15, 0.01, 0.01]))


@pytest.mark.parametrize("kind", ["poisson", "negative binomial"])
def test_the_predictive_counts_against_quadrature(kind):
    case = Case(kind, False, num_observations=3)
    likelihood = dense.poisson if kind == "poisson" else dense.negative_binomial(0.3)
    X, masses = np.array([[3.5, 0.625], [3.5, 0.625], [12.5, 9.375], [12.5, 9.375]]), 3 * 1.25
    counts, model = np.array([0, 7, 2, 3000]), case.model
    means, variances = (x.numpy() for x in model.predict_f(X))
    f = np.linspace(-15, 15, 60001)
    weights = scipy.stats.norm.pdf(f, means + np.log(masses), np.sqrt(variances)) * (f[1] - f[0])
    densities = np.sum(weights * np.exp(likelihood(counts[:, None], f)[0]), axis=1)
    assert_close(model.predict_log_density((X + 0.1, counts)), np.log(densities), 1e-6)
    first, second = weights @ np.exp(f), weights @ np.exp(2 * f)
    mean, variance = model.predict_y(X + 0.1)
    assert_close(mean[:, 0], first, 1e-7)
    assert_close(variance[:, 0], first + second * (1 + 0.3 * (kind != "poisson")) - first**2, 1e-7)


def test_predictions_follow_the_parameters_when_compiled_and_have_a_gradient_in_x():
    model, X = Case("poisson", False, rank=6).model, tf.constant(OFF_GRID)
    compiled = tf.function(lambda X: (model.predict_f(X)[1], model.predict_intensity(X)))
    before = compiled(X)
    model.kernel.kernels[0].variance.assign(2 * model.kernel.kernels[0].variance)
    found = compiled(X)
    after = model.predict_f(OFF_GRID)[1], model.predict_intensity(OFF_GRID)
    for old, new, expected in zip(before, found, after, strict=True):
        assert_close(new, expected, 1e-9)
        assert not np.allclose(old, new)
    # Now the eager posterior shares its rank out anew, and the traced one cannot. So their tails
    # are different estimates, each from 256 draws.
    model.kernel.kernels[0].lengthscales.assign(1.0)
    variance, _ = compiled(X)
    np.testing.assert_allclose(variance, model.predict_f(OFF_GRID)[1], rtol=(2 / 256) ** 0.5)
    with tf.GradientTape() as tape:
        tape.watch(X)
        total = tf.add(*model.predict_f(X))
    shifted = [tf.add(*model.predict_f(OFF_GRID + np.array([h, 0])))[:, 0] for h in (1e-5, -1e-5)]
    assert_close(tape.gradient(total, X)[:, 0], (shifted[0] - shifted[1]) / 2e-5, 1e-5)
