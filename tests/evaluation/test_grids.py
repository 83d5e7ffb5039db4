import numpy as np
import pyproj
import pytest
import scipy.ndimage
import scipy.special
import shapely
import xarray as xr

import gpflow_cox as gc
from gpflow_cox.domains.cells import Cells
from gpflow_cox.evaluation import predict_grid
from gpflow_cox.evaluation.resolution import default_shape
from tests.known_rates import KnownRate

SQUARE = gc.Box([0, 0], [10, 10])


def normal_averages(edges, centre, deviation):
    return np.diff(scipy.special.ndtr((edges - centre) / deviation)) / np.diff(edges)


def peak(centre, deviation, count=500):
    def rate(X):
        squares = np.sum((X[:, :2] - centre) ** 2, axis=1) / deviation**2
        return 1 + count * np.exp(-squares / 2) / (2 * np.pi * deviation**2)

    return rate


@pytest.mark.parametrize("size", [3, 40])
def test_a_cell_holds_the_average_of_a_peak_that_its_centre_misses(size):
    model = KnownRate(peak([3.27, 7.02], 0.015), SQUARE, [[3.27, 7.02]] * 5)
    grid = predict_grid(model, size, level=0.8)
    edges = np.linspace(0, 10, size + 1)
    along_x = normal_averages(edges, 3.27, 0.015)
    expected = 1 + 500 * np.outer(normal_averages(edges, 7.02, 0.015), along_x)
    np.testing.assert_allclose(grid["rate"], expected, rtol=0.01)
    # The logarithm has a deviation of 0.5 everywhere.
    factor = np.exp(0.5 * scipy.special.ndtri(0.9) - 0.125)
    np.testing.assert_allclose(grid["upper"], factor * expected, rtol=0.01)


def test_refining_only_some_cells_of_a_rough_rate_keeps_the_total():
    heights = np.random.default_rng(0).lognormal(size=(64, 64))

    def rate(X):
        # These splines are as wide as the model's cells, and each has the integral of its height.
        return scipy.ndimage.map_coordinates(
            heights, 6.4 * X.T - 0.5, order=2, mode="grid-wrap", prefilter=False
        )

    model = KnownRate(rate, SQUARE)
    model.max_map_size = 64
    assert float(predict_grid(model, 8)["rate"].mean()) == pytest.approx(heights.mean(), rel=0.003)


def test_the_patches_of_a_model_are_resolved():
    rng = np.random.default_rng(0)
    events = np.r_[rng.uniform(0, 10, (100, 2)), rng.normal([2.2, 6.1], 0.003, (150, 2))]
    model = gc.models.LGCP(events, SQUARE)
    grid = predict_grid(model, 20)
    in_cell = model.expected_count(gc.Box([2, 6], [2.5, 6.5])).numpy()[0]
    assert in_cell > 100
    assert float(grid["rate"].sel(x=2.25, y=6.25)) / 4 == pytest.approx(in_cell, rel=0.01)
    assert float(grid["rate"].sum()) / 4 == pytest.approx(
        model.expected_count().numpy()[0], rel=0.01
    )


def test_a_step_in_time_stands_for_its_whole_interval(tmp_path):
    axes = [gc.Axis(name, "m", crs="EPSG:27700") for name in ("easting", "northing")]
    axes.append(gc.Axis("when", origin="2024-07-01", timezone="Europe/London"))
    domain = (SQUARE * gc.Box(0, 2)).with_axes(axes)
    model = KnownRate(lambda X: np.where(X[:, 2] < 1.25, 1.0, 1e4), domain)
    grid = predict_grid(model, [2, 3, 2], threshold=100)
    assert grid["rate"].dims == ("time", "y", "x")
    np.testing.assert_allclose(grid["rate"][:, 0, 0], [1, 7500], rtol=0.02)
    np.testing.assert_allclose(grid["exceedance"][:, 0, 0], [0, 0.75], atol=0.02)
    noons_in_utc = np.array(["2024-07-01T11", "2024-07-02T11"], "datetime64[s]")
    np.testing.assert_array_equal(grid["time"], noons_in_utc)

    grid.to_netcdf(tmp_path / "rate.nc", engine="scipy")
    again = xr.load_dataset(tmp_path / "rate.nc")
    xr.testing.assert_equal(again, grid)
    system = again[again["rate"].attrs["grid_mapping"]].attrs
    assert pyproj.CRS.from_cf(system).to_epsg() == 27700
    assert again["rate"].attrs["units"] == "events per m² per day"


def test_cells_are_weighted_by_exposure():
    exposure = gc.Raster([[1], [3], [0], [0]], SQUARE)
    grid = predict_grid(KnownRate(lambda X: X[:, 0], SQUARE, exposure=exposure), [2, 1])
    np.testing.assert_allclose(grid["rate"], [[(1.25 + 3 * 3.75) / 4, 7.5]], rtol=1e-3)
    assert float(grid["threshold"]) == pytest.approx(2 * 3.125, rel=1e-3)


def test_nothing_is_predicted_outside_a_polygon():
    # The strip is much narrower than any cell.
    shape = shapely.Point(3, 3).buffer(3).union(shapely.LineString([(3, 3), (9, 8)]).buffer(1e-3))
    window = gc.Polygon(shape)

    def covariate(X):
        return np.where(shapely.contains_xy(shape, X), X[:, 0], np.nan)

    events = np.random.default_rng(0).uniform(1, 5, (50, 2))
    model = gc.models.LGCP(events, window, covariates={"height": covariate}, grid_shape=8)
    rate = predict_grid(model, 30)["rate"].values.T
    cells = Cells(model.pattern.measure, [30, 30])
    np.testing.assert_array_equal(np.isfinite(rate), cells.kept)
    assert cells.masses @ rate[cells.kept] == pytest.approx(
        model.expected_count().numpy()[0], rel=0.01
    )


def test_types_have_their_own_thresholds():
    events = {"oak": [1.0, 2.0, 3.0], 7: [3.0]}
    model = gc.models.LPPA(events, gc.Box(0, 4), num_frequencies=2)
    grid = predict_grid(model, 4, threshold=[0, 1e6])
    assert grid["rate"].dims == ("type", "x") and grid["type"].values.tolist() == ["oak", "7"]
    np.testing.assert_allclose(grid["exceedance"], [[1] * 4, [0] * 4], atol=1e-6)
    np.testing.assert_allclose(grid["rate"].sum("x"), model.expected_count(), rtol=0.01)


@pytest.mark.parametrize(
    ("axis", "end", "count"),
    [
        (gc.Axis("at", cycle="day"), 24, 24),
        (gc.Axis("at", cycle="week"), 7, 7),
        (gc.Axis("at", cycle="year"), 365, 12),
        (gc.Axis("at", origin="2024-01-01"), 10, 10),
        (gc.Axis("at", origin="2024-01-01"), 100.3, 12),
    ],
)
def test_the_default_grid_has_square_cells_and_natural_steps(axis, end, count):
    domain = gc.Box([0, 0, 0], [40, 4, end]).with_axes([gc.Axis("a", "m"), gc.Axis("b", "m"), axis])
    num_x, num_y, num_steps = default_shape(KnownRate(np.ones_like, domain))
    assert 40 / num_x == pytest.approx(4 / num_y, rel=0.02)
    assert num_steps == count and 256 <= num_x <= 512


def test_later_axes_get_names_that_do_not_clash():
    domain = gc.Box([0] * 4, [1] * 4).with_axes(["a", "b", "rate", "depth / km"])
    model = KnownRate(lambda X: np.ones(len(X)), domain)
    model.max_map_size = 16
    assert predict_grid(model, 2)["rate"].dims == ("depth_km", "axis_2", "y", "x")


def test_bad_arguments():
    model = KnownRate(np.ones_like, SQUARE)
    for name, value in [("grid_shape", [2]), ("grid_shape", 0), ("level", 90), ("threshold", -1)]:
        with pytest.raises(ValueError, match=f"`{name}`"):
            predict_grid(model, **{name: value})
    with pytest.raises(MemoryError, match="`grid_shape`"):
        predict_grid(model, 10**7)
    with pytest.raises(ValueError, match="Sites"):
        predict_grid(KnownRate(np.ones_like, gc.Sites([[0, 0], [1, 1]])))
