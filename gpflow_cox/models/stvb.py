"""The sigmoidal Cox process, by structured variational inference."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Module, Parameter, set_trainable
from gpflow.functions import Zero
from gpflow.inducing_variables import InducingPoints
from gpflow.kernels import Kernel

from .._core.checks import Array, as_choice, as_count, as_number
from .._core.graphs import Cache, no_autograph
from ..defaults.inducing import has_features
from ..defaults.padding import Repadding
from ..defaults.pilot import Pilot, SigmoidPilot, offset_prior, too_few, wider_prior
from ..domains import Domain
from ..domains.measure import Measure
from ..inducing_variables.grid import InducingGrid
from ..likelihoods import SigmoidPoissonProcess
from ..likelihoods.sigmoid import expected_log_sigmoid, expected_sigmoid, expected_slope
from ..parameters import ScaleTransform
from ..posteriors.sparse import draws, marginals
from ..posteriors.sparse.basis import Factor
from ..posteriors.sparse.covariance import Diagonal
from ..posteriors.sparse.gaussian import Posterior
from ..posteriors.sparse.integration import (
    MOST_LATTICE_AXES,
    MidpointRule,
    QuadratureRule,
    spread_over,
)
from ..posteriors.sparse.latent_events import LatentEvents
from ._sparse_field import FieldOptions, SparseField, field_measure
from .base import Batched, require_float64
from .estimate import HeldOut

# By dimension: the most Fourier features by default, and the inducing points on each axis for a
# kernel without them, with Kronecker structure and without.
_MOST_FEATURES = (257, 65**2, 21**3)
_GRIDS = {True: (96, 40, 16), False: (96, 16, 6)}
_SCATTERED_POINTS, _SCATTERED_NODES = 128, 2**12
_FEWEST_NODES, _FINER = 512, 4  # The second multiplies them for predictions.
_STALE = 0.1  # The share of the Fisher information that must move for it to be renewed.
_WORST_INTEGRAL = 0.02


class STVB(SparseField, Batched):
    """
    A Cox process with rate λ* σ(f + β), where σ is the logistic function.

    This is the method of Aglietti, Bonilla, Damoulas and Cripps (2019). The inducing variables have
    a Gaussian posterior, and λ* has the Gamma posterior that is best for it. The arguments not
    listed here are those of `VBPP`.

    :param domain: with 1 to 10 axes.
    :param kernel: of the logit f. One without Fourier features gets inducing points by default.
    :param bound: "collapsed" gives the latent events their best density. "mixture" is the paper's.
    :param num_components: of that mixture of truncated Gaussians. By default 5.
    :param max_rate_prior: a Gamma distribution for λ*. By default its mean is twice the mean rate,
        and its standard deviation half of that.
    :param offset: a fixed β. The paper's is 0. By default it is learned.
    :param num_nodes: about how many nodes integrate the rate over the domain's bounding box.
    """

    _SPLITS_GRIDS = True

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
        bound: Literal["collapsed", "mixture"] = "collapsed",
        num_components: int | None = None,
        max_rate_prior: tfp.distributions.Gamma | None = None,
        offset: float | None = None,
        num_nodes: int | None = None,
        num_observations: int = 1,
        exposure: Any = None,
        backend: Literal["auto", "nufft", "tensorflow"] = "auto",
    ) -> None:
        require_float64()
        Module.__init__(self)
        measure = field_measure(domain, exposure, "STVB")
        events, repeats = measure.as_events(events), as_count(num_observations, "num_observations")
        if as_choice(bound, ["collapsed", "mixture"], "bound") != "mixture" and num_components:
            raise ValueError('`num_components` belongs to bound="mixture". Pass that too.')
        components = as_count(5 if num_components is None else num_components, "num_components")
        self._num_nodes = None if num_nodes is None else as_count(num_nodes, "num_nodes")
        pilot = SigmoidPilot(events, measure, repeats, max_rate_prior)
        self._max_rate_prior, self._cache = pilot.prior, Cache[tf.Tensor]()
        if offset is None:
            step = ScaleTransform(pilot.offset_error, log=False)
            self.offset = Parameter(pilot.offset, transform=step, prior=offset_prior())
        else:
            self.offset = Parameter(as_number(offset, "offset"), trainable=False)

        options = FieldOptions(
            num_frequencies, padding, grid_shape, inducing_variable, covariance, backend
        )
        self._assemble(
            events, measure, repeats, kernel, _with_points(options, kernel, measure), pilot
        )
        self.mean_function, self.num_latent_gps = Zero(), 1
        self._log_exposure, self.latent_events = measure.log_exposure(events), None
        if bound == "mixture":
            count = repeats * measure.mass * pilot.max_rate - len(events)
            self.latent_events = LatentEvents(components, self._factors(), self._nodes, count)

    def _most_features(self) -> float:
        return _MOST_FEATURES[min(self.domain.dim, len(_MOST_FEATURES)) - 1]

    @property
    def _offset(self) -> Parameter:
        return self.offset

    @property
    def _nodes(self) -> Any:
        return self._coordinates.rule

    def _node_shape(self, factors: Sequence[Factor], fineness: float) -> Array:
        read = [axis for factor in factors for axis in factor.axes]
        shape = self._lattice().shape.astype(float)
        total = max(shape.prod() * (16 / 9 if len(factors) == 2 else 1), _FEWEST_NODES)
        if len(factors[0].axes) > MOST_LATTICE_AXES:
            total = max(_SCATTERED_NODES, 8 * factors[0].size)
        shape[read] *= (fineness * (self._num_nodes or total) / shape.prod()) ** (1 / len(read))
        return shape

    def _link(self, factors: Sequence[Factor], pilot: Pilot) -> tuple[QuadratureRule, float]:
        shape = np.round(self._node_shape(factors, 1)).clip(1).astype(int).tolist()
        # An event brings (1 − σ)², which is a quarter at the middle of the curve.
        return MidpointRule(factors, self._measure, shape, held=True), pilot.num_events / 4

    def _at_nodes(self, posterior: Posterior, nodes: MidpointRule) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean and variance of f + β."""
        mean, variance = marginals.on_lattice(posterior, nodes.nodes)
        return mean + posterior.offset, variance

    def _max_rate(self, posterior: Posterior) -> tuple[float, tf.Tensor]:
        """The shape and the rate of q(λ*). The bound is linear in E[λ*] and in E[log λ*]."""
        nodes = self._nodes
        mean, variance = self._at_nodes(posterior, nodes)
        cost = nodes.integrate(expected_sigmoid(mean, variance))
        if self.latent_events is not None:
            volume, logs = self._measure.mass - cost, expected_log_sigmoid(-mean, variance)
            cost += self.latent_events.shortfall(posterior, nodes, volume, logs)
        shape, rate = self._max_rate_prior
        return shape + len(self.events), rate + self.num_observations * cost

    @no_autograph
    def elbo(self, batch: Any = None) -> tf.Tensor:
        """
        The lower bound on the log marginal likelihood.

        :param batch: a random subset [B, D] of the events, for an unbiased estimate from it alone.
        """
        posterior, (a, b) = self._posterior(), self._max_rate_prior
        at_events = self._sum_at_events(
            lambda mean, variance: expected_log_sigmoid(mean + posterior.offset, variance),
            posterior,
            batch,
        )
        shape, rate = self._max_rate(posterior)
        evidence = a * math.log(b) - math.lgamma(a) + math.lgamma(shape) - shape * tf.math.log(rate)
        return at_events + self._log_exposure + evidence - posterior.prior_kl()

    @no_autograph
    def maximum_log_likelihood_objective(self, batch: Any = None) -> tf.Tensor:
        """The ELBO."""
        return self.elbo(batch)

    @property
    def likelihood(self) -> SigmoidPoissonProcess:  # type: ignore[override]
        """With the posterior of λ* as it is now."""

        def mean() -> tf.Tensor:
            return tf.divide(*self._max_rate(self._posterior()))

        value = self._cache.get([self], mean) if tf.executing_eagerly() else mean()
        shape = self._max_rate_prior[0] + len(self.events)
        return SigmoidPoissonProcess._holding(value, shape, self.offset)

    def _renew_information(self) -> None:
        """Hold the Fisher information of the current rate, if that has moved enough to matter."""
        old, nodes = self._posterior(), self._nodes
        mean, variance = self._at_nodes(old, nodes)
        shares = expected_sigmoid(mean, variance)
        weights = nodes.masses * expected_slope(mean, variance) * (1 - shares)
        weights *= (
            max(len(self.events), 1) / nodes.integrate(shares) / self._coordinates.information
        )
        if tf.reduce_sum(tf.abs(weights - nodes.weights)) < _STALE * tf.reduce_sum(weights):
            return
        nodes.weights.assign(weights)
        new = self._posterior(with_q=False)
        new.mean, new.covariance, new.precision = old.mean, old.covariance, old.precision
        new.renew_bases(self.q)
        if isinstance(self.q.covariance, Diagonal):
            # Its ratios made up for the stale information.
            self.q.covariance.reset(new.precision)

    def _restart(self, latent: Array, repadding: Repadding | None = None) -> None:
        super()._restart(latent, repadding)
        self._renew_information()
        self.q.covariance.reset(self._posterior(with_q=False).precision)

    def renew(self) -> None:
        """Renew the Fisher information that scales the posterior, its basis and the padding."""
        self._renew_information()
        super().renew()

    def _mean_share(self, posterior: Posterior, measure: Measure) -> tf.Tensor:
        """E ∫ σ(f + β), on finer nodes than the bound's."""
        factors, lengths = self._factors(), measure.bounds.extent / self._measure.bounds.extent
        # A region that is longer than the domain gets more nodes, and a shorter one as many.
        shape = self._node_shape(factors, _FINER) * np.clip(lengths, 1, _FINER)
        nodes = MidpointRule(factors, measure, np.round(shape).clip(1).astype(int).tolist())
        return nodes.integrate(expected_sigmoid(*self._at_nodes(posterior, nodes)))

    def _integral(self, measure: Measure, posterior: Posterior | None = None) -> tf.Tensor:
        return (
            self.likelihood.max_rate
            * self._mean_share(posterior or self._posterior(), measure)[None]
        )

    def _draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        likelihood = self.likelihood
        for batch in draws.draw(self._posterior(), sets, count, rng):
            ratios = likelihood._ratios(rng.random((len(batch[0]), 1, 1)))
            yield [likelihood.rate(values[..., None]) * ratios for values in batch]

    def _bound_terms(self, held: HeldOut, *, collapsed: bool) -> tuple[tf.Tensor, tf.Tensor]:
        posterior = self._given(collapsed=collapsed)
        logs = self.likelihood.expected_log_rate(*self._marginals_at(held.events)(posterior))
        return tf.reduce_sum(logs), self._integral(held.measure, posterior)[0]

    def diagnose(self) -> list[str]:
        posterior, nodes, count = self._posterior(), self._nodes, len(self.events)
        own = nodes.integrate(expected_sigmoid(*self._at_nodes(posterior, nodes)))
        error, flaws = float(self._mean_share(posterior, self._measure) / own - 1), []
        if abs(error) > max(_WORST_INTEGRAL, max(count, 1) ** -0.5):
            flaws.append(
                f"The rate is too sharp for the nodes that integrate it: finer ones change the "
                f"expected count by {error:+.0%}. Raise `num_nodes` from "
                f"{self._node_shape(self._factors(), 1).prod():,.0f}."
            )
        max_rate = float(self.likelihood.max_rate)
        cure = wider_prior(max_rate) + ' Or use bound="collapsed".' * bool(self.latent_events)
        return flaws + too_few(self.num_observations * max_rate * float(own), count, cure)


def _with_points(options: FieldOptions, kernel: Any, measure: Measure) -> FieldOptions:
    """Inducing points by default, for a kernel without Fourier features or for many axes."""
    dim = measure.domain.dim
    if any(value is not None for value in options[:4]) or not isinstance(kernel, Kernel | None):
        return options
    if dim > MOST_LATTICE_AXES:
        points = InducingPoints(spread_over(measure, _SCATTERED_POINTS)[0])
        set_trainable(points, False)
        return options._replace(inducing_variable=points)
    if kernel is None or has_features(kernel, dim):
        return options
    splits = InducingGrid.suits(kernel, dim) and options.covariance != "full"
    return options._replace(grid_shape=_GRIDS[splits][dim - 1])
