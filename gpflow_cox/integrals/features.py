"""
Ψ and Φ in closed form for Fourier and periodic features, and their products and sums.

John and Hensman (2018, appendix C) list Ψ case by case. Here every feature is a shifted cosine.
"""

import itertools
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from check_shapes import check_shapes
from gpflow.kernels import Kernel, Sum

from ..domains import Box
from ..inducing_variables import ProductFeatures, SumFeatures
from ..inducing_variables.harmonics import HarmonicFeatures
from ..kernels.structure import on_separate_axes, single_axis
from ..linalg.kronecker import kron, outer
from .dispatch import Phi, Psi
from .quadrature import phi_by_quadrature, psi_by_quadrature
from .rules import is_harmonic


class _Waves(NamedTuple):
    """The features as cos(θ + ωs), where s runs from −1 to 1 across the domain. Both are [M]."""

    theta: tf.Tensor
    omega: tf.Tensor


def _waves(features: HarmonicFeatures, kernel: Kernel, domain: Box) -> _Waves:
    axis = single_axis(kernel, domain.dim)
    start, length = tf.unstack(features.start_and_length)
    half_extent = domain.extent[axis] / 2
    omega = 2 * np.pi * features.cycles() / length
    theta = omega * (domain.lower[axis] - start + half_extent) - features.lags()
    return _Waves(theta, omega * half_extent)


def _mean_wave(theta: tf.Tensor, omega: tf.Tensor) -> tf.Tensor:
    """Return the mean of cos(θ + ωs) over s in [−1, 1]."""
    is_constant = tf.equal(omega, 0.0)
    ones = tf.ones_like(omega)
    nonzero = tf.where(is_constant, ones, omega)
    return tf.cos(theta) * tf.where(is_constant, ones, tf.sin(nonzero) / nonzero)


def _mean_products(left: _Waves, right: _Waves) -> tf.Tensor:
    """Return the mean [M, M2] of the product of each `left` wave with each `right` one."""
    theta = tf.expand_dims(left.theta, 1)
    omega = tf.expand_dims(left.omega, 1)
    at_difference = _mean_wave(theta - right.theta, omega - right.omega)
    at_sum = _mean_wave(theta + right.theta, omega + right.omega)
    return (at_difference + at_sum) / 2


@Psi.register(HarmonicFeatures, Kernel, Box)
@check_shapes("features: [M, D, 1]", "return: [M, M]")
def _psi_harmonic(features: HarmonicFeatures, kernel: Kernel, domain: Box) -> tf.Tensor:
    if not is_harmonic(features, kernel, domain):
        return psi_by_quadrature(features, kernel, domain)
    waves = _waves(features, kernel, domain)
    return domain.volume * _mean_products(waves, waves)


@Phi.register(HarmonicFeatures, Kernel, Box)
@check_shapes("features: [M, D, 1]", "return: [M]")
def _phi_harmonic(features: HarmonicFeatures, kernel: Kernel, domain: Box) -> tf.Tensor:
    if not is_harmonic(features, kernel, domain):
        return phi_by_quadrature(features, kernel, domain)
    return domain.volume * _mean_wave(*_waves(features, kernel, domain))


@Psi.register(ProductFeatures, Kernel, Box)
@check_shapes("features: [M, D, 1]", "return: [M, M]")
def _psi_product(features: ProductFeatures, kernel: Kernel, domain: Box) -> tf.Tensor:
    pairs = features.separate_pairs(kernel, domain.dim)
    return domain.volume * kron([Psi(*pair, domain) / domain.volume for pair in pairs])


@Phi.register(ProductFeatures, Kernel, Box)
@check_shapes("features: [M, D, 1]", "return: [M]")
def _phi_product(features: ProductFeatures, kernel: Kernel, domain: Box) -> tf.Tensor:
    pairs = features.separate_pairs(kernel, domain.dim)
    means = outer([Phi(*pair, domain) / domain.volume for pair in pairs])
    return domain.volume * tf.reshape(means, [-1])


@Psi.register(SumFeatures, Kernel, Box)
@check_shapes("features: [M, D, 1]", "return: [M, M]")
def _psi_sum(features: SumFeatures, kernel: Sum, domain: Box) -> tf.Tensor:
    """Return Ψ block by block. Unlike Kuu it is not block-diagonal."""
    pairs = features.pairs(kernel)
    blocks = {}
    for (i, left), (j, right) in itertools.combinations(enumerate(pairs), 2):
        if on_separate_axes([kernel.kernels[i], kernel.kernels[j]], domain.dim):
            block = outer([Phi(*left, domain), Phi(*right, domain)]) / domain.volume
        elif is_harmonic(*left, domain) and is_harmonic(*right, domain):
            block = domain.volume * _mean_products(_waves(*left, domain), _waves(*right, domain))
        else:
            return psi_by_quadrature(features, kernel, domain)
        blocks[i, j] = block
        blocks[j, i] = tf.transpose(block)
    for i, pair in enumerate(pairs):
        blocks[i, i] = Psi(*pair, domain)
    indices = range(len(pairs))
    rows = [tf.concat([blocks[i, j] for j in indices], axis=1) for i in indices]
    return tf.concat(rows, axis=0)


@Phi.register(SumFeatures, Kernel, Box)
@check_shapes("features: [M, D, 1]", "return: [M]")
def _phi_sum(features: SumFeatures, kernel: Kernel, domain: Box) -> tf.Tensor:
    return tf.concat([Phi(*pair, domain) for pair in features.pairs(kernel)], axis=0)
