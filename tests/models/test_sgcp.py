"""SGCP and ConvolvedSGCP against STVB, their own draws and known rates."""

import gpflow
import numpy as np
import pytest
import scipy.special
import scipy.stats
import tensorflow_probability as tfp
from gpflow.kernels import Matern12, SquaredExponential
from tqdm.auto import tqdm

import gpflow_cox as gc
from gpflow_cox.defaults import thinning_start
from gpflow_cox.kernels import GaussianConvolution
from gpflow_cox.models import SGCP, STVB, ConvolvedSGCP
from tests.reference import HOLED, assert_close, gauss_legendre, uniform

LINE, X = gc.Box(0, 10), np.linspace(0.2, 9.8, 25)[:, None]
EVENTS = gc.evaluation.simulate(
    lambda X: 12 * scipy.special.expit(1.5 * np.sin(0.7 * X[:, 0]) - 1), LINE, seed=0
)


def fixed(kernel):
    gpflow.set_trainable(kernel, False)
    return kernel


def briefly(model, **options):
    with pytest.warns(gc.ConvergenceWarning, match="did not mix"):
        return gc.fit(
            model, **{"num_chains": 2, "num_warmup": 5, "num_samples": 8, "seed": 0} | options
        )


@pytest.fixture(scope="module")
def model():
    model = SGCP(EVENTS, LINE, kernel=fixed(SquaredExponential(1.0, 2.0)))
    result = gc.fit(model, num_chains=2, num_warmup=40, num_samples=450, seed=0)
    assert result.converged and {"the rate", ".likelihood.max_rate"} < set(result.r_hat)
    return model


def test_stvbs_mean_and_band_are_close_to_the_samplers(model):
    gc.fit(other := STVB(EVENTS, LINE, kernel=fixed(SquaredExponential(1.0, 2.0))))
    bands = [own.predict_intensity_quantiles(X, [0.05, 0.95]).numpy() for own in (model, other)]
    width = bands[0][1] - bands[0][0]
    assert np.abs((other.predict_intensity(X) - model.predict_intensity(X)) / width).max() < 0.1
    assert np.abs((bands[1] - bands[0]) / width).max() < 0.25


def test_the_calls_agree_with_the_draws_and_with_quadrature(model):
    points = np.array([[1.0], [6.5], [14.0], [14.3]])
    draws, (mean, variance) = (
        model.sample_intensity(points, 800, seed=0).numpy(),
        model.predict_y(points),
    )
    assert np.all(np.abs(draws.mean(0) - mean) < 4 * scipy.stats.sem(draws))
    np.testing.assert_allclose(draws.var(0), variance - mean, rtol=0.25)
    assert np.corrcoef(draws[:, 2:, 0].T)[0, 1] > 0.95
    quantile = model.predict_intensity_quantiles(points, 0.8)[0]
    np.testing.assert_allclose(model.predict_exceedance(points, quantile), 0.2, atol=0.04)
    nodes, weights = gauss_legendre(gc.Box(2, 7), 3)
    expected = weights @ model.predict_intensity(nodes).numpy()
    assert_close(model.expected_count(gc.Box(2, 7)), expected, 2e-3)
    bound, plain = (model.held_out_log_likelihood(points[:2], way) for way in ("Lp", "mean"))
    gap = np.sum(np.log(draws[:, :2]).mean(0) - np.log(draws[:, :2].mean(0)))
    assert float(bound - plain) == pytest.approx(gap, abs=0.01)
    covariance = model.predict_f(points, full_cov=True)[1][0]
    assert_close(np.diag(covariance), model.predict_f(points)[1][:, 0], 1e-5)


def test_a_copy_predicts_the_same(model):
    assert model.draws[".likelihood.offset"].shape == (2, 450)
    assert "max_rate" in gpflow.utilities.tabulate_module_summary(model)
    assert_close(
        gpflow.utilities.deepcopy(model).predict_intensity(X), model.predict_intensity(X), 1e-12
    )


def test_a_rough_function_is_conditioned_on_all_events_of_each_draw(tmp_path, monkeypatch):
    monkeypatch.setattr(thinning_start, "_NUM_GAPS", [None, (3, 3)])
    monkeypatch.setattr(SGCP, "max_map_size", 16)
    kernel, events = fixed(Matern12(1.0, 2.0)), gc.evaluation.simulate(lambda X: 0.3, HOLED, seed=0)
    briefly(model := SGCP(events, HOLED, kernel=kernel), logdir=tmp_path)
    anchors = model.get_state().thinning.settings.inducing_points[:, :2]
    points, means = uniform(HOLED.bounds, 5), []
    root = np.linalg.cholesky(kernel(anchors) + 1e-6 * np.eye(len(anchors)))
    for draw in model.mcmc.sample().draws:
        known, at_anchors = draw.function.event_rows[:, :2], root @ draw.function.weights
        values = kernel(known, anchors) @ np.linalg.solve(root.T, draw.function.weights)[:, None]
        where, values = (
            np.r_[anchors, known],
            np.r_[at_anchors, values[:, 0] + draw.function.residual],
        )
        gram = kernel(where) + 1e-6 * np.eye(len(where))
        means.append(kernel(points, where).numpy() @ np.linalg.solve(gram, values))
    assert_close(model.predict_f(points)[0][:, 0], np.mean(means, axis=0), 1e-4)
    assert HOLED.contains(model.simulate(0)).all() and list(tmp_path.iterdir())


def test_seeds_reproduce_in_any_units_and_an_interruption_keeps_the_draws(monkeypatch):
    briefly(plain := SGCP(EVENTS, LINE, kernel=fixed(SquaredExponential(1.0, 2.0))))
    kernel, calls = fixed(SquaredExponential(1.0, 2e3)), iter(range(12))
    moved = SGCP(1e6 + 1e3 * EVENTS, gc.Box(1e6, 1e6 + 1e4), kernel=kernel)
    with pytest.warns(gc.ModelWarning, match="has no draws"):
        moved.expected_count()

    def update(_):
        if next(calls, None) is None:
            raise KeyboardInterrupt

    monkeypatch.setattr(tqdm, "update", update)
    with pytest.raises(KeyboardInterrupt):
        gc.fit(moved, num_chains=2, num_warmup=5, seed=0)
    name = ".likelihood.max_rate"
    assert_close(moved.draws[name] * 1e3, plain.draws[name], 1e-3)


class WithGain(SGCP):
    """A user's subclass, with a parameter of which the sampler knows nothing."""

    def __init__(self, *, is_trainable):
        super().__init__(EVENTS[::4], LINE, kernel=fixed(SquaredExponential(1.0, 2.0)))
        prior = tfp.distributions.Normal(np.float64(0), 1.0)
        self.gain = gpflow.Parameter([0.5, 2.0], prior=prior, trainable=is_trainable)


def test_a_subclass_with_a_frozen_parameter_is_sampled_and_keeps_it():
    model = WithGain(is_trainable=False)
    briefly(model, num_chains=1)
    assert set(model.draws) == {".V", ".likelihood.max_rate", ".likelihood.offset"}
    assert np.ptp(model.draws[".likelihood.max_rate"]) > 0
    assert model.gain.numpy().tolist() == [0.5, 2.0]
    stored = model.mcmc.chains.unconstrained_by_name(model)
    assert stored[".gain"].tolist() == [[[0.5, 2.0]] * 8]


def test_a_subclass_with_a_trainable_parameter_is_refused_by_its_name():
    with pytest.raises(ValueError, match=r"not the parameter \.gain of `model`.*set_trainable"):
        gc.fit(WithGain(is_trainable=True))


def test_levels_spare_thinned_events_and_a_cap_that_binds_is_reported():
    peak = np.random.default_rng(0).normal(5, 0.4, 150)
    plain, model = (SGCP(peak, LINE, num_levels=count) for count in (1, 4))
    assert model.mcmc.envelope().volumes() < 0.5 * plain.mcmc.envelope().volumes()
    chains = model.mcmc.chains
    chains.replace(chains.view(model).states[None])
    gpflow.set_trainable(model.likelihood.max_rate, False)
    levels = model.get_state().thinning.levels
    levels.assign(np.full(levels.shape, 1e-4))
    assert "cap the rate where 100.0%" in model.diagnose()[0]
    assert "expects 0 of the 150 events. Raise it" in model.diagnose()[1]
    ring = SGCP(peak, gc.Box(0, 10, periodic=[0]), num_levels=4)
    with pytest.warns(gc.ModelWarning, match="has no draws"):
        assert_close(ring.predict_intensity(X + 10), ring.predict_intensity(X), 1e-8)


@pytest.mark.slow
def test_a_type_with_few_events_borrows_the_latent_function_of_another():
    latent, rng = np.sin(0.9 * X[:, 0]), np.random.default_rng(0)

    def rate(bound):
        return lambda X: bound * scipy.special.expit(2 * np.sin(0.9 * X[:, 0]) - 0.5)

    events = {k: gc.evaluation.simulate(rate(x), LINE, seed=rng) for k, x in [("a", 25), ("b", 2)]}
    model = ConvolvedSGCP(events | {"c": []}, LINE)
    briefly(model, num_warmup=30, num_samples=25)
    assert np.corrcoef(model.predict_f(X)[0][:, 0], latent)[0, 1] > 0.9
    rates = model.predict_intensity(X).numpy()
    assert np.corrcoef(rates[:, 1], rate(2)(X))[0, 1] > 0.85
    assert_close(model.of_type("b").predict_intensity(X), rates[:, 1:2], 1e-10)
    np.testing.assert_allclose(model.expected_count(), [*map(len, events.values()), 0], 0.05, 2)
    new = model.simulate(0)
    each = [model.of_type(name).held_out_log_likelihood(own) for name, own in new.items()]
    assert_close(model.held_out_log_likelihood(new), np.sum(each), 1e-10)
    assert list(gc.evaluation.rmse(model, new, grid_shape=3)) == ["a", "b", "c"]
    assert model.sample_counts(gc.Box(0, 5), 3).shape == (3, 3)


PEAK = np.random.default_rng(0).normal(5, 0.1, 900)


@pytest.mark.parametrize(
    ("kind", "options", "error", "message"),
    [
        (SGCP, {"events": uniform(LINE, 2001)}, ValueError, "at most 2,000.* Use STVB"),
        (SGCP, {"events": PEAK}, ValueError, "Raise `num_levels`, or use STVB"),
        (SGCP, {"num_levels": 0}, ValueError, "`num_levels`"),
        (SGCP, {"thinning": "gibbs"}, ValueError, "`thinning` must be one of"),
        (SGCP, {"kernel": GaussianConvolution(1)}, TypeError, "single-output"),
        (ConvolvedSGCP, {"events": [uniform(LINE, 1001)] * 2}, ValueError, "Use MCPM or LPPA"),
        (ConvolvedSGCP, {"kernel": SquaredExponential()}, TypeError, "GaussianConvolution"),
        (ConvolvedSGCP, {"kernel": GaussianConvolution(3)}, ValueError, "has 3 outputs"),
        (ConvolvedSGCP, {"domain": gc.Box(0, 10, periodic=[0])}, ValueError, "periodic axis"),
        (ConvolvedSGCP, {"max_rate_prior": [None, 3]}, TypeError, r"`max_rate_prior\[1\]` must"),
        (ConvolvedSGCP, {"exposure": {0: 1, 1: 2}}, TypeError, "one `exposure` for all"),
        (ConvolvedSGCP, {"offset": [0, 0, 0]}, ValueError, "`offset` has 3 entries"),
    ],
)
def test_bad_input_is_refused(kind, options, error, message):
    with pytest.raises(error, match=message):
        kind(**{"events": EVENTS if kind is SGCP else [EVENTS] * 2, "domain": LINE} | options)


def test_priors_that_the_sampler_cannot_use_are_refused():
    model = SGCP(EVENTS, LINE)
    model.likelihood.offset.prior = tfp.distributions.Laplace(np.float64(0), 1.0)
    with pytest.raises(TypeError, match=r"offset` must be a tfp.distributions.Normal"):
        gc.fit(model)
    model.kernel.lengthscales.prior = tfp.distributions.Gamma(2.0, 2.0)
    with pytest.raises(TypeError, match=r"\.kernel\.lengthscales of `model` is in float32"):
        gc.fit(model)
