"""The posterior of each type's share of each topic."""

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Module, Parameter

from .._checks import Array
from ..likelihoods._topics import Dirichlet, Known, Weights


class Shares(Module):
    """
    In each topic the shares of the P types add up to 1, and have a symmetric Dirichlet prior.

    The posterior is the prior updated by some counts. Twice their square roots are the free
    parameters, in which the curvature is about 1 and a count can reach 0.

    :param counts: to start from, [P, T].
    :param concentration: of the prior, or None for shares without prior or uncertainty.
    """

    def __init__(self, counts: Array, concentration: Parameter | None) -> None:
        super().__init__()
        self.roots = Parameter(2 * np.sqrt(counts), trainable=len(counts) > 1)
        self.concentration = concentration

    def law(self) -> Weights:
        counts = tf.square(self.roots / 2) + 1e-100
        if self.concentration is None:
            return Known(counts / tf.reduce_sum(counts, axis=0))
        counts += self.concentration
        return Dirichlet(counts, tf.reduce_sum(counts, axis=0))

    def prior_kl(self, law: Weights) -> tf.Tensor:
        """The KL divergence of `law` from the prior."""
        if not isinstance(law, Dirichlet):
            return tf.constant(0.0, tf.float64)
        counts = tf.transpose(law.counts)
        prior = tfp.distributions.Dirichlet(tf.ones_like(counts) * self.concentration)
        return tf.reduce_sum(tfp.distributions.Dirichlet(counts).kl_divergence(prior))
