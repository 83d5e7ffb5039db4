"""The only classes and functions that a file can name: the known ones, and a user's `custom`."""

import functools
from collections.abc import Mapping
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

from . import gpflow_schema, schema
from .records import Fields, RecordType, by_attributes

_CUSTOM = "custom:"
_BOOKKEEPING = "_self_", "_tf_", "_name", "_scope_name", "_setattr_tracking"


@functools.cache
def _known() -> dict[type, RecordType]:
    return {kind.cls: kind for module in (gpflow_schema, schema) for kind in module.kinds()}


def is_stored_by_class(value: Any) -> bool:
    """Whether it is a module with parameters of its own, as a kernel is, and no fixed function."""
    is_of_tfp = isinstance(value, tfp.bijectors.Bijector | tfp.distributions.Distribution)
    return isinstance(value, tf.Module) and not is_of_tfp


def attributes_of(value: Any) -> Fields:
    """Those that are not TensorFlow's own."""
    return {name: own for name, own in vars(value).items() if not name.startswith(_BOOKKEEPING)}


def _subclass(name: str, cls: type) -> RecordType:
    """The fields of its nearest known base, and all its other attributes."""
    bases = (_known().get(base) for base in cls.__mro__)
    base = next((own for own in bases if own and own.attributes), by_attributes(name, cls))

    def take(value: Any) -> Fields:
        rest = attributes_of(value).items()
        own = {key: x for key, x in rest if key not in (base.attributes or ())}
        return {"base": base.take(value), "attributes": own}

    def make(_: type, fields: Fields) -> Any:
        value = base.make(cls, fields["base"])
        for key, own in fields["attributes"].items():
            if key.startswith("__"):
                raise ValueError(f"{name} has the attribute {key}")
            setattr(value, key, own)
        return value

    return RecordType(name, cls, take, make)


class MissingCustom(ValueError):
    """A file needs something from `custom` that is not there."""


class Registry:
    """:param custom: a user's."""

    def __init__(self, custom: Any) -> None:
        custom = {} if custom is None else custom
        if not isinstance(custom, Mapping) or not all(isinstance(key, str) for key in custom):
            raise TypeError(
                "`custom` must be a dict from names to your own classes and functions, as in "
                f'{{"MyKernel": MyKernel}}; got {custom!r}.'
            )
        self._kinds, self._objects = dict(_known()), dict(gpflow_schema.FUNCTIONS)
        self._named = {kind.name: kind for kind in self._kinds.values()}
        for name, value in custom.items():
            cls = type(value) if is_stored_by_class(value) else value
            if isinstance(cls, type) and issubclass(cls, tf.Module):
                self._named[_CUSTOM + name] = kind = _subclass(_CUSTOM + name, cls)
                self._kinds.setdefault(cls, kind)
            else:
                self._objects[_CUSTOM + name] = value

    def kind_of(self, value: Any) -> RecordType | None:
        cls = tf.Variable if isinstance(value, tf.Variable) else type(value)
        return self._kinds.get(cls)

    def name_of(self, value: Any) -> str | None:
        """That of a function or another object which is not stored, if it has one."""
        return next((name for name, own in self._objects.items() if _is_same(own, value)), None)

    def kind(self, name: str) -> RecordType:
        return self._find(self._named, name, "class")

    def object(self, name: str) -> Any:
        return self._find(self._objects, name, "function or object")

    def _find(self, table: Mapping[str, Any], name: str, what: str) -> Any:
        if name in table or not name.startswith(_CUSTOM):
            return table[name]
        name = name.removeprefix(_CUSTOM)
        raise MissingCustom(
            f"The model was saved with your own {what} {name!r}, whose code is not in the file. "
            f"Pass it again: custom={{{name!r}: ...}}."
        )


def _is_same(first: Any, second: Any) -> bool:
    # Each look at a bound method makes a new one.
    return first is second or (hasattr(first, "__self__") and callable(second) and first == second)
