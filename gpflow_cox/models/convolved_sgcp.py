"""Dependent sigmoidal Cox processes, driven by shared latent functions through convolutions."""

from typing import Literal

import tensorflow_probability as tfp
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel

from .._core.checks import ArrayLike, as_optional_count
from ..defaults.thinning_start import (
    MAX_THINNING_DIM,
    Alternative,
    kernel_for_convolution,
    pilots_of_types,
    refuse_many_events,
    sigmoid_likelihood,
    smooth_pilot,
    thinning_settings,
    thinning_start,
)
from ..domains import Domain
from ..domains.exposure import Exposure
from ..kernels import GaussianConvolution
from ..patterns.pattern import PointPattern, check_window
from ..patterns.per_type import PerType
from ..samplers.thinning.rates import ThinnedRates
from .base import require_float64
from .multitype import MultiTypeProcess
from .thinned import ThinnedProcess


class ConvolvedSGCP(ThinnedProcess, MultiTypeProcess):
    """
    Many types of event with rates λ*_p σ(f_p + β_p), where each f_p blurs and adds up the same
    latent functions.

    This is the model of Gunter, Lloyd, Osborne and Roberts (2014). It is sampled as `SGCP` is, and
    the arguments not listed here are those of `SGCP`. `predict_f` gives the latent functions.

    >>> events = {"calls": [1.0, 2.5, 3.0, 3.2], "visits": [2.8, 3.1, 7.0]}
    >>> model = gc.models.ConvolvedSGCP(events, gc.Box(0, 10))
    >>> model.types, model.num_latent_gps
    (('calls', 'visits'), 1)

    :param events: a dict or a list with the events [N_p, D] of each type, up to 2,000 in all.
    :param domain: the window, without periodic axes.
    :param num_latent_gps: the number of latent functions, Q. By default 1.
    :param kernel: a `GaussianConvolution`. By default one from the events.
    :param mean_function: the prior mean of the f_p, with a column for each type or one for all. The
        latent functions keep the mean zero.
    :param max_rate_prior: one for all types, or a dict or a list with one for each.
    :param offset: fixed values of β: one number, or one for each type.
    """

    def __init__(
        self,
        events: PerType,
        domain: Domain,
        *,
        num_latent_gps: int | None = None,
        kernel: GaussianConvolution | None = None,
        mean_function: MeanFunction | None = None,
        max_rate_prior: tfp.distributions.Gamma | PerType | None = None,
        offset: PerType | ArrayLike | None = None,
        num_levels: int = 1,
        thinning: Literal["redraw", "metropolis"] = "redraw",
        num_observations: int = 1,
        exposure: Exposure = None,
    ) -> None:
        require_float64()
        check_window("ConvolvedSGCP", domain, exposure, MAX_THINNING_DIM)
        if domain.bounds.periodic:
            raise ValueError(
                "`domain` has a periodic axis, round which a Gaussian convolution does not wrap. "
                "Make it a plain one, or use MCPM or LPPA."
            )
        pattern = PointPattern.from_typed_events(events, domain, exposure, num_observations)
        names = Alternative(type(self).__name__, "MCPM or LPPA")
        refuse_many_events(pattern, names)
        fixed_offsets = pattern.as_offsets(offset)
        num_latent_gps = as_optional_count(num_latent_gps, "num_latent_gps")

        pilots = pilots_of_types(pattern, max_rate_prior)
        whole = smooth_pilot(pattern, None)
        if kernel is None:
            kernel = kernel_for_convolution(pilots, whole, num_latent_gps or 1)
        _check_kernel(kernel, pattern, num_latent_gps)
        # The kernel numbers the types' functions first, and the latent ones after those.
        latent_outputs = range(pattern.num_types, pattern.num_types + kernel.num_latent_gps)
        settings = thinning_settings(pattern, pilots, whole, latent_outputs, num_levels, thinning)
        likelihood = sigmoid_likelihood(pilots, fixed_offsets, shape=(pattern.num_types,))
        state = thinning_start(pattern, kernel, likelihood, settings, whole, names)
        self._begin(state, mean_function)

    def _check_kernel(self, kernel: Kernel) -> None:
        _check_kernel(kernel, self.pattern, self.num_latent_gps)

    def _type_posterior(self, index: int) -> ThinnedRates:
        return self._rates_of(self.pattern.of_type(index), [index])


def _check_kernel(kernel: object, pattern: PointPattern, num_latent_gps: int | None) -> None:
    """Refuse a `kernel` that is no convolution, or whose sizes disagree with other arguments."""
    if not isinstance(kernel, GaussianConvolution):
        raise TypeError(
            f"`kernel` must be a gpflow_cox.kernels.GaussianConvolution, not "
            f"{type(kernel).__name__}."
        )
    kernel.require_own_covariance()
    num_outputs, num_latent, dim = kernel.widths.shape
    wanted_latent = num_latent_gps or num_latent
    if (num_outputs, num_latent, dim) != (pattern.num_types, wanted_latent, pattern.dim):
        raise ValueError(
            f"`kernel` has {num_outputs} outputs, {num_latent} latent functions and {dim} axes, "
            f"but `events`, `num_latent_gps` and `domain` ask for {pattern.num_types}, "
            f"{wanted_latent} and {pattern.dim}."
        )
