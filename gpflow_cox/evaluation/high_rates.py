"""The areas of a map where the rate is very probably high."""

from collections.abc import Iterator

import contourpy
import numpy as np
import pandas as pd
import shapely
import xarray as xr

from .._core.arrays import filled_from_nearest
from .._core.checks import Array
from ..domains.cells import Cells
from ..domains.maps import is_map, map_shape
from ..posteriors.base import RatePosterior
from .arguments import as_posterior
from .grids import predict_grid

_COLUMNS = ["area", "expected", "peak", "threshold", "geometry"]
# Contours are drawn on the logarithm of the band's end over the threshold, kept within this.
_MAX_LOG_RATIO = 5.0


def hot_spots(
    model: RatePosterior, threshold: float | None = None, *, level: float = 0.9
) -> pd.DataFrame:
    """
    Find the polygons in which the whole band of the rate lies above a threshold.

    At each of their points the rate exceeds it with a probability of at least (1 + level) / 2. They
    are traced on the cells of `predict_grid`, for each type and each cell of any later axes.

    :param threshold: a rate, in the units of `predict_intensity`. By default twice each type's
        average in the window.
    :param level: the probability of the band.
    :returns: a row for each polygon, from the one with most events down. It has any `type` and
        later coordinates, the `area`, the events `expected` there in all the observations, the
        `peak` of the mean rate, the `threshold`, and the `geometry` in the domain's coordinates.
    """
    if not is_map(as_posterior(model).domain):
        raise ValueError(
            "Hot spots are areas, so the first two axes of `model` must be those of a map. For a "
            "curve or for sites, use model.predict_exceedance."
        )
    return hot_spots_on(predict_grid(model, level=level, threshold=threshold), model)


def hot_spots_on(grid: xr.Dataset, model: RatePosterior) -> pd.DataFrame:
    """Return what `hot_spots` does, from a model's `predict_grid`."""
    later_dims = [dim for dim in reversed(grid["rate"].dims) if dim not in ("x", "y", "type")]
    dims = ["x", "y", *later_dims]
    cells = Cells(model.pattern.measure, [grid.sizes[dim] for dim in dims])
    volumes = xr.DataArray(model.num_observations * cells.spread(cells.masses), dims=dims)
    grid = grid.assign(expected=grid["rate"] * volumes)
    window = map_shape(model.domain)

    other_dims = [dim for dim in grid["rate"].dims if dim not in ("x", "y")]
    rows = []
    for index in np.ndindex(*(grid.sizes[dim] for dim in other_dims)):
        layer = grid.isel(dict(zip(other_dims, index, strict=True))).transpose("y", "x")
        labels = [layer[dim].values[()] for dim in other_dims]
        rows += [[*labels, *spot] for spot in _spots_in(layer, window)]
    table = pd.DataFrame(rows, columns=[*other_dims, *_COLUMNS])
    return table.sort_values("expected", ascending=False, kind="stable", ignore_index=True)


def _spots_in(layer: xr.Dataset, window: shapely.Geometry) -> Iterator[list[object]]:
    """Yield the values of `_COLUMNS` for each hot spot of one map."""
    threshold = float(layer["threshold"])
    lower = layer["lower"].values
    is_hot = lower > threshold
    if not is_hot.any():
        return
    x, y = np.meshgrid(layer["x"].values, layer["y"].values)
    centres = shapely.STRtree(shapely.points(x[is_hot], y[is_hot]))
    expected = layer["expected"].values[is_hot]
    rates = layer["rate"].values[is_hot]
    for outline in _outlines(layer["x"].values, layer["y"].values, lower, threshold, window):
        within = centres.query(outline, "intersects")
        parts = shapely.get_parts(outline.intersection(window))
        shape = shapely.union_all(parts[shapely.area(parts) > 0])
        if len(within) and shape.area > 0:
            yield [shape.area, expected[within].sum(), rates[within].max(), threshold, shape]


def _outlines(
    x: Array, y: Array, lower: Array, threshold: float, window: shapely.Geometry
) -> Iterator[shapely.Geometry]:
    """Yield the polygons where values [Y, X] at the cells' centres lie above a threshold."""
    # The cells outside the window, and a rim around all, take the nearest values, so that a
    # polygon can reach the boundary.
    padded = filled_from_nearest(np.pad(lower, 1, constant_values=np.nan))
    tiny = np.finfo(float).tiny
    heights = np.log(np.maximum(padded, tiny)) - np.log(threshold + tiny)
    west, south, east, north = window.bounds
    contours = contourpy.contour_generator(
        np.r_[west, x, east],
        np.r_[south, y, north],
        np.clip(heights, -_MAX_LOG_RATIO, _MAX_LOG_RATIO),
        fill_type="OuterOffset",
    )
    for points, offsets in zip(*contours.filled(0.0, np.inf), strict=True):
        shell, *holes = np.split(points, offsets[1:-1])
        yield shapely.make_valid(shapely.Polygon(shell, holes))
