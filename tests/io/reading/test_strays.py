import numpy as np
import pytest

from gpflow_cox.domains import LocalProjection
from gpflow_cox.io.reading.strays import find_placeholders, find_strays


def town(rng, count, centre=(-8.6, 41.15), size=0.03):
    return rng.normal(centre, size, (count, 2))


def in_both_units(degrees):
    projection = LocalProjection(*np.median(degrees, axis=0))
    return [(degrees, 111.0), (projection.to_kilometres(degrees), 1.0)]


STRAYS = {
    "another city": lambda rng, count: town(rng, count, (-9.1, 38.7)),
    "a town to the north": lambda rng, count: town(rng, count, (-8.6, 41.8)),
    "a dropped minus": lambda rng, count: town(rng, count) * [-1, 1],
    "swapped columns": lambda rng, count: town(rng, count)[:, ::-1],
    "scattered": lambda rng, count: rng.uniform([-7.5, 36], [3, 43], (count, 2)),
    "with placeholders": lambda rng, count: np.r_[np.zeros((3, 2)), town(rng, count - 3, (-4, 40))],
}


@pytest.mark.parametrize("kind", STRAYS)
@pytest.mark.parametrize(("num_rows", "num_strays"), [(80, 5), (400, 12), (3000, 300)])
def test_far_rows_are_found_alone_or_in_groups(kind, num_rows, num_strays):
    rng = np.random.default_rng(0)
    degrees = np.r_[STRAYS[kind](rng, num_strays), town(rng, num_rows - num_strays)]
    for points, km_per_unit in in_both_units(degrees):
        is_far = find_strays(points, km_per_unit).is_far
        np.testing.assert_array_equal(np.flatnonzero(is_far), np.arange(num_strays))


PATTERNS = {
    "long tails": lambda rng: 0.1 * rng.laplace(size=(2000, 2)),
    "three towns": lambda rng: np.r_[town(rng, 600), town(rng, 200, (-4, 40)), town(rng, 200) + 2],
    "clusters": lambda rng: rng.random((15, 2))[rng.integers(15, size=900)] + town(rng, 900) / 5,
    "a peak": lambda rng: np.r_[town(rng, 950, (0.5, 0.5), 0.01), rng.random((50, 2))],
    "the world": lambda rng: np.r_[
        town(rng, 1900, (140, 37), 1), rng.uniform([-180, -60], [180, 60], (100, 2))
    ],
    "a few sites": lambda rng: np.r_[np.repeat(town(rng, 22), 4, axis=0), town(rng, 8) + 1],
}


@pytest.mark.parametrize("kind", PATTERNS)
def test_real_patterns_have_no_strays(kind):
    for points, km_per_unit in in_both_units(PATTERNS[kind](np.random.default_rng(1))):
        assert not find_strays(points, km_per_unit).is_far.any()


def test_a_group_is_in_doubt_but_a_placeholder_is_not():
    rng = np.random.default_rng(2)
    # These are more than the rows from which the bounds are found, and have an axis of time.
    places = np.r_[np.full((9, 2), -999), town(rng, 20_000, (-9.1, 38.7)), town(rng, 280_000)]
    strays = find_strays(np.c_[places, rng.random(len(places))])
    np.testing.assert_array_equal(np.flatnonzero(strays.is_far), np.arange(20_009))
    np.testing.assert_array_equal(np.flatnonzero(strays.is_certain), np.arange(9))


@pytest.mark.parametrize("shape", [(0, 2), (5, 2), (50, 0), (50, 2)])
def test_too_little_to_judge(shape):
    assert find_strays(np.ones(shape)).is_far.tolist() == [False] * shape[0]


def test_the_origin_is_a_placeholder_unless_rounding_explains_it():
    rng = np.random.default_rng(3)
    world = rng.uniform([-180, -60], [180, 60], (500, 2))
    greenwich = town(rng, 500, (0, 51.5)).round(2)
    for others, count in [(town(rng, 100), 300), (world, 1), (greenwich, 2)]:
        is_placeholder = find_placeholders(np.r_[np.zeros((count, 2)), others])
        np.testing.assert_array_equal(np.flatnonzero(is_placeholder), np.arange(count))
    at_sea = rng.uniform(-5, 5, (1000, 2)).round()
    assert (at_sea == 0).all(axis=1).any() and not find_placeholders(at_sea).any()
