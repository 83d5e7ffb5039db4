"""Ψ and Φ in closed form for Fourier and periodic features, and their products and sums."""

import itertools

import numpy as np
import tensorflow as tf
from check_shapes import check_shapes
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Kernel

from ..domains import Box
from ..inducing_variables import FourierFeatures, ProductFeatures, SumFeatures
from ..inducing_variables.harmonics import HarmonicFeatures
from ..kernels.structure import on_separate_axes, single_axis
from ..linalg.kronecker import kron, outer
from .dispatch import Phi, Psi
from .quadrature import phi_by_quadrature, psi_by_quadrature


def is_harmonic(features: InducingVariables, kernel: Kernel, domain: Box) -> bool:
    """Whether Kuf is sines and cosines all over the domain, without the tails of an interval."""
    if isinstance(features, FourierFeatures):
        axis = single_axis(kernel, domain.dim)
        return features.covers(domain.lower[axis], domain.upper[axis])
    return isinstance(features, HarmonicFeatures)


def _waves(features: HarmonicFeatures, kernel: Kernel, domain: Box) -> tuple[tf.Tensor, tf.Tensor]:
    """Each feature as cos(θ + ωs) for s from −1 to 1 across the domain: θ and ω, each [M]."""
    axis = single_axis(kernel, domain.dim)
    start, length = tf.unstack(features.start_and_length)
    half = domain.extent[axis] / 2
    omega = 2 * np.pi * features.cycles() / length
    theta = omega * (domain.lower[axis] - start + half) - np.pi / 2 * features.is_sine()
    return theta, omega * half


def _mean_wave(theta: tf.Tensor, omega: tf.Tensor) -> tf.Tensor:
    """The mean of cos(θ + ωs) over s in [−1, 1]."""
    zero = tf.equal(omega, 0.0)
    safe = tf.where(zero, tf.ones_like(omega), omega)
    return tf.cos(theta) * tf.where(zero, tf.ones_like(omega), tf.sin(safe) / safe)


def _mean_products(
    left: tuple[tf.Tensor, tf.Tensor], right: tuple[tf.Tensor, tf.Tensor]
) -> tf.Tensor:
    """The mean of the product of each of the `left` waves with each of the `right`."""
    theta, omega = (tf.expand_dims(part, 1) for part in left)
    return (
        _mean_wave(theta - right[0], omega - right[1])
        + _mean_wave(theta + right[0], omega + right[1])
    ) / 2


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
def _psi_sum(features: SumFeatures, kernel: Kernel, domain: Box) -> tf.Tensor:
    pairs = features._pairs(kernel)
    blocks = {}
    for (i, left), (j, right) in itertools.combinations(enumerate(pairs), 2):
        if on_separate_axes([left[1], right[1]], domain.dim):
            block = outer([Phi(*left, domain), Phi(*right, domain)]) / domain.volume
        elif is_harmonic(*left, domain) and is_harmonic(*right, domain):
            block = domain.volume * _mean_products(_waves(*left, domain), _waves(*right, domain))
        else:
            return psi_by_quadrature(features, kernel, domain)
        blocks[i, j], blocks[j, i] = block, tf.transpose(block)
    blocks.update({(i, i): Psi(*pair, domain) for i, pair in enumerate(pairs)})
    parts = range(len(pairs))
    return tf.concat([tf.concat([blocks[i, j] for j in parts], axis=1) for i in parts], axis=0)


@Phi.register(SumFeatures, Kernel, Box)
@check_shapes("features: [M, D, 1]", "return: [M]")
def _phi_sum(features: SumFeatures, kernel: Kernel, domain: Box) -> tf.Tensor:
    return tf.concat([Phi(*pair, domain) for pair in features._pairs(kernel)], axis=0)
