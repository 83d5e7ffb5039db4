import datetime
import zoneinfo

import numpy as np
import pandas as pd
import pytest

import gpflow_cox as gc
from gpflow_cox.domains.wording import place
from gpflow_cox.io.reading.time_cells import parse_times
from gpflow_cox.io.reading.time_numbers import plain_time_cautions

START = datetime.datetime(2021, 2, 20)
MINUTES = np.sort(np.random.default_rng(0).choice(40 * 1440, 80, replace=False))
TIMES = [START + datetime.timedelta(minutes=int(minutes)) for minutes in MINUTES]
HOURS = MINUTES % 1440 / 60
UNIX = np.array([time.replace(tzinfo=datetime.timezone.utc).timestamp() for time in TIMES], int)
SERIALS = (START - datetime.datetime(1899, 12, 30)).days + MINUTES / 1440


def written(date_format):
    return [time.strftime(date_format) for time in TIMES]


def unpadded(date_format):
    return [int(text) for text in written(date_format)]


@pytest.fixture
def read(tmp_path):
    def read(*columns, **options):
        names = ["a", "b"][: len(columns)]
        table = pd.DataFrame(dict(zip(names, columns, strict=True))).assign(note="x")
        table.to_csv(tmp_path / "events.csv", index=False)
        return gc.read_events(tmp_path / "events.csv", time=names, **options)

    return read


NUMBERS = {
    "seconds": (UNIX, "unix"),
    "milliseconds": (UNIX * 10**3, "unix"),
    "nanoseconds": (UNIX * 10**9, "unix"),
    "serials": (SERIALS, "excel"),
    "HHMM": (unpadded("%H%M"), "%H%M"),
    "HHMMSS": (written("%H%M%S"), "%H%M%S"),
    "YYYYMMDDHHMM": (written("%Y%m%d%H%M"), "%Y%m%d%H%M"),
}


@pytest.mark.parametrize("kind", NUMBERS)
def test_a_cycle_makes_numbers_times_and_says_so(read, kind):
    cells, date_format = NUMBERS[kind]
    with pytest.warns(gc.DataWarning, match=f'taken as .*`date_format="{date_format}"`'):
        guessed = read(cells, cycle="day")
    np.testing.assert_allclose(guessed.events[:, 0], HOURS)
    np.testing.assert_array_equal(read(cells, cycle="day", date_format=date_format), guessed)


@pytest.mark.parametrize(
    ("cells", "date_format"),
    [*NUMBERS.values(), (unpadded("%m%d%Y"), "%m%d%Y"), (written("%d%m%Y"), "%d%m%Y")],
)
def test_the_caution_about_plain_numbers_gives_their_format(cells, date_format):
    for column in (pd.Series(cells).astype(str), pd.Series(cells).astype(float)):
        (caution,) = plain_time_cautions(column, "t")
        assert caution.endswith(f'pass `date_format="{date_format}"`.')


def test_plain_numbers_stay_plain_with_a_warning(read):
    with pytest.warns(gc.DataWarning, match='plain numbers.*`date_format="unix"`'):
        np.testing.assert_array_equal(read(UNIX).events[:, 0], UNIX)


def test_the_ends_of_the_calendar_and_early_months(read):
    assert "0001-01-01 to 10000-01-01" in repr(read(["0001-01-01", "9999-12-31"]))
    assert "1400-01-01 to 2000-04-01" in repr(read(["1400-01", "1500-02", "2000-03"]))


def test_ordinary_numbers_get_no_caution():
    rng = np.random.default_rng(1)
    for numbers in [
        rng.integers(2000, 2025, 300),
        rng.uniform(1851, 1962, 300),
        rng.integers(0, 60, 300),
        rng.integers(0, 1440, 300),
        rng.integers(0, 86_400, 300),
        rng.integers(0, 3_600_000_000, 300),
        rng.uniform(0, 2400, 300),
        [110, 250, 1305],
    ]:
        assert not plain_time_cautions(pd.Series(numbers).astype(str), "t")


@pytest.mark.parametrize(
    ("dates", "clocks", "date_format"),
    [
        (written("%Y-%m-%d"), written("%H%M"), "%H%M"),
        (unpadded("%m%d%Y"), unpadded("%H%M"), "%m%d%Y %H%M"),
        (SERIALS // 1, written("%H:%M"), "excel"),
    ],
)
def test_numbers_in_a_date_and_a_time(read, dates, clocks, date_format):
    with pytest.warns(gc.DataWarning, match=f'`date_format="{date_format}"`'):
        guessed = read(dates, clocks)
    np.testing.assert_allclose(guessed.events[:, 0], MINUTES / 1440)
    np.testing.assert_array_equal(read(dates, clocks, date_format=date_format), guessed)


def test_leading_zeros_tell_minutes_from_hours(read):
    dates = ["2021-02-20"] * 3
    with pytest.warns(gc.DataWarning, match="%H%M"):
        minutes = read(dates, ["0003", "0012", "0021"], cycle="day")
    np.testing.assert_allclose(minutes, [[0.05], [0.2], [0.35]])
    np.testing.assert_allclose(read(dates, ["03", "12", "21"], cycle="day"), [[3], [12], [21]])
    with pytest.raises(ValueError, match="99 in row 4, which is no hour"):
        read(dates, ["3", "12", "99"], cycle="day")


def test_packed_dates(read):
    table = read([1142018, 11042018], date_format="%m%d%Y")
    assert table.domain.axes[0].origin == "2018-01-14T00:00:00"
    with pytest.raises(ValueError, match='"%m%d%Y"` or `date_format="%d%m%Y"'):
        read([10112018, 10122018], cycle="week")


@pytest.mark.parametrize("date_format", [None, "%Y-%m-%d %H:%M %Z"])
@pytest.mark.parametrize("names", [("EST", "EDT"), ("America/New_York",) * 2])
def test_names_of_zones(read, names, date_format):
    # The clocks went forward between these two.
    cells = [f"2021-03-13 09:00 {names[0]}", f"2021-03-14 09:30 {names[1]}"]
    np.testing.assert_allclose(read(cells, cycle="day", date_format=date_format), [[9], [9.5]])
    moved = read(cells, cycle="day", date_format=date_format, timezone="UTC")
    np.testing.assert_allclose(moved, [[14], [13.5]])
    line = read(cells, date_format=date_format)
    np.testing.assert_allclose(24 * np.ptp(line.events), 23.5)


def test_doubtful_names_of_zones(read):
    def hour(name, **options):
        return read([f"2021-01-13 09:00 {name}"], cycle="day", **options).events.item()

    with pytest.warns(gc.DataWarning, match="CST was taken as UTC-06:00"):
        assert hour("CST", timezone="UTC") == 15
    assert hour("CST", timezone="Asia/Shanghai") == hour("IST", timezone="Asia/Kolkata") == 9
    with pytest.warns(gc.DataWarning, match="'IST' names no one zone"):
        assert hour("IST") == 9
    with pytest.raises(ValueError, match=r"1 lacks.*row 3"):
        read(["2021-01-13 09:00 EST", "2021-01-13 10:00 XYZ"])


def test_an_offset_within_a_format(read):
    cells = ["Sat Mar 13 09:00:00 +0530 2021", "Sun Mar 14 10:30:00 -0100 2021"]
    table = read(cells, cycle="day", date_format="%a %b %d %H:%M:%S %z %Y")
    np.testing.assert_allclose(table, [[9], [10.5]])


@pytest.mark.parametrize("years", [(1, 800), (1492, 1660), (1700, 2020), (2070, 9999), (1, 9999)])
@pytest.mark.parametrize(
    "layout", ["{0:04}-{1:02}-{2}", "{2}/{1}/{0:04}", "{0:04}-{1:02}-{2}T00:00Z"]
)
def test_every_year_of_the_calendar(read, years, layout):
    dates = [datetime.date(years[0], 3, 14), datetime.date(years[1], 11, 25)]
    cells = [layout.format(date.year, date.month, date.day) for date in dates]
    table = read(cells)
    num_days = (dates[1] - dates[0]).days
    np.testing.assert_array_equal(table, [[0], [num_days]])
    axis = table.domain.axes[0]
    assert table.domain == gc.Box(0, num_days + 1)
    assert list(axis.to_dates(table.events).date) == dates
    np.testing.assert_array_equal(axis.from_dates(list(map(str, dates))), [0, num_days])
    assert place(axis, num_days).endswith(f"{years[1]}-11-25")
    week = read(cells, cycle="week", span=[f"{years[0]:04}-01-01", f"{years[1]:04}-12-01"])
    np.testing.assert_array_equal(week.events[:, 0], [date.weekday() for date in dates])


def test_placeholders_are_no_dates(read):
    cells = ["2021-03-01", "0001-01-01", "9999-12-31", "0000-01-01", "now", "2021-03-05"]
    with pytest.warns(gc.DataWarning, match="4 lack a readable"):
        np.testing.assert_array_equal(read(cells, drop=True), [[0], [4]])


def test_a_slip_in_the_year_does_not_set_the_origin(read):
    cells = ["0221-02-20 10:00", *written("%Y-%m-%d %H:%M")]
    with pytest.warns(gc.DataWarning, match="1 lacks a readable"):
        table = read(cells, drop=True, timezone="Asia/Tokyo")
    np.testing.assert_allclose(table.events[:, 0], MINUTES / 1440)


def test_early_dates_need_a_fixed_offset(read):
    cells = ["1500-03-01 06:00", "1500-03-04 12:00"]
    np.testing.assert_array_equal(read(cells, timezone="UTC+09:00"), [[0.25], [3.5]])
    with pytest.raises(ValueError, match=r"years 1678 to 9998.*`timezone`"):
        read(cells, timezone="Asia/Tokyo")


def test_a_lone_month_is_no_day(read):
    with pytest.warns(gc.DataWarning, match="only the month.*`span`"):
        read(["2020-01"] * 5)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
@pytest.mark.parametrize(
    "layout", ["%Y-%m-%d %H:%M:%S", "%Y-%m-%dT%H:%M:%S.%f+02:00", "%d/%m/%Y %I:%M:%S %p"]
)
def test_a_long_column_with_a_few_odd_cells(layout, dtype):
    seconds = np.random.default_rng(2).choice(10**8, 1500, replace=False)
    expected = np.datetime64("2019-01-01", "us") + seconds.astype("timedelta64[s]")
    cells = [time.strftime(layout) for time in expected.tolist()]
    cells[:6] = ["'3 Feb 2020  6:00", "2020-02-04", "now", "2020-02-30 10:00:00", "", None]
    expected[:6] = ["2020-02-03T06", "2020-02-04", "NaT", "NaT", "NaT", "NaT"]
    times = parse_times(pd.Series(cells, range(7, 1507), dtype), "t", None)
    np.testing.assert_array_equal(times.clock, expected)
    assert times.is_date_only[1] and not times.is_date_only[6:].any()
    offset = np.timedelta64(2 if "+" in layout else "NaT", "h")
    np.testing.assert_array_equal(times.offset[6:], offset)


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_typed_columns(unit):
    cells = pd.Series([*TIMES, None], dtype=f"datetime64[{unit}]")
    expected = np.array([*TIMES, None], "datetime64[us]")
    np.testing.assert_array_equal(parse_times(cells, "t", None).clock, expected)
    np.testing.assert_array_equal(parse_times(cells.astype(object), "t", None).clock, expected)
    zone = zoneinfo.ZoneInfo("America/Denver")
    times = parse_times(cells.dt.tz_localize("UTC").dt.tz_convert(zone), "t", None)
    local = [datetime.datetime.fromtimestamp(seconds, zone) for seconds in UNIX]
    assert times.clock[:-1].tolist() == [time.replace(tzinfo=None) for time in local]
    assert times.offset[:-1].tolist() == [time.utcoffset() for time in local]
    assert times.zone == "America/Denver"
