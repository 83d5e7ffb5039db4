"""A model's rate on a regular grid, as labelled arrays."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from ..domains.cells import Cells
from ..domains.measure import Measure
from ..domains.wording import per_unit
from ..posteriors.base import RatePosterior
from .arguments import as_posterior


def predict_grid(
    model: RatePosterior,
    grid_shape: int | Sequence[int] | None = None,
    *,
    level: float = 0.9,
    threshold: float | None = None,
) -> xr.Dataset:
    """
    Predict the rate and its uncertainty in the equal cells of a grid over the window.

    :param grid_shape: the number of cells, for all axes or for each.
    :param level: the probability of the band from `lower` to `upper`.
    :param threshold: the rate of `exceedance`. By default twice each type's average in the window.
    :returns: `rate`, `lower`, `upper` and `exceedance`, which are NaN outside the window.
    """
    domain = as_posterior(model).domain
    if grid_shape is None:
        grid_shape = [500] if domain.dim == 1 else [128, 128] + [6] * (domain.dim - 2)
    cells = Cells(Measure(domain), np.broadcast_to(grid_shape, domain.dim).tolist())
    average = model.expected_count().numpy() / model.pattern.measure.mass
    thresholds = 2 * average if threshold is None else np.full(len(average), threshold)
    lower, upper = model.predict_intensity_quantiles(
        cells.centres, [0.5 - level / 2, 0.5 + level / 2]
    )
    values = {
        "rate": model.predict_intensity(cells.centres),
        "lower": lower,
        "upper": upper,
        "exceedance": model.predict_exceedance(cells.centres, thresholds[None]),
    }
    dims = ["x", "y", *(f"axis_{index}" for index in range(2, domain.dim))][: domain.dim]
    grid = xr.Dataset(attrs={"level": level})
    for dim, edges in zip(dims, cells.edges, strict=True):
        assert edges is not None
        grid.coords[dim] = (edges[1:] + edges[:-1]) / 2
    grid.coords["type"] = model.pattern.type_names or [""]
    grid.coords["threshold"] = ("type", thresholds)
    for name, columns in values.items():
        whole = np.full((*cells.kept.shape, len(average)), np.nan)
        whole[cells.kept] = columns
        units = "1" if name == "exceedance" else f"events {per_unit(domain)}"
        grid[name] = xr.Variable([*dims, "type"], whole, {"units": units}).transpose()
    if domain.crs is not None:
        grid.coords["spatial_ref"] = xr.Variable((), 0, {"crs_wkt": domain.crs.to_wkt()})
    return grid if model.pattern.types is not None else grid.squeeze("type").drop_vars("type")
