"""The common calls on the models of many types."""

import gpflow
import numpy as np
import pytest
import scipy.stats
import shapely
import tensorflow as tf
from gpflow.kernels import Matern32

import gpflow_cox as gc
from gpflow_cox import evaluation
from gpflow_cox.models import LPPA, MCPM
from tests.io.zoo import fit_briefly
from tests.reference import HOLED, assert_close, perturb, trapezoid_rule

EFFORT = {"oak": 1.0, "ash": gc.Raster([0.0, 2.0], [0, 3, 10]), 7: 0.5}
RATES = {"oak": lambda X: 0.5 + X[:, 0] / 4, "ash": lambda X: 0.3 + X[:, 1] / 3, 7: lambda X: 1.0}
X = np.array([[0.5, 0.6], [3.3, 3.1], [8.2, 1.4], [2.5, 8.0]])
DISTRICT, LINE = gc.Box([0, 0], [3, 6]), gc.Box(0, 10)


def pattern(seed, exposure=None):
    return {
        name: evaluation.simulate(rate, HOLED, exposure=exposure and exposure[name], seed=seed + i)
        for i, (name, rate) in enumerate(RATES.items())
    }


@pytest.fixture(scope="module", params=["LPPA", "MCPM"])
def model(request):
    """On a polygon. MCPM's types differ in exposure, and the ash is not seen in the district."""
    if request.param == "LPPA":
        return perturb(LPPA(pattern(0), HOLED, num_topics=2, num_frequencies=3))
    options = {"num_latent_gps": 2, "grid_shape": 5, "rank": 12}
    return perturb(MCPM(pattern(0, EFFORT), HOLED, exposure=EFFORT, **options))


def new_events(model):
    return pattern(10, EFFORT if isinstance(model, MCPM) else None)


def test_shapes_and_names(model):
    assert model.types == ("oak", "ash", 7)
    for points in (X, X[:0]):
        count = len(points)
        assert [tuple(x.shape) for x in model.predict_f(points)] == [(count, 2)] * 2
        assert model.predict_intensity_quantiles(points, [0.1, 0.9]).shape == (2, count, 3)
        assert model.predict_exceedance(points, [[1, 2, 3]]).shape == (count, 3)
        assert model.sample_intensity(points, 5).shape == (5, count, 3)
        assert [tuple(x.shape) for x in model.predict_y(points)] == [(count, 3)] * 2
    rates = model.predict_intensity(X).numpy()
    assert_close(model.predict_type_probabilities(X), rates / rates.sum(1, keepdims=True), 1e-14)
    assert_close(model.of_type(7).predict_intensity(X), rates[:, 2:], 1e-14)
    assert_close(model.of_type("ash").weights, model.weights[1], 1e-14)
    assert_close(tf.function(model.predict_intensity)(tf.constant(X)), rates, 1e-10)
    assert not np.any(model.sample_counts(gc.Box([20, 20], [21, 21]), 2))


def test_draws_agree_with_the_mean_the_quantiles_and_the_exceedance(model):
    draws = model.sample_intensity(X, 20_000, seed=0).numpy()
    np.testing.assert_array_equal(*(model.sample_intensity(X, 2, seed=3) for _ in range(2)))
    assert np.all(np.abs(draws.mean(0) - model.predict_intensity(X)) < 4 * scipy.stats.sem(draws))
    quantile = model.predict_intensity_quantiles(X, 0.8)[0]
    assert np.abs(np.mean(draws < quantile, axis=0) - 0.8).max() < 0.02
    np.testing.assert_allclose(model.predict_exceedance(X, quantile), 0.2, atol=1e-3)


def test_counts_match_quadrature_draws_and_simulated_patterns(model):
    # MCPM's rate and exposure jump only on whole coordinates.
    squares = (shapely.box(x, y, x + 1, y + 1) for x in range(10) for y in range(10))
    pieces = [piece for square in squares if (piece := square & HOLED.geometry).area]
    rules = [trapezoid_rule(piece, 4) for piece in pieces]
    nodes, weights = map(np.concatenate, zip(*rules, strict=True))
    exposure = np.ones((len(nodes), 3))
    if isinstance(model, MCPM):
        exposure *= [1, 2, 0.5]
        exposure[:, 1] *= nodes[:, 0] > 3
        assert model.expected_count(DISTRICT)[1] == 0
    expected = weights @ (exposure * model.predict_intensity(nodes).numpy())
    assert_close(model.expected_count(), expected, 2e-3)
    counts = model.sample_counts(DISTRICT, 2000, seed=0).numpy()
    errors = np.abs(counts.mean(axis=0) - model.expected_count(DISTRICT))
    assert np.all(errors <= 4 * scipy.stats.sem(counts))

    simulated = model.simulate(0, num_observations=200)
    assert list(simulated) == list(model.types)
    assert np.isfinite(model.held_out_log_likelihood(simulated))
    np.testing.assert_allclose([len(own) / 200 for own in simulated.values()], expected, rtol=0.6)


def test_held_out_likelihoods_add_up_over_the_types(model):
    events, options = new_events(model), {"ratio": 0.8, "num_observations": 2}
    for method in ("mean", "Lp", "L0"):
        each = [
            model.of_type(k).held_out_log_likelihood(x, method, **options)
            for k, x in events.items()
        ]
        reordered = dict(reversed(events.items()))
        assert_close(
            model.held_out_log_likelihood(reordered, method, **options), np.sum(each), 1e-12
        )
    # For one event that is looked for very briefly, the mean likelihood is that of the mean rate.
    one = [[], [], events[7][:1]]
    bound, mean = (model.held_out_log_likelihood(one, m, ratio=1e-5) for m in ("Lp", "mean"))
    sampled = model.held_out_log_likelihood(one, "sampled", ratio=1e-5, seed=0)
    assert bound < sampled and float(sampled) == pytest.approx(float(mean), abs=0.1)


def test_scores_come_by_type(model):
    events = new_events(model)
    scores = evaluation.rmse(model, events, grid_shape=3)
    assert list(scores) == list(model.types)
    assert scores["ash"] == evaluation.rmse(model.of_type("ash"), events["ash"], grid_shape=3)
    own = evaluation.residuals(model, grid_shape=2)
    assert own[7].observed.sum() == np.sum(model.event_types == 2)
    with pytest.raises(ValueError, match=r"rows of `events\[7\]` lie outside"):
        evaluation.nlpl(model, events | {7: [[50, 50]]})


def test_gpflows_utilities_work(model):
    assert "kernel.kernels[1]" in gpflow.utilities.tabulate_module_summary(model)
    for twin in (gpflow.utilities.deepcopy(model), gpflow.utilities.freeze(model)):
        assert_close(twin.expected_count(), model.expected_count(), 1e-12)
        assert_close(twin.elbo(), model.elbo(), 1e-12)


def test_mismatched_types_are_refused_by_name(model):
    events = new_events(model)
    with pytest.raises(ValueError, match="unknown types 'elm', and lacks the types 7"):
        model.held_out_log_likelihood({"oak": X, "ash": X, "elm": X})
    with pytest.raises(ValueError, match="has 2 entries, but there are 3 types: 'oak', 'ash', 7"):
        model.held_out_log_likelihood([X, X])
    with pytest.raises(ValueError, match=r"`events\['ash'\]` must have shape \[N, 2\]"):
        model.held_out_log_likelihood(events | {"ash": np.ones((3, 3))})
    with pytest.raises(TypeError, match="dict or a list"):
        model.held_out_log_likelihood(X)
    with pytest.raises(ValueError, match="one of the types 'oak', 'ash', 7; got 0"):
        model.of_type(0)
    with pytest.raises(ValueError, match=r"shape \[1, 3\] with one for each type"):
        model.predict_exceedance(X, [1, 2, 3])


@pytest.mark.parametrize("kind", [LPPA, MCPM])
@pytest.mark.parametrize(
    ("events", "options", "error", "message"),
    [
        (X, {}, TypeError, "`events` must be a dict or a list"),
        ({}, {}, ValueError, "no types"),
        ({"a": X, "b": X[:, :1]}, {}, ValueError, r"`events\['b'\]` must have shape \[N, 2\]"),
        ([X, X + 9], {}, ValueError, r"`events\[1\]` lie outside"),
        ([X], {"kernel": "matern"}, TypeError, "`kernel` must be a single-output"),
        ([X], {"kernel": []}, ValueError, "`kernel` lists 0"),
        ([X], {"seed": "a"}, ValueError, "`seed`"),
    ],
)
def test_bad_input_is_refused(kind, events, options, error, message):
    with pytest.raises(error, match=message):
        kind(events, HOLED, **options)


@pytest.mark.parametrize(("kind", "name"), [(LPPA, "num_topics"), (MCPM, "num_latent_gps")])
def test_a_kernel_is_copied_and_no_events_at_all_is_a_pattern(kind, name, tmp_path):
    kernel = Matern32(0.1, 3.0)
    options = {name: 2} | ({"grid_shape": 8} if kind is MCPM else {"num_frequencies": 4})
    gpflow.set_trainable(kernel, False)
    model = kind([[], []], LINE, kernel=kernel, **options)
    first, second = model.kernel.kernels
    assert first is kernel and second is not kernel
    assert second.lengthscales.numpy() == pytest.approx(3)
    assert gc.fit(model, logdir=tmp_path).converged and list(tmp_path.iterdir())
    assert np.all(model.expected_count() < 2) and isinstance(model.simulate(0), list)
    with pytest.raises(ValueError, match=f"lists 1 kernels, but `{name}` asks for 2"):
        kind([[]], LINE, kernel=[kernel], **options)


def test_a_split_keeps_the_types():
    events = pattern(0)
    for given in (events, list(events.values())):
        train, test = evaluation.train_test_split(given, seed=0)
        for key in given if isinstance(given, dict) else range(3):
            assert sorted(np.r_[train[key], test[key]].tolist()) == sorted(given[key].tolist())


def test_the_plots_show_the_predictions(model):
    total = gc.plotting.plot_intensity(model).images[0].get_array()
    panels = [ax for ax in gc.plotting.plot_type_probabilities(model).axes if ax.images]
    assert [ax.get_title() for ax in panels] == ["oak", "ash", "7"]
    point = (np.array([[200, 30]]) + 0.5) * 10 / 256
    assert_close(total[30, 200], np.sum(model.predict_intensity(point)), 1e-7)
    shown = [ax.images[0].get_array()[30, 200] for ax in panels]
    assert_close(shown, model.predict_type_probabilities(point)[0], 1e-7)
    if isinstance(model, LPPA):
        shown = [ax.images[0].get_array()[30, 200] for ax in gc.plotting.plot_topics(model).axes]
        assert_close(shown, model.predict_topics(point)[0], 1e-7)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (LPPA, {"num_topics": 1, "num_frequencies": 2}),
        (MCPM, {"num_latent_gps": 1, "grid_shape": 5}),
    ],
    ids=["LPPA", "MCPM"],
)
def test_a_view_of_one_type_follows_the_training(kind, options):
    model = perturb(kind({"oak": [1, 2, 2.5, 7], "ash": [3, 8.5, 9]}, LINE, **options))
    view = model.of_type("ash")
    points = X[:, :1]
    before = view.predict_intensity(points)
    fit_briefly(model, max_iterations=2)
    after = view.predict_intensity(points)
    assert not np.allclose(after, before, rtol=1e-3)
    assert_close(after, model.predict_intensity(points)[:, 1:], 1e-12)
    assert_close(view.expected_count(), model.expected_count()[1:], 1e-12)


def test_an_empty_topic_is_not_drawn(monkeypatch):
    model = perturb(LPPA(pattern(0), HOLED, num_topics=2, num_frequencies=3))
    monkeypatch.setattr(LPPA, "weights", np.tile([0.01, 4.0], (3, 1)))
    (panel,) = gc.plotting.plot_topics(model).axes
    assert panel.get_title() == "topic 1: 12 events"
    point = (np.array([[200, 30]]) + 0.5) * 10 / 256
    assert_close(panel.images[0].get_array()[30, 200], model.predict_topics(point)[0, 1], 1e-7)
