"""Scaling a log-Gaussian model's parameters so that a unit step is about a standard error."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Module, Parameter
from gpflow.base import PriorOn

from .._checks import Array
from .._variables import restoring
from ..linalg.kronecker import kron_rows, outer
from ..posteriors.laplace.prior import Spectrum
from ._scaling import Steps, has_stock_transform, replace_parameters, retransform

_NUDGE = 1e-6
_MOST_ENTRIES = 200  # Of a parameter that is scaled.
_MOST_EIGENVALUES = 2**12


def scale_parameters(
    module: Module, evaluate: Callable[[], Sequence[tf.Tensor]], information: Callable[..., Any]
) -> None:
    """
    Give the module's trainable parameters scaled transforms, in place. Softplus becomes exp.

    :param information: the Fisher information, from the derivatives of what `evaluate` returns.
    """

    def is_ours(parameter: Parameter) -> bool:
        small = parameter.shape.num_elements() <= _MOST_ENTRIES
        return small and parameter.trainable and parameter.prior_on != PriorOn.UNCONSTRAINED

    def to_logarithm(_: str, parameter: Parameter) -> Parameter:
        stock = has_stock_transform(parameter)
        return retransform(parameter, Steps(1.0, log=True)) if stock else parameter

    def to_steps(_: str, parameter: Parameter) -> Parameter:
        return scaled.get(id(parameter), parameter)

    def informations(variable: tf.Variable) -> Array:
        start, result = variable.numpy(), np.zeros(variable.shape)
        for index in np.ndindex(result.shape):
            moved = np.array(start)
            moved[index] += (nudge := _NUDGE * max(abs(moved[index]), 1))
            with restoring([variable]):
                variable.assign(moved)
                pairs = zip(evaluate(), before, strict=True)
                result[index] = information(*((new - old) / nudge for new, old in pairs))
        return np.where(np.isfinite(result), result, 0.0)

    replace_parameters(module, to_logarithm)
    scaled, parameters = {}, list(filter(is_ours, module.parameters))
    before = evaluate() if parameters else ()
    for parameter in parameters:
        known, transform = informations(parameter.unconstrained_variable), parameter.transform
        if isinstance(transform, tfp.bijectors.Identity):
            transform = Steps(np.where(known > 0, known, 1) ** -0.5, log=False)
        elif isinstance(transform, Steps):
            transform = transform.times((1 + known) ** -0.5 if transform.log else 1.0)
        else:
            transform = transform(tfp.bijectors.Scale((1 + known) ** np.float64(-0.5)))
        scaled[id(parameter)] = retransform(parameter, transform)
    replace_parameters(module, to_steps)


class Information:
    """Fisher information as if the likelihood's weights were the product of their marginals."""

    def __init__(self, spectra: Sequence[Spectrum]) -> None:
        self._directions = [own.directions(len(own.values)) for own in spectra]
        self._values = [own.values for own in spectra]
        self._couplings = []
        for d, values in enumerate(self._values):
            rest = tf.ones([1], tf.float64)
            for other in self._values[:d] + self._values[d + 1 :]:
                rest = tf.sort(tf.reshape(outer([rest, other]), [-1]))[-_MOST_EIGENVALUES:]
            gains = rest / (1 + values[:, None] * rest)
            self._couplings.append(tf.matmul(gains, gains, transpose_b=True))

    def of_kernel(self, *changes: tf.Tensor) -> float:
        """½ tr (B⁻¹ dB)², from the derivatives of the factors."""
        parts = zip(changes, self._directions, self._couplings, strict=True)
        return sum(
            float(tf.reduce_sum(coupling * tf.square(tf.transpose(own) @ change @ own))) / 2
            for change, own, coupling in parts
            if tf.reduce_any(change != 0)
        )

    def of_mean(self, change: tf.Tensor) -> float:
        """dmᵀ (K + W⁻¹)⁻¹ dm, from the derivative [n] of the mean."""
        rotated = kron_rows([tf.transpose(own) for own in self._directions], change[None])
        return float(tf.reduce_sum(rotated**2 / (1 + tf.reshape(outer(self._values), [-1]))))
