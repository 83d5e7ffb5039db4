"""The default priors under which hyperparameters are sampled."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import tensorflow_probability as tfp
from gpflow import Parameter

from .._checks import Array

SHAPE = 4.0  # The standard deviation is half the mean, and there is no mass near zero.


def gamma(mean: Array) -> tfp.distributions.Gamma:
    """That of John and Hensman, section 4.4."""
    return tfp.distributions.Gamma(np.float64(SHAPE), SHAPE / mean)


def log_normal(median: Array) -> tfp.distributions.LogNormal:
    """That of Gunter, section 2.3.1. It allows a factor of 7 either way."""
    return tfp.distributions.LogNormal(np.log(median), np.float64(1))


def add_priors(parameters: Mapping[str, Parameter], around: Callable[[Array], Any]) -> None:
    """Give each trainable parameter without a prior one `around` its current value."""
    for name, parameter in parameters.items():
        if parameter.prior is not None or not parameter.trainable:
            continue
        if not np.all(parameter.numpy() > 0):
            raise ValueError(
                f"The parameter {name} of `kernel` is not positive, so it cannot have the default "
                "prior. Set its `prior`, or fix it with gpflow.set_trainable."
            )
        parameter.prior = around(parameter.numpy())
