import gpflow
import numpy as np
import pytest
import scipy.stats
import tensorflow as tf
import tensorflow_probability as tfp

import gpflow_cox as gc
from gpflow_cox.models import VBPP, VBPPMC
from gpflow_cox.samplers import sparse_hmc
from gpflow_cox.special import expected_log_square
from tests.reference import HOLED, assert_close, gauss_legendre, perturb

LINE = gc.Box(0, 1)
EVENTS = np.random.default_rng(0).beta(2, 2, (25, 1))
X = np.array([[0.1], [0.5]])


def tiny():
    """One inducing point, with the lengthscale and the offset sampled."""
    kernel = gpflow.kernels.SquaredExponential(2.0, 0.4)
    gpflow.set_trainable(kernel.variance, False)
    kernel.lengthscales.prior = tfp.distributions.Gamma(np.float64(5), np.float64(12))
    return VBPPMC(EVENTS, LINE, kernel=kernel, inducing_variable=[[0.5]], avoid_nodal_lines=False)


def moments(v, scale, offset, x):
    """Of f + β given the whitened inducing value, from the kernel's formula."""
    b = np.sqrt(2 / (1 + 1e-6)) * np.exp(-((x - 0.5) ** 2) / (2 * scale[..., None] ** 2))
    return offset[..., None] + v[..., None] * b, 2 - b**2


def log_density(model, v, scale, offset):
    """Eq. 10 of John and Hensman."""
    nodes, weights = gauss_legendre(LINE, 3)
    mean, variance = moments(v, scale, offset, nodes[:, 0])
    events = expected_log_square(*moments(v, scale, offset, EVENTS[:, 0])).numpy().sum(-1)
    priors = scipy.stats.norm.logpdf(v) + scipy.stats.gamma.logpdf(scale, 5, scale=1 / 12)
    priors += model.likelihood.offset.prior.log_prob(offset).numpy()
    return events - (mean**2 + variance) @ weights + priors


@pytest.fixture(scope="module")
def sampled():
    model = tiny()
    return model, gc.fit(model, num_samples=300, seed=0)


def test_the_sampler_matches_numerical_integration(sampled):
    model, result = sampled
    axes = np.linspace(-4, 5, 45), np.linspace(0.02, 1.6, 60), np.linspace(0.1, 11, 45)
    grid = np.meshgrid(*axes, indexing="ij")
    logs = log_density(model, *grid)
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    size = min(result.effective_sample_size.values())
    assert result.converged and size > 200

    draws = model.draws
    sign = np.sign(model.get_state().start.function.whitening.bases[0].numpy().item())
    names = [".V", ".kernel.lengthscales", ".likelihood.offset"]
    for values, name, factor in zip(grid, names, [sign, 1, 1], strict=True):
        mean = np.sum(weights * values)
        deviation = np.sqrt(np.sum(weights * (values - mean) ** 2))
        assert draws[name].shape[:2] == (4, 300)
        assert abs(factor * draws[name].mean() - mean) < 4 * deviation / np.sqrt(size)
        assert draws[name].std() == pytest.approx(deviation, rel=0.12)

    mean, variance = moments(*grid, X[:, 0])
    expected = np.tensordot(weights, mean**2 + variance, 3)
    assert_close(model.predict_intensity(X)[:, 0], expected, 0.03)
    above = scipy.stats.ncx2.sf(22 / variance[..., 0], 1, mean[..., 0] ** 2 / variance[..., 0])
    assert float(model.predict_exceedance(X, 22)[0, 0]) == pytest.approx(
        np.sum(weights * above), abs=0.04
    )


def test_the_common_interface_is_consistent(sampled):
    model, _ = sampled
    before = gpflow.utilities.read_values(model)
    draws = model.sample_intensity(X, 1200, seed=0).numpy()
    assert_close(draws.mean(axis=0), model.predict_intensity(X), 0.02)
    assert_close(
        np.quantile(draws, [0.1, 0.9], axis=0),
        model.predict_intensity_quantiles(X, [0.1, 0.9]),
        0.04,
    )

    mean, variance = model.predict_f(X)
    assert_close(np.diag(model.predict_f(X, full_cov=True)[1][0]), variance[:, 0], 1e-10)
    assert mean[1] > mean[0]

    counts, total = model.sample_counts(num_samples=1200, seed=0).numpy(), model.expected_count()[0]
    assert counts.mean() == pytest.approx(float(total), rel=0.03)
    nodes, weights = gauss_legendre(LINE, 2)
    integrals = model.sample_intensity(nodes, 1200, seed=1).numpy()[..., 0] @ weights
    assert counts.var() == pytest.approx(float(total) + integrals.var(), rel=0.15)
    assert LINE.contains(model.simulate(0)).all()
    bound, tighter = (model.held_out_log_likelihood(EVENTS, name) for name in ("Lp", "L0"))
    assert bound < tighter
    np.testing.assert_equal(gpflow.utilities.read_values(model), before)


def test_a_copy_and_a_summary(sampled):
    model, _ = sampled
    twin = gpflow.utilities.deepcopy(model)
    assert np.array_equal(twin.expected_count(), model.expected_count())
    assert "Gamma" in gpflow.utilities.tabulate_module_summary(twin)


def test_sampling_helper_sees_the_same_density_and_its_draws_can_be_used():
    model = tiny()
    with pytest.warns(gc.ModelWarning, match="no draws"):
        model.predict_intensity(X)
    sign = np.sign(model.get_state().start.function.whitening.bases[0].numpy().item())
    values = (
        sign * model.V.numpy()[0],
        model.kernel.lengthscales.numpy(),
        model.likelihood.offset.numpy(),
    )
    expected = log_density(model, *map(np.array, values))
    assert float(model.log_posterior_density()) == pytest.approx(expected, abs=1e-6)

    helper = gpflow.optimizers.SamplingHelper(
        model.log_posterior_density, model.trainable_parameters
    )
    kernel = tfp.mcmc.HamiltonianMonteCarlo(helper.target_log_prob_fn, 0.15, 5)
    run = tf.function(tfp.mcmc.sample_chain, autograph=False)
    states = run(200, helper.current_state, kernel=kernel, trace_fn=None, seed=(1, 2))
    model.assign_draws(states)
    constrained = helper.convert_to_constrained_values(states)
    index = [p is model.likelihood.offset for p in model.trainable_parameters].index(True)
    assert_close(model.draws[".likelihood.offset"][0], constrained[index], 1e-12)
    assert float(model.expected_count()[0]) == pytest.approx(25, abs=3)
    with pytest.raises(ValueError, match="`states` has shapes"):
        model.assign_draws(states[1:])


def test_default_priors_are_gammas_around_a_first_estimate_in_the_units_of_the_data():
    near, far = (
        VBPPMC(EVENTS, LINE),
        VBPPMC(1e4 * EVENTS, gc.Box(0, 1e4), kernel=gpflow.kernels.Matern32()),
    )
    for name, unit in [("lengthscales", 1e4), ("variance", 1e-4)]:
        first, second = (getattr(model.kernel, name).prior for model in (near, far))
        assert isinstance(first, tfp.distributions.Gamma)
        assert float(second.mean()) == pytest.approx(unit * float(first.mean()))
        assert float(first.stddev() / first.mean()) == pytest.approx(0.5)


def test_on_a_polygon_with_exposure_the_draws_are_near_the_variational_fit(tmp_path, monkeypatch):
    monkeypatch.setattr(VBPPMC, "max_map_size", 16)
    options = {"exposure": np.array([[1.0], [3.0]]), "num_frequencies": 3, "num_observations": 5}
    events = gc.evaluation.simulate(
        lambda X: 1 + X[:, 1] / 2, HOLED, exposure=options["exposure"], num_observations=5, seed=0
    )
    model, variational = VBPPMC(events, HOLED, **options), VBPP(events, HOLED, **options)
    gc.fit(variational)
    with pytest.warns(gc.ConvergenceWarning, match="did not mix.*`num_samples`"):
        result = gc.fit(model, num_chains=2, num_warmup=20, num_samples=20, seed=0, logdir=tmp_path)
    assert not result.converged and any(tmp_path.iterdir())
    points = [[1.0, 8.0], [8.0, 1.0], [3.0, 3.0]]
    assert_close(model.predict_intensity(points), variational.predict_intensity(points), 0.05)


@pytest.mark.filterwarnings("ignore::gpflow_cox.ConvergenceWarning")
def test_seeds_reproduce_and_an_interruption_keeps_the_draws(monkeypatch):
    whole, cut = tiny(), gpflow.utilities.deepcopy(tiny())
    options = {"num_chains": 1, "num_warmup": 5, "num_samples": 20}
    gc.fit(whole, seed=3, **options)
    run = sparse_hmc.run_hmc

    def interrupted(*arguments):
        yield from (step for _, step in zip(range(15), run(*arguments), strict=False))
        raise KeyboardInterrupt

    monkeypatch.setattr(sparse_hmc, "run_hmc", interrupted)
    with pytest.raises(KeyboardInterrupt):
        gc.fit(cut, seed=3, **options)
    assert_close(cut.draws[".V"], whole.draws[".V"][:, :10], 1e-9)


def test_bad_settings_are_refused_before_any_work():
    model = perturb(tiny())
    with pytest.raises(ValueError, match="`num_samples` must be at least 8"):
        gc.fit(model, num_samples=3)
    with pytest.raises(MemoryError, match="`num_samples`"):
        gc.fit(model, num_samples=10**12)
    with pytest.raises(ValueError, match="`num_chains` is for sampled models"):
        gc.fit(VBPP(EVENTS, LINE), num_chains=2)
    gpflow.set_trainable(model.kernel.variance, True)
    with pytest.raises(ValueError, match=r"\.kernel\.variance.*no prior"):
        gc.fit(model)


@pytest.mark.slow
def test_by_default_the_chains_stay_positive_at_an_isolated_event():
    events = np.r_[np.random.default_rng(0).beta(4, 16, 60), 0.8]
    model = VBPPMC(events, LINE, num_frequencies=8)
    assert gc.fit(model, seed=0).converged
    moments = model.rate_posterior()._root_moments([events[-1:, None]])
    mean, deviation = np.reshape(list(moments), (-1, 2)).T
    assert np.mean(mean < -deviation) < 0.01
