"""The only classes and functions that a file can name: the known ones, and a user's `custom`."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import tensorflow as tf
import tensorflow_probability as tfp

from . import component_schema, data_schema, gpflow_schema, posterior_schema, schema
from .archive import Refusal
from .fields import ANY, TEXT, Field, Plain
from .records import ByAttributes, ByState, Fields, RecordType

CUSTOM = "custom:"

# The attributes in which TensorFlow keeps its own records.
_BOOKKEEPING_PREFIXES = "_self_", "_tf_"
_BOOKKEEPING_NAMES = {"_name", "_name_scope", "_scope_name", "_setattr_tracking"}

SUBCLASS_FIELDS = (
    Field("base", TEXT, "the record of its nearest known base, whose fields it has too"),
    Field("attributes", Plain("dict", lambda x: isinstance(x, dict)), "all its other attributes"),
)


@functools.cache
def known_records() -> dict[type, RecordType]:
    """Return every record that the schemas declare as a constant or in a list, by its class."""
    records = {}
    for module in gpflow_schema, data_schema, component_schema, posterior_schema, schema:
        for value in vars(module).values():
            for item in value if isinstance(value, list) else [value]:
                if isinstance(item, RecordType):
                    records[item.cls] = item
    return records


def is_stored_by_class(value: object) -> bool:
    """Return whether a value is a module with parameters of its own, as a kernel is."""
    is_of_tfp = isinstance(value, tfp.bijectors.Bijector | tfp.distributions.Distribution)
    return isinstance(value, tf.Module) and not is_of_tfp


@dataclass(frozen=True, eq=False)
class Subclass(RecordType):
    """The record of a user's class: the fields of its nearest known base, and its attributes."""

    base: ByAttributes | ByState

    @classmethod
    def of(cls, name: str, user_class: type) -> "Subclass":
        """Return the record of a class in `custom`."""
        records = (known_records().get(base) for base in user_class.__mro__)
        bases = (record for record in records if isinstance(record, ByAttributes | ByState))
        base = next(bases, ByAttributes("", user_class, "", []))
        if isinstance(base, ByState):
            fields = [*base.fields, *SUBCLASS_FIELDS]
            return cls(name, user_class, "", fields, base, rules=base.rules)
        # A user's kernel may give another type to an attribute of its base.
        fields = [field._replace(type=ANY) for field in base.fields]
        return cls(name, user_class, "", [*fields, *SUBCLASS_FIELDS], base)

    def take(self, value: Any) -> Fields:
        fields = self.base.take(value)
        known = self.base.known_attributes(value) | _BOOKKEEPING_NAMES
        # A loaded object has them in another order, and a checkpoint has to find the two equal.
        attributes = {
            name: attribute
            for name, attribute in sorted(vars(value).items())
            if name not in known and not name.startswith(_BOOKKEEPING_PREFIXES)
        }
        return fields | {"base": self.base.name, "attributes": attributes}

    def with_defaults(self, fields: Fields) -> Fields:
        saved_base = fields.get("base")
        names = {field.name for field in self.fields}
        if isinstance(saved_base, str) and saved_base != self.base.name and set(fields) != names:
            raise Refusal(
                f"The model was saved with your own class {self.name.removeprefix(CUSTOM)!r} "
                f"derived from {saved_base or 'no known class'}, and {self.cls.__name__} is not. "
                "Pass the same class in `custom`."
            )
        return super().with_defaults(fields)

    def build(self, fields: Fields) -> Any:
        return self.base.build_subclass(self.cls, fields, fields["attributes"])


class Registry:
    """
    What a file can name, by its name and by its class.

    :param custom: a user's `custom`, unchecked.
    """

    def __init__(self, custom: object) -> None:
        custom = {} if custom is None else custom
        if not isinstance(custom, Mapping) or not all(isinstance(key, str) for key in custom):
            raise TypeError(
                "`custom` must be a dict from names to your own classes and functions, as in "
                f'{{"MyKernel": MyKernel}}; got {custom!r}.'
            )
        self._by_class = dict(known_records())
        self._by_name = {record.name: record for record in self._by_class.values()}
        self._objects: dict[str, Any] = dict(gpflow_schema.FUNCTIONS)
        for name, value in custom.items():
            cls = type(value) if is_stored_by_class(value) else value
            if isinstance(cls, type) and issubclass(cls, tf.Module):
                record = Subclass.of(CUSTOM + name, cls)
                self._by_name[record.name] = record
                self._by_class.setdefault(cls, record)
            else:
                self._objects[CUSTOM + name] = value

    def record_of(self, value: object) -> RecordType | None:
        """Return the type of the record as which a value is stored, if there is one."""
        return self._by_class.get(tf.Variable if isinstance(value, tf.Variable) else type(value))

    def name_of(self, value: object) -> str | None:
        """Return the name of a function or another object that is not stored, if it has one."""
        for name, known in self._objects.items():
            # Each look at a bound method makes a new one.
            is_method = hasattr(known, "__self__") and callable(value)
            if known is value or (is_method and known == value):
                return name
        return None

    def record_named(self, name: str) -> RecordType:
        """Return the type of record that a file names."""
        return _find(self._by_name, name, "class")

    def object_named(self, name: str) -> Any:
        """Return the function or other object that a file names."""
        return _find(self._objects, name, "function or object")


def _find(table: Mapping[str, Any], name: str, what: str) -> Any:
    if name in table or not name.startswith(CUSTOM):
        return table[name]
    name = name.removeprefix(CUSTOM)
    raise Refusal(
        f"The model was saved with your own {what} {name!r}, whose code is not in the file. "
        f"Pass it again: custom={{{name!r}: ...}}."
    )
