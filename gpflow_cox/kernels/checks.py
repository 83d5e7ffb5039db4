"""Checks on the kernels that users pass to the models."""

import math
from typing import Any, TypeGuard

import numpy as np
from gpflow.kernels import (
    ArcCosine,
    Kernel,
    Linear,
    MultioutputKernel,
    Periodic,
    SeparateIndependent,
    Stationary,
)
from gpflow.utilities import deepcopy

from .._core.checks import as_optional_count
from ..domains import Box
from .periodic import PeriodicMatern
from .spectral_mixture import SpectralMixture
from .structure import active_axes, leaves
from .subclasses import require_stock


def _is_single_output(kernel: object) -> TypeGuard[Kernel]:
    return isinstance(kernel, Kernel) and not isinstance(kernel, MultioutputKernel)


def check_kernel(kernel: object, domain: Box) -> None:
    """Refuse a user's `kernel` for one function unless it suits the domain."""
    if not _is_single_output(kernel):
        raise TypeError(f"`kernel` must be a single-output GPflow kernel; got {kernel!r}.")
    check_periodic_axes(kernel, domain)


def check_grid_kernel(kernel: object, domain: Box) -> None:
    """Refuse a user's `kernel` for a function on a grid unless it suits the domain."""
    if not _is_single_output(kernel):
        raise TypeError(
            f"`kernel` must be one single-output GPflow kernel, not {type(kernel).__name__}. "
            "Multiply one for each axis: Matern32(active_dims=[0]) * Matern32(active_dims=[1])."
        )
    check_periodic_axes(kernel, domain)


def check_periodic_axes(kernel: Kernel, domain: Box) -> None:
    """Refuse a kernel under which the two ends of a periodic axis would differ."""
    for leaf in leaves(kernel):
        axes = active_axes(leaf, domain.dim)
        for axis in set(axes) & set(domain.periodic):
            length = domain.extent[axis]
            if isinstance(leaf, PeriodicMatern | Periodic):
                period = np.broadcast_to(np.asarray(leaf.period), len(axes))[axes.index(axis)]
                cycles = length / period
                is_fixed = not getattr(leaf.period, "trainable", False)
                wraps = math.isclose(cycles, round(cycles), rel_tol=1e-7) and is_fixed
            else:
                # Of a kernel that we do not know, we have to trust that it wraps.
                wraps = not isinstance(leaf, Stationary | Linear | ArcCosine | SpectralMixture)
            if not wraps:
                raise ValueError(
                    f"Axis {axis} of the domain is periodic, but the `kernel` "
                    f"{type(leaf).__name__} does not repeat along it with a fixed period of "
                    f"{length}. For that axis use gpflow_cox.kernels.PeriodicMatern32("
                    f"period={length}, active_dims=[{axis}])."
                )


def count_latent(given: object, kernel: object, name: str) -> int | None:
    """
    Return how many latent functions the user asks for, or None if nothing says.

    :param given: the value of the argument `name`, a number or None.
    :param kernel: the user's `kernel`. If it lists several, their number must agree with `given`.
    """
    count = as_optional_count(given, name)
    if isinstance(kernel, SeparateIndependent):
        kernel = list(kernel.kernels)
    if not isinstance(kernel, list | tuple):
        return count
    if not kernel or count not in (None, len(kernel)):
        raise ValueError(
            f"`kernel` lists {len(kernel)} kernels, but `{name}` asks for {count or 'at least 1'}. "
            "Give one for each latent function, or a single kernel to be copied for each."
        )
    return len(kernel)


def kernel_for_each(kernel: object, count: int, name: str = "kernel") -> list[Any]:
    """Return a user's list of kernels, or one kernel and copies of it, or `count` times None."""
    if isinstance(kernel, SeparateIndependent):
        require_stock(kernel, "`kernels`", "Pass a list of single-output kernels.")
        kernel = list(kernel.kernels)
    kernels = list(kernel) if isinstance(kernel, list | tuple) else [kernel]
    for entry in kernels:
        if entry is not None and not _is_single_output(entry):
            raise TypeError(
                f"`{name}` must be a single-output GPflow kernel, or a list of one for each latent "
                f"function, not {type(entry).__name__}. To share one, repeat it in the list."
            )
    return kernels + [deepcopy(kernel) if kernel else kernel for _ in range(count - len(kernels))]
