"""Hamiltonian Monte Carlo on a density that has been scaled to be near a standard normal."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from .._core.checks import Array

# Takes a state [d] to its log density and gradient.
Density: TypeAlias = Callable[[tf.Tensor], tuple[tf.Tensor, tf.Tensor]]

# A trajectory's duration is drawn from this range, so that no direction returns to its start.
_DURATIONS = (1.0, 2.2)
_MAX_LEAPFROG_STEPS = 48
_TARGET_ACCEPTANCE = 0.75


class Transition(NamedTuple):
    """The states [C, d] of the chains after an iteration, with their log densities [C]."""

    states: tf.Tensor
    log_densities: tf.Tensor
    warming_up: bool
    step_size: tf.Tensor


def run_hmc(
    density: Density,
    starts: Array,
    num_warmup: int,
    num_samples: int,
    rng: np.random.Generator,
    step_size: float | None = None,
) -> Iterator[Transition]:
    """
    Yield each iteration of C chains, whose shared step size is adapted during the warm-up.

    :param density: the target. It may assign to variables, so the chains take turns with it.
    :param starts: the first states, [C, d].
    :param step_size: the first step size. By default d^(−1/4).
    """
    first_step_size = np.float64(step_size or starts.shape[1] ** -0.25)
    signature = (tf.TensorSpec([], tf.float64), tf.TensorSpec(starts.shape[1:], tf.float64))

    def target(states: tf.Tensor) -> tf.Tensor:
        # TFP differentiates its target, so this is a linear function with the right gradient.
        fixed = tf.stop_gradient(states)
        results = tf.map_fn(density, fixed, fn_output_signature=signature, parallel_iterations=1)
        values, gradients = map(tf.stop_gradient, results)
        return values + tf.reduce_sum(gradients * (states - fixed), axis=1)

    kernel = tfp.mcmc.DualAveragingStepSizeAdaptation(
        tfp.mcmc.HamiltonianMonteCarlo(target, first_step_size, num_leapfrog_steps=1),
        num_adaptation_steps=num_warmup,
        target_accept_prob=np.float64(_TARGET_ACCEPTANCE),
        shrinkage_target=first_step_size,
    )

    @tf.function(autograph=False)
    def step(states: tf.Tensor, results: Any, duration: tf.Tensor, seed: tf.Tensor) -> Any:
        # TFP's kernel reads its number of leapfrog steps from its previous results.
        count = tf.math.ceil(duration / results.new_step_size)
        count = tf.cast(tf.clip_by_value(count, 1, _MAX_LEAPFROG_STEPS), tf.int32)
        inner = results.inner_results
        accepted = inner.accepted_results._replace(num_leapfrog_steps=count)
        results = results._replace(inner_results=inner._replace(accepted_results=accepted))
        return kernel.one_step(states, results, seed=seed)

    states = tf.constant(starts)
    results = tf.function(kernel.bootstrap_results, autograph=False)(states)
    for iteration in range(num_warmup + num_samples):
        duration = tf.constant(rng.uniform(*_DURATIONS), tf.float64)
        seed = tf.constant(rng.integers(2**31, size=2), tf.int32)
        states, results = step(states, results, duration, seed)
        log_densities = results.inner_results.accepted_results.target_log_prob
        yield Transition(states, log_densities, iteration < num_warmup, results.new_step_size)
