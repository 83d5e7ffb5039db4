"""How far the interval of Fourier features reaches past the domain."""

import numpy as np
import tensorflow as tf
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Kernel

from .._core.checks import Array
from ..covariances.kuus import matern_gram
from ..domains import Box
from ..inducing_variables import FourierFeatures
from ..inducing_variables.combinations import leaf_pairs
from ..kernels.structure import lengthscale, matern_order, single_axis


def missed_variance(
    features: FourierFeatures, order: int, relative_lengthscale: float, paddings: Array
) -> Array:
    """
    Return the mean share [P] of the prior variance that features miss over an axis of length 1.

    :param order: the Matérn's smoothness, less 1/2.
    :param paddings: [P], how far each of P intervals reaches past both ends of the axis.
    """
    lengths = 1 + 2 * paddings[:, None]
    Kuu = matern_gram(features, order, tf.constant(relative_lengthscale / lengths))
    diagonal, low_rank = map(np.asarray, Kuu)
    # The loss is symmetric and is largest near the ends, so the nodes gather at one of them.
    nodes, weights = np.polynomial.legendre.leggauss(12)
    locations = (1 + nodes) ** 3 / 16
    weights = weights * 3 * (1 + nodes) ** 2 / 8
    waves = features.at_phase((paddings[:, None] + locations) / lengths).numpy().swapaxes(1, 2)
    # The captured variance is φᵀ Kuu⁻¹ φ, here by Woodbury's identity.
    scaled = low_rank / diagonal[:, None, :]
    projected = scaled @ waves
    solved = np.linalg.solve(np.eye(order + 1) + scaled @ low_rank.swapaxes(1, 2), projected)
    captured = np.sum(waves**2 / diagonal[..., None], axis=1) - np.sum(projected * solved, axis=1)
    return 1 - captured @ weights


class Repadding:
    """
    The paddings at which the features miss least of the prior variance, given the lengthscales.

    Too little misses variance near the domain's ends, and too much lowers the highest frequency.

    :param max_frequencies: on each axis, the most waves that may fit into the domain, [D].
    :ivar recovered: the share of the prior variance that `apply` would win back.
    """

    def __init__(
        self, inducing_variable: InducingVariables, kernel: Kernel, box: Box, max_frequencies: Array
    ) -> None:
        self.recovered = 0.0
        self._intervals = []
        for features, leaf in leaf_pairs(inducing_variable, kernel):
            if not isinstance(features, FourierFeatures):
                continue
            axis = single_axis(leaf, box.dim)
            lower = box.lower[axis]
            length = box.extent[axis]
            # The lengthscale and the paddings are relative to the axis's length.
            scale = float(lengthscale(leaf)) / length
            least = (features.num_frequencies / max_frequencies[axis] - 1) / 2
            candidates = np.maximum(np.geomspace(0.05 * min(scale, 1), 8 * scale, 48), least)
            paddings = np.r_[candidates, (lower - features.lower) / length]
            *missed, missed_now = missed_variance(features, matern_order(leaf), scale, paddings)
            self.recovered += missed_now - min(missed)
            padding = candidates[np.argmin(missed)] * length
            self._intervals.append((features, [lower - padding, length + 2 * padding]))

    def apply(self) -> None:
        """Move the features' intervals."""
        for features, interval in self._intervals:
            features.start_and_length.assign(interval)
