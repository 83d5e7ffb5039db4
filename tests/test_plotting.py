import numpy as np
import pytest
from matplotlib.figure import Figure

import gpflow_cox as gc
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
