"""How the objects of one class are taken apart for a file, and put together again."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import tensorflow as tf

Fields = dict[str, Any]


@dataclass(frozen=True)
class RecordType:
    """
    The names of kinds and of their fields are the file format. They outlive those in the code.

    :ivar attributes: all that an object has, if a user's subclass can be stored as this kind.
    """

    name: str
    cls: type
    take: Callable[[Any], Fields]
    make: Callable[[type, Fields], Any]
    attributes: frozenset[str] | None = None


def _places(attributes: str) -> dict[str, str]:
    """From entries such as "kernel", "_measure" and "field=attribute", each field's attribute."""
    entries = (entry.rpartition("=") for entry in attributes.split())
    return {field or attribute.lstrip("_"): attribute for field, _, attribute in entries}


def _taker(places: Mapping[str, str]) -> Callable[[Any], Fields]:
    return lambda value: {field: getattr(value, place) for field, place in places.items()}


def by_arguments(
    name: str, cls: type, attributes: str = "", build: Callable[..., Any] | None = None
) -> RecordType:
    """A kind whose fields are the arguments of its constructor, or of `build`."""
    return RecordType(
        name, cls, _taker(_places(attributes)), lambda _, fields: (build or cls)(**fields)
    )


def by_attributes(
    name: str,
    cls: Any,
    attributes: str = "",
    start: tuple[Any, ...] | None = None,
    **derived: Callable[[Any], Any],
) -> RecordType:
    """
    A kind whose fields are set on a blank object, so that no default is chosen a second time.

    :param start: arguments for the constructor, if that has more to set up.
    :param derived: gives each attribute that is not stored, from those before it.
    """
    places = _places(attributes)

    def make(own: Any, fields: Fields) -> Any:
        if set(fields) != set(places):
            raise ValueError(f"{name} has the wrong fields {sorted(set(fields) ^ set(places))}")
        value = object.__new__(own)
        if start is not None:
            cls.__init__(value, *start)
        elif isinstance(value, tf.Module):
            tf.Module.__init__(value)
        for field, place in places.items():
            setattr(value, place, fields[field])
        for place, derive in derived.items():
            setattr(value, place, derive(value))
        return value

    return RecordType(name, cls, _taker(places), make, frozenset([*places.values(), *derived]))
