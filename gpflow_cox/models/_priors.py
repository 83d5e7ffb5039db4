"""The Gamma priors under which hyperparameters are sampled (John and Hensman, section 4.4)."""

from collections.abc import Mapping

import numpy as np
import tensorflow_probability as tfp
from gpflow import Parameter

SHAPE = 4.0  # The standard deviation is half the mean, and there is no mass near zero.


def add_gamma_priors(parameters: Mapping[str, Parameter]) -> None:
    """Give each trainable parameter without a prior one whose mean is its current value."""
    for name, parameter in parameters.items():
        if parameter.prior is not None or not parameter.trainable:
            continue
        if not np.all(parameter.numpy() > 0):
            raise ValueError(
                f"The parameter {name} of `kernel` is not positive, so it cannot have the default "
                "Gamma prior. Set its `prior`, or fix it with gpflow.set_trainable."
            )
        parameter.prior = tfp.distributions.Gamma(np.float64(SHAPE), SHAPE / parameter.numpy())
