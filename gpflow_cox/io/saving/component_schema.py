"""The records of this package's transforms, kernels, inducing variables and likelihoods."""

import math

import numpy as np

from ... import kernels, likelihoods
from ..._core.variables import UntrainableVariable
from ...inducing_variables import FourierFeatures, PeriodicFeatures, ProductFeatures, SumFeatures
from ...inducing_variables.grid import InducingGrid
from ...kernels.matern import PersistentMatern
from ...parameters import BoxTransform, ScaleTransform
from .data_schema import BOX
from .fields import (
    FLAG,
    HYPERPARAMETER,
    NUMBER,
    SCALAR,
    SIZE,
    Field,
    Instance,
    ListOf,
    array,
    parameter,
    tensor,
    variable,
)
from .gpflow_schema import ACTIVE_DIMS, INDUCING_VARIABLE, QUADRATURE
from .records import ByArguments, ByAttributes

TRANSFORMS = [
    ByArguments(
        "ScaleTransform",
        ScaleTransform,
        "The transform step · x, or its exponential.",
        [
            Field("step", array("..."), "one for all entries, or one for each"),
            Field("log", FLAG, "whether it takes the exponential"),
        ],
    ),
    ByArguments(
        "BoxTransform",
        BoxTransform,
        "The transform that keeps points in a box.",
        [
            Field("box", BOX.sharing("D"), "the box", "parameters.box"),
            Field(
                "steps",
                array("D"),
                "how far a unit step moves a point at the centre",
                lambda transform: np.array(transform.parameters["steps"]),
            ),
        ],
        make=BoxTransform,
    ),
]

_ACTIVE_DIMS = Field("active_dims", ACTIVE_DIMS, "the axes that it reads")
_STATIONARY = (
    _ACTIVE_DIMS,
    Field("variance", SCALAR, "σ²"),
    Field("lengthscales", HYPERPARAMETER, "one for all axes, or one for each"),
)
_MATERN = (*_STATIONARY, Field("smoothness", SCALAR, "ν"))
_PERIODIC = (
    *_STATIONARY,
    Field("period", SCALAR, "the length of one cycle"),
    Field("num_frequencies", SIZE, "the number of harmonics"),
)

KERNELS = [
    ByAttributes("PeriodicMatern12", kernels.PeriodicMatern12, "A kernel.", _PERIODIC),
    ByAttributes("PeriodicMatern32", kernels.PeriodicMatern32, "A kernel.", _PERIODIC),
    ByAttributes("PeriodicMatern52", kernels.PeriodicMatern52, "A kernel.", _PERIODIC),
    ByAttributes("Matern", kernels.Matern, "A kernel.", _MATERN),
    ByAttributes(
        "AnisotropicMatern",
        kernels.AnisotropicMatern,
        "A kernel.",
        [
            *_MATERN,
            Field("anisotropy", parameter("2"), "log(stretch) · (cos 2·angle, sin 2·angle)"),
            Field("aspect", NUMBER, "the unit of the second axis, in those of the first"),
        ],
    ),
    ByAttributes(
        "PersistentMatern",
        PersistentMatern,
        "The kernel that `LGCP` gives to time.",
        [*_MATERN, Field("persistence", SCALAR, "the constant share of the variance")],
    ),
    ByAttributes(
        "MaternMixture",
        kernels.MaternMixture,
        "A kernel.",
        [*_STATIONARY, Field("roughness", SCALAR, "the rough part's share of the variance")],
    ),
    ByAttributes(
        "SpectralMixture",
        kernels.SpectralMixture,
        "A kernel of Q waves.",
        [
            _ACTIVE_DIMS,
            Field("variances", parameter("Q"), "of each wave"),
            Field("frequencies", parameter("Q") | SCALAR, "of each wave"),
            Field("lengthscales", parameter("Q") | SCALAR, "of each wave"),
            Field("unset", Instance(frozenset), "those that still await a start", "_unset"),
        ],
        derived={"num_components": lambda kernel: kernel.variances.shape[0]},
    ),
    ByAttributes(
        "GaussianConvolution",
        kernels.GaussianConvolution,
        "A kernel of P outputs that blur Q latent functions.",
        [
            _ACTIVE_DIMS,
            Field("lengthscales", parameter("Q, D"), "of the latent functions"),
            Field("widths", parameter("P, Q, D"), "of the blurs"),
            Field("gains", parameter("P, Q"), "of the blurs"),
        ],
    ),
]

_HARMONICS = (
    Field("num_frequencies", SIZE, "the number of harmonics"),
    Field("period", variable("2"), "the start and the length of the period", "_period"),
)
# A file holds a plain variable, which `gpflow.set_trainable` could free.
_FIXED = {
    "_period": lambda features: UntrainableVariable(features.start_and_length, trainable=False)
}
_COMBINED = (Field("features", ListOf(INDUCING_VARIABLE), "those of each part of the kernel"),)

INDUCING_VARIABLES = [
    ByAttributes(
        "FourierFeatures", FourierFeatures, "Inducing variables.", _HARMONICS, derived=_FIXED
    ),
    ByAttributes(
        "PeriodicFeatures", PeriodicFeatures, "Inducing variables.", _HARMONICS, derived=_FIXED
    ),
    ByAttributes("ProductFeatures", ProductFeatures, "Inducing variables.", _COMBINED),
    ByAttributes("SumFeatures", SumFeatures, "Inducing variables.", _COMBINED),
    ByAttributes(
        "InducingGrid",
        InducingGrid,
        "A grid of M inducing points.",
        [
            Field("points", tensor("M, D"), "with the last axis varying fastest", "Z"),
            Field("shape", ListOf(SIZE, "D"), "the number of points on each axis", "_sizes"),
        ],
        rules=lambda fields: {"M": math.prod(fields["shape"])},
    ),
]

SQUARE_LINK = ByAttributes(
    "SquareLink",
    likelihoods.SquareLinkPoissonProcess,
    "The likelihood with the rate (f + β)².",
    [Field("offset", SCALAR, "β")],
    arguments=(),
)
SIGMOID = ByAttributes(
    "Sigmoid",
    likelihoods.SigmoidPoissonProcess,
    "The likelihood with the rate λ* σ(f + β).",
    [Field("max_rate", HYPERPARAMETER, "λ*"), Field("offset", HYPERPARAMETER, "β")],
    arguments=(),
)
NEGATIVE_BINOMIAL = ByAttributes(
    "NegativeBinomial",
    likelihoods.NegativeBinomial,
    "The likelihood of overdispersed counts.",
    [
        Field("dispersion", SCALAR, "the excess variance, over the squared mean"),
        Field("quadrature", QUADRATURE, "GPflow's rule for its expectations"),
    ],
    arguments=(),
)
