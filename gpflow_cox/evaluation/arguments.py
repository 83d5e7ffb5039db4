"""Checking the arguments that scores, checks and plots share: a model, and events to compare."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec

from .._core.checks import Array, ArrayLike, as_number
from ..domains import Domain
from ..domains.measure import Measure
from ..patterns.per_type import PerType, naming
from ..posteriors.base import RateEstimate, RatePosterior

_Arguments = ParamSpec("_Arguments")


def as_estimate(model: object) -> RateEstimate:
    """Return a user's `model`, or raise an error if it has no rate."""
    if not isinstance(model, RateEstimate):
        raise TypeError(
            "`model` must be one of gpflow_cox.models or a KernelSmoother, not "
            f"{type(model).__name__}."
        )
    return model


def as_posterior(model: object) -> RatePosterior:
    """Return a user's `model`, or raise an error if it has no posterior over its rate."""
    if not isinstance(model, RatePosterior):
        raise TypeError(
            f"`model` must have a posterior, and a {type(model).__name__} has none. Use one of "
            "gpflow_cox.models."
        )
    return model


def as_level(level: object) -> float:
    """Return a user's `level`, the probability of a band or an interval."""
    probability = as_number(level, "level")
    if not 0 < probability < 1:
        raise ValueError(f"`level` must lie between 0 and 1, such as 0.9; got {probability:g}.")
    return probability


class ObservedEvents(NamedTuple):
    """
    The events with which a model is compared.

    :ivar events: [N, D].
    :ivar scale: their rate over that of one observation of the model's.
    :ivar measure: where they were looked for, weighted by the exposure.
    """

    events: Array
    scale: float
    measure: Measure


def observed_events(
    model: RateEstimate,
    events: ArrayLike | PerType | None,
    ratio: float,
    region: Domain | None = None,
) -> ObservedEvents:
    """Return a user's `events`, checked, or by default those that the model was built from."""
    ratio = as_number(ratio, "ratio", positive=True)
    if events is not None:
        held_out = model.pattern.held_out(events, region)
        return ObservedEvents(held_out.events, ratio, held_out.measure)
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
    return ObservedEvents(model.events, ratio * model.num_observations, model.pattern.measure)


def for_each_type(function: Callable[_Arguments, object]) -> Callable[_Arguments, Any]:
    """
    Let a function of a model and its data also take a model of many types.

    The data, which are the second argument, are then a dict or a list. The function is called for
    each type, and the results are returned in a container like the one the model was built from.
    """
    signature = inspect.signature(function)
    data_name = list(signature.parameters)[1]

    @functools.wraps(function)
    def wrapper(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> object:
        arguments = signature.bind(*args, **kwargs).arguments
        model = arguments["model"]
        # The function itself refuses what is no model.
        types = model.pattern.types if isinstance(model, RateEstimate) else None
        if types is None:
            return function(*args, **kwargs)
        entries = [(data_name, None)] * len(types.names)
        if arguments.get(data_name) is not None:
            entries = types.unpack(arguments[data_name], data_name)
        results = []
        for one_type, (entry_name, entry) in zip(model.by_type(), entries, strict=True):
            call = signature.bind(**arguments | {"model": one_type, data_name: entry})
            with naming(data_name, entry_name):
                results.append(function(*call.args, **call.kwargs))
        return types.pack(results)

    return wrapper
