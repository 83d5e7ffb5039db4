"""
The typed fields from which the schemas declare their records.

A shape is written as in "N, D". A name stands for the same size in all the fields of a record:

    N       a size                          Q+1     one more than a size
    *M      a whole shape                   M_k     in a list's k-th item, the k-th size of M
    2       that very size                  _       any size
    ...     any shape
"""

import abc
import math
import numbers
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow import Parameter

Size = int | tuple[int, ...]


class Mismatch(ValueError):
    """A field does not have its type, or disagrees with another."""


def require(condition: object, what: str) -> None:
    """Raise a `Mismatch` that says what must hold, unless it does."""
    if not condition:
        raise Mismatch(what)


@dataclass
class Sizes:
    """
    The named sizes of one record, as its fields are checked in turn.

    :ivar of_objects: those of the records that were checked before it, by the `id` of the object.
    """

    of_objects: Mapping[int, Mapping[str, Size]]
    found: dict[str, Size] = field(default_factory=dict)

    def bind(self, name: str, size: Any) -> None:
        """Take note of the size that stands for a name in a shape, or raise a `Mismatch`."""
        name, _, excess = name.partition("+")
        if excess:
            size -= int(excess)
        if name == "_":
            return
        expected = int(name) if name.isdigit() else self.found.setdefault(name, size)
        require(size == expected, f"{name} is {expected}, not {size}")


class FieldType(abc.ABC):
    """The values that a field may have. `a | b` allows both. Its `str` is for the listing."""

    text: str

    @abc.abstractmethod
    def check(self, value: Any, sizes: Sizes) -> None:
        """Raise a `Mismatch` unless the value has this type, and take note of its sizes."""

    def __or__(self, other: "FieldType") -> "FieldType":
        return _Either(self, other)

    def __str__(self) -> str:
        return self.text

    def _require(self, condition: object, value: object) -> None:
        if not condition:
            raise Mismatch(f"it must be {self}, and this {type(value).__name__} is not")


class _Either(FieldType):
    def __init__(self, first: FieldType, second: FieldType) -> None:
        self._first = first
        self._second = second
        self.text = f"{first} or {second}"

    def check(self, value: Any, sizes: Sizes) -> None:
        before = dict(sizes.found)
        try:
            self._first.check(value, sizes)
        except Mismatch as first_error:
            sizes.found = before
            try:
                self._second.check(value, sizes)
            except Mismatch as error:
                raise Mismatch(f"{first_error}; or else {error}") from None


class Plain(FieldType):
    """The values that pass a test. With a `size`, the value itself is the size of that name."""

    def __init__(self, text: str, test: Callable[[Any], object], size: str = "") -> None:
        self.text = f"{text} {size}".strip()
        self._test = test
        self._size = size

    def check(self, value: Any, sizes: Sizes) -> None:
        self._require(self._test(value), value)
        if self._size:
            sizes.bind(self._size, value)


class Instance(FieldType):
    """
    The objects of a class.

    :param shared: the sizes of the object's record that its holder has under the same name.
    :param renamed: those that its holder has under another name, which is the value.
    """

    def __init__(self, cls: Any, *shared: str, name: str = "", **renamed: str) -> None:
        self._cls = cls
        self._sizes = {size: size for size in shared} | renamed
        labels = [*shared, *(f"{theirs}={ours}" for theirs, ours in renamed.items())]
        self.text = name or cls.__name__
        if labels:
            self.text += f"({', '.join(labels)})"

    def check(self, value: Any, sizes: Sizes) -> None:
        self._require(isinstance(value, self._cls), value)
        for name, size in sizes.of_objects.get(id(value), {}).items():
            if name in self._sizes:
                sizes.bind(self._sizes[name], size)


class ListOf(FieldType):
    """A list or a tuple, whose items have one type and whose `length` is a size."""

    def __init__(self, item: FieldType, length: str = "_") -> None:
        self._item = item
        self._length = length
        self.text = f"list of ({item})" if length == "_" else f"list of {length} ({item})"

    def check(self, value: Any, sizes: Sizes) -> None:
        self._require(isinstance(value, list | tuple), value)
        sizes.bind(self._length, len(value))
        shapes = defaultdict(list)
        for item in value:
            self._item.check(item, sizes)
            for name in [name for name in sizes.found if name.endswith("_k")]:
                shapes[name.removesuffix("_k")].append(sizes.found.pop(name))
        for name, shape in shapes.items():
            sizes.bind(name, tuple(shape))


class _Shaped(FieldType):
    """Arrays, tensors, variables or parameters of one type and shape."""

    def __init__(self, word: str, classes: Any, shape: str, dtype: type) -> None:
        self._classes = classes
        self._names = shape.split(", ") if shape else []
        self._dtype = dtype
        prefix = "" if dtype is np.float64 else f"{dtype.__name__.rstrip('_')} "
        self.text = f"{prefix}{word}[{shape}]"

    def check(self, value: Any, sizes: Sizes) -> None:
        self._require(isinstance(value, self._classes), value)
        dtype = getattr(value.dtype, "as_numpy_dtype", value.dtype)
        self._require(np.issubdtype(dtype, self._dtype), value)
        shape = tuple(value.shape)
        if None in shape:
            shape = tuple(tf.shape(value).numpy().tolist())

        names = self._names
        if names == ["..."]:
            return
        if names and names[-1].startswith("*"):
            *names, rest = names
            sizes.bind(rest.removeprefix("*"), shape[len(names) :])
            shape = shape[: len(names)]
        require(len(shape) == len(names), f"it must be {self}, but has shape {list(value.shape)}")
        for name, size in zip(names, shape, strict=True):
            sizes.bind(name, size)


def array(shape: str, dtype: type = np.float64) -> FieldType:
    """Return the type of a NumPy array."""
    return _Shaped("array", np.ndarray | np.generic, shape, dtype)


def tensor(shape: str, dtype: type = np.float64) -> FieldType:
    """Return the type of a constant tensor."""
    return _Shaped("tensor", tf.Tensor, shape, dtype)


def variable(shape: str, dtype: type = np.float64) -> FieldType:
    """Return the type of a variable. GPflow's `freeze` may have made it a constant."""
    return _Shaped("variable", (tf.Variable, tf.Tensor), shape, dtype)


def parameter(shape: str) -> FieldType:
    """Return the type of a parameter, in whose place a variable or a constant may stand."""
    return _Shaped("parameter", (Parameter, tf.Variable, tf.Tensor, np.ndarray), shape, np.float64)


def integer(lowest: int, highest: float, size: str = "") -> FieldType:
    """Return the type of a whole number within bounds, which may be the size of some name."""

    def test(value: Any) -> bool:
        is_integer = isinstance(value, int | np.integer) and not isinstance(value, bool)
        return is_integer and lowest <= value <= highest

    return Plain(f"integer {lowest} to {highest:.3g}", test, size)


def choice(*texts: str) -> FieldType:
    """Return the type of a text that is one of a few."""
    words = " or ".join(f'"{text}"' for text in texts)
    return Plain(words, lambda value: isinstance(value, str) and value in texts)


def _is_number(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.shape == ():
        value = value[()]
    # A larger integer may have no float.
    is_huge = isinstance(value, int) and abs(value) > 2**63
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and not is_huge


def _count_numbers(value: Any) -> int:
    """Return how many numbers TensorFlow would take from a value in double precision."""
    if isinstance(value, Parameter | tf.Variable | tf.Tensor):
        return np.size(value.numpy()) if value.dtype == tf.float64 else 0
    try:
        entries = np.asarray(value)
    except ValueError:
        return 0
    return entries.size if entries.dtype.kind in "iuf" else 0


# More than this of frequencies, draws or the like would never have fitted into memory.
MAX_SIZE = 10**7

ANY = Plain("any value", lambda _: True)
NONE = Plain("null", lambda value: value is None)
TEXT = Plain("text", lambda value: isinstance(value, str))
FLAG = Plain("boolean", lambda value: isinstance(value, int | np.bool_) and value in (0, 1))
NUMBER = Plain("number", _is_number)
FUNCTION = Plain("function", callable)
COUNT = integer(1, math.inf)
SIZE = integer(1, MAX_SIZE)
INDEX = integer(0, MAX_SIZE)
# A user may replace a kernel's or a likelihood's parameter by any constant, which then broadcasts.
HYPERPARAMETER = Plain("hyperparameter", _count_numbers)
SCALAR = Plain("scalar hyperparameter", lambda value: _count_numbers(value) == 1)

REQUIRED: Any = object()


class Field(NamedTuple):
    """
    One field of a record.

    :ivar name: the name in the file, which never changes. "group.name" is one within a group.
    :ivar at: where the object has the value, if not in the attribute of that name: a path such as
        "settings.backend", or a function of the object. To rename an attribute, change only this.
    :ivar default: makes the field optional. It is the value in files that lack the field.
    """

    name: str
    type: FieldType
    doc: str
    at: str | Callable[[Any], Any] = ""
    default: Any = REQUIRED

    @property
    def path(self) -> str:
        """The attributes that lead to the value. It is empty if a function gives that."""
        return "" if callable(self.at) else self.at or self.name.rpartition(".")[2]

    def get(self, holder: Any) -> Any:
        """Return the field's value in an object."""
        if callable(self.at):
            return self.at(holder)
        for step in self.path.split("."):
            holder = holder[step] if isinstance(holder, Mapping) else getattr(holder, step)
        return holder
