"""
The Fisher information of a log-Gaussian model's parameters.

It scales the parameters, and preconditions `fit`. With dense factors it is computed as if the
likelihood's weights were the product of their marginals.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Module, Parameter
from gpflow.base import PriorOn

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

# The relative step of the finite differences.
_DIFFERENCE_STEP = 1e-6
# The step of the second differences of a prior.
_PRIOR_STEP = 1e-3
# How many standard deviations of its prior an unbounded parameter's step may cross.
_MAX_DEVIATIONS = 2.5
# A parameter with more entries has no information computed.
_MAX_ENTRIES = 200
_MAX_EIGENFUNCTIONS = 2**16


class Curvature(NamedTuple):
    """
    What an optimiser is told of the training loss, in the P flat trainable variables.

    :ivar matrix: about its Hessian, [P, P].
    :ivar inverse_max_step: 1 over the longest step for which that can be trusted, [P].
    """

    matrix: Array
    inverse_max_step: Array


class InformationSource(NamedTuple):
    """
    The way in which the parameters of one module enter the marginal likelihood.

    :ivar evaluate: returns the tensors through which they enter.
    :ivar embed: takes the derivatives of those tensors, in one parameter, to a vector. The
        information is the inner product of those vectors.
    :ivar metric: multiplies such vectors [P, n] by the matrix of that inner product, if it has one.
    """

    module: Module
    evaluate: Callable[[], Sequence[tf.Tensor]]
    embed: Callable[..., tf.Tensor]
    metric: Callable[[Array], Array] | None = None

    def parameters(self) -> list[Parameter]:
        """Return the trainable parameters that are small enough to have their information."""
        trainable = self.module.trainable_parameters
        return [p for p in trainable if p.shape.num_elements() <= _MAX_ENTRIES]

    def _derivative(
        self, variable: tf.Variable, index: tuple[int, ...], before: Sequence[tf.Tensor]
    ) -> tf.Tensor:
        """Return the embedded finite difference in one entry of a variable."""
        direction = np.zeros(variable.shape)
        direction[index] = 1
        step = _DIFFERENCE_STEP * tf.maximum(tf.abs(tf.reduce_sum(direction * variable)), 1)
        with restoring([variable]):
            variable.assign_add(step * direction)
            pairs = zip(self.evaluate(), before, strict=True)
            return self.embed(*((new - old) / step for new, old in pairs))

    def derivatives(self) -> list[tf.Tensor]:
        """Return the embedded derivative in each unconstrained entry of `parameters`."""
        variables = [parameter.unconstrained_variable for parameter in self.parameters()]
        before = self.evaluate() if variables else ()
        return [
            self._derivative(variable, index, before)
            for variable in variables
            for index in np.ndindex(*variable.shape)
        ]

    def information(self) -> Array:
        """Return the information [P, P] in the unconstrained entries of `parameters`."""
        vectors = self.derivatives()
        if not vectors:
            return np.zeros((0, 0))
        rows = np.nan_to_num(vectors, posinf=0, neginf=0)
        if self.metric is None:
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


class Eigenbasis:
    """The leading eigenfunctions of W^½ K W^½, in which B is diagonal."""

    def __init__(self, spectra: Sequence[Spectrum]) -> None:
        shape = low_rank_shape([spectrum.values for spectrum in spectra], _MAX_EIGENFUNCTIONS)
        pairs = list(zip(spectra, shape, strict=True))
        self._directions = [spectrum.directions(count) for spectrum, count in pairs]
        self._values = [spectrum.values[:count] for spectrum, count in pairs]
        self._inverse_b = 1 / (1 + outer(self._values))

    def _gains(self, d: int, values: tf.Tensor) -> tf.Tensor:
        """Return B⁻¹ times the eigenvalues, with those of factor d replaced by these."""
        return self._inverse_b * outer([*self._values[:d], values, *self._values[d + 1 :]])

    @functools.cached_property
    def _couplings(self) -> list[Array]:
        """For each factor, the weights [M_d, M_d] of the changes off its diagonal."""
        couplings = []
        for d, values in enumerate(self._values):
            gains = np.moveaxis(self._gains(d, tf.ones_like(values)), d, 0).reshape(len(values), -1)
            couplings.append(np.sqrt(gains @ gains.T) * (1 - np.eye(len(values))))
        return couplings

    def embed_kernel_change(self, *changes: tf.Tensor) -> tf.Tensor:
        """Return a vector whose square is ½ tr B⁻¹ dB B⁻¹ dB, from the factors' derivatives."""
        pairs = zip(self._directions, changes, strict=True)
        rotated = [tf.matmul(basis, change @ basis, transpose_a=True) for basis, change in pairs]
        diagonal = sum(self._gains(d, tf.linalg.diag_part(part)) for d, part in enumerate(rotated))
        parts = [diagonal, *map(tf.multiply, rotated, self._couplings)]
        return tf.concat([tf.reshape(part, [-1]) for part in parts], 0) / np.sqrt(2)

    def embed_mean_change(self, change: tf.Tensor) -> tf.Tensor:
        """Return a vector whose square is dmᵀ (K + W⁻¹)⁻¹ dm, from the mean's derivative [n]."""
        rotated = kron_rows([tf.transpose(basis) for basis in self._directions], change[None])[0]
        return rotated * tf.sqrt(tf.reshape(self._inverse_b, [-1]))


def _is_scaled_chain(transform: tfp.bijectors.Bijector) -> bool:
    """
    Return whether a transform is a `Chain` whose innermost link is a `ScaleTransform`.

    This misses TFP's private `_Chain`, which then counts as any other bounded transform.
    """
    is_chain = isinstance(transform, tfp.bijectors.Chain)
    return is_chain and isinstance(transform.bijectors[-1], ScaleTransform)


def _log_steps(parameter: Parameter) -> Array:
    """Return how far a unit step moves each entry's logarithm or logit, or 0 if it is unbounded."""
    transform: tfp.bijectors.Bijector = parameter.transform
    step: Array | float
    if _is_scaled_chain(transform):
        step = transform.bijectors[-1].step
    elif isinstance(transform, ScaleTransform):
        step = transform.step if transform.log else 0.0
    else:
        step = 0.0 if isinstance(transform, tfp.bijectors.Identity) else 1.0
    return np.broadcast_to(step, parameter.unconstrained_variable.shape).ravel()


def _regularised_diagonal(information: Array, log_steps: Array) -> Array:
    """Add a weak prior, which also keeps a parameter that has no effect from taking any step."""
    diagonal = np.diag(information) + log_steps**2
    return np.where(diagonal > 0, diagonal, 1.0)


def _rescaled(transform: tfp.bijectors.Bijector, steps: Array) -> tfp.bijectors.Bijector:
    """Return the transform that first multiplies its argument by these steps."""
    if isinstance(transform, tfp.bijectors.Identity):
        return ScaleTransform(steps, log=False)
    if isinstance(transform, ScaleTransform):
        return transform.times(steps)
    if _is_scaled_chain(transform):
        *outer_links, innermost = transform.bijectors
        return tfp.bijectors.Chain([*outer_links, innermost.times(steps)])
    return tfp.bijectors.Chain([transform, ScaleTransform(steps, log=False)])


def scale_parameters(source: InformationSource) -> None:
    """Make a unit step about a standard error, in place. GPflow's softplus becomes exp."""
    replace_softplus(source.module, include_bounded=True)
    parameters = source.parameters()
    if not parameters:
        return
    log_steps = np.concatenate([_log_steps(parameter) for parameter in parameters])
    errors = _regularised_diagonal(source.information(), log_steps) ** -0.5
    scaled = {}
    for parameter in parameters:
        shape = parameter.unconstrained_variable.shape
        steps, errors = np.split(errors, [shape.num_elements()])
        if may_retransform(parameter):
            transform = _rescaled(parameter.transform, steps.reshape(shape))
            scaled[id(parameter)] = retransform(parameter, transform)
    replace_parameters(source.module, lambda _, parameter: scaled.get(id(parameter), parameter))


def curvature(sources: Sequence[InformationSource], parameters: Sequence[Parameter]) -> Curvature:
    """Return the curvature of the loss in the unconstrained entries of the parameters."""
    log_steps: list[float] = []
    places = {}
    for parameter in parameters:
        start = len(log_steps)
        log_steps.extend(_log_steps(parameter))
        places[id(parameter)] = range(start, len(log_steps))
    matrix = np.zeros((len(log_steps), len(log_steps)))
    for source in sources:
        index = [place for parameter in source.parameters() for place in places[id(parameter)]]
        if index:
            matrix[np.ix_(index, index)] += source.information()
    inverse_max_step = np.array(log_steps)
    np.fill_diagonal(matrix, (1 + 1e-9) * _regularised_diagonal(matrix, inverse_max_step))
    return Curvature(matrix, inverse_max_step)


def prior_precision(parameter: Parameter) -> tf.Tensor:
    """
    Return minus the curvature of a parameter's log prior, in each of its unconstrained entries.

    For a bounded parameter it is at least that of a weak prior on its logarithm or logit.
    """
    weak = tf.constant(_log_steps(parameter) ** 2)
    prior = parameter.prior
    if prior is None:
        return weak

    def log_density(step: float) -> tf.Tensor:
        value = parameter.unconstrained_variable + step
        if parameter.prior_on == PriorOn.CONSTRAINED and parameter.transform is not None:
            value = parameter.transform.forward(value)
        return prior.log_prob(value)

    difference = 2 * log_density(0.0) - log_density(-_PRIOR_STEP) - log_density(_PRIOR_STEP)
    precision = tf.reshape(difference, [-1]) / _PRIOR_STEP**2
    return tf.where(tf.math.is_finite(precision), tf.maximum(precision, weak), weak)


def with_priors(curvature: Curvature, parameters: Sequence[Parameter]) -> Curvature:
    """Return the curvature with that of the parameters' priors in the place of the weak ones."""
    log_steps = curvature.inverse_max_step
    precisions = np.concatenate([prior_precision(parameter) for parameter in parameters])
    matrix = curvature.matrix + np.diag(precisions - log_steps**2)
    if_unbounded = np.sqrt(precisions) / _MAX_DEVIATIONS
    return Curvature(matrix, np.where(log_steps > 0, log_steps, if_unbounded))
