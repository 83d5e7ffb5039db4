"""The events or counts of several types on one grid, checked."""

from typing import Any, NamedTuple

import numpy as np
from gpflow.likelihoods import Poisson

from .._core.checks import Array, as_floats
from ..domains import Domain
from ..domains.grid import Grid
from ..domains.measure import Measure, as_measure
from ..patterns.per_type import Types, is_per_type, naming
from ._gridded import Counts, bin_events, read_counts

_MOST_CELLS = (2**8, 2**12, 2**13)  # By default, for one, two and more axes.


class TypedCounts(NamedTuple):
    """
    :ivar events: those of each type, or None if only counts are known.
    :ivar counts: in all N cells of the grid, [N, P], with 0 where there is none.
    :ivar masses: the cells' volumes times each type's exposure, with 0 where it was not observed.
    """

    types: Types
    measures: list[Measure]
    grid: Grid
    events: list[Array] | None
    counts: Array
    masses: Array


def _measures(domain: Domain, exposure: Any, types: Types) -> list[Measure]:
    if not is_per_type(exposure):
        return [as_measure(domain, exposure)] * len(types.names)
    measures = []
    for name, own in types.unpack(exposure, "exposure"):
        with naming("exposure", name):
            measures.append(as_measure(domain, own))
    return measures


def _from_counts(value: Any, domain: Domain, exposure: Any, edges: Any) -> TypedCounts:
    if hasattr(value, "columns"):
        value = {name: value[name] for name in value.columns}
    if not is_per_type(value):
        array = as_floats(value, "counts", booleans=True)
        value = list(np.moveaxis(np.atleast_1d(array), -1, 0))
    types, grids, first = Types.of(value, "counts"), [], None
    measures = _measures(domain, exposure, types)
    for (name, own), measure in zip(types.unpack(value, "counts"), measures, strict=True):
        own = as_floats(own, name, booleans=True)
        if own.shape != (first := first or (name, own.shape))[1]:
            raise ValueError(
                f"`{name}` has shape {list(own.shape)}, but `{first[0]}` has {list(first[1])}. "
                "Give all types the same cells, with NaN where a count is missing."
            )
        with naming("counts", name):
            grids.append(read_counts(own, measure, edges, Poisson(), may_lack_all=True))
    counts = np.stack([grid.values.ravel() for grid in grids], axis=1)
    masses = np.stack([grid.masses.ravel() for grid in grids], axis=1)
    if not masses.any():
        raise ValueError("All the `counts` within the domain are missing. Give at least one.")
    return TypedCounts(types, measures, grids[0].grid, None, counts, masses)


def read_types(
    value: Any, domain: Domain, exposure: Any, grid_shape: Any, edges: Any
) -> TypedCounts:
    """A user's `events`, or the `Counts` in their place."""
    if isinstance(value, Counts):
        return _from_counts(value.values, domain, exposure, edges)
    types = Types.of(value, "events")
    measures = _measures(domain, exposure, types)
    entries = zip(types.unpack(value, "events"), measures, strict=True)
    events = [measure.as_events(own, name) for (name, own), measure in entries]
    common = measures[0] if not is_per_type(exposure) else Measure(domain)
    most = _MOST_CELLS[min(domain.dim, len(_MOST_CELLS)) - 1]
    grid = bin_events(np.concatenate(events), common, grid_shape, edges, most).grid
    by_measure = {id(measure): measure for measure in measures}
    cells = {key: grid.cells(measure) for key, measure in by_measure.items()}
    each = [cells[id(measure)] for measure in measures]
    counts = [own.spread(own.count(x)).ravel() for own, x in zip(each, events, strict=True)]
    masses = [own.spread(own.masses).ravel() for own in each]
    return TypedCounts(types, measures, grid, events, np.transpose(counts), np.transpose(masses))
