"""The transforms and weak priors that keep a fit free of the user's units."""

from typing import Any

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp

from ._checks import Array


class Steps(tfp.bijectors.Bijector):
    """y = step · x, or its exponential, with one step or one for each entry."""

    def __init__(self, step: Any, *, log: bool) -> None:
        step, name = np.asarray(step, np.float64), "exp" if log else "scale"
        super().__init__(
            forward_min_event_ndims=0, parameters={"step": step, "log": log}, name=name
        )
        self.step, self.log = step, log

    def times(self, factor: Any) -> "Steps":
        """The same with longer steps."""
        return Steps(self.step * factor, log=self.log)

    def _forward(self, x: tf.Tensor) -> tf.Tensor:
        return tf.exp(x * self.step) if self.log else x * self.step

    def _inverse(self, y: tf.Tensor) -> tf.Tensor:
        return (tf.math.log(y) if self.log else y) / self.step

    def _forward_log_det_jacobian(self, x: tf.Tensor) -> tf.Tensor:
        return (x * self.step if self.log else tf.zeros_like(x)) + np.log(self.step)

    def forward(self, x: Any, name: str = "forward", **_: Any) -> tf.Tensor:
        # TFP's cache of results would take a quarter of the time of a small fit.
        return self._forward(tf.convert_to_tensor(x, dtype_hint=tf.float64))


def weak_prior(mode: float | Array, log_sd: float = 1.5) -> tfp.distributions.Distribution:
    """Return a log-normal with this mode. By default it allows a factor of 20 either way."""
    return tfp.distributions.LogNormal(np.log(mode) + log_sd**2, np.float64(log_sd))
