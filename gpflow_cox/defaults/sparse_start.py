"""The components and first values of a model on inducing variables."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from gpflow import Parameter, set_trainable
from gpflow.inducing_variables import InducingPoints, InducingVariables
from gpflow.kernels import Kernel

from .._core.checks import Array, as_choice, as_number, require_memory
from ..domains.measure import Measure
from ..inducing_variables.grid import InducingGrid
from ..integrals.rules import UnresolvedKernelError
from ..likelihoods.poisson_process import SquareLinkPoissonProcess
from ..parameters import ScaleTransform
from ..patterns.pattern import PointPattern
from ..posteriors.sparse import marginals
from ..posteriors.sparse.basis import Factor, factorise
from ..posteriors.sparse.covariance import FAMILIES
from ..posteriors.sparse.function import Backend, check_backend
from ..posteriors.sparse.gaussian import VariationalGaussian, Whitening
from ..posteriors.sparse.integration import (
    MAX_LATTICE_AXES,
    MidpointRule,
    QuadratureRule,
    sobol_rule,
)
from ..posteriors.sparse.lattice import node_shape
from ..posteriors.sparse.rates import whole_shape
from .inducing import (
    DENSE_GRID_SHAPES,
    SparseLimits,
    SparseOptions,
    choose_components,
    default_dense_block,
    has_features,
)
from .kernels import start_within_reach, use_log_scale
from .pilot import Pilot, SigmoidPilot, offset_prior

# The sigmoid's defaults, for one, two and more axes: the most Fourier features, and for a kernel
# that has none, the inducing points on each axis of a grid with Kronecker structure.
_MAX_SIGMOID_FEATURES = (257, 65**2, 21**3)
_KRONECKER_GRID_SHAPES = (96, 40, 16)
_NUM_SCATTERED_POINTS = 128


@dataclass(frozen=True, eq=False)
class SparseSettings:
    """
    What was decided about a latent function when its model was built.

    :ivar pilot: the first look at the events, from which a fit can start again.
    :ivar is_dense: whether the inducing variables are one factor, without Kronecker structure.
    :ivar adapts_padding: whether the features' padding follows the lengthscales.
    :ivar max_frequencies: on each axis, the most waves that may fit into the domain, [D].
    :ivar has_user_kernel: whether the kernel was given.
    """

    pilot: Pilot
    backend: Backend
    is_dense: bool
    adapts_padding: bool
    max_frequencies: Array
    has_user_kernel: bool


@dataclass(frozen=True, eq=False)
class SparseState:
    """The parameters and settings of one latent function on inducing variables."""

    kernel: Kernel
    inducing_variable: InducingVariables
    whitening: Whitening
    q: VariationalGaussian
    settings: SparseSettings


def square_link_start(
    pattern: PointPattern,
    options: SparseOptions,
    limits: SparseLimits,
    pilot: Pilot,
    whole: Pilot | None = None,
) -> tuple[SparseState, SquareLinkPoissonProcess]:
    """
    Return the latent function and the likelihood of a rate (f + β)².

    :param whole: the pilot of all the events, which sets the resolution if `pilot` saw a part.
    """
    measure = pattern.measure
    state = _choose_state(
        pattern,
        options,
        limits,
        pilot,
        whole or pilot,
        make_rule=lambda factors: _square_link_rule(factors, measure, pilot),
        information=4.0 * pattern.num_observations * measure.mass,
    )
    offset = Parameter(pilot.offset, transform=ScaleTransform(pilot.offset_error, log=False))
    return state, SquareLinkPoissonProcess(offset)


def _square_link_rule(factors: Sequence[Factor], measure: Measure, pilot: Pilot) -> QuadratureRule:
    """Return a model's rule. Lengthscales too short to integrate start from the pilot's instead."""
    box = measure.bounds
    try:
        rule = QuadratureRule(factors, measure, in_variables=True)
        if not (rule.members or factors[0].is_harmonic):
            factors[0].means(box)
    except UnresolvedKernelError:
        (factor,) = factors
        spacing = box.extent / factor.size ** (1 / len(factor.axes))
        start_within_reach(factor.kernel, box, pilot, spacing)
        rule = QuadratureRule(factors, measure, in_variables=True)
    return rule


def sigmoid_start(
    pattern: PointPattern, options: SparseOptions, pilot: SigmoidPilot, num_nodes: int | None
) -> SparseState:
    """Return the latent function of a rate λ* σ(f + β), integrated on about `num_nodes` nodes."""
    measure = pattern.measure

    def make_rule(factors: Sequence[Factor]) -> QuadratureRule:
        shape = whole_shape(node_shape(factors, measure.bounds, num_nodes))
        return MidpointRule(factors, measure, shape, in_variables=True)

    max_features = _MAX_SIGMOID_FEATURES[min(pattern.dim, len(_MAX_SIGMOID_FEATURES)) - 1]
    return _choose_state(
        pattern,
        _with_default_points(options, measure),
        SparseLimits(max_features, splits_grids=True),
        pilot,
        pilot,
        make_rule=make_rule,
        # An event brings (1 − σ)², which is a quarter at the middle of the curve.
        information=pilot.num_events / 4,
    )


def sigmoid_offset(offset: float | None, pilot: SigmoidPilot) -> Parameter:
    """Return β: fixed at a user's `offset`, or else trainable and started from the pilot."""
    if offset is not None:
        return Parameter(as_number(offset, "offset"), trainable=False)
    transform = ScaleTransform(pilot.offset_error, log=False)
    return Parameter(pilot.offset, transform=transform, prior=offset_prior())


def _choose_state(
    pattern: PointPattern,
    options: SparseOptions,
    limits: SparseLimits,
    pilot: Pilot,
    whole: Pilot,
    *,
    make_rule: Callable[[Sequence[Factor]], QuadratureRule],
    information: float,
) -> SparseState:
    """
    Return a latent function, with whatever is not given chosen from the pilots.

    :param information: times the rule's mean of b bᵀ, it is the weights' Fisher information.
    """
    covariance = as_choice(options.covariance, [None, *FAMILIES], "covariance")
    backend = as_choice(options.backend, ["auto", "nufft", "tensorflow"], "backend")
    box = pattern.measure.bounds
    kernel, inducing_variable = choose_components(options, limits, box, pilot, whole)
    if covariance is None:
        is_harmonic = Factor(inducing_variable, kernel, box).is_harmonic
        has_structure = is_harmonic or isinstance(inducing_variable, InducingGrid)
        covariance = "block" if has_structure else "full"

    factors = factorise(inducing_variable, kernel, box, dense=covariance == "full")
    _require_memory_to_fit(factors, covariance, backend, len(pattern.events))
    check_backend(backend, factors)
    shape = [factor.size for factor in factors]
    rule = make_rule(factors)
    coupled = rule.members if covariance == "block" else ()
    dense_block = default_dense_block(shape, coupled, pilot, limits.max_dense_block)
    whitening = Whitening(factors, rule, information, dense_block)
    use_log_scale(kernel, box, pilot)

    given = options.given_layout()
    settings = SparseSettings(
        pilot=pilot,
        backend=backend,
        is_dense=covariance == "full",
        adapts_padding=given in ([], ["num_frequencies"]),
        max_frequencies=np.full(box.dim, np.inf) if "num_frequencies" in given else pilot.finest,
        has_user_kernel=options.kernel is not None,
    )
    q = VariationalGaussian(shape, FAMILIES[covariance])
    return SparseState(kernel, inducing_variable, whitening, q, settings)


def _require_memory_to_fit(
    factors: Sequence[Factor], covariance: str, backend: Backend, num_events: int
) -> None:
    """Raise MemoryError if a fit with these inducing variables would not fit in memory."""
    shape = [factor.size for factor in factors]
    size = math.prod(shape)
    # L-BFGS and its copies hold about 40 numbers for each parameter. The rest is one gradient.
    needed = 40.0 * (size + FAMILIES[covariance].num_parameters(shape)) + 30.0 * size
    needed += 30.0 * sum(n**2 for n in shape) + 40.0 * num_events
    if backend != "tensorflow" and marginals.ByNufft.applies(factors):
        needed += 8.0 * marginals.ByNufft.grid_size(factors)
    require_memory(
        needed,
        f'A model with {size:,} inducing variables and the "{covariance}" covariance',
        "Lower `num_frequencies` or `grid_shape`. Fourier features with `covariance` "
        '"diagonal" need least.',
    )


def _with_default_points(options: SparseOptions, measure: Measure) -> SparseOptions:
    """Return options that ask for inducing points, if the kernel or the axes rule out features."""
    kernel = options.kernel
    dim = measure.domain.dim
    if options.given_layout() or not isinstance(kernel, Kernel | None):
        return options
    if dim > MAX_LATTICE_AXES:
        locations, _ = sobol_rule(measure, _NUM_SCATTERED_POINTS)
        points = InducingPoints(locations)
        set_trainable(points, False)
        return options._replace(inducing_variable=points)
    if kernel is None or has_features(kernel, dim):
        return options
    is_kronecker = InducingGrid.suits(kernel, dim) and options.covariance != "full"
    shapes = _KRONECKER_GRID_SHAPES if is_kronecker else DENSE_GRID_SHAPES
    return options._replace(grid_shape=shapes[dim - 1])
