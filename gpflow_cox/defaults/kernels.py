"""The kernel that a model uses when it is given none."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Module, Parameter, set_trainable
from gpflow.kernels import (
    Kernel,
    Product,
    SquaredExponential,
    Stationary,
    Sum,
)

from ..domains import Box
from ..kernels import MaternMixture, PeriodicMatern12, PeriodicMatern32, PeriodicMatern52
from ..kernels.structure import MATERNS, active_axes, leaves
from ..parameters import ScaleTransform, replace_softplus, weak_prior
from .grid import Scales
from .pilot import DEFAULT_ORDER, LENGTHSCALE_LOG_SD, LENGTHSCALE_MODE, Pilot

_PERIODIC_MATERNS = (PeriodicMatern12, PeriodicMatern32, PeriodicMatern52)
_ROUGHNESS_PRIOR = (1.5, 3.0)


def _finish(parts: list[Kernel], domain: Box, variance: float, prior: Any) -> Kernel:
    """
    The product of the parts, with one free variance that has this `prior`, and weak ones elsewhere.

    Without the priors, few events or a flat rate drive the variance and the band to zero.
    """
    for part in parts:
        lengths = domain.extent[active_axes(part, domain.dim)].reshape(part.lengthscales.shape)
        location = np.log(LENGTHSCALE_MODE * lengths) + LENGTHSCALE_LOG_SD**2
        part.lengthscales.prior = tfp.distributions.LogNormal(location, LENGTHSCALE_LOG_SD)
    first, *rest = parts
    first.variance.assign(variance)
    first.variance.prior = prior
    for part in rest:
        set_trainable(part.variance, False)
    return Product(parts) if rest else first


def _periodic(axis: int, domain: Box, lengthscale: float, num_frequencies: int) -> Kernel:
    return _PERIODIC_MATERNS[DEFAULT_ORDER](
        domain.extent[axis], num_frequencies, lengthscales=lengthscale, active_dims=[axis]
    )


def kernel_for_features(domain: Box, pilot: Pilot, num_frequencies: Sequence[int]) -> Kernel:
    """A Matérn on each axis, or its periodic form."""
    parts = [
        _periodic(axis, domain, lengthscale, num_frequencies[axis])
        if axis in domain.periodic
        else MATERNS[DEFAULT_ORDER](lengthscales=lengthscale, active_dims=[axis])
        for axis, lengthscale in enumerate(pilot.lengthscales)
    ]
    return _finish(parts, domain, pilot.variance, pilot.variance_prior())


def kernel_for_grid(domain: Box, shape: Sequence[int], scales: Scales, unit: float) -> Kernel:
    """
    A Matérn mixture on each axis, or a periodic Matérn.

    :param unit: the variance that the prior favours.
    """
    parts = []
    for axis, (size, lengthscale) in enumerate(zip(shape, scales.lengthscales, strict=True)):
        if axis in domain.periodic:
            parts.append(_periodic(axis, domain, lengthscale, max(size // 2, 1)))
        else:
            parts.append(MaternMixture(lengthscales=lengthscale, active_dims=[axis]))
            parts[-1].roughness.prior = tfp.distributions.Beta(*map(np.float64, _ROUGHNESS_PRIOR))
    return _finish(parts, domain, scales.variance, weak_prior(unit))


def kernel_for_points(domain: Box, pilot: Pilot, shape: Sequence[float]) -> Kernel:
    """The ARD squared exponential, no rougher than a grid of `shape` points can follow."""
    lengthscales = np.maximum(pilot.lengthscales, domain.extent / shape)
    axes = [axis for axis in range(domain.dim) if axis not in domain.periodic]
    parts = [SquaredExponential(lengthscales=lengthscales[axes], active_dims=axes)] if axes else []
    for axis in domain.periodic:
        harmonics = max(math.floor((shape[axis] - 1) / 2), 1)
        parts.append(_periodic(axis, domain, lengthscales[axis], harmonics))
    return _finish(parts, domain, pilot.variance, pilot.variance_prior())


def _scale(parameter: Parameter, factor: Any) -> None:
    # The value may be outside the range of a transform that the user chose.
    with contextlib.suppress(tf.errors.InvalidArgumentError):
        if parameter.trainable:
            parameter.assign(parameter * factor)


def _assign_variance(kernel: Kernel, variance: float) -> None:
    if isinstance(kernel, Sum):
        for part in kernel.kernels:
            _assign_variance(part, variance / len(kernel.kernels))
        return
    parts = [leaf for leaf in leaves(kernel) if isinstance(leaf, Stationary)]
    for part in parts:
        _scale(part.variance, variance / math.prod(other.variance.numpy() for other in parts))


def assign_pilot_values(kernel: Kernel, domain: Box, pilot: Pilot | Scales) -> None:
    """Give the trainable lengthscales and variances of the stationary parts the pilot's values."""
    for leaf in leaves(kernel):
        if isinstance(leaf, Stationary):
            wanted = pilot.lengthscales[active_axes(leaf, domain.dim)]
            if leaf.lengthscales.shape.num_elements() == 1:
                wanted = np.exp(np.mean(np.log(wanted)))
            _scale(leaf.lengthscales, wanted / leaf.lengthscales.numpy())
    _assign_variance(kernel, pilot.variance)


def use_log_scale(kernel: Module, domain: Box, pilot: Pilot) -> None:
    """
    Replace GPflow's softplus, which has a scale of its own, by exp(step · x), in place.

    The step is about one standard error.
    Other transforms, and parameters with a prior on the unconstrained value, are the user's choice.
    """

    def choose(name: str, parameter: Parameter) -> ScaleTransform:
        step = pilot.degrees_of_freedom**-0.5
        if name == "period":
            # Its error adds up over all the cycles in the domain.
            cycles = max(domain.extent.max() / np.min(parameter), 1)
            step = 1 / (2 * math.pi * cycles * math.sqrt(pilot.num_events))
        return ScaleTransform(step, log=True)

    replace_softplus(kernel, choose)
