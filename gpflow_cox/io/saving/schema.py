"""
The records of the models. Each maps its fields to the dataclass of the model's `get_state`.

A model's record has a `pattern`, its `parameters`, its `settings` with every default resolved, the
`state` that fitting changes besides the parameters, and `draws`. The records that those hold are in
the other schemas of this folder. docs/saved-records.md lists them all, and is made from them.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.functions import Constant
from gpflow.kernels import Kernel, MultioutputKernel
from gpflow.likelihoods import Likelihood

from ... import models
from ...defaults.thinning_start import ThinnedState
from ...defaults.topic_start import TopicState
from ...kernels.structure import active_axes
from ...models.base import ModelState
from ...models.grid import GridState
from ...models.lgcp import MapState
from ...models.lppa import LPPAState
from ...models.mcpm import MCPMState
from ...models.stvb import STVBState
from ...models.vbpp import VBPPState
from ...models.vbppmc import VBPPMCState
from ...posteriors.laplace.cosines import Cosines
from ...posteriors.mixing.priors import WeightPrior
from ...posteriors.sparse.basis import factorise
from .component_schema import SIGMOID, SQUARE_LINK
from .data_schema import GRID, PATTERN
from .fields import (
    ANY,
    COUNT,
    FLAG,
    NONE,
    NUMBER,
    SCALAR,
    SIZE,
    TEXT,
    Field,
    Instance,
    ListOf,
    Plain,
    Size,
    array,
    choice,
    parameter,
    require,
    tensor,
    variable,
)
from .gpflow_schema import INDUCING_VARIABLE, KERNEL, MEAN_FUNCTION
from .posterior_schema import (
    COSINES,
    GAUSSIAN,
    HEAP_COUNTS,
    LAST_MODE,
    LATENT_EVENTS,
    LINEAR_TERMS,
    MIDPOINT_RULE,
    MIXED_COUNTS,
    MIXING_PARAMETERS,
    PILOT,
    PIXEL_TERMS,
    SCALES,
    SHARES,
    SIGMOID_PILOT,
    THINNING,
    WHITENING,
)
from .records import ByArguments, ByState, Fields, RecordType


def _are_draws(value: Any) -> bool:
    return isinstance(value, dict) and all(
        isinstance(draws, np.ndarray) and draws.dtype == np.float64 for draws in value.values()
    )


_PATTERN = Field("pattern", PATTERN.sharing("D", "P"), "the data")
_DRAWS = Field(
    "draws",
    Plain("dict of array[chains, samples, ...]", _are_draws) | array("_, _, _"),
    "each parameter's unconstrained draws by its name in GPflow, or from format 1 all in one",
)
_AVOID_NODAL_LINES = Field("settings.avoid_nodal_lines", ANY, "true if f + β < 0 is penalised")
_MEAN_FUNCTION = Field(
    "parameters.mean_function", MEAN_FUNCTION | NONE, "the mean of f, unless it is 0", default=None
)


def _within(attribute: str, fields: Sequence[Field]) -> list[Field]:
    """Return fields whose paths start at an attribute of the state."""
    return [field._replace(at=f"{attribute}.{field.path}") for field in fields]


# A user's model that derives from no other.

COX_PROCESS = ByState(
    "CoxProcess",
    models.CoxProcess,
    "The base of a user's new model.",
    [
        _PATTERN,
        Field("parameters.kernel", KERNEL, "GPflow's"),
        Field("parameters.likelihood", Instance(Likelihood) | NONE, "GPflow's"),
        Field("parameters.mean_function", MEAN_FUNCTION, "GPflow's"),
        Field("settings.num_latent_gps", SIZE, "GPflow's"),
        _DRAWS,
    ],
    ModelState,
)

# The models on inducing variables.


def _sparse_function(pilot: RecordType) -> list[Field]:
    """Return the fields of one latent function on inducing variables."""
    parts = [
        Field("parameters.kernel", KERNEL, "the covariance of f"),
        Field("parameters.inducing_variable", INDUCING_VARIABLE, "the features or points"),
        Field("parameters.q", GAUSSIAN.sharing("M"), "the posterior of their weights"),
        Field("state.whitening", WHITENING.sharing("D", "F", "M"), "the basis of the weights"),
    ]
    settings = [
        Field("settings.backend", choice("auto", "nufft", "tensorflow"), "how f is evaluated"),
        Field("settings.is_dense", FLAG, "whether the inducing variables are one factor"),
        Field("settings.adapts_padding", FLAG, "whether the padding follows the lengthscales"),
        Field("settings.max_frequencies", array("D"), "the most waves that may fit the domain"),
        Field("settings.has_user_kernel", FLAG, "whether the kernel was given"),
        Field("settings.pilot", pilot.sharing("D"), "the first look at the events"),
    ]
    return _within("function", parts + _within("settings", settings))


def _check_sparse(fields: Fields) -> dict[str, Size]:
    """Return the shape of the weights that the kernel and the inducing variables have."""
    kernel = fields["parameters.kernel"]
    box = fields["state.whitening"].rule.measure.bounds
    inducing_variable = fields["parameters.inducing_variable"]
    factors = factorise(inducing_variable, kernel, box, dense=fields["settings.is_dense"])
    return {"M": tuple(factor.size for factor in factors), "F": len(factors)}


def _check_stvb(fields: Fields) -> dict[str, Size]:
    rule = fields["state.whitening"].rule
    require(isinstance(rule, MIDPOINT_RULE.cls), "the rule is the midpoint rule")
    return _check_sparse(fields) | {"W": tuple(rule.masses.shape)}


_SQUARE_LINK_FUNCTION = (
    *_sparse_function(PILOT),
    Field("parameters.likelihood", SQUARE_LINK.sharing(), "the link, with its offset"),
)
_VBPP = (_PATTERN, *_SQUARE_LINK_FUNCTION, _MEAN_FUNCTION, _AVOID_NODAL_LINES)

VBPP = ByState("VBPP", models.VBPP, "A model.", [*_VBPP, _DRAWS], VBPPState, rules=_check_sparse)
VBPPMC = ByState(
    "VBPPMC",
    models.VBPPMC,
    "A model. Its `q` is the variational fit from which the chains start.",
    [
        *_within("start", _VBPP),
        Field("parameters.V", parameter("*M"), "the whitened inducing variables"),
        _DRAWS,
    ],
    VBPPMCState,
    rules=_check_sparse,
)
STVB = ByState(
    "STVB",
    models.STVB,
    "A model.",
    [
        _PATTERN,
        *_sparse_function(SIGMOID_PILOT),
        Field("parameters.offset", SCALAR, "β"),
        _MEAN_FUNCTION,
        Field(
            "parameters.latent_events",
            LATENT_EVENTS.sharing("D", "F", "M", "W") | NONE,
            "their density, unless the bound is collapsed",
        ),
        Field("settings.max_rate_prior", ListOf(NUMBER, "2"), "its shape and its rate"),
        Field("settings.num_nodes", COUNT | NONE, "for the integral, if it was given"),
        _DRAWS,
    ],
    STVBState,
    rules=_check_stvb,
)
TOPIC = ByArguments(
    "Topic", TopicState, "One topic of `LPPA`.", _SQUARE_LINK_FUNCTION, rules=_check_sparse
)
LPPA = ByState(
    "LPPA",
    models.LPPA,
    "A model of Q topics.",
    [
        _PATTERN,
        Field("parameters.topics", ListOf(TOPIC.sharing("D"), "Q"), "the topics"),
        Field("parameters.shares", SHARES.sharing("P", "Q"), "the types' shares of each"),
        _MEAN_FUNCTION,
        _AVOID_NODAL_LINES,
        _DRAWS,
    ],
    LPPAState,
)

# The models on a grid of n cells.


def _count_cells(directions: Sequence[Any]) -> int:
    """Return the number of cells that the directions of all the Kronecker factors span."""
    sizes = []
    for factor in directions:
        if isinstance(factor, Cosines):
            sizes += [len(weights) for weights in factor.weights]
        else:
            require(factor.shape[1] <= factor.shape[0], "a factor has more cells than vectors")
            sizes.append(factor.shape[0])
    return math.prod(sizes)


def _check_grid_model(fields: Fields) -> dict[str, Size]:
    active_axes(fields["parameters.kernel"], fields["pattern"].dim)
    point = fields["settings.grid"].centres([])
    mean = fields["parameters.mean_function"]
    value = mean.c if type(mean) is Constant else mean(tf.constant(point))
    require(math.prod(np.shape(value)) == 1, "the mean function gives one value for a point")
    return {"n": _count_cells(fields["state.directions"])}


_OBSERVATIONS = (
    Field("parameters.likelihood", Instance(Likelihood), "that of a cell's value"),
    Field("state.values", tensor("n"), "the counts or other values, with 0 where there is none"),
    Field("state.log_masses", tensor("n") | tensor(""), "what is added to f", "offset"),
    Field("state.is_observed", tensor("n", np.bool_) | NONE, "null if all are", "observed"),
    Field("state.locations", tensor("n, D") | tensor("n, 0"), "if the likelihood reads them", "X"),
    Field("state.total", NUMBER, "the number of events, or of other observations"),
)
_GRID_COMPONENTS = (
    Field("parameters.kernel", KERNEL, "the covariance of f"),
    Field("parameters.mean_function", MEAN_FUNCTION, "the mean of f"),
    Field("settings.grid", GRID.sharing("D", "n"), "the cells"),
    Field(
        "settings.linear_terms",
        LINEAR_TERMS.sharing("n") | PIXEL_TERMS.sharing("n"),
        "intercept and covariates",
        "terms",
    ),
    Field("settings.restart_scales", SCALES.sharing("D") | NONE, "for a kernel that was given"),
    *_within("data", _OBSERVATIONS),
)
_GRID_MODEL = (
    _PATTERN,
    *_within("components", _GRID_COMPONENTS),
    Field("state.last_mode", LAST_MODE.sharing("n"), "where the next search for the mode starts"),
    Field(
        "state.directions",
        ListOf(variable("_, _") | COSINES.sharing()),
        "for each Kronecker factor, the functions that the solves treat exactly",
    ),
)
_COVARIATES = Field("settings.covariates", ANY, "as they were given, for `refine`")
_KRONECKER_OPTIONS = (
    Field("settings.log_determinant", choice("stochastic", "fiedler"), "how it is found"),
    Field("settings.correct_mean", FLAG, "whether the mean is moved from the mode"),
    Field("settings.num_probes", SIZE | NONE, "if it was given"),
    Field("settings.rank", COUNT | NONE, "if it was given"),
    Field("settings.num_samples", SIZE | NONE, "if it was given"),
    _COVARIATES,
)
_LGCP_OPTIONS = (
    _COVARIATES,
    Field("settings.ties", choice("auto", "keep", "spread"), "as it was given, for `refine`"),
    Field("settings.rounding", ANY, "as it was given, for `refine`"),
    Field("settings.integrate_hyperparameters", FLAG, "as it was given", default=False),
)

KRONECKER_LAPLACE = ByState(
    "KroneckerLaplace",
    models.KroneckerLaplace,
    "A model.",
    [*_GRID_MODEL, *_within("options", _KRONECKER_OPTIONS), _DRAWS],
    GridState,
    rules=_check_grid_model,
)
LGCP = ByState(
    "LGCP",
    models.LGCP,
    "A model.",
    [
        *_GRID_MODEL,
        *_within("options", _LGCP_OPTIONS),
        Field("settings.notes", ListOf(TEXT), "what the model made of its events"),
        Field("state.shared_counts", array("n") | NONE, "with each event shared among near cells"),
        Field("state.heaps", HEAP_COUNTS.sharing("n") | NONE, "if there are any", default=None),
        Field(
            "state.patches",
            ListOf(Instance(models.LGCP, "D")) | NONE,
            "the models of tight clusters, if there are any",
            default=None,
        ),
        Field(
            "settings.resolution",
            array("D") | NONE,
            "the widths within which the counts say nothing, if the bands allow for that",
            default=None,
        ),
        Field("settings.reverts", FLAG, "whether forecasts return to the mean", default=False),
        _DRAWS,
    ],
    MapState,
    rules=_check_grid_model,
)


def _check_mcpm(fields: Fields) -> None:
    num_cells = fields["settings.grid"].size
    cells = fields["state.counts"].cells
    require(((cells >= 0) & (cells < num_cells)).all(), "each count is in a cell of the grid")
    for directions in fields["state.directions"]:
        require(_count_cells(directions) == num_cells, "the directions span the grid")
    for kernel in fields["parameters.kernels"]:
        active_axes(kernel, fields["pattern"].dim)


_MIXTURE_SETTINGS = (
    Field("settings.scales", SCALES.sharing("D"), "of the pooled counts"),
    Field("settings.are_user_kernels", ListOf(FLAG, "Q"), "whether each kernel was given"),
    Field("settings.level", NUMBER, "the centre of the offsets' prior"),
    Field("settings.descriptors", array("P, H") | NONE, "the numbers that describe the types"),
)
_MIXTURE_COMPONENTS = (
    Field("parameters.kernels", ListOf(KERNEL, "Q"), "that of each latent function"),
    Field(
        "parameters.weight_priors",
        ListOf(Instance(WeightPrior, "P", "H", name="…Weights"), "Q+1"),
        "that of each function's weights, and last that of the offsets",
    ),
    Field("parameters.q", MIXING_PARAMETERS.sharing("Q", "P", "n"), "the posterior"),
    *_within("settings", _MIXTURE_SETTINGS),
)
MCPM = ByState(
    "MCPM",
    models.MCPM,
    "A model of Q latent functions.",
    [
        _PATTERN,
        Field("settings.grid", GRID.sharing("D", "n"), "the cells"),
        *_within("components", _MIXTURE_COMPONENTS),
        _MEAN_FUNCTION,
        Field("state.counts", MIXED_COUNTS.sharing("P"), "the counts"),
        Field(
            "state.directions",
            ListOf(ListOf(variable("_, _")), "Q"),
            "for each function and Kronecker factor, the vectors of its inducing variables",
        ),
        _DRAWS,
    ],
    MCPMState,
    rules=_check_mcpm,
)

# The models that are sampled with their thinned events.


def _check_thinned(fields: Fields) -> None:
    kernel = fields["parameters.kernel"]
    num_types = fields["pattern"].num_types
    if isinstance(kernel, MultioutputKernel):
        outputs = list(range(num_types, num_types + kernel.num_latent_gps))
    else:
        outputs = [0]
        active_axes(kernel, fields["pattern"].dim)
    found = fields["state.thinning"].settings.latent_outputs
    require(list(found) == outputs, f"the latent functions have the numbers {outputs}")
    likelihood = fields["parameters.likelihood"]
    for value in likelihood.max_rate, likelihood.offset:
        require(math.prod(np.shape(value)) == num_types, "each type has one λ* and one β")


_THINNED = (
    _PATTERN,
    Field("parameters.kernel", Instance(Kernel, "D", "P"), "the covariance of the logits"),
    Field("parameters.likelihood", SIGMOID.sharing(), "the link, with λ* and β"),
    _MEAN_FUNCTION,
    Field("parameters.V", parameter("J"), "the whitened inducing variables"),
    Field("settings.pilot", SIGMOID_PILOT.sharing("D"), "the first look at all the events"),
    Field("state.thinning", THINNING.sharing("D", "J", "P", "Q"), "its levels and residuals"),
    _DRAWS,
)
SGCP = ByState("SGCP", models.SGCP, "A model.", _THINNED, ThinnedState, rules=_check_thinned)
CONVOLVED_SGCP = ByState(
    "ConvolvedSGCP", models.ConvolvedSGCP, "A model.", _THINNED, ThinnedState, rules=_check_thinned
)
