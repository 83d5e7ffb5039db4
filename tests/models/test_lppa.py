"""LPPA against VBPP, dense algebra, Monte Carlo and planted topics."""

import gpflow
import numpy as np
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from gpflow.kernels import Matern32, SquaredExponential
from gpflow.optimizers import Scipy

import gpflow_cox as gc
from gpflow_cox.defaults.topic_start import default_num_topics
from gpflow_cox.models import LPPA, VBPP
from tests.reference import (
    HOLED,
    DenseVBPP,
    assert_close,
    assert_gradients_match_differences,
    gauss_legendre,
    perturb,
    uniform,
)

LINE, PLANE = gc.Box(0, 10), gc.Box([0, 0], [4, 3])
PEAKS, GRID = np.array([2.0, 5.0, 8.0]), np.linspace(0, 10, 201)[:, None]


def topics(X):
    return scipy.stats.norm.pdf(X, PEAKS, [0.6, 0.9, 0.5])


def planted(weights, seed):
    rng = np.random.default_rng(seed)
    return [gc.evaluation.simulate(lambda X, w=w: topics(X) @ w, LINE, seed=rng) for w in weights]


WEIGHTS = 150 * np.random.default_rng(0).dirichlet([0.4] * 3, 16)


@pytest.fixture(scope="module")
def model():
    model = LPPA([*planted(WEIGHTS, 0), []], LINE, num_topics=3)
    assert gc.fit(model).converged
    return model


@pytest.fixture(scope="module")
def order(model):
    return np.argsort(np.argmax(model.predict_topics(GRID), axis=0))


def test_the_number_of_planted_topics_is_found_but_for_the_tests_level():
    found = []
    for events in (planted(WEIGHTS, seed) for seed in range(30)):
        types = np.repeat(range(len(events)), list(map(len, events)))
        found.append(default_num_topics(np.concatenate(events), types, LINE.extent))
    assert min(found) == 3 and found.count(3) >= scipy.stats.binom.ppf(0.05, 30, 0.95)


def test_the_start_does_not_depend_on_the_order_of_the_events():
    events = planted(WEIGHTS[:5], 1)
    first, second = (LPPA([x[::step] for x in events], LINE) for step in (1, -1))
    assert len(first.topics) == 3
    assert_close(first.elbo(), second.elbo(), 1e-9)


def test_planted_topics_and_their_weights_are_recovered(model, order):
    errors = np.abs(model.predict_topics(GRID).numpy()[:, order] - topics(GRID))
    assert np.all(errors.mean(axis=0) * LINE.volume / 2 < 0.1)  # In total variation.
    scores = (model.weights.numpy()[:-1, order] - WEIGHTS) / np.sqrt(WEIGHTS + 4)
    assert np.sqrt(np.mean(scores**2)) < 1.3
    assert_close(
        model.predict_intensity(GRID),
        model.predict_topics(GRID) @ np.transpose(model.weights),
        1e-12,
    )


def test_a_type_without_events_has_a_low_rate_with_a_band(model):
    assert 0 < model.expected_count()[-1] < 3
    low, high = model.predict_intensity_quantiles(PEAKS, [0.05, 0.95])[..., -1]
    assert np.all((low >= 0) & (high > 5 * low) & (high > 0))
    assert model.topic_probabilities()[-1].shape == (0, 3)


def test_topic_probabilities_are_near_those_under_the_truth(model, order):
    new = [*planted(WEIGHTS, 1), []]
    for events, given in [
        (new, model.topic_probabilities(new)),
        (None, model.topic_probabilities()),
    ]:
        events = events or [model.of_type(p).events for p in model.types]
        joint = np.concatenate([topics(x) * w for x, w in zip(events, WEIGHTS, strict=False)])
        errors = np.concatenate(given)[:, order] - joint / joint.sum(axis=1, keepdims=True)
        assert np.abs(errors).mean() < 0.02


def test_a_new_type_gets_its_weights_and_predicts_better_than_a_fit_of_its_own(model, order):
    weights = np.array([20.0, 0.0, 10.0])
    seen, unseen = planted([2 * weights, 30 * weights], 2)
    before = model.elbo()
    new = model.fit_new_type(seen, num_observations=2)
    assert model.elbo() == before
    assert np.all(np.abs(new.weights.numpy()[order] - weights) < 3 * np.sqrt(weights / 2 + 0.3))
    draws = new.sample_intensity(PEAKS, 4000, seed=0).numpy()
    band = new.predict_intensity_quantiles(PEAKS, [0.1, 0.9]).numpy()
    assert np.abs(np.mean((draws > band[0]) & (draws < band[1]), axis=0) - 0.8).max() < 0.03
    alone = gc.evaluation.KernelSmoother(seen, LINE, num_observations=2)
    scores = [own.held_out_log_likelihood(unseen, num_observations=30) for own in (new, alone)]
    assert scores[0] > scores[1]
    assert 0 < model.fit_new_type([]).expected_count() < 3


def test_without_a_prior_a_new_types_weights_maximise_the_bound():
    model = LPPA(planted(WEIGHTS[:5], 0), LINE, num_topics=2, concentration=None)
    (events,) = planted([[9, 9, 9]], 3)
    logs, totals = model._expected_log_topics(events), np.sum(model.weights, axis=0)
    best = scipy.optimize.minimize(
        lambda x: np.exp(x).sum() - scipy.special.logsumexp(logs + x - np.log(totals), 1).sum(),
        np.zeros(2),
    )
    np.testing.assert_allclose(model.fit_new_type(events).weights, np.exp(best.x), rtol=1e-3)


@pytest.mark.parametrize(
    ("domain", "options"),
    [(HOLED, {"num_frequencies": 4, "exposure": [[1, 2.0]], "num_observations": 2}), (LINE, {})],
)
def test_one_topic_of_one_type_is_vbpp(domain, options):
    events = gc.evaluation.simulate(lambda X: 0.2 + X[:, 0] / 3, domain, seed=0)
    ours, theirs = LPPA([events], domain, **options), VBPP(events, domain, **options)
    if domain is LINE:
        assert_close(gc.fit(ours).loss, gc.fit(theirs).loss, 1e-6)
    pairs = zip(ours.topics[0].variables, perturb(theirs).variables, strict=True)
    for variable, other in pairs:
        variable.assign(other)
    for name in ("elbo", "training_loss", "expected_count"):
        assert_close(getattr(ours, name)(), getattr(theirs, name)(), 1e-12)
    quantiles = [own.predict_intensity_quantiles(events, [0.1, 0.9]) for own in (ours, theirs)]
    assert_close(*quantiles, 1e-3)
    for method in ("mean", "Lp", "L0"):
        expected = theirs.held_out_log_likelihood(events[::2], method)
        assert_close(ours.held_out_log_likelihood([events[::2]], method), expected, 1e-12)


def test_the_collapsed_bound_matches_monte_carlo_and_lies_under_the_plain_one():
    events, rng, count = [uniform(LINE, n, n) for n in (5, 8, 3)], np.random.default_rng(0), 40_000
    model = LPPA(events, LINE, num_topics=2, num_frequencies=4, concentration=0.7)
    perturb(model)
    counts = model.q.distribution().counts.numpy().T
    shares = np.stack([rng.dirichlet(own, count) for own in counts], axis=2)
    nodes, weights = gauss_legendre(LINE, 6)
    mean, variance = (x.numpy() for x in model.predict_f(np.r_[model.events, nodes]))
    offsets = [topic.likelihood.offset.numpy() for topic in model.topics]
    squares = rng.normal(mean + offsets, np.sqrt(variance), (count, *mean.shape)) ** 2
    at_events = squares[:, :16] * shares[:, model.event_types]
    rest = np.einsum("n,snt,spt->s", weights, squares[:, 16:], shares).mean()
    rest += sum(float(topic.prior_kl()) for topic in model.topics)
    for own, drawn in zip(counts, shares.transpose(2, 1, 0), strict=True):
        densities = [scipy.stats.dirichlet(a).logpdf(drawn) for a in (own, [0.7] * 3)]
        rest += np.mean(densities[0] - densities[1])
    collapsed = scipy.special.logsumexp(np.log(at_events).mean(axis=0), axis=1).sum() - rest
    assert float(model.elbo()) == pytest.approx(collapsed, abs=0.1)
    assert model.elbo() < np.log(at_events.sum(axis=2)).mean(axis=0).sum() - rest
    assert_gradients_match_differences(model.training_loss, model.trainable_variables)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda: SquaredExponential(2.0, [0.5, 0.7], active_dims=[1, 0]),
        lambda: Matern32(active_dims=[1]) * SquaredExponential(2.0, 0.7, active_dims=[0]),
    ],
)
def test_a_grid_of_inducing_points_has_kronecker_structure(kernel):
    model = LPPA([uniform(PLANE, 30)], PLANE, kernel=kernel(), grid_shape=[4, 3])
    (topic,) = perturb(model).topics
    assert sorted(topic.q.mean.shape) == [3, 4]
    # The dense reference takes the inducing points in the factors' order.
    points = topic.inducing_variable.Z.numpy().reshape(4, 3, 2).transpose(1, 0, 2).reshape(-1, 2)
    with gpflow.config.as_context(gpflow.config.Config(jitter=1e-13)):
        elbo, posterior = model.elbo(), topic.latent_function().posterior()
        vars(topic)["inducing_variable"] = gpflow.inducing_variables.InducingPoints(points)
        assert_close(elbo, DenseVBPP(topic, posterior).elbo(), 1e-6)


@pytest.mark.slow
def test_communities_at_sites_through_time_are_found_by_plain_scipy():
    sites = gc.Sites(uniform(PLANE, 12))
    domain, west = sites * gc.Box(0, 24, periodic=[0]), sites.locations[:, 0] < 2

    def rate(X, early):
        return (0.02 + ((X[:, 0] < 2) == early)) * np.exp(
            np.cos((X[:, 2] - 18 + 12 * early) / 3.82)
        )

    events = {
        p: gc.evaluation.simulate(lambda X, p=p: rate(X, p < 2), domain, seed=p) for p in range(4)
    }
    model = LPPA(events, domain, num_topics=2, grid_shape=[5, 3, 7])
    Scipy().minimize(model.training_loss, model.trainable_variables, options={"maxiter": 60})
    main = np.argmax(model.weights, axis=1)
    assert main[0] == main[1] != main[2] == main[3]
    morning = model.predict_type_probabilities(np.c_[sites.locations, np.full(12, 6)]).numpy()
    assert morning[west, :2].sum(axis=1).mean() > 0.9
    np.testing.assert_allclose(model.expected_count(), list(map(len, events.values())), rtol=0.03)


def test_the_start_is_seeded_and_free_of_units():
    events = [uniform(PLANE, 40, seed) ** (1 + seed / 9) * 0.6 for seed in range(3)]
    moved = gc.Box([6e5, 0], [6e5 + 4e3, 3e-3])
    options = {"num_topics": 3, "num_frequencies": 3}
    weights = LPPA(events, PLANE, **options).weights
    scaled = [own * [1e3, 1e-3] + [6e5, 0] for own in events]
    assert_close(LPPA(scaled, moved, **options).weights, weights, 1e-5)
    assert not np.allclose(LPPA(events, PLANE, seed=1, **options).weights, weights, rtol=1e-3)


def test_types_that_do_not_differ_get_one_topic():
    assert len(LPPA(planted([[30, 30, 30]] * 6, 0), LINE).topics) == 1
