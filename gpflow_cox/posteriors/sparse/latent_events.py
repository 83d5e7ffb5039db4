"""The paper's posterior of where the latent events of `STVB` lie, and its terms of the bound."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.special
import scipy.stats
import tensorflow as tf
from gpflow import Module, Parameter

from ...linalg.kronecker import kron_matvec
from .basis import Factor
from .gaussian import Posterior
from .integration import MidpointRule

_NUM_DRAWS = 32  # Of f, in antithetic pairs.
_WIDTH = 0.4  # Of a component at the start, as a share of the axis.


class LatentEvents(Module):
    """
    A mixture of Gaussians with independent axes, each truncated to the domain.

    :param count: about how many latent events there are, which scales the free parameters.
    """

    def __init__(
        self, num_components: int, factors: Sequence[Factor], nodes: MidpointRule, count: float
    ) -> None:
        super().__init__()
        box, self._step = nodes.measure.bounds, math.sqrt(num_components / (num_components + count))
        centres = scipy.stats.qmc.LatinHypercube(box.dim, scramble=False, seed=0)
        self.centres = Parameter(centres.random(num_components) / (_WIDTH * self._step))
        self.log_widths = Parameter(np.zeros((num_components, box.dim)))
        self.logits = Parameter(np.zeros(num_components))
        self._axes = tuple(tuple(factor.axes) for factor in factors)
        self._units = [(x - box.lower) / box.extent for x in nodes.nodes]

        shape = [factor.size for factor in factors]
        levels = scipy.stats.qmc.LatinHypercube(math.prod(shape), seed=0).random(_NUM_DRAWS // 2)
        noise = scipy.special.ndtri(levels).reshape(-1, *shape)
        self._noise = tf.constant(np.r_[noise, -noise])

    def components(self) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """The means and deviations [S, D], as shares of the domain's bounds, and the weights."""
        widths = _WIDTH * tf.exp(tf.asinh(self._step * self.log_widths))
        return _WIDTH * self._step * self.centres, widths, tf.nn.softmax(self._step * self.logits)

    def log_density(self, nodes: MidpointRule) -> tf.Tensor:
        """At the nodes, with respect to their measure."""
        centres, widths = (x[:, None] for x in self.components()[:2])
        logs = tf.zeros([centres.shape[0], 1], tf.float64)
        for axes, x in zip(self._axes, self._units, strict=True):
            squares = tf.gather(tf.square((x - centres) / widths), axes, axis=2)
            logs = logs[:, :, None] - tf.reduce_sum(squares, axis=2)[:, None] / 2
            logs = tf.reshape(logs, [centres.shape[0], -1])
        log_masses = tf.math.log(tf.reshape(nodes.masses, [-1]))
        shares = tf.nn.log_softmax(self._step * self.logits)
        shares -= tf.reduce_logsumexp(logs + log_masses, axis=1)
        return tf.reshape(tf.reduce_logsumexp(logs + shares[:, None], axis=0), nodes.masses.shape)

    def _spread(self, posterior: Posterior, nodes: MidpointRule) -> tf.Tensor:
        """E[μ log μ] − E[μ] log E[μ] for μ = ∫ σ(−f), from fixed draws of the weights."""
        weights = posterior.mean + posterior.covariance.scale(self._noise)
        columns = posterior.columns(nodes.nodes, posterior.transforms)
        draws = kron_matvec(columns, tf.experimental.numpy.moveaxis(weights, 0, -1))
        totals = nodes.integrate(tf.sigmoid(-draws - posterior.offset))
        return tf.reduce_mean(totals * tf.math.log(totals / tf.reduce_mean(totals)))

    def shortfall(
        self, posterior: Posterior, nodes: MidpointRule, volume: tf.Tensor, log_thinning: tf.Tensor
    ) -> tf.Tensor:
        """
        What the terms T₁ to T₅ fall short of E[λ*] · `volume`, over E[λ*]. It is never negative.

        :param volume: E[μ].
        :param log_thinning: E log σ(−f) at the nodes.
        """
        logs = self.log_density(nodes)
        density = tf.exp(tf.where(nodes.masses > 0, logs, 0))
        divergence = nodes.integrate(density * (logs - log_thinning)) + tf.math.log(volume)
        return volume * divergence + self._spread(posterior, nodes)
