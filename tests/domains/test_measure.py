import numpy as np
import pytest
import shapely

import gpflow_cox as gc
from gpflow_cox.domains.cells import Cells
from gpflow_cox.domains.measure import Measure, as_measure
from gpflow_cox.domains.moments import FourierBasis, PiecewiseLagrangeBasis
from tests.reference import HOLED, assert_close, trapezoid_rule

EDGES = [np.array([-1, 1.5, 3, 7, 10]), np.array([0, 2, 6.5, 12])]
VALUES = np.arange(12.0).reshape(4, 3)
RASTER = gc.Raster(VALUES, EDGES)


def pieces():
    for (i, j), value in np.ndenumerate(VALUES):
        cell = shapely.box(EDGES[0][i], EDGES[1][j], EDGES[0][i + 1], EDGES[1][j + 1])
        if (piece := HOLED.geometry.intersection(cell)).area:
            yield value, piece


def test_the_transform_of_a_polygon_is_the_sum_of_sincs_over_its_edges():
    """At 200 cycles, where a long edge spans hundreds of radians."""
    bases = [FourierBasis(-1.0, 12.0, 200), FourierBasis(-2.0, 13.0, 150)]
    weights, (x, y) = Measure(HOLED).weights(bases), (basis.nodes for basis in bases)
    for cycles in [(1, 0), (3, -2), (57, 1), (200, 150), (199, -150)]:
        k = 2 * np.pi * np.divide(cycles, [12, 13])
        expected = 0
        for ring in HOLED.rings():
            step, middle = np.diff(ring, axis=0), (ring[1:] + ring[:-1]) / 2
            expected += step[:, 1] @ (np.exp(1j * middle @ k) * np.sinc(step @ k / 2 / np.pi))
        actual = np.exp(1j * k[0] * x) @ weights @ np.exp(1j * k[1] * y)
        assert abs(actual - expected / (1j * k[0])) < 1e-12 * HOLED.volume


@pytest.mark.parametrize(
    ("bases", "function"),
    [
        (
            [FourierBasis(-1.0, 4 * np.pi, 4)] * 2,
            lambda x, y: np.cos(2 * x - 1.5 * y + 1) + np.sin(y),
        ),
        (
            [PiecewiseLagrangeBasis(np.linspace(0, 10, 4), 4)] * 2,
            lambda x, y: x**3 * y**3 - 40 * x * y**2,
        ),
    ],
)
def test_a_rule_with_exposure_is_exact_on_what_its_bases_span(bases, function):
    weights = Measure(HOLED, RASTER).weights(bases)
    rules = [(value, *trapezoid_rule(piece)) for value, piece in pieces()]
    expected = sum(value * w @ function(*X.T) for value, X, w in rules)
    actual = np.sum(weights * function(bases[0].nodes[:, None], bases[1].nodes))
    assert actual == pytest.approx(expected, rel=1e-11)


def test_cells_have_the_areas_that_shapely_finds():
    cells = Cells(Measure(HOLED, RASTER), [7, 9])
    half = np.array([10 / 7, 10 / 9]) / 2
    boxes = shapely.box(*(cells.centres - half).T, *(cells.centres + half).T)
    expected = sum(value * shapely.area(piece.intersection(boxes)) for value, piece in pieces())
    assert_close(cells.masses, expected, 1e-12)
    assert cells.masses.sum() == pytest.approx(cells.measure.mass)


def test_an_event_at_a_corner_is_counted_in_a_cell_that_has_area():
    triangle = gc.Polygon([(0, 0), (2, 0), (0, 2)])
    assert Cells(Measure(triangle), [2, 2]).count(np.array([[1.0, 1.0], [2.0, 0.0]])).sum() == 2


def test_a_raster_along_other_axes_and_in_another_order():
    values = np.array([[1.0, 2.0], [3.0, 5.0], [0.0, 1.0]])  # time by the sites' y
    raster = gc.Raster(values, [[0, 1, 3, 6], [0, 4, 9]], axes=[2, 1])
    measure = Measure(gc.Sites([[0, 1], [1, 2], [0, 8]]) * gc.Box(0.5, 4), raster)
    assert measure.mass == pytest.approx([0.5, 2, 1] @ values @ [2, 1])
    assert raster([[0, 8, 2.0], [1, 2, 0.5]]).tolist() == [[5.0], [1.0]]


def test_missing_values_are_fine_outside_the_window_alone():
    values = np.ones((10, 10))
    values[5:, 4:] = np.nan
    assert as_measure(HOLED, values).mass == pytest.approx(HOLED.volume)
    values[6, 3] = np.nan
    with pytest.raises(ValueError, match=r"`exposure`.* nan in the cell \[\[6.0, 7.0\], \[3.0, 4"):
        as_measure(HOLED, values)


@pytest.mark.parametrize(
    ("exposure", "error", "message"),
    [
        (-1.0, ValueError, "at least 0"),
        (0, ValueError, "0 all over"),
        (np.ones(5), ValueError, "an axis for each"),
        (lambda X: X, TypeError, "not a function"),
        (gc.Raster([[1]], gc.Box([0, 0], [10, 9])), ValueError, "axis 1, which does not cover"),
        (gc.Raster([1], [0, 1], axes=[2]), ValueError, "only 2"),
    ],
)
def test_bad_exposure_is_refused(exposure, error, message):
    with pytest.raises(error, match=f"`exposure`.*{message}"):
        as_measure(HOLED, exposure)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": VALUES.T, "cells": EDGES}, "transposing"),
        ({"values": VALUES, "cells": gc.Box(0, 1)}, "a Box with 2 axes"),
        ({"values": [1, 2], "cells": [2, 1, 0]}, "increasing"),
        ({"values": VALUES, "cells": EDGES, "axes": [1, 1]}, "`axes`"),
        ({"values": [], "cells": [0]}, "`values`"),
    ],
)
def test_a_bad_raster_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        gc.Raster(**arguments)


def test_an_event_needs_exposure_on_one_side():
    measure = as_measure(gc.Box(0, 3), np.array([True, False, True]))
    assert len(measure.as_events([1.0, 2.0])) == 2
    with pytest.raises(ValueError, match=r"`events` lie where `exposure` is 0, such as row 1"):
        measure.as_events([0.5, 1.5])


@pytest.mark.parametrize("locations", [[0, 10, 1], [[0, 4], [10, 4], [1, 0]]])
def test_an_array_gives_each_site_its_own_exposure(locations):
    sites, effort = gc.Sites(locations), np.array([[1.0, 2.0, 3.0], [0.0, 5.0, 7.0]])
    assert as_measure(sites, effort[0]).exposure_at(sites.locations).tolist() == [1, 2, 3]
    measure = as_measure(gc.Box(0, 2) * sites, effort)
    assert measure.exposure_at(np.c_[np.full(3, 1.5), sites.locations]).tolist() == [0, 5, 7]
    assert measure.mass == pytest.approx(18)
    assert as_measure(sites * gc.Box(0, 2), [[1, 4]]).mass == pytest.approx(15)
    with pytest.raises(ValueError, match=r"`exposure` has shape \[2\], but needs \[3\]"):
        as_measure(sites, [1, 2])


def test_a_long_raster_on_a_fine_grid_and_a_tiny_cell():
    hourly = np.random.default_rng(0).random(3000)
    cells = Cells(as_measure(gc.Box(0, 3000), hourly), [6000])
    assert_close(cells.masses, np.repeat(hourly, 2) / 2, 1e-10)
    moment = gc.Raster([0, 5], [0, 1e9, 1e9 + 0.125])
    assert as_measure(gc.Box(0, 1e9 + 0.125), moment).mass == pytest.approx(0.625)
