"""What a file can hold of GPflow and TensorFlow Probability."""

import inspect
from collections.abc import Iterator
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Parameter, functions, kernels, likelihoods

from .records import Fields, RecordType, by_arguments, by_attributes

_BIJECTORS = """Chain Exp FillTriangular Identity Invert Log NormalCDF Reciprocal Scale Shift
Sigmoid SoftClip Softplus Square Tanh"""
_DISTRIBUTIONS = """Beta Cauchy Chi2 Exponential Gamma Gumbel HalfCauchy HalfNormal HalfStudentT
Horseshoe Independent InverseGamma Kumaraswamy Laplace LogLogistic LogNormal Logistic LogitNormal
MultivariateNormalDiag MultivariateNormalTriL Normal Pareto Sample StudentT TransformedDistribution
Triangular TruncatedNormal Uniform Weibull"""
_NOT_ARGUMENTS = {"allow_nan_stats", "name", "parameters", "validate_args", "validate_event_size"}

FUNCTIONS = {
    "exp": tf.exp,
    "inv_probit": likelihoods.utils.inv_probit,
    "sigmoid": tf.sigmoid,
    "softplus": tf.math.softplus,
    "square": tf.square,
}
STATIONARY = "active_dims variance lengthscales"


def _arguments(value: Any) -> Fields:
    """Without those left at their defaults, which come and go between releases."""
    given = {name: own for name, own in value.parameters.items() if name not in _NOT_ARGUMENTS}
    defaults = inspect.signature(type(value).__init__).parameters
    return {
        name: own
        for name, own in given.items()
        if own is not getattr(defaults.get(name), "default", None)
    }


def _of_tfp(package: str, names: str) -> Iterator[RecordType]:
    for name in names.split():
        cls = getattr(getattr(tfp, package), name)
        # Around one of our bijectors, TFP builds a private twin of the class.
        for twin in (own for own in reversed(cls.__mro__) if own.__name__.lstrip("_") == name):
            yield RecordType(
                f"tfp.{package}.{name}", twin, _arguments, lambda own, fields: own(**fields)
            )


def _take_parameter(parameter: Parameter) -> Fields:
    return {
        "unconstrained": parameter.unconstrained_variable.numpy(),
        "transform": parameter.transform,
        "prior": parameter.prior,
        "prior_on": parameter.prior_on.value,
        "trainable": parameter.trainable,
    }


def _make_parameter(_: type, fields: Fields) -> Parameter:
    free = tf.constant(fields.pop("unconstrained"))
    # The value itself may round to the edge of its range, which GPflow refuses as a start.
    start = fields["transform"].forward(tf.zeros_like(free))
    try:
        parameter = Parameter(start, dtype=free.dtype, **fields)
    except tf.errors.InvalidArgumentError:
        parameter = Parameter(fields["transform"].forward(free), dtype=free.dtype, **fields)
    parameter.unconstrained_variable.assign(free)
    return parameter


def _take_variable(variable: tf.Variable) -> Fields:
    return {
        "value": variable.numpy(),
        "shape": variable.shape.as_list(),
        "trainable": variable.trainable,
    }


def _make_variable(_: type, fields: Fields) -> tf.Variable:
    return tf.Variable(fields.pop("value"), **fields)


def _of_gpflow(package: Any, table: dict[str, str], *start: Any) -> Iterator[RecordType]:
    for names, attributes in table.items():
        for name in names.split():
            label = f"{package.__name__}.{name}"
            yield by_attributes(label, getattr(package, name), attributes, start)


_MATERNS = "Cosine Exponential Matern12 Matern32 Matern52 SquaredExponential"
_KERNELS = {
    _MATERNS: STATIONARY,
    "RationalQuadratic": f"{STATIONARY} alpha",
    "Constant Linear White": "active_dims variance",
    "Polynomial": "active_dims variance degree offset",
    "ArcCosine": "active_dims variance order bias_variance weight_variances",
}
_LIKELIHOODS = {
    "Bernoulli Exponential": "invlink quadrature",
    "Beta": "invlink scale scale_lower_bound quadrature",
    "Gamma": "invlink shape shape_lower_bound quadrature",
    "Gaussian": "variance scale variance_lower_bound scale_lower_bound quadrature",
    "Poisson": "invlink binsize quadrature",
    "StudentT": "df scale scale_lower_bound quadrature",
}
_MEANS = {"Constant": "c", "Identity": "input_dim", "Linear": "A b", "Zero": "output_dim"}
_POINTS = np.zeros((1, 1))


def kinds() -> Iterator[RecordType]:
    """All of them."""
    yield RecordType("Parameter", Parameter, _take_parameter, _make_parameter)
    yield RecordType("Variable", tf.Variable, _take_variable, _make_variable)
    yield from _of_tfp("bijectors", _BIJECTORS)
    yield from _of_tfp("distributions", _DISTRIBUTIONS)

    yield from _of_gpflow(kernels, _KERNELS)
    yield from _of_gpflow(kernels, {"Product SeparateIndependent Sum": "kernels"}, [])
    changes = {"ChangePoints": "kernels locations steepness"}
    yield from _of_gpflow(kernels, changes, [one := kernels.Matern32(), one], [0.0])
    yield from _of_gpflow(kernels, {"Periodic": "base_kernel period"}, one)
    yield from _of_gpflow(kernels, {"Coregion": "active_dims output_dim rank W kappa"}, 1, 1)

    yield from _of_gpflow(likelihoods, _LIKELIHOODS)
    ordinal = {"Ordinal": "bin_edges num_bins sigma quadrature"}
    yield from _of_gpflow(likelihoods, ordinal, np.zeros(1))
    yield by_arguments("gpflow.GaussHermite", gpflow.quadrature.NDiagGHQuadrature, "dim n_gh")

    yield from _of_gpflow(functions, _MEANS)
    pairs = {"Additive": "add_1 add_2", "Product": "prod_1 prod_2"}
    yield from _of_gpflow(functions, pairs, None, None)
    yield from _of_gpflow(functions, {"Polynomial": "powers w"}, 0)

    yield from _of_gpflow(gpflow.inducing_variables, {"InducingPoints": "Z"}, _POINTS)
    yield from _of_gpflow(gpflow.inducing_variables, {"Multiscale": "Z scales"}, _POINTS, [[1.0]])
