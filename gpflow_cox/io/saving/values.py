"""Objects as JSON and arrays, and back. One that is held in two places stays one object."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import tensorflow as tf
from gpflow.kernels import Kernel

from ..._core.checks import Array
from ...kernels.subclasses import changed_methods, stock_class
from .archive import ARRAY_KINDS
from .fields import Mismatch, Size, require
from .records import RecordType
from .registry import Registry, is_stored_by_class

# A value as JSON, in one of the forms that docs/saving.md lists.
Node: TypeAlias = Any

_PLAIN = type(None), bool, int, str
_COLLECTIONS = {"tuple": tuple, "frozenset": frozenset, "set": set}
# The fields that only hold others, and that a user does not think of as part of a place.
_UNNAMED_FIELDS = {"attributes", "pattern"}


def place_of_field(place: str, field: str) -> str:
    """Return how a message names a field of the object at some place, such as "model.kernel"."""
    if field == "sources":
        return "covariates"
    return place if field in _UNNAMED_FIELDS else f"{place}.{field.rpartition('.')[2]}"


def grouped(nodes: Mapping[str, Node]) -> dict[str, Node]:
    """Return a record's fields as the file has them, with each "group.name" within its group."""
    fields: dict[str, Node] = {}
    for path, node in nodes.items():
        group, _, name = path.rpartition(".")
        holder = fields.setdefault(group, {"group": {}})["group"] if group else fields
        holder[name] = node
    return fields


def _ungrouped(fields: Mapping[str, Node]) -> dict[str, Node]:
    nodes: dict[str, Node] = {}
    for name, node in fields.items():
        if isinstance(node, dict) and list(node) == ["group"]:
            nodes |= {f"{name}.{inner}": value for inner, value in node["group"].items()}
        else:
            nodes[name] = node
    return nodes


class Writer:
    """
    Turns values into JSON.

    :ivar objects: the records written so far. Each refers only to earlier ones.
    :ivar arrays: the arrays written so far, which all differ.
    """

    def __init__(self, registry: Registry) -> None:
        self.objects: list[Node] = []
        self.arrays: list[Array] = []
        self._registry = registry
        self._array_indices: dict[tuple[Any, ...], int] = {}
        # By `id`. An index is None while its object is being written.
        self._object_indices: dict[int, int | None] = {}
        self._sizes: dict[int, dict[str, Size]] = {}
        # An `id` is unique only while its object lives.
        self._kept_alive: list[Any] = []
        self._faults: dict[Any, str] = {}

    def write(self, value: Any, place: str) -> Node:
        """Return a value's JSON. An error names all that cannot be stored, from this `place` on."""
        node = self._node(value, place)
        if self._faults:
            raise TypeError(
                f"The model cannot be stored as it is: {'; '.join(self._faults.values())}. A file "
                'holds no code, so name each in `custom`, as in custom={"MyKernel": MyKernel, '
                '"height": height}, and pass the same to `load`. The parameters of your classes '
                "are then stored. A covariate can also be given as a gpflow_cox.Raster."
            )
        return node

    def _node(self, value: Any, place: str) -> Node:
        if type(value) in _PLAIN:
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        record = self._registry.record_of(value)
        if record is not None:
            return {"object": self._object_index(value, record, place)}
        name = self._registry.name_of(value)
        if name is not None:
            return {"named": name}
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in ARRAY_KINDS:
            form = "array" if isinstance(value, np.ndarray) else "scalar"
            return {form: self._array_index(np.asarray(value))}
        if isinstance(value, tf.Tensor):
            return {"tensor": self._array_index(np.asarray(value))}
        if isinstance(value, slice):
            return {"slice": self._node([value.start, value.stop, value.step], place)}
        if isinstance(value, Mapping):
            return {"dict": [self._pair(key, item, place) for key, item in value.items()]}
        if isinstance(value, list | tuple | frozenset | set) and not hasattr(value, "_fields"):
            return self._collection(value, place)
        self._note_fault(value, place)
        return None

    def _pair(self, key: Any, value: Any, place: str) -> Node:
        return [self._node(part, f"{place}[{key!r}]") for part in (key, value)]

    def _collection(self, value: Any, place: str) -> Node:
        ordered = value if isinstance(value, Sequence) else sorted(value, key=repr)
        items = [self._node(item, f"{place}[{index}]") for index, item in enumerate(ordered)]
        for form, cls in _COLLECTIONS.items():
            if isinstance(value, cls):
                return {form: items}
        return items

    def _array_index(self, array: Array) -> int:
        content: Any = np.ascontiguousarray(array)
        key = array.dtype.str, array.shape, hashlib.sha256(content).digest()
        if key not in self._array_indices:
            self._array_indices[key] = len(self.arrays)
            self.arrays.append(array)
        return self._array_indices[key]

    def _object_index(self, value: Any, record: RecordType, place: str) -> int:
        if id(value) not in self._object_indices:
            self._write_object(value, record, place)
        index = self._object_indices[id(value)]
        if index is None:
            raise TypeError(
                f"The model cannot be stored: {place} refers back to the {type(value).__name__} "
                "that holds it. Remove that attribute."
            )
        return index

    def _write_object(self, value: Any, record: RecordType, place: str) -> None:
        self._kept_alive.append(value)
        self._object_indices[id(value)] = None
        fields = record.take(value)
        if (
            isinstance(value, Kernel)
            and type(value) is stock_class(value)
            and changed_methods(value)
        ):
            self._faults[id(value)] = f"{place} has had a method replaced, which needs a subclass"
        nodes = {
            name: self._node(field, place_of_field(place, name))
            for name, field in record.without_defaults(fields).items()
        }
        # What loading would refuse is better refused now, while the model is still there.
        if not self._faults:
            try:
                self._sizes[id(value)] = record.check(fields, self._sizes)
            except Mismatch as error:
                raise TypeError(f"The model cannot be stored: at {place}, {error}.") from None
        self._object_indices[id(value)] = len(self.objects)
        self.objects.append({"kind": record.name, "fields": grouped(nodes)})

    def _note_fault(self, value: Any, place: str) -> None:
        if is_stored_by_class(value):
            self._faults.setdefault(type(value), f"{place} is of the class {type(value).__name__}")
        elif hasattr(value, "__qualname__"):
            self._faults.setdefault(id(value), f"{place} is the function {value.__qualname__}")
        else:
            self._faults.setdefault(id(value), f"{place} is a {type(value).__name__} object")


class Reader:
    """Builds the objects of a description, each once its fields are checked."""

    def __init__(self, registry: Registry, objects: list[Node], arrays: Sequence[Array]) -> None:
        self._registry = registry
        self._arrays = arrays
        self._objects: list[Any] = []
        sizes: dict[int, dict[str, Size]] = {}
        for entry in objects:
            record = registry.record_named(entry["kind"])
            nodes = _ungrouped(entry["fields"])
            fields = record.with_defaults({name: self.read(node) for name, node in nodes.items()})
            found = record.check(fields, sizes)
            value = record.build(fields)
            sizes[id(value)] = found
            self._objects.append(value)

    def read(self, node: Node) -> Any:
        """Return the value of some JSON."""
        if isinstance(node, list):
            return [self.read(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((form, content),) = node.items()
        match form:
            case "object":
                return referent(self._objects, content)
            case "named":
                return self._registry.object_named(content)
            case "array":
                return referent(self._arrays, content)
            case "scalar":
                return referent(self._arrays, content)[()]
            case "tensor":
                return tf.constant(referent(self._arrays, content))
            case "float":
                return float(content)
            case "slice":
                return slice(*self.read(content))
            case "dict":
                return dict(self.read(content))
        return _COLLECTIONS[form](self.read(content))


def referent(items: Sequence[Any], index: object) -> Any:
    """Return the object or the array that a file refers to by its number."""
    require(type(index) is int and 0 <= index < len(items), f"nothing has the number {index}")
    return items[index]  # type: ignore[call-overload]
