"""A posterior whose mean rate is given, for the tests of grids and pictures."""

import numpy as np
import tensorflow as tf

from gpflow_cox.patterns.pattern import PointPattern
from gpflow_cox.posteriors.log_gaussian import LogGaussianRates


class KnownRate(LogGaussianRates):
    """The mean rate is a function of points [N, D], and its logarithm has a deviation of 0.5."""

    has_cheap_quantiles = True

    def __init__(self, rate, domain, events=(), exposure=None):
        def log_rate(X):
            mean = tf.constant(np.log(rate(np.asarray(X)))[:, None] - 0.125)
            return mean, 0.25 * tf.ones_like(mean)

        super().__init__(PointPattern.from_events(events, domain, exposure, 1), log_rate)

    def rate_resolution(self):
        return np.full(self.domain.dim, 64)

    def intensity_draws(self, point_sets, num_samples, rng):
        raise NotImplementedError
