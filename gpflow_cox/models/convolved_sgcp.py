"""Dependent sigmoidal Cox processes, driven by shared latent functions through convolutions."""

from collections.abc import Hashable, Sequence
from typing import Any, Literal

import numpy as np
import tensorflow_probability as tfp

from .._core.checks import Array, as_count
from ..defaults.pilot import SigmoidPilot
from ..domains import Domain
from ..kernels import GaussianConvolution
from ..patterns.per_type import Types, is_per_type, naming
from ..samplers.thinning.rates import Sample, ThinnedRates
from ._sparse_field import field_measure
from ._thinned import MOST_AXES, ThinnedProcess, smooth_pilot
from .base import require_float64
from .multitype import MultiTypeProcess

_WIDTH = 0.4  # Of a blur a priori, in lengthscales.


class ConvolvedSGCP(ThinnedProcess, MultiTypeProcess):
    """
    Many types of event with rates λ*_p σ(f_p + β_p), where each f_p blurs and adds up the same
    latent functions.

    This is the model of Gunter, Lloyd, Osborne and Roberts (2014). It is sampled as `SGCP` is, and
    the arguments not listed here are those of `SGCP`. `predict_f` gives the latent functions.

    :param events: a dict or a list with the events [N_p, D] of each type, up to 2,000 in all.
    :param domain: without periodic axes.
    :param num_latent_gps: Q. By default 1.
    :param kernel: a `GaussianConvolution`. By default one from the events.
    :param max_rate_prior: one for all types, or a dict or a list with one for each.
    :param offset: fixed values of β: one number, or one for each type.
    """

    _LARGER = "MCPM or LPPA"

    def __init__(
        self,
        events: Any,
        domain: Domain,
        *,
        num_latent_gps: int | None = None,
        kernel: GaussianConvolution | None = None,
        max_rate_prior: tfp.distributions.Gamma | Any = None,
        offset: Any = None,
        num_levels: int = 1,
        thinning: Literal["redraw", "metropolis"] = "redraw",
        num_observations: int = 1,
        exposure: Any = None,
    ) -> None:
        require_float64()
        measure = field_measure(domain, exposure, "ConvolvedSGCP", MOST_AXES)
        if measure.bounds.periodic:
            raise ValueError(
                "`domain` has a periodic axis, round which a Gaussian convolution does not wrap. "
                "Make it a plain one, or use MCPM or LPPA."
            )
        types, repeats = Types.of(events, "events"), as_count(num_observations, "num_observations")
        patterns = [measure.as_events(own, name) for name, own in types.unpack(events, "events")]
        self._hold(types, patterns, [measure] * len(patterns), repeats)
        self._refuse_many_events()
        priors = max_rate_prior if is_per_type(max_rate_prior) else [max_rate_prior] * len(patterns)
        pilots = []
        for own, (name, prior) in zip(
            patterns, types.unpack(priors, "max_rate_prior"), strict=True
        ):
            with naming("max_rate_prior", name):
                pilots.append(SigmoidPilot(own, measure, repeats, prior))
        whole = smooth_pilot(self.events, measure, repeats, None)
        count = None if num_latent_gps is None else as_count(num_latent_gps, "num_latent_gps")
        kernel = _default_kernel(pilots, whole, count or 1) if kernel is None else kernel
        _check_kernel(kernel, len(patterns), count, domain.dim)
        latent = range(len(patterns), len(patterns) + kernel.num_latent_gps)
        rows, fixed = np.c_[self.events, self.event_types], self._as_offsets(offset)
        self._prepare(kernel, rows, pilots, whole, latent, fixed, num_levels, thinning)

    def _shape_of_rates(self) -> tuple[int, ...]:
        return (self._num_types,)

    def of_type(self, name: Hashable) -> "SampledType":
        return SampledType(self, self._types.position(name, "name"))


class SampledType(ThinnedRates):
    """One type of a `ConvolvedSGCP`. It answers the calls of a model of one type."""

    def __init__(self, model: ConvolvedSGCP, index: int) -> None:
        self._model, self._index, self._measure = model, index, model._measure
        self.events = model.events[model.event_types == index]
        self.num_observations = model.num_observations

    def _parts(self) -> tuple[Sample, Sequence[int]]:
        return self._model._parts()[0], [self._index]

    def _resolution(self) -> Array:
        return self._model._resolution()


def _default_kernel(
    pilots: Sequence[SigmoidPilot], whole: SigmoidPilot, count: int
) -> GaussianConvolution:
    # Different lengthscales tell the latent functions apart.
    lengthscales = np.outer(np.geomspace(count**0.5, count**-0.5, count), whole.lengthscales)
    gains = np.sqrt([[pilot.variance / count] for pilot in pilots])
    values = {"lengthscales": lengthscales, "widths": _WIDTH * lengthscales, "gains": gains}
    return GaussianConvolution(len(pilots), len(whole.lengthscales), count, **values)


def _check_kernel(kernel: Any, num_types: int, count: int | None, dim: int) -> None:
    if not isinstance(kernel, GaussianConvolution):
        raise TypeError(
            f"`kernel` must be a gpflow_cox.kernels.GaussianConvolution, not "
            f"{type(kernel).__name__}."
        )
    outputs, latent, axes = kernel.widths.shape
    if (outputs, latent, axes) != (num_types, count or latent, dim):
        raise ValueError(
            f"`kernel` has {outputs} outputs, {latent} latent functions and {axes} axes, but "
            f"`events`, `num_latent_gps` and `domain` ask for {num_types}, {count or latent} and "
            f"{dim}."
        )
