"""Finding the coordinates: by geometry, by name, in one cell, and in files without a header."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely

import gpflow_cox as gc
from gpflow_cox.io.reading.coordinate import Formats
from gpflow_cox.io.reading.rows import read_rows

RNG = np.random.default_rng(0)
PORTO = RNG.normal([-8.61, 41.15], 0.02, (30, 2)).round(5)
TOKYO = RNG.normal([139.7, 35.7], 0.02, (30, 2)).round(5)
METRES = RNG.normal([430_000, 434_000], 900, (30, 2)).round(1)
PLANE = RNG.uniform(0, 10, (30, 2)).round(5)
DEGREES = ["°E", "°N"]


@pytest.fixture
def read(tmp_path):
    def read(content, columns=None, time=None, axes=None, type_column=None, **formats):
        if isinstance(content, str):
            (tmp_path / "events").write_text(content, encoding="utf-8")
            content = tmp_path / "events"
        return read_rows(content, columns, time, Formats(**formats), axes, type_column)

    return read


def table(header, row, *all_points):
    lines = [row.format(*values) for values in np.hstack(all_points).tolist()]
    return "\n".join(filter(None, [header, *lines])) + "\n"


def geojson(points, crs=None, **properties):
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": point},
            "properties": {name: values[index] for name, values in properties.items()},
        }
        for index, point in enumerate(points.tolist())
    ]
    stated = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    return json.dumps({"type": "FeatureCollection", "features": features} | stated)


def units(rows):
    return [axis.unit for axis in rows.axes]


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ("decimalLongitude", "decimalLatitude"),
        ("LONG", "LAT"),
        ("lng", "Latitude"),
        ("Lon_WGS84", "Lat_WGS84"),
        ("LONGITUDE83", "LATITUDE83"),
        ("longitud", "latitud"),
        ("Längengrad", "Breitengrad"),
        ("经度", "纬度"),
        ("Longitude (deg E)", "Latitude (deg N)"),
        ("gps.lon", "gps.lat"),
        ("slon", "slat"),
        ("Start_Lng", "Start_Lat"),
        ("LONGITUDE_X", "LATITUDE_Y"),
    ],
)
def test_degrees_are_found_by_name_in_either_order(read, x, y):
    rows = read(table(f"A title\nmax,{y},may,{x},plate", "1,{1},2,{0},3", PORTO))
    np.testing.assert_array_equal(rows.points, PORTO)
    assert units(rows) == DEGREES and rows.are_columns_found and not rows.cautions
    assert rows.notes == (f"The coordinates are the columns {x!r} and {y!r}.",)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ("X", "Y"),
        ("POINT_X", "POINT_Y"),
        ("xcoord", "ycoord"),
        ("X Coordinate (State Plane)", "Y Coordinate (State Plane)"),
        ("Location_Easting_OSGR", "Location_Northing_OSGR"),
        ("UTM_E", "UTM_N"),
        ("shot_x", "shot_y"),
    ],
)
def test_other_coordinates_are_found_by_name(read, x, y):
    rows = read(table(f"{y};kind;{x}", "{1};a;{0}", METRES).replace(".", ","), type_column="kind")
    np.testing.assert_array_equal(rows.points, METRES)
    assert not set(units(rows)) & set(DEGREES) and not rows.cautions


@pytest.mark.parametrize(
    "header",
    [
        "X,Y,lon,lat",
        "easting,northing,lon,lat",
        "end_lon,end_lat,lon,lat",
        "size_x,size_y,site_lon,site_lat",
        "lon_error,lat_error,site_lon,site_lat",
    ],
)
def test_the_plainest_pair_is_preferred(read, header):
    rows = read(table(header, "{},{},{},{}", PLANE, PORTO))
    np.testing.assert_array_equal(rows.points, PORTO)


def test_an_empty_pair_gives_way_and_two_places_are_asked_about(read):
    np.testing.assert_array_equal(read(table("lon,lat,x,y", ",,{},{}", PLANE)).points, PLANE)
    trips = table("pickup_lon,pickup_lat,dropoff_lon,dropoff_lat", "{},{},{},{}", PORTO, PORTO + 1)
    with pytest.raises(ValueError, match=r'"pickup_lon", "pickup_lat"]` or .*"dropoff_lon", "drop'):
        read(trips)
    rows = read(trips, ["dropoff_lon", "dropoff_lat"])
    assert units(rows) == DEGREES and not rows.are_columns_found and not rows.notes


def test_swapped_titles_are_mended_only_if_the_user_did_not_name_them(read):
    text = table("lon,lat", "{1},{0}", TOKYO)
    rows = read(text)
    np.testing.assert_array_equal(rows.points, TOKYO)
    assert units(rows) == DEGREES and "swapped" in rows.cautions[0]
    np.testing.assert_array_equal(read(text, axes=rows.axes).points, TOKYO)
    np.testing.assert_array_equal(read(text, ["lon", "lat"]).points, TOKYO[:, ::-1])


def test_only_values_that_look_like_degrees_are_taken_for_them(read):
    for points in (PORTO, TOKYO, np.r_[PORTO, np.zeros((5, 2))]):
        rows = read(table("X,Y", "{},{}", points))
        assert units(rows) == DEGREES and "`crs`" in rows.cautions[0]
    for points in (PLANE, PLANE - 5, PLANE + 20, -PLANE, PORTO.round(2), METRES):
        assert units(read(table("X,Y", "{},{}", points))) == ["", ""]
    assert units(read(table("X,Y", "{},{}", PORTO), ["X", "Y"])) == ["", ""]
    assert units(read(table("X (m),Y (m)", "{},{}", PORTO))) == ["m", "m"]
    assert units(read(Path(gc.__file__).parent / "datasets/data/snow_cholera.csv")) == ["", ""]


def test_time_alone_gives_one_axis_unless_there_is_a_geometry(read):
    assert len(read(table("lon,lat,t", "{},{},2024-01-02", PORTO), time="t").axes) == 1
    assert len(read(geojson(PORTO, t=["2024-01-02"] * 30), time="t").axes) == 3
    with pytest.raises(ValueError, match="`cycle` needs dates"):
        read(table("x,y", "{},{}", PLANE), cycle="day")


@pytest.mark.parametrize(
    ("title", "cell", "points", "doubt"),
    [
        ("geometry", "POINT ({} {})", PORTO, "`crs`"),
        ("Lat/Long", "Point Z({} {} 5)", PORTO, None),
        ("geom", "SRID=4326;POINT({} {})", PORTO, None),
        ("geometry", '"c({}, {})"', PORTO, "`crs`"),
        ("shape", '"{{""type"": ""Point"", ""coordinates"": [{}, {}]}}"', PORTO, None),
        ("place", "\"{{'latitude': '{1}', 'longitude': '{0}'}}\"", PORTO, None),
        ("place", '"({1}, {0})"', PORTO, "(latitude, longitude)"),
        ("place", '"12 High St\nPorto\n({1}, {0})"', PORTO, "(latitude, longitude)"),
        ("place", "{1} {0}", PORTO, "(latitude, longitude)"),
        ("place", "{} {}", TOKYO, None),
        ("lon_lat", '"{},{}"', PORTO, None),
        ("LatLng", '"[{1}, {0}]"', PORTO, None),
    ],
)
def test_points_in_one_cell(read, title, cell, points, doubt):
    text = table(f"id,{title}", f"7,{cell}", points) + "8,\n"
    for columns in (None, title):
        rows = read(text, columns)
        np.testing.assert_array_equal(rows.points, points)
        assert units(rows) == DEGREES and list(rows.missing.index) == [32]
        assert doubt in rows.cautions[0] if doubt else not rows.cautions
    np.testing.assert_array_equal(read(text, axes=rows.axes).points, points)


def test_cells_in_other_systems_and_of_other_shapes(read):
    shapes = shapely.set_srid(shapely.points(METRES), 27700)
    binary = "\n".join(["g", *shapely.to_wkb(shapes, hex=True, include_srid=True)])
    for text in (table("g", "SRID=27700;POINT({} {})", METRES), binary):
        rows = read(text)
        np.testing.assert_array_equal(rows.points, METRES)
        assert rows.crs == "EPSG:27700" and rows.axes[0].name == "easting"
    np.testing.assert_array_equal(read(table("p", "({} {})", METRES)).points, METRES)
    with pytest.raises(ValueError, match="belong in `window`"):
        read('id,wkt\n1,"POLYGON ((0 0, 1 0, 1 1, 0 0))"\n')
    with pytest.raises(ValueError, match=r'\["start"\]` or `columns=\["end"\]'):
        read(table("start,end", "POINT ({} {}),POINT ({} {})", PORTO, TOKYO))


@pytest.mark.parametrize("row", ["{},{}", "theft\t{}\t2024-01-02\t{}", "{};{};x"])
def test_files_without_a_header(read, row):
    text = table("", row, PLANE)
    rows = read(text.replace(".", ",") if ";" in row else text)
    np.testing.assert_array_equal(rows.points, PLANE)
    assert rows.numbers[0] == 1 and "no header" in rows.notes[0] and rows.are_columns_found


def test_a_row_of_data_is_not_taken_for_the_header(read):
    rows = read("1,7.5,5\n2,3,8.25\n3,2,4\n", ["2", "3"])
    np.testing.assert_array_equal(rows.points, [[7.5, 5], [3, 8.25], [2, 4]])
    rows = read("Thefts\n\nNA,NA\n" + table("", "{1},{0}", TOKYO))
    np.testing.assert_array_equal(rows.points, TOKYO)
    assert list(rows.missing.index) == [3] and units(rows) == DEGREES
    wide = table("", "17,2011,{3},MS,{1},{0},3", TOKYO, PLANE)
    with pytest.raises(ValueError, match=r'no header.*suggest `columns=\["6", "5"\]`'):
        read(wide)
    assert units(read(wide, ["6", "5"])) == DEGREES
    flagged = table("", "{},{},X,Y", PLANE)
    np.testing.assert_array_equal(read(flagged).points, PLANE)
    np.testing.assert_array_equal(read(f'1,2,"{"a," * 10**5}",\n{flagged}').points[1:], PLANE)
    axes = read(table("X,Y", "{},{}", PORTO)).axes
    np.testing.assert_array_equal(
        read(table("lon,lat,a", "{},{},Y", PORTO), axes=axes).points, PORTO
    )


def test_a_header_may_be_of_numbers(read):
    text = pd.DataFrame(PLANE).to_csv()
    np.testing.assert_array_equal(read(text, ["0", "1"]).points, PLANE)
    rows = read(text)
    np.testing.assert_array_equal(rows.points, PLANE)
    assert "taken for the header" in rows.cautions[0]
    years = read(table("name,2019,2020", "a,{},{}", PLANE), ["2019", "2020"])
    np.testing.assert_array_equal(years.points, PLANE)


def test_a_geometry_is_named_for_its_system(read):
    cases = [
        (geojson(PLANE), "longitude", "EPSG:4326"),
        (geojson(METRES, "EPSG:27700"), "easting", "EPSG:27700"),
        (geojson(METRES), "x", None),
        (geojson(METRES, "EPSG:4326"), "x", None),
        (pd.Series(shapely.points(PLANE)), "x", None),
        (pd.Series(shapely.points(PORTO)), "longitude", None),
    ]
    for source, name, crs in cases:
        rows = read(source)
        assert (rows.axes[0].name, rows.crs) == (name, crs)
    text = geojson(METRES, "EPSG:27700", x=PLANE[:, 0].tolist())
    rows = read(text, ["x", "lat"])
    np.testing.assert_array_equal(rows.points, np.c_[PLANE[:, 0], METRES[:, 1]])
    assert rows.crs is None


def test_a_frame_keeps_its_types(read):
    times = pd.date_range("2024-03-01 06:00", periods=30, freq="D", tz="Europe/Lisbon")
    frame = pd.DataFrame({"lat": PORTO[:, 1], "lon": PORTO[:, 0].astype(str), "t": times})
    frame["kind"] = [1.0, np.nan] * 15
    rows = read(frame, ["lon", "lat"], "t", type_column="kind")
    np.testing.assert_array_equal(rows.points, np.c_[PORTO, np.arange(30) + 0.25])
    assert list(rows.types[:2]) == ["1", "(blank)"]


def test_further_events_are_found_in_another_format(read):
    degrees = read(geojson(TOKYO)).axes
    for text in (table("LAT,LNG", "{1},{0}", PORTO), table("g", "POINT ({} {})", PORTO)):
        rows = read(text, axes=degrees)
        np.testing.assert_array_equal(rows.points, PORTO)
        assert rows.axes == degrees and not rows.cautions
    reverse = read(table("slat,slon", "{1},{0}", PORTO), ["slat", "slon"]).axes
    np.testing.assert_array_equal(read(geojson(PORTO), axes=reverse).points, PORTO[:, ::-1])

    grid = [gc.Axis(name, "m", crs="EPSG:27700") for name in ("easting", "northing")]
    both = table("lon,lat,POINT_X,POINT_Y", "{},{},{},{}", PORTO, METRES)
    np.testing.assert_array_equal(read(both, axes=grid).points, METRES)
    assert read(table("lon,lat", "{},{}", PORTO), axes=grid).crs == "EPSG:4326"
    with pytest.raises(ValueError, match="another system"):
        read(table("X,Y", "{},{}", METRES), axes=degrees)
    with pytest.raises(ValueError, match="no column 'depth'"):
        read(table("lon,lat", "{},{}", PORTO), axes=[gc.Axis("depth"), gc.Axis("size")])
