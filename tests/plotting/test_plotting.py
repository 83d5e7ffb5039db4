import numpy as np
import pytest
from matplotlib.figure import Figure

import gpflow_cox as gc
from tests.io.zoo import SAVED
from tests.reference import HOLED


def test_a_curve_shows_the_mean_rate():
    data = gc.datasets.coal_mining()
    model = gc.models.VBPP(data.events, data.domain)
    x, rate = gc.plotting.plot_intensity(model, ax=Figure().add_subplot()).lines[0].get_data()
    np.testing.assert_allclose(rate, model.predict_intensity(x)[:, 0])


@pytest.mark.parametrize("dim", [2, 3, 4])
def test_a_map_is_the_right_way_up_and_holds_the_count(dim):
    domain = gc.Box([0] * dim, [4, 2, 3, 1][:dim])
    events = np.random.default_rng(0).uniform(domain.lower, domain.upper, (300, dim))
    events[:, :2] = [3, 0.25] + events[:, :2] / 8
    model = gc.models.VBPP(events, domain, num_frequencies=[8, 6, 2, 2][:dim])
    (image,) = gc.plotting.plot_intensity(model, ax=Figure().add_subplot()).images
    rate = np.asarray(image.get_array())
    row, column = np.divide(np.unravel_index(rate.argmax(), rate.shape), rate.shape)
    assert (image.origin, tuple(image.get_extent())) == ("lower", (0, 4, 0, 2))
    assert (4 * column, 2 * row) == pytest.approx((3.25, 0.375), abs=0.2)
    assert rate.mean() * domain.volume == pytest.approx(float(model.expected_count()[0]), rel=0.05)


def test_a_map_is_blank_outside_a_polygon():
    model = gc.models.VBPP([[3, 3], [8, 1]], HOLED, num_frequencies=2)
    blank = gc.plotting.plot_intensity(model).images[0].get_array().mask
    assert blank[160, 160] and blank[30, 36] and not blank[20, 160]
    assert 1 - blank.mean() == pytest.approx(HOLED.volume / 100, abs=0.01)


def test_sites_are_drawn_as_dots_with_their_rates():
    sites = gc.Sites([[0, 0], [1, 2], [3, 1]])
    model = gc.models.VBPP(sites.locations[[0, 1, 1, 1]], sites, num_frequencies=2)
    dots = gc.plotting.plot_intensity(model).collections[0]
    np.testing.assert_allclose(dots.get_offsets(), sites.locations)
    np.testing.assert_allclose(dots.get_array(), model.predict_intensity(sites.locations)[:, 0])

    model = gc.models.VBPP([1, 1, 4], gc.Sites([1, 2, 4]), num_frequencies=2)
    (line,) = gc.plotting.plot_intensity(model).lines
    np.testing.assert_allclose(line.get_ydata(), model.predict_intensity([1, 2, 4])[:, 0])


def ticks(scale, **options):
    scale.figure.canvas.draw()
    return {own.get_text(): own.get_position()[0] for own in scale.get_ticklabels(**options)}


@pytest.fixture(scope="module")
def moving():
    """Events that cross a map in degrees from west to east, over twenty days."""
    days = np.random.default_rng(0).uniform(0, 20, 400)
    events = np.c_[1 + days / 10, np.random.default_rng(1).uniform(59, 61, 400), days]
    axes = [gc.Axis("lon", "°E"), gc.Axis("lat", "°N"), gc.Axis("when", origin="2024-02-20")]
    domain = gc.Box([0, 59, 0], [4, 61, 20]).with_axes(axes)
    return gc.models.VBPP(events, domain, num_frequencies=[6, 2, 4])


def pixels(ax, *rest):
    """The values of a map, and their places."""
    values, (left, right, bottom, top) = ax.images[0].get_array(), ax.images[0].get_extent()
    y, x = (np.indices(values.shape).reshape(2, -1) + 0.5) / np.c_[values.shape].T
    return values.ravel(), np.c_[
        left + (right - left) * x, bottom + (top - bottom) * y, np.tile(rest, (len(x), 1))
    ]


def test_slices_show_the_rate_at_their_dates_on_one_scale(moving):
    *axes, bar = gc.plotting.plot_slices(moving, ["2024-02-22", 17.5]).axes
    assert [ax.get_title() for ax in axes] == ["2024-02-22", "2024-03-08 12:00"]
    for ax, day in zip(axes, [2, 17.5], strict=True):
        values, X = pixels(ax, day)
        np.testing.assert_allclose(values, moving.predict_intensity(X)[:, 0], rtol=1e-6)
        assert ax.get_aspect() == pytest.approx(2) and ax.images[0].norm is axes[0].images[0].norm
    assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == ("lon", "lat")
    assert bar.get_ylabel() == "events per degree² per day"


def test_a_map_beyond_the_window_says_so(moving):
    title = gc.plotting.plot_intensity(moving, at="2024-04-01").get_title()
    assert title == "2024-04-01 (extrapolated)"


def test_maps_of_uncertainty_and_exceedance(moving):
    values, X = pixels(gc.plotting.plot_uncertainty(moving), 10)
    low, high = moving.predict_intensity_quantiles(X, [0.05, 0.95])[..., 0]
    np.testing.assert_allclose(values, high - low, rtol=1e-6)
    values, X = pixels(gc.plotting.plot_exceedance(moving, 3, at="2024-02-25"), 5)
    np.testing.assert_allclose(values, moving.predict_exceedance(X, 3)[:, 0], atol=1e-9)


def test_residuals_show_events_that_the_model_has_not_seen(moving):
    events = np.r_[moving.events, [[3.7, 59.2, 4.0]] * 30]
    values, X = pixels(gc.plotting.plot_residuals(moving, events, grid_shape=[4, 4, 2]))
    np.testing.assert_allclose(X[values.argmax()], [3.5, 59.25])
    model = gc.models.VBPP([1, 2, 2.5, 7], gc.Box(0, 8), num_frequencies=2)
    heights = [bar.get_height() for bar in gc.plotting.plot_residuals(model, grid_shape=4).patches]
    np.testing.assert_allclose(heights, gc.evaluation.residuals(model, grid_shape=4).pearson)


@pytest.mark.parametrize(
    ("axis", "end", "label", "place"),
    [
        (gc.Axis("when", origin="2023-12-25"), 100, "Feb", 38),
        (gc.Axis("when", origin="2024-03-30", timezone="Europe/Lisbon"), 5, "Apr", 47 / 24),
        (gc.Axis("when", cycle="day"), 24, "18:00", 18),
        (gc.Axis("when", cycle="week"), 7, "Wed", 2.5),
        (gc.Axis("when", cycle="year"), 365, "Feb", 45),
    ],
)
def test_an_axis_of_time_is_labelled_with_dates(axis, end, label, place):
    model = gc.models.VBPP([1, 2, 4], gc.Box(0, end).with_axes([axis]), num_frequencies=2)
    ax = gc.plotting.plot_intensity(model)
    assert ticks(ax.xaxis, which="both")[label] == pytest.approx(place)
    assert ax.get_ylabel() == f"events per {axis.unit}" and ax.get_xlabel().startswith("when")


def test_names_are_drawn_as_they_are_written():
    events = {"_hidden": [1.0, 2.0], r"$5 to $\x": [3.0]}
    ax = gc.plotting.plot_intensity(gc.models.LPPA(events, gc.Box(0, 4), num_frequencies=2))
    ax.figure.canvas.draw()
    assert len(ax.get_legend().get_texts()) == 2


def test_traces_have_a_line_for_each_chain():
    model = gc.load(SAVED / "ConvolvedSGCP-1.gpcox")
    axes = {ax.get_title(): ax for ax in gc.plotting.plot_traces(model).axes}
    lines = [line.get_ydata() for line in axes["likelihood.max_rate[1]"].lines]
    np.testing.assert_array_equal(lines, model.draws[".likelihood.max_rate"][..., 1])
    with pytest.raises(ValueError, match="`names`"):
        gc.plotting.plot_traces(model, names="lengthscale")
    with pytest.raises(ValueError, match="of_type"):
        gc.plotting.plot_uncertainty(model)


def test_bad_arguments(moving):
    with pytest.raises(ValueError, match="`at`"):
        gc.plotting.plot_intensity(moving, at=[1, 2])
    with pytest.raises(ValueError, match="`axis`"):
        gc.plotting.plot_slices(moving, axis=1)
    with pytest.raises(TypeError, match="must be sampled"):
        gc.plotting.plot_traces(moving)
