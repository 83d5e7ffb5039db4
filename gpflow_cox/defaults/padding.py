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


def missed_variance(features: FourierFeatures, order: int, scale: float, padding: Array) -> Array:
    """
    The mean share of the prior variance that the features miss over an axis of length 1.

    :param scale: the lengthscale.
    :param padding: [P], how far each of P intervals reaches past both ends of the axis.
    """
    length = 1 + 2 * padding[:, None]
    diagonal, rows = map(np.asarray, matern_gram(features, order, tf.constant(scale / length)))
    # The loss is symmetric and is largest near the ends, so the nodes gather at one of them.
    nodes, weights = np.polynomial.legendre.leggauss(12)
    x, weights = (1 + nodes) ** 3 / 16, weights * 3 * (1 + nodes) ** 2 / 8
    waves = features.at_phase((padding[:, None] + x) / length).numpy().swapaxes(1, 2)
    # φᵀ Kuu⁻¹ φ by Woodbury's identity.
    scaled = rows / diagonal[:, None, :]
    edge = scaled @ waves
    solved = np.linalg.solve(np.eye(order + 1) + scaled @ rows.swapaxes(1, 2), edge)
    captured = np.sum(waves**2 / diagonal[..., None], axis=1) - np.sum(edge * solved, axis=1)
    return 1 - captured @ weights


class Repadding:
    """
    The paddings at which the features miss least of the prior variance, given the lengthscales.

    Too little misses variance near the domain's ends, and too much lowers the highest frequency.

    :param finest: on each axis, the most waves that may fit into the domain, [D].
    :ivar recovered: the share of the prior variance that `apply` would win back.
    """

    def __init__(
        self, inducing_variable: InducingVariables, kernel: Kernel, domain: Box, finest: Array
    ) -> None:
        self.recovered = 0.0
        self._moves = []
        for features, part in leaf_pairs(inducing_variable, kernel):
            if not isinstance(features, FourierFeatures):
                continue
            axis = single_axis(part, domain.dim)
            low, length = domain.lower[axis], domain.extent[axis]
            scale = float(lengthscale(part)) / length
            least = (features.num_frequencies / finest[axis] - 1) / 2
            options = np.maximum(np.geomspace(0.05 * min(scale, 1), 8 * scale, 48), least)
            current = (low - features.lower) / length
            *missed, now = missed_variance(
                features, matern_order(part), scale, np.r_[options, current]
            )
            padding = options[np.argmin(missed)] * length
            self.recovered += now - min(missed)
            self._moves.append((features, [low - padding, length + 2 * padding]))

    def apply(self) -> None:
        """Move the features' intervals."""
        for features, period in self._moves:
            features.start_and_length.assign(period)
