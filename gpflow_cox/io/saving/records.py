"""How the objects of one class are taken apart into the fields of a record, and built again."""

import abc
import dataclasses
import typing
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import tensorflow as tf

from ..._core.warnings import warn_caller
from ...models.base import CoxProcess
from .fields import REQUIRED, Field, FieldType, Instance, Mismatch, Size, Sizes, require

# The values of a record's fields, by their names.
Fields = dict[str, Any]


@dataclass(frozen=True, eq=False)
class RecordType(abc.ABC):
    """
    One kind of record. Its name and its fields are the file format, and outlive those in the code.

    :ivar rules: checks what the fields' types cannot say, with `require`. It may return further
        sizes by name. It runs before anything is built, so it must allocate little.
    """

    name: str
    cls: Any
    doc: str
    fields: Sequence[Field]
    _: KW_ONLY
    rules: Callable[[Fields], Mapping[str, Size] | None] | None = None

    def sharing(self, *shared: str, **renamed: str) -> FieldType:
        """Return the type of a field that holds such a record. `Instance` explains the sizes."""
        return Instance(self.cls, *shared, name=self.name, **renamed)

    def take(self, value: Any) -> Fields:
        """Return the fields of an object. Nothing is copied."""
        return {field.name: field.get(value) for field in self.fields}

    @abc.abstractmethod
    def build(self, fields: Fields) -> Any:
        """Return the object that has these checked fields."""

    def without_defaults(self, fields: Fields) -> Fields:
        """Return the fields to write. A file that needs no new field opens in older releases."""
        defaults = {field.name: field.default for field in self.fields}
        return {name: x for name, x in fields.items() if x is not defaults.get(name, REQUIRED)}

    def with_defaults(self, fields: Fields) -> Fields:
        """Return all the fields, given those in a file."""
        complete = {field.name: fields.get(field.name, field.default) for field in self.fields}
        for name, value in complete.items():
            require(value is not REQUIRED, f"{self.name} lacks the field {name}")
        for name in fields:
            require(name in complete, f"{self.name} has the field {name}, new to this release")
        return complete

    def check(self, fields: Fields, earlier: Mapping[int, Mapping[str, Size]]) -> dict[str, Size]:
        """
        Return the sizes of a record by name, or raise a `Mismatch` if its fields do not agree.

        :param earlier: the sizes of the objects that it holds, by their `id`.
        """
        sizes = Sizes(earlier)
        place = self.name
        try:
            for field in self.fields:
                place = f"{field.name} of {self.name}"
                field.type.check(fields[field.name], sizes)
            place = self.name
            further = self.rules(fields) if self.rules else None
            for name, size in (further or {}).items():
                sizes.bind(name, size)
        except Mismatch as error:
            raise Mismatch(f"in {place}, {error}") from None
        return sizes.found

    def _by_path(self, fields: Fields) -> Fields:
        return {field.path: fields[field.name] for field in self.fields if field.path}


@dataclass(frozen=True, eq=False)
class ByArguments(RecordType):
    """
    A record whose fields are the arguments of a constructor that chooses no default.

    :ivar make: takes the fields by name, if the constructor does not take them by their paths.
    """

    make: Callable[..., Any] | None = None

    def build(self, fields: Fields) -> Any:
        return self.make(**fields) if self.make else _construct(self.cls, self._by_path(fields))


@dataclass(frozen=True, eq=False)
class ByAttributes(RecordType):
    """
    A record whose fields are set on a blank object, so that no default is chosen a second time.

    :ivar arguments: placeholders for the constructor, if that has more to set up.
    :ivar derived: gives each attribute that is not stored, from the object with its fields.
    """

    arguments: tuple[Any, ...] | None = None
    derived: Mapping[str, Callable[[Any], Any]] = dataclasses.field(default_factory=dict)

    def build(self, fields: Fields) -> Any:
        return self.build_subclass(self.cls, fields, {})

    def build_subclass(self, cls: type, fields: Fields, attributes: Fields) -> Any:
        """Return an object of a user's subclass, with its further attributes."""
        value: Any = object.__new__(cls)
        if self.arguments is not None:
            self.cls.__init__(value, *self.arguments)
        elif isinstance(value, tf.Module):
            tf.Module.__init__(value)
        _set_attributes(value, self._by_path(fields))
        for name, derive in self.derived.items():
            setattr(value, name, derive(value))
        _set_attributes(value, attributes)
        return value

    def known_attributes(self, value: Any) -> set[str]:
        """Return the attributes of an object of a user's subclass that the fields restore."""
        return {field.path for field in self.fields} | set(self.derived)


def _draws_of(model: CoxProcess) -> Fields:
    return {} if model.mcmc is None else model.mcmc.chains.unconstrained_by_name(model)


@dataclass(frozen=True, eq=False)
class ByState(RecordType):
    """
    A model's record. Its fields are paths into the dataclass `state` of the model's `get_state`.

    The field "draws" is the exception. It holds what the model's chains have stored.
    """

    state: type

    def take(self, value: CoxProcess) -> Fields:
        # A user's subclass may have methods of these names that serve another purpose.
        state = self.cls.get_state(value)
        return {
            field.name: _draws_of(value) if field.name == "draws" else field.get(state)
            for field in self.fields
        }

    def build(self, fields: Fields) -> CoxProcess:
        return self.build_subclass(self.cls, fields, {})

    def build_subclass(self, cls: Any, fields: Fields, attributes: Fields) -> CoxProcess:
        """Return a model of a user's subclass, with its further attributes."""
        model = self._model_of(cls, fields)
        _set_attributes(model, _renamed_if_taken(model, attributes))
        # The attributes come first, since they may hold parameters that were sampled too.
        if len(fields["draws"]):
            require(model.mcmc is not None, f"{self.name} has draws, but is not sampled")
            model.mcmc.chains.assign(model, fields["draws"])
        return model

    def known_attributes(self, value: CoxProcess) -> set[str]:
        """Return the attributes of a model of a user's subclass that `from_state` restores."""
        # A model without events has the same attributes, and costs next to nothing.
        pattern = value.pattern
        labels = None if pattern.labels is None else pattern.labels[:0]
        empty = dataclasses.replace(pattern, events=pattern.events[:0], labels=labels)
        blank = self._model_of(type(value), self.take(value) | {"pattern": empty})
        return _attributes_of_base(blank)

    def _model_of(self, cls: type, fields: Fields) -> Any:
        by_path = {field.path: fields[field.name] for field in self.fields if field.name != "draws"}
        return self.cls.from_state.__func__(cls, _construct(self.state, by_path))


def _attributes_of_base(model: CoxProcess) -> set[str]:
    """Return the attributes of a model fresh from its state that a user cannot replace."""
    # Such a model has no other workers, and so has that attribute from its class.
    return {*vars(model), "workers"} - {"num_data", "notes"}


def _renamed_if_taken(model: CoxProcess, attributes: Fields) -> Fields:
    """Return a user's attributes, with another name for any that the package has come to use."""
    taken = _attributes_of_base(model)
    renamed = dict(attributes)
    for name in attributes:
        if name in taken or isinstance(getattr(CoxProcess, name, None), property):
            renamed[f"{name}_"] = renamed.pop(name)
            warn_caller(
                f"gpflow_cox uses the attribute `{name}` of a model, so that of your class "
                f"{type(model).__name__} was loaded as `{name}_`. Rename it in the class too.",
                UserWarning,
            )
    return renamed


def _construct(cls: Any, by_path: Fields) -> Any:
    """Call a class with arguments by their paths. "a.b" is the argument `b` of the class of `a`."""
    arguments = {}
    nested: dict[str, Fields] = defaultdict(dict)
    for path, value in by_path.items():
        name, _, inner_path = path.partition(".")
        if inner_path:
            nested[name][inner_path] = value
        else:
            arguments[name] = value
    for name, inner in nested.items():
        arguments[name] = _construct(typing.get_type_hints(cls)[name], inner)
    return cls(**arguments)


def _set_attributes(value: Any, attributes: Fields) -> None:
    for name, attribute in attributes.items():
        require(not name.startswith("__"), f"{type(value).__name__} has the attribute {name}")
        setattr(value, name, attribute)
