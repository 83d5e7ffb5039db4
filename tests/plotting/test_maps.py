import io

import matplotlib.pyplot as plt
import numpy as np
import pyproj
import pytest
import shapely
from matplotlib.figure import Figure

import gpflow_cox as gc
from gpflow_cox.plotting.geography import metres_per_unit
from gpflow_cox.plotting.overview import draw_overview
from tests.known_rates import KnownRate

LISBON = gc.LocalProjection(-9.1, 38.7)
KM = [gc.Axis(name, "km", projection=LISBON) for name in ("east", "north")]
STRIP = gc.Box([0, 0], [5, 2])
GRID = [gc.Axis(name, "m", crs="EPSG:27700") for name in ("easting", "northing")]


def sloping(domain, mean=1.0, events=()):
    """A rate that rises along the first axis."""
    box = domain.bounds
    model = KnownRate(
        lambda X: mean * (0.5 + (X[:, 0] - box.lower[0]) / box.extent[0]), domain, events
    )
    # This keeps the grids small.
    model.max_map_size = 48
    return model


def drawn(model, plot=gc.plotting.plot_intensity, *arguments):
    ax = plot(model, *arguments, ax=Figure().add_subplot())
    ax.figure.savefig(io.BytesIO())
    return ax


def ticks(plot_axis):
    labels = [label.get_text() for label in plot_axis.get_ticklabels()]
    return dict(zip(labels, plot_axis.get_ticklocs(), strict=True))


def scale_bar(ax):
    (bar,) = ax.artists
    return bar.txt_label.get_text(), bar.size_bar.get_children()[0].get_width()


def test_a_national_grid_keeps_its_numbers_and_shows_rates_per_square_km():
    model = sloping(gc.Box([383000, 397000], [386000, 399000]).with_axes(GRID), 1e-4)
    ax = drawn(model)
    bar = ax.images[0].colorbar.ax
    assert ax.images[0].get_array().mean() == pytest.approx(1e-4, rel=1e-3)
    assert ticks(bar.yaxis)["100"] == pytest.approx(1e-4) and bar.get_ylabel() == "events per km²"
    assert ticks(ax.xaxis)["384000"] == 384000 and "British National Grid" in ax.get_xlabel()
    assert scale_bar(ax) == ("500 m", pytest.approx(500, rel=1e-3))
    bar = drawn(model, gc.plotting.plot_exceedance, 2e-4).images[0].colorbar.ax
    assert "more than 200 events" in bar.get_ylabel()


def test_our_projections_have_degrees_at_their_edges_even_after_a_zoom():
    ax = drawn(sloping(gc.Box([-40, -30], [40, 30]).with_axes(KM)))
    for left, bottom in [(-40, -30), (35, 26)]:
        ax.set(xlim=(left, 40), ylim=(bottom, 30))
        assert len(ticks(ax.xaxis)) >= 2 and len(ticks(ax.yaxis)) >= 2
        for label, x in ticks(ax.xaxis).items():
            longitude, _ = LISBON.to_degrees([[x, bottom]])[0]
            assert -longitude == pytest.approx(float(label.removesuffix("°W")), abs=1e-5)
        for label, y in ticks(ax.yaxis).items():
            _, latitude = LISBON.to_degrees([[left, y]])[0]
            assert latitude == pytest.approx(float(label.removesuffix("°N")), abs=1e-5)


def test_north_is_up_when_latitude_comes_first():
    domain = gc.Box([59, 10], [61, 16]).with_axes([gc.Axis("lat", "°N"), gc.Axis("lon", "°E")])
    ax = drawn(sloping(domain, events=[[60.5, 11]]))
    rows = ax.images[0].get_array()
    assert tuple(ax.images[0].get_extent()) == (10, 16, 59, 61)
    assert rows[-1].min() > 2 * rows[0].max() and ax.get_aspect() == pytest.approx(2)
    assert ticks(ax.yaxis)["60°N"] == 60
    assert ax.collections[-1].get_offsets().tolist() == [[11, 60.5]]


def test_a_thin_window_keeps_its_shape_if_its_unit_is_known():
    strip = gc.Box([0, 0], [60, 1])
    ax = drawn(sloping(strip.with_axes([gc.Axis(name, "100 m") for name in "xy"])))
    assert ax.get_aspect() == 1 and scale_bar(ax) == ("1 km", 10)
    ax = drawn(sloping(strip))
    assert ax.get_aspect() == "auto" and not ax.artists


def test_a_scale_is_that_on_the_ground():
    x, y = pyproj.Transformer.from_crs(4326, 3857, always_xy=True).transform(10, 60)
    mercator = [gc.Axis(name, "m", crs="EPSG:3857") for name in "xy"]
    town = gc.Box([x, y], [x + 1e4, y + 1e4]).with_axes(mercator)
    assert metres_per_unit(town) == pytest.approx(0.5, rel=0.01)
    assert metres_per_unit(gc.Box([0, 0], [1e7, 1e7]).with_axes(mercator)) is None


def test_a_tight_cluster_shows_and_no_dots_hide_it():
    def rate(X):
        return 1 + 100 * np.exp(-np.sum((X - 5.0) ** 2, axis=1) / 2e-5) / (2e-5 * np.pi)

    events = np.r_[np.random.default_rng(0).normal(5, 0.003, (100, 2)), [[1, 2]]]
    model = KnownRate(rate, gc.Box([0, 0], [10, 10]), events)
    verdicts = panels_of(draw_overview(model))["Compared with the average"].images[0].get_array()
    assert verdicts[128, 128] == 2
    ax = drawn(model)
    assert 100 * ax.images[0].get_array().mean() == pytest.approx(200, rel=0.01)
    assert ax.collections[0].get_offsets().tolist() == [[1, 2]]


def test_a_map_needs_no_rate_outside_its_polygon():
    disc = shapely.Point(0, 0).buffer(1)

    def rate(X):
        assert shapely.intersects_xy(disc, X).all()
        return np.ones(len(X))

    np.testing.assert_allclose(drawn(KnownRate(rate, gc.Polygon(disc))).images[0].get_array(), 1)


def panels_of(figure):
    """The panels by their titles, checked to lie on the page and to leave each other free."""
    figure.savefig(io.BytesIO())
    boxes = [artist.get_tightbbox() for artist in [*figure.axes, *figure.texts]]
    for index, box in enumerate(boxes):
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)
        assert not box.count_overlaps(boxes[:index])
    return {ax.get_title("left"): ax for ax in figure.axes}


@pytest.mark.parametrize("corner", [[9, 1], [4, 4], [1, 9]])
def test_the_overview_of_a_map(corner):
    open_figures = plt.get_fignums()
    model = sloping(gc.Box([0, 0], corner).with_axes(KM), events=[[0.5, 0.5]])
    title = r"$5 to $\x, " * 12
    figure = draw_overview(model, title=title, landmarks={"_$well$": [[0.2, 0.7], [99, 99]]})
    panels = panels_of(figure)
    main = panels["Estimated rate"]
    assert list(panels) == ["Estimated rate", "Events", "Compared with the average"]
    assert main.collections[-1].get_offsets().tolist() == [[0.2, 0.7]]
    assert len(main.get_legend().get_texts()) == 1
    assert title.split() in [text.get_text().split() for text in figure.texts]
    assert plt.get_fignums() == open_figures


def test_the_overview_says_where_the_rate_is_surely_high_or_low():
    model = KnownRate(lambda X: np.choose(X[:, 0].astype(int), [1, 50, 150, 1, 48.0]), STRIP)
    verdicts = panels_of(draw_overview(model))["Compared with the average"].images[0].get_array()
    middles = ((np.arange(5) + 0.5) / 5 * verdicts.shape[1]).astype(int)
    assert verdicts[0, middles].tolist() == [0, 1, 2, 0, 1]


def test_the_overview_of_times_averages_each_interval():
    domain = (STRIP * gc.Box(0, 12)).with_axes([*KM, gc.Axis("date", origin="2023-12-29")])
    model = KnownRate(lambda X: 1 + X[:, 2], domain, [[1, 1, 3.5]] * 4)
    model.max_map_size = 48
    panels = panels_of(draw_overview(model))
    means = {"29–30 Dec 2023": 2, "31 Dec 2023 – 1 Jan 2024": 4, "Estimated rate": 7}
    for title, mean in means.items():
        np.testing.assert_allclose(panels[title].images[0].get_array(), mean, rtol=0.01)
    course = panels["The whole window"]
    estimated = course.patches[0].get_data().values
    np.testing.assert_allclose(estimated, 10 * (np.arange(12) + 1.5), rtol=0.01)
    assert course.lines[0].get_ydata().tolist() == [0, 0, 0, 4] + [0] * 8


@pytest.mark.parametrize("dim", [1, 2])
def test_the_overview_of_types_shows_their_own_rates(dim):
    rng = np.random.default_rng(0)
    events = {"$rare": rng.uniform(0, 1, (5, dim)), "common": rng.uniform(0, 1, (30, dim))}
    model = gc.models.LPPA(events, gc.Box([0] * dim, [1] * dim), num_frequencies=2, num_topics=2)
    panels = panels_of(draw_overview(model))
    assert list(panels)[1:3] == ["common (30)", r"\$rare (5)"]
    panel = panels["common (30)"]
    rates = panel.lines[0].get_ydata() if dim == 1 else panel.images[0].get_array()
    assert rates.mean() == pytest.approx(model.expected_count().numpy()[1], rel=0.01)


def test_bad_landmarks():
    with pytest.raises(ValueError, match="`landmarks`"):
        draw_overview(sloping(STRIP), landmarks={"well": [1, 2, 3]})
    with pytest.raises(ValueError, match="`landmarks`"):
        draw_overview(sloping(gc.Box(0, 1)), landmarks={"well": [[1, 2]]})
