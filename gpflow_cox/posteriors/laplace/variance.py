"""The posterior variance on a grid: exact in the prior's head, and estimated beyond it."""

import tensorflow as tf

from .prior import LowRankBasis

TOLERANCE_OF_DRAWS = 0.5  # Of their solves, in posterior standard deviations.


def head_variance(head: LowRankBasis, covariance: tf.Tensor, weights: tf.Tensor) -> tf.Tensor:
    """
    Return the variance [n] of the head's functions, when their weights have this covariance.

    :param weights: any W [n]. diag(Φ S Φᵀ) is the derivative of tr(S Φᵀ W Φ) in it.
    """
    with tf.GradientTape() as tape:
        tape.watch(weights)
        precision = head.precision(weights)
    return tf.nn.relu(tape.gradient(precision, weights, covariance))


def tail_variance(posterior: tf.Tensor, prior: tf.Tensor, prior_variance: tf.Tensor) -> tf.Tensor:
    """
    Return the variance [N] of draws [S, N], steadied by the prior draws from which they were made.

    Where the data say little the two agree, and the prior's known variance is the answer.
    """
    tiny = tf.constant(1e-150, tf.float64)
    of_posterior = tf.reduce_mean(tf.square(posterior), axis=0)
    of_prior = tf.reduce_mean(tf.square(prior), axis=0) + tiny
    between = tf.reduce_mean(posterior * prior, axis=0)
    shared = tf.square(between) / (of_posterior * of_prior + tiny**2)
    return of_posterior * (tf.maximum(prior_variance, tiny) / of_prior) ** shared
