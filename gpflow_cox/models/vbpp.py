"""The variational Cox process with the square link."""

import functools
from collections.abc import Sequence
from typing import Any, Literal

import tensorflow as tf
from gpflow.kernels import Kernel

from .._core.checks import as_count
from .._core.graphs import no_autograph
from ..defaults.pilot import Pilot
from ..domains import Domain
from ..domains.measure import Measure
from ..posteriors.sparse.gaussian import Posterior
from ._sharded import Sharded, join_workers
from ._sparse_field import FieldOptions
from ._square_field import SquareField, square_link_measure
from .base import Batched, require_float64
from .diagnostics import NodalLines, find_nodal_lines


class VBPP(SquareField, Sharded, Batched):
    """
    A Cox process with rate (f + β)², fitted by variational inference.

    This is the model of Lloyd, Gunter, Osborne and Roberts (2015) with the offset and Fourier
    features of John and Hensman (2018). Whatever is not given is chosen from the events.

    :param events: [N, D], pooled over the observations, as anything that NumPy can read.
    :param domain: the window in which they were observed, with 1 to 4 axes.
    :param kernel: of f, in the units of the coordinates and of the root of the rate. Fourier
        features need a Matérn or periodic Matérn on each axis, multiplied or added; inducing
        points take any. Its softplus transforms are replaced by logarithmic ones, in place.
    :param num_frequencies: of the Fourier features, for all axes or for each.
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
    :param backend: how f is found at the events. "nufft" is the fast path on a CPU, for Fourier
        features on up to 3 axes; "tensorflow" runs on any device and under XLA.
    :param strategy: a `tf.distribute` strategy over whose devices to share the events. With several
        workers, each builds the model from its own share of them.
    """

    def __init__(
        self,
        events: Any,
        domain: Domain,
        *,
        kernel: Kernel | None = None,
        num_frequencies: int | Sequence[int] | None = None,
        padding: float | Sequence[float] | None = None,
        grid_shape: int | Sequence[int] | None = None,
        inducing_variable: Any = None,
        covariance: Literal["diagonal", "block", "kronecker", "full"] | None = None,
        num_observations: int = 1,
        exposure: Any = None,
        avoid_nodal_lines: bool = True,
        backend: Literal["auto", "nufft", "tensorflow"] = "auto",
        strategy: tf.distribute.Strategy | None = None,
    ) -> None:
        require_float64()
        measure = square_link_measure(domain, exposure, "VBPP")
        events = measure.as_events(events)
        num_observations = as_count(num_observations, "num_observations")
        options = FieldOptions(
            num_frequencies, padding, grid_shape, inducing_variable, covariance, backend
        )
        self._workers = workers = join_workers(strategy, measure, num_observations)
        self._num_elsewhere = workers.count_elsewhere(events)
        pilot = Pilot(events, measure, num_observations, workers=workers)
        self._assemble(events, measure, num_observations, kernel, options, pilot)
        super().__init__(self.kernel, self.likelihood, num_latent_gps=1)
        self._finish_joining(avoid_nodal_lines)

    def _expected_log_likelihood(
        self, posterior: Posterior, batch: Any, part: int = 0, weight: float = 1, *, penalise: bool
    ) -> tf.Tensor:
        log_rates = functools.partial(self._log_rates, penalise=penalise)
        event_term = self._sum_at_events(log_rates, posterior, batch, part)
        area_term = self.num_observations * posterior.integrated_rate()
        return event_term + weight * (self._log_exposure - area_term)

    def _bound(self, batch: Any, *, penalise: bool) -> tf.Tensor:
        def on_device(part: int, weight: float) -> tf.Tensor:
            posterior = self._posterior()
            fit = self._expected_log_likelihood(posterior, batch, part, weight, penalise=penalise)
            return fit - weight * posterior.prior_kl()

        return self._add_up(on_device)

    @no_autograph
    def elbo(self, batch: Any = None) -> tf.Tensor:
        """
        The lower bound on the log marginal likelihood.

        :param batch: a random subset [B, D] of the events, for an unbiased estimate from it alone.
        """
        return self._bound(batch, penalise=False)

    @no_autograph
    def maximum_log_likelihood_objective(self, batch: Any = None) -> tf.Tensor:
        """The ELBO, less the penalty on nodal lines, which is zero if f + β ≥ 0 at every event."""
        return self._bound(batch, penalise=self.avoid_nodal_lines)

    def renew(self) -> None:
        """Renew the posterior's basis, and the default padding if that is worth the restart."""
        super().renew()
        self._workers.follow_chief(self)

    def nodal_lines(self) -> NodalLines:
        """Where f + β changes sign, and whether that matters."""
        return self._nodal_lines(self._posterior())

    def _nodal_lines(self, posterior: Posterior) -> NodalLines:
        mean, variance = self._at_events(posterior)
        lattice, root = self._lattice(), (mean + posterior.offset).numpy()
        volumes = Measure(self.domain).linear_binning(lattice.shape.tolist())
        in_cells = lattice.latent(posterior)
        return find_nodal_lines(self.events, root, variance.numpy(), in_cells, volumes)

    def diagnose(self) -> list[str]:
        flaws, posterior = [], self._posterior()
        if lines := self._nodal_lines(posterior):
            cure = "a higher resolution" if self.avoid_nodal_lines else "avoid_nodal_lines=True"
            flaws.append(f"{lines} Fit again with {cure}.")
        return [*flaws, *self._clustering(self._spread(), "LGCP")]
