"""What a report is about: a model, and its predictions in the units that are shown."""

import functools
import itertools
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from .._core.checks import Array
from .._core.warnings import ConvergenceWarning
from ..domains import Box, Domain, Polygon
from ..domains.wording import ShownUnit, per_unit, shown_unit
from ..evaluation import residuals
from ..evaluation.grids import per_exposure
from ..models import CoxProcess
from . import words

RATES = ["rate", "lower", "upper"]
# More types would make the menus useless and the file large.
_MAX_TYPES = 30


class Counts(NamedTuple):
    """The events of all types in each cell of a grid. Cells outside the window hold NaN."""

    observed: Array
    expected: Array


@dataclass(frozen=True, eq=False)
class Subject:
    """
    The arguments of `render_report`, with what several parts of the page need to know of them.

    :ivar prediction: the result of `predict_grid`, in the model's units.
    """

    model: CoxProcess
    prediction: xr.Dataset
    hot_spots: pd.DataFrame | None
    districts: pd.DataFrame | None
    landmarks: Mapping[str, Array]

    @property
    def domain(self) -> Domain:
        """The model's window."""
        return self.model.domain

    @property
    def level(self) -> float:
        """The probability of the intervals."""
        return float(self.prediction.attrs["level"])

    @functools.cached_property
    def type_names(self) -> list[str]:
        """The name of each type. It is empty for a model without types."""
        return [str(name) for name in self.model.pattern.type_names]

    @functools.cached_property
    def shown_types(self) -> list[int]:
        """The positions of the types that get a map or a curve, from the commonest down."""
        return np.argsort(-self.observed, kind="stable")[:_MAX_TYPES].tolist()

    @functools.cached_property
    def observed(self) -> Array:
        """The number of events of each type, [P]."""
        pattern = self.model.pattern
        return np.bincount(pattern.event_types, minlength=pattern.num_types)

    @functools.cached_property
    def expected(self) -> Array:
        """The number of events of each type that the model expects in all observations, [P]."""
        return self.model.num_observations * self.model.expected_count().numpy()

    @functools.cached_property
    def has_exposure(self) -> bool:
        """Whether the rates are for each unit of an exposure."""
        return bool(per_exposure(self.model))

    @functools.cached_property
    def unit(self) -> ShownUnit:
        """The unit of the rates on the page."""
        unit = shown_unit(self.domain)
        return unit._replace(text=unit.text + per_exposure(self.model))

    def shown_area(self, area: float) -> float:
        """Return an area on the map in `area_unit`."""
        return area * (self.unit.square_km or 1) / self.unit.factor

    @functools.cached_property
    def area_unit(self) -> str:
        """The unit of an area on the map, as the page shows it."""
        if self.unit.square_km:
            return "km²"
        plane = Box([0, 0], [1, 1]).with_axes(self.domain.axes[:2])
        words = per_unit(plane).removeprefix("per ").replace(" per ", " × ")
        return words.replace("unit area", "square units")

    @functools.cached_property
    def average(self) -> float:
        """The events of all types for each unit of the window, in the shown unit."""
        volume = self.model.num_observations * self.model.pattern.measure.mass
        return self.unit.factor * self.observed.sum() / volume

    @functools.cached_property
    def later_dims(self) -> list[str]:
        """The grid's names for the axes after the first two, in the order of the domain."""
        dims = [str(dim) for dim in self.prediction["rate"].dims if dim != "type"]
        return dims[::-1][2:]

    @functools.cached_property
    def grid(self) -> xr.Dataset:
        """The prediction in the shown unit, always with the dimensions (type, later..., y, x)."""
        grid = self.prediction[[*RATES, "exceedance"]]
        if "type" not in grid.dims:
            grid = grid.expand_dims("type")
        grid = grid.assign({name: self.unit.factor * grid[name] for name in RATES})
        return grid.transpose("type", *self.later_dims, ...)

    @functools.cached_property
    def thresholds(self) -> Array:
        """The rate [P] to which each type's exceedance refers, in the shown unit."""
        return self.unit.factor * np.broadcast_to(self.prediction["threshold"], len(self.observed))

    @functools.cached_property
    def has_mean_above_band(self) -> bool:
        """Whether the mean rate anywhere lies above its interval, as it does if that is skewed."""
        return bool((self.grid["rate"] > self.grid["upper"]).any())

    @functools.cached_property
    def outline(self) -> shapely.Geometry:
        """The window on the first two axes."""
        _, first_part = self.domain.parts()[0]
        if isinstance(first_part, Polygon):
            return first_part.geometry
        box = self.domain.bounds
        return shapely.box(*box.lower[:2], *box.upper[:2])

    def centres(self, axis: int) -> Array:
        """Return the centres of the grid's cells on one of the domain's axes."""
        size = self.grid.sizes[["x", "y", *self.later_dims][axis]]
        box = self.domain.bounds
        return box.lower[axis] + box.extent[axis] * (np.arange(size) + 0.5) / size

    def step_labels(self, axis: int) -> list[str]:
        """Return the words for each of the grid's cells on an axis: on a later one, its range."""
        centres = self.centres(axis)
        step = self.domain.bounds.extent[axis] / len(centres)
        named = self.domain.axes[axis]
        if axis < 2:
            return [words.named_value(named, centre, step) for centre in centres]
        edges = self.domain.bounds.lower[axis] + step * np.arange(len(centres) + 1)
        return [words.interval_on(named, low, high) for low, high in itertools.pairwise(edges)]

    def step_of(self, hot_spot: Mapping[str, object]) -> list[int]:
        """Return the grid's index on each later axis for a row of `hot_spots`."""
        return [self.grid.indexes[dim].get_loc(hot_spot[dim]) for dim in self.later_dims]

    def counts(self, shape: Sequence[int]) -> Counts | None:
        """Return the counts in a grid of equal cells, or None if the rate is too sharp to sum."""
        model = self.model
        with warnings.catch_warnings():
            warnings.simplefilter("error", ConvergenceWarning)
            try:
                if self.type_names:
                    parts = [residuals(part, grid_shape=shape) for part in model.by_type()]
                else:
                    # Events that were rounded are counted where the model has put them.
                    events = np.concatenate(list(model.located_events()))
                    ratio = model.num_observations
                    parts = [residuals(model, events, grid_shape=shape, ratio=ratio)]
            except ConvergenceWarning:
                return None
        whole = np.full((2, *shape), math.nan)
        whole[:, parts[0].mask] = sum(np.array([part.observed, part.expected]) for part in parts)
        return Counts(*whole)
