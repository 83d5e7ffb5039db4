"""The Kronecker factors of a kernel with its inducing variables, and their basis functions."""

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
    Inducing variables with their kernel, evaluated in a way that is free of units and origin.

    GPflow's squared distances lose their digits far from zero, so a stationary kernel is given
    coordinates from the domain's corner. Jitter is relative to the diagonal of Kuu.

    :ivar axes: the axes of the domain that the kernel reads.
    :ivar size: the number of inducing variables, M.
    :ivar is_harmonic: whether they are Fourier or periodic features.
    :ivar points: their locations [M, D] if they are inducing points, and otherwise None.
    """

    def __init__(self, inducing_variable: InducingVariables, kernel: Kernel, domain: Box) -> None:
        self.inducing_variable = inducing_variable
        self.kernel = kernel
        self.axes = sorted(active_axes(kernel, domain.dim))
        self.size = static_size(inducing_variable)
        self.is_harmonic = isinstance(inducing_variable, HarmonicFeatures | CombinedFeatures)
        self.points = inducing_variable.Z if isinstance(inducing_variable, InducingPoints) else None
        self._origin = domain.lower if is_stationary(kernel) else np.zeros(domain.dim)

    def _shifted(self) -> InducingVariables:
        """Return the inducing variables, with any points measured from the origin."""
        if self.points is None:
            return self.inducing_variable
        shifted: Any = copy.copy(self.inducing_variable)
        shifted.Z = self.points - self._origin
        return shifted

    def may_have_left(self, reference: tf.Variable | None) -> bool:
        """Return whether there are inducing points that are, or can be trained, off `reference`."""
        if self.points is None or reference is None:
            return False
        with tf.init_scope():
            # In a frozen model the points are a plain tensor.
            trainable = getattr(self.points, "trainable", False)
            return trainable or not np.array_equal(self.points, reference)

    def kuu(self) -> tf.Tensor:
        """Return the covariance [M, M] of the inducing variables."""
        kuu = Kuu(self._shifted(), self.kernel)
        if not self.is_harmonic:
            jitter = default_jitter() * tf.reduce_mean(tf.linalg.diag_part(kuu))
            kuu += jitter * tf.eye(self.size, dtype=kuu.dtype)
        return tf.ensure_shape(kuu, [self.size] * 2)

    def kuf(self, X: tf.Tensor) -> tf.Tensor:
        """Return the covariance [M, N] of the inducing variables with f at `X`."""
        return Kuf(self._shifted(), self.kernel, X if self.points is None else X - self._origin)

    def prior(self, X: tf.Tensor, *, full_cov: bool) -> tf.Tensor:
        """Return the kernel's matrix [N, N] at `X`, or its diagonal [N]."""
        return self.kernel(X - self._origin, full_cov=full_cov)

    def between(self, X: tf.Tensor, X2: tf.Tensor) -> tf.Tensor:
        """Return the kernel's matrix [N, N2] between two sets of points."""
        return self.kernel(X - self._origin, X2 - self._origin)

    def means(self, region: Box) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
        """Return Ψ [M, M], Φ [M] and ∫ k(x, x) dx over a region, each divided by its volume."""
        if self.points is not None:
            region = Box(region.lower - self._origin, region.upper - self._origin, region.periodic)
        arguments = self._shifted(), self.kernel, region
        return (
            tf.ensure_shape(Psi(*arguments), [self.size] * 2) / region.volume,
            tf.ensure_shape(Phi(*arguments), [self.size]) / region.volume,
            mean_prior_variance(self.kernel, region),
        )


class Expansion:
    """
    The basis functions b_d = transform_dᵀ Kuf_d of each factor, which are orthonormal a priori.

    :ivar factors: anything with the `axes`, `size`, `kuf`, `prior` and `between` of a `Factor`.
    :ivar transforms: for each factor, a matrix with a column for each of its basis functions.
    """

    factors: Sequence[Any]
    transforms: Sequence[tf.Tensor]

    def columns(
        self, rows: Sequence[tf.Tensor], transforms: Sequence[tf.Tensor] = ()
    ) -> list[tf.Tensor]:
        """
        Return each factor's basis functions [N_d, M_d] at that factor's points [N_d, D].

        :param transforms: tensors to use in place of the attribute, as a custom gradient needs.
        """
        parts = zip(self.factors, rows, transforms or self.transforms, strict=True)
        return [
            tf.matmul(factor.kuf(X), transform, transpose_a=True) for factor, X, transform in parts
        ]


def factorise(
    inducing_variable: InducingVariables, kernel: Kernel, domain: Box, *, dense: bool
) -> list[Factor]:
    """Return a factor for each part of a product or a grid. Anything else, or `dense`, is one."""
    if isinstance(inducing_variable, ProductFeatures | InducingGrid) and not dense:
        pairs = inducing_variable.separate_pairs(kernel, domain.dim)
        return [Factor(*pair, domain) for pair in pairs]
    return [Factor(inducing_variable, kernel, domain)]
