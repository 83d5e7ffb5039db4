"""The sigmoidal Gaussian Cox process, sampled exactly."""

from typing import Any, Literal

import numpy as np
import tensorflow_probability as tfp
from gpflow import Module
from gpflow.base import MeanAndVariance
from gpflow.kernels import Kernel
from gpflow.utilities import assert_params_false

from .._core.checks import as_count, as_number
from ..defaults.inducing import anchor_gaps
from ..defaults.kernels import check_kernel, kernel_for_points
from ..domains import Domain
from ..samplers.thinning.process import labelled
from ._sparse_field import field_measure
from ._thinned import MOST_AXES, ThinnedProcess, smooth_pilot
from .base import require_float64


class SGCP(ThinnedProcess):
    """
    A Cox process with rate λ* σ(f + β), by the sampler of Adams, Murray and MacKay (2009).

    The chains hold the events that σ thinned away, so they need no integral of the rate. `fit`
    runs them, and the predictions average over their draws. It takes up to 2,000 events.

    :param events: [N, D], pooled over the observations.
    :param domain: the window in which they were observed, with 1 to 4 axes.
    :param kernel: any of GPflow's, for the logit f. By default the squared exponential. A trainable
        parameter without a prior gets a log-normal one around a first estimate from the events.
    :param max_rate_prior: a Gamma distribution for λ*, as in `STVB`.
    :param offset: a fixed β. By default it is sampled.
    :param num_levels: of adaptive thinning. With more than 1, fewer events are thinned where the
        rate is low.
    :param thinning: "redraw" replaces all thinned events in each sweep. "metropolis" inserts,
        deletes and moves them one by one, as the paper does.
    :param num_observations: how many times the window was observed.
    :param exposure: a known multiplier of the rate.
    """

    _LARGER = "STVB, which fits the same model"

    def __init__(
        self,
        events: Any,
        domain: Domain,
        *,
        kernel: Kernel | None = None,
        max_rate_prior: tfp.distributions.Gamma | None = None,
        offset: float | None = None,
        num_levels: int = 1,
        thinning: Literal["redraw", "metropolis"] = "redraw",
        num_observations: int = 1,
        exposure: Any = None,
    ) -> None:
        require_float64()
        Module.__init__(self)
        self._measure = measure = field_measure(domain, exposure, "SGCP", MOST_AXES)
        self.events, box = measure.as_events(events), measure.bounds
        self.num_observations = as_count(num_observations, "num_observations")
        self._refuse_many_events()
        pilot = smooth_pilot(self.events, measure, self.num_observations, max_rate_prior)
        if kernel is None:
            kernel = kernel_for_points(box, pilot, anchor_gaps(box, pilot.lengthscales))
            for parameter in kernel.parameters:
                parameter.prior = None
        check_kernel(kernel, box)
        fixed = None if offset is None else np.array(as_number(offset, "offset"))
        rows = labelled(self.events, [0])
        self._prepare(kernel, rows, [pilot], pilot, [0], fixed, num_levels, thinning)

    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """
        The mean [N, 1] of f over the draws, and its variance [N, 1] or covariance [1, N, N].

        The offset, `model.likelihood.offset`, is not included.
        """
        assert_params_false(self.predict_f, full_output_cov=full_output_cov)
        return self._latent_moments(Xnew, full_cov)
