"""Hot spots and the counts of districts, for a posterior that is known in closed form."""

import geopandas
import numpy as np
import pytest
import scipy.stats
import shapely
import tensorflow as tf

import gpflow_cox as gc
from gpflow_cox.domains.maps import off_map, onto_map
from gpflow_cox.patterns.pattern import PointPattern
from gpflow_cox.posteriors.log_gaussian import LogLinkRates

DEVIATION = 0.2
CENTRES = np.array([[3.0, 4.0], [10.0, 7.0]])
EVENTS = np.array([[1.0, 1.0], [5.0, 2.0], [5.0, 6.0], [8.0, 3.0], [9.0, 7.0]])
BOX = gc.Box([0, 0], [10, 10])


def log_rate(X):
    """Return two paraboloids, of which the second is cut in half by the edge of the box."""
    return 3 - np.min(np.sum((np.asarray(X)[:, None, :2] - CENTRES) ** 2, axis=2), axis=1) / 2


def posterior(domain=BOX, events=EVENTS, exposure=None, num_observations=1):
    """Return a rate whose logarithm is `log_rate` plus one normal number."""

    def moments(X, *_, **__):
        mean = tf.constant(log_rate(X)[:, None])
        return mean, DEVIATION**2 + 0 * mean

    def draw(X, num_samples, rng):
        return log_rate(X)[:, None] + DEVIATION * rng.normal(size=(num_samples, 1, 1))

    pattern = PointPattern.from_events(events, domain, exposure, num_observations)
    return LogLinkRates(pattern, moments, draw)


def test_hot_spots_are_the_discs_where_the_band_clears_the_threshold():
    spots = gc.evaluation.hot_spots(posterior(num_observations=2), 5.0, level=0.8)
    radius = np.sqrt(2 * (3 - scipy.stats.norm.ppf(0.9) * DEVIATION - np.log(5)))
    np.testing.assert_allclose(spots["area"], np.pi * radius**2 * np.array([1, 0.5]), rtol=0.01)
    peak = np.exp(3 + DEVIATION**2 / 2)
    in_disc = 2 * peak * 2 * np.pi * (1 - np.exp(-(radius**2) / 2))
    np.testing.assert_allclose(spots["expected"], in_disc * np.array([1, 0.5]), rtol=0.02)
    np.testing.assert_allclose(spots["peak"], peak, rtol=0.01)
    np.testing.assert_allclose(spots["geometry"][0].centroid.coords[0], CENTRES[0], atol=0.01)
    assert spots["geometry"][1].bounds[2] == 10
    assert gc.evaluation.hot_spots(posterior(), 100.0).empty


def test_hot_spots_keep_to_a_polygon_and_come_for_each_time():
    holed = gc.Polygon(shapely.box(0, 0, 7, 10) - shapely.box(2.5, 3.5, 3.5, 4.5))
    model = posterior(holed * gc.Box(0, 2), [[1.0, 1.0, 1.0]])
    spots = gc.evaluation.hot_spots(model, 5.0)
    assert spots["x2"].nunique() == len(spots) > 1
    radius = np.sqrt(2 * (3 - scipy.stats.norm.ppf(0.95) * DEVIATION - np.log(5)))
    np.testing.assert_allclose(spots["area"], np.pi * radius**2 - 1, rtol=0.03)
    with pytest.raises(ValueError, match="map"):
        gc.evaluation.hot_spots(posterior(gc.Box(0, 1), [[0.5]]))


def test_districts_have_their_counts_and_lognormal_intervals():
    districts = {
        "west": shapely.box(0, 0, 5, 10),
        "east": gc.Box([5, 0], [15, 10]),
        "abroad": "POLYGON ((20 0, 21 0, 21 1, 20 0))",
    }
    model = posterior(exposure=[[1.0], [3.0]], num_observations=2)
    table = gc.evaluation.district_counts(model, districts, level=0.5, num_samples=2000)
    assert table.index.tolist() == list(districts)
    assert table["observed"].tolist() == [3, 2, 0]
    assert table["share_in_window"].tolist() == [1, 0.5, 0]

    centres = (np.indices((400, 400)).reshape(2, -1).T + 0.5) / 40
    masses = np.exp(log_rate(centres)) / 40**2
    medians = 2 * np.array(
        [masses[centres[:, 0] < 5].sum(), 3 * masses[centres[:, 0] > 5].sum(), 0]
    )
    np.testing.assert_allclose(table["expected"], medians * np.exp(DEVIATION**2 / 2), rtol=1e-3)
    factor = np.exp(scipy.stats.norm.ppf(0.75) * DEVIATION)
    np.testing.assert_allclose(table["lower"], medians / factor, rtol=0.02)
    np.testing.assert_allclose(table["upper"], medians * factor, rtol=0.02)
    with pytest.raises(ValueError, match="None of the `districts`"):
        gc.evaluation.district_counts(model, [districts["abroad"]])


def on_map(projection, box):
    return box.with_axes([gc.Axis(name, "km", projection=projection) for name in "xy"])


def test_districts_in_another_system_are_moved_to_the_map():
    domain = on_map(gc.LocalProjection(10, 60), BOX)
    halves = [shapely.box(0, 0, 4, 10), shapely.box(4, 0, 10, 10)]
    in_degrees = geopandas.GeoSeries(halves, ["a", "b"], domain.crs).segmentize(0.5).to_crs(4326)
    table = gc.evaluation.district_counts(posterior(domain), in_degrees, num_samples=2)
    plain = gc.evaluation.district_counts(posterior(), halves, num_samples=2)
    assert table["observed"].tolist() == [1, 4]
    np.testing.assert_allclose(table["expected"], plain["expected"], rtol=1e-4)


def test_shapes_are_cut_at_the_edge_of_a_map_and_at_the_180th_meridian():
    domain = on_map(gc.LocalProjection(150, 0, world=True), gc.Box([-17e3, -8e3], [17e3, 8e3]))
    across_edge = onto_map(shapely.box(-40, 0, -20, 10), "EPSG:4326", domain)
    within = onto_map(shapely.box(170, 0, 190, 10), "EPSG:4326", domain)
    assert len(across_edge.geoms) == 2 and across_edge.area == pytest.approx(within.area, rel=1e-4)
    back = off_map(within, domain, "EPSG:4326")
    assert back.area == pytest.approx(200, rel=1e-4) and back.bounds[::2] == (-180, 180)
