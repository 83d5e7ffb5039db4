"""`PointPattern`: its types, their exposures, and held-out events."""

import dataclasses

import numpy as np
import pytest

import gpflow_cox as gc
from gpflow_cox.domains.cells import Cells
from gpflow_cox.patterns.pattern import PointPattern

LINE = gc.Box(0, 10)
EVENTS = {"oak": [1.0, 7.0, 8.0], "elm": [], "ash": [2.0, 3.0]}
# Oaks were sought three times as hard on the right, and ashes only on the left.
EFFORTS = {"oak": gc.Raster([1.0, 3.0], LINE), "elm": 2.0, "ash": gc.Raster([5.0, 0.0], LINE)}


@pytest.fixture(scope="module")
def trees():
    return PointPattern.from_typed_events(EVENTS, LINE, EFFORTS, 4, exposure_by_type=True)


def test_a_pattern_without_types_is_one_of_a_single_type():
    pattern = PointPattern.from_events([1, 7, 8], LINE, EFFORTS["oak"], num_observations=2)
    assert pattern.events.tolist() == [[1], [7], [8]]
    assert (pattern.dim, pattern.num_events, pattern.num_observations) == (1, 3, 2)
    assert (pattern.num_types, pattern.type_names) == (1, ())
    assert pattern.event_types.tolist() == [0, 0, 0]
    assert pattern.pack(["alone"]) == "alone"
    assert pattern.domain is LINE
    assert pattern.measure.mass == pytest.approx(20)
    assert pattern.log_exposure() == pytest.approx(2 * np.log(3))


def test_a_pattern_cannot_change(trees):
    times = np.array([[1.0], [2.0]])
    plain = PointPattern.from_events(times, LINE)
    times[:] = 5
    assert plain.events.tolist() == [[1], [2]]
    with pytest.raises(dataclasses.FrozenInstanceError):
        plain.num_observations = 2
    for array in plain.events, trees.events, trees.event_types:
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0


def test_a_pattern_of_counts_has_no_events(trees):
    pattern = PointPattern.without_events(trees.measure, 3)
    assert (pattern.has_events, pattern.events.shape) == (False, (0, 1))
    typed = PointPattern.of_types(trees.types, None, trees.type_measures, 3)
    assert (typed.has_events, typed.num_types, typed.num_events) == (False, 3, 0)
    assert not typed.of_type(0).has_events


def test_the_events_of_other_workers_are_counted(trees):
    assert dataclasses.replace(trees, num_remote_events=7).num_events == 12


def test_types_keep_their_order_and_their_container(trees):
    assert trees.type_names == ("oak", "elm", "ash")
    assert trees.events[:, 0].tolist() == [1, 7, 8, 2, 3]
    assert trees.event_types.tolist() == [0, 0, 0, 2, 2]
    assert trees.type_position("ash", "name") == 2
    assert trees.pack([4, 5, 6]) == {"oak": 4, "elm": 5, "ash": 6}
    listed = PointPattern.from_typed_events(list(EVENTS.values()), LINE)
    assert listed.type_names == (0, 1, 2)
    assert listed.pack([4, 5, 6]) == [4, 5, 6]


@pytest.mark.parametrize(
    ("index", "name", "mass"), [(0, "oak", 20), (1, "elm", 20), (2, "ash", 25)]
)
def test_one_type_has_its_own_events_and_exposure(trees, index, name, mass):
    alone = trees.of_type(index)
    assert alone.events[:, 0].tolist() == EVENTS[name]
    assert (alone.types, alone.num_types, alone.num_observations) == (None, 1, 4)
    assert alone.measure.mass == pytest.approx(mass)


def test_a_shared_exposure_stays_one_measure():
    pattern = PointPattern.from_typed_events(EVENTS, LINE, EFFORTS["oak"])
    assert pattern.type_measures == ()
    assert pattern.of_type(2).measure is pattern.measure
    assert pattern.log_exposure() == pytest.approx(2 * np.log(3))
    masses = pattern.masses_by_type(Cells(pattern.measure, [2]))
    np.testing.assert_allclose(masses, [[5], [15]])


def test_each_types_exposure_weighs_its_events_and_its_cells(trees):
    assert trees.measure.mass == pytest.approx(10)
    assert trees.log_exposure() == pytest.approx(2 * np.log(3) + 2 * np.log(5))
    masses = trees.masses_by_type(Cells(trees.measure, [2]))
    np.testing.assert_allclose(masses, [[5, 10, 25], [15, 10, 0]])

    right = trees.measure.over(gc.Box(6, 10))
    oaks, elms, ashes = trees.measures_by_type(right)
    assert (oaks.mass, elms.mass, ashes) == (pytest.approx(12), pytest.approx(8), None)
    np.testing.assert_allclose(trees.masses_by_type(Cells(right, [1])), [[12, 8, 0]])


def test_an_event_where_its_own_type_was_not_sought_is_refused():
    with pytest.raises(ValueError, match=r"`events\['ash'\]`.*`exposure`"):
        PointPattern.from_typed_events(EVENTS | {"ash": [7]}, LINE, EFFORTS, exposure_by_type=True)


def test_held_out_events_are_seen_once_in_their_region_under_the_same_exposure():
    pattern = PointPattern.from_events([1.0], LINE, EFFORTS["oak"], num_observations=4)
    assert pattern.held_out([2, 6]).measure is pattern.measure
    held_out = pattern.held_out([4.5, 6], gc.Box(4, 7))
    assert held_out.events.tolist() == [[4.5], [6]]
    assert held_out.num_observations == 1
    assert held_out.measure.mass == pytest.approx(1 + 2 * 3)
    assert held_out.log_exposure() == pytest.approx(np.log(3))
    with pytest.raises(ValueError, match="`events` lie outside"):
        pattern.held_out([8], gc.Box(4, 7))


def test_held_out_events_follow_their_region_past_midnight():
    pattern = PointPattern.from_events([], gc.Box(0, 24, periodic=[0]))
    assert pattern.held_out([23, 1], gc.Box(22, 26)).events.tolist() == [[23], [25]]


def test_held_out_types_are_matched_by_name_and_keep_their_exposures(trees):
    held_out = trees.held_out({"ash": [], "elm": [9], "oak": [6.5, 7]}, gc.Box(6, 10))
    assert held_out.events[:, 0].tolist() == [6.5, 7, 9]
    assert held_out.event_types.tolist() == [0, 0, 1]
    assert held_out.measure.mass == pytest.approx(4)
    assert held_out.of_type(0).measure.mass == pytest.approx(12)
    assert held_out.log_exposure() == pytest.approx(2 * np.log(3) + np.log(2))


def test_held_out_events_that_could_not_have_been_seen_are_refused(trees):
    with pytest.raises(ValueError, match=r"`events\['ash'\]` has 1 events, but the `exposure`"):
        trees.held_out({"oak": [], "elm": [], "ash": [7]}, gc.Box(6, 10))
    with pytest.raises(ValueError, match="No event can be observed in `region`"):
        trees.of_type(2).held_out([], gc.Box(6, 10))
    with pytest.raises(ValueError, match="lacks the types 'elm'"):
        trees.held_out({"oak": [], "ash": []})
