"""
The moves on the function of a sigmoidal Cox process and on its hyperparameters, compiled.

The weights u are the whitened values at the inducing points, followed by the standardised offsets.
The moves hold z = Lᵀ(u − centre), where the centre and the precision L Lᵀ are those of the
posterior under the surrogate's data. That keeps z near a standard normal whatever θ and λ* are.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from check_shapes import disable_check_shapes
from gpflow.base import TensorType

from ..._core.checks import Array
from .process import Process, ProcessFamily, outputs_of
from .surrogate import MIN_GAP, SurrogateData

# The number of elliptical slices in one update.
_NUM_SLICES = 2


class AugmentedEvents(NamedTuple):
    """
    The n observed and thinned events.

    :ivar rows: where they are, [n, D + 1].
    :ivar residual: the process's residual there, [n].
    :ivar levels: the thinning's levels there, [n].
    :ivar observed: 1 for an observed event and 0 for a thinned one, [n].
    """

    rows: TensorType
    residual: TensorType
    levels: TensorType
    observed: TensorType

    def log_likelihood(self, logits: tf.Tensor) -> tf.Tensor:
        """Return the sums of eq. 2.20, with a thinned event's chance under levels (eq. 2.24)."""
        gaps = tf.sigmoid(-logits) - (1 - self.levels)
        thinned = tf.where(gaps > 0, tf.math.log(tf.where(gaps > 0, gaps, 1)), np.float64(-np.inf))
        observed = tf.minimum(tf.math.log_sigmoid(logits), tf.math.log(self.levels))
        return tf.reduce_sum(tf.where(self.observed > 0, observed, thinned))


class BinnedEvents(NamedTuple):
    """The numbers of observed and of thinned events in each cell, and its level, each [P · C]."""

    counts: TensorType
    thinned: TensorType
    levels: TensorType

    def log_likelihood(self, logits: tf.Tensor) -> tf.Tensor:
        """Return about the same as `AugmentedEvents`, from the logits at the cells' centres."""
        gaps = tf.maximum(self.levels - tf.sigmoid(logits), MIN_GAP * self.levels)
        terms = self.counts * tf.math.log_sigmoid(logits) + self.thinned * tf.math.log(gaps)
        return tf.reduce_sum(terms)


class FunctionState(NamedTuple):
    """The fields of a chain's `State` that `FunctionMoves.update` changes."""

    theta: TensorType
    weights: TensorType
    residual: TensorType
    logits: TensorType
    at_centres: TensorType
    is_rough: TensorType


class _Standardisation(NamedTuple):
    """The map between the weights u and z. It holds L, and Lᵀ · centre."""

    root: tf.Tensor
    shift: tf.Tensor

    def to_weights(self, z: tf.Tensor) -> tf.Tensor:
        return tf.linalg.triangular_solve(self.root, (z + self.shift)[:, None], adjoint=True)[:, 0]

    def to_z(self, weights: tf.Tensor) -> tf.Tensor:
        return tf.linalg.matvec(self.root, weights, transpose_a=True) - self.shift

    def log_prior(self, weights: tf.Tensor) -> tf.Tensor:
        """Return the log prior density of the z behind these weights, up to a constant."""
        log_det = tf.reduce_sum(tf.math.log(tf.linalg.diag_part(self.root)))
        return -tf.reduce_sum(tf.square(weights)) / 2 - log_det


class FunctionMoves:
    """
    The steps of a sweep that need the kernel.

    `design`, `extend`, `follow` and `update` are the private methods of those names, traced once
    for any number of events. They take and return NumPy arrays.

    :param offsets: the means and the standard deviations [2, P] of the offsets' prior.
    :ivar num_free: the number of trainable entries of θ.
    :ivar num_weights: the length of u.
    """

    def __init__(self, family: ProcessFamily, offsets: Array) -> None:
        self._family = family
        self._offsets = offsets
        self._centres = tf.constant(family.cell_centres)
        self.num_free = int(family.trainable().sum())
        self.num_weights = len(family.inducing_points) + offsets.shape[1]

        theta = _floats(len(family.trainable()))
        weights = _floats(self.num_weights)
        rows = _floats(None, family.inducing_points.shape[1])
        by_row = _floats(None)
        by_cell = _floats(len(family.cell_centres))
        data = SurrogateData(by_cell, by_cell)
        binned = BinnedEvents(by_cell, by_cell, by_cell)
        events = AugmentedEvents(rows, by_row, by_row, by_row)
        basis = _floats(theta.shape[0], self.num_free)
        seed = tf.TensorSpec([2], tf.int32)
        self.design = _compile(self._design, theta)
        self.extend = _compile(self._extend, theta, weights, rows, by_row, rows, by_row)
        self.follow = _compile(self._follow, theta, weights, data, data, rows)
        self.update = _compile(self._update, theta, weights, data, binned, events, basis, seed)

    def _design(self, theta: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """Return the `_linear_map` at the cells' centres."""
        process = self._family.at(theta)
        return self._linear_map(process, self._centres, process.centre_features)

    def _extend(
        self,
        theta: tf.Tensor,
        weights: tf.Tensor,
        old_rows: tf.Tensor,
        old_residual: tf.Tensor,
        rows: tf.Tensor,
        noise: tf.Tensor,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return a draw of the residual and of the logits at new rows, given the old ones."""
        process = self._family.at(theta)
        features = process.features(rows)
        residual = process.draw_residual(
            old_rows, old_residual, rows, features, noise, process.is_rough
        )
        return residual, self._smooth_logits(process, rows, features, weights) + residual

    def _follow(
        self,
        theta: tf.Tensor,
        weights: tf.Tensor,
        old: SurrogateData,
        new: SurrogateData,
        rows: tf.Tensor,
    ) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """
        Change the surrogate's data, and hold z.

        :returns: the new weights, the change of the logits at the rows, and that of z's log prior.
        """
        process = self._family.at(theta)
        before = self._standardisation(process, old)
        after = self._standardisation(process, new)
        moved = after.to_weights(before.to_z(weights))
        design, _ = self._linear_map(process, rows, process.features(rows))
        change = tf.linalg.matvec(design, moved - weights)
        return moved, change, after.log_prior(moved) - before.log_prior(weights)

    def _update(
        self,
        theta: tf.Tensor,
        weights: tf.Tensor,
        data: SurrogateData,
        binned: BinnedEvents,
        events: AugmentedEvents,
        basis: tf.Tensor,
        seed: tf.Tensor,
    ) -> tuple[FunctionState, tf.Tensor]:
        """
        Move the function by slices, and then θ by Hamiltonian Monte Carlo (section 2.3.1).

        Unlike the thesis's, the trajectory holds z and the residual's noise, and sees only the
        binned events. A second test then corrects that, at the cost of one exact density (Christen
        and Fox's delayed acceptance).

        :param basis: the directions [K, free] along which θ takes leapfrog steps of length 1.
        :returns: the new state, and the chance with which the move of θ was accepted.
        """
        rows = events.rows
        process = self._family.at(theta)
        standard = self._standardisation(process, data)
        features = process.features(rows)
        slice_seed, hmc_seed, test_seed = tfp.random.split_seed(seed, 3)
        z, residual = self._slices(process, features, standard, weights, events, slice_seed)

        def at_z(process: Process) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
            """Return the weights, the smooth logits at the cells' centres, and z's log prior."""
            standard = self._standardisation(process, data)
            weights = standard.to_weights(z)
            at_centres = self._smooth_logits(
                process, self._centres, process.centre_features, weights
            )
            return weights, at_centres, standard.log_prior(weights)

        def state_at(
            theta: tf.Tensor, process: Process, features: tf.Tensor, residual: tf.Tensor
        ) -> tuple[FunctionState, tf.Tensor]:
            """Return a state, and what binning leaves out of its log density."""
            weights, at_centres, _ = at_z(process)
            logits = self._smooth_logits(process, rows, features, weights) + residual
            error = events.log_likelihood(logits) - binned.log_likelihood(at_centres)
            state = FunctionState(theta, weights, residual, logits, at_centres, process.is_rough)
            return state, error

        def target(steps: tf.Tensor) -> tf.Tensor:
            moved = theta + tf.linalg.matvec(basis, steps)
            _, at_centres, log_prior = at_z(self._family.at(moved))
            return log_prior + binned.log_likelihood(at_centres) + self._family.log_prior(moved)

        old, old_error = state_at(theta, process, features, residual)
        if not self.num_free:
            return old, tf.ones([], tf.float64)
        num_leapfrog_steps = int(np.clip(self.num_free // 2 + 2, 3, 8))
        kernel = tfp.mcmc.HamiltonianMonteCarlo(target, np.float64(1), num_leapfrog_steps)
        start = tf.zeros(self.num_free, tf.float64)
        steps, results = kernel.one_step(start, kernel.bootstrap_results(start), seed=hmc_seed)

        noise = process.whiten(rows, features, residual)[:, None]
        new_theta = theta + tf.linalg.matvec(basis, steps)
        new_process = self._family.at(new_theta)
        new_features = new_process.features(rows)
        new_residual = new_process.colour(rows, new_features, noise)[:, 0]
        new, new_error = state_at(new_theta, new_process, new_features, new_residual)

        log_ratio = new_error - old_error
        uniform = tf.random.stateless_uniform([], test_seed, dtype=tf.float64)
        is_accepted = tf.math.log(uniform) < log_ratio
        chance = tf.exp(tf.minimum(results.log_accept_ratio, 0) + tf.minimum(log_ratio, 0))
        return tf.nest.map_structure(lambda *pair: tf.where(is_accepted, *pair), new, old), chance

    def _slices(
        self,
        process: Process,
        features: tf.Tensor,
        standard: _Standardisation,
        weights: tf.Tensor,
        events: AugmentedEvents,
        seed: tf.Tensor,
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """
        Return z and the residual after elliptical slice sampling of eq. 2.20.

        The thesis draws its ellipses from the prior. Here z's come from the surrogate's posterior.
        """
        size = self.num_weights
        design, constant = self._linear_map(process, events.rows, features)
        noise_seed, slice_seed = tfp.random.split_seed(seed)
        shape = [size + tf.shape(events.rows)[0], _NUM_SLICES]
        noise = tf.random.stateless_normal(shape, noise_seed, dtype=tf.float64)
        residuals = process.colour(events.rows, features, noise[size:])
        ellipses = tf.concat([noise[:size], residuals], axis=0)

        def log_ratio(state: tf.Tensor) -> tf.Tensor:
            """Return the log of the posterior density over the one that the ellipses come from."""
            z = state[:size]
            weights = standard.to_weights(z)
            logits = tf.linalg.matvec(design, weights) + constant + state[size:]
            return events.log_likelihood(logits) + tf.reduce_sum(z * z - weights * weights) / 2

        def step(index: tf.Tensor, state: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
            kernel = tfp.experimental.mcmc.EllipticalSliceSampler(
                lambda _: ellipses[:, index], log_ratio
            )
            moved, _ = kernel.one_step(state, kernel.bootstrap_results(state), slice_seed + index)
            return index + 1, tf.ensure_shape(moved, [None])

        start = tf.concat([standard.to_z(weights), events.residual], 0)
        _, state = tf.while_loop(lambda index, _: index < _NUM_SLICES, step, (0, start))
        return tf.ensure_shape(state[:size], [size]), state[size:]

    def _linear_map(
        self, process: Process, rows: tf.Tensor, features: tf.Tensor
    ) -> tuple[tf.Tensor, tf.Tensor]:
        """Return A and b, where the logits at the rows are A u + b + the residual."""
        means, deviations = self._offsets
        indicators = tf.one_hot(outputs_of(rows), len(means), dtype=tf.float64)
        design = tf.concat([features, indicators * deviations], axis=1)
        return design, process.add_mean(tf.linalg.matvec(indicators, means), rows)

    def _smooth_logits(
        self, process: Process, rows: tf.Tensor, features: tf.Tensor, weights: tf.Tensor
    ) -> tf.Tensor:
        """Return the logits at the rows, without the residual."""
        design, constant = self._linear_map(process, rows, features)
        return tf.linalg.matvec(design, weights) + constant

    def _standardisation(self, process: Process, data: SurrogateData) -> _Standardisation:
        """Return the map under which z is standard normal, given the surrogate's data."""
        design, constant = self._linear_map(process, self._centres, process.centre_features)
        products = data.products - data.precisions * constant
        information = tf.matmul(design, data.precisions[:, None] * design, transpose_a=True)
        root = tf.linalg.cholesky(information + np.eye(self.num_weights))
        projected = tf.matmul(design, products[:, None], transpose_a=True)
        return _Standardisation(root, tf.linalg.triangular_solve(root, projected)[:, 0])


def _floats(*shape: int | None) -> tf.TensorSpec:
    return tf.TensorSpec(shape, tf.float64)


def _compile(function: Callable[..., Any], *signature: object) -> Callable[..., Any]:
    """Return a function of nests of tensors as one of nests of arrays. It is traced at once."""
    with disable_check_shapes():
        traced = tf.function(function, signature, autograph=False).get_concrete_function()

    def call(*arguments: object) -> object:
        tensors = tf.nest.map_structure(tf.constant, arguments)
        return tf.nest.map_structure(np.asarray, traced(*tensors))

    return call
