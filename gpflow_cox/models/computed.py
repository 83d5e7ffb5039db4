"""
The `likelihood` of `STVB`, `LPPA` and `MCPM`, which is computed from the posterior at each access.

Whatever is set on it would be lost with it. So it refuses that, and names what to set instead.
"""

from collections.abc import Mapping
from typing import Any, NoReturn

import tensorflow as tf
import tensorflow_probability as tfp

from ..likelihoods.mixed_poisson import MixedPoisson
from ..likelihoods.sigmoid import SigmoidPoissonProcess
from ..likelihoods.topics import TopicPoisson

_PARAMETER_SETTINGS = frozenset({"prior", "prior_on", "transform", "trainable"})


class _ComputedValue(tfp.util.DeferredTensor):
    """A tensor that stands where a parameter would, and raises an error if it is used as one."""

    def __init__(self, value: tf.Tensor, message: str) -> None:
        super().__init__(value, tf.identity, name="computed")
        self.message = message

    def __float__(self) -> float:
        return float(self.pretransformed_input)

    def __len__(self) -> int:
        return len(self.pretransformed_input)

    def __format__(self, spec: str) -> str:
        return format(self.pretransformed_input, spec)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _PARAMETER_SETTINGS:
            raise AttributeError(self.message)
        super().__setattr__(name, value)

    def assign(self, *_: object, **__: object) -> NoReturn:
        """Raise an AttributeError that says what to assign instead."""
        raise AttributeError(self.message)

    @property
    def variables(self) -> NoReturn:
        """There are none. `gpflow.set_trainable` asks for them, and is told what to fix instead."""
        raise TypeError(self.message)


class _Computed(tf.Module):
    """A mixin for a likelihood whose public attributes cannot be set once it is sealed."""

    def seal(self, cures: Mapping[str, str]) -> None:
        """
        Refuse settings from now on.

        :param cures: for each attribute that a user may take for a parameter, what to do instead.
        """
        messages = {
            name: f"`model.likelihood.{name}` is computed at each access, so a value, a prior or "
            f"set_trainable on it would be lost. {cure}"
            for name, cure in cures.items()
        }
        for name, message in messages.items():
            if isinstance(getattr(self, name), tf.Tensor):
                setattr(self, name, _ComputedValue(getattr(self, name), message))
        self._messages = messages

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self).get("_messages", ()):
            raise AttributeError(self._messages[name])
        super().__setattr__(name, value)


class ComputedSigmoid(_Computed, SigmoidPoissonProcess):
    """The likelihood of `STVB`. Its `offset` is the model's own parameter."""


class ComputedTopics(_Computed, TopicPoisson):
    """
    The likelihood of `LPPA`.

    :ivar sources: the topics' likelihoods and the shares, so that `set_trainable` reaches them.
    """

    sources: list[tf.Module]


class ComputedMixture(_Computed, MixedPoisson):
    """The likelihood of `MCPM`. Its weights are random variables, and no parameters to be fixed."""

    @property
    def variables(self) -> NoReturn:
        """There are none. `gpflow.set_trainable` asks for them, and is told what to fix instead."""
        raise TypeError(
            "The `likelihood` of MCPM is computed from its posterior, so it has no variables to "
            "fix or free. To fix its weights and offsets, build the model with `weights` and "
            "`offset`. Their priors' parameters are in `model.weight_priors`."
        )
