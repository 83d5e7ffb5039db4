"""
Small models that between them hold every kind of object and of state that a file can hold.

The command adds to `saved/` the files that are missing in the current format. The first file of a
model has its answers beside it. Those in later formats hold the very same model.

    python -m tests.io.variants

A file that is there is never written again: it stands for one that a user has kept. In format 1,
commit 0f2b827 wrote the files of `LGCP`, and commit 9876d35 wrote the others. The builders use
public names alone, so that they run under any release.
"""

import datetime
import json
import tempfile
import warnings
import zipfile
from pathlib import Path
from unittest import mock

import gpflow
import numpy as np
import pandas as pd
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Parameter, functions, kernels, likelihoods, set_trainable
from tqdm.auto import tqdm

import gpflow_cox as gc

tfb = tfp.bijectors
tfd = tfp.distributions

SAVED = Path(__file__).parent / "saved"
ONE = np.float64(1)

LINE = gc.Box(0, 10)
SQUARE = gc.Box([0, 0], [10, 10])
HOURS = gc.Box(0, 24, periodic=[0]).with_axes([gc.Axis("hour", cycle="day", timezone="UTC")])
DATES = gc.Box(0, 10).with_axes([gc.Axis("date", origin="2024-03-01", timezone="Europe/Lisbon")])
SITES = gc.Sites([[0, 0], [1, 2], [3, 1], [4, 4]])
_LISBON = gc.LocalProjection(-9.1, 38.7)
PARK = gc.Polygon("POLYGON ((0 0, 10 0, 10 7, 0 10, 0 0), (7 1, 9 1, 9 2, 7 1))").with_axes(
    [gc.Axis("x", "km", projection=_LISBON), gc.Axis("y", "km", projection=_LISBON)]
)

# NumPy promises that the streams of `RandomState` never change.
_RANDOM = np.random.RandomState(0)
TIMES = 10 * _RANDOM.beta(2, 3, 24)
PLACES = _RANDOM.triangular(0, 2, 6.5, (24, 2))
# A file holds a first estimate of the rate, which is small only if the coordinates are rounded.
ROUNDED = np.round(PLACES)
VISITS = np.c_[SITES.locations[_RANDOM.choice(4, 24, p=[0.4, 0.3, 0.2, 0.1])], TIMES]
COUNTS = _RANDOM.poisson(np.outer([1, 2, 4, 3, 1], [1, 2, 3, 1])).astype(float)
COUNTS[1, 2] = np.nan
_HOMES = _RANDOM.triangular(0, 2, 6.5, (20, 2))
ADDRESSES = np.repeat(_HOMES, _RANDOM.randint(2, 7, 20), axis=0)

CHAINS = {"num_chains": 2, "num_warmup": 2, "num_samples": 8, "seed": 0}
LONGER_CHAINS = CHAINS | {"num_samples": 12}
DRAWS_BEFORE_INTERRUPTION = 9


class Wiggle(kernels.SquaredExponential):
    """This is a user's subclass of a known kernel, with an attribute and a parameter of its own."""

    def __init__(self, power, **options):
        super().__init__(**options)
        self.power = power
        self.depth = Parameter(0.3, transform=tfb.Exp(), prior=tfd.Gamma(2 * ONE, 4 * ONE))

    def K_r2(self, r2):
        return (1 + self.depth**self.power) * super().K_r2(r2)

    def K_diag(self, X):
        return (1 + self.depth**self.power) * super().K_diag(X)


class Scaled(kernels.Kernel):
    """This is a user's kernel with no known base, which holds another kernel."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner
        self.size = Parameter(0.7, transform=tfb.Exp(), prior=tfd.Gamma(2 * ONE, 2 * ONE))

    def K(self, X, X2=None):
        return self.size * self.inner(X, X2)

    def K_diag(self, X):
        return self.size * self.inner(X, full_cov=False)


class PenalisedVBPP(gc.models.VBPP):
    """This is a user's model, whose own attribute and parameter enter its objective."""

    def __init__(self, *arguments, strength, **options):
        super().__init__(*arguments, **options)
        self.strength = strength
        self.target = Parameter(2.0, transform=tfb.Exp())

    def log_prior_density(self):
        penalty = self.strength * tf.square(self.kernel.lengthscales - self.target)
        return super().log_prior_density() - tf.reduce_sum(penalty)


class Collector(gc.models.KroneckerLaplace):
    """This is a user's model that carries further components, which would each need a file."""

    def __init__(self, *arguments, spares, **options):
        super().__init__(*arguments, **options)
        self.spares = spares


class TaggedVBPPMC(gc.models.VBPPMC):
    """This is a user's sampled model, whose own parameter has a column among the draws."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.tag = Parameter([0.5, 1.5], prior=tfd.Normal(ONE, ONE))


def height(X):
    """Return a covariate that a file can only name."""
    return np.sin(X[:, 0] / 3)


def gentle_link(f):
    """Return a probability, by a link that a file can only name."""
    return 0.01 + 0.98 * tf.sigmoid(f)


# Its class is not one that a file can hold, so the file names this very object.
NAMED_PRIOR = tfd.InverseGaussian(2 * ONE, 3 * ONE)

CUSTOM = {
    "Collector": Collector,
    "PenalisedVBPP": PenalisedVBPP,
    "Scaled": Scaled,
    "TaggedVBPPMC": TaggedVBPPMC,
    "Wiggle": Wiggle,
    "gentle_link": gentle_link,
    "height": height,
    "named_prior": NAMED_PRIOR,
}


def vbpp_in_space_and_time():
    """Return a model on a polygon and a cycle, with a sum of two Kronecker products."""
    return gc.models.VBPP(
        np.c_[ROUNDED, 3 * np.round(0.8 * TIMES)],
        PARK * HOURS,
        num_frequencies=1,
        covariance="kronecker",
        backend="nufft",
        num_observations=3,
    )


def vbpp_at_sites():
    """Return a model at sites, with trainable inducing points and a full covariance."""
    return gc.models.VBPP(
        VISITS[:, :2], SITES, inducing_variable=[[1, 1], [3, 3]], exposure=[1, 2, 3, 1]
    )


def vbpp_with_a_sum():
    """Return a model with the user's own features for a sum of kernels, and a raster exposure."""
    trend = kernels.Matern52(lengthscales=3.0)
    trend.lengthscales.prior = tfd.Gamma(3 * ONE, ONE)
    set_trainable(trend.variance, False)
    features = [
        gc.inducing_variables.FourierFeatures(-3, 13, 2),
        gc.inducing_variables.PeriodicFeatures(7, 2, origin=1.0),
        gc.inducing_variables.PeriodicFeatures(2, 1),
    ]
    return gc.models.VBPP(
        TIMES,
        DATES,
        kernel=trend + gc.kernels.PeriodicMatern12(7, 2) + gc.kernels.PeriodicMatern52(2, 1),
        inducing_variable=gc.inducing_variables.SumFeatures(features),
        covariance="diagonal",
        exposure=gc.Raster([1, 3, 2], [[0, 2, 7, 10]]),
        avoid_nodal_lines=False,
    )


def vbpp_subclass():
    """Return a user's model, with a prior that the file only names."""
    kernel = kernels.Matern12(lengthscales=3.0)
    kernel.variance.prior = NAMED_PRIOR
    return PenalisedVBPP(
        TIMES, LINE, kernel=kernel, num_frequencies=2, padding=2.0, covariance="full", strength=0.5
    )


def vbpp_to_resume():
    """Return a model whose optimisation is left unfinished."""
    return gc.models.VBPP(TIMES, LINE, num_frequencies=2)


def vbppmc_with_a_product():
    """Return a user's model whose two factors share a lengthscale, with one variance frozen."""
    first = kernels.Matern32(lengthscales=4.0, active_dims=[0])
    second = kernels.Matern52(active_dims=[1])
    second.lengthscales = first.lengthscales
    set_trainable(second.variance, False)
    return TaggedVBPPMC(
        ROUNDED, SQUARE, kernel=first * second, num_frequencies=1, num_observations=2
    )


def vbppmc_on_points():
    """Return a model with a grid of inducing points and an exposure."""
    return gc.models.VBPPMC(TIMES, LINE, grid_shape=3, exposure=[1, 2])


def vbppmc_with_a_hyperprior():
    """Return a model with parameters inside a prior, which have draws but no name in GPflow."""
    kernel = kernels.Matern32(lengthscales=3.0)
    shape = Parameter(3.0, trainable=False)
    rate = Parameter(1.5, trainable=False)
    kernel.lengthscales.prior = tfd.Gamma(shape, rate)
    return gc.models.VBPPMC(np.round(TIMES), LINE, kernel=kernel, num_frequencies=1)


def stvb_with_a_mixture():
    """Return a model with the paper's bound, a fixed offset and a given prior on the top rate."""
    return gc.models.STVB(
        ROUNDED,
        PARK,
        grid_shape=2,
        bound="mixture",
        num_components=2,
        max_rate_prior=tfd.Gamma(4 * ONE, 5 * ONE),
        offset=0,
        num_nodes=64,
        num_observations=2,
        exposure=gc.Raster([1, 2], LINE, axes=[1]),
    )


def lppa_on_a_grid():
    """Return a model with a Kronecker grid and point estimates, for types named by days."""
    events = {
        datetime.date(2024, 2, 29): ROUNDED[:12],
        datetime.datetime(2024, 3, 1, 12): 10 - ROUNDED[12:],
        pd.Timestamp("2024-03-02", tz="UTC"): np.empty((0, 2)),
    }
    return gc.models.LPPA(
        events,
        SQUARE,
        num_topics=2,
        grid_shape=2,
        concentration=None,
        num_observations=2,
        exposure=[[1, 2], [3, 2]],
    )


def lppa_with_a_fixed_concentration():
    """Return a model of unnamed types with tied events and a given kernel for each topic."""
    return gc.models.LPPA(
        [np.round(TIMES[:12]), 10 - np.round(TIMES[12:])],
        LINE,
        kernel=[kernels.Matern32(1, 3), kernels.Matern52(1, 4)],
        num_frequencies=2,
        covariance="full",
        concentration=2.0,
    )


def kronecker_laplace_of_counts():
    """Return a model with a missing count, uneven cells, covariates and a low-rank head."""
    return gc.models.KroneckerLaplace.from_counts(
        COUNTS,
        PARK,
        edges=[[0, 1, 3, 5, 7, 10], None],
        covariates={"height": height, "rain": gc.Raster([[0, 2], [1, 3]], SQUARE)},
        exposure=gc.Raster([[1, 2], [3, 2]], SQUARE),
        num_observations=2,
        rank=6,
        num_probes=4,
        num_samples=8,
    )


def kronecker_laplace_at_sites():
    """Return a model at sites over time, with a spectral mixture and a mean function."""
    in_space = Wiggle(2, lengthscales=2.0, active_dims=[0, 1])
    in_time = gc.kernels.SpectralMixture(2, active_dims=[2])
    return gc.models.KroneckerLaplace(
        VISITS,
        SITES * DATES,
        kernel=in_space * in_time,
        grid_shape=6,
        mean_function=functions.Linear(np.zeros((3, 1)), np.zeros(1)),
        covariates=[height],
        log_determinant="fiedler",
        correct_mean=False,
    )


def kronecker_laplace_of_measurements():
    """Return a model of observations that are no counts, with a sum of kernels."""
    kernel = kernels.RationalQuadratic(lengthscales=3.0) + kernels.White(0.1)
    return gc.models.KroneckerLaplace.from_counts(
        [0.1, np.nan, 2.0, 1.5, 0.7],
        LINE,
        kernel=kernel,
        likelihood=likelihoods.Gaussian(0.3),
        mean_function=functions.Constant(1.0),
    )


def _spare_kernels():
    """Return GPflow's kernels that no other model here has."""
    return [
        kernels.ArcCosine(1, weight_variances=0.5, bias_variance=2.0),
        kernels.ChangePoints([kernels.Cosine(), kernels.Exponential()], [1.5], steepness=2.0),
        kernels.Coregion(3, 2),
        kernels.Periodic(kernels.SquaredExponential(active_dims=slice(0, 1)), period=3.0),
        kernels.Polynomial(2.0) + kernels.Linear() * kernels.Constant(0.5),
    ]


def _spare_likelihoods():
    """Return GPflow's likelihoods, with each link that a file can name."""
    return [
        likelihoods.Bernoulli(),
        likelihoods.Bernoulli(invlink=gentle_link),
        likelihoods.Beta(invlink=tf.sigmoid, scale=2.0),
        likelihoods.Exponential(invlink=tf.square),
        likelihoods.Gamma(invlink=tf.math.softplus, shape=2.0),
        likelihoods.Gaussian(scale=functions.Constant(0.7)),
        likelihoods.Ordinal(np.array([0.0, 1.0])),
        likelihoods.Poisson(binsize=2.0),
        likelihoods.StudentT(scale=0.5, df=5),
    ]


def _spare_functions():
    """Return GPflow's mean functions."""
    return [
        functions.Linear() * functions.Constant(2.0) + functions.Zero(),
        functions.Identity(1),
        functions.Polynomial(2, w=[1.0, 0.5, -0.2]),
    ]


def _spare_priors():
    """Return a parameter with each of the distributions that a file can hold."""
    two = 2 * ONE
    scalar_priors = [
        tfd.Beta(two, 3 * ONE),
        tfd.Cauchy(ONE, two),
        tfd.Chi2(3 * ONE),
        tfd.Exponential(two),
        tfd.Gamma(3 * ONE, two),
        tfd.Gumbel(ONE, two),
        tfd.HalfCauchy(0 * ONE, two),
        tfd.HalfNormal(two),
        tfd.HalfStudentT(4 * ONE, 0 * ONE, two),
        tfd.Horseshoe(two),
        tfd.InverseGamma(3 * ONE, two),
        tfd.Kumaraswamy(two, 3 * ONE),
        tfd.Laplace(ONE, two),
        tfd.LogLogistic(ONE, two),
        tfd.LogNormal(ONE, two),
        tfd.Logistic(ONE, two),
        tfd.LogitNormal(ONE, two),
        tfd.Normal(ONE, two),
        tfd.Pareto(two, ONE / 10),
        tfd.StudentT(4 * ONE, ONE, two),
        tfd.TransformedDistribution(tfd.Normal(ONE, two), tfb.Exp()),
        tfd.Triangular(0 * ONE, two, ONE),
        tfd.TruncatedNormal(ONE, two, 0 * ONE, 3 * ONE),
        tfd.Uniform(0 * ONE, two),
        tfd.Weibull(two, ONE),
    ]
    vector_priors = [
        tfd.Independent(tfd.Normal(np.zeros(2), two), 1),
        tfd.MultivariateNormalDiag(np.zeros(2), np.array([1.0, 2.0])),
        tfd.MultivariateNormalTriL(np.zeros(2), np.array([[1.0, 0.0], [0.5, 2.0]])),
        tfd.Sample(tfd.Normal(ONE, two), 2),
    ]
    return [
        *(Parameter(0.5, prior=prior) for prior in scalar_priors),
        *(Parameter([0.4, 0.6], prior=prior) for prior in vector_priors),
        Parameter(0.5, transform=tfb.Exp(), prior=tfd.Normal(ONE, two), prior_on="unconstrained"),
    ]


def _spare_transforms():
    """Return a parameter with each of the bijectors that a file can hold."""
    transforms = [
        tfb.Chain([tfb.Shift(ONE / 10), tfb.Scale(2 * ONE), tfb.Softplus()]),
        tfb.Identity(),
        tfb.Invert(tfb.Tanh()),
        tfb.Log(),
        tfb.NormalCDF(),
        tfb.Reciprocal(),
        tfb.Sigmoid(0 * ONE, 3 * ONE),
        tfb.SoftClip(0 * ONE, 3 * ONE),
        tfb.Square(),
    ]
    return [
        *(Parameter(0.5, transform=transform) for transform in transforms),
        Parameter([[1.0, 0.0], [0.5, 2.0]], transform=tfb.FillTriangular()),
    ]


def kronecker_laplace_subclass():
    """Return a user's model that carries the remaining components, and values of every form."""
    spares = {
        "kernels": _spare_kernels(),
        "likelihoods": _spare_likelihoods(),
        "functions": _spare_functions(),
        "parameters": _spare_priors() + _spare_transforms(),
        "points": gpflow.inducing_variables.Multiscale(np.ones((2, 1)), np.ones((2, 1))),
        "values": [np.int64(3), ("é", None), {1}, frozenset({2}), -np.inf, slice(1, 4, 2)],
    }
    return Collector(TIMES, LINE, grid_shape=6, spares=spares)


def mcpm_of_counts():
    """Return a model with missing counts, estimated weights and an exposure for each type."""
    return gc.models.MCPM.from_counts(
        {"oak": [1, 4, np.nan, 2], "ash": [0, 2, 5, 3], "elm": [np.nan, 1, 1, 0]},
        LINE,
        num_latent_gps=2,
        weights="icm",
        offset=[0.1, 0.0, -0.5],
        exposure={"oak": 2.0, "ash": [1, 3], "elm": gc.Raster([0, 1, 1, 2], LINE)},
    )


def mcpm_with_random_weights():
    """Return a model on a polygon with independent weights and fewer variables than cells."""
    return gc.models.MCPM(
        [PLACES[:12], PLACES[12:]], PARK, num_latent_gps=2, grid_shape=4, rank=6, num_observations=2
    )


def mcpm_with_fixed_weights():
    """Return a model with a given matrix of weights and uneven cells."""
    return gc.models.MCPM(
        {("day", 1): TIMES[:12], ("day", 2): 10 - TIMES[12:]},
        LINE,
        kernel=[kernels.Matern32(1, 3), kernels.Matern12(1, 2)],
        weights=[[1.0, 0.5], [0.0, 1.0]],
        edges=[[0, 2, 3, 5, 8, 10]],
    )


def mcpm_with_correlated_weights():
    """Return a model whose weights have a given kernel over the types' descriptors."""
    return gc.models.MCPM(
        {1: TIMES[:8], 2: TIMES[8:16], 5: 10 - TIMES[16:]},
        LINE,
        num_latent_gps=2,
        descriptors=[[0, 1], [1, 1], [3, 0]],
        weight_kernel=kernels.Matern52(lengthscales=[2.0, 1.0]),
        grid_shape=5,
    )


def sgcp_with_a_sum():
    """Return a model whose kernels are nested, share a parameter and are partly frozen."""
    smooth = Wiggle(2, lengthscales=3.0)
    smooth.lengthscales.prior = tfd.Gamma(3 * ONE, ONE)
    rough = kernels.Matern32(0.5)
    rough.lengthscales = smooth.lengthscales
    set_trainable(rough.variance, False)
    kernel = Scaled(rough) + smooth
    return gc.models.SGCP(TIMES, LINE, kernel=kernel, offset=0.2, thinning="metropolis")


def sgcp_at_sites():
    """Return a model at sites over a cycle, with an exposure and several observations."""
    return gc.models.SGCP(
        VISITS * [1, 1, 2.4],
        SITES * HOURS,
        max_rate_prior=tfd.Gamma(4 * ONE, 8 * ONE),
        num_levels=3,
        num_observations=2,
        exposure=gc.Raster([1, 2], gc.Box(0, 24), axes=[2]),
    )


def sgcp_to_resume():
    """Return a model whose chains are interrupted."""
    return gc.models.SGCP(TIMES, LINE)


def convolved_sgcp_partly_frozen():
    """Return a model with two latent functions, frozen widths and a prior for each type."""
    kernel = gc.kernels.GaussianConvolution(2, 1, 2, lengthscales=[[3.0], [5.0]], widths=1.0)
    set_trainable(kernel.widths, False)
    return gc.models.ConvolvedSGCP(
        {"early": TIMES[:12], "late": 10 - TIMES[12:]},
        LINE,
        kernel=kernel,
        max_rate_prior={"early": tfd.Gamma(4 * ONE, 2 * ONE), "late": tfd.Gamma(6 * ONE, 2 * ONE)},
        offset=[0.0, 0.3],
        num_levels=2,
        num_observations=2,
        exposure=[1, 2],
    )


def lgcp_in_space_and_time():
    """Return a model with the default kernels for a map, for time and for a cycle."""
    events = np.c_[PLACES, TIMES, 2.4 * TIMES[::-1]]
    return gc.models.LGCP(events, PARK * DATES * HOURS, grid_shape=[3, 3, 4, 3], num_observations=2)


def lgcp_at_addresses():
    """Return a model of events that are spread around repeated addresses."""
    return gc.models.LGCP(ADDRESSES, SQUARE, ties="spread", grid_shape=18, covariates=[height])


def lgcp_with_a_burst():
    """Return a model whose tight cluster has a grid of its own."""
    return gc.models.LGCP(np.r_[7 + 1e-5 * TIMES, TIMES], LINE)


def lgcp_with_a_gap_and_a_heap():
    """Return a model on a grid that skips a gap, with a heap and a covariate in its pixels."""
    events = np.r_[TIMES[:12], 990 + TIMES[12:], np.full(30, 3.0)]
    stripes = gc.Raster(np.arange(4001) % 3, gc.Box(0, 1000))
    exposure = gc.Raster([1, 0, 2], [0, 10, 990, 1000])
    return gc.models.LGCP(events, gc.Box(0, 1000), exposure=exposure, covariates=[stripes])


def lgcp_of_counts():
    """Return a model of overdispersed counts, of which one is missing."""
    return gc.models.LGCP.from_counts(
        [1, 4, np.nan, 9, 2, 0, 3],
        LINE,
        likelihood=gc.likelihoods.NegativeBinomial(0.3),
        mean_function=functions.Constant(0.5),
        exposure=[1, 2],
    )


def fit_quietly(model, **options):
    """Fit a model without the warnings that so short a fit earns, and return the result."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return gc.fit(model, custom=CUSTOM, **options)


def _perturb(model):
    """Move every trainable variable, so that no start can be mistaken for a stored value."""
    random = np.random.RandomState(1)
    for variable in model.trainable_variables:
        variable.assign_add(random.normal(0, 0.1, tuple(variable.shape)))


def write_perturbed(model, path):
    """Save a model that was never fitted, with parameters away from their start."""
    _perturb(model)
    gc.save(model, path, custom=CUSTOM)


def write_fitted(model, path):
    """Save a model after two iterations, so that it holds what a fit renews."""
    fit_quietly(model, max_iterations=2)
    write_perturbed(model, path)


def write_sampled(model, path):
    """Save a model with a few draws."""
    fit_quietly(model, max_iterations=2, **CHAINS)
    gc.save(model, path, custom=CUSTOM)


def write_unfinished_optimisation(model, path):
    """Leave the checkpoint of a fit that ran out of iterations."""
    fit_quietly(model, max_iterations=2, checkpoint=path)


def write_interrupted_sampling(model, path):
    """Leave the checkpoint of chains that Ctrl-C stopped after their warm-up."""
    steps = iter(range(CHAINS["num_warmup"] + DRAWS_BEFORE_INTERRUPTION - 1))

    def update(bar):
        # Only the sampler's progress bar knows its total.
        if bar.total and next(steps, None) is None:
            raise KeyboardInterrupt

    try:
        with mock.patch.object(tqdm, "update", update):
            fit_quietly(model, max_iterations=2, checkpoint=path, **LONGER_CHAINS)
    except KeyboardInterrupt:
        return
    raise AssertionError("The chains were not interrupted.")


# A name starts with the class of the package that the model is, or that it derives from.
VARIANTS = {
    "ConvolvedSGCP-frozen": (convolved_sgcp_partly_frozen, write_sampled),
    "KroneckerLaplace-counts": (kronecker_laplace_of_counts, write_fitted),
    "KroneckerLaplace-measurements": (kronecker_laplace_of_measurements, write_perturbed),
    "KroneckerLaplace-sites": (kronecker_laplace_at_sites, write_perturbed),
    "KroneckerLaplace-subclass": (kronecker_laplace_subclass, write_perturbed),
    "LGCP-addresses": (lgcp_at_addresses, write_fitted),
    "LGCP-burst": (lgcp_with_a_burst, write_fitted),
    "LGCP-gap": (lgcp_with_a_gap_and_a_heap, write_fitted),
    "LGCP-counts": (lgcp_of_counts, write_perturbed),
    "LGCP-time": (lgcp_in_space_and_time, write_perturbed),
    "LPPA-grid": (lppa_on_a_grid, write_perturbed),
    "LPPA-ties": (lppa_with_a_fixed_concentration, write_fitted),
    "MCPM-correlated": (mcpm_with_correlated_weights, write_perturbed),
    "MCPM-counts": (mcpm_of_counts, write_perturbed),
    "MCPM-fixed": (mcpm_with_fixed_weights, write_perturbed),
    "MCPM-random": (mcpm_with_random_weights, write_fitted),
    "SGCP-checkpoint": (sgcp_to_resume, write_interrupted_sampling),
    "SGCP-sum": (sgcp_with_a_sum, write_sampled),
    "SGCP-unsampled": (sgcp_at_sites, write_perturbed),
    "STVB-mixture": (stvb_with_a_mixture, write_fitted),
    "VBPP-checkpoint": (vbpp_to_resume, write_unfinished_optimisation),
    "VBPP-sites": (vbpp_at_sites, write_perturbed),
    "VBPP-spacetime": (vbpp_in_space_and_time, write_fitted),
    "VBPP-subclass": (vbpp_subclass, write_perturbed),
    "VBPP-sum": (vbpp_with_a_sum, write_perturbed),
    "VBPPMC-hyperprior": (vbppmc_with_a_hyperprior, write_sampled),
    "VBPPMC-shared": (vbppmc_with_a_product, write_sampled),
    "VBPPMC-unsampled": (vbppmc_on_points, write_perturbed),
}


def _as_list(value):
    """Return a tensor or an array as JSON can hold it."""
    return np.asarray(value).tolist()


def _public_parameters(model):
    """Return the parameters by name, without those that only a private attribute leads to."""
    named = gpflow.utilities.parameter_dict(model).items()
    return {name: x for name, x in named if isinstance(x, Parameter) and "._" not in name}


def _answers_of_parameters(model):
    """Return each parameter's value and prior density, and which are trainable or shared."""
    found = {}
    first_names = {}
    for name, parameter in sorted(_public_parameters(model).items()):
        found[f"parameter {name}"] = {
            "value": _as_list(parameter),
            "unconstrained": _as_list(parameter.unconstrained_variable),
            "log_prior": None if parameter.prior is None else float(parameter.log_prior_density()),
            "trainable": parameter.trainable,
            "same_as": first_names.get(id(parameter)),
        }
        first_names.setdefault(id(parameter), name)
    return found


def _answers_of_draws(model):
    """Return the shape of each parameter's draws, with their mean and the very last one."""
    found = {}
    for name, draws in getattr(model, "draws", {}).items():
        found[f"draws {name}"] = {"shape": list(draws.shape)}
        if draws.size:
            found[f"draws {name}"]["mean"] = _as_list(draws.mean(axis=(0, 1)))
            found[f"draws {name}"]["last"] = _as_list(draws[-1, -1])
    return found


def _answers_of_spares(spares):
    """Return what each of a `Collector`'s components computes."""
    X = tf.constant([[0.0], [1.0], [2.0]], tf.float64)
    F = 0.3 + X / 4
    Y = tf.ones_like(F)
    return {
        "spare kernels": [_as_list(kernel(X)) for kernel in spares["kernels"]],
        "spare likelihoods": [
            _as_list(likelihood.variational_expectations(X, F, F / 10, Y))
            for likelihood in spares["likelihoods"]
        ],
        "spare functions": [_as_list(function(X)) for function in spares["functions"]],
        "spare values": [str(value) for value in spares["values"]],
    }


def _if_it_has_a_rate(question):
    """Return the answer, or None from a model whose observations are no counts."""
    try:
        return _as_list(question())
    except TypeError:
        return None


def answers(model, points):
    """Return all that a file has to keep, as JSON can hold it. Predictions are at the points."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gc.ModelWarning)
        mean, variance = model.predict_f(np.array(points))
        found = {
            "class": type(model).__name__,
            "points": points,
            "axes": [repr(axis) for axis in model.domain.axes],
            "types": [repr(name) for name in getattr(model, "types", ())],
            "notes": list(getattr(model, "notes", ())),
            "num_observations": model.num_observations,
            "events": _as_list(model.events),
            "rate": _if_it_has_a_rate(lambda: model.predict_intensity(points)),
            "expected_count": _if_it_has_a_rate(model.expected_count),
            "mean": _as_list(mean),
            "variance": _as_list(variance),
            "loss": float(model.training_loss()),
        }
    found |= _answers_of_parameters(model)
    found |= _answers_of_draws(model)
    if isinstance(model, Collector):
        found |= _answers_of_spares(model.spares)
    return found


def _points_of(model):
    """Return three points of the model's domain."""
    if len(model.events):
        return np.asarray(model.events)[[0, 10, 20]].tolist()
    bounds = model.domain.bounds
    return (bounds.lower + np.outer([0.1, 0.35, 0.6], bounds.extent)).tolist()


def _current_version():
    """Return the version of the format that `save` writes."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "model"
        gc.save(vbpp_to_resume(), path)
        with zipfile.ZipFile(path) as archive:
            return json.loads(archive.read("model.json"))["version"]


def add_missing_files():
    """Write each variant that has no file of the current format, if the package has its class."""
    version = _current_version()
    for name, (build, write) in VARIANTS.items():
        path = SAVED / f"{name}-{version}.gpcox"
        if path.exists() or name.split("-")[0] not in gc.models.__all__:
            continue
        earlier = sorted(SAVED.glob(f"{name}-[0-9]*.gpcox"))
        if earlier:
            gc.save(gc.load(earlier[0], custom=CUSTOM), path, custom=CUSTOM)
            continue
        model = build()
        write(model, path)
        found = answers(model, _points_of(model))
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in found.items()]
        path.with_suffix(".json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
        print(f"Wrote {path.name}.")


if __name__ == "__main__":
    add_missing_files()
