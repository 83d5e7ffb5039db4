"""
The density of the latent events of `STVB` under bound="mixture", and its terms of the bound.

The latent events are those that the sigmoid thinned away. See Aglietti, Bonilla, Damoulas and
Cripps (2019, section 3).
"""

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

# The number of fixed draws of the weights, which come in antithetic pairs.
_NUM_DRAWS = 32
# A component's standard deviation at the start, as a share of the axis.
_WIDTH = 0.4


class LatentEvents(Module):
    """
    A mixture of Gaussians with independent axes, each truncated to the domain.

    :param nodes: the rule on which the density is evaluated and normalised.
    :param count: about how many latent events there are, which scales the free parameters.
    """

    def __init__(
        self, num_components: int, factors: Sequence[Factor], nodes: MidpointRule, count: float
    ) -> None:
        super().__init__()
        box = nodes.measure.bounds
        self._step = math.sqrt(num_components / (num_components + count))
        centres = scipy.stats.qmc.LatinHypercube(box.dim, scramble=False, seed=0)
        self.centres = Parameter(centres.random(num_components) / (_WIDTH * self._step))
        self.log_widths = Parameter(np.zeros((num_components, box.dim)))
        self.logits = Parameter(np.zeros(num_components))
        # Each factor's axes, and its nodes as shares of the domain's bounds.
        self._axes = tuple(tuple(factor.axes) for factor in factors)
        self._units = [(X - box.lower) / box.extent for X in nodes.nodes]

        shape = [factor.size for factor in factors]
        levels = scipy.stats.qmc.LatinHypercube(math.prod(shape), seed=0).random(_NUM_DRAWS // 2)
        noise = scipy.special.ndtri(levels).reshape(-1, *shape)
        self._noise = tf.constant(np.r_[noise, -noise])

    def components(self) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return the means and deviations [S, D] as shares of the bounds, and the weights [S]."""
        widths = _WIDTH * tf.exp(tf.asinh(self._step * self.log_widths))
        return _WIDTH * self._step * self.centres, widths, tf.nn.softmax(self._step * self.logits)

    def log_density(self, nodes: MidpointRule) -> tf.Tensor:
        """Return the log density at the nodes, with respect to their measure."""
        centres, widths, _ = self.components()
        centres = centres[:, None]
        widths = widths[:, None]
        num_components = centres.shape[0]
        # Each component's log density, up to a constant, on a lattice that grows by each factor.
        logs = tf.zeros([num_components, 1], tf.float64)
        for axes, X in zip(self._axes, self._units, strict=True):
            squares = tf.gather(tf.square((X - centres) / widths), axes, axis=2)
            logs = logs[:, :, None] - tf.reduce_sum(squares, axis=2)[:, None] / 2
            logs = tf.reshape(logs, [num_components, -1])
        log_masses = tf.math.log(tf.reshape(nodes.masses, [-1]))
        constants = tf.nn.log_softmax(self._step * self.logits)
        constants -= tf.reduce_logsumexp(logs + log_masses, axis=1)
        mixed = tf.reduce_logsumexp(logs + constants[:, None], axis=0)
        return tf.reshape(mixed, nodes.masses.shape)

    def shortfall(
        self, posterior: Posterior, nodes: MidpointRule, volume: tf.Tensor, log_thinning: tf.Tensor
    ) -> tf.Tensor:
        """
        Return what this density costs the bound, for each unit of E[λ*]. It is never negative.

        With μ = ∫ σ(−f − β), the paper's T₁ − T₂ + T₃ − T₄ − T₅ (eqs. 7 to 10) is
        E[λ*] · (E[μ] − shortfall).

        :param volume: E[μ].
        :param log_thinning: E[log σ(−f − β)] at the nodes.
        """
        logs = self.log_density(nodes)
        density = tf.exp(tf.where(nodes.masses > 0, logs, 0))
        divergence = nodes.integrate(density * (logs - log_thinning)) + tf.math.log(volume)
        return volume * divergence + self._jensen_gap(posterior, nodes)

    def _jensen_gap(self, posterior: Posterior, nodes: MidpointRule) -> tf.Tensor:
        """Return E[μ log μ] − E[μ] log E[μ], from fixed draws of the weights."""
        weights = posterior.weight_draws(self._noise)
        draws = kron_matvec(posterior.columns(nodes.nodes), weights)
        if posterior.prior_mean:
            draws += posterior.prior_mean.on_lattice(posterior.factors, nodes.nodes)
        volumes = nodes.integrate(tf.sigmoid(-draws - posterior.offset))
        return tf.reduce_mean(volumes * tf.math.log(volumes / tf.reduce_mean(volumes)))
