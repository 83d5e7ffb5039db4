"""
Ψ and Φ of inducing points under GPflow's `Periodic` of a squared exponential.

On each axis that kernel is exp(κ (cos θ − 1)), with the phase θ = 2π (x − z) / period and
κ = 1 / 4ℓ². The product of two, whose phases are δ apart, has the same form around their middle,
with 2κ cos(δ / 2) in the place of κ. Its integral is 2π I₀(κ) exp(−κ) for each whole period, and an
incomplete Bessel function for the rest. So neither cost nor error depends on the number of periods.
"""

import math
from typing import NamedTuple

import numpy as np
import tensorflow as tf
from gpflow.inducing_variables import InducingPoints
from gpflow.kernels import Kernel, Periodic, SquaredExponential

from ..domains import Box
from ..kernels.structure import active_axes
from ..kernels.subclasses import is_stock

# The peak is cut off where it has fallen to exp(−this), which is below rounding.
_MAX_EXPONENT = 36.0
# A Gauss–Legendre rule of so many nodes integrates what is left to 1e-13, at any κ.
_NUM_NODES = 24


class _Axis(NamedTuple):
    """The points' phases [M] from the start of an axis, the phase across it, and κ."""

    phases: tf.Tensor
    length: tf.Tensor
    concentration: tf.Tensor


def applies(kernel: Kernel) -> bool:
    """Return whether the kernel has these closed forms."""
    return is_stock(kernel, Periodic) and is_stock(kernel.base_kernel, SquaredExponential)


def psi(points: InducingPoints, kernel: Periodic, domain: Box) -> tf.Tensor:
    """Return Ψ [M, M]."""
    result = domain.volume * tf.square(kernel.base_kernel.variance)
    for phases, length, concentration in _axes(points, kernel, domain):
        _, gaps = _turns_and_rest(phases[:, None] - phases)
        height = tf.exp(-4 * concentration * tf.square(tf.sin(gaps / 4)))
        joint_concentration = 2 * concentration * tf.cos(gaps / 2)
        result *= height * _mean_peak(phases + gaps / 2, length, joint_concentration)
    return result


def phi(points: InducingPoints, kernel: Periodic, domain: Box) -> tf.Tensor:
    """Return Φ [M]."""
    means = [_mean_peak(*axis) for axis in _axes(points, kernel, domain)]
    return domain.volume * kernel.base_kernel.variance * math.prod(means)


def _axes(points: InducingPoints, kernel: Periodic, domain: Box) -> list[_Axis]:
    axes = active_axes(kernel, domain.dim)
    frequencies = tf.broadcast_to(2 * math.pi / kernel.period, [len(axes)])
    concentrations = tf.broadcast_to(0.25 / tf.square(kernel.base_kernel.lengthscales), [len(axes)])
    return [
        _Axis(
            frequencies[index] * (points.Z[:, axis] - domain.lower[axis]),
            frequencies[index] * domain.extent[axis],
            concentrations[index],
        )
        for index, axis in enumerate(axes)
    ]


def _turns_and_rest(angles: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
    """Return the nearest whole number of turns, and what is left, from −π to π."""
    turns = tf.stop_gradient(tf.round(angles / (2 * math.pi)))
    return turns, angles - 2 * math.pi * turns


def _mean_peak(centre: tf.Tensor, length: tf.Tensor, concentration: tf.Tensor) -> tf.Tensor:
    """Return the mean of exp(κ (cos(θ − centre) − 1)) over θ in [0, length]."""
    turns, rest = _turns_and_rest(tf.stack([-centre, length - centre]))
    share = _MAX_EXPONENT / tf.maximum(2 * concentration, _MAX_EXPONENT)
    width = tf.stop_gradient(2 * tf.asin(tf.sqrt(share)))
    reach = tf.where(tf.abs(rest) > width * (1 + 1e-6), tf.sign(rest) * width, rest)
    nodes, weights = np.polynomial.legendre.leggauss(_NUM_NODES)
    sines = tf.sin(reach[..., None] * ((1 + nodes) / 4))
    values = tf.exp(-2 * concentration[..., None] * tf.square(sines))
    parts = reach * tf.reduce_sum(values * (weights / 2), axis=-1)
    whole = 2 * math.pi * tf.math.bessel_i0e(concentration) * (turns[1] - turns[0])
    return (whole + parts[1] - parts[0]) / length
