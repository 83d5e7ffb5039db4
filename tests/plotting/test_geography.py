import numpy as np
import pyproj
import pytest
import shapely

import gpflow_cox as gc
from gpflow_cox.plotting.geography import describe_place, graticule, outlines

DEGREES = [gc.Axis("longitude", "°E"), gc.Axis("latitude", "°N")]


def projected(projection, reach):
    axes = [gc.Axis(name, "km", projection=projection) for name in ("east", "north")]
    return gc.Box(np.negative(reach), reach).with_axes(axes)


def on_national_grid(lower, upper):
    return gc.Box(lower, upper).with_axes([gc.Axis(name, "m", crs="EPSG:27700") for name in "xy"])


FIJI = projected(gc.LocalProjection(179, -17), [600, 400])
WORLD = projected(gc.LocalProjection(150, 0, world=True), [17243, 8392])
ARCTIC = projected(gc.LocalProjection(20, 85), [3000, 3000])
LEEDS = on_national_grid([425000, 430000], [435000, 438000])
FIJI_IN_DEGREES = gc.Box([174, -21], [186, -13]).with_axes(DEGREES)


def in_degrees(domain, points):
    to_degrees = pyproj.Transformer.from_crs(domain.crs, 4326, always_xy=True)
    return np.array(to_degrees.transform(*points.T))


@pytest.mark.parametrize("domain", [FIJI, WORLD, ARCTIC, LEEDS, FIJI_IN_DEGREES])
def test_each_line_of_a_graticule_lies_where_its_label_says(domain):
    lines = graticule(domain)
    assert 2 <= sum(line.is_meridian for line in lines) <= 7
    assert 2 <= sum(not line.is_meridian for line in lines) <= 7
    for line in lines:
        number, side = line.label.split("°")
        expected = -float(number) if side in ("W", "S") else float(number)
        points = np.concatenate(line.pieces)
        assert domain.contains(points).all()
        longitudes, latitudes = in_degrees(domain, points)
        found = longitudes[np.abs(latitudes) < 89] if line.is_meridian else latitudes
        errors = (found - expected + 180) % 360 - 180
        assert np.abs(errors).max() < 1e-3 * np.ptp(in_degrees(domain, points), axis=1).max()


@pytest.mark.parametrize("domain", [FIJI, FIJI_IN_DEGREES])
def test_lines_continue_across_the_180th_meridian(domain):
    assert {"178°E", "180°", "178°W"} <= {line.label for line in graticule(domain, 8)}
    longitudes, _ = in_degrees(domain, np.concatenate(outlines(domain).coasts)) % 360
    assert longitudes.min() < 178 and longitudes.max() > 180.05


def test_the_world_has_its_coasts_and_no_line_across_it():
    coasts, borders = outlines(WORLD)
    assert max(np.abs(np.diff(line, axis=0)).max() for line in coasts + borders) < 1000
    cape_town, basel = WORLD.axes[0].projection.to_kilometres([[18.4, -33.9], [7.6, 47.6]])
    assert shapely.MultiLineString(coasts).distance(shapely.Point(cape_town)) < 50
    assert shapely.MultiLineString(borders).distance(shapely.Point(basel)) < 50
    assert shapely.MultiLineString(coasts).distance(shapely.Point(basel)) > 200


def test_a_town_has_no_outlines_and_plain_numbers_have_no_geography():
    plain = gc.Box([0, 0], [1000, 1000])
    assert outlines(LEEDS) == outlines(plain) == ([], [])
    assert graticule(plain) == [] and describe_place(plain) == ""


def test_a_place_in_words():
    assert (
        describe_place(FIJI) == "Centred on 17°S, 179°E · Lambert azimuthal equal-area projection"
    )
    assert describe_place(LEEDS).startswith("Centred on 53.80")
    assert describe_place(LEEDS).endswith("°W · OSGB36 / British National Grid (EPSG:27700)")
