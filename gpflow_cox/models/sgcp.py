"""The sigmoidal Gaussian Cox process, sampled exactly."""

from typing import Literal

import numpy as np
import tensorflow_probability as tfp
from gpflow.base import MeanAndVariance
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel
from gpflow.utilities import assert_params_false

from .._core.checks import ArrayLike, as_number
from ..defaults.thinning_start import (
    MAX_THINNING_DIM,
    Alternative,
    kernel_for_thinning,
    refuse_many_events,
    sigmoid_likelihood,
    smooth_pilot,
    thinning_settings,
    thinning_start,
)
from ..domains import Domain
from ..domains.exposure import Exposure
from ..kernels.checks import check_kernel
from ..patterns.pattern import PointPattern, check_window
from .base import require_float64
from .thinned import ThinnedProcess


class SGCP(ThinnedProcess):
    """
    A Cox process with rate λ* σ(f + β), by the sampler of Adams, Murray and MacKay (2009).

    The chains hold the events that σ thinned away, so they need no integral of the rate. `fit`
    runs them, and the predictions average over their draws. It takes up to 2,000 events.

    >>> times = np.random.default_rng(0).triangular(0, 2, 10, 30)
    >>> model = gc.models.SGCP(times, gc.Box(0, 10))
    >>> gc.fit(model, seed=0).converged
    True
    >>> early, late = model.predict_intensity([2, 9])
    >>> bool(early > late)
    True

    :param events: [N, D], pooled over the observations.
    :param domain: the window in which they were observed, with 1 to 4 axes.
    :param kernel: any of GPflow's, for the logit f. By default the squared exponential. A trainable
        parameter without a prior gets a log-normal one around a first estimate from the events.
    :param mean_function: the prior mean of f. Its trainable parameters are sampled too, and need
        priors of your own. They are rescaled, in place.
    :param max_rate_prior: a Gamma distribution for λ*, as in `STVB`.
    :param offset: a fixed β. By default it is sampled.
    :param num_levels: the number of levels of adaptive thinning. With more than 1, fewer events are
        thinned where the rate is low.
    :param thinning: "redraw" replaces all thinned events in each sweep. "metropolis" inserts,
        deletes and moves them one by one, as the paper does.
    :param num_observations: how many times the window was observed.
    :param exposure: a known multiplier of the rate, as in `VBPP`.
    """

    def __init__(
        self,
        events: ArrayLike,
        domain: Domain,
        *,
        kernel: Kernel | None = None,
        mean_function: MeanFunction | None = None,
        max_rate_prior: tfp.distributions.Gamma | None = None,
        offset: float | None = None,
        num_levels: int = 1,
        thinning: Literal["redraw", "metropolis"] = "redraw",
        num_observations: int = 1,
        exposure: Exposure = None,
    ) -> None:
        require_float64()
        check_window("SGCP", domain, exposure, MAX_THINNING_DIM)
        pattern = PointPattern.from_events(events, domain, exposure, num_observations)
        names = Alternative(type(self).__name__, "STVB, which fits the same model")
        refuse_many_events(pattern, names)
        fixed_offset = None if offset is None else np.array(as_number(offset, "offset"))

        pilot = smooth_pilot(pattern, max_rate_prior)
        if kernel is None:
            kernel = kernel_for_thinning(domain.bounds, pilot)
        check_kernel(kernel, domain.bounds)
        settings = thinning_settings(pattern, [pilot], pilot, [0], num_levels, thinning)
        likelihood = sigmoid_likelihood([pilot], fixed_offset, shape=())
        state = thinning_start(pattern, kernel, likelihood, settings, pilot, names)
        self._begin(state, mean_function)

    def _check_kernel(self, kernel: Kernel) -> None:
        check_kernel(kernel, self.pattern.measure.bounds)

    def predict_f(
        self, Xnew: ArrayLike, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """
        Return the mean [N, 1] of f over the draws, and its variance [N, 1] or covariance [1, N, N].

        The `mean_function` is included, and the offset, `model.likelihood.offset`, is not.
        """
        assert_params_false(self.predict_f, full_output_cov=full_output_cov)
        return self._latent_moments(Xnew, full_cov)
