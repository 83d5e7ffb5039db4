"""Scoring a model of many types, one type at a time."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

from .._per_type import naming
from ..models.multitype import MultiTypeProcess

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
        if not isinstance(model := given["model"], MultiTypeProcess):
            return function(*arguments, **options)
        types, results = model._types, []
        entries = [(data, None)] * len(model.types)
        if given.get(data) is not None:
            entries = types.unpack(given[data], data)
        for key, (name, own) in zip(model.types, entries, strict=True):
            call = signature.bind(**given | {"model": model.of_type(key), data: own})
            with naming(data, name):
                results.append(function(*call.args, **call.kwargs))
        return types.pack(results)

    return mapped
