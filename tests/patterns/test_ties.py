import numpy as np
import pytest
import scipy.spatial
import scipy.stats
import shapely
import shapely.affinity

from gpflow_cox.domains import Box, Polygon, Raster, Sites
from gpflow_cox.domains.measure import Measure
from gpflow_cox.patterns import addresses, tie_finder
from gpflow_cox.patterns import ties as module
from gpflow_cox.patterns.ties import find_ties

SQUARE = Box([0, 0], [1, 1])
DAY = Box(0, 24, periodic=[0])
MONTHS = np.cumsum([0.0, *[31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31] * 2])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def find(events, domain=SQUARE, ties="auto", rounding=None, exposure=None):
    """The ties and the spread events, which must all be there and lie in the window."""
    events = np.array(events, float).reshape(-1, domain.dim)
    events.setflags(write=False)
    found = find_ties(events, Measure(domain, exposure), ties, rounding)
    spread = np.concatenate([events[:0], *found.spread()])
    assert spread.shape == events.shape
    assert domain.contains(spread).all()
    assert found.moves_events == np.any(spread != events)
    return found, spread


def is_uniform(x, lower=0.0, upper=1.0):
    return scipy.stats.kstest(np.ravel(x), "uniform", (lower, upper - lower)).pvalue > 1e-3


def turn(points, degrees):
    turned = points @ [1, 1j] * np.exp(1j * np.radians(degrees))
    return np.c_[turned.real, turned.imag]


def turned_square(degrees):
    return Polygon(shapely.affinity.rotate(shapely.box(0, 0, 1, 1), degrees, origin=(0, 0)))


def centres(points, count=20):
    return (np.floor(points * count) + 0.5) / count


def at_addresses(rng, count=3000, places=300):
    places = rng.random((places, 2))
    return places[scipy.spatial.KDTree(places).query(rng.random((count, 2)))[1]]


def partly_snapped(rng, count, share, jitter):
    events = rng.random((count, 2))
    snapped = int(share * count)
    events[:snapped] = centres(events[:snapped]) + rng.normal(0, jitter / 20, (snapped, 2))
    return events


@pytest.mark.parametrize("record, below", [(np.round, 0.5), (np.floor, 0.0), (np.ceil, 1.0)])
def test_an_exact_lattice(rng, record, below):
    events = record(rng.random((3000, 2)) * [20, 10]) / [20, 10]
    found, spread = find(events)
    np.testing.assert_allclose(found.steps, [0.05, 0.1])
    assert "steps of 0.05 by 0.1" in found.notes[0]
    assert is_uniform((spread - events) / found.steps + below)
    assert is_uniform(spread)


def test_only_one_axis_of_a_map_is_rounded(rng):
    events = np.c_[rng.random(500), centres(rng.random(500))]
    found, spread = find(events)
    assert "steps of 0.05 in x1." in found.notes[0]
    np.testing.assert_array_equal(spread[:, 0], events[:, 0])
    assert is_uniform(spread[:, 1])


@pytest.mark.parametrize("degrees", [37, 45, np.degrees(np.arctan(3 / 4)), -10, 0.2])
def test_a_turned_lattice(rng, degrees):
    events = centres(rng.random((2000, 2)))
    found, spread = find(turn(events, degrees), turned_square(degrees))
    np.testing.assert_allclose(found.steps, 0.05, rtol=1e-4)
    assert is_uniform(turn(spread, -degrees) - events, -0.025, 0.025)


@pytest.mark.parametrize("degrees", [0, 37])
@pytest.mark.parametrize(
    "count, share, jitter", [(1500, 0.6, 0.005), (3000, 0.4, 0.0), (12_000, 0.9, 0.02)]
)
def test_a_jittered_lattice_among_free_events(rng, count, share, jitter, degrees):
    events = turn(partly_snapped(rng, count, share, jitter), degrees)
    found, spread = find(events, turned_square(degrees))
    moved = np.any(spread != events, axis=1)
    assert "lattice with steps of 0.05 by 0.05" in found.notes[0]
    assert moved[: int(share * count)].mean() > 0.98
    assert moved[int(share * count) :].mean() < 0.05
    assert is_uniform(turn(spread, -degrees) * 20 % 1)
    np.testing.assert_allclose(found.steps, 0.05 * (share > 0.5), rtol=0.01)


def test_a_jittered_lattice_that_was_stored_with_few_digits(rng):
    events = np.round(partly_snapped(rng, 4000, 0.7, 0.01), 3)
    np.testing.assert_allclose(find(events)[0].steps, 0.05, rtol=0.01)


def test_a_real_cluster_survives_beside_a_jittered_lattice(rng):
    cluster = rng.normal([0.41, 0.64], 5e-4, (100, 2))
    found, spread = find(np.r_[cluster, partly_snapped(rng, 2000, 0.6, 0.005)])
    assert found.moves_events
    np.testing.assert_array_equal(spread[:100], cluster)


def test_a_lattice_too_fine_for_any_grid_is_left_alone(rng):
    assert not find(np.round(rng.random((30_000, 2)), 4))[0].moves_events


def test_addresses_are_spread_over_their_voronoi_cells(rng):
    events = at_addresses(rng)
    found, spread = find(events)
    places = np.unique(events, axis=0)
    assert f"at {len(places)} addresses" in found.notes[0]
    assert not found.steps.any()
    nearest = places[scipy.spatial.KDTree(places).query(spread)[1]]
    # The cells are drawn as sectors of circles, which stray a little over their edges.
    assert np.all(nearest == events, axis=1).mean() > 0.9
    # Uniform events were snapped, so even cells that are smaller than the addresses' fill evenly.
    counts = np.histogram2d(*spread.T, 25, [[0, 1], [0, 1]])[0]
    assert counts.var() < 1.25 * counts.mean()


def test_addresses_with_few_digits_are_not_taken_for_their_lattice(rng):
    assert "addresses" in find(np.round(at_addresses(rng), 3))[0].notes[0]


def test_a_town_does_not_spread_into_empty_land(rng):
    events = np.r_[0.45 + 0.1 * at_addresses(rng), [[0.9, 0.9]] * 20]
    assert np.abs(find(events)[1] - events).max() < 0.02


def test_of_very_many_addresses_the_busiest_are_spread(rng, monkeypatch):
    monkeypatch.setattr(addresses, "_MAX_AREAS", 50)
    events = np.r_[rng.random((50, 2)).repeat(10, axis=0), rng.random((200, 2))]
    moved = np.any(find(events)[1] != events, axis=1)
    np.testing.assert_array_equal(moved, np.arange(700) < 500)


def test_ties_are_found_in_a_sample_of_a_sorted_table(rng, monkeypatch):
    monkeypatch.setattr(tie_finder, "_MAX_EXAMINED", 500)
    events = rng.random((400, 2)).repeat(10, axis=0)
    assert "100% of the events share their place with others, at 400" in find(events)[0].notes[0]


@pytest.mark.parametrize("first, last", [(0, 24), (8, 18)])
def test_whole_hours_were_cut_off(rng, first, last):
    hours = rng.integers(first, last, (1000, 1))
    found, spread = find(hours, DAY)
    assert found.steps.tolist() == [1]
    assert is_uniform(spread - hours)


def test_steps_wrap_round_a_periodic_axis():
    spread = find([0.25] * 500, DAY, rounding=1)[1]
    assert is_uniform((spread + 0.25) % 24)


def test_whole_days_beside_an_exact_map(rng):
    events = np.c_[rng.random((2000, 2)), rng.integers(0, 365, 2000)]
    found, spread = find(events, turned_square(0) * Box(0, 365).with_axes(["day"]))
    assert found.steps.tolist() == [0, 0, 1]
    assert "steps of 1 in day" in found.notes[0]
    np.testing.assert_array_equal(spread[:, :2], events[:, :2])
    assert is_uniform(spread[:, 2] - events[:, 2])


@pytest.mark.parametrize("share", [0.5, 0.8, 0.98])
def test_whole_hours_among_exact_times(rng, share):
    times = rng.uniform(0, 24, 3000)
    rounded = int(share * 3000)
    times[:rounded] = np.floor(times[:rounded])
    spread = find(times, DAY)[1][:, 0]
    assert is_uniform((spread - times)[:rounded])


@pytest.mark.parametrize("side", [0, 1], ids=["starts", "ends"])
def test_months(rng, side):
    month = np.digitize(rng.uniform(0, MONTHS[-1], 3000), MONTHS) - 1
    spread = find(MONTHS[month + side], Box(0, MONTHS[-1]))[1][:, 0]
    np.testing.assert_array_equal(np.digitize(spread, MONTHS) - 1, month)
    assert is_uniform(spread, 0, MONTHS[-1])


def test_months_among_exact_times(rng):
    times = rng.uniform(0, MONTHS[-1], 3000)
    times[100:] = MONTHS[np.digitize(times[100:], MONTHS) - 1]
    spread = find(times, Box(0, MONTHS[-1]))[1][:, 0]
    np.testing.assert_array_equal(spread[:100], times[:100])
    np.testing.assert_array_equal(np.digitize(spread, MONTHS), np.digitize(times, MONTHS))
    assert is_uniform(spread, 0, MONTHS[-1])


@pytest.mark.parametrize("count", [30, 300, 3000])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_no_false_alarm_on_continuous_events(rng, dim, count):
    found, _ = find(rng.beta(2, 5, (count, dim)), Box([0] * dim, [1] * dim))
    assert not found.notes
    assert not found.steps.any()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("clusters", [3, 8, 40])
def test_no_false_alarm_on_tight_clusters(clusters, seed):
    rng = np.random.default_rng(seed)
    parents = rng.uniform(0.1, 0.9, (clusters, 2))[rng.zipf(1.5, 4000) % clusters]
    assert not find(np.r_[rng.normal(parents, 1e-4), rng.random((4000, 2))])[0].notes


def test_no_false_alarm_on_a_grid_of_streets(rng):
    events = rng.random((3000, 2))
    events[::2, 0] = centres(events[::2, 0])
    events[1::2, 1] = centres(events[1::2, 1])
    assert not find(events)[0].notes


def test_a_minority_of_ties_is_kept_unless_asked(rng):
    events = rng.random((500, 2))
    events[:50] = events[50:100]
    found, _ = find(events)
    assert not found.moves_events
    assert found.notes[0].startswith("20% of the events")
    assert 'ties="spread"' in found.notes[0]
    assert len(np.unique(find(events, ties="spread")[1], axis=0)) == 500


def test_a_few_busy_places_are_kept_unless_asked(rng):
    events = rng.random((3, 2)).repeat(20, axis=0)
    assert not find(events)[0].moves_events
    assert find(events, ties="spread")[0].moves_events


def test_one_busy_place_makes_no_lattice(rng):
    events = np.r_[np.full((2000, 2), 0.3), rng.random((50, 2))]
    assert not find(events)[0].steps.any()


def test_keep_moves_nothing(rng):
    found, _ = find(centres(rng.random((1000, 2))), ties="keep")
    assert not found.moves_events
    assert not found.notes


@pytest.mark.parametrize(
    "rounding, steps",
    [
        (0.01, [0.01, 0.01, 0.01]),
        (np.array(0.01), [0.01, 0.01, 0.01]),
        (np.array([0.01, 0.02, 0.03]), [0.01, 0.02, 0.03]),
        ([0.01, None, None], [0.01, 0.05, 0.05]),
        ((None, None, 0), [0.05, 0.05, 0]),
        ([0, 0, None], [0, 0, 0.05]),
        (0, [0, 0, 0]),
    ],
)
def test_rounding_overrides_what_is_found(rng, rounding, steps):
    events = centres(rng.random((1000, 3)))
    found, spread = find(events, Box([0] * 3, [1] * 3), rounding=rounding)
    np.testing.assert_allclose(found.steps, steps)
    np.testing.assert_allclose(np.ptp(spread - events, axis=0), steps, rtol=0.02)


@pytest.mark.parametrize(
    "arguments, error, words",
    [
        ({"ties": "jitter"}, ValueError, "`ties` must be one of .*'auto', 'keep', 'spread'"),
        ({"ties": True}, ValueError, "`ties` must be one of"),
        ({"rounding": -0.1}, ValueError, "`rounding` on axis 0 must be a step from 0"),
        ({"rounding": [0.1, 2]}, ValueError, "`rounding` on axis 1 .* length of 1"),
        ({"rounding": np.nan}, ValueError, "`rounding` .* or None to have it found"),
        ({"rounding": "auto"}, TypeError, "`rounding` .* or None to have it found"),
        ({"rounding": True}, TypeError, "`rounding` .* must be a step"),
        ({"rounding": [0.1, [0.1, 0.2]]}, TypeError, "`rounding` on axis 1 must be a step"),
        ({"rounding": [0.1] * 3}, ValueError, "`rounding` has 3 entries.* one for each"),
        ({"ties": "keep", "rounding": 0.1}, ValueError, "`rounding`.* Leave one of them out"),
    ],
)
def test_bad_arguments(arguments, error, words):
    with pytest.raises(error, match=words):
        find([[0.5, 0.5]], **arguments)


@pytest.mark.parametrize("ties", ["auto", "spread"])
@pytest.mark.parametrize("count", [0, 1, 2])
def test_hardly_any_events(rng, count, ties):
    events = rng.random((count, 3))
    assert not find(events, SQUARE * DAY, ties)[0].notes
    assert find(events, SQUARE * DAY, ties, rounding=0.1)[0].moves_events == bool(count)


@pytest.mark.parametrize("ties", ["auto", "spread"])
@pytest.mark.parametrize("count", [2, 200])
def test_all_events_at_one_place(count, ties):
    found, _ = find(np.full((count, 3), 0.5), SQUARE * DAY, ties)
    assert not found.moves_events
    assert "`rounding`" in found.notes[0]


def test_sites_are_exact(rng):
    sites = Sites(np.array(list(np.ndindex(6, 6)), float))
    events = np.c_[rng.integers(0, 6, (500, 2)), rng.integers(0, 24, 500)]
    for rounding in None, 1, [None, 0, 1]:
        found, spread = find(events, sites * DAY, "spread", rounding)
        assert found.steps.tolist() == [0, 0, 1]
        np.testing.assert_array_equal(spread[:, :2], events[:, :2])
    assert not find(events[:, :2], sites)[0].notes
    with pytest.raises(ValueError, match=r"belongs to Sites.* None in `rounding`"):
        find(events, sites * DAY, rounding=[1, 1, 1])


@pytest.mark.parametrize("make", [lambda rng: centres(rng.random((3000, 2))), at_addresses])
def test_events_stay_where_they_could_be_observed(rng, make):
    window = Polygon(shapely.Point(0.5, 0.5).buffer(0.5) - shapely.Point(0.3, 0.5).buffer(0.1))
    exposure = Raster([1.0, 0.0, 2.0], [0, 0.61, 0.74, 1])
    events = make(rng)
    events = events[window.contains(events) & (np.abs(events[:, 0] - 0.675) > 0.065)]
    spread = find(events, window, exposure=exposure)[1]
    assert np.all(np.abs(spread[:, 0] - 0.675) >= 0.065)
    assert np.any(spread != events, axis=1).mean() > 0.99


def test_an_event_with_no_room_stays_put():
    sliver = Polygon(shapely.LineString([(0, 0), (1, 1)]).buffer(1e-9))
    found = find_ties(np.full((1, 2), 0.5), Measure(sliver), "auto", 0.1)
    assert next(found.spread()).tolist() == [[0.5, 0.5]]


@pytest.mark.parametrize("rounding", [None, 0.05])
def test_copies_come_in_chunks_and_are_repeatable(rng, rounding, monkeypatch):
    monkeypatch.setattr(module, "_EVENTS_PER_CHUNK", 500)
    events = rng.uniform(0.1, 0.9, (50, 2))
    found, _ = find(events, rounding=rounding)
    chunks = list(found.spread(64))
    assert max(map(len, chunks)) <= 500
    np.testing.assert_array_equal(np.concatenate(chunks), np.concatenate(list(found.spread(64))))
    # The means of independent draws would stray by 0.0018 each.
    means = np.concatenate(chunks).reshape(50, 64, 2).mean(axis=1)
    np.testing.assert_allclose(means, events, rtol=0, atol=0.0015)


@pytest.mark.parametrize(
    "scale, shift",
    [([3e4, 3e4], [6e5, 5e6]), ([0.02, 0.02], [-95.4, 29.7]), ([1e-9, 1e-9], 0), ([1, 1e3], 0)],
    ids=["UTM", "degrees", "tiny", "unlike units"],
)
@pytest.mark.parametrize(
    "make",
    [
        lambda rng: np.floor(rng.random((1000, 2)) * 20) / 20,
        lambda rng: partly_snapped(rng, 1500, 0.6, 0.005),
        at_addresses,
    ],
    ids=["lattice", "jittered", "addresses"],
)
def test_shifting_and_rescaling_do_only_that(rng, make, scale, shift):
    events = make(rng)
    found, spread = find(events)
    box = Box(np.zeros(2) + shift, np.add(scale, shift))
    other, other_spread = find(events * scale + shift, box)
    np.testing.assert_allclose(other.steps / scale, found.steps, rtol=1e-3)
    assert np.mean(np.abs((other_spread - shift) / scale - spread) < 1e-4) > 0.99


@pytest.mark.parametrize(
    "make",
    [lambda rng: np.floor(rng.random((30, 2)) * 8) / 8, lambda rng: at_addresses(rng, 60, 15)],
)
def test_mirroring_mirrors_the_areas(rng, make):
    events = np.r_[make(rng), make(np.random.default_rng(0))]
    means = [
        np.concatenate(list(find(x)[0].spread(400))).reshape(-1, 400, 2).mean(axis=1)
        for x in (events, 1 - events)
    ]
    assert np.abs(means[0] - events).max() > 0.05
    np.testing.assert_allclose(1 - means[1], means[0], atol=0.02)


def test_degrees_that_were_stored_in_single_precision(rng):
    box = Box([-95.8, 29.5], [-95.3, 30.0])
    events = np.round(rng.uniform(box.lower + 0.01, box.upper - 0.01, (5000, 2)), 3)
    np.testing.assert_allclose(find(events.astype(np.float32), box)[0].steps, 0.001, rtol=1e-3)
