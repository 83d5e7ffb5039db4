"""The base of the models that are sampled: their draws, and what `fit` needs of them."""

import abc
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import Parameter
from gpflow.utilities import parameter_dict

from .._core.checks import Array, require_memory
from .._core.warnings import ModelWarning
from ..samplers.chains import Draws
from ..samplers.diagnostics import ChainDiagnostics
from .base import CoxProcess


class SampledProcess(CoxProcess):
    """:ivar V: the whitened inducing variables."""

    V: Parameter

    @abc.abstractmethod
    def _sample(
        self,
        num_chains: int,
        num_warmup: int,
        num_samples: int,
        rng: np.random.Generator,
        report: Callable[[], None],
        chains: dict[str, Any],
    ) -> ChainDiagnostics:
        """
        Run the chains for so many more iterations. If interrupted, keep the draws made so far.

        :param chains: where they stand, as arrays and plain containers: empty until they have
            warmed up, and then with "records", a list with an entry for each iteration since.
        """

    @abc.abstractmethod
    def _keep_draws(self, chains: dict[str, Any]) -> None:
        """Hold those of the records, unless they are too few to be judged."""

    def _start_to_fit(self) -> CoxProcess | None:
        """The model to optimise before that, if there is one."""
        return None

    def _named_parameters(self) -> dict[str, Parameter]:
        named = parameter_dict(self).items()
        return {name: value for name, value in named if isinstance(value, Parameter)}

    @property
    def _state(self) -> list[tf.Variable]:
        return [parameter.unconstrained_variable for parameter in self.parameters]

    @property
    def draws(self) -> dict[str, Array]:
        """The values [chains, samples, ...] of each trainable parameter, by its name in GPflow."""
        draws, named = self._view(), self._named_parameters()
        return {name: draws.of(value) for name, value in named.items() if value.trainable}

    def _keep(self, chains: Array) -> None:
        """Hold the unconstrained values of all parameters, by chain and sample."""
        # The open shape lets a checkpoint restore any number. A copy loses it, so none is reused.
        self._chains = tf.Variable(chains, trainable=False, shape=[None, None, chains.shape[2]])

    def _check_ready(self, num_draws: int) -> None:
        for name, parameter in self._named_parameters().items():
            if parameter.trainable and parameter.prior is None:
                raise ValueError(
                    f"The parameter {name} of `model` is trainable but has no prior, so it cannot "
                    "be sampled. Set its `prior`, or fix it with gpflow.set_trainable."
                )
        if not self.V.trainable:
            raise ValueError("`model.V` is fixed, but `fit` samples it. Make it trainable again.")
        require_memory(
            4.0 * num_draws * self._chains.shape[-1],
            f"{num_draws:,} draws of {self._chains.shape[-1]:,} parameters",
            "Lower `num_samples` or `num_chains`, or the resolution.",
        )

    def _view(self) -> Draws:
        return Draws(self.parameters, self._chains.numpy())

    def _warn_if_unsampled(self) -> None:
        if not tf.size(self._chains):
            warnings.warn(
                f"This {type(self).__name__} has no draws, so it answers from its current "
                "parameters alone and shows almost no uncertainty. Call gpflow_cox.fit.",
                ModelWarning,
                stacklevel=3,
            )
