"""Polygons from files and frames, the choice among them, and writing them as GeoJSON."""

import gzip
import json
import struct
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio.raw
import pyproj
import pytest
import shapely

from gpflow_cox.domains import LocalProjection
from gpflow_cox.io.gis.geojson import to_geojson
from gpflow_cox.io.gis.polygons import read_polygons

HOLED = shapely.box(0, 0, 4, 4).difference(shapely.box(1, 1, 2, 2))
ISLANDS = shapely.MultiPolygon([shapely.box(5, 0, 6, 1), shapely.box(7, 0, 8, 2)])
WARDS = gpd.GeoDataFrame(
    {"Name": ["Hulme", "Moss Side", "Ardwick"], "code": [1, 2, 2]},
    geometry=[HOLED, ISLANDS, shapely.box(0, 5, 1, 6)],
    crs="EPSG:27700",
)


def write_zipped_csv(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("other.csv", "a,b\n1,2\n")
        archive.writestr("wards.csv", WARDS.to_wkt().to_csv(index=False))


WRITERS = {
    "a.shp": WARDS.to_file,
    "a.gpkg": WARDS.to_file,
    "a.geojson": WARDS.to_file,
    "a.parquet": WARDS.to_parquet,
    "arrow.parquet": lambda path: WARDS.to_parquet(path, geometry_encoding="geoarrow"),
    "wkt.parquet": WARDS.to_wkt().to_parquet,
    "wkt.csv": lambda path: WARDS.to_wkt().to_csv(path, index=False),
    "wkt.csv.gz": lambda path: WARDS.to_wkt().to_csv(path, index=False, sep=";", encoding="utf-16"),
    "wkt.xlsx": lambda path: WARDS.to_wkt().to_excel(path, index=False),
    "wkt.zip": write_zipped_csv,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format(tmp_path, name):
    WRITERS[name](tmp_path / name)
    polygons = read_polygons(str(tmp_path / name), "window")
    assert shapely.equals(polygons.shapes, WARDS.geometry.to_numpy()).all()
    assert list(polygons.attributes) == ["Name", "code"]
    assert polygons.attributes["Name"].tolist() == WARDS["Name"].tolist()
    assert polygons.crs == (None if "wkt" in name else "EPSG:27700")
    assert not polygons.may_be_degrees
    chosen = read_polygons(tmp_path / name, "window", where={"code": 2.0})
    assert shapely.area(chosen.shapes).tolist() == [3, 1]


@pytest.mark.parametrize(
    ("text", "areas", "crs"),
    [
        ("\ufeff polygon z ((0 0 1, 2 0 1,\n 0 2 1, 0 0 1))\n", [2], None),
        (f"SRID=3857;{HOLED}\nSRID=3857;{ISLANDS}", [15, 3], "EPSG:3857"),
        (f"WKT\n{HOLED}\n", [15], None),
        (f'"{HOLED}"\n"{ISLANDS}"\n', [15, 3], None),
        (f"a\t{HOLED}\nb\t{ISLANDS}\n", [15, 3], None),
        (f'Wards, 2024\n\nname,shape\na,"{HOLED}"\n', [15], None),
        (shapely.to_geojson(ISLANDS), [3], None),
        (json.dumps({"geometry": HOLED.__geo_interface__}), [15], None),
        (shapely.to_geojson(shapely.GeometryCollection([HOLED, shapely.Point(0, 0)])), [15], None),
    ],
    ids=range(9),
)
def test_shapes_in_text(tmp_path, text, areas, crs):
    for content in (text.encode(), gzip.compress(text.encode())):
        (tmp_path / "a").write_bytes(content)
        polygons = read_polygons(tmp_path / "a", "window")
        assert shapely.area(polygons.shapes).tolist() == areas
        assert not shapely.has_z(polygons.shapes).any()
        assert (polygons.crs, polygons.may_be_degrees) == (crs, text.startswith("{"))


def test_shapes_are_not_repaired_and_what_is_left_out_is_said():
    bow_tie = shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])
    polygons = read_polygons(gpd.GeoSeries([None, bow_tie, shapely.Point(0, 0)]), "window")
    assert polygons.shapes.tolist() == [bow_tie]
    assert polygons.attributes.index.tolist() == [2]
    assert "no polygons: 2, of which the first is number 1" in polygons.cautions[0]


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ({"Name": "Hulme"}, [1]),
        ({"name": ["moss side ", "Hulme"]}, [1, 2]),
        ({"code": "2", "Name": ("Hulme", "Ardwick")}, [3]),
        ({}, [1, 2, 3]),
    ],
)
def test_where(where, rows):
    assert read_polygons(WARDS, "districts", where=where).attributes.index.tolist() == rows


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"Nane": "Hulme"}, "`districts_where` names the column 'Nane'.*Did you mean 'Name'"),
        ({"Name": ["Hulme", "Moss"]}, "asks for 'Moss'.*Did you mean 'Moss Side'"),
        ({"code": 9}, "It has '1', '2'"),
        ({"code": 1, "Name": "Ardwick"}, "meets all of `districts_where`"),
        ("Name=Hulme", "must map a column"),
    ],
)
def test_bad_where(where, message):
    with pytest.raises((ValueError, TypeError), match=message):
        read_polygons(WARDS, "districts", where=where)


def test_the_layer_with_polygons_is_chosen(tmp_path):
    path = tmp_path / "a.gpkg"
    WARDS.set_geometry(WARDS.centroid).to_file(path, layer="centres")
    WARDS.to_file(path, layer="wards")
    WARDS[:1].to_file(path, layer="city")
    polygons = read_polygons(path, "window")
    assert len(polygons.shapes) == 3
    assert '`window_layer="city"`' in polygons.cautions[0]
    assert len(read_polygons(path, "window", layer="city").shapes) == 1
    with pytest.raises(ValueError, match="`window` needs polygons"):
        read_polygons(path, "window", layer="centres")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs polygons"),
        ("x,y\n1,2\n", "needs polygons"),
        ("POLYGON ((0 0, 1", "not valid WKT"),
        ('{"type": "Polygon", "coordinates": [[1]]}', "not GeoJSON of polygons"),
        ('{"features": []}', "needs polygons"),
    ],
)
def test_files_without_polygons(tmp_path, text, message):
    (tmp_path / "a").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_polygons(tmp_path / "a", "window")


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:27700", LocalProjection(3, 50).crs.to_wkt()])
def test_gdal_reads_back_what_is_written(tmp_path, crs):
    properties = pd.DataFrame(
        {
            "name": ['</script>"é', None],
            "count": pd.array([3, None], "Int64"),
            "mean": [np.float32(0.5), np.inf],
            "day": pd.to_datetime(["2024-03-01", None]),
        }
    )
    content = to_geojson([HOLED, ISLANDS.reverse()], properties, crs)
    document = json.loads(content)
    assert ("crs" in document) == (crs != "EPSG:4326")
    first, second = (feature["properties"] for feature in document["features"])
    assert list(first.values()) == ['</script>"é', 3, 0.5, "2024-03-01T00:00:00"]
    assert list(second.values()) == [None] * 4
    (tmp_path / "a.geojson").write_bytes(content)
    frame = gpd.read_file(tmp_path / "a.geojson")
    assert frame.crs.equals(pyproj.CRS(crs), ignore_axis_order=True)
    assert shapely.equals(frame.geometry.to_numpy(), [HOLED, ISLANDS]).all()
    assert all(part.exterior.is_ccw for part in shapely.get_parts(frame.geometry))
    assert not frame.geometry[0].interiors[0].is_ccw


def test_arcs_become_straight_pieces(tmp_path):
    # In WKB, this is a CurvePolygon whose one ring is a CircularString: a circle of radius 1.
    circle = struct.pack("<BII BII 10d", 1, 10, 1, 1, 8, 5, 1, 0, 0, 1, -1, 0, 0, -1, 1, 0)
    shapes = np.array([HOLED.wkb, circle], object)
    path = str(tmp_path / "a.gpkg")
    pyogrio.raw.write(path, shapes, [], [], geometry_type="Unknown", crs="EPSG:27700")
    areas = shapely.area(read_polygons(path, "window").shapes)
    np.testing.assert_allclose(areas, [15, np.pi], rtol=2e-3)
