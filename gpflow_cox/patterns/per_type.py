"""Arguments with an entry for each type of event: a dict by name, or a list in order."""

import contextlib
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from .._core.checks import Array, ArrayLike, as_floats

_MOST_SHOWN = 8

# An entry for each type of event: a dict by name, or a list in order.
PerType: TypeAlias = Mapping[Any, Any] | Sequence[Any]


def _listed(names: Iterable[Hashable]) -> str:
    shown = [repr(name) for name in names]
    more = f" and {len(shown) - _MOST_SHOWN} more" * (len(shown) > _MOST_SHOWN)
    return ", ".join(shown[:_MOST_SHOWN]) + more


def is_per_type(value: Any) -> bool:
    """Whether it is a dict or a list, which arrays and tables are not."""
    return isinstance(value, Mapping | list | tuple)


def _refuse_single(value: Any, name: str) -> None:
    if not is_per_type(value):
        raise TypeError(
            f"`{name}` must be a dict or a list with an entry for each type, not one "
            f"{type(value).__name__}. Split a table with "
            '{name: rows[["x", "y"]] for name, rows in table.groupby("type")}.'
        )


@dataclass(frozen=True)
class Types:
    """
    :ivar names: the keys of a user's dict, or the positions in a list.
    :ivar are_named: whether it was a dict.
    """

    names: tuple[Hashable, ...]
    are_named: bool

    @classmethod
    def of(cls, value: Any, name: str) -> "Types":
        """Those of the argument that defines them."""
        _refuse_single(value, name)
        if not len(value):
            raise ValueError(f"`{name}` has no types. Give at least one.")
        are_named = isinstance(value, Mapping)
        return cls(tuple(value if are_named else range(len(value))), are_named)

    def unpack(self, value: Any, name: str) -> list[tuple[str, Any]]:
        """The entries of another argument in the types' order, each after its name for errors."""
        _refuse_single(value, name)
        if not isinstance(value, Mapping):
            if len(value) != len(self.names):
                raise ValueError(
                    f"`{name}` has {len(value)} entries, but there are {len(self.names)} types: "
                    f"{_listed(self.names)}. Give one for each, in that order or in a dict."
                )
            value = dict(zip(self.names, value, strict=True))
        known = set(self.names)
        faults = {
            "has the unknown types": [key for key in value if key not in known],
            "lacks the types": [key for key in self.names if key not in value],
        }
        if fault := ", and ".join(f"{k} {_listed(keys)}" for k, keys in faults.items() if keys):
            raise ValueError(
                f"`{name}` {fault}. Give an entry for each of {_listed(self.names)}, with an empty "
                "array for a type without events."
            )
        return [(f"{name}[{key!r}]", value[key]) for key in self.names]

    def pack(self, values: Sequence[Any]) -> Any:
        """Values in the types' order, in the kind of container that the user gave."""
        return dict(zip(self.names, values, strict=True)) if self.are_named else list(values)

    def position(self, key: Any, name: str) -> int:
        """That of one type."""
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
        error.args = (
            re.sub(rf"(?<=`){argument}(?=`)|{argument}(?=\[)", lambda _: entry, str(error)),
        )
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
