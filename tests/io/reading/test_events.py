import gzip
import json

import numpy as np
import pandas as pd
import pyproj
import pytest
import scipy.stats
import shapely

import gpflow_cox as gc

CLEAN = "x,y,kind\n1.5,-20.25,café\n1234.5,4,vol\n0.125,7.5,café\n"
POINTS = [[1.5, -20.25], [1234.5, 4], [0.125, 7.5]]
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, **options):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "events").write_bytes(data)
        return gc.read_events(tmp_path / "events", columns or None, **options)

    return read


def features(*geometries, **properties):
    rows = [
        {"type": "Feature", "geometry": own, "properties": {k: v[i] for k, v in properties.items()}}
        for i, own in enumerate(geometries)
    ]
    return json.dumps({"type": "FeatureCollection", "features": rows})


def point(x):
    return {"type": "Point", "coordinates": x}


FORMS = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(SEMICOLONS.encode("utf-16")),
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "semicolons": "sep=;\n" + SEMICOLONS,
    "thousands": SEMICOLONS.replace("1234", "1.234").replace("-", "\u2212"),
    "spaced thousands": SEMICOLONS.replace("1234", "1\u00a0234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "title": '"Incidents, 2024\nx marks the spot,,\n\n' + CLEAN,
    "blank rows": CLEAN.replace("vol\n", "vol\n\n,,\n  \n") + "\n\n",
    "names": CLEAN.replace("x,y,kind", ' X ,"Y", Kind_'),
    "spaces": CLEAN.replace(",", " , "),
    "trailing commas": CLEAN.replace("é\n", "é,,\n"),
    "joined files": CLEAN.replace("vol\n", "vol\nx,y,kind\n"),
    "decomposed": CLEAN.replace("é", "e\u0301"),
    "geojson": features(
        *[None] * 3, x=[1.5, 1234.5, 0.125], Y=["-20.25", 4, 7.5], kind=["café", "vol", "café"]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_a_file_gives_the_same(read, form):
    table = read(FORMS[form], "x", "y", type_column="kind")
    np.testing.assert_array_equal(table, POINTS)
    assert {name: len(own) for name, own in table.by_type().items()} == {"café": 2, "vol": 1}
    assert table.domain.contains(table.events).all() and not table.notes


def test_code_pages(read):
    with pytest.warns(gc.DataWarning, match="cp1252.*`encoding"):
        assert read(CLEAN.encode("cp1252"), "x", "y", type_column="kind").types[0] == "café"
    polish = CLEAN.replace("café", "włam").encode("cp1250")
    assert read(polish, "x", "y", type_column="kind", encoding="cp1250").types[0] == "włam"
    russian = CLEAN.replace("x", "долгота").replace("é", "").encode("cp1251")
    np.testing.assert_array_equal(read(russian, "Долгота", "y"), POINTS)


def test_doubtful_decimal_marks(read):
    np.testing.assert_array_equal(read("t\n1,5\n2,25\n", "t"), [[1.5], [2.25]])
    np.testing.assert_array_equal(read("t;n\n1,234;a\n2,000;b\n", "t"), [[1.234], [2]])
    with pytest.raises(ValueError, match=r"'1,234' in row 2.*`decimal"):
        read(tabs := "t\tn\n1,234\ta\n2,000\tb\n", "t")
    np.testing.assert_array_equal(read(tabs, "t", decimal="."), [[1234], [2000]])
    with pytest.warns(gc.DataWarning, match="may part thousands"):
        read("t;n\n1.234;a\n2.000;b\n", "t")


def test_geojson_points(read):
    many = {"type": "MultiPoint", "coordinates": [[3, 4], [5, 5]]}
    text = features(point([1, 2, 99]), many, None, when=["2024-01-02", "2024-01-01T12:00", None])
    with pytest.warns(gc.DataWarning, match="1 lacks.*row 3"):
        table = read(text, time="when", drop=True)
    np.testing.assert_array_equal(table, [[1, 2, 1], [3, 4, 0.5], [5, 5, 0.5]])
    assert [axis.unit for axis in table.domain.axes] == ["°E", "°N", "day"]
    np.testing.assert_array_equal(read(features(many), "lat", "lon"), [[4, 3], [5, 5]])


@pytest.mark.parametrize(
    "texts",
    [
        ("2024-02-03 06:00", "2024-02-13T18:00:00.000"),
        ("03/02/2024 06:00", "13/02/2024 18:00"),
        ("2/3/24 6:00 AM", "2/13/24 6:00:00 pm"),
        ("03.02.2024 6:00", "13.2.2024 18:00"),
        ("3 Feb 2024 06:00", '"Tuesday, February 13th, 2024 18:00"'),
        ("2024/02/03 06:00", "20240213 18:00"),
    ],
)
def test_dates_become_days(read, texts):
    table = read("when,n\n{},1\n{},2\n".format(*texts), "when")
    np.testing.assert_array_equal(table, [[0.25], [10.75]])
    assert table.domain == gc.Box(0, 11) and table.domain.axes[0].origin == "2024-02-03T00:00:00"


@pytest.mark.parametrize(
    ("texts", "form"),
    [
        (("03/02/2024 06:00", "04/02/2024 18:00"), "%d/%m/%Y"),
        (("02/03/2024 06.00", "02/04/2024 18.00"), "%m/%d/%Y %H.%M"),
        ((1706940000, 1707069600), "unix"),
        ((45325.25, 45326.75), "excel"),
    ],
)
def test_dates_in_a_given_format(read, texts, form):
    table = read("when,n\n{},1\n{},2\n".format(*texts), time="when", date_format=form)
    np.testing.assert_array_equal(table, [[0.25], [1.75]])
    assert table.domain.axes[0].origin == "2024-02-03T00:00:00"


@pytest.mark.parametrize(
    ("rows", "form"),
    [
        ("2024-02-03,45\n2024-02-04,130", "%H%M"),
        ("03/02/2024,0045\n04/02/2024,130", "%d/%m/%Y %H%M"),
        ("2024-02-03 00:45,0.75\n2024-02-04 01:30,1.5", None),
        ("2024/02/03 00:00:00+00,0:45\n2024/02/04 00:00:00+00,1:30 AM", None),
        ("45325,0.03125\n45326,0.0625", "excel"),
    ],
)
def test_a_date_and_a_time_in_two_columns(read, rows, form):
    table = read(f"date,time\n{rows}\n", time=["date", "time"], date_format=form)
    assert table.domain.axes[0].origin == "2024-02-03T00:00:00"
    np.testing.assert_allclose(24 * table.events[:, 0], [0.75, 25.5])


@pytest.mark.parametrize(
    ("period", "options"),
    [
        ("D", {"timezone": "Europe/London"}),
        ("D", {"cycle": "year"}),
        ("W", {}),
        ("M", {}),
        ("M", {"cycle": "year"}),
    ],
)
def test_dates_are_spread_over_their_days_weeks_or_months(read, period, options):
    times = pd.date_range("2023-05-01", "2024-05-01", 3001)[:-1]
    starts = times.to_period(period).start_time
    table = read("\n".join(["t", *starts.astype(str)]), "t", spread=True, **options)
    shares = table.events[:, 0] / table.domain.upper[0]
    assert scipy.stats.kstest(shares, "uniform").statistic < 0.02
    assert len(np.unique(shares)) == 3000
    if "cycle" not in options:
        dates = table.domain.axes[0].to_dates(table.events).tz_localize(None)
        assert (dates.to_period(period).start_time == starts).all()


def test_a_step_is_found_between_far_apart_peaks_and_may_be_rounded_down(read):
    values = np.r_[np.arange(20), np.repeat([0, 3, 7, 12, 19], 100)]
    table = read(as_text(values[:, None], "x"), "x", window=[0, 20], spread=True)
    np.testing.assert_array_equal(np.floor(table)[:, 0], values)
    assert len(np.unique(table)) == len(values)


def test_events_snapped_to_a_lattice_with_a_jitter_among_exact_ones(read):
    rng = np.random.default_rng(1)
    exact = rng.uniform(0, 300, (2000, 2))
    snapped = 10 * np.floor(exact[:1000] / 10) + 5 + rng.normal(0, 0.04, (1000, 2))
    with pytest.warns(gc.DataWarning, match="x in steps of 10 for 50% of the events"):
        read(text := as_text(np.r_[snapped, exact[1000:]]), "x", "y")
    events = read(text, "x", "y", spread=True).events
    assert scipy.stats.kstest(events.ravel() / 10 % 1, "uniform").pvalue > 0.01
    assert np.mean(events[1000:] == exact[1000:]) > 0.99
    addresses = exact[rng.zipf(1.5, 2000) % 2000]
    assert not read(as_text(addresses), "x", "y").notes


def test_a_note_may_have_several_lines(read):
    assert len(read('x,y,note\n1,2,"first\nsecond, third, last"\n3,4,\n', "x", "y")) == 2


def test_time_zones(read):
    # Lisbon's clocks went forward between these two, which are 23 hours apart.
    forms = {
        "2024-03-30T12:00Z\n2024-03-31T12:00+01:00": None,
        "2024-03-30 12:00\n2024-03-31 12:00": "Europe/Lisbon",
        "2024-03-30T07:00-0500\n2024-03-31 11:00 UTC": "Europe/Lisbon",
    }
    for text, zone in forms.items():
        line = read(f"t\n{text}", "t", timezone=zone)
        np.testing.assert_allclose(line, [[12 / 24], [35 / 24]])
        dates = line.domain.axes[0].to_dates(line.events).tz_convert("UTC")
        assert list(dates.strftime("%d %H")) == ["30 12", "31 11"]
        np.testing.assert_array_equal(read(f"t\n{text}", "t", timezone=zone, cycle="day"), 12)


def test_cycles_and_their_coverage(read):
    text = "date,time,hour\n2024-01-01,06:00,6\n2024-01-10,6:30 PM,18.5\n"
    for time in (["date", "time"], ["date", "hour"], "time", "hour"):
        day = read(text, time=time, cycle="day")
        np.testing.assert_array_equal(day, [[6], [18.5]])
        assert day.domain == gc.Box(0, 24, periodic=[0]) and day.exposure is None
        assert day.num_observations == (1 if isinstance(time, str) else 10)
    week = read(text, time=["date", "time"], cycle="week")
    np.testing.assert_allclose(week, [[0.25], [2 + 18.5 / 24]])
    passes = week.num_observations * week.exposure(np.arange(7) + 0.5)[:, 0]
    np.testing.assert_array_equal(passes, [2, 2, 2, 1, 1, 1, 1])
    year = read(text, time="date", cycle="year", span=["2023-07-01", "2025-07-01"])
    np.testing.assert_allclose(year, [[0], [9 * 365 / 366]])
    assert (year.num_observations, year.exposure) == (2, None)


def test_records_that_stop_part_way_through_a_day(read):
    times = pd.date_range("2024-01-01 09:00", "2024-01-03 15:00", freq="10min", inclusive="left")
    table = read("\n".join(["t", *times.astype(str)]), "t", cycle="day", spread=True)
    passes = table.num_observations * table.exposure([8.9, 9.1, 14.9, 15.1])[:, 0]
    np.testing.assert_allclose(passes, [2, 3, 3, 2])


def test_further_events_are_read_on_the_same_axes(read):
    first = read(
        "lon,lat,t\n10,50,2024-01-05\n10.1,50.2,2024-01-09\n", "lon", "lat", "t", project=True
    )
    later = read(
        "t,lat,lon\n2024-02-01 12:00,50.2,10.1\n2024-02-02,50,10\n", axes=first.domain.axes
    )
    np.testing.assert_allclose(later, np.c_[first.events[::-1, :2], [27.5, 28]])


def test_rows_are_dropped_only_on_request(read):
    text = "A title\nx,y,note\n1,1,\n,2,a\n\nn/a,3,\n2,2,\n9,9,\n,,b\n"
    words = r"3 lack a readable coordinate \(such as row 4.*1 lies outside the window \(row 8"
    with pytest.raises(ValueError, match=f"Of the 6 rows.*{words}.*`drop=True`"):
        read(text, "x", "y", window=[0, 0, 5, 5])
    with pytest.warns(gc.DataWarning, match=words):
        table = read(text, "x", "y", window="POLYGON ((0 0, 5 0, 0 5, 0 0))", drop=True)
    rows = [own.tolist() for own in (table.rows, table.missing_rows, table.outside_rows)]
    assert rows == [[3, 7], [4, 6, 9], [8]] and table.domain.volume == 12.5


def as_text(points, header="x,y"):
    return "\n".join([header, *(",".join(map(repr, row)) for row in points.tolist())])


def test_strays_do_not_set_the_window_but_long_tails_do(read):
    points = np.random.default_rng(0).laplace(size=(1000, 2))
    np.testing.assert_array_equal(read(as_text(points), "x", "y"), points)
    text = as_text(np.r_[points, [[0, 500], [-300, 0]]])
    with pytest.raises(ValueError, match=r'lie far from all the rest.*`window="all"`'):
        read(text, "x", "y")
    assert len(read(text, "x", "y", window="all")) == 1002
    with pytest.warns(gc.DataWarning, match="Left out: 2 lie far"):
        table = read(text, "x", "y", drop=True)
    with pytest.raises(ValueError, match="30 lie far"):
        read(as_text(np.r_[points + 100, np.zeros((30, 2))]), "x", "y")
    np.testing.assert_allclose(table.domain.extent, np.ptp(points, axis=0), rtol=0.01)


def test_coarse_rounding_is_reported_and_cured(read):
    exact = np.random.default_rng(1).uniform([0, 0, 0], [10, 10, 24], (3000, 3))
    rounded = np.c_[np.round(exact[:, :2]), np.floor(exact[:, 2])]
    text, options = (
        as_text(rounded, "x,y,h"),
        {"time": "h", "cycle": "day", "window": [0, 0, 10, 10]},
    )
    with pytest.warns(gc.DataWarning, match="x in steps of 1, y in .*, h in .*`spread=True`"):
        read(text, "x", "y", **options)
    table = read(text, "x", "y", spread=True, **options)
    np.testing.assert_array_equal(np.c_[np.round(table)[:, :2], np.floor(table)[:, 2]], rounded)
    for column in (table.events / table.domain.upper).T:
        assert scipy.stats.kstest(column, "uniform").pvalue > 0.01
    assert not read(as_text(exact[:, :2].round(2)), "x", "y").notes


def test_degrees_and_their_projection(read):
    text, corners = "Longitude,lat\n179.6,60.2\n-179.7,60.9\n", [179.5, 60, 180.5, 61]
    with pytest.warns(gc.DataWarning, match="square degree.*`project=True`"):
        read("lon,lat\n0,10\n1,60\n", "lon", "lat")
    table, earth = (
        read(text, "longitude", "lat", window=corners, project=True),
        pyproj.Geod(ellps="WGS84"),
    )
    area = earth.geometry_area_perimeter(shapely.segmentize(shapely.box(*corners), 0.01))[0]
    assert table.domain.volume == pytest.approx(area / 1e6, rel=1e-5)
    distance = earth.inv(179.6, 60.2, -179.7, 60.9)[2] / 1e3
    assert np.linalg.norm(np.diff(table, axis=0)) == pytest.approx(distance, rel=1e-4)
    back = table.domain.axes[0].projection.to_degrees(table.events)
    np.testing.assert_allclose(back, [[179.6, 60.2], [-179.7, 60.9]])


def test_units_come_from_the_header(read):
    axes = read("East (m),depth [km]\n1,2\n3,5\n", "east (m)", "Depth [km]").domain.axes
    assert [(axis.name, axis.unit) for axis in axes] == [("East", "m"), ("depth", "km")]


@pytest.mark.parametrize(
    ("content", "columns", "options", "words"),
    [
        ("Title\n" + CLEAN, ["knid"], {}, "no column 'knid'.*'x', 'y', 'kind'.*mean 'kind'"),
        ("a,b\n1,2\n", [], {}, "which `columns`.*'a', 'b'"),
        ("1,2\n3,4\n", ["x"], {}, "no header"),
        ("x,X \n1,2\n", ["x "], {}, "both called"),
        (CLEAN, ["x", "x"], {}, "named twice"),
        (CLEAN, ["kind"], {}, "no numbers or dates"),
        ("x,y\n", ["x"], {}, "no rows"),
        ("", ["x"], {}, "empty"),
        (b"PK\x03\x04...", ["x"], {}, "zip file, but is cut short"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], ["x"], {}, "cut short"),
        ("x,y\n1,2\n1,5,2,5\n", ["x"], {}, "Row 3.*more cells"),
        ('x,y\n1,"2\n3,4\n', ["x"], {}, "quote"),
        ("x;y\n1,5;2.25\n", ["x", "y"], {}, "mix decimal"),
        ("x,y\n1,2\n1,3\n", ["x", "y"], {}, "same 'x'"),
        (CLEAN, ["x", "y"], {"window": [-9, -9, -5, -5]}, "None of the events"),
        (CLEAN, ["x", "y"], {"window": [0, 1, 2]}, "`window`"),
        (CLEAN, ["x"], {"window": [0, 0, 1, 1]}, "`window` has 2 axes"),
        (CLEAN, ["x"], {"cycle": "week"}, "`cycle` needs dates"),
        (CLEAN, ["x"], {"timezone": "Mars/Olympus"}, "`timezone`"),
        (CLEAN, ["x"], {"encoding": "none"}, "`encoding`"),
        ("lat,lon\n1,2\n3,4\n", ["lat", "lon"], {"project": True}, "longitude and then"),
        ("t\n01/02/2024\n03/04/2024\n", ["t"], {}, "01 February.*02 January.*`date_format"),
        ("t\n13/02/2024\n02/14/2024\n", ["t"], {}, "day first in some"),
        ("t\n2024-01-01\n2024-01-02\n", ["t"], {"cycle": "day"}, "without a time of day"),
        ("t\n2024-01-01 10:00Z\n2024-01-02 10:00\n", ["t"], {}, "`timezone="),
        ("t\n2024-01-01\n", ["t"], {"date_format": "%d/%m/%Y"}, "Nothing in the column"),
        ('x,y,n\n1,2,"big\n3,4,b\n7,8,"small\n', ["x"], {}, "quote in row 2"),
        ("t\n15-Mar-65\n01-Jan-70\n", ["t"], {}, "century"),
        ("t\n01/02/2024\n", ["t"], {"date_format": "%d/%M/%Y"}, "%m is the month"),
        (CLEAN, ["x"], {"timezone": "UTC+0530"}, "`timezone`"),
        ("t\n2024-01-01 10:00\n2024-01-02\n", ["t"], {"cycle": "day"}, "1 lacks.*row 3"),
        ("t\n45300\n", [], {"axes": [gc.Axis("t", origin="2024-01-01")]}, "had dates"),
        ("aLat,aLng\n1,2\n3,4\n", ["alat", "alng"], {"project": True}, "longitude and then"),
        ("lon,lat\n1,2\n3,4\n999,3\n", ["lon", "lat"], {"project": True}, "1 lacks.*row 4"),
        (features({"type": "LineString", "coordinates": POINTS}), [], {}, "1 .* is a LineString"),
    ],
)
def test_errors_name_the_cause_and_the_cure(read, content, columns, options, words):
    with pytest.raises(ValueError, match=words):
        read(content, *columns, **options)
