"""What a model keeps between predictions."""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import tensorflow as tf

_Value = TypeVar("_Value")


class Cache(Generic[_Value]):
    """A value with the state of the modules for which it holds, out of the sight of `tf.Module`."""

    _key: Any = None
    _value: _Value

    def get(self, modules: Sequence[tf.Module], compute: Callable[[], _Value]) -> _Value:
        """The value, computed again if any of the modules' variables has changed."""
        key = [(id(part), [v.numpy().tobytes() for v in part.variables]) for part in modules]
        if key != self._key:
            self._value = compute()
            self._key = key
        return self._value

    def __reduce__(self) -> Any:
        # A copy starts empty.
        return Cache, ()
