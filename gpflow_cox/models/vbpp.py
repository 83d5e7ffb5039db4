"""The variational Cox process with the square link."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import tensorflow as tf
from gpflow import Parameter
from gpflow.functions import MeanFunction
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Kernel

from .._core.checks import ArrayLike
from .._core.graphs import no_autograph
from .._core.workers import ALONE, Workers
from ..defaults.inducing import CovarianceName, SparseLimits, SparseOptions
from ..defaults.pilot import Pilot
from ..defaults.sparse_start import SparseState, square_link_start
from ..domains import Domain
from ..domains.exposure import Exposure
from ..domains.measure import Measure
from ..likelihoods.poisson_process import SquareLinkPoissonProcess
from ..patterns.pattern import PointPattern, check_window
from ..posteriors.sparse.function import Backend
from ..posteriors.sparse.gaussian import Posterior
from ..posteriors.sparse.prior_mean import PriorMean
from ..posteriors.sparse.rates import SparseRates
from . import diagnostics
from .base import require_float64
from .diagnostics import NodalLines
from .settings import CheckedProcess, as_mean_function, mean_to_save, scale_mean_function
from .sparse import (
    MAX_SQUARE_LINK_DIM,
    SparseGP,
    align_workers,
    as_share,
    join_workers,
    mean_integral_warnings,
    square_link_log_rates,
    sum_over_devices,
)


@dataclass(frozen=True, eq=False)
class VBPPState:
    """All that a `VBPP` holds."""

    pattern: PointPattern
    function: SparseState
    likelihood: SquareLinkPoissonProcess
    avoid_nodal_lines: bool
    mean_function: MeanFunction | None = None


class VBPP(SparseGP, CheckedProcess):
    """
    A Cox process with rate (f + β)², fitted by variational inference.

    This is the model of Lloyd, Gunter, Osborne and Roberts (2015) with the offset and Fourier
    features of John and Hensman (2018). Whatever is not given is chosen from the events.

    >>> coal = gc.datasets.coal_mining()
    >>> model = gc.models.VBPP(coal.events, coal.domain)
    >>> gc.fit(model).converged
    True
    >>> model.predict_intensity([1860, 1910]).numpy().round()
    array([[3.],
           [1.]])

    :param events: [N, D], pooled over the observations, as anything that NumPy can read.
    :param domain: the window in which they were observed, with 1 to 4 axes.
    :param kernel: the covariance of f, in the units of the coordinates and of the root of the rate.
        Fourier features need a Matérn or periodic Matérn on each axis, multiplied or added.
        Inducing points take any. Its softplus transforms become logarithmic ones, in place.
    :param mean_function: the prior mean of f, to which β is added. Its parameters are rescaled, in
        place.
    :param num_frequencies: the number of Fourier frequencies, for all axes or for each.
    :param padding: how far the features reach past both ends, for all axes or for each, in the
        units of the axis. By default it follows the lengthscale.
    :param grid_shape: use a fixed grid of inducing points of this shape instead.
    :param inducing_variable: use these instead: GPflow inducing variables, or locations [M, D].
        Trainable inducing points are kept inside the domain's bounding box.
    :param covariance: the family of the posterior covariance. By default "full" for inducing
        points, and for Fourier features "block", which is "diagonal" unless a polygon, sites or
        the exposure couple the axes. "kronecker" is a sum of two Kronecker products.
    :param num_observations: how many times the window was observed.
    :param exposure: a known multiplier of the rate, such as a population density: a `Raster`, an
        array over the domain's bounding box, or a number. The fitted rate is per unit of it.
    :param avoid_nodal_lines: add to the training loss a penalty on events at which f + β < 0.
        Where f + β changes sign, on a "nodal line", the rate is forced through zero.
    :param backend: how f is found at the events. "nufft" is a non-uniform FFT for Fourier features:
        FINUFFT's on the CPU, or TensorFlow's on 4 axes and under XLA. "tensorflow" stays on any
        device, with that transform or a contraction. "auto" takes the quickest.
    :param strategy: a `tf.distribute` strategy over whose devices to share the events. With several
        workers, each builds the model from its own share of them.
    """

    objective_name = "elbo"
    _LIMITS = SparseLimits()

    def __init__(
        self,
        events: ArrayLike,
        domain: Domain,
        *,
        kernel: Kernel | None = None,
        mean_function: MeanFunction | None = None,
        num_frequencies: int | Sequence[int] | None = None,
        padding: float | Sequence[float] | None = None,
        grid_shape: int | Sequence[int] | None = None,
        inducing_variable: InducingVariables | ArrayLike | None = None,
        covariance: CovarianceName | None = None,
        num_observations: int = 1,
        exposure: Exposure = None,
        avoid_nodal_lines: bool = True,
        backend: Backend = "auto",
        strategy: tf.distribute.Strategy | None = None,
    ) -> None:
        require_float64()
        check_window("VBPP", domain, exposure, MAX_SQUARE_LINK_DIM)
        pattern = PointPattern.from_events(events, domain, exposure, num_observations)
        workers = join_workers(strategy, pattern)
        pattern = as_share(pattern, workers)

        options = SparseOptions(
            kernel, num_frequencies, padding, grid_shape, inducing_variable, covariance, backend
        )
        pilot = Pilot(pattern.events, pattern.measure, pattern.num_observations, workers=workers)
        function, likelihood = square_link_start(pattern, options, self._LIMITS, pilot)

        state = VBPPState(pattern, function, likelihood, avoid_nodal_lines, mean_function)
        self._assemble(state, workers)
        scale_mean_function(self.mean_function, domain.bounds, function.whitening.information)
        self.initialise()
        align_workers(self, avoid_nodal_lines)

    def _assemble(self, state: VBPPState, workers: Workers = ALONE) -> None:
        self._list_first(state.function)
        mean_function = as_mean_function(state.mean_function, state.pattern.measure.bounds)
        super().__init__(state.pattern, state.function.kernel, state.likelihood, mean_function)
        self.workers = workers
        self.avoid_nodal_lines = state.avoid_nodal_lines
        self._log_exposure = float(workers.total(state.pattern.log_exposure()))
        self._hold(state.function, PriorMean(mean_function), state.pattern.events)

    def get_state(self) -> VBPPState:
        return VBPPState(
            self.pattern,
            self._sparse_state(),
            self.likelihood,
            self.avoid_nodal_lines,
            mean_to_save(self),
        )

    @property
    def _offset(self) -> Parameter:
        return self.likelihood.offset

    @no_autograph
    def elbo(self, batch: ArrayLike | None = None) -> tf.Tensor:
        """
        Return the lower bound on the log marginal likelihood.

        It is that of John and Hensman (2018, eqs. 4 to 7), with the integral of their eq. 9:

            Σ_n E[log (f(x_n) + β)²] − N_obs E[∫ (f + β)²] − KL[q(u) ‖ p(u)].

        N_obs is `num_observations`. An exposure multiplies the rate in the first two terms.

        :param batch: a random subset [B, D] of the events, for an unbiased estimate from it alone.
        """
        return self._bound(batch, penalise=False)

    @no_autograph
    def maximum_log_likelihood_objective(self, batch: ArrayLike | None = None) -> tf.Tensor:
        """Return the ELBO less the penalty on nodal lines, which is 0 if f + β ≥ 0 at events."""
        return self._bound(batch, penalise=self.avoid_nodal_lines)

    @no_autograph
    def training_loss(self, batch: ArrayLike | None = None) -> tf.Tensor:
        """Return minus the sum of the objective and the log priors, on all events or a `batch`."""
        return self._training_loss(batch)

    def _bound(self, batch: ArrayLike | None, *, penalise: bool) -> tf.Tensor:
        def on_device(part: int, weight: float) -> tf.Tensor:
            posterior = self.latent_function().posterior()
            fit = self._expected_log_likelihood(posterior, batch, part, weight, penalise=penalise)
            return fit - weight * posterior.prior_kl()

        return sum_over_devices(self, on_device)

    def _expected_log_likelihood(
        self,
        posterior: Posterior,
        batch: ArrayLike | None = None,
        part: int = 0,
        weight: float = 1,
        *,
        penalise: bool,
    ) -> tf.Tensor:
        """
        Return one device's part of the first two terms of `elbo`, with the log exposure.

        :param part: the position of the device, which sums over its share of the events.
        :param weight: its share of the terms that every device computes alike.
        """
        log_rates = functools.partial(square_link_log_rates, self.likelihood, penalise=penalise)
        event_term = self._sum_at_events(log_rates, posterior, batch, part)
        area_term = self.num_observations * posterior.integrated_rate()
        return event_term + weight * (self._log_exposure - area_term)

    def renew(self) -> None:
        """Renew the posterior's basis, and the default padding if the ELBO gains enough by it."""
        super().renew()
        self.workers.follow_chief(self)

    def rate_posterior(self) -> SparseRates:
        return SparseRates(self)

    def nodal_lines(self) -> NodalLines:
        """Return where f + β changes sign, and whether that matters."""
        function = self.latent_function()
        posterior = function.posterior()
        means, variances = zip(*(plan(posterior) for plan in self._plans), strict=True)
        lattice = function.lattice()
        return diagnostics.find_nodal_lines(
            self.events,
            mean=(tf.concat(means, 0) + posterior.offset).numpy(),
            variance=tf.concat(variances, 0).numpy(),
            in_cells=lattice.latent(posterior),
            volumes=Measure(self.domain).linear_binning(lattice.shape.tolist()),
        )

    def diagnose(self) -> list[str]:
        lines = self.nodal_lines()
        cure = "a higher resolution" if self.avoid_nodal_lines else "avoid_nodal_lines=True"
        messages = [f"{lines} Fit again with {cure}."] if lines else []
        return messages + mean_integral_warnings(self)
