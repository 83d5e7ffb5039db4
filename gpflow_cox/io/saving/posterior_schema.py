"""The records of what the models hold besides their data and their GPflow components."""

import numpy as np

from ...defaults.grid import Scales
from ...defaults.pilot import Pilot, SigmoidPilot
from ...domains.moments import PiecewiseLagrangeBasis
from ...kernels.structure import active_axes
from ...likelihoods.mixed_counts import MixedCounts
from ...patterns.heaps import HeapCounts
from ...posteriors.laplace.approximation import LastMode
from ...posteriors.laplace.cosines import Cosines
from ...posteriors.linear import LinearTerms, PixelTerms
from ...posteriors.mixing import priors
from ...posteriors.mixing.weights import MixingParameters, PseudoObservations, Shares
from ...posteriors.sparse.covariance import DenseBlock, Diagonal, Full, KroneckerSum
from ...posteriors.sparse.gaussian import VariationalGaussian, Whitening
from ...posteriors.sparse.integration import MidpointRule, QuadratureRule
from ...posteriors.sparse.latent_events import LatentEvents
from ...samplers.thinning.mcmc import Thinning, ThinningSettings
from .data_schema import BOX, CELLS, COVARIATES, MEASURE
from .fields import (
    COUNT,
    FLAG,
    INDEX,
    MAX_SIZE,
    NONE,
    NUMBER,
    SCALAR,
    SIZE,
    Field,
    ListOf,
    array,
    integer,
    parameter,
    require,
    tensor,
    variable,
)
from .gpflow_schema import KERNEL
from .records import ByArguments, ByAttributes, Fields

# First estimates, from which a fit can start again.

_PILOT = (
    Field("box", BOX.sharing("D"), "the domain's bounds", "_domain"),
    Field("max_frequencies", array("D"), "the most waves that the rounding can carry", "finest"),
    Field("num_events", COUNT, "the number of events, or 1 if there are none"),
    Field("rate", NUMBER, "the mean rate"),
    Field("coverage", NUMBER, "how much of the box the domain fills"),
    Field("root_rate", array("*G"), "the root of the rate, on a lattice", "_root"),
    Field("mass_shares", array("*G"), "each node's share of the measure", "_shares"),
    Field("offset", NUMBER, "an estimate of β"),
    Field("offset_error", NUMBER, "its standard error"),
    Field("variance", NUMBER, "an estimate of the variance of f"),
    Field("relative_variance", NUMBER, "the variance of the root of the rate, over the mean rate"),
    Field("lengthscales", array("D"), "an estimate on each axis"),
    Field("degrees_of_freedom", NUMBER, "about how many coefficients the events determine"),
)
PILOT = ByAttributes(
    "Pilot",
    Pilot,
    "A first look at the events.",
    _PILOT,
    rules=lambda fields: {"D": fields["root_rate"].ndim},
)
SIGMOID_PILOT = ByAttributes(
    "SigmoidPilot",
    SigmoidPilot,
    "A first look at the events, for the sigmoid link.",
    [
        *_PILOT,
        Field("max_rate_prior", ListOf(NUMBER, "2"), "its shape and its rate", "prior"),
        Field("max_rate", NUMBER, "an estimate of λ*"),
    ],
    rules=PILOT.rules,
)
SCALES = ByArguments(
    "Scales",
    Scales,
    "A first look at counts.",
    [
        Field("variance", NUMBER, "of the log rate"),
        Field("lengthscales", array("D"), "of the log rate"),
    ],
)

# A function on inducing variables, whose weights have the shape M: a size for each of F factors.

LAGRANGE_BASIS = ByArguments(
    "PiecewiseLagrangeBasis",
    PiecewiseLagrangeBasis,
    "Polynomials between edges.",
    [
        Field("edges", array("_"), "of the pieces", "breaks"),
        Field("degree", integer(0, 1000), "of the polynomials"),
    ],
    make=lambda edges, degree: PiecewiseLagrangeBasis(edges, degree + 1),
)


def _check_rule(fields: Fields) -> dict[str, int]:
    weights = fields["weights"]
    if weights is None:
        require(not fields["members"], "a rule with nodes has weights")
        return {}
    shape = [1] * len(weights.shape)
    for member, nodes in zip(fields["members"], fields["nodes"], strict=True):
        require(member < len(shape), "each member is a factor")
        shape[member] = nodes.shape[0]
    require(weights.shape == shape, f"the weights have the shape {shape} of the nodes")
    return {"F": len(shape)}


_RULE = (
    Field("measure", MEASURE.sharing("D"), "what it integrates against"),
    Field("in_variables", FLAG, "whether it is a model's own, and can be refreshed"),
    Field("members", ListOf(INDEX, "K"), "the factors that have nodes"),
    Field("nodes", ListOf(variable("_, D"), "K"), "those of each member"),
    Field("weights", variable("*W") | NONE, "with an axis for each factor"),
)
QUADRATURE_RULE = ByAttributes(
    "QuadratureRule",
    QuadratureRule,
    "A measure as weights on a lattice.",
    [
        *_RULE,
        Field(
            "bases",
            ListOf(LAGRANGE_BASIS.sharing() | NONE, "D"),
            "on each axis, or null where waves follow the features",
            "_panels",
        ),
    ],
    rules=_check_rule,
)
MIDPOINT_RULE = ByAttributes(
    "MidpointRule",
    MidpointRule,
    "The midpoint rule, whose weights hold the Fisher information.",
    [*_RULE, Field("masses", tensor("*W"), "the measure of each node's cell")],
    rules=_check_rule,
)


def _check_block(fields: Fields) -> None:
    require(np.less_equal(fields["sizes"], fields["shape"]).all(), "the block fits the weights")
    require(all(factor < len(fields["shape"]) for factor in fields["coupled"]), "factors couple")


DENSE_BLOCK = ByArguments(
    "DenseBlock",
    DenseBlock,
    "The best informed weights, whose covariance is dense.",
    [
        Field("shape", ListOf(integer(1, MAX_SIZE, "M_k"), "F"), "that of all the weights"),
        Field("sizes", ListOf(INDEX, "F"), "how many of each factor's are in the block"),
        Field("coupled", ListOf(INDEX), "the factors across which it is dense"),
    ],
    rules=_check_block,
)


def _check_whitening(fields: Fields) -> None:
    points = fields["reference_points"]
    sizes = [basis.shape[0] for basis in fields["bases"]]
    require(points is None or sizes == [points.shape[0]], "each weight has a reference point")


WHITENING = ByAttributes(
    "Whitening",
    Whitening,
    "The basis that gives the weights their meaning.",
    [
        Field("rule", QUADRATURE_RULE.sharing("D", "F"), "for the Fisher information"),
        Field("information", NUMBER, "the scale of that information"),
        Field("dense_block", DENSE_BLOCK.sharing("M") | NONE, "where it is not diagonal"),
        Field("bases", ListOf(variable("M_k, M_k"), "F"), "that of each factor"),
        Field("reference_points", variable("_, D") | NONE, "the inducing points at its renewal"),
        Field("reference_offset", variable(""), "β at its renewal"),
    ],
    rules=_check_whitening,
)
DIAGONAL = ByAttributes(
    "Diagonal",
    Diagonal,
    "A diagonal covariance, but for the dense block.",
    [Field("log_ratio", parameter("*M"), "of each variance to that of the Fisher information")],
)
FULL = ByAttributes(
    "Full",
    Full,
    "A full covariance over one factor.",
    [Field("root", parameter("m, m"), "its whitened Cholesky factor")],
    rules=lambda fields: {"M": (fields["root"].shape[0],)},
)
KRONECKER_SUM = ByAttributes(
    "KroneckerSum",
    KroneckerSum,
    "The covariance (⊗ A)(1 + ⊗ e)(⊗ A)ᵀ, with a root A and ratios e for each factor.",
    [
        Field("roots", ListOf(parameter("M_k, M_k"), "F"), "the change of A since its renewal"),
        Field("log_ratios", ListOf(parameter("M_k"), "F"), "the change of log e"),
        Field("held_roots", ListOf(variable("M_k, M_k"), "F"), "A at its renewal"),
        Field("held_log_ratios", ListOf(variable("M_k"), "F"), "log e at its renewal"),
        Field("root_steps", ListOf(variable("M_k, M_k"), "F"), "the units of `roots`"),
        Field("ratio_steps", ListOf(variable("M_k"), "F"), "the units of `log_ratios`"),
    ],
)
GAUSSIAN = ByAttributes(
    "VariationalGaussian",
    VariationalGaussian,
    "The posterior of the weights.",
    [
        Field("mean", parameter("*M"), "its whitened mean"),
        Field(
            "covariance",
            DIAGONAL.sharing("M") | FULL.sharing("M") | KRONECKER_SUM.sharing("M"),
            "its covariance",
        ),
    ],
)


def _check_latent_events(fields: Fields) -> None:
    dim = fields["centres"].shape[1]
    require(all(axes and max(axes) < dim for axes in fields["axes"]), "each factor has axes")


LATENT_EVENTS = ByAttributes(
    "LatentEvents",
    LatentEvents,
    "The mixture of K Gaussians from which `STVB` draws its latent events.",
    [
        Field("centres", parameter("K, D"), "of the Gaussians"),
        Field("log_widths", parameter("K, D"), "of the Gaussians"),
        Field("logits", parameter("K"), "of their shares"),
        Field("step", NUMBER, "the unit of those three", "_step"),
        Field("axes", ListOf(ListOf(INDEX), "F"), "those of each factor", "_axes"),
        Field("unit_nodes", ListOf(tensor("W_k, D"), "F"), "in the unit box", "_units"),
        Field("noise", tensor("_, *M"), "fixed standard normal draws of the weights", "_noise"),
    ],
    rules=_check_latent_events,
)

# A function on a grid of n cells.

LINEAR_TERMS = ByAttributes(
    "LinearTerms",
    LinearTerms,
    "The intercept and the covariates, scaled so that their weights are standard normal.",
    [
        Field("covariates", COVARIATES.sharing("C", "n"), "the covariates"),
        Field("has_intercept", FLAG, "whether an intercept is integrated out"),
        Field("centres", array("C"), "what is subtracted from each covariate", "_centres"),
        Field("gains", array("C"), "what each is then multiplied by", "_gains"),
    ],
    derived={"on_grid": lambda terms: terms(terms.covariates.filled_table())},
)
PIXEL_TERMS = ByArguments(
    "PixelTerms",
    PixelTerms,
    "The intercept and covariates that vary within the cells, which are cut into p pixels.",
    [
        Field("plain", LINEAR_TERMS.sharing("C", "n"), "as if they were constant in each cell"),
        Field("in_pixels", COVARIATES.sharing("C", n="p"), "the covariates on the pixels"),
        Field("mean", array("C"), "that of the plain weights, given the events' pixels"),
        Field("root", array("C, C"), "R, for which RᵀR is their covariance"),
        Field("tilted", array("C, n"), "the plain features in the cells, weighted by the rate"),
        Field("known_on_grid", array("n"), "what the covariates add to the prior mean of f"),
    ],
)
HEAP_COUNTS = ByArguments(
    "HeapCounts",
    HeapCounts,
    "The events at single places that are kept apart from the smooth rate.",
    [
        Field("counts", array("n"), "how many each cell is expected to have had"),
        Field("usual", array("n"), "the same at its place's mean rate over all times"),
    ],
)


def _check_cosines(fields: Fields) -> None:
    lengths = [len(weights) for weights in fields["weights"]]
    require(np.less_equal(fields["counts"], lengths).all(), "no axis has more cosines than cells")


COSINES = ByArguments(
    "Cosines",
    Cosines,
    "The slowest cosines on each of the A axes of a factor.",
    [
        Field("weights", ListOf(array("_"), "A"), "the likelihood's, along each axis"),
        Field("counts", ListOf(SIZE, "A"), "the number of cosines on each"),
    ],
    rules=_check_cosines,
)
LAST_MODE = ByAttributes(
    "LastMode",
    LastMode,
    "The mode that Laplace's method found last.",
    [
        Field("alpha", variable("n"), "K⁻¹ (f − prior mean)"),
        Field("f", variable("n"), "the mode"),
        Field("is_solved", variable("", np.integer), "1 if the solves converged"),
    ],
)

# Mixtures of Q latent functions, for P types.

MIXED_COUNTS = ByArguments(
    "MixedCounts",
    MixedCounts,
    "The counts of P types in the C cells in which any was observed.",
    [
        Field("cells", array("C", np.integer), "their numbers in the whole grid"),
        Field("counts", array("C, P"), "with 0 where a type was not observed"),
        Field("volumes", array("C, P"), "their masses over all observations"),
    ],
)
SHARES = ByAttributes(
    "Shares",
    Shares,
    "The posterior of the types' shares of each topic.",
    [
        Field("roots", parameter("P, Q"), "twice the roots of the counts that update the prior"),
        Field("concentration", SCALAR | NONE, "of the Dirichlet prior, if there is one"),
    ],
)
_TABLE = "rows, columns"
PSEUDO_OBSERVATIONS = ByAttributes(
    "PseudoObservations",
    PseudoObservations,
    "Gaussian observations that turn a prior into a posterior.",
    [
        Field("shifts", parameter(_TABLE), "the change of the centre since its renewal"),
        Field("log_ratios", parameter(_TABLE), "the change of the log precisions"),
        Field("centre", variable(_TABLE), "at the renewal"),
        Field("precisions", variable(_TABLE), "at the renewal"),
        Field("pull", variable(_TABLE), "the gradient of the expected log-likelihood"),
        Field("ratio_steps", variable(_TABLE), "the units of `log_ratios`"),
    ],
)
MIXING_PARAMETERS = ByAttributes(
    "MixingParameters",
    MixingParameters,
    "The posterior of `MCPM`. The last row of weights holds the offsets.",
    [
        Field("latents", PSEUDO_OBSERVATIONS.sharing(rows="Q", columns="n"), "of the functions"),
        Field("weights", PSEUDO_OBSERVATIONS.sharing(rows="Q+1", columns="P"), "of the weights"),
        Field("is_free", array("Q+1"), "1 for each row of weights that is not fixed", "_free"),
        Field("remix", parameter("Q, Q+1"), "a change of the functions that the weights undo"),
        Field("remix_steps", variable("Q, Q+1"), "the units of `remix`"),
        Field("whiteners", variable("P, Q+1, Q+1"), "for the shifts of each type's weights"),
    ],
)


def _check_correlated_prior(fields: Fields) -> None:
    active_axes(fields["kernel"], fields["points"].shape[1])


WEIGHT_PRIORS = [
    ByAttributes(
        "FixedWeights",
        priors.FixedValues,
        "Weights that are known.",
        [Field("values", tensor("P"), "that of each type", "_values")],
    ),
    ByAttributes("FlatWeights", priors.FlatPrior, "Weights without a prior.", []),
    ByAttributes(
        "IndependentWeights",
        priors.IndependentPrior,
        "Weights with independent Gaussian priors.",
        [Field("variance", SCALAR, "of each")],
    ),
    ByAttributes(
        "CorrelatedWeights",
        priors.CorrelatedPrior,
        "Weights with a Gaussian process prior over H descriptors of the types.",
        [
            Field("kernel", KERNEL, "its covariance"),
            Field("origin", array("H") | NUMBER, "what is subtracted from descriptors", "_origin"),
            Field("points", tensor("P, H"), "the descriptors less the origin", "_points"),
        ],
        rules=_check_correlated_prior,
    ),
]

# The chains that hold thinned events.

THINNING_SETTINGS = ByArguments(
    "ThinningSettings",
    ThinningSettings,
    "What was decided about the chains. A row is a point and the number of a function.",
    [
        Field("num_levels", integer(1, 10**4), "of adaptive thinning"),
        Field("redraws", FLAG, "whether thinned events are drawn afresh, or moved"),
        Field("cells", CELLS.sharing("D"), "the C cells in each of which the level is constant"),
        Field("lattice_shape", ListOf(integer(1, MAX_SIZE, "G_k"), "D"), "that of the levels"),
        Field("latent_outputs", ListOf(INDEX, "Q"), "the functions that have inducing points"),
        Field("inducing_points", array("J, D+1"), "the rows at which `V` holds them"),
        Field("first_max_rate", array("P"), "a first estimate of λ*"),
        Field("first_sigmoids", array("P, C"), "a first estimate of σ(f + β) in the cells"),
    ],
    rules=lambda fields: {"C": len(fields["cells"].masses)},
)
THINNING = ByArguments(
    "Thinning",
    Thinning,
    "What the draws hold besides the parameters.",
    [
        Field("settings", THINNING_SETTINGS.sharing("D", "G", "J", "P", "Q"), "its settings"),
        Field("levels", variable("P, *G"), "the level of each type in each cell of the whole grid"),
        Field("residuals", variable("_, D+3"), "the number of a draw, a row, and its residual"),
    ],
    make=lambda settings, levels, residuals: Thinning(settings, levels.numpy(), residuals.numpy()),
)
