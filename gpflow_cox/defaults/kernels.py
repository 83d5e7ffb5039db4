"""The kernels that models use when they are given none, and first values for a user's kernel."""

import contextlib
import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Module, Parameter, set_trainable
from gpflow.config import default_positive_minimum
from gpflow.kernels import IsotropicStationary, Kernel, Product, SquaredExponential, Stationary, Sum

from .._core.checks import Array
from ..domains import Box
from ..kernels import MaternMixture, PeriodicMatern12, PeriodicMatern32, PeriodicMatern52
from ..kernels.structure import MATERNS, active_axes, leaves
from ..kernels.subclasses import is_stock
from ..parameters import ScaleTransform, replace_softplus, weak_prior
from .grid import Scales
from .pilot import DEFAULT_ORDER, LENGTHSCALE_LOG_SD, LENGTHSCALE_MODE, Pilot

_PERIODIC_MATERNS = (PeriodicMatern12, PeriodicMatern32, PeriodicMatern52)
# The two concentrations of a Beta distribution.
_ROUGHNESS_PRIOR = (1.5, 3.0)


def kernel_for_features(box: Box, pilot: Pilot, num_frequencies: Sequence[int]) -> Kernel:
    """Return the kernel for Fourier features: a Matérn on each axis, or its periodic form."""
    factors = [
        _periodic(axis, box, lengthscale, num_frequencies[axis])
        if axis in box.periodic
        else MATERNS[DEFAULT_ORDER](lengthscales=lengthscale, active_dims=[axis])
        for axis, lengthscale in enumerate(_above_minimum(pilot.lengthscales))
    ]
    return _product(factors, box, pilot.variance, pilot.variance_prior())


def kernel_for_grid(box: Box, shape: Sequence[int], scales: Scales, unit: float) -> Kernel:
    """
    Return the kernel for a grid of cells: a Matérn mixture on each axis, or a periodic Matérn.

    :param unit: the variance that the prior favours.
    """
    factors = []
    for axis, lengthscale in enumerate(_above_minimum(scales.lengthscales)):
        if axis in box.periodic:
            factor = _periodic(axis, box, lengthscale, max(shape[axis] // 2, 1))
        else:
            factor = MaternMixture(lengthscales=lengthscale, active_dims=[axis])
            factor.roughness.prior = tfp.distributions.Beta(*map(np.float64, _ROUGHNESS_PRIOR))
        factors.append(factor)
    return _product(factors, box, scales.variance, weak_prior(unit))


def kernel_for_points(box: Box, pilot: Pilot, shape: Sequence[float]) -> Kernel:
    """Return the ARD squared exponential, no rougher than a grid of `shape` points can follow."""
    lengthscales = np.maximum(_above_minimum(pilot.lengthscales), box.extent / shape)
    axes = [axis for axis in range(box.dim) if axis not in box.periodic]
    factors = (
        [SquaredExponential(lengthscales=lengthscales[axes], active_dims=axes)] if axes else []
    )
    for axis in box.periodic:
        num_frequencies = max(math.floor((shape[axis] - 1) / 2), 1)
        factors.append(_periodic(axis, box, lengthscales[axis], num_frequencies))
    return _product(factors, box, pilot.variance, pilot.variance_prior())


def _above_minimum(values: float | Array) -> Array:
    """Return first values that are well above any positive minimum in GPflow's configuration."""
    return np.maximum(values, 2 * default_positive_minimum())


def _periodic(axis: int, box: Box, lengthscale: float, num_frequencies: int) -> Kernel:
    """Return the default Matérn's periodic form on one axis."""
    return _PERIODIC_MATERNS[DEFAULT_ORDER](
        box.extent[axis], num_frequencies, lengthscales=lengthscale, active_dims=[axis]
    )


def _product(
    factors: list[Kernel], box: Box, variance: float, prior: tfp.distributions.Distribution
) -> Kernel:
    """
    Return a product with one free variance under this `prior`, and weak priors on the lengthscales.

    Without the priors, few events or a flat rate drive the variance and the band to zero.
    """
    for factor in factors:
        lengths = box.extent[active_axes(factor, box.dim)].reshape(factor.lengthscales.shape)
        # A log-normal's mode is exp(location − scale²).
        location = np.log(LENGTHSCALE_MODE * lengths) + LENGTHSCALE_LOG_SD**2
        factor.lengthscales.prior = tfp.distributions.LogNormal(location, LENGTHSCALE_LOG_SD)
    first, *others = factors
    first.variance.assign(_above_minimum(variance))
    first.variance.prior = prior
    for factor in others:
        set_trainable(factor.variance, False)
    return Product(factors) if others else first


def assign_pilot_values(kernel: Kernel, box: Box, pilot: Pilot | Scales) -> None:
    """
    Give the trainable lengthscales and variances of the stationary parts their first estimates.

    :param pilot: has a `variance` and `lengthscales`, from the events or from a grid's counts.
    """
    for leaf in leaves(kernel):
        if isinstance(leaf, Stationary):
            wanted = pilot.lengthscales[active_axes(leaf, box.dim)]
            if leaf.lengthscales.shape != wanted.shape:
                wanted = np.exp(np.mean(np.log(wanted)))
            _rescale(leaf.lengthscales, wanted / leaf.lengthscales.numpy())
    _assign_variance(kernel, pilot.variance)


def start_within_reach(kernel: Kernel, box: Box, pilot: Pilot, spacing: Array) -> None:
    """
    Start a kernel from the pilot if a trainable lengthscale is below the points' `spacing` [D].

    No fit sets out from far below it, where GPflow's default of 1 is on a map in metres.
    """

    def shortfalls() -> list[tuple[Parameter, Array]]:
        found = []
        for leaf in leaves(kernel):
            if isinstance(leaf, IsotropicStationary) and leaf.lengthscales.trainable:
                least = spacing[active_axes(leaf, box.dim)]
                if leaf.lengthscales.shape != least.shape:
                    least = least.max()
                found.append((leaf.lengthscales, least / leaf.lengthscales.numpy()))
        return found

    if any(np.any(ratio > 1) for _, ratio in shortfalls()):
        assign_pilot_values(kernel, box, pilot)
        for lengthscales, ratio in shortfalls():
            _rescale(lengthscales, np.maximum(ratio, 1))


def _assign_variance(kernel: Kernel, variance: float) -> None:
    """Share a variance equally among the terms of a sum. In a product, one free factor takes it."""
    if is_stock(kernel, Sum):
        for term in kernel.kernels:
            _assign_variance(term, variance / len(kernel.kernels))
        return
    variances = [leaf.variance for leaf in leaves(kernel) if isinstance(leaf, Stationary)]
    for parameter in variances:
        _rescale(parameter, variance / math.prod(other.numpy() for other in variances))


def _rescale(parameter: Parameter, factor: float | Array) -> None:
    """Multiply a trainable parameter, unless that leaves the range of a user's transform."""
    if parameter.trainable:
        with contextlib.suppress(tf.errors.InvalidArgumentError):
            parameter.assign(parameter * factor)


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
