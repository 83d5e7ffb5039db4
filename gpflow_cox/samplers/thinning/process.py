"""
A Gaussian process as a function of its hyperparameters, for a sampler that adds and drops points.

It is written as Φ(x)v plus a residual, where v is standard normal and Φ comes from its values at
fixed anchors. The residual is a Gaussian process of its own, whose Cholesky factor is the cubic
cost. Where the hyperparameters leave it a negligible variance, it is taken as independent.

A row [D + 1] is a point, followed by the number of the output that is meant.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.special
import tensorflow as tf
from gpflow import Parameter, default_jitter
from gpflow.base import MeanAndVariance, PriorOn
from gpflow.kernels import Kernel
from gpflow.optimizers import Scipy

from ..._core.checks import Array
from ...kernels import GaussianConvolution
from ...kernels.structure import is_stationary

_NEGLIGIBLE = 1e-4  # Of the prior variance.


def output_rows(X: Array, outputs: Sequence[int]) -> Array:
    """The rows [len(outputs) · N, D + 1] of each output at all the points, output after output."""
    return np.c_[np.tile(X, (len(outputs), 1)), np.repeat(outputs, len(X))]


def outputs_of(rows: Any) -> tf.Tensor:
    """Their numbers [n]."""
    return tf.cast(rows[:, -1], tf.int32)


def _below(root: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    """root⁻¹ values [n]."""
    return tf.linalg.triangular_solve(root, values[:, None])[:, 0]


class ProcessFamily:
    """
    :param anchors: rows [J, D + 1].
    :param probes: rows between the anchors, at which the residual is judged.
    :param origin: from which a stationary kernel is given its coordinates, [D].
    """

    def __init__(self, kernel: Kernel, anchors: Array, probes: Array, origin: Array) -> None:
        self.kernel, self.anchors, self.probes = kernel, anchors, probes
        self.origin = origin * (is_stationary(kernel) or isinstance(kernel, GaussianConvolution))
        self.parameters: Sequence[Parameter] = kernel.parameters
        self._variables = [parameter.unconstrained_variable for parameter in self.parameters]

    def current(self) -> tf.Tensor:
        """θ: the unconstrained values of all the kernel's parameters, side by side."""
        return Scipy.pack_tensors([tf.zeros([0], tf.float64), *self._variables])

    def trainable(self) -> Array:
        """Which entries of θ are."""
        sizes = [math.prod(variable.shape) for variable in self._variables]
        return np.repeat([parameter.trainable for parameter in self.parameters], sizes).astype(bool)

    def parts(self, theta: Any) -> list[tuple[Parameter, Any]]:
        """Each parameter, with its unconstrained value."""
        ends = np.cumsum([0, *(math.prod(variable.shape) for variable in self._variables)])
        reshape = tf.reshape if tf.is_tensor(theta) else np.reshape
        return [
            (parameter, reshape(theta[start:end], parameter.unconstrained_variable.shape))
            for parameter, start, end in zip(self.parameters, ends, ends[1:], strict=False)
        ]

    def log_prior(self, theta: tf.Tensor) -> tf.Tensor:
        """The log density of θ."""
        total = tf.zeros([], tf.float64)
        for parameter, free in self.parts(theta):
            if not parameter.trainable or (prior := parameter.prior) is None:
                continue
            if parameter.prior_on == PriorOn.UNCONSTRAINED:
                total += tf.reduce_sum(prior.log_prob(free))
            else:
                total += tf.reduce_sum(prior.log_prob(parameter.bijector.forward(free)))
                total += parameter.bijector.forward_log_det_jacobian(free, free.shape.rank)
        return total

    def at(self, theta: tf.Tensor) -> "Process":
        """The process under these hyperparameters. No variable is assigned."""
        values = {id(variable): variable for variable in self.kernel.variables}
        values |= {id(own): own.bijector.forward(free) for own, free in self.parts(theta)}
        return Process(self, copy.deepcopy(self.kernel, values))


class Process:
    """
    :ivar at_probes: Φ there.
    :ivar is_rough: whether the residual's correlations count.
    """

    def __init__(self, field: ProcessFamily, kernel: Any) -> None:
        self._kernel, self._origin, self._anchors = kernel, field.origin, tf.constant(field.anchors)
        gram = tf.ensure_shape(self._between(self._anchors), [len(field.anchors)] * 2)
        jitter = default_jitter() * tf.reduce_mean(tf.linalg.diag_part(gram))
        identity = np.eye(len(field.anchors))
        root = tf.linalg.cholesky(gram + jitter * identity)
        self._transform = tf.linalg.triangular_solve(root, identity)
        self.at_probes = self.features(probes := tf.constant(field.probes))
        self._scale = tf.reduce_mean(self._variance(probes))
        self.is_rough = self.matters_at(probes, self.at_probes)

    def _points(self, rows: tf.Tensor) -> tf.Tensor:
        return rows[:, :-1] - self._origin

    def _between(self, rows: tf.Tensor, others: tf.Tensor | None = None) -> tf.Tensor:
        if isinstance(self._kernel, GaussianConvolution):
            sides = rows, rows if others is None else others
            return self._kernel.covariance_between(
                *(f(x) for x in sides for f in (self._points, outputs_of))
            )
        return self._kernel(self._points(rows), None if others is None else self._points(others))

    def _variance(self, rows: tf.Tensor) -> tf.Tensor:
        if isinstance(self._kernel, GaussianConvolution):
            return tf.gather(
                tf.linalg.diag_part(self._kernel.covariance_at_zero()), outputs_of(rows)
            )
        return self._kernel(self._points(rows), full_cov=False)

    def features(self, rows: tf.Tensor) -> tf.Tensor:
        """Φ [n, J]."""
        return tf.matmul(self._between(rows, self._anchors), self._transform, transpose_b=True)

    def _left(self, rows: tf.Tensor, features: tf.Tensor) -> tf.Tensor:
        """The residual's variance [n]."""
        left = self._variance(rows) - tf.reduce_sum(tf.square(features), axis=1)
        return tf.nn.relu(left) + default_jitter() * self._scale

    def _covariance(self, rows: tf.Tensor, features: tf.Tensor) -> tf.Tensor:
        matrix = self._between(rows) - tf.matmul(features, features, transpose_b=True)
        return tf.linalg.set_diag(matrix, self._left(rows, features))

    def _root(self, rows: tf.Tensor, features: tf.Tensor) -> tf.Tensor:
        return tf.linalg.cholesky(self._covariance(rows, features))

    def colour(self, rows: tf.Tensor, features: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """Residuals [n, S] from standard normal noise."""
        return tf.cond(
            self.is_rough,
            lambda: self._root(rows, features) @ noise,
            lambda: tf.sqrt(self._left(rows, features))[:, None] * noise,
        )

    def whiten(self, rows: tf.Tensor, features: tf.Tensor, residual: tf.Tensor) -> tf.Tensor:
        """The noise [n] behind a residual."""
        return tf.cond(
            self.is_rough,
            lambda: _below(self._root(rows, features), residual),
            lambda: residual * tf.math.rsqrt(self._left(rows, features)),
        )

    def given(
        self, known: tf.Tensor, residual: tf.Tensor, rows: tf.Tensor, *, full_cov: bool
    ) -> tuple[tf.Tensor, MeanAndVariance]:
        """Φ at the rows, and the residual's moments there given its values at the `known` rows."""
        own, features = self.features(known), self.features(rows)
        root = self._root(known, own)
        across = self._between(known, rows) - tf.matmul(own, features, transpose_b=True)
        across = tf.linalg.triangular_solve(root, across)
        mean = tf.linalg.matvec(across, _below(root, residual), transpose_a=True)
        if full_cov:
            explained = tf.matmul(across, across, transpose_a=True)
            return features, (mean, self._covariance(rows, features) - explained)
        variance = self._left(rows, features) - tf.reduce_sum(tf.square(across), axis=0)
        return features, (mean, tf.nn.relu(variance))

    def extend(
        self, known: Any, residual: Any, rows: Any, features: Any, noise: Any, jointly: Any
    ) -> tf.Tensor:
        """A draw [n] of the residual at the rows: `jointly` with its known values, or not."""

        def joint() -> tf.Tensor:
            _, (mean, covariance) = self.given(known, residual, rows, full_cov=True)
            return mean + tf.linalg.matvec(tf.linalg.cholesky(covariance), noise)

        return tf.cond(jointly, joint, lambda: noise * tf.sqrt(self._left(rows, features)))

    def matters_at(self, rows: tf.Tensor, features: tf.Tensor) -> tf.Tensor:
        """Whether the residual does at any of these rows."""
        return tf.reduce_max(self._left(rows, features)) > _NEGLIGIBLE * self._scale


LEAST_GAP = 0.03  # Of 1 − σ/l, in a cell.
_HIGHEST = 0.9  # Of σ, at the start of the search for the mode.
_STEPS = 3


class SurrogateData(NamedTuple):
    """Pseudo-observations of the logit in each cell: their precisions, and those times them."""

    precisions: Any
    products: Any


class SurrogateLikelihood(NamedTuple):
    """
    It has a row for each cell of each output.

    :ivar rates: rough ones.
    :ivar volumes: over all observations.
    :ivar counts: of the observed events.
    :ivar design: A, where the logit is A u + `constant` for standard normal weights u.
    """

    rates: Array
    volumes: Array
    counts: Array
    levels: Array
    design: Any = None
    constant: Any = None

    def observations(self, max_rate: Array, thinned: Array | None = None) -> SurrogateData:
        """Given the counts of the `thinned` events too, or with those integrated out."""
        bounds = np.repeat(max_rate, len(self.rates) // len(max_rate))

        def expanded(g: Array) -> SurrogateData:
            shares, rest = scipy.special.expit(g), scipy.special.expit(-g)
            expected = self.volumes * bounds * shares
            precisions, scores = expected * rest**2, self.counts - expected
            if thinned is not None:
                odds = shares / np.maximum(self.levels - shares, LEAST_GAP * self.levels)
                precisions, scores = precisions * (1 + odds), self.counts - thinned * odds
            return SurrogateData(precisions, precisions * g + scores * rest)

        g = scipy.special.logit(np.minimum(self.rates / bounds, _HIGHEST))
        for _ in range(_STEPS):
            precisions, products = expanded(g)
            gram = self.design.T * precisions @ self.design + np.eye(self.design.shape[1])
            pull = (products - precisions * self.constant) @ self.design
            weights = scipy.linalg.cho_solve(scipy.linalg.cho_factor(gram), pull)
            g += 0.8 * np.clip(self.design @ weights + self.constant - g, -1, 1)
        return expanded(g)
