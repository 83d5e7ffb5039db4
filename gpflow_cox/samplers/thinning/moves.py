"""
The moves on the function of a sigmoidal Cox process and on its hyperparameters, compiled.

The weights u are those of the anchors, followed by the standardised offsets. The moves hold
z = Lᵀ(u − centre), where the centre and the precision L Lᵀ are those of the posterior under some
pseudo-observations. That keeps z near a standard normal whatever the hyperparameters and λ* are.
"""

from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from check_shapes import disable_check_shapes

from ..._core.checks import Array
from .process import LEAST_GAP, Process, ProcessFamily, SurrogateData, outputs_of

_NUM_SLICES = 2


class Bins(NamedTuple):
    """In each probe's cell: the numbers of observed and of thinned events, and the level."""

    counts: Any
    thinned: Any
    levels: Any


class AugmentedEvents(NamedTuple):
    """The rows [n, D + 1] of all events, the residual there, their levels, and which were seen."""

    rows: Any
    residual: Any
    levels: Any
    observed: Any


def _log_likelihood(g: tf.Tensor, points: AugmentedEvents) -> tf.Tensor:
    gaps = tf.sigmoid(-g) - (1 - points.levels)
    thinned = tf.where(gaps > 0, tf.math.log(tf.where(gaps > 0, gaps, 1)), np.float64(-np.inf))
    observed = tf.minimum(tf.math.log_sigmoid(g), tf.math.log(points.levels))
    return tf.reduce_sum(tf.where(points.observed > 0, observed, thinned))


class _Standard(NamedTuple):
    """L, and Lᵀ · centre."""

    root: tf.Tensor
    shift: tf.Tensor

    def weights(self, z: tf.Tensor) -> tf.Tensor:
        return tf.linalg.triangular_solve(self.root, (z + self.shift)[:, None], adjoint=True)[:, 0]

    def of(self, weights: tf.Tensor) -> tf.Tensor:
        return tf.linalg.matvec(self.root, weights, transpose_a=True) - self.shift

    def log_density(self, weights: tf.Tensor) -> tf.Tensor:
        """The prior's, for the z behind these weights."""
        log_det = tf.reduce_sum(tf.math.log(tf.linalg.diag_part(self.root)))
        return -tf.reduce_sum(tf.square(weights)) / 2 - log_det


class FunctionMoves:
    """
    The methods take and return arrays, and are traced once for any number of points.

    :param offsets: the mean and the standard deviation [2, P] of their prior.
    """

    def __init__(self, field: ProcessFamily, offsets: Array) -> None:
        self._field, self._offsets, self._probes = field, offsets, tf.constant(field.probes)
        self.num_free = count = int(field.trainable().sum())
        self._num_leapfrogs = int(np.clip(count // 2 + 2, 3, 8))

        def shaped(*shape: Any) -> tf.TensorSpec:
            return tf.TensorSpec(shape, tf.float64)

        theta = shaped(len(field.trainable()))
        weights, each = shaped(len(field.anchors) + offsets.shape[1]), shaped(None)
        rows, cells = shaped(None, field.anchors.shape[1]), shaped(len(field.probes))
        given, points = SurrogateData(cells, cells), AugmentedEvents(rows, each, each, each)
        seed, basis = tf.TensorSpec([2], tf.int32), shaped(theta.shape[0], count)

        def compiled(method: Any, *signature: Any) -> Any:
            with disable_check_shapes():
                traced = tf.function(method, signature, autograph=False).get_concrete_function()

            def call(*arguments: Any) -> Any:
                return tf.nest.map_structure(
                    np.asarray, traced(*tf.nest.map_structure(tf.constant, arguments))
                )

            return call

        self.design = compiled(self._at_probes, theta)
        self.extend = compiled(self._extend, theta, weights, rows, each, rows, each)
        self.follow = compiled(self._follow, theta, weights, given, given, rows)
        bins = Bins(cells, cells, cells)
        self.update = compiled(self._update, theta, weights, given, bins, points, basis, seed)

    def _design(self, rows: tf.Tensor, features: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """A and b, where g = A u + b + the residual."""
        indicators = tf.one_hot(outputs_of(rows), self._offsets.shape[1], dtype=tf.float64)
        design = tf.concat([features, indicators * self._offsets[1]], axis=1)
        return design, tf.linalg.matvec(indicators, self._offsets[0])

    def _smooth(self, rows: tf.Tensor, features: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
        design, constant = self._design(rows, features)
        return tf.linalg.matvec(design, weights) + constant

    def _at_probes(self, theta: Any) -> tuple[tf.Tensor, tf.Tensor]:
        return self._design(self._probes, self._field.at(theta).at_probes)

    def _standard(self, process: Process, given: SurrogateData) -> _Standard:
        design, constant = self._design(self._probes, process.at_probes)
        information, pulls = given.precisions, given.products - given.precisions * constant
        precision = tf.matmul(design, information[:, None] * design, transpose_a=True)
        root = tf.linalg.cholesky(precision + np.eye(design.shape[1]))
        products = tf.matmul(design, pulls[:, None], transpose_a=True)
        return _Standard(root, tf.linalg.triangular_solve(root, products)[:, 0])

    def _extend(
        self, theta: Any, weights: Any, known: Any, residual: Any, rows: Any, noise: Any
    ) -> Any:
        """A draw of the residual and of g at new rows."""
        process = self._field.at(theta)
        features = process.features(rows)
        drawn = process.extend(known, residual, rows, features, noise, process.is_rough)
        return drawn, self._smooth(rows, features, weights) + drawn

    def _follow(self, theta: Any, weights: Any, old: Any, new: Any, rows: Any) -> Any:
        """Under `new` observations at the same z: the weights, and how g and z's prior change."""
        process = self._field.at(theta)
        before, after = (self._standard(process, own) for own in (old, new))
        moved = after.weights(before.of(weights))
        change = tf.linalg.matvec(self._design(rows, process.features(rows))[0], moved - weights)
        return moved, change, after.log_density(moved) - before.log_density(weights)

    def _slices(
        self,
        process: Process,
        features: tf.Tensor,
        standard: _Standard,
        weights: tf.Tensor,
        points: AugmentedEvents,
        seed: Any,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Elliptical slice sampling of z and the residual."""
        rows, size = points.rows, weights.shape[0]
        design, constant = self._design(rows, features)
        noise_seed, slice_seed = tfp.random.split_seed(seed)
        shape = [size + tf.shape(rows)[0], _NUM_SLICES]
        noise = tf.random.stateless_normal(shape, noise_seed, dtype=tf.float64)
        priors = tf.concat([noise[:size], process.colour(rows, features, noise[size:])], axis=0)

        def beyond_the_ellipse(state: tf.Tensor) -> tf.Tensor:
            z, weights = state[:size], standard.weights(state[:size])
            g = tf.linalg.matvec(design, weights) + constant + state[size:]
            return _log_likelihood(g, points) + tf.reduce_sum(z * z - weights * weights) / 2

        def step(index: tf.Tensor, state: tf.Tensor) -> Any:
            kernel = tfp.experimental.mcmc.EllipticalSliceSampler(
                lambda _: priors[:, index], beyond_the_ellipse
            )
            moved, _ = kernel.one_step(state, kernel.bootstrap_results(state), slice_seed + index)
            return index + 1, tf.ensure_shape(moved, [None])

        start = 0, tf.concat([standard.of(weights), points.residual], 0)
        _, state = tf.while_loop(lambda index, _: index < _NUM_SLICES, step, start)
        return tf.ensure_shape(state[:size], [size]), state[size:]

    def _update(
        self,
        theta: Any,
        weights: Any,
        given: SurrogateData,
        bins: Bins,
        points: AugmentedEvents,
        basis: Any,
        seed: Any,
    ) -> Any:
        """
        Slices, then Hamiltonian Monte Carlo on θ, with a leapfrog step of 1 along the `basis`.

        Its trajectory sees the events binned at the probes. A second test then corrects that, at
        the cost of one exact density (Christen and Fox's delayed acceptance).

        It returns θ, the weights, the residual, g, g at the probes without its residual, whether
        the process is rough, and the chance with which θ's move was accepted.
        """
        process, rows = self._field.at(theta), points.rows
        standard = self._standard(process, given)
        features, seeds = process.features(rows), tfp.random.split_seed(seed, 3)
        z, residual = self._slices(process, features, standard, weights, points, seeds[0])

        def smooth(process: Process) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
            standard = self._standard(process, given)
            weights = standard.weights(z)
            at_probes = self._smooth(self._probes, process.at_probes, weights)
            return weights, at_probes, standard.log_density(weights)

        def binned(at_probes: tf.Tensor) -> tf.Tensor:
            gaps = tf.maximum(bins.levels - tf.sigmoid(at_probes), LEAST_GAP * bins.levels)
            terms = bins.counts * tf.math.log_sigmoid(at_probes) + bins.thinned * tf.math.log(gaps)
            return tf.reduce_sum(terms)

        def state(theta: tf.Tensor, process: Process, features: tf.Tensor, residual: Any) -> Any:
            """The results, and what binning leaves out of the log density."""
            weights, at_probes, _ = smooth(process)
            g = self._smooth(rows, features, weights) + residual
            error = _log_likelihood(g, points) - binned(at_probes)
            return (theta, weights, residual, g, at_probes, process.is_rough), error

        def target(steps: tf.Tensor) -> tf.Tensor:
            moved = theta + tf.linalg.matvec(basis, steps)
            _, at_probes, log_density = smooth(self._field.at(moved))
            return log_density + binned(at_probes) + self._field.log_prior(moved)

        old, old_error = state(theta, process, features, residual)
        if not self.num_free:
            return *old, tf.ones([], tf.float64)
        kernel = tfp.mcmc.HamiltonianMonteCarlo(target, np.float64(1), self._num_leapfrogs)
        start = tf.zeros(self.num_free, tf.float64)
        steps, results = kernel.one_step(start, kernel.bootstrap_results(start), seed=seeds[1])

        noise = process.whiten(rows, features, residual)[:, None]
        process = self._field.at(moved := theta + tf.linalg.matvec(basis, steps))
        features = process.features(rows)
        new, error = state(moved, process, features, process.colour(rows, features, noise)[:, 0])
        accepted = tf.math.log(tf.random.stateless_uniform([], seeds[2], dtype=tf.float64))
        accepted = accepted < error - old_error
        chance = tf.exp(tf.minimum(results.log_accept_ratio, 0) + tf.minimum(error - old_error, 0))
        return *(tf.where(accepted, *pair) for pair in zip(new, old, strict=True)), chance
