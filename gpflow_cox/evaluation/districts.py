"""Expected counts with their intervals, for many districts at once."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import shapely

from .._core.checks import Array, Seed, as_count, as_rng
from ..domains import Domain, Polygon
from ..domains.cells import Cells
from ..domains.maps import is_map, map_shape, onto_map, parts_in_window, with_map_shape
from ..patterns.per_type import naming
from ..posteriors.base import MAX_CELLS_FOR_DRAWS, RatePosterior
from .arguments import as_level, as_posterior


def district_counts(
    model: RatePosterior,
    districts: Mapping[Any, object] | Sequence[object] | pd.DataFrame | pd.Series,
    *,
    level: float = 0.9,
    num_samples: int = 400,
    seed: Seed = 0,
) -> pd.DataFrame:
    """
    Compare the events seen in each district with the number that the rate expects there.

    Both are for the part of the district within the window, over all of any later axes and all the
    observations. The interval is that of the expected number. A new count varies by chance as well,
    as `model.sample_counts` shows.

    :param districts: a dict or a list of polygons in the domain's coordinates, or a GeoDataFrame or
        GeoSeries, which is moved to the domain's `crs`.
    :param level: the probability of the interval.
    :param num_samples: the draws of the rate from which the interval is found.
    :returns: a row for each district, under its key or index, and for each `type` if there are
        types. It has `share_in_window`, `observed`, `expected`, `lower` and `upper`. `observed` is
        left out if the model was built from counts.
    """
    domain = as_posterior(model).domain
    if not is_map(domain):
        raise ValueError("`districts` are areas, so the first two axes of `model` must be a map's.")
    level = as_level(level)
    num_samples = as_count(num_samples, "num_samples")
    shapes = _as_shapes(districts, domain)
    parts, shares = parts_in_window(shapes.to_numpy(), domain)

    num_types = model.pattern.num_types
    summaries = np.zeros((3, len(parts), num_types))
    regions = [with_map_shape(domain, part) for part in parts[shares > 0]]
    means, draws = _counts_in(model, regions, num_samples, as_rng(seed))
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    summaries[:, shares > 0] = model.num_observations * np.array([means, *ends])

    table = pd.DataFrame(index=shapes.index.repeat(num_types))
    if model.pattern.types is not None:
        table["type"] = list(model.pattern.type_names) * len(parts)
    table["share_in_window"] = shares.repeat(num_types)
    if model.pattern.has_events:
        table["observed"] = _observed(model, parts).ravel()
    for name, values in zip(["expected", "lower", "upper"], summaries, strict=True):
        table[name] = values.ravel()
    return table


def _as_shapes(districts: Any, domain: Domain) -> pd.Series:
    """Return a user's `districts` as valid shapely geometries in the domain's coordinates."""
    source = getattr(districts, "crs", None)
    if isinstance(districts, pd.DataFrame) and hasattr(districts, "geometry"):
        districts = districts.geometry
    if isinstance(districts, Mapping | pd.Series):
        items = list(districts.items())
    elif isinstance(districts, list | tuple | np.ndarray):
        items = list(enumerate(districts))
    else:
        raise TypeError(
            "`districts` must be a dict or a list of polygons, or a GeoDataFrame, not "
            f"{type(districts).__name__}."
        )
    shapes = []
    for key, value in items:
        with naming("geometry", f"districts[{key!r}]"):
            shape = _as_shape(value)
        shapes.append(onto_map(shape, source, domain) if source and domain.crs else shape)
    return pd.Series(shapes, [key for key, _ in items], dtype=object)


def _as_shape(district: object) -> shapely.Geometry:
    """Return one district as a valid geometry, which is empty for a feature that has none."""
    if district is None:
        return shapely.Polygon()
    if isinstance(district, shapely.Geometry):
        return shapely.make_valid(district)
    return map_shape(district if isinstance(district, Domain) else Polygon(district))


def _counts_in(
    model: RatePosterior, regions: list[Domain], num_samples: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the mean [K, P] and draws [S, K, P] of each region's integral in one observation."""
    means = np.array([model.expected_count(region) for region in regions])
    cells = model.integration_cells(model.pattern.measure, MAX_CELLS_FOR_DRAWS)
    shares = scipy.sparse.vstack([_shares_of_cells(cells, region) for region in regions]).tocsr()
    is_used = np.asarray(shares.sum(axis=0)).ravel() > 0
    shares = shares[:, is_used]
    masses = np.broadcast_to(model.pattern.masses_by_type(cells), (len(is_used), means.shape[1]))
    masses = masses[is_used]
    points = cells.centres[is_used]

    batches = model.intensity_draws([points], num_samples, rng)
    draws = np.array([shares @ (masses * draw) for (rates,) in batches for draw in rates.numpy()])
    # The cells give the mean only roughly, so the draws are scaled to the exact one.
    rough = shares @ (masses * model.predict_intensity(points).numpy())
    return means, draws * np.divide(means, rough, out=np.zeros_like(means), where=rough > 0)


def _shares_of_cells(cells: Cells, region: Domain) -> scipy.sparse.csr_array:
    """Return the share [1, C] of each cell's mass that lies in a region."""
    return scipy.sparse.csr_array((cells.masses_within(region) / cells.masses)[None])


def _observed(model: RatePosterior, parts: Array) -> Array:
    """Return the number [K, P] of events of each type in each area."""
    events = model.events
    order = np.argsort(events[:, 0], kind="stable")
    x = events[order, 0]
    y = events[order, 1]
    types = model.pattern.event_types[order]
    counts = np.zeros((len(parts), model.pattern.num_types), int)
    is_counted = np.zeros(len(events), bool)
    for index, part in enumerate(parts):
        if part.area == 0:
            continue
        west, _, east, _ = part.bounds
        strip = slice(np.searchsorted(x, west), np.searchsorted(x, east, side="right"))
        shapely.prepare(part)
        # An event on a border between districts counts for the first of them alone.
        is_interior = shapely.contains_xy(part, x[strip], y[strip])
        is_inside = shapely.intersects_xy(part, x[strip], y[strip])
        is_inside &= is_interior | ~is_counted[strip]
        is_counted[strip] |= is_inside
        counts[index] = np.bincount(types[strip][is_inside], minlength=counts.shape[1])
    return counts
