"""What `SGCP` and `ConvolvedSGCP` share: they differ only in how they are built."""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance, RegressionData
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel

from .._core.checks import Array, ArrayLike, as_points
from .._core.graphs import no_autograph
from ..defaults.kernels import assign_pilot_values
from ..defaults.thinning_start import ThinnedState
from ..likelihoods.sigmoid import SigmoidPoissonProcess
from ..patterns.pattern import PointPattern
from ..samplers.chains import Chains
from ..samplers.thinning.mcmc import ThinningMCMC
from ..samplers.thinning.rates import Sample, ThinnedRates
from . import diagnostics
from .settings import CheckedProcess, as_mean_function, mean_to_save, scale_mean_function

# The share of the events under a capped rate above which `diagnose` warns.
_MAX_CAPPED_SHARE = 0.01


class ThinnedProcess(CheckedProcess):
    """
    Rates λ*_p σ(f_p + β_p), sampled together with the events that σ thinned away.

    :ivar V: the whitened inducing variables.
    """

    max_map_size = ThinnedRates.max_map_size

    def _begin(self, state: ThinnedState, mean_function: MeanFunction | None) -> None:
        """Take on the state of a new model, with a user's `mean_function`."""
        self._assemble(dataclasses.replace(state, mean_function=mean_function))
        # With f free to follow, the data say about as much of the mean as the prior of f does.
        scale_mean_function(self.mean_function, self.pattern.measure.bounds, information=1.0)

    def _assemble(self, state: ThinnedState) -> None:
        num_latent_gps = len(state.thinning.settings.latent_outputs)
        pattern = state.pattern
        mean = as_mean_function(state.mean_function, pattern.measure.bounds, pattern.num_types)
        super().__init__(pattern, state.kernel, state.likelihood, mean, num_latent_gps)
        self.V = state.V
        self._thinning = state.thinning
        self._pilot = state.pilot
        self._samples = Chains.empty(self)

    def get_state(self) -> ThinnedState:
        return ThinnedState(
            self.pattern,
            self.kernel,
            self.likelihood,
            self.V,
            self._thinning,
            self._pilot,
            mean_to_save(self),
        )

    @abc.abstractmethod
    def _check_kernel(self, kernel: Kernel) -> None:
        """Refuse a kernel that cannot take the place of the model's."""

    def _check_component(self, name: str, value: Any) -> Any:
        if name == "mean_function":
            return as_mean_function(value, self.pattern.measure.bounds, self.pattern.num_types)
        if name == "kernel":
            self._check_kernel(value)
            return value
        if name != "likelihood":
            return super()._check_component(name, value)
        shape = self.likelihood.max_rate.shape
        is_sigmoid = type(value) is SigmoidPoissonProcess
        if not (is_sigmoid and value.max_rate.shape == value.offset.shape == shape):
            raise TypeError(
                f"`likelihood` must be a SigmoidPoissonProcess whose `max_rate` and `offset` have "
                f"the shape {list(shape)}, since the chains thin by that link. For another use "
                "VBPP or LGCP."
            )
        return value

    def _follow_component(self, name: str) -> None:
        # The draws were those of another model.
        self._samples = Chains.empty(self)
        self._thinning.replace_residuals(np.zeros((0, self.pattern.dim + 3)))

    @no_autograph
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        """
        Return Σ_n log λ(x_n) − N_obs ∫ λ at the current parameters, by quadrature.

        This is the logarithm of Gunter (2017, eq. 2.1) for N_obs = `num_observations`. It is for
        watching a run, and leaves out what the inducing variables miss of f. The chains use the
        likelihood of the observed and thinned events instead (eq. 2.2), which has no integral of λ.
        """
        return self.mcmc.log_likelihood()

    @property
    def mcmc(self) -> ThinningMCMC:
        box = self.pattern.measure.bounds
        start_kernel = functools.partial(assign_pilot_values, self.kernel, box, self._pilot)
        return ThinningMCMC(self, self._thinning, self._samples, start_kernel)

    @property
    def draws(self) -> dict[str, Array]:
        """The values [chains, samples, ...] of each trainable parameter, by its name in GPflow."""
        return self.mcmc.draws

    def rate_posterior(self) -> ThinnedRates:
        return self._rates_of(self.pattern, range(self.pattern.num_types))

    def _rates_of(self, pattern: PointPattern, outputs: Sequence[int]) -> ThinnedRates:
        """Return the posterior over the rates of the types at these positions."""
        # Unlike a closure, a method is pickled and copied with the view, and its model with it.
        return ThinnedRates(pattern, self._current_sample, outputs, self._thinning.levels.shape[1:])

    def _current_sample(self) -> Sample:
        """Return the draws from which the rate is predicted, with a warning if there are none."""
        self._samples.warn_if_empty(self)
        return self.mcmc.sample()

    def _latent_moments(self, X: ArrayLike, full_cov: bool) -> MeanAndVariance:
        """Return the latent mean [N, L] over the draws, and the variance or covariance."""
        points = as_points(X, self.pattern.dim, "X")
        sample = self.mcmc.sample()
        moments = sample.joint if full_cov else sample.marginals
        return moments(points, self._thinning.settings.latent_outputs)

    def predict_y(
        self, Xnew: ArrayLike, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """Return the mean and variance [N, P] of the count in a unit volume."""
        return self.rate_posterior().predict_y(Xnew, full_cov, full_output_cov)

    def predict_log_density(
        self, data: RegressionData, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        """Raise NotImplementedError, since the rate is no function of Gaussian values."""
        raise NotImplementedError(
            f"{type(self).__name__} has no density for single rows. Use held_out_log_likelihood."
        )

    def diagnose(self) -> list[str]:
        if self._samples.is_empty:
            return []
        return self._diagnose_levels() + self._diagnose_max_rate()

    def _diagnose_levels(self) -> list[str]:
        """Return a warning if the levels of adaptive thinning cut off the rate's peaks."""
        settings = self._thinning.settings
        if settings.num_levels == 1:
            return []
        share = self.rate_posterior().capped_share(settings.cells)
        if share <= _MAX_CAPPED_SHARE:
            return []
        return [
            f"The levels of the thinning cap the rate where {share:.1%} of the events are "
            "expected, so its peaks there are too low. Raise `num_warmup`, or lower `num_levels`."
        ]

    def _diagnose_max_rate(self) -> list[str]:
        """Return a warning for each type whose λ* is held too low for its events."""
        max_rates = np.exp(self._samples.view(self).columns(self.likelihood.max_rate)).mean(axis=0)
        counts = np.bincount(self.pattern.event_types, minlength=self.pattern.num_types)
        prior = self.mcmc.priors().max_rate
        if prior is None:
            expected = self.num_observations * self.expected_count().numpy()
            cures = ["Raise it."] * len(counts)
        else:
            # This identity of the posterior spares a prediction.
            shape, rate = prior
            expected = counts + shape - rate * max_rates
            cures = [diagnostics.wider_prior_cure(max_rate) for max_rate in max_rates]
        messages = []
        for num_expected, num_seen, cure in zip(expected, counts, cures, strict=True):
            messages += diagnostics.low_max_rate_warnings(num_expected, num_seen, cure)
        return messages
