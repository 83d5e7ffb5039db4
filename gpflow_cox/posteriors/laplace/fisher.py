"""
The Fisher information of a log-Gaussian model's parameters, as if the likelihood's weights were the
product of their marginals. It scales the parameters, and preconditions `fit`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Module, Parameter

from ..._core.checks import Array
from ..._core.graphs import restoring
from ...linalg.kronecker import kron_rows, outer
from ...parameters import (
    ScaleTransform,
    may_retransform,
    replace_parameters,
    replace_softplus,
    retransform,
)
from .prior import Spectrum, low_rank_shape
from .system import System

_NUDGE = 1e-6
_TRUSTED_DEVIATIONS = 2.5  # Of a normal prior, in one step.
_MOST_ENTRIES = 200  # Of a parameter whose information is computed.
_MOST_EIGENFUNCTIONS = 2**16


class Curvature(NamedTuple):
    """
    :ivar matrix: about the Hessian of the training loss in the flat trainable variables, [P, P].
    :ivar reach: for each of those, 1 over the longest step for which that can be trusted, [P].
    """

    matrix: Array
    reach: Array


class InformationSource(NamedTuple):
    """
    How the parameters of a module reach the marginal likelihood.

    :ivar embed: takes the derivatives of what `evaluate` returns, in one parameter, to a vector.
        The information is the inner product of those vectors.
    :ivar metric: multiplies such vectors [P, n] by the matrix of that inner product, if it has one.
    """

    module: Module
    evaluate: Callable[[], Sequence[tf.Tensor]]
    embed: Callable[..., tf.Tensor]
    metric: Callable[[Array], Array] | None = None

    def parameters(self) -> list[Parameter]:
        return [p for p in self.module.trainable_parameters if _size(p) <= _MOST_ENTRIES]

    def information(self) -> Array:
        """That of the unconstrained entries of `parameters`, [P, P]."""
        parameters, vectors = self.parameters(), []
        before = self.evaluate() if parameters else ()
        for variable in (parameter.unconstrained_variable for parameter in parameters):
            for index in np.ndindex(*variable.shape):
                moved = np.array(variable.numpy())
                moved[index] += (nudge := _NUDGE * max(abs(moved[index]), 1))
                with restoring([variable]):
                    variable.assign(moved)
                    pairs = zip(self.evaluate(), before, strict=True)
                    vectors.append(self.embed(*((new - old) / nudge for new, old in pairs)))
        rows = np.nan_to_num(vectors, posinf=0, neginf=0) if vectors else np.zeros((0, 1))
        if self.metric is None or not vectors:
            return rows @ rows.T
        weighted = self.metric(rows)
        # The metric is applied roughly, which may leave the products a little indefinite.
        values, axes = np.linalg.eigh((rows @ weighted.T + weighted @ rows.T) / 2)
        return axes * np.maximum(values, 0) @ axes.T


def marginal_precision(system: System, tolerance: float) -> Callable[[Array], Array]:
    """Return the function that multiplies rows [P, n] by (K + W⁻¹)⁻¹, to within a tolerance."""

    def multiply(rows: Array) -> Array:
        solution, _ = system.solve(system.root * rows, tolerance)
        return (system.root * solution).numpy()

    return multiply


def _size(parameter: Parameter) -> int:
    return parameter.shape.num_elements()


class Eigenbasis:
    """The leading eigenfunctions of W^½ K W^½, in which B is diagonal."""

    def __init__(self, spectra: Sequence[Spectrum]) -> None:
        shape = low_rank_shape([own.values for own in spectra], _MOST_EIGENFUNCTIONS)
        self._directions = [own.directions(m) for own, m in zip(spectra, shape, strict=True)]
        self._values = [own.values[:m] for own, m in zip(spectra, shape, strict=True)]
        self._damping = 1 / (1 + outer(self._values))

    def _with(self, d: int, values: tf.Tensor) -> tf.Tensor:
        """B⁻¹ times the eigenvalues, with those of one factor replaced."""
        return self._damping * outer([*self._values[:d], values, *self._values[d + 1 :]])

    @functools.cached_property
    def _couplings(self) -> list[tf.Tensor]:
        result = []
        for d, values in enumerate(self._values):
            gains = np.moveaxis(self._with(d, tf.ones_like(values)), d, 0).reshape(len(values), -1)
            result.append(np.sqrt(gains @ gains.T) * (1 - np.eye(len(values))))
        return result

    def embed_kernel_change(self, *changes: tf.Tensor) -> tf.Tensor:
        """For ½ tr B⁻¹ dB B⁻¹ dB, from the derivatives of the factors."""
        pairs = zip(self._directions, changes, strict=True)
        rotated = [tf.matmul(own, change @ own, transpose_a=True) for own, change in pairs]
        diagonal = sum(self._with(d, tf.linalg.diag_part(m)) for d, m in enumerate(rotated))
        parts = [diagonal, *map(tf.multiply, rotated, self._couplings)]
        return tf.concat([tf.reshape(part, [-1]) for part in parts], 0) / np.sqrt(2)

    def embed_mean_change(self, change: tf.Tensor) -> tf.Tensor:
        """For dmᵀ (K + W⁻¹)⁻¹ dm, from the derivative [n] of the mean."""
        rotated = kron_rows([tf.transpose(own) for own in self._directions], change[None])[0]
        return rotated * tf.sqrt(tf.reshape(self._damping, [-1]))


def _reach(parameter: Parameter) -> Array:
    """How far a unit step moves each entry's logarithm or logit. 0 for an unbounded parameter."""
    step: Array | float
    transform = parameter.transform
    if isinstance(transform, tfp.bijectors.Chain) and isinstance(
        transform.bijectors[-1], ScaleTransform
    ):
        step = transform.bijectors[-1].step
    elif isinstance(transform, ScaleTransform):
        step = transform.step * transform.log
    else:
        step = 1.0 * (not isinstance(transform, tfp.bijectors.Identity))
    return np.broadcast_to(step, parameter.unconstrained_variable.shape).ravel()


def _diagonal(information: Array, reach: Array) -> Array:
    """With a weak prior, which also keeps a parameter that has no effect from taking any step."""
    known = np.diag(information) + reach**2
    return np.where(known > 0, known, 1.0)


def scale_parameters(source: InformationSource) -> None:
    """Make a unit step about a standard error, in place. GPflow's softplus becomes exp."""
    replace_softplus(source.module, include_bounded=True)
    if not (parameters := source.parameters()):
        return
    steps = _diagonal(source.information(), np.concatenate(list(map(_reach, parameters)))) ** -0.5
    scaled = {}
    for parameter in parameters:
        shape, transform = parameter.unconstrained_variable.shape, parameter.transform
        own, steps = np.split(steps, [shape.num_elements()])
        if isinstance(transform, tfp.bijectors.Identity):
            transform = ScaleTransform(1.0, log=False)
        inner: Any = ScaleTransform(own.reshape(shape), log=False)
        if isinstance(transform, ScaleTransform):
            transform = transform.times(inner.step)
        elif isinstance(transform, tfp.bijectors.Chain) and isinstance(
            transform.bijectors[-1], ScaleTransform
        ):
            *outer_ones, last = transform.bijectors
            transform = tfp.bijectors.Chain([*outer_ones, last.times(inner.step)])
        else:
            transform = tfp.bijectors.Chain([transform, inner])
        if may_retransform(parameter):
            scaled[id(parameter)] = retransform(parameter, transform)
    replace_parameters(source.module, lambda _, parameter: scaled.get(id(parameter), parameter))


def with_normal_priors(curvature: Curvature, parameters: Sequence[Parameter]) -> Curvature:
    """Return the curvature with that of the normal priors on unbounded parameters added."""
    entries = []
    for parameter in parameters:
        precision = np.zeros(parameter.unconstrained_variable.shape)
        if isinstance(parameter.prior, tfp.distributions.Normal) and not _reach(parameter).any():
            step = getattr(parameter.transform, "step", 1.0)
            precision = precision + (step / parameter.prior.scale.numpy()) ** 2
        entries.append(precision.ravel())
    precisions = np.concatenate(entries)
    reach = curvature.reach + np.sqrt(precisions) / _TRUSTED_DEVIATIONS
    return Curvature(curvature.matrix + np.diag(precisions), reach)


def curvature(sources: Sequence[InformationSource], parameters: Sequence[Parameter]) -> Curvature:
    """That of the loss in the unconstrained entries of the parameters."""
    reaches = list(map(_reach, parameters))
    reach, ends = np.concatenate(reaches), np.cumsum([len(own) for own in reaches])
    places = {
        id(parameter): np.arange(end - len(own), end)
        for parameter, own, end in zip(parameters, reaches, ends, strict=True)
    }
    matrix = np.zeros((len(reach), len(reach)))
    for source in sources:
        if own_places := [places[id(parameter)] for parameter in source.parameters()]:
            index = np.concatenate(own_places)
            matrix[np.ix_(index, index)] += source.information()
    np.fill_diagonal(matrix, (1 + 1e-9) * _diagonal(matrix, reach))
    return Curvature(matrix, reach)
