"""Objects as JSON and arrays, and back. One that is held in two places stays one object."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

from ..._core.checks import Array
from .registry import Registry, is_stored_by_class

_PLAIN = type(None), bool, int, str
_SETS = {"tuple": tuple, "frozenset": frozenset, "set": set}


class Writer:
    """
    :ivar objects: each a kind and its fields, which refer only to earlier objects.
    :ivar arrays: all different.
    """

    def __init__(self, catalogue: Registry) -> None:
        self.objects: list[Any] = []
        self.arrays: list[Array] = []
        self._catalogue, self._by_content = catalogue, dict[Any, int]()
        self._seen: dict[int, tuple[Any, int | None]] = {}
        self._faults: dict[Any, str] = {}

    def write(self, value: Any, place: str) -> Any:
        """Its JSON. An error names everything in it that cannot be stored, from this `place` on."""
        node = self._node(value, place)
        if self._faults:
            raise TypeError(
                f"The model cannot be stored as it is: {'; '.join(self._faults.values())}. A file "
                'holds no code, so name each in `custom`, as in custom={"MyKernel": MyKernel, '
                '"height": height}, and pass the same to `load`. The parameters of your classes '
                "are then stored. A covariate can also be given as a gpflow_cox.Raster."
            )
        return node

    def _array(self, array: Array) -> int:
        content: Any = np.ascontiguousarray(array)
        key = array.dtype.str, array.shape, hashlib.sha256(content).digest()
        if key not in self._by_content:
            self._by_content[key] = len(self.arrays)
            self.arrays.append(array)
        return self._by_content[key]

    def _node(self, value: Any, place: str) -> Any:
        if type(value) in _PLAIN:
            return value
        if type(value) is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        if kind := self._catalogue.kind_of(value):
            return self._object(value, kind, place)
        if name := self._catalogue.name_of(value):
            return {"named": name}
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufcUS":
            form = "array" if isinstance(value, np.ndarray) else "scalar"
            return {form: self._array(np.asarray(value))}
        if isinstance(value, tf.Tensor):
            return {"tensor": self._array(np.asarray(value))}
        if isinstance(value, slice):
            return {"slice": self._node([value.start, value.stop, value.step], place)}
        if isinstance(value, Mapping):
            pairs = [(key, own, f"{place}[{key!r}]") for key, own in value.items()]
            return {"dict": [[self._node(key, at), self._node(x, at)] for key, x, at in pairs]}
        if isinstance(value, list | tuple | frozenset | set) and not hasattr(value, "_fields"):
            ordered = value if isinstance(value, Sequence) else sorted(value, key=repr)
            items = [self._node(own, f"{place}[{index}]") for index, own in enumerate(ordered)]
            forms = [form for form, cls in _SETS.items() if isinstance(value, cls)]
            return {forms[0]: items} if forms else items
        return self._fault(value, place)

    def _fault(self, value: Any, place: str) -> None:
        if is_stored_by_class(value):
            self._faults.setdefault(type(value), f"{place} is of the class {type(value).__name__}")
        elif hasattr(value, "__qualname__"):
            self._faults.setdefault(id(value), f"{place} is the function {value.__qualname__}")
        else:
            self._faults.setdefault(id(value), f"{place} is a {type(value).__name__} object")

    def _object(self, value: Any, kind: Any, place: str) -> Any:
        if id(value) not in self._seen:
            self._seen[id(value)] = value, None
            taken = kind.take(value).items()
            fields = {name: self._node(own, _within(place, name)) for name, own in taken}
            self._seen[id(value)] = value, len(self.objects)
            self.objects.append({"kind": kind.name, "fields": fields})
        if (index := self._seen[id(value)][1]) is None:
            raise TypeError(
                f"The model cannot be stored: {place} refers back to the {type(value).__name__} "
                "that holds it. Remove that attribute."
            )
        return {"object": index}


def _within(place: str, field: str) -> str:
    """Fields that mean nothing to a user are left out of a place."""
    if field == "sources":
        return "covariates"
    return place if field in ("base", "attributes") else f"{place}.{field}"


class Reader:
    """Builds the objects of a description."""

    def __init__(self, catalogue: Registry, objects: Sequence[Any], arrays: Sequence[Array]):
        self._catalogue, self._arrays, self._objects = catalogue, arrays, list[Any]()
        for entry in objects:
            kind = catalogue.kind(entry["kind"])
            fields = {name: self.read(node) for name, node in entry["fields"].items()}
            self._objects.append(kind.make(kind.cls, fields))

    def read(self, node: Any) -> Any:
        """The value of some JSON."""
        if isinstance(node, list):
            return list(map(self.read, node))
        if not isinstance(node, dict):
            return node
        ((form, content),) = node.items()
        match form:
            case "object":
                return self._objects[content]
            case "named":
                return self._catalogue.object(content)
            case "array":
                return self._arrays[content]
            case "scalar":
                return self._arrays[content][()]
            case "tensor":
                return tf.constant(self._arrays[content])
            case "float":
                return float(content)
            case "slice":
                return slice(*self.read(content))
            case "dict":
                return dict(self.read(content))
        return _SETS[form](self.read(content))
