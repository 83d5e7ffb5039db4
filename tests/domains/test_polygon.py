import copy
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import shapely

import gpflow_cox as gc
from tests.reference import HOLED, RING

SHAPE = HOLED.geometry
FEATURE = {"type": "Feature", "properties": {}, "geometry": SHAPE.__geo_interface__}
LEFT, RIGHT = (SHAPE.intersection(shapely.box(x, 0, x + 5, 10)) for x in (0, 5))


class Layer:
    __geo_interface__ = property(lambda _: {"type": "FeatureCollection", "features": [FEATURE]})


@pytest.mark.parametrize(
    "geometry",
    [
        SHAPE,
        shapely.reverse(SHAPE),
        shapely.force_3d(SHAPE, 7),
        SHAPE.wkt,
        "\ufeff " + json.dumps(FEATURE),
        SHAPE.__geo_interface__,
        Layer(),
        HOLED,
        [LEFT, RIGHT],
        np.array([LEFT, RIGHT]),
        pd.Series([LEFT.wkt, RIGHT.wkt]),
        shapely.MultiPolygon([LEFT, RIGHT]),
        shapely.GeometryCollection([SHAPE, shapely.Point(50, 50)]),
    ],
)
def test_every_form_gives_the_same_window(geometry):
    window = gc.Polygon(geometry)
    assert window.volume == pytest.approx(56.5 - 1)
    assert window.bounds == gc.Box([0, 0], [10, 10])
    assert window.geometry.symmetric_difference(SHAPE).area < 1e-12
    # The shoelace formula is positive only if the region is on the left of every ring.
    assert sum(np.cross(r[:-1], r[1:]).sum() for r in window.rings()) / 2 == pytest.approx(55.5)


@pytest.mark.parametrize("vertices", [RING, RING[::-1], [*RING, RING[0]], pd.DataFrame(RING)])
def test_vertices_open_or_closed_in_either_direction(vertices):
    assert gc.Polygon(vertices) == gc.Polygon(shapely.Polygon(RING)) != HOLED


def test_it_holds_its_boundary_and_not_its_holes():
    X = [[0, 0], [5, 0], [2, 2], [1.8, 1.5], [8, 8], [3, 3]]
    assert HOLED.contains(X).tolist() == [True, True, True, False, False, True]
    assert HOLED.contains([]).shape == (0,)


def test_it_is_a_value():
    for twin in (copy.deepcopy(HOLED), pickle.loads(pickle.dumps(HOLED))):
        assert twin == HOLED and hash(twin) == hash(HOLED)


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        ([(0, 0), (4, 2), (4, 0), (0, 2)], r"crosses.*at \(2, 1\).*make_valid"),
        (shapely.Polygon(RING, [[(20, 20), (21, 20), (21, 21)]]), r"hole lies outside.*\(20, 20\)"),
        ([(0, 0), (1, 1), (0, 0)], "fewer than 3"),
        ([(0, 0), (1, np.nan), (1, 0)], "NaN.*row 1"),
        (np.zeros((4, 5)), r"shape \[N, 2\]"),
        (shapely.LineString(RING), "no area: it holds LineString"),
        ("POLYGON EMPTY", "no area"),
        ("window.geojson", "neither WKT nor GeoJSON.*names a file"),
        ({"type": "Polygon"}, "not valid GeoJSON"),
    ],
)
def test_bad_geometry_is_refused_with_the_reason(geometry, message):
    with pytest.raises(ValueError, match=f"`geometry`.*{message}"):
        gc.Polygon(geometry)


def test_several_lists_of_vertices_and_heights():
    parts = [[(0, 0, 9), (4, 0, 9), (0, 4, 9)], [(5, 5), (6, 5), (6, 6), (5, 6)]]
    assert gc.Polygon(parts).volume == 9


def test_points_snapped_to_a_slanting_coast_are_inside():
    coast = gc.Polygon(100 * np.array(RING) + [5.8e5, 6.7e6])
    shares = np.linspace(0, 1, 200)
    snapped = shapely.line_interpolate_point(coast.geometry.exterior, shares, normalized=True)
    assert coast.contains(shapely.get_coordinates(snapped)).all()
    assert not coast.contains([[5.8e5 + 700, 6.7e6 + 350.001]]).any()


@pytest.mark.parametrize(
    ("vertices", "area"),
    [
        # Two pixels that meet at a corner, a ring that closes round a hole, and a spike.
        ([(0, 0), (1, 0), (1, 1), (2, 1), (2, 2), (1, 2), (1, 1), (0, 1)], 2),
        ([(0, 0), (3, 0), (3, 2), (2, 2), (2, 1), (1, 1), (1, 2), (2, 2), (2, 3), (0, 3)], 7),
        ([(0, 0), (2, 0), (2, 1), (5, 1), (2, 1), (2, 2), (0, 2)], 4),
    ],
)
def test_a_boundary_that_only_touches_itself_is_repaired(vertices, area):
    assert not shapely.Polygon(vertices).is_valid
    polygon = gc.Polygon(vertices)
    assert polygon.geometry.is_valid and polygon.volume == area
