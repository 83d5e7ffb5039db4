"""The report in Chromium. No request leaves the browser: each is answered or refused here."""

import io
import re
import shutil

import numpy as np
import PIL.Image
import pyproj
import pytest
import scipy.stats
import shapely

import gpflow_cox as gc
from gpflow_cox.report import frames
from gpflow_cox.report.page import render_report
from tests.marks import slow
from tests.report import examples
from tests.report.examples import AWKWARD, DAYS, DEVIATION, HOURS, LEEDS, KnownRate, report

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
if CHROMIUM is None:
    pytest.skip("No chromium on PATH: `apt-get install chromium`.", allow_module_level=True)
sync_api = pytest.importorskip("playwright.sync_api")
expect = sync_api.expect

# Without these, Chromium itself calls its maker's servers.
FLAGS = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
# A point lies up to a pixel of the screen from where it is aimed, and values have three digits.
TOLERANCE = 0.015
# The centre of one of 40 by 40 cells, as shares of the window from its south-west corner.
AIM = np.array([30.5, 8.5]) / 40


@pytest.fixture(scope="module")
def browser():
    with sync_api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=FLAGS)


@pytest.fixture
def visit(browser, tmp_path):
    """Return a function that opens a report. Any error, dialog or unwanted request fails."""
    faults = []
    contexts = []

    def open_page(html, tiles=None, **options):
        path = tmp_path / "report.html"
        path.write_text(html, "utf-8")
        context = browser.new_context(**{"viewport": {"width": 1000, "height": 1300}} | options)
        contexts.append(context)
        context.route(re.compile("^https?:"), tiles or (lambda route: route.abort()))
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on("dialog", faults.append)
        if tiles is None:
            page.on("console", lambda message: faults.append(message.text))
            page.on("request", lambda request: is_own(request.url, path) or faults.append(request))
        page.goto(path.as_uri())
        if options.get("java_script_enabled", True):
            expect(page.locator(".reading:visible").first).to_be_visible()
        return page

    yield open_page
    for context in contexts:
        context.close()
    assert not faults


def is_own(url, path):
    return url == path.as_uri() or url.startswith("data:")


def box_of(page, selector="#picture"):
    """Return the left, top, width and height of an element on the screen."""
    script = "e => { const b = e.getBoundingClientRect(); return [b.x, b.y, b.width, b.height] }"
    return np.array(page.locator(selector).evaluate(script))


def on_screen(page, shares):
    left, top, width, height = box_of(page)
    return left + shares[0] * width, top + (1 - shares[1]) * height


def read_at(page, shares):
    page.mouse.move(*on_screen(page, shares))
    return page.locator("#reading").inner_text()


def rates_in(reading):
    """Return the rate in a reading, and the ends of its range if it has one."""
    found = re.match(
        r"(?:.*: )??([\d.,]+) events.*?(?:likely range (\S+) to ([\d.,]+)|$)", reading, re.S
    )
    return [float(text.replace(",", "")) for text in found.groups() if text]


def degrees_in(reading):
    north, south, east, west = re.search(
        r"([\d.]+)°(?:N|(S)), ([\d.]+)°(?:E|(W))", reading
    ).groups()
    return [-float(east) if west else float(east), -float(north) if south else float(north)]


def point_at(domain, shares):
    return domain.bounds.lower + np.asarray(shares) * domain.bounds.extent


def true_rates(model, shares, factor=1e6):
    """Return the mean rate and the ends of its 90% interval."""
    mean = factor * model.mean_rate(point_at(model.domain, shares))
    return [mean, *scipy.stats.lognorm(DEVIATION, 0, mean / np.exp(DEVIATION**2 / 2)).interval(0.9)]


def to_degrees(crs, point):
    return pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*point)


def colour_at(page, x, y):
    picture = page.screenshot(clip={"x": int(x), "y": int(y), "width": 1, "height": 1})
    return np.array(PIL.Image.open(io.BytesIO(picture)).convert("RGB"), int)[0, 0]


def zoom_in(page):
    width = box_of(page)[2]
    page.get_by_role("button", name="Zoom in").click()
    wait_for_width(page, 2 * width)


def wait_for_width(page, width):
    # Leaflet sets this width when its animation ends.
    pixels = "|".join(str(round(width) + error) for error in range(-2, 3))
    expect(page.locator("#picture")).to_have_css("width", re.compile(f"^({pixels})px"))


def test_a_map_is_true_and_can_be_read_zoomed_and_panned(visit):
    model = KnownRate(LEEDS)
    page = visit(report(model))
    _, _, width, height = box_of(page)
    assert width / height == pytest.approx(4 / 3, rel=0.005)

    reading = read_at(page, AIM)
    expected = true_rates(model, AIM)
    assert rates_in(reading) == pytest.approx(expected, rel=TOLERANCE)
    assert "events per km²" in reading
    assert degrees_in(reading) == pytest.approx(to_degrees(27700, point_at(LEEDS, AIM)), abs=2e-4)
    chance = scipy.stats.norm.sf(np.log(400 / 12 / expected[0]) / DEVIATION + DEVIATION / 2)
    assert int(re.search(r"above 33.3: (\d+)%", reading)[1]) == pytest.approx(100 * chance, abs=1.5)
    assert "Outside" in read_at(page, [-0.02, 0.5])
    # Higher rates are darker, and they rise to the east and to the south.
    corners = [[0.9, 0.1], [0.9, 0.9], [0.1, 0.1], [0.1, 0.9]]
    lightness = [colour_at(page, *on_screen(page, corner)).sum() for corner in corners]
    assert np.all(np.diff(lightness) > 0)

    zoom_in(page)
    scale = page.locator(".leaflet-control-scale-line")
    metres = int(scale.inner_text().removesuffix(" m"))
    assert scale.bounding_box()["width"] / box_of(page)[2] == pytest.approx(metres / 4000, rel=0.01)
    before = box_of(page)
    x, y = on_screen(page, [0.5, 0.5])
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x - 200, y - 150, steps=3)
    # A drag that has come to rest does not glide on.
    page.wait_for_timeout(100)
    page.mouse.up()
    assert box_of(page) - before == pytest.approx([-200, -150, 0, 0], abs=1)
    assert rates_in(read_at(page, AIM)) == pytest.approx(expected, rel=TOLERANCE)
    page.get_by_role("button", name="Show the whole area").click()
    wait_for_width(page, width)
    page.mouse.move(x, y)
    page.mouse.wheel(0, -200)
    expect(page.locator("#picture")).not_to_have_css("width", f"{round(width)}px")


def test_the_colour_of_a_place_is_that_of_its_value_in_the_legend(visit):
    page = visit(report(KnownRate(LEEDS)))
    reading = read_at(page, AIM)
    rate, lower, upper = rates_in(reading)
    chance = float(re.search(r": (\d+)%", reading)[1])
    for layer, value in [
        ("exceedance", chance),
        ("uncertainty", upper / lower),
        ("rate", rate),
    ]:
        page.check(f"[value={layer}]")
        ticks = page.locator(".legend:visible text").all()
        values = [float(tick.text_content().rstrip("%×")) for tick in ticks]
        shares = [float(tick.get_attribute("x").rstrip("%")) / 100 for tick in ticks]
        left, top, width, _ = box_of(page, ".legend:visible svg")
        spaced = np.log if layer == "uncertainty" else np.asarray
        share = np.interp(spaced(value), spaced(values), shares)
        in_legend = colour_at(page, left + width * share, top + 7)
        assert colour_at(page, *on_screen(page, AIM)) == pytest.approx(in_legend, abs=8), layer


def test_sliders_choose_the_step_of_each_later_axis_and_its_hot_spots(visit):
    model = KnownRate(LEEDS * DAYS * HOURS)
    grid = gc.evaluation.predict_grid(model, [8, 8, 8, 12])
    box = (431_000, 432_200, 431_600, 433_000)
    spots = examples.hot_spots([box], time=grid["time"].values[[6]], hour=[3.0])
    page = visit(render_report(model, examples.CONVERGED, grid, title="", hot_spots=spots))
    aim = [6.5 / 8, 1.5 / 8]
    steps = [[*aim, (day + 0.5) / 8, (hour + 0.5) / 12] for day, hour in np.ndindex(8, 12)]
    average = np.mean([true_rates(model, step)[0] for step in steps])
    assert rates_in(read_at(page, aim)) == pytest.approx([average], rel=TOLERANCE)

    pictures = {page.get_attribute("#colours", "href")}
    page.locator("[name=step]").first.fill("2")
    page.get_by_label("Time of day").first.fill("10")
    pictures.add(page.get_attribute("#colours", "href"))
    assert len(pictures) == 2
    assert page.locator("output").all_inner_texts() == ["2 Mar 2024", "18:00 to 20:00"]
    expected = true_rates(model, [*aim, 1.5 / 8, 19 / 24])
    assert rates_in(read_at(page, aim)) == pytest.approx(expected, rel=TOLERANCE)
    expect(page.locator(".hot-spot")).to_be_hidden()

    page.get_by_role("button", name="Show hot spot 1").click()
    assert page.locator("output").all_inner_texts() == ["7 Mar 2024", "02:00 to 04:00"]
    expect(page.locator(".hot-spot")).to_be_visible()


def test_types_can_be_chosen_and_awkward_names_stay_text(visit):
    model, grid = examples.with_types(2)
    html = render_report(
        model,
        examples.CONVERGED,
        grid,
        title=AWKWARD,
        notes=[AWKWARD],
        warnings=[AWKWARD],
        hot_spots=examples.hot_spots([(0.1, 0.1, 0.3, 0.3)], type=[AWKWARD]),
        districts=examples.districts([AWKWARD] * 2, [(0, 0, 1, 0.5)] * 2, type=[AWKWARD, "oak"]),
        landmarks={AWKWARD: [AIM]},
    )
    page = visit(html, viewport={"width": 1000, "height": 1800})
    assert page.title() == page.inner_text("h1") == AWKWARD
    assert page.locator("option").all_inner_texts() == ["All types", "oak", AWKWARD]
    assert page.locator(".landmark").text_content() == AWKWARD
    assert page.locator(".district").count() == 1
    reading = read_at(page, AIM)
    assert reading.startswith("40 events")
    assert reading.endswith(f" · {AWKWARD} · {AWKWARD}")

    # All types together have no interval, so the commonest takes their place.
    page.check("[value=uncertainty]")
    assert rates_in(read_at(page, AIM)) == pytest.approx([30, 20, 44], rel=0.005)
    expect(page.locator(".hot-spot")).to_be_hidden()
    picture = page.get_attribute("#colours", "href")
    page.select_option("select", index=2)
    assert rates_in(read_at(page, AIM)) == pytest.approx([10, 5, 16], rel=0.005)
    assert page.get_attribute("#colours", "href") != picture
    expect(page.locator(".hot-spot")).to_be_visible()
    page.select_option("select", index=0)
    expect(page.locator("[value=rate]")).to_be_checked()
    assert page.locator("img").count() == 0


def test_curves_can_be_chosen_and_read(visit):
    page = visit(report(KnownRate(DAYS), 8))
    left, top, width, _ = box_of(page, ".plot")
    page.mouse.move(left + width * 2.5 / 8, top + 50)
    reading = page.inner_text(".reading")
    assert reading.startswith("3 Mar 2024: ")
    assert rates_in(reading) == pytest.approx(true_rates(KnownRate(DAYS), [2.5 / 8], 1), rel=0.01)
    page.press(".plot", "ArrowRight")
    assert page.inner_text(".reading").startswith("4 Mar 2024: ")

    model, grid = examples.with_types(1)
    page = visit(render_report(model, examples.CONVERGED, grid, title=""))
    page.select_option("select", index=1)
    assert page.inner_text(".chart:visible h3") == AWKWARD
    page.hover(".plot:visible")
    assert f"10 events per {AWKWARD} (likely range 5 to 16)" in page.inner_text(".reading:visible")
    assert page.locator("img").count() == 0


@pytest.mark.slow
def test_a_polygon_across_the_antimeridian_in_degrees(visit):
    axes = [gc.Axis("longitude", "°E"), gc.Axis("latitude", "°N")]
    hole = shapely.box(174, -61, 176, -59)
    model = KnownRate(gc.Polygon(shapely.box(170, -64, 190, -56) - hole).with_axes(axes))
    page = visit(report(model))
    _, _, width, height = box_of(page)
    assert width / height == pytest.approx(20 * np.cos(np.radians(60)) / 8, rel=0.005)
    reading = read_at(page, AIM)
    assert rates_in(reading) == pytest.approx(true_rates(model, AIM, 1), rel=TOLERANCE)
    assert degrees_in(reading) == pytest.approx([-174.75, -62.3], abs=0.05)
    assert "Outside" in read_at(page, [0.25, 0.5])


@pytest.mark.slow
def test_a_place_without_a_value_borrows_none(visit):
    model = KnownRate(LEEDS)
    grid = gc.evaluation.predict_grid(model, 40)
    for values in grid.data_vars.values():
        values[8, 30] = np.nan
    page = visit(render_report(model, examples.CONVERGED, grid, title=""))
    assert read_at(page, AIM).startswith("No estimate here")


@pytest.mark.slow
def test_a_grid_that_is_too_large_is_averaged_in_place(visit, monkeypatch):
    monkeypatch.setattr(frames, "_MAX_PIXELS", 40 * 40)
    model = KnownRate(LEEDS)
    page = visit(report(model, 60))
    assert rates_in(read_at(page, AIM)) == pytest.approx(true_rates(model, AIM), rel=TOLERANCE)


@pytest.mark.slow
def test_on_a_phone_by_keyboard_in_print_and_without_a_script(visit):
    model = KnownRate(LEEDS)
    html = report(model, 41, hot_spots=examples.hot_spots([(431_000, 432_200, 431_600, 433_000)]))
    page = visit(html, viewport={"width": 360, "height": 1500}, has_touch=True, is_mobile=True)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    page.touchscreen.tap(*on_screen(page, [0.5, 0.5]))
    expect(page.locator("#reading")).to_contain_text("likely range")
    centre = rates_in(page.inner_text("#reading"))
    assert centre == pytest.approx(true_rates(model, [0.5, 0.5]), rel=TOLERANCE)

    page = visit(html)
    page.keyboard.press("Tab")
    page.keyboard.press("ArrowRight")
    expect(page.locator(".legend:visible")).to_contain_text("Top of the likely range")
    page.keyboard.press("Tab")
    first = page.inner_text("#reading")
    page.keyboard.press("ArrowRight")
    expect(page.locator("#reading")).not_to_have_text(first, use_inner_text=True)
    assert rates_in(page.inner_text("#reading"))[0] > rates_in(first)[0]

    page.get_by_role("button", name="Show the whole area").press("Enter")
    page.emulate_media(media="print")
    expect(page.locator("#controls")).to_be_hidden()
    expect(page.locator("#picture")).to_have_css("width", re.compile(r"^5\d\dpx"))
    assert np.all(box_of(page)[2:] < box_of(page, "#map")[2:])

    page = visit(html, java_script_enabled=False)
    for selector in ("#findings", "#picture", ".hot-spot", ".legend >> nth=0", "#hot-spots"):
        expect(page.locator(selector)).to_be_visible()
    expect(page.locator("#controls")).to_be_hidden()


def street_domain(name):
    """Return a window whose grid is turned against the street map's, or crosses its seam."""
    if name == "turned":
        axes = [gc.Axis(axis, "m", crs="EPSG:3035") for axis in "xy"]
        return gc.Box([2_800_000, 4_800_000], [3_000_000, 4_950_000]).with_axes(axes), 1e6
    axes = [gc.Axis(axis, "km", projection=gc.LocalProjection(179, -50)) for axis in "xy"]
    return gc.Box([-900, -700], [900, 700]).with_axes(axes), 1


@pytest.mark.parametrize("name", ["turned", slow("seam")])
def test_the_rate_lies_on_the_right_streets(visit, name):
    file = io.BytesIO()
    PIL.Image.new("RGB", (256, 256), "white").save(file, "png")
    addresses = []

    def serve(route):
        addresses.append(route.request.url)
        route.fulfill(body=file.getvalue(), content_type="image/png")

    domain, factor = street_domain(name)
    model = KnownRate(domain)
    page = visit(report(model, 120, street_map=True), tiles=serve)
    expect(page.locator(".leaflet-control-attribution")).to_contain_text("OpenStreetMap")
    for shares in (AIM, [0.1, 0.85]):
        # The place is found on the screen from the tiles alone, by OpenStreetMap's formula.
        east, north = to_degrees(domain.crs, point_at(domain, shares))
        world = np.array(
            [east / 360 + 0.5, 0.5 - np.arcsinh(np.tan(np.radians(north))) / 2 / np.pi]
        )
        zoom = int(page.locator(".leaflet-tile").first.get_attribute("src").split("/")[-3])
        (column, row), within = divmod(world * 2**zoom, 1)
        tile = box_of(page, f".leaflet-tile[src$='/{zoom}/{column:.0f}/{row:.0f}.png']")
        page.mouse.move(*(tile[:2] + within * tile[2:]))
        reading = page.inner_text("#reading")
        assert rates_in(reading) == pytest.approx(true_rates(model, shares, factor), rel=TOLERANCE)
        pixel = 360 / 2**zoom / tile[2]
        assert degrees_in(reading) == pytest.approx([east, north], abs=2 * pixel)
    assert addresses
    assert all(re.fullmatch(r"https://tile.openstreetmap.org(/\d+){3}.png", a) for a in addresses)
    expect(page.locator("#no-tiles")).to_be_hidden()


def test_the_map_works_when_its_tiles_fail(visit):
    page = visit(report(KnownRate(LEEDS), street_map=True), tiles=lambda route: route.abort())
    expect(page.locator("#no-tiles")).to_be_visible()
    assert "likely range" in read_at(page, AIM)
