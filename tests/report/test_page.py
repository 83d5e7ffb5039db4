"""What the report says, read from its HTML."""

import dataclasses
import html
import re

import numpy as np
import pytest
import shapely

import gpflow_cox as gc
from gpflow_cox.report import words
from gpflow_cox.report.page import render_report
from gpflow_cox.training.fit_check import check_fit
from tests.report import examples
from tests.report.examples import CONVERGED, DAYS, HOURS, LEEDS, KnownRate, report


def text_of(page):
    body = re.sub(r"<(script|style|template)\b.*?</\1>", "", page, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", body)).split())


def test_the_findings_and_tables_are_in_square_km():
    spots = examples.hot_spots([(431_000, 432_000, 432_000, 433_200)])
    districts = examples.districts(
        ["West", "East"],
        [(426_000, 432_000, 430_000, 435_000), (430_000, 432_000, 432_000, 435_000)],
        share_in_window=[0.5, 1],
        expected=[53.8, 146.2],
    )
    landmarks = {"the mill": [[431_900, 432_100]]}
    page = report(KnownRate(LEEDS), hot_spots=spots, districts=districts, landmarks=landmarks)
    text = text_of(page)
    assert "200 events in a study area of 12 km². On average that is 16.7 events per km²" in text
    # The rate is highest in the south-east corner.
    assert re.search(r"highest around 53\.78\d*°N, 1\.51\d*°W \(in East, near the mill\)", text)
    assert "very probably above 33.3 events per km² (twice the average)" in text
    assert "It has 10% of the area and about 15% of the events" in text
    assert "(in East) 1.2 50 30" in text
    assert "East 12 146 6 to 19 West (50% of it was studied) 12 54 6 to 19" in text
    assert "It comes to 200 events, and 200 were recorded" in text
    assert "Do not rely" not in text
    assert "Read with care" not in text


def test_no_event_can_be_read_from_the_page():
    """Events that move within the cells of the residuals leave the page as it was."""
    model = KnownRate(LEEDS)
    before = report(model)
    moved = model.events + np.random.default_rng(1).uniform(-0.01, 0.01, model.events.shape)
    model.pattern = dataclasses.replace(model.pattern, events=moved)
    assert report(model) == before
    assert not any(f"{int(x)}" in text_of(before) for x in model.events.ravel())


def test_only_the_given_notes_and_warnings_are_shown():
    result = dataclasses.replace(CONVERGED, notes=("Pass `span`.",), warnings=("Pass `refine`.",))
    page = report(KnownRate(DAYS), result=result, notes=["Pass --span."], warnings=["Use --grid."])
    text = text_of(page)
    assert all(part in text for part in ["Pass --span.", "Use --grid.", "Read with care"])
    assert "`" not in text
    assert "found no cluster" not in text


def test_a_fit_that_did_not_converge_has_a_banner_and_passes_no_check_of_its_pattern():
    text = text_of(report(KnownRate(DAYS), result=dataclasses.replace(CONVERGED, converged=False)))
    assert text.index("Do not rely on these results") < text.index("In brief")
    assert "this check is not run" in text


def test_a_check_that_failed_to_run_is_not_called_passed(monkeypatch):
    model = KnownRate(DAYS)
    with monkeypatch.context() as patch:
        patch.setattr(model, "located_events", None)
        result = dataclasses.replace(CONVERGED, notes=check_fit(model).notes)
    assert "This check could not be run" in text_of(report(model, result=result))


def test_a_wrong_total_fails_its_check():
    text = text_of(report(KnownRate(DAYS, exposure=2)))
    assert "No. It comes to 400 events, and 200 were recorded" in text
    assert "Read with care" in text


def test_only_an_exposure_beyond_a_cycle_changes_the_meaning_of_the_rate():
    by_place = text_of(report(KnownRate(LEEDS, exposure=[[1], [2]])))
    assert "events per km² per unit of exposure" in by_place
    assert "not the risk to any one person" not in by_place
    passes = gc.Raster([1, 0.5], [0, 12, 24], axes=[2])
    by_hour = text_of(report(KnownRate(LEEDS * HOURS, exposure=passes), 6))
    assert "exposure" not in by_hour
    assert "not the risk to any one person" in by_hour


def test_the_total_over_time_has_each_days_events():
    model = KnownRate(LEEDS * DAYS)
    recorded = np.count_nonzero(model.events[:, 2] > 7)
    estimated = 200 * (np.exp(1.5) - np.exp(1.5 * 7 / 8)) / np.expm1(1.5)
    text = text_of(report(model, 6))
    assert "from 1 Mar 2024 to 8 Mar 2024" in text
    assert f"8 Mar 2024: {recorded} recorded, {estimated:.0f} estimated" in text


@pytest.mark.parametrize("has_types", [False, True])
def test_the_total_over_a_cycle_counts_each_observation_once(has_types):
    domain = gc.Box([0, 0], [1, 1]) * HOURS
    events = np.random.default_rng(0).uniform(0, [1, 1, 24], (240, 3))
    if has_types:
        by_type = {"a": events[:80], "b": events[80:]}
        model = gc.models.LPPA(by_type, domain, num_topics=1, num_observations=5)
    else:
        model = KnownRate(domain)
        model.pattern = dataclasses.replace(model.pattern, events=events, num_observations=5)
    page = report(model, 4)
    readings = re.search(r"data-readings='(.*?)'", page)[1]
    counts = re.findall(r"(\d+) recorded, ([\d.]+) estimated", readings)
    recorded, estimated = np.array(counts, float).sum(axis=0)
    assert recorded == 240
    assert estimated == pytest.approx(5 * np.sum(model.expected_count()), rel=0.03)
    assert "Events in each hour, all days together" in page


def test_hot_spots_on_one_axis_are_ranges():
    spots = examples.hot_spots([(6, 0, 8, 0)], peak=45.67)
    assert "1 7 Mar 2024 to 8 Mar 2024 45.7 30" in text_of(report(KnownRate(DAYS), hot_spots=spots))


@pytest.mark.parametrize(
    ("domain", "sentence"),
    [
        (gc.Box([0, 0], [1, 1]), "200 events per unit area"),
        (gc.Box(0, 5).with_axes([gc.Axis("depth", "m")]) * DAYS, "5 events per m per day"),
        (gc.Box(0, 73_049).with_axes([gc.Axis("t", origin="1500-01-01")]), "to 31 Dec 1699"),
        (HOURS, "highest around 22:00"),
        (LEEDS * gc.Box(0, 9).with_axes(["depth"]) * HOURS, "By time of day"),
    ],
)
def test_other_domains_are_described(domain, sentence):
    text = text_of(report(KnownRate(domain), 6, street_map=True))
    assert sentence in text
    assert ("There is no street map" in text) == (domain.dim > 1 and domain.crs is None)


def test_a_window_round_a_pole_gets_no_street_map():
    axes = [gc.Axis(name, "km", projection=gc.LocalProjection(0, 88)) for name in "xy"]
    page = report(KnownRate(gc.Box([-900, -900], [900, 900]).with_axes(axes)), 6, street_map=True)
    assert "There is no street map" in page
    assert "tile.openstreetmap.org" not in page


def test_no_hot_spots_are_told_from_none_looked_for():
    model = KnownRate(LEEDS)
    assert "No hot spot was found" in report(model, 6, hot_spots=examples.hot_spots([]))
    assert "hot spot" not in text_of(report(model, 6)).lower()


def test_districts_may_miss_the_window_or_be_none_at_all():
    far = examples.districts(["Far"], [(0, 0, 1, 1)], share_in_window=0.0)
    assert "Far (0% of it was studied)" in report(KnownRate(LEEDS), 6, districts=far)
    assert "<h2>Districts" not in report(KnownRate(LEEDS), 6, districts=far[:0])


def test_a_title_that_is_no_unicode_can_be_written():
    assert b"caf?.csv" in report(KnownRate(DAYS), title="caf\udce9.csv").encode()


@pytest.mark.parametrize("value", [0, np.inf])
def test_a_rate_of_zero_or_infinity_makes_a_page(value):
    for model in (KnownRate(LEEDS), KnownRate(DAYS)):
        grid = gc.evaluation.predict_grid(model, 6)
        for name in ("rate", "lower", "upper"):
            grid[name].values[:] = value
        assert "nan" not in text_of(render_report(model, CONVERGED, grid, title="")).split()


@pytest.mark.slow
def test_a_large_rough_grid_and_intricate_districts_stay_within_a_few_megabytes():
    model = KnownRate(LEEDS * DAYS)
    grid = gc.evaluation.predict_grid(model, 4)
    grid = grid.isel(x=np.arange(400) % 4, y=np.arange(300) % 4, time=np.arange(12) % 4)
    rng = np.random.default_rng(0)
    noise = rng.lognormal(size=grid["rate"].shape)
    for name in ("rate", "lower", "upper"):
        grid[name].values *= noise
    angles = np.linspace(0, 2 * np.pi, 100_000, endpoint=False)
    radii = rng.normal(1000, 0.5, len(angles))[:, None]
    ring = [430_000, 433_500] + radii * np.c_[np.cos(angles), np.sin(angles)]
    districts = examples.districts(["Round"], [(0, 0, 1, 1)], geometry=[shapely.Polygon(ring)])
    assert len(render_report(model, CONVERGED, grid, title="", districts=districts)) < 6e6


@pytest.mark.parametrize(
    ("axis", "low", "high", "text"),
    [
        (gc.Axis("t", origin="2024-02-28"), 1, 2, "29 Feb 2024"),
        (gc.Axis("t", origin="2024-02-28"), 0.25, 0.5, "28 Feb 2024 06:00 to 28 Feb 2024 12:00"),
        (gc.Axis("t", cycle="week"), 1, 1.25, "Tue 00:00 to Tue 06:00"),
        (gc.Axis("t", cycle="week"), 6, 7, "Sunday"),
        (gc.Axis("t", cycle="year"), 334, 365, "1 Dec to 31 Dec"),
        (gc.Axis("depth", "km"), -0.001, 2.5, "depth 0.0 km to 2.5 km"),
    ],
)
def test_intervals_in_words(axis, low, high, text):
    assert words.interval_on(axis, low, high) == text
