"""The components and first values of a sigmoidal Cox process that is sampled by thinning."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.special
import tensorflow_probability as tfp
from gpflow import Parameter
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel

from .._core.checks import Array, as_choice, as_count
from .._core.graphs import restoring
from ..domains import Box
from ..domains.cells import Cells
from ..domains.edges import cartesian, cell_centres
from ..kernels.convolution import GaussianConvolution
from ..likelihoods.sigmoid import SigmoidPoissonProcess
from ..parameters import add_priors, log_normal_prior, named_parameters
from ..patterns.pattern import PointPattern
from ..patterns.per_type import PerType, is_per_type, naming
from ..samplers.chains import whitened_variables
from ..samplers.thinning.envelope import locate
from ..samplers.thinning.mcmc import Thinning, ThinningSettings
from ..samplers.thinning.process import output_rows
from .kernels import assign_pilot_values, kernel_for_points, use_log_scale
from .pilot import SigmoidPilot, offset_prior

MAX_THINNING_DIM = 4
# The most observed events, and the most with the thinned ones at the start. The cost is cubic.
_MAX_EVENTS = 2000
_MAX_POINTS = 6000

# The inducing points decide the speed of the chains, and not their posterior. For 1 to 4 axes:
# the fewest and most gaps between them on an axis, and how many gaps a lengthscale gets.
_NUM_GAPS = ((32, 128), (8, 20), (4, 7), (2, 4))
_GAPS_PER_LENGTHSCALE = (5, 3, 2, 2)
# How far a convolution reaches past the ends, and the prior width of its blur, in lengthscales.
_CONVOLUTION_REACH = 2.5
_CONVOLUTION_WIDTH = 0.4


class Alternative(NamedTuple):
    """A model's name, and what its errors recommend for larger patterns."""

    model_name: str
    for_larger: str


@dataclass(frozen=True, eq=False)
class ThinnedState:
    """
    All that an `SGCP` or a `ConvolvedSGCP` holds, apart from the draws in `mcmc.chains`.

    :ivar pilot: the first look at all the events, from which the kernel starts.
    :ivar V: the whitened inducing variables.
    """

    pattern: PointPattern
    kernel: Kernel
    likelihood: SigmoidPoissonProcess
    V: Parameter
    thinning: Thinning
    pilot: SigmoidPilot
    mean_function: MeanFunction | None = None


def refuse_many_events(pattern: PointPattern, names: Alternative) -> None:
    """Refuse a pattern that is too large to be sampled."""
    if len(pattern.events) > _MAX_EVENTS:
        raise ValueError(
            f"There are {len(pattern.events):,} `events`, and {names.model_name} takes at most "
            f"{_MAX_EVENTS:,}, as its cost is cubic. Use {names.for_larger}."
        )


def smooth_pilot(pattern: PointPattern, prior: tfp.distributions.Gamma | None) -> SigmoidPilot:
    """Return a pilot with the lengthscales of a squared exponential that bends as its Matérn."""
    pilot = SigmoidPilot(pattern.events, pattern.measure, pattern.num_observations, prior)
    pilot.lengthscales = np.minimum(
        pilot.lengthscales / math.sqrt(3), pattern.measure.bounds.extent
    )
    return pilot


def pilots_of_types(
    pattern: PointPattern, prior: tfp.distributions.Gamma | PerType | None
) -> list[SigmoidPilot]:
    """Return a pilot for each type, under one `max_rate_prior` for all or one for each."""
    assert pattern.types is not None
    priors = prior if is_per_type(prior) else [prior] * pattern.num_types
    pilots = []
    for index, (name, entry) in enumerate(pattern.types.unpack(priors, "max_rate_prior")):
        events = pattern.of_type(index).events
        with naming("max_rate_prior", name):
            pilots.append(SigmoidPilot(events, pattern.measure, pattern.num_observations, entry))
    return pilots


def kernel_for_thinning(box: Box, pilot: SigmoidPilot) -> Kernel:
    """Return the default kernel of `SGCP`, whose priors `thinning_start` sets."""
    kernel = kernel_for_points(box, pilot, _num_gaps(box, pilot.lengthscales))
    for parameter in kernel.parameters:
        parameter.prior = None
    return kernel


def kernel_for_convolution(
    pilots: Sequence[SigmoidPilot], whole: SigmoidPilot, num_latent: int
) -> GaussianConvolution:
    """Return the default kernel of `ConvolvedSGCP`, from the pilot of each type and that of all."""
    # Different lengthscales tell the latent functions apart.
    factors = np.geomspace(num_latent**0.5, num_latent**-0.5, num_latent)
    lengthscales = np.outer(factors, whole.lengthscales)
    return GaussianConvolution(
        len(pilots),
        len(whole.lengthscales),
        num_latent,
        lengthscales=lengthscales,
        widths=_CONVOLUTION_WIDTH * lengthscales,
        gains=np.sqrt([[pilot.variance / num_latent] for pilot in pilots]),
    )


def thinning_settings(
    pattern: PointPattern,
    pilots: Sequence[SigmoidPilot],
    whole: SigmoidPilot,
    latent_outputs: Sequence[int],
    num_levels: int,
    thinning: str,
) -> ThinningSettings:
    """
    Return the layout of the chains, for a user's `num_levels` and `thinning`.

    :param pilots: the pilot of each type, beside the `whole` one of all the events.
    :param latent_outputs: the numbers of the kernel's functions that get inducing points.
    """
    num_levels = as_count(num_levels, "num_levels")
    as_choice(thinning, ["redraw", "metropolis"], "thinning")
    box = pattern.measure.bounds
    shape = _num_gaps(box, whole.lengthscales)
    cells = Cells(pattern.measure, shape)
    # Latent functions that are not a type's own are convolved, which reaches past the domain.
    lattice = _inducing_lattice(box, whole.lengthscales, is_padded=0 not in latent_outputs)
    sigmoids = scipy.special.expit([pilot.latent(cell_centres(box, shape)) for pilot in pilots])
    kept = locate(box, tuple(shape), output_rows(cells.centres, range(len(pilots))))
    return ThinningSettings(
        num_levels=num_levels,
        redraws=thinning == "redraw",
        cells=cells,
        lattice_shape=tuple(int(size) for size in shape),
        latent_outputs=tuple(latent_outputs),
        inducing_points=output_rows(lattice, latent_outputs),
        first_max_rate=np.array([pilot.max_rate for pilot in pilots]),
        first_sigmoids=sigmoids[kept].reshape(len(pilots), -1),
    )


def thinning_start(
    pattern: PointPattern,
    kernel: Kernel,
    likelihood: SigmoidPoissonProcess,
    settings: ThinningSettings,
    pilot: SigmoidPilot,
    names: Alternative,
) -> ThinnedState:
    """Return the state of a new model. The kernel gets its transforms and priors in place."""
    envelope = settings.first_envelope(pattern.num_observations)
    num_points = settings.first_max_rate @ envelope.volumes()
    if num_points > _MAX_POINTS:
        cure = "Raise `num_levels`, or use" if settings.num_levels < 4 else "Use"
        raise ValueError(
            f"The `events` are so many or so uneven that with the thinned ones there would be "
            f"about {num_points:,.0f}. {names.model_name} takes at most {_MAX_POINTS:,}, as "
            f"its cost is cubic. {cure} {names.for_larger}."
        )

    box = pattern.measure.bounds
    use_log_scale(kernel, box, pilot)
    with restoring(kernel.trainable_variables):
        assign_pilot_values(kernel, box, pilot)
        named = named_parameters(kernel).items()
        add_priors({f".kernel{name}": parameter for name, parameter in named}, log_normal_prior)
    V = whitened_variables(np.zeros(len(settings.inducing_points)))
    no_residuals = np.zeros((0, pattern.dim + 3))
    thinning = Thinning(settings, envelope.levels, no_residuals)
    return ThinnedState(pattern, kernel, likelihood, V, thinning, pilot)


def sigmoid_likelihood(
    pilots: Sequence[SigmoidPilot], offsets: Array | None, shape: tuple[int, ...]
) -> SigmoidPoissonProcess:
    """
    Return the likelihood, with λ* and β at the pilots' values and under their priors.

    :param offsets: fixed values of β, or None to have it sampled.
    :param shape: the shape of λ* and β: [P], or empty for a model without types.
    """

    def of_pilots(values: Sequence[float]) -> Array:
        return np.reshape(np.array(values, float), shape)

    concentration = of_pilots([pilot.prior[0] for pilot in pilots])
    rate = of_pilots([pilot.prior[1] for pilot in pilots])
    max_rate = Parameter(
        of_pilots([pilot.max_rate for pilot in pilots]),
        transform=tfp.bijectors.Exp(),
        prior=tfp.distributions.Gamma(concentration[()], rate[()]),
    )
    if offsets is None:
        offset = Parameter(of_pilots([pilot.offset for pilot in pilots]), prior=offset_prior(shape))
    else:
        offset = Parameter(offsets, trainable=False)
    return SigmoidPoissonProcess(max_rate, offset)


def _num_gaps(box: Box, lengthscales: Array) -> list[int]:
    """Return the number of gaps between the inducing points, from end to end of each axis."""
    wanted = np.ceil(_GAPS_PER_LENGTHSCALE[box.dim - 1] * box.extent / lengthscales)
    return np.clip(wanted, *_NUM_GAPS[box.dim - 1]).astype(int).tolist()


def _inducing_lattice(box: Box, lengthscales: Array, *, is_padded: bool) -> Array:
    """
    Return a lattice of points [J, D] from end to end of a box.

    :param is_padded: on one or two axes, go on past the ends in growing steps, as far as a
        convolution reaches.
    """
    lines = []
    for axis, num_gaps in enumerate(_num_gaps(box, lengthscales)):
        line = np.linspace(box.lower[axis], box.upper[axis], num_gaps + 1)
        if is_padded and box.dim < 3:
            growth = 1.25 if box.dim == 1 else 2
            distances = np.cumsum((line[1] - line[0]) * growth ** np.arange(1.0, 20))
            num_within_reach = np.sum(distances < _CONVOLUTION_REACH * lengthscales[axis])
            distances = distances[: num_within_reach + 1]
            line = np.r_[line[0] - distances[::-1], line, line[-1] + distances]
        lines.append(line[:-1] if axis in box.periodic else line)
    return cartesian(lines)
