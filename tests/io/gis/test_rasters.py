"""GeoTIFFs in and out, against formulas of position and against pyproj's areas."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from rasterio import Affine

from gpflow_cox.domains import Axis, Box, LocalProjection
from gpflow_cox.domains.axes import EAST, NORTH
from gpflow_cox.domains.measure import Measure
from gpflow_cox.io import limits
from gpflow_cox.io.gis import rasters
from gpflow_cox.io.gis.rasters import read_raster, to_geotiff

BRITAIN = "EPSG:27700"


@pytest.fixture
def write(tmp_path):
    def write(values, affine, crs="EPSG:4326", **options):
        bands = np.array(values, ndmin=3)
        path = tmp_path / "map!.tif"
        size = dict(zip(["count", "height", "width"], bands.shape, strict=True))
        with rasterio.open(
            tmp_path / "new.tif",
            "w",
            dtype=bands.dtype,
            transform=affine,
            crs=crs,
            **size,
            **options,
        ) as image:
            image.write(bands)
        return (tmp_path / "new.tif").replace(path)

    return write


def sampled(function, affine, width, height):
    i, j = np.meshgrid(np.arange(width) + 0.5, np.arange(height) + 0.5)
    return function(affine.a * i + affine.b * j + affine.c, affine.d * i + affine.e * j + affine.f)


def degrees(west, south, east, north):
    return Box([west, south], [east, north]).with_axes([Axis("lon", EAST), Axis("lat", NORTH)])


def metres(lower, upper):
    return Box(lower, upper).with_axes([Axis(name, "m", crs=BRITAIN) for name in "xy"])


def kilometres(projection, half_width):
    axes = [Axis(name, "km", projection=projection) for name in "xy"]
    return Box([-half_width] * 2, [half_width] * 2).with_axes(axes)


def points_in(domain):
    return np.random.default_rng(0).uniform(domain.lower, domain.upper, (300, 2))


def wave(longitude, latitude):
    return np.sin(np.radians(longitude)) * np.cos(np.radians(latitude)) + latitude / 90


@pytest.mark.parametrize("is_south_up", [False, True])
def test_own_pixels_are_kept(write, is_south_up):
    image = np.arange(20.0).reshape(4, 5)
    affine = Affine(10, 0, 100, 0, 10, 200) if is_south_up else Affine(10, 0, 100, 0, -10, 240)
    path = write(image[::-1] if is_south_up else image, affine, BRITAIN)
    raster, cautions = read_raster(path, metres([115, 200], [140, 225]) * Box(0, 1), "exposure")
    assert [edges.tolist() for edges in raster.edges] == [
        [115, 120, 130, 140],
        [200, 210, 220, 225],
    ]
    assert raster.values.tolist() == [[16, 11, 6], [17, 12, 7], [18, 13, 8]]
    assert (raster.axes, cautions) == ((0, 1), [])


def test_nodata_scale_offset_and_bands(write, tmp_path):
    band = np.array([[1, -99], [3, 4]], "int16")
    path = write([band, 0 * band], Affine(1, 0, 0, 0, -1, 2), nodata=-99).rename(tmp_path / "a.tif")
    with rasterio.open(path, "r+") as image:
        image.scales = 0.5, 1
        image.offsets = 10, 0
    raster, cautions = read_raster(path, degrees(0, 0, 3, 2), "exposure")
    np.testing.assert_array_equal(raster.values, [[11.5, 10.5], [12, np.nan], [np.nan, np.nan]])
    assert "2 bands" in cautions[0]


@pytest.mark.parametrize("is_internal", [False, True])
def test_masks(write, tmp_path, is_internal):
    path = write(np.ones((1, 2), "uint8"), Affine(1, 0, 0, 0, -1, 1)).rename(tmp_path / "a.tif")
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=is_internal), rasterio.open(path, "r+") as image:
        image.write_mask(np.array([[True, False]]))
    raster, _ = read_raster(path, degrees(0, 0, 2, 1), "exposure")
    np.testing.assert_array_equal(raster.values, [[1], [np.nan]])


@pytest.mark.parametrize("west", [-180, 0, -180.25])
@pytest.mark.parametrize("bounds", [(170, -20, 190, 0), (-10, 40, 10, 50), (-184, -80, 184, 80)])
def test_longitudes_go_round(write, west, bounds):
    affine = Affine(0.5, 0, west, 0, -0.5, 90)
    domain = degrees(*bounds)
    raster, _ = read_raster(write(sampled(wave, affine, 720, 360), affine), domain, "exposure")
    assert not np.isnan(raster.values).any()
    points = points_in(domain)
    np.testing.assert_allclose(raster.values_at(points), wave(*points.T), atol=0.01)


@pytest.mark.parametrize("centre", [(-2, 54), (179.9, -17), (30, 89)])
def test_reprojection(write, centre):
    affine = Affine(0.5, 0, -180, 0, -0.5, 90)
    projection = LocalProjection(*centre)
    domain = kilometres(projection, 300)
    raster, _ = read_raster(write(sampled(wave, affine, 720, 360), affine), domain, "exposure")
    assert not np.isnan(raster.values).any()
    points = points_in(domain)
    expected = wave(*projection.to_degrees(points).T)
    np.testing.assert_allclose(raster.values_at(points), expected, atol=0.01)


def test_a_map_of_the_world_has_no_data_beyond_its_edge(write, monkeypatch):
    monkeypatch.setattr(rasters, "_MAX_NEW_CELLS", 2**12)
    monkeypatch.setattr(rasters, "_SAMPLE_BUDGET", 2**16)
    path = write(np.ones((90, 180)), Affine(2, 0, -180, 0, -2, 90))
    domain = kilometres(LocalProjection(150, 0, world=True), 18000)
    raster, _ = read_raster(path, domain, "exposure")
    # The map is 34,488 km wide at the equator, and about 20,400 km at the poles.
    assert raster([[17000, 0], [0, 8000], [-9000, -8000]]).tolist() == [[1]] * 3
    assert np.isnan(raster([[16000, 7000], [-16000, -7000], [0, 10000]])).all()


def test_rotated_image(write):
    affine = Affine(0.6, -0.8, 0, 0.8, 0.6, -70)
    path = write(sampled(lambda x, y: x + 2 * y, affine, 100, 100), affine, BRITAIN)
    domain = metres([-20, -20], [20, 20])
    points = points_in(domain)
    values = read_raster(path, domain, "exposure")[0].values_at(points)
    np.testing.assert_allclose(values, points @ [1, 2], atol=2)


@pytest.mark.parametrize("is_coarsened", [False, True])
@pytest.mark.parametrize("is_projected", [False, True])
def test_counts_keep_their_total(write, monkeypatch, is_projected, is_coarsened):
    if is_coarsened:
        for name in ("_MAX_OWN_CELLS", "_MAX_NEW_CELLS", "_MAX_SQUARES"):
            monkeypatch.setattr(rasters, name, 100)
    rng = np.random.default_rng(0)
    counts = np.where(rng.random((31, 43)) < 0.3, -1, rng.lognormal(0, 2, (31, 43)))
    path = write(counts, Affine(0.02, 0, 9.6, 0, -0.02, 60.3), nodata=-1)
    domain = kilometres(LocalProjection(10, 60), 45) if is_projected else degrees(9, 59, 11, 61)
    raster, _ = read_raster(path, domain, "exposure", per_pixel=True)
    areas = np.outer(*map(np.diff, raster.edges))
    total = np.nansum(raster.values * areas)
    assert total == pytest.approx(counts[counts > 0].sum(), rel=0.005 if is_projected else 1e-9)


def test_counts_are_divided_by_true_areas(write):
    path = write(np.ones((100, 100)), Affine(0.01, 0, 9.5, 0, -0.01, 60.5))
    domain = kilometres(LocalProjection(10, 60), 10)
    raster, _ = read_raster(path, domain, "exposure", per_pixel=True)
    corners = [10, 10.01, 10.01, 10], [59.995, 59.995, 60.005, 60.005]
    area = pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*corners)[0] / 1e6
    assert Measure(domain, raster).mass == pytest.approx(400 / area, rel=1e-4)


def test_coarse_cells_are_means_of_the_pixels_with_data(write, monkeypatch):
    monkeypatch.setattr(rasters, "_MAX_OWN_CELLS", 2)
    path = write([[1, 2, 5, np.nan], [3, 6, 7, 9]], Affine(1, 0, 0, 0, -1, 2))
    assert read_raster(path, degrees(0, 0, 4, 2), "exposure")[0].values.tolist() == [[3], [7]]


def test_missing_systems_are_assumed_with_a_caution(write):
    affine = Affine(1, 0, 9, 0, -1, 61)
    raster, cautions = read_raster(write([[1.0, 2.0]], affine), Box([9, 60], [11, 61]), "exposure")
    assert raster.values.tolist() == [[1], [2]]
    assert "events have no coordinate system" in cautions[0]
    domain = kilometres(LocalProjection(10.5, 60.5), 5)
    raster, cautions = read_raster(write([[1.0, 2.0]], affine, None), domain, "exposure")
    assert (raster.values == 2).all()
    assert "states no coordinate system" in cautions[0]


def test_no_overlap_gives_both_extents(write):
    path = write(np.ones((2, 2)), Affine(1, 0, 20, 0, -1, 12))
    extents = r"`exposure` has no data.*x from 20 to 22 and y from 10 to 12.*x from -2\.0"
    with pytest.raises(ValueError, match=extents):
        read_raster(path, metres([400e3, 400e3], [410e3, 410e3]), "exposure")


def test_only_the_part_needed_is_read_and_the_limit_holds(tmp_path):
    path = tmp_path / "vast.tif"
    side = 2**17
    affine = Affine(1, 0, 0, 0, -1, side)
    layout = {"tiled": True, "blockxsize": 2048, "blockysize": 2048, "sparse_ok": True}
    with rasterio.open(path, "w", "GTiff", side, side, 1, BRITAIN, affine, "uint8", **layout):
        pass
    assert read_raster(path, metres([10, 10], [20, 30]), "exposure")[0].values.shape == (10, 20)
    with pytest.raises(ValueError, match=f"more than {limits.MAX_RASTER_PIXELS:,} pixels"):
        read_raster(path, metres([0, 0], [side, side]), "exposure")


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_bad_files(write):
    domain = degrees(0, 0, 50, 50)
    path = write(np.ones((50, 50)), None, None)
    with pytest.raises(ValueError, match="does not say where"):
        read_raster(path, domain, "exposure")
    path.with_suffix(".tfw").write_text("1\n0\n0\n-1\n0.5\n49.5\n")
    assert read_raster(path, domain, "exposure")[0].values.sum() == 2500
    for size in (5000, 20):
        path.write_bytes(path.read_bytes()[:size])
        with pytest.raises(ValueError, match="cut short or damaged"):
            read_raster(path, domain, "exposure")
    path.write_text('<VRTDataset rasterXSize="1" rasterYSize="1"></VRTDataset>')
    with pytest.raises(ValueError, match="is no GeoTIFF"):
        read_raster(path, domain, "exposure")


def prediction(crs, **others):
    coordinates = {**others, "y": [10.0, 30.0], "x": [1.0, 2.0, 3.0]}
    shape = [len(values) for values in coordinates.values()]
    grid = xr.Dataset(coords=coordinates, attrs={"level": 0.9})
    for seed, name in enumerate(["rate", "lower", "upper", "exceedance"]):
        values = np.random.default_rng(seed).random(shape)
        values[..., 0, 0] = np.nan
        grid[name] = list(coordinates), values, {"units": "events per km²"}
    grid.coords["threshold"] = ("type", [2.5, 7.0]) if "type" in others else 2.5
    if crs:
        grid.coords["spatial_ref"] = (), 0, {"crs_wkt": pyproj.CRS(crs).to_wkt()}
    return grid


OWN_MAPS = [LocalProjection(-2, 54).crs, LocalProjection(150, 0, world=True).crs]


@pytest.mark.parametrize("crs", [*OWN_MAPS, BRITAIN, "EPSG:4326", "EPSG:2263", "ESRI:54009", None])
def test_a_written_map_lies_where_it_should(crs, tmp_path):
    grid = prediction(crs)
    with rasterio.MemoryFile(to_geotiff(grid)) as memory, memory.open() as image:
        assert tuple(image.bounds) == (0.5, 0, 3.5, 40)
        assert np.isnan(image.nodata)
        expected = grid.to_array().to_numpy()[:, ::-1].astype("float32")
        np.testing.assert_array_equal(image.read(), expected)
        written = image.crs
    if crs is None:
        assert written is None
        return
    to_original = pyproj.Transformer.from_crs(written.to_wkt(), crs, always_xy=True)
    np.testing.assert_allclose(to_original.transform(3, 30), [3, 30], atol=1e-6)


def test_bands_say_their_type_and_time():
    times = pd.to_datetime(["2024-01-01 12:00", "2024-02-01 00:00", "2024-03-01 00:00"])
    grid = prediction(BRITAIN, type=["<b> & é", "theft"], time=times)
    with rasterio.MemoryFile(to_geotiff(grid)) as memory, memory.open() as image:
        assert image.count == 24
        assert image.descriptions[1] == (
            "lower (90% interval), type <b> & é, time 2024-01-01T12:00:00"
        )
        assert image.units[0] == "events per km²"
        assert image.tags(20) == {
            "variable": "exceedance",
            "type": "theft",
            "time": "2024-02-01T00:00:00",
            "threshold": "7.0",
        }
        np.testing.assert_allclose(image.read(20)[::-1], grid["exceedance"][1, 1], rtol=1e-6)


def test_our_own_maps_are_written_and_read_in_silence(tmp_path):
    script = f"""
import pathlib, runpy
tests = runpy.run_path({__file__!r})
path = pathlib.Path({str(tmp_path / "rate.tif")!r})
for crs in tests["OWN_MAPS"]:
    path.write_bytes(tests["to_geotiff"](tests["prediction"](crs)))
    tests["read_raster"](path, tests["Box"]([1, 1], [3, 30]), "exposure")
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (result.returncode, result.stdout, result.stderr) == (0, "", "")
