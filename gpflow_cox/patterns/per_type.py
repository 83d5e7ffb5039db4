"""Arguments with an entry for each type of event: a dict by name, or a list in order."""

import contextlib
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._core.checks import Array, ArrayLike, as_floats

# How many names an error lists.
_MAX_SHOWN = 8

# An entry for each type of event: a dict by name, or a list in order.
PerType: TypeAlias = Mapping[Any, Any] | Sequence[Any]


def _listed(names: Iterable[Hashable]) -> str:
    """Return the first few names, for an error."""
    shown = [repr(name) for name in names]
    text = ", ".join(shown[:_MAX_SHOWN])
    return f"{text} and {len(shown) - _MAX_SHOWN} more" if len(shown) > _MAX_SHOWN else text


def is_per_type(value: object) -> bool:
    """Return whether a value is a dict or a list, which arrays and tables are not."""
    return isinstance(value, Mapping | list | tuple)


def _refuse_single(value: object, name: str) -> None:
    if not is_per_type(value):
        raise TypeError(
            f"`{name}` must be a dict or a list with an entry for each type, not one "
            f"{type(value).__name__}. Split a table with "
            '{name: rows[["x", "y"]] for name, rows in table.groupby("type")}.'
        )


@dataclass(frozen=True)
class Types:
    """
    The types of event that a user gave, in their order.

    :ivar names: the keys of a user's dict, or the positions in a list.
    :ivar are_named: whether it was a dict.
    """

    names: tuple[Hashable, ...]
    are_named: bool

    @classmethod
    def of(cls, value: Any, name: str) -> "Types":
        """Return the types of the argument that defines them, which errors call `name`."""
        _refuse_single(value, name)
        if not len(value):
            raise ValueError(f"`{name}` has no types. Give at least one.")
        are_named = isinstance(value, Mapping)
        return cls(tuple(value if are_named else range(len(value))), are_named)

    def unpack(self, value: Any, name: str) -> list[tuple[str, Any]]:
        """Return an argument's entries in the types' order, each after its name for errors."""
        _refuse_single(value, name)
        if not isinstance(value, Mapping):
            if len(value) != len(self.names):
                raise ValueError(
                    f"`{name}` has {len(value)} entries, but there are {len(self.names)} types: "
                    f"{_listed(self.names)}. Give one for each, in that order or in a dict."
                )
            value = dict(zip(self.names, value, strict=True))
        known = set(self.names)
        unknown = [key for key in value if key not in known]
        missing = [key for key in self.names if key not in value]
        faults = []
        if unknown:
            faults.append(f"has the unknown types {_listed(unknown)}")
        if missing:
            faults.append(f"lacks the types {_listed(missing)}")
        if faults:
            raise ValueError(
                f"`{name}` {', and '.join(faults)}. Give an entry for each of "
                f"{_listed(self.names)}, with an empty array for a type without events."
            )
        return [(f"{name}[{key!r}]", value[key]) for key in self.names]

    def pack(self, values: Sequence[Any]) -> Any:
        """Return values in the types' order, in the kind of container that the user gave."""
        return dict(zip(self.names, values, strict=True)) if self.are_named else list(values)

    def position(self, key: object, name: str) -> int:
        """Return the position of the type that a user names in the argument `name`."""
        if not isinstance(key, Hashable) or key not in self.names:
            raise ValueError(
                f"`{name}` must be one of the types {_listed(self.names)}; got {key!r}."
            )
        return self.names.index(key)


@contextlib.contextmanager
def naming(argument: str, entry: str) -> Iterator[None]:
    """Make the errors about an argument name its `entry` for one type instead."""
    try:
        yield
    except (TypeError, ValueError) as error:
        # The argument is named between backticks, or before an index.
        mention = rf"(?<=`){argument}(?=`)|{argument}(?=\[)"
        error.args = (re.sub(mention, lambda _: entry, str(error)),)
        raise


def as_offsets(offset: PerType | ArrayLike | None, types: Types) -> Array | None:
    """Return a user's `offset` as one finite number for each type, or None if there is none."""
    if offset is None:
        return None
    entries = offset
    if is_per_type(offset):
        entries = [entry for _, entry in types.unpack(offset, "offset")]
    values = as_floats(entries, "offset")
    num_types = len(types.names)
    if values.shape not in ((), (num_types,)) or not np.isfinite(values).all():
        raise ValueError(
            f"`offset` must be one finite number, or one for each of the {num_types} "
            f"types; got {entries!r}."
        )
    return np.broadcast_to(values, num_types)
