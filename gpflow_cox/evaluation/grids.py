"""A model's rate on a regular grid, as labelled arrays."""

import math
import re
from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from .._core.checks import Array, ArrayLike, as_floats, counts_per_axis, require_memory
from ..domains import Axis, Domain
from ..domains.axes import EAST, NORTH
from ..domains.cells import Cells
from ..domains.sites import site_parts
from ..domains.wording import per_unit
from ..posteriors.base import RateEstimate, RatePosterior
from .arguments import as_level, as_posterior
from .pixels import pixel_rule
from .resolution import default_shape, max_band_points

# The default threshold, as a multiple of the average rate.
_TIMES_AVERAGE = 2
# The numbers that are held at once for each cell, per axis and per type.
_FLOATS_PER_CELL = 14
# No axis can give its dimension one of these names.
_TAKEN_NAMES = (
    "x",
    "y",
    "type",
    "threshold",
    "spatial_ref",
    "rate",
    "lower",
    "upper",
    "exceedance",
)
# What the CF conventions call the units of longitude and latitude, and the axes themselves.
_DEGREE_ATTRIBUTES = {
    EAST: {"units": "degrees_east", "standard_name": "longitude"},
    NORTH: {"units": "degrees_north", "standard_name": "latitude"},
}


def predict_grid(
    model: RatePosterior,
    grid_shape: int | Sequence[int] | None = None,
    *,
    level: float = 0.9,
    threshold: ArrayLike | None = None,
) -> xr.Dataset:
    """
    Predict the rate and its uncertainty in the equal cells of a grid over the window.

    Each cell holds an average over its part of the window, weighted by any exposure, so that no
    cluster falls between the cells. The band's ends and the exceedance are those at points,
    averaged in the same way.

    This is a model as it starts, before `fit`:

    >>> snow = gc.datasets.snow_cholera()
    >>> model = gc.models.VBPP(snow.events, snow.domain, num_frequencies=3)
    >>> grid = gc.evaluation.predict_grid(model, [12, 13])
    >>> grid["rate"].dims, grid["rate"].shape
    (('y', 'x'), (13, 12))

    :param grid_shape: the number of cells, for all axes or for each. By default a map has square
        cells, up to 512 on its longer side.
    :param level: the probability of the band from `lower` to `upper`.
    :param threshold: the rate of `exceedance`, for all types or for each. By default twice each
        type's average in the window.
    :returns: `rate`, `lower`, `upper` and `exceedance`, which are NaN outside the window. Their
        dimensions are `type` if there are types, any later axes from the last, `y` and `x`.
    """
    domain = as_posterior(model).domain
    if site_parts(domain):
        raise ValueError(
            "`model` has Sites in its domain, and no rate between them to put on a grid. Use "
            "model.predict_intensity and model.predict_intensity_quantiles at the sites."
        )
    level = as_level(level)
    shape = _as_shape(model, grid_shape)
    thresholds = _as_thresholds(model, threshold)
    cells, averages = _averages(model, shape, level, thresholds)

    units = f"events {per_unit(domain)}{per_exposure(model)}"
    band = f"end of the {100 * level:g}% band"
    attributes = {
        "rate": {"long_name": "mean rate", "units": units},
        "lower": {"long_name": f"lower {band}", "units": units},
        "upper": {"long_name": f"upper {band}", "units": units},
        "exceedance": {"long_name": "probability of a rate above the threshold", "units": "1"},
    }
    dims = _dimension_names(domain)
    grid = xr.Dataset(coords=_coordinates(cells, dims), attrs={"level": level})
    grid.attrs["Conventions"] = "CF-1.8"
    grid.coords["threshold"] = ("type", thresholds, {"units": units})
    for (name, attrs), values in zip(attributes.items(), averages, strict=True):
        whole = np.full((*shape, len(thresholds)), np.nan)
        whole[cells.kept] = values
        grid[name] = xr.Variable([*dims, "type"], whole, attrs).transpose()
        if domain.crs is not None:
            grid[name].attrs["grid_mapping"] = "spatial_ref"
    if domain.crs is not None:
        grid.coords["spatial_ref"] = xr.Variable((), 0, domain.crs.to_cf())
    if model.pattern.types is None:
        return grid.squeeze("type")
    return grid.assign_coords(type=_type_labels(model.pattern.type_names))


def per_exposure(model: RateEstimate) -> str:
    """Return the words that end a rate's unit, which are none if any exposure is only a share."""
    measures = model.pattern.type_measures or [model.pattern.measure]
    is_share = max(measure.values.max() for measure in measures) == 1
    return "" if is_share else " per unit of exposure"


def _as_shape(model: RatePosterior, grid_shape: object) -> list[int]:
    """Return a user's `grid_shape` or the default, checked to fit in memory."""
    dim = model.domain.dim
    if grid_shape is None:
        shape = default_shape(model)
    else:
        shape = counts_per_axis(grid_shape, dim, "grid_shape")
    require_memory(
        _FLOATS_PER_CELL * (dim + model.pattern.num_types) * math.prod(map(float, shape)),
        f"A grid of {shape} cells",
        "Give a smaller `grid_shape`.",
    )
    return shape


def _as_thresholds(model: RatePosterior, threshold: ArrayLike | None) -> Array:
    """Return a user's `threshold` or the default, as a rate for each type, [P]."""
    pattern = model.pattern
    if threshold is None:
        masses = [measure.mass for measure in pattern.type_measures or [pattern.measure]]
        return _TIMES_AVERAGE * model.expected_count().numpy() / masses
    rates = as_floats(threshold, "threshold")
    has_shape = rates.shape in [(), (1,), (pattern.num_types,)]
    if not (has_shape and np.all(np.isfinite(rates) & (rates >= 0))):
        each = f", or one for each of the {pattern.num_types} types" if pattern.types else ""
        raise ValueError(f"`threshold` must be one rate of at least 0{each}; got {threshold!r}.")
    return rates * np.ones(pattern.num_types)


def _averages(
    model: RatePosterior, shape: Sequence[int], level: float, thresholds: Array
) -> tuple[Cells, list[Array]]:
    """Return the cells, and in them the rate, the band's ends and the exceedance, each [C, P]."""

    def uncertainty(X: Array) -> Array:
        ends = model.predict_intensity_quantiles(X, [(1 - level) / 2, (1 + level) / 2])
        return np.hstack([*ends, model.predict_exceedance(X, thresholds[None])])

    rule = pixel_rule(model, model.pattern.measure, shape)
    rate = rule.average(rule.rates)
    rule = rule.simplified(max_band_points(model) // 2)
    lower, upper, exceedance = np.hsplit(rule.average_of(uncertainty), 3)
    # Where fewer points stand for a cell, the band keeps the place that it has about their mean.
    rough = rule.average(rule.rates)
    scale = np.divide(rate, rough, out=np.ones_like(rate), where=np.isfinite(rate) & (rough > 0))
    return rule.cells, [rate, scale * lower, scale * upper, np.minimum(exceedance, 1)]


def _dimension_names(domain: Domain) -> list[str]:
    """Return the name of each axis's dimension: x, y, and then names that NetCDF accepts."""
    names = ["x", "y"][: domain.dim]
    for index, axis in enumerate(domain.axes[2:], start=2):
        name = "time" if axis.origin else re.sub(r"\W+", "_", axis.name).strip("_")
        is_free = name and name not in (*_TAKEN_NAMES, *names)
        names.append(name if is_free else f"axis_{index}")
    return names


def _coordinates(cells: Cells, dims: Sequence[str]) -> dict[str, xr.Variable]:
    """Return the centres of the cells along each dimension, and the dates of an x or y of days."""
    domain = cells.measure.domain
    coordinates = {}
    for dim, axis, edges in zip(dims, domain.axes, cells.edges, strict=True):
        assert edges is not None
        centres = (edges[1:] + edges[:-1]) / 2
        is_later = dim not in ("x", "y")
        if axis.origin and is_later:
            coordinates[dim] = _dates(dim, axis, centres)
            continue
        attrs = {"long_name": axis.name}
        if axis.unit:
            attrs["units"] = axis.unit
        if not is_later:
            attrs["axis"] = dim.upper()
            if domain.crs is not None:
                attrs["standard_name"] = f"projection_{dim}_coordinate"
        coordinates[dim] = xr.Variable(dim, centres, attrs | _DEGREE_ATTRIBUTES.get(axis.unit, {}))
        if axis.origin and "time" not in (*dims, *coordinates):
            coordinates["time"] = _dates(dim, axis, centres)
    return coordinates


def _dates(dim: str, axis: Axis, days: Array) -> xr.Variable:
    """Return the times at places on an axis of dates. They are in UTC if the axis has a zone."""
    dates = axis.to_dates(days)
    attrs = {"long_name": axis.name, "standard_name": "time"}
    if dates.tz is not None:
        dates = dates.tz_convert(None)
        attrs["long_name"] += " (UTC)"
    # Whole milliseconds would overflow the integers of classic NetCDF.
    return xr.Variable(dim, dates.to_numpy(), attrs, encoding={"dtype": "float64"})


def _type_labels(names: Sequence[Hashable]) -> list[Hashable]:
    """Return the names of the types if all are numbers, and otherwise their texts."""
    are_numbers = all(isinstance(name, int | float | np.number) for name in names)
    return list(names) if are_numbers else [str(name) for name in names]
