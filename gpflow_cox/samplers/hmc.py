"""Hamiltonian Monte Carlo on a density that has been scaled to be near a standard normal."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .._core.checks import Array

# A trajectory's length is drawn from this range, so that no direction returns to its start.
_DURATION = (1.0, 2.2)
_MOST_STEPS = 48
_ACCEPTANCE = 0.75


class Transition(NamedTuple):
    """The state [C, d] of each chain after an iteration, and whether it was warming up."""

    states: tf.Tensor
    log_densities: tf.Tensor
    warming_up: bool
    step_size: tf.Tensor


def run_hmc(
    density: Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor]],
    starts: Array,
    num_warmup: int,
    num_samples: int,
    rng: np.random.Generator,
    step_size: float | None = None,
) -> Iterator[Transition]:
    """
    Advance the chains together, adapting their shared step size during the warm-up.

    :param density: takes a state [d] to its log density and gradient. It may assign to variables,
        so the chains take turns.
    :param starts: [C, d].
    :param step_size: the first one.
    """
    first = np.float64(step_size or starts.shape[1] ** -0.25)
    signature = (tf.TensorSpec([], tf.float64), tf.TensorSpec(starts.shape[1:], tf.float64))

    def target(states: tf.Tensor) -> tf.Tensor:
        fixed = tf.stop_gradient(states)
        values, gradients = tf.nest.map_structure(
            tf.stop_gradient,
            tf.map_fn(density, fixed, fn_output_signature=signature, parallel_iterations=1),
        )
        return values + tf.reduce_sum(gradients * (states - fixed), axis=1)

    kernel = tfp.mcmc.DualAveragingStepSizeAdaptation(
        tfp.mcmc.HamiltonianMonteCarlo(target, first, 1),
        num_adaptation_steps=num_warmup,
        target_accept_prob=np.float64(_ACCEPTANCE),
        shrinkage_target=first,
    )

    @tf.function(autograph=False)
    def step(states: tf.Tensor, results: Any, duration: tf.Tensor, seed: tf.Tensor) -> Any:
        inner = results.inner_results
        count = tf.clip_by_value(tf.math.ceil(duration / results.new_step_size), 1, _MOST_STEPS)
        accepted = inner.accepted_results._replace(num_leapfrog_steps=tf.cast(count, tf.int32))
        results = results._replace(inner_results=inner._replace(accepted_results=accepted))
        return kernel.one_step(states, results, seed=seed)

    states = tf.constant(starts)
    results = tf.function(kernel.bootstrap_results, autograph=False)(states)
    for iteration in range(num_warmup + num_samples):
        duration = tf.constant(rng.uniform(*_DURATION), tf.float64)
        seed = tf.constant(rng.integers(2**31, size=2), tf.int32)
        states, results = step(states, results, duration, seed)
        log_densities = results.inner_results.accepted_results.target_log_prob
        yield Transition(states, log_densities, iteration < num_warmup, results.new_step_size)
