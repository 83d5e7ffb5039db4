"""The cells that `LGCP` chooses."""

import numpy as np
import pytest
import shapely

import gpflow_cox as gc
from gpflow_cox.defaults.detail import gain_of_split
from gpflow_cox.defaults.map_grid import cell_budget
from gpflow_cox.models import LGCP

SQUARE = gc.Box([0, 0], [1, 1])


def clusters(width, extent=(1, 1), count=40, size=30):
    rng = np.random.default_rng(0)
    centres = rng.uniform(0, extent, (count, 1, 2))
    events = (centres + width * rng.normal(size=(count, size, 2))).reshape(-1, 2)
    return events[np.all((events > 0) & (events < extent), axis=1)]


def sides(model):
    return [np.diff(edges).mean() for edges in model.edges]


def test_a_split_gains_what_shrinkage_recovers_and_nothing_by_chance():
    rng = np.random.default_rng(0)
    masses = np.tile([1.0, 3.0], 5000)
    assert gain_of_split(rng.poisson(10 * masses), masses, 0) < 2
    # Each pair's contrast has as much signal as noise, and half of that is recovered.
    contrasts = np.outer(rng.normal(0, 0.1, 5000), [1, -1]).ravel()
    counts = rng.poisson(50 * (1 + contrasts))
    assert gain_of_split(counts, np.ones(10_000), 0) == pytest.approx(5000 / 4, rel=0.15)


def test_the_cells_follow_the_detail_within_the_budget():
    flat = LGCP(np.random.default_rng(0).uniform(size=(1200, 2)), SQUARE)
    tight = LGCP(clusters(0.005), SQUARE)
    assert sides(tight)[0] < sides(flat)[0] / 2
    assert np.prod(tight.grid_shape) < 1.05 * cell_budget(1200, 2)


@pytest.mark.parametrize("length", [2.3, 12])
def test_the_cells_of_a_long_map_are_square(length):
    model = LGCP(clusters(0.03, (length, 1), 150), gc.Box([0, 0], [length, 1]))
    assert sides(model)[0] == pytest.approx(sides(model)[1], rel=0.03)
    assert model.kernel.aspect == 1


@pytest.mark.parametrize("scale", [4, 1e-5])
def test_unlike_units_are_told_from_a_long_map(scale):
    model = LGCP(clusters(0.02) * [1, scale], gc.Box([0, 0], [1, scale]))
    assert model.kernel.aspect == pytest.approx(1 / scale)
    assert model.grid_shape[0] == model.grid_shape[1]


def test_a_thin_window_has_cells_enough_inside():
    river = gc.Polygon(shapely.LineString([(0, 0), (1, 1)]).buffer(0.03))
    model = LGCP(gc.evaluation.simulate(lambda _: 2000, river, seed=0), river)
    assert river.volume / np.prod(sides(model)) > 900


def test_the_axis_with_the_detail_gets_the_cells():
    rng = np.random.default_rng(0)
    domain = SQUARE * gc.Box(0, 1)
    on_map = clusters(0.005)
    lasting = LGCP(np.c_[on_map, rng.uniform(size=len(on_map))], domain)
    bursts = LGCP(np.c_[rng.uniform(size=on_map.shape), clusters(0.001)[: len(on_map), 0]], domain)
    assert lasting.grid_shape[0] > 4 * bursts.grid_shape[0]
    assert bursts.grid_shape[2] > 10 * lasting.grid_shape[2]


def test_crowded_steps_are_the_cells():
    events = np.round(clusters(0.1, size=1000) * 20) / 20
    for edges in LGCP(events, SQUARE).edges:
        np.testing.assert_allclose(edges, (np.arange(22) - 0.5) / 20, atol=1e-9)


def test_dates_beside_a_coordinate_are_no_map():
    domain = gc.Box([0, 0], [1, 1]).with_axes(["x", gc.Axis("date", origin="2024-01-01")])
    assert len(LGCP(clusters(0.05), domain, grid_shape=5).kernel.kernels) == 2
