"""A variable that stays out of training, whatever `gpflow.set_trainable` is told."""

import functools
from collections.abc import Callable

from tensorflow.python.ops.resource_variable_ops import ResourceVariable


class UntrainableVariable(ResourceVariable):
    """A variable that only an assignment changes. Its copies are such too, of the same shape."""

    @property
    def trainable(self) -> bool:
        """False. GPflow's `set_trainable` writes to an attribute that is not read here."""
        return False

    def __reduce__(self) -> tuple[Callable[[], "UntrainableVariable"], tuple[()]]:
        return functools.partial(type(self), self.numpy(), trainable=False, shape=self.shape), ()

    def __deepcopy__(self, memo: dict[int, object]) -> "UntrainableVariable":
        make, _ = self.__reduce__()
        return make()
