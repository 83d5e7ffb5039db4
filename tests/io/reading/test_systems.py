"""Coordinate systems, windows in any of them, maps of the world, and rasters."""

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely

import gpflow_cox as gc
from gpflow_cox.domains.measure import Measure

RNG = np.random.default_rng(0)
# A town in UTM zone 29 north, within a square of 10 km.
UTM = "EPSG:32629"
METRES = RNG.uniform([530_500, 4_550_500], [539_500, 4_559_500], (80, 2))
SQUARE = shapely.box(530_000, 4_550_000, 540_000, 4_560_000)
GEOD = pyproj.Geod(ellps="WGS84")


def moved(points, source, target):
    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True)
    return np.column_stack(transformer.transform(*points.T))


DEGREES = moved(METRES, UTM, 4326)


def frame(points, crs):
    return geopandas.GeoDataFrame(geometry=shapely.points(points), crs=crs)


def in_degrees(points):
    return pd.DataFrame(points, columns=["lon", "lat"])


def area_on_earth(west, south, east, north):
    box = shapely.segmentize(shapely.box(west, south, east, north), 0.1)
    halves = [box & shapely.box(low, -90, low + 90, 90) for low in range(-180, 360, 90)]
    return sum(abs(GEOD.geometry_area_perimeter(half)[0]) for half in halves if half.area) / 1e6


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_projected_system_keeps_its_numbers_and_names_their_unit():
    from_file = gc.read_events(frame(METRES, UTM))
    from_argument = gc.read_events(pd.DataFrame(METRES, columns=["x", "y"]), crs=32629)
    for table in (from_file, from_argument):
        np.testing.assert_array_equal(table.events, METRES)
        assert table.domain.crs.to_epsg() == 32629 and table.domain.axes[1].unit == "m"
        assert "UTM zone 29N" in str(table)
    feet = gc.read_events(frame(moved(DEGREES - [65.3, 0.4], 4326, 2263), 2263))
    assert feet.domain.axes[0].unit == "ft"


@pytest.mark.parametrize("crs", [UTM, "EPSG:4326", "EPSG:3857", "EPSG:4230"])
def test_any_system_projects_to_true_distances(crs):
    table = gc.read_events(frame(moved(METRES, UTM, crs), crs), project=True)
    *_, metres = GEOD.inv(*DEGREES[:-1].T, *DEGREES[1:].T)
    np.testing.assert_allclose(np.hypot(*np.diff(table.events, axis=0).T), metres / 1000, 1e-3)
    np.testing.assert_allclose(moved(table.events, table.domain.crs, 4326), DEGREES, atol=1e-4)


def test_a_system_that_misstates_areas_or_does_not_fit_is_pointed_out():
    # That is 1 / cos²(41.15°).
    with pytest.warns(gc.DataWarning, match=r"1\.7[67] times their size.*`project=True`"):
        gc.read_events(frame(moved(METRES, UTM, 3857), 3857))
    with pytest.raises(ValueError, match=r"not in WGS 84.*`crs`"):
        gc.read_events(pd.DataFrame(METRES, columns=["x", "y"]), crs="EPSG:4326")
    with pytest.raises(ValueError, match="`crs` must name a coordinate system"):
        gc.read_events(in_degrees(DEGREES), crs="EPSG:0")
    assert gc.read_events(in_degrees(DEGREES), crs="none").domain.crs is None
    assert gc.read_events(in_degrees(DEGREES), ["lat", "lon"]).domain.crs is None


@pytest.mark.parametrize("events_crs", [UTM, "EPSG:4326"])
@pytest.mark.parametrize("name", ["window.gpkg", "window.shp", "window.geojson"])
def test_a_window_is_moved_to_the_events(events_crs, name):
    elsewhere = shapely.affinity.translate(SQUARE, 50_000)
    areas = geopandas.GeoDataFrame(
        {"town": ["Porto", "Other"]}, geometry=[SQUARE, elsewhere], crs=UTM
    )
    areas.segmentize(500).to_crs(3763).to_frame("geometry").join(areas.town).to_file(name)
    events = frame(moved(METRES, UTM, events_crs), events_crs)
    table = gc.read_events(events, window=name, window_where={"town": "Porto"}, project=True)
    # UTM's scale there is 0.9996.
    assert len(table) == 80 and table.domain.volume == pytest.approx(100 / 0.9996**2, rel=1e-4)
    both = gc.read_events(events, window=areas.geometry, project=True)
    assert both.domain.volume == pytest.approx(200, rel=1e-3)


def test_events_without_a_system_take_that_of_their_window():
    window = geopandas.GeoSeries([SQUARE], crs=UTM)
    table = gc.read_events(pd.DataFrame(METRES, columns=["x", "y"]), window=window)
    assert table.domain.crs.to_epsg() == 32629 and table.domain.volume == 1e8


def test_further_events_are_moved_to_the_axes_of_the_first():
    first = gc.read_events(frame(METRES, UTM))
    again = gc.read_events(frame(DEGREES, 4326), axes=first.domain.axes)
    np.testing.assert_allclose(again.events, METRES, atol=1e-3)
    in_km = gc.read_events(frame(METRES, UTM), project=True)
    again = gc.read_events(frame(DEGREES, 4326), axes=in_km.domain.axes, window=in_km.domain)
    np.testing.assert_allclose(again.events, in_km.events, atol=1e-6)
    assert again.domain == in_km.domain


def test_events_and_windows_across_the_180th_meridian():
    unwrapped = RNG.uniform([176, -12], [183, -9], (60, 2))
    events = in_degrees(np.c_[(unwrapped[:, 0] + 180) % 360 - 180, unwrapped[:, 1]])
    with pytest.warns(gc.DataWarning, match="180th meridian.*`project=True`"):
        assert gc.read_events(events).domain.bounds.extent[0] <= 360
    box = [176, -12, -177, -9]
    table = gc.read_events(events, window=box)
    np.testing.assert_allclose(table.events, unwrapped)
    assert table.domain.volume == 21
    projected = gc.read_events(events, window=box, project=True)
    assert projected.domain.volume == pytest.approx(area_on_earth(176, -12, 183, -9), rel=1e-4)
    with pytest.raises(ValueError, match="inverted"):
        gc.read_events(pd.DataFrame(METRES), ["0", "1"], window=box)


def test_a_pattern_round_the_earth_gets_a_map_of_the_world():
    degrees = RNG.uniform([-180, -70], [180, 70], (300, 2))
    table = gc.read_events(in_degrees(degrees), project=True)
    projection = table.domain.axes[0].projection
    assert projection.world and table.domain.contains(table.events).all()
    np.testing.assert_allclose(projection.to_degrees(table.events), degrees, atol=1e-5)
    belt = area_on_earth(-180, degrees[:, 1].min(), 180, degrees[:, 1].max())
    assert table.domain.volume == pytest.approx(belt, rel=0.02)

    with pytest.warns(gc.DataWarning, match="outside the window"):
        part = gc.read_events(
            in_degrees(degrees), project=True, window=[-150, -50, 150, 50], drop=True
        )
    is_inside = np.all(np.abs(degrees) < [150, 50], axis=1)
    assert part.rows.tolist() == (np.flatnonzero(is_inside) + 1).tolist()
    assert part.domain.volume == pytest.approx(area_on_earth(-150, -50, 150, 50), rel=1e-3)
    with pytest.raises(ValueError, match="too far round the earth"):
        gc.read_events(
            in_degrees(degrees), project=gc.LocalProjection(0, 0), window=[-180, -80, 180, 80]
        )


def test_the_edge_of_a_world_map_avoids_the_events():
    pacific = RNG.uniform([60, -50], [300, 60], (200, 2))
    pacific[:, 0] = (pacific[:, 0] + 180) % 360 - 180
    projection = gc.read_events(in_degrees(pacific), project=True).domain.axes[0].projection
    assert abs(projection.longitude) == pytest.approx(180, abs=5)


def test_many_placeholders_are_named_and_then_dropped():
    events = in_degrees(np.r_[np.zeros((100, 2)), DEGREES])
    with pytest.warns(gc.DataWarning, match="100 lie far.*rows 1, 2, 3.*`drop=True`"):
        assert len(gc.read_events(events, project=True)) == 180
    with pytest.warns(gc.DataWarning, match="Left out: 100"):
        table = gc.read_events(events, project=True, drop=True)
    assert len(table) == 80 and table.domain.volume < 100


def write_raster(name, values, nodata=None):
    """Write values [Y, X], with north at the top, over the square."""
    size = 10_000 / len(values)
    placement = rasterio.Affine(size, 0, 530_000, 0, -size, 4_560_000)
    shape = {"width": len(values), "height": len(values), "count": 1, "dtype": "float64"}
    with rasterio.open(name, "w", crs=UTM, transform=placement, nodata=nodata, **shape) as file:
        file.write(values, 1)


def test_nodata_leaves_the_window_with_its_events():
    height = np.add.outer(np.zeros(10), np.arange(10.0))
    height[:3, :4] = -9999
    write_raster("height.tif", height, nodata=-9999)
    is_lost = (METRES[:, 0] < 534_000) & (METRES[:, 1] > 4_557_000)
    options = {"window": SQUARE, "covariates": {"height": "height.tif"}}
    with pytest.raises(ValueError, match=f"{is_lost.sum()} lie where a raster has no data"):
        gc.read_events(frame(METRES, UTM), **options)
    with pytest.warns(gc.DataWarning) as caught:
        table = gc.read_events(frame(METRES, UTM), drop=True, **options)
    assert "no data for 12.0% of the window" in " ".join(str(item.message) for item in caught)
    assert table.domain.volume == pytest.approx(88e6)
    assert table.outside_rows.tolist() == (np.flatnonzero(is_lost) + 1).tolist()
    expected = (METRES[~is_lost, 0] - 530_000) // 1000
    np.testing.assert_array_equal(table.covariates["height"](table.events)[:, 0], expected)


def test_a_population_keeps_its_total_on_another_map_and_joins_a_cycle():
    people = RNG.uniform(1, 100, (20, 20))
    write_raster("people.tif", people)
    events = frame(DEGREES, 4326)
    events["when"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.uniform(0, 1.5, 80), "D")
    table = gc.read_events(
        events,
        time="when",
        cycle="day",
        span=["2024-01-01", "2024-01-02 12:00"],
        window=geopandas.GeoSeries([SQUARE], crs=UTM),
        project=True,
        population="people.tif",
    )
    person_hours = table.num_observations * Measure(table.domain, table.exposure).mass
    assert person_hours == pytest.approx(36 * people.sum(), rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exposure": "absent.tif"}, "`exposure` names absent.tif"),
        ({"exposure": "minus.tif"}, "cannot be negative.*nodata"),
        ({"exposure": "minus.tif", "population": "minus.tif"}, "only one"),
        ({"window": [0, 0, 1, 1], "window_where": {"a": 1}}, "need a file of polygons"),
    ],
)
def test_mistakes_name_their_argument(options, message):
    write_raster("minus.tif", -np.ones((4, 4)))
    with pytest.raises((ValueError, OSError), match=message):
        gc.read_events(frame(METRES, UTM), **options)


def test_times_alone_say_how_to_add_the_map():
    events = in_degrees(DEGREES).assign(day=pd.date_range("2024-01-01", periods=80))
    table = gc.read_events(events, time="day")
    assert table.domain.dim == 1 and table.notes[0].endswith('add `columns=["lon", "lat"]`.')
