"""`LGCP` with its defaults, on patterns whose detail is far smaller than their window."""

import numpy as np
import pytest
import shapely
import tensorflow as tf

import gpflow_cox as gc
from gpflow_cox.defaults.map_grid import CELL_LIMIT, cell_budget
from gpflow_cox.models import LGCP
from tests.models.default_fits import count, fitted, rate

SQUARE = gc.Box([0, 0], [100, 100])


def coverage(model, truth, X):
    low, high = model.predict_intensity_quantiles(X, [0.05, 0.95]).numpy()[..., 0]
    return np.mean((low < truth(X)) & (truth(X) < high))


# Islands.

CENTRES = np.array([[0.0, 0], [3000, 400], [1100, 2500], [5200, 5000]])
ISLANDS = gc.Polygon(shapely.MultiPoint(CENTRES).buffer(6))


def on_islands(X):
    squares = np.sum((X[:, None] - CENTRES - 1) ** 2, axis=-1).min(axis=1)
    return 0.4 + 12 * np.exp(-squares / 4)


def island_events(centres=CENTRES):
    coasts = [gc.Polygon(shapely.Point(centre).buffer(6)) for centre in centres]
    return np.concatenate(
        [gc.evaluation.simulate(on_islands, coast, seed=i) for i, coast in enumerate(coasts)]
    )


@pytest.fixture(scope="module")
def islands():
    return fitted(island_events(), ISLANDS)


def test_small_islands_far_apart_are_resolved(islands):
    assert rate(islands, CENTRES + 1).mean() == pytest.approx(12.4, rel=0.15)
    assert rate(islands, CENTRES - 3.5).mean() == pytest.approx(0.4, rel=0.4)
    assert count(islands) == pytest.approx(len(islands.events), abs=0.5)
    around_one = gc.Box(CENTRES[2] - 50, CENTRES[2] + 50)
    observed = around_one.contains(islands.events).sum()
    assert count(islands, around_one) == pytest.approx(observed, abs=observed**0.5)
    assert "gaps" in islands.notes[0]


def test_islands_are_drawn_from_saved_and_refined_on_the_same_lattice(islands, tmp_path):
    X = np.r_[CENTRES + 1, CENTRES[:1] - 9]
    mean, variance = islands.predict_f(X)
    logs = np.log(islands.sample_intensity(X, 64, seed=0)[..., 0])
    assert np.all(np.abs(logs.mean(axis=0) - mean[:, 0]) < 4 * np.sqrt(variance[:, 0] / 64))
    gc.save(islands, tmp_path / "model")
    np.testing.assert_allclose(rate(gc.load(tmp_path / "model"), X), rate(islands, X))
    assert islands.refine().grid_shape == tuple(2 * size for size in islands.grid_shape)


def test_islands_in_a_row_keep_square_cells():
    centres = CENTRES * [1, 0]
    events = island_events()
    events[:, 1] -= CENTRES[np.abs(events[:, :1] - CENTRES[:, 0]).argmin(axis=1), 1]
    model = LGCP(events, gc.Polygon(shapely.MultiPoint(centres).buffer(6.01)))
    across, up = (np.diff(edges).min() for edges in model.edges)
    assert across == pytest.approx(up, rel=0.05) and across < 1


def test_recordings_far_apart_get_the_cells():
    starts = np.array([0, 4e5, 1e6])
    exposure = gc.Raster([1, 0, 1, 0, 1], [np.ravel([starts, starts + 10], "F")])

    def truth(X):
        return 40 * np.exp(np.sin(3 * (X[:, 0] % 1e5)))

    sessions = [gc.Box(start, start + 10) for start in starts]
    events = np.concatenate([gc.evaluation.simulate(truth, box, seed=0) for box in sessions])
    model = fitted(events, gc.Box(0, 1e6 + 10), exposure=exposure)
    X = np.add.outer(starts, np.linspace(0, 10, 200)).reshape(-1, 1)
    assert np.median(np.abs(np.log(rate(model, X) / truth(X)))) < 0.2
    assert coverage(model, truth, X) > 0.8


# Tight clusters.

PEAK = np.array([71.0, 23.0])
DEVIATION = 0.04


@pytest.fixture(scope="module")
def cluster():
    rng = np.random.default_rng(0)
    return fitted(
        np.r_[rng.normal(PEAK, DEVIATION, (300, 2)), rng.uniform(0, 100, (400, 2))], SQUARE
    )


def test_a_tight_cluster_is_resolved_and_leaves_the_rest_flat(cluster):
    assert rate(cluster, [PEAK]) == pytest.approx(300 / (2 * np.pi * DEVIATION**2), rel=0.25)
    around = PEAK + np.array([[1, 0], [0, -3], [-40, 50]])
    np.testing.assert_allclose(rate(cluster, around), 0.04, rtol=0.35)
    assert count(cluster) == pytest.approx(700, abs=1)
    within_a_deviation = gc.Box(PEAK - DEVIATION, PEAK + DEVIATION)
    assert count(cluster, within_a_deviation) == pytest.approx(300 * 0.683**2, rel=0.15)
    assert "Tight clusters" in cluster.notes[0]


def test_a_patch_is_round_and_its_integral_is_that_of_its_rate(cluster):
    radii = np.linspace(2, 12, 200) * DEVIATION
    # Within the patch, the rate is correlated with that at the peak.
    reaches = []
    for direction in np.array([[1, 0], [0.8, 0.6], [-0.6, 0.8]]):
        X = np.r_[[PEAK], PEAK + radii[:, None] * direction]
        is_in_patch = cluster.predict_f(X, full_cov=True)[1].numpy()[0, 0, 1:] != 0
        reaches.append(radii[is_in_patch].max())
    np.testing.assert_allclose(reaches, np.mean(reaches), rtol=0.1)

    corner = gc.Box(PEAK + 3 * DEVIATION, PEAK + 12 * DEVIATION)
    centres = corner.lower + corner.extent * (np.indices((200, 200)).reshape(2, -1).T + 0.5) / 200
    by_quadrature = rate(cluster, centres).mean() * corner.volume
    assert count(cluster, corner) == pytest.approx(by_quadrature, rel=0.03)


def test_every_prediction_sees_the_cluster(cluster, tmp_path):
    near = gc.Box(PEAK - 0.5, PEAK + 0.5)
    counts = cluster.sample_counts(near, 60, seed=0).numpy()
    assert counts.mean() == pytest.approx(300, rel=0.05)
    assert counts.std() == pytest.approx(600**0.5, rel=0.35)
    assert near.contains(cluster.simulate(seed=0)).sum() == pytest.approx(300, abs=80)
    assert float(cluster.predict_y([PEAK])[0][0, 0]) == pytest.approx(300, rel=0.05)

    X = np.array([PEAK, PEAK + 0.01, [5.0, 5.0]])
    _, variance = cluster.predict_f(X)
    (covariance,) = cluster.predict_f(X, full_cov=True)[1].numpy()
    np.testing.assert_allclose(np.diag(covariance), variance[:, 0])
    assert covariance[0, 1] > 0.5 * covariance[0, 0] and covariance[0, 2] == 0
    gc.save(cluster, tmp_path / "model")
    np.testing.assert_allclose(rate(gc.load(tmp_path / "model"), X), rate(cluster, X))


@pytest.mark.slow
def test_a_cluster_survives_compiling_and_refining(cluster):
    X = np.array([PEAK, [5.0, 5.0]])
    compiled = tf.function(cluster.predict_intensity)
    np.testing.assert_allclose(compiled(tf.constant(X))[:, 0], rate(cluster, X), rtol=1e-9)
    np.testing.assert_allclose(rate(cluster.refine(), X), rate(cluster, X), rtol=0.1)
    np.testing.assert_allclose(rate(cluster.refine(20), X), rate(cluster, X), rtol=0.1)


def test_a_heap_within_a_burst_is_kept_once():
    rng = np.random.default_rng(0)
    events = np.r_[rng.uniform(0, 1e5, 100), rng.uniform(80, 81, 200), np.full(50, 80.5)]
    model = fitted(events, gc.Box(0, 1e5))
    assert count(model, gc.Box(70, 90)) == pytest.approx(250, abs=1)


@pytest.mark.parametrize("length", [200, 1e6])
def test_a_short_burst(length):
    rng = np.random.default_rng(0)
    events = np.r_[rng.uniform(0, length, 200), rng.uniform(80, 80.4, 60)]
    model = fitted(events, gc.Box(0, length))
    # Count over length has a deviation of 13% in the whole burst.
    assert rate(model, np.linspace(80.05, 80.35, 50)).mean() == pytest.approx(150, rel=0.2)
    assert rate(model, np.linspace(0.5, 1, 99) * length).mean() * length == pytest.approx(200, 0.3)
    curve = gc.plotting.plot_intensity(model).lines[0]
    assert curve.get_ydata().max() > 120


# Detail all over the window.


def clusters(width, num_clusters=60):
    rng = np.random.default_rng(0)
    centres = rng.uniform(10, 90, (num_clusters, 1, 2))
    return (centres + width * rng.normal(size=(num_clusters, 25, 2))).reshape(-1, 2)


def test_the_cells_grow_finer_with_the_detail_up_to_the_limit():
    sizes = [np.prod(LGCP(clusters(width), SQUARE).grid_shape) for width in (2, 0.25, 0.01)]
    assert sizes[0] < 1.05 * cell_budget(1500, 2) < sizes[1] < sizes[2] <= CELL_LIMIT


def test_ties_that_are_kept_do_not_ask_for_endless_detail():
    model = LGCP(np.round(clusters(2)), SQUARE, ties="keep")
    assert np.prod(model.grid_shape) < 1.05 * cell_budget(1500, 2)


def spikes(X):
    return 30 + 25 * np.sin(2 * np.pi * X[:, 0])


def test_a_recording_too_long_for_the_budget_gets_cells_for_each_cycle():
    line = gc.Box(0, 15_000)
    events = gc.evaluation.simulate(lambda X: spikes(X) / 8, line, max_rate=7, seed=0)
    assert LGCP(events, line).grid_shape[0] > 8 * 15_000


def test_a_long_recording_with_fast_structure():
    line = gc.Box(0, 600)
    model = fitted(gc.evaluation.simulate(spikes, line, max_rate=55, seed=0), line)
    X = np.random.default_rng(0).uniform(0, 600, (2000, 1))
    assert np.mean((rate(model, X) - spikes(X)) ** 2) < spikes(X).var() / 2
    assert coverage(model, spikes, X) > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(
    "window",
    [gc.Box([0, 0], [600, 1]), gc.Polygon(shapely.LineString([(0, 0), (600, 600)]).buffer(0.4))],
    ids=["strip", "slanting"],
)
def test_a_thin_window(window):
    def truth(X):
        return 5 * np.exp(1.2 * np.sin(X[:, 0] / 1.5))

    model = fitted(gc.evaluation.simulate(truth, window, max_rate=17, seed=0), window)
    X = gc.evaluation.simulate(lambda _: 3, window, seed=1)
    assert np.corrcoef(rate(model, X), truth(X))[0, 1] > 0.9
    assert coverage(model, truth, X) > 0.85


@pytest.mark.slow
def test_events_along_a_road_are_counted_and_stay_on_it():
    x = np.random.default_rng(0).uniform(0, 100, 200)
    model = fitted(np.c_[x, 80 - 0.6 * x], SQUARE)
    assert count(model) == pytest.approx(200, abs=1)
    verges = gc.Polygon(
        shapely.LineString([(0, 80), (100, 20)]).buffer(1) & shapely.box(0, 0, 100, 100)
    )
    assert count(model, verges) > 180
