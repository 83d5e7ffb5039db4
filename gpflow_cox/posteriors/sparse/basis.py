"""The prior over the inducing variables, as Kronecker factors."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow import default_jitter
from gpflow.inducing_variables import InducingPoints, InducingVariables
from gpflow.kernels import Kernel

from ...covariances import Kuf, Kuu
from ...domains import Box
from ...inducing_variables import ProductFeatures
from ...inducing_variables.combinations import CombinedFeatures, static_size
from ...inducing_variables.grid import InducingGrid
from ...inducing_variables.harmonics import HarmonicFeatures
from ...integrals import Phi, Psi
from ...integrals.quadrature import mean_prior_variance
from ...kernels.structure import active_axes, is_stationary


class Factor:
    """
    Inducing variables with their kernel, asked in a way that is free of units and origin.

    GPflow's squared distances lose their digits far from zero, so a stationary kernel is given
    coordinates from the domain's corner. Jitter is relative to the diagonal of Kuu.
    """

    def __init__(self, inducing_variable: InducingVariables, kernel: Kernel, domain: Box) -> None:
        self.inducing_variable, self.kernel = inducing_variable, kernel
        self.axes = sorted(active_axes(kernel, domain.dim))
        self.size = static_size(inducing_variable)
        self._origin = domain.lower if is_stationary(kernel) else np.zeros(domain.dim)
        self.is_harmonic = isinstance(inducing_variable, HarmonicFeatures | CombinedFeatures)
        self.points = inducing_variable.Z if isinstance(inducing_variable, InducingPoints) else None

    def _variables(self) -> InducingVariables:
        if self.points is None:
            return self.inducing_variable
        moved: Any = copy.copy(self.inducing_variable)
        moved.Z = self.points - self._origin
        return moved

    def may_have_left(self, reference: tf.Variable | None) -> bool:
        """Whether there are inducing points that are, or can be trained, away from `reference`."""
        if self.points is None or reference is None:
            return False
        with tf.init_scope():
            # In a frozen model the points are a plain tensor.
            trainable = getattr(self.points, "trainable", False)
            return trainable or not np.array_equal(self.points, reference)

    def kuu(self) -> tf.Tensor:
        """[M, M]."""
        kuu = Kuu(self._variables(), self.kernel)
        if not self.is_harmonic:
            jitter = default_jitter() * tf.reduce_mean(tf.linalg.diag_part(kuu))
            kuu += jitter * tf.eye(self.size, dtype=kuu.dtype)
        return tf.ensure_shape(kuu, [self.size] * 2)

    def kuf(self, X: tf.Tensor) -> tf.Tensor:
        """[M, N]."""
        return Kuf(self._variables(), self.kernel, X if self.points is None else X - self._origin)

    def prior(self, X: tf.Tensor, *, full_cov: bool) -> tf.Tensor:
        """The kernel at `X`: [N, N], or its diagonal [N]."""
        return self.kernel(X - self._origin, full_cov=full_cov)

    def between(self, X: tf.Tensor, X2: tf.Tensor) -> tf.Tensor:
        """The kernel between two sets of points, [N, N2]."""
        return self.kernel(X - self._origin, X2 - self._origin)

    def means(self, region: Box) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Ψ, Φ and ∫ k(x, x) dx, each divided by the region's volume."""
        if self.points is not None:
            region = Box(region.lower - self._origin, region.upper - self._origin, region.periodic)
        arguments = self._variables(), self.kernel, region
        return (
            tf.ensure_shape(Psi(*arguments), [self.size] * 2) / region.volume,
            tf.ensure_shape(Phi(*arguments), [self.size]) / region.volume,
            mean_prior_variance(self.kernel, region),
        )


class Expansion:
    """
    Orthonormal functions b_d = transformᵀ kuf on each factor, whose products carry a part of f.

    A factor needs only `axes`, `size`, `kuf`, `prior` and `between`.
    """

    factors: Sequence[Any]
    transforms: Sequence[tf.Tensor]

    def columns(
        self, rows: Sequence[tf.Tensor], transforms: Sequence[tf.Tensor]
    ) -> list[tf.Tensor]:
        """b_d at each factor's own rows, [N_d, M_d]."""
        return [
            tf.matmul(factor.kuf(X), transform, transpose_a=True)
            for factor, X, transform in zip(self.factors, rows, transforms, strict=True)
        ]


def factorise(
    inducing_variable: InducingVariables, kernel: Kernel, domain: Box, *, dense: bool
) -> list[Factor]:
    """One factor for each part of a product or a grid. Anything else, or `dense`, is one."""
    if isinstance(inducing_variable, ProductFeatures | InducingGrid) and not dense:
        pairs = inducing_variable.separate_pairs(kernel, domain.dim)
        return [Factor(*pair, domain) for pair in pairs]
    return [Factor(inducing_variable, kernel, domain)]
