"""Observed and predicted counts in the cells of a grid, or in regions."""

import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec

import numpy as np
import scipy.sparse

from .._core.checks import Array, as_count, as_number, counts_per_axis, require_memory
from .._core.warnings import ConvergenceWarning
from ..domains.cells import Cells
from ..domains.measure import Measure
from ..patterns.per_type import naming
from ..posteriors.base import RateEstimate, RatePosterior

CELLS_FOR_MEANS = 2**18  # About the most that resolve the rate.
_EVENTS_PER_CELL = 10


def as_estimate(model: Any) -> RateEstimate:
    """`model`, checked to have a rate."""
    if not isinstance(model, RateEstimate):
        raise TypeError(
            "`model` must be one of gpflow_cox.models or a KernelSmoother, not "
            f"{type(model).__name__}."
        )
    return model


def as_model(model: Any) -> RatePosterior:
    """`model`, checked to have a posterior."""
    if not isinstance(model, RatePosterior):
        raise TypeError(
            f"`model` must have a posterior, and a {type(model).__name__} has none. Use one of "
            "gpflow_cox.models."
        )
    return model


class EvaluationData(NamedTuple):
    """Events, their rate over that of one observation, and where they were looked for."""

    events: Array
    scale: float
    measure: Measure


def events_to_judge(
    model: RateEstimate, events: Any, ratio: Any, region: Any = None
) -> EvaluationData:
    """A user's events, by default the model's own."""
    scale = as_number(ratio, "ratio", positive=True)
    if events is None:
        if not model.pattern.has_events:
            raise ValueError(
                "`model` has no events of its own, as when it is built from counts. Pass `events`, "
                "or score counts with model.predict_log_density((X, counts))."
            )
        if model.pattern.num_remote_events:
            raise ValueError(
                "`model` holds only one worker's share of its events. Pass all of them as "
                "`events`, or a random part of them with its `ratio`."
            )
        if region is not None:
            raise ValueError("`region` says where `events` were looked for. Pass those too.")
        return EvaluationData(model.events, scale * model.num_observations, model.pattern.measure)
    held_out = model.pattern.held_out(events, region)
    return EvaluationData(held_out.events, scale, held_out.measure)


def grid(measure: Measure, grid_shape: Any, num_events: int) -> Cells:
    """Equal cells, by default with about ten events in each."""
    dim = measure.domain.dim
    if grid_shape is None:
        grid_shape = max(round((num_events / _EVENTS_PER_CELL) ** (1 / dim)), 2)
    shape = counts_per_axis(grid_shape, dim, "grid_shape")
    require_memory(40.0 * np.prod(shape, dtype=float), f"A `grid_shape` of {shape}", "Lower it.")
    return Cells(measure, shape)


def subdivide(model: RateEstimate, cells: Cells, most: int) -> tuple[Array, Any]:
    """Points [C, D] that resolve the rate, and a sparse matrix to integrate it over each cell."""
    fine = model.subdivide(cells, most)
    entries = fine.masses, (cells.index(fine.centres), np.arange(len(fine.masses)))
    return fine.centres, scipy.sparse.csr_array(entries, (len(cells.masses), len(fine.masses)))


def expected_counts(model: RateEstimate, cells: Cells) -> Array:
    """In one observation of each cell, [C]."""
    points, matrix = subdivide(model, cells, CELLS_FOR_MEANS)
    counts = matrix @ model.predict_intensity(points).numpy().sum(axis=1)
    total = np.sum(model.integrate(cells.measure))
    if not np.isclose(counts.sum(), total, rtol=0.01, atol=0):
        warnings.warn(
            f"The rate of `model` is too sharp to be summed over cells: they hold "
            f"{counts.sum():.4g} events of {total:.4g}. Check the units of its lengthscale or "
            "bandwidth, or raise `grid_shape`.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return counts


def sample_integrals(
    model: RatePosterior, points: Array, matrix: Any, count: Any, rng: np.random.Generator
) -> Array:
    """Joint draws [S, R] of the integrals that `matrix` [R, C] takes of the rate at the points."""
    batches = model.predictive_draws([points], as_count(count, "num_samples"), rng)
    return np.concatenate([(matrix @ rates.numpy().sum(axis=2).T).T for (rates,) in batches])


_Arguments = ParamSpec("_Arguments")


def for_each_type(function: Callable[_Arguments, Any]) -> Callable[_Arguments, Any]:
    """
    Let a function of a model and its data also take a model of many types, and a dict or list of
    data. It then gives a result for each type, in a container like the model's.
    """
    signature = inspect.signature(function)
    data = list(signature.parameters)[1]

    @functools.wraps(function)
    def mapped(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Any:
        given = signature.bind(*arguments, **options).arguments
        model = given["model"]
        types = model.pattern.types if isinstance(model, RateEstimate) else None
        if types is None:
            return function(*arguments, **options)
        entries = [(data, None)] * len(types.names)
        if given.get(data) is not None:
            entries = types.unpack(given[data], data)
        results = []
        for one_type, (name, entry) in zip(model.by_type(), entries, strict=True):
            call = signature.bind(**given | {"model": one_type, data: entry})
            with naming(data, name):
                results.append(function(*call.args, **call.kwargs))
        return types.pack(results)

    return mapped
