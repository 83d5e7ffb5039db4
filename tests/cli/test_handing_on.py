"""From a publisher's file to results for a GIS, and what happens when a step fails."""

import json
import time

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely

import gpflow_cox as gc
from gpflow_cox.cli import _progress, main
from gpflow_cox.cli._arguments import parse_arguments
from gpflow_cox.cli._inputs import read_inputs
from gpflow_cox.cli._spelling import spell_as_flags

RNG = np.random.default_rng(0)
UTM = "EPSG:32629"
CORNER = np.array([530_000, 4_550_000])
# A cluster in the north-west of a square of 10 km, so that a flip or a swap shows.
PEAK = CORNER + np.array([2500, 7000])
METRES = np.r_[RNG.normal(PEAK, 600, (120, 2)), CORNER + RNG.uniform(0, 10_000, (80, 2))]
TO_DEGREES = pyproj.Transformer.from_crs(UTM, 4326, always_xy=True)
DEGREES = np.column_stack(TO_DEGREES.transform(*METRES.T))
HALVES = [shapely.box(x, 4_550_000, x + 5000, 4_560_000) for x in (530_000, 535_000)]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = pd.DataFrame(np.r_[DEGREES, [[0, 0], [np.nan, np.nan]]], columns=["LONG", "LAT"])
    rows.assign(id=1)[["id", "LAT", "LONG"]].to_csv("events.csv", index=False)
    names = {"name": ["=cmd|' /C calc'!A0", "<b>East;side</b>"]}
    geopandas.GeoDataFrame(names, geometry=HALVES, crs=UTM).to_file("halves.gpkg")
    return tmp_path


def run(words):
    return main(words.split())


def inputs_of(words):
    return read_inputs(parse_arguments(f"fit {words} --out result".split()))


def test_a_file_alone_gives_a_map_that_a_gis_puts_in_the_right_place(folder, capsys):
    assert run(f"fit {folder}/events.csv --districts halves.gpkg --out result") == 0
    assert "1 lacks a readable coordinate" in capsys.readouterr().err
    summary = (folder / "result/summary.txt").read_text("utf-8")
    assert "200 events" in summary and "'LONG' and 'LAT'" in summary and "equal-area" in summary
    assert "`" not in summary and "per km²" in summary

    with rasterio.open("result/rate.tif") as file:
        rate, lower, upper, exceedance = file.read()
        to_metres = pyproj.Transformer.from_crs(file.crs.to_wkt(), UTM, always_xy=True)
        peak = np.unravel_index(np.nanargmax(rate), rate.shape)
        assert np.hypot(*(to_metres.transform(*file.xy(*peak)) - PEAK)) < 400
        assert np.nansum(rate) * np.prod(file.res) == pytest.approx(200, rel=0.05)
    assert lower[peak] < rate[peak] < upper[peak] and exceedance[peak] > 0.99

    spots = geopandas.read_file("result/hot_spots.geojson").to_crs(UTM)
    assert len(spots) == 1 and spots.contains(shapely.Point(PEAK)).all()
    districts = pd.read_csv("result/districts.csv")
    assert districts["name"].tolist() == ["'=cmd|' /C calc'!A0", "<b>East;side</b>"]
    num_west = np.count_nonzero(METRES[:, 0] < 535_000)
    assert districts["observed"].tolist() == [num_west, 200 - num_west]
    assert districts["observed"].between(districts["lower"], districts["upper"]).all()
    report = (folder / "result/report.html").read_text("utf-8")
    assert "<b>East" not in report and "&lt;b&gt;East" in report and str(folder) not in report

    # Points in another format and system are moved to the model's.
    geopandas.GeoSeries(shapely.points(METRES[:3]), crs=UTM).to_file("points.shp")
    assert run("predict result points.shp --out at.csv") == 0
    model = gc.load("result/model.gpcox")
    expected = model.predict_intensity(model.events[:3])[:, 0]
    np.testing.assert_allclose(pd.read_csv("at.csv")["rate"], expected, rtol=1e-4)


def test_a_failure_keeps_the_fit_and_the_retry_takes_it_up(folder, capsys, monkeypatch):
    from gpflow_cox.cli import _results

    east = np.tile(np.arange(20.0), (20, 1))
    placement = rasterio.Affine(500, 0, CORNER[0], 0, -500, CORNER[1] + 10_000)
    for name, values in {"east.tif": east, "effort.tif": 2 + 0 * east}.items():
        shape = {"width": 20, "height": 20, "count": 1, "dtype": "float64"}
        with rasterio.open(name, "w", crs=UTM, transform=placement, **shape) as file:
            file.write(values, 1)
    pd.DataFrame(METRES, columns=["x", "y"]).to_csv("metres.csv", index=False)
    words = (
        "fit metres.csv --crs EPSG:32629 --window halves.gpkg --covariate east.tif "
        "--exposure effort.tif --cells 16 --out result"
    )

    def fail(*_, **__):
        raise RuntimeError("No room.")

    with monkeypatch.context() as patch:
        patch.setattr(_results, "draw_overview", fail)
        assert run(f"{words} --districts halves.gpkg") == 2
    assert "Could not make rate.png: No room. The fit is kept" in capsys.readouterr().err
    saved = (folder / "result/model.gpcox").stat().st_mtime_ns

    assert run(f"{words} --grid 5") == 0
    out, err = capsys.readouterr()
    assert "Taking up the finished fit" in err and "One more unit of east adds" in out
    assert (folder / "result/model.gpcox").stat().st_mtime_ns == saved
    assert not {"unfinished.json", "districts.csv"} & {
        p.name for p in (folder / "result").iterdir()
    }
    assert len(pd.read_csv("result/rate.csv")) == 25
    with rasterio.open("result/rate.tif") as file:
        assert file.crs.to_epsg() == 32629
        assert 2 * file.read(1).sum() * np.prod(file.res) == pytest.approx(200, rel=0.05)
    assert run(words) == 2 and "--overwrite" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore::gpflow_cox.DataWarning")
def test_what_is_projected_and_what_is_left_as_it_is(folder):
    def unit(words):
        return inputs_of(words).table.domain.axes[0].unit

    for name, points in {"town": DEGREES, "wide": DEGREES + RNG.uniform(0, 20, (200, 2))}.items():
        features = [
            {"type": "Feature", "geometry": shapely.Point(x).__geo_interface__} for x in points
        ]
        (folder / f"{name}.geojson").write_text(json.dumps({"features": features}))
    events = geopandas.GeoSeries(shapely.points(METRES), crs=UTM)
    events.to_file("grid.shp")
    events.to_crs(3857).to_file("web.shp")
    pd.DataFrame(DEGREES).to_csv("bare.csv", header=False, index=False)

    in_km = [
        "events.csv",
        "wide.geojson",
        "town.geojson --project",
        "web.shp",
        "bare.csv --columns 1 2",
    ]
    in_degrees = ["town.geojson", "events.csv --no-project", "events.csv --columns long lat --drop"]
    assert {unit(words) for words in in_km} == {"km"}
    assert {unit(words) for words in in_degrees} == {"°E"}
    assert (unit("grid.shp"), unit("events.csv --crs none")) == ("m", "")


def test_latitude_first_is_pointed_out():
    with pytest.warns(gc.DataWarning) as caught:
        inputs_of("events.csv --columns lat long --drop")
    assert spell_as_flags(str(caught[-1].message)).endswith("pass --columns long lat.")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--grid 100000", "A --grid of"),
        ("--cells 3 3 3", "--cells"),
        ("--num-samples 50", "--num-samples is for"),
        ("--model VBPP --covariate halves.gpkg", "--covariate is for"),
        ("--covariate a=absent.tif", "--covariate names absent.tif"),
        ("--crs nowhere", "--crs must name"),
        ("--crs none --street-map", "--street-map"),
        ("--crs none --districts halves.gpkg", "None of the --districts"),
        ("--districts events.csv", "--districts needs polygons"),
        ("--window halves.gpkg --window-where title=East", "--window-where names"),
        ("--window -9 41.12 -8 42", "with --drop"),
        ("--landmarks halves.gpkg", "Polygon"),
        ("--out events.csv/result", "nothing can be written"),
    ],
)
def test_a_mistake_is_found_before_the_fit(folder, capsys, words, message):
    assert run(f"fit events.csv --out result {words}") == 2
    err = capsys.readouterr().err
    assert message in err.splitlines()[-1] and "Fitting" not in err and "`" not in err
    assert not (folder / "result").exists()


@pytest.mark.parametrize(
    ("message", "spelled"),
    [
        ("Too coarse. Pass `grid_shape=[68, 101]`.", "Too coarse. Pass --cells 68 101."),
        ('Name it: `layer="Fort Worth"`.', "Name it: --layer 'Fort Worth'."),
        ("Name both: `time=[date, time]`.", "Name both: --time DATE TIME."),
        ("Too sharp. Raise `num_nodes` from 9. Or not.", "Too sharp. Or not."),
        ("Wrong. Use gpflow_cox.models.LGCP, which can.", "Wrong. Use --model LGCP, which can."),
    ],
)
def test_advice_names_only_flags(message, spelled):
    assert spell_as_flags(message) == spelled


def test_a_log_hears_only_of_long_steps(capsys, monkeypatch):
    with _progress.step("Quick"):
        pass
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(_progress, "_SECONDS_BEFORE_LOGGING", 0.01)
    monkeypatch.setattr(_progress, "_SECONDS_PER_TICK", 0.01)
    with _progress.step("Slow"):
        heard = ""
        for _ in range(3000):
            heard += capsys.readouterr().err
            if "\n" in heard:
                break
            time.sleep(0.01)
    assert heard.startswith("Slow: ")
