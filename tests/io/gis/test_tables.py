"""Points from GIS files, Parquet, workbooks and zips, which other libraries write here."""

import bz2
import datetime
import gzip
import json
import os
import sqlite3
import struct
import subprocess
import sys
import threading
import zipfile

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio.raw
import pytest
import shapely

from gpflow_cox.io import limits
from gpflow_cox.io.gis import frames, gdal, parquet
from gpflow_cox.io.gis.tables import open_source

POINTS = np.array([[400000.25, 300000.5], [400100.0, 300200.0], [400300.5, 300100.75]])
KINDS = ["théft", None, "noise"]
FRAME = gpd.GeoDataFrame(
    {"kind": KINDS, "code": pd.array([7, 8, None], "Int64"), "size": [0.1, np.nan, 2.5]},
    geometry=shapely.points(POINTS),
    crs="EPSG:27700",
)
FORMATS = ["shp", "gpkg", "geojson", "parquet"]


def opened(source, layer=None, encoding=None):
    return open_source(source, layer, encoding, lambda titles: "lon" in titles)


def everything(source, **options):
    layer = opened(source, **options)
    return layer.read(layer.titles, True)


def cells(column):
    return [None if pd.isna(value) else value for value in column]


def write(frame, path, **options):
    (frame.to_parquet if path.suffix == ".parquet" else frame.to_file)(path, **options)
    return path


def zipped(path, contents):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in contents.items():
            archive.writestr(name, content)
    return path


def assert_is_the_frame(layer):
    assert (layer.titles, layer.crs, layer.cautions) == (["kind", "code", "size"], "EPSG:27700", ())
    attributes, points = layer.read(["size", "code", "kind"], True)
    np.testing.assert_array_equal(points, POINTS)
    assert attributes.index.tolist() == [1, 2, 3]
    assert cells(attributes["kind"]) == KINDS
    assert [str(code) for code in attributes["code"][:2]] == ["7", "8"]
    assert cells(attributes["size"]) == [0.1, None, 2.5]
    assert layer.read(["kind"], False).points is None
    np.testing.assert_array_equal(layer.read([], True).points, POINTS)


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    for module in (frames, gdal, parquet):
        monkeypatch.setattr(module, "BATCH_SIZE", 2)


@pytest.mark.parametrize("suffix", FORMATS)
def test_each_format_plain_renamed_and_zipped(tmp_path, suffix):
    folder = tmp_path / "a!b.zip"
    folder.mkdir()
    path = write(FRAME, tmp_path / f"points.{suffix}")
    parts = [part.rename(folder / part.name) for part in tmp_path.glob("points.*")]
    contents = {f"data/{part.name.upper()}": part.read_bytes() for part in parts}
    litter = {f"__MACOSX/data/._{path.name}": "\0\5\26\7", "README.txt": "lon,lat"}
    assert_is_the_frame(opened(zipped(tmp_path / "download", litter | contents)))
    for part in parts:
        assert_is_the_frame(opened(part))
    assert_is_the_frame(opened((folder / path.name).rename(folder / "points.csv")))


def test_frames():
    assert_is_the_frame(opened(FRAME.set_axis([5, 5, 0]).rename_geometry("place")))
    series = opened(FRAME.geometry)
    assert (series.titles, series.crs) == ([], "EPSG:27700")
    np.testing.assert_array_equal(series.read([], True).points, POINTS)
    times = pd.date_range("2024-01-01", periods=2, tz="Asia/Tokyo", name="time")
    plain = opened(pd.DataFrame({0: pd.Categorical([3, None]), "on": [True, False]}, times))
    assert (plain.titles, plain.has_points) == (["0", "on", "time"], False)
    attributes = plain.read(plain.titles, False).attributes
    assert [cells(attributes[title]) for title in plain.titles] == [
        [3, None],
        ["True", "False"],
        list(times),
    ]


@pytest.mark.parametrize("suffix", [*FORMATS, "arrow.parquet"])
def test_multipoints_give_a_row_each_and_heights_are_dropped(tmp_path, suffix):
    shapes = [shapely.MultiPoint([(1, 2, 9), (3, 4, 9)]), None, shapely.MultiPoint([(5, 6, 9)])]
    frame = gpd.GeoDataFrame({"kind": list("abc")}, geometry=shapes, crs=4326)
    options = {"geometry_encoding": "geoarrow"} if "arrow" in suffix else {}
    attributes, points = everything(write(frame, tmp_path / f"a.{suffix}", **options))
    np.testing.assert_array_equal(points, [[1, 2], [3, 4], [np.nan, np.nan], [5, 6]])
    assert list(attributes["kind"].items()) == [(1, "a"), (1, "a"), (2, "b"), (3, "c")]


@pytest.mark.parametrize("suffix", FORMATS)
def test_polygons_are_no_events_but_their_attributes_can_be_read(tmp_path, suffix):
    layer = opened(write(FRAME.set_geometry(FRAME.buffer(1)), tmp_path / f"a.{suffix}"))
    with pytest.raises(ValueError, match=r"Feature 1 of .* is a Polygon.*`window`"):
        layer.read([], True)
    assert cells(layer.read(["kind"], False).attributes["kind"]) == KINDS


@pytest.mark.parametrize("missing", ["shx", "cpg", "prj", "dbf"])
def test_a_shapefile_without_a_part(tmp_path, missing):
    path = write(FRAME, tmp_path / "a.shp")
    path.with_suffix(f".{missing}").unlink()
    layer = opened(path)
    attributes, points = layer.read(layer.titles, True)
    np.testing.assert_array_equal(points, POINTS)
    assert layer.crs == (None if missing == "prj" else "EPSG:27700")
    assert "no .dbf" in layer.cautions[0] if missing == "dbf" else cells(attributes.kind) == KINDS
    assert len(list(tmp_path.iterdir())) == 4


def test_encodings_of_a_shapefile(tmp_path):
    frame = FRAME.assign(město=["Plzeň", "Brno", "Děčín"])
    path = write(frame, tmp_path / "a.shp", encoding="cp1250")
    assert everything(path).attributes["město"].tolist() == frame["město"].tolist()
    path.with_suffix(".cpg").unlink()
    assert "read as cp1252" in opened(path).cautions[0]
    attributes = everything(path, encoding="cp1250").attributes
    assert attributes["město"].tolist() == frame["město"].tolist()
    with pytest.raises(ValueError, match="`encoding` must be"):
        opened(path, encoding="czech")


def test_deleted_records_of_a_shapefile_stay_deleted(tmp_path):
    table = write(FRAME, tmp_path / "a.shp").with_suffix(".dbf")
    content = bytearray(table.read_bytes())
    content[int.from_bytes(content[8:10], "little")] = ord("*")
    table.write_bytes(content)
    np.testing.assert_array_equal(everything(table).points, POINTS[1:])


def test_a_layer_of_points_is_chosen_and_the_others_are_named(tmp_path):
    path = write(FRAME.set_geometry(FRAME.buffer(1)), tmp_path / "a.gpkg", layer="areas")
    write(FRAME, path, layer="Thefts")
    write(FRAME[:1], path, layer="fires")
    layer = opened(path)
    assert layer.cautions[0].startswith("Read 'Thefts'")
    assert "'areas', 'fires'" in layer.cautions[0]
    assert '`layer="fires"`' in layer.cautions[0]
    assert_is_the_frame(opened(path, "thefts"))
    assert len(everything(path, layer="fires").points) == 1
    with pytest.raises(ValueError, match="Did you mean 'fires'"):
        opened(path, "fire")


def test_times_in_a_geopackage_keep_their_offsets(tmp_path):
    path = write(
        FRAME.assign(time=pd.Timestamp("2024-01-01")), tmp_path / "a.gpkg", SPATIAL_INDEX="NO"
    )
    with sqlite3.connect(path) as database:
        database.execute("update a set time = '2024-03-01T09:30:00-05:00' where fid = 1")
    database.close()
    times = everything(path).attributes["time"]
    assert datetime.datetime.fromisoformat(times[1]).isoformat() == "2024-03-01T09:30:00-05:00"
    assert pd.Timestamp(times[2]) == pd.Timestamp("2024-01-01")


def test_plain_parquet(tmp_path):
    moment = datetime.datetime(2024, 3, 1, 9, 30)
    columns = {
        "lon": pa.array([1.5, None]),
        "moment": pa.array([moment, None]),
        "day": pa.array([datetime.date(1500, 1, 2), None]),
        "clock": pa.array([moment.time(), None]),
        "kind": pa.array(["a", None]).dictionary_encode(),
        "code": pa.array([2**60 + 1, None]),
    }
    pq.write_table(pa.table(columns), tmp_path / "a")
    layer = opened(tmp_path / "a")
    attributes = layer.read(layer.titles, False).attributes
    assert not layer.has_points
    assert attributes.loc[1].tolist() == [1.5, moment, "1500-01-02", "09:30:00", "a", 2**60 + 1]
    assert attributes.loc[2].isna().all()


def test_geoparquet_in_arrow_encoding_or_without_a_system(tmp_path):
    path = tmp_path / "a.parquet"
    assert_is_the_frame(opened(write(FRAME, path, geometry_encoding="geoarrow")))
    assert opened(write(FRAME.set_crs(None, allow_override=True), path)).crs is None


def feature(position, **properties):
    geometry = {"type": "Point", "coordinates": position}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


FEATURES = [feature([1, 2.5], n='é[{"\\'), feature(["3,5", "4"], n=1), feature([], n=None)]
COLLECTION = json.dumps({"type": "FeatureCollection", "features": FEATURES}, ensure_ascii=False)


@pytest.mark.parametrize(
    "content",
    [
        *(COLLECTION.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
        gzip.compress(COLLECTION.encode()),
        f"// From us\n{json.dumps(FEATURES, indent=2)}".encode(),
        "\n".join(map(json.dumps, FEATURES)).encode(),
        "".join(f"\x1e{json.dumps(item)}\n" for item in FEATURES).encode(),
    ],
    ids=range(8),
)
def test_spellings_of_geojson(tmp_path, monkeypatch, content):
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    path = tmp_path / "a"
    path.write_bytes(content)
    attributes, points = everything(path)
    np.testing.assert_array_equal(points, [[1, 2.5], [3.5, 4], [np.nan, np.nan]])
    assert cells(attributes["n"]) == ['é[{"\\', "1", None]
    assert opened(path).crs == "EPSG:4326"


def test_the_system_and_box_of_geojson(tmp_path):
    def layer(position, **members):
        path = tmp_path / "a"
        path.write_text(json.dumps({"features": [feature(position)], **members}))
        return opened(path)

    assert layer([500, 20]).crs is None
    assert layer([1, 2], crs={"type": "EPSG", "properties": {"code": 3857}}).crs == "EPSG:3857"
    linked = layer([1, 2], crs={"type": "link", "properties": {"href": "system.prj"}})
    assert linked.crs is None
    assert "was ignored" in linked.cautions[0]


def workbook(path, epoch=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def edited(path, old, new):
    with zipfile.ZipFile(path) as archive:
        contents = {name: archive.read(name) for name in archive.namelist()}
    assert any(old in content for content in contents.values())
    return zipped(path, {name: content.replace(old, new) for name, content in contents.items()})


def text_of(sheet):
    with sheet.open() as stream:
        return stream.read().decode()


@pytest.mark.parametrize("epoch", [None, datetime.datetime(1904, 1, 1)])
def test_a_sheet_keeps_its_rows_dates_and_digits(tmp_path, epoch):
    rows = [
        [],
        ["Title"],
        ["lon", "when", "note"],
        [0.123456789012345, datetime.datetime(2024, 3, 1, 9, 30), 'a, "b"\nc'],
        ["=1+2", datetime.date(2024, 3, 2), datetime.time(0, 5)],
        [1e-7, datetime.datetime(2024, 3, 3), datetime.timedelta(hours=25), "é"],
    ]
    path = workbook(tmp_path / "a.xlsx", epoch, events=rows)
    edited(path, b"<f>1+2</f><v />", b"<f>1+2</f><v>3</v>")
    edited(path, b'ref="A2:D6"', b'ref="A1:A1"')
    assert text_of(opened(path)) == (
        ",,,\nTitle,,,\nlon,when,note,\n"
        '0.123456789012345,2024-03-01 09:30:00,"a, ""b""\nc",\n'
        "3,2024-03-02,00:05:00,\n1e-07,2024-03-03 00:00:00,25:00:00,é\n"
    )


def test_formulas_that_were_never_worked_out_get_a_caution(tmp_path):
    path = workbook(tmp_path / "a.xlsx", events=[["lon"], [1], ["=A2+1"]])
    assert "formulas" in opened(path).cautions[0]


def test_the_sheet_with_the_columns_is_chosen(tmp_path):
    path = workbook(
        tmp_path / "a", empty=[], notes=[["By us"]], a=[["x"], ["lon"]], b=[["lon"], [1]]
    )
    assert text_of(opened(path)) == "x\nlon\n"
    assert '`layer="b"`' in opened(path).cautions[0]
    assert text_of(opened(path, "b")) == "lon\n1\n"
    assert text_of(open_source(path, None, None, lambda titles: False)) == "By us\n"
    with pytest.raises(ValueError, match="is empty"):
        text_of(opened(path, "empty"))
    assert text_of(opened(zipped(tmp_path / "b", {"a.xlsx": path.read_bytes()}), "b")) == "lon\n1\n"


def test_a_zip_of_texts(tmp_path):
    contents = {
        "meta.xml": "<?xml?>",
        "datapackage.json": '{"name": "a"}',
        "rights.txt": "Some",
        "multimedia.txt": "id\turl\n",
        "occurrence.txt": "id\tlon\n1\t2\n",
    }
    sheet = opened(zipped(tmp_path / "a.zip", contents))
    assert text_of(sheet) == contents["occurrence.txt"]
    assert "'multimedia.txt'" in sheet.cautions[0]
    assert text_of(opened(tmp_path / "a.zip", "multimedia")) == contents["multimedia.txt"]


@pytest.mark.parametrize("text", [b"x,y\n1,2\n", b"PAR1,PAR2\n", b"", b"{x},y\n"])
def test_delimited_text_is_left_alone(tmp_path, text):
    for content in (text, gzip.compress(text), bz2.compress(text)):
        (tmp_path / "a").write_bytes(content)
        assert opened(tmp_path / "a") is None
    with pytest.raises(ValueError, match="Leave out `layer`"):
        opened(tmp_path / "a", "first")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Save it as .xlsx or CSV"),
        (b"<OGRVRTDataSource><OGRVRTLayer name='a'/></OGRVRTDataSource>", "is XML"),
        (b"<!DOCTYPE html><html>", "a web page"),
        (b"SQLite format 3\0" + bytes(100), "no GeoPackage"),
        ({"content.xml": "<a/>"}, "OpenDocument"),
        ({"a.pdf": "%PDF-"}, "holds 'a.pdf', and no CSV"),
        (b'{"features":' + b"[" * 100000 + b"]" * 100000 + b"}", "not GeoJSON of points.*nested"),
        (b'{"type": "Topology"}', "TopoJSON"),
        (b'[{"lon": 1}]', "not GeoJSON of points"),
    ],
    ids=range(9),
)
def test_other_formats_get_a_cure(tmp_path, content, message):
    path = tmp_path / "a.shp"
    zipped(path, content) if isinstance(content, dict) else path.write_bytes(content)
    with pytest.raises(ValueError, match=message):
        opened(path)


@pytest.mark.parametrize("share", [0.3, 0.6, 0.95])
@pytest.mark.parametrize("suffix", [*FORMATS, "dbf", "shx", "xlsx", "zip"])
def test_files_that_are_cut_short(tmp_path, suffix, share):
    path = tmp_path / f"a.{suffix}"
    if suffix == "xlsx":
        workbook(path, events=[["lon"], [1]])
    elif suffix == "zip":
        zipped(path, {"a.json": COLLECTION})
    else:
        write(FRAME, path if suffix in FORMATS else path.with_suffix(".shp"))
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match=r"cut short|not GeoJSON") as raised:
        everything(path)
    assert "gpflow_cox_" not in str(raised.value)


def test_limits_on_unpacked_sizes(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 2**20)
    monkeypatch.setattr(limits, "MAX_WHOLE_BYTES", 2**19)
    path = tmp_path / "a"
    with pytest.raises(ValueError, match="more than the limit"):
        opened(zipped(path, {"a.csv": "1" * 2**21}))
    padded = COLLECTION + " " * 2**19
    path.write_bytes(gzip.compress(padded.encode()))
    with pytest.raises(ValueError, match="more than the limit"):
        opened(path)


def test_a_zip_that_understates_its_size(tmp_path):
    path = tmp_path / "a"
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.json", COLLECTION + " " * 2**21)
        archive.infolist()[0].file_size = 2**18
    with pytest.raises(ValueError, match="damaged"):
        opened(path)


def test_limits_on_workbooks(tmp_path, monkeypatch):
    path = workbook(tmp_path / "a.xlsx", events=[["lon"], [1]])
    edited(path, b'<row r="2"', b'<row r="2000000000"')
    monkeypatch.setattr(limits, "MAX_SHEET_ROWS", 1000)
    with pytest.raises(ValueError, match="more than 1,000 rows"):
        text_of(opened(path))
    with pytest.raises(ValueError, match="times its size"):
        opened(edited(path, b"</sheetData>", b" " * 2**25 + b"</sheetData>"))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="The cap on memory works only on Linux.")
def test_refusals_under_a_cap_on_memory(tmp_path):
    padding = gzip.compress(b" " * 2**24) * (limits.MAX_WHOLE_BYTES // 2**24)
    (tmp_path / "large.gz").write_bytes(gzip.compress(b'{"features": [') + padding)
    (tmp_path / "deep").write_text('{"features":' + "[" * 10**7)
    with zipfile.ZipFile(tmp_path / "large.zip", "w") as archive:
        archive.writestr("a.csv", "lon\n")
        archive.infolist()[0].file_size = 2**40
    book = workbook(tmp_path / "large.xlsx", events=[["lon"]])
    edited(book, b"</sheetData>", b"<row/>" * 2**25 + b"</sheetData>")
    script = """
import pathlib, psutil, resource, sys
import openpyxl
from gpflow_cox.io.gis.tables import open_source
cap = psutil.Process().memory_info().vms + 2**28
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path in sorted(pathlib.Path(sys.argv[1]).iterdir()):
    try:
        open_source(path, None, None, bool)
    except ValueError as error:
        print(error)
"""
    output = subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True)
    reasons = ["nested", "limit of 2 GiB", "times its size", "limit of 8 GiB"]
    assert all(reason in line for reason, line in zip(reasons, output.splitlines(), strict=True))


def test_without_the_extra_the_error_gives_the_command(tmp_path, monkeypatch):
    path = write(FRAME, tmp_path / "a.gpkg")
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(ImportError, match=r"pip install .gpflow_cox\[gis\]"):
        opened(path)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="Needs named pipes.")
def test_pipes(tmp_path):
    def piped(text):
        threading.Thread(target=path.write_bytes, args=[text.encode()], daemon=True).start()
        return opened(path)

    path = tmp_path / "pipe"
    os.mkfifo(path)
    assert piped(COLLECTION).read([], True).points[0].tolist() == [1, 2.5]
    assert text_of(piped("lon\n1\n")) == "lon\n1\n"


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("suffix", ["shp", "gpkg"])
def test_measured_points_without_a_system(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    point = struct.pack("<BI4d", 1, 3001, 400000, 2, 3, 4)
    options = {"SHPT": "POINTZM"} if suffix == "shp" else {"SRID": "0"}
    shapes = np.array([point], object)
    pyogrio.raw.write(str(path), shapes, [], [], geometry_type="Unknown", layer_options=options)
    assert opened(path).crs is None
    assert everything(path).points.tolist() == [[400000, 2]]


def test_parquet_with_more_rows_than_memory_holds(tmp_path, monkeypatch):
    monkeypatch.setattr(parquet, "_FLOATS_PER_CELL", 1e15)
    with pytest.raises(MemoryError, match="The 3 rows of"):
        everything(write(FRAME, tmp_path / "a.parquet"))


def test_a_database_does_not_pass_for_a_geopackage(tmp_path):
    with sqlite3.connect(tmp_path / "a.gpkg") as database:
        database.execute("create table a as select 1 as lon")
    database.close()
    with pytest.raises(ValueError, match="seems to be a GeoPackage, but"):
        opened(tmp_path / "a.gpkg")
