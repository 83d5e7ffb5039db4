"""Exposure and covariates from files of rasters, and the part of the window that they cover."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import shapely

from ..._core.arrays import filled_from_nearest
from ..._core.checks import Array, PathLike
from ..._core.extras import import_gis
from ...domains import Domain, Raster
from ...domains.maps import is_map, map_shape, with_map_shape
from ...domains.wording import shown_unit
from ..files import as_existing
from ..gis.rasters import read_raster

# With more corners than this, the gaps in an exposure stay in the window, where they count as 0.
_MAX_CORNERS = 20_000


class RasterFiles(NamedTuple):
    """The arguments of `read_events` that name files of rasters."""

    exposure: PathLike | None = None
    population: PathLike | None = None
    covariates: Mapping[str, PathLike] | None = None

    def check(self) -> None:
        """Refuse files that do not exist, or do not go together."""
        if self.exposure is not None and self.population is not None:
            raise ValueError("`population` is a kind of `exposure`. Give only one of them.")
        if not isinstance(self.covariates, Mapping | None):
            raise TypeError(
                '`covariates` must map names to files, as {"height": "height.tif"} does; got '
                f"{type(self.covariates).__name__}."
            )
        for argument, path in self.named():
            as_existing(path, argument)

    def named(self) -> list[tuple[str, PathLike]]:
        """Return each file after the name of its argument, with any exposure first."""
        exposures = [("exposure", self.exposure), ("population", self.population)]
        covariates = [("covariates", path) for path in (self.covariates or {}).values()]
        return [(name, path) for name, path in exposures if path is not None] + covariates


class Surfaces(NamedTuple):
    """
    What the rasters give a model.

    :ivar domain: the window without the places where one of them has no data.
    :ivar cautions: what was assumed or left out.
    """

    domain: Domain
    exposure: Raster | None
    covariates: dict[str, Raster]
    cautions: list[str]


def read_surfaces(files: RasterFiles, domain: Domain) -> Surfaces:
    """Return the rasters in the files, on the first two axes of the domain."""
    rasters = []
    cautions = []
    for argument, path in files.named():
        if not is_map(domain):
            raise ValueError(f"`{argument}` is a map, so x and y must be the first two `columns`.")
        is_population = argument == "population"
        raster, assumed = read_raster(path, domain, argument, per_pixel=is_population)
        cautions += assumed
        is_covariate = argument == "covariates"
        covered = _covered_part(raster, map_shape(domain), is_exact=is_covariate)
        share = covered.area / map_shape(domain).area
        if share == 0:
            raise ValueError(f"`{argument}` names {path}, which has no data within the window.")
        if share < 1:
            lost = max(1 - share, 0.001)
            cautions.append(f"{path} has no data for {lost:.1%} of the window, which is left out.")
            domain = with_map_shape(domain, covered)
        if is_covariate:
            # Its gaps are filled, so that points on the window's very edge have a value.
            rasters.append(Raster(filled_from_nearest(raster.values), raster.edges))
        else:
            # So scaled, the rate that pictures show is that for one person.
            scale = shown_unit(domain).factor if is_population else 1.0
            rasters.append(_as_exposure(raster, scale, argument, path))
    names = list(files.covariates or {})
    exposure = rasters.pop(0) if len(rasters) > len(names) else None
    return Surfaces(domain, exposure, dict(zip(names, rasters, strict=True)), cautions)


def _covered_part(raster: Raster, window: shapely.Geometry, *, is_exact: bool) -> shapely.Geometry:
    """
    Return the part of the window where a raster has values.

    :param is_exact: whether to trace it however intricate it is.
    """
    is_missing = np.isnan(raster.values)
    num_corners = np.count_nonzero(np.diff(np.diff(is_missing, axis=0), axis=1))
    if not is_missing.any() or (num_corners > _MAX_CORNERS and not is_exact):
        return window
    features = import_gis("rasterio.features", "Reading a raster")
    image = is_missing.T.astype(np.uint8)
    gaps = [shapely.geometry.shape(gap) for gap, _ in features.shapes(image, is_missing.T)]

    def to_coordinates(corners: Array) -> Array:
        columns, rows = np.rint(corners).astype(int).T
        return np.c_[raster.edges[0][columns], raster.edges[1][rows]]

    missing = shapely.union_all(shapely.make_valid(shapely.transform(gaps, to_coordinates)))
    return window.difference(missing) if window.intersection(missing).area > 0 else window


def _as_exposure(raster: Raster, scale: float, argument: str, path: PathLike) -> Raster:
    """Return a raster with 0 where it has no data, or refuse one with negative values."""
    values = np.nan_to_num(raster.values, nan=0.0)
    if values.min() < 0:
        raise ValueError(
            f"`{argument}` cannot be negative, and {path} goes down to {values.min():g}. If that "
            "stands for a missing value, make it the file's nodata value."
        )
    return Raster(scale * values, raster.edges)


def joint_exposure(of_map: Raster | None, of_cycle: Raster | None) -> Raster | None:
    """Return the product of an exposure on the map and one on a later axis, if there are any."""
    if of_map is None or of_cycle is None:
        return of_map or of_cycle
    return Raster(
        np.multiply.outer(of_map.values, of_cycle.values),
        [*of_map.edges, *of_cycle.edges],
        axes=[*of_map.axes, *of_cycle.axes],
    )
