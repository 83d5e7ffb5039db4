"""The records of GPflow's and TensorFlow Probability's objects."""

import inspect
from collections.abc import Iterator
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Parameter, functions, inducing_variables, kernels, likelihoods

from .fields import (
    FLAG,
    FUNCTION,
    HYPERPARAMETER,
    INDEX,
    MAX_SIZE,
    NONE,
    SCALAR,
    SIZE,
    Field,
    FieldType,
    Instance,
    ListOf,
    Plain,
    array,
    choice,
    integer,
    parameter,
    require,
    tensor,
)
from .records import ByArguments, ByAttributes, Fields, RecordType

# The link functions that a file can name.
FUNCTIONS = {
    "exp": tf.exp,
    "inv_probit": likelihoods.utils.inv_probit,
    "sigmoid": tf.sigmoid,
    "softplus": tf.math.softplus,
    "square": tf.square,
}

_BIJECTORS = """Chain Exp FillTriangular Identity Invert Log NormalCDF Reciprocal Scale Shift
Sigmoid SoftClip Softplus Square Tanh"""
_DISTRIBUTIONS = """Beta Cauchy Chi2 Exponential Gamma Gumbel HalfCauchy HalfNormal HalfStudentT
Horseshoe Independent InverseGamma Kumaraswamy Laplace LogLogistic LogNormal Logistic LogitNormal
MultivariateNormalDiag MultivariateNormalTriL Normal Pareto Sample StudentT TransformedDistribution
Triangular TruncatedNormal Uniform Weibull"""
_NOT_ARGUMENTS = {"allow_nan_stats", "name", "parameters", "validate_args", "validate_event_size"}


class OfTFP(RecordType):
    """A bijector or a distribution. Its fields are whichever arguments it was given."""

    def take(self, value: Any) -> Fields:
        # Those at their defaults are left out, since they come and go between TFP's releases.
        signature = inspect.signature(type(value).__init__).parameters
        return {
            name: argument
            for name, argument in value.parameters.items()
            if name not in _NOT_ARGUMENTS
            and argument is not getattr(signature.get(name), "default", None)
        }

    def with_defaults(self, fields: Fields) -> Fields:
        return fields

    def build(self, fields: Fields) -> Any:
        return self.cls(**fields)


def _of_tfp(package: str, names: str) -> Iterator[RecordType]:
    for name in names.split():
        # Around one of our bijectors, TFP builds a private twin of the class. The public one is
        # declared last, so that loading builds that.
        for cls in reversed(getattr(getattr(tfp, package), name).__mro__):
            if cls.__name__.lstrip("_") == name:
                yield OfTFP(f"tfp.{package}.{name}", cls, "", [])


TFP = [*_of_tfp("bijectors", _BIJECTORS), *_of_tfp("distributions", _DISTRIBUTIONS)]


def _make_parameter(unconstrained: Any, transform: Any, **options: Any) -> Parameter:
    free = tf.constant(unconstrained)
    # The value itself may round to the edge of its range, which GPflow refuses as a start.
    start = transform.forward(tf.zeros_like(free))
    try:
        result = Parameter(start, transform=transform, dtype=free.dtype, **options)
    except tf.errors.InvalidArgumentError:
        start = transform.forward(free)
        result = Parameter(start, transform=transform, dtype=free.dtype, **options)
    result.unconstrained_variable.assign(free)
    prior = result.prior
    if result.trainable and isinstance(prior, tfp.distributions.Distribution):
        # This raises an error unless the prior suits the value.
        value = free if options["prior_on"] == "unconstrained" else start
        tf.broadcast_static_shape(prior.batch_shape.concatenate(prior.event_shape), value.shape)
    return result


PARAMETER = ByArguments(
    "Parameter",
    Parameter,
    "A parameter of GPflow's.",
    [
        Field(
            "unconstrained",
            array("...", np.floating),
            "its value before the transform",
            lambda value: value.unconstrained_variable.numpy(),
        ),
        Field("transform", Instance(tfp.bijectors.Bijector), "what gives its value"),
        Field("prior", Plain("Distribution", lambda x: hasattr(x, "log_prob")) | NONE, "its prior"),
        Field("prior_on", choice("constrained", "unconstrained"), "on which", "prior_on.value"),
        Field("trainable", FLAG, "whether `fit` changes it"),
    ],
    make=_make_parameter,
)
VARIABLE = ByArguments(
    "Variable",
    tf.Variable,
    "A variable of TensorFlow's.",
    [
        Field("value", array("...", np.generic), "its value", lambda x: x.numpy()),
        Field(
            "shape",
            ListOf(integer(0, 10**18) | NONE),
            "its shape, with null for a size that may change",
            lambda x: x.shape.as_list(),
        ),
        Field("trainable", FLAG, "whether TensorFlow trains it"),
    ],
    make=lambda value, **options: tf.Variable(value, **options),
)


def _check_quadrature(fields: Fields) -> None:
    require(fields["n_gh"] ** fields["dim"] <= 10**6, "there are at most a million nodes")


GAUSS_HERMITE = ByArguments(
    "gpflow.GaussHermite",
    gpflow.quadrature.NDiagGHQuadrature,
    "The quadrature of a likelihood.",
    [Field("dim", integer(1, 20), "its axes"), Field("n_gh", integer(1, 1000), "nodes on each")],
    rules=_check_quadrature,
)


def _of_gpflow(
    package: Any, names: str, arguments: tuple[Any, ...] | None = (), **types: FieldType
) -> list[RecordType]:
    """
    Return the records of some classes, whose fields are public attributes that GPflow documents.

    :param arguments: placeholders with which their constructors can be called. None spares the
        call, which is slow, for a class that has no other attributes.
    """
    fields = [Field(name, field_type, "") for name, field_type in types.items()]
    return [
        ByAttributes(f"{package.__name__}.{name}", getattr(package, name), "", fields, arguments)
        for name in names.split()
    ]


ACTIVE_DIMS = array("_", np.integer) | Instance(slice)
KERNEL = Instance(kernels.Kernel)
MEAN_FUNCTION = Instance(functions.MeanFunction)
INDUCING_VARIABLE = Instance(inducing_variables.InducingVariables)


_SCALED: dict[str, Any] = {"active_dims": ACTIVE_DIMS, "variance": SCALAR}
_STATIONARY: dict[str, Any] = _SCALED | {"lengthscales": HYPERPARAMETER}
_LINEAR: dict[str, Any] = _SCALED | {"variance": HYPERPARAMETER}
_MATERNS = "Cosine Exponential Matern12 Matern32 Matern52 SquaredExponential"
_ANY_KERNEL = kernels.Matern32()

KERNELS = [
    *_of_gpflow(kernels, _MATERNS, None, **_STATIONARY),
    *_of_gpflow(kernels, "RationalQuadratic", **_STATIONARY, alpha=SCALAR),
    *_of_gpflow(kernels, "Constant White", None, **_SCALED),
    *_of_gpflow(kernels, "Linear", **_LINEAR),
    *_of_gpflow(kernels, "Polynomial", **_LINEAR, degree=SCALAR, offset=SCALAR),
    *_of_gpflow(
        kernels,
        "ArcCosine",
        **_SCALED,
        order=SCALAR,
        bias_variance=SCALAR,
        weight_variances=HYPERPARAMETER,
    ),
    *_of_gpflow(kernels, "Product SeparateIndependent Sum", ([],), kernels=ListOf(KERNEL)),
    *_of_gpflow(
        kernels,
        "ChangePoints",
        ([_ANY_KERNEL, _ANY_KERNEL], [0.0]),
        kernels=ListOf(KERNEL, "K+1"),
        locations=parameter("K"),
        steepness=HYPERPARAMETER,
    ),
    *_of_gpflow(kernels, "Periodic", (_ANY_KERNEL,), base_kernel=KERNEL, period=HYPERPARAMETER),
    *_of_gpflow(
        kernels,
        "Coregion",
        (1, 1),
        active_dims=ACTIVE_DIMS,
        output_dim=integer(1, MAX_SIZE, "P"),
        rank=INDEX,
        W=parameter("P, _"),
        kappa=parameter("P"),
    ),
]

QUADRATURE = Instance(gpflow.quadrature.GaussianQuadrature)
# GPflow lets some parameters of a likelihood be functions of the location.
_VARYING = SCALAR | Instance(functions.Function)
_LINKED: dict[str, Any] = {"quadrature": QUADRATURE, "invlink": FUNCTION}
_WITH_SCALE: dict[str, Any] = {"scale": _VARYING, "scale_lower_bound": SCALAR}

LIKELIHOODS = [
    *_of_gpflow(likelihoods, "Bernoulli Exponential", **_LINKED),
    *_of_gpflow(likelihoods, "Beta", **_LINKED, **_WITH_SCALE),
    *_of_gpflow(likelihoods, "Gamma", **_LINKED, shape=_VARYING, shape_lower_bound=SCALAR),
    *_of_gpflow(likelihoods, "Poisson", **_LINKED, binsize=HYPERPARAMETER),
    *_of_gpflow(likelihoods, "StudentT", quadrature=QUADRATURE, df=SCALAR, **_WITH_SCALE),
    *_of_gpflow(
        likelihoods,
        "Gaussian",
        quadrature=QUADRATURE,
        variance=_VARYING | NONE,
        variance_lower_bound=SCALAR,
        scale=_VARYING | NONE,
        scale_lower_bound=SCALAR,
    ),
    *_of_gpflow(
        likelihoods,
        "Ordinal",
        (np.zeros(1),),
        quadrature=QUADRATURE,
        bin_edges=array("B", np.number),
        num_bins=integer(1, MAX_SIZE, "B+1"),
        sigma=SCALAR,
    ),
]

_PART = Instance(functions.Function)
MEAN_FUNCTIONS = [
    *_of_gpflow(functions, "Constant", None, c=HYPERPARAMETER),
    *_of_gpflow(functions, "Identity", input_dim=SIZE | NONE),
    *_of_gpflow(functions, "Linear", A=HYPERPARAMETER, b=HYPERPARAMETER),
    *_of_gpflow(functions, "Zero", output_dim=SIZE),
    *_of_gpflow(functions, "Additive", (None, None), add_1=_PART, add_2=_PART),
    *_of_gpflow(functions, "Product", (None, None), prod_1=_PART, prod_2=_PART),
    *_of_gpflow(functions, "Polynomial", (0,), powers=tensor("T, _"), w=parameter("_, T")),
]

_POINT = np.zeros((1, 1))
_POINTS = parameter("M, D")
INDUCING_VARIABLES = [
    *_of_gpflow(inducing_variables, "InducingPoints", (_POINT,), Z=_POINTS),
    *_of_gpflow(inducing_variables, "Multiscale", (_POINT, [[1.0]]), Z=_POINTS, scales=_POINTS),
]
